"""From scenes to daily cloud indices: reads the unread days, and builds what changed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial
from itertools import compress, groupby
from typing import Any

from heliomap.errors import InputError
from heliomap.execution.run_record import log
from heliomap.period import month_of
from heliomap.plan.days import DayState, Plan
from heliomap.plan.holdings import OutputState
from heliomap.plan.losses import usable_before
from heliomap.plan.remarks import about_late
from heliomap.plan.survey import Archive
from heliomap.plan.windows import AlbedoWindow
from heliomap.scenes.qc.radiometry import ValuesError
from heliomap.stages.verdicts import HomogeneityCheck
from heliomap.store.records import (
    DayRecord,
    MonthRecord,
    PlaneFile,
    bound_store,
    signal_intact,
    signal_path,
)
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import digest
from heliomap.tasks.ingest import ingest_day
from heliomap.tasks.merge import merge_day
from heliomap.tasks.preloading import load_ahead
from heliomap.tasks.window import build_window
from heliomap.tasks.workspace import RunContext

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
        load, build = partial(self._load, window), lambda _: self._build(window)
        try:
            refresh([Target(self._inputs(window), load, build, forced)])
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

    def _inputs(self, window: AlbedoWindow) -> tuple[object, ...]:
        records = self._records(window)
        runs = groupby(records, lambda record: self.plan.settings[record.day].meaning)
        meanings = [(next(run).day, meaning) for meaning, run in runs]
        return (
            RETRIEVAL_REVISION,
            [(self.verdicts.content(record), record.channel) for record in records],
            meanings[0][1] if len(meanings) == 1 else meanings,
            self.work.settings.method.min_scenes,
            *(one.time for record in records for one in self.verdicts.of(record.day).repeats),
        )

    def _load(self, window: AlbedoWindow, key: str) -> AlbedoWindow | None:
        records = map(self.held.months.get, window.months)
        back = self.plan.orders.keys()
        current = all(one and one.key == key and back.isdisjoint(one.lacking) for one in records)
        return window if current else None

    def _build(self, window: AlbedoWindow) -> AlbedoWindow:
        lacking = self.lacking(window)
        self.verdicts.update(window.days)
        records = [self.verdicts.screened(r) for r in self._records(window) if r.day not in lacking]
        key = digest(*self._inputs(window))  # Reading lost days again may have changed it.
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
        return window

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
