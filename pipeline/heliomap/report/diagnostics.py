"""The section that shows the fitted lines over the measurements behind them.

The sections on where the errors lie, and on whether the stated uncertainty covers them.

The section on hourly irradiance at held-out stations.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.models.hourly_scores import SKIES, ExampleDay, HourlyErrorSums, total
from heliomap.models.satellite.estimators import INTERVAL_90
from heliomap.output.wording import Wording
from heliomap.report.blocks import (
    MAX_DOTS,
    Axis,
    Block,
    Chart,
    Figure,
    LegendEntry,
    Paragraph,
    ReportTable,
    class_axis,
    folded,
    number_axis,
)
from heliomap.report.content import (
    MAX_MONTHS,
    ReportContent,
    VariableScores,
    model_name,
    station_names,
)
from heliomap.report.summary import coverage_pct


def calibration_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """H/H0 against the cloud index by month; in a run with no scenes, against sunshine."""
    if not {"ghi_mj_m2", "h0_mj_m2"} <= set(content.days):
        return
    days, h0 = content.days, content.days["h0_mj_m2"].to_numpy(float)
    ratio = days["ghi_mj_m2"].to_numpy(float) / np.where(h0 > 0, h0, np.nan)
    for column, blocks in (
        ("cloud_index", _against_cloud_index),
        ("sunshine_h", _against_sunshine),
    ):
        if column in days and len(rows := np.flatnonzero(np.isfinite(ratio + days[column]))):
            yield from blocks(rows, ratio, content, say)
            return


def _against_cloud_index(
    known: Array, ratio: Floats, content: ReportContent, say: Wording
) -> list[Block]:
    lines, days = _lines(content, "satellite-linear"), content.days
    day, dates = pd.factorize(days["date"].to_numpy()[known])
    months, month_of_day = np.unique(dates.astype("datetime64[M]"), return_inverse=True)
    of_row, index = month_of_day.astype(np.int16)[day], days["cloud_index"].to_numpy(float)
    test = np.full(len(days), False)
    if tested := _test_stations(content):
        test = days["station_id"].isin(tested).to_numpy()
    charts = []
    for position, month in list(enumerate(months))[-MAX_MONTHS:]:
        rows = known[of_row == position]
        line = lines.get(str(month), lines.get("all"))
        note = say("calibration.no_line")
        if line:
            note = f"H/H₀ = {say.number(line['b'], 3)} − {say.number(line['a'], 3)} nₜ"
        fitted, held_out = rows[~test[rows]], rows[test[rows]]
        chart = _chart(say.period(str(month)), say("axis.cloud_index"), note, len(fitted), say)
        chart.cloud(index[fitted], ratio[fitted], "c0")
        chart.cloud(index[held_out], ratio[held_out], "c1")
        if line:
            chart.line([0, 1], np.clip(line["b"] - line["a"] * np.arange(2), -0.1, 1.1), "ink")
        charts.append(chart)
    legend = [
        LegendEntry(say("stations.fitted"), "c0"),
        LegendEntry(say("stations.held_out"), "c1"),
    ]
    caption = say("calibration.caption")
    if len(months) > MAX_MONTHS:
        caption += " " + say("note.last_months", count=MAX_MONTHS)
    if np.bincount(of_row).max() > MAX_DOTS:
        caption += " " + say("note.sampled", count=MAX_DOTS)
    figure = Figure(caption, charts, legend * bool(test[known].any()), 2 + (len(charts) > 2))
    return [Paragraph(say("calibration.intro")), figure]


def _against_sunshine(
    rows: Array, ratio: Floats, content: ReportContent, say: Wording
) -> list[Block]:
    line = _lines(content, "angstrom-linear").get("all")
    note = f"H/H₀ = {say.number(line['a'], 3)} + {say.number(line['b'], 3)} s/S" if line else ""
    chart = _chart("", say("axis.sunshine_fraction"), note, len(rows), say)
    fraction = (content.days["sunshine_h"] / content.days["day_length_h"]).to_numpy(float)
    chart.cloud(fraction[rows], ratio[rows], "c0")
    if line:
        chart.line([0, 1], [line["a"], line["a"] + line["b"]], "ink")
    caption = say("calibration.sunshine_caption")
    if len(rows) > MAX_DOTS:
        caption += " " + say("note.sampled", count=MAX_DOTS)
    return [Paragraph(say("calibration.sunshine_intro")), Figure(caption, [chart], across=2)]


def _chart(title: str, across: str, note: str, count: int, say: Wording) -> Chart:
    note = " · ".join(filter(None, [note, f"N = {say.number(count, 0)}"]))
    x, y = number_axis(say, across, [0, 1]), number_axis(say, say("axis.clearness"), [0, 1])
    return Chart(title, x, y, note, "square")


def _lines(content: ReportContent, model: str) -> dict[str, dict[str, float]]:
    """The coefficients a and b of each period that has one pair for all stations."""
    table = content.validation.coefficients
    table = table[table["variable"].eq("ghi") & table["model"].eq(model)]
    lines: dict[str, dict[str, float]] = {}
    for period, name, value in zip(table["period"], table["name"], table["value"], strict=True):
        lines.setdefault(period, {})[name] = value
    return {period: line for period, line in lines.items() if {"a", "b"} <= set(line)}


def _test_stations(content: ReportContent) -> set[str]:
    """The stations that no line was fitted to; none if each was left out in turn."""
    estimates = content.validation.estimates
    linear = estimates.models.get(("ghi", "satellite-linear"))
    if linear is None or (linear.held_out | np.isnan(linear.estimated)).all():
        return set()
    return set(estimates.rows.station_ids[np.unique(estimates.rows.station[linear.held_out])])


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


_MOST_STATIONS = 200


def hours_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """Nothing unless `output.hourly` is on."""
    if (scores := content.hours) is None:
        return
    if not scores.by:
        yield Paragraph(say("hours.unscored"))
        return
    names, stations = station_names(content), scores.by["station_id"]
    whole = total(list(stations.values()))
    yield Paragraph(
        say(
            "hours.intro",
            hours=say.number(whole.hours, 0),
            rmse=say.number(whole.rmse, 1),
            bias=say.number(whole.bias, 1, signed=True),
            mean=say.number(whole.mean, 0),
        )
    )
    yield _by_hour(scores.by["hour"], say)
    skies = {say(f"hours.{sky}"): scores.by["sky"][sky] for sky in SKIES if sky in scores.by["sky"]}
    yield _table(say("hours.by_sky"), say("hours.sky"), list(skies.items()), whole, say)
    rows = [(names.get(one, one), stations[one]) for one in sorted(stations)[:_MOST_STATIONS]]
    caption = say("hours.by_station")
    if len(stations) > _MOST_STATIONS:
        caption += " " + say("note.first_stations", count=_MOST_STATIONS)
    table = _table(caption, say("column.station"), rows, whole, say)
    yield folded(table, say("breakdown.all_stations"))
    if scores.examples:
        yield _curves(scores.examples, names, say)


def _time_axis(first: int, last: int, say: Wording) -> Axis:
    ticks = {hour: f"{hour % 24:02}" for hour in range(first, last + 1) if hour % 3 == 0}
    return Axis(first, last, dict(ticks.items()), say("hours.axis"))


def _by_hour(sums: Mapping[str, HourlyErrorSums], say: Wording) -> Figure:
    # The day is drawn from the end of its longest night, wherever UTC's midnight falls.
    starts = np.array(sorted(map(int, sums)))
    dawn = starts[np.diff(starts, prepend=starts[-1] - 24).argmax()]
    hours = np.sort((starts - dawn) % 24 + dawn)
    own, x = [sums[str(hour % 24)] for hour in hours], _time_axis(dawn, hours[-1] + 1, say)
    charts = []
    for title, values, look in (
        (say("hours.mean"), [one.mean for one in own], "measured"),
        ("RMSE", [one.rmse for one in own], "c0"),
        ("MBE", [one.bias for one in own], "c0"),
    ):
        charts.append(Chart(f"{title} (W/m²)", x, number_axis(say, "", [0], values)))
        charts[-1].guide(y=0)
        charts[-1].line(hours + 0.5, values, look)
    return Figure(say("hours.by_hour"), charts)


def _table(
    caption: str,
    first: str,
    rows: Sequence[tuple[str, HourlyErrorSums]],
    whole: HourlyErrorSums,
    say: Wording,
) -> ReportTable:
    cells = [
        [
            label,
            say.number(one.hours, 0),
            say.number(one.mean, 0),
            say.number(one.rmse, 1),
            say.number(one.bias, 1, signed=True),
        ]
        for label, one in (*rows, (say("column.all"), whole))
    ]
    return ReportTable(
        caption, [first, "N", say("hours.mean"), "RMSE", "MBE"], cells, marked=len(rows)
    )


def _curves(examples: Sequence[ExampleDay], names: Mapping[str, str], say: Wording) -> Figure:
    y = number_axis(say, "W/m²", [0], *([*one.observed, *one.estimated] for one in examples))
    x = _time_axis(
        min(one.hours[0] for one in examples), max(one.hours[-1] for one in examples) + 1, say
    )
    charts = []
    for one in examples:
        name, day = names.get(one.station_id, one.station_id), say.period(str(one.day), short=True)
        charts.append(Chart(f"{name}, {day}", x, y))
        charts[-1].line(np.add(one.hours, 0.5), one.observed, "measured")
        charts[-1].line(np.add(one.hours, 0.5), one.estimated, "c0")
    legend = [
        LegendEntry(say("hours.measured"), "measured"),
        LegendEntry(say("hours.estimated"), "c0"),
    ]
    return Figure(say("hours.curves"), charts, legend)
