"""Monthly and annual means of the maps, with the WMO's rule for missing days (WMO-No. 1203).

Daily irradiation and sunshine follow the season: in a northern November they change threefold. So
a missing day does not count with the mean of the other days, but with their clearness. For example,
the mean irradiation of a month is sum(H) / sum(H0) over the days that have a value, times the mean
H0 of the whole month. H0 and the day length are called the *limits* of their variables.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.quality import Quality

MAX_MISSING_DAYS, MAX_MISSING_RUN = 10, 4
"""A month is incomplete if it lacks more days than the first, or more in a row than the second."""

_DAILY_FLAGS = Quality.TOO_FEW_SCENES | Quality.PARTIAL_DAY | Quality.OUTSIDE
"""A month or a year does not inherit these flags from a single day."""


def is_month_incomplete(missing_days: Array, longest_run: Array) -> Array:
    """Tell whether a month lacks too many days for a valid mean.

    Parameters
    ----------
    missing_days : ndarray of int
        The number of missing days in the month.
    longest_run : ndarray of int
        The largest number of missing days in a row, in the same shape.

    Returns
    -------
    ndarray of bool
        True where the month is incomplete.

    References
    ----------
    WMO-No. 1203.
    """
    return (missing_days > MAX_MISSING_DAYS) | (longest_run > MAX_MISSING_RUN)


def daily_limits(lat: Floats, dates: ArrayLike) -> dict[str, Floats]:
    """Compute the upper limits of daily irradiation and sunshine, as means over some dates.

    Parameters
    ----------
    lat : ndarray
        The latitude [degrees].
    dates : array_like of datetime64[D]
        One date or several.

    Returns
    -------
    dict of ndarray
        H0 [MJ m-2] as "ghi" and the day length [h] as "sunshine_duration", in the shape of `lat`.

    References
    ----------
    Allen et al. (1998), FAO-56.
    """
    days = sun.day_of_year(dates).reshape(-1, *[1] * lat.ndim)
    return {
        "ghi": sun.extraterrestrial_irradiation(lat, days).mean(axis=0).astype(np.float32),
        "sunshine_duration": sun.day_length(lat, days).mean(axis=0).astype(np.float32),
    }


class MonthlyMeans:
    """The means of a month, built up from its days. Call `add` for every calendar day, in order.

    Parameters
    ----------
    names : tuple of str
        The variables to average.
    shape : tuple of int
        The shape of each variable's array.

    References
    ----------
    WMO-No. 1203.
    """

    def __init__(self, names: tuple[str, ...], shape: tuple[int, ...]) -> None:
        self._means = _RunningMeans(names, shape)
        self._day_count, self._gap, self._longest_gap, self._flags = np.zeros((4, *shape), np.int16)
        self._outside = np.full(shape, Quality.OUTSIDE, np.int16)

    def add(self, day: Mapping[str, Array] | None, limits: Mapping[str, Floats]) -> None:
        """Add the next day.

        Parameters
        ----------
        day : mapping of ndarray, or None
            The variables and "quality". The day is missing where "ghi" is NaN, or if it is None.
        limits : mapping of ndarray
            The result of `daily_limits` for that day.
        """
        missing = np.True_ if day is None else np.isnan(day["ghi"])
        self._means.add(day, limits)
        self._day_count += ~missing
        self._gap = (self._gap + 1) * missing
        np.maximum(self._longest_gap, self._gap, out=self._longest_gap)
        if day is not None:
            self._flags |= day["quality"]
            self._outside &= day["quality"]

    def result(self) -> dict[str, Array]:
        """Compute the means. An incomplete month is averaged too, and flagged.

        Returns
        -------
        dict of ndarray
            The daily mean of each variable in its own unit, "day_count" and "quality".
        """
        incomplete = is_month_incomplete(self._means.days - self._day_count, self._longest_gap)
        quality = _period_flags(self._flags, self._outside, incomplete)
        return self._means.result() | {"day_count": self._day_count, "quality": quality}


def annual_means(
    months: Iterable[tuple[int, Mapping[str, Array], Mapping[str, Floats]]],
    names: tuple[str, ...],
    shape: tuple[int, ...],
) -> dict[str, Array]:
    """Combine monthly means into those of a year.

    Parameters
    ----------
    months : iterable of (int, mapping, mapping)
        For each month: its length [days], its `MonthlyMeans.result`, and its `daily_limits`.
    names : tuple of str
        The variables to average. They must include "ghi".
    shape : tuple of int
        The shape of each variable's array.

    Returns
    -------
    dict of ndarray
        The daily mean of each variable in its own unit, "day_count", "month_count" (the complete
        months), "quality", and the annual sum "ghi_total" [MJ m-2]. The sum is NaN unless all
        twelve months are complete.
    """
    means = _RunningMeans(names, shape)
    day_count, month_count, flags = np.zeros((3, *shape), np.int16)
    outside = np.full(shape, Quality.OUTSIDE, np.int16)
    for days, month, limits in months:
        means.add(month, limits, days)
        day_count += month["day_count"]
        month_count += (month["quality"] & Quality.INCOMPLETE_PERIOD) == 0
        flags |= month["quality"]
        outside &= month["quality"]
    complete = month_count == 12
    fields = means.result()
    return fields | {
        "day_count": day_count,
        "month_count": month_count,
        "ghi_total": np.where(complete, fields["ghi"] * means.days, np.nan),
        "quality": _period_flags(flags, outside, ~complete),
    }


def _period_flags(flags: Array, always_outside: Array, incomplete: Array) -> Array:
    """Return the quality of a month or a year, given the union of the flags of its parts."""
    inherited = flags & ~np.int16(_DAILY_FLAGS)
    return np.asarray(inherited | always_outside | incomplete * np.int16(Quality.INCOMPLETE_PERIOD))


class _RunningMeans:
    """Running means of variables, in which a NaN counts with the mean share of its limit.

    A variable without a limit gets the ordinary mean of its values.
    """

    def __init__(self, names: tuple[str, ...], shape: tuple[int, ...]) -> None:
        self._totals = {name: np.zeros(shape, np.float32) for name in names}
        # The sums of the limits over the days that have a value, and over all days.
        self._valid_sums = {name: np.zeros(shape, np.float32) for name in names}
        self._all_sums = {name: np.zeros(1, np.float32) for name in names}
        self.days = 0

    def add(
        self, fields: Mapping[str, Array] | None, limits: Mapping[str, Floats], days: int = 1
    ) -> None:
        """Add the daily means of a number of days. `fields` is None if they are all missing."""
        self.days += days
        for name, total in self._totals.items():
            limit = limits.get(name, np.float32(1)) * np.float32(days)
            self._all_sums[name] = self._all_sums[name] + limit
            if fields is not None:
                values, valid_sum = fields[name], self._valid_sums[name]
                # No averaged variable is negative, so `fmax` changes only NaN, into zero.
                total += np.fmax(values if days == 1 else values * days, np.float32(0))
                np.add(valid_sum, limit, out=valid_sum, where=values == values)

    def result(self) -> dict[str, Array]:
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                name: total
                / self._valid_sums[name]
                * (self._all_sums[name] / np.float32(self.days))
                for name, total in self._totals.items()
            }
