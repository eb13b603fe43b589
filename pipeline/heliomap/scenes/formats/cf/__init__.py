"""CF NetCDF and Zarr: a scene a file, or cubes."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.scenes.formats.attributes import satellite_from
from heliomap.scenes.formats.cf.axes import ImageVariable, find_bands
from heliomap.scenes.formats.cf.georeference import is_placed, window_of
from heliomap.scenes.formats.cf.store import CfGroup, opened
from heliomap.scenes.formats.cf.times import decode_times, listed_times
from heliomap.scenes.formats.control_points import fit_table
from heliomap.scenes.formats.derived import refuse_product
from heliomap.scenes.formats.layer import Listing, RawScene, ReadRequest
from heliomap.scenes.formats.statement import (
    SceneMetadata,
    choose_variable,
    chosen,
    stated_quantity,
)
from heliomap.scenes.formats.window import SceneWindow
from heliomap.scenes.naming import to_utc
from heliomap.scenes.satellites import channel_in, imager_of
from heliomap.scenes.scan_times import line_delays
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
