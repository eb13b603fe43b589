"""The simulated atmosphere: a drifting deck of cloud, and haze that changes from day to day."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.simulation import texture
from heliomap.simulation.ground import SimulatedSurface
from heliomap.simulation.scenario import RandomStream, Scenario

CLOUD_HEIGHT_KM = 3.0
LOWEST_COSINE = 0.05
"""Stands for the Earth's curvature, which keeps slant paths finite at the horizon."""


@dataclass(frozen=True)
class _CloudLayer:
    cell_km: float
    east_km_h: float
    north_km_h: float
    weight: float


# Two scales that travel differently, so that clouds change shape as they move.
_LAYERS = (_CloudLayer(4.0, 31.7, 7.3, 0.92), _CloudLayer(0.9, 19.1, -11.9, 0.39))


@dataclass(frozen=True)
class Weather:
    """One day's atmosphere over some ground."""

    ground: SimulatedSurface
    albedo: Floats
    haze: float
    """Extinction by the cloudless air, relative to the usual."""
    dampness: Floats
    """The day's and the place's tendency to cloud, in standard deviations of `pattern`."""
    pattern: Floats

    def optical_depth(self, times: Array, direction: Floats) -> Floats:
        """Vertical optical depth (time, place) where a ray from the ground meets the cloud deck.

        The rays to the sun and to the satellite meet it at different points, which is what
        makes shadows and parallax. `direction` holds a ray's east, north and up components.
        """
        hours = (times[:, None] - np.datetime64("2000-01-01")) / np.timedelta64(1, "h")
        reach_km = CLOUD_HEIGHT_KM / np.maximum(direction[2], LOWEST_COSINE)
        east = self.ground.east_km + reach_km * direction[0]
        north = self.ground.north_km + reach_km * direction[1]
        moisture = self.dampness
        for layer in _LAYERS:
            # Reduced to one period first: float32 could not hold years of drift.
            period = layer.cell_km * texture.SIZE
            moisture = moisture + layer.weight * texture.look_up(
                self.pattern,
                east - (hours * layer.east_km_h % period).astype(np.float32),
                north - (hours * layer.north_km_h % period).astype(np.float32),
                layer.cell_km,
            )
        excess = np.maximum(moisture, 0)
        return np.asarray(excess * (4 + 14 * excess))


def winterness(lat: Floats, day: date) -> Floats:
    """1 in late January and -1 in late July, reversed south of the equator."""
    return np.asarray(np.sign(lat) * np.cos(2 * np.pi * (day.timetuple().tm_yday - 22) / 365))


def weather_on(scenario: Scenario, day: date, ground: SimulatedSurface) -> Weather:
    """A day's weather: cloudier in winter, towards the pole and over mountains."""
    regime, haze = scenario.random(RandomStream.WEATHER, day.toordinal()).standard_normal(2)
    climate = (
        -0.25
        + 0.45 * winterness(ground.lat, day)
        + 0.07 * np.clip(np.abs(ground.lat) - 39, -6, 6)
        + ground.altitude_m / 10_000
    )
    return Weather(
        ground=ground,
        albedo=ground.albedo(scenario, day),
        haze=float(np.exp(0.2 * haze)),
        dampness=(climate + 0.45 * regime).astype(np.float32),
        pattern=texture.fractal(scenario.seed, RandomStream.CLOUDS),
    )
