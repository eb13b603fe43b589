"""Keeps the check along the series up to date. A night judges its new days, and no others."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial

from heliomap.config.scenes import SceneSettings
from heliomap.findings import Finding
from heliomap.period import month_of
from heliomap.scenes.qc.changes import HomogeneityResult
from heliomap.scenes.qc.homogeneity import MEMORY, about_series, causes_among
from heliomap.store.records import DayRecord, beside_path
from heliomap.store.verdicts import HomogeneityDay, HomogeneityMonth, judged_days
from heliomap.store.work_store import digest
from heliomap.tasks.verdicts import judge_days
from heliomap.tasks.workspace import RunContext

SERIES_REVISION = 1
"""Raise it when the check's rules change, so that the days are judged again."""


@dataclass
class HomogeneityCheck:
    """`days` are the store's records, which the index stage renews."""

    work: RunContext
    days: Mapping[date, DayRecord]
    settings: Mapping[date, SceneSettings]
    _contents: dict[date, tuple[DayRecord, str]] = field(default_factory=dict)

    @cached_property
    def _judged(self) -> dict[date, HomogeneityDay]:
        return judged_days(self.work.store)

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
        task = partial(judge_days, self.work.store, records, settings, first, known)
        with self.work.record.stage("ingest"):
            found = self.work.executor.one("series", task)
        due = self._between(first, days[-1])
        for day in due:
            self._judged[day] = HomogeneityDay(
                self._key(day), found.get(day, known[day]), day not in found
            )
        for month in dict.fromkeys(map(month_of, due)):
            own = {
                d: one for d, one in self._judged.items() if month_of(d) == month and d in self.days
            }
            self.work.store.write(f"verdicts/{month}", HomogeneityMonth(dict(sorted(own.items()))))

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
        return about_series([self.of(day) for day in days], self.work.scenes)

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
        return not (judged.blind and beside_path(self.work.store, day).exists())

    def _key(self, day: date) -> str:
        seen, settings = self._between(day - MEMORY, day), self.settings[day]
        found = [one for one in map(self.of, seen[:-1]) if one.repeats or one.changes]
        contents = [self.content(self.days[one]) for one in seen]
        return digest(SERIES_REVISION, contents, found, settings.since, settings.meaning)
