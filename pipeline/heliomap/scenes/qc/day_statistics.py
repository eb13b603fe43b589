"""The step between an instrument's counts, seen through the values that were made from them.

Calibration keeps values on the teeth of a comb, one for each count, until they are resampled. The
teeth's spacing measures the gain on any day, whatever its weather. If they appear only once the
values are multiplied by cos(zenith), the values have been divided by it.

A day's samples, with the measures by which days are compared.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.config.scenes import SceneSettings
from heliomap.scenes.qc.clock import NIGHT
from heliomap.scenes.qc.samples import Envelopes, Samples, find_envelopes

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


HIGH_SUN = 0.25
"""Below it, shadows and haze change a pixel more than its ground does."""
FEWEST_POINTS = 50
"""Fewer have no pattern, and their weather is one."""


@dataclass(frozen=True, eq=False)
class DayStatistics:
    """One day of one satellite on one grid. Each measure is worked out when first asked for."""

    day: date
    samples: Samples
    settings: SceneSettings
    grid: str
    satellite: str | None
    is_raster: bool

    def without(self, times: Iterable[datetime]) -> DayStatistics:
        """The day but for some scenes."""
        if not (unwanted := list(times)):
            return self
        kept = ~np.isin(self.samples.times, np.array(unwanted, "datetime64[s]"))
        return replace(self, samples=self.samples.of_scenes(kept))

    @property
    def is_wide(self) -> bool:
        return self.is_raster and len(self.samples.lat) >= FEWEST_POINTS

    @cached_property
    def slot_sun(self) -> Floats:
        """cos(zenith) at the slots' starts, by which producers divide."""
        return self.samples.cos_zenith_at_start()

    @cached_property
    def envelopes(self) -> Envelopes:
        return find_envelopes(self.samples, fewest_days=1)

    @cached_property
    def dark(self) -> float:
        """The signal of no light, as near as one day tells it."""
        signal, settings = self.samples.signal, self.settings
        if self.samples.unit == "fraction":
            return 0.0
        if settings.space_count is not None:
            return settings.space_count
        night = signal[np.isfinite(signal) & (self.samples.cos_zenith < NIGHT / 2)]
        if night.size:
            return float(np.median(night))
        zero = None if settings.quantity == "normalized_reflectance" else self.envelopes.zero()
        return float(np.clip(zero, 0, 0.9 * self.envelopes.low.min())) if zero else 0.0

    def levels(self, dark: float) -> Floats:
        """(scene, point): reflectance but for the gain, if the settings are right."""
        if self.settings.quantity == "normalized_reflectance":
            return self.samples.signal - dark
        return np.asarray((self.samples.signal - dark) / np.maximum(self.samples.cos_zenith, 0.1))

    def by_hour(self, dark: float) -> Floats:
        """(24, point): the levels of the first scene of each hour (UTC), under a high sun."""
        rows, hours, high = self._hourly
        plane = np.full((24, len(self.samples.lat)), np.nan, np.float32)
        levels = self.levels(dark)[rows]
        plane[hours] = np.where(high & (levels > 0), levels, np.nan)
        return plane

    @cached_property
    def _hourly(self) -> tuple[Array, Array, Array]:
        hour = self.samples.times.astype("datetime64[h]").astype(int) % 24
        hours, rows = np.unique(hour, return_index=True)
        return rows, hours, self.samples.cos_zenith[rows] > HIGH_SUN

    @cached_property
    def brightest(self) -> float:
        """The level of the brightest hundredth under a high sun; NaN without one."""
        levels = self.levels(self.dark)[self.samples.cos_zenith > HIGH_SUN]
        top = float(quantiles(levels, 0.99)[0]) if levels.size else 0
        return top if top > 0 else float("nan")

    @cached_property
    def power(self) -> float:
        """The power of cos(zenith) that ground and cloud follow; NaN if the day cannot tell."""
        ends = self.envelopes
        return (ends.exponent(ends.low - self.dark) + ends.exponent(ends.high - self.dark)) / 2

    @cached_property
    def comb(self) -> QuantisationStep | None:
        """The instrument's counts, where they show through the values."""
        return find_comb(self.samples.signal, self.slot_sun)


def quantiles(values: Floats, *shares: float) -> Floats:
    """(share, ...) along the last axis, passing over NaN; far quicker than NumPy's own."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1, 0)
    places = np.rint(last * np.array(shares)).astype(int)
    return np.moveaxis(np.take_along_axis(ordered, places, axis=-1), -1, 0)
