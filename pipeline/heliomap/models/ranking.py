"""Which model is best at held-out stations, and whether the difference could be chance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.models.estimates import Estimates
from heliomap.models.moments import moments

RESAMPLES = 1000
MIN_DAYS = 5
"""With fewer dates a bootstrap says nothing, and no interval is given."""
MIN_SHARE = 0.5
"""A model joins a ranking only if that leaves this share of the station-days to rank on."""


@dataclass(frozen=True)
class RankedModel:
    """One model's held-out errors. Intervals are 95 %, and NaN where there are too few dates."""

    model: str
    mbe: float
    mae: float
    rmse: float
    rmse_low: float
    rmse_high: float
    difference: float
    """This model's RMSE minus the best's."""
    difference_low: float
    difference_high: float

    @property
    def distinct(self) -> bool:
        """Whether the interval of the difference from the best excludes zero."""
        return self.difference_low > 0 or self.difference_high < 0


@dataclass(frozen=True)
class Ranking:
    """Models of one variable, best first, on the `n` station-days that all of them share."""

    ranked: tuple[RankedModel, ...]
    n: int
    days: int
    stations: int
    monthly: bool
    """Whether the rows are monthly means, so that the counts are of months."""
    newcomers: tuple[str, ...]
    """In a ranking after the first, the models that no earlier one has."""


def rank_models(estimates: Estimates, variable: str) -> list[Ranking]:
    """Rank by RMSE on shared held-out station-days, with a paired bootstrap over dates.

    Models that would cost a ranking too many station-days get another, on their own days, with
    every model that can score those. All stations of a date are resampled together, because they
    share its weather.
    """
    models = sorted(estimates.of(variable).items())
    known = {name: one.held_out for name, one in models if one.held_out.any()}
    rankings: list[Ranking] = []
    waiting = list(known)
    while waiting:
        satellites = [name for name in waiting if name.startswith("satellite-")]
        groups = (_group(first, known, waiting) for first in satellites or waiting)
        members, shared = max(groups, key=lambda group: _worth(group[0], group[1], waiting))
        newcomers = tuple(name for name in waiting if name in members and rankings)
        rankings.append(_ranking(estimates, variable, members, shared, newcomers))
        waiting = [name for name in waiting if name not in members]
    return rankings


def _group(first: str, known: Mapping[str, Array], waiting: list[str]) -> tuple[list[str], Array]:
    """The models that can join the first, and the rows that they share."""
    members, shared = [first], known[first]
    needed = MIN_SHARE * np.count_nonzero(shared)
    overlap = {name: np.count_nonzero(own & shared) for name, own in known.items()}
    for other in sorted(known, key=lambda name: (name not in waiting, -overlap[name])):
        if other != first and np.count_nonzero(both := shared & known[other]) >= needed:
            members, shared = [*members, other], both
    return members, shared


def _worth(members: list[str], shared: Array, waiting: list[str]) -> tuple[bool, int]:
    return len(members) > 1, len(set(members) & set(waiting)) * int(np.count_nonzero(shared))


def _ranking(
    estimates: Estimates, variable: str, names: list[str], shared: Array, newcomers: tuple[str, ...]
) -> Ranking:
    rows, models = estimates.rows, estimates.of(variable)
    dates, day = rows.calendar
    sums = [
        moments(models[m].observed, models[m].estimated, day, len(dates), shared) for m in names
    ]
    counts = sums[0].n
    n, scored = int(counts.sum()), counts > 0
    rmse = _resampled_rmse(np.array([one.squares[scored] for one in sums]), counts[scored])
    order = sorted(range(len(names)), key=lambda at: (round(rmse[at, 0] ** 2, 12), names[at]))
    # Two forms of one formula differ by rounding alone, which must not read as a difference.
    gaps = (rmse - rmse[order[0]]).round(9)
    ranked = tuple(
        RankedModel(
            names[at],
            float(sums[at].error.sum() / n),
            float(sums[at].absolute.sum() / n),
            *_with_interval(rmse[at]),
            *_with_interval(gaps[at]),
        )
        for at in order
    )
    stations = int(np.count_nonzero(np.bincount(rows.station[shared])))
    return Ranking(ranked, n, int(scored.sum()), stations, estimates.monthly, newcomers)


def _with_interval(values: Floats) -> tuple[float, float, float]:
    low, high = np.percentile(values[1:], [2.5, 97.5])
    return float(values[0]), float(low), float(high)


def _resampled_rmse(squares: Floats, counts: Floats) -> Floats:
    """(models, 1 + RESAMPLES): each model's RMSE, then that of every resample of the dates."""
    rmse = np.full((len(squares), 1 + RESAMPLES), np.nan)
    rmse[:, 0] = np.sqrt(squares.sum(axis=1) / counts.sum())
    if len(counts) >= MIN_DAYS:
        random = np.random.default_rng(0)
        for columns in np.array_split(np.arange(1, 1 + RESAMPLES), 10):
            drawn = random.integers(len(counts), size=(len(columns), len(counts)))
            drawn += np.arange(len(columns))[:, None] * len(counts)
            times = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
            rmse[:, columns] = np.sqrt(squares @ times.T / (times @ counts))
    return rmse
