"""Scoring station models on measurements that their fits did not see.

The baseline that a satellite has to beat: interpolation between the stations of a day.
"""

from collections.abc import Collection, Iterable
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
    combine,
    folds_in_time,
)
from heliomap.models.station.fitting import (
    CannotRunError,
    FittedModel,
    Regression,
    Solution,
    Target,
    as_model,
    fit_model,
    measured_rows,
    model_inputs,
    require_columns,
    undetermined_names,
    usable_values,
)
from heliomap.models.station.registry import find_model
from heliomap.physics.compiled import kernel
from heliomap.physics.distance import distance_km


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


INTERPOLATION = "interpolation"
NEIGHBOURS = 6
"""Enough to surround a place; farther stations would have almost no weight."""
_SAME_PLACE_KM = 0.01
_MAX_BANDS = 8
_STEPS_PER_KM = 10
_COLUMNS = {"ghi": ("ghi_mj_m2", "h0_mj_m2"), "sunshine": ("sunshine_h", "day_length_h")}


@dataclass(frozen=True)
class BreakEven:
    """Where a satellite model overtakes interpolation, within the distances that were seen."""

    model: str
    interpolation_up_to_km: float | None
    """None where the satellite wins from the shortest distance seen."""
    satellite_from_km: float | None
    """None where interpolation wins up to the longest distance seen."""
    near_count: int
    """The station-days up to the distance at which interpolation wins."""
    bands: pd.DataFrame
    """distance_km (the band's mean), n, interpolation_rmse, satellite_rmse; nearest first."""


def validate_interpolation(
    table: pd.DataFrame, rows: StationDays, holdout: Collection[str] = ()
) -> Validation:
    """Estimate each station's H/H0 and s/S from its neighbours, by inverse squared distance.

    `table` holds the `rows`. A station never informs itself, and one of `holdout` informs no other.
    """
    lat, lon = np.zeros((2, len(rows.station_ids)))
    lat[rows.station], lon[rows.station] = table["lat"], table["lon"]
    distances = distance_km(lat[:, None], lon[:, None], lat, lon)
    named = np.isin(rows.station_ids, list(holdout))
    distances[:, named] = np.inf
    np.fill_diagonal(distances, np.inf)
    tested = named[rows.station] if holdout else True
    models = {}
    for variable, (value, ceiling) in _COLUMNS.items():
        if value in table:
            observed, limit = table[value].to_numpy(float), table[ceiling].to_numpy(float)
            ratio, nearest = _interpolate(
                rows, observed / np.where(limit > 0, limit, np.nan), distances
            )
            if (known := np.isfinite(ratio)).any():
                models[variable, INTERPOLATION] = ModelEstimates(
                    observed, ratio * limit, known & tested, distance_km=nearest
                )
    reason = "no station shares a date and a variable with another that may be used"
    return Validation(Estimates(rows, models), skipped={} if models else {INTERPOLATION: reason})


def _interpolate(rows: StationDays, ratios: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """Each row's weighted mean of the others, and the distance to the nearest that was used."""
    dates, day = rows.calendar
    by_station = np.full((len(rows.station_ids), len(dates)), np.nan)
    by_station[rows.station, day] = ratios
    means, nearest = np.full((2, len(rows)), np.nan)
    order = np.argsort(distances, axis=1, kind="stable")
    _weigh(by_station, rows.station.astype(np.int64), day, distances, order, means, nearest)
    return means, nearest


@kernel
def _weigh(
    ratios: Floats,
    station: Array,
    day: Array,
    distances: Floats,
    order: Array,
    means: Floats,
    nearest: Floats,
) -> None:
    for row in range(len(station)):
        own, count, total, weights = station[row], 0, 0.0, 0.0
        if np.isnan(ratios[own, day[row]]):
            continue
        for rank in range(len(order)):
            other = order[own, rank]
            ratio, distance = ratios[other, day[row]], distances[own, other]
            if count == NEIGHBOURS or np.isinf(distance):
                break
            if not np.isnan(ratio):
                weight = 1 / max(distance, _SAME_PLACE_KM) ** 2
                nearest[row] = nearest[row] if count else distance
                count, total, weights = count + 1, total + weight * ratio, weights + weight
        means[row] = total / weights


def break_even(estimates: Estimates, model: str, variable: str = "ghi") -> BreakEven | None:
    """The distance from a station beyond which `model` beats interpolation; None if unknown.

    It is the switch from interpolation to the satellite that leaves the least squared error on
    their shared held-out station-days. Nothing is extrapolated, so it comes as a bracket.
    """
    satellite, baseline = map(estimates.of(variable).get, (model, INTERPOLATION))
    if not (satellite and baseline) or baseline.distance_km is None:
        return None
    if not (shared := satellite.held_out & baseline.held_out).any():
        return None
    distance = baseline.distance_km[shared]
    step = np.rint(distance * _STEPS_PER_KM).astype(int)
    columns = {"distance_km": np.bincount(step, distance), "n": np.bincount(step)}
    for name, one in ((model, satellite), (INTERPOLATION, baseline)):
        columns[name] = np.bincount(step, (one.estimated - one.observed)[shared] ** 2)
    sums = pd.DataFrame(columns)[columns["n"] > 0]
    saved = np.append(0, (sums[model] - sums[INTERPOLATION]).cumsum())
    switch = int(saved.argmax())

    middle = (sums["n"].cumsum() - sums["n"] / 2) / sums["n"].sum()
    bands = sums.groupby((middle * _MAX_BANDS).astype(int)).sum().reset_index(drop=True)
    return BreakEven(
        model,
        float(sums.index[switch - 1] / _STEPS_PER_KM) if switch else None,
        float(sums.index[switch] / _STEPS_PER_KM) if switch < len(sums) else None,
        int(sums["n"].iloc[:switch].sum()),
        pd.DataFrame(
            {
                "distance_km": bands["distance_km"] / bands["n"],
                "n": bands["n"],
                "interpolation_rmse": np.sqrt(bands[INTERPOLATION] / bands["n"]),
                "satellite_rmse": np.sqrt(bands[model] / bands["n"]),
            }
        ),
    )
