"""Brings the hours of every published day into step with it."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby
from shutil import rmtree

import numpy as np
import pandas as pd

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores
from heliomap.output import registry
from heliomap.period import Period, describe_days, month_of
from heliomap.run_log import log
from heliomap.stations.data import SITE_COLUMNS
from heliomap.store.manifest import Provenance
from heliomap.store.records import DayRecord, signal_path
from heliomap.store.revisions import Revision
from heliomap.store.work_store import digest, file_stamps
from heliomap.version import VERSION
from heliomap.workflow.albedo import WindowJob, composite_again
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly.maps import HourlyMaps, HourlySeries
from heliomap.workflow.hourly.plan import (
    TABLE,
    FileState,
    HourlyAction,
    InputHashes,
    SignalState,
    entry_name,
    next_step,
    published_hashes,
    signal_of,
)
from heliomap.workflow.hourly.table import HourlyTable, keep_only
from heliomap.workflow.indexing import Indexer, bounding_store
from heliomap.workflow.plan import is_read
from heliomap.workflow.state import AlbedoWindow, plan_windows

_Steps = dict[date, tuple[HourlyAction, InputHashes]]
_OTHER_HOURS = {"ghi": np.zeros(1), "hours": np.zeros(1)}, {"ghi": np.zeros(1), "hours": np.ones(1)}
"""A day before and after, whose `ghi` stays."""


def follow_days(run: RunContext, indexer: Indexer, validation: Validation) -> HourlyScores | None:
    """With `output.hourly` off, the hours that stand are only withdrawn with their days."""
    stations = run.stations
    sites = stations.sites if stations else pd.DataFrame(columns=list(SITE_COLUMNS))
    source = (HourlySeries if run.archive.pixel_series else HourlyMaps)(run, sites)
    table = registry.SITE_HOURS.path(run.store.output)
    source.withdraw()
    hours, scores, lasting = (
        _HourlyStage(run, indexer, source, published_hashes(run.store)),
        None,
        source.present,
    )
    if run.settings.output.hourly:
        length = run.settings.method.albedo_window
        for window in plan_windows(run.plan.living, Period(), length, set()):
            with bounding_store(run, window):
                hours.update(window)
        lasting = source.present | (source.days & hours.recipes.keys())
        if (stations or table.exists()) and not source.blocked:
            recipes = {day: hours.recipes.get(day, InputHashes()) for day in lasting}
            rows = HourlyTable(run, source, validation)
            scores = rows.publish(recipes, hours.changed)
    else:
        keep_only(run, source.present | source.days)
    run.log.add(*source.damage(), *(() if source.blocked else hours.findings()))
    for day in hours.recipes.keys() - lasting:
        run.store.remove(f"published/{entry_name(day)}")
    if not table.exists():
        run.store.remove(f"published/{TABLE}")
    return scores


@dataclass
class _HourlyStage:
    run: RunContext
    indexer: Indexer
    source: HourlyMaps | HourlySeries
    recipes: dict[date, InputHashes]
    missing: set[date] = field(default_factory=set)
    restored: set[date] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)

    def update(self, window: AlbedoWindow) -> None:
        """The days of a window's months, within the run's period."""
        steps, job = self._plan(window)
        due = _having(steps, HourlyAction.RETRIEVE, HourlyAction.RESCALE)
        for day in _having(steps, HourlyAction.MISSING, HourlyAction.RETRIEVE):
            copy = self.source.copy(day)
            if day not in due and copy is FileState.ABSENT:
                self.missing.add(day)
            elif day in due and copy is not FileState.SOUND and any(self.recipes.get(day, ())):
                self.restored.add(day)
        if due:
            log.info("hours: %s, %d day(s)", window.label, len(due))
            if job:
                self._record_changes(job, due)
            self.source.make(job, due)
            self.changed.update(map(month_of, due))
            self.recipes |= {day: recipe for day, (_, recipe) in due.items()}
        if job:
            rmtree(job.folder, ignore_errors=True)

    def findings(self) -> Iterator[Finding]:
        """What is wanting, and what no longer adds up to its day."""
        for month, days in _by_month(self.missing):
            yield _missing(month, days, final=month in self.run.plan.final)
        for month, days in _by_month(self.restored):
            text = f"{describe_days(days)}: the hours were gone or damaged, and are made again."
            yield Code.FILE_RESTORED.note(text, period=month)
        for month, days in _by_month(self.source.present & self.source.days & self.recipes.keys()):
            now = self.source.levels(month)
            if stale := [d for d in days if d in now and self.recipes[d].level not in ("", now[d])]:
                yield Code.HOURLY_STALE.warning(
                    f"{describe_days(stale)}: the hours no longer add up to the daily values. Run "
                    "these days with output.hourly = true while their month is not final, or "
                    "delete the hours.",
                    period=month,
                )

    def _plan(self, window: AlbedoWindow) -> tuple[_Steps, WindowJob | None]:
        """What looks due is planned again once all that it needs has been read whole."""
        own = (day for day in window.days if month_of(day) in window.months)
        days = {day for day in own if day in self.source.days and day in self.run.period}
        readable = set(filter(self._is_readable, window.days))
        steps = self._steps(window, days, readable)
        if not (due := _having(steps, HourlyAction.RETRIEVE, HourlyAction.RESCALE).keys()):
            return steps, None
        lost = {month for month in set(map(month_of, due)) if not self.source.can_follow(month)}
        days = {day for day in days if month_of(day) not in lost}
        if any(self.source.copy(day, True) is FileState.DAMAGED for day in list(due)):
            steps = self._steps(window, days, readable)
        if _having(steps, HourlyAction.RETRIEVE):
            readable -= self.indexer.reread_lost_days(
                AlbedoWindow(tuple(sorted(readable)), window.months)
            )
        steps = self._steps(window, days, readable)
        if not _having(steps, HourlyAction.RETRIEVE):
            return steps, None
        job = self._survey(window, readable)
        return steps if job else self._steps(window, days, set()), job

    def _record_changes(self, job: WindowJob, due: _Steps) -> None:
        """A row in `revisions.csv` where a finished month's hours change and its days do not."""
        found = self.run.state.published
        alone = {
            day
            for day, (step, recipe) in due.items()
            if step is HourlyAction.RETRIEVE and self.source.copy(day) is FileState.SOUND
            if self.recipes.get(day, InputHashes()).level == recipe.level
        }
        for month, days in _by_month(alone):
            if month in found and not found[month].provisional:
                changed = [_OTHER_HOURS] * self.source.differing(job, days)
                Revision(self.run.store.output, month, "hours").record(changed)

    def _is_readable(self, day: date) -> bool:
        record, order = self.run.state.days.get(day), self.run.plan.orders.get(day)
        as_read = order is not None and is_read(order, record)
        return record is not None and (as_read or signal_path(self.run.store, day).exists())

    def _steps(self, window: AlbedoWindow, days: Set[date], readable: Set[date]) -> _Steps:
        run, source, plan, state = self.run, self.source, self.run.plan, self.run.state
        method, steps = digest(VERSION, file_stamps([run.settings.region.elevation])), {}
        for month, own in _by_month(days):
            basis = run.store.read(f"published/basis-{month}", Provenance)
            signals = {day: signal_of(plan, state, basis, window, readable, day) for day in own}
            hopeless = source.present.isdisjoint(own) and set(signals.values()) == {
                SignalState.NONE
            }
            levels = dict.fromkeys(own, "") if hopeless else source.levels(month)
            planes = state.months[month].days if month in state.months else {}
            labels = digest(source.labels(month))
            for day in (day for day in own if day in levels):
                clouds = str(planes[day].checksum) if day in planes else ""
                steps[day] = next_step(
                    source.copy(day),
                    self.recipes.get(day, InputHashes()),
                    InputHashes(levels[day], labels, clouds, method),
                    signals[day],
                    final=month in plan.final,
                    force=run.force,
                )
        return steps

    def _survey(self, window: AlbedoWindow, readable: Set[date]) -> WindowJob | None:
        """None if too little is left of a window to tell what its values mean."""
        every = (self.run.state.days[day] for day in sorted(readable))
        records = [self.indexer.homogeneity.screened(record) for record in every if record.scenes]
        settings = {record.day: self._settings(record) for record in records}
        try:
            return composite_again(self.run, window.label, records, settings)
        except InputError as error:
            log.info("hours: %s", error)
            return None

    def _settings(self, record: DayRecord) -> SceneSettings:
        """A final month does not follow a change."""
        now, final = self.run.plan.settings[record.day], self.run.plan.final
        then = record.settings if month_of(record.day) in final else None
        return now.as_stamped(then) if then else now


def _having(steps: _Steps, *kinds: HourlyAction) -> _Steps:
    return {day: one for day, one in steps.items() if one[0] in kinds}


def _by_month(days: Set[date]) -> Iterator[tuple[str, list[date]]]:
    return ((month, list(own)) for month, own in groupby(sorted(days), month_of))


def _missing(month: str, days: list[date], *, final: bool) -> Finding:
    return Code.HOURLY_MISSING.warning(
        f"{describe_days(days)}: there are daily values but no hours, and the work store no longer "
        f"has the scenes. Put them in the archive{' and reopen the month' * final}, or restore the "
        f'hours from a backup, or add "{Code.HOURLY_MISSING}" to output.accept_warnings.',
        period=month,
    )
