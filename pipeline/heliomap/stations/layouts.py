"""Which column of an observations table holds what.

Tables of one quantity, with a column for each station, or each year, month, day or date.

Finding the table of observations in a sheet.

The parts of a table that hold measurements, and the questions that they leave open.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.stations import ColumnSettings, FileGroup, MeasuredColumn, StationSource
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.providers import PROVIDERS, Provider, is_export
from heliomap.stations.qc_log import QCLog
from heliomap.stations.units import ColumnQuantity, identify, settings_entry, titled
from heliomap.stations.variables import (
    ESSENTIAL,
    VARIABLES,
    parse_unit,
    recognise,
    resembles,
    spoken_of,
    stated_unit,
    title_words,
    units_in,
)
from heliomap.tables.cells import FIRST_YEAR, LAST_YEAR, is_date, may_be_value, month_number
from heliomap.tables.headers import (
    Header,
    cells_of,
    choose,
    headers,
    headers_on,
    headers_over_rows,
    is_number,
    key,
    only,
    words,
)
from heliomap.tables.reading import NO_COLUMN, Table, take
from heliomap.tables.sheets import Sheet

STATION_NUMBER = (
    "station_id", "station_no", "station_number", "station_code", "stations_id", "istasyon_no",
    "istasyon_numarasi", "istasyon_kodu", "istno", "site_id", "site_code", "stn", "stn_id", "stid",
    "wmo_id", "wmo", "staid", "stno", "stn_no", "stnr",
)  # fmt: skip
STATION_NAME = ("station_name", "istasyon_adi", "site_name", "stationsname", "name", "ad", "adi")
STATION_EITHER = ("station", "istasyon", "site", "location")

_ROLES = {
    "station_id": (*STATION_NUMBER, *STATION_EITHER, "station_name", "id", "code", *STATION_NAME),
    "year": ("year", "yil", "yyyy", "yr", "jahr"),
    "month": ("month", "ay", "mm", "mo", "mon", "monat"),
    "day": ("day", "gun", "dd", "dy", "tag"),
    "day_of_year": ("doy", "day_of_year"),
    "minute": ("minute", "dakika"),
    "variable": ("variable", "parameter", "element", "degisken", "parametre"),
    "value": ("value", "deger"),
    "unit": ("unit", "units", "birim"),
}
ZONE_IN_TITLE = re.compile(r"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?", re.IGNORECASE)
_MAX_UNNAMED, _LEADING_GAP = 20, 300
_UNNAMED = ("", "unnamed0", "index")
_CALENDAR = ("year", "month", "day", "day_of_year")
_DATE_WORDS = {"date", "tarih", "tarihi", "datum", "datetime", "timestamp", "yyyymmdd", "yyyymm"}
_CLOCK_WORDS = {"time", "hour", "saat", "zaman", "hh", "hr", "hhmm", "period", "interval"}
_QUALIFIERS = {
    "utc", "gmt", "local", "yerel", "lst", "end", "ending", "start", "starting", "begin", "mess",
    "observation", "obs", "olcum", "of", "yyyy", "yy", "mm", "dd", "gg", "aa", "ss",
}  # fmt: skip


@dataclass(frozen=True)
class WideLayout:
    """Columns that hold one quantity, and are named after their station or a part of the date."""

    role: str
    labels: Mapping[int, str]
    year: str | None = None
    """Of the title, where no column gives it."""


@dataclass(frozen=True)
class TableLayout:
    """How to read the table under a header."""

    header: Header
    roles: Mapping[str, int]
    """The positions of the station and time columns, and of a long table's labels and values."""
    measures: Mapping[int, ColumnQuantity]
    provider: Provider | None = None
    across: WideLayout | None = None

    @property
    def rank(self) -> tuple[int, int]:
        """How many columns the settings name, and how many are understood."""
        configured = sum(one.configured for one in self.measures.values())
        return configured, len(self.measures) + len(self.roles)

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells bear a date."""
        if "date" in self.roles:
            return is_date(cells[self.roles["date"]])
        if "year" in self.roles:
            return is_year(cells[self.roles["year"]])
        return any(is_number(cells[at]) for at in (self.across.labels if self.across else ()))

    @property
    def has_stations_across(self) -> bool:
        """Each column is named after a station."""
        return self.across is not None and self.across.role == "station_id"

    @property
    def is_long(self) -> bool:
        """One column names the variable and another holds the value."""
        return "variable" in self.roles and ("value" in self.roles or self.across is not None)


def find_layout(header: Header, group: FileGroup) -> TableLayout | None:
    """The layout, if this line is the header of observations.

    A provider's table may hold no variable of use; any other has to, to be taken for one.
    """
    provider = next(
        (one for one in PROVIDERS.values() if all(header.find([name]) for name in one.signature)),
        None,
    )
    roles = dated_roles(header, role_columns(header, group.columns), group.columns)
    if not roles:
        return None
    measures = {
        index: measure
        for index, name in enumerate(header.names)
        if index not in roles.values()
        and (measure := identify(name, header.title(index), header, group, provider, index + 1))
    }
    chosen = {measure.variable for measure in measures.values() if measure.configured}
    measures = {
        at: one for at, one in measures.items() if one.configured or one.variable not in chosen
    }
    layout = TableLayout(header, roles, measures, provider)
    return layout if measures or layout.is_long or provider or is_export(header) else None


def is_year(cell: str) -> bool:
    """Whether a cell holds a year and nothing else."""
    return (
        bool(re.fullmatch(r"[0-9]{4}([.,]0+)?", cell)) and FIRST_YEAR <= int(cell[:4]) <= LAST_YEAR
    )


def role_columns(header: Header, columns: ColumnSettings) -> dict[str, list[int]]:
    """The columns that claim to name the station or a part of the time."""
    given: dict[str, list[int]] = {}
    taken: set[int] = set()
    for role, setting in columns:
        is_measured = isinstance(setting, MeasuredColumn)
        if at := header.locate(setting.column if is_measured else setting):
            taken.update(at)
            given |= {} if is_measured else {role: at}
    known = {role: header.find(aliases) for role, aliases in _ROLES.items()}
    known["date"], known["hour"] = _date_and_clock(header)
    found = {role: at for role, at in known.items() if at and not taken & set(at)} | given
    if "variable" not in found:
        found.pop("value", None)
    unnamed = [at for at, name in enumerate(header.names[:_MAX_UNNAMED]) if key(name) in _UNNAMED]
    undated = not found.keys() & {"date", "year", "day", "month"}
    if unnamed and undated and ("hour" not in found or _are_clocks(header, found["hour"])):
        for index in sorted(set(unnamed) - taken):
            found = role_by_content(header, index) | found
    return found


def role_by_content(header: Header, at: int) -> dict[str, list[int]]:
    """Whether a column holds dates or years, where its name does not say."""
    # Only the very next row counts: under a title that spans the columns, it is their header.
    start = header.line + bool(header.units)
    lines = header.sheet.top[start : start + _LEADING_GAP]
    rows = (cells_of(header.sheet, line, header.separator) for line in lines)
    cell = next((row[at] for row in rows if at < len(row) and sum(map(bool, row)) > 1), "")
    # A spreadsheet's count of days cannot be told from a row's or a station's number.
    if len(cell) != 5 and is_date(cell):
        return {"date": [at]}
    return {"year": [at]} if is_year(cell) else {}


def _are_clocks(header: Header, found: list[int]) -> bool:
    return not header.first_row(lambda cells: is_date(cells[found[0]]))


def dated_roles(
    header: Header, found: dict[str, list[int]], columns: ColumnSettings
) -> dict[str, int]:
    """One column for each role that counts; none at all if nothing dates the rows."""
    found = dict(found)
    in_parts = "year" in found and ("month" in found or "day_of_year" in found)
    if in_parts and ("date" not in found or header.locate(columns.year)):
        found.pop("date", None)
    # A lone "day", "time" or "month" column holds whole dates.
    elif lone := next((role for role in ("date", "day", "hour", "month") if role in found), None):
        dates = found.pop(lone)
        found = {role: at for role, at in found.items() if role not in _CALENDAR} | {"date": dates}
    else:
        return {}
    return {role: only(header, at) for role, at in found.items()}


def _date_and_clock(header: Header) -> tuple[list[int], list[int]]:
    dates, clocks = [], []
    for index, name in enumerate(header.names):
        parts = set(title_words(ZONE_IN_TITLE.sub("utc", name))) - _QUALIFIERS
        is_date = parts & _DATE_WORDS and parts <= _DATE_WORDS | _CLOCK_WORDS
        if is_date or key(name) in ("yearmonth", "yyyymmdd", "yyyymm"):
            dates.append(index)
        # H is KNMI's hour, and everyone else's irradiation.
        elif (parts and parts <= _CLOCK_WORDS) or (name == "H" and header.find(["STN"])):
            clocks.append(index)
    return _most_definite(header, dates), _most_definite(header, clocks)


def _most_definite(header: Header, found: list[int]) -> list[int]:
    """Of a local and a UTC time, or a start and an end, one will do."""
    for marks in ({"utc", "gmt"}, {"end", "ending"}):
        found = [at for at in found if marks & set(words(header.names[at]))] or found
    return found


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


class TablePart(NamedTuple):
    """A column, or the rows of a long table that bear one label."""

    measure: ColumnQuantity
    column: str
    rows: Array

    def filled(self, table: Table) -> Array:
        """Those of its rows that hold anything but a sign for "missing"."""
        codes = {form.format(code) for code in self.measure.missing for form in ("{:g}", "{}")}
        cells = table.flags(self.column, lambda text: may_be_value(text) and text not in codes)
        return np.asarray(self.rows & cells)


def measured_parts(
    table: Table, layout: TableLayout, group: FileGroup, journal: QCLog
) -> list[TablePart]:
    """The parts whose variable and unit are beyond doubt."""
    parts = list(_columns(table, layout, group))
    titles = [layout.header.title(at) for at in range(len(layout.header.names))]
    for label, title, rows in _labels(table) if layout.is_long else ():
        titles.append(title)
        if measure := identify(label, title, layout.header, group):
            parts.append(TablePart(measure, "value", rows))
    usable = []
    for variable in VARIABLES:
        if own := [part for part in parts if part.measure.variable == variable]:
            usable += _settle(own, layout, group, journal)
        elif variable in ESSENTIAL and not layout.provider and not getattr(group.columns, variable):
            for title in (title for title in titles if resembles(title, variable)):
                entry = settings_entry(ColumnQuantity(variable, title, None), group)
                journal.warn(
                    Code.STATION_COLUMN,
                    f"{table.name}: {title} is not read. If it holds {variable}, write {entry}.",
                    file=table.name,
                )
    for clash in filter(None, (part.measure.clash for part in usable)):
        journal.warn(Code.STATION_UNIT, f"{table.name}: {clash}", file=table.name)
    return usable


def _columns(table: Table, layout: TableLayout, group: FileGroup) -> Iterator[TablePart]:
    header, everywhere = layout.header, np.ones(len(table.lines), dtype=bool)
    if not layout.across:
        for at, measure in layout.measures.items():
            read = partial(identify, header.names[at], header=header, group=group, position=at + 1)
            yield from _by_unit(table, TablePart(measure, str(at), everywhere), read)
        return
    for measure in dict.fromkeys(layout.measures.values()):
        own = [str(at) for at, one in layout.measures.items() if one == measure]
        part = TablePart(measure, "value", np.asarray(table.cells["position"].isin(own)))
        yield from _by_unit(
            table, part, partial(titled, measure.variable, header=header, group=group)
        )


def _by_unit(
    table: Table, part: TablePart, read: Callable[[str], ColumnQuantity | None]
) -> Iterator[TablePart]:
    """A column of units speaks of each measurement that they suit."""
    rest = part
    for unit in table.cells["unit"].categories if "unit" in table.cells else ():
        if parse_unit(unit, part.measure.variable) and (
            stated := read(f"{part.measure.title} {unit}")
        ):
            rows = np.asarray(table.cells["unit"] == unit)
            rest = rest._replace(rows=rest.rows & ~rows)
            yield TablePart(stated, part.column, part.rows & rows)
    if rest is part or rest.filled(table).any():
        yield rest


def _labels(table: Table) -> Iterator[tuple[str, str, Array]]:
    labels = table.text("variable")
    units = table.text("unit") if "unit" in table.cells else np.full(len(labels), "")
    groups = pd.DataFrame({"label": labels, "unit": units}).groupby(["label", "unit"]).indices
    for (label, unit), at in groups.items():
        yield label, f"{label} {unit}".strip(), np.bincount(at, minlength=len(labels)) > 0


def _settle(
    parts: list[TablePart], layout: TableLayout, group: FileGroup, journal: QCLog
) -> list[TablePart]:
    """Choose among one variable's parts, or ask."""
    parts = [part for part in parts if part.measure.configured] or parts
    parts = [part for part in parts if part.measure.unit] or parts
    first, units = parts[0].measure, {part.measure.unit for part in parts}
    if None in units:
        doubt = f"the unit of {first.title} is not stated, or not clear"
    elif len(units) < len({part.column for part in parts}) and not layout.provider:
        doubt = (
            f"{' and '.join(one.measure.title for one in parts)} both seem to hold {first.variable}"
        )
    else:
        return parts
    file, cure = layout.header.sheet.name, f"Write {settings_entry(first, group)}."
    if (taken := getattr(group.columns, first.variable)) and not first.configured:
        apart = settings_entry(first, StationSource)
        cure = (
            f"As {first.variable} is {taken.column!r} in other files, give this one a "
            f"[[stations.sources]] of its own, and write {apart}."
        )
    if first.variable in ESSENTIAL or first.configured:
        raise InputError(f"{file}: {doubt}. {cure}")
    journal.warn(Code.STATION_COLUMN, f"{file}: {doubt}, so it is not read. {cure}", file=file)
    return []
