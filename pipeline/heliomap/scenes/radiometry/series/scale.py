"""Changes of the values' scale from one day to another: the division by the sun, and the gain."""

from collections.abc import Sequence

import numpy as np

from heliomap.arrays import Floats
from heliomap.scenes.radiometry.series.changes import Change, ChangeKind
from heliomap.scenes.radiometry.series.gain import gain_by_levels
from heliomap.scenes.radiometry.series.portrait import DayStatistics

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
