"""The part of the calendar that an optimum stands for.

How often each clearness index occurs in a calendar month.

Tilted irradiation is not linear in H, so a month's mean is not enough. The distribution is: laid
over every day of the month, it stands in for missing days and pools any number of years.

A month's mean daily irradiation at every tilt, from its distribution of clearness.

The hourly models run once for each whole degree of latitude, week and clearness index. A cell of
a map then costs one small matrix product.

The tilt that collects most, over a whole period, its seasons and its months.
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
    daylight,
    spread_day,
    tilted_irradiation,
)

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


CLEARNESS = np.linspace(0, 1, 41)


@dataclass(frozen=True)
class MonthClimate:
    """A tally for places laid out as (row, column), where each row has one latitude."""

    lat: Floats
    weight: Floats
    """(row, column, clearness): the days' H0, each shared between the two nearest indices."""
    day_count: Array

    @classmethod
    def empty(cls, lat: Floats, columns: int) -> Self:
        """A tally of no days."""
        shape = len(lat), columns
        return cls(lat, np.zeros((*shape, len(CLEARNESS)), np.float32), np.zeros(shape, np.int32))

    def add_days(self, dates: ArrayLike, ghi: Floats) -> None:
        """Count daily H [MJ m-2], shaped (day, row, column), with NaN for missing."""
        h0 = extraterrestrial_irradiation(self.lat, day_of_year(dates)[:, None])
        _tally(np.require(ghi, np.float32, ["C", "W"]), h0, self.weight, self.day_count)

    def add_mean(self, dates: ArrayLike, ghi: float) -> None:
        """Count, at a single place, days of which only the mean H [MJ m-2] is known."""
        h0 = extraterrestrial_irradiation(self.lat[0], day_of_year(dates))
        if h0.any():
            self.weight[0, 0] += h0.sum() * clearness_distribution(ghi / h0.mean())
        self.day_count[0, 0] += len(h0)


@kernel
def _tally(ghi: Floats, h0: Floats, weight: Floats, day_count: Array) -> None:
    last = weight.shape[2] - 1
    for row in range(ghi.shape[1]):
        for day in range(ghi.shape[0]):
            top = h0[day, row]
            if top <= 0:
                continue
            for column in range(ghi.shape[2]):
                if ghi[day, row, column] >= 0:
                    position = min(ghi[day, row, column] * (last / top), last)
                    below = min(int(position), last - 1)
                    share_above = top * (position - below)
                    weight[row, column, below] += top - share_above
                    weight[row, column, below + 1] += share_above
                    day_count[row, column] += 1


def clearness_distribution(mean: float) -> Floats:
    """Shares of days at each of `CLEARNESS` in a month of known mean index.

    The exponential distribution of Bendt, Collares-Pereira and Rabl (1981), up to the clearest
    day of Hollands and Huget (1983). Its slope is found by bisection, so that the mean is kept.
    """
    clearest = max(0.6313 + 0.267 * mean - 11.9 * (mean - 0.75) ** 8, mean + 0.05)
    dullest = min(0.05, mean - 0.05)
    step = CLEARNESS[1]
    inside = np.clip(np.minimum(CLEARNESS - dullest, clearest - CLEARNESS) / step + 0.5, 0, 1)
    low, high = -500.0, 500.0
    for _ in range(30):
        slope = (low + high) / 2
        shares = inside * np.exp(slope * CLEARNESS)
        shares /= shares.sum()
        low, high = (slope, high) if shares @ CLEARNESS < mean else (low, slope)
    return np.asarray(shares)


TILT_STEP = 5.0

GHI, DHI, FIXED = 0, 1, 2
CURVE = slice(3, None)
"""The last axis of a yield: horizontal, its diffuse part, the fixed plane, then `Plane.tilts`."""

DARK_H0 = 1.0
"""[MJ m-2] A month with a lower mean H0 is polar night or nearly so, and needs no data."""


@dataclass(frozen=True)
class Plane:
    """Which way panels may face, and the models of the light on them."""

    azimuth: float
    reversible: bool
    """Whether they may also lean the opposite way, which is written as a negative tilt."""
    fixed_tilt: float | None
    albedo: float
    diffuse_model: str
    sky_model: str

    @property
    def tilts(self) -> Floats:
        """The tilts at which yields are computed."""
        return np.arange(-90 if self.reversible else 0, 91, TILT_STEP)

    def facing(self, tilt: Floats) -> Floats:
        """The azimuth that goes with each signed tilt."""
        return np.asarray((self.azimuth + 180 * (tilt < 0)) % 360 + 0 * tilt, tilt.dtype)


def month_yield(climate: MonthClimate, days: Floats, plane: Plane) -> Floats:
    """(row, column, yield) [MJ m-2 a day] over `days`; NaN where the month has no data."""
    whole_days = tuple(np.round(days).astype(int).tolist())
    h0 = extraterrestrial_irradiation(climate.lat[:, None], days).mean(axis=1)
    tables = [_table(float(lat), whole_days, plane) for lat in climate.lat]
    tables_mj = (np.stack(tables) * h0[:, None, None]).astype(np.float32)
    yields = climate.weight @ tables_mj
    with np.errstate(invalid="ignore"):
        yields /= climate.weight @ np.ones((len(CLEARNESS), 1), np.float32)
    dark = h0 < DARK_H0
    yields[dark] = np.nan_to_num(yields[dark])
    return np.asarray(yields)


def clear_sky_curve(lat: float, period: CalendarCoverage, plane: Plane) -> Floats:
    """Mean daily irradiation [MJ m-2] at `Plane.tilts` if the period had ASHRAE's clear sky."""
    light = ashrae_clear_sky(daylight(lat, np.concatenate(list(period.days.values()))))
    return np.asarray(_yields(light, plane).mean(axis=0)[CURVE])


def _table(lat: float, days: tuple[int, ...], plane: Plane) -> Floats:
    """(clearness, yield) per unit of H0, between the whole degrees on either side."""
    south = min(math.floor(lat), 89)
    share = lat - south
    table = (1 - share) * _whole_degree(south, days, plane)
    table += share * _whole_degree(south + 1, days, plane)
    return np.asarray(table / max(table[-1, GHI], 1e-12))


@functools.lru_cache(maxsize=2200)
def _whole_degree(lat: int, days: tuple[int, ...], plane: Plane) -> Floats:
    """(clearness, yield) [MJ m-2] summed over the days, each week taken at its middle."""
    weeks = np.array_split(days, math.ceil(len(days) / 8))
    middles = np.array([week.mean() for week in weeks])
    light = spread_day(CLEARNESS[:, None], daylight(lat, middles), plane.diffuse_model)
    return np.asarray(np.array([len(week) for week in weeks]) @ _yields(light, plane))


def _yields(light: HorizontalIrradiance, plane: Plane) -> Floats:
    tilted = [
        tilted_irradiation(light, tilt, plane.azimuth, plane.sky_model, plane.albedo)
        for tilt in (plane.fixed_tilt or 0.0, *plane.tilts)
    ]
    return np.stack([light.sun.total(light.ghi), light.sun.total(light.dhi), *tilted], axis=-1)


_SHORTEST_SEASON = 90 - MAX_MISSING_DAYS


@dataclass(frozen=True)
class PartYield:
    """One of `PARTS` at places laid out as (row, column)."""

    part: str
    yields: Floats
    day_count: Array
    complete: Array
    """Whether every month behind it has enough days."""


@dataclass(frozen=True)
class Optima:
    """Arrays of (part, row, column). Irradiation is a mean daily value [MJ m-2]."""

    tilt: Floats
    """Signed as `Plane` says."""
    tilted: Floats
    ghi: Floats
    dhi: Floats
    fixed: Floats
    day_count: Array
    complete: Array

    @classmethod
    def missing(cls, shape: tuple[int, int]) -> Self:
        """Room for results, with none known yet."""
        size = len(PARTS), *shape
        tilt, tilted, ghi, dhi, fixed = np.full((5, *size), np.nan, np.float32)
        return cls(tilt, tilted, ghi, dhi, fixed, np.zeros(size, np.uint16), np.zeros(size, bool))

    def at(self, row: int, column: int) -> Self:
        """Those of one place."""
        return type(self)(*(one[:, row, column, None, None] for one in vars(self).values()))

    def enter(self, parts: Iterable[PartYield], plane: Plane, rows: slice = slice(None)) -> None:
        """Find the optima of these yields, and keep them in a band of rows."""
        for one in parts:
            at = PARTS.index(one.part), rows
            self.tilt[at], self.tilted[at] = peak(one.yields[..., CURVE], plane.tilts)
            self.ghi[at], self.dhi[at] = one.yields[..., GHI], one.yields[..., DHI]
            self.fixed[at] = one.yields[..., FIXED]
            self.day_count[at], self.complete[at] = one.day_count, one.complete


def gain_pct(tilted: Floats, ghi: Floats) -> Floats:
    """How much more a plane collects than the ground [%]; NaN in the dark."""
    return np.asarray(100 * (tilted / np.where(ghi > 0, ghi, np.nan) - 1))


def part_yields(
    climate_of: Callable[[int], MonthClimate], period: CalendarCoverage, plane: Plane
) -> Iterator[PartYield]:
    """Each month of the period, each season that it (nearly) spans, and last the period itself.

    A month weighs by its days in the calendar, not by its days with data. A place that lacks
    a month has no season and no period, for the optimum of the rest would be another one.
    """
    whole, length = None, 0
    for name, months in SEASONS.items():
        season, season_length = None, 0
        for month in filter(period.days.__contains__, months):
            days = period.days[month]
            one = _month(climate_of(month), f"{month:02}", days, plane)
            yield one
            season = _joined(name, season, season_length, one, len(days))
            whole = _joined("all", whole, length, one, len(days))
            season_length, length = season_length + len(days), length + len(days)
        if season is not None and season_length >= _SHORTEST_SEASON:
            yield season
    if whole is not None:
        yield whole


def _month(climate: MonthClimate, part: str, days: Floats, plane: Plane) -> PartYield:
    lit = (extraterrestrial_irradiation(climate.lat[:, None], days) >= DARK_H0).sum(axis=1)
    complete = climate.day_count >= lit[:, None] - MAX_MISSING_DAYS
    yields = month_yield(climate, days, plane)
    return PartYield(part, yields, climate.day_count, complete & np.isfinite(yields[..., GHI]))


def _joined(
    part: str, so_far: PartYield | None, length: int, month: PartYield, days: int
) -> PartYield:
    """A running mean, kept in place because a national map's yields are large."""
    if so_far is None:
        return PartYield(part, month.yields.copy(), month.day_count, month.complete)
    mean = so_far.yields
    mean *= length / days
    mean += month.yields
    mean *= days / (length + days)
    count = so_far.day_count + month.day_count
    return PartYield(part, mean, count, so_far.complete & month.complete)


def height_at(curve: Floats, tilts: Floats, tilt: float) -> float:
    """A curve's value between its points, from the parabola through the nearest three."""
    near = np.argsort(np.abs(tilts - tilt), kind="stable")[:3]
    return float(np.polyfit(tilts[near] - tilt, curve[near], 2)[-1])


def peak(curves: Floats, tilts: Floats) -> tuple[Floats, Floats]:
    """Tilt and height of each curve's top, from a parabola through its three highest points.

    With no light there is no best tilt, and with no data no height either.
    """
    highest = curves.argmax(axis=-1)[..., None]
    middle = np.clip(highest, 1, len(tilts) - 2)
    left, centre, right = (np.take_along_axis(curves, middle + at, -1) for at in (-1, 0, 1))
    slope, bend = (right - left) / 2, right - 2 * centre + left
    with np.errstate(divide="ignore", invalid="ignore"):
        offset = np.where(bend < 0, np.clip(-slope / bend, -1, 1), highest - middle)
    height = (centre + slope * offset + bend * offset**2 / 2)[..., 0]
    tilt = (tilts[middle] + TILT_STEP * offset)[..., 0]
    return np.where(height > 0, tilt, np.nan), height
