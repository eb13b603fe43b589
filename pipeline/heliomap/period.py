"""Periods of days, such as those that `--start` and `--end` select, and their months.

Throughout heliomap, a month is a string `YYYY-MM`, so months sort in the order of time.
"""

import calendar
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from heliomap.errors import InputError

TOP_UP_DAYS = 30
"""The length [days] of the albedo window of a month that is in progress or has too few days."""
_LONGEST_GAP_DAYS = 300
"""The longest gap [days] within one stretch of a record.

A scene with the wrong year in its date lies further than this from the other days of its month.
"""


@dataclass(frozen=True)
class Period:
    """The days from `first` to `last`, both included. By default both ends are open.

    `a & b` is the overlap of two periods, and `a | b` is the shortest period that contains both.
    A period without any day is false.
    """

    first: date = date.min
    last: date = date.max

    def __contains__(self, day: date) -> bool:
        return self.first <= day <= self.last

    def __and__(self, other: "Period") -> "Period":
        return Period(max(self.first, other.first), min(self.last, other.last))

    def __or__(self, other: "Period") -> "Period":
        return Period(min(self.first, other.first), max(self.last, other.last))

    def __bool__(self) -> bool:
        return self.first <= self.last

    def days(self) -> list[date]:
        """List the days of the period in order."""
        day_count = (self.last - self.first).days + 1
        return [self.first + timedelta(offset) for offset in range(day_count)]

    def months(self) -> list[str]:
        """List the months that have a day in the period, in order."""
        return sorted({month_of(day) for day in self.days()})


NO_DAYS = Period(date.max, date.min)
"""The period without any day."""


def parse_period(
    start: str | date | None, end: str | date | None, names: tuple[str, str] = ("--start", "--end")
) -> Period:
    """Read the period from the first day of `start` to the last day of `end`.

    Each end is a date, a month, a year, `yesterday` or `today` (in UTC). None leaves it open.
    `names` are what an error message calls the two ends.
    """
    period = Period(_parse_days(names[0], start).first, _parse_days(names[1], end).last)
    if not period:
        raise InputError(f"{names[0]} {start} lies after {names[1]} {end}. Swap them.")
    return period


def _parse_days(option: str, value: str | date | None) -> Period:
    """Return the days that the value of one option stands for, such as all days of "2024"."""
    if value is None:
        return Period()
    text = value.isoformat()[:10] if isinstance(value, date) else value.strip().lower()
    if text in ("today", "yesterday"):
        day = datetime.now(UTC).date() - timedelta(1 if text == "yesterday" else 0)
        return Period(day, day)
    try:
        if re.fullmatch(r"\d{4}", text):
            return Period(date(int(text), 1, 1), date(int(text), 12, 31))
        if re.fullmatch(r"\d{4}-\d\d", text):
            return whole_month(text)
        return Period(date.fromisoformat(text), date.fromisoformat(text))
    except ValueError:
        raise InputError(
            f"{option} {value}: not a date. Write 2024-03-15, 2024-03, 2024 or yesterday."
        ) from None


def month_of(day: date) -> str:
    """Return the month of a day as `YYYY-MM`."""
    return day.isoformat()[:7]


def whole_month(month: str) -> Period:
    """Return the period of all days of a month `YYYY-MM`."""
    first = date.fromisoformat(f"{month}-01")
    return Period(first, first.replace(day=calendar.monthrange(first.year, first.month)[1]))


def split_at_gaps(days: Iterable[date]) -> list[list[date]]:
    """Sort the days, and split them wherever the record has a gap of most of a year."""
    stretches: list[list[date]] = []
    for day in sorted(days):
        if not stretches or (day - stretches[-1][-1]).days > _LONGEST_GAP_DAYS:
            stretches.append([])
        stretches[-1].append(day)
    return stretches


def utc_now() -> str:
    """Return the present time in UTC, as ISO 8601 text to the second."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def describe_days(days: Iterable[date]) -> str:
    """Describe one day or more for a message, such as "3 days from 2024-03-01 to 2024-03-09"."""
    ordered = sorted(days)
    if len(ordered) == 1:
        return str(ordered[0])
    return f"{len(ordered)} days from {ordered[0]} to {ordered[-1]}"


def describe_months(months: Sequence[str]) -> str:
    """Describe sorted months for a message: up to three by name, and more by count and range."""
    if len(months) <= 3:
        return ", ".join(months)
    return f"{len(months)} months from {months[0]} to {months[-1]}"


def list_months(months: Sequence[str]) -> str:
    """Name all the sorted months, successive ones as a range: "2023-12 to 2024-02, 2024-06"."""
    runs: list[list[str]] = []
    for month in months:
        if not runs or _month_number(month) != _month_number(runs[-1][-1]) + 1:
            runs.append([])
        runs[-1].append(month)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def _month_number(month: str) -> int:
    """Number a month so that the next month has the next number, also across New Year."""
    return int(month[:4]) * 12 + int(month[5:])
