"""RMSE, MBE and MAE by station and by month, as tables and curves."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from heliomap.arrays import Floats
from heliomap.models.scores import POOLED
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import Block, Figure, ReportTable, folded
from heliomap.products.report.chart import Chart, class_axis, number_axis, row_axis
from heliomap.products.report.evidence import VariableScores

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
