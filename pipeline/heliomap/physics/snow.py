"""Detection of snow, which takes the place of the ground in the refined cloud index while it lies.

One visible channel cannot tell snow from cloud in a single scene, but it can over several days.
Under a clear sky, snow has the same brightness from scene to scene, and from day to day it stays
the same or fades evenly. The dark ground never shows through. Fog that lies unchanged for days
passes the same test.

The search has three steps for each pixel:

1. `_summarise_day` finds each day's darkest level, and whether the day is *steady* near it.
2. `_find_spells` finds the *spells*: runs of days whose darkest level is far above the ground.
3. `_fill_spell` looks for a level, constant or fading, on which the steady days of a spell agree.

All reflectances in this module are refined reflectances (see reflectance.py).
"""

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.compiled import kernel
from heliomap.physics.reflectance import LEVEL, NO_LEVEL

MIN_BRIGHTENING = round(0.15 / LEVEL)
"""A day is bright if its darkest value lies at least this far above the bare ground [levels]."""
TOLERANCE = round(0.035 / LEVEL)
"""Values this close together count as the same, as in the ground filter [levels]."""
MIN_STEADY_SCENES = 3
"""A day is steady if at least this many of its values, and at least two thirds of them, lie within
twice `TOLERANCE` of the darkest."""
MIN_SPELL_DAYS = 5
"""A spell needs this many bright days."""
MAX_GAP_DAYS = 3
"""A spell continues across at most this many days in a row that have no value."""
MIN_STEADY_DAYS = 3
"""This many steady days of a spell must agree on the level of the snow."""
FASTEST_FADING = round(0.03 / LEVEL)
"""Snow darkens by at most this much as it ages and melts [levels per day]."""
EXTRA_DAYS_FOR_FADING = 2
"""Some rate fits any two days, so a fading level must explain this many more days."""
HIDDEN = 1
"""The mark of a long spell that shows neither the ground nor a level of snow. It may be cloud, or
snow under cloud."""
MIN_HIDDEN_DAYS = 8
"""A spell needs this many bright days to be marked `HIDDEN`."""


def snow_levels(levels: Array, day_of_scene: Array, ground: Floats) -> Array:
    """Find the days on which each pixel is covered by snow, and the brightness of that snow.

    Parameters
    ----------
    levels : ndarray of uint8, shape (row, scene, column)
        The refined reflectance of a window [levels]. `NO_LEVEL` marks a missing value.
    day_of_scene : ndarray of int, shape (scene,)
        The day number of each scene, in ascending order. The origin does not matter.
    ground : ndarray, shape (row, column)
        The bare ground, as its level times `LEVEL`. So it includes the shift by `REFINED_ZERO`.

    Returns
    -------
    ndarray of uint8, shape (day, row, column)
        The level of the snow on each day that has scenes. Without snow it is 0 or `HIDDEN`.
    """
    days, starts = np.unique(day_of_scene, return_index=True)
    starts = np.append(starts, len(day_of_scene))
    snow = np.zeros((len(days), *ground.shape), np.uint8)
    _find_spells(levels, days, starts, ground / np.float32(LEVEL), snow)
    return snow


@kernel
def _find_spells(levels: Array, days: Array, starts: Array, ground: Floats, snow: Array) -> None:
    """Find each pixel's spells, and fill `snow` for them. `starts` delimits the days' scenes."""
    rows, _, columns = levels.shape
    darkest = np.empty((len(days), columns), np.uint8)
    steady = np.empty((len(days), columns), np.uint8)
    for row in range(rows):
        for day in range(len(days)):
            _summarise_day(levels[row, starts[day] : starts[day + 1]], darkest[day], steady[day])
        for i in range(columns):
            first, last, bright_days = 0, 0, 0
            # One more step after the last day closes a spell that is still open.
            for day in range(len(days) + 1):
                ended = day == len(days)
                if not ended and darkest[day, i] == NO_LEVEL:
                    continue
                bright = not ended and darkest[day, i] >= ground[row, i] + MIN_BRIGHTENING
                if not bright or days[day] - days[last] > MAX_GAP_DAYS + 1:
                    if bright_days >= MIN_SPELL_DAYS:
                        run = slice(first, last + 1)
                        _fill_spell(days[run], darkest[run, i], steady[run, i], snow[run, row, i])
                    bright_days = 0
                if bright:
                    first = first if bright_days else day
                    last = day
                    bright_days += 1


@kernel
def _summarise_day(levels: Array, darkest: Array, steady: Array) -> None:
    """Fill each pixel's `darkest` level of a day, and its `steady` level.

    The steady level is the mean of the values near the darkest one, or 0 if the day is not steady.
    """
    scenes, columns = levels.shape
    near_count, valid_count = np.zeros(columns, np.uint16), np.zeros(columns, np.uint16)
    excess = np.zeros(columns, np.uint16)
    darkest[:] = NO_LEVEL
    for scene in range(scenes):
        line = levels[scene]
        for i in range(columns):
            darkest[i] = min(darkest[i], line[i])
    for scene in range(scenes):
        line = levels[scene]
        for i in range(columns):
            above = np.uint8(line[i] - darkest[i])
            is_near = (above <= 2 * TOLERANCE) & (line[i] != NO_LEVEL)
            near_count[i] += is_near
            excess[i] += above * is_near
            valid_count[i] += line[i] != NO_LEVEL
    for i in range(columns):
        is_steady = near_count[i] >= MIN_STEADY_SCENES and 3 * near_count[i] >= 2 * valid_count[i]
        steady[i] = darkest[i] + int(excess[i] / near_count[i] + 0.5) if is_steady else 0


@kernel
def _fill_spell(days: Array, darkest: Array, steady: Array, snow: Array) -> None:
    """Fill one spell of one pixel with the level, constant or fading, that most steady days fit."""
    best_count = 0
    snow[:] = HIDDEN if (darkest != NO_LEVEL).sum() >= MIN_HIDDEN_DAYS else 0
    for fading in range(0, FASTEST_FADING + 1, 2):
        needed = max(MIN_STEADY_DAYS, best_count) + (EXTRA_DAYS_FOR_FADING if fading else 0)
        level, count = _fit_snow_level(days, darkest, steady, fading, needed)
        if count:
            best_count = count
            for day in range(len(days)):
                snow[day] = min(max(level - fading * (days[day] - days[0]), HIDDEN), NO_LEVEL - 1)


@kernel
def _fit_snow_level(
    days: Array, darkest: Array, steady: Array, fading: int, needed: int
) -> tuple[int, int]:
    """Find the darkest level that `needed` steady days share, at one rate of fading.

    At most a third of the spell's days may be clearly darker than that level. Return the level on
    the spell's first day and the number of days that share it, or two zeros if there is none.
    """
    best_level, best_mean, best_count = 0, 0, 0
    for candidate in range(len(days)):
        level = steady[candidate] + fading * (days[candidate] - days[0])
        if steady[candidate] and (not best_level or level < best_level):
            count, total, darker_days = 0, 0, 0
            for day in range(len(days)):
                faded = fading * (days[day] - days[0])
                agrees = steady[day] > 0 and level <= steady[day] + faded <= level + TOLERANCE
                count += agrees
                total += (steady[day] + faded) * agrees
                darker_days += darkest[day] + faded + 2 * TOLERANCE < level
            if count >= needed and 3 * darker_days <= len(days):
                best_level, best_mean, best_count = level, int(total / count + 0.5), count
    return best_mean, best_count
