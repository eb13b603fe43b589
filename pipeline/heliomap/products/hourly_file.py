"""A day's hourly NetCDF file. A chunk holds all hours of a few cells, so one place reads fast."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.geo.map_grid import MapGrid
from heliomap.physics.hourly import HOURS, MISSING, HourlyIrradiance, HourQuality, first_hour
from heliomap.products import netcdf
from heliomap.products.netcdf_reading import ProductFile
from heliomap.products.netcdf_variables import flagged

_TILE = 16, 128
_COSINE = (
    "ghi = dhi + dni * c, where c is the mean cosine of the sun's apparent zenith angle over the "
    "part of the hour in which the sun is up"
)


def _irradiance(long_name: str, standard_name: str, comment: str) -> netcdf.NetcdfVariable:
    attributes = {
        "long_name": long_name,
        "standard_name": standard_name,
        "units": "W m-2",
        "cell_methods": "time: mean",
        "ancillary_variables": "quality",
        "coverage_content_type": "physicalMeasurement",
        "comment": comment,
    }
    return netcdf.NetcdfVariable(attributes, "i2", fill=MISSING)


VARIABLES = {
    "ghi": _irradiance(
        "global horizontal irradiance",
        "surface_downwelling_shortwave_flux_in_air",
        "the hours add up to the ghi of this date in the daily file",
    ),
    "dni": _irradiance(
        "direct normal irradiance",
        "surface_direct_along_beam_shortwave_flux_in_air",
        "from ghi by the DISC model (Maxwell 1987)",
    ),
    "dhi": _irradiance(
        "diffuse horizontal irradiance",
        "surface_diffuse_downwelling_shortwave_flux_in_air",
        _COSINE,
    ),
    "quality": flagged(
        "quality flags; gap: interpolated over an hour from any usable scene", HourQuality, "i1"
    ),
}


def first_hour_of(grid: MapGrid) -> int:
    """When each day of a map begins, in hours after its date's midnight in UTC."""
    return first_hour(grid.lat, grid.lon)


def strips(grid: MapGrid) -> list[slice]:
    """The rows of each line of chunks."""
    rows = grid.shape[0]
    return [slice(first, min(first + _TILE[0], rows)) for first in range(0, rows, _TILE[0])]


def write_hours(
    path: Path,
    day: date,
    grid: MapGrid,
    attributes: Mapping[str, Any],
    parts: Iterable[HourlyIrradiance],
) -> None:
    """Replace `path` with the hours of each of the grid's `strips`."""
    first = datetime.combine(day, time()) + timedelta(hours=first_hour_of(grid))
    spans = [(first + timedelta(hours=k), first + timedelta(hours=k + 1)) for k in range(HOURS)]
    tile = min(_TILE[0], grid.shape[0]), min(_TILE[1], grid.shape[1])
    layout = netcdf.NetcdfLayout(grid, VARIABLES, attributes, spans, tile=tile)
    with netcdf.writing_chunks(path, layout) as writer:
        for rows, hours in zip(strips(grid), parts, strict=True):
            for name, values in hours._asdict().items():
                writer.put_tiles(name, rows, values.reshape(HOURS, -1, grid.shape[1]))


def hours_at(file: ProductFile, cells: Sequence[tuple[int, int]]) -> HourlyIrradiance:
    """The hours of some cells. Each chunk is read once."""
    found, tiles = np.empty((len(VARIABLES), HOURS, len(cells)), np.int16), defaultdict(list)
    for at, (row, column) in enumerate(cells):
        tiles[row // _TILE[0], column // _TILE[1]].append(at)
    for own in tiles.values():
        rows, columns = np.array([cells[at] for at in own]).T
        box = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        for values, name in zip(found, VARIABLES, strict=True):
            block = file.read(name, slice(None), *box)
            values[:, own] = block[:, rows - rows.min(), columns - columns.min()]
    return HourlyIrradiance(*found)
