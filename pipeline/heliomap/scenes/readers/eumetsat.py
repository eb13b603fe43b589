"""EUMETSAT's own formats, through satpy, which runs in processes of its own.

Which of an FCI slot's 40 chunks lie over the region. satpy would open and index them all.
"""

import gc
import importlib.util
import io
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias, TypeVar

import h5py
import numpy as np

from heliomap.arrays import Array
from heliomap.config.scenes import Quantity
from heliomap.errors import HeliomapError, InputError
from heliomap.files import NETCDF_LOCK
from heliomap.findings import Code
from heliomap.geo.grid import Grid, Projection
from heliomap.geo.map_grid import Bounds
from heliomap.scenes import zips
from heliomap.scenes.readers.georeference import SceneWindow, shared_window
from heliomap.scenes.readers.raw_scene import (
    Encoding,
    RawScene,
    ReadRequest,
    SceneMetadata,
    check_quantity,
    choose_variable,
    chosen,
)
from heliomap.scenes.readers.subprocess_pool import run_in_subprocess
from heliomap.scenes.satellites import channel_in, line_delays, satellite_in
from heliomap.scenes.scene import MISSING, UnusableSceneError
from heliomap.scenes.sources import file_name

Result = TypeVar("Result")
_Raster: TypeAlias = tuple[str, tuple[float, ...], tuple[int, int]]
"""CRS, transform and shape."""

_SATPY_SETTINGS = Path(__file__).with_name("satpy_settings")
_LONGEST_SOLAR_UM = 3


def describe(request: ReadRequest) -> SceneMetadata:
    """The channels that the files hold, and what satpy makes of them."""
    return _through_satpy(request, any_whole, _state)


def read(request: ReadRequest) -> RawScene:
    """The region's window of one channel: counts if they are asked for, else reflectance."""
    return _through_satpy(request, partial(covering, bounds=request.bounds), _layer)


def _through_satpy(
    request: ReadRequest,
    needed: Callable[[tuple[str, ...]], list[str]],
    action: Callable[[Any, ReadRequest], Result],
) -> Result:
    compressed = any(path.endswith("-C_") for path in request.scene.files)
    for package in ("satpy", "pyPublicDecompWT")[: 1 + compressed]:
        if importlib.util.find_spec(package) is None:
            raise _lacking(package, request)
    return run_in_subprocess(partial(_in_helper, request, needed, action))


def _lacking(package: str, request: ReadRequest) -> InputError:
    return InputError(
        f"{request.path}: reading {request.scene.reader} files needs {package}, which is not "
        'installed. Install it with: pip install "heliomap[satpy]"'
    )


def _in_helper(
    request: ReadRequest,
    needed: Callable[[tuple[str, ...]], list[str]],
    action: Callable[[Any, ReadRequest], Result],
) -> Result:
    reader = request.scene.reader
    # HRV comes as two windows that move with the sun; padded to the disc they make one grid.
    is_hrv = channel_in(request.settings.variable or "") == "HRV"
    options = {"fill_disk": True} if is_hrv and reader == "seviri_l1b_native" else {}
    try:
        satpy = _satpy()
        with ExitStack() as copies:
            files = [_as_file(path, copies) for path in needed(request.scene.files)]
            return action(satpy.Scene(files, reader, reader_kwargs=options), request)
    except (HeliomapError, UnusableSceneError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{request.path}: satpy needs {error.name} for this format. Install that package."
        ) from None
    # A damaged file can fail anywhere in satpy, with any error.
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        if "undefined filter" in cause and importlib.util.find_spec("hdf5plugin") is None:
            raise _lacking("hdf5plugin", request) from None
        if "No supported files" in cause:
            cause = "it knows files only by the names that they had from EUMETSAT"
        raise UnusableSceneError(f"satpy cannot read it ({cause})") from None
    finally:
        # satpy closes its NetCDF files only when they are collected.
        if reader.endswith("_nc"):
            gc.collect()


def _as_file(path: str, copies: ExitStack) -> str:
    """satpy opens files by name, so a zip's member is copied out for the time of reading."""
    if not zips.is_member(path):
        return path
    try:
        copy = Path(copies.enter_context(TemporaryDirectory(prefix="heliomap-")), file_name(path))
        copy.write_bytes(zips.content(path))
    except OSError as error:
        raise HeliomapError(
            f"{path}: it cannot be copied out of its zip for satpy ({error.strerror}). Set TMPDIR "
            "to a folder with free space, or unpack the zip."
        ) from None
    return str(copy)


@cache
def _satpy() -> Any:
    """satpy, set up for this process."""
    # FCI is broadcast in JPEG-LS. netCDF-C looks for codecs only where it is told at loading.
    if plugins := importlib.util.find_spec("hdf5plugin"):
        folders = os.environ.get("HDF5_PLUGIN_PATH"), Path(str(plugins.origin)).with_name("plugins")
        os.environ["HDF5_PLUGIN_PATH"] = os.pathsep.join(str(one) for one in folders if one)
    import dask
    import satpy

    dask.config.set(scheduler="synchronous")
    satpy.config.set(config_path=[*satpy.config.get("config_path"), str(_SATPY_SETTINGS)])
    return satpy


def _state(scene: Any, request: ReadRequest) -> SceneMetadata:
    names = sorted(_wavelengths(scene))
    if not names:
        raise UnusableSceneError("satpy finds no channel in it; it may be truncated")
    variable = choose_variable(request.path, names, request.settings.variable)
    divided = request.scene.reader.startswith("mviri")
    quantity: Quantity = "normalized_reflectance" if divided else "reflectance"
    return SceneMetadata(
        tuple(names), variable, quantity, "%", satellite_in(file_name(request.path))
    )


def _wavelengths(scene: Any) -> dict[str, float]:
    ids = scene.available_dataset_ids()
    return {one["name"]: one["wavelength"].central for one in ids if one.get("wavelength")}


def _layer(scene: Any, request: ReadRequest) -> RawScene:
    statement = _state(scene, request)
    name, made = chosen(request.path, statement), statement.quantity or "reflectance"
    wanted = request.settings.quantity
    check_quantity(request.path, made, wanted, has_counts="EASY" not in file_name(request.path))
    solar = sorted(one for one, um in _wavelengths(scene).items() if um < _LONGEST_SOLAR_UM)
    if name not in solar:
        raise InputError(
            f"{request.path}: {name} is not a solar channel. Set scenes.variable to a visible one "
            f"of: {', '.join(solar)}."
        )
    load = partial(_channel, scene, name, padded=request.scene.reader != "fci_l1c_nc")
    channel = load("reflectance")
    whole, rows = _place(channel.attrs["area"], request.scene.reader)
    window = _window(whole, request)
    percent = _cut(channel, rows, window)
    delays = None
    if "acq_time" in channel.coords and channel["acq_time"].dims == ("y",):
        times = np.array(channel["acq_time"])[window.rows][:: window.steps[0]]
        # The lines that stand for an absent segment carry another segment's times.
        times[np.isnan(percent).all(axis=1)] = np.datetime64("NaT")
        delays = line_delays(times, request.scene.time)
    layer = RawScene(percent, Encoding(), window.grid, statement, delays, calibrated=True)
    if made != "reflectance" and wanted != "counts":
        return layer
    counts = _cut(load("counts"), rows, window)
    if made != "reflectance":
        stated = replace(statement, quantity="counts", unit=None)
        whole_counts = np.nan_to_num(counts).astype(np.uint16)
        return RawScene(whole_counts, Encoding(fill_values=(0,)), window.grid, stated, delays)
    counts = np.where(np.isnan(percent), MISSING, counts).astype(np.uint16)
    if wanted == "counts":
        return replace(layer, stored=counts, calibrated=False)
    if (line := _calibration(counts, percent)) is None:
        return layer
    # satpy raises SEVIRI's negative radiances to zero.
    counts[percent == 0] = max(round(-line.offset / line.scale), 0)
    return replace(layer, stored=counts, encoding=line)


def _channel(scene: Any, name: str, calibration: str, *, padded: bool) -> Any:
    query = _satpy().DataQuery(name=name, calibration=calibration)
    # Padding FCI's chunks to the disc would take satpy several times as long as reading them.
    scene.load([query], **({} if padded else {"pad_data": False}))
    if query not in scene:
        raise UnusableSceneError(
            f"satpy cannot load {name} from it; it lacks that channel, or is damaged"
        )
    return scene[query]


def _cut(channel: Any, rows: Array, window: SceneWindow) -> Array:
    """The window as floats, NaN where the channel's `rows` do not reach."""
    values = np.full(window.grid.shape, np.nan, np.float32)
    held = np.flatnonzero((rows >= window.rows.start) & (rows < window.rows.stop))
    if held.size:
        part = channel.isel(y=slice(held[0], held[-1] + 1), x=window.columns).transpose("y", "x")
        values[rows[held] - window.rows.start] = np.asarray(part)[held - held[0]]
    return window.upright(values)


def _calibration(counts: Array, percent: Array) -> Encoding | None:
    """The line from counts to reflectance, which satpy applies but does not tell.

    None for a scene too even to show it, or one whose parts are calibrated differently.
    """
    lit = percent > 0
    x, y = counts[lit].astype(float), percent[lit].astype(float)
    if not x.size or x.min() == x.max():
        return None
    low, high = x.argmin(), x.argmax()
    slope = (y[high] - y[low]) / (x[high] - x[low])
    offset = y[low] - slope * x[low]
    fits = np.abs(x * slope + offset - y).max() < 0.05 * slope
    return Encoding(float(slope), float(offset)) if fits else None


def _place(area: Any, reader: str) -> tuple[_Raster, Array]:
    """The whole raster, and which of its rows are those of the area."""
    parts = getattr(area, "defs", [area])
    left, bottom, right, top = (float(edge) for edge in parts[0].area_extent)
    height, width = parts[0].shape
    across, down = (right - left) / width, (bottom - top) / height
    rows = np.arange(height)
    if reader == "fci_l1c_nc":
        # The disc is square, centred, and scanned from the south.
        height, down, top = width, abs(across), -abs(across) * width / 2
        firsts = [round((one.area_extent[3] - top) / down) for one in parts]
        spans = zip(firsts, parts, strict=True)
        rows = np.concatenate([first + np.arange(one.height) for first, one in spans])
    elif len(parts) > 1:
        raise UnusableSceneError("its segments do not join into one grid")
    transform = (across, 0.0, left + across / 2, 0.0, down, top + down / 2)
    return (parts[0].crs.to_wkt(), transform, (height, width)), rows


def _window(whole: _Raster, request: ReadRequest) -> SceneWindow:
    crs, transform, shape = whole
    grid = Grid.whole(Projection(crs, transform), shape)
    return shared_window(request.path, whole, lambda: grid, request.bounds)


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
