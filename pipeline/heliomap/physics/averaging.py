"""Monthly and annual means, with the WMO's rule for missing days (WMO-No. 1203).

A day's irradiation and sunshine rise and fall with the season, threefold in a northern November. So
what is missing from a period counts with the clearness of the rest, not with its mean.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.quality import Quality

MAX_MISSING_DAYS, MAX_MISSING_RUN = 10, 4

_OF_ONE_DAY = Quality.TOO_FEW_SCENES | Quality.PARTIAL_DAY | Quality.OUTSIDE


def is_void(missing_days: Array, longest_run: Array) -> Array:
    """Whether a month lacks too many days, or too many in a row, for a mean."""
    return (missing_days > MAX_MISSING_DAYS) | (longest_run > MAX_MISSING_RUN)


def daily_limits(lat: Floats, dates: ArrayLike) -> dict[str, Floats]:
    """H0 and S, by the variable that they bound, as their means over the dates."""
    days = sun.day_of_year(dates).reshape(-1, *[1] * lat.ndim)
    return {
        "ghi": sun.extraterrestrial_irradiation(lat, days).mean(axis=0).astype(np.float32),
        "sunshine_duration": sun.day_length(lat, days).mean(axis=0).astype(np.float32),
    }


class _RunningMeans:
    """Running means of some fields. NaN counts as the usual share of its limit, if it has one."""

    def __init__(self, names: tuple[str, ...], shape: tuple[int, ...]) -> None:
        self._totals = {name: np.zeros(shape, np.float32) for name in names}
        self._known = {name: np.zeros(shape, np.float32) for name in names}
        self._possible = {name: np.zeros(1, np.float32) for name in names}
        self.days = 0

    def add(
        self, fields: Mapping[str, Array] | None, limits: Mapping[str, Floats], days: int = 1
    ) -> None:
        self.days += days
        for name, total in self._totals.items():
            limit = limits.get(name, np.float32(1)) * np.float32(days)
            self._possible[name] = self._possible[name] + limit
            if fields is not None:
                values = fields[name]
                # Every field that is averaged is positive, so this turns NaN alone into zero.
                total += np.fmax(values if days == 1 else values * days, np.float32(0))
                np.add(self._known[name], limit, out=self._known[name], where=values == values)

    def result(self) -> dict[str, Array]:
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                name: total / self._known[name] * (self._possible[name] / np.float32(self.days))
                for name, total in self._totals.items()
            }


class MonthlyMeans:
    """Takes every calendar day of a month in order, and gives the means with their flags."""

    def __init__(self, names: tuple[str, ...], shape: tuple[int, ...]) -> None:
        self._means = _RunningMeans(names, shape)
        self._count, self._run, self._longest, self._flags = np.zeros((4, *shape), np.int16)
        self._outside = np.full(shape, Quality.OUTSIDE, np.int16)

    def add(self, day: Mapping[str, Array] | None, limits: Mapping[str, Floats]) -> None:
        """Take in one day's fields, None where it has no record, and its `daily_limits`."""
        absent = np.True_ if day is None else np.isnan(day["ghi"])
        self._means.add(day, limits)
        self._count += ~absent
        self._run = (self._run + 1) * absent
        np.maximum(self._longest, self._run, out=self._longest)
        if day is not None:
            self._flags |= day["quality"]
            self._outside &= day["quality"]

    def result(self) -> dict[str, Array]:
        """With `day_count` and `quality`. A month that fails the rule is averaged, and flagged."""
        void = is_void(self._means.days - self._count, self._longest)
        quality = _period_flags(self._flags, self._outside, void)
        return self._means.result() | {"day_count": self._count, "quality": quality}


def _period_flags(of_any: Array, outside: Array, void: Array) -> Array:
    lasting = of_any & ~np.int16(_OF_ONE_DAY)
    return np.asarray(lasting | outside | void * np.int16(Quality.INCOMPLETE_PERIOD))


def annual_means(
    months: Iterable[tuple[int, Mapping[str, Array], Mapping[str, Floats]]],
    names: tuple[str, ...],
    shape: tuple[int, ...],
) -> dict[str, Array]:
    """The year from each month's length, its `MonthlyMeans` and its `daily_limits`.

    `ghi_total` exists only where all twelve months are complete.
    """
    means = _RunningMeans(names, shape)
    day_count, complete, flags = np.zeros((3, *shape), np.int16)
    outside = np.full(shape, Quality.OUTSIDE, np.int16)
    for days, month, limits in months:
        means.add(month, limits, days)
        day_count += month["day_count"]
        complete += month["quality"] & Quality.INCOMPLETE_PERIOD == 0
        flags |= month["quality"]
        outside &= month["quality"]
    whole = complete == 12
    quality = _period_flags(flags, outside, ~whole)
    fields = means.result()
    total = np.where(whole, fields["ghi"] * means.days, np.nan)
    return fields | {
        "day_count": day_count,
        "month_count": complete,
        "ghi_total": total,
        "quality": quality,
    }
