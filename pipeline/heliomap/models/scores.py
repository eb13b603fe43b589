"""How far estimates lie from measurements. Bias is estimate minus measurement."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays
from heliomap.models.moments import ErrorSums, moments
from heliomap.models.ranking import Ranking, rank_models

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
