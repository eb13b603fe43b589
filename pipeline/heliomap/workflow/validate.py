"""The stages that score every model at the stations and write the tables and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import pandas as pd

from heliomap.findings import Code, Severity
from heliomap.models.estimates import Validation, combine
from heliomap.models.hourly_scores import HourlyScores
from heliomap.output import registry
from heliomap.output.tables import write_station_tables
from heliomap.period import month_of
from heliomap.report.content import ReportContent
from heliomap.report.page import write_report
from heliomap.run_log import log
from heliomap.store.revisions import check_revisions, read_revisions
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.matchups import sampled_months
from heliomap.workflow.overwrite_rules import usable_before
from heliomap.workflow.station_models import validate_station_models

_STATION_TABLES = registry.ESTIMATES, registry.METRICS, registry.COEFFICIENTS


@dataclass(frozen=True)
class _Covered:
    days: tuple[date, ...]


def begin_publishing(run: RunContext) -> None:
    """Forget the checksums of the tables that this run will replace, and check `revisions.csv`."""
    run.store.remove("published/tables")
    run.log.add(*check_revisions(run.store.output, force=run.force))


def covered_days(run: RunContext) -> pd.DatetimeIndex:
    """The published days, and the indexed ones that this run or an earlier one was asked for."""
    state, earlier = run.state, set((run.store.read("covered", _Covered) or _Covered(())).days)
    indexed = (day for record in state.months.values() for day in record.days)
    sampled = set(sampled_months(run))
    shown = (
        day for day in state.mapped if run.settings.stations is None or month_of(day) in sampled
    )
    asked = (day for day in indexed if day in run.period or day in earlier)
    days = tuple(sorted(run.plan.settings.keys() & {*shown, *asked}))
    run.store.write("covered", _Covered(days))
    return pd.DatetimeIndex(days)


def validate(run: RunContext, calibrations: Calibrations, dates: pd.DatetimeIndex) -> Validation:
    """Set the station models beside the satellite's, and write the station tables."""
    log.info("validate: scoring the models at the stations")
    satellite = combine(scored.validation for scored in calibrations.scored.values())
    days = dates.to_numpy("datetime64[D]")
    estimates = satellite.estimates.on(days)
    scored_models = {model for _, model in estimates.models}
    skipped = {model: why for model, why in satellite.skipped.items() if model not in scored_models}
    notes = tuple(one for one in satellite.findings if one.code is Code.MODEL_METHOD)
    parts = [replace(satellite, estimates=estimates, skipped=skipped, findings=notes)]
    if run.stations is not None and len(dates):
        parts.append(validate_station_models(run.stations, run.settings, days))
    validation = combine(parts)
    run.log.add(*validation.findings)
    run.log.facts["skipped_models"] = dict(validation.skipped)
    # Where the store has lost every day, the tables of an earlier run say more than empty ones.
    if len(dates):
        write_station_tables(validation, run.store.output)
    elif not run.plan.living:
        for product in (*_STATION_TABLES, registry.REPORT):
            product.path(run.store.output).unlink(missing_ok=True)
    return validation


def publish_report(
    run: RunContext,
    validation: Validation,
    days: pd.DataFrame,
    pictures: Mapping[str, Path],
    dates: pd.DatetimeIndex,
    hours: HourlyScores | None,
) -> None:
    """Write report.html, if any day is covered."""
    log.info("report: writing report.html")
    if not len(dates):
        _mark_tables(run)
        return
    run_log, records = run.log, run.state.days
    if len(days) and not (covered := days["date"].isin(dates)).all():
        days = days[covered]
    counts = [
        len(records[day].stored) if day in records else usable_before(run.state, day)
        for day in dates.date
    ]
    content = ReportContent(
        output=run.settings.output,
        validation=validation,
        days=days,
        sites=pd.DataFrame() if run.sites is None else run.sites,
        mapped=run_log.facts["models"],
        maps=pictures,
        scene_counts=pd.Series(counts, dates),
        rejected_scenes=run_log.rejected,
        rejected_rows=run_log.rejected_rows,
        # The page counts and lists the scenes that were left out by itself.
        warnings=[
            one.text
            for one in run_log.findings
            if one.severity is Severity.WARNING and one.code is not Code.SCENE_LEFT_OUT
        ],
        hours=hours,
        revisions=read_revisions(run.store.output),
        provenance=run.settings.flattened("scenes", "region", "stations", "method", "compare"),
    )
    write_report(registry.REPORT.path(run.store.output), content)
    _mark_tables(run)


def _mark_tables(run: RunContext) -> None:
    """Keep the checksums of the files that span all months, for `check --verify`."""
    products = (*_STATION_TABLES, registry.REGIONS, registry.REPORT)
    paths = (product.path(run.store.output) for product in products)
    run.manifest.mark("tables", "", [path for path in paths if path.exists()])
