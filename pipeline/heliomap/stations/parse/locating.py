"""Finding the table of observations in a sheet."""

import re
from collections.abc import Sequence
from functools import partial

from heliomap.config.stations import ColumnSettings, FileGroup, MeasuredColumn
from heliomap.stations.parse.across import find_across
from heliomap.stations.parse.layouts import TableLayout, find_layout, is_year
from heliomap.tables.cells import is_date, month_number
from heliomap.tables.headers import choose, headers, headers_on, headers_over_rows
from heliomap.tables.sheets import Sheet


def find_observations(sheet: Sheet, group: FileGroup) -> TableLayout | None:
    """The layout under the line that the settings name, or else under the one that fits."""
    columns, line = group.columns, group.header_line
    if not line and (isinstance(columns.date, int) or isinstance(columns.year, int)):
        return _by_position(sheet, group)
    if line == 0:
        return None
    candidates = headers_on(sheet, line) if line else headers(sheet)
    layout = choose(candidates, partial(find_layout, group=group))
    if layout and has_rows(layout):
        return layout
    candidates = headers_on(sheet, line) if line else headers(sheet, numbered=True)
    across = choose(candidates, partial(find_across, group=group))
    return across if across and (has_rows(across) or not layout) else layout


def has_rows(layout: TableLayout) -> bool:
    """Whether a dated row stands near under the header."""
    return layout.header.first_row(layout.is_row) is not None


def _by_position(sheet: Sheet, group: FileGroup) -> TableLayout | None:
    settings = (one.column for _, one in group.columns if isinstance(one, MeasuredColumn))
    numbers = [column - 1 for column in settings if isinstance(column, int)]
    over = headers_over_rows(sheet, partial(_is_dated, group.columns), numbers)
    units = {header.line + 1 for header in over if header.units}
    found = [
        layout
        for header in over
        if not (header.is_written and (group.header_line == 0 or header.line in units))
        if (layout := find_layout(header, group) or find_across(header, group))
    ]
    return max(reversed(found), key=_merit, default=None)


def _merit(layout: TableLayout) -> tuple[int, ...]:
    return *layout.rank, bool(layout.header.units), layout.header.is_written


def _is_dated(columns: ColumnSettings, cells: Sequence[str]) -> bool:
    tests = (
        (columns.date, is_date),
        (columns.year, lambda cell: is_year(re.sub(r"^(\d)[., ](?=\d{3}$)", r"\1", cell))),
        (columns.month, lambda cell: _is_count(cell) or bool(month_number(cell))),
        (columns.day, _is_count),
    )
    return all(
        at <= len(cells) and test(cells[at - 1]) for at, test in tests if isinstance(at, int)
    )


def _is_count(cell: str) -> bool:
    return cell.removesuffix(".0").isdigit()
