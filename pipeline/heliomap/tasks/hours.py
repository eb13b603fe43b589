"""The tasks that make a day's hours: from its scenes, or from the hours that were published."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regridded, station_pixels
from heliomap.output import registry
from heliomap.output.hourly import first_hour_of, strips, write_hours
from heliomap.output.reading import open_product
from heliomap.physics.hourly import (
    HOURS,
    MISSING,
    HourlyIrradiance,
    HourlySun,
    at_places,
    daylight,
    hours_of,
    index_hours,
    index_of,
)
from heliomap.physics.retrieval import glaring, references_of
from heliomap.store.arrays import get, put
from heliomap.store.records import stored_grid
from heliomap.store.work_store import WorkStore, digest
from heliomap.tasks.albedo import WindowJob, composited_tiles, day_scans
from heliomap.tasks.estimation import altitude_path
from heliomap.tasks.regridding import cell_pixels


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
