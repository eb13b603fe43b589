"""The tables under `stations/`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from heliomap.files import write_text
from heliomap.models.estimates import Estimates, StationDays, Validation
from heliomap.models.scores import POOLED, SCORES, ErrorSums, StationMonthGroups, scores_from
from heliomap.products import registry
from heliomap.tables.writing import Column, CsvRows, TextColumn, csv_text, write_csv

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
