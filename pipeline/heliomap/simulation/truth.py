"""What really reaches the simulated ground in a day."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.simulation import radiation
from heliomap.simulation.ground import SimulatedSurface, simulate_surface
from heliomap.simulation.scenario import Scenario
from heliomap.simulation.weather import weather_on

STEP_MINUTES = 6
SUNSHINE_THRESHOLD = 120
"""[W m-2] of direct normal irradiance: the WMO's definition of sunshine."""
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class DailySums:
    """A day's true values at some places."""

    ghi_mj_m2: Floats
    sunshine_h: Floats


def true_irradiation(scenario: Scenario, day: date, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """H [MJ m-2] free of instrument error. `lat` and `lon` broadcast, so they may span a map."""
    lats, lons = np.broadcast_arrays(np.asarray(lat, dtype=float), np.asarray(lon, dtype=float))
    ground = simulate_surface(scenario, lats.ravel(), lons.ravel())
    return daily_sums(scenario, day, ground).ghi_mj_m2.reshape(lats.shape)


def daily_sums(scenario: Scenario, day: date, ground: SimulatedSurface) -> DailySums:
    """Irradiance and sunshine, summed over a day."""
    weather = weather_on(scenario, day, ground)
    joules, sunny_steps = np.zeros((2, ground.lat.size))
    for times in batches(times_of_day(scenario, day, STEP_MINUTES), ground):
        light = radiation.at_ground(weather, times)
        joules += light.global_horizontal.sum(axis=0, dtype=float) * STEP_MINUTES * 60
        sunny_steps += (light.direct_normal > SUNSHINE_THRESHOLD).sum(axis=0)
    return DailySums(joules / 1e6, sunny_steps * STEP_MINUTES / 60)


def times_of_day(scenario: Scenario, day: date, step_minutes: int) -> Array:
    """The whole multiples of a step, in UTC, within a solar day at the middle of the region."""
    west, _, east, _ = scenario.bounds
    midnight = int(np.datetime64(day, "m").astype(np.int64)) - round((west + east) / 2 * 4)
    first = midnight + -midnight % step_minutes
    return np.arange(first, midnight + 24 * 60, step_minutes).astype("datetime64[m]")


def batches(times: Array, ground: SimulatedSurface) -> list[Array]:
    """Runs of times short enough that an array of (time, place) stays small."""
    length = max(1, _VALUES_AT_ONCE // ground.lat.size)
    return [times[first : first + length] for first in range(0, times.size, length)]
