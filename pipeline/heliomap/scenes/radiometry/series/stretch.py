"""Pictures that were each stretched over their own range, from black to white."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from heliomap.arrays import Floats
from heliomap.scenes.radiometry.series.changes import Change, ChangeKind
from heliomap.scenes.radiometry.series.portrait import DayStatistics, quantiles

_WHITES = np.array([1, 2.55, 100, 255, 1000, 1023, 4095, 10_000, 65_535])
"""Where a stretch may end, also after a picture's levels were taken for percent."""
_FEWEST_DAYS, _FEWEST_SCENES = 3, 12
_BLACK = 0.02
"""As a share of white. The air over the darkest sea is brighter than this."""


def stretch(days: Sequence[DayStatistics]) -> Change | None:
    """Scene after scene runs from black to white, at every height of the sun and in any weather."""
    spans = list(takewhile(len, map(_spans, reversed(days))))
    if len(spans) < _FEWEST_DAYS or len(darkest := np.concatenate(spans)[:, 0]) < _FEWEST_SCENES:
        return None
    if np.median(darkest) > _BLACK or max(one[:, 1].max() for one in spans) < 0.97:
        return None
    return Change(ChangeKind.STRETCHED, days[-len(spans)].day, days[-1].day)


def _spans(day: DayStatistics) -> Floats:
    """Each sunlit scene's darkest and brightest value as shares of white; none on a sound day."""
    signal = day.samples.signal[day.samples.cos_zenith.min(axis=1) > 0.1]
    signal = signal[np.isfinite(signal).any(axis=1)]
    if not (day.is_wide and len(signal)):
        return np.empty((0, 2))
    ends = quantiles(signal, 0, 1).T
    ends = ends / _WHITES[min(np.searchsorted(_WHITES, 0.999 * ends.max()), len(_WHITES) - 1)]
    pinned = np.median(ends[:, 0]) < 0.3 and np.quantile(ends[:, 1], 0.25) > 0.75
    return np.asarray(ends if pinned else ends[:0])
