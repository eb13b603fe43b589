"""The sections that set the models against the measurements and against each other."""

import re
from collections.abc import Iterator

import numpy as np

from heliomap.models.scores import RankedModel, Ranking
from heliomap.models.station.cross_validation import INTERPOLATION
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import (
    Block,
    Bullets,
    Figure,
    Fold,
    LegendEntry,
    Paragraph,
    ReportTable,
)
from heliomap.products.report.chart import MAX_DOTS, Chart, number_axis, row_axis
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import VariableScores, is_twin, model_name
from heliomap.products.report.verdict import break_even_sentence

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
