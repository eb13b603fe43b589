"""What a satellite and ground stations measure in the simulated world.

The module has four parts: the transfer of sunlight through the atmosphere, the true daily sums at
the ground, the imager, and the stations with their imperfect instruments.

What the satellite sees and what reaches the ground both follow from the clouds' optical depth, by
the delta-Eddington two-stream solution. Neither uses a cloud index or a regression, so a retrieval
has real errors to make. Arrays are (times, places) unless stated, and times are in UTC.
"""

from collections.abc import Iterator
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
from heliomap.simulation import world
from heliomap.simulation.world import RandomStream, Scenario, SimulatedSurface, Weather

# Sunlight in the atmosphere

_ASYMMETRY = 0.85
"""The asymmetry parameter of scattering by cloud droplets."""
_RAYLEIGH_DEPTH = 0.055
"""The Rayleigh optical depth at 0.635 µm and at sea level."""
_SCALE_HEIGHT_M = 8400
"""The height over which the air's pressure falls by a factor of e."""


def reflectance_from_space(weather: Weather, times: Array, to_satellite: Floats) -> Floats:
    """Return the visible reflectance that a satellite sees in a direction, given as (3, places).

    As from a real sensor, it is not divided by cos(zenith) or corrected for the sun's distance.
    """
    to_sun, distance_factor = _sun_geometry(weather, times)
    cos_sun, cos_view = world.path_cosine(to_sun), world.path_cosine(to_satellite)
    view_depth = weather.optical_depth(times, to_satellite)
    sun_depth = weather.optical_depth(times, to_sun)
    from_ground = _transmittance(weather, sun_depth, cos_sun) * weather.albedo
    if weather.ground.anisotropic:
        direct = np.exp(-(1 - _ASYMMETRY**2) * (sun_depth / cos_sun + view_depth / cos_view))
        excess = weather.ground.directional_excess(weather.albedo, to_sun, to_satellite)
        from_ground += direct * excess
    through_cloud = from_ground * (1 - diffuse_reflectance(view_depth))
    below_air = beam_reflectance(view_depth, cos_sun) + through_cloud

    # The air scatters once, with Rayleigh's phase function, and dims what lies below it.
    scattered = 1 - np.exp(-_RAYLEIGH_DEPTH * weather.haze * (1 / cos_sun + 1 / cos_view))
    phase = 0.75 * (1 + world.cosine_between(to_sun, to_satellite) ** 2)
    path_reflectance = phase * scattered / (4 * (cos_sun + cos_view))
    reflectance = path_reflectance + (1 - 0.6 * scattered) * below_air
    return np.asarray(reflectance * np.maximum(to_sun[2], 0) * distance_factor)


def surface_irradiance(weather: Weather, times: Array) -> tuple[Floats, Floats]:
    """Return the global horizontal and the direct normal irradiance [W m-2].

    These are broadband values, so unlike the visible band they also lose light to absorption.
    """
    to_sun, distance_factor = _sun_geometry(weather, times)
    cos_sun = world.path_cosine(to_sun)
    depth = weather.optical_depth(times, to_sun)
    air_mass = np.exp(-weather.ground.altitude_m / _SCALE_HEIGHT_M) / cos_sun
    extinction = weather.haze * air_mass**0.7
    extraterrestrial = sun.SOLAR_CONSTANT * distance_factor * (to_sun[2] > 0)
    clear_ghi = extraterrestrial * to_sun[2] * 0.92 * np.exp(-0.16 * extinction)
    # A thick cloud absorbs about a tenth of the sunlight, which is a large share of what passes.
    absorbed = 0.4 * diffuse_reflectance(depth)
    ghi = clear_ghi * _transmittance(weather, depth, cos_sun) * (1 - absorbed)
    dni = extraterrestrial * np.exp(-0.36 * extinction - depth / cos_sun)
    return ghi, dni


def beam_reflectance(depth: Floats, cos_sun: Floats) -> Floats:
    """Return the share of a beam that a non-absorbing cloud of this optical depth sends back."""
    scaled = (1 - _ASYMMETRY) * depth
    scattered = 1 - np.exp(-(1 - _ASYMMETRY**2) * depth / cos_sun)
    return np.asarray((scaled + (2 / 3 - cos_sun) * scattered) / (4 / 3 + scaled))


def diffuse_reflectance(depth: Floats) -> Floats:
    """Return the share of diffuse light that such a cloud sends back."""
    scaled = (1 - _ASYMMETRY) * depth
    return np.asarray(scaled / (4 / 3 + scaled))


def _transmittance(weather: Weather, depth: Floats, cos_sun: Floats) -> Floats:
    """Return a cloud's transmittance, with the light that bounces between it and the ground."""
    bounces = 1 - weather.albedo * diffuse_reflectance(depth)
    return np.asarray((1 - beam_reflectance(depth, cos_sun)) / bounces)


def _sun_geometry(weather: Weather, times: Array) -> tuple[Floats, Floats]:
    """Return the direction to the sun, (3, times, places), and its distance factor, (times, 1)."""
    distance_factor = sun.distance_factor(sun.day_of_year(times[:, None])).astype(np.float32)
    return weather.ground.local_direction(sun.sun_vector(times[:, None])), distance_factor


# The true daily sums

_STEP_MINUTES = 6
"""The time step with which irradiance is summed over a day."""
_SUNSHINE_THRESHOLD = 120
"""The direct normal irradiance [W m-2] above which the sun shines, as the WMO defines it."""
_VALUES_AT_ONCE = 200_000
"""The size of a (times, places) array that is computed at once."""


def true_irradiation(scenario: Scenario, day: date, lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Return a day's global irradiation [MJ m-2], free of instrument error.

    `lat` and `lon` [°] broadcast to the shape of the result, so they may span a map.
    """
    lats, lons = np.broadcast_arrays(np.asarray(lat, dtype=float), np.asarray(lon, dtype=float))
    ground = world.simulate_surface(scenario, lats.ravel(), lons.ravel())
    irradiation, _ = _daily_sums(scenario, day, ground)
    return irradiation.reshape(lats.shape)


def _daily_sums(scenario: Scenario, day: date, ground: SimulatedSurface) -> tuple[Floats, Floats]:
    """Return a day's true global irradiation [MJ m-2] and sunshine duration [h] at each place."""
    weather = world.weather_on(scenario, day, ground)
    joules, sunny_steps = np.zeros((2, ground.lat.size))
    for times in _batches(_times_of_day(scenario, day, _STEP_MINUTES), ground):
        ghi, dni = surface_irradiance(weather, times)
        joules += ghi.sum(axis=0, dtype=float) * _STEP_MINUTES * 60
        sunny_steps += (dni > _SUNSHINE_THRESHOLD).sum(axis=0)
    return joules / 1e6, sunny_steps * _STEP_MINUTES / 60


def _times_of_day(scenario: Scenario, day: date, step_minutes: int) -> Array:
    """List the UTC times that are whole multiples of a step, in the region's central solar day."""
    west, _, east, _ = scenario.bounds
    solar_lead_minutes = round((west + east) / 2 * 4)  # The Earth turns by 1° in four minutes.
    midnight = int(np.datetime64(day, "m").astype(np.int64)) - solar_lead_minutes
    first = midnight + -midnight % step_minutes
    return np.arange(first, midnight + 24 * 60, step_minutes).astype("datetime64[m]")


def _batches(times: Array, ground: SimulatedSurface) -> list[Array]:
    """Split times into runs so short that an array of (times, places) stays small."""
    length = max(1, _VALUES_AT_ONCE // ground.lat.size)
    return [times[first : first + length] for first in range(0, times.size, length)]


# The imager

GAIN = 0.001
"""The reflectance per count, at the mean Earth-Sun distance."""
SPACE_COUNT = 51
"""The count of a black scene."""
HIGHEST_COUNT = 1023
"""The count of a saturated pixel."""
LABEL = "Simulated by heliomap; not an observation"
"""The description in each scene's file, and the first comment of the settings."""

_NOISE_COUNTS = 1.0
"""The standard deviation of the sensor's noise."""
_BLUR_PIXELS = 0.6
"""The standard deviation of the optics' point-spread function."""
_HEIGHT_M = 35_785_831
"""The satellite's height above the equator."""
_EQUATOR_M, _POLE_M = 6_378_169, 6_356_583.8
"""The Earth's radii."""
_DISC_M = 11_137_000
"""The height of a full-disc image, in the coordinates of the projection."""
_SCAN_SECONDS = 742
"""The time that the scan of a full disc takes."""


class Imager:
    """A geostationary imager with SEVIRI's geometry and ten-bit counts. North is up."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        projection = pyproj.Proj(
            proj="geos", lon_0=scenario.satellite_lon, h=_HEIGHT_M, a=_EQUATOR_M, b=_POLE_M
        )
        left, bottom, right, top = _window(projection, scenario)
        rows, columns = scenario.shape
        transform = Affine((right - left) / columns, 0, left, 0, (bottom - top) / rows, top)
        self._blank_file = _blank_geotiff(projection, transform, rows, columns)
        x = left + (np.arange(columns) + 0.5) * (right - left) / columns
        y = top - (np.arange(rows) + 0.5) * (top - bottom) / rows
        lon, lat = projection(*np.meshgrid(x, y), inverse=True)
        self._on_disc = np.isfinite(lat)
        self._ground = world.simulate_surface(scenario, lat[self._on_disc], lon[self._on_disc])
        self._to_satellite = self._ground.local_direction(self._lines_of_sight())
        # The disc is scanned from south to north. One moment serves for the whole window.
        self._scan_delay = np.timedelta64(round(_SCAN_SECONDS * (0.5 + y.mean() / _DISC_M)), "s")

    def slots(self, day: date) -> Array:
        """List the starts of a day's scans in which the sun is up at a corner of the region."""
        west, south, east, north = self._scenario.bounds
        times = _times_of_day(self._scenario, day, self._scenario.cadence_minutes)
        at_corners = sun.cos_zenith(times[:, None], [south, north] * 2, [west, west, east, east])
        return np.asarray(times[at_corners.max(axis=1) > 0])

    def scenes(self, day: date) -> Iterator[tuple[datetime, Array]]:
        """Yield each slot of a day with its counts, (rows, columns). Pixels off the disc are 0."""
        weather = world.weather_on(self._scenario, day, self._ground)
        for slots in _batches(self.slots(day), self._ground):
            images = reflectance_from_space(weather, slots + self._scan_delay, self._to_satellite)
            for slot, reflectance in zip(slots.tolist(), images, strict=True):
                yield slot, self._digitise(reflectance, slot)

    def geotiff(self, counts: Array) -> bytes:
        """Encode a scene as a GeoTIFF. It holds no time, so the file's name must give that."""
        with MemoryFile() as memory:
            memory.write(self._blank_file)
            with rasterio.open(memory.name, "r+", driver="GTiff") as raster:
                raster.write(counts, 1)
            return bytes(memory.getbuffer())

    def _digitise(self, reflectance: Floats, slot: datetime) -> Array:
        """Turn the reflectances of the pixels on the disc into a blurred, noisy image of counts."""
        random = self._scenario.random(RandomStream.SENSOR, int(f"{slot:%Y%m%d%H%M}"))
        image = np.zeros(self._scenario.shape, dtype=np.float32)
        image[self._on_disc] = reflectance
        image = ndimage.gaussian_filter(image, _BLUR_PIXELS, radius=1)
        noise = _NOISE_COUNTS * random.standard_normal(image.shape, dtype=np.float32)
        counts = np.clip(np.rint(SPACE_COUNT + image / GAIN + noise), 1, HIGHEST_COUNT)
        return np.where(self._on_disc, counts, 0).astype(np.uint16)

    def _lines_of_sight(self) -> Floats:
        """Return the Earth-fixed unit vectors from each place to the satellite, (3, places)."""
        satellite = sun.zenith_vector(0, [self._scenario.satellite_lon]) * (_HEIGHT_M + _EQUATOR_M)
        lines = satellite - self._ground.axes[2] * _EQUATOR_M
        return np.asarray(lines / np.linalg.norm(lines, axis=0))


def _window(projection: pyproj.Proj, scenario: Scenario) -> tuple[int, int, int, int]:
    """Return left, bottom, right and top [m] around the region, rounded out to whole kilometres."""
    west, south, east, north = scenario.bounds
    x, y = projection(*np.meshgrid(np.linspace(west, east, 50), np.linspace(south, north, 50)))
    visible = np.isfinite(x)
    if not visible.any():
        raise ValueError(f"a satellite at {scenario.satellite_lon}° cannot see {scenario.bounds}")
    x_km, y_km = x[visible] / 1000, y[visible] / 1000
    left, bottom = (int(np.floor(axis.min())) * 1000 for axis in (x_km, y_km))
    right, top = (int(np.ceil(axis.max())) * 1000 for axis in (x_km, y_km))
    return left, bottom, right, top


def _blank_geotiff(projection: pyproj.Proj, transform: Affine, rows: int, columns: int) -> bytes:
    """Make a georeferenced file that has no pixels yet.

    GDAL takes far longer to encode this projection than a small scene, so it does so only once.
    """
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=rows,
            width=columns,
            count=1,
            dtype="uint16",
            crs=projection.srs,
            transform=transform,
            compress="deflate",
            predictor=2,
            sparse_ok=True,
        ) as raster:
            raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=LABEL)
        return bytes(memory.getbuffer())


# The stations

_CITIES = (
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
"""Name, latitude [°], longitude [°] and elevation [m]."""
_CALIBRATION_ERROR = 0.015
"""The standard deviation of a pyranometer's lasting relative error."""
_DAILY_ERROR = 0.02
"""The standard deviation of its relative error on one day. That of sunshine is twice as large."""
_CANDIDATE_SITES = 20_000
"""How many random places are drawn. It is fixed, so that more stations do not move the others."""


def site_table(scenario: Scenario) -> pd.DataFrame:
    """Make the site list: the cities inside the region, and then random places on land."""
    west, south, east, north = scenario.bounds
    places = [city for city in _CITIES if south < city[1] < north and west < city[2] < east]
    if len(places) < scenario.station_count:
        places += _random_places(scenario, scenario.station_count - len(places))
    rows = [
        (f"SIM{number:02}", f"{name} (simulated)", *position)
        for number, (name, *position) in enumerate(places[: scenario.station_count], 1)
    ]
    return pd.DataFrame(rows, columns=["station_id", "name", "lat", "lon", "elevation_m"])


def _random_places(scenario: Scenario, count: int) -> list[tuple[str, float, float, int]]:
    """Draw places on land, away from the region's edges, in the form of `_CITIES`."""
    west, south, east, north = scenario.bounds
    shares = scenario.random(RandomStream.SITES).uniform(0.03, 0.97, (2, _CANDIDATE_SITES))
    lat = np.round(south + (north - south) * shares[0], 3)
    lon = np.round(west + (east - west) * shares[1], 3)
    chosen = np.flatnonzero(is_land(lat, lon))[:count]
    if chosen.size < count:
        raise ValueError(f"{scenario.bounds} holds too little land for {count} more stations")
    names = [f"Site {number}" for number in range(1, count + 1)]
    elevations = map(int, altitude(lat, lon)[chosen])
    return list(zip(names, lat[chosen], lon[chosen], elevations, strict=True))


def daily_table(scenario: Scenario, sites: pd.DataFrame) -> pd.DataFrame:
    """Make the table of daily radiation, sunshine and temperature that the stations report."""
    ground = world.simulate_surface(scenario, sites["lat"].to_numpy(), sites["lon"].to_numpy())
    elevation_m = sites["elevation_m"].to_numpy()
    days = scenario.days
    readings = np.concatenate([_measure_day(scenario, day, ground, elevation_m) for day in days])
    table = pd.DataFrame(readings, columns=["ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c"])
    table.insert(0, "station_id", np.tile(sites["station_id"], len(days)))
    table.insert(1, "date", np.repeat([day.isoformat() for day in days], len(sites)))
    return table


def _measure_day(
    scenario: Scenario, day: date, ground: SimulatedSurface, elevation_m: Floats
) -> Floats:
    """Return irradiation [MJ m-2], sunshine [h], and Tmin and Tmax [°C], as (stations, 4)."""
    bias = scenario.random(RandomStream.INSTRUMENTS).standard_normal(elevation_m.size)
    random = scenario.random(RandomStream.INSTRUMENTS, day.toordinal())
    ghi_noise, sunshine_noise, mean_noise, range_noise = random.standard_normal((bias.size, 4)).T
    true_ghi, true_sunshine = _daily_sums(scenario, day, ground)
    lat, day_of_year = ground.lat, sun.day_of_year(np.datetime64(day))

    ghi = true_ghi * (1 + _CALIBRATION_ERROR * bias + _DAILY_ERROR * ghi_noise)
    sunshine = true_sunshine * (1 + 2 * _DAILY_ERROR * sunshine_noise)
    sunshine = np.maximum(np.minimum(sunshine, sun.day_length(lat, day_of_year) - 0.1), 0)

    t_normal = 44 - 0.7 * np.abs(lat) - 0.0055 * elevation_m - 10 * world.winter_index(lat, day)
    t_mean = t_normal + 2 * mean_noise
    # Clear skies and high ground both widen the day's range of temperature.
    h0 = np.maximum(sun.extraterrestrial_irradiation(lat, day_of_year), 0.1)
    t_range = (3 + 12 * true_ghi / h0 + elevation_m / 700) * np.exp(0.15 * range_noise)
    in_tenths = np.round([sunshine, t_mean - t_range / 2, t_mean + t_range / 2], 1)
    return np.column_stack([np.round(ghi, 2), *in_tenths])
