"""Which of an FCI slot's 40 chunks lie over the region. satpy would open and index them all."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from heliomap.files import NETCDF_LOCK
from heliomap.findings import Code
from heliomap.geo.grid import Grid, Projection
from heliomap.geo.map_grid import Bounds
from heliomap.scenes import zips
from heliomap.scenes.formats.window import shared_window
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name

_VIEW = {
    "a": "semi_major_axis",
    "rf": "inverse_flattening",
    "h": "perspective_point_height",
    "lon_0": "longitude_of_projection_origin",
}

_SPARE = 4
"""Rows beyond the window, for the wider margin of a coarser channel."""


@dataclass(frozen=True)
class _FciGrid:
    """The 0.6 µm channel's grid. A chunk covers the same ground in every channel."""

    crs: str
    side: int
    step_m: float

    def grid(self) -> Grid:
        """With rows from the south, as FCI counts them."""
        edge = -(self.side - 1) / 2 * self.step_m
        transform = (self.step_m, 0.0, edge, 0.0, self.step_m, edge)
        return Grid.whole(Projection(self.crs, transform), (self.side, self.side))


@dataclass(frozen=True)
class _FciChunk:
    path: str
    disc: _FciGrid
    rows: range


def covering(files: Sequence[str], bounds: Bounds | None) -> list[str]:
    """The chunks that a window needs. Damage to the others costs nothing."""
    if bounds is None:
        return list(files)
    near, damaged, rows = [], [], None
    for path in _from_the_north(files):
        if (chunk := _chunk(path)) is None:
            damaged.append(path)
            continue
        rows = rows or _rows(chunk, bounds)
        if chunk.rows.start < rows.stop + _SPARE and rows.start - _SPARE < chunk.rows.stop:
            near.append(chunk)
        if chunk.rows.start <= rows.start - _SPARE:
            break
    if rows is None:
        return list(files)
    absent = set(rows).difference(*(one.rows for one in near))
    if absent and damaged:
        raise UnusableSceneError(f"{file_name(damaged[-1])} is unreadable, perhaps truncated")
    if len(absent) == len(rows):
        raise UnusableSceneError("none of its chunks lies over the region", Code.SCENE_INCOMPLETE)
    return [one.path for one in near]


def any_whole(files: Sequence[str]) -> list[str]:
    """One chunk, which tells as much of the channels as all of them."""
    return next(([path] for path in _from_the_north(files) if _chunk(path)), list(files))


def middle(files: Sequence[str]) -> tuple[float, float]:
    """The latitude and longitude in the middle of the middle chunk."""
    paths = _from_the_north(files)
    if (chunk := next(filter(None, map(_chunk, paths[len(paths) // 2 :])), None)) is None:
        return 0, 0
    row, column = chunk.rows[len(chunk.rows) // 2], chunk.disc.side // 2
    lat, lon = np.nan_to_num(chunk.disc.grid().at(np.array([row]), np.array([column])))
    return float(lat[0]), float(lon[0])


def _from_the_north(files: Sequence[str]) -> list[str]:
    """A chunk's name ends in its number. Other files are no chunks."""
    chunks = (path for path in files if "-CHK-" in file_name(path))
    return sorted(chunks, key=lambda path: path.rpartition("_")[2], reverse=True)


def _rows(chunk: _FciChunk, bounds: Bounds) -> range:
    rows = shared_window(chunk.path, chunk.disc, chunk.disc.grid, bounds).rows
    return range(rows.start, rows.stop)


def _chunk(path: str) -> _FciChunk | None:
    try:
        source = io.BytesIO(zips.content(path)) if zips.is_member(path) else path
        with NETCDF_LOCK, h5py.File(source, "r", locking=False) as root:
            data = root["data"]
            channel = data["vis_06_hr" if "vis_06_hr" in data else "vis_06"]["measured"]
            attributes = data["mtg_geos_projection"].attrs
            view = {key: float(np.ravel(attributes[name])[0]) for key, name in _VIEW.items()}
            step = abs(float(np.ravel(channel["y"].attrs["scale_factor"])[0])) * view["h"]
            first, last = (int(channel[f"{end}_position_row"][()]) for end in ("start", "end"))
            side = len(channel["x"])
    except (UnusableSceneError, OSError, KeyError, ValueError, TypeError, RuntimeError):
        return None
    crs = " ".join(["+proj=geos", *(f"+{key}={value!r}" for key, value in view.items())])
    return (
        _FciChunk(path, _FciGrid(crs, side, step), range(first - 1, last))
        if first <= last
        else None
    )
