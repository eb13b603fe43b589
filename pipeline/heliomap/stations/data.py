"""Checked ground measurements, in the one shape that the rest of heliomap sees.

Station data as the clean table, which reads back unchanged.

Station measurements joined with their place and its sun: the tables that models read.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.findings import Finding, HasFindings
from heliomap.geo.terrain import altitude, monthly_turbidity, months_around
from heliomap.models.station.fitting import monthly_means, with_sun
from heliomap.models.station.registry import sum_hours
from heliomap.physics import sun
from heliomap.physics.clear_sky import clear_sky_terms, daily_sum

SITE_COLUMNS = ("station_id", "name", "lat", "lon", "elevation_m")

DAILY_COLUMNS = {
    "ghi": "ghi_mj_m2",
    "sunshine": "sunshine_h",
    "tmin": "tmin_c",
    "tmax": "tmax_c",
    "tmean": "tmean_c",
    "humidity": "humidity_pct",
    "wind": "wind_m_s",
    "precipitation": "precipitation_mm",
}
"""The column that holds each variable in the daily and monthly tables."""

HOURLY_COLUMNS = {
    "ghi": "ghi_w_m2",
    "tmean": "temperature_c",
    "humidity": "humidity_pct",
    "wind": "wind_m_s",
    "cloud_cover": "cloud_cover",
}


@dataclass(frozen=True)
class StationData(HasFindings):
    """Sites and measurements, sorted by station and time. Unknown values are NaN."""

    sites: pd.DataFrame
    """`SITE_COLUMNS`; identifiers are text."""
    daily: pd.DataFrame
    """`station_id`, `date` and all `DAILY_COLUMNS`."""
    monthly: pd.DataFrame
    """As `daily`, holding mean daily values; `date` is the first of the month."""
    hourly: pd.DataFrame
    """`station_id`, `time` (the end of the hour, in UTC) and all `HOURLY_COLUMNS`."""
    rejected: tuple[Finding, ...] = ()
    findings: tuple[Finding, ...] = ()
    sites_only: bool = False
    """No observations were given, which differs from none being left."""


_ALWAYS = ("ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c")


def clean_table(data: StationData) -> pd.DataFrame:
    """The daily and monthly rows together; the site list if that is all there is."""
    if data.sites_only:
        return data.sites
    parts = [
        rows.assign(date=rows["date"].to_numpy().astype(f"datetime64[{unit}]").astype(str))
        for rows, unit in ((data.daily, "D"), (data.monthly, "M"))
    ]
    table = pd.concat(parts).sort_values(["station_id", "date"], ignore_index=True)
    unused = [
        one for one in DAILY_COLUMNS.values() if one not in _ALWAYS and table[one].isna().all()
    ]
    return table.drop(columns=unused)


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
