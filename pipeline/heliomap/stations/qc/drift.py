"""Warning of a station whose radiation or sunshine changes level against its neighbours."""

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.findings import Code
from heliomap.stations.journal import QCLog
from heliomap.stations.qc.quality import changes
from heliomap.stations.qc.shares import StationRatios, median_of

_DRIFT_REACH_KM = 500
_MIN_BLOCKS = 4
_MIN_T = 7
"""Far above the usual 2, since the best of all split points is tested, and months correlate."""
_MIN_CHANGE = {"ghi": 0.08, "sunshine": 0.15}
_SEASONAL_ALLOWANCE = 2.5
"""Under two years, a change of season cannot be told from a change of level this much larger."""


def warn_of_level_changes(shares: StationRatios, variable: str, journal: QCLog) -> None:
    """Compare each station's H/H0 or relative sunshine with the median of its neighbours."""
    least = _MIN_CHANGE[variable]
    for index, station in enumerate(shares.stations):
        own, others = shares.values[index], shares.values[shares.neighbours(index, _DRIFT_REACH_KM)]
        # With one neighbour there is no telling which of the two has changed.
        shared = np.isfinite(own) & (np.isfinite(others).sum(axis=0) >= 2)
        if shared.sum() < 2 * _MIN_BLOCKS:
            continue
        days, own, others = shares.times[shared], own[shared], others[:, shared]
        change = _level_change(days, own, median_of(others), least)
        if change and _against_most(days, own, others, least):
            journal.warn(
                Code.STATION_DRIFT,
                f"Station {station}: {variable} {change} against its neighbours. Its values are "
                "kept; check the instrument's history and calibration.",
                place=station,
            )


def _against_most(days: Array, own: Floats, others: Floats, least: float) -> bool:
    """Where few neighbours report, a fault in one of them moves their median too."""
    changed = [
        bool(_level_change(days[known], own[known], other[known], least / 2))
        for other, known in zip(others, np.isfinite(others), strict=True)
        if known.any()
    ]
    return sum(changed) > len(changed) / 2


def _level_change(days: Array, own: Floats, reference: Floats, least: float) -> str | None:
    span = (days[-1] - days[0]).astype(int)
    block = days.astype("datetime64[M]" if span > 300 else "datetime64[W]")
    first = np.flatnonzero(changes(block))
    starts, counts = block[first], np.diff(first, append=len(block))
    sums, reference_sums = np.add.reduceat(own, first), np.add.reduceat(reference, first)
    usable = (counts >= np.median(counts) / 2) & (sums > 0) & (reference_sums > 0)
    starts, ratio = starts[usable], np.log(sums[usable] / reference_sums[usable])
    if len(ratio) < 2 * _MIN_BLOCKS:
        return None
    season = starts.astype(int) % 12 if span >= 700 else np.zeros(len(ratio), dtype=int)
    least *= 1 if span >= 700 else _SEASONAL_ALLOWANCE
    splits = np.arange(_MIN_BLOCKS, len(ratio) - _MIN_BLOCKS + 1)
    elapsed = (starts - starts[0]) / (starts[-1] - starts[0])
    # One regression for a steady drift, and one for a step at each block.
    shapes = np.vstack([elapsed, np.arange(len(ratio)) >= splits[:, None]])
    shapes, ratio = _anomaly(shapes, season), _anomaly(ratio[None], season)[0]
    spread = np.maximum((shapes**2).sum(axis=1), 1e-12)
    size = shapes @ ratio / spread
    best = int(np.argmax(size**2 * spread))
    freedom = max(len(ratio) - len(set(season)) - 1, 1)
    noise = max(ratio @ ratio - size[best] ** 2 * spread[best], 1e-12) / freedom
    if abs(size[best]) < max(least, _MIN_T * np.sqrt(noise / spread[best])):
        return None
    amount = f"{np.expm1(size[best]):+.0%}"
    if best == 0:
        return f"drifts by {amount} from {starts[0]} to {starts[-1]}"
    return f"steps by {amount} around {starts[splits[best - 1]]}"


def _anomaly(values: Floats, season: np.ndarray) -> Floats:
    """Each row less its mean for the calendar month."""
    member = (season[:, None] == np.unique(season)).astype(float)
    return np.asarray(values - (values @ member / member.sum(axis=0)) @ member.T)
