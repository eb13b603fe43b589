"""A month's mean daily irradiation at every tilt, from its distribution of clearness.

The hourly models run once for each whole degree of latitude, week and clearness index. A cell of
a map then costs one small matrix product.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Floats
from heliomap.physics.sun import extraterrestrial_irradiation
from heliomap.physics.tilt.climate import CLEARNESS, MonthClimate
from heliomap.physics.tilt.daylight import HorizontalIrradiance, ashrae_clear_sky, daylight
from heliomap.physics.tilt.period import CalendarCoverage
from heliomap.physics.tilt.transposition import spread_day, tilted_irradiation

TILT_STEP = 5.0

GHI, DHI, FIXED = 0, 1, 2
CURVE = slice(3, None)
"""The last axis of a yield: horizontal, its diffuse part, the fixed plane, then `Plane.tilts`."""

DARK_H0 = 1.0
"""[MJ m-2] A month with a lower mean H0 is polar night or nearly so, and needs no data."""


@dataclass(frozen=True)
class Plane:
    """Which way panels may face, and the models of the light on them."""

    azimuth: float
    reversible: bool
    """Whether they may also lean the opposite way, which is written as a negative tilt."""
    fixed_tilt: float | None
    albedo: float
    diffuse_model: str
    sky_model: str

    @property
    def tilts(self) -> Floats:
        """The tilts at which yields are computed."""
        return np.arange(-90 if self.reversible else 0, 91, TILT_STEP)

    def facing(self, tilt: Floats) -> Floats:
        """The azimuth that goes with each signed tilt."""
        return np.asarray((self.azimuth + 180 * (tilt < 0)) % 360 + 0 * tilt, tilt.dtype)


def month_yield(climate: MonthClimate, days: Floats, plane: Plane) -> Floats:
    """(row, column, yield) [MJ m-2 a day] over `days`; NaN where the month has no data."""
    whole_days = tuple(np.round(days).astype(int).tolist())
    h0 = extraterrestrial_irradiation(climate.lat[:, None], days).mean(axis=1)
    tables = [_table(float(lat), whole_days, plane) for lat in climate.lat]
    tables_mj = (np.stack(tables) * h0[:, None, None]).astype(np.float32)
    yields = climate.weight @ tables_mj
    with np.errstate(invalid="ignore"):
        yields /= climate.weight @ np.ones((len(CLEARNESS), 1), np.float32)
    dark = h0 < DARK_H0
    yields[dark] = np.nan_to_num(yields[dark])
    return np.asarray(yields)


def clear_sky_curve(lat: float, period: CalendarCoverage, plane: Plane) -> Floats:
    """Mean daily irradiation [MJ m-2] at `Plane.tilts` if the period had ASHRAE's clear sky."""
    light = ashrae_clear_sky(daylight(lat, np.concatenate(list(period.days.values()))))
    return np.asarray(_yields(light, plane).mean(axis=0)[CURVE])


def _table(lat: float, days: tuple[int, ...], plane: Plane) -> Floats:
    """(clearness, yield) per unit of H0, between the whole degrees on either side."""
    south = min(math.floor(lat), 89)
    share = lat - south
    table = (1 - share) * _whole_degree(south, days, plane)
    table += share * _whole_degree(south + 1, days, plane)
    return np.asarray(table / max(table[-1, GHI], 1e-12))


@functools.lru_cache(maxsize=2200)
def _whole_degree(lat: int, days: tuple[int, ...], plane: Plane) -> Floats:
    """(clearness, yield) [MJ m-2] summed over the days, each week taken at its middle."""
    weeks = np.array_split(days, math.ceil(len(days) / 8))
    middles = np.array([week.mean() for week in weeks])
    light = spread_day(CLEARNESS[:, None], daylight(lat, middles), plane.diffuse_model)
    return np.asarray(np.array([len(week) for week in weeks]) @ _yields(light, plane))


def _yields(light: HorizontalIrradiance, plane: Plane) -> Floats:
    tilted = [
        tilted_irradiation(light, tilt, plane.azimuth, plane.sky_model, plane.albedo)
        for tilt in (plane.fixed_tilt or 0.0, *plane.tilts)
    ]
    return np.stack([light.sun.total(light.ghi), light.sun.total(light.dhi), *tilted], axis=-1)
