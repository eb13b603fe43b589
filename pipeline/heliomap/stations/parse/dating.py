"""The date and time that each row of an observations table bears, as they are written."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.stations import FileGroup
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.journal import QCLog
from heliomap.tables.cells import (
    FIRST_YEAR,
    LAST_YEAR,
    TimeStamps,
    has_clock,
    month_number,
    parse_numbers,
    parse_stamps,
    time_of_day,
)
from heliomap.tables.headers import key, words
from heliomap.tables.reading import NO_COLUMN, Table

_RANGE = re.compile(
    r"\d\d?(?:[:.]?\d\d)? ?[-–] ?(?P<h>\d\d?)(?:[:.]?(?P<m>\d\d))?(?P<rest> ?(?:UTC|GMT|Z)?)",
    re.ASCII,
)


@dataclass(frozen=True)
class RowDates:
    """One entry for each row of a table."""

    stamps: TimeStamps
    rows: pd.DataFrame
    """`station` (a number), `day` (as written) and `clock` (seconds up to 24:00, or NaN)."""
    title: str
    """The names of the date and hour columns."""
    label: str | None
    """Whether the file says that stamps are starts or ends."""
    has_clock: bool
    """Whether times of day are written, even if all are 00:00."""


def read_dating(table: Table, stations: Array, group: FileGroup, journal: QCLog) -> RowDates:
    """From a date column or the parts of a date, and any hour column."""
    stamps = _calendar(table) if "year" in table.cells else _dates(table, group, journal)
    days, clocked, in_ranges = stamps.local.astype("datetime64[D]"), False, False
    if "date" in table.cells:  # 24:00 closes the day that is written.
        closing = table.flags("date", lambda text: bool(re.search("[T ]24:00", text)))
        days = days - closing.astype("timedelta64[D]")
        clocked = any(map(has_clock, table.cells["date"].categories))
    if "hour" in table.cells:
        timed, in_ranges = _with_clock(table, stamps)
        if timed is stamps and not clocked:
            _require_one_a_day(table, stations, days, group)
        stamps, clocked = timed, clocked or timed is not stamps
    clock = (stamps.local - days) / np.timedelta64(1, "s")
    rows = pd.DataFrame({"station": stations, "day": days, "clock": clock})
    names = [_title(table, one) for one in ("date", "hour") if one in table.cells]
    title = " ".join(names)
    label = "end" if in_ranges else _stated_label(title)
    return RowDates(stamps, rows, title, label, clocked or bool((clock > 0).any()))


def _title(table: Table, role: str) -> str:
    at = table.columns[role]
    return role if at == NO_COLUMN else table.header.title(at)


def _stated_label(title: str) -> str | None:
    said = set(words(title))
    if said & {"start", "starting", "begin"}:
        return "start"
    return "end" if said & {"end", "ending"} else None


def _require_one_a_day(table: Table, stations: Array, days: Array, group: FileGroup) -> None:
    """An hour column that holds no time is harmless only where the date tells rows apart."""
    rows = pd.DataFrame({"station": stations, "day": days})
    rows["variable"] = table.cells["variable"].codes if "variable" in table.cells else 0
    meant = table.flags("hour", bool) | bool(group.columns.hour)
    repeated = rows.duplicated().to_numpy() & meant & ~np.isnat(days)
    if repeated.sum() > 0.4 * len(repeated):
        row = int(np.argmax(repeated))
        raise InputError(
            f"{table.place('hour', row)}: {table.cells['hour'][row][:60]!r} is not a time of day. "
            "Write it like 13:00, 1300 or 13, with no zone but UTC or an offset."
        )


def _dates(table: Table, group: FileGroup, journal: QCLog) -> TimeStamps:
    title = key(_title(table, "date"))
    spelled = {"ddmmyy": "dmy", "ggaayy": "dmy", "mmddyy": "mdy"}
    order = next((order for text, order in spelled.items() if text in title), group.date_order)
    cure = (
        'Write the dates as YYYY-MM-DD, or set date_order = "dmy" (day first) or "mdy" '
        f"under {group.heading}."
    )
    return parse_stamps(
        table,
        "date",
        order,
        cure,
        partial(journal.warn, Code.STATION_DATES, file=table.name),
    )


def _calendar(table: Table) -> TimeStamps:
    year, ones = parse_numbers(table, "year")[0], np.ones(len(table.lines))
    month: Floats = ones
    day: Floats = ones
    by_ordinal = "day_of_year" in table.cells and not {"month", "day"} <= table.cells.keys()
    if by_ordinal:
        day = parse_numbers(table, "day_of_year")[0]
    else:
        names = table.cells["month"]
        named = np.array([month_number(name) for name in names.categories], dtype=float)
        month = np.fmax(parse_numbers(table, "month")[0], named[names.codes])
        day = parse_numbers(table, "day")[0] if "day" in table.cells else day
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    valid &= (day >= 1) & (day <= 366) & (year % 1 + month % 1 + day % 1 == 0)
    first = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    dates = first.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(int)
    period = "datetime64[Y]" if by_ordinal else "datetime64[M]"
    dates[~valid | (dates.astype(period) != first.astype(period))] = np.datetime64("NaT")
    is_month = np.full(len(dates), not by_ordinal and "day" not in table.cells)
    return TimeStamps(dates.astype("datetime64[s]"), ones * np.nan, is_month)


def _with_clock(table: Table, stamps: TimeStamps) -> tuple[TimeStamps, bool]:
    """The stamps with the hour column added, and whether that names the ends of ranges."""
    cells = table.cells["hour"]
    ends = _range_ends(list(cells.categories))
    clocks = np.array([time_of_day(text) for text in ends or cells.categories]).reshape(-1, 2)
    seconds, offsets = clocks[cells.codes].T
    hours = _hours(table)
    seconds = np.fmax(seconds, np.where((hours >= 0) & (hours <= 24), hours * 3600, np.nan))
    days = stamps.local.astype("datetime64[D]")
    if np.isnan(seconds).all():
        return stamps, False
    local = days + np.round(seconds).astype("timedelta64[s]")
    return TimeStamps(local, np.fmax(stamps.offset_s, offsets), stamps.is_month), bool(ends)


def _range_ends(texts: list[str]) -> list[str]:
    """The ends of 09:00-10:00 or 9-10. What follows the dash is an offset if it never changes."""
    ranges = [_RANGE.fullmatch(text) for text in texts]
    found = [one for one in ranges if one]
    if len(found) < len(texts) / 2 or len({one["h"] for one in found}) < 3:
        return []
    ends = [f"{int(one['h'])}:{one['m'] or '00'}{one['rest']}" if one else "" for one in ranges]
    return [re.sub("^0:00", "24:00", end) for end in ends]


def _hours(table: Table) -> Floats:
    """Hours since midnight from a column of plain numbers: 13, 13.5, 13.30 or 1330."""
    hours = parse_numbers(table, "hour")[0]
    written = hours[hours >= 0]
    if (written >= 100).sum() > len(written) / 2:
        hours = hours // 100 + hours % 100 / 60
    elif np.isclose(written % 1, 0.3).any() and (written % 1 < 0.6).all():
        hours = hours // 1 + hours % 1 / 0.6
    if "minute" in table.cells:
        hours = hours + parse_numbers(table, "minute")[0] / 60
    return hours
