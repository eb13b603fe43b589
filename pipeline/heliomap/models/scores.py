"""The sums that every score follows from, by group. Groups pool without a second look at rows.

How far estimates lie from measurements. Bias is estimate minus measurement.

Which model is best at held-out stations, and whether the difference could be chance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays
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

    def pooled(self, groups: Array, size: int) -> ErrorSums:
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


POOLED = "all"
DAYS_FOR_A_MONTH = 20
"""With so many scored days, a station's month counts towards the error of monthly means."""
_TITLES = {"ghi": "Irradiation [MJ/m2 a day]", "sunshine": "Sunshine [h a day]"}
_NO_SPREAD = 1e-20
"""A variance below this is rounding error."""


@dataclass(frozen=True)
class Scores:
    """Errors in the unit of the measurements, or in percent. An undefined score is NaN."""

    n: int
    mbe: float
    mae: float
    rmse: float
    rrmse_pct: float
    mape_pct: float
    """Over the measurements above zero."""
    r: float
    rmbe_pct: float
    rmae_pct: float
    r2: float
    """1 - MSE / variance of the measurements: unlike r², it falls with bias."""
    t_stone: float
    """Stone's (1993) t statistic of the bias."""


SCORES = tuple(score.name for score in fields(Scores))


def score(observed: ArrayLike, estimated: ArrayLike) -> Scores:
    """Every score, over the positions at which both values are known."""
    measured, modelled = np.asarray(observed, dtype=float), np.asarray(estimated, dtype=float)
    if measured.shape != modelled.shape:
        raise ValueError(f"{measured.shape} measurements against {modelled.shape} estimates")
    groups, used = np.zeros(measured.size, int), np.full(measured.size, True)
    scores = scores_from(moments(measured.ravel(), modelled.ravel(), groups, 1, used))
    return Scores(**{name: values[0].item() for name, values in scores.items()})


def scores_from(sums: ErrorSums) -> dict[str, Array]:
    """Each group's scores, by the names of `Scores`."""
    n = sums.n

    def spread(squares: Floats, noise: Floats | float = 0.0) -> Floats:
        return np.where(squares > _NO_SPREAD * n + noise, squares, np.nan)

    with np.errstate(all="ignore"):
        level, mbe = sums.observed / n, sums.error / n
        mae, mse = sums.absolute / n, sums.squares / n
        percent, measured = np.where(level > 0, 100 / level, np.nan), spread(sums.observed_squares)
        # A constant estimate shows here as a difference of large sums, which is not quite zero.
        modelled = spread(measured + 2 * sums.products + sums.error_squares, 1e-12 * measured)
        return {
            "n": n.astype(int),
            "mbe": mbe,
            "mae": mae,
            "rmse": np.sqrt(mse),
            "rrmse_pct": np.sqrt(mse) * percent,
            "mape_pct": 100 * sums.relative / sums.positive,
            "r": np.clip((measured + sums.products) / np.sqrt(measured * modelled), -1, 1),
            "rmbe_pct": mbe * percent,
            "rmae_pct": mae * percent,
            "r2": 1 - n * mse / measured,
            "t_stone": np.sqrt((n - 1) * n * mbe**2 / spread(sums.error_squares)),
        }


@dataclass(frozen=True)
class StationMonthGroups:
    """Groups rows by station and month, and pools the groups over either and both."""

    of_row: Array
    """Each row's cell."""
    station: Array
    month: Array
    """Of each cell that has rows."""
    shape: tuple[int, int]
    """The stations and the months, each with one more for the pool."""

    @classmethod
    def of(cls, rows: StationDays, month: Array, months: int) -> Self:
        """`month` is each row's, counted from 0."""
        shape = len(rows.station_ids) + 1, months + 1
        place = rows.station.astype(np.int64) * shape[1] + month
        filled = np.bincount(place) > 0
        station, month = np.divmod(np.flatnonzero(filled), shape[1])
        return cls((filled.cumsum() - 1)[place], station, month, shape)

    def moments(self, model: ModelEstimates, used: Array) -> ErrorSums:
        """Each is shaped as `shape`."""
        cells = moments(model.observed, model.estimated, self.of_row, len(self.month), used)
        sums = np.zeros((len(cells), *self.shape))
        sums[:, self.station, self.month] = cells
        sums[:, :, -1] = cells.pooled(self.station, self.shape[0])
        sums[:, -1, :] = cells.pooled(self.month, self.shape[1])
        sums[:, -1, -1:] = ErrorSums(*sums[:, -1]).pooled(np.zeros(self.shape[1], int), 1)
        return ErrorSums(*sums)


def comparison_text(estimates: Estimates) -> str:
    """The held-out rankings of each variable as plain tables; empty where nothing is scored."""
    return "\n\n".join(
        _ranking_text(ranking, _TITLES[variable] + (" again" if position else ""))
        for variable in _TITLES
        for position, ranking in enumerate(rank_models(estimates, variable))
    )


def _ranking_text(ranking: Ranking, title: str) -> str:
    unit = "station-months (monthly means)" if ranking.monthly else "station-days"
    width = max(len(entry.model) for entry in ranking.ranked) + 2
    wanted = f" that {', '.join(ranking.newcomers)} can score" if ranking.newcomers else ""
    lines = [
        f"{title}, on {'the ' * bool(wanted)}{ranking.n} held-out {unit}{wanted}",
        f"{'model':<{width}}{'n':>7}{'MBE':>7}{'MAE':>7}{'RMSE':>7}  {'95 % interval':<15}"
        "against the best",
    ]
    for position, entry in enumerate(ranking.ranked):
        interval = f"{entry.rmse_low:.2f} to {entry.rmse_high:.2f}"
        if position == 0:
            verdict = "best" if len(ranking.ranked) > 1 else ""
        else:
            verdict = f"{entry.difference:+.2f}" + ("" if entry.distinct else ", may be chance")
        lines.append(
            f"{entry.model:<{width}}{ranking.n:>7}{entry.mbe:>+7.2f}{entry.mae:>7.2f}"
            f"{entry.rmse:>7.2f}  {'-' if np.isnan(entry.rmse_low) else interval:<15}{verdict}"
        )
    return "\n".join(line.rstrip() for line in lines)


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
