"""The task that estimates one band of the map through a whole month."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.terrain import altitude_on, monthly_turbidity, months_around
from heliomap.models.satellite.calibration import Calibration
from heliomap.models.satellite.inputs import GridFeatures
from heliomap.output import netcdf, registry
from heliomap.output.netcdf import AVERAGED, DAILY, MONTHLY
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import whole_month
from heliomap.physics import clear_sky, sun
from heliomap.physics.averaging import MonthlyMeans, daily_limits
from heliomap.store.arrays import get, put
from heliomap.store.format1 import MEANS
from heliomap.store.records import PlaneFile, stored_grid
from heliomap.store.work_store import WorkStore, digest
from heliomap.tasks.regridding import cell_counts, cell_means, cell_pixels

_ALBEDOS = ("ground_albedo", "cloud_albedo")


@dataclass(frozen=True)
class MapJob:
    """What all bands of one month share."""

    store: WorkStore
    month: str
    grid: MapGrid
    mask: Boundaries | None
    calibration: Calibration | None
    """None where no day is mapped."""
    flags: int
    """Those that hold for the whole month."""
    mapped: Mapping[date, PlaneFile]
    kept: frozenset[date]
    """Days that are taken over from the published file, as they are."""
    albedo: PlaneFile | None
    """None where they are lost, so that those of the published file stay."""


def band_path(store: WorkStore, month: str, rows: slice) -> Path:
    """A band's chunks, named `DAY/variable` and `MONTH/variable`, and its plain `DAY/values`."""
    return store.scratch / month / str(rows.start)


def altitude_path(store: WorkStore, grid: MapGrid) -> Path:
    """Each cell's altitude, found once a run."""
    return store.scratch / f"altitude-{digest(grid)}"


def prepare_altitude(store: WorkStore, grid: MapGrid, raster: Path | None) -> None:
    """Leave each cell's altitude for the bands."""
    put(altitude_path(store, grid), [("metres", altitude_on(grid, raster))])


def estimate_band(job: MapJob, rows: slice) -> None:
    """Leave the band's daily and monthly chunks in its scratch file."""
    put(band_path(job.store, job.month, rows), _Band(job, rows).chunks())


class _Band:
    def __init__(self, job: MapJob, rows: slice) -> None:
        self.job, self.rows, self.grid = job, rows, job.grid.band(rows)
        self.lat, self.lon = job.grid.lat[rows, None], job.grid.lon[None]
        altitude = get(altitude_path(job.store, job.grid))["metres"][rows]
        turbidity = monthly_turbidity(self.lat, self.lon)
        near = np.arange(-2, 1) + int(job.month[5:])
        self.scale, depths = clear_sky.clear_sky_terms(altitude, turbidity[near % 12])
        self.depths = dict(zip(near % 12, depths, strict=True))

    def chunks(self) -> Iterator[tuple[str, Array | bytes]]:
        job, means = self.job, MonthlyMeans(AVERAGED, self.grid.shape)
        for day in whole_month(job.month).days():
            limits = daily_limits(self.lat, np.datetime64(day))
            if job.calibration and day in job.mapped:
                found = self._estimate(day, job.calibration, limits)
            elif day in job.kept:
                found = self._published_day(day)
            else:
                means.add(None, limits)
                continue
            fields = {name: netcdf.rounded(found[name], DAILY[name]) for name in DAILY}
            means.add(fields, limits)
            yield f"{day}/values", fields["ghi"]
            for name, variable in DAILY.items():
                yield f"{day}/{name}", netcdf.deflate(fields[name], variable, job.grid)
        fields = means.result() | self._albedos()
        for name, variable in MONTHLY.items():
            values = netcdf.rounded(fields[name], variable)
            yield f"{job.month}/{name}", netcdf.deflate(values, variable, job.grid)

    def _pixels(self, source: str) -> Array:
        """The pixels behind each cell, found once a run for each satellite grid."""
        job = self.job
        path = job.store.scratch / f"cells-{source}-{digest(job.grid)}-{self.rows.start}"
        if not path.exists():
            pixels = cell_pixels(stored_grid(job.store, source), job.grid, self.rows)
            if job.mask:
                pixels[~job.mask.mask(self.grid).reshape(-1)] = -1
            put(path, [("pixels", pixels)])
        return get(path)["pixels"]

    def _on_cells(self, codes: Array, pixels: Array, names: tuple[str, ...]) -> dict[str, Floats]:
        means = np.empty((len(names), *self.grid.shape), np.float32)
        cell_means(codes, pixels, means.reshape(len(names), -1))
        return dict(zip(names, means, strict=True))

    def _clear_sky(self, day: date) -> Floats:
        first, second, share = months_around(np.datetime64(day))
        before, after = self.depths[int(first)], self.depths[int(second)]
        # The sun of the middle longitude serves: 25° away, a day differs by 0.3 % at most.
        course = sun.course(np.datetime64(day), self.lat, self.lon.mean())
        return clear_sky.daily_sum(course, self.scale, before + float(share) * (after - before))

    def _estimate(
        self, day: date, calibration: Calibration, limits: Mapping[str, Floats]
    ) -> dict[str, Array]:
        planes = self.job.mapped[day]
        codes, pixels = planes.read(self.job.store), self._pixels(planes.grid)
        count, quality = np.empty((2, *self.grid.shape), np.int16)
        cell_counts(codes, pixels, count.reshape(-1), quality.reshape(-1))
        cells = GridFeatures(
            lat=self.lat.astype(np.float32),
            lon=self.lon.astype(np.float32),
            h0_mj_m2=limits["ghi"],
            day_length_h=limits["sunshine_duration"],
            clear_sky_mj_m2=self._clear_sky(day),
            quality=quality,
            **self._on_cells(codes, pixels, MEANS),
        )
        found = calibration.predict(np.datetime64(day), cells)
        with np.errstate(invalid="ignore", divide="ignore"):
            clearness = found.ghi / cells.h0_mj_m2
        return {
            "ghi": found.ghi,
            "cloud_index": cells.cloud_index,
            "clearness_index": clearness,
            "scene_count": count,
            "quality": quality | np.int16(self.job.flags),
            "sunshine_duration": found.sunshine,
            "ghi_uncertainty": found.uncertainty,
        }

    def _published_day(self, day: date) -> dict[str, Array]:
        path = registry.DAILY.path(self.job.store.output, self.job.month)
        with open_product(path, only=()) as old:
            return {name: old.read(name, old.dates.index(day), self.rows) for name in DAILY}

    def _albedos(self) -> dict[str, Array]:
        job = self.job
        if job.albedo:
            codes = job.albedo.read(job.store)
            return self._on_cells(codes, self._pixels(job.albedo.grid), _ALBEDOS)
        path = registry.mean_path(job.store.output, job.month)
        with suppress(DamagedProductError), open_product(path) as old:
            if old.grid == job.grid:
                return {name: old.read(name, 0, self.rows) for name in _ALBEDOS}
        return {name: np.full(self.grid.shape, np.nan, np.float32) for name in _ALBEDOS}
