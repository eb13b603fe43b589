"""Tables of one quantity, with a column for each station, or each year, month, day or date."""

import re
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
import pandas as pd

from heliomap.config.stations import FileGroup
from heliomap.errors import InputError
from heliomap.stations.parse.layouts import (
    TableLayout,
    WideLayout,
    dated_roles,
    is_year,
    role_by_content,
    role_columns,
)
from heliomap.stations.parse.measures import ColumnQuantity, titled
from heliomap.stations.variables import recognise, spoken_of, stated_unit, units_in
from heliomap.tables.cells import is_date, month_number
from heliomap.tables.headers import Header, cells_of, key, only, words
from heliomap.tables.reading import NO_COLUMN, Table, take

_TITLE_LINES = 12
_NO_STATION = {
    "", "mean", "average", "avg", "total", "sum", "min", "max", "ortalama", "toplam", "flag",
    "note", "notes", "remark", "remarks", "comment", "unnamed", "weekday",
}  # fmt: skip
_MAY_BE_NO_ROW = re.compile(r"[^\W\d]{3}|^\W*\d{4}\W*$|^[,;|\t]")
_VALUE = ("value", "deger")


def find_across(header: Header, group: FileGroup) -> TableLayout | None:
    """The layout, if this line heads such a table and something says what it holds."""
    if not header.is_written:
        return None
    found = role_columns(header, group.columns)
    claimed = {at for columns in found.values() for at in columns}
    if 0 not in claimed and not found.keys() & {"date", "year"} and not _label(header.names[0]):
        found |= role_by_content(header, 0)  # The corner may hold the title.
        claimed = {at for columns in found.values() for at in columns}
    free = {at: name for at, name in enumerate(header.names) if at not in claimed}
    if across := _times_across(header, found, free):
        roles = {role: only(header, at) for role, at in found.items()}
    elif "station_id" not in found and (roles := dated_roles(header, found, group.columns)):
        labels = {at: name for at, name in free.items() if (*words(name), "")[0] not in _NO_STATION}
        if any(spoken_of(name) or stated_unit(name, "ghi") for name in labels.values()):
            return None  # These are quantities, under names that were not understood.
        across = WideLayout("station_id", labels)
    else:
        return None
    if "variable" in roles and across.labels:
        return TableLayout(header, roles, {}, across=across)
    titles = _titles(header, across)
    measures = {at: one for at in across.labels if (one := _measure(titles, at, header, group))}
    if not measures:
        return None
    if [key(name) in _VALUE for name in across.labels.values()] == [True]:
        return TableLayout(header, roles, measures)
    return TableLayout(header, roles, measures, across=across)


def unfold(layout: TableLayout, across: WideLayout) -> Table:
    """The table with a row for each cell across: its `value`, its label, and its `position`."""
    header, count = layout.header, len(across.labels)
    _require_one_table(layout)
    wide = take(header, {**layout.roles, **{str(at): at for at in across.labels}})
    rows, columns = np.divmod(np.arange(len(wide.lines) * count), count)
    cells = {role: wide.cells[role][rows] for role in layout.roles}
    joined = pd.api.types.union_categoricals([wide.cells[str(at)] for at in across.labels])
    cells["value"] = joined[columns * len(wide.lines) + rows]
    cells[across.role] = _texts(list(across.labels.values()))[columns]
    cells["position"] = _texts([str(at) for at in across.labels])[columns]
    if across.role in ("month", "day") and "year" not in cells:
        if across.year is None:
            raise InputError(
                f"{header.sheet.name}, line {header.line}: has a column for each {across.role}, "
                "but no year. Add a column called year, or put the year in the title."
            )
        cells["year"] = _texts([across.year])[np.zeros_like(rows)]
    positions = dict.fromkeys(cells, NO_COLUMN) | dict(layout.roles)
    return Table(header, positions, cells, wide.lines[rows], wide.cut_off)


def _texts(texts: list[str]) -> pd.Categorical:
    return pd.Categorical(pd.Index(texts, dtype=object))


def _label(name: str) -> str:
    """The number that a column's name stands for, be it a month's."""
    whole = re.fullmatch(r"0?([0-9]{1,2})([.,]0+)?", name)
    return whole[1] if whole else str(month_number(name) or "")


def _times_across(
    header: Header, found: Mapping[str, list[int]], free: Mapping[int, str]
) -> WideLayout | None:
    if "date" in found:
        return None
    numbered = {at: label for at, name in free.items() if (label := _label(name))}
    numbers = [int(label) for label in numbered.values()]
    named = {at: label for at, label in numbered.items() if month_number(free[at])}
    if "month" not in found and (len(named) >= 2 or numbers in (_up_to(12), _up_to(13))):
        months = named or {at: label for at, label in numbered.items() if label != "13"}
        return WideLayout("month", months, _year(header))
    if "month" in found and "day" not in found and numbers == _up_to(31):
        return WideLayout("day", numbered, _year(header))
    years = {at: name for at, name in free.items() if is_year(name)}
    if years and "month" in found and "year" not in found:
        at = found["month"][0]  # If it gives the year too, these are stations' numbers.
        if not header.first_row(lambda cells: is_date(cells[at])):
            return WideLayout("year", years)
    dates = {at: name for at, name in free.items() if len(name) > 5 and is_date(name)}
    if len(dates) >= 2 and not found.keys() & {"year", "month", "day", "day_of_year"}:
        return WideLayout("date", dates)
    return None


def _up_to(last: int) -> list[int]:
    return list(range(1, last + 1))


def _year(header: Header) -> str | None:
    """The year of the title or the sheet's name, if they name just one."""
    for text in (*header.preamble[-_TITLE_LINES:], PurePath(header.sheet.name).name):
        if not spoken_of(text[:500]) and not re.search(
            r"(?i)\b(year|y.l)\b|\[|^\W*\d{4}\W*$", text
        ):
            continue  # It may be the day of the export.
        years = {one for one in re.findall(r"(?<![0-9])[0-9]{4}(?![0-9])", text) if is_year(one)}
        if years:
            return years.pop() if len(years) == 1 else None
    return None


def _titles(header: Header, across: WideLayout) -> list[str]:
    """Where the quantity may be named, the likeliest first."""
    corner = [header.names[0]] if 0 not in across.labels else []
    above = [line[:500] for line in reversed(header.preamble[-_TITLE_LINES:])]
    file, _, sheet = PurePath(header.sheet.name).name.partition(" [")
    texts = (*corner, *above, sheet.removesuffix("]"), PurePath(file).stem)
    return [title for text in texts if (title := " ".join(text.strip(' \t\n#,;|"').split()))]


def _measure(titles: list[str], at: int, header: Header, group: FileGroup) -> ColumnQuantity | None:
    below = header.title(at).removeprefix(header.names[at]).strip()
    for text in titles:
        if variable := (recognise(text) or (spoken_of(text), None))[0]:
            title = f"{text} {below or _unit_apart(text, titles, variable)}".strip()
            return titled(variable, title, header, group)
    return titled(None, f"the table {below}".strip(), header, group)


def _unit_apart(title: str, titles: list[str], variable: str) -> str:
    """The one unit that stands amid the title or on a line of its own."""
    if stated_unit(title, variable):
        return ""
    for texts in ([title], titles):
        if units := {u: words for text in texts for u, words in units_in(text, variable).items()}:
            return units.popitem()[1] if len(units) == 1 else ""
    return ""


def _require_one_table(layout: TableLayout) -> None:
    """Rows under another title or header would pass for more of the same."""
    header = layout.header
    own = {key(line[:500]) for line in header.sheet.top[: header.line + bool(header.units)]}
    stray, is_title = 0, False
    for number, line in enumerate(header.sheet.lines(), 1):
        if number <= header.line or not (is_title or _MAY_BE_NO_ROW.search(line)):
            continue
        cells = cells_of(header.sheet, line, header.separator) + [""] * len(header.names)
        if not (is_row := layout.is_row(cells) and any(cells[1:])):
            text = line[:500].strip(' \t\n,;|"')
            if key(text) and key(text) not in own:
                stray = stray or number
                is_title = is_title or is_year(text) or bool(spoken_of(text))
        is_header = any(cells[1:]) and all(
            cells[at] == header.names[at] for at in layout.roles.values()
        )
        if (is_row and is_title) or (is_header and stray):
            raise InputError(
                f"{header.sheet.name}, line {stray}: a second table starts here. Keep each in a "
                "file or sheet of its own."
            )
