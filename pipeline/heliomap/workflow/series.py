"""Publishes `series.csv`, which stands in place of the maps for pixel series, by the same rules."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.output.tables import SeriesFile, as_lines, as_table, date_of, keeping_values
from heliomap.period import describe_days, month_of, whole_month
from heliomap.store.revisions import Day
from heliomap.store.work_store import digest
from heliomap.workflow import month_plan
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.month_plan import AvailableDays, MonthPlan, plan_month

_OF_MAPS = (Code.MAP_EMPTY, Code.FILE_DAMAGED)
_VALUES = {"ghi": "ghi_mj_m2", "sunshine": "sunshine_h", "cloud_index": "cloud_index"}


@dataclass(frozen=True)
class _SeriesMonth:
    plan: MonthPlan
    rows: pd.DataFrame
    key: str
    causes: dict[str, str]
    station_days: int | None


def publish_series(run: RunContext, calibrations: Calibrations, dates: pd.DatetimeIndex) -> None:
    """Replace the rows of the months that changed, and take the others over as text."""
    path, manifest, state = registry.SERIES.path(run.store.output), run.manifest, run.state
    if not run.archive.pixel_series:
        if len(dates):
            path.unlink(missing_ok=True)
            run.store.remove("published/series")
        return
    covered = set(dates.date)
    sound = state.has_series and not manifest.faults("series", [path], deep=True)
    names = sorted({*map(month_of, state.shown), *map(month_of, covered)})
    months = [_month(run, calibrations, name, covered) for name in names]
    findings = [one for month in months for one in month.plan.findings if one.code not in _OF_MAPS]
    if state.has_series and not sound:
        again = {day for month in months for day in _on(month.rows, covered)[1]}
        lost = {
            d
            for d in state.shown & {*run.plan.living}
            if d not in again or month_of(d) in run.plan.final
        }
        findings.append(_damaged(path, lost))
        months = [] if lost else months
    due = []
    for month in months:
        name = month.plan.month
        findings += month_plan.unheeded(state, name, month.causes) if name in run.plan.final else ()
        made = None if run.force else manifest.made(f"series-{name}", month.key)
        if not sound or (month.plan.write and not made):
            due.append(month)
        elif made:
            findings += made.findings
    run.log.add(*findings, *(_replace(run, due, sound=sound) if due else ()))


def _month(
    run: RunContext, calibrations: Calibrations, month: str, covered: Set[date]
) -> _SeriesMonth:
    rows, key = calibrations.series(month)
    rows, own = _on(rows, covered)
    measured, station_days = calibrations.measured(month)
    days, asked = own if month in calibrations and own else None, whole_month(month) & run.period
    offer = AvailableDays(month, asked, days, station_days, run.settings.method.min_scenes)
    plan = plan_month(run.plan, run.state, offer)
    causes = month_plan.causes(run.plan, run.state, run.settings, month, measured)
    return _SeriesMonth(plan, rows, digest(key, plan.mapped, plan.kept), causes, station_days)


def _replace(run: RunContext, due: list[_SeriesMonth], *, sound: bool) -> list[Finding]:
    """Where the file is not sound, all its rows are made again."""
    path, manifest, state = registry.SERIES.path(run.store.output), run.manifest, run.state
    series, again = (
        SeriesFile.read(path) if sound else SeriesFile(),
        manifest.is_unfinished("series"),
    )
    with manifest.replacing("series", "", [path]):
        overruled, findings = set(map(str, run.plan.overruled)), {}
        for month in due:
            name, kept = month.plan.month, set(map(str, month.plan.kept if sound else ()))
            before, new = series.lines(name), as_lines(month.rows)
            after, spared = keeping_values(
                (line for line in before if date_of(line) not in overruled),
                (line for line in new if date_of(line) not in kept),
            )
            after += [line for line in before if date_of(line) in kept]
            series.replace(name, after)
            findings[name] = [_spared(name, spared)] if spared else []
            if change := month_plan.revision(run.plan, state, name, month.causes, again=again):
                change.record(_days(as_table(before), as_table(after)) if sound else None)
        series.write(path)
        for month in due:
            name, rests_on = (
                month.plan.month,
                month_plan.basis_of(state, month.plan, month.causes, month.station_days),
            )
            run.store.write(f"published/basis-{name}", rests_on)
            manifest.mark(f"series-{name}", month.key, [], findings[name])
    return [one for some in findings.values() for one in some]


def _on(rows: pd.DataFrame, days: Set[date]) -> tuple[pd.DataFrame, set[date]]:
    """The rows of some days, and which of those days have any."""
    if rows.empty:
        return rows, set()
    day, dates = pd.factorize(rows["date"].to_numpy())
    own = dates.astype("datetime64[D]").tolist()
    wanted = np.array([one in days for one in own])
    return rows if wanted.all() else rows[wanted[day]], set(own) & days


def _days(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[tuple[Day, Day]]:
    both = old.merge(new, how="outer", on=["station_id", "date"], suffixes=("", "_new"))
    for _, rows in both.groupby("date"):
        before, after = (
            {name: rows[column + end].to_numpy(float) for name, column in _VALUES.items()}
            for end in ("", "_new")
        )
        yield before, after


def _damaged(path: Path, lost: Set[date]) -> Finding:
    text = f"{path} is gone, or not as it was published"
    if not lost:
        return Code.FILE_RESTORED.note(f"{text}, and is made again.", file=str(path))
    return Code.FILE_DAMAGED.warning(
        f"{text}, and gets no new rows, as this run cannot make {describe_days(lost)} again. "
        "Restore it from a backup; or restore their scenes, and run while they are not final.",
        file=str(path),
    )


def _spared(month: str, stations: list[str]) -> Finding:
    return Code.SCENE_SPOILT.warning(
        f"{month}: the pixel series no longer give some published values of "
        f"{', '.join(stations[:10])}, so those rows are kept as they were. Restore the series, or "
        "run with --force to do without them.",
        period=month,
    )
