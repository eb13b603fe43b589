"""Puts on record what the stages found, whether in this run or in an earlier one."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from heliomap.config.settings import MethodSettings
from heliomap.errors import InputError
from heliomap.execution.run_record import RunLog
from heliomap.findings import Code, Finding
from heliomap.period import month_of
from heliomap.plan.days import DayState, Plan
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.qc.homogeneity import about_repeat
from heliomap.scenes.slots import satellite_notes
from heliomap.scenes.sources import file_name
from heliomap.stages.index import Index
from heliomap.store.records import DayRecord
from heliomap.tasks.workspace import RunContext

_UNCORRECTED = (
    "the scenes' scale is estimated from their clouds, and no station corrects it, so the maps may "
    "be several percent off. Set scenes.gain, or add stations."
)


def record_index(work: RunContext, index: Index) -> None:
    """The scenes, and the months made from them."""
    run, plan, held = work.record, index.plan, index.held
    _record_scenes(work, index)
    run.counts["days_archived"] = len(plan.having(DayState.ARCHIVED, DayState.VANISHED))
    run.add(*plan.findings)
    if not held.months and not held.shown:
        raise InputError(
            f"no scene in {', '.join(work.scenes.files)} shows the region in daylight. "
            + "".join(f"The first left out is {one.file}: {one.text}. " for one in run.rejected[:1])
            + "See how a file's time and place are understood with `heliomap inspect FILE`."
        )
    run.facts |= {"provisional_month": plan.provisional_month, "radiometry": {}}
    unfitted = work.settings.method.estimator == "clear-sky" or work.settings.stations is None
    found: list[Finding] = []
    for month in index.in_period():
        record = held.months[month]
        found += record.findings
        run.facts["radiometry"][month] = [
            {"satellite": one.satellite, "dark": one.radiometry.dark, "gain": one.radiometry.gain}
            for one in record.sensors
        ]
        if unfitted and any(one.radiometry.estimated for one in record.sensors):
            found.append(Code.VALUES_SCALE.warning(_UNCORRECTED, period=month))
        if month == plan.provisional_month:
            text = (
                f"{month} is provisional: its scenes end on {plan.living[-1]}, and its albedos "
                f"come from {record.window[0]} to {record.window[1]}."
            )
            found.append(Code.MAP_PROVISIONAL.note(text, period=month))
    run.add(*found)


def _record_scenes(work: RunContext, index: Index) -> None:
    run, orders, catalogue = work.record, index.plan.orders, index.archive.catalogue
    records = [record for day, record in sorted(index.held.days.items()) if day in work.period]
    run.add(*catalogue.findings)
    run.add(*satellite_notes((s.time, s.satellite) for r in records for s in r.scenes))
    open_days = (record.day for record in records if month_of(record.day) not in index.plan.final)
    run.add(*index.verdicts.findings(open_days))
    run.rejected += catalogue.rejected
    used = [_used(index.verdicts.screened(record)) for record in records]
    for record in records:
        if repeats := index.verdicts.of(record.day).repeats:
            order = orders.get(record.day)
            files = {scene.time: scene.files[0] for scene in order.scenes} if order else {}
            run.rejected += [about_repeat(one, files.get(one.time, "")) for one in repeats]
        run.rejected += _as_placed(orders.get(record.day), record.rejected)
        run.repaired += _as_placed(orders.get(record.day), record.repaired)
    run.counts |= {
        "scenes_found": sum(len(one.scenes) for day, one in orders.items() if day in work.period),
        "scenes_used": sum(used),
        "scenes_rejected": len(run.rejected),
        "scenes_repaired": len(run.repaired),
        "days_with_scenes": sum(map(bool, used)),
    }
    if run.rejected:
        damaged = [one for one in run.rejected if _needs_attention(run, index.plan, one)]
        first = (damaged or run.rejected)[0]
        text = (
            f"{len(run.rejected)} scene(s) were left out and are listed in run.json, such as "
            f"{first.file}: {first.text}"
        )
        run.add((Code.SCENE_LEFT_OUT.warning if damaged else Code.SCENE_LEFT_OUT.note)(text))
    run.add(*too_few_scenes(used, work.settings.method))
    if run.repaired:
        text = f"{len(run.repaired)} scene(s) had damaged parts blanked; run.json lists them."
        run.add(Code.SCENE_REPAIRED.note(text))


def _used(record: DayRecord) -> int:
    return sum(not math.isnan(scene.scale) for scene in record.stored)


def _needs_attention(run: RunLog, plan: Plan, rejection: Finding) -> bool:
    accepted = (
        run.accepts(code, rejection.period) for code in (rejection.code, Code.SCENE_LEFT_OUT)
    )
    final = rejection.period[:7] in plan.final
    # Repeats, and duplicates that differ, have a warning of their own.
    told = rejection.code in (Code.SCENE_DARK_NIGHT, Code.SCENE_REPEATED, Code.SCENE_DUPLICATE)
    return not (told or final or any(accepted))


def too_few_scenes(per_day: Iterable[int], method: MethodSettings) -> Iterator[Finding]:
    """A warning if every day would be missing."""
    if 0 < (most := max(per_day, default=0)) < method.min_scenes:
        yield Code.SCENE_TOO_FEW.warning(
            f"no day has more than {most} usable scene(s) in daylight, and a day needs "
            f"method.min_scenes = {method.min_scenes}. Supply more scenes a day, or lower that "
            "setting."
        )


def _as_placed(order: DayInputs | None, findings: Sequence[Finding]) -> Sequence[Finding]:
    """With the paths that the files have now: the archive may have moved since they were read."""
    if not findings or order is None:
        return findings
    paths = {file_name(path): path for path in order.stamps} | {path: path for path in order.stamps}
    return [
        replace(one, file=paths.get(one.file) or paths.get(file_name(one.file), one.file))
        for one in findings
    ]
