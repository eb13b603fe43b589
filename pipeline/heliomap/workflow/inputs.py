"""Reads a run's inputs before any long work starts, and puts what it finds on record.

The checked station data in the work store, so that unchanged files are not read again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from heliomap.config.settings import RegionSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.findings import Finding
from heliomap.geo.boundaries import Boundaries, read_boundaries
from heliomap.geo.resampling import choose_grid
from heliomap.period import month_of, whole_month
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SceneFiles
from heliomap.stations.data import StationData
from heliomap.stations.reading import holdout_ids, read_stations
from heliomap.store.arrays import table_under, write_table
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.plan import DayState, Plan, plan_days
from heliomap.workflow.state import (
    Archive,
    ArchivedDays,
    CatalogueCache,
    OutputState,
    first_grid,
    holdings,
    scan_archive,
    site_places,
)
from heliomap.workflow.station_models import chosen_models


def stations(work: RunContext) -> tuple[StationData | None, tuple[str, ...]]:
    """The checked measurements, and the stations that are held out."""
    chosen_models(work.settings)
    if (settings := work.settings.stations) is None:
        return None, ()
    paths = [str(path) for path in (settings.sites, *expand(settings.patterns)) if path]
    key = digest(VERSION, settings.model_dump(), paths, file_stamps(paths))
    data = None if work.force else kept_stations(work.store, key)
    data, run = data or keep_stations(work.store, read_stations(settings), key), work.record
    run.count_rejected_rows(data.rejected)
    run.count("stations", len(data.sites))
    run.add(*data.findings)
    return data, holdout_ids(settings, data.sites)


def boundaries(work: RunContext) -> Boundaries | None:
    """The user's regions."""
    region = work.settings.region
    if region.boundaries is None:
        return None
    found = read_boundaries(region.boundaries, region.name_property)
    work.record.add(*found.findings)
    return found


def scenes(
    work: RunContext, files: SceneFiles, sites: pd.DataFrame | None
) -> tuple[Archive, OutputState, Plan]:
    """What is on disk, what the output folder holds, and the plan that follows from the two."""
    settings, held = work.settings, holdings(work.store)
    memory = CatalogueCache() if work.force else held.memory
    reader = SceneReader(work.scenes, settings.region.bounds, site_places(sites))
    archive = scan_archive(files, reader, memory, work.executor)
    if not archive.orders:
        archive = replace(archive, pixel_series=held.has_series)
    plan = plan_days(archive, held, settings, work.period, force=work.force, forget=work.forget)
    if plan.errors:
        raise InputError(plan.errors[0])
    # An archive that is not mounted says nothing of what was archived.
    archived = plan.having(DayState.ARCHIVED) if plan.orders else held.archived & set(plan.living)
    dropping = tuple(plan.having(DayState.DROPPED))
    work.store.write("archived", ArchivedDays(tuple(sorted(archived)), dropping))
    if held.has_series and not archive.pixel_series:
        held = replace(held, published={}, bases={}, traced=frozenset(), has_series=False)
    work.store.write("catalogue", memory)
    if plan.orders and not held.days and not archive.pixel_series:
        work.executor.one(
            "locate", partial(_check_size, settings.region, *next(archive.by_period()))
        )
    work.record.counts["new_scenes"] = sum(
        len(order.sources.keys() - (held.days[day].sources if day in held.days else {}))
        for day, order in plan.orders.items()
        if whole_month(month_of(day)) & work.period and month_of(day) not in plan.final
    )
    times = [max(held.days[day].sources) for day in plan.living if day in held.days]
    times += [order.scenes[-1].time for order in plan.orders.values()]
    work.record.facts["newest_scene"] = f"{max(times):%Y-%m-%dT%H:%M:%SZ}" if times else None
    return archive, held, plan


def finish_dropping(work: RunContext) -> None:
    """Once the products are without the dropped days, later scenes of those dates are new."""
    if (days := work.store.read("archived", ArchivedDays)) and days.dropping:
        work.store.write("archived", ArchivedDays(days.archived))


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
