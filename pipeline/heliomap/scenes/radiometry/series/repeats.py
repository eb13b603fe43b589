"""Scenes that show an earlier image again, as when a feed has stalled."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.scenes.radiometry.assessment import LOW_SUN
from heliomap.scenes.radiometry.series.changes import RepeatedScene
from heliomap.scenes.radiometry.series.portrait import DayStatistics

LOOK_BACK_DAYS = 7

_FEWEST_FOR_A_COPY, _FEWEST_FOR_A_FIT = 8, 24
"""Distinct values. With fewer, two scenes can agree by chance."""
_LIKE = 0.999
_ROUNDING = 1.3
"""How far a fit may miss, as a multiple of what rounding alone gives. Sensor noise gives more."""
_NOISE, _CLOUD = 0.005, 0.25
"""By how much noise, and cloud, lift a pixel above its value in other scenes."""


@dataclass(frozen=True)
class _SceneSequence:
    """The scenes of some days in order of time, as (scene, point)."""

    times: Array
    signal: Floats
    slot_sun: Floats
    levels: Floats


def find_repeats(
    today: DayStatistics, earlier: Sequence[DayStatistics], known: Set[datetime]
) -> tuple[RepeatedScene, ...]:
    """Today's scenes that equal an earlier one, or do so but for a scale and rounding.

    `known` are the repeats among the earlier days' scenes.
    """
    days = [*earlier, today]
    parts = [(d.samples.times, d.samples.signal, d.slot_sun, d.levels(today.dark)) for d in days]
    pool = _SceneSequence(*map(np.concatenate, zip(*parts, strict=True)))
    first = len(pool.times) - len(today.samples.times)
    times, repeated = pool.times.astype("datetime64[s]").tolist(), set(known)
    # A stalled image may have been divided by each slot's own cos(zenith).
    views = [(pool.signal, np.ones_like(pool.signal))]
    if today.settings.quantity == "normalized_reflectance":
        views.append(
            (np.where(pool.slot_sun > 0.1, pool.signal * pool.slot_sun, np.nan), pool.slot_sun)
        )
    originals: dict[int, int] = {}
    for values, factor in views:
        like = _correlations(values[first:], values) ** 2 > _LIKE
        like &= np.tri(len(like), len(times), first - 1, dtype=bool) & (
            pool.slot_sun.max(axis=1) > 0.1
        )
        for later in (first + np.flatnonzero(like.any(axis=1))).tolist():
            # Few are tried, since a cloudless desert is like itself in every scene.
            for other in _closest(values, later, np.flatnonzero(like[later - first])):
                lift = _lift_needed(pool.signal, values, factor, other, later)
                if lift and (times[other] in repeated or _is_weather(pool, other, later, lift)):
                    originals.setdefault(later, int(other))
                    repeated.add(times[later])
                    break
    return tuple(
        RepeatedScene(times[later], times[originals[later]]) for later in sorted(originals)
    )


def _correlations(some: Floats, others: Floats) -> Floats:
    """Of each with each, over the points that both have; NaN where one is even."""
    known_a, known_b = np.isfinite(some).astype(float), np.isfinite(others).astype(float)
    a, b = np.nan_to_num(some).astype(float), np.nan_to_num(others).astype(float)
    count, sum_a, sum_b = known_a @ known_b.T, a @ known_b.T, known_a @ b.T
    spread = (count * (a**2 @ known_b.T) - sum_a**2) * (count * (known_a @ (b**2).T) - sum_b**2)
    usable = (count >= _FEWEST_FOR_A_COPY) & (spread > 0)
    return np.asarray(
        (count * (a @ b.T) - sum_a * sum_b) / np.sqrt(np.where(usable, spread, np.nan))
    )


def _closest(values: Floats, later: int, others: Array) -> list[int]:
    """The first exact copy, the scene before, and the first that is like it."""
    same = ~(np.abs(values[others] - values[later]) > 0).any(axis=1)
    return list(dict.fromkeys([*others[same][:1], others[0], others[-1]]))


def _lift_needed(
    signal: Floats, values: Floats, factor: Floats, one: int, other: int
) -> float | None:
    """None if the images differ. Else what it takes to show that they are not bare ground."""
    both = np.isfinite(values[one] + values[other])
    x, y = values[one, both].astype(float), values[other, both].astype(float)
    distinct = len(np.unique(signal[one, both]))
    if np.array_equal(x, y):
        return _NOISE if distinct >= _FEWEST_FOR_A_COPY else None
    if distinct < _FEWEST_FOR_A_FIT:
        return None
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    steps = [_step(signal[scene, both]) * factor[scene, both].mean() for scene in (one, other)]
    rounding = np.hypot(slope * steps[0], steps[1]) / 12**0.5
    missed = np.sqrt(np.mean((y - slope * x) ** 2))
    return _CLOUD if missed <= _ROUNDING * rounding + 0.001 * y.std() else None


def _step(values: Floats) -> float:
    return float(np.diff(np.unique(values)).min(initial=np.ptp(values)))


def _is_weather(pool: _SceneSequence, original: int, later: int, lift: float) -> bool:
    """Whether other scenes of that time of day are darker in places.

    Bare ground does look the same twice: always in a model, and but for a scale in coarse counts.
    """
    apart = np.abs(pool.times - pool.times[original]) / np.timedelta64(1, "h")
    peers = (np.abs((apart + 12) % 24 - 12) <= 1) & (apart <= (24 if lift == _CLOUD else 168) + 1)
    peers[original : later + 1] &= apart[original : later + 1] > 12
    peers[later] = False
    if not peers.any():
        return False
    # Under a low sun, bare ground changes as much within the hour as cloud would change it.
    lowest = LOW_SUN if lift == _CLOUD else -1
    level = np.where(pool.slot_sun[original] > lowest, pool.levels[original], np.nan)
    floor = np.fmin.reduce(np.where(pool.slot_sun[peers] > lowest, pool.levels[peers], np.nan))
    return bool((level > (1 + lift) * floor).sum() >= max(2, 0.1 * np.isfinite(level).sum()))
