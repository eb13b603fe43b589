"""Make the hours of a day, for maps and for pixel series.

The hours need the course of the clouds through the day: each hour's clear-sky index `k`, and a flag
`gap` where no scene is near in time. The course is either retrieved from the scenes, or taken from
the published hours. `distribute_day` then shares out the day's published irradiation by that
course.

The stage works with an `HourlySource`, which is one of two classes with the same interface:

- `HourlyMaps` publishes a NetCDF file for each day through the tasks of `HourlyWriter`. The
  stations' rows of `hourly.csv` are read from those files.
- `HourlySeries` is for pixel series, where `hourly.csv` is the only copy of the hours.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
from isal import isal_zlib

from heliomap.arrays import Array, Floats
from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regrid_map, station_pixels
from heliomap.geo.terrain import altitude
from heliomap.output import hourly, registry
from heliomap.output.reading import DamagedProductError, open_product, read_own_csv
from heliomap.period import describe_days, month_of
from heliomap.physics.hourly import (
    HOURS,
    MISSING,
    HourlyIrradiance,
    HourlySun,
    decode_hourly_index,
    distribute_day,
    encode_hourly_index,
    first_hour,
    integrate_sun,
    recover_hourly_index,
)
from heliomap.physics.retrieval import is_too_bright, select_references
from heliomap.store.arrays import map_scratch, write_scratch
from heliomap.store.manifest import file_attributes, read_daily_files
from heliomap.store.records import stored_grid
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.workflow.albedo import WindowJob, read_albedo_tiles, read_day_scans
from heliomap.workflow.bands import altitude_path, cell_pixels
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly import plan
from heliomap.workflow.hourly.plan import Decisions, FileState, HourlyAction
from heliomap.workflow.maps import prepare_altitude

_SERIES_TYPES = {"station_id": "str", "date": "str", "lat": float, "lon": float, "ghi_mj_m2": float}
"""The columns of `series.csv` that the hours depend on."""
_Clouds = tuple[Floats, Array]
"""The course of the clouds: `k` and `gap`, each as (hour, place)."""


class HourlyMaps:
    """The published hours of maps, which have a file for each day."""

    def __init__(self, run: RunContext, sites: pd.DataFrame) -> None:
        self.run = run
        self.sites = sites
        self._months = read_daily_files(run.store.output)
        self._path = partial(registry.HOURLY.path, run.store.output)
        self._damaged: set[date] = set()
        self.days = {day for file in self._months.values() for day in file.scene_counts}
        """The days that have daily values."""
        self.present = set(map(date.fromisoformat, registry.HOURLY.existing(run.store.output)))
        """The days that have hours."""
        self.pending: Decisions = {}
        """The days that wait for the table. Maps have none: a file is published as it is made."""
        self.blocked = False
        """Whether the table must not be written. For maps it is only a copy, so it always may."""

    def withdraw_unpublished(self) -> None:
        """Remove the hours of days that are not published, unless their daily file is just lost."""
        for day in sorted(self.present - self.days):
            if month_of(day) in self._months:
                self._path(day).unlink()
                self.present.remove(day)

    def attributes(self, month: str) -> dict[str, str]:
        """Return the NetCDF attributes of a month's hourly files."""
        kind = "as global, direct and diffuse"
        attributes = file_attributes(self.run.settings, "hourly solar irradiance", kind)
        return attributes | {"provisional": str(self._months[month].provisional).lower()}

    def daily_hashes(self, month: str) -> Mapping[date, str]:
        """Return a key of each day's grid and irradiation; nothing if the daily file is damaged."""
        store = self.run.store
        path = registry.DAILY.path(store.output, month)

        def read_hashes() -> dict[date, str]:
            if not self.daily_is_intact(month):
                raise DamagedProductError(path)
            days = tuple(self._months[month].scene_counts)
            return self.run.executor.run_one("hours", partial(_hash_daily_maps, path, days))

        with suppress(DamagedProductError):
            inputs = file_stamps([path])
            return store.cached(f"hours/levels-{month}", dict[date, str], inputs, read_hashes)
        return {}

    def daily_is_intact(self, month: str) -> bool:
        """Read the month's daily file whole, and return whether it is as it was published."""
        path = registry.DAILY.path(self.run.store.output, month)
        return not self.run.manifest.damaged_files(f"maps-{month}", [path], deep=True)

    def file_state(self, day: date, *, deep: bool = False) -> FileState:
        """Check a day's file. One with the right size and time is read only if `deep` is set."""
        if day not in self.present:
            return FileState.ABSENT
        if self.run.manifest.damaged_files(plan.entry_name(day), [self._path(day)], deep=deep):
            self._damaged.add(day)
        return FileState.DAMAGED if day in self._damaged else FileState.INTACT

    def count_changed_days(self, job: WindowJob, days: Sequence[date]) -> int:
        """Count the days, all of one month, whose scenes give other hours than the published."""
        writer = self._prepare_writer(month_of(days[0]), job)
        return sum(self.run.executor.map("hours", partial(writer.differs, job), days))

    def make_hours(self, job: WindowJob | None, decisions: Decisions) -> None:
        """Replace the files of days that are to be retrieved or rescaled, a month at a time."""
        for month, days in plan.days_by_month(decisions).items():
            writer = self._prepare_writer(month, job)
            tasks: list[Callable[[], None]] = [
                partial(writer.retrieve, job, day)
                if job and decisions[day].action is HourlyAction.RETRIEVE
                else partial(writer.rescale, day)
                for day in days
            ]
            # A damaged file keeps its checksum until it is replaced, or it could pass for intact.
            for day in set(days) - self._damaged:
                self.run.manifest.mark_unfinished(plan.entry_name(day))
            self.run.executor.run("hours", tasks)
            for day in days:
                plan.mark_hours(self.run.manifest, day, decisions[day].hashes, self._path(day))
            self.present.update(days)
            self._damaged.difference_update(days)

    def new_rows(self, days: Sequence[date], old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """Return the sites' rows of each day whose file can be read. `old` is not needed here."""
        days = [day for day in days if day in self.present and day not in self._damaged]
        tasks = [partial(_read_site_rows, self._path(day), day, self.sites) for day in days]
        rows_by_day = {}
        for day, rows in zip(days, self.run.executor.run("hours", tasks), strict=True):
            if rows is None:
                self.file_state(day, deep=True)  # This notes the damage for `damage_warnings`.
            else:
                rows_by_day[day] = rows
        return rows_by_day

    def damage_warnings(self) -> Iterator[Finding]:
        """Warn of each file that was found damaged and has not been replaced."""
        for day in sorted(self._damaged):
            yield Code.FILE_DAMAGED.warning(
                f"{self._path(day)} is not as it was published, and is left alone. Restore it from "
                "a backup, or delete it and run if its scenes remain.",
                file=str(self._path(day)),
                period=str(day),
            )

    def _prepare_writer(self, month: str, job: WindowJob | None) -> "HourlyWriter":
        """Return the writer of a month, after making the scratch files that its tasks share."""
        store = self.run.store
        grid = self._months[month].grid
        assert grid is not None
        prepare_altitude(self.run, grid)
        if job and not _pixels_path(store, job.grid, grid).exists():
            self.run.executor.run_one("locate", partial(_store_pixels, store, job.grid, grid))
        return HourlyWriter(store, month, grid, self.attributes(month))


def _pixels_path(store: WorkStore, grid_key: str, grid: MapGrid) -> Path:
    """Return the path of the scratch file with each strip's `cell_pixels`, made once a run."""
    return store.scratch / f"strips-{grid_key}-{digest(grid)}"


def _store_pixels(store: WorkStore, grid_key: str, grid: MapGrid) -> None:
    satellite_grid = stored_grid(store, grid_key)
    strips = hourly.row_strips(grid)
    pixels = ((str(rows.start), cell_pixels(satellite_grid, grid, rows)) for rows in strips)
    write_scratch(_pixels_path(store, grid_key, grid), pixels)


def _hash_daily_maps(path: Path, days: Sequence[date]) -> dict[date, str]:
    with open_product(path, only=()) as daily:
        maps = ((day, daily.read("ghi", daily.dates.index(day))) for day in days)
        return {day: digest(daily.grid, isal_zlib.crc32(ghi.data)) for day, ghi in maps}


def _read_site_rows(path: Path, day: date, sites: pd.DataFrame) -> pd.DataFrame | None:
    """Return the table rows of the sites that lie on a day's map; None if its file is damaged."""
    with suppress(DamagedProductError), open_product(path, only=()) as file:
        places = zip(sites["station_id"], sites["lat"], sites["lon"], strict=True)
        cells = {name: cell for name, lat, lon in places if (cell := file.grid.cell(lat, lon))}
        first = (file.times[0] - np.datetime64(day)) // np.timedelta64(1, "h")
        return hourly.day_rows(
            list(cells), day, first, hourly.read_hours(file, list(cells.values()))
        )
    return None


@dataclass(frozen=True)
class HourlyWriter:
    """The tasks on the hourly files of one month. Each public method is one task for one day."""

    store: WorkStore
    month: str
    grid: MapGrid
    attributes: Mapping[str, str]

    def retrieve(self, job: WindowJob, day: date) -> None:
        """Write a day's hours from its scenes. `job` comes from `recompute_albedos`."""
        self._write(day, self._hours_from_scenes(job, day))

    def differs(self, job: WindowJob, day: date) -> bool:
        """Return whether `retrieve` would change a value of the file, which must have this grid."""
        strips = zip(hourly.row_strips(self.grid), self._hours_from_scenes(job, day), strict=True)
        with open_product(registry.HOURLY.path(self.store.output, day), only=()) as old:
            return any(
                not np.array_equal(old.read(name, slice(None), rows).ravel(), values.ravel())
                for rows, hours in strips
                for name, values in hours._asdict().items()
            )

    def rescale(self, day: date) -> None:
        """Scale the published hours to the day's present values, and move them onto its grid."""
        with open_product(registry.HOURLY.path(self.store.output, day), only=()) as old:
            old_first_hour = int((old.times[0] - np.datetime64(day)) / np.timedelta64(1, "h"))
            ghi, quality = (old.read(name, slice(None)) for name in ("ghi", "quality"))
        if old.grid != self.grid:
            # On another grid the day may begin at another hour.
            order = np.roll(np.arange(HOURS), old_first_hour - hourly.first_hour_of(self.grid))
            ghi, quality = (
                np.stack([regrid_map(cube[hour], old.grid, self.grid, MISSING) for hour in order])
                for cube in (ghi, quality)
            )

        def old_clouds(rows: slice, sun: HourlySun) -> _Clouds:
            strip_ghi, strip_quality = (cube[:, rows].reshape(HOURS, -1) for cube in (ghi, quality))
            return recover_hourly_index(strip_ghi, strip_quality, sun)

        self._write(day, self._hours_by_strip(day, old_clouds))

    def _hours_from_scenes(self, job: WindowJob, day: date) -> Iterator[HourlyIrradiance]:
        first = hourly.first_hour_of(self.grid)
        codes = _hour_codes(job, day, range(first, first + HOURS))
        pixels = map_scratch(_pixels_path(self.store, job.grid, self.grid))
        return self._hours_by_strip(day, lambda rows, _: _clouds_at(codes, pixels[str(rows.start)]))

    def _hours_by_strip(
        self, day: date, clouds: Callable[[slice, HourlySun], _Clouds]
    ) -> Iterator[HourlyIrradiance]:
        """Yield each strip's hours: the day's published irradiation, shared out by `clouds`."""
        first = hourly.first_hour_of(self.grid)
        with open_product(registry.DAILY.path(self.store.output, self.month), only=()) as daily:
            totals = daily.read("ghi", daily.dates.index(day))
        altitude_m = map_scratch(altitude_path(self.store, self.grid))["metres"]
        for rows in hourly.row_strips(self.grid):
            sun = integrate_sun(np.datetime64(day), first, self.grid.lat[rows], self.grid.lon)
            yield distribute_day(
                totals[rows].ravel(), *clouds(rows, sun), sun, altitude_m[rows].ravel()
            )

    def _write(self, day: date, strips: Iterator[HourlyIrradiance]) -> None:
        path = registry.HOURLY.path(self.store.output, day)
        hourly.write_hourly_file(path, day, self.grid, self.attributes, strips)


def _hour_codes(job: WindowJob, day: date, hours: range) -> Array:
    """Return the codes of `encode_hourly_index` as (hour, pixel). Too bright pixels get 0."""
    position = [window_day.day for window_day in job.days].index(day)
    scans = read_day_scans(job, job.days[position])
    codes = np.empty((len(hours), *scans.scans.signal.shape[1:]), np.uint16)
    for rows, view, albedos, surface in read_albedo_tiles(job, job.days[position]):
        references = select_references(scans, albedos, surface, job.calendar, position)
        codes[:, rows] = encode_hourly_index(scans, view, references, hours)
        codes[:, rows] *= ~is_too_bright(references, surface)
    return codes.reshape(len(hours), -1)


def _clouds_at(codes: Array, pixels: Array) -> _Clouds:
    """Decode (hour, pixel) `codes` at places, whose `pixels` are given as (place, sample)."""
    k = np.empty((len(codes), len(pixels)), np.float32)
    gap = np.empty(k.shape, bool)
    decode_hourly_index(codes, pixels, k, gap)
    return k, gap


class HourlySeries:
    """The published hours of pixel series, with the attributes and methods of `HourlyMaps`.

    The hours exist only as rows of `hourly.csv`. So the days that `make_hours` is given stay
    `pending` until that table is written, and damage to the table affects all of its days.
    """

    def __init__(self, run: RunContext, sites: pd.DataFrame) -> None:
        self.run = run
        self.sites = sites
        self._path = registry.SITE_HOURS.path(run.store.output)
        self._series, self._rows_of_day = _read_daily_series(run.store.output)
        self._first_hour = cache(first_hour)
        self._damaged: Set[date] = set()
        self.days = set(self._rows_of_day)
        self.present: set[date] = set()
        self.pending: Decisions = {}
        if self._path.exists():
            with suppress(DamagedProductError):
                if not run.manifest.damaged_files(plan.TABLE_ENTRY, [self._path], deep=True):
                    self.present = {day for _, day, _ in hourly.read_station_days(self._path)}
                    return
            # The manifest tells which days the damaged table held. Without it, assume all days.
            self._damaged = self.days & (plan.published_hashes(run.store).keys() or self.days)

    @property
    def blocked(self) -> bool:
        """Whether the table is damaged, and a new one would lack some of its days."""
        return not self._damaged <= self.pending.keys()

    def withdraw_unpublished(self) -> None:
        """Forget the days that are not published, so that the next table leaves them out."""
        self.present &= self.days

    def attributes(self, month: str) -> dict[str, str]:
        """Return nothing, because a table has no attributes."""
        return {}

    def daily_hashes(self, month: str) -> Mapping[date, str]:
        """Return a key of each day's places and daily values."""
        row_hashes = self._series["key"].to_numpy()
        days = (day for day in self.days if month_of(day) == month)
        return {day: sha256(row_hashes[self._rows_of_day[day]]).hexdigest()[:24] for day in days}

    def daily_is_intact(self, month: str) -> bool:
        """Return True. Damage to `series.csv` is left to `publish_series`, which has run before."""
        return True

    def file_state(self, day: date, *, deep: bool = False) -> FileState:
        """Return the state of a day's rows. `deep` adds nothing: the table was read whole."""
        if day in self._damaged:
            return FileState.DAMAGED
        return FileState.INTACT if day in self.present else FileState.ABSENT

    def count_changed_days(self, job: WindowJob, days: Sequence[date]) -> int:
        """Count the days, all of one month, whose scenes give other hours than the published."""
        self._retrieve_clouds(job, days)
        texts = (text for _, day, text in hourly.read_station_days(self._path) if day in days)
        published = hourly.parse_hours(self._path, b"".join(texts))
        columns = list(HourlyIrradiance._fields)
        old = (published[published["date"] == np.datetime64(day)][columns] for day in days)
        new = (self._hourly_rows(day)[columns] for day in days)
        return sum(not np.array_equal(*pair, equal_nan=True) for pair in zip(old, new, strict=True))

    def make_hours(self, job: WindowJob | None, decisions: Decisions) -> None:
        """Retrieve the clouds of the days that need it, and note all these days as `pending`."""
        if job:
            self._retrieve_clouds(job, list(plan.with_action(decisions, HourlyAction.RETRIEVE)))
        self.pending.update(decisions)
        self.present.update(decisions)

    def new_rows(self, days: Sequence[date], old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """Return the rows of each pending day. A rescaled day takes its clouds from `old` rows."""
        rescaled = plan.with_action(self.pending, HourlyAction.RESCALE)
        due = (day for day in days if day in self.pending)
        return {day: self._hourly_rows(day, old if day in rescaled else None) for day in due}

    def damage_warnings(self) -> Iterator[Finding]:
        """Warn if the table is damaged and cannot be replaced."""
        if self.blocked:
            yield Code.FILE_DAMAGED.warning(
                f"{self._path} is not as it was published, and this run cannot make "
                f"{describe_days(self._damaged - self.pending.keys())} again, so it is left alone. "
                "Restore it from a backup, or delete it to go on with the days that have scenes.",
                file=str(self._path),
            )

    def _retrieve_clouds(self, job: WindowJob, days: Sequence[date]) -> None:
        """Run one task for each day, which leaves the day's clouds in a scratch file."""
        tasks = []
        for day in days:
            rows, first = self._daily_rows(day)
            tasks.append(partial(_store_site_clouds, job, day, tuple(rows["station_id"]), first))
        self.run.executor.run("hours", tasks)

    def _daily_rows(self, day: date) -> tuple[pd.DataFrame, Array]:
        """Return a day's rows of `series.csv`, and the `first_hour` of each row's station."""
        rows = self._series.iloc[self._rows_of_day[day]]
        return rows, np.array(list(map(self._first_hour, rows["lat"], rows["lon"])))

    def _hourly_rows(self, day: date, old: pd.DataFrame | None = None) -> pd.DataFrame:
        """Make a day's hourly rows from the retrieved clouds, or from those of the `old` rows."""
        rows, first = self._daily_rows(day)
        ids = rows["station_id"].to_numpy()
        lat, lon, totals = (rows[name].to_numpy() for name in ("lat", "lon", "ghi_mj_m2"))
        sun = integrate_sun(np.datetime64(day), first[:, None], lat, lon[:, None])
        if old is None:
            k, gap = map_scratch(_clouds_path(self.run.store, day)).values()
        else:
            k, gap = _published_clouds(old, day, ids, first, sun)
        altitude_m = self.sites.set_index("station_id")["elevation_m"].reindex(ids).to_numpy(float)
        if np.isnan(altitude_m).any():
            altitude_m = np.where(np.isnan(altitude_m), altitude(lat, lon), altitude_m)
        return hourly.day_rows(ids, day, first, distribute_day(totals, k, gap, sun, altitude_m))


def _read_daily_series(output: Path) -> tuple[pd.DataFrame, dict[date, Array]]:
    """Return the rows of `series.csv`, each with its hash as `key`, and each day's row numbers."""
    if not (path := registry.SERIES.path(output)).exists():
        return pd.DataFrame(), {}
    table = read_own_csv(path, _SERIES_TYPES)
    table["key"] = pd.util.hash_pandas_object(table, index=False)
    table["station_id"] = hourly.unescaped_ids(table)
    positions = table.groupby("date").indices
    return table, {date.fromisoformat(day): rows for day, rows in positions.items()}


def _clouds_path(store: WorkStore, day: date) -> Path:
    return store.scratch / f"clouds-{day}"


def _store_site_clouds(job: WindowJob, day: date, ids: tuple[str, ...], first: Array) -> None:
    """Retrieve a day's `k` and `gap` at the stations, for 24 hours from each one's `first` hour."""
    codes = _hour_codes(job, day, range(first.min(), first.max() + HOURS))
    pixels = station_pixels(stored_grid(job.store, job.grid), ids)
    k, gap = _clouds_at(codes, pixels[:, None])
    station_hours = first - first.min() + np.arange(HOURS)[:, None], np.arange(len(pixels))
    write_scratch(
        _clouds_path(job.store, day), [("k", k[station_hours]), ("gap", gap[station_hours])]
    )


def _published_clouds(
    old: pd.DataFrame, day: date, ids: Array, first: Array, sun: HourlySun
) -> _Clouds:
    """Recover a day's `k` and `gap` at the stations from the `old` rows of `hourly.csv`."""
    times = np.datetime64(day, "s") + (first + np.arange(HOURS)[:, None]).astype("timedelta64[h]")
    wanted = pd.MultiIndex.from_arrays([np.tile(ids, HOURS), times.ravel()])
    rows = old[old["date"] == np.datetime64(day)].set_index(["station_id", "time"])
    ghi, quality = rows[["ghi", "quality"]].reindex(wanted).fillna(0).to_numpy(np.int16).T
    return recover_hourly_index(ghi.reshape(HOURS, -1), quality.reshape(HOURS, -1), sun)


HourlySource = HourlyMaps | HourlySeries
"""Where the stage finds the published hours, and how it makes new ones."""
