"""Station measurements joined with their place and its sun: the tables that models read."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.geo.terrain import altitude, monthly_turbidity, months_around
from heliomap.models.station.fitting import monthly_means, with_sun
from heliomap.models.station.registry import sum_hours
from heliomap.physics import sun
from heliomap.physics.clear_sky import clear_sky_terms, daily_sum
from heliomap.stations.data import StationData

_KEYS = ["station_id", "date"]
_ROWS_AT_ONCE = 100_000
_DIMMEST_CLEAR = 0.4
"""Of H0. The clear-sky formula vanishes with the sun at the horizon and skylight does not, so a few
days beside the polar night would otherwise rule a fit to H/H_clear."""


def comparison_days(data: StationData, *, clear_sky: bool = True) -> pd.DataFrame:
    """`data.daily` with its place, its sun, the sums of its hours and, if asked, its clear sky."""
    days = with_sun(_placed(_with_hours(data), data.sites))
    return _with_clear_sky(days) if clear_sky else days


def comparison_months(data: StationData) -> pd.DataFrame:
    """As `comparison_days`, for monthly means dated the first of their month.

    A mean of daily values comes first, since its completeness is known. A monthly row fills in
    what the days do not give.
    """
    averaged = monthly_means(_with_hours(data))
    tables = [table for table in (averaged, data.monthly) if len(table)] or [data.monthly]
    months = pd.concat(tables).groupby(_KEYS, as_index=False).first()
    return _with_clear_sky(with_sun(_placed(months, data.sites), monthly=True))


def with_elevations(sites: pd.DataFrame) -> pd.DataFrame:
    """The sites, with pvlib's altitude where the list gives none."""
    sites, unknown = sites.copy(), sites["elevation_m"].isna()
    if unknown.any():
        lat, lon = sites.loc[unknown, "lat"], sites.loc[unknown, "lon"]
        sites.loc[unknown, "elevation_m"] = altitude(lat, lon)
    return sites


def daily_clear_sky(
    dates: ArrayLike, lat: ArrayLike, lon: ArrayLike, altitude_m: ArrayLike
) -> Floats:
    """The clear-sky irradiation [MJ m-2] of some station-days, as the maps have it."""
    first, second, share = months_around(dates)
    if not share.size:
        return share
    monthly, rows = monthly_turbidity(lat, lon), np.arange(share.size)
    turbidity = (1 - share) * monthly[first, rows] + share * monthly[second, rows]
    air = clear_sky_terms(np.asarray(altitude_m, float), turbidity)
    return daily_sum(sun.course(dates, lat, lon), *air)


def _placed(rows: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    places = with_elevations(sites)[["station_id", "lat", "lon", "elevation_m"]]
    return rows.merge(places, on="station_id", validate="many_to_one")


def _with_hours(data: StationData) -> pd.DataFrame:
    sums = sum_hours(data.hourly, data.sites)
    if sums.empty or data.daily.empty:
        return data.daily
    return data.daily.merge(sums.astype(data.daily.dtypes[_KEYS]), on=_KEYS, how="left")


def _with_clear_sky(table: pd.DataFrame) -> pd.DataFrame:
    # A monthly row stands for its mean day.
    days = (table["day_of_year"].to_numpy(float) - 1).astype("timedelta64[D]")
    dates = table["date"].to_numpy("datetime64[D]").astype("datetime64[Y]") + days
    places, clear = table[["lat", "lon", "elevation_m"]].to_numpy(float), np.empty(len(table))
    for first in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        clear[rows] = daily_clear_sky(dates[rows], *places[rows].T)
    return table.assign(clear_sky_mj_m2=np.maximum(clear, _DIMMEST_CLEAR * table["h0_mj_m2"]))
