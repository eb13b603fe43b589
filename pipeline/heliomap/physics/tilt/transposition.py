"""From a day's horizontal irradiation to that on a tilted plane. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike
from pvlib import atmosphere

from heliomap.arrays import Floats
from heliomap.physics import sun
from heliomap.physics.tilt.daylight import DaylightSteps, HorizontalIrradiance
from heliomap.physics.tilt.diffuse_fraction import DAILY_MODELS, diffuse_fraction
from heliomap.physics.tilt.sky_diffuse import SKY_MODELS, cos_incidence

DAILY_RB = "daily-rb"
"""The textbook method, named like a sky model: the day's beam times Rb, and an isotropic sky."""

_NO_BEAM_BEYOND_ZENITH = 87


def spread_day(
    clearness_index: ArrayLike, path: DaylightSteps, diffuse_model: str
) -> HorizontalIrradiance:
    """Beam and diffuse through a day whose H is `clearness_index` times H0.

    Global light follows Collares-Pereira and Rabl (1979). The diffuse light of a daily
    correlation follows the extraterrestrial (Liu and Jordan 1960).
    """
    clearness = np.asarray(clearness_index, float)[..., None]
    sunset = sun.sunset_angle_rad(path.lat, path.day)
    season = np.sin(sunset - np.pi / 3)
    shape = 0.409 + 0.5016 * season + (0.6609 - 0.4767 * season) * np.cos(path.hour_angle_rad)
    top = _scaled(path.cos_zenith, 1e6 * sun.extraterrestrial_irradiation(path.lat, path.day))
    top = top / np.maximum(path.step_s, 1e-9)
    ghi = _scaled(shape * top, clearness * _sum(top))
    if diffuse_model in DAILY_MODELS:
        fraction = diffuse_fraction(diffuse_model, clearness, path)
        beam = _scaled(np.maximum(ghi - fraction * clearness * top, 0), (1 - fraction) * _sum(ghi))
    else:
        beam = ghi * (1 - diffuse_fraction(diffuse_model, ghi / np.maximum(top, 1e-9), path))
    dni = np.minimum(beam / path.cos_zenith, _strongest_beam(path))
    return HorizontalIrradiance(path, dni, np.maximum(ghi - dni * path.cos_zenith, 0))


def _sum(steps: Floats) -> Floats:
    return np.asarray(steps.sum(axis=-1, keepdims=True))


def _scaled(shape: Floats, total: Floats) -> Floats:
    return np.asarray(shape * total / np.maximum(_sum(shape), 1e-12))


def _strongest_beam(path: DaylightSteps) -> Floats:
    """The beam through clean, dry air (Kasten 1980), and none from a sun on the horizon.

    Near the polar night twilight makes H/H0 large, which a correlation would take for sunshine.
    """
    air_mass = atmosphere.get_relative_airmass(path.zenith)
    clean = path.extraterrestrial * np.exp(-air_mass / (9.4 + 0.9 * air_mass))
    return np.where(path.zenith > _NO_BEAM_BEYOND_ZENITH, 0.0, clean)


def tilted_irradiation(
    light: HorizontalIrradiance, tilt: float, azimuth: float, sky_model: str, albedo: float
) -> Floats:
    """A day's beam, sky diffuse and ground reflection [MJ m-2] on a plane.

    A negative tilt leans the plane the other way, towards `azimuth` + 180°.
    """
    if tilt < 0:
        tilt, azimuth = -tilt, (azimuth + 180) % 360
    path = light.sun
    if sky_model == DAILY_RB:
        southward = -tilt * np.cos(np.radians(azimuth))
        ratio = daily_beam_ratio(path.lat, path.day, southward)
        beam, sky_model = light.dni * path.cos_zenith * ratio, "isotropic"
    else:
        beam = light.dni * cos_incidence(light, tilt, azimuth)
    ground = light.ghi * albedo * (1 - np.cos(np.radians(tilt))) / 2
    return path.total(beam + SKY_MODELS[sky_model](light, tilt, azimuth) + ground)


def daily_beam_ratio(lat: float, day: ArrayLike, southward_tilt: float) -> Floats:
    """Rb (Liu and Jordan 1962): a day's beam on a plane over that on the ground, with no air.

    The plane lies as the ground does at latitude `lat - southward_tilt`. Where that is beyond a
    pole, the sun reaches it in the morning and evening instead of around noon.
    """
    delta, sunset = sun.declination_rad(day), sun.sunset_angle_rad(lat, day)

    def until(hour_angle: Floats, phi: float) -> Floats:
        swing = np.cos(phi) * np.cos(delta) * np.sin(hour_angle)
        return np.asarray(hour_angle * np.sin(phi) * np.sin(delta) + swing)

    plane = np.radians(lat - southward_tilt)
    grazing = np.minimum(sun.sunset_angle_rad(lat - southward_tilt, day), sunset)
    around_noon = until(grazing, plane)
    received = around_noon if np.cos(plane) >= 0 else until(sunset, plane) - around_noon
    return np.asarray(np.maximum(received, 0) / np.maximum(until(sunset, np.radians(lat)), 1e-12))
