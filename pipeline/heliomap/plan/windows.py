"""Which days stand behind each month's albedos."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

from heliomap.period import TOP_UP_DAYS, Period, month_of, whole_month

MIN_OWN_DAYS = 15
"""A month with fewer days of scenes is topped up, as a month in progress is."""


@dataclass(frozen=True)
class AlbedoWindow:
    """The days that the filters see, and the months that take their albedos from them."""

    days: tuple[date, ...]
    months: tuple[str, ...]

    @property
    def label(self) -> str:
        """For messages."""
        first, last = self.months[0], self.months[-1]
        return first if first == last else f"{first} to {last}"


def provisional_month(days: Sequence[date]) -> str | None:
    """The month in which the archive ends before the month does.

    The clock is not asked, so the result depends on the scenes alone.
    """
    month = month_of(days[-1]) if days else None
    return month if month and days[-1] < whole_month(month).last else None


def plan_windows(
    days: Sequence[date], period: Period, albedo_window: str, final: Set[str]
) -> list[AlbedoWindow]:
    """The windows of the months that the period touches. `days` are those with scenes, in order."""
    by_month = {month: tuple(own) for month, own in groupby(days, month_of)}
    wanted = [month for month in by_month if whole_month(month) & period and month not in final]
    if albedo_window == "all":
        return [AlbedoWindow(tuple(days), tuple(wanted))] if wanted else []
    windows = []
    for month in wanted:
        own = by_month[month]
        if month == provisional_month(days) or len(own) < MIN_OWN_DAYS:
            since = own[-1] - timedelta(TOP_UP_DAYS - 1)
            own = tuple(day for day in days if since <= day <= own[-1])
        windows.append(AlbedoWindow(own, (month,)))
    return windows
