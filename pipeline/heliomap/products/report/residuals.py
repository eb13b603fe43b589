"""The sections on where the errors lie, and on whether the stated uncertainty covers them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.models.satellite.estimators import INTERVAL_90
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import Block, Figure, Paragraph, ReportTable
from heliomap.products.report.chart import Axis, Chart, class_axis, number_axis
from heliomap.products.report.evidence import VariableScores, model_name
from heliomap.products.report.verdict import coverage_pct

_CLASSES = 5
_LEVELS_PCT = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99)


def residual_blocks(evidence: VariableScores, say: Wording) -> Iterator[Block]:
    """The mean and the spread of the error by month, cloudiness and altitude."""
    panels = [
        (title, axis, spread)
        for title, axis, positions, classes in _groupings(evidence, say)
        if len(spread := _spread(evidence.errors, positions, classes))
    ]
    label = say("axis.error", unit=say.unit(evidence.variable))
    y = number_axis(say, label, [0], *(spread for _, _, spread in panels))
    charts = []
    for title, axis, spread in panels:
        chart = Chart(title, axis, y)
        chart.guide(y=0)
        chart.bars((spread.index, spread["low"]), (spread.index, spread["high"]), "c0")
        chart.dots(spread.index, spread["mean"], "c0")
        charts.append(chart)
    caption = say("residuals.caption", model=model_name(say, evidence.model))
    yield Figure(caption, charts, across=3 if len(charts) == 3 else 2)


def uncertainty_blocks(evidence: VariableScores, say: Wording) -> Iterator[Block]:
    """How often the stated intervals held: at every level, and at 90 % by cloudiness."""
    if not len(misses := evidence.misses) or evidence.own.uncertainty is None:
        return
    inside = misses <= INTERVAL_90
    yield Paragraph(
        say(
            "uncertainty.intro",
            held=say.number(inside.sum(), 0),
            total=say.number(len(misses), 0),
            share=say.percent(coverage_pct(evidence)),
        )
    )
    x = number_axis(say, say("axis.stated"), [0, 100])
    chart = Chart("", x, replace(x, label=say("axis.held")), shape="square")
    factors = [round(NormalDist().inv_cdf(0.5 + level / 200), 3) for level in _LEVELS_PCT]
    held = [100 * (misses <= factor).mean() for factor in factors]
    chart.guide()
    chart.line(_LEVELS_PCT, held, "c0")
    chart.dots(_LEVELS_PCT, held, "c0")
    yield Figure(say("uncertainty.caption"), [chart], across=2)

    classes = _classes(evidence.days["cloud_index"][evidence.stated]) + 1
    widths = INTERVAL_90 * evidence.own.uncertainty[evidence.stated]
    sums = np.array([np.bincount(classes, one, _CLASSES + 1) for one in (None, widths, inside)]).T
    parts = [
        (f"{say.number(at / _CLASSES, 1)}–{say.number((at + 1) / _CLASSES, 1)}", part)
        for at, part in enumerate(sums[1:])
        if part[0]
    ]
    cells = [
        [name, say.number(n, 0), "±" + say.number(width / n), say.percent(100 * within / n)]
        for name, (n, width, within) in [*parts, (say("column.all"), sums.sum(axis=0))]
    ]
    columns = [say("axis.cloud_index"), "N", say("column.width", unit=say.unit())]
    yield ReportTable(
        say("uncertainty.table"), [*columns, say("column.held")], cells, marked=len(parts)
    )


def _groupings(evidence: VariableScores, say: Wording) -> Iterator[tuple[str, Axis, Array, Array]]:
    """Each panel's title and axis, its classes' positions, and each error's class; -1 for none."""
    months, days, tested = evidence.months, evidence.days, evidence.tested
    axis = class_axis("", months, 6 if len(months[0]) < 4 else 3)
    yield say("residuals.month"), axis, np.arange(len(months)), tested(evidence.month)
    if evidence.years_pooled:
        dates, day = evidence.rows.calendar
        year = tested((dates.astype("datetime64[Y]").astype(int) + 1970)[day])
        years = np.arange(year.min(), year.max() + 1)
        axis = class_axis("", years.astype(str).tolist(), 5)
        yield say("residuals.year"), axis, years - years[0], year - years[0]
    # Never the measured irradiation: grouped by that, even a sound model shows a slope.
    ways: dict[str, Callable[[], Floats]] = {
        "axis.cloud_index": lambda: days["cloud_index"],
        "axis.sunless": lambda: 1 - days["sunshine_h"] / days["day_length_h"],
        "axis.dimmed": lambda: 1 - evidence.own.estimated / say.scale() / days["h0_mj_m2"],
    }
    for label, cloudiness in ways.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            classes = _classes(tested(cloudiness()))
        if (classes >= 0).any():
            middles = (np.arange(_CLASSES) + 0.5) / _CLASSES
            yield (
                say("residuals.cloudiness"),
                number_axis(say, say(label), [0, 1]),
                middles,
                classes,
            )
            break
    altitudes, classes = _altitudes(evidence)
    axis = number_axis(say, say("axis.altitude"), [0], altitudes)
    yield say("residuals.altitude"), axis, altitudes, classes


def _classes(shares: Floats) -> Array:
    classes = (shares * _CLASSES).clip(0, _CLASSES - 1)
    return np.where(np.isnan(classes), -1, classes).astype(np.int8)


def _altitudes(evidence: VariableScores) -> tuple[Floats, Array]:
    """The stations' own, or those of ten classes where they are many."""
    station = evidence.tested(evidence.rows.station)
    counts = np.bincount(station)
    altitude = np.full(len(counts), np.nan)
    altitude[station] = evidence.tested(evidence.days["elevation_m"])
    classes, distinct = pd.factorize(altitude, sort=True)
    if len(distinct) > 12:
        classes = pd.factorize(pd.cut(altitude, 10), sort=True)[0]
        weighted = (np.bincount(classes + 1, one)[1:] for one in (altitude * counts, counts))
        distinct = np.divide(*weighted)
    return distinct, classes[station]


def _spread(errors: Floats, positions: Array, classes: Array) -> pd.DataFrame:
    classes = classes.astype(np.int16) + 1
    ends = np.bincount(classes, minlength=len(positions) + 1).cumsum()
    groups = np.split(errors[np.argsort(classes, kind="stable")], ends[:-1])[1:]
    rows = {
        position: (group.mean(), *np.quantile(group, (0.1, 0.9)))
        for position, group in zip(positions.tolist(), groups, strict=True)
        if len(group)
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "low", "high"])
