"""The sun's path from sunrise to sunset, and the light along it.

Azimuths run clockwise from north, as in pvlib. The last axis of every array is the time of day.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.physics import sun

STEPS = 24


@dataclass(frozen=True)
class DaylightSteps:
    """The middles of equal steps between sunrise and sunset at one latitude."""

    lat: float
    day: Floats
    hour_angle_rad: Floats
    cos_zenith: Floats
    azimuth: Floats
    step_s: Floats

    @property
    def zenith(self) -> Floats:
        """[degrees]"""
        return np.asarray(np.degrees(np.arccos(self.cos_zenith)))

    @property
    def extraterrestrial(self) -> Floats:
        """[W m-2] on a plane that faces the sun."""
        return sun.SOLAR_CONSTANT * sun.distance_factor(self.day)

    def total(self, irradiance: Floats) -> Floats:
        """The day's irradiation [MJ m-2] from irradiance [W m-2] at each step."""
        return np.asarray((irradiance * self.step_s).sum(axis=-1) / 1e6)


@dataclass(frozen=True)
class HorizontalIrradiance:
    """Light at the ground [W m-2] at each step of a `DaylightSteps`."""

    sun: DaylightSteps
    dni: Floats
    dhi: Floats

    @property
    def ghi(self) -> Floats:
        """Beam and diffuse on a horizontal plane."""
        return self.dni * self.sun.cos_zenith + self.dhi


def daylight(lat: float, days: ArrayLike) -> DaylightSteps:
    """The sun's path on days of the year. In the polar night the steps have no length."""
    day = np.asarray(days, float)[..., None]
    phi, delta = np.radians(lat), sun.declination_rad(day)
    sunset = sun.sunset_angle_rad(lat, day)
    omega = sunset * ((2 * np.arange(STEPS) + 1) / STEPS - 1)
    up = np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.cos(omega)
    north = np.cos(phi) * np.sin(delta) - np.sin(phi) * np.cos(delta) * np.cos(omega)
    azimuth = np.degrees(np.arctan2(-np.cos(delta) * np.sin(omega), north)) % 360
    step_s = sunset / np.pi * 86400 / STEPS
    return DaylightSteps(lat, day, omega, np.clip(up, 1e-9, 1), azimuth, step_s)


def ashrae_clear_sky(path: DaylightSteps) -> HorizontalIrradiance:
    """ASHRAE's cloudless sky: DNI = A exp(-K / cos zenith) and diffuse = C DNI.

    K and C follow the haze of the northern summer, so they shift by half a year in the south.
    """
    haze = np.sin(2 * np.pi * (path.day - 100) / 365) * (1 if path.lat >= 0 else -1)
    apparent = 1160 + 75 * np.sin(2 * np.pi * (path.day - 275) / 365)
    dni = apparent * np.exp(-(0.174 + 0.035 * haze) / path.cos_zenith)
    return HorizontalIrradiance(path, dni, (0.095 + 0.04 * haze) * dni)
