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
from heliomap.stations.data import StationData
from heliomap.store.revisions import read_revisions
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.indexing import Index
from heliomap.workflow.matchups import sampled_months
from heliomap.workflow.overwrite_rules import usable_before
from heliomap.workflow.station_models import validate_station_models

_STATION_TABLES = registry.ESTIMATES, registry.METRICS, registry.COEFFICIENTS


@dataclass(frozen=True)
class _Covered:
    days: tuple[date, ...]


def covered_days(work: RunContext, index: Index) -> pd.DatetimeIndex:
    """The published days, and the indexed ones that this run or an earlier one was asked for."""
    held, earlier = index.held, set((work.store.read("covered", _Covered) or _Covered(())).days)
    indexed = (day for record in held.months.values() for day in record.days)
    sampled = set(sampled_months(work, index))
    shown = (
        day for day in held.mapped if work.settings.stations is None or month_of(day) in sampled
    )
    asked = (day for day in indexed if day in work.period or day in earlier)
    days = tuple(sorted(index.plan.settings.keys() & {*shown, *asked}))
    work.store.write("covered", _Covered(days))
    return pd.DatetimeIndex(days)


def validate(
    work: RunContext,
    calibrations: Calibrations,
    stations: StationData | None,
    dates: pd.DatetimeIndex,
    *,
    living: bool,
) -> Validation:
    """Set the station models beside the satellite's, and write the station tables.

    `living` is false once every day is forgotten.
    """
    satellite = combine(scored.validation for scored in calibrations.scored.values())
    days = dates.to_numpy("datetime64[D]")
    estimates = satellite.estimates.on(days)
    scored_models = {model for _, model in estimates.models}
    skipped = {model: why for model, why in satellite.skipped.items() if model not in scored_models}
    notes = tuple(one for one in satellite.findings if one.code is Code.MODEL_METHOD)
    parts = [replace(satellite, estimates=estimates, skipped=skipped, findings=notes)]
    if stations is not None and len(dates):
        parts.append(validate_station_models(stations, work.settings, days))
    validation = combine(parts)
    work.record.add(*validation.findings)
    work.record.facts["skipped_models"] = dict(validation.skipped)
    # Where the store has lost every day, the tables of an earlier run say more than empty ones.
    if len(dates):
        write_station_tables(validation, work.store.output)
    elif not living:
        for product in (*_STATION_TABLES, registry.REPORT):
            product.path(work.store.output).unlink(missing_ok=True)
    return validation


def report(
    work: RunContext,
    index: Index,
    validation: Validation,
    days: pd.DataFrame,
    sites: pd.DataFrame | None,
    pictures: Mapping[str, Path],
    dates: pd.DatetimeIndex,
    hours: HourlyScores | None,
) -> None:
    """Write report.html."""
    run, records = work.record, index.held.days
    if len(days) and not (covered := days["date"].isin(dates)).all():
        days = days[covered]
    counts = [
        len(records[day].stored) if day in records else usable_before(index.held, day)
        for day in dates.date
    ]
    content = ReportContent(
        output=work.settings.output,
        validation=validation,
        days=days,
        sites=pd.DataFrame() if sites is None else sites,
        mapped=run.facts["models"],
        maps=pictures,
        scene_counts=pd.Series(counts, dates),
        rejected_scenes=run.rejected,
        rejected_rows=run.rejected_rows,
        # The page counts and lists the scenes that were left out by itself.
        warnings=[
            one.text
            for one in run.findings
            if one.severity is Severity.WARNING and one.code is not Code.SCENE_LEFT_OUT
        ],
        hours=hours,
        revisions=read_revisions(work.store.output),
        provenance=work.settings.flattened("scenes", "region", "stations", "method", "compare"),
    )
    write_report(registry.REPORT.path(work.store.output), content)


def mark_tables(work: RunContext) -> None:
    """Keep the checksums of the files that span all months, for `check --verify`."""
    products = (*_STATION_TABLES, registry.REGIONS, registry.REPORT)
    paths = (product.path(work.store.output) for product in products)
    work.ledger.mark("tables", "", [path for path in paths if path.exists()])
