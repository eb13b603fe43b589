"""The way from a satellite's pixels to the map's cells.

The task that estimates one band of the map through a whole month.

The tasks that publish a month's files from its estimated bands.

The task that replaces or withdraws a daily file, with the change on record.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.files import replacing
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.grid import Grid
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import nearest_pixels, pixel_size, regridded
from heliomap.geo.terrain import altitude_on, monthly_turbidity, months_around
from heliomap.models.satellite.calibration import Calibration
from heliomap.models.satellite.inputs import GridFeatures
from heliomap.output import netcdf, registry
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import AVERAGED, DAILY, MONTHLY
from heliomap.output.reading import DamagedProductError, ProductFile, open_product
from heliomap.period import whole_month
from heliomap.physics import clear_sky, sun
from heliomap.physics.averaging import MonthlyMeans, daily_limits
from heliomap.physics.compiled import kernel
from heliomap.physics.quality import Quality
from heliomap.store.arrays import get, put
from heliomap.store.format1 import COUNT_PLANE, LOWEST, MEANS, NO_VALUE, QUALITY_PLANE, STEP
from heliomap.store.records import PlaneFile, stored_grid
from heliomap.store.revisions import Day, Revision
from heliomap.store.work_store import WorkStore, digest

MAX_SAMPLES_ACROSS = 16
_OUTSIDE = Quality.OUTSIDE.value


def cell_pixels(source: Grid, grid: MapGrid, rows: slice) -> Array:
    """The pixels behind each cell of some rows, as (cell, sample); -1 outside the scenes.

    A cell is sampled on a lattice as fine as the pixels: once where it is no larger than they.
    """
    across = int(np.clip(round(grid.resolution / pixel_size(source)), 1, MAX_SAMPLES_ACROSS))
    shifts = ((np.arange(across) + 0.5) / across - 0.5) * grid.resolution
    lat, lon = np.meshgrid(grid.lat[rows], grid.lon, indexing="ij")
    samples = [nearest_pixels(source, lat + up, lon + right) for up in shifts for right in shifts]
    return np.stack(samples, axis=-1).reshape(lat.size, -1)


@kernel
def cell_means(planes: Array, pixels: Array, means: Floats) -> None:
    """Average the first packed planes into cells; NaN unless at least half a cell has values."""
    samples, flat = pixels.shape[1], pixels.reshape(-1)
    for plane in range(len(means)):
        codes, mean = planes[plane], means[plane]
        if samples == 1:
            for cell in range(len(flat)):
                code = codes[np.uint32(flat[cell])] if flat[cell] >= 0 else np.uint16(NO_VALUE)
                value = np.float32(code) * np.float32(STEP) + np.float32(LOWEST)
                mean[cell] = np.float32(np.nan) if code == NO_VALUE else value
            continue
        for cell in range(len(pixels)):
            total, count = 0, 0
            for sample in range(samples):
                pixel = pixels[cell, sample]
                if pixel >= 0 and codes[pixel] != NO_VALUE:
                    total += codes[pixel]
                    count += 1
            mean[cell] = total / count * STEP + LOWEST if 2 * count >= samples else np.nan


@kernel
def cell_counts(planes: Array, pixels: Array, count: Array, quality: Array) -> None:
    """Each cell's mean scene count, and the flags of any of its pixels."""
    for cell in range(len(pixels)):
        total, inside, flags = 0, 0, 0
        for sample in range(pixels.shape[1]):
            pixel = pixels[cell, sample]
            if pixel >= 0:
                total += planes[COUNT_PLANE, pixel]
                flags |= planes[QUALITY_PLANE, pixel]
                inside += 1
        seen = 2 * inside >= pixels.shape[1]
        count[cell] = (total if inside == 1 else int(total / inside + 0.5)) if seen else 0
        quality[cell] = flags if seen else _OUTSIDE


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


@dataclass(frozen=True)
class MonthWriter:
    """Each method is one task, and replaces one file."""

    store: WorkStore
    month: str
    grid: MapGrid

    def daily(
        self,
        dates: Sequence[date],
        filled: Collection[date],
        flags: int,
        attributes: Mapping[str, Any],
        path: Path,
    ) -> None:
        """The daily file; days that are not `filled` are missing."""
        layout = netcdf.NetcdfLayout(
            self.grid, DAILY, attributes, [(d, d + timedelta(1)) for d in dates]
        )
        shape = netcdf.bands(self.grid)[0].stop, self.grid.shape[1]
        missing = {
            name: netcdf.deflate(np.full(shape, value), DAILY[name], self.grid)
            for name, value in (
                ("scene_count", 0),
                ("quality", Quality.TOO_FEW_SCENES.value | flags),
            )
        }
        with netcdf.writing_chunks(path, layout) as writer:
            for rows in netcdf.bands(self.grid):
                band = get(band_path(self.store, self.month, rows)) if filled else {}
                for record, day in enumerate(dates):
                    for name in DAILY if day in filled else missing:
                        chunk = band[f"{day}/{name}"] if day in filled else missing[name]
                        writer.put(name, record, rows, chunk)

    def monthly(self, attributes: Mapping[str, Any]) -> None:
        """The monthly file."""
        month = whole_month(self.month)
        span = month.first, month.last + timedelta(1)
        path = registry.mean_path(self.store.output, self.month)
        with netcdf.writing_chunks(
            path, netcdf.NetcdfLayout(self.grid, MONTHLY, attributes, [span])
        ) as writer:
            for rows in netcdf.bands(self.grid):
                band = get(band_path(self.store, self.month, rows))
                for name in MONTHLY:
                    writer.put(name, 0, rows, band[f"{self.month}/{name}"])

    def geotiff(self, day: date, tags: Mapping[str, str]) -> None:
        """One day's irradiation."""
        ghi = np.empty(self.grid.shape, np.float32)
        for rows in netcdf.bands(self.grid):
            ghi[rows] = get(band_path(self.store, self.month, rows))[f"{day}/values"]
        write_geotiff(
            registry.DAY_GEOTIFF.path(self.store.output, day),
            ghi,
            self.grid,
            unit="MJ m-2",
            description=f"global horizontal irradiation on {day}",
            tags=tags,
            overviews=False,
        )


_VALUES = ("ghi", "sunshine_duration", "cloud_index", "ghi_uncertainty")


def replace_daily(path: Path, write: Callable[[Path], None], revision: Revision | None) -> None:
    """`write` makes the new file at the path that it is given."""
    if revision is None:
        write(path)
        return
    with replacing(path) as temporary:
        write(temporary)
        record_change(revision, temporary)


def record_change(revision: Revision, new: Path | None) -> None:
    """Set the published daily file against a new one, or against none."""
    try:
        revision.record(_days(registry.DAILY.path(revision.output, revision.month), new))
    except DamagedProductError:
        revision.record(None)


def _days(old_path: Path, new_path: Path | None) -> Iterator[tuple[Day, Day]]:
    with ExitStack() as stack:
        old = stack.enter_context(open_product(old_path, only=()))
        new = stack.enter_context(open_product(new_path, only=())) if new_path else None
        grid = (new or old).grid
        for day in sorted({*old.dates, *(new.dates if new else ())}):
            yield _values(old, day, grid), _values(new, day, grid)


def _values(file: ProductFile | None, day: date, grid: MapGrid) -> Day:
    if file is None or day not in file.dates:
        return {}
    record = file.dates.index(day)
    values = {name: regridded(file.read(name, record), file.grid, grid) for name in _VALUES}
    # Narrower bounds change no cell that remains, but take others away.
    return values | {"bounds": np.array(file.grid.bounds)}
