"""Diffuse light from the sky on a tilted plane (Kazemzadehmarand 2023, table 2.2).

Every model takes the light at the ground, a tilt and an azimuth [degrees] and gives W m-2.
"""

from collections.abc import Callable

import numpy as np
from pvlib import irradiance

from heliomap.arrays import Floats
from heliomap.physics.tilt.daylight import HorizontalIrradiance

SkyModel = Callable[[HorizontalIrradiance, float, float], Floats]

# The limit that pvlib puts on the beam ratio: the sun one degree above the horizon.
_LOWEST_SUN = 0.01745


def cos_incidence(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Cosine of the angle between the sun and a plane's normal; 0 with the sun behind it."""
    projection = irradiance.aoi_projection(tilt, azimuth, light.sun.zenith, light.sun.azimuth)
    return np.asarray(np.maximum(projection, 0))


def _beam_ratio(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    return cos_incidence(light, tilt, azimuth) / np.maximum(light.sun.cos_zenith, _LOWEST_SUN)


def _sky_view(tilt: float) -> float:
    return float(1 + np.cos(np.radians(tilt))) / 2


def _pvlib_sky_model(model: str) -> SkyModel:
    def sky(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
        sun = light.sun
        with np.errstate(divide="ignore", invalid="ignore"):
            diffuse = irradiance.get_sky_diffuse(
                tilt, azimuth, sun.zenith, sun.azimuth, light.dni, light.ghi, light.dhi,
                dni_extra=sun.extraterrestrial, model=model,
            )  # fmt: skip
        # Perez's sky clearness is 0/0 where there is no light.
        return np.where(light.dhi > 0, diffuse, 0.0)

    return sky


def _uniform(factor: Callable[[float], float]) -> SkyModel:
    """A sky that ignores the sun: a factor of the tilt in radians."""
    return lambda light, tilt, azimuth: light.dhi * factor(np.radians(tilt))


def _bugler(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Bugler (1977): 5 % of the beam's strength comes from around the sun, out of the diffuse."""
    around_sun = np.minimum(0.05 * light.dni * light.sun.cos_zenith, light.dhi)
    background = (light.dhi - around_sun) * _sky_view(tilt)
    return np.asarray(background + around_sun * _beam_ratio(light, tilt, azimuth))


def _temps_coulson(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Temps and Coulson (1977), for clear skies: brighter at the horizon and near the sun."""
    horizon = 1 + np.sin(np.radians(tilt) / 2) ** 3
    sin_zenith = np.sqrt(1 - light.sun.cos_zenith**2)
    around_sun = 1 + cos_incidence(light, tilt, azimuth) ** 2 * sin_zenith**3
    return np.asarray(light.dhi * _sky_view(tilt) * horizon * around_sun)


def _skartveit_olseth(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Skartveit and Olseth (1986), with a free horizon: Hay's sky, and an overcast zenith."""
    around_sun = light.dni / light.sun.extraterrestrial
    zenith = np.maximum(0.3 - 2 * around_sun, 0)
    factor = (
        around_sun * _beam_ratio(light, tilt, azimuth)
        + zenith * np.cos(np.radians(tilt))
        + (1 - around_sun - zenith) * _sky_view(tilt)
    )
    return np.asarray(light.dhi * factor)


def _steven_unsworth(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Steven and Unsworth (1979), for clear skies: 51 % comes from around the sun.

    The thesis gives the background its full weight, which puts 151 % on a horizontal plane.
    """
    beta = np.radians(tilt)
    gradation = np.sin(beta) - beta * np.cos(beta) - np.pi * np.sin(beta / 2) ** 2
    background = _sky_view(tilt) - 1.74 / (1.26 * np.pi) * gradation
    return np.asarray(light.dhi * (0.51 * _beam_ratio(light, tilt, azimuth) + 0.49 * background))


def _willmott(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Willmott (1982): Hay's sky, with Revfeim's fit for the background, from 0.5 to 1."""
    beta, around_sun = np.radians(tilt), light.dni / light.sun.extraterrestrial
    background = np.clip(1.0115 - 0.20293 * beta - 0.080823 * beta**2, 0.5, 1)
    factor = around_sun * _beam_ratio(light, tilt, azimuth) + (1 - around_sun) * background
    return np.asarray(light.dhi * factor)


SKY_MODELS: dict[str, SkyModel] = {
    "badescu": _uniform(lambda beta: (3 + np.cos(2 * beta)) / 4),
    "bugler": _bugler,
    "hay-davies": _pvlib_sky_model("haydavies"),
    "hdkr": _pvlib_sky_model("reindl"),
    "isotropic": _pvlib_sky_model("isotropic"),
    "klucher": _pvlib_sky_model("klucher"),
    "koronakis": _uniform(lambda beta: (2 + np.cos(beta)) / 3),
    "liu-jordan": _pvlib_sky_model("isotropic"),
    "perez": _pvlib_sky_model("perez"),
    "reindl": _pvlib_sky_model("reindl"),
    "skartveit-olseth": _skartveit_olseth,
    "steven-unsworth": _steven_unsworth,
    "temps-coulson": _temps_coulson,
    "tian": _uniform(lambda beta: 1 - beta / np.pi),
    "willmott": _willmott,
}
