"""The hours of maps: a file for each day, from which the stations' rows are read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
from isal import isal_zlib

from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.output.hourly import hours_at, rows_of
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import month_of
from heliomap.plan.hours import FileState, HourlyAction, InputHashes
from heliomap.stages.hourly.books import Books
from heliomap.store.manifest import daily_files, labels
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import digest, file_stamps
from heliomap.tasks.albedo import WindowJob
from heliomap.tasks.estimation import altitude_path, prepare_altitude
from heliomap.tasks.hours import HourlyWriter, pixels_path, prepare_pixels
from heliomap.tasks.workspace import RunContext


@dataclass(frozen=True)
class _Levels:
    key: str
    days: Mapping[date, str]


class HourlyMaps:
    """`days` are those that have daily values, and `present` those that have hours."""

    def __init__(self, work: RunContext, sites: pd.DataFrame) -> None:
        self.work, self.sites, self.books = work, sites, Books(work.ledger)
        self.months = daily_files(work.store.output)
        self.days = {day for file in self.months.values() for day in file.scene_counts}
        self.present = set(map(date.fromisoformat, registry.HOURLY.existing(work.store.output)))
        self.pending: dict[date, tuple[HourlyAction, InputHashes]] = {}
        """None ever is: a file is published as it is made."""
        self.blocked = False
        self._damaged: set[date] = set()

    def path(self, day: date) -> Path:
        return registry.HOURLY.path(self.work.store.output, day)

    def withdraw(self) -> None:
        """Remove the hours of days that are not published. A lost daily file says nothing."""
        for day in sorted(self.present - self.days):
            if month_of(day) in self.months:
                self.path(day).unlink()
                self.present.remove(day)

    def labels(self, month: str) -> dict[str, str]:
        """The attributes of the month's files."""
        kind = "as global, direct and diffuse"
        own = labels(self.work.settings, "hourly solar irradiance", kind)
        return own | {"provisional": str(self.months[month].provisional).lower()}

    def levels(self, month: str) -> Mapping[date, str]:
        """A key of each day's values; none if the daily file is damaged."""
        store, name = self.work.store, f"hours/levels-{month}"
        path = registry.DAILY.path(store.output, month)

        def load(key: str) -> _Levels | None:
            stored = store.read(name, _Levels)
            return stored if stored and stored.key == key else None

        def build(key: str) -> _Levels:
            if not self.can_follow(month):
                return _Levels(key, {})
            read = partial(_levels, path, tuple(self.months[month].scene_counts))
            store.write(name, new := _Levels(key, self.work.executor.one("hours", read)))
            return new

        return refresh([Target(tuple(file_stamps([path])), load, build)])[0].days

    def can_follow(self, month: str) -> bool:
        """Whether all of the month's daily file is as it was published."""
        path = registry.DAILY.path(self.work.store.output, month)
        return not self.work.ledger.faults(f"maps-{month}", [path], deep=True)

    def copy(self, day: date, deep: bool = False) -> FileState:
        """Only `deep` reads a file whose size and time are right."""
        if day not in self.present:
            return FileState.ABSENT
        if self.work.ledger.faults(self.books.name(day), [self.path(day)], deep=deep):
            self._damaged.add(day)
        return FileState.DAMAGED if day in self._damaged else FileState.SOUND

    def differing(self, job: WindowJob, days: Sequence[date]) -> int:
        """How many of these days of one month would get other hours from their scenes."""
        differs = partial(self._writer(month_of(days[0]), job).differs, job)
        return sum(self.work.executor.map("hours", differs, days))

    def make(
        self, job: WindowJob | None, steps: Mapping[date, tuple[HourlyAction, InputHashes]]
    ) -> None:
        """Replace the files of days that are to be retrieved or rescaled."""
        for month, own in groupby(steps, month_of):
            days, writer = list(own), self._writer(month, job)
            calls: list[Callable[[], None]] = [
                partial(writer.retrieve, job, day)
                if job and steps[day][0] is HourlyAction.RETRIEVE
                else partial(writer.rescale, day)
                for day in days
            ]
            for day in set(days) - self._damaged:
                self.work.ledger.unmark(self.books.name(day))
            self.work.executor.run("hours", calls)
            for day in days:
                self.books.mark(day, steps[day][1], [self.path(day)])
            self.present.update(days)
            self._damaged.difference_update(days)

    def rows(self, days: Sequence[date], _old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """The sites' rows of those days that can be read."""
        days = [day for day in days if day in self.present and day not in self._damaged]
        calls = [partial(_rows, self.path(day), day, self.sites) for day in days]
        found = dict(zip(days, self.work.executor.run("hours", calls), strict=True))
        for day in (day for day in days if found[day] is None):
            self.copy(day, deep=True)
        return {day: rows for day, rows in found.items() if rows is not None}

    def damage(self) -> Iterator[Finding]:
        """Of the hours that were found damaged, and stay so."""
        for day in sorted(self._damaged):
            yield Code.FILE_DAMAGED.warning(
                f"{self.path(day)} is not as it was published, and is left alone. Restore it from "
                "a backup, or delete it and run if its scenes remain.",
                file=str(self.path(day)),
                period=str(day),
            )

    def _writer(self, month: str, job: WindowJob | None) -> HourlyWriter:
        store, grid, one = self.work.store, self.months[month].grid, self.work.executor.one
        assert grid is not None
        if not altitude_path(store, grid).exists():
            raster = self.work.settings.region.elevation
            one("altitude", partial(prepare_altitude, store, grid, raster))
        if job and not pixels_path(store, job.grid, grid).exists():
            one("locate", partial(prepare_pixels, store, job.grid, grid))
        return HourlyWriter(store, month, grid, self.labels(month))


def _levels(path: Path, days: Sequence[date]) -> dict[date, str]:
    with open_product(path, only=()) as daily:
        fields = ((day, daily.read("ghi", daily.dates.index(day))) for day in days)
        return {day: digest(daily.grid, isal_zlib.crc32(ghi.data)) for day, ghi in fields}


def _rows(path: Path, day: date, sites: pd.DataFrame) -> pd.DataFrame | None:
    try:
        with open_product(path, only=()) as file:
            places = zip(sites["station_id"], sites["lat"], sites["lon"], strict=True)
            cells = {name: cell for name, *place in places if (cell := file.grid.cell(*place))}
            first = (file.times[0] - np.datetime64(day)) // np.timedelta64(1, "h")
            return rows_of(list(cells), day, first, hours_at(file, list(cells.values())))
    except DamagedProductError:
        return None
