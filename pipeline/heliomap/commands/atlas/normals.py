"""normals.nc and anomalies.nc, one calendar month and one monthly file at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Self

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.commands.atlas.moments import RunningMoments
from heliomap.commands.atlas.record import AtlasMonth, ClimateRecord
from heliomap.config.settings import Settings
from heliomap.output import netcdf
from heliomap.output.wording import MJ_PER_KWH
from heliomap.period import whole_month
from heliomap.products.atlas import variables
from heliomap.store import published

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
        variables.OF_YEAR,
        _attributes(record, settings, "normals of solar irradiation"),
        stacks={
            "month": netcdf.StackedVariables("calendar month", 12, variables.OF_CALENDAR_MONTH)
        },
        covers=(_span(record.normal[0])[0], _span(record.normal[-1])[1]),
    )


def _anomalies_layout(record: ClimateRecord, settings: Settings) -> netcdf.NetcdfLayout:
    attributes = _attributes(record, settings, "monthly anomalies of solar irradiation")
    return netcdf.NetcdfLayout(
        record.grid, variables.OF_MONTH, attributes, [*map(_span, record.months)]
    )


def _attributes(record: ClimateRecord, settings: Settings, what: str) -> Mapping[str, str]:
    basis = record.basis
    what += ", part of the year only" * bool(basis.lacking)
    origins = {
        origin: " ".join(sorted(set(" ".join(values).split())))
        for origin in basis.spells
        if (values := basis.values_in_normal(origin))
    }
    return {
        **published.labels(settings, what),
        **origins,
        "normal_months": " ".join(basis.normal),
        "months_left_out": " ".join(sorted(basis.incomplete + basis.elsewhere)) or "none",
        "changes_within_normal": " ".join(filter(basis.changes_within, basis.spells)) or "none",
    }
