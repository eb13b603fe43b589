"""Putting the report's sections in order, and turning them into one HTML file.

The section that shows the maps.

The section on what went in: scenes by day, and what was left out.

The section on changes to months that were finished.

The section that lets a reader repeat the work: terms, coefficients and provenance.
"""

import base64
import calendar
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePath

import pandas as pd

from heliomap.files import write_text
from heliomap.findings import Finding, by_code
from heliomap.output.wording import Wording, page_template, phrase_book
from heliomap.report.blocks import (
    Block,
    Bullets,
    Calendar,
    CalendarDay,
    CalendarMonth,
    Fold,
    Heading,
    Paragraph,
    Picture,
    ReportTable,
    folded,
)
from heliomap.report.content import (
    MAX_MONTHS,
    ReportContent,
    VariableScores,
    station_names,
    without_folders,
)
from heliomap.report.diagnostics import (
    calibration_section,
    hours_section,
    residual_blocks,
    uncertainty_blocks,
)
from heliomap.report.scores import (
    Breakdown,
    distance_blocks,
    ranking_blocks,
    remarks_on_models,
    stations_section,
)
from heliomap.report.summary import judge
from heliomap.version import OUTPUT_FORMAT, VERSION


def write_report(path: Path, content: ReportContent) -> None:
    """Replace `path` with the report."""
    say = Wording.of(content.output)
    gathered = (VariableScores.gather(content, variable, say) for variable in ("ghi", "sunshine"))
    evidence = [one for one in gathered if one]
    sections = {name: list(blocks) for name, blocks in _sections(content, evidence, say).items()}
    page = page_template("report").render(
        say=say,
        output=content.output,
        kind=say("page.report" if content.mapped else "page.comparison"),
        period=_period(content, say),
        verdict=judge(content, evidence, say),
        warnings=content.all_warnings[:MAX_WARNINGS_IN_VERDICT],
        further_warnings=len(content.all_warnings[MAX_WARNINGS_IN_VERDICT:]),
        sections={name: blocks for name, blocks in sections.items() if blocks},
        numbers={"figure": itertools.count(1), "table": itertools.count(1)},
        version=VERSION,
    )
    write_text(path, page)


def _sections(
    content: ReportContent, evidence: list[VariableScores], say: Wording
) -> dict[str, Iterable[Block]]:
    names = station_names(content)
    breakdowns = {one.variable: Breakdown(one, say) for one in evidence}

    def each_variable(
        intro: str, blocks: Callable[[VariableScores], Iterable[Block]]
    ) -> Iterator[Block]:
        if evidence:
            yield Paragraph(say(intro))
        for one in evidence:
            if len(evidence) > 1 or one.variable != "ghi":
                yield Heading(say(f"variable.{one.variable}"))
            yield from blocks(one)

    ghi = [one for one in evidence if one.variable == "ghi"]
    return {
        "maps": maps_section(content, say),
        "calibration": calibration_section(content, say),
        "models": [
            *each_variable("models.intro", lambda one: ranking_blocks(one, say)),
            *remarks_on_models(content, say),
        ],
        "distance": [block for one in ghi for block in distance_blocks(one, say)],
        "uncertainty": [block for one in ghi for block in uncertainty_blocks(one, say)],
        "breakdown": each_variable(
            "breakdown.intro", lambda one: breakdowns[one.variable].overview(names)
        ),
        "residuals": each_variable("residuals.intro", lambda one: residual_blocks(one, say)),
        "hours": hours_section(content, say),
        "inputs": inputs_section(content, say),
        "revisions": revisions_section(content, say),
        "record": record_section(content, say),
        "stations": stations_section(content, list(breakdowns.values()), say),
    }


def _period(content: ReportContent, say: Wording) -> str:
    dates = content.daily_scenes.index
    if dates.empty:
        dates = pd.DatetimeIndex(content.validation.estimates.scored().calendar[0])
    if dates.empty:
        return ""
    form = "%Y-%m" if content.validation.estimates.monthly else "%Y-%m-%d"
    ends = (say.period(date.strftime(form)) for date in (dates.min(), dates.max()))
    return " – ".join(end.replace(" ", "\u00a0") for end in dict.fromkeys(ends))


MAX_MAP_BYTES = 6_000_000
_MAX_MONTHS, _MAX_YEARS = 12, 2


def maps_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The latest years and months, as far as they fit into `MAX_MAP_BYTES`."""
    periods = sorted(content.maps, reverse=True)
    years = [period for period in periods if len(period) == 4][:_MAX_YEARS]
    months = [period for period in periods if len(period) > 4][:_MAX_MONTHS]
    pictures, room = {}, MAX_MAP_BYTES
    for period in [*years[:1], *months, *years[1:]]:
        path = content.maps[period]
        if path.is_file() and (size := path.stat().st_size) <= room:
            room -= size
            description = say("map.title", period=say.period(period))
            pictures[period] = Picture(description, base64.b64encode(path.read_bytes()).decode())
    if pictures:
        yield Paragraph(say("maps.same_scale" if content.output.colour_range else "maps.intro"))
    first = [period for period in (*years[:1], *months[:1]) if period in pictures]
    yield from (pictures[period] for period in first)
    if earlier := [pictures[period] for period in sorted(pictures) if period not in first]:
        yield Fold(say("maps.earlier", count=len(earlier)), earlier, is_open=True)
    if left_out := len(periods) - len(pictures):
        yield Paragraph(say("maps.left_out", count=left_out))


MAX_WARNINGS_IN_VERDICT = 6
_FEW, _MAX_LISTED = 8, 100


def inputs_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The calendar, the rejections, and the warnings that the verdict had no room for."""
    if len(counts := content.daily_scenes):
        yield Heading(say("inputs.coverage"))
        yield from _coverage(counts, say)
    yield Heading(say("inputs.rejected"))
    if not content.rejected_scenes and not content.rejected_rows:
        yield Paragraph(say("inputs.none_rejected"))
    yield from _rejections(content.rejected_scenes, "scenes", say)
    yield from _rejections(content.rejected_rows, "rows", say)
    if further := content.all_warnings[MAX_WARNINGS_IN_VERDICT:]:
        yield Heading(say("inputs.warnings"))
        yield Bullets(further[:_MAX_LISTED])
        if len(further) > _MAX_LISTED:
            yield Paragraph(say("inputs.first_listed", count=_MAX_LISTED))


def _coverage(counts: pd.Series, say: Wording) -> Iterator[Block]:
    months = list(counts.groupby(counts.index.to_period("M")))
    pages = [_month(month, days, say) for month, days in months[-MAX_MONTHS:]]
    caption = say("inputs.calendar", count=int(counts.sum()))
    if len(months) <= MAX_MONTHS:
        yield Calendar(caption, pages)
        return
    yield Calendar(f"{caption} {say('note.last_months', count=MAX_MONTHS)}", pages)
    seen = (counts > 0).groupby([counts.index.year, counts.index.month]).sum().unstack()
    rows = [[str(year), *(say.number(n, 0) for n in days)] for year, *days in seen.itertuples()]
    columns = [say("column.year"), *(say.month(month, short=True) for month in seen.columns)]
    yield ReportTable(say("inputs.days_by_month"), columns, rows)


def _month(month: pd.Period, counts: pd.Series, say: Wording) -> CalendarMonth:
    first_weekday, length = calendar.monthrange(month.year, month.month)
    by_day = dict(zip(counts.index.day, counts.tolist(), strict=True))
    fullest = max(*by_day.values(), 1)
    days = [
        CalendarDay(day, by_day.get(day), math.ceil(4 * by_day.get(day, 0) / fullest))
        for day in range(1, length + 1)
    ]
    return CalendarMonth(say.period(str(month)), first_weekday, days)


def _rejections(rejections: Sequence[Finding], what: str, say: Wording) -> Iterator[Block]:
    if not rejections:
        return
    total = say(f"inputs.{what}", count=len(rejections))
    if len(rejections) > _FEW:
        rows = [[reason, say.number(count, 0)] for reason, count in _kinds(rejections)]
        yield ReportTable(total, [say("column.reason"), say("column.count")], rows)
    if len(rejections) > _MAX_LISTED:
        total += " " + say("inputs.first_listed", count=_MAX_LISTED)
    rows = [
        [PurePath(one.file).name, one.place, without_folders(one.text)]
        for one in rejections[:_MAX_LISTED]
    ]
    columns = [say("column.file"), say("column.place"), say("column.reason")]
    yield folded(
        ReportTable(total, columns, rows, text_columns=3), say(f"inputs.list_{what}"), _FEW
    )


def _kinds(rejections: Sequence[Finding]) -> list[tuple[str, int]]:
    """Each kind's first case, the most frequent first."""
    kinds = sorted(by_code(rejections), key=len, reverse=True)
    return [(without_folders(kind[0].text), len(kind)) for kind in kinds]


_MOST_ROWS = 12


def revisions_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The latest rows of revisions.csv, in the report's unit."""
    rows = [
        [
            time[:10],
            month,
            _reason(reason, say),
            version,
            days,
            *(_change(x, say) for x in sizes[:2]),
        ]
        for time, version, month, reason, days, *sizes in content.revisions[: -_MOST_ROWS - 1 : -1]
    ]
    if rows:
        caption = say("revisions.caption", count=len(content.revisions), unit=say.unit())
        columns = ("time", "month", "reason", "version", "days", "mean", "largest")
        yield ReportTable(
            caption, [say(f"revisions.{name}") for name in columns], rows, text_columns=4
        )


def _reason(text: str, say: Wording) -> str:
    """The table may have been edited, so words that are not ours are shown as they are."""
    words = text.split("; ")
    for at, word in enumerate(words):
        with suppress(KeyError):
            words[at] = say(f"reason.{word.strip('-').replace(' ', '_')}")
    return "; ".join(words)


def _change(text: str, say: Wording) -> str:
    try:
        return say.number(float(text) * say.scale())
    except ValueError:
        return "–"


_MAX_COEFFICIENTS = 16


def record_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The coefficients of the latest periods, the settings, and the meaning of the terms."""
    if len(content.validation.coefficients):
        yield Heading(say("record.coefficients"))
        table = _coefficients(content.validation.coefficients, say)
        yield folded(table, say("record.all_coefficients"), 24)
    yield Heading(say("record.provenance"))
    rows = [[say("record.software"), f"heliomap {VERSION}"]]
    rows.append([say("record.format"), str(OUTPUT_FORMAT)])
    rows += [[say(f"record.mapped_{name}"), model] for name, model in content.mapped.items()]
    rows += [[key, str(value)] for key, value in content.provenance.items()]
    yield ReportTable("", [say("column.item"), say("column.value")], rows, text_columns=2)
    yield Heading(say("record.terms"))
    unused = set() if content.mapped else {"cloud_index"}
    if not content.validation.estimates.models:
        unused |= {"clearness", "cloud_index", "held_out", "rmse", "mbe"}
    terms = phrase_book(say.language)["term"]
    yield Bullets([meaning for term, meaning in terms.items() if term not in unused])


def _coefficients(table: pd.DataFrame, say: Wording) -> ReportTable:
    caption, periods = say("record.caption"), sorted(table["period"].unique())
    if len(periods) > MAX_MONTHS:
        table = table[table["period"].isin(periods[-MAX_MONTHS:])]
        caption += " " + say("note.last_months", count=MAX_MONTHS)
    fits: dict[tuple[str, str, str], list[tuple[str, float]]] = {}
    for *fit, name, value, n in table[["variable", "model", "period", "name", "value", "n"]].values:
        fits.setdefault(tuple(fit), []).append((f"{name}\u00a0=\u00a0{say.brief(value)}", n))
    rows = []
    for (variable, model, period), terms in sorted(fits.items(), key=lambda fit: fit[0]):
        values, counts = zip(*terms, strict=True)
        rows.append(
            [
                say(f"variable.{variable}"),
                model,
                say("column.all") if period == "all" else say.period(period, short=True),
                "; ".join(values[:_MAX_COEFFICIENTS]) + "; …" * (len(values) > _MAX_COEFFICIENTS),
                "–".join(say.number(n, 0) for n in sorted({min(counts), max(counts)} - {0})),
            ]
        )
    columns = [say(f"column.{name}") for name in ("variable", "model", "period", "coefficients")]
    return ReportTable(caption, [*columns, "N"], rows, text_columns=4)
