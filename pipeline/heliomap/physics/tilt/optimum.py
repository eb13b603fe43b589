"""The tilt that collects most, over a whole period, its seasons and its months."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.averaging import MAX_MISSING_DAYS
from heliomap.physics.sun import extraterrestrial_irradiation
from heliomap.physics.tilt.climate import MonthClimate
from heliomap.physics.tilt.period import PARTS, SEASONS, CalendarCoverage
from heliomap.physics.tilt.yields import (
    CURVE,
    DARK_H0,
    DHI,
    FIXED,
    GHI,
    TILT_STEP,
    Plane,
    month_yield,
)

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
