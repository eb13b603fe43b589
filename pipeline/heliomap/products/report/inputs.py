"""The section on what went in: scenes by day, and what was left out."""

import calendar
import math
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import pandas as pd

from heliomap.findings import Finding, by_code
from heliomap.output.wording import Wording
from heliomap.products.report.blocks import (
    Block,
    Bullets,
    Calendar,
    CalendarDay,
    CalendarMonth,
    Heading,
    Paragraph,
    ReportTable,
    folded,
)
from heliomap.products.report.content import ReportContent, without_folders
from heliomap.products.report.evidence import MAX_MONTHS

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
