"""`StationData`, the checked measurements as the rest of heliomap sees them, and its tables.

`clean_table` is what the user gets. `comparison_days` and `comparison_months` add the place and
the sun of each row, and are what the station models read.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.findings import Finding, HasFindings
from heliomap.geo.terrain import altitude, monthly_turbidity, months_around
from heliomap.models.station.fitting import add_sun_columns, monthly_means
from heliomap.models.station.registry import sum_hourly_terms
from heliomap.physics import sun
from heliomap.physics.clear_sky import clear_sky_terms, integrate_clear_sky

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
"""The column that holds each variable in the hourly table."""

_KEYS = ["station_id", "date"]
_ALWAYS_SHOWN = ("ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c")
"""The clean table has these columns even if they are empty."""
_ROWS_AT_ONCE = 100_000
"""The clear sky is computed for this many rows at a time, which bounds the memory."""
_MIN_CLEAR_SKY_SHARE = 0.4
"""The least clear-sky irradiation, as a share of H0.

With the sun at the horizon the clear-sky formula gives nothing, but there is still skylight.
Without this floor, a few days next to the polar night would dominate a fit to H/H_clear.
"""


@dataclass(frozen=True)
class StationData(HasFindings):
    """Sites and measurements, sorted by station and time. Unknown values are NaN.

    The work store keeps the four tables in files that are named after their fields.
    """

    sites: pd.DataFrame
    """The `SITE_COLUMNS`. Identifiers are text."""
    daily: pd.DataFrame
    """`station_id`, `date` and all `DAILY_COLUMNS`."""
    monthly: pd.DataFrame
    """The same columns, with the mean day of each month. `date` is the first of the month."""
    hourly: pd.DataFrame
    """`station_id`, `time` (the end of the hour, in UTC) and all `HOURLY_COLUMNS`."""
    rejected: tuple[Finding, ...] = ()
    findings: tuple[Finding, ...] = ()
    sites_only: bool = False
    """True if no observations were given. False if they were given and all were rejected."""


def clean_table(data: StationData) -> pd.DataFrame:
    """Return the daily and monthly rows as one table, or the site list if there is nothing else.

    Saved as CSV, the table reads back unchanged. A month is dated YYYY-MM.
    """
    if data.sites_only:
        return data.sites
    parts = [
        rows.assign(date=rows["date"].to_numpy().astype(f"datetime64[{unit}]").astype(str))
        for rows, unit in ((data.daily, "D"), (data.monthly, "M"))
    ]
    table = pd.concat(parts).sort_values(_KEYS, ignore_index=True)
    optional = [column for column in DAILY_COLUMNS.values() if column not in _ALWAYS_SHOWN]
    return table.drop(columns=[column for column in optional if table[column].isna().all()])


def comparison_days(data: StationData, *, clear_sky: bool = True) -> pd.DataFrame:
    """Return `data.daily` with the place, the sun and the sums of hourly values of each day.

    `clear_sky` adds the column `clear_sky_mj_m2`.
    """
    days = add_sun_columns(_with_places(_days_with_hourly_sums(data), data.sites))
    return _with_clear_sky(days) if clear_sky else days


def comparison_months(data: StationData) -> pd.DataFrame:
    """Return a table like that of `comparison_days`, with monthly means dated the first.

    A mean of daily values is preferred, because it is known how complete it is. A monthly row
    from a file fills in what the days do not give.
    """
    from_days = monthly_means(_days_with_hourly_sums(data))
    tables = [table for table in (from_days, data.monthly) if len(table)] or [data.monthly]
    months = pd.concat(tables).groupby(_KEYS, as_index=False).first()
    return _with_clear_sky(add_sun_columns(_with_places(months, data.sites), monthly=True))


def with_elevations(sites: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the sites, with pvlib's altitude where the list gives no elevation."""
    sites = sites.copy()
    unknown = sites["elevation_m"].isna()
    if unknown.any():
        lat, lon = sites.loc[unknown, "lat"], sites.loc[unknown, "lon"]
        sites.loc[unknown, "elevation_m"] = altitude(lat, lon)
    return sites


def daily_clear_sky(
    dates: ArrayLike, lat: ArrayLike, lon: ArrayLike, altitude_m: ArrayLike
) -> Floats:
    """Compute the clear-sky irradiation [MJ m-2] of station-days in the same way as the maps do.

    The arguments and the result have the shape (station-days,). `lat` and `lon` are in degrees.
    """
    month_before, month_after, weight = months_around(dates)
    if not weight.size:
        return weight
    monthly = monthly_turbidity(lat, lon)
    rows = np.arange(weight.size)
    turbidity = (1 - weight) * monthly[month_before, rows] + weight * monthly[month_after, rows]
    terms = clear_sky_terms(np.asarray(altitude_m, float), turbidity)
    return integrate_clear_sky(sun.daily_path(dates, lat, lon), *terms)


def _with_places(rows: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    places = with_elevations(sites)[["station_id", "lat", "lon", "elevation_m"]]
    return rows.merge(places, on="station_id", validate="many_to_one")


def _days_with_hourly_sums(data: StationData) -> pd.DataFrame:
    """Return `data.daily` with the sums that the models of hourly weather need."""
    sums = sum_hourly_terms(data.hourly, data.sites)
    if sums.empty or data.daily.empty:
        return data.daily
    return data.daily.merge(sums.astype(data.daily.dtypes[_KEYS]), on=_KEYS, how="left")


def _with_clear_sky(table: pd.DataFrame) -> pd.DataFrame:
    # The date is made from `day_of_year`, because a monthly row stands for its mean day.
    days = (table["day_of_year"].to_numpy(float) - 1).astype("timedelta64[D]")
    dates = table["date"].to_numpy("datetime64[D]").astype("datetime64[Y]") + days
    places = table[["lat", "lon", "elevation_m"]].to_numpy(float)
    clear_sky = np.empty(len(table))
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        clear_sky[rows] = daily_clear_sky(dates[rows], *places[rows].T)
    floor = _MIN_CLEAR_SKY_SHARE * table["h0_mj_m2"]
    return table.assign(clear_sky_mj_m2=np.maximum(clear_sky, floor))
