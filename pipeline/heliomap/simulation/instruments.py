"""Light through the simulated atmosphere: what a satellite sees and what reaches the ground.

Both follow from the clouds' optical depth by the delta-Eddington two-stream solution. Neither
knows a cloud index or a regression, so a retrieval has real errors to make. Arrays are
(time, place).

What really reaches the simulated ground in a day.

A geostationary imager with SEVIRI's geometry and ten-bit counts.

Simulated ground stations and their imperfect instruments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyproj
import rasterio
from numpy.typing import ArrayLike
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from scipy import ndimage

from heliomap.arrays import Array, Floats
from heliomap.geo.terrain import altitude, is_land
from heliomap.physics import sun
from heliomap.simulation.world import (
    LOWEST_COSINE,
    RandomStream,
    Scenario,
    SimulatedSurface,
    Weather,
    simulate_surface,
    weather_on,
    winterness,
)

ASYMMETRY = 0.85
"""Of scattering by cloud droplets."""
RAYLEIGH_DEPTH = 0.055
"""At 0.635 µm and sea level."""
SCALE_HEIGHT_M = 8400


@dataclass(frozen=True)
class SurfaceIrradiance:
    """Sunlight at the ground [W m-2]."""

    global_horizontal: Floats
    direct_normal: Floats


def beam_reflectance(depth: Floats, cosine: Floats) -> Floats:
    """The share of a beam that a non-absorbing cloud sends back; the rest passes through."""
    scaled = (1 - ASYMMETRY) * depth
    scattered = 1 - np.exp(-(1 - ASYMMETRY**2) * depth / cosine)
    return np.asarray((scaled + (2 / 3 - cosine) * scattered) / (4 / 3 + scaled))


def diffuse_reflectance(depth: Floats) -> Floats:
    """The share of diffuse light that a non-absorbing cloud sends back."""
    scaled = (1 - ASYMMETRY) * depth
    return np.asarray(scaled / (4 / 3 + scaled))


def seen_from_space(weather: Weather, times: Array, to_satellite: Floats) -> Floats:
    """Reflectance as a sensor has it: not divided by cos(zenith), nor corrected for distance."""
    to_sun, distance_factor = _sunlight(weather, times)
    cosine, view = np.maximum(to_sun[2], LOWEST_COSINE), np.maximum(to_satellite[2], LOWEST_COSINE)
    in_sight = weather.optical_depth(times, to_satellite)
    in_sunlight = weather.optical_depth(times, to_sun)
    reflected = _reaching_ground(weather, in_sunlight, cosine) * weather.albedo
    if weather.ground.anisotropic:
        direct = np.exp(-(1 - ASYMMETRY**2) * (in_sunlight / cosine + in_sight / view))
        reflected += direct * weather.ground.sheen(weather.albedo, to_sun, to_satellite)
    from_ground = reflected * (1 - diffuse_reflectance(in_sight))
    below_air = beam_reflectance(in_sight, cosine) + from_ground

    # The air scatters once, with Rayleigh's phase function, and dims what lies below it.
    scattered = 1 - np.exp(-RAYLEIGH_DEPTH * weather.haze * (1 / cosine + 1 / view))
    phase = 0.75 * (1 + sum(a * b for a, b in zip(to_sun, to_satellite, strict=True)) ** 2)
    path = phase * scattered / (4 * (cosine + view))
    reflectance = path + (1 - 0.6 * scattered) * below_air
    return np.asarray(reflectance * np.maximum(to_sun[2], 0) * distance_factor)


def at_ground(weather: Weather, times: Array) -> SurfaceIrradiance:
    """Broadband irradiance, which unlike the visible band also loses light to absorption."""
    to_sun, distance_factor = _sunlight(weather, times)
    cosine = np.maximum(to_sun[2], LOWEST_COSINE)
    depth = weather.optical_depth(times, to_sun)
    air_mass = np.exp(-weather.ground.altitude_m / SCALE_HEIGHT_M) / cosine
    extinction = weather.haze * air_mass**0.7
    above = sun.SOLAR_CONSTANT * distance_factor * (to_sun[2] > 0)
    cloudless = above * to_sun[2] * 0.92 * np.exp(-0.16 * extinction)
    # A thick cloud absorbs about a tenth of the sunlight, which is a large share of what passes.
    absorbed = 0.4 * diffuse_reflectance(depth)
    return SurfaceIrradiance(
        global_horizontal=cloudless * _reaching_ground(weather, depth, cosine) * (1 - absorbed),
        direct_normal=above * np.exp(-0.36 * extinction - depth / cosine),
    )


def _reaching_ground(weather: Weather, depth: Floats, cosine: Floats) -> Floats:
    """Transmittance of the cloud, with the light that bounces between it and the ground."""
    bounces = 1 - weather.albedo * diffuse_reflectance(depth)
    return np.asarray((1 - beam_reflectance(depth, cosine)) / bounces)


def _sunlight(weather: Weather, times: Array) -> tuple[Floats, Floats]:
    column = times[:, None]
    distance_factor = sun.distance_factor(sun.day_of_year(column)).astype(np.float32)
    return weather.ground.direction(sun.sun_vector(column)), distance_factor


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
        light = at_ground(weather, times)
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


GAIN = 0.001
"""Reflectance per count, at the mean Earth-Sun distance."""
SPACE_COUNT = 51
HIGHEST_COUNT = 1023
NOISE_COUNTS = 1.0
BLUR_PIXELS = 0.6
"""Standard deviation of the optics' point-spread function."""
LABEL = "Simulated by heliomap; not an observation"

_HEIGHT_M = 35_785_831
_EQUATOR_M, _POLE_M = 6_378_169, 6_356_583.8
_DISC_M = 11_137_000
_SCAN_SECONDS = 742


class Imager:
    """Takes a scenario's scenes, north up."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        projection = pyproj.Proj(
            proj="geos", lon_0=scenario.satellite_lon, h=_HEIGHT_M, a=_EQUATOR_M, b=_POLE_M
        )
        left, bottom, right, top = _window(projection, scenario)
        rows, columns = scenario.shape
        self._blank_file = _blank_geotiff(projection, (left, bottom, right, top), scenario.shape)
        x = left + (np.arange(columns) + 0.5) * (right - left) / columns
        y = top - (np.arange(rows) + 0.5) * (top - bottom) / rows
        lon, lat = projection(*np.meshgrid(x, y), inverse=True)
        self._on_disc = np.isfinite(lat)
        self._ground = simulate_surface(scenario, lat[self._on_disc], lon[self._on_disc])
        self._to_satellite = self._ground.direction(self._lines_of_sight())
        # The disc is scanned from south to north; one moment serves for the whole window.
        self._scan_delay = np.timedelta64(round(_SCAN_SECONDS * (0.5 + y.mean() / _DISC_M)), "s")

    def slots(self, day: date) -> Array:
        """The starts of a day's scans in which the sun is up on a corner of the region."""
        west, south, east, north = self._scenario.bounds
        times = times_of_day(self._scenario, day, self._scenario.cadence_minutes)
        corners = sun.cos_zenith(times[:, None], [south, north] * 2, [west, west, east, east])
        return np.asarray(times[corners.max(axis=1) > 0])

    def scenes(self, day: date) -> Iterator[tuple[datetime, Array]]:
        """Each slot of a day with its counts; 0 is off the disc."""
        weather = weather_on(self._scenario, day, self._ground)
        for slots in batches(self.slots(day), self._ground):
            seen = seen_from_space(weather, slots + self._scan_delay, self._to_satellite)
            for slot, reflectance in zip(slots.tolist(), seen, strict=True):
                yield slot, self._digitise(reflectance, slot)

    def geotiff(self, counts: Array) -> bytes:
        """The content of a scene's file. The time is in the file's name alone."""
        with MemoryFile() as memory:
            memory.write(self._blank_file)
            with rasterio.open(memory.name, "r+", driver="GTiff") as raster:
                raster.write(counts, 1)
            return bytes(memory.getbuffer())

    def _digitise(self, reflectance: Floats, slot: datetime) -> Array:
        random = self._scenario.random(RandomStream.SENSOR, int(f"{slot:%Y%m%d%H%M}"))
        image = np.zeros(self._scenario.shape, dtype=np.float32)
        image[self._on_disc] = reflectance
        image = ndimage.gaussian_filter(image, BLUR_PIXELS, radius=1)
        noise = NOISE_COUNTS * random.standard_normal(image.shape, dtype=np.float32)
        counts = np.clip(np.rint(SPACE_COUNT + image / GAIN + noise), 1, HIGHEST_COUNT)
        return np.where(self._on_disc, counts, 0).astype(np.uint16)

    def _lines_of_sight(self) -> Floats:
        satellite = sun.zenith_vector(0, [self._scenario.satellite_lon]) * (_HEIGHT_M + _EQUATOR_M)
        lines = satellite - self._ground.axes[2] * _EQUATOR_M
        return np.asarray(lines / np.linalg.norm(lines, axis=0))


def _window(projection: pyproj.Proj, scenario: Scenario) -> tuple[int, int, int, int]:
    """Left, bottom, right and top [m] around the region, in whole kilometres."""
    west, south, east, north = scenario.bounds
    x, y = projection(*np.meshgrid(np.linspace(west, east, 50), np.linspace(south, north, 50)))
    visible = np.isfinite(x)
    if not visible.any():
        raise ValueError(f"a satellite at {scenario.satellite_lon}° cannot see {scenario.bounds}")
    x, y = x[visible] / 1000, y[visible] / 1000
    left, bottom = (int(np.floor(axis.min())) * 1000 for axis in (x, y))
    right, top = (int(np.ceil(axis.max())) * 1000 for axis in (x, y))
    return left, bottom, right, top


def _blank_geotiff(
    projection: pyproj.Proj, window: tuple[int, int, int, int], shape: tuple[int, int]
) -> bytes:
    """A georeferenced file with no pixels yet.

    GDAL takes far longer to encode this projection than a small scene, so it does so once.
    """
    (left, bottom, right, top), (rows, columns) = window, shape
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=rows,
            width=columns,
            count=1,
            dtype="uint16",
            crs=projection.srs,
            transform=Affine((right - left) / columns, 0, left, 0, (bottom - top) / rows, top),
            compress="deflate",
            predictor=2,
            sparse_ok=True,
        ) as raster:
            raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=LABEL)
        return bytes(memory.getbuffer())


CITIES = (
    ("Ankara", 39.97, 32.86, 890),
    ("İstanbul", 41.10, 28.90, 110),
    ("İzmir", 38.45, 27.21, 30),
    ("Antalya", 36.93, 30.75, 60),
    ("Samsun", 41.26, 36.30, 170),
    ("Erzurum", 39.95, 41.19, 1760),
    ("Diyarbakır", 37.90, 40.20, 670),
    ("Konya", 37.87, 32.48, 1030),
    ("Adana", 37.00, 35.34, 25),
    ("Van", 38.47, 43.39, 1730),
)
"""Name, latitude, longitude and elevation [m]."""

CALIBRATION_ERROR = 0.015
"""Standard deviation of a pyranometer's lasting relative error."""
DAILY_ERROR = 0.02
_CANDIDATE_SITES = 20_000


def site_table(scenario: Scenario) -> pd.DataFrame:
    """The cities inside the region, then as many random places on land as are still wanted."""
    west, south, east, north = scenario.bounds
    places = [city for city in CITIES if south < city[1] < north and west < city[2] < east]
    if len(places) < scenario.station_count:
        places += _random_places(scenario, scenario.station_count - len(places))
    rows = [
        (f"SIM{number:02}", f"{name} (simulated)", *position)
        for number, (name, *position) in enumerate(places[: scenario.station_count], 1)
    ]
    return pd.DataFrame(rows, columns=["station_id", "name", "lat", "lon", "elevation_m"])


def daily_table(scenario: Scenario, sites: pd.DataFrame) -> pd.DataFrame:
    """Radiation, sunshine and temperature as the stations would report them."""
    ground = simulate_surface(scenario, sites["lat"].to_numpy(), sites["lon"].to_numpy())
    elevation_m = sites["elevation_m"].to_numpy()
    days = scenario.days
    readings = np.concatenate([_readings(scenario, day, ground, elevation_m) for day in days])
    table = pd.DataFrame(readings, columns=["ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c"])
    table.insert(0, "station_id", np.tile(sites["station_id"], len(days)))
    table.insert(1, "date", np.repeat([day.isoformat() for day in days], len(sites)))
    return table


def _readings(
    scenario: Scenario, day: date, ground: SimulatedSurface, elevation_m: Floats
) -> Floats:
    count = elevation_m.size
    lasting = scenario.random(RandomStream.INSTRUMENTS).standard_normal(count)
    noise = scenario.random(RandomStream.INSTRUMENTS, day.toordinal()).standard_normal((count, 4)).T
    true = daily_sums(scenario, day, ground)
    number = sun.day_of_year(np.datetime64(day))
    ghi = true.ghi_mj_m2 * (1 + CALIBRATION_ERROR * lasting + DAILY_ERROR * noise[0])
    sunshine = np.minimum(
        true.sunshine_h * (1 + 2 * DAILY_ERROR * noise[1]), sun.day_length(ground.lat, number) - 0.1
    )
    above = np.maximum(sun.extraterrestrial_irradiation(ground.lat, number), 0.1)
    mean = 44 - 0.7 * np.abs(ground.lat) - 0.0055 * elevation_m - 10 * winterness(ground.lat, day)
    mean = mean + 2 * noise[2]
    # Clear skies and high ground both widen the day's range of temperature.
    spread = (3 + 12 * true.ghi_mj_m2 / above + elevation_m / 700) * np.exp(0.15 * noise[3])
    tenths = np.round([np.maximum(sunshine, 0), mean - spread / 2, mean + spread / 2], 1)
    return np.column_stack([np.round(ghi, 2), *tenths])


def _random_places(scenario: Scenario, count: int) -> list[tuple[str, float, float, int]]:
    west, south, east, north = scenario.bounds
    shares = scenario.random(RandomStream.SITES).uniform(0.03, 0.97, (2, _CANDIDATE_SITES))
    lat = np.round(south + (north - south) * shares[0], 3)
    lon = np.round(west + (east - west) * shares[1], 3)
    chosen = np.flatnonzero(is_land(lat, lon))[:count]
    if chosen.size < count:
        raise ValueError(f"{scenario.bounds} holds too little land for {count} more stations")
    elevation = altitude(lat, lon)
    return [(f"Site {n}", lat[i], lon[i], int(elevation[i])) for n, i in enumerate(chosen, 1)]
