"""A window's scenes by time of day and by season: the cells of the table of the ground.

The cloudless ground's reflectance through the day and the season.

Dry land is twice as bright with the sun behind the satellite as against it, and water glints. So
the ground filter is run for each half hour by itself. What it finds there counts only if it is as
dark as the all-day ground, or if both recur from day to day as no cloud does; the other half hours
are bridged. The scenes that lie near this curve then bend it, by ten-day period.

The kernels work on a row of pixels at a time, in levels, with the columns innermost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.albedo import GROUND_SIGMA, MIN_CLEAR_SHARE, SHADOW_DEPTH
from heliomap.physics.compiled import kernel, within
from heliomap.physics.reflectance import LEVEL, NO_LEVEL

SLOT_H, WIDEST_SLOT_H = 0.5, 2.0
"""Half an hour resolves sun glint. Slots that most days lack are pooled, up to the second."""
PERIOD_DAYS = 10


class SlotBins(NamedTuple):
    """A window's scenes, sorted by slot and then by period."""

    scenes: Array
    starts: Array
    """(slot, period + 1): where each cell begins in `scenes`."""
    day_share: Floats
    """(slot,): what one scene is of a day's, since those of one day tell much the same."""
    hours: Floats
    """(slot,): the mean time of its scenes, since their date's midnight."""
    days: Floats
    """(period,): the same, in days since the window's first."""


class TableWeights(NamedTuple):
    """Where some scenes lie in the table of the ground."""

    periods: Array
    """(scene, 2)"""
    slots: Array
    """(scene, 2)"""
    weights: Floats
    """(scene, 2, 2), by period and slot."""


@dataclass(frozen=True)
class SlotCalendar:
    """The slots and periods of a window."""

    first: np.datetime64
    cells: SlotBins

    def blend(self, date: np.datetime64, times: Array) -> TableWeights:
        """Linear between the cells; the season's trend runs on to the window's ends."""
        day = np.full(len(times), (date - self.first) / np.timedelta64(1, "D"))
        periods, by_period = _between(self.cells.days, day, beyond=0.5)
        slots, by_slot = _between(self.cells.hours, _hours(date, times), beyond=0)
        return TableWeights(
            periods, slots, (by_period[:, :, None] * by_slot[:, None]).astype(np.float32)
        )


def calendar_of(dates: Array, times: Array) -> SlotCalendar:
    """From the local date and the UTC time of each of a window's scenes, in order."""
    day, hours = (dates - dates[0]) // np.timedelta64(1, "D"), _hours(dates, times)
    span = day[-1] + 1
    period = np.unique(day * max(1, round(span / PERIOD_DAYS)) // span, return_inverse=True)[1]
    slot = _slots(hours, day)
    slots, periods = slot.max() + 1, period.max() + 1
    cell, sizes = slot * periods + period, np.bincount(slot)
    order = np.argsort(cell, kind="stable")
    edges = np.arange(slots)[:, None] * periods + np.arange(periods + 1)
    served = np.array([len(np.unique(day[slot == one])) for one in range(slots)])
    cells = SlotBins(
        scenes=order,
        starts=np.searchsorted(cell[order], edges),
        day_share=(served / sizes).astype(np.float32),
        hours=(np.bincount(slot, hours) / sizes).astype(np.float32),
        days=(np.bincount(period, day) / np.bincount(period)).astype(np.float32),
    )
    return SlotCalendar(dates[0], cells)


def _hours(dates: Array | np.datetime64, times: Array) -> Floats:
    return np.asarray((times - dates) / np.timedelta64(1, "h"))


def _slots(hours: Floats, day: Array) -> Array:
    steps, step = np.unique(hours // SLOT_H * SLOT_H, return_inverse=True)
    slot, first, enough = np.zeros(len(steps), np.int64), 0, len(np.unique(day)) / 2
    for k in range(1, len(steps)):
        served = len(np.unique(day[(step >= first) & (step < k)]))
        full = served >= enough or steps[k] - steps[first] >= WIDEST_SLOT_H
        slot[k], first = slot[k - 1] + full, k if full else first
    return np.asarray(slot[step])


def _between(nodes: Floats, at: Floats, beyond: float) -> tuple[Array, Floats]:
    after = np.minimum(np.maximum(np.searchsorted(nodes, at), 1), len(nodes) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.where(after > before, nodes[after] - nodes[before], np.inf)
    share = np.clip((at - nodes[before]) / gap, -beyond, 1 + beyond)
    return np.column_stack([before, after]), np.column_stack([1 - share, share])


MIN_DAYS, SURE_DAYS = 3, 5
"""A slot needs the first to rise above the all-day ground. Thin clouds on fewer days than the
second can agree by chance, so then they must be twice the `MIN_CLEAR_SHARE` of all."""
SCATTER = round(0.02 / LEVEL)
"""Of clear ground at one time of day, from haze and damp soil."""
HIGHEST_RISE, STEEPEST_RISE = round(0.4 / LEVEL), np.float32(0.3 / LEVEL)
"""Above the all-day ground, and in an hour. Glint under a breeze of 3 m/s (Cox and Munk 1954)
stays within both, and land within half; the edge of a daily fog is steeper."""
CURVE_DAYS = np.float32(2)
"""Against the scenes that bend it, the curve counts as this many clear days. Without that it
would creep up through the thin clouds of an hour that is never clear."""

_REACHES = (
    (NO_LEVEL, NO_LEVEL),
    *[(NO_LEVEL, GROUND_SIGMA)] * 5,
    (SHADOW_DEPTH, GROUND_SIGMA),
    (SCATTER, SCATTER),
)
"""What each pass of the filter takes in, below and above the last mean. The first and the last
only count. A round halves the distance to the ground, so five reach it from `HIGHEST_RISE`."""
_LAST, _BENDING_ROUNDS = len(_REACHES) - 1, 2
_ZERO, _ONE, _TOP = np.float32(0), np.float32(1), np.float32(NO_LEVEL - 1)
_ENOUGH, _SURE = np.float32(MIN_DAYS - 0.5), np.float32(SURE_DAYS - 0.5)
_NEAR, _SHARE = np.float32(GROUND_SIGMA), np.float32(MIN_CLEAR_SHARE)
_SLIGHT = np.float32(1e-3)
"""A weight that decides only where there is no other."""


class GroundReflectance(NamedTuple):
    """What `follow_ground` finds in a band of pixels."""

    table: Array
    """uint8 (row, period, slot, column) levels."""
    all_day: Floats
    """The ground filter's result over the slots; NaN where there is no value."""
    excess: Floats
    """How far the ground of an average scene lies above `all_day`."""


def follow_ground(levels: Array, cells: SlotBins, roughly: Floats) -> GroundReflectance:
    """From (row, scene, column) levels, and a ground good to 0.1 or too high. All is in levels."""
    rows, _, columns = levels.shape
    periods, slots = len(cells.days), len(cells.hours)
    table = np.empty((rows, periods, slots, columns), np.uint8)
    all_day, excess = np.empty((2, rows, columns), np.float32)
    found, support, trust, seen, curve = np.empty((5, slots, columns), np.float32)
    total, count = np.empty((2, periods, slots, columns), np.float32)
    for row in range(rows):
        found[:] = roughly[row] + HIGHEST_RISE
        _filter_slots(levels[row], cells, found, support, trust, seen)
        _filter_day(found, support, all_day[row])
        _weigh(found, support, trust, seen, all_day[row])
        _distrust_steps(found, support, trust, all_day[row], cells.hours)
        _bridge(found, support, trust, all_day[row], cells.hours, curve)
        season = np.zeros((periods, columns), np.float32)
        for _ in range(_BENDING_ROUNDS):
            _clear_departures(levels[row], cells, curve, season, total, count)
            _absorb(total, count, cells.days, float(PERIOD_DAYS * slots), season, False)
            _absorb(total, count, cells.hours, SLOT_H, curve, True)
        _tabulate(cells.hours, curve, season, total, count, table[row])
        _mean_excess(curve, seen, all_day[row], excess[row])
    return GroundReflectance(table, all_day, excess)


@kernel
def _sum_around(
    levels: Array,
    scenes: Array,
    centre: Floats,
    reach: tuple[int, int],
    total: Floats,
    count: Floats,
) -> None:
    """Sum and count the levels from `reach[0]` below the whole `centre` to `reach[1]` above."""
    columns, below, above = len(centre), np.float32(reach[0]), np.float32(reach[1])
    low, high = np.empty(columns, np.uint8), np.empty(columns, np.uint8)
    for i in range(columns):
        whole = np.floor(centre[i] + np.float32(0.5))
        low[i] = np.int32(within(whole - below, _ZERO, _TOP))
        high[i] = np.int32(within(whole + above, _ZERO, _TOP))
        total[i] = count[i] = 0
    # Narrow sums fill the vector registers best, and 255 scenes cannot overflow them.
    for first in range(0, len(scenes), 255):
        some, many = np.zeros(columns, np.uint16), np.zeros(columns, np.uint8)
        for scene in scenes[first : first + 255]:
            line = levels[scene]
            for i in range(columns):
                inside = (line[i] >= low[i]) & (line[i] <= high[i])
                some[i] += line[i] * inside
                many[i] += inside
        for i in range(columns):
            total[i] += np.float32(some[i])
            count[i] += np.float32(many[i])


@kernel
def _filter_slots(
    levels: Array, cells: SlotBins, found: Floats, support: Floats, alike: Floats, seen: Floats
) -> None:
    """Bring each slot's `found` down to its ground. Count the days behind it, near it, and all."""
    total = np.empty(found.shape[1], np.float32)
    for slot in range(len(found)):
        scenes, level = cells.scenes[cells.starts[slot, 0] : cells.starts[slot, -1]], found[slot]
        for step in range(len(_REACHES)):
            days = seen[slot] if step == 0 else alike[slot] if step == _LAST else support[slot]
            _sum_around(levels, scenes, level, _REACHES[step], total, days)
            moves, share = 0 < step < _LAST, cells.day_share[slot]
            for i in range(len(total)):
                level[i] = total[i] / days[i] if moves & (days[i] > 0) else level[i]
                days[i] *= share


@kernel
def _filter_day(found: Floats, support: Floats, all_day: Floats) -> None:
    """The same filter over the slots' results."""
    slots, columns = found.shape
    total, days = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for step in range(_LAST):
        below, above = np.float32(_REACHES[step][0]), np.float32(_REACHES[step][1])
        for i in range(columns):
            all_day[i] = all_day[i] if step else _ZERO
            total[i] = days[i] = 0
        for slot in range(slots):
            level, weight = found[slot], support[slot]
            for i in range(columns):
                inside = (level[i] >= all_day[i] - below) & (level[i] <= all_day[i] + above)
                total[i] += weight[i] * level[i] if inside else _ZERO
                days[i] += weight[i] if inside else _ZERO
        for i in range(columns):
            all_day[i] = total[i] / days[i] if (days[i] > 0) | (step == 0) else all_day[i]


@kernel
def _needed(sure: bool, seen: np.float32) -> np.float32:
    """How many of the days seen must agree."""
    return (_SHARE if sure else _SHARE + _SHARE) * seen


@kernel
def _often_clear(found: Floats, support: Floats, seen: Floats, all_day: Floats) -> Array:
    """Whether the all-day ground itself recurs, in the slots that show it.

    Where it does not, the sky is so seldom clear that clouds agree more often than the ground.
    """
    columns = len(all_day)
    days, every = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    slots, often = np.zeros(columns, np.float32), np.empty(columns, np.bool_)
    for slot in range(len(found)):
        for i in range(columns):
            shows = (found[slot, i] - all_day[i] <= _NEAR) & (support[slot, i] > 0)
            days[i] += support[slot, i] * shows
            every[i] += seen[slot, i] * shows
            slots[i] += shows
    for i in range(columns):
        often[i] = days[i] >= _needed(days[i] > _SURE * slots[i], every[i])
    return often


@kernel
def _weigh(found: Floats, support: Floats, trust: Floats, seen: Floats, all_day: Floats) -> None:
    """Drop the support of too few bright days, and turn the days alike into those trusted."""
    often_clear = _often_clear(found, support, seen, all_day)
    for slot in range(len(found)):
        level, days, alike, every = found[slot], support[slot], trust[slot], seen[slot]
        for i in range(len(all_day)):
            needed = _needed(alike[i] > _SURE, every[i])
            recurs = (alike[i] > _ENOUGH) & (alike[i] >= needed) & often_clear[i]
            rise = level[i] - all_day[i]
            sound = (rise <= _NEAR) | recurs & (rise <= np.float32(HIGHEST_RISE))
            days[i] = days[i] if (days[i] > _ENOUGH) | (rise <= _NEAR) else _ZERO
            alike[i] = days[i] if sound else _ZERO


@kernel
def _distrust_steps(
    found: Floats, support: Floats, trust: Floats, all_day: Floats, hours: Floats
) -> None:
    """Going through the day both ways, trust nothing from a step upwards until it is undone."""
    slots, columns = found.shape
    allowed, rising = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for backwards in range(2):
        allowed[:], rising[:], last = np.inf, 0, hours[0]
        for k in range(slots):
            slot = slots - 1 - k if backwards else k
            step, last = STEEPEST_RISE * abs(hours[slot] - last), hours[slot]
            level, days, trusted = found[slot], support[slot], trust[slot]
            for i in range(columns):
                limit = allowed[i] + step * rising[i]
                steep, known = level[i] > limit, days[i] > 0
                trusted[i] = _ZERO if steep else trusted[i]
                allowed[i] = max(level[i], all_day[i]) if known & ~steep else limit
                rising[i] = _ZERO if known & steep else _ONE if known else rising[i]


@kernel
def _bridge(
    found: Floats, support: Floats, trust: Floats, all_day: Floats, hours: Floats, curve: Floats
) -> None:
    """Draw the curve through the trusted slots. Cloud brightens, so any other is a ceiling."""
    slots, columns = found.shape
    for slot in range(slots):
        for i in range(columns):
            curve[slot, i] = trust[slot, i] * (found[slot, i] - all_day[i])
    _smooth(curve, trust, hours, SLOT_H, _SLIGHT)
    for slot in range(slots):
        for i in range(columns):
            ceiling = max(found[slot, i], all_day[i]) if support[slot, i] > 0 else _TOP
            curve[slot, i] = min(curve[slot, i] + all_day[i], ceiling)


@kernel
def _smooth(sums: Floats, weights: Floats, at: Floats, usual_gap: float, pull: np.float32) -> None:
    """Turn weighted sums at some nodes into the likeliest course of a random walk through them.

    Over the `usual_gap` the walk moves as much as a value of weight 1 errs. Every node is also
    pulled to zero, with the weight `pull`. The system is tridiagonal.
    """
    nodes, columns = sums.shape
    passed, before = np.empty((nodes, columns), np.float32), _ZERO
    kept, carried = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    for node in range(nodes):
        after = np.float32(usual_gap / (at[node + 1] - at[node]) if node + 1 < nodes else 0)
        total, weight, share = sums[node], weights[node], passed[node]
        for i in range(columns):
            own = weight[i] + pull + before * kept[i]
            scale = _ONE / (own + after)
            carried[i] = total[i] = (total[i] + before * carried[i]) * scale
            kept[i], share[i] = own * scale, after * scale
        before = after
    for node in range(nodes - 2, -1, -1):
        total, later, share = sums[node], sums[node + 1], passed[node]
        for i in range(columns):
            total[i] += share[i] * later[i]


@kernel
def _clear_departures(
    levels: Array, cells: SlotBins, curve: Floats, season: Floats, total: Floats, count: Floats
) -> None:
    """Sum how far each cell's clear scenes lie from curve + season, and count them, in days."""
    periods, slots, columns = total.shape
    centre = np.empty(columns, np.float32)
    for slot in range(slots):
        for period in range(periods):
            scenes = cells.scenes[cells.starts[slot, period] : cells.starts[slot, period + 1]]
            sums, days, share = total[period, slot], count[period, slot], cells.day_share[slot]
            for i in range(columns):
                centre[i] = curve[slot, i] + season[period, i]
            _sum_around(levels, scenes, centre, (SHADOW_DEPTH, GROUND_SIGMA), sums, days)
            for i in range(columns):
                sums[i] = (sums[i] - days[i] * centre[i]) * share
                days[i] *= share


@kernel
def _absorb(
    total: Floats, count: Floats, at: Floats, usual_gap: float, course: Floats, by_slot: bool
) -> None:
    """Move the curve or the season to the clear scenes; `total` keeps what is left of them."""
    periods, slots, columns = total.shape
    change, weight = np.zeros(course.shape, np.float32), np.zeros(course.shape, np.float32)
    for period in range(periods):
        for slot in range(slots):
            node = slot if by_slot else period
            for i in range(columns):
                change[node, i] += total[period, slot, i]
                weight[node, i] += count[period, slot, i]
    _smooth(change, weight, at, usual_gap, CURVE_DAYS if by_slot else _SLIGHT)
    for period in range(periods):
        for slot in range(slots):
            node = slot if by_slot else period
            for i in range(columns):
                total[period, slot, i] -= count[period, slot, i] * change[node, i]
    for node in range(len(course)):
        for i in range(columns):
            course[node, i] += change[node, i]


@kernel
def _tabulate(
    hours: Floats, curve: Floats, season: Floats, total: Floats, count: Floats, table: Array
) -> None:
    periods, slots, columns = table.shape
    for period in range(periods):
        _smooth(total[period], count[period], hours, SLOT_H, CURVE_DAYS)
        for slot in range(slots):
            for i in range(columns):
                level = curve[slot, i] + season[period, i] + total[period, slot, i]
                table[period, slot, i] = np.int32(within(level + np.float32(0.5), _ZERO, _TOP))


@kernel
def _mean_excess(curve: Floats, seen: Floats, all_day: Floats, excess: Floats) -> None:
    slots, columns = curve.shape
    days = np.zeros(columns, np.float32)
    excess[:] = 0
    for slot in range(slots):
        for i in range(columns):
            excess[i] += seen[slot, i] * max(curve[slot, i] - all_day[i], _ZERO)
            days[i] += seen[slot, i]
    for i in range(columns):
        excess[i] /= days[i]


@kernel
def line_ground(table: Array, blend: TableWeights, scene: int, ground: Floats) -> None:
    """Fill one line's ground [levels] at a scene's time, from its row of the table."""
    (early, late), (before, after) = blend.periods[scene], blend.slots[scene]
    a, b, c, d = table[early, before], table[early, after], table[late, before], table[late, after]
    weights = blend.weights[scene]
    wa, wb, wc, wd = weights[0, 0], weights[0, 1], weights[1, 0], weights[1, 1]
    for i in range(len(ground)):
        first = wa * np.float32(a[i]) + wb * np.float32(b[i])
        ground[i] = first + wc * np.float32(c[i]) + wd * np.float32(d[i])
