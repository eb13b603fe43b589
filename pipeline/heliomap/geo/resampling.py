"""Finding places in a satellite's grid, and moving an image from one such grid to another.

Which grid the maps take.
"""

import math
from collections.abc import Iterator

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.config.settings import RegionSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid
from heliomap.geo.map_grid import Bounds, MapGrid, widened

MAX_POINTS = 200

_lookups: Cache[Array] = Cache(4)


def nearest_pixels(grid: Grid, lat: Floats, lon: Floats) -> Array:
    """The flat index of the pixel that holds each place; -1 outside the grid."""
    rows, columns = (np.floor(part + 0.5) for part in grid.locate(lat, lon))
    inside = (rows >= 0) & (rows < grid.shape[0]) & (columns >= 0) & (columns < grid.shape[1])
    return np.where(inside, rows * grid.shape[1] + columns, -1).astype(np.int32)


def sample_pixels(grid: Grid) -> tuple[Array, Array]:
    """Rows and columns of an even lattice of pixels on the disc; every pixel of a series."""
    height, width = grid.shape
    if grid.station_ids is not None:
        return np.zeros(width, dtype=np.intp), np.arange(width)
    across = min(width, MAX_POINTS, max(1, round((MAX_POINTS * width / height) ** 0.5)))
    rows, columns = _centres(height, min(height, MAX_POINTS // across)), _centres(width, across)
    lat, _ = grid.at(rows[:, None], columns)
    down, along = np.nonzero(np.isfinite(lat))
    return rows[down], columns[along]


def _centres(length: int, parts: int) -> Array:
    return ((np.arange(parts) + 0.5) * length / parts).astype(np.intp)


def sample_places(grid: Grid) -> tuple[Floats, Floats]:
    """Latitude and longitude of the few pixels that stand for a whole scene."""
    return grid.at(*sample_pixels(grid))


def footprint(grid: Grid) -> Bounds:
    """West, south, east and north of the pixel centres, to about a hundredth of a degree."""
    rows, columns = (evenly(size, 200) for size in grid.shape)
    lat, lon = grid.coordinates() if grid.station_ids else grid.at(rows[:, None], columns)
    west, south, east, north = (
        round(float(end(axis)), 2) for end in (np.nanmin, np.nanmax) for axis in (lon, lat)
    )
    return west, south, east, north


def evenly(length: int, count: int) -> Array:
    """At most `count` positions, spread from the first to the last."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round().astype(int))


def conform(
    values: Array, scan_delay_s: Floats, source: Grid, target: Grid, missing: int
) -> tuple[Array, Floats]:
    """An image and its rows' scan delays on another grid, by the nearest pixel."""
    lookup = _lookups.get((source.key, target.key), lambda: _lookup(source, target))
    inside = lookup >= 0
    moved = np.where(inside, values.reshape(-1)[lookup], np.uint16(missing))
    delays = np.where(inside, scan_delay_s[lookup // source.shape[1]], 0)
    return moved, delays.sum(axis=1) / np.maximum(inside.sum(axis=1), 1)


def _lookup(source: Grid, target: Grid) -> Array:
    if source.station_ids is not None and target.station_ids is not None:
        return np.array([station_pixels(source, target.station_ids)])
    return nearest_pixels(source, *target.coordinates())


def station_pixels(grid: Grid, station_ids: tuple[str, ...]) -> Array:
    """Each station's place in a pixel series; -1 where it has none."""
    known = {station_id: column for column, station_id in enumerate(grid.station_ids or ())}
    return np.array([known.get(station_id, -1) for station_id in station_ids], np.int32)


def regridded(values: Array, source: MapGrid, target: MapGrid, outside: int = 0) -> Array:
    """A published field on another map grid. A cell has a value where its centre has one.

    Floats are averaged over the cell, and NaN beyond the source. Integers are those at the centre.
    """
    if source == target:
        return values
    is_float = values.dtype.kind == "f"
    padded = np.pad(values, (0, 1), constant_values=np.nan if is_float else outside)

    def at(up: float, right: float) -> Array:
        places = (target.lat + up - source.south, target.lon + right - source.west)
        cells = (np.floor(one / source.resolution + 1e-6).astype(int) for one in places)
        rows, columns = (
            np.where((k >= 0) & (k < n), k, n) for k, n in zip(cells, source.shape, strict=True)
        )
        return np.asarray(padded[np.ix_(rows, columns)])

    centre, across = at(0, 0), min(round(target.resolution / source.resolution), 16)
    if not is_float or across < 2:
        return centre
    total, count = np.zeros((2, *target.shape))
    shifts = ((np.arange(across) + 0.5) / across - 0.5) * target.resolution
    for sample in (at(up, right) for up in shifts for right in shifts):
        total += np.nan_to_num(sample)
        count += np.isfinite(sample)
    mean = np.where(np.isfinite(centre) & (count > 0), total / np.maximum(count, 1), centre)
    return mean.astype(values.dtype)


MAX_CELLS = 60_000_000
_ROUND_SIZES = np.outer(10.0 ** np.arange(-4, 1), [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
_LEAST_COVERED = 0.25
_COARSEST_LIKELY_DEGREES = 1


def choose_grid(region: RegionSettings, source: Grid) -> MapGrid:
    """The grid of the settings; by default the scenes' footprint, at about their resolution."""
    size = pixel_size(source)
    # Cells much smaller than the pixels would claim detail that the scenes do not have.
    natural = _ROUND_SIZES[min(0.9 * size, _ROUND_SIZES[-1]) <= _ROUND_SIZES][0]
    resolution = region.resolution or round(natural, 9)
    grid = MapGrid.covering(region.bounds or _footprint(source, resolution), float(resolution))
    if math.prod(grid.shape) > MAX_CELLS:
        raise InputError(
            f"region.resolution = {resolution:g} gives a map of {grid.shape[0]} x {grid.shape[1]} "
            f"cells, and the limit is {MAX_CELLS:,}. The scenes' pixels are about {size:.3g} "
            "degrees: choose that or coarser, or narrow region.bounds."
        )
    return grid


def pixel_size(source: Grid) -> float:
    """The side [degrees] of a square with the area of a typical pixel."""
    lat, lon = sample_places(source)
    step = 1e-3
    here, north, east = (
        np.array(source.locate(lat + up, lon + right))
        for up, right in ((0, 0), (step, 0), (0, step))
    )
    (a, b), (c, d) = north - here, east - here
    return float(step / np.sqrt(np.nanmedian(abs(a * d - b * c))))


def _footprint(source: Grid, resolution: float) -> Bounds:
    """The bounds of the pixel centres, widened to whole cells."""
    points = np.hstack(list(_outline(source)))
    south, west = np.floor(np.nanmin(points, axis=1) / resolution + 1e-6) * resolution
    north, east = np.ceil(np.nanmax(points, axis=1) / resolution - 1e-6) * resolution
    return widened((float(west), float(south), float(east), float(north)), 0)


def _outline(source: Grid) -> Iterator[Floats]:
    rows = source.shape[0]
    for row in np.unique(np.linspace(0, rows - 1, min(rows, 64)).astype(int)):
        yield np.vstack(source.coordinates(slice(row, row + 1)))


def grid_doubts(region: RegionSettings, grid: MapGrid, source: Grid) -> list[Finding]:
    """Valid settings that are seldom meant: bounds in another order, and kilometres."""
    doubts = []
    if region.bounds:
        west, south, east, north = region.bounds
        left, bottom, right, top = footprint(source)
        width, height = min(east, right) - max(west, left), min(north, top) - max(south, bottom)
        covered = max(width, 0) * max(height, 0) / ((east - west) * (north - south))
        if covered < _LEAST_COVERED:
            doubts.append(
                Code.REGION_BOUNDS.warning(
                    f"the scenes cover {covered:.0%} of region.bounds {list(region.bounds)}, so "
                    "most of the map is missing. The order is west, south, east, north."
                )
            )
    if region.resolution and region.resolution > _COARSEST_LIKELY_DEGREES:
        doubts.append(
            Code.REGION_RESOLUTION.warning(
                f"region.resolution = {region.resolution:g} gives only {grid.shape[0]} x "
                f"{grid.shape[1]} cells. It is in degrees: {region.resolution:g} km is about "
                f"{region.resolution / 100:g}."
            )
        )
    return doubts


def check_overlap(region: RegionSettings, areas: tuple[float, ...], grid: MapGrid) -> list[Finding]:
    """Bounds of areas beside the map are a warning, and an error where they would mask it."""
    (west, south, east, north), (left, bottom, right, top) = areas, grid.bounds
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
