"""The step between an instrument's counts, seen through the values that were made from them.

Calibration keeps values on the teeth of a comb, one for each count, until they are resampled. The
teeth's spacing measures the gain on any day, whatever its weather. If they appear only once the
values are multiplied by cos(zenith), the values have been divided by it.
"""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Floats

_BINS = 4096
_PADDING = 4
_FEWEST_VALUES, _FEWEST_TEETH = 150, 30
_SHARP, _BLURRED = 0.7, 0.25
"""How nearly the values share one phase of a spacing: from 0, at random, to 1."""


@dataclass(frozen=True)
class QuantisationStep:
    """`step` is in the signal's unit, with the sun overhead."""

    step: float
    divided: bool


def find_comb(signal: Floats, cos_zenith: Floats) -> QuantisationStep | None:
    """The comb in a day's samples, if they have one."""
    chosen = np.isfinite(signal) & (cos_zenith > 0.15)
    plain, restored = _spacing(signal[chosen]), _spacing((signal * cos_zenith)[chosen])
    if restored:
        # Divided values may show the finer comb of their own integers. A coarser one means that
        # the sun's height varies too little to tell.
        return None if plain and plain > restored / 2 else QuantisationStep(restored, divided=True)
    return QuantisationStep(plain, divided=False) if plain else None


def _spacing(values: Floats) -> float | None:
    if len(values) < _FEWEST_VALUES:
        return None
    # An error of the sun's height blurs the teeth of high counts first.
    values = np.sort(values)[: 3 * len(values) // 4].astype(float)
    if not (span := values[-1] - values[0]):
        return None
    values = (values - values[0]) / span
    histogram = np.bincount(np.rint(values * _BINS).astype(int))
    sharpness = np.abs(np.fft.rfft(histogram, _PADDING * _BINS)) / len(values)
    # The broad shape of the histogram fills the lowest frequencies.
    start = int(np.argmax(sharpness < _BLURRED))
    peaks = np.flatnonzero(sharpness[start:_BINS] > _SHARP)
    if not (start and peaks.size):
        return None
    first = start + int(peaks[0])
    teeth = (first + int(np.argmax(sharpness[first : first + 4 * _PADDING]))) / _PADDING
    filled = len(np.unique(np.rint(values * teeth)))
    return float(span / teeth) if filled >= _FEWEST_TEETH else None
