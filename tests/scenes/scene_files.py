"""Small scene files in each format, all showing one field that is a known function of place."""

from datetime import datetime

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio import Affine

from heliomap.config.scenes import SceneSettings
from heliomap.scenes.catalogue import build_catalogue
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import MISSING
from heliomap.scenes.sources import find_files

HEIGHT = 35785831.0
GEOS = f"+proj=geos +lon_0=0 +h={HEIGHT} +a=6378169 +b=6356583.8 +units=m"
GEOS_MAPPING = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "longitude_of_projection_origin": 0.0,
    "semi_major_axis": 6378169.0,
    "semi_minor_axis": 6356583.8,
}
STEP = 3000.403165817
SHAPE = (30, 44)
TRANSFORM = Affine(STEP, 0, 2_500_000, 0, -STEP, 3_800_000)
X = TRANSFORM.c + STEP * (np.arange(SHAPE[1]) + 0.5)
Y = TRANSFORM.f - STEP * (np.arange(SHAPE[0]) + 0.5)
LON, LAT = pyproj.Proj(GEOS)(*np.meshgrid(X, Y), inverse=True)
NOON = datetime(2024, 3, 1, 10, 15)
NAME = "MSG3_VIS006_202403011015"


def field(lat, lon):
    """A reflectance that differs from pixel to pixel, and under any flip."""
    return 0.4 + 0.15 * np.sin(2 * lat) + 0.1 * np.cos(1.5 * lon)


TRUTH = field(LAT, LON)
PACKED = np.rint(TRUTH * 1e4).astype("uint16")


def write_raster(path, values=PACKED, *, bands=None, tags=None, **profile):
    """`bands` sets attributes such as scales and units."""
    values = values[None] if values.ndim == 2 else values
    profile = {"driver": "GTiff", "crs": GEOS, "transform": TRANSFORM} | profile
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=values.dtype, **profile
    ) as dataset:
        for name, value in (bands or {}).items():
            setattr(dataset, name, value)
        dataset.update_tags(**(tags or {}))
        dataset.write(values)
    return path


PERCENT = {"scales": (0.01,), "units": ("%",)}


def dataset(values=TRUTH, name="reflectance", **attributes):
    """A CF dataset on the geostationary grid; 3-D values get a time every 15 minutes."""
    attributes = {"grid_mapping": "geos", "units": "1"} | attributes
    dims = ("time", "y", "x")[-values.ndim :]
    coords = {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"})}
    if values.ndim == 3:
        coords["time"] = np.datetime64(NOON) + np.arange(len(values)) * np.timedelta64(15, "m")
    return xr.Dataset({name: (dims, values, attributes), "geos": ((), 0, GEOS_MAPPING)}, coords)


def settings_for(files, quantity="reflectance", **more):
    return SceneSettings(files=str(files), quantity=quantity, **more)


def listed(files, **more):
    settings = settings_for(files, **more)
    return build_catalogue(find_files(settings), settings, {})


def read_all(files, bounds=None, sites=(), **more):
    reader = SceneReader(settings_for(files, **more), bounds, sites)
    archive = listed(files, **more)
    assert archive.scenes, archive.rejected
    return [reader.read(scene) for scene in archive.scenes]


def read_one(files, **more):
    (image,) = read_all(files, **more)
    return image


def signal(image):
    return np.where(image.values == MISSING, np.nan, image.values * image.scale + image.offset)


def assert_shows_the_field(image, tolerance=2e-4):
    """Every pixel holds the field's value at the place that the grid gives it, north up."""
    lat, lon = image.grid.coordinates()
    assert image.unit == "fraction"
    assert image.values.dtype == np.uint16
    assert image.values.flags.c_contiguous
    assert lat[0, 0] > lat[-1, 0]
    assert lon[0, 0] < lon[0, -1]
    np.testing.assert_allclose(signal(image), field(lat, lon), atol=tolerance)
