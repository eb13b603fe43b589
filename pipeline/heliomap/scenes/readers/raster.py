"""A look at a TIFF's first directory, for two things that GDAL does not tell.

GDAL opens a file whose tags were cut off, and silently drops its scale or its CRS. And it takes
a fifth of a scene's reading time to interpret tags that are the same all through an archive.

GeoTIFF, and plain pictures with a world file or control points.
"""

import os
import struct
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window as RasterWindow

from heliomap.arrays import Array
from heliomap.cache import Cache
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.grid import Grid, Placement, Projection, to_lat_lon
from heliomap.scenes import zips
from heliomap.scenes.naming import stamps_in, to_utc, without_times
from heliomap.scenes.readers.cf_dataset import for_gdal
from heliomap.scenes.readers.georeference import (
    NO_GEOREFERENCE,
    NO_SYSTEM,
    ControlPoints,
    SceneWindow,
    check_degrees,
    check_size,
    fit_points,
    fit_table,
    given_system,
    shared_window,
    system_beside,
    table_window,
)
from heliomap.scenes.readers.raw_scene import (
    Encoding,
    Listing,
    RawScene,
    ReadRequest,
    SceneMetadata,
    choose_variable,
    chosen,
    number_in,
    refuse_product,
    satellite_from,
    scan_span,
    stated_quantity,
    time_from,
)
from heliomap.scenes.satellites import SEVIRI_CHANNELS, channel_in
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import SourceFile, file_name

_VALUE_BYTES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8)
"""By field type (TIFF 6.0 and BigTIFF)."""
_CHANGING_TAGS = {273, 279, 324, 325, 306}
"""Where the strips or tiles lie, and the date."""
_GEO_KEYS, _TIE_POINTS, _TRANSFORMATION = 34735, 33922, 34264
_MAX_TAGS, _MAX_TAG_BYTES = 1000, 1_000_000
_FORMS = {b"II*\0": "<HI", b"MM\0*": ">HI", b"II+\0": "<QQ", b"MM\0+": ">QQ"}
"""Byte order, and the struct codes of a directory's length and of an offset."""


def shared_tags(path: str) -> bytes | None:
    """Bytes that are equal for GeoTIFFs that differ only in their pixels.

    None if the file is no TIFF, or if something beside it may have a say.
    """
    try:
        with Path(path).open("rb") as stream:
            form = _FORMS.get(stream.read(4))
            tags = _first_directory(stream, form) if form else {}
    except OSError as error:
        raise UnusableSceneError(f"unreadable: {error.strerror}") from None
    if _GEO_KEYS not in tags or not tags.keys() & {_TIE_POINTS, _TRANSFORMATION}:
        return None
    if any(os.access(path + suffix, os.F_OK) for suffix in (".aux.xml", ".msk")):
        return None
    return b"".join(tags.values())


def _first_directory(stream: BinaryIO, form: str) -> dict[int, bytes]:
    order, length, offset = form[0], form[1], form[2]
    width, size = struct.calcsize(order + offset), os.fstat(stream.fileno()).st_size
    entry = struct.Struct(f"{order}HH{offset}{width}s")

    def take(start: int, count: int) -> bytes:
        if start + count > size:
            raise UnusableSceneError("truncated: its tags reach past its end")
        stream.seek(start)
        return stream.read(count)

    start = struct.unpack(order + offset, take(width, width))[0]
    (count,) = struct.unpack(order + length, take(start, struct.calcsize(order + length)))
    if count > _MAX_TAGS:
        return {}
    directory = take(stream.tell(), count * entry.size + width)
    # A further directory may be a mask.
    tags = {0: bytes([any(directory[-width:])])}
    for tag, kind, values, content in entry.iter_unpack(directory[:-width]):
        extent = values * _VALUE_BYTES[kind] if kind < len(_VALUE_BYTES) else 0
        if extent > _MAX_TAG_BYTES:
            return {}
        if extent > width:
            content = take(struct.unpack(order + offset, content)[0], extent)
        if tag not in _CHANGING_TAGS:
            tags[tag] = b"%d:%d:%b" % (tag, extent, content)
    return tags


# A missing georeference gets a message of its own, and catch_warnings is not thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)

_DRIVERS = ("GTiff", "PNG", "JPEG", "JP2OpenJPEG", "BMP", "PNM", "GIF")
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha)
_STRETCHED = (
    "its tag `scale` is nan, as satpy writes it after a stretch that is not linear, so the values "
    "are not in proportion to the light. Save the scenes again with enhance=False."
)


@dataclass(frozen=True)
class _RasterLayout:
    """How to read a file, and every other with the same tags."""

    band: int
    window: SceneWindow
    encoding: Encoding
    if_whole: Encoding | None
    statement: SceneMetadata
    greys: Array | None
    """The brightness of each entry of a palette; NaN for a colour, which was drawn in."""
    masked: bool


_PLANS: Cache[_RasterLayout] = Cache(32)


def list_times(file: SourceFile, settings: SceneSettings) -> Listing:
    """The time in the tags, or one for each band of a stack."""
    with _opened(file.path) as dataset:
        tags, stack = _tags(dataset, 1), _band_times(dataset)
        times = stack or list(filter(None, [time_from(tags)]))
        in_utc = tuple(to_utc(time, settings.utc_offset_hours) for time in times)
        findings = []
        if tags.get("scale", "").strip().lower() == "nan":
            findings.append(
                Code.VALUES_STRETCH.warning(f"{file.path}: {_STRETCHED}", file=file.path)
            )
        if not settings.control_points and _has_only_points(dataset, file.path, settings):
            findings += fit_points(_embedded_points(dataset, settings)).findings
    listing = Listing(in_utc, bool(stack), satellite_from(tags, file.path), tuple(findings))
    return replace(listing, label="start" if scan_span(tags)[0] and not stack else None)


def describe(request: ReadRequest) -> SceneMetadata:
    """What the tags say."""
    with _opened(request.path) as dataset:
        return _state(dataset, request)[0]


def read(request: ReadRequest) -> RawScene:
    """The region's window of one band."""
    tags = None if zips.is_member(request.path) else shared_tags(request.path)
    plan = _PLANS.get(_plan_key(request, tags), lambda: _plan(request)) if tags else _plan(request)
    area = RasterWindow.from_slices(plan.window.rows, plan.window.columns)
    options = {"driver": "GTiff", "GEOREF_SOURCES": "NONE"} if tags else {}
    with _opened(request.path, **options) as dataset:
        stored = dataset.read(plan.band, window=area)
        if plan.greys is not None:
            stored = plan.greys[np.minimum(stored, len(plan.greys) - 1)]
        if plan.masked:
            stored = np.where(dataset.read_masks(plan.band, window=area), stored, np.float32("nan"))
    encoding = plan.encoding
    if plan.if_whole and not (np.abs(stored - np.rint(stored)) > 0).any():
        encoding = plan.if_whole
    return RawScene(plan.window.upright(stored), encoding, plan.window.grid, plan.statement)


def _plan_key(request: ReadRequest, tags: bytes) -> Hashable:
    settings, name = request.settings, without_times(file_name(request.path))
    placement = settings.control_points and fit_table(settings.control_points).placement
    asked = request.bounds, settings.variable, settings.crs, settings.unit
    return tags, name, request.scene.position, asked, placement


def _plan(request: ReadRequest) -> _RasterLayout:
    with _opened(request.path) as dataset:
        statement, band = _state(dataset, request)
        chosen(request.path, statement)
        encodings = _encodings(dataset, band)
        greys = None
        if dataset.colorinterp[band - 1] == ColorInterp.palette:
            colours = np.array(list(dataset.colormap(band).values()))[:, :3]
            greys = np.where(np.ptp(colours, axis=1) == 0, colours[:, 0], np.nan)
        masked = MaskFlags.per_dataset in dataset.mask_flag_enums[band - 1]
        return _RasterLayout(band, _window(dataset, request), *encodings, statement, greys, masked)


def _tags(dataset: Any, band: int) -> dict[str, str]:
    """In lower case, with the global attributes of a NetCDF file that GDAL has converted."""
    tags = dataset.tags() | dataset.tags(band)
    return {key.lower().removeprefix("nc_global#"): text for key, text in tags.items()}


def _encodings(dataset: Any, band: int) -> tuple[Encoding, Encoding | None]:
    """The band's encoding, and another that holds if its floats prove to be whole numbers."""
    nodata = dataset.nodatavals[band - 1]
    fills = () if nodata is None else (nodata,)
    own = Encoding(dataset.scales[band - 1], dataset.offsets[band - 1], fills)
    if (own.scale, own.offset) != (1, 0):
        return own, None
    tags = {key: number_in(text) for key, text in _tags(dataset, band).items()}
    # satpy writes these, with a scale of NaN after a stretch that is not linear.
    if abs(tags.get("scale", 0)) > 0:
        return Encoding(tags["scale"], tags.get("offset", 0), fills), None
    if not tags.get("scale_factor", 0) > 0:
        return own, None
    # Converters of NetCDF copy these even when they unpack the values.
    packed = Encoding(tags["scale_factor"], tags.get("add_offset", 0), fills)
    return (packed, None) if "int" in dataset.dtypes[band - 1] else (own, packed)


@contextmanager
def _opened(path: str, **options: str) -> Iterator[Any]:
    try:
        # GDAL would list the whole archive at each file, in search of side-cars.
        listing = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR" if options else "TRUE")
        with listing, for_gdal(path) as name, rasterio.open(name, **options) as dataset:
            if not dataset.count or dataset.driver not in _DRIVERS:
                raise UnusableSceneError(f"it is a {dataset.driver} file, whatever its name says")
            yield dataset
    except RasterioError as error:
        cause = str(error.__cause__ or error).replace(path, file_name(path))
        raise UnusableSceneError(f"unreadable, perhaps truncated: {cause}") from None


def _band_times(dataset: Any) -> list[datetime]:
    stamps = [stamps_in(text or "") for text in dataset.descriptions]
    times = [found[0] for found in stamps if found]
    return times if len(times) == dataset.count and len(set(times)) > 1 else []


def _band_names(dataset: Any, path: str) -> dict[str, int]:
    bands = [one for one in dataset.indexes if dataset.colorinterp[one - 1] != ColorInterp.alpha]
    names: dict[str, int] = {}
    for band in bands:
        colour = dataset.colorinterp[band - 1]
        name = dataset.descriptions[band - 1] or (colour.name if colour in _COLOURS else None)
        if name is None and len(bands) == 1:
            name = channel_in(file_name(path))
        # The Data Tailor names no band, but keeps SEVIRI's order when all channels are there.
        if name is None and len(bands) in (11, 12) and "SEVI" in file_name(path):
            name = SEVIRI_CHANNELS[band - 1]
        names[name if name and name not in names else str(band)] = band
    return names


def _state(dataset: Any, request: ReadRequest) -> tuple[SceneMetadata, int]:
    path, wanted = request.path, request.settings.variable
    names = _band_names(dataset, path)
    variable: str | None
    if request.scene.position is not None:
        variable = wanted or "1"
        names = {variable: request.scene.position + 1}
    elif wanted and wanted.isdecimal() and int(wanted) in names.values():
        variable = next(name for name, band in names.items() if band == int(wanted))
    elif wanted and len(names) == 1 and not channel_in(next(iter(names))):
        # The setting tells which channel an unnamed band is.
        variable, names = wanted, {wanted: 1}
    elif wanted is None and list(names) == ["red", "green", "blue"] and _is_grey(dataset):
        variable = "red"
    else:
        variable = choose_variable(path, list(names), wanted)
    band = names.get(variable or "", 1)
    tags = _tags(dataset, band)
    unit = dataset.units[band - 1] or tags.get("units") or tags.get("unit")
    keys = ("calibration", "standard_name", "long_name", "modifiers", "quantity")
    description = " ".join(tags.get(key, "") for key in keys)
    if variable and request.settings.unit is None:
        refuse_product(path, tags.get("netcdf_varname", variable), unit, description)
    quantity = stated_quantity(unit, description)
    if quantity is None and "_epct_" in path and dataset.dtypes[band - 1].startswith("float"):
        quantity = "radiance"
    placed = bool(_system(dataset, path, request.settings) or dataset.gcps[0])
    satellite = satellite_from(tags, path)
    return SceneMetadata(tuple(names), variable, quantity, unit, satellite, placed), band


def _is_grey(dataset: Any) -> bool:
    """Whether a colour picture is grey but for lines and letters drawn on it."""
    colours = dataset.read((1, 2, 3), out_shape=(3, 64, 64))
    return bool(np.mean(np.ptp(colours, axis=0) <= 2) > 0.9)


def _has_coordinates(dataset: Any) -> bool:
    return not (dataset.transform.is_identity or dataset.transform.is_degenerate)


def _system(dataset: Any, path: str, settings: SceneSettings) -> str | None:
    """The WKT of the raster's coordinates, if it has any and their system is known."""
    if not _has_coordinates(dataset):
        return None
    if (crs := dataset.crs) and (crs.is_projected or crs.is_geographic):
        return str(crs.wkt)
    return system_beside(path) or given_system(settings.crs)


def _has_only_points(dataset: Any, path: str, settings: SceneSettings) -> bool:
    return bool(dataset.gcps[0]) and not _system(dataset, path, settings)


def _embedded_points(dataset: Any, settings: SceneSettings) -> ControlPoints:
    points, crs = dataset.gcps
    row, column, x, y = np.array([(one.row, one.col, one.x, one.y) for one in points]).T
    system = crs.wkt if crs else given_system(settings.crs)
    if not system and (np.abs(y).max() > 90 or np.abs(x).max() > 360):
        raise InputError(
            f"{dataset.name}: its control points are not in degrees and name no CRS. Set "
            'scenes.crs to their system, such as "EPSG:32636".'
        )
    lat, lon = to_lat_lon(system, x, y) if system else (y, x)
    names = tuple(f"point {one.id}" for one in points)
    # GDAL counts from the first pixel's corner.
    return ControlPoints(dataset.name, names, row - 0.5, column - 0.5, lat, lon)


def _window(dataset: Any, request: ReadRequest) -> SceneWindow:
    path, shape = request.path, dataset.shape
    check_size(path, shape)
    if request.settings.control_points:
        return table_window(request.settings.control_points, path, shape, request.bounds)
    georeference: Hashable
    if system := _system(dataset, path, request.settings):
        georeference = system, dataset.transform
    elif points := dataset.gcps[0]:
        places = tuple((one.row, one.col, one.x, one.y) for one in points)
        georeference = str(dataset.gcps[1]), request.settings.crs, places
    else:
        raise UnusableSceneError(NO_SYSTEM if _has_coordinates(dataset) else NO_GEOREFERENCE)

    def whole() -> Grid:
        return Grid.whole(_placement(dataset, system, request), shape)

    return shared_window(path, (georeference, shape), whole, request.bounds)


def _placement(dataset: Any, system: str | None, request: ReadRequest) -> Placement:
    if system is None:
        return fit_points(_embedded_points(dataset, request.settings)).placement
    if system.startswith("GEOG"):
        d, e, f = dataset.transform[3:6]
        check_degrees(request.path, f + (d * dataset.width + e * dataset.height) / 2)
    return Projection.from_corner(system, dataset.transform[:6], dataset.width)
