"""A day's hourly NetCDF file. A chunk holds all hours of a few cells, so one place reads fast.

`stations/hourly.csv`, a month at a time. Its rows go by month, then by station, then by time.

A station's day is always 24 rows, and has the date of the thirteenth.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from io import BytesIO
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array
from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf
from heliomap.output.long_csv import TextColumn, whole_text, write_texts
from heliomap.output.netcdf import flagged
from heliomap.output.reading import DamagedProductError, ProductFile, read_own_csv
from heliomap.physics.hourly import HOURS, MISSING, HourlyIrradiance, HourQuality, first_hour
from heliomap.tables.writing import without_guard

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


IRRADIANCES = ("ghi", "dni", "dhi")
COLUMNS = ("station_id", "time", *IRRADIANCES, "ghi_observed", "quality")
_HEADER = ",".join(COLUMNS).encode() + b"\n"


def station_days(path: Path) -> Iterator[tuple[bytes, date, bytes]]:
    """Each station's cell, day and rows, with no number parsed."""
    try:
        with path.open("rb") as stream:
            if stream.readline() != _HEADER:
                raise ValueError("another header")
            for lines in zip(*[stream] * HOURS, strict=True):
                cell, noon, *_ = lines[HOURS // 2].rsplit(b",", len(COLUMNS) - 1)
                yield cell, date.fromisoformat(noon[:10].decode()), b"".join(lines)
    except ValueError as error:
        raise _damaged(path, error) from None


def month_texts(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each month's rows."""
    for (year, month), own in groupby(station_days(path), lambda one: (one[1].year, one[1].month)):
        yield f"{year:04}-{month:02}", b"".join(text for _, _, text in own)


def write_table(path: Path, texts: Iterable[bytes]) -> None:
    """Replace `path` with these rows."""
    write_texts(path, COLUMNS, texts)


def rows_of(
    station_ids: ArrayLike, day: date, first: ArrayLike, hours: HourlyIrradiance
) -> pd.DataFrame:
    """A day's rows with their `date`. Each station's hours begin at its `first`."""
    ids = np.asarray(station_ids, object)
    since = np.broadcast_to(first, ids.shape)[:, None] + np.arange(HOURS)
    return pd.DataFrame(
        {
            "station_id": ids.repeat(HOURS),
            "time": np.datetime64(day, "s") + since.ravel().astype("timedelta64[h]"),
            **{name: as_floats(values.T.ravel()) for name, values in hours._asdict().items()},
            "ghi_observed": np.nan,
            "date": np.datetime64(day, "s"),
        }
    )


def as_floats(values: ArrayLike) -> np.ndarray:
    """Stored hours, with NaN where they are missing."""
    return np.where(np.equal(values, MISSING), np.nan, values)


def as_text(rows: pd.DataFrame) -> bytes:
    """Of a month's rows in order."""
    if rows.empty:
        return b""
    station, names = pd.factorize(rows["station_id"])
    times, time = np.unique(rows["time"].to_numpy("datetime64[m]"), return_inverse=True)
    place = TextColumn.of(names, station), TextColumn.of((f"{one}Z" for one in times), time)
    numbers = (rows[name].to_numpy(float) for name in COLUMNS[2:])
    return whole_text([*place, *numbers], len(rows))


def as_rows(path: Path, text: bytes) -> pd.DataFrame:
    """What `as_text` was given. `path` is for the message."""
    types = dict.fromkeys(COLUMNS, float) | dict.fromkeys(COLUMNS[:2], "str")
    try:
        rows = read_own_csv(BytesIO(_HEADER + text), types, usecols=None)
        time, labels = pd.factorize(rows["time"])
        times = np.array([label.removesuffix("Z") for label in labels], "datetime64[s]")[time]
    except ValueError as error:
        raise _damaged(path, error) from None
    dates = times[HOURS // 2 :: HOURS].astype("datetime64[D]").repeat(HOURS)
    return rows.assign(station_id=station_ids(rows), time=times, date=dates.astype("datetime64[s]"))


def station_ids(table: pd.DataFrame) -> Array:
    """The ids of a published table's rows, as the user gave them."""
    station, cells = pd.factorize(table["station_id"])
    return np.asarray(np.array([without_guard(cell) for cell in cells], object)[station])


def _damaged(path: Path, error: Exception) -> DamagedProductError:
    return DamagedProductError(
        f"{path}: not as a run wrote it ({error}). Restore it from a backup, or delete it and run."
    )
