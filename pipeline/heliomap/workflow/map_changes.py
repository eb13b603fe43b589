"""Comparing a new file of maps with the published one, for the gate and for `revisions.csv`.

The comparison is made on the published grid, where a cell that is lost still has its place.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.execution import Executor
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import Bounds, MapGrid
from heliomap.geo.resampling import regrid_map
from heliomap.output.netcdf import DAILY
from heliomap.output.reading import DamagedProductError, ProductFile, open_product
from heliomap.store.gate import Change, Values, compare

_DAYS_A_TASK = 8


@dataclass(frozen=True)
class WantedArea:
    """The part of the world in which `[region]` asks for values. Outside it they may go."""

    bounds: Bounds | None
    mask: Boundaries | None

    def excludes(self, grid: MapGrid) -> Array:
        """Mark the cells of a grid that lie outside, as (lat, lon)."""
        is_wanted = self.mask.mask(grid) if self.mask else np.ones(grid.shape, bool)
        if self.bounds:
            west, south, east, north = self.bounds
            rows = (grid.lat > south) & (grid.lat < north)
            columns = (grid.lon > west) & (grid.lon < east)
            is_wanted = is_wanted & rows[:, None] & columns
        return np.asarray(~is_wanted)


def compare_daily_files(
    executor: Executor,
    old_path: Path,
    new_path: Path | None,
    area: WantedArea,
    days: Sequence[date],
) -> dict[date, Change] | None:
    """Compare some days of two daily files. Return None if the old file is gone or damaged.

    `new_path` is None if the month is withdrawn.
    """
    groups = [days[first : first + _DAYS_A_TASK] for first in range(0, len(days), _DAYS_A_TASK)]
    parts = executor.map("compare", partial(_compare_days, old_path, new_path, area), groups)
    return None if None in parts else {day: part[day] for part in parts if part for day in part}


def _compare_days(
    old_path: Path, new_path: Path | None, area: WantedArea, days: Sequence[date]
) -> dict[date, Change] | None:
    try:
        with ExitStack() as stack:
            old = stack.enter_context(open_product(old_path, only=()))
            new = stack.enter_context(open_product(new_path, only=())) if new_path else None
            excused, new_grid = area.excludes(old.grid), (new or old).grid
            return {
                day: compare_maps(
                    _read_day(old, day), old.grid, _read_day(new, day), new_grid, excused
                )
                for day in days
            }
    except DamagedProductError:
        return None


def compare_maps(
    old: Values, old_grid: MapGrid, new: Values, new_grid: MapGrid, excused: Array
) -> Change:
    """Compare (lat, lon) maps that may lie on different grids. `excused` is on the old grid."""
    if not (old and new) or old_grid == new_grid:
        return compare(old, new, excused)
    from scipy.ndimage import binary_dilation

    new = {name: regrid_map(values, new_grid, old_grid) for name, values in new.items()}
    # On another grid, the edge of the values moves by up to one of the larger cells.
    has_value = np.isfinite(next(iter(new.values())))
    reach = math.ceil(new_grid.resolution / old_grid.resolution)
    at_edge = binary_dilation(has_value, np.ones((3, 3), bool), reach) & ~has_value
    return replace(compare(old, new, excused | at_edge), differs=True)


def _read_day(daily: ProductFile | None, day: date) -> Values:
    """Return all variables of a day, with `ghi` first, or nothing if the file lacks that day."""
    if daily is None or day not in daily.dates:
        return {}
    record = daily.dates.index(day)
    return {name: daily.read_record(name, record) for name in dict.fromkeys(("ghi", *DAILY))}
