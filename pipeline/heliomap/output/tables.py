"""The published CSV tables: the validation at the stations, the regions and the pixel series.

The validation tables are written whole by each run. `series.csv` is updated instead, because it
can be the only copy of its values: `SeriesFile` keeps it as text, replaces the lines of one
month, and leaves all other lines exactly as they are.
"""

import csv
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.files import write_text
from heliomap.models.estimates import Estimates, Validation
from heliomap.models.scores import (
    POOLED,
    SCORE_NAMES,
    ErrorSums,
    StationMonthGroups,
    compute_scores,
)
from heliomap.output import registry
from heliomap.output.long_csv import CsvRows, TextColumn, format_rows, write_csv, write_csv_text
from heliomap.tables.writing import csv_text, unescape_cell

if TYPE_CHECKING:
    from heliomap.geo.boundaries import CellWeights


_ESTIMATE_COLUMNS = (
    "variable", "model", "station_id", "date", "observed", "estimated", "held_out", "uncertainty",
    "distance_km",
)  # fmt: skip
_METRIC_COLUMNS = ("variable", "model", "station_id", "month", "held_out", *SCORE_NAMES)
SERIES_COLUMNS = (
    "station_id", "date", "lat", "lon", "ghi_mj_m2", "sunshine_h", "ghi_uncertainty_mj_m2",
    "cloud_index", "scene_count", "quality",
)  # fmt: skip
"""The columns of series.csv."""


def write_station_tables(validation: Validation, directory: Path) -> None:
    """Write estimates.csv, metrics.csv and coefficients.csv under `directory`/stations."""
    estimates = validation.estimates
    write_csv(registry.ESTIMATES.path(directory), _ESTIMATE_COLUMNS, _estimate_rows(estimates))
    write_csv(registry.METRICS.path(directory), _METRIC_COLUMNS, _metric_rows(estimates))
    write_text(registry.COEFFICIENTS.path(directory), csv_text(validation.coefficients))


def _estimate_rows(estimates: Estimates) -> Iterator[CsvRows]:
    """Yield each model's rows of estimates.csv: the days, or months, for which it has a value."""
    dates, date_codes = estimates.rows.calendar
    dates = dates.astype("datetime64[M]" if estimates.monthly else "datetime64[D]")
    station_column = TextColumn.of(estimates.rows.station_ids, estimates.rows.station)
    date_column = TextColumn.of(dates.astype(str), date_codes)
    for (variable, name), model in sorted(estimates.models.items()):
        keys = TextColumn.of([variable]), TextColumn.of([name]), station_column, date_column
        values = model.observed, model.estimated, model.held_out, model.uncertainty
        yield CsvRows([*keys, *values, model.distance_km], wanted=~np.isnan(model.estimated))


def _metric_rows(estimates: Estimates) -> Iterator[CsvRows]:
    """Yield each model's rows of metrics.csv.

    There is a score for each station and month, and scores pooled over the stations, over the
    months and over both. Held-out estimates are scored apart from the others.
    """
    rows = estimates.rows
    months, month_codes = rows.months
    groups = StationMonthGroups.from_rows(rows, month_codes, len(months))
    # An apostrophe marks a cell as plain text, and so tells a station "all" from the pooled rows.
    stations = [f"'{name}" if name == POOLED else name for name in rows.station_ids.astype(str)]
    station_column = TextColumn.of([*stations, POOLED])
    month_column = TextColumn.of([*months.astype(str), POOLED])
    for (variable, name), model in sorted(estimates.models.items()):
        masks = {False: ~np.isnan(model.estimated) & ~model.held_out, True: model.held_out}
        held_out = np.array([flag for flag, mask in masks.items() if mask.any()])
        # The shape is (kind of sum, station, month, held out).
        sums = np.stack([groups.sum_errors(model, masks[flag]) for flag in held_out], axis=-1)
        station, month, flag_index = np.indices(sums.shape[1:]).reshape(3, -1)
        scores = compute_scores(ErrorSums(*sums.reshape(len(sums), -1)))
        keys = [TextColumn.of([variable]), TextColumn.of([name])]
        keys += [replace(station_column, codes=station), replace(month_column, codes=month)]
        yield CsvRows([*keys, held_out[flag_index], *scores.values()], wanted=scores["n"] > 0)


def region_means(
    weights: "CellWeights", month: str, ghi: Array, sunshine: Array, day_count: Array
) -> pd.DataFrame:
    """Return one month's rows of regions.csv: the area-weighted means of each region.

    The inputs are (lat, lon) maps of the month's mean daily irradiation [MJ m-2], its mean daily
    sunshine duration [h] and its number of days. `covered_fraction` is the share of a region's
    area that has a value. A region outside the map keeps its row, without values, so that every
    month has the same rows.
    """
    return pd.DataFrame(
        {
            "region": weights.names,
            "month": month,
            "ghi_mj_m2": weights.mean(ghi),
            "sunshine_h": weights.mean(sunshine),
            "day_count": weights.mean(np.where(np.isfinite(ghi), day_count, np.nan)).round(1),
            "covered_fraction": weights.covered_share(ghi).round(4),
        }
    )


@dataclass(frozen=True)
class SeriesFile:
    """The text of series.csv. Lines are found by bisection, so most of them are never parsed."""

    stations: dict[bytes, bytearray] = field(default_factory=lambda: defaultdict(bytearray))
    """Each station's lines in order of date. The key is its first cell, as the file has it."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file that is unchanged since heliomap wrote it, and therefore sorted."""
        text = path.read_bytes()
        series = cls()
        start = text.find(b"\n") + 1
        while start < len(text):
            station, _ = _station_and_date(text[start : text.index(b"\n", start)])
            end = _find_first_line(text, start, lambda other, _: other != station)  # noqa: B023
            series.stations[station] += memoryview(text)[start:end]
            start = end
        return series

    def lines(self, month: str) -> list[bytes]:
        """Return the lines of a month (YYYY-MM), for all stations."""
        texts = (bytes(text[_month_slice(text, month)]) for text in self.stations.values())
        return [line for text in texts for line in text.splitlines(keepends=True)]

    def replace(self, month: str, lines: Iterable[bytes]) -> None:
        """Replace all lines of a month (YYYY-MM) with `lines`, which may come in any order."""
        new_lines = defaultdict(list)
        for line in lines:
            new_lines[_station_and_date(line)[0]].append(line)
        for station in {*self.stations, *new_lines}:
            text = self.stations[station]
            text[_month_slice(text, month)] = b"".join(sorted(new_lines[station]))

    def write(self, path: Path) -> None:
        """Replace `path` with the lines, sorted by station and then by date."""
        stations = sorted(self.stations, key=_station_id)
        write_csv_text(path, SERIES_COLUMNS, (self.stations[station] for station in stations))


def format_series(table: pd.DataFrame) -> list[bytes]:
    """Format a table that has the `SERIES_COLUMNS` as lines of series.csv."""
    if table.empty:
        return []
    station_codes, station_ids = pd.factorize(table["station_id"])
    dates, date_codes = np.unique(table["date"].to_numpy("datetime64[D]"), return_inverse=True)
    keys = TextColumn.of(station_ids, station_codes), TextColumn.of(dates.astype(str), date_codes)
    numbers = (table[name].to_numpy() for name in SERIES_COLUMNS[2:])
    return format_rows([*keys, *numbers], len(table)).splitlines(keepends=True)


def parse_series(lines: Iterable[bytes]) -> pd.DataFrame:
    """Parse lines of series.csv. The columns `station_id` and `date` stay text."""
    text = ",".join(SERIES_COLUMNS).encode() + b"\n" + b"".join(lines)
    return pd.read_csv(
        BytesIO(text), dtype={"station_id": str, "date": str}, keep_default_na=False, na_values=[""]
    )


def date_of(line: bytes) -> str:
    """Return the date (YYYY-MM-DD) of a line of series.csv."""
    return _station_and_date(line)[1].decode()


def _station_and_date(line: bytes | bytearray) -> tuple[bytes, bytes]:
    """Return a line's first two cells. It is split from the right: an id can hold a comma."""
    station, date, *_ = bytes(line).rsplit(b",", len(SERIES_COLUMNS) - 1)
    return station, date


def _station_id(cell: bytes) -> str:
    """Decode a station's cell, without its quotes and the apostrophe that guards spreadsheets."""
    return unescape_cell(next(csv.reader([cell.decode()]))[0])


def _month_slice(text: bytearray, month: str) -> slice:
    """Find the bytes of a month in one station's lines, or the place where they would go."""
    wanted = month.encode()
    start = _find_first_line(text, 0, lambda _, date: date[:7] >= wanted)
    return slice(start, _find_first_line(text, start, lambda _, date: date[:7] > wanted))


def _find_first_line(
    text: bytes | bytearray, start: int, condition: Callable[[bytes, bytes], bool]
) -> int:
    """Return the offset of the first line from `start` on that meets `condition(station, date)`.

    All later lines must meet it too. If no line does, the result is the length of the text.
    """

    def is_met_at(offset: int) -> bool:
        line = text[text.rfind(b"\n", 0, offset) + 1 : text.index(b"\n", offset)]
        return condition(*_station_and_date(line))

    return bisect_left(range(len(text)), True, start, key=is_met_at)
