"""The section with each station's time series."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.models.scores import moments
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import (
    Block,
    Figure,
    Fold,
    LegendEntry,
    Paragraph,
    ReportTable,
    folded,
)
from heliomap.products.report.breakdown import MAX_STATIONS, Breakdown
from heliomap.products.report.chart import Axis, Chart, number_axis
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import VariableScores, model_name, station_names

_MAX_DAYS = 400
"""A longer series is shown as monthly means."""
_MAX_POINTS = _MAX_DAYS * MAX_STATIONS
"""For all stations together. Beyond it, the series start later."""
_MAX_OPEN = 12


@dataclass(frozen=True)
class _StationTimeSeries:
    """One variable at every station, on a shared time axis."""

    evidence: VariableScores
    step: str
    x: Axis
    y: Axis
    stations: dict[str, int]
    values: Floats
    """(measured or estimated, station, step)."""
    held_out: frozenset[str]

    @classmethod
    def of(cls, evidence: VariableScores, say: Wording) -> Self:
        rows, own = evidence.rows, evidence.own
        known = ~np.isnan(own.estimated)
        dates, day = rows.calendar
        ends = dates[np.flatnonzero(np.bincount(day[known]))[[0, -1]]]
        step = "M" if np.ptp(ends).astype(int) >= _MAX_DAYS or evidence.ranking.monthly else "D"
        times, (first, last) = (one.astype(f"datetime64[{step}]") for one in (dates, ends))
        steps = np.arange(first, last + 1)
        cell = rows.station * len(steps) + (times - first).astype(int)[day]
        shape = len(rows.station_ids), len(steps)
        sums = moments(own.observed, own.estimated, cell, math.prod(shape), known)
        with np.errstate(invalid="ignore"):
            values = ([sums.observed, sums.observed + sums.error] / sums.n).reshape(2, *shape)
        stations = np.flatnonzero(sums.n.reshape(shape).any(axis=1))
        latest = slice(-(_MAX_POINTS // min(len(stations), MAX_STATIONS)), None)
        return cls(
            evidence,
            step,
            _time_axis(steps[latest], say),
            number_axis(say, "", [0], values, most=4),
            {str(rows.station_ids[at]): at for at in stations.tolist()},
            values[..., latest],
            frozenset(evidence.by_station.index),
        )

    def figure(self, station: str, say: Wording) -> Figure:
        variable = self.evidence.variable
        title = f"{say(f'variable.{variable}')} ({say.unit(variable)})"
        role = say("stations.held_out" if station in self.held_out else "stations.fitted")
        chart = Chart(title, self.x, self.y, f"{say(f'stations.{self.step}')} · {role}", "strip")
        for values, look in zip(
            self.values[:, self.stations[station]], ("measured", "thin c0"), strict=True
        ):
            chart.line(range(len(values)), values, look)
        model = model_name(say, self.evidence.model)
        return Figure(
            "",
            [chart],
            [LegendEntry(say("stations.measured"), "measured"), LegendEntry(model, "c0")],
            1,
        )


def stations_section(
    content: ReportContent, breakdowns: list[Breakdown], say: Wording
) -> Iterator[Block]:
    """The list of stations, then each one's series and its scores by month, test stations first."""
    names = station_names(content)
    series = [_StationTimeSeries.of(one.evidence, say) for one in breakdowns]
    tested = {station for one in series for station in one.held_out}
    stations = sorted(
        {station for one in series for station in one.stations},
        key=lambda station: (station not in tested, station not in series[0].stations, station),
    )
    scores = {
        station: f"RMSE {say.number(rmse)} · MBE {say.number(mbe, signed=True)} "
        + say.unit(one.evidence.variable)
        for one in reversed(series)
        for station, rmse, mbe in one.evidence.by_station[["rmse", "mbe"]].itertuples()
    }
    if stations:
        limited = " " + say("note.first_stations", count=MAX_STATIONS)
        yield Paragraph(say("stations.intro") + limited * (len(stations) > MAX_STATIONS))
    for station in stations[:MAX_STATIONS]:
        blocks: list[Block] = [
            one.figure(station, say) for one in series if station in one.stations
        ]
        by_month = (one.by_month(station) for one in breakdowns if len(one.stations) > 1)
        blocks += next(filter(None, by_month), [])
        name = names.get(station, station)
        summary = name if name.endswith(station) else f"{name} · {station}"
        yield Fold(summary, blocks, len(stations) <= _MAX_OPEN, scores.get(station, ""))
    if len(content.sites):
        yield folded(_site_table(content.sites, say), say("stations.list"))


def _site_table(sites: pd.DataFrame, say: Wording) -> ReportTable:
    shown = sites.head(MAX_STATIONS)[["station_id", "name", "lat", "lon", "elevation_m"]]
    rows = [
        [station, name[:80], say.number(lat, 3), say.number(lon, 3), say.number(elevation, 0)]
        for station, name, lat, lon, elevation in shown.fillna({"name": ""}).to_numpy()
    ]
    caption = say("stations.table")
    if len(sites) > MAX_STATIONS:
        caption += " " + say("note.first_stations", count=MAX_STATIONS)
    columns = ("column.station", "column.name", "column.lat", "column.lon", "axis.altitude")
    return ReportTable(caption, [say(key) for key in columns], rows, text_columns=2)


def _time_axis(steps: Array, say: Wording) -> Axis:
    """Ticks at the starts of years, months or days: the longest of which two or more are seen."""
    for unit in "YMD":
        periods = steps.astype(f"datetime64[{unit}]")
        starts = np.flatnonzero(periods == steps)
        if len(starts) > 2 or periods.dtype == steps.dtype:
            break
    ticks = {}
    for at in starts[:: math.ceil(len(starts) / (4 if unit == "M" else 5))].tolist():
        label = say.period(str(periods[at]), short=True)
        ticks[at] = label.rpartition(" ")[0] if unit == "D" else label
    return Axis(-0.5, len(steps) - 0.5, ticks)
