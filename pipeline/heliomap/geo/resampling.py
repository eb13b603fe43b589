"""Moving values between grids, and choosing the grid of the maps.

The module has three parts:

1. Picking pixels of a scene's `Grid`: those that hold some places, or an even sample.
2. Resampling: `resample_scene` moves a scene to another `Grid`, and `regrid_map` moves a map to
   another `MapGrid`.
3. The grid of the maps: `choose_grid` makes it from the settings and the scenes.
   `check_grid_settings` and `check_overlap` warn about settings that are probably mistakes.
"""

import math

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.config.settings import RegionSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid
from heliomap.geo.map_grid import Bounds, MapGrid, widen_bounds

MAX_SAMPLE_PIXELS = 200
"""The most pixels in the sample that stands for a whole image."""
MAX_CELLS = 60_000_000
"""The most cells in a map."""

_MAX_SAMPLES_ACROSS = 16
"""A coarser cell is averaged from at most this many samples in each direction."""
_ROUND_RESOLUTIONS = np.outer(10.0 ** np.arange(-4, 1), [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
"""The resolutions from which the default is chosen, ascending [degrees]."""
_MIN_COVERED_SHARE = 0.25
"""If the scenes cover less of region.bounds, its numbers are probably in the wrong order."""
_COARSEST_LIKELY_DEGREES = 1
"""A higher region.resolution is probably meant in kilometres."""

_pixel_lookups: Cache[Array] = Cache(4)


# Part 1: picking pixels.


def nearest_pixels(grid: Grid, lat: Floats, lon: Floats) -> Array:
    """Return the flat index of the pixel that holds each place, or -1 outside the grid."""
    rows, columns = (np.floor(position + 0.5) for position in grid.locate(lat, lon))
    inside = (rows >= 0) & (rows < grid.shape[0]) & (columns >= 0) & (columns < grid.shape[1])
    return np.where(inside, rows * grid.shape[1] + columns, -1).astype(np.int32)


def station_pixels(grid: Grid, station_ids: tuple[str, ...]) -> Array:
    """Return each station's column in the grid of a pixel series, or -1 if it has none."""
    columns = {station_id: column for column, station_id in enumerate(grid.station_ids or ())}
    return np.array([columns.get(station_id, -1) for station_id in station_ids], np.int32)


def sample_pixels(grid: Grid) -> tuple[Array, Array]:
    """Return the rows and columns of the few pixels that stand for a whole scene.

    They form an even lattice, without the pixels off the Earth's disc. For a pixel series, all
    pixels are returned.
    """
    height, width = grid.shape
    if grid.station_ids is not None:
        return np.zeros(width, dtype=np.intp), np.arange(width)
    across_if_even = max(1, round((MAX_SAMPLE_PIXELS * width / height) ** 0.5))
    across = min(across_if_even, width, MAX_SAMPLE_PIXELS)
    down = min(height, MAX_SAMPLE_PIXELS // across)
    rows = ((np.arange(down) + 0.5) * height / down).astype(np.intp)
    columns = ((np.arange(across) + 0.5) * width / across).astype(np.intp)
    lat, _ = grid.at(rows[:, None], columns)
    kept_rows, kept_columns = np.nonzero(np.isfinite(lat))
    return rows[kept_rows], columns[kept_columns]


def sample_places(grid: Grid) -> tuple[Floats, Floats]:
    """Return the latitude and longitude of the pixels of `sample_pixels`."""
    return grid.at(*sample_pixels(grid))


def spread_indices(length: int, count: int) -> Array:
    """Return at most `count` indices of a sequence, spread evenly from the first to the last."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round().astype(int))


def footprint(grid: Grid) -> Bounds:
    """Return the bounds of the pixel centres, to about a hundredth of a degree."""
    rows, columns = (spread_indices(size, 200) for size in grid.shape)
    lat, lon = grid.coordinates() if grid.station_ids else grid.at(rows[:, None], columns)
    west, south = (round(float(np.nanmin(axis)), 2) for axis in (lon, lat))
    east, north = (round(float(np.nanmax(axis)), 2) for axis in (lon, lat))
    return west, south, east, north


def pixel_size(grid: Grid) -> float:
    """Return the side [degrees] of a square that has the area of a typical pixel."""
    lat, lon = sample_places(grid)
    step = 1e-3
    here = np.array(grid.locate(lat, lon))
    # The rows and columns that one step to the north crosses, and one step to the east.
    a, b = np.array(grid.locate(lat + step, lon)) - here
    c, d = np.array(grid.locate(lat, lon + step)) - here
    return float(step / np.sqrt(np.nanmedian(abs(a * d - b * c))))


# Part 2: resampling.


def resample_scene(
    values: Array, scan_delay_s: Floats, source: Grid, target: Grid, missing: int
) -> tuple[Array, Floats]:
    """Move a uint16 image to another grid, by taking the nearest pixel.

    Return the image, which is `missing` outside the source, and the mean scan delay [s] of each of
    its new rows.
    """
    pixels = _pixel_lookups.get((source.key, target.key), lambda: _source_pixels(source, target))
    inside = pixels >= 0
    moved = np.where(inside, values.reshape(-1)[pixels], np.uint16(missing))
    delays = np.where(inside, scan_delay_s[pixels // source.shape[1]], 0)
    return moved, delays.sum(axis=1) / np.maximum(inside.sum(axis=1), 1)


def _source_pixels(source: Grid, target: Grid) -> Array:
    """Return the flat index in `source` of each pixel of `target`, or -1 if there is none."""
    if source.station_ids is not None and target.station_ids is not None:
        return np.array([station_pixels(source, target.station_ids)])
    return nearest_pixels(source, *target.coordinates())


def regrid_map(values: Array, source: MapGrid, target: MapGrid, outside: int = 0) -> Array:
    """Move a (lat, lon) map to another map grid. A cell has a value only if its centre has one.

    Floats are averaged over the cell, and are NaN beyond the source. Integers are taken at the
    centre of the cell, and are `outside` beyond the source.
    """
    if source == target:
        return values
    is_float = values.dtype.kind == "f"
    # The added last row and column supply the value of all places beyond the source.
    padded = np.pad(values, (0, 1), constant_values=np.nan if is_float else outside)

    def source_cells(from_edge: Floats, count: int) -> Array:
        cells = np.floor(from_edge / source.resolution + 1e-6).astype(int)
        return np.where((cells >= 0) & (cells < count), cells, count)

    def sample_at(north_shift: float, east_shift: float) -> Array:
        rows = source_cells(target.lat + north_shift - source.south, source.shape[0])
        columns = source_cells(target.lon + east_shift - source.west, source.shape[1])
        return np.asarray(padded[np.ix_(rows, columns)])

    centre = sample_at(0, 0)
    across = min(round(target.resolution / source.resolution), _MAX_SAMPLES_ACROSS)
    if not is_float or across < 2:
        return centre
    total, count = np.zeros((2, *target.shape))
    shifts = ((np.arange(across) + 0.5) / across - 0.5) * target.resolution
    for sample in (sample_at(north, east) for north in shifts for east in shifts):
        total += np.nan_to_num(sample)
        count += np.isfinite(sample)
    mean = np.where(np.isfinite(centre) & (count > 0), total / np.maximum(count, 1), centre)
    return mean.astype(values.dtype)


# Part 3: the grid of the maps.


def choose_grid(region: RegionSettings, source: Grid) -> MapGrid:
    """Make the map grid of the settings. By default it covers the scenes, at their resolution."""
    size = pixel_size(source)
    # Cells much smaller than the pixels would claim detail that the scenes do not have.
    finest = min(0.9 * size, _ROUND_RESOLUTIONS[-1])
    default = _ROUND_RESOLUTIONS[finest <= _ROUND_RESOLUTIONS][0]
    resolution = region.resolution or round(default, 9)
    grid = MapGrid.covering(region.bounds or _default_bounds(source, resolution), float(resolution))
    if math.prod(grid.shape) > MAX_CELLS:
        raise InputError(
            f"region.resolution = {resolution:g} gives a map of {grid.shape[0]} x {grid.shape[1]} "
            f"cells, and the limit is {MAX_CELLS:,}. The scenes' pixels are about {size:.3g} "
            "degrees: choose that or coarser, or narrow region.bounds."
        )
    return grid


def _default_bounds(source: Grid, resolution: float) -> Bounds:
    """Return the bounds of the pixel centres in up to 64 rows, widened to whole cells."""
    height = source.shape[0]
    rows = np.unique(np.linspace(0, height - 1, min(height, 64)).astype(int))
    points = np.hstack([np.vstack(source.coordinates(slice(row, row + 1))) for row in rows])
    south, west = np.floor(np.nanmin(points, axis=1) / resolution + 1e-6) * resolution
    north, east = np.ceil(np.nanmax(points, axis=1) / resolution - 1e-6) * resolution
    return widen_bounds((float(west), float(south), float(east), float(north)), 0)


def check_grid_settings(region: RegionSettings, grid: MapGrid, source: Grid) -> list[Finding]:
    """Warn if the bounds seem to be in the wrong order, or the resolution in kilometres."""
    findings = []
    if region.bounds:
        west, south, east, north = region.bounds
        left, bottom, right, top = footprint(source)
        width, height = min(east, right) - max(west, left), min(north, top) - max(south, bottom)
        covered = max(width, 0) * max(height, 0) / ((east - west) * (north - south))
        if covered < _MIN_COVERED_SHARE:
            message = (
                f"the scenes cover {covered:.0%} of region.bounds {list(region.bounds)}, so "
                "most of the map is missing. The order is west, south, east, north."
            )
            findings.append(Code.REGION_BOUNDS.warning(message))
    if region.resolution and region.resolution > _COARSEST_LIKELY_DEGREES:
        message = (
            f"region.resolution = {region.resolution:g} gives only {grid.shape[0]} x "
            f"{grid.shape[1]} cells. It is in degrees: {region.resolution:g} km is about "
            f"{region.resolution / 100:g}."
        )
        findings.append(Code.REGION_RESOLUTION.warning(message))
    return findings


def check_overlap(region: RegionSettings, bounds: Bounds, grid: MapGrid) -> list[Finding]:
    """Warn if the `bounds` of the user's regions lie outside the map.

    If the regions are to mask the map, nothing would be left of it, and this raises an InputError.
    """
    west, south, east, north = bounds
    left, bottom, right, top = grid.bounds
    if west < right and left < east and south < top and bottom < north:
        return []
    message = (
        f"{region.boundaries}: these regions ({west:.1f} to {east:.1f}° E, "
        f"{south:.1f} to {north:.1f}° N) lie beside the map ({left:g} to {right:g}° E, {bottom:g} "
        f"to {top:g}° N). Check that it is the right file, with longitude before latitude."
    )
    if region.mask:
        raise InputError(message)
    return [Code.REGION_BESIDE.warning(message, file=str(region.boundaries))]
