"""The sums that every score follows from, by group. Groups pool without a second look at rows."""

from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.compiled import kernel


class ErrorSums(NamedTuple):
    """Sums over each group's rows. The error is estimate minus measurement."""

    n: Floats
    observed: Floats
    error: Floats
    absolute: Floats
    relative: Floats
    """Of the absolute error over the measurement, on the rows counted in `positive`."""
    positive: Floats
    observed_squares: Floats
    """This and the next two are taken about the group's means, which keeps a zero spread zero."""
    error_squares: Floats
    products: Floats

    @property
    def squares(self) -> Floats:
        """Of the errors themselves."""
        return np.asarray(self.error_squares + self.error**2 / np.maximum(self.n, 1))

    def pooled(self, groups: Array, size: int) -> "ErrorSums":
        """Those of larger groups, given for each present one (Chan, Golub and LeVeque 1979)."""
        plain: list[Array] = [np.bincount(groups, sums, size) for sums in self[:6]]
        n, observed, error = plain[:3]
        own, whole = np.maximum(self.n, 1), np.maximum(n, 1)
        x = self.observed / own - (observed / whole)[groups]
        y = self.error / own - (error / whole)[groups]
        centred: list[Array] = [
            np.bincount(groups, sums + self.n * shift, size)
            for sums, shift in zip(self[6:], (x * x, y * y, x * y), strict=True)
        ]
        return ErrorSums(*plain, *centred)


def moments(
    observed: Floats, estimated: Floats, groups: Array, size: int, used: Array
) -> ErrorSums:
    """Of the rows that are `used` and have both values."""
    sums = np.zeros((size, len(ErrorSums._fields)))
    # One signature, so that the kernel is compiled once.
    _add_up(
        np.require(observed, float, ("C", "W")),
        np.require(estimated, float, ("C", "W")),
        np.require(groups, np.int64, ("C", "W")),
        np.require(used, bool, ("C", "W")),
        sums,
    )
    return ErrorSums(*np.ascontiguousarray(sums.T))


@kernel
def _add_up(observed: Floats, estimated: Floats, groups: Array, used: Array, sums: Floats) -> None:
    # Sums about each group's first row need one pass, and lose no digits to a large mean.
    first = np.empty((len(sums), 2))
    for row in range(len(groups)):
        x, error, group = observed[row], estimated[row] - observed[row], np.uint64(groups[row])
        if used[row] and np.isfinite(error):
            if sums[group, 0] == 0:
                first[group, 0], first[group, 1] = x, error
            shift, change = x - first[group, 0], error - first[group, 1]
            sums[group, 0] += 1
            sums[group, 1] += shift
            sums[group, 2] += change
            sums[group, 3] += abs(error)
            sums[group, 4] += abs(error) / x if x > 0 else 0
            sums[group, 5] += x > 0
            sums[group, 6] += shift * shift
            sums[group, 7] += change * change
            sums[group, 8] += shift * change
    for at in range(len(sums)):
        n, shift, change = sums[at, 0], sums[at, 1], sums[at, 2]
        if n:
            sums[at, 1] += n * first[at, 0]
            sums[at, 2] += n * first[at, 1]
            sums[at, 6] -= shift * shift / n
            sums[at, 7] -= change * change / n
            sums[at, 8] -= shift * change / n
