"""The scenes that `heliomap crop` writes: a `RawScene` as a small CF NetCDF-4 file.

The numbers stay as the original stored them. What heliomap needs beside them is JSON, in one
attribute; the CF attributes repeat it for other programs. Crops outlive their originals, so every
later release must read every format written here.

A `Grid` in a cropped scene: exactly, for heliomap, and as CF has it, for other programs.
"""

import hashlib
import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from heliomap.arrays import Array
from heliomap.cache import Cache
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.files import NETCDF_LOCK, write_bytes
from heliomap.geo.grid import PLACEMENTS, Grid, Mesh, Projection
from heliomap.geo.map_grid import Bounds
from heliomap.scenes import zips
from heliomap.scenes.readers.georeference import MAX_WINDOW_PIXELS, shared_window
from heliomap.scenes.readers.raw_scene import (
    Encoding,
    Listing,
    RawScene,
    ReadRequest,
    SceneMetadata,
    check_quantity,
    choose_variable,
)
from heliomap.scenes.satellites import channel_in
from heliomap.scenes.scene import MISSING, UnusableSceneError
from heliomap.scenes.sources import SourceFile
from heliomap.version import VERSION

FORMAT = 1

_FORMAT_KEY = "heliomap_crop_format"
_STATED = ("variable", "quantity", "unit", "satellite")


@dataclass(frozen=True)
class CropOrigin:
    """What a crop was made from."""

    files: Mapping[str, str]
    """Each file's name, with its size and time."""
    position: int | None
    bounds: Bounds | None
    settings: Mapping[str, Any]
    """All else that the pixels, their places or their times depend on."""


@dataclass(frozen=True)
class Crop:
    """A scene's window, before any screening."""

    time: datetime
    layer: RawScene
    origin: CropOrigin


def list_times(file: SourceFile, settings: SceneSettings) -> Listing:
    """The slot, which no setting shifts: the originals' clock was allowed for in cropping."""
    with _opened(file.path) as (_, facts):
        return Listing((datetime.fromisoformat(facts["time"]),))


def describe(request: ReadRequest) -> SceneMetadata:
    """What the original said."""
    with _opened(request.path) as (_, facts):
        return _statement(facts)


def read(request: ReadRequest) -> RawScene:
    """The window that the original gave, or a part of it."""
    path, crop = request.path, load(request.path)
    if crop.time != request.scene.time:
        raise UnusableSceneError(
            f"it holds the slot of {crop.time:%Y-%m-%d %H:%M} UTC; give it back its name, and "
            "leave out the settings that shift times"
        )
    _check_variable(path, crop, request.settings.variable)
    layer = _as_quantity(path, crop.layer, request.settings)
    if request.bounds in (None, crop.origin.bounds):
        return layer
    grid, delays = layer.grid, layer.scan_delay_s
    window = shared_window(path, grid, lambda: grid, request.bounds)
    return replace(
        layer,
        stored=window.upright(layer.stored[window.rows, window.columns]),
        grid=window.grid,
        scan_delay_s=None if delays is None else delays[window.rows][:: window.steps[0]],
    )


def _check_variable(path: str, crop: Crop, wanted: str | None) -> None:
    held = crop.layer.statement.variable
    # Where a file does not name its channel, the setting is what names it.
    unnamed = not channel_in(held or "") and channel_in(wanted or "")
    if held and wanted != crop.origin.settings.get("variable") and not unnamed:
        choose_variable(path, [held], wanted)


def _as_quantity(path: str, layer: RawScene, settings: SceneSettings) -> RawScene:
    if not layer.calibrated:
        return layer
    made = layer.statement.quantity or "reflectance"
    check_quantity(path, made, settings.quantity, has_counts=made == "reflectance")
    if settings.quantity != "counts":
        return layer
    if layer.stored.dtype.kind != "u":
        raise UnusableSceneError(f'it holds no counts; set quantity = "{made}"')
    return replace(layer, encoding=replace(layer.encoding, scale=1.0, offset=0.0), calibrated=False)


def write(path: Path, crop: Crop) -> None:
    """Replace `path`, whole or not at all."""
    layer, content = crop.layer, io.BytesIO()
    values = np.ascontiguousarray(layer.stored, _in_file(layer.stored.dtype))
    # HDF5's shuffle and deflate, done here so that threads need not wait for its lock.
    packed = isal_zlib.compress(values.view(np.uint8).reshape(-1, values.itemsize).T.tobytes(), 2)
    facts = {
        "time": crop.time.isoformat(),
        "type": layer.stored.dtype.name,
        "encoding": vars(layer.encoding),
        "calibrated": layer.calibrated,
        "statement": {key: getattr(layer.statement, key) for key in _STATED},
        "repairs": layer.repairs,
        "origin": vars(crop.origin),
    }
    # From this version on, HDF5 keeps a checksum of all that leads to the pixels.
    with NETCDF_LOCK, h5py.File(content, "w", libver=("v110", "v110"), meta_block_size=0) as root:
        shape = values.shape
        signal = root.create_dataset(
            "signal", shape, values.dtype, chunks=shape, shuffle=True, compression="gzip"
        )
        signal.id.write_direct_chunk((0, 0), packed)
        facts["grid"] = put_grid(root, layer.grid, signal)
        delays = layer.scan_delay_s
        root.create_dataset("scan_delay", data=delays, chunks=shape[:1], fletcher32=True)
        root.attrs[_FORMAT_KEY] = np.int32(FORMAT)
        set_texts(root, heliomap=json.dumps(facts, default=lambda number: number.item()))
        _add_cf(root, crop)
    write_bytes(path, content.getbuffer())


def _in_file(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """NetCDF has no half floats."""
    return np.dtype("<f4") if dtype.name == "float16" else dtype.newbyteorder("<")


def _add_cf(root: Any, crop: Crop) -> None:
    statement, encoding = crop.layer.statement, crop.layer.encoding
    signal, delays = root["signal"], root["scan_delay"]
    signal.attrs.update(scale_factor=float(encoding.scale), add_offset=float(encoding.offset))
    fills = (*encoding.fill_values, *[MISSING] * (signal.dtype == np.uint16))
    if held := [one for one in fills if signal.dtype.kind == "f" or _holds(signal.dtype, one)]:
        with np.errstate(over="ignore"):
            signal.attrs["_FillValue"] = np.array(held[0]).astype(signal.dtype)
    set_texts(signal, long_name=statement.variable, units=statement.unit)
    delays.dims[0].attach_scale(root["y"])
    set_texts(delays, long_name="time from the slot's start to the row's scan", units="s")
    start = f"{crop.time.isoformat()}Z"
    history = f"heliomap {VERSION} crop"
    set_texts(root, history=history, platform=statement.satellite, time_coverage_start=start)


def _holds(dtype: np.dtype[Any], number: float) -> bool:
    return bool(np.iinfo(dtype).min <= number <= np.iinfo(dtype).max)


def load(path: str) -> Crop:
    """All of a file, checked against its checksums."""
    with _opened(path) as (root, facts):
        signal, grid, dtype = root["signal"], get_grid(root, facts["grid"]), np.dtype(facts["type"])
        if (signal.shape, signal.dtype) != (grid.shape, _in_file(dtype)):
            raise ValueError("its pixels are not those that were cropped")
        if signal.size > MAX_WINDOW_PIXELS:
            raise ValueError("it claims more pixels than a window may have")
        form = signal.chunks, signal.shuffle, signal.compression, signal.fletcher32
        # Another program may have saved it again in its own way.
        as_written = form == (grid.shape, True, "gzip", False)
        pixels = signal.id.read_direct_chunk((0, 0))[1] if as_written else signal[()]
        encoding, origin = (_tuples(facts[key]) for key in ("encoding", "origin"))
        layer = RawScene(
            np.empty(0),
            Encoding(**encoding),
            grid,
            _statement(facts),
            root["scan_delay"][()],
            facts["calibrated"],
            tuple(facts["repairs"]),
        )
        crop = Crop(datetime.fromisoformat(facts["time"]), layer, CropOrigin(**origin))
    stored = _inflated(pixels, grid.shape, _in_file(dtype)) if as_written else pixels
    return replace(crop, layer=replace(layer, stored=stored.astype(dtype, copy=False)))


def _inflated(packed: bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    values = np.empty(shape, dtype)
    stream = isal_zlib.decompressobj()
    try:
        content = stream.decompress(packed, values.nbytes + 1)
    except isal_zlib.error:  # type: ignore[misc]
        content = b""
    if len(content) != values.nbytes or not stream.eof:
        raise UnusableSceneError("its pixels are damaged; crop it again, or restore it")
    for number, plane in enumerate(np.frombuffer(content, np.uint8).reshape(-1, values.size)):
        values.reshape(-1).view(np.uint8)[number :: dtype.itemsize] = plane
    return values


@contextmanager
def _opened(path: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The file's root, and its JSON."""
    try:
        content = zips.content(path) if zips.is_member(path) else Path(path).read_bytes()
        with NETCDF_LOCK, h5py.File(io.BytesIO(content), "r") as root:
            attributes = root.attrs
            if (found := int(np.ravel(attributes[_FORMAT_KEY])[0])) > FORMAT:
                raise InputError(
                    f"{path}: it was cropped by a later heliomap (format {found}; this one reads "
                    f"up to {FORMAT}). Upgrade heliomap."
                )
            yield root, json.loads(attributes["heliomap"])
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise UnusableSceneError(
            f"unreadable, damaged, or not written by `heliomap crop` ({str(error)[:200]})"
        ) from None


def _tuples(table: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(one) if isinstance(one, list) else one for key, one in table.items()}


def _statement(facts: dict[str, Any]) -> SceneMetadata:
    stated = facts["statement"]
    return SceneMetadata((stated["variable"],) if stated["variable"] else (), **stated)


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
