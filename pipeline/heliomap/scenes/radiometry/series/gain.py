"""A step in gain, from the levels of ground and cloud alone, as counts and resampled values need.

Between cloudless days the ground shows a small step. Elsewhere thin cloud and haze move the ground
by a third from one week to the next, so only a large step shows, and the clouds must confirm it.
"""

from collections.abc import Sequence

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.scenes.radiometry.series.changes import Change, ChangeKind
from heliomap.scenes.radiometry.series.portrait import DayStatistics, quantiles

# Steps and spreads are natural logarithms of ratios.
_SMALL_STEP, _LARGE_STEP = 0.07, 0.36
_SEASON_A_DAY = 0.005
"""How fast the sun's course and the vegetation can change the ground's level."""
_CLEAR_DAYS, _MIXED_DAYS = 3, 5
_CLEAR_SPREAD = 0.04
"""A day is clear if the darkest third of its values lie so close to one multiple of the ground."""


def gain_by_levels(days: Sequence[DayStatistics], hourly: Floats) -> Change | None:
    """`hourly` is the days' levels as (day, hour, point)."""
    if len(days) < 2 * _CLEAR_DAYS or not hourly.shape[1]:
        return None
    floors = np.fmin.accumulate(hourly)
    splits = np.arange(_CLEAR_DAYS, len(days) - _CLEAR_DAYS + 1)
    level, spread = _ground_level(np.log(hourly[-1] / floors[splits - 1]))
    for split in splits[(np.abs(level) > _SMALL_STEP) & (spread < _CLEAR_SPREAD)][::-1]:
        if change := _between_clear_days(days, hourly, floors[split - 1], split):
            return change
    tops = np.log(quantiles(hourly.reshape(len(days), -1), 0.99)[0])
    for split in range(len(days) - _MIXED_DAYS, _MIXED_DAYS - 1, -1):
        step = np.fmax.reduce(tops[split:]) - np.fmax.reduce(tops[:split])
        if abs(step) > _LARGE_STEP and (change := _at_both_ends(days, hourly, tops, split, step)):
            return change
    return None


def _ground_level(excess: Floats) -> tuple[Floats, Floats]:
    """For (day, hour, point) logarithms over the ground: each day's, and how loosely it holds."""
    low, higher = quantiles(excess.reshape(len(excess), -1), 0.05, 0.33)
    return low, higher - low


def _between_clear_days(
    days: Sequence[DayStatistics], hourly: Floats, floor: Floats, split: int
) -> Change | None:
    excess = np.log(hourly / floor)
    level, spread = _ground_level(excess)
    clear = np.flatnonzero(spread < _CLEAR_SPREAD)
    before, after = clear[clear < split][-_CLEAR_DAYS:], clear[clear >= split]
    if min(len(before), len(after)) < _CLEAR_DAYS:
        return None
    old, new = np.median(level[before]), np.median(level[after])
    step, scatter = new - old, max(np.ptp(level[before]), np.ptp(level[after]))
    season = _SEASON_A_DAY * (days[after[0]].day - days[before[-1]].day).days
    if abs(step) < max(_SMALL_STEP + season, 2.5 * scatter):
        return None
    # Haze lifts dark ground alone, while rain and snow change bright ground alone.
    ground = np.fmin.reduce(floor)
    edges = quantiles(ground, 0.3, 0.7)
    ends = [
        _ground_level(excess[..., some])[0] for some in (ground <= edges[0], ground >= edges[1])
    ]
    dark, bright = (float(np.median(one[after]) - np.median(one[before])) for one in ends)
    if not (dark / step > 0.6 and 0.6 < bright / step < 1.5):
        return None
    # Cloud only brightens, so any day can show that it is on the darker side.
    darker = level < (old + new) / 2
    darker[: before[0]] = False
    return _dated(
        days,
        darker,
        (spread < _CLEAR_SPREAD) & ~darker & (np.arange(len(days)) >= before[0]),
        bright,
    )


def _at_both_ends(
    days: Sequence[DayStatistics], hourly: Floats, tops: Floats, split: int, step: float
) -> Change | None:
    dim, bright = (slice(split), slice(split, None))[:: 1 if step > 0 else -1]
    if not (_shows_cloud(hourly[dim]) and _shows_cloud(hourly[bright])):
        return None
    level = _ground_level(np.log(hourly / np.fmin.reduce(hourly[bright])))[0]
    # One day of unusually clean air darkens the ground as much.
    if np.count_nonzero(level[dim] < -0.6 * abs(step)) < 2:
        return None
    brighter = tops > np.fmax.reduce(tops[dim]) + abs(step) / 2
    found = _dated(days, (level < -abs(step) / 2) & ~brighter, brighter, step)
    # Until the later side has all its days, its ground is not known, nor the date.
    return found if found and found.last <= days[-_MIXED_DAYS].day else None


def _shows_cloud(hourly: Floats) -> bool:
    """Cloud is what comes and goes; bright ground stays."""
    top, change = (
        quantiles(one.ravel(), 0.99)[0] for one in (hourly, hourly - np.fmin.reduce(hourly))
    )
    return bool(change > 0.6 * top)


def _dated(
    days: Sequence[DayStatistics], darker: Array, brighter: Array, step: float
) -> Change | None:
    """From the days that are known to lie on either side, if all of the one come first."""
    old, new = map(np.flatnonzero, (darker, brighter) if step > 0 else (brighter, darker))
    if not (old.size and new.size and old[-1] < new[0]):
        return None
    return Change(ChangeKind.GAIN, days[old[-1] + 1].day, days[new[0]].day, float(np.exp(step)))
