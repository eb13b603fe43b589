"""The section on hourly irradiance at held-out stations."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from heliomap.models.hourly_scores import SKIES, ExampleDay, HourlyErrorSums, total
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import (
    Block,
    Figure,
    LegendEntry,
    Paragraph,
    ReportTable,
    folded,
)
from heliomap.products.report.chart import Axis, Chart, number_axis
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import station_names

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
