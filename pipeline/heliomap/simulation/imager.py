"""A geostationary imager with SEVIRI's geometry and ten-bit counts."""

from collections.abc import Iterator
from datetime import date, datetime

import numpy as np
import pyproj
import rasterio
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from scipy import ndimage

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.simulation import radiation
from heliomap.simulation.ground import simulate_surface
from heliomap.simulation.scenario import RandomStream, Scenario
from heliomap.simulation.truth import batches, times_of_day
from heliomap.simulation.weather import weather_on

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
            seen = radiation.seen_from_space(weather, slots + self._scan_delay, self._to_satellite)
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
