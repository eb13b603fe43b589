"""Which grid a run's maps take."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from heliomap.config.settings import RegionSettings
from heliomap.findings import Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import choose_grid, grid_doubts, nearest_pixels, sample_places
from heliomap.stages.index import Index
from heliomap.store.records import grid_intact, stored_grid
from heliomap.store.work_store import WorkStore
from heliomap.tasks.workspace import RunContext


def region_grid(work: RunContext, index: Index) -> MapGrid | None:
    """The defaults come from the earliest month that shows the same area as the latest.

    So neither new scenes nor the archiving of old ones moves the grid. None where the store has
    lost every grid, along with the scenes.
    """
    latest = index.in_period()[-1]
    if not work.executor.one(
        "verify", partial(grid_intact, work.store, index.held.months[latest].albedo.grid)
    ):
        index.repair(latest)
    keys = list(
        dict.fromkeys(record.albedo.grid for _, record in sorted(index.held.months.items()))
    )
    grid, doubts = work.executor.one(
        "locate", partial(_choose, work.store, work.settings.region, keys)
    )
    work.record.add(*doubts)
    return grid


def _choose(
    store: WorkStore, region: RegionSettings, keys: Sequence[str]
) -> tuple[MapGrid | None, list[Finding]]:
    grids = [stored_grid(store, key) for key in keys if grid_intact(store, key)]
    for grid in grids:
        if np.mean(nearest_pixels(grid, *sample_places(grids[-1])) >= 0) >= 0.5:
            chosen = choose_grid(region, grid)
            return chosen, grid_doubts(region, chosen, grid)
    return None, []
