"""Optima from a series at one place: a station's, a pixel's or a map cell's."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from heliomap.config.settings import TiltSettings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.execution.run_record import log, log_findings
from heliomap.output.reading import Place
from heliomap.physics.distance import distance_km
from heliomap.physics.tilt.climate import MonthClimate
from heliomap.physics.tilt.optimum import Optima, height_at, part_yields
from heliomap.physics.tilt.period import MONTH_PARTS, PARTS, CalendarCoverage
from heliomap.physics.tilt.yields import CURVE, Plane
from heliomap.products.tilt.scope import TiltScope
from heliomap.products.tilt.tables import SiteYield
from heliomap.stations.reading import read_stations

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
