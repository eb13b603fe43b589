"""Fill values that a file does not declare, told from noise around zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array

_NINES = (99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99)
_PILE = 5
"""A fill value is so many times as frequent as any value of the noise that it could belong to."""
_MOST_FILLS = 4
_MOST_NOISE = 0.05
"""As a share of the brightest value."""
_GAP = 2
"""A fill value of nines is so many times the next value. No cloud stands so far apart."""


@dataclass(frozen=True)
class FillStatistics:
    """What the sunlit pixels of a scene show."""

    counts: dict[float, int]
    """Each fill value as it is stored, with the number of pixels that have it."""
    noisy: bool = False
    """Whether noise takes other pixels through zero, so that a zero is a measurement."""


def find_fill(
    stored: Array, zero: float, declared: tuple[float, ...], daylight: Callable[[], Array]
) -> FillStatistics:
    """`zero` is the stored number of no light. A scene with no suspect costs two passes."""
    is_float = stored.dtype.kind == "f"
    lowest, highest = (np.fmin, np.fmax) if is_float else (np.minimum, np.maximum)
    top = highest.reduce(stored, axis=None)
    nines = top not in declared and any(abs(float(top) - one) < 1e-3 for one in _NINES)
    # Unsigned numbers at or under zero are kept apart by the packing, and screened as zeros.
    dips = stored.dtype.kind != "u" and lowest.reduce(stored, axis=None) < zero
    if dips and declared:
        dips = not np.isin(stored[stored < zero], declared).all()
    if not (nines or dips):
        return FillStatistics({})
    lit = stored[daylight()]
    lit = lit[np.isfinite(lit) & ~np.isin(lit, declared)]
    counts = dict(_below_zero(lit, zero)) if dips else {}
    others = lit[(lit < top) & (lit > zero)]
    if nines and others.size and top - zero > _GAP * (float(others.max()) - zero):
        counts[top.item()] = int(np.count_nonzero(lit == top))
    rest = lit[(lit <= zero) & ~np.isin(lit, list(counts))]
    noisy = dips and np.count_nonzero(rest == zero) <= _PILE * np.count_nonzero(rest < zero) > 0
    return FillStatistics({value: count for value, count in counts.items() if count}, bool(noisy))


def _below_zero(lit: Array, zero: float) -> Iterator[tuple[float, int]]:
    """Noise grows more frequent towards zero and goes on beyond it, where fill stands alone."""
    if not (lit < zero).any():
        return
    reach = zero - float(lit.min())
    values, counts = np.unique(lit[(lit <= zero + reach) & (lit != zero)], return_counts=True)
    depth = zero - values.astype(float)
    below = np.flatnonzero(depth > 0)
    suspects = below[np.argsort(-counts[below], kind="stable")[:_MOST_FILLS]]
    rivals = counts.copy()
    for one in sorted(suspects, reverse=True):
        rivals[one] = 0
        beyond_noise = depth[one] > _MOST_NOISE * (float(lit.max()) - zero)
        around = (depth >= -depth[one]) & (depth <= 2 * depth[one])
        if beyond_noise or counts[one] > _PILE * rivals[around].max():
            yield values[one].item(), int(counts[one])
        else:
            rivals[one] = counts[one]
