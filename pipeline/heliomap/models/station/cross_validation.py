"""The station models' estimates of measurements that their fits did not see.

`validate_models` is the entry point, and `_validate_model` decides what is left out. A fold only
has to solve a regression again, which `Regression` does from QR factors. The satellite estimators
have a cross-validation of their own, because their folds also repeat a pick and a kriging.

The second half of the module is the baseline that a satellite has to beat: interpolation between
the stations that reported on a day. `find_break_even` finds the distance from a station at which
the satellite overtakes it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import (
    Estimates,
    ModelEstimates,
    StationDays,
    Validation,
    coefficient_table,
    combine_validations,
    folds_in_time,
)
from heliomap.models.station import fitting
from heliomap.models.station.fitting import CannotRunError, FitTarget, FittedModel, Regression
from heliomap.models.station.registry import find_model
from heliomap.physics.compiled import kernel
from heliomap.physics.distance import distance_km

INTERPOLATION = "interpolation"
"""The name of the baseline among the models."""
_NEIGHBOURS = 6
"""This many stations are enough to surround a place. Farther ones would have almost no weight."""
_MIN_DISTANCE_KM = 0.01
"""A nearer station counts as this far away, so that its weight stays finite."""
_RATIO_COLUMNS = {"ghi": ("ghi_mj_m2", "h0_mj_m2"), "sunshine": ("sunshine_h", "day_length_h")}
"""For each variable, the numerator and the denominator of the ratio that is interpolated."""
_STEPS_PER_KM = 10
"""`find_break_even` rounds distances to this many steps in a kilometre."""
_MAX_BANDS = 8
"""`find_break_even` reports the errors in at most this many bands of distance."""


def validate_models(
    table: pd.DataFrame,
    models: Iterable[str],
    *,
    holdout: Iterable[str] = (),
    fit_on: FitTarget = "clearness",
    per_station: bool = False,
    dates: Array | None = None,
) -> Validation:
    """Fit station models, and estimate the measurements with fits that have not seen them.

    Parameters
    ----------
    table : DataFrame
        A row for each station-day or each station-month: station_id, date, lat and lon [degrees],
        ghi_mj_m2 [MJ m-2 a day] and the models' inputs.
    models : iterable of str
        Names as `fit_model` takes them, or `INTERPOLATION`.
    holdout : iterable of str
        Stations that are estimated from the others. Without any, each station is left out in turn.
        If there is only one station, folds of its days are left out in turn.
    fit_on : {"clearness", "irradiation"}
        Whether the fits minimise the squared errors of H/H0 or those of H.
    per_station : bool
        True gives each station its own coefficients, and leaves out folds of its days. With a
        holdout, days are left out only at its stations, and the others are in sample.
    dates : ndarray of datetime64, optional
        The dates to score. The fits still use the whole table. By default all dates are scored.

    Returns
    -------
    Validation
        The estimates, and the coefficients from all calibration rows. A model that cannot run is
        listed in `skipped`, with the reason.

    Raises
    ------
    InputError
        If a name is unknown, a column that identifies or places the rows is missing, or a station
        has a date twice.
    """
    record = _StationRecord.from_table(fitting.model_inputs(table), tuple(holdout), dates)
    parts = []
    for name in dict.fromkeys(models):
        if name == INTERPOLATION:
            parts.append(_validate_interpolation(record))
            continue
        try:
            parts.append(_validate_model(name, record, fit_on, per_station))
        except CannotRunError as error:
            parts.append(Validation(skipped={name: error.reason}))
    validation = combine_validations(parts)
    findings = _merge_findings(validation.findings)
    present = record.days.station_ids[np.flatnonzero(np.bincount(record.scored_days.station))]
    if absent := sorted(set(record.holdout) - set(present)):
        text = f"The holdout names {', '.join(absent)}, with no measurement to score."
        findings += (Code.MODEL_IN_SAMPLE.warning(text),)
    estimates = replace(validation.estimates, monthly="monthly" in record.table)
    return replace(validation, estimates=estimates, findings=findings)


@dataclass(frozen=True)
class _StationRecord:
    """The whole station table, sorted by station and date, and the part of it that is scored."""

    table: pd.DataFrame
    days: StationDays
    """The rows of `table`."""
    holdout: tuple[str, ...]
    scored: Array
    """True on the rows of `table` that are scored. The following fields have only those rows."""
    scored_table: pd.DataFrame
    scored_days: StationDays
    observed: Floats
    """The measured H [MJ m-2], as one array that all models share."""

    @classmethod
    def from_table(cls, table: pd.DataFrame, holdout: tuple[str, ...], dates: Array | None) -> Self:
        fitting.require_columns(table, "station_id")
        days, positions = StationDays.from_table(table)
        if len(days) < len(table):
            problem = "the station table holds a station's date twice"
            raise InputError(f"{problem}. Keep one of the rows.")
        if (np.diff(positions) < 0).any():
            table = table.iloc[np.argsort(positions)]
        calendar, day = days.calendar
        scored = np.isin(calendar, calendar if dates is None else dates)[day]
        scored_table = table if scored.all() else table[scored]
        scored_days = days if scored.all() else days.take(scored)
        observed = np.asarray(scored_table.get("ghi_mj_m2", np.nan), float)
        return cls(table, days, holdout, scored, scored_table, scored_days, observed)


@dataclass(frozen=True)
class _UsableRows:
    """The rows of a record that have one model's inputs and a measurement."""

    regression: Regression
    days: StationDays
    scored: Array
    """True on the rows that are scored. The others are only fitted on."""
    tested: Array
    """True on the rows of the holdout's stations, or on all rows if there is no holdout."""

    def take(self, rows: Array) -> "_UsableRows":
        regression, days = self.regression.take(rows), self.days.take(rows)
        return _UsableRows(regression, days, self.scored[rows], self.tested[rows])

    def by_station(self) -> list[Array]:
        """Return the positions of each station's rows."""
        station = self.days.station
        return np.split(np.arange(len(station)), np.flatnonzero(np.diff(station)) + 1)


@dataclass(frozen=True)
class _ModelOutcome:
    """One model's estimates of its usable rows, and how they were obtained."""

    estimated: Floats
    held_out: Array
    fits: dict[str, FittedModel]
    """The fits to report, by the suffix of their coefficients' names: "" or "[station]"."""
    method: str
    """The words that complete the note "coefficients ..."."""
    undetermined: set[str] = field(default_factory=set)
    """The coefficients that some fold could not determine."""
    caveat: str | None = None
    """The text of a warning about these estimates."""


def _validate_model(
    name: str, record: _StationRecord, fit_on: FitTarget, per_station: bool
) -> Validation:
    """Cross-validate one model in the way that suits its rows, or raise `CannotRunError`."""
    regression, positions = fitting.measured_regression(name, record.table, fit_on)
    days = record.days.take(positions)
    tested = np.isin(days.station_ids, record.holdout or days.station_ids)[days.station]
    rows = _UsableRows(regression, days, record.scored[positions], tested)
    if not rows.scored.any():
        raise CannotRunError(name, "no station has ghi_mj_m2 and its inputs on a day with scenes")
    _, published = find_model(name)
    if published:
        model = fitting.fit_model(name, record.table)
        estimated = model.estimate(regression, record.table, positions)
        outcome = _ModelOutcome(estimated, tested, {"": model}, "published")
    elif per_station:
        outcome = _fit_each_station(name, rows)
    elif record.holdout:
        outcome = _fit_once(name, regression, tested)
    elif len(stations := rows.by_station()) > 1:
        outcome = _leave_groups_out(name, regression, stations, "station")
    else:
        outcome = _leave_days_out(name, rows)
        stations_with_ghi = record.days.station[record.table["ghi_mj_m2"].notna().to_numpy()]
        if stations_with_ghi.min() != stations_with_ghi.max():
            caveat = "only one station has its inputs, so its score holds for no other place"
            outcome = replace(outcome, caveat=outcome.caveat or caveat)
    return _to_validation(name, record, positions, outcome)


def _fit_once(name: str, regression: Regression, held_out: Array) -> _ModelOutcome:
    """Fit on the rows that are not held out, and estimate all rows."""
    if held_out.all():
        raise CannotRunError(name, "every station that has its inputs is in stations.holdout")
    solution = regression.take(~held_out).solve()
    fit = fitting.to_fitted_model(name, solution, int((~held_out).sum()))
    assert solution  # Without one, `to_fitted_model` has raised.
    estimated = regression.estimate(fitting.usable_values(name, solution))
    method = "fitted without the stations of the holdout"
    return _ModelOutcome(estimated, held_out, {"": fit}, method)


def _leave_groups_out(
    name: str, regression: Regression, groups: list[Array], unit: str
) -> _ModelOutcome:
    """Estimate each group of rows with a fit to all other rows. `unit` says what a group is."""
    estimated = np.full(len(regression.observed), np.nan)
    solutions = regression.solve_without_each(groups)
    fit = fitting.to_fitted_model(name, next(solutions), len(estimated))
    undetermined: set[str] = set()
    for rows, solution in zip(groups, solutions, strict=True):
        if solution:
            estimated[rows] = regression.take(rows).estimate(fitting.usable_values(name, solution))
            undetermined.update(fitting.undetermined_names(name, solution))
    method = f"fitted with each {unit} left out in turn"
    return _ModelOutcome(estimated, np.full(len(estimated), True), {"": fit}, method, undetermined)


def _leave_days_out(name: str, rows: _UsableRows) -> _ModelOutcome:
    """Leave out folds of one station's scored days.

    If that estimates fewer than half of those days, they are estimated in sample.
    """
    scored = np.flatnonzero(rows.scored)
    unscored_days = len(rows.scored) - len(scored)
    unit, folds = folds_in_time(rows.days.dates[scored], unscored_days)
    outcome = _leave_groups_out(name, rows.regression, [scored[fold] for fold in folds], unit)
    if unscored_days and len(folds) == 1:
        outcome = replace(outcome, method="fitted on the record without the days that are scored")
    if 2 * np.isfinite(outcome.estimated).sum() >= len(scored):
        return outcome
    outcome = _fit_once(name, rows.regression, held_out=np.full(len(rows.scored), False))
    caveat = "a station has too few rows to leave some out, so they are in sample"
    return replace(outcome, method="fitted in sample", caveat=caveat)


def _fit_each_station(name: str, rows: _UsableRows) -> _ModelOutcome:
    """Give each station its own fit. Days are left out at tested stations; others are in sample."""
    estimated, held_out = np.full(len(rows.days), np.nan), np.full(len(rows.days), False)
    outcomes = {}
    for positions in rows.by_station():
        station = rows.take(positions)
        try:
            if station.tested[0] and station.scored.any():
                outcome = _leave_days_out(name, station)
            else:
                outcome = _fit_once(name, station.regression, np.full(len(positions), False))
        except CannotRunError:
            continue  # Its rows stay without an estimate, which `_to_validation` reports.
        estimated[positions], held_out[positions] = outcome.estimated, outcome.held_out
        outcomes[station.days.station_ids[station.days.station[0]]] = outcome
    methods = sorted({outcome.method for outcome in outcomes.values() if outcome.held_out.any()})
    return _ModelOutcome(
        estimated,
        held_out,
        fits={f"[{station_id}]": outcome.fits[""] for station_id, outcome in outcomes.items()},
        method=f"of each station {' or '.join(methods) or 'fitted in sample'}",
        undetermined={term for outcome in outcomes.values() for term in outcome.undetermined},
        caveat=next((outcome.caveat for outcome in outcomes.values() if outcome.caveat), None),
    )


def _to_validation(
    name: str, record: _StationRecord, positions: Array, outcome: _ModelOutcome
) -> Validation:
    """Spread an outcome over the record's scored rows, and add its coefficients and findings.

    `positions` says where the outcome's rows lie in the record's table.
    """
    estimated, held_out = np.full(len(record.days), np.nan), np.full(len(record.days), False)
    estimated[positions], held_out[positions] = outcome.estimated, outcome.held_out
    estimated = estimated.clip(0, record.table["h0_mj_m2"].to_numpy())[record.scored]
    has_estimate = np.isfinite(estimated)
    if not has_estimate.any():
        raise CannotRunError(name, _why_no_estimate(name))
    columns = ModelEstimates(record.observed, estimated, held_out[record.scored] & has_estimate)

    problems = [outcome.caveat] if outcome.caveat else []
    wanted = np.count_nonzero(record.scored[positions])
    if lost := wanted - np.count_nonzero(has_estimate):
        cause = _why_no_estimate(name)
        problems.append(f"{lost} of {wanted} rows have no estimate, because {cause}")
    undetermined = outcome.undetermined.union(*(fit.undetermined for fit in outcome.fits.values()))
    if undetermined:
        problems.append(
            f"a fit is rank-deficient: the inputs vary too little to determine "
            f"{', '.join(sorted(undetermined))}, held at zero there"
        )
    if not columns.held_out.any() and not outcome.caveat:
        problems.append("no station of stations.holdout has its inputs, so nothing is held out")
    warnings = [Code.MODEL_DOUBT.warning(f"{problem}.", place=name) for problem in problems]
    note = Code.MODEL_METHOD.note(f"coefficients {outcome.method}.", place=name)

    coefficients = coefficient_table(
        ("ghi", name, "all", coefficient + suffix, value, fit.n)
        for suffix, fit in outcome.fits.items()
        for coefficient, value in fit.coefficients.items()
    )
    estimates = Estimates(record.scored_days, {("ghi", name): columns})
    return Validation(estimates, coefficients, findings=(*warnings, note))


def _why_no_estimate(name: str) -> str:
    """Say why a row that has a model's inputs can be left without an estimate."""
    model, published = find_model(name)
    if not model.needs_sun:
        return "too few other rows remain to fit on"
    if published:
        return "the formula is undefined on a sunless day"
    return "too few other rows remain to fit on, or none that is sunless"


def _merge_findings(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """Merge the findings that differ only in their model, and start each text with the models."""
    models: dict[Finding, list[str]] = {}
    for finding in findings:
        models.setdefault(replace(finding, place=""), []).append(finding.place)
    return tuple(
        replace(finding, text=f"{', '.join(names)}: {finding.text}", place=", ".join(names))
        for finding, names in models.items()
    )


def _validate_interpolation(record: _StationRecord) -> Validation:
    """Estimate each station's H/H0 and s/S from its neighbours, by inverse squared distance.

    A station never informs itself, and a station of the holdout informs no other.
    """
    table, rows = record.scored_table, record.scored_days
    fitting.require_columns(table, "lon")
    lat, lon = np.zeros((2, len(rows.station_ids)))
    lat[rows.station], lon[rows.station] = table["lat"], table["lon"]
    distances = distance_km(lat[:, None], lon[:, None], lat, lon)
    in_holdout = np.isin(rows.station_ids, record.holdout)
    distances[:, in_holdout] = np.inf
    np.fill_diagonal(distances, np.inf)
    tested = in_holdout[rows.station] if record.holdout else True
    models = {}
    for variable, (column, limit_column) in _RATIO_COLUMNS.items():
        if column not in table:
            continue
        observed, limit = table[column].to_numpy(float), table[limit_column].to_numpy(float)
        observed_ratio = observed / np.where(limit > 0, limit, np.nan)
        ratio, nearest = _interpolate(rows, observed_ratio, distances)
        has_estimate = np.isfinite(ratio)
        if has_estimate.any():
            models[variable, INTERPOLATION] = ModelEstimates(
                observed, ratio * limit, has_estimate & tested, distance_km=nearest
            )
    reason = "no station shares a date and a variable with another that may be used"
    return Validation(Estimates(rows, models), skipped={} if models else {INTERPOLATION: reason})


def _interpolate(rows: StationDays, ratios: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """Return each row's weighted mean of its neighbours, and the distance to the nearest [km].

    `distances` (stations, stations) is infinite where the second station may not inform the first.
    Both results are NaN on a row that has no ratio itself, or no neighbour with one.
    """
    dates, day = rows.calendar
    by_station = np.full((len(rows.station_ids), len(dates)), np.nan)
    by_station[rows.station, day] = ratios
    means, nearest = np.full((2, len(rows)), np.nan)
    order = np.argsort(distances, axis=1, kind="stable")
    station = rows.station.astype(np.int64)
    _weighted_means(by_station, station, day, distances, order, means, nearest)
    return means, nearest


@kernel
def _weighted_means(
    ratios: Floats,
    station: Array,
    day: Array,
    distances: Floats,
    order: Array,
    means: Floats,
    nearest: Floats,
) -> None:
    """Fill `means` and `nearest`. `order` lists each station's neighbours, the nearest first."""
    for row in range(len(station)):
        target = station[row]
        if np.isnan(ratios[target, day[row]]):
            continue
        count, weighted_sum, weight_sum = 0, 0.0, 0.0
        for rank in range(len(order)):
            neighbour = order[target, rank]
            ratio, distance = ratios[neighbour, day[row]], distances[target, neighbour]
            if count == _NEIGHBOURS or np.isinf(distance):
                break
            if not np.isnan(ratio):
                if count == 0:
                    nearest[row] = distance
                weight = 1 / max(distance, _MIN_DISTANCE_KM) ** 2
                weighted_sum += weight * ratio
                weight_sum += weight
                count += 1
        means[row] = weighted_sum / weight_sum


@dataclass(frozen=True)
class BreakEven:
    """The distances from a station between which a satellite model overtakes interpolation."""

    model: str
    interpolation_up_to_km: float | None
    """None if the satellite wins from the shortest distance in the network."""
    satellite_from_km: float | None
    """None if interpolation wins up to the longest distance in the network."""
    near_count: int
    """The number of station-days within `interpolation_up_to_km`."""
    bands: pd.DataFrame
    """A row for each band of distance, the nearest first: distance_km (the band's mean), n,
    interpolation_rmse and satellite_rmse."""


def find_break_even(estimates: Estimates, model: str, variable: str = "ghi") -> BreakEven | None:
    """Find the distance from the nearest station beyond which a model beats interpolation.

    It is the distance at which a switch from interpolation to the model leaves the least squared
    error, on the held-out station-days that both share. Nothing is extrapolated, so the answer is
    a bracket between two distances that occur in the network.

    Parameters
    ----------
    estimates : Estimates
        The estimates of the model and of `INTERPOLATION`.
    model : str
        The name of a satellite model, such as "satellite-linear".
    variable : {"ghi", "sunshine"}
        The variable to compare on.

    Returns
    -------
    BreakEven or None
        Distances in [km], and errors in [MJ m-2] or [h]. None if the two share no held-out row.
    """
    satellite = estimates.models.get((variable, model))
    baseline = estimates.models.get((variable, INTERPOLATION))
    if satellite is None or baseline is None or baseline.distance_km is None:
        return None
    shared = satellite.held_out & baseline.held_out
    if not shared.any():
        return None
    # Sums for each step of distance that occurs. The index of the table is the step.
    distance = baseline.distance_km[shared]
    step = np.rint(distance * _STEPS_PER_KM).astype(int)
    columns = {"distance_km": np.bincount(step, distance), "n": np.bincount(step)}
    for name, values in ((model, satellite), (INTERPOLATION, baseline)):
        columns[name] = np.bincount(step, (values.estimated - values.observed)[shared] ** 2)
    sums = pd.DataFrame(columns)[columns["n"] > 0]
    # The squared error that interpolation saves if it is used for the first 0, 1, 2 ... steps.
    saved = np.append(0, (sums[model] - sums[INTERPOLATION]).cumsum())
    switch = int(saved.argmax())

    # The bands hold about equal numbers of station-days.
    quantile = (sums["n"].cumsum() - sums["n"] / 2) / sums["n"].sum()
    band_sums = sums.groupby((quantile * _MAX_BANDS).astype(int)).sum().reset_index(drop=True)
    bands = {
        "distance_km": band_sums["distance_km"] / band_sums["n"],
        "n": band_sums["n"],
        "interpolation_rmse": np.sqrt(band_sums[INTERPOLATION] / band_sums["n"]),
        "satellite_rmse": np.sqrt(band_sums[model] / band_sums["n"]),
    }
    up_to_km = float(sums.index[switch - 1] / _STEPS_PER_KM) if switch else None
    from_km = float(sums.index[switch] / _STEPS_PER_KM) if switch < len(sums) else None
    near_count = int(sums["n"].iloc[:switch].sum())
    return BreakEven(model, up_to_km, from_km, near_count, pd.DataFrame(bands))
