"""Scoring station models on measurements that their fits did not see."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays
from heliomap.models.interpolation import INTERPOLATION, validate_interpolation
from heliomap.models.station.fitting import (
    CannotRunError,
    FittedModel,
    Target,
    as_model,
    fit_model,
    measured_rows,
    undetermined_names,
    usable_values,
)
from heliomap.models.station.inputs import model_inputs, require_columns
from heliomap.models.station.registry import find_model
from heliomap.models.station.regression import Regression, Solution
from heliomap.models.validation import Validation, coefficient_table, combine, folds_in_time


@dataclass(frozen=True)
class _StationRecord:
    """The whole table in order, and the part of it that is scored."""

    table: pd.DataFrame
    days: StationDays
    holdout: tuple[str, ...]
    scored: Array
    scored_table: pd.DataFrame
    rows: StationDays
    observed: Floats

    @classmethod
    def of(cls, table: pd.DataFrame, holdout: tuple[str, ...], dates: Array | None) -> Self:
        require_columns(table, "station_id")
        days, places = StationDays.of(table)
        if len(days) < len(table):
            raise InputError(
                "the station table holds a station's date twice. Keep one of the rows."
            )
        if (np.diff(places) < 0).any():
            table = table.iloc[np.argsort(places)]
        calendar, day = days.calendar
        scored = np.isin(calendar, calendar if dates is None else dates)[day]
        part, rows = (table, days) if scored.all() else (table[scored], days.take(scored))
        observed = np.asarray(part.get("ghi_mj_m2", np.nan), float)
        return cls(table, days, holdout, scored, part, rows, observed)


@dataclass(frozen=True)
class _UsableRows:
    """The rows that have a model's inputs and a measurement."""

    regression: Regression
    days: StationDays
    scored: Array
    """The others are only fitted on."""
    tested: Array
    """Those of the stations that may be held out."""

    def take(self, rows: Array) -> "_UsableRows":
        regression, days = self.regression.take(rows), self.days.take(rows)
        return _UsableRows(regression, days, self.scored[rows], self.tested[rows])

    def by_station(self) -> list[Array]:
        station = self.days.station
        return np.split(np.arange(len(station)), np.flatnonzero(np.diff(station)) + 1)


@dataclass(frozen=True)
class _ModelOutcome:
    """One model's estimates for some rows, and how they came about."""

    estimated: Floats
    held_out: Array
    fits: dict[str, FittedModel]
    """By the suffix that their coefficients' names get."""
    method: str
    undetermined: set[str] = field(default_factory=set)
    caveat: str | None = None


def validate_models(
    table: pd.DataFrame,
    models: Iterable[str],
    *,
    holdout: Iterable[str] = (),
    fit_on: Target = "clearness",
    per_station: bool = False,
    dates: Array | None = None,
) -> Validation:
    """Fit and cross-validate models on a clean table with station_id, date, lat and lon.

    The stations of `holdout` are estimated from the others; without any, each station is left
    out in turn. A lone station, and each station under `per_station`, is validated in time. With
    `dates`, the whole table is fitted on and only those are scored. A model that cannot run is
    listed in `skipped` with the reason.
    """
    record = _StationRecord.of(model_inputs(table), tuple(holdout), dates)
    parts = []
    for name in dict.fromkeys(models):
        if name == INTERPOLATION:
            require_columns(table, "lon")
            parts.append(validate_interpolation(record.scored_table, record.rows, record.holdout))
            continue
        try:
            parts.append(_validate(name, record, fit_on, per_station))
        except CannotRunError as error:
            parts.append(Validation(skipped={name: error.reason}))
    found = combine(parts)
    findings = _merged(found.findings)
    present = record.rows.station_ids[np.flatnonzero(np.bincount(record.rows.station))]
    if absent := sorted(set(record.holdout) - set(present)):
        findings += (
            Code.MODEL_IN_SAMPLE.warning(
                f"The holdout names {', '.join(absent)}, with no measurement to score."
            ),
        )
    estimates = replace(found.estimates, monthly="monthly" in record.table)
    return replace(found, estimates=estimates, findings=findings)


def _validate(name: str, record: _StationRecord, fit_on: Target, per_station: bool) -> Validation:
    regression, numbers = measured_rows(name, record.table, fit_on)
    days = record.days.take(numbers)
    tested = np.isin(days.station_ids, record.holdout or days.station_ids)[days.station]
    rows = _UsableRows(regression, days, record.scored[numbers], tested)
    if not rows.scored.any():
        raise CannotRunError(name, "no station has ghi_mj_m2 and its inputs on a day with scenes")
    if find_model(name)[1]:
        fixed = fit_model(name, record.table)
        estimated = fixed.estimate(regression, record.table, numbers)
        outcome = _ModelOutcome(estimated, tested, {"": fixed}, "published")
    elif per_station:
        outcome = _each_station(name, rows)
    elif record.holdout:
        outcome = _named_stations(name, regression, tested)
    elif len(stations := rows.by_station()) > 1:
        outcome = _leave_out(name, regression, stations, "station")
    else:
        outcome = _leave_out_periods(name, rows)
        if np.ptp(record.days.station[record.table["ghi_mj_m2"].notna().to_numpy()]):
            lone = "only one station has its inputs, so its score holds for no other place"
            outcome = replace(outcome, caveat=outcome.caveat or lone)
    return _tabulate(name, record, numbers, outcome)


def _estimate(name: str, regression: Regression, solution: Solution | None) -> Floats:
    if solution is None:
        return np.full(len(regression.observed), np.nan)
    return regression.estimate(usable_values(name, solution))


def _named_stations(name: str, regression: Regression, tested: Array) -> _ModelOutcome:
    if tested.all():
        raise CannotRunError(name, "every station that has its inputs is in stations.holdout")
    solution = regression.take(~tested).solve()
    fit = as_model(name, solution, int((~tested).sum()))
    estimated = _estimate(name, regression, solution)
    return _ModelOutcome(estimated, tested, {"": fit}, "fitted without the stations of the holdout")


def _leave_out(name: str, regression: Regression, groups: list[Array], unit: str) -> _ModelOutcome:
    estimated = np.full(len(regression.observed), np.nan)
    solutions = regression.solve_without_each(groups)
    fit = as_model(name, next(solutions), len(estimated))
    undetermined: set[str] = set()
    for rows, solution in zip(groups, solutions, strict=True):
        estimated[rows] = _estimate(name, regression.take(rows), solution)
        undetermined.update(undetermined_names(name, solution) if solution else ())
    method = f"fitted with each {unit} left out in turn"
    return _ModelOutcome(estimated, np.full(len(estimated), True), {"": fit}, method, undetermined)


def _leave_out_periods(name: str, rows: _UsableRows) -> _ModelOutcome:
    scored = np.flatnonzero(rows.scored)
    spare = len(rows.scored) - len(scored)
    unit, folds = folds_in_time(rows.days.dates[scored], spare)
    outcome = _leave_out(name, rows.regression, [scored[fold] for fold in folds], unit)
    if spare and len(folds) == 1:
        outcome = replace(outcome, method="fitted on the record without the days that are scored")
    if 2 * np.isfinite(outcome.estimated).sum() >= len(scored):
        return outcome
    outcome = _named_stations(name, rows.regression, np.full(len(rows.scored), False))
    caveat = "a station has too few rows to leave some out, so they are in sample"
    return replace(outcome, method="fitted in sample", caveat=caveat)


def _each_station(name: str, rows: _UsableRows) -> _ModelOutcome:
    estimated, held_out = np.full(len(rows.days), np.nan), np.full(len(rows.days), False)
    outcomes = {}
    for numbers in rows.by_station():
        own = rows.take(numbers)
        try:
            if own.tested[0] and own.scored.any():
                outcome = _leave_out_periods(name, own)
            else:
                outcome = _named_stations(name, own.regression, np.full(len(numbers), False))
        except CannotRunError:
            continue  # Its rows stay without an estimate, which `_tabulate` reports.
        estimated[numbers], held_out[numbers] = outcome.estimated, outcome.held_out
        outcomes[f"[{own.days.station_ids[own.days.station[0]]}]"] = outcome
    methods = sorted({one.method for one in outcomes.values() if one.held_out.any()})
    return _ModelOutcome(
        estimated,
        held_out,
        {station: one.fits[""] for station, one in outcomes.items()},
        f"of each station {' or '.join(methods) or 'fitted in sample'}",
        {term for one in outcomes.values() for term in one.undetermined},
        next((one.caveat for one in outcomes.values() if one.caveat), None),
    )


def _tabulate(
    name: str, record: _StationRecord, numbers: Array, outcome: _ModelOutcome
) -> Validation:
    estimated, held_out = np.full(len(record.days), np.nan), np.full(len(record.days), False)
    estimated[numbers], held_out[numbers] = outcome.estimated, outcome.held_out
    estimated = estimated.clip(0, record.table["h0_mj_m2"].to_numpy())[record.scored]
    known, wanted = np.isfinite(estimated), np.count_nonzero(record.scored[numbers])
    model = ModelEstimates(record.observed, estimated, held_out[record.scored] & known)
    cause = "too few other rows remain to fit on"
    if find_model(name)[0].needs_sun:
        undefined = "the formula is undefined on a sunless day"
        cause = undefined if find_model(name)[1] else f"{cause}, or none that is sunless"
    if not known.any():
        raise CannotRunError(name, cause)

    problems = [outcome.caveat] if outcome.caveat else []
    if lost := wanted - np.count_nonzero(known):
        problems.append(f"{lost} of {wanted} rows have no estimate, because {cause}")
    if weak := outcome.undetermined.union(*(fit.undetermined for fit in outcome.fits.values())):
        problems.append(
            f"a fit is rank-deficient: the inputs vary too little to determine "
            f"{', '.join(sorted(weak))}, held at zero there"
        )
    if not model.held_out.any() and not outcome.caveat:
        problems.append("no station of stations.holdout has its inputs, so nothing is held out")
    return Validation(
        Estimates(record.rows, {("ghi", name): model}),
        coefficient_table(
            ("ghi", name, "all", coefficient + suffix, value, fit.n)
            for suffix, fit in outcome.fits.items()
            for coefficient, value in fit.coefficients.items()
        ),
        findings=(
            *(Code.MODEL_DOUBT.warning(f"{problem}.", place=name) for problem in problems),
            Code.MODEL_METHOD.note(f"coefficients {outcome.method}.", place=name),
        ),
    )


def _merged(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """Say each thing once, with all the models that it concerns."""
    models: dict[Finding, list[str]] = {}
    for one in findings:
        models.setdefault(replace(one, place=""), []).append(one.place)
    places = {one: ", ".join(names) for one, names in models.items()}
    return tuple(replace(one, text=f"{at}: {one.text}", place=at) for one, at in places.items())
