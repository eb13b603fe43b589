"""Means and spreads over any number of years, in the memory of a few maps.

normals.nc and anomalies.nc, one calendar month and one monthly file at a time.

The atlas by region: area-weighted means of its maps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.atlas import content
from heliomap.atlas.content import CALENDAR, OF_CALENDAR_MONTH, OF_MONTH, OF_YEAR, YEAR, Atlas
from heliomap.atlas.record import AtlasMonth, ClimateRecord
from heliomap.config.settings import Settings
from heliomap.files import replacing
from heliomap.geo.boundaries import CellWeights
from heliomap.output import netcdf
from heliomap.output.wording import MJ_PER_KWH
from heliomap.period import whole_month
from heliomap.store.manifest import labels
from heliomap.tables.writing import csv_text


class RunningMoments:
    """Welford's (1962) running mean and variance, passing over NaN."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, np.int16)
        self._mean, self._squares = np.zeros((2, *shape))

    def add(self, values: Array) -> None:
        """Take in one year's values."""
        known = np.isfinite(values)
        self.count += known
        step = np.where(known, values - self._mean, 0)
        share = 1 / np.maximum(self.count, 1)
        self._mean += step * share
        self._squares += step**2 * (1 - share)

    @property
    def mean(self) -> Floats:
        """NaN where no year had a value."""
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def spread(self) -> Floats:
        """The sample standard deviation; NaN with fewer than two years."""
        freedom = np.where(self.count > 1, self.count - 1, np.nan)
        return np.asarray(np.sqrt(self._squares / freedom))


NORMALS, ANOMALIES = "normals.nc", "anomalies.nc"


@dataclass(frozen=True)
class _MonthlyNormal:
    """Of one calendar month."""

    ghi: RunningMoments
    sunshine: RunningMoments
    sums: RunningMoments
    """The month's totals of both, so that a February counts with its own length."""

    @classmethod
    def of(cls, months: Sequence[AtlasMonth], shape: tuple[int, int]) -> Self:
        normal = cls(RunningMoments(shape), RunningMoments(shape), RunningMoments((2, *shape)))
        for month in months:
            ghi, sunshine = month.read("ghi", "sunshine_duration")
            normal.ghi.add(ghi)
            normal.sunshine.add(sunshine)
            normal.sums.add(np.array([ghi, sunshine], float) * whole_month(month.name).last.day)
        return normal


def percent_of(anomaly: Array, normal: Array) -> Floats:
    """NaN where the normal is zero, as in polar night."""
    return np.asarray(100 * anomaly / np.where(normal > 0, normal, np.nan))


def write_normals(folder: Path, record: ClimateRecord, settings: Settings) -> None:
    """Replace both files."""
    shape = record.grid.shape
    totals, fewest = np.zeros((2, *shape)), np.full(shape, np.iinfo(np.int16).max, np.int16)
    with (
        netcdf.writing_chunks(folder / NORMALS, _normals_layout(record, settings)) as normals,
        netcdf.writing_chunks(folder / ANOMALIES, _anomalies_layout(record, settings)) as anomalies,
    ):
        for number in range(1, 13):
            normal = _MonthlyNormal.of(
                [one for one in record.normal if one.number == number], shape
            )
            mean, count = normal.ghi.mean, normal.ghi.count
            _put(normals, number - 1, ghi=mean, ghi_std=normal.ghi.spread, year_count=count)
            _put(normals, number - 1, sunshine_duration=normal.sunshine.mean)
            totals += normal.sums.mean
            fewest = np.minimum(fewest, count)
            for place, month in enumerate(record.months):
                if month.number == number:
                    anomaly = month.read("ghi")[0] - mean
                    _put(anomalies, place, ghi_anomaly=anomaly, year_count=count)
                    _put(anomalies, place, ghi_anomaly_pct=percent_of(anomaly, mean))
        _put(normals, 0, ghi_annual_total=totals[0] / MJ_PER_KWH, sunshine_annual_total=totals[1])
        _put(normals, 0, annual_year_count=fewest)


def _put(writer: netcdf.ChunkWriter, record: int, **fields: Array) -> None:
    for name, values in fields.items():
        writer.put_field(name, record, values)


def _span(month: AtlasMonth) -> tuple[date, date]:
    days = whole_month(month.name)
    return days.first, days.last + timedelta(1)


def _normals_layout(record: ClimateRecord, settings: Settings) -> netcdf.NetcdfLayout:
    return netcdf.NetcdfLayout(
        record.grid,
        OF_YEAR,
        _attributes(record, settings, "normals of solar irradiation"),
        stacks={"month": netcdf.StackedVariables("calendar month", 12, OF_CALENDAR_MONTH)},
        covers=(_span(record.normal[0])[0], _span(record.normal[-1])[1]),
    )


def _anomalies_layout(record: ClimateRecord, settings: Settings) -> netcdf.NetcdfLayout:
    attributes = _attributes(record, settings, "monthly anomalies of solar irradiation")
    return netcdf.NetcdfLayout(record.grid, OF_MONTH, attributes, [*map(_span, record.months)])


def _attributes(record: ClimateRecord, settings: Settings, what: str) -> Mapping[str, str]:
    basis = record.basis
    what += ", part of the year only" * bool(basis.lacking)
    origins = {
        origin: " ".join(sorted(set(" ".join(values).split())))
        for origin in basis.spells
        if (values := basis.values_in_normal(origin))
    }
    return {
        **labels(settings, what),
        **origins,
        "normal_months": " ".join(basis.normal),
        "months_left_out": " ".join(sorted(basis.incomplete + basis.elsewhere)) or "none",
        "changes_within_normal": " ".join(filter(basis.changes_within, basis.spells)) or "none",
    }


LEAST_COMPLETE_SHARE = 0.5
"""Of a region's mapped area, for its month to count; as `complete` in a run's regions.csv."""

_DECIMALS = {
    "ghi_mj_m2": 3,
    "sunshine_h": 2,
    "ghi_std_mj_m2": 3,
    "year_count": 1,
    "ghi_annual_total_kwh_m2": 2,
    "sunshine_annual_total_h": 1,
    "ghi_anomaly_mj_m2": 3,
    "ghi_anomaly_pct": 2,
    "covered_fraction": 4,
}


@dataclass(frozen=True)
class RegionMeans:
    """Call it with a period, for a table with a row for every region."""

    atlas: Atlas
    weights: CellWeights

    def __call__(self, period: str) -> pd.DataFrame:
        if period == YEAR:
            columns = self._means(period, content.TOTAL, content.SUNSHINE_TOTAL)
        elif period in CALENDAR:
            columns = self._means(period, content.GHI, content.SUNSHINE)
            columns[content.SPREAD.column] = self._spread(period)
        else:
            columns = self._month(period)
        table = pd.DataFrame({"region": self.weights.names, "period": period, **columns})
        return table.reindex(columns=["region", "period", *_DECIMALS])

    def write(self, path: Path) -> None:
        """Replace `path` with the year, the calendar months and then each month."""
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as out:
            for period in (YEAR, *CALENDAR, *self.atlas.months):
                table = self(period).round(_DECIMALS)
                table[list(_DECIMALS)] += 0.0  # A small negative rounds to -0.
                text = csv_text(table)
                out.write(text if period == YEAR else text.partition("\n")[2])

    def _means(self, period: str, *quantities: content.AtlasQuantity) -> dict[str, Floats]:
        maps = {one.column: self.atlas.read(one.name, period) for one in quantities}
        means = {column: self.weights.mean(values) for column, values in maps.items()}
        return means | self._support(period, maps[quantities[0].column])

    def _support(self, period: str, values: Array) -> dict[str, Floats]:
        years = np.where(np.isfinite(values), self.atlas.year_counts(period), np.nan)
        return {
            "year_count": np.nan_to_num(self.weights.mean(years)),
            "covered_fraction": self.weights.covered(values),
        }

    def _month(self, month: str) -> dict[str, Floats]:
        """Set against the normal of the same cells, so that a gap is not taken for an anomaly."""
        anomalies = self.atlas.read("ghi_anomaly", month)
        normals = self.atlas.read(content.GHI.name, month[5:])
        anomaly = self._anomaly(anomalies, normals)
        normal = self.weights.mean(np.where(np.isfinite(anomalies), normals, np.nan))
        return self._support(month, anomalies) | {
            "ghi_mj_m2": normal + anomaly,
            "ghi_anomaly_mj_m2": anomaly,
            "ghi_anomaly_pct": percent_of(anomaly, normal),
        }

    def _anomaly(self, anomalies: Array, normals: Array) -> Floats:
        least = LEAST_COMPLETE_SHARE * self.weights.covered(normals)
        enough = self.weights.covered(anomalies) >= least
        return np.where(enough, self.weights.mean(anomalies), np.nan)

    def _spread(self, period: str) -> Floats:
        """Of the region's mean, which varies less from year to year than its cells do."""
        normals = self.atlas.read(content.GHI.name, period)
        moments = RunningMoments((len(self.weights.names),))
        for month in self.atlas.basis.normal:
            if month[5:] == period:
                moments.add(self._anomaly(self.atlas.read("ghi_anomaly", month), normals))
        return moments.spread
