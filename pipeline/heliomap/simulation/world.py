"""What to simulate.

Seamless random fields with structure at every scale, as clouds and landscapes have.

The simulated land and sea.

The simulated atmosphere: a drifting deck of cloud, and haze that changes from day to day.
"""

from dataclasses import dataclass
from datetime import date
from enum import IntEnum
from functools import lru_cache

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo import terrain
from heliomap.geo.map_grid import Bounds
from heliomap.period import Period
from heliomap.physics import sun

TURKIYE = (25.5, 35.7, 45.0, 42.2)


class RandomStream(IntEnum):
    """The independent uses of random numbers."""

    CLOUDS = 1
    GROUND = 2
    WEATHER = 3
    SENSOR = 4
    SITES = 5
    INSTRUMENTS = 6


@dataclass(frozen=True)
class SnowSpell:
    """Snow that lies on high ground from one day to another, both included."""

    start: date
    end: date
    above_m: float = 1500


@dataclass(frozen=True)
class Scenario:
    """A simulated archive. What happens on a day does not depend on `start` and `end`."""

    start: date = date(2024, 4, 1)
    end: date = date(2024, 4, 30)
    """The last day, included. Days are local mean solar dates."""
    cadence_minutes: int = 120
    shape: tuple[int, int] = (24, 40)
    """Rows and columns of the smallest geostationary window that holds `bounds`."""
    bounds: Bounds = TURKIYE
    satellite_lon: float = 0.0
    station_count: int = 10
    holdout_count: int = 0
    """How many of the stations, counted from the last, the settings hold out."""
    snow: SnowSpell | None = None
    salt_lake: bool = False
    damage: bool = False
    seed: int = 0
    anisotropic: bool = False
    """Whether the land is brightest with the sun behind the satellite, and the sea glints."""

    @property
    def days(self) -> list[date]:
        """Every day from `start` to `end`."""
        return Period(self.start, self.end).days()

    def random(self, stream: RandomStream, key: int = 0) -> np.random.Generator:
        """Random numbers that depend on the seed, their use and a key (a day, a slot) alone."""
        return np.random.default_rng([self.seed, stream, key])


SIZE = 1024
_LONGEST_WAVE = SIZE / 4


@lru_cache(maxsize=4)
def fractal(seed: int, stream: int) -> Floats:
    """A periodic Gaussian field of unit variance, with a Kolmogorov (-5/3) spectrum."""
    noise = np.random.default_rng([seed, stream]).standard_normal((SIZE, SIZE))
    squared = np.fft.fftfreq(SIZE)[:, None] ** 2 + np.fft.rfftfreq(SIZE) ** 2
    field = np.fft.irfft2(np.fft.rfft2(noise) * (squared + _LONGEST_WAVE**-2) ** (-2 / 3))
    return np.asarray((field - field.mean()) / field.std(), dtype=np.float32)


def look_up(field: Floats, east_km: Array, north_km: Array, cell_km: float) -> Floats:
    """The field's values when it is tiled over the plane with cells of `cell_km`."""
    column = np.floor(east_km / cell_km).astype(np.int32) & (SIZE - 1)
    row = np.floor(north_km / cell_km).astype(np.int32) & (SIZE - 1)
    return np.asarray(field.take(row * SIZE + column))


KM_PER_DEGREE = 111.2
SEA_ALBEDO = 0.025
SALT_ALBEDO = 0.5
SNOW_ALBEDO = 0.65
BACKSCATTER = 0.2
"""Henyey and Greenstein's asymmetry, towards the sun: dry land then doubles through a day."""
SLOPE_VARIANCE = 0.003 + 0.00512 * 5
"""Of the waves under a wind of 5 m/s (Cox and Munk 1954)."""
WATER_MIRROR = 0.021
SALT_LAKE = (38.75, 33.37)
"""Latitude and longitude of Tuz Gölü, drawn as an ellipse of 80 by 45 km."""


@dataclass(frozen=True)
class SimulatedSurface:
    """What does not move, at a list of places. Arrays are float32, places on the last axis."""

    lat: Floats
    lon: Floats
    east_km: Floats
    north_km: Floats
    """Position on the plane over which the clouds drift."""
    axes: Floats
    """Earth-fixed unit vectors to the east, the north and the zenith: (3, 3, places)."""
    altitude_m: Floats
    land: Array
    bare_albedo: Floats
    anisotropic: bool

    def direction(self, vector: Floats) -> Floats:
        """East, north and up components of Earth-fixed vectors, (3, times, 1) or (3, places)."""
        x, y, z = vector.astype(np.float32)
        return np.stack([axis[0] * x + axis[1] * y + axis[2] * z for axis in self.axes])

    def albedo(self, scenario: Scenario, day: date) -> Floats:
        """The surface's albedo on a day, with any snow."""
        snow = scenario.snow
        if snow is None or not snow.start <= day <= snow.end:
            return self.bare_albedo
        covered = self.land & (self.altitude_m >= snow.above_m)
        return np.where(covered, np.float32(SNOW_ALBEDO), self.bare_albedo)

    def sheen(self, albedo: Floats, to_sun: Floats, to_satellite: Floats) -> Floats:
        """What the direct sun's reflectance adds to the albedo, between these two directions."""
        alike = sum(a * b for a, b in zip(to_sun, to_satellite, strict=True))
        lobe = (1 - BACKSCATTER**2) / (1 + BACKSCATTER**2 - 2 * BACKSCATTER * alike) ** 1.5
        sun_up, view_up = np.maximum(to_sun[2], 0.05), np.maximum(to_satellite[2], 0.05)
        # The squared secant of the tilt at which a wave mirrors the sun into the satellite.
        tilt = np.maximum((2 + 2 * alike) / (sun_up + view_up) ** 2, 1)
        waves = np.exp((1 - tilt) / SLOPE_VARIANCE) * tilt**2 / SLOPE_VARIANCE
        rough = np.where(albedo < SALT_ALBEDO, albedo * (lobe - 1), 0)
        return np.where(self.land, rough, WATER_MIRROR * waves / (4 * sun_up * view_up))


def simulate_surface(scenario: Scenario, lat: Floats, lon: Floats) -> SimulatedSurface:
    """The ground at some places: real coasts and relief, invented albedo."""
    east_km, north_km = lon * KM_PER_DEGREE * np.cos(np.radians(39)), lat * KM_PER_DEGREE
    altitude, land = terrain.altitude(lat, lon), terrain.is_land(lat, lon)
    pattern = look_up(fractal(scenario.seed, RandomStream.GROUND), east_km, north_km, 1.0)
    # Greener, so darker, away from the subtropics; barer on the plateau.
    dryness = np.clip((42 - np.abs(lat)) / 8, 0, 1) + np.clip(altitude / 3000, 0, 0.4)
    albedo = np.where(land, (0.07 + 0.08 * dryness) * np.exp(0.18 * pattern), SEA_ALBEDO)
    if scenario.salt_lake:
        albedo[np.hypot((lat - SALT_LAKE[0]) / 0.36, (lon - SALT_LAKE[1]) / 0.26) < 1] = SALT_ALBEDO
    axes = [
        sun.zenith_vector(0, lon + 90),
        sun.zenith_vector(lat + 90, lon),
        sun.zenith_vector(lat, lon),
    ]
    return SimulatedSurface(
        lat=lat.astype(np.float32),
        lon=lon.astype(np.float32),
        east_km=east_km.astype(np.float32),
        north_km=north_km.astype(np.float32),
        axes=np.array(axes, dtype=np.float32),
        altitude_m=altitude.astype(np.float32),
        land=land,
        bare_albedo=albedo.astype(np.float32),
        anisotropic=scenario.anisotropic,
    )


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
            period = layer.cell_km * SIZE
            moisture = moisture + layer.weight * look_up(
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
        pattern=fractal(scenario.seed, RandomStream.CLOUDS),
    )
