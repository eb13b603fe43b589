"""Optima for every cell of a run's daily maps, and the formula fitted to them.

Optima from a series at one place: a station's, a pixel's or a map cell's.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.settings import TiltSettings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.terrain import altitude_on
from heliomap.output import registry
from heliomap.output.netcdf import bands
from heliomap.output.reading import Place, open_product
from heliomap.physics.distance import distance_km
from heliomap.run_log import log, log_findings
from heliomap.stations.reading import read_stations
from heliomap.tilt.formula import TiltFormulas, fit_formulas
from heliomap.tilt.optimum import (
    CURVE,
    MONTH_PARTS,
    PARTS,
    CalendarCoverage,
    MonthClimate,
    Optima,
    Plane,
    height_at,
    part_yields,
)
from heliomap.tilt.outputs import SiteYield, TiltScope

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


FARTHEST_STATION_KM = 50


@dataclass(frozen=True)
class SiteSeries:
    """Horizontal irradiation [MJ m-2 a day] at one place."""

    station_id: str
    name: str
    lat: float
    lon: float
    source: str
    """`measured`, `satellite` or `map`."""
    daily: pd.Series
    """By date. NaN at either end lengthens the period."""
    monthly: pd.Series = field(default_factory=lambda: pd.Series(index=pd.DatetimeIndex([])))
    """Means by the first of the month, for months with no daily value."""

    @property
    def label(self) -> str:
        """The station's identifier and name."""
        named = self.name not in ("", self.station_id)
        return f"{self.station_id} ({self.name})" if named else self.station_id

    @property
    def period(self) -> CalendarCoverage:
        """From the first day to the last."""
        firsts = self.monthly.index
        days = self.daily.index.append([firsts, firsts + pd.offsets.MonthEnd()])
        return CalendarCoverage.between(days.min(), days.max())

    def climate(self, month: int) -> MonthClimate:
        """A calendar month of every year."""
        climate = MonthClimate.empty(np.array([self.lat]), 1)
        days = self.daily[self.daily.index.month == month]
        climate.add_days(days.index, days.to_numpy().reshape(-1, 1, 1))
        for first, mean in self.monthly[self.monthly.index.month == month].items():
            climate.add_mean(pd.date_range(first, periods=first.days_in_month), mean)
        return climate

    def km_to(self, place: Place) -> float:
        """Along the great circle."""
        return float(distance_km(self.lat, self.lon, place.lat, place.lon))


def plane_at(lat: float, settings: TiltSettings) -> Plane:
    """The plane that the settings ask for. Unless they fix its azimuth, it faces the equator."""
    free = settings.azimuth is None
    azimuth = (180.0 if lat >= 0 else 0.0) if settings.azimuth is None else settings.azimuth % 360
    models = settings.diffuse_model, settings.sky_model
    return Plane(azimuth, free, settings.angle, settings.albedo, *models)


def optimise_site(series: SiteSeries, settings: TiltSettings) -> SiteYield:
    """The optima of a series that has at least one value, over the months that it has."""
    plane, period = plane_at(series.lat, settings), series.period
    parts = list(part_yields(series.climate, period, plane))
    known = [int(one.part) for one in parts if one.part.isdigit() and np.isfinite(one.yields).all()]
    if len(known) < len(period.days):
        period = period.only(known)
        parts = list(part_yields(series.climate, period, plane))
    optima = Optima.missing((1, 1))
    optima.enter(parts, plane)
    thin = tuple(month for month in period.days if not optima.complete[MONTH_PARTS][month - 1])
    curves = {one.part: one.yields[0, 0, CURVE] for one in parts}
    best = float(np.nan_to_num(optima.tilt[0, 0, 0]))
    at_best = [height_at(curves[p], plane.tilts, best) if p in curves else np.nan for p in PARTS]
    return SiteYield(TiltScope(period, plane, thin), optima, curves, np.array(at_best))


def measured_series(settings: StationSettings | None) -> tuple[pd.DataFrame, list[SiteSeries]]:
    """The placed sites by identifier, and a series for each that measures irradiation."""
    if settings is None:
        return pd.DataFrame(columns=["name", "lat", "lon"]), []
    data = read_stations(settings)
    log_findings(data.findings)
    if data.rejected:
        log.info("Station values left out: %d. `heliomap stations` says why.", len(data.rejected))
    sites = data.sites.dropna(subset=["lat", "lon"]).fillna({"name": ""}).set_index("station_id")
    daily, monthly = _by_station(data.daily), _by_station(data.monthly)
    nothing = pd.Series(index=pd.DatetimeIndex([]), dtype=float)
    found = []
    for station_id, name, lat, lon in sites[["name", "lat", "lon"]].itertuples():
        days, means = daily.get(station_id, nothing), monthly.get(station_id, nothing)
        means = means[~means.index.to_period("M").isin(days.index.to_period("M"))]
        if len(days) or len(means):
            found.append(SiteSeries(station_id, name, lat, lon, "measured", days, means))
    return sites, found


def satellite_series(table: pd.DataFrame, sites: pd.DataFrame) -> list[SiteSeries]:
    """A series for each site in the estimates of a run on pixel series."""
    estimated = _by_station(table)
    places = table.groupby("station_id")[["lat", "lon"]].first()
    return [
        SiteSeries(one, sites["name"].get(one, ""), lat, lon, "satellite", estimated[one])
        for one, lat, lon in places.itertuples()
        if one in estimated
    ]


def _by_station(table: pd.DataFrame) -> dict[str, pd.Series]:
    known = table.dropna(subset="ghi_mj_m2").set_index("date")
    return {str(one): rows["ghi_mj_m2"] for one, rows in known.groupby("station_id")}


def nearest_series(candidates: list[SiteSeries], place: Place) -> SiteSeries:
    """The nearest, or the longest at that place. One too far to share the climate is refused."""
    best = min(
        candidates,
        key=lambda one: (one.km_to(place), -len(one.daily) - 30 * len(one.monthly)),
    )
    if (distance := best.km_to(place)) > FARTHEST_STATION_KM:
        raise InputError(
            f"--at {place.lat:g} {place.lon:g}: the nearest station with irradiation, "
            f"{best.label} at {best.lat:g} {best.lon:g}, is {distance:.0f} km away, and at most "
            f"{FARTHEST_STATION_KM} km are allowed. Give latitude first, and a place near a "
            "station or on a map made by `heliomap run`."
        )
    return best
