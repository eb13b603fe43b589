"""The two published forms of hourly irradiance: a day's NetCDF file, and `stations/hourly.csv`.

In the NetCDF file, a chunk holds all 24 hours of a small tile of cells, so that one place can be
read quickly. The file is written one strip at a time. A strip is the rows of one line of tiles.

The rows of the CSV table are ordered by month, then by station, then by time. A station's day is
always 24 rows. These may span two UTC dates, and the day has the date of the thirteenth row.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from io import BytesIO
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array
from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf
from heliomap.output.long_csv import TextColumn, format_rows, write_csv_text
from heliomap.output.reading import DamagedProductError, ProductFile, open_product, read_own_csv
from heliomap.period import month_of
from heliomap.physics.hourly import HOURS, MISSING, HourlyIrradiance, HourQuality, first_hour
from heliomap.tables.writing import unescape_cell

IRRADIANCES = ("ghi", "dni", "dhi")
_COLUMNS = ("station_id", "time", *IRRADIANCES, "ghi_observed", "quality")
_HEADER = ",".join(_COLUMNS).encode() + b"\n"
_TILE_ROWS, _TILE_COLUMNS = 16, 128
"""The size of a chunk of the NetCDF file [cells]."""


def _irradiance_variable(long_name: str, standard_name: str, comment: str) -> netcdf.NetcdfVariable:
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


_VARIABLES = {
    "ghi": _irradiance_variable(
        "global horizontal irradiance",
        "surface_downwelling_shortwave_flux_in_air",
        "the hours add up to the ghi of this date in the daily file, unless the later ones are "
        "missing because the day is in progress",
    ),
    "dni": _irradiance_variable(
        "direct normal irradiance",
        "surface_direct_along_beam_shortwave_flux_in_air",
        "from ghi by the DISC model (Maxwell 1987)",
    ),
    "dhi": _irradiance_variable(
        "diffuse horizontal irradiance",
        "surface_diffuse_downwelling_shortwave_flux_in_air",
        "ghi = dhi + dni * c, where c is the mean cosine of the sun's apparent zenith angle over "
        "the part of the hour in which the sun is up",
    ),
    "quality": netcdf.flag_variable(
        "quality flags; gap: interpolated over an hour from any usable scene", HourQuality, "i1"
    ),
}
"""The variables of the NetCDF file, in the order of the fields of `HourlyIrradiance`."""


def first_hour_of(grid: MapGrid) -> int:
    """Return the hour at which each day of a map begins, counted from its date's midnight UTC."""
    return first_hour(grid.lat, grid.lon)


def row_strips(grid: MapGrid) -> list[slice]:
    """Return the rows of each strip of an hourly file."""
    rows = grid.shape[0]
    return [slice(first, min(first + _TILE_ROWS, rows)) for first in range(0, rows, _TILE_ROWS)]


def write_hourly_file(
    path: Path,
    day: date,
    grid: MapGrid,
    attributes: Mapping[str, Any],
    strips: Iterable[HourlyIrradiance],
) -> None:
    """Replace a day's NetCDF file. `strips` gives the hours of each of the grid's `row_strips`."""
    start = datetime.combine(day, time()) + timedelta(hours=first_hour_of(grid))
    spans = list(pairwise(start + timedelta(hours=hour) for hour in range(HOURS + 1)))
    tile = min(_TILE_ROWS, grid.shape[0]), min(_TILE_COLUMNS, grid.shape[1])
    layout = netcdf.NetcdfLayout(grid, _VARIABLES, attributes, spans, tile=tile)
    with netcdf.writing_chunks(path, layout) as writer:
        for rows, hours in zip(row_strips(grid), strips, strict=True):
            for name, values in hours._asdict().items():
                writer.put_tiles(name, rows, values.reshape(HOURS, -1, grid.shape[1]))


def read_hours(file: ProductFile, cells: Sequence[tuple[int, int]]) -> HourlyIrradiance:
    """Read the hours of these (row, column) cells as (hour, cell). Each chunk is read only once."""
    positions_by_tile = defaultdict(list)
    for position, (row, column) in enumerate(cells):
        positions_by_tile[row // _TILE_ROWS, column // _TILE_COLUMNS].append(position)
    hours = np.empty((len(_VARIABLES), HOURS, len(cells)), np.int16)
    for positions in positions_by_tile.values():
        rows, columns = np.array([cells[position] for position in positions]).T
        box = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        for values, name in zip(hours, _VARIABLES, strict=True):
            block = file.read(name, slice(None), *box)
            values[:, positions] = block[:, rows - rows.min(), columns - columns.min()]
    return HourlyIrradiance(*hours)


def read_all_hours(path: Path, day: date, first: int) -> tuple[MapGrid, HourlyIrradiance]:
    """Read a day's file whole, as (hour, lat, lon), with the hours in the order of `first`.

    On another grid the day may begin at another `first_hour`. Night hours then change ends.
    """
    with open_product(path, only=()) as file:
        shift = int((file.times[0] - np.datetime64(day)) / np.timedelta64(1, "h")) - first
        cubes = (np.roll(file.read(name, slice(None)), shift, axis=0) for name in _VARIABLES)
        return file.grid, HourlyIrradiance(*cubes)


def missing_to_nan(values: ArrayLike) -> np.ndarray:
    """Convert stored hours to floats, with NaN where they are missing."""
    return np.where(np.equal(values, MISSING), np.nan, values)


def day_rows(ids: ArrayLike, day: date, first: ArrayLike, hours: HourlyIrradiance) -> pd.DataFrame:
    """Turn one day's (hour, station) values into table rows, with an extra column `date`.

    `first` is the `first_hour` of each station, or of all. `ghi_observed` is left empty.
    """
    station_ids = np.asarray(ids, object)
    since_midnight = np.broadcast_to(first, station_ids.shape)[:, None] + np.arange(HOURS)
    columns = {
        "station_id": station_ids.repeat(HOURS),
        "time": np.datetime64(day, "s") + since_midnight.ravel().astype("timedelta64[h]"),
        **{name: missing_to_nan(values.T.ravel()) for name, values in hours._asdict().items()},
        "ghi_observed": np.nan,
        "date": np.datetime64(day, "s"),
    }
    return pd.DataFrame(columns)


def format_hours(rows: pd.DataFrame) -> bytes:
    """Format rows, which are already in order, as lines of the CSV table without the header."""
    if rows.empty:
        return b""
    station_of_row, names = pd.factorize(rows["station_id"])
    times, time_of_row = np.unique(rows["time"].to_numpy("datetime64[m]"), return_inverse=True)
    station_column = TextColumn.of(names, station_of_row)
    time_column = TextColumn.of((f"{start}Z" for start in times), time_of_row)
    numbers = (rows[name].to_numpy(float) for name in _COLUMNS[2:])
    return format_rows([station_column, time_column, *numbers], len(rows))


def write_hourly_csv(path: Path, texts: Iterable[bytes]) -> None:
    """Replace the CSV table with the header and these formatted lines."""
    write_csv_text(path, _COLUMNS, texts)


def read_station_days(path: Path) -> Iterator[tuple[bytes, date, bytes]]:
    """Yield the id as it is written, the date and the 24 lines of each station-day of the table.

    No number is parsed, so this is quick.
    """
    try:
        with path.open("rb") as stream:
            if stream.readline() != _HEADER:
                raise ValueError("another header")
            for lines in zip(*[stream] * HOURS, strict=True):
                # Only the id can hold a comma, so the line is split from the right.
                station, noon, *_ = lines[HOURS // 2].rsplit(b",", len(_COLUMNS) - 1)
                yield station, date.fromisoformat(noon[:10].decode()), b"".join(lines)
    except ValueError as error:
        raise _damaged_table(path, error) from None


def read_table_days(path: Path) -> set[date]:
    """Return the days that have rows in the CSV table."""
    return {day for _, day, _ in read_station_days(path)}


def read_month_texts(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield each month of the CSV table as YYYY-MM, with its lines."""
    station_days = read_station_days(path)
    for month, group in groupby(station_days, lambda station_day: month_of(station_day[1])):
        yield month, b"".join(text for _, _, text in group)


def parse_hours(path: Path, text: bytes) -> pd.DataFrame:
    """Parse the lines of whole station-days into rows, with an extra column `date`.

    This is the reverse of `format_hours`. `path` is used only in the error message.
    """
    types = dict.fromkeys(_COLUMNS, float) | {"station_id": "str", "time": "str"}
    try:
        rows = read_own_csv(BytesIO(_HEADER + text), types, usecols=None)
        time_of_row, labels = pd.factorize(rows["time"])
        starts = [label.removesuffix("Z") for label in labels]
        times = np.array(starts, "datetime64[s]")[time_of_row]
    except ValueError as error:
        raise _damaged_table(path, error) from None
    dates = times[HOURS // 2 :: HOURS].astype("datetime64[D]").astype("datetime64[s]")
    return rows.assign(station_id=unescaped_ids(rows), time=times, date=dates.repeat(HOURS))


def unescaped_ids(table: pd.DataFrame) -> Array:
    """Return the `station_id` of each row of a published table, as the user gave it."""
    station_of_row, cells = pd.factorize(table["station_id"])
    return np.asarray(np.array([unescape_cell(cell) for cell in cells], object)[station_of_row])


def _damaged_table(path: Path, error: Exception) -> DamagedProductError:
    return DamagedProductError(
        f"{path}: not as a run wrote it ({error}). Restore it from a backup, or delete it and run."
    )
