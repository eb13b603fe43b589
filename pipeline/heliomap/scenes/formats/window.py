"""The part of a file's raster that covers the region, turned north up and west left."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array
from heliomap.cache import Cache
from heliomap.errors import InputError
from heliomap.geo.grid import Grid, Mesh, wrapped
from heliomap.geo.map_grid import Bounds
from heliomap.scenes.scene import UnusableSceneError

MARGIN = 2
MAX_SIDE = 50_000
MAX_WINDOW_PIXELS = 130_000_000


@dataclass(frozen=True)
class SceneWindow:
    """What to read from a file, and the grid that it has once `upright`."""

    rows: slice
    columns: slice
    steps: tuple[int, int]
    grid: Grid

    def upright(self, values: Array) -> Array:
        """A view of `file[rows, columns]` in the order of `grid`."""
        return values[..., :: self.steps[0], :: self.steps[1]]


# A mesh holds two numbers for each pixel, and any other placement next to nothing.
_WINDOWS: Cache[SceneWindow] = Cache(
    64, lambda one: 8 if isinstance(one.grid.placement, Mesh) else 1
)


def check_size(path: str, shape: tuple[int, ...]) -> None:
    """Refuse a raster that no imager makes, before any memory goes to it."""
    if max(shape) > MAX_SIDE:
        raise InputError(
            f"{path}: the raster is {shape[1]:,} x {shape[0]:,} pixels, and the limit is "
            f"{MAX_SIDE:,} a side. Crop or coarsen it."
        )


def shared_window(
    path: str, identity: Hashable, whole: Callable[[], Grid], bounds: Bounds | None
) -> SceneWindow:
    """`find_window`, once for all files whose grid has this `identity`, which includes its size."""
    return _WINDOWS.get((identity, bounds), lambda: find_window(path, whole(), bounds))


def find_window(path: str, whole: Grid, bounds: Bounds | None) -> SceneWindow:
    """The window of `whole` that holds `bounds` and a margin; all of it without bounds."""
    check_size(path, whole.shape)
    rows, columns = (slice(0, size) for size in whole.shape)
    if bounds is not None:
        rows, columns = _covering(path, whole, bounds)
    pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
    if pixels > MAX_WINDOW_PIXELS:
        raise InputError(
            f"{path}: the region holds {pixels:,} pixels, and the limit is "
            f"{MAX_WINDOW_PIXELS:,}. Set smaller region.bounds."
        )
    grid = whole.part(rows, columns)
    steps = _upright_steps(grid)
    upright = grid.part(slice(None, None, steps[0]), slice(None, None, steps[1]))
    return SceneWindow(rows, columns, steps, upright)


def _lattice(grid: Grid) -> tuple[Array, Array]:
    rows, columns = (np.unique(np.linspace(0, size - 1, 33).astype(int)) for size in grid.shape)
    lat, lon = grid.at(rows[:, None], columns)
    if np.isnan(lat).all():
        raise UnusableSceneError("its georeference puts no pixel on the Earth")
    return lat, lon


def _upright_steps(grid: Grid) -> tuple[int, int]:
    lat, lon = _lattice(grid)
    northward, eastward = np.nansum(np.diff(lat, axis=0)), np.nansum(wrapped(np.diff(lon, axis=1)))
    return -1 if northward > 0 else 1, -1 if eastward < 0 else 1


def _covering(path: str, whole: Grid, bounds: Bounds) -> tuple[slice, slice]:
    footprint = _lattice(whole)
    # The overlap ends at the region's edge, at the limb, or at the raster's edge.
    west, south, east, north = bounds
    row, column = whole.locate(
        np.linspace(south, north, 101)[:, None], np.linspace(west, east, 101)
    )
    edge_row, edge_column = _edge(*whole.shape)
    lat, lon = whole.at(edge_row, edge_column)
    inside = (lat >= south) & (lat <= north) & ((lon - west) % 360 <= east - west)
    rows = np.concatenate([row[np.isfinite(row)], edge_row[inside]])
    columns = np.concatenate([column[np.isfinite(column)], edge_column[inside]])
    if not rows.size:
        lat, lon = footprint
        raise InputError(
            f"{path}: the scene covers about [{np.nanmin(lon):.1f}, {np.nanmin(lat):.1f}, "
            f"{np.nanmax(lon):.1f}, {np.nanmax(lat):.1f}], and [{west:g}, {south:g}, {east:g}, "
            f"{north:g}] lies beside it. Give region.bounds as west, south, east, north in "
            "degrees, or leave them out to map all that the scenes cover."
        )
    return _span(rows, whole.shape[0]), _span(columns, whole.shape[1])


def _edge(height: int, width: int) -> tuple[Array, Array]:
    down, across = np.arange(height), np.arange(width)
    return (
        np.concatenate([down, down, 0 * across, 0 * across + height - 1]),
        np.concatenate([0 * down, 0 * down + width - 1, across, across]),
    )


def _span(positions: Array, size: int) -> slice:
    # The hundredth keeps bounds that fall on a pixel's centre from depending on rounding.
    first, last = int(np.floor(positions.min() + 0.01)), int(np.ceil(positions.max() - 0.01))
    return slice(max(first - MARGIN, 0), min(last + MARGIN + 1, size))
