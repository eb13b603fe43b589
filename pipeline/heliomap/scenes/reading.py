"""From a file's unit to the unit of an `Image`.

Reading a scene of any format as an `Image`.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.geo.map_grid import Bounds
from heliomap.physics.sun import distance_factor
from heliomap.scenes.qc.screening import FillStatistics, daylight, find_fill, screen
from heliomap.scenes.readers import load_format
from heliomap.scenes.readers.raw_scene import (
    RawScene,
    ReadRequest,
    SceneMetadata,
    Site,
    pack,
    unit_kind,
)
from heliomap.scenes.satellites import (
    BAND_IRRADIANCE,
    WAVELENGTH_UM,
    channel_in,
    modelled_delays,
    satellite_in,
)
from heliomap.scenes.scene import Image, Scene, Unit
from heliomap.scenes.sources import file_name

_REFLECTANCES = ("reflectance", "normalized_reflectance")


def conversion(
    path: str, layer: RawScene, settings: SceneSettings, satellite: str | None, time: datetime
) -> tuple[float, Unit]:
    """The factor that takes the file's physical values to the returned unit."""
    if layer.calibrated:
        return 0.01, "fraction"
    if settings.unit is None:
        _check_agreement(path, layer, settings)
    if settings.quantity == "counts":
        return 1.0, "counts"
    if settings.quantity == "radiance" and settings.unit != "arbitrary":
        irradiance = _irradiance(path, layer, settings, satellite)
        if irradiance is None:
            return 1.0, "unstated"
        return math.pi / irradiance / float(distance_factor(time.timetuple().tm_yday)), "fraction"
    kind = settings.unit or unit_kind(layer.statement.unit)
    if kind in ("percent", "fraction"):
        return 0.01 if kind == "percent" else 1.0, "fraction"
    return 1.0, "unstated"


def channel_of(path: str, layer: RawScene, settings: SceneSettings) -> str | None:
    """By the variable's name, or else the file's, or else the setting."""
    names = layer.statement.variable, file_name(path), settings.variable
    return next(filter(None, (channel_in(name or "") for name in names)), None)


def _check_agreement(path: str, layer: RawScene, settings: SceneSettings) -> None:
    stated, unit = layer.statement.quantity, layer.statement.unit
    if unit_kind(unit) == "kelvin":
        raise InputError(
            f"{path}: {layer.statement.variable} is a temperature. Set scenes.files or "
            "scenes.variable to a visible channel."
        )
    if stated in (None, settings.quantity) or {stated, settings.quantity} <= set(_REFLECTANCES):
        return
    # Plain whole numbers can be counts, whatever label they inherited.
    if (
        settings.quantity == "counts"
        and layer.stored.dtype.kind != "f"
        and layer.encoding.scale == 1
    ):
        return
    divided = ' ("normalized_reflectance" if it is already divided by cos(zenith))'
    raise InputError(
        f'{path}: scenes.quantity is "{settings.quantity}", but the file says that it holds '
        f'{stated}{f" in {unit}" if unit else ""}. Set quantity = "{stated}"'
        f"{divided if stated == 'reflectance' else ''}, or set scenes.unit if the file is wrong."
    )


def _irradiance(
    path: str, layer: RawScene, settings: SceneSettings, satellite: str | None
) -> float | None:
    """The band's solar irradiance, in the radiance's unit times steradians, if it is known."""
    channel, kind = channel_of(path, layer, settings), unit_kind(layer.statement.unit)
    if channel not in WAVELENGTH_UM or kind == "radiance":
        return None
    # The four SEVIRIs lie within 0.4 % of their mean, which serves where none is named.
    known = [bands[channel] for name, bands in BAND_IRRADIANCE.items() if satellite in (name, None)]
    if not known:
        return None
    irradiance = sum(known) / len(known)
    return irradiance * 10 / WAVELENGTH_UM[channel] ** 2 if kind == "per_wavelength" else irradiance


@dataclass(frozen=True)
class SceneReader:
    """Reads the region's window of scenes. It can be pickled, and shared between threads."""

    settings: SceneSettings
    bounds: Bounds | None = None
    sites: tuple[Site, ...] = ()
    """Where the stations of a pixel series stand."""

    def read(self, scene: Scene) -> Image:
        """The screened image, north up and west left.

        Raises `UnusableSceneError` for one bad scene, and `InputError` where the user must act.
        """
        layer = self.layer(scene)
        satellite, delays = layer.statement.satellite, np.asarray(layer.scan_delay_s)
        factor, unit = conversion(scene.files[0], layer, self.settings, satellite, scene.time)
        encoding, fill = layer.encoding, _undeclared_fill(layer, scene.time)
        encoding = replace(encoding, fill_values=(*encoding.fill_values, *fill.counts))
        values, scale, offset = pack(layer.stored, encoding)
        if fill.noisy:
            values[values == 0] = 1
        blanked = (
            f"{n} pixel(s) of the undeclared fill value {v:g}" for v, n in fill.counts.items()
        )
        repairs = (*layer.repairs, *blanked)
        image = Image(values, scale * factor, offset * factor, unit, layer.grid, delays, satellite)
        channel = channel_of(scene.files[0], layer, self.settings)
        return screen(replace(image, repairs=repairs, channel=channel), scene.time)

    def layer(self, scene: Scene) -> RawScene:
        """The window as the file stores it, with its satellite and its line times settled."""
        # A table's rows are found by the time that they carry.
        asked = (
            replace(scene, time=scene.time + scene.lead)
            if scene.reader == "pixel_series"
            else scene
        )
        request = ReadRequest(asked, self.settings, self.bounds, self.sites)
        layer = load_format(scene.reader).read(request)
        satellite = layer.statement.satellite or _given_satellite(self.settings)
        delays = layer.scan_delay_s
        if delays is None:
            delays = modelled_delays(layer.grid, satellite, scene.time, file_name(scene.files[0]))
        statement = replace(layer.statement, satellite=satellite)
        return replace(layer, statement=statement, scan_delay_s=delays)


def _undeclared_fill(layer: RawScene, time: datetime) -> FillStatistics:
    encoding = layer.encoding
    if not encoding.scale > 0:
        return FillStatistics({})
    sunlit = partial(daylight, layer.grid, time, to_the_limb=False)
    found = find_fill(layer.stored, -encoding.offset / encoding.scale, encoding.fill_values, sunlit)
    lowest, highest = encoding.valid_range or (-np.inf, np.inf)
    return replace(found, counts={v: n for v, n in found.counts.items() if lowest <= v <= highest})


def describe(scene: Scene, settings: SceneSettings) -> SceneMetadata:
    """What a scene's file says about itself. No pixel is read, and `quantity` is not looked at."""
    return load_format(scene.reader).describe(ReadRequest(scene, settings))


def _given_satellite(settings: SceneSettings) -> str | None:
    return settings.satellite and (satellite_in(settings.satellite) or settings.satellite)
