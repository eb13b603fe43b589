"""Which column of an observations table holds what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from heliomap.config.stations import ColumnSettings, FileGroup, MeasuredColumn
from heliomap.stations.parse import mgm
from heliomap.stations.parse.measures import ColumnQuantity, identify
from heliomap.stations.parse.providers import PROVIDERS, Provider
from heliomap.stations.variables import title_words
from heliomap.tables.cells import FIRST_YEAR, LAST_YEAR, is_date
from heliomap.tables.headers import Header, cells_of, is_number, key, only, words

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
    return layout if measures or layout.is_long or provider or mgm.is_export(header) else None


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
