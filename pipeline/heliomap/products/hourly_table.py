"""`stations/hourly.csv`, a month at a time. Its rows go by month, then by station, then by time.

A station's day is always 24 rows, and has the date of the thirteenth.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from io import BytesIO
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array
from heliomap.physics.hourly import HOURS, MISSING, HourlyIrradiance
from heliomap.products.netcdf_reading import DamagedProductError
from heliomap.tables.writing import TextColumn, whole_text, without_guard, write_texts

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
        rows = pd.read_csv(
            BytesIO(_HEADER + text), dtype=types, keep_default_na=False, na_values=[""]
        )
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
