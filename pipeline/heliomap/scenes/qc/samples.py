"""A few pixels followed through many scenes, which is enough to judge an archive's values.

`Samples` holds the signal of those pixels. `Envelopes` describes how its darkest and its brightest
values follow the sun. Whatever the weather, the darkest values are clear ground and the brightest
are thick cloud. As a sensor sees them, both grow about in proportion to cos(zenith). Once they have
been divided by cos(zenith), both are level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.scenes.scene import MISSING, Image, Unit

HALF_SCAN = np.timedelta64(6, "m")
"""The assumed time from a slot's start to the scan of the sampled pixels."""
ENOUGH_DAYS = 5
"""On fewer days the weather can mimic the sun's course, as with a clear dawn and a cloudy noon."""

_BIN_EDGES = np.geomspace(0.1, 1.0001, 13)
"""The edges of the bins of cos(zenith) in which the envelopes are found."""
_MIN_VALUES_IN_BIN = 20
_MIN_SUN_RANGE = 1.4
"""The ratio of the highest cos(zenith) to the lowest, below which a slope is mostly noise."""


@dataclass(frozen=True)
class Samples:
    """One satellite's signal at fixed points, including the scenes of twilight."""

    signal: Floats
    """(scene, point), in `unit`, NaN where missing."""
    times: Array
    """(scene,): the slots' starts in UTC, as datetime64."""
    lat: Floats
    """(point,) [degrees north]."""
    lon: Floats
    """(point,) [degrees east]."""
    unit: Unit
    source: str
    """What messages call these scenes."""

    @cached_property
    def cos_zenith(self) -> Floats:
        """(scene, point): cos(zenith) of the sun, half-way through the scan."""
        return self.cos_zenith_if_ahead(0)

    @cached_property
    def is_integral(self) -> bool:
        """Whether every value is a whole number, as counts and grey levels are."""
        return not (np.abs(self.signal - np.round(self.signal)) > 0).any()

    def cos_zenith_if_ahead(self, hours: float) -> Floats:
        """Return what `cos_zenith` would be if the scenes' times were `hours` ahead of UTC."""
        times = self.times + HALF_SCAN - np.timedelta64(round(hours * 60), "m")
        zenith = sun.zenith_vector(self.lat, self.lon).astype(np.float32)
        return np.asarray(np.einsum("is,ip->sp", sun.sun_vector(times).astype(np.float32), zenith))

    def cos_zenith_at_start(self) -> Floats:
        """Return cos(zenith) at the slots' starts, as (scene, point)."""
        return self.cos_zenith_if_ahead(HALF_SCAN / np.timedelta64(1, "h"))

    def select_scenes(self, selection: Array) -> "Samples":
        """Return the samples of the scenes that a mask or an index array selects."""
        return replace(self, signal=self.signal[selection], times=self.times[selection])

    def count_days(self, mask: Array) -> int:
        """Count the dates (UTC) on which a (scene, point) mask selects any value."""
        return len(np.unique(self.times[mask.any(axis=1)].astype("datetime64[D]")))


def signal_at(image: Image, pixels: tuple[Array, Array]) -> Floats:
    """Return an image's signal at the given rows and columns, with NaN where it is missing."""
    stored = image.values[pixels]
    return np.where(stored == MISSING, np.nan, stored * float(image.scale) + float(image.offset))


@dataclass(frozen=True)
class Envelopes:
    """The low and the high end of the signal's range, in bins from a low sun to a high one."""

    cos_zenith: Floats
    """(bin,): the mean cos(zenith) of each bin."""
    low: Floats
    """(bin,): the signal of clear ground."""
    high: Floats
    """(bin,): the signal of thick cloud."""

    def exponent(self, level: Floats) -> float:
        """Fit k in level ∝ cos(zenith)^k to a level for each bin. NaN if the bins cannot tell."""
        positive = level > 0
        cos_zenith = self.cos_zenith[positive]
        if len(cos_zenith) < 2 or cos_zenith.max() < _MIN_SUN_RANGE * cos_zenith.min():
            return float("nan")
        return float(np.polyfit(np.log(cos_zenith), np.log(level[positive]), 1)[0])

    def power(self, dark: float = 0) -> int | None:
        """Return the power of cos(zenith) that the signal above `dark` follows, or None if unclear.

        It is 1 as a sensor sees it, 0 if divided by cos(zenith), and -1 if divided twice.
        """
        # Haze lifts the low end at low sun, so its thresholds lie under those of the high end.
        low, high = self.exponent(self.low - dark), self.exponent(self.high - dark)
        if low > 0.15 and high > 0.55 and low + high > 0.9:
            return 1
        if low < -0.75 and high < -0.6:
            return -1
        return 0 if low < 0.15 and high < 0.4 else None

    def is_level(self) -> bool:
        """Return whether values with an unknown zero have been divided by cos(zenith)."""
        return self.exponent(self.low) < 0.05 and self.exponent(self.high - self.low) < 0.6

    def ground_at_sunset(self) -> float | None:
        """Extrapolate the signal of clear ground to cos(zenith) = 0, if the bins allow it."""
        if np.isnan(self.exponent(self.low)):
            return None
        return float(np.polyfit(self.cos_zenith, self.low, 1)[1])


def find_envelopes(samples: Samples, min_days: int = ENOUGH_DAYS) -> Envelopes:
    """Find the envelopes in those bins of cos(zenith) that were seen on at least `min_days`."""
    bins = np.where(np.isfinite(samples.signal), np.searchsorted(_BIN_EDGES, samples.cos_zenith), 0)
    rows = []
    for number in range(1, len(_BIN_EDGES)):
        in_bin = bins == number
        if low_and_high := signal_range(samples, in_bin, min_days):
            rows.append((samples.cos_zenith[in_bin].mean(), *low_and_high))
    return Envelopes(*np.array(rows, dtype=float).reshape(-1, 3).T)


def signal_range(samples: Samples, mask: Array, min_days: int) -> tuple[float, float] | None:
    """Return the 3rd and 97th percentiles of the values in a mask, or None if they are too few."""
    values = samples.signal[mask]
    if len(values) < _MIN_VALUES_IN_BIN or samples.count_days(mask) < min_days:
        return None
    values.sort()
    margin = int(0.03 * len(values))
    return float(values[margin]), float(values[-1 - margin])
