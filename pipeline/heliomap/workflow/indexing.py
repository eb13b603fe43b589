"""From scenes to daily cloud indices: reads the unread days, and builds what changed.

Puts on record what the stages found, whether in this run or in an earlier one.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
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
from heliomap.workflow.state import AlbedoWindow

RETRIEVAL_REVISION = 2
"""Raise it when the kernels' results change, so that stored indices are made again."""
_LIGHT_READERS = {"raster", "seviri_l1b_native", "seviri_l1b_hrit"}
_DATE_IT = (
    " If only the newer scenes differ, put the earlier settings back, and give the new ones with "
    "their first day under [[scenes.periods]]."
)


def index_scenes(run: RunContext) -> "Indexer":
    """Ingest and index what is new, a window at a time, so that memory and disk stay level."""
    indexer = Indexer(run)
    for day in run.plan.having(DayState.DROPPED):
        indexer.drop(day)
    indexer.merge_late()
    for window in run.plan.windows:
        with bounding_store(run, window):
            indexer.update(window)
    _record_scenes(run, indexer)
    _log_months(run)
    return indexer


@contextmanager
def bounding_store(run: RunContext, window: AlbedoWindow) -> Iterator[None]:
    """If the block reads scenes, bring the work store back under its limit afterwards."""
    scenes_read = run.log.counts["scenes_read"]
    yield
    if run.log.counts["scenes_read"] != scenes_read:
        limit_gb = run.settings.compute.store_limit_gb
        bound_store(run.store, limit_gb, signal_before=window.days[0])


@dataclass
class Indexer:
    """Keeps the store's days and months, and `held` with them, up to date."""

    run: RunContext
    _ingested: set[date] = field(default_factory=set)
    _sound: dict[PlaneFile, bool] = field(default_factory=dict)

    @cached_property
    def homogeneity(self) -> HomogeneityCheck:
        return HomogeneityCheck(self.run, self.run.state.days, self.run.plan.settings)

    def update(self, window: AlbedoWindow) -> None:
        """Bring a window's months up to date."""
        self._ingest(day for day in window.days if self.run.plan.days[day] is DayState.UNREAD)
        # Force alone does not replace indices by ones that would rest on fewer days.
        forced = self.run.force and not self.reread_lost_days(window)
        self.homogeneity.update(window.days)
        try:
            if forced or not self._is_current(window):
                self._build(window)
        except InputError as error:
            # A change along the series is the cause, and what fails in the window its symptom.
            if type(error) is ValuesError and (causes := self.homogeneity.causes(window.days)):
                raise InputError("\n".join(one.text for one in causes)) from None
            raise InputError(f"{error}{_DATE_IT * bool(self._unstamped(window))}") from None
        for record in self._unstamped(window):
            self.run.state.days[record.day] = record
            self.run.store.write(f"days/{record.day}", record)

    def merge_late(self) -> None:
        """Add late scenes to what the store holds of their days, or leave them aside."""
        run, days, plan = self.run, self.run.state.days, self.run.plan
        late = [order for day, order in plan.late.items() if day in run.period]
        due = [order for order in late if order.day not in plan.pinned]
        calls = [
            partial(merge_day, run.store, self.run.archive.reader, o, days[o.day]) for o in due
        ]
        merged = {record.day: record for record in run.executor.run("ingest", calls) if record}
        days.update(merged)
        run.log.count("scenes_read", sum(len(plan.late[day].scenes) for day in merged))
        run.log.add(*(about_late(order, merged=order.day in merged) for order in late))

    def rebuild_lost_indices(self, month: str) -> None:
        """Make a month's indices again if some that are lost have scenes."""
        if record := self.run.state.months.get(month):
            sound = self.sound([record.albedo, *record.days.values()])
            lost = {day for day, one in record.days.items() if not {record.albedo, one} <= sound}
            for window in self.run.plan.windows:
                if month in window.months and lost & self.run.plan.orders.keys():
                    log.info("%s: the work store lacks its indices, so they are made again", month)
                    self._build(window)

    def readable(self, month: str) -> dict[date, PlaneFile]:
        """The month's indices that can be read."""
        days = self.run.state.months[month].days if month in self.run.state.months else {}
        sound = self.sound(list(days.values()))
        return {day: planes for day, planes in days.items() if planes in sound}

    def blanked(self, month: str) -> set[date]:
        """The published days whose indices have no value left, now that they have fewer scenes."""
        state, fewest = self.run.state, self.run.settings.method.min_scenes
        thinned = {
            day: partial(planes.is_blank, self.run.store)
            for day, planes in self.readable(month).items()
            if day in state.days
            and usable_before(state, day) >= max(fewest, len(state.days[day].stored) + 1)
        }
        return set(compress(thinned, self.run.executor.run("verify", list(thinned.values()))))

    def sound(self, some: Sequence[PlaneFile]) -> set[PlaneFile]:
        """Those that can be read; each is checked once."""
        unknown = [planes for planes in some if planes not in self._sound]
        checks = [partial(planes.intact, self.run.store) for planes in unknown]
        self._sound.update(zip(unknown, self.run.executor.run("verify", checks), strict=True))
        return {planes for planes in some if self._sound[planes]}

    def drop(self, day: date) -> None:
        """Take a day out of the store."""
        if record := self.run.state.months.get(month_of(day)):
            others = {other: planes for other, planes in record.days.items() if other != day}
            self._put(replace(record, key="", days=others))
        self.run.state.days.pop(day, None)
        self.run.store.remove(f"days/{day}")
        for suffix in (".u16", ".npz"):
            signal_path(self.run.store, day).with_suffix(suffix).unlink(missing_ok=True)

    def _records(self, window: AlbedoWindow) -> list[DayRecord]:
        return [
            record
            for record in map(self.run.state.days.get, window.days)
            if record and record.scenes
        ]

    def _unstamped(self, window: AlbedoWindow) -> list[DayRecord]:
        """Renewed records of the days that do not yet remember their present settings."""
        records = (one for one in self._records(window) if one.day not in self.run.plan.pinned)
        stamps = ((record, self.run.plan.settings[record.day].stamp()) for record in records)
        renewed = (replace(one, settings=stamp) for one, stamp in stamps if one.settings != stamp)
        # New settings cannot have acted on a day that has neither scenes nor signal.
        orders, store = self.run.plan.orders, self.run.store
        return [one for one in renewed if one.day in orders or signal_path(store, one.day).exists()]

    def _key(self, window: AlbedoWindow) -> str:
        records = self._records(window)
        runs = groupby(records, lambda record: self.run.plan.settings[record.day].meaning)
        meanings = [(next(run_log).day, meaning) for meaning, run_log in runs]
        return digest(
            RETRIEVAL_REVISION,
            [(self.homogeneity.content(record), record.channel) for record in records],
            meanings[0][1] if len(meanings) == 1 else meanings,
            self.run.settings.method.min_scenes,
            *(one.time for record in records for one in self.homogeneity.of(record.day).repeats),
        )

    def _is_current(self, window: AlbedoWindow) -> bool:
        key = self._key(window)
        records = map(self.run.state.months.get, window.months)
        back = self.run.plan.orders.keys()
        return all(one and one.key == key and back.isdisjoint(one.lacking) for one in records)

    def _build(self, window: AlbedoWindow) -> None:
        lacking = self.reread_lost_days(window)
        self.homogeneity.update(window.days)
        records = [
            self.homogeneity.screened(r) for r in self._records(window) if r.day not in lacking
        ]
        key = self._key(window)  # Reading lost days again may have changed it.
        settings = {record.day: self.run.plan.settings[record.day] for record in records}
        built = build_window(self.run, window.label, window.months, key, records, settings)
        for month in window.months:
            old, new = self.run.state.months.get(month), built.get(month)
            # A day with neither scenes nor signal left keeps the index that it has.
            days = {day: old.days[day] for day in lacking if old and day in old.days}
            if new:
                self._sound.update(dict.fromkeys([new.albedo, *new.days.values()], True))
                pinned = self.readable(month) if self.run.plan.pinned & new.days.keys() else {}
                days |= {**new.days} | {
                    day: pinned[day] for day in self.run.plan.pinned & pinned.keys()
                }
            if record := new or old:
                days = dict(sorted(days.items()))
                self._put(replace(record, key=key, days=days, lacking=tuple(sorted(lacking))))

    def _ingest(self, days: Iterable[date]) -> None:
        run, orders = self.run, self.run.plan.orders
        days = sorted(orders.keys() & set(days) - self._ingested)
        if not days:
            return
        scenes = [scene for day in days for scene in orders[day].scenes]
        log.info("ingest: %d scenes, %s to %s", len(scenes), days[0], days[-1])
        threads = run.executor.threads // len(days)
        task = partial(ingest_day, run.store, self.run.archive.reader, threads=threads)
        calls: list[Callable[[], Any]] = [
            partial(task, orders[day], self.run.state.days.get(day)) for day in days
        ]
        # The other readers import large libraries, which is unsafe beside further imports.
        if {scene.reader for scene in scenes} <= _LIGHT_READERS and not self._ingested:
            calls.insert(0, load_ahead)
        with run.log.stage("ingest"):
            records = run.executor.run("ingest", calls)[-len(days) :]
        self.run.state.days.update(zip(days, records, strict=True))
        self._ingested.update(days)
        run.log.count("scenes_read", len(scenes))

    def reread_lost_days(self, window: AlbedoWindow) -> set[date]:
        """The window's days that have neither signal nor scenes. Those with scenes are read."""
        store, records = self.run.store, self._records(window)
        self._ingested -= {r.day for r in records if not signal_path(store, r.day).exists()}
        older = [record for record in records if record.day not in self._ingested]
        with self.run.log.stage("ingest"):
            whole = self.run.executor.map("verify", partial(signal_intact, store), older)
        lost = {record.day for record, sound in zip(older, whole, strict=True) if not sound}
        self._ingest(lost)
        return (lost | set(window.days) - self.run.state.days.keys()) - self.run.plan.orders.keys()

    def _put(self, record: MonthRecord) -> None:
        if record.days:
            self.run.state.months[record.month] = record
            self.run.store.write(f"months/{record.month}", record)
        else:
            self.run.state.months.pop(record.month, None)
            self.run.store.remove(f"months/{record.month}")


_UNCORRECTED = (
    "the scenes' scale is estimated from their clouds, and no station corrects it, so the maps may "
    "be several percent off. Set scenes.gain, or add stations."
)


def _log_months(run: RunContext) -> None:
    """The scenes, and the months made from them."""
    run_log, plan, state = run.log, run.plan, run.state
    run_log.counts["days_archived"] = len(plan.having(DayState.ARCHIVED, DayState.VANISHED))
    run_log.add(*plan.findings)
    if not state.months and not state.shown:
        raise InputError(
            f"no scene in {', '.join(run.scenes.files)} shows the region in daylight. "
            + "".join(
                f"The first left out is {one.file}: {one.text}. " for one in run_log.rejected[:1]
            )
            + "See how a file's time and place are understood with `heliomap inspect FILE`."
        )
    run_log.facts |= {"provisional_month": plan.provisional_month, "radiometry": {}}
    unfitted = run.settings.method.estimator == "clear-sky" or run.settings.stations is None
    found: list[Finding] = []
    for month in run.indexed_months():
        record = state.months[month]
        found += record.findings
        run_log.facts["radiometry"][month] = [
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
    run_log.add(*found)


def _record_scenes(run: RunContext, indexer: Indexer) -> None:
    run_log, orders, catalogue = run.log, run.plan.orders, run.archive.catalogue
    records = [record for day, record in sorted(run.state.days.items()) if day in run.period]
    run_log.add(*catalogue.findings)
    run_log.add(*satellite_notes((s.time, s.satellite) for r in records for s in r.scenes))
    open_days = (record.day for record in records if month_of(record.day) not in run.plan.final)
    run_log.add(*indexer.homogeneity.findings(open_days))
    run_log.rejected += catalogue.rejected
    used = [_used(indexer.homogeneity.screened(record)) for record in records]
    for record in records:
        if repeats := indexer.homogeneity.of(record.day).repeats:
            order = orders.get(record.day)
            files = {scene.time: scene.files[0] for scene in order.scenes} if order else {}
            run_log.rejected += [about_repeat(one, files.get(one.time, "")) for one in repeats]
        run_log.rejected += _as_placed(orders.get(record.day), record.rejected)
        run_log.repaired += _as_placed(orders.get(record.day), record.repaired)
    run_log.counts |= {
        "scenes_found": sum(len(one.scenes) for day, one in orders.items() if day in run.period),
        "scenes_used": sum(used),
        "scenes_rejected": len(run_log.rejected),
        "scenes_repaired": len(run_log.repaired),
        "days_with_scenes": sum(map(bool, used)),
    }
    if run_log.rejected:
        damaged = [one for one in run_log.rejected if _needs_attention(run_log, run.plan, one)]
        first = (damaged or run_log.rejected)[0]
        text = (
            f"{len(run_log.rejected)} scene(s) were left out and are listed in run.json, such as "
            f"{first.file}: {first.text}"
        )
        run_log.add((Code.SCENE_LEFT_OUT.warning if damaged else Code.SCENE_LEFT_OUT.note)(text))
    run_log.add(*too_few_scenes(used, run.settings.method))
    if run_log.repaired:
        text = f"{len(run_log.repaired)} scene(s) had damaged parts blanked; run.json lists them."
        run_log.add(Code.SCENE_REPAIRED.note(text))


def _used(record: DayRecord) -> int:
    return sum(not math.isnan(scene.scale) for scene in record.stored)


def _needs_attention(run_log: RunLog, plan: Plan, rejection: Finding) -> bool:
    accepted = (
        run_log.accepts(code, rejection.period) for code in (rejection.code, Code.SCENE_LEFT_OUT)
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
