"""The section that shows the fitted lines over the measurements behind them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import Block, Figure, LegendEntry, Paragraph
from heliomap.products.report.chart import MAX_DOTS, Chart, number_axis
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import MAX_MONTHS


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
