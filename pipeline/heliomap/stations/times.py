"""The date and time that each row of an observations table bears, as they are written.

The day, month or interval that each row of an observations table stands for.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.stations import FileGroup
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.layouts import ZONE_IN_TITLE, TableLayout, TablePart
from heliomap.stations.qc_log import QCLog
from heliomap.stations.variables import ESSENTIAL, VARIABLES
from heliomap.tables.cells import (
    FIRST_YEAR,
    LAST_YEAR,
    TimeStamps,
    has_clock,
    month_number,
    parse_numbers,
    parse_stamps,
    time_of_day,
    time_zone,
    to_utc,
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


Step = Literal["month", "day", "interval"]
STEPS: tuple[Step, ...] = ("month", "day", "interval")
DAY_S = 86400
_LAST_MINUTE_S = DAY_S - 60


@dataclass(frozen=True)
class RowTimes:
    """One entry for each row of a table."""

    time: Array
    """The day or month, or the UTC stamp of an interval; NaT where there is none."""
    step: Array
    """A position in `STEPS`."""
    offset_s: Floats
    """How far the file's clock is ahead of UTC."""
    label: str | None = None
    """Whether stamps mark the start or the end of their interval, if anything says so."""
    moved: bool = False
    """Days differ from the dates written, on the word of `time_label` alone."""


def daily_rows(table: Table, dating: RowDates, parts: Sequence[TablePart]) -> list[Array]:
    """For each part, the rows that stand for a day or a month. The others are intervals."""
    if not _several_a_day(dating.rows):
        return [np.ones(len(table.lines), dtype=bool)] * len(parts)
    return [_among_intervals(table, dating.rows, part) for part in parts]


def as_days(
    table: Table, dating: RowDates, rows: Array, group: FileGroup, journal: QCLog
) -> RowTimes:
    """The day or month of each row. Only the chosen `rows` have a say in how stamps are read."""
    frame = dating.rows[rows].dropna()
    label = _daily_label(table, dating, frame["clock"], not rows.all(), group, journal)
    days, clock = dating.rows["day"].to_numpy("datetime64[D]"), dating.rows["clock"].to_numpy()
    days = np.where(np.isnan(clock), np.datetime64("NaT"), days)
    is_month = dating.stamps.is_month
    if "year" not in table.cells:
        monthly = _monthly_stations(frame[~is_month[frame.index]], table.name, journal)
        is_month = is_month | np.isin(dating.rows["station"], monthly)
    # A total belongs to the day that holds most of its 24 hours.
    early = (clock < DAY_S / 2) & (label == "end") & ~dating.stamps.is_month
    late = (clock > DAY_S / 2) & (clock < _LAST_MINUTE_S) & (label == "start") & ~is_month
    days = days + (late.astype(int) - early).astype("timedelta64[D]")
    days = np.where(is_month, days.astype("datetime64[M]"), days).astype("datetime64[s]")
    step = np.where(is_month, STEPS.index("month"), STEPS.index("day"))
    moved = label != dating.label and bool((early | late)[rows].any())
    return RowTimes(days, step, np.zeros(len(days)), label, moved)


def _several_a_day(rows: pd.DataFrame) -> bool:
    if not (rows["clock"] > 0).any():
        return False
    distinct = rows.dropna().drop_duplicates()
    return bool(distinct.duplicated(["station", "day"], keep=False).mean() > 0.5)


def _among_intervals(table: Table, rows: pd.DataFrame, part: TablePart) -> Array:
    """The daily values in a table that has several rows a day."""
    variable, none = part.measure.variable, np.zeros(len(rows), dtype=bool)
    if not (VARIABLES[variable].accrues or variable in ("tmin", "tmax")):
        return none
    filled = part.filled(table)
    own = rows[filled].dropna()
    if _several_a_day(own):
        return _closing_sums(table, rows, part, filled) if variable in ESSENTIAL else none
    # A few stray hours are no daily values: those come at one time, or two with summer time.
    regular = own.groupby("station")["clock"].nunique().le(2).all()
    often = len(own) >= min(3, rows["day"].nunique() / 2)
    return np.asarray(filled) if regular and often else none


def _closing_sums(table: Table, rows: pd.DataFrame, part: TablePart, filled: Array) -> Array:
    """Rows of 23:59 that add up the day's hours, and are not its last hour."""
    last = filled & (rows["clock"] == _LAST_MINUTE_S).to_numpy()
    if not last.any():
        return np.asarray(last)
    values = pd.Series(np.where(filled, parse_numbers(table, part.column, 0, 0)[0], 0)).clip(0)
    hours = values.where(~last).groupby([rows["station"], rows["day"]]).transform("sum")
    lit = last & (hours > 0).to_numpy()
    return np.asarray(last & lit.any() & ((values / hours)[lit].between(0.9, 1.1).mean() > 0.5))


def _daily_label(
    table: Table,
    dating: RowDates,
    clock: pd.Series,
    among_others: bool,
    group: FileGroup,
    journal: QCLog,
) -> str | None:
    """Whether the stamps of daily values close their 24 hours or open them, if that is known."""
    # An "end date" is the last day counted, whatever time a database has added to it.
    stated = None if "date" in words(dating.title) and clock.eq(0).all() else dating.label
    if not dating.has_clock:
        # Spreadsheets and pandas drop the time where it is midnight throughout.
        if stated != "end" or group.time_label != "end" or dating.stamps.is_month.all():
            return None
        journal.warn(
            Code.STATION_DATES,
            f"{table.name}: {dating.title} has no time of day, and is taken as the midnight that "
            "closes the day before. Add 00:00 to confirm it; if it is the day that was measured, "
            "call the column date.",
            file=table.name,
        )
    plain = (
        (clock >= _LAST_MINUTE_S)
        | (clock // 3600 == 12)
        | ((clock < 3600) & ~np.bool_(among_others))
    )
    if not (label := stated or group.time_label) and not plain.all():
        journal.warn(
            Code.STATION_DATES,
            f"{table.name}: has one value a day, stamped with a time. Each is taken as the total "
            'of the date written. Set time_label = "end" under '
            f'{group.heading} if the stamp closes its 24 hours, or "start" if it opens them.',
            file=table.name,
        )
    return label


def _monthly_stations(frame: pd.DataFrame, name: str, journal: QCLog) -> Array:
    """The stations whose rows are months that a spreadsheet has turned into first days."""
    dates = frame.assign(
        month=frame["day"].to_numpy().astype("datetime64[M]"), first=frame["day"].dt.day == 1
    )
    own = dates.groupby("station").agg(
        days=("day", "nunique"), months=("month", "nunique"), first=("first", "all")
    )
    monthly = own["first"] & (own["days"] >= (1 if own["first"].all() else 3))
    monthly &= (own["days"][monthly] >= 3).any()
    if monthly.any():
        journal.warn(
            Code.STATION_DATES,
            f"{name}: where every date of a station is the first of a month, the rows are taken "
            "as monthly means. Write the dates as YYYY-MM to confirm it, or give single days in "
            "the columns year, month and day.",
            file=name,
        )
    sparse = (own["days"] == own["months"]) & (own["days"] >= np.where(own["first"], 2, 3))
    if (sparse & ~monthly).any():
        journal.warn(
            Code.STATION_DATES,
            f"{name}: a station has one date a month, and each is taken as that single day. If "
            "they are monthly means, write the dates as YYYY-MM.",
            file=name,
        )
    return np.asarray(own.index[monthly])


def _stated_zone(title: str, layout: TableLayout) -> str | None:
    if offset := ZONE_IN_TITLE.search(title):
        with contextlib.suppress(ValueError):
            time_zone(offset[0])
            return offset[0]
    elif {"utc", "gmt"} & set(words(title)) and not any(map(str.isdigit, title)):
        return "UTC"
    return layout.provider.time_zone if layout.provider else None


def as_intervals(table: Table, layout: TableLayout, dating: RowDates, group: FileGroup) -> RowTimes:
    """The stamp of each row in UTC."""
    stamps, title = dating.stamps, dating.title
    zone = _stated_zone(title, layout) or group.time_zone
    if zone is None and (np.isnan(stamps.offset_s) & ~np.isnat(stamps.local)).any():
        raise InputError(
            f"{table.name}: the times in {title} do not say which time zone they are in. Set "
            f'time_zone = "UTC", "+03:00" or "Europe/Istanbul" (for example) under {group.heading}.'
        )
    closes = (dating.rows["clock"] == DAY_S).any() or (
        layout.provider and layout.provider.time_zone
    )
    label = dating.label or ("end" if closes else group.time_label)
    times = to_utc(stamps, zone or "UTC")
    if layout.provider and layout.provider.earlier_zone:
        until, earlier = layout.provider.earlier_zone
        times = np.where(stamps.local < np.datetime64(until), to_utc(stamps, earlier), times)
    offsets = (stamps.local - times) / np.timedelta64(1, "s")
    return RowTimes(times, np.full(len(times), STEPS.index("interval")), offsets, label)


def interval_lengths(stations: Array, times: Array) -> Floats:
    """Seconds that each row covers: its station's usual step that month, or less after a near row.

    The step comes from a whole month, so that a gap counts as a gap and not as a long interval.
    """
    rows = pd.DataFrame({"station": stations, "time": times})
    distinct = rows.drop_duplicates().sort_values(["station", "time"])
    distinct["gap"] = distinct.groupby("station")["time"].diff().dt.total_seconds()
    distinct["month"] = distinct["time"].to_numpy().astype("datetime64[M]")
    gaps = distinct["gap"].where(distinct["gap"] < DAY_S / 2)
    usual = gaps.groupby([distinct["station"], distinct["month"]]).transform("median")
    usual = usual.fillna(gaps.groupby(distinct["station"]).transform("median")).fillna(
        gaps.median()
    )
    # A logger may change its step within a month. A regular day, or a denser one, shows it.
    day = gaps.groupby([distinct["station"], distinct["time"].dt.floor("D")])
    own = day.transform("median")
    regular = (own == day.transform("max")) & (own <= 3600) & (day.transform("count") >= 8)
    usual = own.where(regular | (own < usual), usual)
    # A clock that wanders by a minute, as DWD's solar hours do, leaves no hole.
    distinct["seconds"] = distinct["gap"].where(distinct["gap"] <= 1.05 * usual, usual)
    return np.asarray(rows.merge(distinct, how="left")["seconds"].fillna(DAY_S), dtype=float)
