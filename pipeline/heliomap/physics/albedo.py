"""Each pixel's ground and cloud albedo, by the iterative filters of Cano et al. (1986).

The filters work on a pixel's histogram of reflectance levels, so a round costs one subtraction
however many scenes the window holds.
"""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.compiled import kernel
from heliomap.physics.reflectance import LEVEL, NO_LEVEL

# In levels. The tolerances are constants: a sample's own deviation either slides down onto the
# shadows or never sheds the clouds.
GROUND_SIGMA = round(0.035 / LEVEL)
CLOUD_SIGMA = round(0.1 / LEVEL)
SHADOW_DEPTH = 2 * GROUND_SIGMA
"""Values this far below the ground are shadows or dark lines, and are left out of its mean."""
OUTLIER_SHARE = 0.02
"""The darkest share of a window that the ground filter ignores, lest it end on a few shadows."""
MIN_CLEAR_SHARE = 0.2
"""Bright ground recurs in at least this share of scenes; the thinnest of many clouds does not."""

_BLOCK = 32
_ROUNDS = 100


@dataclass(frozen=True)
class FilteredAlbedos:
    """What the filters find in (row, column) pixels; NaN where they had no value."""

    ground: Floats
    cloud: Floats
    clear_share: Floats
    """The share of the window's values that the ground's mean rests on."""
    cloudy_count: Floats


def filter_albedos(levels: Array) -> FilteredAlbedos:
    """Run both filters over uint8 (row, scene, column) reflectance levels."""
    found = np.full((4, levels.shape[0], levels.shape[2]), np.nan, np.float32)
    _filter_pixels(levels, found)
    return FilteredAlbedos(
        found[0] * np.float32(LEVEL), found[1] * np.float32(LEVEL), found[2], found[3]
    )


@kernel
def _filter_pixels(levels: Array, found: Floats) -> None:
    rows, scenes, columns = levels.shape
    # The odd row length keeps neighbouring histograms out of each other's cache sets.
    histograms = np.empty((_BLOCK, NO_LEVEL + 17), np.uint32)
    counts, sums = np.zeros(NO_LEVEL + 1, np.int64), np.zeros(NO_LEVEL + 1, np.int64)
    for row in range(rows):
        for start in range(0, columns, _BLOCK):
            width = min(_BLOCK, columns - start)
            histograms[:] = 0
            for scene in range(scenes):
                line = levels[row, scene, start : start + width]
                for i in range(width):
                    histograms[i, line[i]] += 1
            for i in range(width):
                count, total = 0, 0
                for level in range(NO_LEVEL):
                    count += histograms[i, level]
                    total += histograms[i, level] * level
                    counts[level + 1], sums[level + 1] = count, total
                if count:
                    ground, clear = _ground(counts, sums)
                    cloud, cloudy = _cloud(counts, sums, ground)
                    found[0, row, start + i], found[1, row, start + i] = ground, cloud
                    found[2, row, start + i], found[3, row, start + i] = clear / count, cloudy


@kernel
def _ground(counts: Array, sums: Array) -> tuple[float, int]:
    """`counts[k]` and `sums[k]` hold the values below level k; [low, high) is what is kept."""
    low = int(np.searchsorted(counts, int(OUTLIER_SHARE * counts[NO_LEVEL]), side="right")) - 1
    high = NO_LEVEL
    while True:
        mean = (sums[high] - sums[low]) / (counts[high] - counts[low])
        limit = int(mean) + GROUND_SIGMA + 1
        if limit >= high:
            break
        high = limit
    for _ in range(_ROUNDS):
        low = max(int(np.ceil(mean)) - SHADOW_DEPTH, 0)
        high = min(int(mean) + GROUND_SIGMA + 1, NO_LEVEL)
        previous, mean = mean, (sums[high] - sums[low]) / (counts[high] - counts[low])
        if mean == previous:
            break
    return mean, counts[high] - counts[low]


@kernel
def _cloud(counts: Array, sums: Array, ground: float) -> tuple[float, int]:
    low = min(int(ground) + CLOUD_SIGMA + 1, NO_LEVEL)
    cloudy = counts[NO_LEVEL] - counts[low]
    while cloudy:
        mean = (sums[NO_LEVEL] - sums[low]) / (counts[NO_LEVEL] - counts[low])
        limit = int(np.ceil(mean)) - CLOUD_SIGMA
        if limit <= low:
            return mean, cloudy
        low = limit
    return np.nan, 0
