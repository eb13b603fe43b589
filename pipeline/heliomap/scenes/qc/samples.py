"""A few pixels followed through many scenes: all that is needed to judge an archive's values.

How the darkest and the brightest values follow the sun's height.

Clear ground and thick cloud are the two ends of every archive, whatever the weather between
them. As a sensor sees them, both grow about as cos(zenith); once divided by it, both are level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.scenes.scene import MISSING, Image, Unit

_HALF_A_SCAN = np.timedelta64(6, "m")


@dataclass(frozen=True)
class Samples:
    """One satellite's signal at fixed points, twilight scenes included."""

    signal: Floats
    """(scene, point), NaN where missing."""
    times: Array
    """The slots' starts in UTC, as datetime64."""
    lat: Floats
    lon: Floats
    unit: Unit
    source: str
    """What messages call these scenes."""

    @cached_property
    def cos_zenith(self) -> Floats:
        """(scene, point), half-way through the scan."""
        return self.cos_zenith_if_ahead(0)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every value is a whole number, as counts and grey levels are."""
        return not (np.abs(self.signal - np.round(self.signal)) > 0).any()

    def cos_zenith_if_ahead(self, hours: float) -> Floats:
        """cos(zenith) if the scenes' clock were so many hours ahead of UTC."""
        times = self.times + _HALF_A_SCAN - np.timedelta64(round(hours * 60), "m")
        up = sun.zenith_vector(self.lat, self.lon).astype(np.float32)
        return np.asarray(np.einsum("is,ip->sp", sun.sun_vector(times).astype(np.float32), up))

    def cos_zenith_at_start(self) -> Floats:
        """cos(zenith) at the times as they are given."""
        return self.cos_zenith_if_ahead(_HALF_A_SCAN / np.timedelta64(1, "h"))

    def of_scenes(self, chosen: Array) -> "Samples":
        """Some of the scenes."""
        return replace(self, signal=self.signal[chosen], times=self.times[chosen])

    def count_days(self, chosen: Array) -> int:
        """On how many dates there is one of the chosen (scene, point) values."""
        return len(np.unique(self.times[chosen.any(axis=1)].astype("datetime64[D]")))


def signal_at(image: Image, pixels: tuple[Array, Array]) -> Floats:
    """The signal at some rows and columns; NaN where it is missing."""
    stored = image.values[pixels]
    return np.where(stored == MISSING, np.nan, stored * float(image.scale) + float(image.offset))


ENOUGH_DAYS = 5
"""With fewer, the weather can pass for the sun: a clear dawn and an overcast noon, say."""

_EDGES = np.geomspace(0.1, 1.0001, 13)
_FEWEST_VALUES = 20
_LEAST_RANGE = 1.4
"""The ratio of the highest sun to the lowest, below which a slope is mostly noise."""


@dataclass(frozen=True)
class Envelopes:
    """The ends of the signal's range, in groups of similar sun."""

    cos_zenith: Floats
    low: Floats
    high: Floats

    def exponent(self, level: Floats) -> float:
        """k of level ∝ cos(zenith)^k; NaN where the samples cannot tell."""
        height, level = self.cos_zenith[level > 0], level[level > 0]
        if len(height) < 2 or height.max() < _LEAST_RANGE * height.min():
            return float("nan")
        return float(np.polyfit(np.log(height), np.log(level), 1)[0])

    def power(self, dark: float = 0) -> int | None:
        """1 as a sensor sees it, 0 if divided by cos(zenith), -1 if divided twice."""
        # Haze lifts the low end at low sun, so its bounds lie a little under the high end's.
        low, high = self.exponent(self.low - dark), self.exponent(self.high - dark)
        if low > 0.15 and high > 0.55 and low + high > 0.9:
            return 1
        if low < -0.75 and high < -0.6:
            return -1
        return 0 if low < 0.15 and high < 0.4 else None

    def is_level(self) -> bool:
        """Whether values with an unknown zero have been divided by cos(zenith)."""
        return self.exponent(self.low) < 0.05 and self.exponent(self.high - self.low) < 0.6

    def zero(self) -> float | None:
        """The signal of clear ground, carried on to a sun on the horizon."""
        if np.isnan(self.exponent(self.low)):
            return None
        return float(np.polyfit(self.cos_zenith, self.low, 1)[1])


def find_envelopes(samples: Samples, fewest_days: int = ENOUGH_DAYS) -> Envelopes:
    """The envelopes, over those heights of the sun that were seen on enough days."""
    groups = np.where(np.isfinite(samples.signal), np.searchsorted(_EDGES, samples.cos_zenith), 0)
    rows = []
    for group in range(1, len(_EDGES)):
        chosen = groups == group
        if (found := ends(samples, chosen, fewest_days)) is not None:
            rows.append((samples.cos_zenith[chosen].mean(), *found))
    return Envelopes(*np.array(rows, dtype=float).reshape(-1, 3).T)


def ends(samples: Samples, chosen: Array, fewest_days: int) -> tuple[float, float] | None:
    """The 3rd and 97th percentiles of the chosen values, if there are enough of them."""
    values = samples.signal[chosen]
    if len(values) < _FEWEST_VALUES or samples.count_days(chosen) < fewest_days:
        return None
    values.sort()
    margin = int(0.03 * len(values))
    return float(values[margin]), float(values[-1 - margin])
