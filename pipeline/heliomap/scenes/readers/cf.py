"""CF NetCDF and Zarr: a scene a file, or cubes.

The times of a CF variable, and which end of their slots they name.

Placing a CF variable: by a grid mapping, by latitude and longitude axes, or pixel by pixel.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.grid import Grid, Mesh, Placement, Projection, to_lat_lon
from heliomap.scenes.naming import LONGEST_SLOT, slot_start, split_zone, to_utc, zone_named
from heliomap.scenes.readers.cf_dataset import (
    CfGroup,
    CfVariable,
    ImageVariable,
    find_bands,
    is_latitude,
    is_longitude,
    opened,
)
from heliomap.scenes.readers.georeference import (
    NO_GEOREFERENCE,
    NO_SYSTEM,
    SceneWindow,
    check_degrees,
    check_size,
    fit_table,
    given_system,
    shared_window,
    table_window,
)
from heliomap.scenes.readers.raw_scene import (
    Listing,
    RawScene,
    ReadRequest,
    SceneMetadata,
    choose_variable,
    chosen,
    refuse_product,
    satellite_from,
    scan_span,
    stated_quantity,
    time_from,
)
from heliomap.scenes.satellites import channel_in, imager_of, line_delays
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import SourceFile, file_name

_USUAL_BLOCK_BYTES = 8_000_000
_MAX_BLOCK_BYTES = 128_000_000
_DESCRIPTIVE = ("calibration", "standard_name", "long_name", "modifiers")


@dataclass(frozen=True)
class _Cube:
    """What all scenes of a cube share."""

    layer: RawScene
    steps_a_block: int


_CUBES: Cache[_Cube] = Cache(64)
_BLOCKS: Cache[Array] = Cache(2 * _MAX_BLOCK_BYTES, lambda block: block.nbytes)


def list_times(file: SourceFile, settings: SceneSettings) -> Listing:
    """The time coordinate, or else the time in the attributes."""
    with opened(file.path) as store:
        statement, band = _state(store, settings.variable)
        listing = listed_times(band, settings.utc_offset_hours)
        stacked = band.time_dim is not None and band.variable.sizes[band.time_dim] > 1
    return replace(listing, stacked=stacked, satellite=statement.satellite)


def describe(request: ReadRequest) -> SceneMetadata:
    """What the attributes say."""
    with opened(request.path) as store:
        statement, band = _state(store, request.settings.variable)
        _require_imagery(band, statement, request.settings)
        return replace(statement, georeferenced=is_placed(band, request.settings.crs))


def read(request: ReadRequest) -> RawScene:
    """The region's window at one time."""
    if request.scene.position is not None:
        return _read_from_cube(request, request.scene.position)
    with opened(request.path) as store:
        layer, band, window = _prepare(store, request)
        if band.time_dim and band.variable.sizes[band.time_dim] != 1:
            raise UnusableSceneError(
                f"it holds {band.variable.sizes[band.time_dim]} times, while the files named like "
                "it hold one each; give it another name"
            )
        delays = _line_delays(band, window, request.scene.time)
        return replace(layer, stored=_stack(band, window, slice(0, 1))[0], scan_delay_s=delays)


def _read_from_cube(request: ReadRequest, position: int) -> RawScene:
    # Neighbouring times share chunks, so a block of them is decoded once. No file stays open,
    # since that would lock out the program that appends to it.
    settings = request.settings
    placement = settings.control_points and fit_table(settings.control_points).placement
    key: tuple[object, ...] = request.path, request.scene.version, placement, request.bounds
    key += settings.variable, settings.crs, settings.unit
    cube = _CUBES.get(key, lambda: _open_cube(request))
    number, within = divmod(position, cube.steps_a_block)
    start = number * cube.steps_a_block

    def decode(steps: slice) -> Array:
        with opened(request.path) as store:
            _, band, window = _prepare(store, request)
            block = _stack(band, window, steps)
        block.flags.writeable = False
        return block

    try:
        block = _BLOCKS.get((key, number), lambda: decode(slice(start, start + cube.steps_a_block)))
    except UnusableSceneError:
        # One damaged chunk must not cost its whole block.
        block, within = decode(slice(position, position + 1)), 0
    if within >= len(block):
        raise UnusableSceneError("the cube has lost this time since it was listed")
    return replace(cube.layer, stored=block[within])


def _open_cube(request: ReadRequest) -> _Cube:
    with opened(request.path) as store:
        layer, band, _ = _prepare(store, request)
        variable = band.variable
        chunk = dict(zip(variable.dims, variable.chunks or (), strict=False)).get(
            band.time_dim or "", 1
        )
        scene_bytes = int(np.prod(layer.grid.shape)) * np.dtype(variable.source.dtype).itemsize
    # A small window of large chunks is cheap to hold but dear to decode, hence the 48.
    chunks = max(1, min(_USUAL_BLOCK_BYTES // scene_bytes, 48) // chunk)
    return _Cube(layer, max(1, min(chunks * chunk, _MAX_BLOCK_BYTES // scene_bytes)))


def _prepare(store: CfGroup, request: ReadRequest) -> tuple[RawScene, ImageVariable, SceneWindow]:
    """A layer that lacks only its pixels, and where to find them."""
    try:
        statement, band = _state(store, request.settings.variable)
    except InputError:
        # The catalogue has found the variable in a file of this name, so the setting is right.
        wanted = request.settings.variable or "image"
        raise UnusableSceneError(f"it lacks the {wanted} that files named like it hold") from None
    chosen(store.path, statement)
    _require_imagery(band, statement, request.settings)
    window = window_of(band, request)
    return RawScene(np.empty(0), band.variable.encoding, window.grid, statement), band, window


def _stack(band: ImageVariable, window: SceneWindow, steps: slice) -> Array:
    """(time, row, column), upright."""
    spans = {band.y: window.rows, band.x: window.columns, band.time_dim or "": steps}
    stored = band.variable.stored({**band.fixed, **spans})
    dims = [dim for dim in band.variable.dims if dim not in band.fixed]
    order = [dims.index(dim) for dim in (band.time_dim, band.y, band.x) if dim]
    return window.upright(
        stored.transpose(order) if band.time_dim else stored.transpose(order)[None]
    )


def _state(store: CfGroup, wanted: str | None) -> tuple[SceneMetadata, ImageVariable]:
    if not (bands := find_bands(store)):
        raise UnusableSceneError("it holds no image")
    names = list(bands)
    if wanted and wanted not in names:
        in_groups = [one for one in names if f"/{one}".endswith(f"/{wanted.lstrip('/')}")]
        wanted = in_groups[0] if len(in_groups) == 1 else wanted
    if wanted and len(names) == 1 and channel_in(wanted) and not channel_in(names[0]):
        # The setting tells which channel a variable such as `radiance` is.
        name: str | None = names[0]
    else:
        name = choose_variable(store.path, names, wanted)
    if name is None:
        # The others may be angles and flags that come with the one measurement.
        measured = [one for one in names if _quantity(bands[one]).quantity]
        measured = measured or [
            one for one in names if stated_quantity(None, bands[one].variable.name)
        ]
        in_root = [one for one in measured or names if "/" not in one]
        name = next((some[0] for some in (measured, in_root) if len(some) == 1), None)
    band = bands[name or names[0]]
    statement = _quantity(band)
    if name is None:
        statement = replace(statement, quantity=None, unit=None)
    return replace(statement, variables=tuple(names), variable=name), band


def _require_imagery(
    band: ImageVariable, statement: SceneMetadata, settings: SceneSettings
) -> None:
    if statement.variable and settings.unit is None:
        words = " ".join(map(band.variable.text, _DESCRIPTIVE))
        refuse_product(band.store.path, band.variable.name, statement.unit, words)


def _quantity(band: ImageVariable) -> SceneMetadata:
    store, variable = band.store, band.variable
    attributes = {**store.attributes, **variable.attributes}
    unit = variable.text("units") or variable.text("unit") or None
    satellite = satellite_from(attributes, store.path)
    quantity = stated_quantity(unit, " ".join(map(variable.text, _DESCRIPTIVE)))
    tailored = "EPCT_product_name" in attributes or "_epct_" in file_name(store.path)
    if quantity is None and tailored and variable.name.startswith("channel_"):
        whole = np.dtype(variable.source.dtype).kind != "f" and variable.encoding.scale == 1
        quantity = "counts" if whole else "radiance"
    # satpy divides MVIRI's reflectance by cos(zenith), under the usual standard name.
    if quantity == "reflectance" and imager_of(satellite) == "MVIRI" and "reader" in attributes:
        quantity = "normalized_reflectance"
    return SceneMetadata((), None, quantity, unit, satellite)


def _line_delays(band: ImageVariable, window: SceneWindow, slot: datetime) -> Floats | None:
    store = band.store
    clocks = [
        one
        for one in store.variables.values()
        if one.name in ("acq_time", f"{band.variable.name}_acq_time")
        and one.dims == (band.y,)
        and " since " in one.text("units")
    ]
    if not clocks:
        return None
    times = [time and to_utc(time, 0) for time in decode_times(store.path, clocks[0])]
    return line_delays(np.array(times, "datetime64[s]")[window.rows][:: window.steps[0]], slot)


MAX_TIMES = 2_000_000

_NAMES_THE_END = re.compile(r"(?<![a-z])end(?:ing)?(?![a-z])")
_NAMES_THE_START = re.compile(r"start|begin")


def listed_times(band: ImageVariable, utc_offset_hours: float) -> Listing:
    """The time coordinate, or else the time in the attributes; starts, where the file has them."""

    def in_utc(*times: datetime | None) -> tuple[datetime | None, ...]:
        return tuple(time and to_utc(time, utc_offset_hours) for time in times)

    store, clock = band.store, band.clock
    attributes = {**store.attributes, **band.variable.attributes}
    start, end = in_utc(*scan_span(attributes))
    times = in_utc(*decode_times(store.path, clock)) if clock else ()
    if clock is None or (len(times) <= 1 and not any(times)):
        stated = time_from(attributes)
        return Listing(in_utc(stated) if stated else (), label="start" if start else None)
    found = Listing(times)
    zone = split_zone(clock.text("units").partition(" since ")[2])[1]
    if zone and not zone_named(zone) and not utc_offset_hours:
        doubt = Code.SCENE_TIME_ZONE.warning(
            f"{store.path}: its times are in {zone[:40]!r}, which is no offset from UTC, so they "
            "are taken as UTC. If they are not, set scenes.utc_offset_hours.",
            file=store.path,
        )
        found = replace(found, findings=(doubt,))
    if bounds := _bounds(store, clock):
        edges = in_utc(*decode_times(store.path, bounds))
        if all(map(_closes_a_scan, times, edges[::2], edges[1::2])):
            return replace(found, times=edges[::2], label="start")
    if start and end and (lead := _lead(times, slot_start(start), slot_start(end))) is not None:
        return replace(found, times=tuple(t and slot_start(t) - lead for t in times), label="start")
    words = f"{clock.name} {clock.text('long_name')}".lower()
    if _NAMES_THE_END.search(words) and not _NAMES_THE_START.search(words):
        return replace(found, label="end")
    return found


def _bounds(store: CfGroup, clock: CfVariable) -> CfVariable | None:
    bounds = store.variables.get(clock.text("bounds"))
    if bounds is None or tuple(bounds.source.shape) != (*clock.source.shape, 2):
        return None
    inherited = {key: clock.text(key) for key in ("units", "calendar")}
    return replace(bounds, attributes=inherited | dict(bounds.attributes))


def _closes_a_scan(time: datetime | None, start: datetime | None, end: datetime | None) -> bool:
    """Whether the time is an end of its bounds, or the middle of a scan as GOES gives it.

    A round time in the middle is a slot's own, around which some tool has drawn the bounds.
    """
    if not (time and start and end):
        return time is None
    within = start <= time <= end <= start + LONGEST_SLOT
    return within and (time in (start, end) or bool(time.second or time.minute % 5))


def _lead(times: tuple[datetime | None, ...], start: datetime, end: datetime) -> timedelta | None:
    """How far the times lie past their slots' starts, by the attributes of one or of all slots."""
    slots = [slot_start(time) for time in times if time]
    if end not in slots or start in slots:
        return None
    lead = min(slot for slot in slots if slot > start) - start if end > start else None
    return lead if lead and lead <= LONGEST_SLOT else None


def decode_times(path: str, clock: CfVariable) -> list[datetime | None]:
    """A time coordinate to the second, with a zone where its units name one."""
    from netCDF4 import num2date

    if (count := int(np.prod(clock.source.shape))) > MAX_TIMES * max(1, len(clock.dims)):
        raise InputError(f"{path}: it has {count:,} times; the limit is {MAX_TIMES:,}. Split it.")
    if np.dtype(clock.source.dtype).kind == "M":
        return list(np.ravel(clock.stored()).astype("datetime64[s]").tolist())
    values, units = np.ravel(clock.physical()), clock.text("units")
    # xarray writes a missing time as the most negative integer.
    known = np.isfinite(values) & (values > -9e18)
    step, _, since = units.partition(" since ")
    if step.startswith("nanosecond"):
        values, step = values / 1000, "microseconds"
    # num2date passes over most spellings of a zone, and over an hour that stands alone.
    origin, zone = split_zone(since)
    tzinfo = zone_named(zone)
    try:
        calendar = clock.text("calendar") or "standard"
        dates = num2date(values[known], f"{step} since {origin}", calendar)
        rounded = (date + timedelta(seconds=0.5) for date in dates)
        times = iter([datetime(*date.timetuple()[:6]).replace(tzinfo=tzinfo) for date in rounded])
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{path}: {clock.name} in {units!r} cannot be read as times ({error}). Give it units "
            'like "minutes since 2024-01-01" in the standard calendar.'
        ) from None
    return [next(times) if is_known else None for is_known in known]


MAX_MESH_PIXELS = 40_000_000

_CRS_TEXTS = ("crs_wkt", "spatial_ref", "proj4", "proj4_params", "proj4text", "proj4_string", "crs")
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "degree": np.pi / 180}
_MAX_AREA_TEXT = 10_000


def is_placed(band: ImageVariable, crs: str | None) -> bool:
    """Whether the file, with `scenes.crs`, says where the band's pixels lie."""
    return _georeference(band, crs) is not None


def window_of(band: ImageVariable, request: ReadRequest) -> SceneWindow:
    """The region's window, worked out once for all files on one grid."""
    store = band.store
    check_size(store.path, band.shape)
    if request.settings.control_points:
        return table_window(request.settings.control_points, store.path, band.shape, request.bounds)
    if (georeference := _georeference(band, request.settings.crs)) is None:
        has_axes = _along(store, band.x) and _along(store, band.y)
        raise UnusableSceneError(NO_SYSTEM if has_axes else NO_GEOREFERENCE)
    identity, place = georeference
    return shared_window(
        store.path, (identity, band.shape), lambda: Grid.whole(place(), band.shape), request.bounds
    )


def _georeference(
    band: ImageVariable, crs: str | None
) -> tuple[object, Callable[[], Placement]] | None:
    """What identifies the grid cheaply, and the costlier way to place it."""
    store = band.store
    mapping, x, y = _grid_mapping(store, band), _along(store, band.x), _along(store, band.y)
    lat, lon = _coordinate(store, band, is_latitude), _coordinate(store, band, is_longitude)
    if lat and lon and len(lat.dims) == len(lon.dims) == 1:
        mapping, x, y = {"crs": "EPSG:4326"}, lon, lat
    if crs and not mapping and not (lat and lon):
        mapping = {"crs": given_system(crs)}
    if mapping and x and y:
        identity = (
            repr(mapping),
            crs,
            x.text("units"),
            x.physical().tobytes(),
            y.physical().tobytes(),
        )
        return identity, lambda: _by_axes(_crs(store.path, mapping, crs), x, y, band)
    if lat and lon:
        rows = [{band.y: band.shape[0] * third // 3} for third in (1, 2)]
        probes = tuple(one.stored(row).tobytes() for one in (lat, lon) for row in rows)
        return probes, lambda: _by_mesh(store.path, lat, lon, band)
    if mapping and len(numbers := str(mapping.get("GeoTransform", "")).split()) == 6:
        c, a, b, f, d, e = map(float, numbers)
        return (repr(mapping), crs), lambda: Projection.from_corner(
            _crs(store.path, mapping, crs).to_wkt(), (a, b, c, d, e, f), band.shape[1]
        )
    return None


def _along(store: CfGroup, dim: str) -> CfVariable | None:
    found = [
        one
        for one in store.variables.values()
        if one.dims == (dim,)
        and (one.name in (dim, "x", "y") or one.text("standard_name").startswith("projection_"))
    ]
    return found[0] if found else None


def _coordinate(
    store: CfGroup, band: ImageVariable, test: Callable[[CfVariable], bool]
) -> CfVariable | None:
    named = band.variable.text("coordinates").split()
    found = [
        one
        for one in store.variables.values()
        if test(one)
        and set(one.dims) & {band.y, band.x}
        and set(one.dims) <= {band.y, band.x, band.time_dim}
        and not one.text("standard_name").startswith("grid_")
    ]
    return min(found, key=lambda one: one.name not in named, default=None)


def _grid_mapping(store: CfGroup, band: ImageVariable) -> Mapping[str, Any] | None:
    named = store.variables.get(band.variable.text("grid_mapping").partition(":")[0].split("/")[-1])
    scalars = [one.attributes for one in store.variables.values() if len(one.dims) == 0]
    for attributes in [named.attributes] if named else scalars:
        if any(key in attributes for key in ("grid_mapping_name", *_CRS_TEXTS)):
            return attributes
    for attributes in (band.variable.attributes, store.attributes):
        if texts := {key: attributes[key] for key in _CRS_TEXTS if key in attributes}:
            return texts
        if projection := _projection_of_area(attributes.get("area")):
            return {"proj4": projection}
    return None


def _projection_of_area(area: object) -> str | None:
    """The PROJ string or the code in an area definition, which pyresample writes as YAML."""
    if not (isinstance(area, str) and "projection:" in area and len(area) < _MAX_AREA_TEXT):
        return None
    import yaml

    try:
        (definition,) = yaml.load(area, yaml.BaseLoader).values()
        terms = definition["projection"]
        if isinstance(terms, str):
            return terms
        if "EPSG" in terms:
            return "EPSG:" + str.strip(terms["EPSG"])
        return " ".join(f"+{key}=" + value for key, value in terms.items() if value != "null")
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError, RecursionError):
        return None


def _crs(path: str, mapping: Mapping[str, Any], given: str | None) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    text = next((str(mapping[key]) for key in _CRS_TEXTS if key in mapping), None)
    # Meteosat sweeps about y, and its files often leave that unsaid.
    sweep = {} if "fixed_angle_axis" in mapping else {"sweep_angle_axis": "y"}
    try:
        crs = CRS(text) if text else CRS.from_cf({**sweep, **mapping})
        if not (crs.is_projected or crs.is_geographic):
            raise CRSError("it is not tied to the Earth")
    except (CRSError, KeyError, ValueError) as error:
        if given:
            return CRS(given_system(given))
        raise InputError(
            f"{path}: its grid mapping is incomplete or unknown ({str(error)[:200]}). Set "
            'scenes.crs to the system of its x and y, such as "EPSG:3035" or a PROJ string.'
        ) from None
    return crs


def _by_axes(crs: Any, x: CfVariable, y: CfVariable, band: ImageVariable) -> Placement:
    path, wkt = band.store.path, crs.to_wkt()
    across, down = (_in_crs_units(axis, crs, wkt) for axis in (x, y))
    if crs.is_geographic:
        check_degrees(path, float(np.median(down)))
        across = np.unwrap(across, period=360)
    if (step_x := _step(across)) and (step_y := _step(down)) and x.dims == (band.x,):
        transform = (step_x, 0.0, float(across[0]), 0.0, step_y, float(down[0]))
        return Projection(wkt, transform, float(across.mean()))
    _check_mesh(path, band)
    return Mesh(*to_lat_lon(wkt, *np.meshgrid(across, down)))


def _in_crs_units(axis: CfVariable, crs: Any, wkt: str) -> Floats:
    values, unit = axis.physical(), axis.text("units").lower().removesuffix("s")
    if crs.is_geographic:
        return values
    metre = 1 / float(crs.axis_info[0].unit_conversion_factor)
    view = Projection(wkt, ()).satellite
    if view and (unit in _RADIANS or np.nanmax(np.abs(values)) < 1):
        # CF gives a geostationary view in scan angles, and PROJ in angles times the height.
        return values * _RADIANS.get(unit, 1) * view[1] * metre
    return values * _METRES[unit] * metre if unit in _METRES else values


def _step(axis: Floats) -> float | None:
    """The spacing of an axis that is even to a twentieth of a pixel."""
    step = float(axis[-1] - axis[0]) / max(len(axis) - 1, 1)
    drift = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
    return step if drift <= 0.05 * abs(step) else None


def _by_mesh(path: str, lat: CfVariable, lon: CfVariable, band: ImageVariable) -> Mesh:
    _check_mesh(path, band)

    def plane(variable: CfVariable) -> Floats:
        dims = [dim for dim in variable.dims if dim != band.time_dim]
        values = variable.physical({band.time_dim or "": 0}).astype(np.float32)
        if len(dims) == 1:
            values = np.expand_dims(values, int(dims == [band.y]))
        return np.broadcast_to(values.T if dims == [band.x, band.y] else values, band.shape)

    return Mesh(plane(lat), plane(lon))


def _check_mesh(path: str, band: ImageVariable) -> None:
    if (pixels := band.shape[0] * band.shape[1]) > MAX_MESH_PIXELS:
        raise InputError(
            f"{path}: it has {pixels:,} pixels and no regular grid; the limit for that is "
            f"{MAX_MESH_PIXELS:,}. Crop it, or give it a grid mapping with even x and y."
        )
