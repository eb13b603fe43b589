"""From scenes to daily cloud indices: reads the unread days, and builds what changed.

Puts on record what the stages found, whether in this run or in an earlier one.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial
from itertools import compress, groupby
from typing import Any

from heliomap.config.settings import MethodSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.period import month_of
from heliomap.run_log import RunLog, log
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.qc.homogeneity import about_repeat
from heliomap.scenes.qc.radiometry import ValuesError
from heliomap.scenes.slots import satellite_notes
from heliomap.scenes.sources import file_name
from heliomap.store.records import (
    DayRecord,
    MonthRecord,
    PlaneFile,
    bound_store,
    signal_intact,
    signal_path,
)
from heliomap.store.work_store import digest
from heliomap.workflow.albedo import build_window
from heliomap.workflow.context import RunContext
from heliomap.workflow.homogeneity import HomogeneityCheck
from heliomap.workflow.ingest import ingest_day, load_ahead, merge_day
from heliomap.workflow.overwrite_rules import usable_before
from heliomap.workflow.plan import DayState, Plan, about_late
from heliomap.workflow.state import AlbedoWindow, Archive, OutputState

RETRIEVAL_REVISION = 2
"""Raise it when the kernels' results change, so that stored indices are made again."""
_LIGHT_READERS = {"raster", "seviri_l1b_native", "seviri_l1b_hrit"}
_DATE_IT = (
    " If only the newer scenes differ, put the earlier settings back, and give the new ones with "
    "their first day under [[scenes.periods]]."
)


def index_scenes(work: RunContext, archive: Archive, held: OutputState, plan: Plan) -> "Index":
    """Ingest and index what is new, a window at a time, so that memory and disk stay level."""
    index = Index(work, archive, held, plan)
    for day in plan.having(DayState.DROPPED):
        index.drop(day)
    index.merge_late()
    for window in plan.windows:
        before = work.record.counts["scenes_read"]
        index.update(window)
        if before != work.record.counts["scenes_read"]:
            limit_gb = work.settings.compute.store_limit_gb
            bound_store(work.store, limit_gb, signal_before=window.days[0])
    return index


@dataclass
class Index:
    """Keeps the store's days and months, and `held` with them, up to date."""

    work: RunContext
    archive: Archive
    held: OutputState
    plan: Plan
    _ingested: set[date] = field(default_factory=set)
    _sound: dict[PlaneFile, bool] = field(default_factory=dict)

    @cached_property
    def verdicts(self) -> HomogeneityCheck:
        return HomogeneityCheck(self.work, self.held.days, self.plan.settings)

    def in_period(self) -> list[str]:
        """The months of the run's period that have an index."""
        return [m for window in self.plan.windows for m in window.months if m in self.held.months]

    def update(self, window: AlbedoWindow) -> None:
        """Bring a window's months up to date."""
        self._ingest(day for day in window.days if self.plan.days[day] is DayState.UNREAD)
        # Force alone does not replace indices by ones that would rest on fewer days.
        forced = self.work.force and not self.lacking(window)
        self.verdicts.update(window.days)
        try:
            if forced or not self._is_current(window):
                self._build(window)
        except InputError as error:
            # A change along the series is the cause, and what fails in the window its symptom.
            if type(error) is ValuesError and (causes := self.verdicts.causes(window.days)):
                raise InputError("\n".join(one.text for one in causes)) from None
            raise InputError(f"{error}{_DATE_IT * bool(self._unstamped(window))}") from None
        for record in self._unstamped(window):
            self.held.days[record.day] = record
            self.work.store.write(f"days/{record.day}", record)

    def merge_late(self) -> None:
        """Add late scenes to what the store holds of their days, or leave them aside."""
        work, days, plan = self.work, self.held.days, self.plan
        late = [order for day, order in plan.late.items() if day in work.period]
        due = [order for order in late if order.day not in plan.pinned]
        calls = [partial(merge_day, work.store, self.archive.reader, o, days[o.day]) for o in due]
        merged = {record.day: record for record in work.executor.run("ingest", calls) if record}
        days.update(merged)
        work.record.count("scenes_read", sum(len(plan.late[day].scenes) for day in merged))
        work.record.add(*(about_late(order, merged=order.day in merged) for order in late))

    def repair(self, month: str) -> None:
        """Make a month's indices again if some that are lost have scenes."""
        if record := self.held.months.get(month):
            sound = self.sound([record.albedo, *record.days.values()])
            lost = {day for day, one in record.days.items() if not {record.albedo, one} <= sound}
            for window in self.plan.windows:
                if month in window.months and lost & self.plan.orders.keys():
                    log.info("%s: the work store lacks its indices, so they are made again", month)
                    self._build(window)

    def readable(self, month: str) -> dict[date, PlaneFile]:
        """The month's indices that can be read."""
        days = self.held.months[month].days if month in self.held.months else {}
        sound = self.sound(list(days.values()))
        return {day: planes for day, planes in days.items() if planes in sound}

    def blanked(self, month: str) -> set[date]:
        """The published days whose indices have no value left, now that they have fewer scenes."""
        held, fewest = self.held, self.work.settings.method.min_scenes
        thinned = {
            day: partial(planes.is_blank, self.work.store)
            for day, planes in self.readable(month).items()
            if day in held.days
            and usable_before(held, day) >= max(fewest, len(held.days[day].stored) + 1)
        }
        return set(compress(thinned, self.work.executor.run("verify", list(thinned.values()))))

    def sound(self, some: Sequence[PlaneFile]) -> set[PlaneFile]:
        """Those that can be read; each is checked once."""
        unknown = [planes for planes in some if planes not in self._sound]
        checks = [partial(planes.intact, self.work.store) for planes in unknown]
        self._sound.update(zip(unknown, self.work.executor.run("verify", checks), strict=True))
        return {planes for planes in some if self._sound[planes]}

    def drop(self, day: date) -> None:
        """Take a day out of the store."""
        if record := self.held.months.get(month_of(day)):
            others = {other: planes for other, planes in record.days.items() if other != day}
            self._put(replace(record, key="", days=others))
        self.held.days.pop(day, None)
        self.work.store.remove(f"days/{day}")
        for suffix in (".u16", ".npz"):
            signal_path(self.work.store, day).with_suffix(suffix).unlink(missing_ok=True)

    def _records(self, window: AlbedoWindow) -> list[DayRecord]:
        return [
            record for record in map(self.held.days.get, window.days) if record and record.scenes
        ]

    def _unstamped(self, window: AlbedoWindow) -> list[DayRecord]:
        """Renewed records of the days that do not yet remember their present settings."""
        records = (one for one in self._records(window) if one.day not in self.plan.pinned)
        stamps = ((record, self.plan.settings[record.day].stamp()) for record in records)
        renewed = (replace(one, settings=stamp) for one, stamp in stamps if one.settings != stamp)
        # New settings cannot have acted on a day that has neither scenes nor signal.
        orders, store = self.plan.orders, self.work.store
        return [one for one in renewed if one.day in orders or signal_path(store, one.day).exists()]

    def _key(self, window: AlbedoWindow) -> str:
        records = self._records(window)
        runs = groupby(records, lambda record: self.plan.settings[record.day].meaning)
        meanings = [(next(run).day, meaning) for meaning, run in runs]
        return digest(
            RETRIEVAL_REVISION,
            [(self.verdicts.content(record), record.channel) for record in records],
            meanings[0][1] if len(meanings) == 1 else meanings,
            self.work.settings.method.min_scenes,
            *(one.time for record in records for one in self.verdicts.of(record.day).repeats),
        )

    def _is_current(self, window: AlbedoWindow) -> bool:
        key = self._key(window)
        records = map(self.held.months.get, window.months)
        back = self.plan.orders.keys()
        return all(one and one.key == key and back.isdisjoint(one.lacking) for one in records)

    def _build(self, window: AlbedoWindow) -> None:
        lacking = self.lacking(window)
        self.verdicts.update(window.days)
        records = [self.verdicts.screened(r) for r in self._records(window) if r.day not in lacking]
        key = self._key(window)  # Reading lost days again may have changed it.
        settings = {record.day: self.plan.settings[record.day] for record in records}
        built = build_window(self.work, window.label, window.months, key, records, settings)
        for month in window.months:
            old, new = self.held.months.get(month), built.get(month)
            # A day with neither scenes nor signal left keeps the index that it has.
            days = {day: old.days[day] for day in lacking if old and day in old.days}
            if new:
                self._sound.update(dict.fromkeys([new.albedo, *new.days.values()], True))
                pinned = self.readable(month) if self.plan.pinned & new.days.keys() else {}
                days |= {**new.days} | {
                    day: pinned[day] for day in self.plan.pinned & pinned.keys()
                }
            if record := new or old:
                days = dict(sorted(days.items()))
                self._put(replace(record, key=key, days=days, lacking=tuple(sorted(lacking))))

    def _ingest(self, days: Iterable[date]) -> None:
        work, orders = self.work, self.plan.orders
        days = sorted(orders.keys() & set(days) - self._ingested)
        if not days:
            return
        scenes = [scene for day in days for scene in orders[day].scenes]
        log.info("ingest: %d scenes, %s to %s", len(scenes), days[0], days[-1])
        threads = work.executor.threads // len(days)
        task = partial(ingest_day, work.store, self.archive.reader, threads=threads)
        calls: list[Callable[[], Any]] = [
            partial(task, orders[day], self.held.days.get(day)) for day in days
        ]
        # The other readers import large libraries, which is unsafe beside further imports.
        if {scene.reader for scene in scenes} <= _LIGHT_READERS and not self._ingested:
            calls.insert(0, load_ahead)
        with work.record.stage("ingest"):
            records = work.executor.run("ingest", calls)[-len(days) :]
        self.held.days.update(zip(days, records, strict=True))
        self._ingested.update(days)
        work.record.count("scenes_read", len(scenes))

    def lacking(self, window: AlbedoWindow) -> set[date]:
        """The window's days that have neither signal nor scenes. Those with scenes are read."""
        store, records = self.work.store, self._records(window)
        self._ingested -= {r.day for r in records if not signal_path(store, r.day).exists()}
        older = [record for record in records if record.day not in self._ingested]
        with self.work.record.stage("ingest"):
            whole = self.work.executor.map("verify", partial(signal_intact, store), older)
        lost = {record.day for record, sound in zip(older, whole, strict=True) if not sound}
        self._ingest(lost)
        return (lost | set(window.days) - self.held.days.keys()) - self.plan.orders.keys()

    def _put(self, record: MonthRecord) -> None:
        if record.days:
            self.held.months[record.month] = record
            self.work.store.write(f"months/{record.month}", record)
        else:
            self.held.months.pop(record.month, None)
            self.work.store.remove(f"months/{record.month}")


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
