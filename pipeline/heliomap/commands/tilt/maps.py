"""Optima for every cell of a run's daily maps, and the formula fitted to them."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.execution.run_record import log
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.terrain import altitude_on
from heliomap.models.neural_network import TiltFormulas, fit_formulas
from heliomap.output import registry
from heliomap.output.netcdf import bands
from heliomap.output.reading import open_product
from heliomap.physics.tilt.climate import MonthClimate
from heliomap.physics.tilt.optimum import Optima, part_yields
from heliomap.physics.tilt.period import MONTH_PARTS, CalendarCoverage
from heliomap.physics.tilt.yields import Plane
from heliomap.products.tilt.scope import TiltScope

FEWEST_FORMULA_CELLS = 200
_FORMULA_CELLS = 2500
_BLOCKS_ACROSS = 12


@dataclass(frozen=True)
class DailyMaps:
    """The daily files of a run that share a grid."""

    grid: MapGrid
    dates: dict[Path, pd.DatetimeIndex]
    simulated: bool

    @property
    def period(self) -> CalendarCoverage:
        """Of all records, with or without values."""
        return CalendarCoverage.of(np.concatenate(list(self.dates.values())))

    def climate(self, rows: slice, month: int) -> MonthClimate:
        """A calendar month of every year, in a band of rows. One file is in memory at a time."""
        climate = MonthClimate.empty(self.grid.lat[rows], self.grid.shape[1])
        for path, dates in self.dates.items():
            if dates[0].month == month:
                with open_product(path) as product:
                    climate.add_days(dates, product.read("ghi", slice(None), rows))
        return climate

    def series(self, row: int, column: int) -> pd.Series:
        """One cell's daily H by date."""
        months = []
        for path, dates in self.dates.items():
            with open_product(path) as product:
                months.append(pd.Series(product.read("ghi", slice(None), row, column), dates))
        return pd.concat(months)


def find_daily_maps(directory: Path) -> DailyMaps | None:
    """The daily files on the grid of the latest month; None where there are none."""
    found, simulated = {}, False
    for path in list(registry.DAILY.existing(directory).values()):
        with open_product(path) as product:
            found[path] = product.grid, pd.DatetimeIndex(product.dates)
            simulated |= product.simulated
    if not found:
        return None
    grid = found[max(found)][0]
    dates = {path: dates for path, (own, dates) in found.items() if own == grid}
    if other := [path.name for path in found if path not in dates]:
        log.warning(
            "%s and %d more are left out: their grid is not that of %s. Run those months again "
            "with the present [region].", other[0], len(other) - 1, max(found).name,
        )  # fmt: skip
    return DailyMaps(grid, dates, simulated)


def optimise_map(
    maps: DailyMaps, plane: Plane, period: CalendarCoverage, threads: int
) -> tuple[Optima, TiltScope]:
    """Every cell's optima over the months that most of the map has.

    One period holds for the whole map, so a cell that lacks one of its months stays missing.
    """
    optima = _optimise_bands(maps, plane, period, threads)
    seen = optima.day_count[0] > 0
    common = _months_of_most(np.isfinite(optima.ghi[MONTH_PARTS]), seen)
    if not common:
        raise InputError(
            f"{next(iter(maps.dates)).parent}: no month has values in half of the mapped area. "
            "See the warnings in run.json, add scenes, or choose smaller region.bounds."
        )
    if set(common) != set(period.days):
        del optima
        return optimise_map(maps, plane, period.only(common), threads)
    mapped = np.isfinite(optima.ghi[0])
    if lacking := int((seen & ~mapped).sum()):
        log.warning("%d cells lack a whole month, so they have monthly optima only.", lacking)
    full = _months_of_most(optima.complete[MONTH_PARTS], seen)
    scope = TiltScope(period, plane, tuple(month for month in common if month not in full))
    if scope.whole_year and (thin := int((mapped & ~optima.complete[0]).sum())):
        log.warning("%d cells have too few days in some month; their whole_year is 0.", thin)
    return optima, scope


def _optimise_bands(
    maps: DailyMaps, plane: Plane, period: CalendarCoverage, threads: int
) -> Optima:
    optima = Optima.missing(maps.grid.shape)

    def optimise(rows: slice) -> None:
        optima.enter(part_yields(functools.partial(maps.climate, rows), period, plane), plane, rows)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(optimise, bands(maps.grid)))
    return optima


def _months_of_most(by_month: Array, seen: Array) -> list[int]:
    counts = (by_month & seen).sum(axis=(1, 2))
    return [month for month, count in enumerate(counts, 1) if 2 * count >= max(seen.sum(), 1)]


def fit_map_formula(tilt: Floats, grid: MapGrid, elevation: Path | None) -> TiltFormulas | None:
    """Formulas of latitude, longitude and altitude; None for a map too small to test them on.

    Neighbouring cells share their weather, so whole blocks of the map are held out.
    """
    rows, columns = np.nonzero(np.isfinite(tilt))
    if len(rows) < FEWEST_FORMULA_CELLS:
        return None
    altitude = altitude_on(grid, elevation)[rows, columns]
    inputs = np.column_stack([grid.lat[rows], grid.lon[columns], altitude])
    block_row, block_column = (
        (index - index.min()) * _BLOCKS_ACROSS // (np.ptp(index) + 1) for index in (rows, columns)
    )
    blocks = block_row * _BLOCKS_ACROSS + block_column
    drawn = np.random.default_rng(0).choice(len(rows), min(len(rows), _FORMULA_CELLS), False)
    # The extremes are added so that the formula's domain is the whole map's.
    drawn = np.unique([*drawn, *inputs.argmin(axis=0), *inputs.argmax(axis=0)])
    if len(np.unique(blocks[drawn])) < _BLOCKS_ACROSS:
        return None
    return fit_formulas(inputs[drawn], tilt[rows, columns][drawn].astype(float), blocks[drawn])
