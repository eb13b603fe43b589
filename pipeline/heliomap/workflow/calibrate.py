"""The stage that fits and scores the satellite models, a calibration period at a time.

A calibration period's estimates in the work store.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.settings import MethodSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays, Validation
from heliomap.models.satellite.calibration import (
    Calibration,
    UncoveredPeriodError,
    calibrate,
    months_used,
    needs_no_other_month,
)
from heliomap.period import describe_months, whole_month
from heliomap.run_log import log
from heliomap.store.arrays import as_table, read_arrays, read_table, write_arrays, write_table
from heliomap.store.work_store import WorkStore, digest
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.matchups import Matchups, sampled_months

_TABLES = ("coefficients", "series")


@dataclass(frozen=True)
class CalibrationSummary:
    """What later stages need of a calibration, short of predicting with it."""

    key: str
    models: Mapping[str, str]
    fingerprints: Mapping[str, str]
    """By month: changes when its maps would."""
    skipped: Mapping[str, str]
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class CalibrationResult:
    """One calibration period's results."""

    summary: CalibrationSummary
    validation: Validation
    series: pd.DataFrame
    """The mapped models' values at the sites; filled for pixel series only."""
    fitted: Calibration | None = None
    """None where only the results were stored."""


@dataclass(frozen=True)
class _CalibrationJob:
    """A period's calibration, short of its rows."""

    period: str
    months: tuple[str, ...]
    months_used: tuple[str, ...]
    estimator: str
    holdout: tuple[str, ...]
    with_series: bool
    variables: tuple[str, ...]
    """Those that are measured within reach."""
    alone: bool = False
    """The month has enough of each, so that no change to another month concerns it."""

    def key(self, days: Matchups) -> str:
        return digest(VERSION, self, [days.contents[month] for month in self.months_used])

    def is_done(self, days: Matchups, stored: CalibrationResult | None) -> bool:
        return stored is not None and stored.summary.key == self.key(days)


@dataclass
class Calibrations:
    """The results of every period, and the fitted models on demand."""

    days: Matchups
    by_month: dict[str, _CalibrationJob] = field(default_factory=dict)
    """The months of the run that can be mapped."""
    scored: dict[str, CalibrationResult] = field(default_factory=dict)
    errors: list[InputError] = field(default_factory=list)
    """What the run ends with, once the other periods are published."""

    def __contains__(self, month: str) -> bool:
        return month in self.by_month

    def fingerprint(self, month: str) -> str | None:
        """Changes when the month's maps would."""
        order = self.by_month.get(month)
        return self.scored[order.period].summary.fingerprints[month] if order else None

    def fitted(self, month: str) -> Calibration:
        """The month's models; fitted again where only their results were stored."""
        order = self.by_month[month]
        scored = self.scored[order.period]
        fitted = scored.fitted or _calibrate(order, self.days.rows(order.months_used), scored=False)
        self.scored[order.period] = replace(scored, fitted=fitted)
        return fitted

    def series(self, month: str) -> tuple[pd.DataFrame, str]:
        """The month's values at the sites, and the key of their calibration."""
        scored = self.scored.get(month) or self.scored.get("all")
        if scored is None or scored.series.empty:
            return pd.DataFrame(), ""
        rows = scored.series
        if month not in self.scored:
            rows = rows[rows["date"].between(*map(pd.Timestamp, astuple(whole_month(month))))]
        return rows, scored.summary.key

    def measured(self, month: str) -> tuple[str, int | None]:
        """A key of the month's own measurements, and how many of radiation its map could use."""
        order = self.by_month.get(month)
        fitted = not (order and order.estimator == "clear-sky")
        key, counts = self.days.measured.get(month, ("", {}))
        return key, counts.get("ghi", 0) if fitted else None


def calibrate_months(run: RunContext, days: Matchups) -> Calibrations:
    """Calibrate the period's months where their station rows changed. Others stay as they were."""
    result, wanted = Calibrations(days), set(run.indexed_months())
    months = tuple(sampled_months(run))
    orders = _orders(run.settings.method, months, run.archive.pixel_series, days, run.holdout)
    stored = {order.period: _load(run.store, order.period) for order in orders}
    result.scored = {period: scored for period, scored in stored.items() if scored}
    # Frozen and final months are not mapped, but keep their rows in the station tables.
    scored_only = {m for m in months if m not in run.state.months and whole_month(m) & run.period}
    scored_only = (scored_only | run.plan.final) - (run.plan.final & result.scored.keys())
    orders = [
        _narrowed(order, days, stored[order.period])
        for order in orders
        if (wanted | scored_only).intersection(order.months)
    ]
    due = [order for order in orders if run.force or not order.is_done(days, stored[order.period])]
    tasks = [
        partial(_score, run.store, order, days.rows(order.months_used), order.key(days))
        for order in due
    ]
    refused = {}
    for order, outcome in zip(due, run.executor.run("calibrate", tasks), strict=True):
        if isinstance(outcome, InputError):
            refused[order.period] = outcome
            result.scored.pop(order.period, None)
        else:
            result.scored[order.period] = outcome
    if due:
        log.info("calibrate: %s", describe_months([order.period for order in due]))
    orders = [order for order in orders if wanted.intersection(order.months)]
    refused = {order.period: refused[order.period] for order in orders if order.period in refused}
    if refused and len(refused) == len(orders) and not run.forget:
        raise next(iter(refused.values()))
    result.scored = dict(sorted(result.scored.items()))
    usable = [order for order in orders if order.period not in refused]
    result.by_month = {month: order for order in usable for month in wanted & set(order.months)}
    run.log.add(*(one for o in usable for one in result.scored[o.period].summary.findings))
    result.errors = _tell_refusals(run, refused)
    summaries = [scored.summary for scored in result.scored.values()]
    run.log.facts["models"] = dict(summaries[-1].models) if summaries else {}
    return result


def _tell_refusals(run: RunContext, refused: Mapping[str, InputError]) -> list[InputError]:
    """Warn of the months that are passed over. Returns the reasons that are the user's faults."""
    for period in refused:
        run.store.remove(f"calibrations/{period}")
    text = "cannot be calibrated, so no map is made there, and any that exist are kept."
    run.log.add(
        *(
            Code.CALIBRATION_REFUSED.warning(f"{period} {text} {error}", period=period)
            for period, error in refused.items()
        )
    )
    return [error for error in refused.values() if not isinstance(error, UncoveredPeriodError)]


def _orders(
    method: MethodSettings,
    indexed: tuple[str, ...],
    with_series: bool,
    days: Matchups,
    holdout: tuple[str, ...],
) -> list[_CalibrationJob]:
    """One for each period of the whole archive, with all the months that it may borrow from."""
    pooled = method.calibration_period == "all" and indexed
    orders = []
    for period, own in ({"all": indexed} if pooled else {m: (m,) for m in indexed}).items():
        used = tuple(months_used(days.spans, period))
        counts = (days.measured[month][1].items() for month in used)
        variables = tuple(sorted({variable for some in counts for variable, n in some if n}))
        orders.append(
            _CalibrationJob(period, own, used, method.estimator, holdout, with_series, variables)
        )
    return orders


def _narrowed(
    order: _CalibrationJob, days: Matchups, stored: CalibrationResult | None
) -> _CalibrationJob:
    """The order for the month's own rows, where those are enough."""
    if order.period not in days.spans:
        return order
    alone = replace(order, months_used=(order.period,), alone=True)
    if alone.is_done(days, stored):
        return alone
    rows = days.rows([order.period])
    return (
        alone if needs_no_other_month(rows, order.period, order.holdout, order.variables) else order
    )


def _calibrate(order: _CalibrationJob, days: pd.DataFrame, *, scored: bool = True) -> Calibration:
    return calibrate(days, order.period, order.estimator, order.holdout, scored=scored)


def _without_scores(calibration: Calibration) -> Calibration:
    """The scores would travel to every mapping task."""
    return replace(calibration, validation=Validation())


def _score(
    store: WorkStore, order: _CalibrationJob, days: pd.DataFrame, key: str
) -> CalibrationResult | InputError:
    try:
        fitted = _calibrate(order, days)
    except InputError as error:
        return error
    found, series = fitted.validation, pd.DataFrame()
    if order.with_series and len(days):
        months = days["date"].to_numpy("datetime64[D]").astype("datetime64[M]")
        own = days[np.isin(months, np.array(order.months, "datetime64[M]"))]
        beside = own[["lat", "lon", "cloud_index", "scene_count", "quality"]]
        series = fitted.predict_sites(own).join(beside)
    fingerprints = {
        month: fitted.fingerprint(np.array(whole_month(month).days())) for month in order.months
    }
    summary = CalibrationSummary(
        key, dict(fitted.models), fingerprints, dict(found.skipped), found.findings
    )
    for name, table in zip(_TABLES, (found.coefficients, series), strict=True):
        write_table(_table_path(store, order.period, name), key, table)
    write_estimates(_table_path(store, order.period, "estimates"), key, found.estimates)
    store.write(f"calibrations/{order.period}", summary)
    return CalibrationResult(summary, found, series, _without_scores(fitted))


def _table_path(store: WorkStore, period: str, name: str) -> Path:
    return store.root / "calibrations" / f"{period}-{name}.npz"


def _load(store: WorkStore, period: str) -> CalibrationResult | None:
    summary = store.read(f"calibrations/{period}", CalibrationSummary)
    keys, tables = zip(
        *(read_table(_table_path(store, period, name)) for name in _TABLES), strict=True
    )
    key, estimates = read_estimates(_table_path(store, period, "estimates"))
    if summary is None or {key, *keys} != {summary.key}:
        return None
    coefficients, series = tables
    validation = Validation(estimates, coefficients, summary.skipped, summary.findings)
    return CalibrationResult(summary, validation, series)


def write_estimates(path: Path, key: str, estimates: Estimates) -> None:
    """Each kind of column is one array, in which what the models share stands once."""
    arrays: dict[str, Array] = {
        "_key": np.array(key),
        "_models": np.array(list(estimates.models), str),
        **{one.name: getattr(estimates.rows, one.name) for one in fields(StationDays)},
    }
    places = []
    for column in fields(ModelEstimates):
        own = [getattr(one, column.name) for one in estimates.models.values()]
        distinct = {id(values): values for values in own if values is not None}
        arrays[column.name] = np.array(list(distinct.values()))
        places.append([-1 if one is None else list(distinct).index(id(one)) for one in own])
    write_arrays(path, arrays | {"_places": np.array(places, int).T})


def read_estimates(path: Path) -> tuple[str | None, Estimates]:
    """The key and the estimates; None and no estimates if the file is absent or damaged."""
    arrays = read_arrays(path) or {}
    if "_models" not in arrays:  # Format 1 has a row for each model and station-day.
        key, table = as_table(arrays)
        return key, Estimates.from_table(table)
    columns = [[*arrays[column.name], None] for column in fields(ModelEstimates)]
    models = {
        tuple(name): ModelEstimates(
            *(values[at] for values, at in zip(columns, places, strict=True))
        )
        for name, places in zip(arrays["_models"].tolist(), arrays["_places"], strict=True)
    }
    rows = StationDays(*(arrays[one.name] for one in fields(StationDays)))
    return str(arrays["_key"]), Estimates(rows, models)
