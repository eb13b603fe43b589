"""The sun's position, the day length, and the irradiation above the atmosphere.

There are two sets of formulas:

- Functions that take a day of the year follow FAO-56 (Allen et al. 1998, equations 21-25 and 34).
  The coefficients of station models are published for these formulas. Their declination is wrong
  by a degree in autumn.
- Functions that take times or dates use the *true sun*, from the low-precision formulas of the
  Astronomical Almanac (Michalsky 1988). Those are accurate to 0.02 degrees.

Angles are in degrees, unless a name ends in `_rad`. The arguments of a function broadcast.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats

SOLAR_CONSTANT = 0.0820e6 / 60
"""The solar constant of FAO-56, which is 0.0820 MJ m-2 min-1 [W m-2]."""
MJ_PER_WATT_DAY = 0.0864
"""The irradiation of a day with a mean irradiance of 1 W m-2 [MJ m-2]."""
SUNRISE_COS_ZENITH = float(np.sin(np.radians(-50 / 60)))
"""The sun's upper edge appears when its centre is 50' below the horizon: 16' for its radius and
34' for refraction."""


def day_of_year(dates: ArrayLike) -> Floats:
    """Convert dates to days of the year.

    Parameters
    ----------
    dates : array_like
        Anything that NumPy converts to datetime64[D].

    Returns
    -------
    ndarray of float
        1 for 1 January, in the shape of `dates`.
    """
    days = np.asarray(dates, dtype="datetime64[D]")
    return np.asarray((days - days.astype("datetime64[Y]")).astype(float) + 1)


def declination_rad(day: ArrayLike) -> Floats:
    """Compute the solar declination of FAO-56.

    Parameters
    ----------
    day : array_like
        The day of the year.

    Returns
    -------
    ndarray
        The declination [rad], in the shape of `day`.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    return np.asarray(0.409 * np.sin(2 * np.pi * np.asarray(day) / 365 - 1.39))


def distance_factor(day: ArrayLike) -> Floats:
    """Compute the factor by which the Earth-Sun distance changes the irradiance.

    Parameters
    ----------
    day : array_like
        The day of the year.

    Returns
    -------
    ndarray
        (mean distance / distance)², in the shape of `day`.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    return np.asarray(1 + 0.033 * np.cos(2 * np.pi * np.asarray(day) / 365))


def sunset_angle_rad(lat: ArrayLike, day: ArrayLike) -> Floats:
    """Compute the hour angle of sunset of FAO-56, which has no refraction.

    Parameters
    ----------
    lat : array_like
        The latitude [degrees].
    day : array_like
        The day of the year.

    Returns
    -------
    ndarray
        The angle [rad], in the broadcast shape. It is 0 in the polar night and pi in the polar day.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    cosine = -np.tan(np.radians(lat)) * np.tan(declination_rad(day))
    return np.asarray(np.arccos(np.clip(cosine, -1, 1)))


def day_length(lat: ArrayLike, day: ArrayLike) -> Floats:
    """Compute S, the time from sunrise to sunset of FAO-56.

    Parameters
    ----------
    lat : array_like
        The latitude [degrees].
    day : array_like
        The day of the year.

    Returns
    -------
    ndarray
        The day length [h], in the broadcast shape.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    return np.asarray(24 / np.pi * sunset_angle_rad(lat, day))


def extraterrestrial_irradiation(lat: ArrayLike, day: ArrayLike) -> Floats:
    """Compute H0 of FAO-56, the daily irradiation of a horizontal plane above the atmosphere.

    Parameters
    ----------
    lat : array_like
        The latitude [degrees].
    day : array_like
        The day of the year.

    Returns
    -------
    ndarray
        H0 [MJ m-2], in the broadcast shape.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    phi, delta, sunset = np.radians(lat), declination_rad(day), sunset_angle_rad(lat, day)
    integral = sunset * np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.sin(sunset)
    return np.asarray(MJ_PER_WATT_DAY / np.pi * SOLAR_CONSTANT * distance_factor(day) * integral)


def zenith_vector(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Compute the unit vector to the zenith of a place, in axes that are fixed to the Earth.

    Parameters
    ----------
    lat, lon : array_like
        The place [degrees].

    Returns
    -------
    ndarray, shape (3, ...)
        The components x (towards 0° E), y (towards 90° E) and z (towards the north pole).
    """
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def sun_vector(times: ArrayLike) -> Floats:
    """Compute the unit vector to the true sun.

    Parameters
    ----------
    times : array_like of datetime64
        The times [UTC].

    Returns
    -------
    ndarray, shape (3, ...)
        The components in the axes of `zenith_vector`. The last is the sine of the declination.

    References
    ----------
    Michalsky (1988).
    """
    days = _days_since_j2000(times)
    anomaly = _mean_anomaly_rad(days)
    ecliptic_lon = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    obliquity = np.radians(23.439 - 4e-7 * days)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic_lon), np.cos(ecliptic_lon))
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic_lon))
    sidereal_angle = 280.46061837 + 360.98564736629 * days
    return zenith_vector(np.degrees(declination), np.degrees(right_ascension) - sidereal_angle)


def cos_zenith(times: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Compute the cosine of the zenith angle of the true sun, without refraction.

    Parameters
    ----------
    times : array_like of datetime64
        The times [UTC].
    lat, lon : array_like
        The place [degrees].

    Returns
    -------
    ndarray
        The cosine, in the broadcast shape. It is negative at night.

    References
    ----------
    Michalsky (1988).
    """
    sun, zenith = sun_vector(times), zenith_vector(lat, lon)
    return np.asarray(sun[0] * zenith[0] + sun[1] * zenith[1] + sun[2] * zenith[2])


class SunPath(NamedTuple):
    """The path of the true sun through a day: cos(zenith) = middle + swing * cos(hour angle)."""

    middle: Floats
    """sin(latitude) * sin(declination)"""
    swing: Floats
    """cos(latitude) * cos(declination)"""
    irradiance: Floats
    """The irradiance of a plane that faces the sun, above the atmosphere [W m-2]."""

    def hour_angle_rad(self, cosine: float) -> Floats:
        """Return the hour angle at which cos(zenith) falls to a value; 0 or pi if it never does."""
        return np.asarray(np.arccos(np.clip((cosine - self.middle) / self.swing, -1, 1)))

    def sun_hours(self) -> Floats:
        """Return the integral of cos(zenith) from sunrise to sunset [h]."""
        sunset = self.hour_angle_rad(0)
        return np.asarray(24 / np.pi * (self.middle * sunset + self.swing * np.sin(sunset)))


def daily_path(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> SunPath:
    """Compute the path of the true sun through a day, with the declination of local noon.

    Parameters
    ----------
    dates : array_like of datetime64[D]
        The local dates.
    lat, lon : array_like
        The place [degrees].

    Returns
    -------
    SunPath
        Its arrays have the broadcast shape, except that `irradiance` does not depend on `lat`.

    References
    ----------
    Michalsky (1988).
    """
    # Mean noon is at 12:00 UTC in Greenwich, and 240 s earlier for each degree to the east.
    noon_s = np.nan_to_num(43200 - 240 * ((np.asarray(lon, float) + 180) % 360 - 180))
    noon = np.asarray(dates, "datetime64[D]") + noon_s.astype("timedelta64[s]")
    sin_declination = sun_vector(noon)[2]
    phi = np.radians(np.asarray(lat, float))
    anomaly = _mean_anomaly_rad(_days_since_j2000(noon))
    distance_au = 1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)
    swing = np.cos(phi) * np.sqrt(1 - sin_declination**2)
    return SunPath(np.sin(phi) * sin_declination, swing, SOLAR_CONSTANT / distance_au**2)


def true_day_length(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Compute how long the true sun is visible from level ground, with its disc and refraction.

    Parameters
    ----------
    dates : array_like of datetime64[D]
        The local dates.
    lat, lon : array_like
        The place [degrees].

    Returns
    -------
    ndarray
        The day length [h], in the broadcast shape.
    """
    return np.asarray(24 / np.pi * daily_path(dates, lat, lon).hour_angle_rad(SUNRISE_COS_ZENITH))


def true_extraterrestrial_irradiation(dates: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Compute H0, the daily horizontal irradiation above the atmosphere, for the true sun.

    Parameters
    ----------
    dates : array_like of datetime64[D]
        The local dates.
    lat, lon : array_like
        The place [degrees].

    Returns
    -------
    ndarray
        H0 [MJ m-2], in the broadcast shape.
    """
    path = daily_path(dates, lat, lon)
    return np.asarray(3600e-6 * path.irradiance * path.sun_hours())


def _days_since_j2000(times: ArrayLike) -> Floats:
    elapsed = np.asarray(times, dtype="datetime64[ms]") - np.datetime64("2000-01-01T12:00")
    return np.asarray(elapsed / np.timedelta64(1, "D"))


def _mean_anomaly_rad(days: Floats) -> Floats:
    return np.asarray(np.radians(357.528 + 0.9856003 * days))
