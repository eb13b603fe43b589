"""Publish `stations/series.csv`, which takes the place of the maps in a run from pixel series.

`month_plan.py` decides which days are replaced and which are kept, by the same rules as for maps.
All months share one file, which can be the only copy of its values. So the rows of a month that
has not changed are copied as text, and a damaged file is replaced only if no day is lost by that.
"""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.output.tables import (
    SeriesFile,
    date_of,
    format_series,
    keep_published_values,
    parse_series,
)
from heliomap.period import describe_days, month_of, whole_month
from heliomap.store.manifest import Provenance
from heliomap.store.revisions import DayValues
from heliomap.store.work_store import digest
from heliomap.workflow import month_plan
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.month_plan import AvailableDays, MonthPlan

_MAP_ONLY_CODES = (Code.MAP_EMPTY, Code.FILE_DAMAGED)
"""A month plan's findings with these codes speak of map files, so they are not reported here."""
_COMPARED = {"ghi": "ghi_mj_m2", "sunshine": "sunshine_h", "cloud_index": "cloud_index"}
"""A day counts as revised if one of these columns changes."""


def publish_series(run: RunContext, calibrations: Calibrations, dates: pd.DatetimeIndex) -> None:
    """Replace the rows of the months that have changed. `dates` are the days of the record.

    A run that publishes maps removes the file instead.
    """
    path = registry.SERIES.path(run.store.output)
    if not run.archive.pixel_series:
        if len(dates):
            path.unlink(missing_ok=True)
            run.store.remove("published/series")
        return
    days = set(dates.date)
    intact = run.state.has_series and not run.manifest.damaged_files("series", [path], deep=True)
    month_names = sorted(set(map(month_of, run.state.published_days | days)))
    months = [_plan_series_month(run, calibrations, name, days) for name in month_names]
    findings = [finding for month in months for finding in month.plan.findings]
    findings = [finding for finding in findings if finding.code not in _MAP_ONLY_CODES]

    if run.state.has_series and not intact:
        lost = _irreplaceable_days(run, months)
        findings.append(_damage_finding(path, lost))
        if lost:
            run.log.add(*findings)
            return

    due = []
    for month in months:
        if month.name in run.plan.final:
            findings += month_plan.final_month_findings(run.state, month.name, month.hashes)
        entry = None if run.force else run.manifest.intact_entry(f"series-{month.name}", month.key)
        if not intact or (month.plan.write and not entry):
            due.append(month)
        elif entry:
            findings += entry.findings
    if due:
        findings += _replace_months(run, calibrations, due, intact=intact)
    run.log.add(*findings)
    # A month that was kept has the models of an earlier run.
    latest = run.store.read(f"published/basis-{max(month_names, default='')}", Provenance)
    if latest and latest.models:
        run.log.facts["models"] = dict(latest.models)


@dataclass(frozen=True)
class _SeriesMonth:
    """The rows that this run has for one month, and the plan for publishing them."""

    name: str
    """The month as YYYY-MM."""
    plan: MonthPlan
    rows: pd.DataFrame
    days: Set[date]
    """The days that have rows."""
    key: str
    """Changes whenever the month's published rows would change."""
    hashes: dict[str, str]
    """A key of each kind of input, which tells the reason of a revision."""
    station_days: int | None
    """The station-days with measured radiation; None if the estimator uses none."""


def _plan_series_month(
    run: RunContext, calibrations: Calibrations, month: str, record_days: Set[date]
) -> _SeriesMonth:
    """Collect a month's estimates at the sites, and decide which days to replace."""
    rows, calibration_key = calibrations.series(month)
    rows, days = _select_days(rows, record_days)
    station_key, station_days = calibrations.measurement_summary(month)
    requested = whole_month(month) & run.period
    usable = days if month in calibrations and days else None
    min_scenes = run.settings.method.min_scenes
    available = AvailableDays(month, requested, usable, station_days, min_scenes)
    plan = month_plan.plan_month(run.plan, run.state, available)
    key = digest(calibration_key, plan.mapped, plan.kept)
    hashes = month_plan.hash_inputs(run.plan, run.state, run.settings, month, station_key)
    return _SeriesMonth(month, plan, rows, days, key, hashes, station_days)


def _select_days(rows: pd.DataFrame, days: Set[date]) -> tuple[pd.DataFrame, set[date]]:
    """Return the rows of these days, and the days among them that have a row."""
    if rows.empty:
        return rows, set()
    day_of_row, dates = pd.factorize(rows["date"].to_numpy())
    days_in_rows = dates.astype("datetime64[D]").tolist()
    wanted = np.array([day in days for day in days_in_rows])
    return rows if wanted.all() else rows[wanted[day_of_row]], set(days_in_rows) & days


def _irreplaceable_days(run: RunContext, months: Sequence[_SeriesMonth]) -> set[date]:
    """Return the published days that this run has no rows for, or whose month is final."""
    published = run.state.published_days.intersection(run.plan.remaining_days)
    with_rows = {day for month in months for day in month.days}
    return {day for day in published if day not in with_rows or month_of(day) in run.plan.final}


def _replace_months(
    run: RunContext, calibrations: Calibrations, due: list[_SeriesMonth], *, intact: bool
) -> list[Finding]:
    """Write the file with new rows for the `due` months. If it is not `intact`, start it anew."""
    path = registry.SERIES.path(run.store.output)
    series = SeriesFile.read(path) if intact else SeriesFile()
    interrupted = run.manifest.is_unfinished("series")
    findings = {}
    with run.manifest.replacing("series", "", [path]):
        for month in due:
            old = series.lines(month.name)
            new, stations = _merge_lines(old, month, run.plan.unprotected_days, intact=intact)
            series.replace(month.name, new)
            findings[month.name] = [_kept_rows_warning(month.name, stations)] if stations else []
            revision = month_plan.plan_revision(
                run.plan, run.state, month.name, month.hashes, again=interrupted
            )
            if revision:
                revision.record(
                    _old_and_new_days(parse_series(old), parse_series(new)) if intact else None
                )
        series.write(path)
        for month in due:
            provenance = month_plan.make_provenance(
                run.state, month.plan, month.hashes, month.station_days
            )
            if month.plan.mapped:
                provenance = replace(provenance, models=calibrations.models(month.name))
            run.store.write(f"published/basis-{month.name}", provenance)
            run.manifest.mark_published(f"series-{month.name}", month.key, [], findings[month.name])
    return [finding for month in due for finding in findings[month.name]]


def _merge_lines(
    old: Sequence[bytes], month: _SeriesMonth, unprotected: Set[date], *, intact: bool
) -> tuple[list[bytes], list[str]]:
    """Return a month's lines for the new file, and the stations that keep an `old` value.

    A kept day has its old lines. On the other days, a new line without a value does not replace an
    old line that has one, unless the day is `unprotected` (see `Plan.unprotected_days`).
    """
    kept_dates = set(map(str, month.plan.kept if intact else ()))
    unprotected_dates = set(map(str, unprotected))
    protected = (line for line in old if date_of(line) not in unprotected_dates)
    new = (line for line in format_series(month.rows) if date_of(line) not in kept_dates)
    lines, stations = keep_published_values(protected, new)
    return lines + [line for line in old if date_of(line) in kept_dates], stations


def _old_and_new_days(
    old: pd.DataFrame, new: pd.DataFrame
) -> Iterator[tuple[DayValues, DayValues]]:
    """Yield the old and the new values of each day, with the stations in the same order."""
    merged = old.merge(new, how="outer", on=["station_id", "date"], suffixes=("", "_new"))
    for _, rows in merged.groupby("date"):
        before = {name: rows[column].to_numpy(float) for name, column in _COMPARED.items()}
        after = {name: rows[f"{column}_new"].to_numpy(float) for name, column in _COMPARED.items()}
        yield before, after


def _damage_finding(path: Path, lost: Set[date]) -> Finding:
    text = f"{path} is gone, or not as it was published"
    if not lost:
        return Code.FILE_RESTORED.note(f"{text}, and is made again.", file=str(path))
    return Code.FILE_DAMAGED.warning(
        f"{text}, and gets no new rows, as this run cannot make {describe_days(lost)} again. "
        "Restore it from a backup; or restore their scenes, and run while they are not final.",
        file=str(path),
    )


def _kept_rows_warning(month: str, stations: list[str]) -> Finding:
    return Code.SCENE_SPOILT.warning(
        f"{month}: the pixel series no longer give some published values of "
        f"{', '.join(stations[:10])}, so those rows are kept as they were. Restore the series, or "
        "run with --force to do without them.",
        period=month,
    )
