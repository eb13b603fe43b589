"""The part of the calendar that an optimum stands for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Floats

SEASONS = {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)}
PARTS = ("all", *SEASONS, *(f"{month:02}" for month in range(1, 13)))
"""The first axis of every result: the whole period, the seasons, the calendar months."""
SEASON_PARTS = slice(1, 5)
MONTH_PARTS = slice(5, 17)


@dataclass(frozen=True)
class CalendarCoverage:
    """The calendar days that a record reaches, each counted once however many years it has."""

    first: str
    last: str
    days: Mapping[int, Floats]
    """By calendar month, each day's number in the year, averaged over leap and common years."""

    @classmethod
    def of(cls, dates: ArrayLike) -> Self:
        """The period of these dates, whether or not all of them have a value."""
        index = pd.DatetimeIndex(dates)
        numbers = pd.Series(index.day_of_year).groupby([index.month, index.day]).mean()
        days = {int(month): one.to_numpy() for month, one in numbers.groupby(level=0)}
        return cls(f"{index.min():%Y-%m-%d}", f"{index.max():%Y-%m-%d}", days)

    @classmethod
    def between(cls, first: object, last: object) -> Self:
        """The period of all days from one date to another."""
        return cls.of(pd.date_range(first, last))

    def only(self, months: Collection[int]) -> Self:
        """The period without its other months."""
        return replace(self, days={one: days for one, days in self.days.items() if one in months})

    @property
    def spans_year(self) -> bool:
        """Whether it reaches every day of the calendar."""
        lengths = np.array([len(self.days.get(month, ())) for month in range(1, 13)])
        return bool((lengths >= (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)).all())
