"""Means and spreads over any number of years, in the memory of a few maps."""

import numpy as np

from heliomap.arrays import Array, Floats


class RunningMoments:
    """Welford's (1962) running mean and variance, passing over NaN."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, np.int16)
        self._mean, self._squares = np.zeros((2, *shape))

    def add(self, values: Array) -> None:
        """Take in one year's values."""
        known = np.isfinite(values)
        self.count += known
        step = np.where(known, values - self._mean, 0)
        share = 1 / np.maximum(self.count, 1)
        self._mean += step * share
        self._squares += step**2 * (1 - share)

    @property
    def mean(self) -> Floats:
        """NaN where no year had a value."""
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def spread(self) -> Floats:
        """The sample standard deviation; NaN with fewer than two years."""
        freedom = np.where(self.count > 1, self.count - 1, np.nan)
        return np.asarray(np.sqrt(self._squares / freedom))
