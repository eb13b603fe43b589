"""Albedos for the pixels whose filters failed, borrowed from the pixels around them."""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.albedo import GROUND_SIGMA, MIN_CLEAR_SHARE, FilteredAlbedos
from heliomap.physics.quality import Quality
from heliomap.physics.reflectance import LEVEL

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
