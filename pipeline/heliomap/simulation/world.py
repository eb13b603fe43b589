"""The simulated world: the scenario, its land and sea, and the weather above them.

Coasts and relief are real. Albedo and clouds are invented, from random fields that have structure
at every scale. Arrays hold a flat list of places on their last axis. A direction is a unit vector
with its east, north and up components on the first axis.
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

_LOWEST_COSINE = 0.05
"""The least cosine of a zenith angle. Like the Earth's curvature, it keeps slant paths finite."""


# The scenario


class RandomStream(IntEnum):
    """The independent uses of random numbers. The values are part of each seed."""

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
    """The altitude of the snow line [m]."""


@dataclass(frozen=True)
class Scenario:
    """The description of a simulated archive. A day's data do not depend on `start` and `end`."""

    start: date = date(2024, 4, 1)
    """The first day. Days are local mean solar dates."""
    end: date = date(2024, 4, 30)
    """The last day, which is included."""
    cadence_minutes: int = 120
    """The time from one scene to the next [min]."""
    shape: tuple[int, int] = (24, 40)
    """The rows and columns of a scene, which is the smallest window that holds `bounds`."""
    bounds: Bounds = (25.5, 35.7, 45.0, 42.2)
    """West, south, east and north of the region [°]. The default is Türkiye."""
    satellite_lon: float = 0.0
    """The longitude of the geostationary satellite [°]."""
    station_count: int = 10
    holdout_count: int = 0
    """How many of the stations, counted from the last, the settings hold out."""
    snow: SnowSpell | None = None
    salt_lake: bool = False
    """Whether Tuz Gölü is drawn, as ground that is as bright as cloud."""
    damage: bool = False
    """Whether the noon scene is missing or damaged on some days of each month."""
    seed: int = 0
    anisotropic: bool = False
    """Whether the land is brightest with the sun behind the satellite, and the sea glints."""

    @property
    def days(self) -> list[date]:
        """Every day from `start` to `end`."""
        return Period(self.start, self.end).days()

    def random(self, stream: RandomStream, key: int = 0) -> np.random.Generator:
        """Return a generator that depends only on the seed, its use, and a key such as a day."""
        return np.random.default_rng([self.seed, stream, key])


# Random fields

FIELD_SIZE = 1024
"""The side of a random field [cells]. It is a power of two, so that a bit mask wraps an index."""
_LONGEST_WAVE = FIELD_SIZE / 4
"""The wavelength [cells] beyond which the spectrum is flat."""


@lru_cache(maxsize=4)
def _fractal_field(seed: int, stream: int) -> Floats:
    """Make a square periodic Gaussian field of unit variance, with a Kolmogorov (-5/3) spectrum."""
    noise = np.random.default_rng([seed, stream]).standard_normal((FIELD_SIZE, FIELD_SIZE))
    frequency_squared = np.fft.fftfreq(FIELD_SIZE)[:, None] ** 2 + np.fft.rfftfreq(FIELD_SIZE) ** 2
    field = np.fft.irfft2(np.fft.rfft2(noise) * (frequency_squared + _LONGEST_WAVE**-2) ** (-2 / 3))
    return np.asarray((field - field.mean()) / field.std(), dtype=np.float32)


def _sample_field(field: Floats, east_km: Array, north_km: Array, cell_km: float) -> Floats:
    """Return a field's values at some points, when it tiles the plane with cells of `cell_km`."""
    column = np.floor(east_km / cell_km).astype(np.int32) & (FIELD_SIZE - 1)
    row = np.floor(north_km / cell_km).astype(np.int32) & (FIELD_SIZE - 1)
    return np.asarray(field.take(row * FIELD_SIZE + column))


# Land and sea

_KM_PER_DEGREE = 111.2
_SEA_ALBEDO = 0.025
_SALT_ALBEDO = 0.5
_SNOW_ALBEDO = 0.65
_BACKSCATTER = 0.2
"""Henyey and Greenstein's asymmetry, towards the sun. With it, dry land doubles through a day."""
_SLOPE_VARIANCE = 0.003 + 0.00512 * 5
"""The variance of the slopes of waves under a wind of 5 m/s (Cox and Munk 1954)."""
_WATER_REFLECTANCE = 0.021
"""The share of light that flat water mirrors."""
_LAKE_LAT, _LAKE_LON = 38.75, 33.37
"""The centre of the salt lake Tuz Gölü [°], which is drawn as an ellipse of 80 by 45 km."""


@dataclass(frozen=True)
class SimulatedSurface:
    """The ground at a list of places. Numbers are float32, and (places,) unless stated."""

    lat: Floats
    lon: Floats
    east_km: Floats
    north_km: Floats
    """With `east_km`, the position on the flat plane over which the clouds drift."""
    axes: Floats
    """The Earth-fixed unit vectors to the east, the north and the zenith: (3, 3, places)."""
    altitude_m: Floats
    land: Array
    """Whether each place is land."""
    bare_albedo: Floats
    """The albedo without snow."""
    anisotropic: bool
    """Whether the reflectance depends on the directions of the sun and the satellite."""

    def local_direction(self, vector: Floats) -> Floats:
        """Turn Earth-fixed vectors, (3, times, 1) or (3, places), into east, north and up."""
        x, y, z = vector.astype(np.float32)
        return np.stack([axis[0] * x + axis[1] * y + axis[2] * z for axis in self.axes])

    def albedo(self, snow: SnowSpell | None, day: date) -> Floats:
        """Return the albedo on a day, with any snow that lies then."""
        if snow is None or not snow.start <= day <= snow.end:
            return self.bare_albedo
        covered = self.land & (self.altitude_m >= snow.above_m)
        return np.where(covered, np.float32(_SNOW_ALBEDO), self.bare_albedo)

    def directional_excess(self, albedo: Floats, to_sun: Floats, to_satellite: Floats) -> Floats:
        """Return by how much the reflectance of direct sunlight exceeds the albedo.

        Land scatters back towards the sun, but salt and snow do not. The sea has a glint.
        """
        cosine = cosine_between(to_sun, to_satellite)
        lobe = (1 - _BACKSCATTER**2) / (1 + _BACKSCATTER**2 - 2 * _BACKSCATTER * cosine) ** 1.5
        backscatter = np.where(albedo < _SALT_ALBEDO, albedo * (lobe - 1), 0)
        cos_sun, cos_view = path_cosine(to_sun), path_cosine(to_satellite)
        # The squared secant of the tilt at which a wave mirrors the sun into the satellite.
        secant2 = np.maximum((2 + 2 * cosine) / (cos_sun + cos_view) ** 2, 1)
        waves = np.exp((1 - secant2) / _SLOPE_VARIANCE) * secant2**2 / _SLOPE_VARIANCE
        glint = _WATER_REFLECTANCE * waves / (4 * cos_sun * cos_view)
        return np.where(self.land, backscatter, glint)


def simulate_surface(scenario: Scenario, lat: Floats, lon: Floats) -> SimulatedSurface:
    """Build the ground at some places [°], with real coasts and relief and an invented albedo."""
    east_km = lon * _KM_PER_DEGREE * np.cos(np.radians(39))  # True to scale in central Türkiye.
    north_km = lat * _KM_PER_DEGREE
    altitude, land = terrain.altitude(lat, lon), terrain.is_land(lat, lon)
    field = _fractal_field(scenario.seed, RandomStream.GROUND)
    pattern = _sample_field(field, east_km, north_km, cell_km=1.0)
    # Land is greener, and so darker, away from the subtropics. It is barer on the plateau.
    dryness = np.clip((42 - np.abs(lat)) / 8, 0, 1) + np.clip(altitude / 3000, 0, 0.4)
    albedo = np.where(land, (0.07 + 0.08 * dryness) * np.exp(0.18 * pattern), _SEA_ALBEDO)
    if scenario.salt_lake:
        albedo[np.hypot((lat - _LAKE_LAT) / 0.36, (lon - _LAKE_LON) / 0.26) < 1] = _SALT_ALBEDO
    # East and north are the zeniths of the places that lie 90° further east and further north.
    east, north = sun.zenith_vector(0, lon + 90), sun.zenith_vector(lat + 90, lon)
    return SimulatedSurface(
        lat=lat.astype(np.float32),
        lon=lon.astype(np.float32),
        east_km=east_km.astype(np.float32),
        north_km=north_km.astype(np.float32),
        axes=np.array([east, north, sun.zenith_vector(lat, lon)], dtype=np.float32),
        altitude_m=altitude.astype(np.float32),
        land=land,
        bare_albedo=albedo.astype(np.float32),
        anisotropic=scenario.anisotropic,
    )


def path_cosine(direction: Floats) -> Floats:
    """Return the cosine of a direction's zenith angle, but at least `_LOWEST_COSINE`."""
    return np.asarray(np.maximum(direction[2], _LOWEST_COSINE))


def cosine_between(first: Floats, second: Floats) -> Floats:
    """Return the cosine of the angle between two directions."""
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


# Weather

_CLOUD_HEIGHT_KM = 3.0
_CLOUD_LAYERS = ((4.0, 31.7, 7.3, 0.92), (0.9, 19.1, -11.9, 0.39))
"""Each layer's cell size [km], its speed to the east and to the north [km/h], and its weight.

The two scales travel differently, so that clouds change shape as they move.
"""


@dataclass(frozen=True)
class Weather:
    """One day's atmosphere over some ground: a drifting deck of cloud, and haze."""

    ground: SimulatedSurface
    albedo: Floats
    """The ground's albedo on this day: (places,)."""
    haze: float
    """The extinction by the cloudless air, relative to its usual value."""
    dampness: Floats
    """Each place's tendency to cloud on this day, in standard deviations of `pattern`."""
    pattern: Floats
    """The random field that gives the clouds their shapes: (FIELD_SIZE, FIELD_SIZE)."""

    def optical_depth(self, times: Array, direction: Floats) -> Floats:
        """Return the vertical optical depth, (times, places), where a ray meets the cloud deck.

        The ray starts from the ground. The rays to the sun and to the satellite meet the deck at
        different points, which makes shadows and parallax.
        """
        hours = (times[:, None] - np.datetime64("2000-01-01")) / np.timedelta64(1, "h")
        reach_km = _CLOUD_HEIGHT_KM / path_cosine(direction)
        east = self.ground.east_km + reach_km * direction[0]
        north = self.ground.north_km + reach_km * direction[1]
        moisture = self.dampness
        for cell_km, east_km_h, north_km_h, weight in _CLOUD_LAYERS:
            # The drift is first reduced to one period, because float32 could not hold years of it.
            period = cell_km * FIELD_SIZE
            layer_east = east - (hours * east_km_h % period).astype(np.float32)
            layer_north = north - (hours * north_km_h % period).astype(np.float32)
            layer = _sample_field(self.pattern, layer_east, layer_north, cell_km)
            moisture = moisture + weight * layer
        # Cloud forms where the moisture is positive, and thickens faster than the moisture rises.
        excess = np.maximum(moisture, 0)
        return np.asarray(excess * (4 + 14 * excess))


def weather_on(scenario: Scenario, day: date, ground: SimulatedSurface) -> Weather:
    """Draw a day's weather. It is cloudier in winter, towards the pole and over mountains."""
    regime, haze = scenario.random(RandomStream.WEATHER, day.toordinal()).standard_normal(2)
    season = 0.45 * winter_index(ground.lat, day)
    poleward = 0.07 * np.clip(np.abs(ground.lat) - 39, -6, 6)
    climate = -0.25 + season + poleward + ground.altitude_m / 10_000
    return Weather(
        ground=ground,
        albedo=ground.albedo(scenario.snow, day),
        haze=float(np.exp(0.2 * haze)),
        dampness=(climate + 0.45 * regime).astype(np.float32),
        pattern=_fractal_field(scenario.seed, RandomStream.CLOUDS),
    )


def winter_index(lat: Floats, day: date) -> Floats:
    """Return 1 in late January and -1 in late July, with the opposite sign south of the equator."""
    return np.asarray(np.sign(lat) * np.cos(2 * np.pi * (day.timetuple().tm_yday - 22) / 365))
