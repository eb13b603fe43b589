"""What the check of the series finds on a day, as it is stored.

A step in gain, from the levels of ground and cloud alone, as counts and resampled values need.

Between cloudless days the ground shows a small step. Elsewhere thin cloud and haze move the ground
by a third from one week to the next, so only a large step shows, and the clouds must confirm it.

Changes of the values' scale from one day to another: the division by the sun, and the gain.

Pictures that were each stretched over their own range, from black to white.

Pixels that are turned, flipped or moved under a georeference that stays the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from enum import StrEnum
from itertools import pairwise, takewhile

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.scenes.qc.day_statistics import FEWEST_POINTS, DayStatistics, quantiles


class ChangeKind(StrEnum):
    """The first four happen once; the others are states, which last for some days."""

    DIVIDED = "divided"
    UNDIVIDED = "undivided"
    GAIN = "gain"
    MOVED = "moved"
    TURNED = "turned"
    WANDERING = "wandering"
    STRETCHED = "stretched"


EVENTS = (ChangeKind.DIVIDED, ChangeKind.UNDIVIDED, ChangeKind.GAIN, ChangeKind.MOVED)


@dataclass(frozen=True)
class Change:
    """An event's first day lies from `first` to `last`; a state held from the one to the other."""

    kind: ChangeKind
    first: date
    last: date
    size: float = 0.0
    """The factor of a gain, or the hour (UTC) by which a window has wandered."""
    gain: float = 0.0
    """The setting that undoes a step in gain."""


@dataclass(frozen=True)
class RepeatedScene:
    """A scene that shows the image of an earlier one."""

    time: datetime
    original: datetime


@dataclass(frozen=True)
class HomogeneityResult:
    """It rests on the day and on earlier ones alone, so later nights never change it."""

    repeats: tuple[RepeatedScene, ...] = ()
    changes: tuple[Change, ...] = ()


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


_STEADY_STEP, _LEAST_COMB_STEP = 0.015, 0.04
_DIMMER = 0.65
_HALF_WAY = 0.3
"""Between the powers of plain and of divided values, which haze lowers from 1 and 0."""


def change_of_scale(days: Sequence[DayStatistics], hourly: Floats) -> Change | None:
    """What the last of the days shows. `hourly` is their levels as (day, hour, point)."""
    found = _by_comb(days) or _division(days)
    return found or (gain_by_levels(days, hourly) if days[-1].is_wide else None)


def _by_comb(days: Sequence[DayStatistics]) -> Change | None:
    today = days[-1]
    if (comb := today.comb) is None:
        return None
    seen = [(k, one.comb) for k, one in list(enumerate(days))[-5:-1] if one.comb]
    seen = [(k, one) for k, one in seen if days[k].satellite == today.satellite][-3:]
    # Files that are each packed to their own range have a new step every day.
    if len(seen) < 2 or np.ptp(np.log([one.step for _, one in seen])) > _STEADY_STEP:
        return None
    last, before = seen[-1]
    ratio, first = comb.step / before.step, days[last + 1].day
    if abs(np.log(ratio)) < _LEAST_COMB_STEP:
        kind = ChangeKind.DIVIDED if comb.divided else ChangeKind.UNDIVIDED
        return Change(kind, first, today.day) if comb.divided != before.divided else None
    # Fewer bits widen the step too, but leave the clouds as bright as they were.
    brighter = np.log(today.brightest / np.median([days[k].brightest for k, _ in seen]))
    shows = abs(np.log(ratio)) < 0.3 or abs(brighter - np.log(ratio)) < abs(brighter)
    return (
        Change(ChangeKind.GAIN, first, today.day, ratio)
        if shows and comb.divided == before.divided
        else None
    )


def _division(days: Sequence[DayStatistics]) -> Change | None:
    """The power of cos(zenith) that the values follow jumps by one, and dawn and dusk with it.

    Weather can mimic the sun's course on one day, so it takes two, after three of the other kind.
    """
    powers = np.array([one.power for one in days])
    told = np.flatnonzero(np.isfinite(powers))
    if not (told.size and told[-1] == len(days) - 1):
        return None
    for split in range(len(told) - 2, max(2, len(told) - 6), -1):
        before, after = told[:split][-7:], told[split:]
        jumps = powers - np.median(powers[before])
        sign = np.sign(jumps[-1])
        if not (sign * jumps[after] > 0.55).all() or not (sign * jumps[before[-3:]] < 0.55).all():
            continue
        plain, divided = (after, before) if sign > 0 else (before, after)
        # Scenes under wrong dates steepen the day too, but from values that were not level.
        crosses = np.median(powers[divided]) < _HALF_WAY < np.median(powers[plain])
        by_one = 0.7 < sign * np.median(jumps[after]) < 1.5
        if crosses and by_one and _is_dimmer([days[k] for k in plain], [days[k] for k in divided]):
            kind = ChangeKind.UNDIVIDED if sign > 0 else ChangeKind.DIVIDED
            return Change(kind, days[before[-1] + 1].day, days[after[0]].day)
    return None


def _is_dimmer(plain: Sequence[DayStatistics], divided: Sequence[DayStatistics]) -> bool:
    """Whether under the lowest sun both the darkest ground and the brightest cloud are dimmer."""
    dark = min(one.dark for one in (*plain, *divided))
    dim, lit = (
        np.array([(one.envelopes.low[0], one.envelopes.high[0]) for one in side]) - dark
        for side in (plain, divided)
    )
    ground = dim[:, 0].min() < _DIMMER * lit[:, 0].min()
    return bool(ground and dim[:, 1].max() < _DIMMER * lit[:, 1].max())


_WHITES = np.array([1, 2.55, 100, 255, 1000, 1023, 4095, 10_000, 65_535])
"""Where a stretch may end, also after a picture's levels were taken for percent."""
_FEWEST_DAYS, _FEWEST_SCENES = 3, 12
_BLACK = 0.02
"""As a share of white. The air over the darkest sea is brighter than this."""


def stretch(days: Sequence[DayStatistics]) -> Change | None:
    """Scene after scene runs from black to white, at every height of the sun and in any weather."""
    spans = list(takewhile(len, map(_spans, reversed(days))))
    if len(spans) < _FEWEST_DAYS or len(darkest := np.concatenate(spans)[:, 0]) < _FEWEST_SCENES:
        return None
    if np.median(darkest) > _BLACK or max(one[:, 1].max() for one in spans) < 0.97:
        return None
    return Change(ChangeKind.STRETCHED, days[-len(spans)].day, days[-1].day)


def _spans(day: DayStatistics) -> Floats:
    """Each sunlit scene's darkest and brightest value as shares of white; none on a sound day."""
    signal = day.samples.signal[day.samples.cos_zenith.min(axis=1) > 0.1]
    signal = signal[np.isfinite(signal).any(axis=1)]
    if not (day.is_wide and len(signal)):
        return np.empty((0, 2))
    ends = quantiles(signal, 0, 1).T
    ends = ends / _WHITES[min(np.searchsorted(_WHITES, 0.999 * ends.max()), len(_WHITES) - 1)]
    pinned = np.median(ends[:, 0]) < 0.3 and np.quantile(ends[:, 1], 0.25) > 0.75
    return np.asarray(ends if pinned else ends[:0])


_TWILIGHT = (-0.05, 0.06)
"""Between these values of cos(zenith) the light grows faster than any division can undo."""
_FOLLOWS = 0.5
_EDGE = 0.1
"""The contrast between neighbouring points beyond which a larger one counts no more."""
_SAME_GROUND = 0.3
"""The agreement of two pictures that shows ground in both. Chance gives 0 ± 0.1."""
_OTHER_GROUND = 0.35
"""The share of that agreement which is left between two different pieces of ground."""
_MOST_DAYS_AFTER = 12


def is_turned(today: DayStatistics) -> bool:
    """Whether twilight lies on the wrong side of the scenes, which no cloud can hide."""
    follows, heights = [], today.samples.cos_zenith
    across = (heights.min(axis=1) < 0) & (heights.max(axis=1) > _TWILIGHT[0])
    for signal, height in zip(today.samples.signal[across], heights[across], strict=True):
        dusky = np.isfinite(signal) & (height < _TWILIGHT[1])
        if dusky.any() and height[dusky].min() < 0 and np.ptp(height[dusky]) > 0.02:
            light = np.sqrt(signal[dusky] - signal[dusky].min())
            follows.append(_correlation(light, height[dusky]))
    told = np.array([one for one in follows if abs(one) > _FOLLOWS])
    return bool(told.size and (told < 0).all())


def move(days: Sequence[DayStatistics], hourly: Floats) -> Change | None:
    """The latest days agree on a pattern of the ground, and the earlier ones on another."""
    grounds = np.fmin.reduce(hourly, axis=1, initial=np.nan)
    found = []
    for split in range(max(3, len(days) - _MOST_DAYS_AFTER), len(days) - 1):
        if apart := _apart(grounds[:split], grounds[split:]):
            found.append((apart, split))
    if not found:
        return None
    split = max(found)[1]
    old, new = np.fmin.reduce(grounds[:split]), np.fmin.reduce(grounds[split:])
    # Each day is held against the other side, and against the other days of its own.
    like_old = [
        _agreement(grounds[k], _floor_without(grounds[:split], k)) - _agreement(grounds[k], new)
        for k in range(split)
    ]
    like_new = [
        _agreement(one, _floor_without(grounds[split:], k)) - _agreement(one, old)
        for k, one in enumerate(grounds[split:])
    ]
    last = max((k for k, one in enumerate(like_old) if one > _SAME_GROUND), default=0)
    first = next((k for k, one in enumerate(like_new) if one > _SAME_GROUND), len(like_new) - 1)
    return Change(ChangeKind.MOVED, days[last + 1].day, days[split + first].day)


def wandering(days: Sequence[DayStatistics], hourly: Floats, hours: Sequence[int]) -> Change | None:
    """The ground lies elsewhere at another hour, day after day, as under a moving HRV window."""
    recent = hourly[-7:]
    for (early, _), (late, hour) in pairwise(enumerate(hours)) if len(recent) >= 4 else ():
        if _apart(recent[:, early], recent[:, late]):
            return Change(ChangeKind.WANDERING, days[-len(recent)].day, days[-1].day, hour)
    return None


def _apart(some: Floats, others: Floats) -> float | None:
    """By how much two groups of days agree better within than across, if they clearly do."""
    one, other = np.fmin.reduce(some), np.fmin.reduce(others)
    across = _agreement(one, other)
    if not across < _OTHER_GROUND:
        return None
    within = min(
        _agreement(np.fmin.reduce(g[::2]), np.fmin.reduce(g[1::2])) for g in (some, others)
    )
    if not (within > _SAME_GROUND and across < _OTHER_GROUND * within):
        return None
    # Moved ground is as dark as it was, where snow and standing cloud are brighter.
    shares = quantiles(np.array([one, other]), 0.25, 0.5, 0.75)
    return within - across if np.abs(np.log(shares[:, 0] / shares[:, 1])).max() < 0.35 else None


def _floor_without(grounds: Floats, day: int) -> Floats:
    return np.asarray(np.fmin.reduce(np.delete(grounds, day, axis=0)))


def _agreement(one: Floats, other: Floats) -> float:
    """How alike the steps from each point to the next are. Cloud is smooth, and adds little."""
    return _correlation(*(np.tanh(np.log(row[1:] / row[:-1]) / _EDGE) for row in (one, other)))


def _correlation(one: Floats, other: Floats) -> float:
    """0 where there is too little to compare."""
    both = np.isfinite(one + other)
    if (count := np.count_nonzero(both)) < FEWEST_POINTS - 1:
        return 0.0
    one, other = one[both], other[both]
    one, other = one - one.sum() / count, other - other.sum() / count
    spread = np.sqrt((one @ one) * (other @ other))
    return float(one @ other / spread) if spread else 0.0
