"""Fits and applies the station models. The same code serves all of them.

`fit_model` is the public entry point, and returns a `FittedModel`. It works in three steps:

1. `model_inputs` adds the derived columns to a station table, such as H0 and s/S.
2. `measured_regression` turns the model's terms and the measurements into a `Regression`.
3. The regression is solved by least squares. A term that the data cannot determine is held at zero
   and reported. The regression can also refit quickly without some rows, for cross-validation.

`add_sun_columns` and `monthly_means`, at the end of the module, prepare station tables for the
models.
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
from heliomap.physics.averaging import MAX_MISSING_RUN, is_month_incomplete

FitTarget: TypeAlias = Literal["clearness", "irradiation"]
"""Whether a fit minimises the squared errors of H/H0 or those of H."""

_SUNLESS = "sunless"
"""The coefficient that stands for H/H0 on sunless days, where a formula would take log(0)."""
_ROWS_PER_COEFFICIENT = 2
"""A fit needs at least this many rows for each coefficient."""
_RANK_TOLERANCE = 1e-7
"""A term adds nothing if earlier terms give all but this share of it. R's lm has the same limit."""
_MAX_STEPS = 50
_STEP_TOLERANCE = 1e-6
"""The fit of a power law stops when no coefficient changes by more, or after `_MAX_STEPS` steps."""
_MAX_EXPONENT = 50
"""This limit keeps a trial step in the fit of a power law from overflowing."""
_SUNSHINE_EXCESS_H = 0.5
"""Refraction and the sun's width lengthen the geometric day by about this much."""
_MEAN_DAYS = np.array([17, 47, 75, 105, 135, 162, 198, 228, 258, 288, 318, 344]) - 0.25
"""Klein's (1977) days of the year, whose H0 is the month's mean. They and the published monthly
coefficients go with Cooper's declination, which is that of FAO-56 a quarter of a day earlier."""


class CannotRunError(InputError):
    """The table lacks what a model needs. A comparison skips the model and gives this reason."""

    def __init__(self, model: str, reason: str) -> None:
        super().__init__(model, reason)
        self.model, self.reason = model, reason

    def __str__(self) -> str:
        return f"{self.model}: {self.reason}."


@dataclass(frozen=True)
class FittedModel:
    """A station model with its coefficients, fitted or published. `fit_model` returns it.

    Attributes
    ----------
    name : str
        The name that was given to `fit_model`.
    coefficients : mapping of str to float
        The coefficients, by their names in docs/station-models.md. A fit that takes the logarithm
        of sunshine also has "sunless", the H/H0 of days without sunshine, if it saw such a day.
    n : int
        The number of rows that were fitted on. 0 for a published set.
    undetermined : tuple of str
        The coefficients whose terms add nothing to the earlier terms in these rows, such as the
        elevation at a single station. They are held at zero.
    """

    name: str
    coefficients: Mapping[str, float]
    n: int = 0
    undetermined: tuple[str, ...] = ()

    def predict(self, table: pd.DataFrame) -> pd.Series:
        """Estimate the daily irradiation of each row of a station table.

        Parameters
        ----------
        table : DataFrame
            The columns date, lat [degrees north] and the model's inputs, as for `fit_model`. It
            needs no measured irradiation.

        Returns
        -------
        Series, shape (rows,)
            H [MJ m-2 a day] within [0, H0], named "ghi_mj_m2" and on the index of the table. It is
            NaN where an input is missing or impossible, or where the formula is undefined.

        Raises
        ------
        InputError
            If a column is absent, an input is missing in all rows, or the table mixes months and
            days.
        """
        table = model_inputs(table)
        regression, usable = _build_regression(self.name, table)
        estimate = np.where(usable, self.estimate(regression, table, slice(None)), np.nan)
        estimate = estimate.clip(0, table["h0_mj_m2"].to_numpy())
        return pd.Series(estimate, table.index, name="ghi_mj_m2")

    def estimate(
        self, regression: "Regression", table: pd.DataFrame, rows: Array | slice
    ) -> Floats:
        """Return H [MJ m-2] without limits, for a regression built on some rows of a table.

        This serves the cross-validation. Users call `predict`.
        """
        _, published = find_model(self.name)
        if published and published.column:
            return np.asarray(table[published.column].to_numpy(float)[rows])
        names = _coefficient_names(self.name)
        values = np.array([self.coefficients.get(name, np.nan) for name in names])
        logarithmic = _logarithmic_positions(self.name)
        values[logarithmic] = np.log(values[logarithmic])
        return regression.estimate(values)


def fit_model(name: str, table: pd.DataFrame, *, fit_on: FitTarget = "clearness") -> FittedModel:
    """Fit a station model of daily irradiation H, or take a published set of its coefficients.

    One fit by least squares pools all rows, whatever their station. It leaves out the rows that
    lack an input, whose sunshine duration is impossible, or whose H lies outside (0, H0].

    Parameters
    ----------
    name : str
        A model of docs/station-models.md, such as "angstrom-linear". "model:set" takes a published
        set, such as "angstrom-linear:fao", and "model:fitted" forces a fit. A name alone is
        fitted, unless the model's default is a published set.
    table : DataFrame
        A row for each station-day, as `read_stations` returns it. It needs the columns date, lat
        [degrees north], ghi_mj_m2 [MJ m-2 a day] and the model's inputs: for example, sunshine_h
        [h], or tmin_c and tmax_c [°C]. Dates that are text in the form YYYY-MM mark monthly means
        of daily values. "angstrom-original" also needs clear_sky_mj_m2 [MJ m-2 a day], and the
        hourly models need daily sums of their terms. `read_stations` gives neither, but
        `heliomap compare` computes both. A published set uses neither `table` nor `fit_on`.
    fit_on : {"clearness", "irradiation"}, default "clearness"
        "clearness" minimises the squared errors of H/H0, as in the literature (of H/H_clear for
        "angstrom-original"). "irradiation" minimises those of H, which gives bright months more
        weight.

    Returns
    -------
    FittedModel
        The coefficients, with a method `predict` that applies them to a table.

    Raises
    ------
    InputError
        If the name is unknown. For a fit, also if `fit_on` is unknown, a column is missing, the
        table mixes months and days, or fewer than two rows for each coefficient are usable.

    References
    ----------
    FAO-56, for H0 and the day length.
    Klein (1977), for the day that stands for a month.
    docs/station-models.md has each model's formula and published sets.

    Examples
    --------
    >>> days = heliomap.read_stations("sites.csv", "daily.csv")
    >>> model = heliomap.fit_model("angstrom-linear", days)
    >>> list(model.coefficients)
    ['a', 'b']
    >>> scores = heliomap.score(days["ghi_mj_m2"], model.predict(days))
    """
    model, published = find_model(name)
    if published:
        return FittedModel(name, dict(zip(model.coefficients, published.values, strict=True)))
    regression, _ = measured_regression(name, model_inputs(table), fit_on)
    return to_fitted_model(name, regression.solve(), len(regression.observed))


@dataclass(frozen=True)
class Solution:
    """The solution of a `Regression`. Both arrays have the shape (terms,)."""

    values: Floats
    undetermined: Array
    """True for the values that the data cannot determine. They are held at zero."""


@dataclass(frozen=True)
class Regression:
    """A least-squares problem: observed = scale * (terms @ values).

    For a power law, it is observed = scale * exp(terms @ values). `terms` has the shape
    (rows, terms), and the other arrays have (rows,).
    """

    terms: Floats
    scale: Floats
    observed: Floats
    """The measured H [MJ m-2]."""
    divisor: Floats
    """The errors are divided by this before they are squared."""
    power_law: bool

    def take(self, rows: Array) -> "Regression":
        """Select rows by a mask or by their positions."""
        columns = self.terms, self.scale, self.observed, self.divisor
        terms, scale, observed, divisor = (column[rows] for column in columns)
        return Regression(terms, scale, observed, divisor, self.power_law)

    def estimate(self, values: Floats) -> Floats:
        """Return each row's H [MJ m-2]. It is NaN on the rows that need a value which is NaN."""
        unknown = np.isnan(values)
        total = self.terms @ np.where(unknown, 0, values)
        total[self.terms[:, unknown].any(axis=1)] = np.nan
        with np.errstate(over="ignore"):
            return np.asarray(self.scale * (np.exp(total) if self.power_law else total))

    def solve(self) -> Solution | None:
        """Solve on all rows. None if they are too few, or do not even determine the first value."""
        return self._solve_system(self._linear_system(), len(self.observed))

    def solve_without_each(self, groups: list[Array]) -> Iterator[Solution | None]:
        """Yield the solution from all rows, and then that without each group of row positions."""
        # The triangular factor of a group's QR decomposition stands for all its rows, so a refit
        # costs almost nothing.
        system = self._linear_system()
        row_count, width = system.shape
        ungrouped = np.full(row_count, True)
        for rows in groups:
            ungrouped[rows] = False
        factors = np.zeros((len(groups) + 1, width, width))
        for factor, rows in zip(factors, [*groups, ungrouped], strict=True):
            triangle = np.linalg.qr(system[rows], mode="r")
            factor[: len(triangle)] = triangle
        yield self._solve_system(factors.reshape(-1, width), row_count)
        for left_out, rows in enumerate(groups):
            others = np.delete(factors, left_out, axis=0).reshape(-1, width)
            yield self._solve_system(others, row_count - len(rows), rows)

    def _linear_system(self) -> Floats:
        """Return the matrix [terms | target]. For a power law, it is the fit to logarithms."""
        if self.power_law:
            return np.column_stack([self.terms, np.log(self.observed / self.scale)])
        rows = np.column_stack([self.terms * self.scale[:, None], self.observed])
        return np.asarray(rows / self.divisor[:, None])

    def _solve_system(
        self, system: Floats, row_count: int, left_out: Array | None = None
    ) -> Solution | None:
        """Solve a system that stands for `row_count` rows: all rows but those of `left_out`."""
        if row_count < _ROWS_PER_COEFFICIENT * self.terms.shape[1]:
            return None
        solution = _least_squares(system)
        if solution.undetermined[0]:
            return None
        return self._refine_power_law(solution, left_out) if self.power_law else solution

    def _refine_power_law(self, start: Solution, left_out: Array | None) -> Solution:
        """Refine the fit to logarithms by Gauss-Newton. Alone, it would underestimate the mean."""
        free = ~start.undetermined
        values = start.values.copy()
        weights = 1 / self.divisor
        if left_out is not None:
            weights[left_out] = 0
        terms = np.ascontiguousarray(self.terms[:, free].T)
        scale, target = self.scale * weights, self.observed * weights

        def evaluate(trial: Floats) -> tuple[Floats, float]:
            fitted = scale * np.exp(np.minimum(trial @ terms, _MAX_EXPONENT))
            return fitted, float(np.sum((target - fitted) ** 2))

        fitted, cost = evaluate(values[free])
        for _ in range(_MAX_STEPS):
            slopes = terms * fitted
            step = np.linalg.lstsq(slopes @ slopes.T, slopes @ (target - fitted), rcond=None)[0]
            # Halve the step until it does not raise the cost.
            previous_cost = cost
            while np.abs(step).max() > _STEP_TOLERANCE:
                fitted, cost = evaluate(values[free] + step)
                if cost <= previous_cost:
                    break
                step /= 2
            values[free] += step
            if np.abs(step).max() <= _STEP_TOLERANCE:
                break
        return replace(start, values=values)


def _least_squares(system: Floats) -> Solution:
    """Solve [terms | target], dropping each term that adds nothing to the terms before it."""
    term_count = system.shape[1] - 1
    # Rows of zeros change no solution, and make sure that the triangular factor is complete.
    system = np.vstack([system, np.zeros((term_count, term_count + 1))])
    norms = np.linalg.norm(system, axis=0)
    kept = list(range(term_count))
    while True:
        factor = np.asarray(np.linalg.qr(system[:, [*kept, term_count]], mode="r"))[: len(kept)]
        dependent = np.abs(factor.diagonal()) <= _RANK_TOLERANCE * norms[kept]
        if not dependent.any():
            break
        del kept[dependent.argmax()]
    values = np.zeros(term_count)
    values[kept] = np.linalg.solve(factor[:, :-1], factor[:, -1])
    return Solution(values, np.array([term not in kept for term in range(term_count)]))


def to_fitted_model(name: str, solution: Solution | None, row_count: int) -> FittedModel:
    """Name the coefficients of a solution, or raise `CannotRunError` if there is no solution."""
    names = _coefficient_names(name)
    if solution is None:
        needed = _ROWS_PER_COEFFICIENT * len(names)
        reason = f"a fit needs {needed} rows that vary, and there are {row_count}"
        raise CannotRunError(name, reason)
    values = usable_values(name, solution)
    logarithmic = _logarithmic_positions(name)
    values[logarithmic] = np.exp(values[logarithmic])
    pairs = zip(names, values, strict=True)
    coefficients = {key: float(value) for key, value in pairs if not np.isnan(value)}
    return FittedModel(name, coefficients, row_count, undetermined_names(name, solution))


def usable_values(name: str, solution: Solution) -> Floats:
    """Return a solution's values, with NaN for "sunless" if the fit saw no sunless day.

    Such a fit knows nothing about sunless days, so it must not estimate them as zero.
    """
    unseen = solution.undetermined & (np.array(_coefficient_names(name)) == _SUNLESS)
    return np.where(unseen, np.nan, solution.values)


def undetermined_names(name: str, solution: Solution) -> tuple[str, ...]:
    """Return the names of the coefficients that a rank-deficient fit holds at zero."""
    flags = zip(_coefficient_names(name), solution.undetermined, strict=True)
    return tuple(key for key, is_undetermined in flags if is_undetermined and key != _SUNLESS)


def measured_regression(
    name: str, table: pd.DataFrame, fit_on: FitTarget
) -> tuple[Regression, Array]:
    """Build the regression on the rows that have all inputs and a possible measurement of H.

    `table` is a result of `model_inputs`. The positions of those rows in it are returned too.
    """
    regression, usable = _build_regression(name, table, fit_on)
    measured = (regression.observed > 0) & (regression.observed <= table["h0_mj_m2"].to_numpy())
    if not measured.any():
        raise CannotRunError(name, "no station has ghi_mj_m2 between 0 and H0")
    rows = np.flatnonzero(usable & measured)
    if len(rows) == 0:
        inputs = _required_inputs(name)
        gaps = tuple(column for column in inputs if table.loc[measured, column].isna().any())
        wanted = _describe_inputs(gaps) if gaps else f"a possible {_describe_inputs(inputs)}"
        raise CannotRunError(name, f"no station has ghi_mj_m2 together with {wanted}")
    return (regression if len(rows) == len(table) else regression.take(rows)), rows


def _build_regression(
    name: str, table: pd.DataFrame, fit_on: FitTarget = "clearness"
) -> tuple[Regression, Array]:
    """Build the regression on all rows of `model_inputs`, and mark those that have all inputs."""
    if fit_on not in get_args(FitTarget):
        raise InputError(f"fit_on = {fit_on!r}: choose from {', '.join(get_args(FitTarget))}.")
    model, published = find_model(name)
    inputs = _required_inputs(name)
    absent = tuple(column for column in inputs if column not in table or table[column].isna().all())
    if absent:
        raise CannotRunError(name, f"no station has {_describe_inputs(absent)}")
    table = table.assign(**published.constants) if published else table
    ones = np.ones(len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = np.column_stack([ones * np.asarray(term, float) for term in model.terms(table)])
    if model.needs_sun:
        sunless = table["sunshine_fraction"].eq(0).to_numpy()
        terms = np.column_stack([np.where(sunless[:, None], 0, terms), sunless])
    reference = table[model.scale or "h0_mj_m2"].to_numpy(float)
    usable = np.isfinite(terms).all(axis=1) & (reference > 0)
    gives_ratio = model.scale and not (published and published.gives_irradiation)
    regression = Regression(
        terms=np.where(usable[:, None], terms, 0),
        scale=reference if gives_ratio else ones,
        observed=ones * np.asarray(table.get("ghi_mj_m2", np.nan), float),
        divisor=reference if fit_on == "clearness" else ones,
        power_law=model.power_law,
    )
    return regression, usable


def _coefficient_names(name: str) -> tuple[str, ...]:
    """Return the name of the coefficient of each term in a model's regression."""
    model, _ = find_model(name)
    return (*model.coefficients, _SUNLESS) if model.needs_sun else model.coefficients


def _logarithmic_positions(name: str) -> list[int]:
    """Return the positions of a power law's factors, which the regression holds as logarithms."""
    names = _coefficient_names(name)
    factors = [index for index, key in enumerate(names) if index == 0 or key == _SUNLESS]
    return factors if find_model(name)[0].power_law else []


def _required_inputs(name: str) -> tuple[str, ...]:
    """Return a model's input columns, without those that its published set replaces."""
    model, published = find_model(name)
    constants = published.constants if published else {}
    return tuple(column for column in model.inputs if column not in constants)


def _describe_inputs(inputs: tuple[str, ...]) -> str:
    if inputs == HOURLY_TERMS:
        return f"a whole day of hourly {', '.join(HOURLY_INPUTS)}"
    return ", ".join(inputs)


def model_inputs(table: pd.DataFrame) -> pd.DataFrame:
    """Add the derived columns that the models' terms use to a station table.

    These are the columns of `add_sun_columns`, sunshine_fraction (s/S, NaN where the duration is
    impossible) and tmean_c (the middle of the extremes, where it is not given).
    """
    if not {"day_of_year", "h0_mj_m2", "day_length_h"} <= set(table.columns):
        table = add_sun_columns(table, monthly=_has_monthly_dates(table))
    if "sunshine_h" in table:
        hours, day_length = table["sunshine_h"].astype(float), table["day_length_h"]
        possible = hours.between(0, day_length + _SUNSHINE_EXCESS_H) & (day_length > 0)
        table = table.assign(sunshine_fraction=(hours / day_length).clip(upper=1).where(possible))
    if "tmin_c" in table and "tmax_c" in table:
        middle = (table["tmin_c"] + table["tmax_c"]) / 2
        table = table.assign(tmean_c=table.get("tmean_c", middle).fillna(middle))
    return table


def _has_monthly_dates(table: pd.DataFrame) -> bool:
    """Return whether the dates are text in the form YYYY-MM. Raises if only some of them are."""
    dates_are_text = "date" in table and table["date"].dtype.kind == "O"
    if table.empty or not dates_are_text:
        return False
    is_month = table["date"].astype(str).str.fullmatch(r"\d{4}-\d\d").to_numpy()
    if is_month.any() and not is_month.all():
        raise InputError("the station table mixes months and days. Fit them separately.")
    return bool(is_month.all())


def require_columns(table: pd.DataFrame, *names: str) -> None:
    """Raise an `InputError` if the table lacks one of the columns."""
    for name in names:
        if name not in table:
            raise InputError(f"the station table has no column {name!r}. Add it.")


def add_sun_columns(table: pd.DataFrame, *, monthly: bool = False) -> pd.DataFrame:
    """Add the day of the year, H0 and the day length to a station table.

    Parameters
    ----------
    table : DataFrame
        A table with the columns date (timestamps or ISO 8601 text) and lat [degrees north].
    monthly : bool
        True if the rows are monthly means. Each row then gets the sun of its month's mean day.

    Returns
    -------
    DataFrame
        A copy with date as timestamps, and with day_of_year, h0_mj_m2 [MJ m-2] and day_length_h
        [h]. Monthly means are marked by a further column, monthly.

    References
    ----------
    FAO-56, for H0 and the day length. Klein (1977), for the mean days.
    """
    require_columns(table, "date", "lat")
    table = table.assign(monthly=True) if monthly else table
    dates = pd.to_datetime(table["date"], format="ISO8601")
    day_of_year = _MEAN_DAYS[dates.dt.month - 1] if monthly else sun.day_of_year(dates.to_numpy())
    # A long record has many rows but few latitudes and days. The sun is then computed for each
    # combination of those, and looked up for the rows.
    lat_index, lats = pd.factorize(table["lat"].to_numpy(float), use_na_sentinel=False)
    day_index, days = pd.factorize(day_of_year, use_na_sentinel=False)
    rows: tuple[Array | slice, ...]
    if len(lats) * len(days) > len(table):
        lat, day, rows = lats[lat_index], day_of_year, (slice(None),)
    else:
        lat, day, rows = lats[:, None], days, (lat_index, day_index)
    h0 = sun.extraterrestrial_irradiation(lat, day)[rows]
    day_length = sun.day_length(lat, day)[rows]
    return table.assign(date=dates, day_of_year=day_of_year, h0_mj_m2=h0, day_length_h=day_length)


def monthly_means(days: pd.DataFrame) -> pd.DataFrame:
    """Average each station's daily values by month.

    Parameters
    ----------
    days : DataFrame
        A row for each station-day, with station_id, date (timestamps) and numeric columns.

    Returns
    -------
    DataFrame
        A row for each station and month, dated the first of the month, with the same columns and
        units. A mean is NaN if the month lacks more than 10 of its days, or more than 4 in a row.
    """
    if days.empty:
        return days
    values = days.drop(columns=["station_id", "date"]).astype(float)
    month = days["date"] - pd.to_timedelta(days["date"].dt.day - 1, unit="D")
    groups = values.groupby([days["station_id"], month.astype(days["date"].dtype)])
    means = groups.mean()
    month_length = means.index.get_level_values("date").days_in_month.to_numpy()
    group_and_day = groups.ngroup().to_numpy(), days["date"].dt.day.to_numpy() - 1
    for name in values:
        # Every day of a month is missing, unless a row has a value for it.
        missing = np.arange(31) < month_length[:, None]
        missing[group_and_day] = values[name].isna()
        windows = np.lib.stride_tricks.sliding_window_view(missing, MAX_MISSING_RUN + 1, axis=1)
        incomplete = is_month_incomplete(missing.sum(axis=1), windows.sum(axis=2).max(axis=1))
        means[name] = means[name].mask(incomplete)
    return means.reset_index()
