"""The verdicts of the check along the series. They outlive the samples that they rest on.

The task that judges some days by the samples in the work store.

Keeps the check along the series up to date. A night judges its new days, and no others.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.findings import Finding
from heliomap.geo.resampling import sample_places
from heliomap.period import month_of
from heliomap.scenes.qc.changes import HomogeneityResult
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.homogeneity import MEMORY, about_series, causes_among, judge_from
from heliomap.scenes.qc.samples import Samples
from heliomap.store.records import DayRecord, beside_path, grid_intact, read_beside, stored_grid
from heliomap.store.work_store import WorkStore, digest
from heliomap.workflow.context import RunContext


@dataclass(frozen=True)
class HomogeneityDay:
    """A day's verdict, under the key of all that it was made from."""

    key: str
    verdict: HomogeneityResult
    blind: bool = False
    """Whether the day's samples were gone, so that the verdict is an earlier one, or empty."""


@dataclass(frozen=True)
class HomogeneityMonth:
    """The record `verdicts/MONTH`."""

    days: Mapping[date, HomogeneityDay]


def judged_days(store: WorkStore) -> dict[date, HomogeneityDay]:
    """Every day that has a verdict."""
    months = store.read_all("verdicts", HomogeneityMonth).values()
    return {day: judged for month in months for day, judged in month.days.items()}


def judge_days(
    store: WorkStore,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
    first: date,
    known: Mapping[date, HomogeneityResult],
) -> dict[date, HomogeneityResult]:
    """The verdicts of the days from `first` on whose samples are there."""
    grids = {str(record.grid) for record in records}
    places = {
        key: sample_places(stored_grid(store, key)) for key in grids if grid_intact(store, key)
    }

    def portrait(record: DayRecord) -> DayStatistics | None:
        beside = read_beside(store, record)
        if beside is None or record.grid not in places:
            return None
        sensors = [(scene.satellite, scene.unit) for scene in record.scenes]
        satellite, unit = usual = Counter(sensors).most_common(1)[0][0]
        times = np.array([scene.time for scene in record.scenes], "datetime64[s]")
        samples = Samples(beside["samples"], times, *places[record.grid], unit, "")
        samples = samples.of_scenes(np.array([one == usual for one in sensors]))
        is_raster = stored_grid(store, record.grid).station_ids is None
        return DayStatistics(
            record.day, samples, settings[record.day], record.grid, satellite, is_raster
        )

    return judge_from(first, filter(None, map(portrait, records)), known)


SERIES_REVISION = 1
"""Raise it when the check's rules change, so that the days are judged again."""


@dataclass
class HomogeneityCheck:
    """`days` are the store's records, which the index stage renews."""

    run: RunContext
    days: Mapping[date, DayRecord]
    settings: Mapping[date, SceneSettings]
    _contents: dict[date, tuple[DayRecord, str]] = field(default_factory=dict)

    @cached_property
    def _judged(self) -> dict[date, HomogeneityDay]:
        return judged_days(self.run.store)

    @cached_property
    def _calendar(self) -> list[date]:
        return sorted(self.settings)

    def update(self, days: Sequence[date]) -> None:
        """Judge these days, from the first whose samples, settings or predecessors have changed."""
        stale = (day for day in self._between(days[0], days[-1]) if not self._is_current(day))
        if (first := next(stale, None)) is None:
            return
        needed = self._between(first - MEMORY, days[-1])
        known = {day: self.of(day) for day in needed}
        records, settings = [self.days[d] for d in needed], {d: self.settings[d] for d in needed}
        task = partial(judge_days, self.run.store, records, settings, first, known)
        with self.run.log.stage("ingest"):
            found = self.run.executor.one("series", task)
        due = self._between(first, days[-1])
        for day in due:
            self._judged[day] = HomogeneityDay(
                self._key(day), found.get(day, known[day]), day not in found
            )
        for month in dict.fromkeys(map(month_of, due)):
            own = {
                d: one for d, one in self._judged.items() if month_of(d) == month and d in self.days
            }
            self.run.store.write(f"verdicts/{month}", HomogeneityMonth(dict(sorted(own.items()))))

    def of(self, day: date) -> HomogeneityResult:
        """Empty for a day that was never judged."""
        return self._judged[day].verdict if day in self._judged else HomogeneityResult()

    def screened(self, record: DayRecord) -> DayRecord:
        """The record with no scale for its repeated scenes, which leaves them no values."""
        if not (repeats := {one.time for one in self.of(record.day).repeats}):
            return record
        scenes = (replace(s, scale=float("nan")) if s.time in repeats else s for s in record.scenes)
        return replace(record, scenes=tuple(scenes))

    def content(self, record: DayRecord) -> str:
        """`record.content`, worked out once."""
        if self._contents.get(record.day, (None,))[0] is not record:
            self._contents[record.day] = record, record.content
        return self._contents[record.day][1]

    def findings(self, days: Iterable[date]) -> list[Finding]:
        """What was found on these days, which come in order."""
        return about_series([self.of(day) for day in days], self.run.scenes)

    def causes(self, days: Sequence[date]) -> list[Finding]:
        """What was found lately that could make these days' values contradict their settings."""
        return causes_among(self.findings(self._between(days[0] - MEMORY, days[-1])))

    def _between(self, first: date, last: date) -> list[date]:
        days = self._calendar[
            bisect_left(self._calendar, first) : bisect_right(self._calendar, last)
        ]
        return [day for day in days if day in self.days and self.days[day].scenes]

    def _is_current(self, day: date) -> bool:
        if (judged := self._judged.get(day)) is None or judged.key != self._key(day):
            return False
        return not (judged.blind and beside_path(self.run.store, day).exists())

    def _key(self, day: date) -> str:
        seen, settings = self._between(day - MEMORY, day), self.settings[day]
        found = [one for one in map(self.of, seen[:-1]) if one.repeats or one.changes]
        contents = [self.content(self.days[one]) for one in seen]
        return digest(SERIES_REVISION, contents, found, settings.since, settings.meaning)
