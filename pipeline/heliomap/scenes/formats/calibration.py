"""From a file's unit to the unit of an `Image`."""

import math
from datetime import datetime

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.physics.sun import distance_factor
from heliomap.scenes.formats.layer import RawScene
from heliomap.scenes.formats.statement import unit_kind
from heliomap.scenes.satellites import BAND_IRRADIANCE, WAVELENGTH_UM, channel_in
from heliomap.scenes.scene import Unit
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
