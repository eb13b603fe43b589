"""Placing a CF variable: by a grid mapping, by latitude and longitude axes, or pixel by pixel."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from heliomap.arrays import Floats
from heliomap.errors import InputError
from heliomap.geo.grid import Grid, Mesh, Placement, Projection, to_lat_lon
from heliomap.scenes.formats.cf.axes import ImageVariable, is_latitude, is_longitude
from heliomap.scenes.formats.cf.store import CfGroup, CfVariable
from heliomap.scenes.formats.control_points import NO_GEOREFERENCE, table_window
from heliomap.scenes.formats.layer import ReadRequest
from heliomap.scenes.formats.reference_system import NO_SYSTEM, check_degrees, given_system
from heliomap.scenes.formats.window import SceneWindow, check_size, shared_window
from heliomap.scenes.scene import UnusableSceneError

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
