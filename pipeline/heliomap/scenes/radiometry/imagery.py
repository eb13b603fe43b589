"""Whether values are an image at all, and not irradiance, an index or a mask made from one."""

import numpy as np

from heliomap.arrays import Floats
from heliomap.scenes.radiometry.envelopes import find_envelopes
from heliomap.scenes.radiometry.samples import Samples

CURE = (
    "heliomap needs what the satellite sees, in which cloud is bright. Set scenes.files or "
    "scenes.variable to a visible channel"
)

_IMAGERY_HIGH_SUN = 0.2
_FEWEST_VALUES, _FEWEST_DAYS = 300, 3
_HIGHEST_CLASS = 30
"""Masks and cloud types are small whole numbers, where even 6-bit counts reach 63."""
_RESTLESS = 0.015
"""A change from scene to scene, as a share of the top of the range, that clear ground lacks."""
_GROUND_PATTERN = 0.6


def not_imagery(samples: Samples) -> str | None:
    """What the values show themselves to be instead, with the cure."""
    sunlit = np.isfinite(samples.signal) & (samples.cos_zenith > _IMAGERY_HIGH_SUN)
    if sunlit.sum() < _FEWEST_VALUES:
        return None
    values = samples.signal[sunlit]
    if samples.is_whole and np.quantile(values, 0.9) <= _HIGHEST_CLASS:
        classes = np.unique(values)
        if np.count_nonzero(classes > _HIGHEST_CLASS) <= 1:
            return f"the values are {len(classes)} classes, as in a cloud mask. {CURE}."
    if samples.count_days(sunlit) >= _FEWEST_DAYS and _is_inverted(samples):
        return (
            "the values are bright where the sky is clear, as irradiance or a clear-sky index is, "
            f"so the maps would be inverted. {CURE}."
        )
    return None


def _is_inverted(samples: Samples) -> bool:
    """A clear sky is steady and cloud is restless. In an image the dark end is steady."""
    ends = find_envelopes(samples, fewest_days=1)
    if not ends.high.size or ends.high.min() <= 0:
        return False
    share = samples.signal / np.interp(samples.cos_zenith, ends.cos_zenith, ends.high)
    share[samples.cos_zenith <= _IMAGERY_HIGH_SUN] = np.nan
    close = np.diff(samples.times) <= np.timedelta64(3, "h")
    level, change = ((share[1:] + share[:-1]) / 2)[close], np.abs(np.diff(share, axis=0))[close]
    level, change = level[np.isfinite(level)], change[np.isfinite(level)]
    if level.size < _FEWEST_VALUES / 2:
        return False
    low, high = np.quantile(level, [0.08, 0.92])
    dark, bright = np.median(change[level <= low]), np.median(change[level >= high])
    return bool(dark > max(_RESTLESS, 2 * bright)) and not _shows_ground(samples, share)


def _shows_ground(samples: Samples, share: Floats) -> bool:
    """Cloud that saturates is steady too, but then the dark end keeps one pattern."""
    day = np.unique(samples.times.astype("datetime64[D]"), return_inverse=True)[1]
    floors = np.array([np.fmin.reduce(share[day % 2 == half]) for half in (0, 1)])
    floors = floors[:, np.isfinite(floors).all(axis=0)]
    if floors.shape[1] < 20 or floors.std(axis=1).min() < 0.005:
        return False
    return bool(np.corrcoef(floors)[0, 1] > _GROUND_PATTERN)
