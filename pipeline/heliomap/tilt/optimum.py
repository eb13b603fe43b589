"""The tilt that collects the most irradiation over a whole period, its seasons and its months.

The irradiation on a tilted plane is not linear in the day's horizontal irradiation H, so a
month's mean is not enough to find it. The distribution of the clearness index H / H0 is enough.
Applied to every day of the month, it also stands in for missing days and pools any number of years.

1. A `MonthClimate` counts how often each clearness index occurs in a calendar month.
2. `part_yields` turns those counts into *yields*: the mean daily irradiation at every tilt, for
   each month, each season and the whole period. The transposition models run only once for each
   whole degree of latitude, week and clearness index, so a cell of a map costs just one small
   matrix product.
3. `Optima` finds and holds the top of each curve of irradiation against tilt.

See "Method" in docs/tilt.md.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.physics.averaging import MAX_MISSING_DAYS
from heliomap.physics.compiled import kernel
from heliomap.physics.sun import day_of_year, extraterrestrial_irradiation
from heliomap.tilt.irradiance import (
    HorizontalIrradiance,
    ashrae_clear_sky,
    daylight_steps,
    spread_day,
    tilted_irradiation,
)

SEASONS = {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)}
PARTS = ("all", *SEASONS, *(f"{month:02}" for month in range(1, 13)))
"""The first axis of every result: the whole period, the seasons and the calendar months."""
SEASON_PARTS = slice(1, 5)
MONTH_PARTS = slice(5, 17)

CLEARNESS = np.linspace(0, 1, 41)
"""The clearness indices at which days are counted and yields are computed."""

_GHI, _DHI, _FIXED = 0, 1, 2
CURVE = slice(3, None)
"""The positions on the last axis of yields: the horizontal irradiation, its diffuse part, the fixed
plane, and then the curve, which has a value for each of `Plane.tilts`."""

_TILT_STEP = 5.0
"""[degrees] The distance between the tilts at which yields are computed."""
_DARK_H0 = 1.0
"""[MJ m-2] A day or a month with a lower H0 is polar night, or nearly so, and needs no data."""
_MIN_SEASON_DAYS = 90 - MAX_MISSING_DAYS
"""A season has a result if the period covers at least so many of its calendar days."""


@dataclass(frozen=True)
class CalendarCoverage:
    """The calendar days that a record covers, each counted once however many years it has."""

    first: str
    last: str
    """The first and the last date of the record, as YYYY-MM-DD."""
    days: Mapping[int, Floats]
    """By calendar month, each day's number in the year, averaged over leap and common years."""

    @classmethod
    def of(cls, dates: ArrayLike) -> Self:
        """Return the coverage of these dates, whether or not all of them have a value."""
        index = pd.DatetimeIndex(dates)
        numbers = pd.Series(index.day_of_year).groupby([index.month, index.day]).mean()
        days = {int(month): group.to_numpy() for month, group in numbers.groupby(level=0)}
        return cls(f"{index.min():%Y-%m-%d}", f"{index.max():%Y-%m-%d}", days)

    @classmethod
    def between(cls, first: object, last: object) -> Self:
        """Return the coverage of all days from one date to another, both included."""
        return cls.of(pd.date_range(first, last))

    def only(self, months: Collection[int]) -> Self:
        """Return a copy with only these calendar months. `first` and `last` stay as they are."""
        days = {month: days for month, days in self.days.items() if month in months}
        return replace(self, days=days)

    @property
    def spans_year(self) -> bool:
        """Whether every month has at least as many days as it has in a common year."""
        lengths = np.array([len(self.days.get(month, ())) for month in range(1, 13)])
        return bool((lengths >= (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)).all())


@dataclass(frozen=True)
class Plane:
    """Which way the panels may face, and the models of the light on them."""

    azimuth: float
    """[degrees clockwise from north]"""
    reversible: bool
    """Whether they may also lean the opposite way, which is written as a negative tilt."""
    fixed_tilt: float | None
    """[degrees] A tilt to report besides the optimum, such as that of a roof."""
    albedo: float
    """The reflectance of the ground."""
    diffuse_model: str
    sky_model: str

    @property
    def tilts(self) -> Floats:
        """The tilts [degrees] at which yields are computed."""
        return np.arange(-90 if self.reversible else 0, 91, _TILT_STEP)

    def facing(self, tilt: Floats) -> Floats:
        """Return the azimuth [degrees] that goes with each signed tilt, and NaN for a NaN tilt."""
        return np.asarray((self.azimuth + 180 * (tilt < 0)) % 360 + 0 * tilt, tilt.dtype)


@dataclass(frozen=True)
class MonthClimate:
    """A histogram of the daily clearness index in one calendar month, for each of many places.

    The places are laid out as (row, column), and all places in a row have the same latitude.
    """

    lat: Floats
    """(row,) [degrees north]"""
    weight: Floats
    """(row, column, clearness): the days' H0, each shared between its two nearest `CLEARNESS`."""
    day_count: Array
    """(row, column): the number of days counted."""

    @classmethod
    def empty(cls, lat: Floats, columns: int) -> Self:
        """Return a histogram without any days, with a row for each latitude."""
        shape = len(lat), columns
        return cls(lat, np.zeros((*shape, len(CLEARNESS)), np.float32), np.zeros(shape, np.int32))

    def add_days(self, dates: ArrayLike, ghi: Floats) -> None:
        """Count days whose irradiation is known. Days without a sunrise are left out.

        Parameters
        ----------
        dates : array_like, shape (day,)
            Dates in this calendar month, of any year.
        ghi : ndarray, shape (day, row, column)
            Each day's H [MJ m-2], with NaN for missing.
        """
        h0 = extraterrestrial_irradiation(self.lat, day_of_year(dates)[:, None])
        _count_days(np.require(ghi, np.float32, ["C", "W"]), h0, self.weight, self.day_count)

    def add_mean(self, dates: ArrayLike, ghi: float) -> None:
        """Count days of which only the mean is known, in a histogram of a single place.

        Parameters
        ----------
        dates : array_like, shape (day,)
            The dates behind the mean.
        ghi : float
            Their mean daily H [MJ m-2]. `clearness_distribution` unfolds it into days.
        """
        h0 = extraterrestrial_irradiation(self.lat[0], day_of_year(dates))
        if h0.any():
            self.weight[0, 0] += h0.sum() * clearness_distribution(ghi / h0.mean())
        self.day_count[0, 0] += len(h0)


@kernel
def _count_days(ghi: Floats, h0: Floats, weight: Floats, day_count: Array) -> None:
    """Add (day, row, column) values of H, whose H0 is (day, row), to a `MonthClimate`'s arrays."""
    last_bin = weight.shape[2] - 1
    for row in range(ghi.shape[1]):
        for day in range(ghi.shape[0]):
            day_h0 = h0[day, row]
            if day_h0 <= 0:
                continue
            for column in range(ghi.shape[2]):
                if ghi[day, row, column] >= 0:  # This is false for NaN.
                    position = min(ghi[day, row, column] * (last_bin / day_h0), last_bin)
                    lower_bin = min(int(position), last_bin - 1)
                    upper_weight = day_h0 * (position - lower_bin)
                    weight[row, column, lower_bin] += day_h0 - upper_weight
                    weight[row, column, lower_bin + 1] += upper_weight
                    day_count[row, column] += 1


def clearness_distribution(mean: float) -> Floats:
    """Estimate how a month's days are distributed over the clearness index, from their mean.

    The distribution is the exponential one of [1], up to the clearest day of [2]. Its slope is
    found by bisection, so that it has the given mean.

    Parameters
    ----------
    mean : float
        The month's mean clearness index, H / H0.

    Returns
    -------
    ndarray, shape (clearness,)
        The share of the days at each index of `CLEARNESS`. The shares sum to 1.

    References
    ----------
    [1] Bendt, Collares-Pereira and Rabl (1981).
    [2] Hollands and Huget (1983).
    """
    clearest = max(0.6313 + 0.267 * mean - 11.9 * (mean - 0.75) ** 8, mean + 0.05)
    dullest = min(0.05, mean - 0.05)
    step = CLEARNESS[1]
    # The share of each bin that lies between the dullest and the clearest day.
    inside = np.clip(np.minimum(CLEARNESS - dullest, clearest - CLEARNESS) / step + 0.5, 0, 1)
    low, high = -500.0, 500.0
    for _ in range(30):
        slope = (low + high) / 2
        shares = inside * np.exp(slope * CLEARNESS)
        shares /= shares.sum()
        low, high = (slope, high) if shares @ CLEARNESS < mean else (low, slope)
    return np.asarray(shares)


@dataclass(frozen=True)
class PartYield:
    """The yields in one of the `PARTS`, at places laid out as (row, column)."""

    part: str
    yields: Floats
    """(row, column, yield): mean daily irradiation [MJ m-2]. `CURVE` describes the last axis."""
    day_count: Array
    """(row, column): the number of days with data."""
    complete: Array
    """(row, column): whether every month of the part has enough days."""


def part_yields(
    climate_of: Callable[[int], MonthClimate], period: CalendarCoverage, plane: Plane
) -> Iterator[PartYield]:
    """Compute the mean daily irradiation at every tilt, for each part of a period.

    A month is weighted by its days in the calendar, not by its days with data. A place that lacks
    a month gets NaN for that season and for the whole period, because the optimum of the
    remaining months would be a different one.

    Parameters
    ----------
    climate_of : callable
        Returns the `MonthClimate` of a calendar month (1 to 12). It is called once for each month.
    period : CalendarCoverage
        The calendar days for which the result holds.
    plane : Plane
        The azimuth, the tilts and the models.

    Yields
    ------
    PartYield
        Each month of the period, each season of which it covers at least 80 days, and last the
        whole period.
    """
    whole, whole_days = None, 0
    for season_name, months in SEASONS.items():
        season, season_days = None, 0
        for month in (month for month in months if month in period.days):
            days = period.days[month]
            monthly = _month_yield(climate_of(month), f"{month:02}", days, plane)
            yield monthly
            season = _add_month(season_name, season, season_days, monthly, len(days))
            whole = _add_month("all", whole, whole_days, monthly, len(days))
            season_days += len(days)
            whole_days += len(days)
        if season is not None and season_days >= _MIN_SEASON_DAYS:
            yield season
    if whole is not None:
        yield whole


def clear_sky_curve(lat: float, period: CalendarCoverage, plane: Plane) -> Floats:
    """Compute the irradiation at every tilt if every day of a period had ASHRAE's clear sky.

    Parameters
    ----------
    lat : float
        Latitude [degrees north].
    period : CalendarCoverage
        The calendar days to average over.
    plane : Plane
        The azimuth, the tilts and the sky model.

    Returns
    -------
    ndarray, shape (tilt,)
        The mean daily irradiation [MJ m-2] at each of `plane.tilts`.
    """
    light = ashrae_clear_sky(daylight_steps(lat, np.concatenate(list(period.days.values()))))
    return np.asarray(_daily_yields(light, plane).mean(axis=0)[CURVE])


def _month_yield(climate: MonthClimate, part: str, days: Floats, plane: Plane) -> PartYield:
    """Average the yields over a month's distribution of clearness, on its `days` of the year.

    They are NaN at a place without data, except in the polar night, where they are 0.
    """
    h0 = extraterrestrial_irradiation(climate.lat[:, None], days)
    mean_h0 = h0.mean(axis=1)
    day_numbers = tuple(np.round(days).astype(int).tolist())
    tables = np.stack([_yields_per_h0(float(lat), day_numbers, plane) for lat in climate.lat])
    yields = climate.weight @ (tables * mean_h0[:, None, None]).astype(np.float32)
    with np.errstate(invalid="ignore"):
        yields /= climate.weight @ np.ones((len(CLEARNESS), 1), np.float32)
    dark = mean_h0 < _DARK_H0
    yields[dark] = np.nan_to_num(yields[dark])
    days_needed = (h0 >= _DARK_H0).sum(axis=1) - MAX_MISSING_DAYS
    complete = (climate.day_count >= days_needed[:, None]) & np.isfinite(yields[..., _GHI])
    return PartYield(part, yields, climate.day_count, complete)


def _add_month(
    part: str, so_far: PartYield | None, days_so_far: int, month: PartYield, month_days: int
) -> PartYield:
    """Add a month to a running mean. The mean changes in place, since a map's yields are large."""
    if so_far is None:
        return PartYield(part, month.yields.copy(), month.day_count, month.complete)
    mean = so_far.yields
    mean *= days_so_far / month_days
    mean += month.yields
    mean *= month_days / (days_so_far + month_days)
    day_count = so_far.day_count + month.day_count
    return PartYield(part, mean, day_count, so_far.complete & month.complete)


def _yields_per_h0(lat: float, days: tuple[int, ...], plane: Plane) -> Floats:
    """Return (clearness, yield) per unit of H0, interpolated between whole degrees of latitude."""
    south = min(math.floor(lat), 89)
    share = lat - south
    table = (1 - share) * _yield_table(south, days, plane)
    table += share * _yield_table(south + 1, days, plane)
    # At the last clearness index, which is 1, the horizontal irradiation is H0.
    return np.asarray(table / max(table[-1, _GHI], 1e-12))


@functools.lru_cache(maxsize=2200)  # This holds 12 months at each of 181 latitudes.
def _yield_table(lat: int, days: tuple[int, ...], plane: Plane) -> Floats:
    """Return (clearness, yield) [MJ m-2] summed over the days, taking each week at its middle."""
    weeks = np.array_split(days, math.ceil(len(days) / 8))
    middles = np.array([week.mean() for week in weeks])
    light = spread_day(CLEARNESS[:, None], daylight_steps(lat, middles), plane.diffuse_model)
    return np.asarray(np.array([len(week) for week in weeks]) @ _daily_yields(light, plane))


def _daily_yields(light: HorizontalIrradiance, plane: Plane) -> Floats:
    """Return each day's irradiation [MJ m-2], with the last axis that `CURVE` describes."""
    tilted = [
        tilted_irradiation(light, tilt, plane.azimuth, plane.sky_model, plane.albedo)
        for tilt in (plane.fixed_tilt or 0.0, *plane.tilts)
    ]
    return np.stack([light.sun.total(light.ghi), light.sun.total(light.dhi), *tilted], axis=-1)


@dataclass(frozen=True)
class Optima:
    """The best tilts and their irradiation. All arrays are (part, row, column); see `PARTS`."""

    tilt: Floats
    """[degrees] It is negative where the best plane faces away from `Plane.azimuth`."""
    tilted: Floats
    """The mean daily irradiation [MJ m-2] at that tilt. The next three have the same unit."""
    ghi: Floats
    dhi: Floats
    fixed: Floats
    """The irradiation at `Plane.fixed_tilt`, or on a horizontal plane if there is no such tilt."""
    day_count: Array
    """The number of days with data."""
    complete: Array
    """Whether every month of the part has enough days."""

    @classmethod
    def missing(cls, shape: tuple[int, int]) -> Self:
        """Allocate the results for (rows, columns) places, with all values missing."""
        size = len(PARTS), *shape
        tilt, tilted, ghi, dhi, fixed = np.full((5, *size), np.nan, np.float32)
        return cls(tilt, tilted, ghi, dhi, fixed, np.zeros(size, np.uint16), np.zeros(size, bool))

    def at(self, row: int, column: int) -> Self:
        """Return the optima of one place, as arrays of shape (part, 1, 1)."""
        return type(self)(*(array[:, row, column, None, None] for array in vars(self).values()))

    def add_parts(
        self, parts: Iterable[PartYield], plane: Plane, rows: slice = slice(None)
    ) -> None:
        """Find the optimum of each part's yields, and store it in a band of `rows`."""
        for part in parts:
            index = PARTS.index(part.part), rows
            self.tilt[index], self.tilted[index] = find_peak(part.yields[..., CURVE], plane.tilts)
            self.ghi[index] = part.yields[..., _GHI]
            self.dhi[index] = part.yields[..., _DHI]
            self.fixed[index] = part.yields[..., _FIXED]
            self.day_count[index] = part.day_count
            self.complete[index] = part.complete


def find_peak(curves: Floats, tilts: Floats) -> tuple[Floats, Floats]:
    """Find the top of each curve, from a parabola through the three points around its maximum.

    Parameters
    ----------
    curves : ndarray, shape (..., tilt)
        Irradiation [MJ m-2] at each tilt.
    tilts : ndarray, shape (tilt,)
        The tilts [degrees] of `Plane.tilts`, which are 5 degrees apart.

    Returns
    -------
    tilt : ndarray, shape (...)
        The best tilt [degrees]. It is NaN where there is no light or no data.
    irradiation : ndarray, shape (...)
        The irradiation at that tilt [MJ m-2]. It is NaN where there is no data.
    """
    highest = curves.argmax(axis=-1)[..., None]
    middle = np.clip(highest, 1, len(tilts) - 2)
    left, centre, right = (np.take_along_axis(curves, middle + shift, -1) for shift in (-1, 0, 1))
    slope, curvature = (right - left) / 2, right - 2 * centre + left
    with np.errstate(divide="ignore", invalid="ignore"):
        offset = np.where(curvature < 0, np.clip(-slope / curvature, -1, 1), highest - middle)
    irradiation = (centre + slope * offset + curvature * offset**2 / 2)[..., 0]
    tilt = (tilts[middle] + _TILT_STEP * offset)[..., 0]
    return np.where(irradiation > 0, tilt, np.nan), irradiation


def interpolate_curve(curve: Floats, tilts: Floats, tilt: float) -> float:
    """Interpolate a curve at one tilt, with a parabola through the three nearest points.

    Parameters
    ----------
    curve : ndarray, shape (tilt,)
        Irradiation [MJ m-2] at each of `tilts`.
    tilts : ndarray, shape (tilt,)
        The tilts of the curve [degrees].
    tilt : float
        The tilt wanted [degrees].

    Returns
    -------
    float
        The irradiation at that tilt [MJ m-2].
    """
    nearest = np.argsort(np.abs(tilts - tilt), kind="stable")[:3]
    return float(np.polyfit(tilts[nearest] - tilt, curve[nearest], 2)[-1])


def gain_pct(tilted: Floats, ghi: Floats) -> Floats:
    """Compute how much more a tilted plane collects than a horizontal one.

    Parameters
    ----------
    tilted, ghi : ndarray, shape (...)
        The irradiation [MJ m-2] on the tilted and on the horizontal plane.

    Returns
    -------
    ndarray, shape (...)
        The gain [%]. It is NaN where there is no light.
    """
    return np.asarray(100 * (tilted / np.where(ghi > 0, ghi, np.nan) - 1))
