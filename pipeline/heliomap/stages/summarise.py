"""What is derived from the monthly files alone: years, pictures, GeoTIFFs and regions.csv.

Reading the published files, and not the work store, keeps archived months in all of them.
"""

from collections.abc import Set
from functools import partial
from itertools import groupby
from pathlib import Path

import pandas as pd

from heliomap.findings import Code
from heliomap.geo.boundaries import Boundaries
from heliomap.output import registry
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.store.manifest import ManifestEntry, remove_means
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import file_stamps
from heliomap.tasks.region_table import write_regions
from heliomap.tasks.summaries import summarise_period
from heliomap.tasks.workspace import RunContext
from heliomap.version import VERSION

_NOT_OF_LOOK = {"directory", "final_until", "accept_warnings", "hourly"}


def summarise(
    work: RunContext,
    sites: pd.DataFrame | None,
    boundaries: Boundaries | None,
    final: Set[str],
    lost: Set[str],
) -> dict[str, Path]:
    """Bring them all up to date. Returns the pictures by period.

    What rests on a month whose monthly file is `lost` stays as it is, and does not do without.
    """
    settings, output = work.settings, work.store.output
    months = [
        m for m in registry.MONTHLY.existing(output) if m not in lost and _is_readable(work, m)
    ]
    lost = {*lost, *registry.MONTHLY.existing(output)}.difference(months)
    years = {year: list(own) for year, own in groupby(months, lambda month: month[:4])}
    places = None if sites is None else sites[["station_id", "lat", "lon"]].to_numpy().tolist()
    look = settings.output.model_dump(exclude=_NOT_OF_LOOK), settings.region.mask, places
    outline = file_stamps([settings.region.boundaries])
    until = settings.output.final_until or ""
    closed = {*final, *(y for y, own in years.items() if f"{y}-12" <= until and final >= set(own))}

    def load(period: str, key: str) -> ManifestEntry | None:
        return work.ledger.made(f"summary-{period}", *([] if period in closed else [key]))

    targets = [
        Target(
            (VERSION, file_stamps(registry.MONTHLY.path(output, m) for m in own), look, outline),
            partial(load, period),
            partial(summarise_period, settings, sites, boundaries, period, own, period in closed),
            work.force and period not in closed,
        )
        for period, own in (years | {month: [month] for month in months}).items()
        if period not in {month[:4] for month in lost}
    ]
    made = refresh(targets, work.executor, "pictures")
    work.record.add(*(finding for one in made for finding in one.findings))
    for year in registry.ANNUAL.existing(output).keys() - {month[:4] for month in (*months, *lost)}:
        remove_means(output, year)
        work.store.remove(f"published/summary-{year}")
    if boundaries and (months or lost):
        task = partial(write_regions, work.store, settings.region, months, lost, boundaries)
        work.executor.one("regions", task)
    else:
        registry.REGIONS.path(output).unlink(missing_ok=True)
    pictures = registry.PICTURE.existing(output)
    return {period: pictures[period] for period in (*months, *years) if period in pictures}


def _is_readable(work: RunContext, month: str) -> bool:
    try:
        with open_product(registry.mean_path(work.store.output, month), only=()):
            return True
    except DamagedProductError as error:
        work.record.add(Code.FILE_DAMAGED.warning(str(error), period=month))
        return False
