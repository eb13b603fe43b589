"""Reads a run's inputs before any long work starts, and puts what it finds on record.

The checked station data in the work store, so that unchanged files are not read again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import RegionSettings, Settings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.execution import Executor
from heliomap.files import expand
from heliomap.findings import Finding
from heliomap.geo.boundaries import Boundaries, read_boundaries
from heliomap.geo.resampling import choose_grid
from heliomap.period import Period, month_of, whole_month
from heliomap.run_log import RunLog
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SceneFiles
from heliomap.stations.data import StationData
from heliomap.stations.reading import holdout_ids, read_stations
from heliomap.store.arrays import table_under, write_table
from heliomap.store.records import bound_store, drop_replaced
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.plan import DayState, Plan, is_read, plan_days
from heliomap.workflow.state import (
    ArchivedDays,
    CatalogueCache,
    OutputState,
    first_grid,
    read_output_state,
    scan_archive,
    site_places,
)
from heliomap.workflow.station_models import chosen_models


def open_run(
    settings: Settings,
    scenes: SceneSettings,
    files: SceneFiles,
    store: WorkStore,
    executor: Executor,
    run_log: RunLog,
    *,
    period: Period,
    force: bool,
    forget: Period,
) -> RunContext:
    """Read the stations, the boundaries and the list of scenes, and plan the run."""
    with run_log.stage("stations"):
        chosen_models(settings)  # A wrong model name is refused before any long work.
        stations, holdout = None, tuple[str, ...]()
        if settings.stations:
            stations = _load_stations(settings.stations, store, run_log, force=force)
            holdout = holdout_ids(settings.stations, stations.sites)
        boundaries = _load_boundaries(settings.region, run_log)

    with run_log.stage("catalogue"):
        state = read_output_state(store)
        catalogue_cache = CatalogueCache() if force else state.memory
        sites = site_places(stations.sites if stations else None)
        reader = SceneReader(scenes, settings.region.bounds, sites)
        archive = scan_archive(files, reader, catalogue_cache, executor)
        if not archive.orders:
            archive = replace(archive, pixel_series=state.has_series)

        plan = plan_days(archive, state, settings, period, force=force, forget=forget)
        if plan.errors:
            raise InputError(plan.errors[0])
        _write_archived_days(store, state, plan)
        store.write("catalogue", catalogue_cache)
        if state.has_series and not archive.pixel_series:
            state = replace(state, published={}, bases={}, traced=frozenset(), has_series=False)
        if plan.orders and not state.days and not archive.pixel_series:
            executor.one(
                "locate", partial(_check_size, settings.region, *next(archive.by_period()))
            )
        _log_arrivals(run_log, state, plan, period)

    return RunContext(
        settings, scenes, period, force, forget,
        stations, holdout, boundaries, archive, state, plan,
        store, executor, run_log,
    )  # fmt: skip


def close_run(run: RunContext) -> None:
    """Tidy the work store, once all products are published."""
    store = run.store
    # Once the products are without the dropped days, later scenes of those dates are new.
    if (days := store.read("archived", ArchivedDays)) and days.dropping:
        store.write("archived", ArchivedDays(days.archived))
    store.sweep()
    replaceable = {*run.plan.orders, *run.plan.having(DayState.DROPPED)}
    drop_replaced(store, run.state.months.values(), replaceable)
    bound_store(store, run.settings.compute.store_limit_gb)


def has_read_everything(run: RunContext) -> bool:
    """Tell whether every scene of the run's windows was read, so that none waits for a retry."""
    orders = run.plan.orders
    days = orders.keys() & {day for window in run.plan.windows for day in window.days}
    return all(is_read(orders[day], run.state.days.get(day)) for day in days)


def _load_stations(
    settings: StationSettings, store: WorkStore, run_log: RunLog, *, force: bool
) -> StationData:
    """Return the checked measurements, from the work store if their files have not changed."""
    paths = [str(path) for path in (settings.sites, *expand(settings.patterns)) if path]
    key = digest(VERSION, settings.model_dump(), paths, file_stamps(paths))
    stations = None if force else kept_stations(store, key)
    if stations is None:
        stations = keep_stations(store, read_stations(settings), key)
    run_log.count_rejected_rows(stations.rejected)
    run_log.count("stations", len(stations.sites))
    run_log.add(*stations.findings)
    return stations


def _load_boundaries(region: RegionSettings, run_log: RunLog) -> Boundaries | None:
    if region.boundaries is None:
        return None
    boundaries = read_boundaries(region.boundaries, region.name_property)
    run_log.add(*boundaries.findings)
    return boundaries


def _write_archived_days(store: WorkStore, state: OutputState, plan: Plan) -> None:
    # An archive that is not mounted says nothing of what was archived.
    archived = plan.having(DayState.ARCHIVED) if plan.orders else state.archived & set(plan.living)
    dropping = tuple(plan.having(DayState.DROPPED))
    store.write("archived", ArchivedDays(tuple(sorted(archived)), dropping))


def _log_arrivals(run_log: RunLog, state: OutputState, plan: Plan, period: Period) -> None:
    """Count the new scenes, and note the time of the newest."""
    run_log.counts["new_scenes"] = sum(
        len(order.sources.keys() - (state.days[day].sources if day in state.days else {}))
        for day, order in plan.orders.items()
        if whole_month(month_of(day)) & period and month_of(day) not in plan.final
    )
    times = [max(state.days[day].sources) for day in plan.living if day in state.days]
    times += [order.scenes[-1].time for order in plan.orders.values()]
    run_log.facts["newest_scene"] = f"{max(times):%Y-%m-%dT%H:%M:%SZ}" if times else None


def _check_size(region: RegionSettings, reader: SceneReader, scenes: Sequence[Scene]) -> None:
    """A map past the limit is refused before a first run reads the whole archive."""
    choose_grid(region, first_grid(reader, scenes))


_TABLES = ("sites", "daily", "monthly", "hourly")


@dataclass(frozen=True)
class _StationsRecord:
    key: str
    text_columns: dict[str, list[str]]
    rejected: tuple[Finding, ...]
    findings: tuple[Finding, ...]
    sites_only: bool


def keep_stations(store: WorkStore, data: StationData, key: str) -> StationData:
    """Store the data under a key, and hand it back."""
    tables: dict[str, pd.DataFrame] = {name: getattr(data, name) for name in _TABLES}
    for name, table in tables.items():
        write_table(_path(store, name), key, table)
    text = {
        name: [str(column) for column, kind in table.dtypes.items() if kind.kind == "O"]
        for name, table in tables.items()
    }
    store.write(
        "stations/rest", _StationsRecord(key, text, data.rejected, data.findings, data.sites_only)
    )
    return data


def kept_stations(store: WorkStore, key: str) -> StationData | None:
    """The data of that key, if it is whole."""
    if (rest := store.read("stations/rest", _StationsRecord)) is None or rest.key != key:
        return None
    tables = {}
    for name in _TABLES:
        if (table := table_under(_path(store, name), key)) is None:
            return None
        tables[name] = table.astype(dict.fromkeys(rest.text_columns[name], str))
    return StationData(
        **tables, rejected=rest.rejected, findings=rest.findings, sites_only=rest.sites_only
    )


def _path(store: WorkStore, name: str) -> Path:
    return store.root / "stations" / f"{name}.npz"
