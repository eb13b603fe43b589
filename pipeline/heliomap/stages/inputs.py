"""Reads a run's inputs before any long work starts, and puts what it finds on record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from heliomap.config.settings import RegionSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.geo.boundaries import Boundaries, read_boundaries
from heliomap.geo.resampling import choose_grid
from heliomap.period import month_of, whole_month
from heliomap.plan.days import DayState, Plan, plan_days
from heliomap.plan.holdings import ArchivedDays, CatalogueCache, OutputState, holdings
from heliomap.plan.survey import Archive, first_grid, scan_archive, site_places
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SceneFiles
from heliomap.stages.station_models import chosen_models
from heliomap.stations.data import StationData
from heliomap.stations.reading import holdout_ids, read_stations
from heliomap.store.stations import keep_stations, kept_stations
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import file_stamps
from heliomap.tasks.workspace import RunContext
from heliomap.version import VERSION


def stations(work: RunContext) -> tuple[StationData | None, tuple[str, ...]]:
    """The checked measurements, and the stations that are held out."""
    chosen_models(work.settings)
    if (settings := work.settings.stations) is None:
        return None, ()
    paths = [str(path) for path in (settings.sites, *expand(settings.patterns)) if path]
    target = Target(
        (VERSION, settings.model_dump(), paths, file_stamps(paths)),
        partial(kept_stations, work.store),
        lambda key: keep_stations(work.store, read_stations(settings), key),
        work.force,
    )
    (data,), run = refresh([target]), work.record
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
