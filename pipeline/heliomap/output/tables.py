"""The tables under `stations/`.

The rows of regions.csv.

`series.csv` as text, in which a month's rows are replaced and no other row is even parsed.
"""

import csv
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.files import write_text
from heliomap.models.estimates import Estimates, StationDays, Validation
from heliomap.models.scores import POOLED, SCORES, ErrorSums, StationMonthGroups, scores_from
from heliomap.output import registry
from heliomap.output.long_csv import Column, CsvRows, TextColumn, whole_text, write_csv, write_texts
from heliomap.tables.writing import csv_text, without_guard

if TYPE_CHECKING:
    from heliomap.geo.boundaries import CellWeights


_ESTIMATES = (
    "variable", "model", "station_id", "date", "observed", "estimated", "held_out", "uncertainty",
    "distance_km",
)  # fmt: skip
_METRICS = ("variable", "model", "station_id", "month", "held_out", *SCORES)


def write_station_tables(validation: Validation, directory: Path) -> None:
    """Write estimates.csv, metrics.csv and coefficients.csv."""
    estimates = validation.estimates
    write_csv(registry.ESTIMATES.path(directory), _ESTIMATES, _estimate_rows(estimates))
    write_csv(registry.METRICS.path(directory), _METRICS, _metric_rows(estimates))
    write_text(registry.COEFFICIENTS.path(directory), csv_text(validation.coefficients))


def _station_day_columns(rows: StationDays, unit: str) -> list[TextColumn]:
    dates, day = rows.calendar
    texts = dates.astype(f"datetime64[{unit}]").astype(str)
    return [TextColumn.of(rows.station_ids, rows.station), TextColumn.of(texts, day)]


def _estimate_rows(estimates: Estimates) -> Iterator[CsvRows]:
    place = _station_day_columns(estimates.rows, "M" if estimates.monthly else "D")
    for name, one in sorted(estimates.models.items()):
        values = one.observed, one.estimated, one.held_out, one.uncertainty, one.distance_km
        yield CsvRows(
            [*(TextColumn.of([text]) for text in name), *place, *values], ~np.isnan(one.estimated)
        )


def _metric_rows(estimates: Estimates) -> Iterator[CsvRows]:
    """Each model's scores by station and month, and pooled over either and both."""
    rows = estimates.rows
    months, month = rows.months
    cells = StationMonthGroups.of(rows, month, len(months))
    labels = [TextColumn.of([*names.astype(str), POOLED]) for names in (rows.station_ids, months)]
    for name, one in sorted(estimates.models.items()):
        kinds = {False: ~np.isnan(one.estimated) & ~one.held_out, True: one.held_out}
        flags = np.array([flag for flag, used in kinds.items() if used.any()])
        sums = np.stack([cells.moments(one, kinds[flag]) for flag in flags], axis=-1)
        *place, flag = np.indices(sums.shape[1:]).reshape(3, -1)
        scores = scores_from(ErrorSums(*sums.reshape(len(sums), -1)))
        keys = (replace(words, codes=at) for words, at in zip(labels, place, strict=True))
        columns: list[Column] = [
            *(TextColumn.of([text]) for text in name),
            *keys,
            flags[flag],
            *scores.values(),
        ]
        yield CsvRows(columns, scores["n"] > 0)


def region_means(
    weights: "CellWeights", month: str, ghi: Array, sunshine: Array, day_count: Array
) -> pd.DataFrame:
    """One month's area-weighted means of daily values, a row for every region.

    `covered_fraction` is the share of the region's area behind its mean. A region beside the
    map keeps its row, with no values, so that every month has the same rows.
    """
    return pd.DataFrame(
        {
            "region": weights.names,
            "month": month,
            "ghi_mj_m2": weights.mean(ghi),
            "sunshine_h": weights.mean(sunshine),
            "day_count": weights.mean(np.where(np.isfinite(ghi), day_count, np.nan)).round(1),
            "covered_fraction": weights.covered(ghi).round(4),
        }
    )


COLUMNS = (
    "station_id", "date", "lat", "lon", "ghi_mj_m2", "sunshine_h", "ghi_uncertainty_mj_m2",
    "cloud_index", "scene_count", "quality",
)  # fmt: skip
_HEADER = ",".join(COLUMNS).encode() + b"\n"


@dataclass(frozen=True)
class SeriesFile:
    """Each station's lines, in order of date, under its cell."""

    stations: dict[bytes, bytearray] = field(default_factory=lambda: defaultdict(bytearray))

    @classmethod
    def read(cls, path: Path) -> "SeriesFile":
        """Of a file that is as it was published."""
        text, series = path.read_bytes(), cls()
        start = text.find(b"\n") + 1
        while start < len(text):
            cell = _station_and_date(text[start : text.index(b"\n", start)])[0]
            end = _first(text, start, lambda station, _: station != cell)  # noqa: B023
            series.stations[cell] += memoryview(text)[start:end]
            start = end
        return series

    def lines(self, month: str) -> list[bytes]:
        """The month's rows."""
        texts = (bytes(text[_span(text, month)]) for text in self.stations.values())
        return [line for text in texts for line in text.splitlines(keepends=True)]

    def replace(self, month: str, lines: Iterable[bytes]) -> None:
        """Put these rows, in any order, in place of the month's."""
        own = defaultdict(list)
        for line in lines:
            own[_station_and_date(line)[0]].append(line)
        for cell in {*self.stations, *own}:
            text = self.stations[cell]
            text[_span(text, month)] = b"".join(sorted(own[cell]))

    def write(self, path: Path) -> None:
        """In order of station, then date."""
        cells = sorted(self.stations, key=_name)
        write_texts(path, COLUMNS, (self.stations[cell] for cell in cells))


def as_lines(table: pd.DataFrame) -> list[bytes]:
    """The rows of a table with `COLUMNS`."""
    if table.empty:
        return []
    station, names = pd.factorize(table["station_id"])
    dates, day = np.unique(table["date"].to_numpy("datetime64[D]"), return_inverse=True)
    place = TextColumn.of(names, station), TextColumn.of(dates.astype(str), day)
    numbers = (table[name].to_numpy() for name in COLUMNS[2:])
    return whole_text([*place, *numbers], len(table)).splitlines(keepends=True)


def as_table(lines: Iterable[bytes]) -> pd.DataFrame:
    """With `station_id` and `date` as text."""
    place = dict.fromkeys(COLUMNS[:2], str)
    return pd.read_csv(BytesIO(_HEADER + b"".join(lines)), converters=place)


def keeping_values(old: Iterable[bytes], new: Iterable[bytes]) -> tuple[list[bytes], list[str]]:
    """The new rows, but the old one where only that has a value; and the stations of those."""
    valued = {_station_and_date(line): line for line in old if _has_value(line)}
    rows = [
        (line, None if _has_value(line) else valued.get(_station_and_date(line))) for line in new
    ]
    stations = {_name(_station_and_date(kept)[0]) for _, kept in rows if kept}
    return [kept or line for line, kept in rows], sorted(stations)


def _has_value(line: bytes) -> bool:
    return bool(line.rsplit(b",", len(COLUMNS) - 1)[COLUMNS.index("ghi_mj_m2")])


def date_of(line: bytes) -> str:
    """As YYYY-MM-DD."""
    return _station_and_date(line)[1].decode()


def _station_and_date(line: bytes | bytearray) -> tuple[bytes, bytes]:
    """The cells of station and date. Only the first can hold a comma."""
    station, date, *_ = bytes(line).rsplit(b",", len(COLUMNS) - 1)
    return station, date


def _name(cell: bytes) -> str:
    return without_guard(next(csv.reader([cell.decode()]))[0])


def _span(text: bytearray, month: str) -> slice:
    wanted = month.encode()
    start = _first(text, 0, lambda _, date: date[:7] >= wanted)
    return slice(start, _first(text, start, lambda _, date: date[:7] > wanted))


def _first(text: bytes | bytearray, start: int, holds: Callable[[bytes, bytes], bool]) -> int:
    """Where the first line begins of which something holds, as it does of all later ones."""

    def of_line(at: int) -> bool:
        return holds(*_station_and_date(text[text.rfind(b"\n", 0, at) + 1 : text.index(b"\n", at)]))

    return bisect_left(range(len(text)), True, start, key=of_line)
