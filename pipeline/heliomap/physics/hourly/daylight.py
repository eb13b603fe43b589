"""The sun of each hour of a day, integrated within the hour."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.clear_sky import air_mass, refracted
from heliomap.physics.cloud_index import CLEAR_SKY_LOSS
from heliomap.physics.compiled import kernel

HOURS = 24
_SUN_STEPS_AN_HOUR = 30
_STEPS = HOURS * _SUN_STEPS_AN_HOUR
_SOLSTICES = np.array(["2000-06-21", "2000-12-21"], "datetime64[D]")
_EQUATION_OF_TIME_H = 0.28
"""The most by which the true sun leads or lags the mean one."""


class HourlySun(NamedTuple):
    """(hour, place) arrays, of the sun as refraction shows it above a level horizon."""

    top: Floats
    """The hour's mean irradiance [W m-2] of level ground, if there were no air."""
    clear: Floats
    """In proportion to the clear sky's."""
    cosine: Floats
    """The mean of cos(zenith) over the part of the hour in which the sun is up; 0 at night."""
    air_mass: Floats
    """Relative, at that cosine."""


def first_hour(lat: ArrayLike, lon: ArrayLike) -> int:
    """The hour after a date's midnight in UTC at which an area's day begins, all year round.

    It is 0 if that cuts into no daylight, and else the hour nearest to the area's own midnight.
    """
    east = (np.asarray(lon, float) + 180) % 360 - 180
    longest = sun.true_day_length(_SOLSTICES[:, None], np.ravel(lat), 0).max()
    if np.abs(east).max() / 15 + longest / 2 + _EQUATION_OF_TIME_H <= 12:
        return 0
    middle = np.angle(np.exp(1j * np.radians(east)).sum(), deg=True)
    return min(-round(float(middle) / 15), 11)


def daylight(date: np.datetime64, first: ArrayLike, lat: Floats, lon: Floats) -> HourlySun:
    """The 24 hours from `first` on, at the places of rows that each share a latitude.

    `lat` is (row,); `lon` and `first` broadcast to (row, column). Along a row only the clock
    differs, so the integrals are made once a row, for an hour that starts at each solar time.
    """
    course = sun.course(date, lat[:, None], np.mean(lon, axis=-1, keepdims=True))
    angles = (np.arange(_STEPS // 2) + 0.5) * (2 * np.pi / _STEPS)
    height = refracted(course.middle + course.swing * np.cos(angles))
    mean, clear, lit = map(
        _hour_means, (height, height * height / (height + CLEAR_SKY_LOSS), height > 0)
    )
    planes = mean * course.irradiance, clear, mean, lit, air_mass(mean / np.maximum(lit, 1e-9))
    x, y, _ = sun.sun_vector(date + np.timedelta64(12, "h"))
    since_noon_h = np.asarray(first) - 12 + (lon - np.degrees(np.arctan2(y, x))) / 15
    start = np.broadcast_to(
        since_noon_h * _SUN_STEPS_AN_HOUR % _STEPS, (len(lat), np.shape(lon)[-1])
    )
    found = np.zeros((len(HourlySun._fields), HOURS, *start.shape), np.float32)
    _look_up(np.stack(planes, axis=-1, dtype=np.float32), start.astype(np.float32, "C"), found)
    return HourlySun(*found.reshape(len(found), HOURS, -1))


def _hour_means(afternoon: Array) -> Floats:
    """From a value for each step until midnight: the hour that starts at each step from noon."""
    values = np.hstack([afternoon, afternoon[:, ::-1], afternoon[:, :_SUN_STEPS_AN_HOUR]])
    sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.asarray(
        (sums[:, _SUN_STEPS_AN_HOUR:] - sums[:, :-_SUN_STEPS_AN_HOUR]) / _SUN_STEPS_AN_HOUR
    )


@kernel
def _look_up(tables: Floats, start: Floats, found: Floats) -> None:
    for row in range(len(start)):
        table = tables[row]
        for hour in range(HOURS):
            top, clear = found[0, hour, row], found[1, hour, row]
            cosine, path = found[2, hour, row], found[3, hour, row]
            for i in range(len(top)):
                whole = np.uint32(start[row, i])
                late = start[row, i] - np.float32(whole)
                early = np.float32(1) - late
                a = np.uint32((whole + np.uint32(hour * _SUN_STEPS_AN_HOUR)) % np.uint32(_STEPS))
                b = a + np.uint32(1)
                lit = early * table[a, 3] + late * table[b, 3]
                if lit > 0:
                    top[i] = early * table[a, 0] + late * table[b, 0]
                    clear[i] = early * table[a, 1] + late * table[b, 1]
                    cosine[i] = (early * table[a, 2] + late * table[b, 2]) / lit
                    path[i] = early * table[a, 4] + late * table[b, 4]
