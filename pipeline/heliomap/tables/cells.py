"""Numbers as people write them: either decimal mark, grouped digits, missing-value codes.

Dates and times in their usual spellings. An order that the file leaves open is asked for.
"""

import datetime
import math
import re
import unicodedata
import zoneinfo
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.tables.headers import key, same_name
from heliomap.tables.reading import Table

_MISSING = frozenset(
    ("", "na", "nan", "nat", "null", "none", "nil", "nd", "nodata", "missing", "m", "x", "ka")
) | {"yok", "eksik", "veriyok", "bos", "nv", "notavailable", "unknown"}
_NINES = re.compile(r"-?9+(\.9+)?|-?32767|-32768|-[678]{3,}")
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_ANGLE = re.compile(
    r"([NSEWKGDB]?) ?([-+]?)(\d+(?:\.\d+)?)(?:[°º?d: -]+(\d+(?:\.\d+)?)"
    r"(?:['′´m: -]+(\d+(?:\.\d+)?))?)?[°º?'′´\"″” ]*([NSEWKGDB]?)",
    re.ASCII,
)
# English, then Turkish: kuzey, güney, doğu, batı.
_HEMISPHERES = {"lat": ("NK", "SG"), "lon": ("ED", "WB")}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or a word or sign for "no value"."""
    return key(cell).strip("?") in _MISSING


def may_be_value(cell: str) -> bool:
    """Whether a cell is neither missing nor a code that no amount can be, such as -999."""
    return not (
        is_missing(cell)
        or (cell.startswith("-99") and _NINES.fullmatch(cell.rstrip("0").rstrip(".")))
    )


def numbers(
    table: Table,
    column: str,
    low: float = -math.inf,
    high: float = math.inf,
    is_unit: Callable[[str], bool] = "%".__eq__,
) -> Floats:
    """A column of numbers, NaN where missing. Any other text is an error."""
    values, unreadable = parse_numbers(table, column, low, high, is_unit)
    _refuse(table, column, unreadable, "a number")
    return values


def parse_numbers(
    table: Table,
    column: str,
    low: float = -math.inf,
    high: float = math.inf,
    is_unit: Callable[[str], bool] = "%".__eq__,
) -> tuple[Floats, Array]:
    """The numbers, and which cells hold text that is neither a number nor a missing code.

    `low` and `high` bound what the quantity can be. Outside them a code such as -999 or 99.9
    means missing, and 1,234 cannot be a thousand. Other values outside them are returned.
    `is_unit` tells whether text after a number is the column's own unit.
    """
    cells = table.cells[column]
    texts = [_bare(text, is_unit) for text in cells.categories]
    marks = _decimal_marks(texts)
    if not marks and any(map(_EITHER.fullmatch, texts)):
        marks = _decimal_marks(text for one in table.cells.values() for text in one.categories)
    values, unreadable = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
    for index, text in enumerate(texts):
        if either := _EITHER.fullmatch(text):
            value = _decimal_or_thousand(text, either[1], marks, table, low, high)
            if value is None:
                row = int(np.argmax(cells.codes == index))
                raise InputError(
                    f"{table.place(column, row)}: {text!r} may hold a decimal mark or a thousands "
                    "separator. Save the numbers with a decimal point and no grouping."
                )
        else:
            value = _number(text)
        if value is None:
            unreadable[index] = not is_missing(text)
        elif low <= value <= high or not _NINES.fullmatch(f"{value:.10g}"):
            values[index] = value
    return values[cells.codes], unreadable[cells.codes]


def degrees(table: Table, column: str, axis: str) -> Floats:
    """Latitudes or longitudes (`axis` is lat or lon), decimal or as 39°57'30"N."""
    cells = table.cells[column]
    values = np.array([angle(text, axis) for text in cells.categories], dtype=float)
    missing = np.array([is_missing(text) for text in cells.categories], dtype=bool)
    what = {"lat": "a latitude", "lon": "a longitude"}[axis]
    _refuse(table, column, (np.isnan(values) & ~missing)[cells.codes], f"{what} in degrees")
    codes = [abs(value) >= 999 and bool(_NINES.fullmatch(f"{value:.10g}")) for value in values]
    return np.asarray(np.where(codes, np.nan, values)[cells.codes])


def _refuse(table: Table, column: str, unreadable: Array, what: str) -> None:
    if unreadable.any():
        row = int(np.argmax(unreadable))
        raise InputError(
            f"{table.place(column, row)}: {table.cells[column][row][:60]!r} is not {what}. "
            "Correct it, or leave the cell empty."
        )


def _bare(text: str, is_unit: Callable[[str], bool]) -> str:
    text = text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_SIGNS))
    with_unit = re.fullmatch(r"([-+.,\d]*\d) ?([^-+.,\d\s].{0,20})", text)
    return with_unit[1] if with_unit and is_unit(with_unit[2]) else text


def _number(text: str) -> float | None:
    if _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        return value if math.isfinite(value) else None
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return None


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some cell uses in a way that can only be decimal."""
    marks: set[str] = set()
    for text in texts:
        mark = "," if text.rfind(",") > text.rfind(".") else "."
        if mark not in marks and text.count(mark) == 1 and not _EITHER.fullmatch(text):
            marks.update(mark if _number(text) is not None else "")
    return marks


def _decimal_or_thousand(
    text: str, mark: str, marks: set[str], table: Table, low: float, high: float
) -> float | None:
    decimal, thousand = float(text.replace(",", ".")), float(text.replace(mark, ""))
    if mark in marks or not low <= thousand <= high:
        return decimal
    if marks:
        return thousand
    return decimal if mark == "." and table.header.separator != ";" else None


def angle(text: str, axis: str) -> float:
    """One latitude or longitude in degrees; NaN for any other text."""
    text = " ".join(text.translate(_SIGNS).replace(",", ".").split())
    if _PLAIN.fullmatch(text):
        return float(text)
    if not (match := _ANGLE.fullmatch(text) or _ANGLE.fullmatch(text.upper())):
        return math.nan
    before, sign, whole, minutes, seconds, after = match.groups("")
    positive, negative = _HEMISPHERES[axis]
    letter, parts = before + after, (float(minutes or 0), float(seconds or 0))
    if letter not in ("", *positive, *negative) or max(parts) >= 60 or (minutes and "." in whole):
        return math.nan
    size = float(whole) + parts[0] / 60 + parts[1] / 3600
    return -size if sign == "-" or letter in tuple(negative) else size


FIRST_YEAR, LAST_YEAR = 1800, 2200
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "ocak subat mart nisan mayis haziran temmuz agustos eylul ekim kasim aralik",
    "januar februar marz april mai juni juli august september oktober november dezember",
)
_MONTHS = {"sept": 9, "mrz": 3} | {
    spelling: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for spelling in (name, name[:3])
}
_WEEKDAY = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|pazar(tesi)?|sali|carsamba|persembe|cuma(rtesi)?"
)
_ZONE = r"(?P<zone>Z|(?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?|UTC|GMT)"
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:^|[T_ ,]+)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,]\d+)?)?"
    rf" ?(?P<half>[AP]M)? ?{_ZONE}?",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(
    rf"(?P<date>\d{{8}}|\d{{4}}-\d\d-\d\d(?=[T ]))[T_ ]?(?P<h>\d\d)[:.]?(?P<m>\d\d)?(?P<s>\d\d)?"
    rf"(?P<half>){_ZONE}?",
    re.ASCII,
)
_OPEN_ORDER = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d\d|\d{4})\.?", re.ASCII)
# 13-14 is a range of hours, so a short offset needs UTC or a blank before it.
_HOUR = re.compile(
    r"(?P<h>\d\d?)(?:(?:[:.,]| ?h ?)?(?P<m>\d\d)(?::?(?P<s>\d\d))?)? ?(?:h|Uhr)? ?(?P<half>[AP]M)?"
    r" ?\(?(?P<zone>Z|(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?|(?:\+|(?<= )-)\d\d(?::?\d\d)?)?\)?",
    re.IGNORECASE | re.ASCII,
)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_NOT_A_DATE = np.datetime64("NaT", "D")


@dataclass(frozen=True)
class TimeStamps:
    """A column of dates or times, as the file's own clock shows them."""

    local: Array
    """datetime64[s]; NaT where the cell is no date."""
    offset_s: Floats
    """Seconds ahead of UTC where the cell says so, else NaN."""
    is_month: Array
    """The cell names a month and no day."""


def parse_stamps(
    table: Table,
    column: str,
    order: str | None = None,
    cure: str = "Write dates as YYYY-MM-DD.",
    warn: Callable[[str], None] | None = None,
) -> TimeStamps:
    """Read a column. `order` (dmy, mdy or ymd) settles 03/04/2024; `cure` says how to give it.

    03.04.2024 is read day first, as all countries write it, only if `warn` can tell the user so.
    """
    cells = table.cells[column]
    parts = [split_clock(text) for text in cells.categories]
    codes, texts = pd.factorize(np.array([part[0] for part in parts], dtype=object))
    dates, is_month, open_fields = np.full(len(texts), _NOT_A_DATE), np.zeros(len(texts), bool), {}
    for index, text in enumerate(texts):
        if fields := _OPEN_ORDER.fullmatch(text):
            open_fields[index] = fields.groups()
        else:
            dates[index], is_month[index] = _plain_date(text)
    if open_fields:
        at = list(open_fields)
        row = int(np.argmax(np.isin(codes[cells.codes], at)))
        where = f"{table.place(column, row)}: {cells[row]!r}"
        dotted = all("." in texts[index] for index in at)
        readings = _readings(list(open_fields.values()), order, dotted, where, cure)
        if len(readings) > 1:
            if not (warn and dotted and _day_first_is_likeliest(readings)):
                orders = " or ".join(readings)
                raise InputError(f"{where} can be read in the order {orders}. {cure}")
            warn(f"{where} and the like are read day first, as is usual with full stops. {cure}")
        dates[at] = next(iter(readings.values()))
    seconds = np.array([part[1] for part in parts], dtype="timedelta64[s]")
    offsets = np.array([part[2] for part in parts], dtype=float)
    local = dates[codes].astype("datetime64[s]") + seconds
    return TimeStamps(local[cells.codes], offsets[cells.codes], is_month[codes][cells.codes])


def to_utc(stamps: TimeStamps, zone: str) -> Array:
    """UTC times; NaT for a local time that a change to or from summer time skips or repeats."""
    stated = ~np.isnan(stamps.offset_s)
    times = stamps.local - np.nan_to_num(stamps.offset_s).astype("timedelta64[s]")
    local = pd.DatetimeIndex(stamps.local[~stated])
    placed = local.tz_localize(time_zone(zone), ambiguous="NaT", nonexistent="NaT")
    times[~stated] = placed.tz_convert(None).to_numpy("datetime64[s]")
    return np.asarray(times)


def time_zone(name: str) -> datetime.tzinfo:
    """The zone called UTC, +03:00, UTC+3 or Europe/Istanbul; raises ValueError for others."""
    if re.fullmatch(_ZONE, name, re.IGNORECASE) and abs(offset := _offset_s(name)) <= 14 * 3600:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('write a zone like "UTC", "+03:00" or "Europe/Istanbul"') from None


@lru_cache(maxsize=256)
def month_number(name: str) -> int | None:
    """1 to 12 for a month's English, Turkish or German name."""
    found = {number for spelling, number in _MONTHS.items() if same_name(key(name), spelling)}
    return found.pop() if len(found) == 1 else None


def split_clock(text: str) -> tuple[str, int, float]:
    """The date part of a cell, its seconds since midnight, and its offset from UTC or NaN."""
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", text, re.ASCII):  # A spreadsheet's count of days.
        days, minutes = divmod(round(float(text.replace(",", ".")) * 1440), 1440)
        return str(_EXCEL_EPOCH + datetime.timedelta(days)), minutes * 60, np.nan
    text = " ".join(text[:80].split())
    if not (match := _COMPACT.fullmatch(text) or _CLOCK.fullmatch(text)):
        return text, 0, np.nan
    seconds, offset = _clock(match)
    return (text, 0, np.nan) if np.isnan(seconds) else (match["date"], int(seconds), offset)


def time_of_day(text: str) -> tuple[float, float]:
    """Seconds since midnight and offset from UTC, of 13:00, 1300 UTC, 13Z, 13h30 or 1 PM.

    Each is NaN if it is not there. A bare number is no time: only its column can tell 100 from 1.
    """
    text = " ".join(text[:80].split())
    if ":" in text and (parts := split_clock(text))[0] != text:
        return parts[1:]
    match = _HOUR.fullmatch(text)
    return _clock(match) if match and not re.fullmatch(r"[\d.,]+", text) else (np.nan, np.nan)


def has_clock(text: str) -> bool:
    """Whether a time of day is written beside a date, even if it is 00:00."""
    text = " ".join(text[:80].split())
    return bool(_COMPACT.fullmatch(text) or _CLOCK.fullmatch(text))


def is_date(text: str) -> bool:
    """Whether a cell can be read as a day or a month, with or without a time."""
    date = split_clock(text)[0]
    return bool(_OPEN_ORDER.fullmatch(date)) or not np.isnat(_plain_date(date[:80])[0])


def _clock(match: re.Match[str]) -> tuple[float, float]:
    hour, minute, second = (int(match[part] or 0) for part in "hms")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    seconds = hour * 3600 + minute * 60 + second
    if seconds > 86400 or minute > 59:
        return np.nan, np.nan
    return seconds, _offset_s(match["zone"]) if match["zone"] else np.nan


def _offset_s(zone: str) -> float:
    if not (match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)):
        return 0.0
    return float(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def _date(year: str, month: str | int, day: str | int) -> np.datetime64:
    number = int(year)
    if len(year) <= 2:  # Measurements lie in the past.
        number += 2000 if number <= datetime.date.today().year % 100 + 1 else 1900
    try:
        date = datetime.date(number, int(month), int(day))
    except (ValueError, OverflowError):
        return _NOT_A_DATE
    return np.datetime64(date) if FIRST_YEAR <= number <= LAST_YEAR else _NOT_A_DATE


def _plain_date(text: str) -> tuple[np.datetime64, bool]:
    """A date whose order shows in itself, and whether it is a whole month."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(?:\.0)?", text, re.ASCII) or re.fullmatch(
        r"(\d{4})[-/. ]+(\d\d?)(?:[-/. ]+(\d\d?))?\.?", text, re.ASCII
    ):
        return _date(match[1], match[2], match[3] or 1), not match[3]
    if match := re.fullmatch(r"(\d\d?)[-/. ](\d{4})", text, re.ASCII):
        return _date(match[2], match[1], 1), True
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    digits = re.findall(r"[0-9]+", text)
    names = [
        one for one in re.findall(r"(?:[^\W\d]|\?)+", text) if not _WEEKDAY.fullmatch(key(one))
    ]
    month = month_number(names[0]) if len(names) == 1 else None
    if month and len(digits) == 2:
        year, day = digits if len(digits[0]) == 4 else reversed(digits)
        return _date(year, month, day), False
    if month and len(digits) == 1 and len(digits[0]) == 4:
        return _date(digits[0], month, 1), True
    return _NOT_A_DATE, False


def _readings(
    fields: list[tuple[str, ...]], order: str | None, dotted: bool, where: str, cure: str
) -> dict[str, Array]:
    """The dates in each order that fits and makes a difference."""
    short_year = all(len(one[2]) == 2 for one in fields)
    readings = {
        name: np.array([_date(*(one[at] for at in positions)) for one in fields])
        for name, positions in _ORDERS.items()
        if short_year or name != "ymd"
    }
    valid = {name: ~np.isnat(dates) for name, dates in readings.items()}
    possible = np.logical_or.reduce(list(valid.values()))
    if order in readings:
        misfits = possible & ~valid[order]
        # A few misfits are typing errors, unless they go away when day and month change places.
        other = valid["mdy" if order == "dmy" else "dmy"]
        if misfits.mean() > 0.2 or (misfits.any() and (other == possible).all()):
            raise InputError(f"{where} and others are not all in the order {order}. {cure}")
        return {order: readings[order]}
    if short_year and (dotted or len(fields) > 12):
        _drop_scattered(readings, valid)
        possible = np.logical_or.reduce([valid[name] for name in readings])
    fitting = [name for name in readings if (valid[name] == possible).all()]
    if not fitting:
        raise InputError(f"{where} and others mix day-first and month-first dates. {cure}")
    first, *others = fitting
    differing = [name for name in others if (readings[name] != readings[first])[possible].any()]
    return {name: readings[name] for name in (first, *differing)}


def _day_first_is_likeliest(readings: dict[str, Array]) -> bool:
    """Whether it gives first days of months, or a record as close-packed as any other order."""
    if "dmy" not in readings:
        return False
    known = {name: dates[~np.isnat(dates)] for name, dates in readings.items()}
    spans = {name: np.ptp(dates) for name, dates in known.items()}
    monthly = (known["dmy"] == known["dmy"].astype("datetime64[M]")).all()
    return bool(monthly or spans["dmy"] == min(spans.values()))


def _drop_scattered(readings: dict[str, Array], valid: dict[str, Array]) -> None:
    """Taking days for two-digit years throws a record across decades; rule such orders out."""
    years = {
        name: len(np.unique(dates[valid[name]].astype("datetime64[Y]")))
        for name, dates in readings.items()
        if valid[name].mean() > 0.9
    }
    for name in list(readings) if years else ():
        if name not in years or years[name] > 2 * min(years.values()):
            del readings[name]
