"""One day's verdict, from its own samples and those of the days before it."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import takewhile

import numpy as np

from heliomap.errors import InputError
from heliomap.scenes.radiometry.assessment import assess
from heliomap.scenes.radiometry.series import places, repeats
from heliomap.scenes.radiometry.series.changes import EVENTS, Change, ChangeKind, HomogeneityResult
from heliomap.scenes.radiometry.series.portrait import DayStatistics
from heliomap.scenes.radiometry.series.scale import change_of_scale
from heliomap.scenes.radiometry.series.stretch import stretch

MEMORY = timedelta(days=28)
"""How far back a verdict looks. The work store keeps the samples of so many days to the last."""


def judge_from(
    first: date, days: Iterable[DayStatistics], known: Mapping[date, HomogeneityResult]
) -> dict[date, HomogeneityResult]:
    """The verdicts of the days from `first` on. They come in order, after their predecessors."""
    found: dict[date, HomogeneityResult] = {}
    verdicts = ChainMap(found, dict(known))
    earlier: list[DayStatistics] = []
    for today in days:
        earlier = [one for one in earlier if one.day >= today.day - MEMORY]
        if today.day >= first:
            found[today.day] = _judge(today, earlier, verdicts)
        earlier.append(today)
    return found


def _judge(
    today: DayStatistics,
    earlier: Sequence[DayStatistics],
    verdicts: Mapping[date, HomogeneityResult],
) -> HomogeneityResult:
    """`earlier` are the days within `MEMORY`, in order."""
    told = {one.day: verdicts.get(one.day, HomogeneityResult()) for one in earlier}
    earlier = [one for one in earlier if one.grid == today.grid]
    recent = [one for one in earlier if (today.day - one.day).days <= repeats.LOOK_BACK_DAYS]
    known = {repeat.time for one in recent for repeat in told[one.day].repeats}
    repeated = repeats.find_repeats(today, recent, known)
    today = today.without(one.time for one in repeated)
    if not len(today.samples.times):
        return HomogeneityResult(repeated)
    if today.is_wide and places.is_turned(today):
        return HomogeneityResult(repeated, (Change(ChangeKind.TURNED, today.day, today.day),))
    days = [*_comparable(today, earlier, told), today]
    if (change := _change(days)) and change.kind is ChangeKind.GAIN:
        change = replace(change, gain=_gain_before(days, change.first) / change.size)
    return HomogeneityResult(repeated, (change,) if change else ())


def _comparable(
    today: DayStatistics, earlier: Sequence[DayStatistics], told: Mapping[date, HomogeneityResult]
) -> list[DayStatistics]:
    """The sound days since the last change that was declared, or found."""
    changes = [change for verdict in told.values() for change in verdict.changes]
    since = max((one.last for one in changes if one.kind in EVENTS), default=date.min)
    turned = {one.first for one in changes if one.kind is ChangeKind.TURNED}
    # Where the clouds give the scale, each satellite has its own.
    own_scale = today.samples.unit != "fraction" and today.settings.gain is None

    def continues(day: DayStatistics) -> bool:
        same = (day.settings.since, day.samples.unit) == (today.settings.since, today.samples.unit)
        return same and day.day >= since and not (own_scale and day.satellite != today.satellite)

    run = reversed(list(takewhile(continues, reversed(earlier))))
    days = (
        one.without(r.time for r in told[one.day].repeats) for one in run if one.day not in turned
    )
    return [one for one in days if len(one.samples.times)]


def _change(days: Sequence[DayStatistics]) -> Change | None:
    if found := stretch(days):
        return found
    dark = float(np.median([one.dark for one in days]))
    hourly = np.array([one.by_hour(dark) for one in days])
    hours = np.flatnonzero(np.isfinite(hourly[-1]).any(axis=1))
    hourly = hourly[:, hours]
    found = change_of_scale(days, hourly)
    if found or not days[-1].is_wide:
        return found
    return places.wandering(days, hourly, hours.tolist()) or places.move(days, hourly)


def _gain_before(days: Sequence[DayStatistics], day: date) -> float:
    """The gain that a run gives the days before this one."""
    before = [one.samples for one in days if one.day < day]
    signal, times = (
        np.concatenate(parts) for parts in zip(*((s.signal, s.times) for s in before), strict=True)
    )
    try:
        return assess(replace(before[0], signal=signal, times=times), days[0].settings).gain
    except InputError:
        return days[0].settings.gain or 1.0
