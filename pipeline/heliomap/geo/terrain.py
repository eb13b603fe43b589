"""The world grids that pvlib ships: altitude and monthly Linke turbidity, at 1/12 degree.

pvlib's own look-ups take one place a call and cost a second to import, so the files are read
here directly; the tests hold the two ways equal.

The altitude of the map's cells.
"""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.files import package_folder
from heliomap.geo.map_grid import MapGrid

CELLS_PER_DEGREE = 12
_SEA = 255


def altitude(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Altitude [m] in steps of 28 m; 0 at sea."""
    code = _look_up("Altitude.h5", "Altitude", lat, lon)
    return np.where(code == _SEA, 0.0, code * 28.0 - 450)


def is_land(lat: ArrayLike, lon: ArrayLike) -> Array:
    """Whether the altitude grid has land at a place."""
    return np.asarray(_look_up("Altitude.h5", "Altitude", lat, lon) != _SEA)


def monthly_turbidity(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """The climatological Linke turbidity, with the twelve months on a new first axis."""
    codes = _look_up("LinkeTurbidities.h5", "LinkeTurbidity", lat, lon)
    return np.asarray(np.moveaxis(codes, -1, 0).copy() / np.float32(20))


def months_around(dates: ArrayLike) -> tuple[Array, Array, Floats]:
    """The months (0-11) between whose middles the dates lie, and the second one's share."""
    days = np.asarray(dates, "datetime64[D]")
    month = days.astype("datetime64[M]")
    first = month - (days + np.timedelta64(24, "h") < _middle(month)).astype("timedelta64[M]")
    second = first + np.timedelta64(1, "M")
    share = (days + np.timedelta64(24, "h") - _middle(first)) / (_middle(second) - _middle(first))
    return first.astype(int) % 12, second.astype(int) % 12, share


def _middle(months: Array) -> Array:
    start, end = (one.astype("M8[h]") for one in (months, months + np.timedelta64(1, "M")))
    return np.asarray(start + (end - start) // 2)


def _look_up(file: str, name: str, lat: ArrayLike, lon: ArrayLike) -> Array:
    rows = np.clip((90 - np.asarray(lat)) * CELLS_PER_DEGREE, 0, 180 * CELLS_PER_DEGREE - 1)
    columns = (np.asarray(lon) + 180) % 360 * CELLS_PER_DEGREE
    rows, columns = rows.astype(np.intp), columns.astype(np.intp)
    top, left = rows.min(), columns.min()
    with h5py.File(package_folder("pvlib") / "data" / file, "r") as grids:
        window = grids[name][top : rows.max() + 1, left : columns.max() + 1]
    return np.asarray(window[rows - top, columns - left])


_DEEPEST_SEA_M, _LOWEST_LAND_M, _HIGHEST_LAND_M = -11000, -450, 8900


def altitude_on(grid: MapGrid, raster: Path | None) -> Floats:
    """Metres as (lat, lon): the mean of the user's raster where it has values, else pvlib's."""
    default = altitude(grid.lat[:, None], grid.lon).astype(np.float32)
    if raster is None:
        return default
    own = _warped(raster, grid)
    own[own < _DEEPEST_SEA_M] = np.nan
    if np.isnan(own).all():
        raise InputError(
            f"{raster}: region.elevation has no value inside the map's bounds {grid.bounds}. "
            "Give a raster that covers the region, or remove the setting."
        )
    if np.nanmax(own) > _HIGHEST_LAND_M:
        raise InputError(
            f"{raster}: region.elevation reaches {np.nanmax(own):.0f}, which is no altitude in "
            "metres. Convert it to metres, and declare its nodata value."
        )
    # Below sea level the raster may give the sea's floor, while the sun shines on its surface.
    dry = (own >= 0) | ((own >= _LOWEST_LAND_M) & (default < 0))
    return np.where(dry, own, np.where(np.isnan(own), default, np.minimum(default, 0)))


def _warped(raster: Path, grid: MapGrid) -> Floats:
    import rasterio
    from rasterio.warp import Resampling, reproject

    west, _, _, north = grid.bounds
    values = np.full(grid.shape, np.nan, np.float32)
    try:
        with rasterio.open(raster) as source:
            if source.crs is None:
                raise InputError(
                    f"{raster}: region.elevation has no coordinate system. Save it as a GeoTIFF "
                    "that has one."
                )
            reproject(
                rasterio.band(source, 1),
                values,
                dst_transform=rasterio.Affine(grid.resolution, 0, west, 0, -grid.resolution, north),
                dst_crs="EPSG:4326",
                dst_nodata=np.nan,
                resampling=Resampling.average,
            )
            return np.asarray(values[::-1] * source.scales[0] + source.offsets[0])
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{raster}: region.elevation cannot be read as a raster ({error}). Name a GeoTIFF of "
            "altitudes in metres."
        ) from None
