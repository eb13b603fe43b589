"""The tasks that make a day's hours: from its scenes, or from the hours that were published.

The hours of maps: a file for each day, from which the stations' rows are read.

The hours of pixel series, of which `hourly.csv` is the only copy.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from hashlib import sha256
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
from isal import isal_zlib

from heliomap.arrays import Array, Floats
from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regridded, station_pixels
from heliomap.geo.terrain import altitude
from heliomap.output import registry
from heliomap.output.hourly import (
    as_rows,
    first_hour_of,
    hours_at,
    rows_of,
    station_days,
    station_ids,
    strips,
    write_hours,
)
from heliomap.output.reading import DamagedProductError, open_product, read_own_csv
from heliomap.period import describe_days, month_of
from heliomap.physics.hourly import (
    HOURS,
    MISSING,
    HourlyIrradiance,
    HourlySun,
    at_places,
    daylight,
    first_hour,
    hours_of,
    index_hours,
    index_of,
)
from heliomap.physics.retrieval import glaring, references_of
from heliomap.store.arrays import get, put
from heliomap.store.manifest import daily_files, labels
from heliomap.store.records import stored_grid
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.workflow.albedo import WindowJob, composited_tiles, day_scans
from heliomap.workflow.bands import altitude_path, cell_pixels, prepare_altitude
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly.plan import (
    TABLE,
    FileState,
    HourlyAction,
    InputHashes,
    entry_name,
    mark_hours,
    published_hashes,
)


def pixels_path(store: WorkStore, source: str, grid: MapGrid) -> Path:
    """The pixels behind the cells of each strip, found once a run."""
    return store.scratch / f"strips-{source}-{digest(grid)}"


def prepare_pixels(store: WorkStore, source: str, grid: MapGrid) -> None:
    """Leave them for the days."""
    pixels = stored_grid(store, source)
    parts = ((str(rows.start), cell_pixels(pixels, grid, rows)) for rows in strips(grid))
    put(pixels_path(store, source, grid), parts)


@dataclass(frozen=True)
class HourlyWriter:
    """Each public method is one task on one day's file."""

    store: WorkStore
    month: str
    grid: MapGrid
    attributes: Mapping[str, str]

    def retrieve(self, job: WindowJob, day: date) -> None:
        """From the scenes of a window that is surveyed."""
        self._write(day, self._retrieved(job, day))

    def differs(self, job: WindowJob, day: date) -> bool:
        """Whether `retrieve` would change a value of the file, which is on this grid."""
        with open_product(registry.HOURLY.path(self.store.output, day), only=()) as old:
            return any(
                not np.array_equal(old.read(name, slice(None), rows).ravel(), values.ravel())
                for rows, hours in zip(strips(self.grid), self._retrieved(job, day), strict=True)
                for name, values in hours._asdict().items()
            )

    def rescale(self, day: date) -> None:
        """Bring the published hours to the day's values, and onto its grid."""
        with open_product(registry.HOURLY.path(self.store.output, day), only=()) as old:
            earlier_h = int((old.times[0] - np.datetime64(day)) / np.timedelta64(1, "h"))
            ghi, quality = (old.read(name, slice(None)) for name in ("ghi", "quality"))
        if old.grid != self.grid:
            order = np.roll(np.arange(HOURS), earlier_h - first_hour_of(self.grid))
            ghi, quality = (
                np.stack([regridded(cube[hour], old.grid, self.grid, MISSING) for hour in order])
                for cube in (ghi, quality)
            )

        def clouds(rows: slice, sun: HourlySun) -> tuple[Floats, Array]:
            own, flags = (cube[:, rows].reshape(HOURS, -1) for cube in (ghi, quality))
            return index_of(own, flags, sun)

        self._write(day, self._hours(day, clouds))

    def _retrieved(self, job: WindowJob, day: date) -> Iterator[HourlyIrradiance]:
        first = first_hour_of(self.grid)
        codes = _codes(job, day, range(first, first + HOURS))
        pixels = get(pixels_path(self.store, job.grid, self.grid))
        return self._hours(day, lambda rows, _: _clouds(codes, pixels[str(rows.start)]))

    def _hours(
        self, day: date, clouds: Callable[[slice, HourlySun], tuple[Floats, Array]]
    ) -> Iterator[HourlyIrradiance]:
        grid, first = self.grid, first_hour_of(self.grid)
        with open_product(registry.DAILY.path(self.store.output, self.month), only=()) as daily:
            totals = daily.read("ghi", daily.dates.index(day))
        altitude = get(altitude_path(self.store, grid))["metres"]
        for rows in strips(grid):
            sun = daylight(np.datetime64(day), first, grid.lat[rows], grid.lon)
            yield hours_of(totals[rows].ravel(), *clouds(rows, sun), sun, altitude[rows].ravel())

    def _write(self, day: date, parts: Iterator[HourlyIrradiance]) -> None:
        path = registry.HOURLY.path(self.store.output, day)
        write_hours(path, day, self.grid, self.attributes, parts)


def clouds_path(store: WorkStore, day: date) -> Path:
    """The `k` and `gap` of a day of pixel series."""
    return store.scratch / f"clouds-{day}"


def retrieve_sites(job: WindowJob, day: date, station_ids: tuple[str, ...], first: Array) -> None:
    """Leave the hours of each station of pixel series, from its own `first` on."""
    codes = _codes(job, day, range(first.min(), first.max() + HOURS))
    pixels = station_pixels(stored_grid(job.store, job.grid), station_ids)
    own = first - first.min() + np.arange(HOURS)[:, None], np.arange(len(pixels))
    k, gap = _clouds(codes, pixels[:, None])
    put(clouds_path(job.store, day), [("k", k[own]), ("gap", gap[own])])


def _codes(job: WindowJob, day: date, hours: range) -> Array:
    position = [one.day for one in job.days].index(day)
    scans = day_scans(job, job.days[position])
    codes = np.empty((len(hours), *scans.scans.signal.shape[1:]), np.uint16)
    for rows, view, albedos, surface in composited_tiles(job, job.days[position]):
        references = references_of(scans, albedos, surface, job.calendar, position)
        codes[:, rows] = index_hours(scans, view, references, hours)
        codes[:, rows] *= ~glaring(references, surface)
    return codes.reshape(len(hours), -1)


def _clouds(codes: Array, pixels: Array) -> tuple[Floats, Array]:
    k = np.empty((len(codes), len(pixels)), np.float32)
    at_places(codes, pixels, k, gap := np.empty(k.shape, bool))
    return k, gap


class HourlyMaps:
    """`days` are those that have daily values, and `present` those that have hours."""

    def __init__(self, run: RunContext, sites: pd.DataFrame) -> None:
        self.run, self.sites = run, sites
        self.months = daily_files(run.store.output)
        self.days = {day for file in self.months.values() for day in file.scene_counts}
        self.present = set(map(date.fromisoformat, registry.HOURLY.existing(run.store.output)))
        self.pending: dict[date, tuple[HourlyAction, InputHashes]] = {}
        """None ever is: a file is published as it is made."""
        self.blocked = False
        self._damaged: set[date] = set()

    def path(self, day: date) -> Path:
        return registry.HOURLY.path(self.run.store.output, day)

    def withdraw(self) -> None:
        """Remove the hours of days that are not published. A lost daily file says nothing."""
        for day in sorted(self.present - self.days):
            if month_of(day) in self.months:
                self.path(day).unlink()
                self.present.remove(day)

    def labels(self, month: str) -> dict[str, str]:
        """The attributes of the month's files."""
        kind = "as global, direct and diffuse"
        own = labels(self.run.settings, "hourly solar irradiance", kind)
        return own | {"provisional": str(self.months[month].provisional).lower()}

    def levels(self, month: str) -> Mapping[date, str]:
        """A key of each day's values; none if the daily file is damaged."""
        store = self.run.store
        path = registry.DAILY.path(store.output, month)

        def read_levels() -> dict[date, str]:
            if not self.can_follow(month):
                raise DamagedProductError(path)
            days = tuple(self.months[month].scene_counts)
            return self.run.executor.one("hours", partial(_levels, path, days))

        with suppress(DamagedProductError):
            inputs = file_stamps([path])
            return store.cached(f"hours/levels-{month}", dict[date, str], inputs, read_levels)
        return {}

    def can_follow(self, month: str) -> bool:
        """Whether all of the month's daily file is as it was published."""
        path = registry.DAILY.path(self.run.store.output, month)
        return not self.run.manifest.faults(f"maps-{month}", [path], deep=True)

    def copy(self, day: date, deep: bool = False) -> FileState:
        """Only `deep` reads a file whose size and time are right."""
        if day not in self.present:
            return FileState.ABSENT
        if self.run.manifest.faults(entry_name(day), [self.path(day)], deep=deep):
            self._damaged.add(day)
        return FileState.DAMAGED if day in self._damaged else FileState.SOUND

    def differing(self, job: WindowJob, days: Sequence[date]) -> int:
        """How many of these days of one month would get other hours from their scenes."""
        differs = partial(self._writer(month_of(days[0]), job).differs, job)
        return sum(self.run.executor.map("hours", differs, days))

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
                self.run.manifest.unmark(entry_name(day))
            self.run.executor.run("hours", calls)
            for day in days:
                mark_hours(self.run.manifest, day, steps[day][1], [self.path(day)])
            self.present.update(days)
            self._damaged.difference_update(days)

    def rows(self, days: Sequence[date], _old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """The sites' rows of those days that can be read."""
        days = [day for day in days if day in self.present and day not in self._damaged]
        calls = [partial(_rows, self.path(day), day, self.sites) for day in days]
        found = dict(zip(days, self.run.executor.run("hours", calls), strict=True))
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
        store, grid, one = self.run.store, self.months[month].grid, self.run.executor.one
        assert grid is not None
        if not altitude_path(store, grid).exists():
            raster = self.run.settings.region.elevation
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


_KINDS = {"station_id": "str", "date": "str", "lat": float, "lon": float, "ghi_mj_m2": float}


class HourlySeries:
    """As `HourlyMaps`. What `make` is given is `pending` until the table is written."""

    def __init__(self, run: RunContext, sites: pd.DataFrame) -> None:
        self.run, self.sites = run, sites
        self.pending: dict[date, tuple[HourlyAction, InputHashes]] = {}
        self._path = registry.SITE_HOURS.path(run.store.output)
        self._series, self._at = _read_series(run)
        self._first = cache(first_hour)
        self.days, self.present = set(self._at), set[date]()
        self._damaged: Set[date] = set()
        if self._path.exists():
            with suppress(DamagedProductError):
                if not run.manifest.faults(TABLE, [self._path], deep=True):
                    self.present = {day for _, day, _ in station_days(self._path)}
                    return
            self._damaged = self.days & (published_hashes(run.store).keys() or self.days)

    @property
    def blocked(self) -> bool:
        """Whether the table is damaged, and a new one would lack some of its days."""
        return not self._damaged <= self.pending.keys()

    def withdraw(self) -> None:
        """The table then leaves out the days that are not published."""
        self.present &= self.days

    def labels(self, _month: str) -> dict[str, str]:
        return {}

    def levels(self, month: str) -> Mapping[date, str]:
        """A key of each day's places and values."""
        keys = self._series["key"].to_numpy()
        own = (day for day in self.days if month_of(day) == month)
        return {day: sha256(keys[self._at[day]]).hexdigest()[:24] for day in own}

    def can_follow(self, _month: str) -> bool:
        """`series.csv` is made again wherever it is damaged."""
        return True

    def copy(self, day: date, _deep: bool = False) -> FileState:
        """The table has been read whole."""
        if day in self._damaged:
            return FileState.DAMAGED
        return FileState.SOUND if day in self.present else FileState.ABSENT

    def differing(self, job: WindowJob, days: Sequence[date]) -> int:
        """How many of these days of one month would get other hours from their scenes."""
        self._retrieve(job, days)
        texts = (text for _, day, text in station_days(self._path) if day in days)
        old, names = as_rows(self._path, b"".join(texts)), list(HourlyIrradiance._fields)
        pairs = ((old[old["date"] == np.datetime64(day)], self._rows(day)) for day in days)
        return sum(not np.array_equal(a[names], b[names], equal_nan=True) for a, b in pairs)

    def make(
        self, job: WindowJob | None, steps: Mapping[date, tuple[HourlyAction, InputHashes]]
    ) -> None:
        """Leave the clouds of the days that are to be retrieved."""
        if job:
            self._retrieve(
                job, [day for day, (step, _) in steps.items() if step is HourlyAction.RETRIEVE]
            )
        self.pending.update(steps)
        self.present.update(steps)

    def rows(self, days: Sequence[date], old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """The rows of those days that are pending."""
        steps = ((day, self.pending[day][0]) for day in days if day in self.pending)
        return {
            day: self._rows(day, old if step is HourlyAction.RESCALE else None)
            for day, step in steps
        }

    def damage(self) -> Iterator[Finding]:
        """Of the hours that were found damaged, and stay so."""
        if self.blocked:
            yield Code.FILE_DAMAGED.warning(
                f"{self._path} is not as it was published, and this run cannot make "
                f"{describe_days(self._damaged - self.pending.keys())} again, so it is left alone. "
                "Restore it from a backup, or delete it to go on with the days that have scenes.",
                file=str(self._path),
            )

    def _retrieve(self, job: WindowJob, days: Sequence[date]) -> None:
        calls = [
            partial(retrieve_sites, job, day, tuple(own["station_id"]), own["first"].to_numpy())
            for day, own in zip(days, map(self._places, days), strict=True)
        ]
        self.run.executor.run("hours", calls)

    def _places(self, day: date) -> pd.DataFrame:
        places = self._series.iloc[self._at[day]]
        return places.assign(first=list(map(self._first, places["lat"], places["lon"])))

    def _rows(self, day: date, old: pd.DataFrame | None = None) -> pd.DataFrame:
        """From the clouds that were retrieved, or from those of the `old` rows."""
        places = self._places(day)
        ids, first = places["station_id"].to_numpy(), places["first"].to_numpy()
        lat, lon, totals = (places[name].to_numpy() for name in ("lat", "lon", "ghi_mj_m2"))
        sun = daylight(np.datetime64(day), first[:, None], lat, lon[:, None])
        if old is None:
            k, gap = get(clouds_path(self.run.store, day)).values()
        else:
            k, gap = _published_clouds(old, day, ids, first, sun)
        listed = self.sites.set_index("station_id")["elevation_m"].reindex(ids).to_numpy(float)
        if np.isnan(listed).any():
            listed = np.where(np.isnan(listed), altitude(lat, lon), listed)
        return rows_of(ids, day, first, hours_of(totals, k, gap, sun, listed))


def _read_series(run: RunContext) -> tuple[pd.DataFrame, dict[date, Array]]:
    """The daily rows with a `key` of each, and where each day's are."""
    if not (path := registry.SERIES.path(run.store.output)).exists():
        return pd.DataFrame(), {}
    table = read_own_csv(path, _KINDS)
    table["key"] = pd.util.hash_pandas_object(table, index=False)
    table["station_id"] = station_ids(table)
    return table, {date.fromisoformat(d): at for d, at in table.groupby("date").indices.items()}


def _published_clouds(
    old: pd.DataFrame, day: date, ids: Array, first: Array, sun: HourlySun
) -> tuple[Floats, Array]:
    times = np.datetime64(day, "s") + (first + np.arange(HOURS)[:, None]).astype("timedelta64[h]")
    wanted = pd.MultiIndex.from_arrays([np.tile(ids, HOURS), times.ravel()])
    own = old[old["date"] == np.datetime64(day)].set_index(["station_id", "time"])
    ghi, quality = own[["ghi", "quality"]].reindex(wanted).fillna(0).to_numpy(np.int16).T
    return index_of(ghi.reshape(HOURS, -1), quality.reshape(HOURS, -1), sun)
