"""What the station models derive from a clean table: the sun's geometry, and monthly means.

Least squares for station models: rank deficiency made visible, and quick refits.

One way to fit and apply every station model.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.models.station.registry import HOURLY_INPUTS, HOURLY_TERMS, find_model
from heliomap.physics import sun
from heliomap.physics.averaging import MAX_MISSING_RUN, is_void

_SUNSHINE_EXCESS_H = 0.5
"""Refraction and the sun's width lengthen the geometric day by about this much."""
_MEAN_DAYS = np.array([17, 47, 75, 105, 135, 162, 198, 228, 258, 288, 318, 344]) - 0.25
"""Klein's (1977) days, whose H0 is the month's mean. They and the published monthly coefficients
go with Cooper's declination, which is that of FAO-56 a quarter of a day earlier."""


def require_columns(table: pd.DataFrame, *names: str) -> None:
    """Refuse a table that lacks one of the columns."""
    for name in names:
        if name not in table:
            raise InputError(f"the station table has no column {name!r}. Add it.")


def with_sun(table: pd.DataFrame, *, monthly: bool = False) -> pd.DataFrame:
    """Add day_of_year, h0_mj_m2 and day_length_h, and mark monthly means as `monthly`."""
    require_columns(table, "date", "lat")
    table = table.assign(monthly=True) if monthly else table
    dates = pd.to_datetime(table["date"], format="ISO8601")
    day = _MEAN_DAYS[dates.dt.month - 1] if monthly else sun.day_of_year(dates.to_numpy())
    # A long record has few latitudes and days, and many rows.
    (place, lats), (time, days) = (
        pd.factorize(values, use_na_sentinel=False)
        for values in (table["lat"].to_numpy(float), day)
    )
    at: tuple[Array | slice, ...]
    if len(lats) * len(days) > len(table):
        lat, when, at = lats[place], day, (slice(None),)
    else:
        lat, when, at = lats[:, None], days, (place, time)
    return table.assign(
        date=dates,
        day_of_year=day,
        h0_mj_m2=sun.extraterrestrial_irradiation(lat, when)[at],
        day_length_h=sun.day_length(lat, when)[at],
    )


def model_inputs(table: pd.DataFrame) -> pd.DataFrame:
    """A station table with all that the models' terms are made of; NaN where impossible."""
    if not {"day_of_year", "h0_mj_m2", "day_length_h"} <= set(table.columns):
        text = "date" in table and table["date"].dtype.kind == "O" and len(table) > 0
        monthly = text and table["date"].astype(str).str.fullmatch(r"\d{4}-\d\d").to_numpy()
        if np.any(monthly) and not np.all(monthly):
            raise InputError("the station table mixes months and days. Fit them separately.")
        table = with_sun(table, monthly=bool(np.all(monthly)))
    if "sunshine_h" in table:
        hours, length = table["sunshine_h"].astype(float), table["day_length_h"]
        possible = hours.between(0, length + _SUNSHINE_EXCESS_H) & (length > 0)
        table = table.assign(sunshine_fraction=(hours / length).clip(upper=1).where(possible))
    if "tmin_c" in table and "tmax_c" in table:
        middle = (table["tmin_c"] + table["tmax_c"]) / 2
        table = table.assign(tmean_c=table.get("tmean_c", middle).fillna(middle))
    return table


def monthly_means(days: pd.DataFrame) -> pd.DataFrame:
    """Each station's mean of every column by month, dated its first; NaN where it is void."""
    if days.empty:
        return days
    values = days.drop(columns=["station_id", "date"]).astype(float)
    month = days["date"] - pd.to_timedelta(days["date"].dt.day - 1, unit="D")
    groups = values.groupby([days["station_id"], month.astype(days["date"].dtype)])
    means = groups.mean()
    length = means.index.get_level_values("date").days_in_month.to_numpy()
    place = groups.ngroup().to_numpy(), days["date"].dt.day.to_numpy() - 1
    for name in values:
        missing = np.arange(31) < length[:, None]
        missing[place] = values[name].isna()
        runs = np.lib.stride_tricks.sliding_window_view(missing, MAX_MISSING_RUN + 1, axis=1)
        void = is_void(missing.sum(axis=1), runs.sum(axis=2).max(axis=1))
        means[name] = means[name].mask(void)
    return means.reset_index()


ROWS_PER_COEFFICIENT = 2
_DEPENDENT = 1e-7
"""A term adds nothing if earlier terms give all but this share of it; R's lm draws that line."""
_MAX_STEPS = 50


@dataclass(frozen=True)
class Solution:
    """Fitted coefficients. Those that the data cannot determine are held at zero."""

    values: Floats
    undetermined: Array


@dataclass(frozen=True)
class Regression:
    """observed = scale * (terms @ values), or with exp(terms @ values) for a power law."""

    terms: Floats
    scale: Floats
    observed: Floats
    divisor: Floats
    """Errors are divided by this before they are squared."""
    power_law: bool

    def take(self, rows: Array) -> "Regression":
        """The same model on some of the rows."""
        return replace(
            self,
            terms=self.terms[rows],
            scale=self.scale[rows],
            observed=self.observed[rows],
            divisor=self.divisor[rows],
        )

    def estimate(self, values: Floats) -> Floats:
        """NaN on the rows that need a coefficient which is NaN."""
        unknown = np.isnan(values)
        total = self.terms @ np.where(unknown, 0, values)
        total[self.terms[:, unknown].any(axis=1)] = np.nan
        with np.errstate(over="ignore"):
            return np.asarray(self.scale * (np.exp(total) if self.power_law else total))

    def solve(self) -> Solution | None:
        """None where the rows are too few, or determine not even the first coefficient."""
        return self._finish(self._system(), len(self.observed))

    def solve_without_each(self, groups: list[Array]) -> Iterator[Solution | None]:
        """The solution from all rows, then that without each group of row numbers in turn."""
        # A group's triangular factor stands for all its rows, so a refit costs almost nothing.
        system, count = self._system(), len(self.observed)
        rest = np.full(count, True)
        factors = np.zeros((len(groups) + 1, *system.shape[1:] * 2))
        for factor, rows in zip(factors, [*groups, rest], strict=True):
            found = _triangular(system[rows])
            factor[: len(found)], rest[rows] = found, False
        yield self._finish(factors.reshape(-1, system.shape[1]), count)
        for left_out, rows in enumerate(groups):
            others = np.delete(factors, left_out, axis=0).reshape(-1, system.shape[1])
            yield self._finish(others, count - len(rows), rows)

    def _system(self) -> Floats:
        if self.power_law:
            return np.column_stack([self.terms, np.log(self.observed / self.scale)])
        rows = np.column_stack([self.terms * self.scale[:, None], self.observed])
        return np.asarray(rows / self.divisor[:, None])

    def _finish(self, system: Floats, count: int, without: Array | None = None) -> Solution | None:
        if count < ROWS_PER_COEFFICIENT * self.terms.shape[1]:
            return None
        solution = _least_squares(system)
        if solution.undetermined[0]:
            return None
        return self._refine(solution, without) if self.power_law else solution

    def _refine(self, start: Solution, without: Array | None) -> Solution:
        """Gauss-Newton from the fit to logarithms, which alone would underestimate the mean."""
        free, values = ~start.undetermined, start.values.copy()
        weights = 1 / self.divisor
        if without is not None:
            weights[without] = 0
        terms = np.ascontiguousarray(self.terms[:, free].T)
        scale, target = self.scale * weights, self.observed * weights

        def misfit(trial: Floats) -> tuple[Floats, float]:
            fitted = scale * np.exp(np.minimum(trial @ terms, 50))
            return fitted, float(np.sum((target - fitted) ** 2))

        fitted, cost = misfit(values[free])
        for _ in range(_MAX_STEPS):
            slopes = terms * fitted
            step = np.linalg.lstsq(slopes @ slopes.T, slopes @ (target - fitted), rcond=None)[0]
            while np.abs(step).max() > 1e-6 and (trial := misfit(values[free] + step))[1] > cost:
                step /= 2
            values[free] += step
            if np.abs(step).max() <= 1e-6:
                break
            fitted, cost = trial
        return replace(start, values=values)


def _triangular(system: Floats) -> Floats:
    return np.asarray(np.linalg.qr(system, mode="r"))


def _least_squares(system: Floats) -> Solution:
    """Solve [terms | target], dropping each term that the terms before it already give."""
    size = system.shape[1] - 1
    system = np.vstack([system, np.zeros((size, size + 1))])
    norms = np.linalg.norm(system, axis=0)
    kept = list(range(size))
    while True:
        factor = _triangular(system[:, [*kept, size]])[: len(kept)]
        dependent = np.abs(factor.diagonal()) <= _DEPENDENT * norms[kept]
        if not dependent.any():
            break
        del kept[dependent.argmax()]
    values = np.zeros(size)
    values[kept] = np.linalg.solve(factor[:, :-1], factor[:, -1])
    return Solution(values, np.array([term not in kept for term in range(size)]))


Target: TypeAlias = Literal["clearness", "irradiation"]
SUNLESS = "sunless"
"""The coefficient that stands for H/H0 on sunless days, where a formula takes log(0)."""


class CannotRunError(InputError):
    """The table lacks what a model needs. A comparison skips the model for this reason."""

    def __init__(self, model: str, reason: str) -> None:
        super().__init__(model, reason)
        self.model, self.reason = model, reason

    def __str__(self) -> str:
        return f"{self.model}: {self.reason}."


@dataclass(frozen=True)
class FittedModel:
    """A station model with its coefficients, fitted or published."""

    name: str
    coefficients: Mapping[str, float]
    n: int = 0
    """The rows it was fitted on; 0 for a published set."""
    undetermined: tuple[str, ...] = ()
    """Coefficients that the rows could not tell from earlier ones. They are held at zero."""

    def predict(self, table: pd.DataFrame) -> pd.Series:
        """H [MJ m-2 a day] within [0, H0] for each row; NaN where an input is missing."""
        table = model_inputs(table)
        regression, usable = set_up(self.name, table)
        estimate = np.where(usable, self.estimate(regression, table, slice(None)), np.nan)
        return pd.Series(
            estimate.clip(0, table["h0_mj_m2"].to_numpy()), table.index, name="ghi_mj_m2"
        )

    def estimate(self, regression: Regression, table: pd.DataFrame, rows: Array | slice) -> Floats:
        """H, with no limits, for the regression that was set up on some rows of a table."""
        _, published = find_model(self.name)
        if published and published.column:
            return np.asarray(table[published.column].to_numpy(float)[rows])
        values = np.array([self.coefficients.get(name, np.nan) for name in _names(self.name)])
        values[_factors(self.name)] = np.log(values[_factors(self.name)])
        return regression.estimate(values)


def fit_model(name: str, table: pd.DataFrame, *, fit_on: Target = "clearness") -> FittedModel:
    """Fit a station model to a clean table, or take the published set of `model:set`.

    The table has `date`, `lat`, `ghi_mj_m2` and the model's inputs. Dates written `YYYY-MM`
    mark monthly means. Rows with a gap, or with H outside (0, H0], are left out. The squared
    error is minimised in H/H0 ("clearness") or in H ("irradiation").
    """
    model, published = find_model(name)
    if published:
        return FittedModel(name, dict(zip(model.coefficients, published.values, strict=True)))
    regression, _ = measured_rows(name, model_inputs(table), fit_on)
    return as_model(name, regression.solve(), len(regression.observed))


def as_model(name: str, solution: Solution | None, count: int) -> FittedModel:
    """Name the numbers of a solution that was found from `count` rows."""
    names = _names(name)
    if solution is None:
        needed = ROWS_PER_COEFFICIENT * len(names)
        raise CannotRunError(name, f"a fit needs {needed} rows that vary, and there are {count}")
    values = usable_values(name, solution)
    values[_factors(name)] = np.exp(values[_factors(name)])
    found = {one: float(value) for one, value in zip(names, values, strict=True)}
    found = {one: value for one, value in found.items() if not np.isnan(value)}
    return FittedModel(name, found, count, undetermined_names(name, solution))


def usable_values(name: str, solution: Solution) -> Floats:
    """A fit that saw no sunless day knows nothing of one: that coefficient is NaN, not zero."""
    unseen = solution.undetermined & (np.array(_names(name)) == SUNLESS)
    return np.where(unseen, np.nan, solution.values)


def undetermined_names(name: str, solution: Solution) -> tuple[str, ...]:
    """The coefficients that a rank-deficient fit holds at zero."""
    flagged = zip(_names(name), solution.undetermined, strict=True)
    return tuple(one for one, flag in flagged if flag and one != SUNLESS)


def measured_rows(name: str, table: pd.DataFrame, fit_on: Target) -> tuple[Regression, Array]:
    """The regression on the rows that have every input and a possible H, and their numbers."""
    regression, usable = set_up(name, table, fit_on)
    measured = (regression.observed > 0) & (regression.observed <= table["h0_mj_m2"].to_numpy())
    if not measured.any():
        raise CannotRunError(name, "no station has ghi_mj_m2 between 0 and H0")
    rows = np.flatnonzero(usable & measured)
    if len(rows) == 0:
        gaps = tuple(one for one in _inputs(name) if table.loc[measured, one].isna().any())
        wanted = _spell(gaps) if gaps else f"a possible {_spell(_inputs(name))}"
        raise CannotRunError(name, f"no station has ghi_mj_m2 together with {wanted}")
    return (regression if len(rows) == len(table) else regression.take(rows)), rows


def set_up(
    name: str, table: pd.DataFrame, fit_on: Target = "clearness"
) -> tuple[Regression, Array]:
    """The regression on every row of `model_inputs`, and which rows have all that it needs."""
    if fit_on not in get_args(Target):
        raise InputError(f"fit_on = {fit_on!r}: choose from {', '.join(get_args(Target))}.")
    model, published = find_model(name)
    if absent := tuple(one for one in _inputs(name) if one not in table or table[one].isna().all()):
        raise CannotRunError(name, f"no station has {_spell(absent)}")
    table = table.assign(**published.constants) if published else table
    ones = np.ones(len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = np.column_stack([ones * np.asarray(term, float) for term in model.terms(table)])
    if model.needs_sun:
        sunless = table["sunshine_fraction"].eq(0).to_numpy()
        terms = np.column_stack([np.where(sunless[:, None], 0, terms), sunless])
    reference = table[model.scale or "h0_mj_m2"].to_numpy(float)
    usable = np.isfinite(terms).all(axis=1) & (reference > 0)
    regression = Regression(
        np.where(usable[:, None], terms, 0),
        reference if model.scale and not (published and published.gives_irradiation) else ones,
        ones * np.asarray(table.get("ghi_mj_m2", np.nan), float),
        reference if fit_on == "clearness" else ones,
        model.power_law,
    )
    return regression, usable


def _names(name: str) -> tuple[str, ...]:
    model, _ = find_model(name)
    return (*model.coefficients, SUNLESS) if model.needs_sun else model.coefficients


def _factors(name: str) -> list[int]:
    """The coefficients that are fitted as their logarithm."""
    names = _names(name)
    factors = [place for place, one in enumerate(names) if place == 0 or one == SUNLESS]
    return factors if find_model(name)[0].power_law else []


def _inputs(name: str) -> tuple[str, ...]:
    model, published = find_model(name)
    return tuple(one for one in model.inputs if not published or one not in published.constants)


def _spell(inputs: tuple[str, ...]) -> str:
    if inputs == HOURLY_TERMS:
        return f"a whole day of hourly {', '.join(HOURLY_INPUTS)}"
    return ", ".join(inputs)
