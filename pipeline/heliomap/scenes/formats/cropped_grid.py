"""A `Grid` in a cropped scene: exactly, for heliomap, and as CF has it, for other programs."""

import hashlib
from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np

from heliomap.cache import Cache
from heliomap.geo.grid import PLACEMENTS, Grid, Mesh, Projection

_GRIDS: Cache[Grid] = Cache(8)


def put_grid(root: Any, grid: Grid, signal: Any) -> dict[str, Any]:
    """Add the coordinates of `signal`. Returns what `get_grid` needs beside them."""
    placement = grid.placement
    axes = [[axis.start, axis.stop, axis.step] for axis in (grid.rows, grid.columns)]
    exact: dict[str, Any] = {"kind": type(placement).__name__, "axes": axes}
    y, x, mapping = np.array(grid.rows, float), np.array(grid.columns, float), {}
    if isinstance(placement, Projection) and not (placement.transform[1] or placement.transform[3]):
        across, _, left, _, down, top = placement.transform
        y, x, mapping = down * y + top, across * x + left, _as_cf(placement.crs)
    for number, (name, values) in enumerate({"y": y, "x": x}.items()):
        axis = root.create_dataset(name, data=values)
        axis.make_scale(name)
        signal.dims[number].attach_scale(axis)
        set_texts(axis, **mapping.get(name, {}))
    if isinstance(placement, Mesh):
        exact["digest"] = _put_mesh(root, placement, signal)
    else:
        exact["fields"] = {
            one.name: np.asarray(getattr(placement, one.name)).tolist() for one in fields(placement)
        }
    if mapping:
        set_texts(root.create_dataset("crs", data=np.int8(0)), **mapping["crs"])
        set_texts(signal, grid_mapping="crs")
    return exact


def _put_mesh(root: Any, mesh: Mesh, signal: Any) -> str:
    digest = hashlib.sha256()
    for name, unit, values in (("lat", "north", mesh.lat), ("lon", "east", mesh.lon)):
        plane = root.create_dataset(name, data=values, shuffle=True, compression="gzip")
        for number, axis in enumerate("yx"):
            plane.dims[number].attach_scale(root[axis])
        set_texts(plane, units=f"degrees_{unit}")
        digest.update(values.tobytes())
    set_texts(signal, coordinates="lat lon")
    return digest.hexdigest()


@lru_cache(maxsize=8)
def _as_cf(crs: str) -> dict[str, dict[str, str]]:
    from pyproj import CRS

    system = CRS(crs)
    axes = {one.get("axis", "").lower(): one for one in system.cs_to_cf()}
    return {**axes, "crs": {"crs_wkt": system.to_wkt()}}


def get_grid(root: Any, exact: dict[str, Any]) -> Grid:
    """Scenes of one grid share one object, and so what has been computed for it."""
    return _GRIDS.get(repr(exact), lambda: _grid(root, exact))


def _grid(root: Any, exact: dict[str, Any]) -> Grid:
    kind = PLACEMENTS[exact["kind"]]
    if kind is Mesh:
        content = {name: root[name][()] for name in ("lat", "lon")}
    else:
        content = {name: _as_declared(value) for name, value in exact["fields"].items()}
    return Grid(kind(**content), *(range(*axis) for axis in exact["axes"]))


def _as_declared(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return np.array(value) if isinstance(value[0], list) else tuple(value)


def set_texts(holder: Any, **texts: str | None) -> None:
    """Attributes as NetCDF's characters, which lie within HDF5's checksums."""
    for name, value in texts.items():
        if value:
            holder.attrs[name] = np.bytes_(value.encode(errors="replace"))
