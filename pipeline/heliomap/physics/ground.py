"""The reflectance of the cloudless ground by time of day and by season, for the refined index.

One ground albedo for each pixel (albedo.py) is not always enough. Dry land is twice as bright with
the sun behind the satellite as with the sun opposite, and water has sun glint. So the scenes of a
window are sorted into *slots* (half hours of the day) and *periods* (about ten days), and each
pixel gets a table of its ground by period and slot.

- `build_slot_calendar` sorts the scenes into the bins of the table.
- `fit_ground_table` filters the ground and fills the table. Its docstring lists the steps.
- `SlotCalendar.table_weights` and `interpolate_ground` read the table at the time of a scene.

All reflectances in this module are refined reflectances, in levels (see reflectance.py).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.albedo import GROUND_SIGMA, MIN_CLEAR_SHARE, SHADOW_DEPTH
from heliomap.physics.compiled import ONE, ZERO, clip, kernel
from heliomap.physics.reflectance import LEVEL, NO_LEVEL

SLOT_H = 0.5
"""The width of a slot [h]. Half an hour resolves sun glint."""
WIDEST_SLOT_H = 2.0
"""A slot that most days lack is pooled with the next ones, up to this width [h]."""
PERIOD_DAYS = 10
"""A window is divided into equal periods of about this length [days]."""

MIN_DAYS = 3
"""The ground of a slot may lie above the all-day ground only if this many days show it."""
SURE_DAYS = 5
"""A ground recurs if it is seen on `MIN_CLEAR_SHARE` of the observed days. If those are fewer days
than this, thin clouds could agree by chance, so twice that share is needed."""
SCATTER = round(0.02 / LEVEL)
"""The scatter of clear ground at one time of day, from haze and damp soil [levels]."""
HIGHEST_RISE = round(0.4 / LEVEL)
"""The most by which the ground of a slot can exceed the all-day ground [levels]."""
STEEPEST_RISE = np.float32(0.3 / LEVEL)
"""The fastest change of the ground [levels per hour]. Glint under a breeze of 3 m/s (Cox and Munk
1954) stays within both limits, and land within half of them. The edge of a daily fog is steeper."""
CURVE_DAYS = np.float32(2)
"""When clear scenes adjust the daily curve, the curve itself counts as this many clear days.
Without that weight it would creep up through the thin clouds of an hour that is never clear."""

_PASSES = (
    (NO_LEVEL, NO_LEVEL),
    *[(NO_LEVEL, GROUND_SIGMA)] * 5,
    (SHADOW_DEPTH, GROUND_SIGMA),
    (SCATTER, SCATTER),
)
"""How far below and above the previous mean each pass of the ground filter keeps values [levels].
In a slot, the first and the last pass only count values. Each of the five passes after the first
halves the distance to the ground, so they reach it from `HIGHEST_RISE`. The next drops shadows."""
_LAST_PASS = len(_PASSES) - 1
_ADJUSTMENT_ROUNDS = 2
_TINY_WEIGHT = np.float32(1e-3)
"""A weight that matters only where there is no other."""

# Some limits again in single precision. A count of days can be fractional, hence the half day.
_MIN_DAYS, _SURE_DAYS = np.float32(MIN_DAYS - 0.5), np.float32(SURE_DAYS - 0.5)
_SIGMA = np.float32(GROUND_SIGMA)
_CLEAR_SHARE = np.float32(MIN_CLEAR_SHARE)
_TOP_LEVEL = np.float32(NO_LEVEL - 1)


class SlotBins(NamedTuple):
    """The scenes of a window, sorted into one bin for each slot and period."""

    scenes: Array
    """(scene,): the positions of the scenes in the window, sorted by slot and then by period."""
    starts: Array
    """(slot, period + 1): where each bin starts in `scenes`, and where the slot ends."""
    day_share: Floats
    """(slot,): the days that one scene counts for. The scenes of one slot on one day show much the
    same, so together they count as one day."""
    hours: Floats
    """(slot,): the mean time of the slot's scenes [h after 00:00 UTC of their local date]."""
    days: Floats
    """(period,): the mean date of the period's scenes [days after the window's first date]."""


class TableWeights(NamedTuple):
    """The four entries of the ground table around each scene, and their bilinear weights."""

    periods: Array
    """(scene, 2): the earlier and the later period."""
    slots: Array
    """(scene, 2): the earlier and the later slot."""
    weights: Floats
    """(scene, 2, 2), by period and then by slot."""


@dataclass(frozen=True)
class SlotCalendar:
    """The slots and periods of a window, which are the axes of its ground table."""

    first_date: np.datetime64
    bins: SlotBins

    def table_weights(self, date: np.datetime64, times: Array) -> TableWeights:
        """Locate the scenes of one local date in the ground table, given their UTC times.

        The seasonal trend is extrapolated to the ends of the window. The daily curve is not.
        """
        day = np.full(len(times), (date - self.first_date) / np.timedelta64(1, "D"))
        periods, by_period = _linear_weights(self.bins.days, day, extrapolate=0.5)
        slots, by_slot = _linear_weights(self.bins.hours, _hours_after(date, times), extrapolate=0)
        weights = by_period[:, :, None] * by_slot[:, None]
        return TableWeights(periods, slots, weights.astype(np.float32))


class GroundReflectance(NamedTuple):
    """The cloudless ground of a band of pixels [levels]."""

    table: Array
    """uint8 (row, period, slot, column)."""
    all_day: Floats
    """(row, column): the ground of all slots together. NaN where a pixel has no value."""
    excess: Floats
    """(row, column): how far the ground of an average scene lies above `all_day`."""


def build_slot_calendar(dates: Array, times: Array) -> SlotCalendar:
    """Sort the scenes of a window into slots and periods.

    Parameters
    ----------
    dates : ndarray of datetime64[D], shape (scene,)
        The local date of each scene, in ascending order.
    times : ndarray of datetime64, shape (scene,)
        The time of each scene [UTC].

    Returns
    -------
    SlotCalendar
        The slots and periods that have scenes, and the scenes of each.
    """
    day = (dates - dates[0]) // np.timedelta64(1, "D")
    hours = _hours_after(dates, times)
    length = day[-1] + 1
    period = np.unique(day * max(1, round(length / PERIOD_DAYS)) // length, return_inverse=True)[1]
    slot = _assign_slots(hours, day)
    slots, periods = slot.max() + 1, period.max() + 1
    bin_of_scene = slot * periods + period
    order = np.argsort(bin_of_scene, kind="stable")
    bin_edges = np.arange(slots)[:, None] * periods + np.arange(periods + 1)
    scenes_per_slot = np.bincount(slot)
    days_per_slot = np.array([len(np.unique(day[slot == number])) for number in range(slots)])
    bins = SlotBins(
        scenes=order,
        starts=np.searchsorted(bin_of_scene[order], bin_edges),
        day_share=(days_per_slot / scenes_per_slot).astype(np.float32),
        hours=(np.bincount(slot, hours) / scenes_per_slot).astype(np.float32),
        days=(np.bincount(period, day) / np.bincount(period)).astype(np.float32),
    )
    return SlotCalendar(dates[0], bins)


def _hours_after(dates: Array | np.datetime64, times: Array) -> Floats:
    return np.asarray((times - dates) / np.timedelta64(1, "h"))


def _assign_slots(hours: Floats, day: Array) -> Array:
    """Return each scene's slot. Half hours are pooled until a slot has scenes on half the days."""
    step_hours, step = np.unique(hours // SLOT_H * SLOT_H, return_inverse=True)
    enough_days = len(np.unique(day)) / 2
    slot_of_step = np.zeros(len(step_hours), np.int64)
    first = 0
    for current in range(1, len(step_hours)):
        days = len(np.unique(day[(step >= first) & (step < current)]))
        if days >= enough_days or step_hours[current] - step_hours[first] >= WIDEST_SLOT_H:
            slot_of_step[current:] += 1
            first = current
    return np.asarray(slot_of_step[step])


def _linear_weights(nodes: Floats, points: Floats, extrapolate: float) -> tuple[Array, Floats]:
    """Return the two nodes around each point and their weights, each as (point, 2).

    Outside the nodes, the line continues for `extrapolate` times their spacing and is then level.
    """
    after = np.minimum(np.maximum(np.searchsorted(nodes, points), 1), len(nodes) - 1)
    before = np.maximum(after - 1, 0)
    spacing = np.where(after > before, nodes[after] - nodes[before], np.inf)
    share = np.clip((points - nodes[before]) / spacing, -extrapolate, 1 + extrapolate)
    return np.column_stack([before, after]), np.column_stack([1 - share, share])


@kernel
def interpolate_ground(table: Array, location: TableWeights, scene: int, ground: Floats) -> None:
    """Fill one row's `ground` [levels] at a scene's time, from its (period, slot, column) table."""
    (early, late), (before, after) = location.periods[scene], location.slots[scene]
    a, b, c, d = table[early, before], table[early, after], table[late, before], table[late, after]
    weights = location.weights[scene]
    wa, wb, wc, wd = weights[0, 0], weights[0, 1], weights[1, 0], weights[1, 1]
    for i in range(len(ground)):
        early_part = wa * np.float32(a[i]) + wb * np.float32(b[i])
        ground[i] = early_part + wc * np.float32(c[i]) + wd * np.float32(d[i])


def fit_ground_table(levels: Array, bins: SlotBins, first_guess: Floats) -> GroundReflectance:
    """Find the cloudless ground of each pixel for each slot and period.

    1. Run the ground filter on each slot by itself.
    2. Run it again over the results of the slots. This gives the *all-day ground*.
    3. Trust a slot if it is as dark as the all-day ground, or if both recur from day to day as no
       cloud does. Do not trust a slot behind a steep rise.
    4. Draw a *daily curve* through the trusted slots, which bridges the others.
    5. Adjust the curve, and a seasonal offset for each period, to the scenes that lie near it.

    Parameters
    ----------
    levels : ndarray of uint8, shape (row, scene, column)
        The refined reflectance of the window [levels]. `NO_LEVEL` marks a missing value.
    bins : SlotBins
        The slots and periods of the scenes.
    first_guess : ndarray, shape (row, column)
        A rough ground [levels]. It may be too high, or too low by up to 0.1 in reflectance.

    Returns
    -------
    GroundReflectance
        The table and the all-day ground [levels].

    References
    ----------
    Cano et al. (1986), for the filter. Cox and Munk (1954), for the limits of sun glint.
    """
    rows, _, columns = levels.shape
    periods, slots = len(bins.days), len(bins.hours)
    table = np.empty((rows, periods, slots, columns), np.uint8)
    all_day, excess = np.empty((2, rows, columns), np.float32)
    # The kernels below work on one row of pixels. They share these (slot, column) arrays:
    #   ground    The result of the ground filter in the slot [levels].
    #   support   The number of days that went into `ground`.
    #   trust     At first, the number of days within `SCATTER` of `ground`. `_trust_slots` turns
    #             it into the weight of the slot in the curve, which is `support` or 0.
    #   observed  The number of days on which the slot has a value.
    #   curve     The daily curve [levels].
    ground, support, trust, observed, curve = np.empty((5, slots, columns), np.float32)
    # The sum of the clear scenes' residuals in each bin [levels * days], and their weight [days].
    residuals, weights = np.empty((2, periods, slots, columns), np.float32)
    for row in range(rows):
        ground[:] = first_guess[row] + HIGHEST_RISE
        _filter_slots(levels[row], bins, ground, support, trust, observed)
        _filter_all_day(ground, support, all_day[row])
        _trust_slots(ground, support, trust, observed, all_day[row])
        _distrust_steep_rises(ground, support, trust, all_day[row], bins.hours)
        _draw_curve(ground, support, trust, all_day[row], bins.hours, curve)
        season = np.zeros((periods, columns), np.float32)
        for _ in range(_ADJUSTMENT_ROUNDS):
            _sum_clear_residuals(levels[row], bins, curve, season, residuals, weights)
            _adjust(season, residuals, weights, bins.days, float(PERIOD_DAYS * slots), False)
            _adjust(curve, residuals, weights, bins.hours, SLOT_H, True)
        _fill_table(bins.hours, curve, season, residuals, weights, table[row])
        _mean_excess(curve, observed, all_day[row], excess[row])
    return GroundReflectance(table, all_day, excess)


@kernel
def _filter_slots(
    levels: Array, bins: SlotBins, ground: Floats, support: Floats, alike: Floats, observed: Floats
) -> None:
    """Run the ground filter on each slot, starting from the values in `ground`.

    Also fill the three counts of days. `alike` counts those within `SCATTER` of the result.
    """
    total = np.empty(ground.shape[1], np.float32)
    for slot in range(len(ground)):
        scenes = bins.scenes[bins.starts[slot, 0] : bins.starts[slot, -1]]
        level, day_share = ground[slot], bins.day_share[slot]
        for step in range(len(_PASSES)):
            updates_mean = 0 < step < _LAST_PASS
            count = alike[slot] if step == _LAST_PASS else support[slot]
            if step == 0:
                count = observed[slot]
            _sum_around(levels, scenes, level, _PASSES[step], total, count)
            for i in range(len(total)):
                level[i] = total[i] / count[i] if updates_mean & (count[i] > 0) else level[i]
                count[i] *= day_share


@kernel
def _sum_around(
    levels: Array, scenes: Array, mean: Floats, reach: tuple[int, int], total: Floats, count: Floats
) -> None:
    """Sum and count the levels from `reach[0]` below the rounded `mean` to `reach[1]` above it."""
    columns = len(mean)
    below, above = np.float32(reach[0]), np.float32(reach[1])
    low, high = np.empty(columns, np.uint8), np.empty(columns, np.uint8)
    for i in range(columns):
        centre = np.floor(mean[i] + np.float32(0.5))
        low[i] = np.int32(clip(centre - below, ZERO, _TOP_LEVEL))
        high[i] = np.int32(clip(centre + above, ZERO, _TOP_LEVEL))
        total[i] = count[i] = 0
    # Narrow integers fill the vector registers best, and a batch of 255 cannot overflow them.
    for first in range(0, len(scenes), 255):
        batch_total, batch_count = np.zeros(columns, np.uint16), np.zeros(columns, np.uint8)
        for scene in scenes[first : first + 255]:
            line = levels[scene]
            for i in range(columns):
                inside = (line[i] >= low[i]) & (line[i] <= high[i])
                batch_total[i] += line[i] * inside
                batch_count[i] += inside
        for i in range(columns):
            total[i] += np.float32(batch_total[i])
            count[i] += np.float32(batch_count[i])


@kernel
def _filter_all_day(ground: Floats, support: Floats, all_day: Floats) -> None:
    """Fill `all_day` by running the ground filter over the slots, weighted by their support."""
    slots, columns = ground.shape
    total, days = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for step in range(_LAST_PASS):
        below, above = np.float32(_PASSES[step][0]), np.float32(_PASSES[step][1])
        for i in range(columns):
            all_day[i] = all_day[i] if step else ZERO
            total[i] = days[i] = 0
        for slot in range(slots):
            level, weight = ground[slot], support[slot]
            for i in range(columns):
                inside = (level[i] >= all_day[i] - below) & (level[i] <= all_day[i] + above)
                total[i] += weight[i] * level[i] if inside else ZERO
                days[i] += weight[i] if inside else ZERO
        # In the first pass, 0 / 0 gives NaN to a pixel that has no value at all.
        for i in range(columns):
            all_day[i] = total[i] / days[i] if (days[i] > 0) | (step == 0) else all_day[i]


@kernel
def _trust_slots(
    ground: Floats, support: Floats, trust: Floats, observed: Floats, all_day: Floats
) -> None:
    """Set `trust` to the support of each slot that shows the ground, and to 0 for the others.

    A bright slot that rests on fewer than `MIN_DAYS` also loses its support.
    """
    often_clear = _is_often_clear(ground, support, observed, all_day)
    for slot in range(len(ground)):
        level, days, alike, observed_days = ground[slot], support[slot], trust[slot], observed[slot]
        for i in range(len(all_day)):
            needed = _days_needed(alike[i] > _SURE_DAYS, observed_days[i])
            recurs = (alike[i] > _MIN_DAYS) & (alike[i] >= needed) & often_clear[i]
            rise = level[i] - all_day[i]
            is_ground = (rise <= _SIGMA) | (recurs & (rise <= np.float32(HIGHEST_RISE)))
            days[i] = days[i] if (days[i] > _MIN_DAYS) | (rise <= _SIGMA) else ZERO
            alike[i] = days[i] if is_ground else ZERO


@kernel
def _is_often_clear(ground: Floats, support: Floats, observed: Floats, all_day: Floats) -> Array:
    """Tell for each pixel whether the all-day ground itself recurs, in the slots that show it.

    If it does not, the sky is so seldom clear that clouds agree more often than the ground does.
    """
    columns = len(all_day)
    clear_days, observed_days = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    dark_slots = np.zeros(columns, np.float32)
    often_clear = np.empty(columns, np.bool_)
    for slot in range(len(ground)):
        for i in range(columns):
            is_dark = (ground[slot, i] - all_day[i] <= _SIGMA) & (support[slot, i] > 0)
            clear_days[i] += support[slot, i] * is_dark
            observed_days[i] += observed[slot, i] * is_dark
            dark_slots[i] += is_dark
    for i in range(columns):
        is_sure = clear_days[i] > _SURE_DAYS * dark_slots[i]
        often_clear[i] = clear_days[i] >= _days_needed(is_sure, observed_days[i])
    return often_clear


@kernel
def _days_needed(is_sure: bool, observed_days: np.float32) -> np.float32:
    """Return how many of the observed days must agree. See `SURE_DAYS`."""
    return (_CLEAR_SHARE if is_sure else _CLEAR_SHARE + _CLEAR_SHARE) * observed_days


@kernel
def _distrust_steep_rises(
    ground: Floats, support: Floats, trust: Floats, all_day: Floats, hours: Floats
) -> None:
    """Remove the trust of the slots from a steep rise on, until the ground has come down again.

    This goes through the day forwards and then backwards, so it finds a morning fog too.
    """
    slots, columns = ground.shape
    # `allowed` is the highest believable ground. It grows with time only while `growing` is 1.
    allowed, growing = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for backwards in range(2):
        allowed[:], growing[:] = np.inf, 0
        previous_hour = hours[0]
        for step in range(slots):
            slot = slots - 1 - step if backwards else step
            max_rise = STEEPEST_RISE * abs(hours[slot] - previous_hour)
            previous_hour = hours[slot]
            level, days, trusted = ground[slot], support[slot], trust[slot]
            for i in range(columns):
                limit = allowed[i] + max_rise * growing[i]
                steep, supported = level[i] > limit, days[i] > 0
                trusted[i] = ZERO if steep else trusted[i]
                allowed[i] = max(level[i], all_day[i]) if supported & ~steep else limit
                growing[i] = np.float32(~steep) if supported else growing[i]


@kernel
def _draw_curve(
    ground: Floats, support: Floats, trust: Floats, all_day: Floats, hours: Floats, curve: Floats
) -> None:
    """Fill `curve` with a smooth line through the trusted slots.

    Clouds only make a pixel brighter, so a slot that is not trusted is still an upper limit.
    """
    slots, columns = ground.shape
    for slot in range(slots):
        for i in range(columns):
            curve[slot, i] = trust[slot, i] * (ground[slot, i] - all_day[i])
    _smooth(curve, trust, hours, SLOT_H, _TINY_WEIGHT)
    for slot in range(slots):
        for i in range(columns):
            ceiling = max(ground[slot, i], all_day[i]) if support[slot, i] > 0 else _TOP_LEVEL
            curve[slot, i] = min(curve[slot, i] + all_day[i], ceiling)


@kernel
def _sum_clear_residuals(
    levels: Array, bins: SlotBins, curve: Floats, season: Floats, residuals: Floats, weights: Floats
) -> None:
    """Sum the residuals from curve + season of each bin's clear scenes, and count those in days."""
    periods, slots, columns = residuals.shape
    expected = np.empty(columns, np.float32)
    for slot in range(slots):
        day_share = bins.day_share[slot]
        for period in range(periods):
            scenes = bins.scenes[bins.starts[slot, period] : bins.starts[slot, period + 1]]
            total, count = residuals[period, slot], weights[period, slot]
            for i in range(columns):
                expected[i] = curve[slot, i] + season[period, i]
            _sum_around(levels, scenes, expected, (SHADOW_DEPTH, GROUND_SIGMA), total, count)
            for i in range(columns):
                total[i] = (total[i] - count[i] * expected[i]) * day_share
                count[i] *= day_share


@kernel
def _adjust(
    term: Floats, residuals: Floats, weights: Floats, nodes: Floats, spacing: float, by_slot: bool
) -> None:
    """Move a term of the table towards the clear scenes, and take the change out of `residuals`.

    The term is the daily curve if `by_slot`, and otherwise the seasonal offset. `nodes` and
    `spacing` are those of `_smooth`.
    """
    periods, slots, columns = residuals.shape
    change, weight = np.zeros(term.shape, np.float32), np.zeros(term.shape, np.float32)
    for period in range(periods):
        for slot in range(slots):
            node = slot if by_slot else period
            for i in range(columns):
                change[node, i] += residuals[period, slot, i]
                weight[node, i] += weights[period, slot, i]
    _smooth(change, weight, nodes, spacing, CURVE_DAYS if by_slot else _TINY_WEIGHT)
    for period in range(periods):
        for slot in range(slots):
            node = slot if by_slot else period
            for i in range(columns):
                residuals[period, slot, i] -= weights[period, slot, i] * change[node, i]
    for node in range(len(term)):
        for i in range(columns):
            term[node, i] += change[node, i]


@kernel
def _fill_table(
    hours: Floats, curve: Floats, season: Floats, residuals: Floats, weights: Floats, table: Array
) -> None:
    """Fill one row's table with the curve, plus each period's offset and smoothed residuals."""
    periods, slots, columns = table.shape
    for period in range(periods):
        _smooth(residuals[period], weights[period], hours, SLOT_H, CURVE_DAYS)
        for slot in range(slots):
            for i in range(columns):
                level = curve[slot, i] + season[period, i] + residuals[period, slot, i]
                table[period, slot, i] = np.int32(clip(level + np.float32(0.5), ZERO, _TOP_LEVEL))


@kernel
def _mean_excess(curve: Floats, observed: Floats, all_day: Floats, excess: Floats) -> None:
    """Fill `excess` with the mean height of the curve above the all-day ground."""
    slots, columns = curve.shape
    days = np.zeros(columns, np.float32)
    excess[:] = 0
    for slot in range(slots):
        for i in range(columns):
            excess[i] += observed[slot, i] * max(curve[slot, i] - all_day[i], ZERO)
            days[i] += observed[slot, i]
    for i in range(columns):
        excess[i] /= days[i]


@kernel
def _smooth(sums: Floats, weights: Floats, nodes: Floats, spacing: float, pull: np.float32) -> None:
    """Replace weighted (node, column) `sums` by a smooth line through their means.

    The line is the most likely path of a random walk through the positions `nodes`. Over the
    distance `spacing`, the walk moves as much as the error of a value with weight 1. Each node is
    also pulled towards zero, with the weight `pull`.

    The equations are tridiagonal. The first loop eliminates, and the second substitutes back.
    """
    count, columns = sums.shape
    next_shares = np.empty((count, columns), np.float32)
    kept_share, carried = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    link_back = ZERO
    for node in range(count):
        link_next = np.float32(spacing / (nodes[node + 1] - nodes[node]) if node + 1 < count else 0)
        total, weight, next_share = sums[node], weights[node], next_shares[node]
        for i in range(columns):
            node_weight = weight[i] + pull + link_back * kept_share[i]
            scale = ONE / (node_weight + link_next)
            carried[i] = total[i] = (total[i] + link_back * carried[i]) * scale
            kept_share[i], next_share[i] = node_weight * scale, link_next * scale
        link_back = link_next
    for node in range(count - 2, -1, -1):
        total, next_value, next_share = sums[node], sums[node + 1], next_shares[node]
        for i in range(columns):
            total[i] += next_share[i] * next_value[i]
