"""Where the sun is, and what it delivers above the atmosphere.

What takes a day of the year follows FAO-56 (Allen et al. 1998, equations 21-25 and 34), which
station models are published against; its declination is a degree off in autumn. What takes times
or dates is the true sun, by the Astronomical Almanac's low-precision formulas (Michalsky 1988),
good to 0.02 degrees. Angles are in degrees unless a name says otherwise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats

SOLAR_CONSTANT = 0.0820e6 / 60
"""[W m-2], FAO-56's 0.0820 MJ m-2 min-1."""
SUNRISE = float(np.sin(np.radians(-50 / 60)))
"""cos(zenith) when the sun's upper edge appears: 16' of radius and 34' of refraction."""


def day_of_year(dates: ArrayLike) -> Floats:
    """1 for 1 January."""
    days = np.asarray(dates, dtype="datetime64[D]")
    return np.asarray((days - days.astype("datetime64[Y]")).astype(float) + 1)


def declination_rad(day: ArrayLike) -> Floats:
    """Solar declination [rad] on a day of the year."""
    return np.asarray(0.409 * np.sin(2 * np.pi * np.asarray(day) / 365 - 1.39))


def distance_factor(day: ArrayLike) -> Floats:
    """(mean Earth-Sun distance / distance)² on a day of the year."""
    return np.asarray(1 + 0.033 * np.cos(2 * np.pi * np.asarray(day) / 365))


def sunset_angle_rad(lat: ArrayLike, day: ArrayLike) -> Floats:
    """Hour angle of sunset [rad]: 0 in the polar night, pi in the polar day."""
    cosine = -np.tan(np.radians(lat)) * np.tan(declination_rad(day))
    return np.asarray(np.arccos(np.clip(cosine, -1, 1)))


def day_length(lat: ArrayLike, day: ArrayLike) -> Floats:
    """S [h], from sunrise to sunset."""
    return np.asarray(24 / np.pi * sunset_angle_rad(lat, day))


def extraterrestrial_irradiation(lat: ArrayLike, day: ArrayLike) -> Floats:
    """H0 [MJ m-2], a day's irradiation of a horizontal plane above the atmosphere."""
    phi, delta, sunset = np.radians(lat), declination_rad(day), sunset_angle_rad(lat, day)
    height = sunset * np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.sin(sunset)
    return np.asarray(0.0864 / np.pi * SOLAR_CONSTANT * distance_factor(day) * height)


def zenith_vector(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Earth-fixed unit vector to the zenith; the first axis is x (0° E), y (90° E), z (north)."""
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def sun_vector(times: ArrayLike) -> Floats:
    """Earth-fixed unit vector to the sun at UTC times, in the axes of `zenith_vector`."""
    days = _days_since_j2000(times)
    anomaly = _mean_anomaly_rad(days)
    ecliptic_lon = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    obliquity = np.radians(23.439 - 4e-7 * days)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic_lon), np.cos(ecliptic_lon))
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic_lon))
    sidereal = 280.46061837 + 360.98564736629 * days
    return zenith_vector(np.degrees(declination), np.degrees(ascension) - sidereal)


def cos_zenith(times: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Cosine of the sun's zenith angle, without refraction. The arguments broadcast."""
    sun, up = sun_vector(times), zenith_vector(lat, lon)
    return np.asarray(sun[0] * up[0] + sun[1] * up[1] + sun[2] * up[2])


class SunPath(NamedTuple):
    """The true sun through a day: cos(zenith) = middle + swing * cos(hour angle)."""

    middle: Floats
    swing: Floats
    irradiance: Floats
    """[W m-2] above the atmosphere, facing the sun."""

    def angle_at(self, height: float) -> Floats:
        """The hour angle [rad] at which cos(zenith) sinks to `height`; 0 or pi if it never does."""
        return np.asarray(np.arccos(np.clip((height - self.middle) / self.swing, -1, 1)))

    def sun_hours(self, above: float = 0) -> Floats:
        """The integral of cos(zenith) [h], over the time in which it exceeds `above`."""
        angle = self.angle_at(above)
        return np.asarray(24 / np.pi * (self.middle * angle + self.swing * np.sin(angle)))


def course(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> SunPath:
    """The sun's course on local dates, with the declination of noon. The arguments broadcast."""
    seconds = np.nan_to_num(43200 - 240 * ((np.asarray(lon, float) + 180) % 360 - 180))
    noon = np.asarray(dates, "datetime64[D]") + seconds.astype("timedelta64[s]")
    sine, phi = sun_vector(noon)[2], np.radians(np.asarray(lat, float))
    anomaly = _mean_anomaly_rad(_days_since_j2000(noon))
    distance = 1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)
    swing = np.cos(phi) * np.sqrt(1 - sine**2)
    return SunPath(np.sin(phi) * sine, swing, SOLAR_CONSTANT / distance**2)


def true_day_length(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """The hours for which the sun can be seen from level ground: with its disc and refraction."""
    return np.asarray(24 / np.pi * course(dates, lat, lon).angle_at(SUNRISE))


def true_extraterrestrial_irradiation(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """H0 [MJ m-2] under the true sun."""
    day = course(dates, lat, lon)
    return np.asarray(3600e-6 * day.irradiance * day.sun_hours())


def _days_since_j2000(times: ArrayLike) -> Floats:
    elapsed = np.asarray(times, dtype="datetime64[ms]") - np.datetime64("2000-01-01T12:00")
    return np.asarray(elapsed / np.timedelta64(1, "D"))


def _mean_anomaly_rad(days: Floats) -> Floats:
    return np.asarray(np.radians(357.528 + 0.9856003 * days))
