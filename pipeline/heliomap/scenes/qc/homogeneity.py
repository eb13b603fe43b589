"""One day's verdict, from its own samples and those of the days before it.

Scenes that show an earlier image again, as when a feed has stalled.

The days' verdicts as findings, each with its date and its cure.
"""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import takewhile

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.scenes.qc.changes import (
    EVENTS,
    Change,
    ChangeKind,
    HomogeneityResult,
    RepeatedScene,
    change_of_scale,
    is_turned,
    move,
    stretch,
    wandering,
)
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.radiometry import LOW_SUN, assess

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
    recent = [one for one in earlier if (today.day - one.day).days <= LOOK_BACK_DAYS]
    known = {repeat.time for one in recent for repeat in told[one.day].repeats}
    repeated = find_repeats(today, recent, known)
    today = today.without(one.time for one in repeated)
    if not len(today.samples.times):
        return HomogeneityResult(repeated)
    if today.is_wide and is_turned(today):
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
    return wandering(days, hourly, hours.tolist()) or move(days, hourly)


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


_LAPSE = {ChangeKind.TURNED: 3, ChangeKind.STRETCHED: 7, ChangeKind.WANDERING: 28}
"""Days for which a state may go unseen, through gaps or cloud, and still be the same spell."""
_EXPORT = "Export those scenes again, or take them out with `heliomap forget`"


def about_series(verdicts: Sequence[HomogeneityResult], scenes: SceneSettings) -> list[Finding]:
    """The changes, then the spells of repeats, from the verdicts of days in order."""
    changes = [_about_change(one, scenes.on(one.last)) for one in joined(verdicts)]
    return [*changes, *_about_repeats(one for verdict in verdicts for one in verdict.repeats)]


def causes_among(findings: Iterable[Finding]) -> list[Finding]:
    """Those whose scenes stay in use, and so can make values contradict any one setting."""
    return [one for one in findings if one.code is not Code.SCENE_REPEATED]


def joined(verdicts: Iterable[HomogeneityResult]) -> list[Change]:
    """The changes of days in order, with each spell of a state as one."""
    changes: list[Change] = []
    latest: dict[ChangeKind, int] = {}
    for change in (one for verdict in verdicts for one in verdict.changes):
        spell = latest.get(change.kind)
        if spell is not None and change.first <= changes[spell].last + timedelta(
            _LAPSE[change.kind]
        ):
            changes[spell] = replace(changes[spell], last=change.last)
            continue
        if change.kind not in EVENTS:
            latest[change.kind] = len(changes)
        changes.append(change)
    return changes


def _about_change(change: Change, scenes: SceneSettings) -> Finding:
    """`scenes` are the settings that hold on its day."""
    when = f"from {change.last} on"
    if change.first != change.last:
        when = f"from a day between {change.first} and {change.last}"
    days = f"of {change.first}" + f" to {change.last}" * (change.first != change.last)
    match change.kind:
        case ChangeKind.GAIN:
            code = Code.VALUES_GAIN_STEP
            text = (
                f"{when}, the scenes are {_by(change.size)} than before, which would put a false "
                f"step into the maps. {_period(change, scenes, f'gain = {change.gain:.4g}')}"
            )
        case ChangeKind.DIVIDED | ChangeKind.UNDIVIDED:
            code, text = Code.VALUES_NORMALISATION, f"{when}, {_division(change, scenes)}"
        case ChangeKind.STRETCHED:
            code = Code.VALUES_STRETCH
            text = (
                f"each scene {days} has its own stretch, from black to white, so equal values do "
                "not mean equal light. Export the scenes with one fixed, linear scale."
            )
        case ChangeKind.TURNED:
            code = Code.SCENE_DISPLACED
            text = (
                f"in the scenes {days} twilight lies on the wrong side: their pixels are turned by "
                f"180° or flipped, under a georeference that is not. {_EXPORT}."
            )
        case ChangeKind.MOVED:
            code = Code.SCENE_DISPLACED
            placed = _period(change, scenes, 'control_points = "FILE.csv"')
            text = (
                f"{when}, the ground lies elsewhere in the scenes than before: their pixels are "
                f"moved, turned or flipped under an unchanged georeference. {_EXPORT}. Or place "
                f"them anew. {placed}"
            )
        case ChangeKind.WANDERING:
            code = Code.SCENE_DISPLACED
            text = (
                f"in the scenes {days} the ground lies elsewhere by {change.size:02.0f}:00 UTC "
                "than in the hour before, as under a moving HRV window. Export each scene with its "
                "own georeference, or use a channel whose window is fixed."
            )
    return code.warning(text, period=str(change.last if change.kind in EVENTS else change.first))


def about_repeat(repeat: RepeatedScene, file: str) -> Finding:
    """The rejection of a repeated scene."""
    reason = f"it repeats the image of {repeat.original:%Y-%m-%d %H:%M} UTC; fetch this slot again"
    place = f"{repeat.time:%Y-%m-%d %H:%M} UTC"
    return Code.SCENE_REPEATED.rejection(file, place, reason, place[:10])


def _about_repeats(repeats: Iterable[RepeatedScene]) -> Iterator[Finding]:
    """A warning for each spell of repeats, which come in order."""
    spells: list[list[RepeatedScene]] = []
    for repeat in repeats:
        if not spells or repeat.time - spells[-1][-1].time > timedelta(days=1):
            spells.append([])
        spells[-1].append(repeat)
    for spell in spells:
        first, last = spell[0], spell[-1]
        yield Code.SCENE_REPEATED.warning(
            f"{len(spell)} scene(s) from {first.time:%Y-%m-%d %H:%M} to {last.time:%Y-%m-%d %H:%M} "
            f"UTC repeat an earlier image, first that of {first.original:%Y-%m-%d %H:%M}, and are "
            "left out. Fetch those slots again, or remove the repeats.",
            period=str(first.time.date()),
        )


def _by(factor: float) -> str:
    if factor >= 2:
        return f"about {factor:.3g} times brighter"
    return f"about {100 * abs(factor - 1):.0f} % {'brighter' if factor > 1 else 'darker'}"


def _division(change: Change, scenes: SceneSettings) -> str:
    divided = change.kind is ChangeKind.DIVIDED
    plain, normalized = "reflectance", "normalized_reflectance"
    before, after = (plain, normalized) if divided else (normalized, plain)
    keys = f'quantity = "{after}"'
    fact = f"the scenes are {'' if divided else 'no longer '}divided by cos(zenith)"
    fact += ", and before they were not" * divided
    if (scenes.quantity == normalized) == divided:
        # The settings describe the later scenes.
        keys = f'quantity = "{scenes.quantity}"'
        place = f"the period from {scenes.since}" if scenes.since else "[scenes]"
        return f'{fact}. Set quantity = "{before}" in {place}. {_period(change, scenes, keys)}'
    if scenes.quantity in ("counts", "radiance"):
        keys += ', unit = "arbitrary"'
    return f"{fact}. {_period(change, scenes, keys)}"


def _period(change: Change, scenes: SceneSettings, keys: str) -> str:
    others = f", beside the other keys of the period from {scenes.since}" * bool(scenes.since)
    doubt = " (or the earlier day, if you know it)" * (change.first != change.last)
    return f"Add [[scenes.periods]] with start = {change.last}{doubt}, {keys}{others}."
