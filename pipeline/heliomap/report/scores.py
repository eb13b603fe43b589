"""The sections that set the models against the measurements and against each other.

RMSE, MBE and MAE by station and by month, as tables and curves.

The section with each station's time series.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.models.scores import POOLED, RankedModel, Ranking, moments
from heliomap.models.station.cross_validation import INTERPOLATION
from heliomap.output.wording import Wording
from heliomap.report.blocks import (
    MAX_DOTS,
    Axis,
    Block,
    Bullets,
    Chart,
    Figure,
    Fold,
    LegendEntry,
    Paragraph,
    ReportTable,
    class_axis,
    folded,
    number_axis,
    row_axis,
)
from heliomap.report.content import (
    ReportContent,
    VariableScores,
    is_twin,
    model_name,
    station_names,
)
from heliomap.report.summary import break_even_sentence

_IDENTIFIER = re.compile(r"[\w:-]+")


def ranking_blocks(evidence: VariableScores, say: Wording) -> Iterator[Block]:
    """The ranking as a table and a figure, then estimate against measurement."""
    unit = say.unit(evidence.variable)
    for ranking in evidence.rankings:
        newcomers = "; ".join(model_name(say, name) for name in ranking.newcomers)
        caption = say("models.again" if newcomers else "models.ranked", unit=unit, models=newcomers)
        yield _ranking_table(evidence, ranking, caption, say)
        if len(ranking.ranked) > 1 and np.isfinite(ranking.ranked[0].rmse_low):
            yield _intervals(evidence, ranking, say)
    yield _scatter(evidence, say)


def remarks_on_models(content: ReportContent, say: Wording) -> Iterator[Block]:
    """How the models were tested, and why any could not run."""
    validation = content.validation
    if content.sites.empty and not validation.estimates.models:
        return
    remarks = [*validation.notes]
    for reason in dict.fromkeys(validation.skipped.values()):
        names = [name for name, why in validation.skipped.items() if why == reason]
        remarks.append(f"{', '.join(names)}: {reason.rstrip('.')}.")
    if remarks:
        summary = say("models.remarks", count=len(validation.skipped))
        summary = summary if validation.skipped else say("models.notes")
        items = [_named(remark, say) for remark in remarks[:60]]
        yield Fold(summary, [Bullets(items)], is_open=len(items) <= 6)


def distance_blocks(evidence: VariableScores, say: Wording) -> Iterator[Block]:
    """The errors of the satellite and of interpolation, by distance to the nearest station."""
    if (found := evidence.break_even) is None:
        return
    bands = found.bands
    errors = bands[["satellite_rmse", "interpolation_rmse"]]
    chart = Chart(
        "",
        number_axis(say, say("axis.distance"), [0], bands["distance_km"]),
        number_axis(say, f"RMSE ({say.unit(evidence.variable)})", [0], errors),
    )
    legend = [evidence.legend(say)[0], LegendEntry(model_name(say, INTERPOLATION), "baseline")]
    for key, column in zip(legend, errors, strict=True):
        chart.line(bands["distance_km"], errors[column], key.colour)
        chart.dots(bands["distance_km"], errors[column], key.colour)
    rows = [
        [say.number(km, 0), say.number(n, 0), say.number(satellite), say.number(baseline)]
        for km, n, satellite, baseline in bands[["distance_km", "n", *errors]].to_numpy()
    ]
    finding = break_even_sentence(found, say)
    yield Paragraph(f"{say('distance.intro')} {finding}")
    yield Figure(say("distance.caption"), [chart], legend, across=1)
    columns = [say("axis.distance"), "N", *(key.label for key in legend)]
    yield ReportTable(say("distance.table", unit=say.unit(evidence.variable)), columns, rows, 0)


def _named(remark: str, say: Wording) -> str:
    """With readers' names in the list of models that opens it."""
    models, colon, rest = remark.partition(": ")
    names = _IDENTIFIER.sub(lambda found: model_name(say, found[0]), models.replace(", ", "; "))
    return names + colon + rest if colon else remark


def _ranking_table(
    evidence: VariableScores, ranking: Ranking, caption: str, say: Wording
) -> ReportTable:
    columns = [say("column.model"), "RMSE", say("column.interval"), "MBE", "MAE", "N"]
    rows = [
        [
            model_name(say, one.model),
            say.number(one.rmse),
            f"{say.number(one.rmse_low)}–{say.number(one.rmse_high)}" if one.rmse_low >= 0 else "–",
            say.number(one.mbe, signed=True),
            say.number(one.mae),
            say.number(ranking.n, 0),
            _against_best(one, ranking, say),
        ]
        for one in ranking.ranked
    ]
    marked = next(
        (at for at, one in enumerate(ranking.ranked) if one.model == evidence.model), None
    )
    return ReportTable(caption, [*columns, say("column.against_best")], rows, marked=marked)


def _against_best(standing: RankedModel, ranking: Ranking, say: Wording) -> str:
    if standing is ranking.ranked[0]:
        return say("models.best") if len(ranking.ranked) > 1 else "–"
    if is_twin(standing):
        return say("models.same")
    gap = say.number(standing.difference, signed=True)
    return say("models.real" if standing.distinct else "models.chance", gap=gap)


def _intervals(evidence: VariableScores, ranking: Ranking, say: Wording) -> Figure:
    ranked = ranking.ranked
    x = number_axis(
        say, f"RMSE ({say.unit(evidence.variable)})", [0], [one.rmse_high for one in ranked]
    )
    chart = Chart("", x, row_axis([model_name(say, one.model) for one in ranked]), shape="rows")
    for row, one in enumerate(ranked):
        colour = "c0" if one.model == evidence.model else "muted"
        chart.bars((one.rmse_low, row), (one.rmse_high, row), colour)
        chart.dots(one.rmse, row, colour)
    return Figure(say("models.intervals"), [chart], across=1)


def _scatter(evidence: VariableScores, say: Wording) -> Figure:
    unit, shown = say.unit(evidence.variable), list(evidence.compared.values())[:3]
    largest = [
        np.max(values, where=one.held_out, initial=0)
        for one in shown
        for values in (one.observed, one.estimated)
    ]
    x, y = (
        number_axis(say, say(label, unit=unit), [0], largest)
        for label in ("axis.measured", "axis.estimated")
    )
    charts, caption = [], say("models.scatter")
    for position, (own, key) in enumerate(zip(shown, evidence.legend(say), strict=False)):
        scores = evidence.scores_of(position)
        note = f"RMSE {say.number(scores.rmse)} · r {say.number(scores.r)}"
        charts.append(Chart(key.label, x, y, f"{note} · N = {say.number(scores.n, 0)}", "square"))
        charts[-1].guide()
        charts[-1].cloud(own.observed[own.held_out], own.estimated[own.held_out], key.colour)
    if evidence.scores.n > MAX_DOTS:
        caption += " " + say("note.sampled", count=MAX_DOTS)
    return Figure(caption, charts, across=max(2, len(charts)))


MAX_STATIONS = 200
"""Listed one by one in a report. The CSV tables hold them all."""
_SCORES = ("RMSE", "MBE", "MAE")
_MAX_NAMED_ROWS = 30


class Breakdown:
    """The held-out scores as one array, so that hundreds of tables are cheap to cut from it."""

    def __init__(self, evidence: VariableScores, say: Wording) -> None:
        self.evidence, self.say = evidence, say
        self._legend = evidence.legend(say)
        scored = evidence.metrics["n"][:, -1].sum(axis=-1) > 0
        self.stations = evidence.rows.station_ids[scored[:-1]].tolist()
        scores = [evidence.metrics[name][scored] for name in ("rmse", "mbe", "mae", "n")]
        self._cube = np.stack(scores, axis=-1)
        self._cube[self._cube[..., -1] == 0] = np.nan

    def overview(self, names: Mapping[str, str]) -> Iterator[Block]:
        """Each station over all months, then each month over all stations."""
        say, unit = self.say, self.say.unit(self.evidence.variable)
        labels = [names.get(station, station) for station in self.stations]
        scores = self._cube[:, -1]
        if len(labels) > _MAX_NAMED_ROWS:
            yield self._figure(say("breakdown.sorted"), self._sorted_curves(scores[:-1]))
        elif len(labels) > 1:
            yield self._figure(say("breakdown.station_dots"), self._dots(scores[:-1], labels))
        caption = say("breakdown.by_station", unit=unit)
        if len(labels) > MAX_STATIONS:
            caption += " " + say("note.first_stations", count=MAX_STATIONS)
        shown = np.concatenate([scores[:-1][:MAX_STATIONS], scores[-1:]])
        table = self._table(caption, say("column.station"), labels[:MAX_STATIONS], shown)
        yield folded(table, say("breakdown.all_stations"), _MAX_NAMED_ROWS + 1)
        pooled = " " + say("note.years_pooled") if self.evidence.years_pooled else ""
        captions = say("breakdown.month_curves"), say("breakdown.by_month", unit=unit)
        yield from self.by_month(POOLED, *(caption + pooled for caption in captions))

    def by_month(self, station: str, curves: str = "", table: str = "") -> list[Block]:
        """One station's curves and table under these captions; nothing for a single month."""
        months = self.evidence.months
        if len(months) < 2 or station not in (*self.stations, POOLED):
            return []
        scores = self._cube[-1 if station == POOLED else self.stations.index(station)]
        x = class_axis("", months, 6 if len(months[0]) < 4 else 3)
        charts = []
        for name, values in self._each_score(scores[:-1]):
            charts.append(Chart(name, x, number_axis(self.say, "", [0], values)))
            charts[-1].guide(y=0)
            for colour, own in self._each_model(values):
                charts[-1].line(range(len(months)), own, colour)
        first = self.say("column.month")
        return [self._figure(curves, charts), self._table(table, first, months, scores)]

    def _each_score(self, scores: Floats) -> Iterator[tuple[str, Floats]]:
        """Each score's title, with its values as (model, row)."""
        for at, name in enumerate(_SCORES):
            yield f"{name} ({self.say.unit(self.evidence.variable)})", scores[..., at].T

    def _each_model(self, values: Floats) -> list[tuple[str, Floats]]:
        """Each model's colour and values; the first model last, so that it is drawn on top."""
        return [(key.colour, own) for key, own in zip(self._legend, values, strict=True)][::-1]

    def _dots(self, scores: Floats, labels: Sequence[str]) -> list[Chart]:
        charts = []
        for name, values in self._each_score(scores):
            x = number_axis(self.say, "", [0], values, most=4)
            charts.append(Chart(name, x, row_axis(labels), shape="rows"))
            charts[-1].guide(x=0)
            for colour, own in self._each_model(values):
                charts[-1].dots(own, range(len(labels)), colour)
        return charts

    def _sorted_curves(self, scores: Floats) -> list[Chart]:
        x, charts = number_axis(self.say, self.say("axis.station_share"), [0, 100]), []
        for name, values in self._each_score(scores):
            charts.append(Chart(name, x, number_axis(self.say, "", [0], values)))
            charts[-1].guide(y=0)
            for colour, own in self._each_model(values):
                known = np.sort(own[np.isfinite(own)])
                charts[-1].line(np.linspace(0, 100, len(known)), known, colour)
        return charts

    def _figure(self, caption: str, charts: list[Chart]) -> Figure:
        return Figure(caption, charts, self._legend)

    def _table(
        self, caption: str, first: str, labels: Sequence[str], scores: Floats
    ) -> ReportTable:
        """`scores` ends with the pooled row."""
        number, rows = self.say.number, []
        for label, models in zip([*labels, self.say("column.all")], scores.tolist(), strict=True):
            cells = [number(model[at], signed=at == 1) for model in models for at in range(3)]
            if any(model[3] > 0 for model in models):
                rows.append([label, number(models[0][3], 0), *cells])
        columns = [first, "N", *_SCORES * len(self._legend)]
        return ReportTable(caption, columns, rows, groups=self._legend, marked=len(rows) - 1)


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
