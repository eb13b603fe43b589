"""Each pixel's ground and cloud albedo, by the iterative filters of Cano et al. (1986).

The filters work on a pixel's histogram of reflectance levels, so a round costs one subtraction
however many scenes the window holds.

Albedos for the pixels whose filters failed, borrowed from the pixels around them.
"""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.compiled import kernel
from heliomap.physics.quality import Quality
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


BRIGHT_GROUND = 0.35
"""Brighter than vegetation and most soils: snow, salt, sand, or cloud that never left."""
MIN_CLOUDY_SCENES = 3
THICK_CLOUD_CONTRAST = 0.25
"""A pixel whose clouds stood out by less has seen only thin ones."""
MIN_CONTRAST = 0.15
"""With less between ground and cloud, the ground's own scatter is a quarter of the range of n."""

TYPICAL_GROUND, TYPICAL_CLOUD = 0.2, 0.7
"""The last resort, where no pixel of the whole scene is sound."""
_NEIGHBOURHOODS = (16, 64, 256)


@dataclass(frozen=True)
class Albedos:
    """The two ends of each pixel's cloud index."""

    ground: Floats
    cloud: Floats
    borrowed_ground: Floats
    """The refined ground of the pixels that were never clear; NaN elsewhere."""
    quality: Array


def settle_albedos(found: FilteredAlbedos, refined: Floats, excess: Floats) -> Albedos:
    """Replace and flag the albedos of pixels that were never clear or never cloudy.

    `refined` is the all-day ground without the air, which by itself is bright under a winter sun.
    `excess` is how far the ground of an average scene lies above that.
    """
    seen = np.isfinite(found.ground)
    bright = np.minimum(found.ground, refined) > BRIGHT_GROUND
    never_clear = bright & (found.clear_share < MIN_CLEAR_SHARE)
    ground, borrowed = (
        np.where(never_clear, _nearby(values, seen & ~bright, TYPICAL_GROUND), otherwise)
        for values, otherwise in ((found.ground, found.ground), (refined, np.float32(np.nan)))
    )
    thick = (found.cloudy_count >= MIN_CLOUDY_SCENES) & (
        found.cloud - ground >= THICK_CLOUD_CONTRAST
    )
    never_cloudy = seen & ~thick
    regional = np.fmax(_nearby(found.cloud, thick, TYPICAL_CLOUD), found.cloud)
    # The thin clouds of a dry month, seen over dark land, would leave a desert no contrast.
    pale = regional - ground < THICK_CLOUD_CONTRAST
    regional = np.where(pale, np.fmax(regional, np.float32(TYPICAL_CLOUD)), regional)
    cloud = np.where(never_cloudy, regional, found.cloud)
    quality = np.zeros(ground.shape, np.uint16)
    for flag, pixels in (
        (Quality.NEVER_CLEAR, never_clear),
        (Quality.NEVER_CLOUDY, never_cloudy & ~never_clear),
        (Quality.BRIGHT_GROUND, bright & ~never_clear),
        (Quality.LOW_CONTRAST, cloud - ground < MIN_CONTRAST),
        (Quality.VARYING_GROUND, (excess > GROUND_SIGMA * LEVEL) & ~never_clear),
    ):
        quality[pixels] |= flag.value
    return Albedos(ground, cloud, borrowed, quality)


def _nearby(values: Floats, sound: Array, last_resort: float) -> Floats:
    """The mean of the sound values in the smallest block around each pixel that has any."""
    kept = np.where(sound, values, 0).astype(np.float64)
    overall = kept.sum() / sound.sum() if sound.any() else last_resort
    step = _NEIGHBOURHOODS[0]
    total, count = _block_sums(kept, step), _block_sums(sound.astype(np.float64), step)
    mean = np.full(total.shape, overall, np.float32)
    for size in reversed(_NEIGHBOURHOODS):
        block_total, block_count = (
            _spread(_block_sums(part, size // step), size // step, total.shape)
            for part in (total, count)
        )
        np.divide(block_total, block_count, out=mean, where=block_count > 0, casting="same_kind")
    return _spread(mean, step, values.shape)


def _block_sums(values: Floats, size: int) -> Floats:
    for axis in (1, 0):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis)
    return values


def _spread(blocks: Floats, size: int, shape: tuple[int, ...]) -> Floats:
    return blocks.repeat(size, 0).repeat(size, 1)[: shape[0], : shape[1]]
