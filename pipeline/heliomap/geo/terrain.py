"""Altitude, land and monthly Linke turbidity, from the world grids that come with pvlib.

pvlib's own look-ups take one place in each call, and importing them takes a second. So this module
reads pvlib's files directly, and the tests check that both ways agree. The grids have a resolution
of 1/12 degree. For the altitude of the map's cells, the user can give a finer raster: see
`read_cell_altitudes`.

`lat` and `lon` are in degrees, and they broadcast.
"""

import glob
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.file_names import utf8_path
from heliomap.files import package_folder
from heliomap.geo.map_grid import MapGrid

_CELLS_PER_DEGREE = 12
_SEA = 255
"""The code for the sea in pvlib's altitude grid."""
_DEEPEST_SEA_M, _LOWEST_LAND_M, _HIGHEST_LAND_M = -11000, -450, 8900
"""The limits of what a user's raster of altitudes can really hold [m]."""


def altitude(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Look up the altitude [m]. It comes in steps of 28 m, and is 0 at sea."""
    code = _read_world_grid("Altitude.h5", "Altitude", lat, lon)
    return np.where(code == _SEA, 0.0, code * 28.0 - 450)


def is_land(lat: ArrayLike, lon: ArrayLike) -> Array:
    """Tell whether the altitude grid has land at each place."""
    return np.asarray(_read_world_grid("Altitude.h5", "Altitude", lat, lon) != _SEA)


def monthly_turbidity(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Look up the climatological Linke turbidity, with the twelve months on a new first axis."""
    codes = _read_world_grid("LinkeTurbidities.h5", "LinkeTurbidity", lat, lon)
    return np.asarray(np.moveaxis(codes, -1, 0).copy() / np.float32(20))


def _read_world_grid(file: str, dataset: str, lat: ArrayLike, lon: ArrayLike) -> Array:
    """Return the stored codes at some places. Only the rectangle around the places is read."""
    rows = np.clip((90 - np.asarray(lat)) * _CELLS_PER_DEGREE, 0, 180 * _CELLS_PER_DEGREE - 1)
    columns = (np.asarray(lon) + 180) % 360 * _CELLS_PER_DEGREE
    rows, columns = rows.astype(np.intp), columns.astype(np.intp)
    top, left = rows.min(), columns.min()
    with h5py.File(package_folder("pvlib") / "data" / file, "r") as grids:
        window = grids[dataset][top : rows.max() + 1, left : columns.max() + 1]
    return np.asarray(window[rows - top, columns - left])


def months_around(dates: ArrayLike) -> tuple[Array, Array, Floats]:
    """Find the weights that interpolate monthly values, such as the turbidity, to dates.

    Return the two months (0 to 11) between whose middles the end of each day lies, and the weight
    of the second month.
    """
    days = np.asarray(dates, "datetime64[D]")
    day_end = days + np.timedelta64(24, "h")
    month = days.astype("datetime64[M]")
    first = month - (day_end < _mid_month(month)).astype("timedelta64[M]")
    second = first + np.timedelta64(1, "M")
    weight = (day_end - _mid_month(first)) / (_mid_month(second) - _mid_month(first))
    return first.astype(int) % 12, second.astype(int) % 12, weight


def _mid_month(months: Array) -> Array:
    start, end = months.astype("M8[h]"), (months + np.timedelta64(1, "M")).astype("M8[h]")
    return np.asarray(start + (end - start) // 2)


def read_cell_altitudes(grid: MapGrid, raster: Path | None) -> Floats:
    """Return the altitude [m] of each map cell, as (lat, lon).

    It is the mean of the user's raster where that has values, and pvlib's altitude elsewhere.
    """
    default = altitude(grid.lat[:, None], grid.lon).astype(np.float32)
    if raster is None:
        return default
    metres = _average_raster(raster, grid)
    metres[metres < _DEEPEST_SEA_M] = np.nan
    if np.isnan(metres).all():
        raise InputError(
            f"{raster}: region.elevation has no value inside the map's bounds {grid.bounds}. "
            "Give a raster that covers the region, or remove the setting."
        )
    if np.nanmax(metres) > _HIGHEST_LAND_M:
        raise InputError(
            f"{raster}: region.elevation reaches {np.nanmax(metres):.0f}, which is no altitude in "
            "metres. Convert it to metres, and declare its nodata value."
        )
    # Below sea level the raster may give the sea floor, but the sun shines on the surface. So a
    # negative value counts only where pvlib has land below sea level too.
    on_land = (metres >= 0) | ((metres >= _LOWEST_LAND_M) & (default < 0))
    return np.where(on_land, metres, np.where(np.isnan(metres), default, np.minimum(default, 0)))


def _average_raster(raster: Path, grid: MapGrid) -> Floats:
    """Average the first band of a raster over each map cell. NaN where it has no value."""
    import rasterio
    from rasterio.warp import Resampling, reproject

    west, _, _, north = grid.bounds
    values = np.full(grid.shape, np.nan, np.float32)
    sidecars = raster.parent.glob(f"{glob.escape(raster.stem)}.*")
    try:
        with utf8_path(raster, sidecars) as name, rasterio.open(name) as source:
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
