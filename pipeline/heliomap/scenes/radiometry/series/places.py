"""Pixels that are turned, flipped or moved under a georeference that stays the same."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from heliomap.arrays import Floats
from heliomap.scenes.radiometry.series.changes import Change, ChangeKind
from heliomap.scenes.radiometry.series.portrait import FEWEST_POINTS, DayStatistics, quantiles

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
