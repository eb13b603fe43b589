"""Checks of single values and short runs. Each takes rows and returns those that pass."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.timing import Step
from heliomap.stations.variables import VARIABLES

KEY_SPAN = 2**36
_DAYS_OF_A_MONTH = np.arange(2, 30, 5)
_CEILINGS = {"ghi": sun.true_extraterrestrial_irradiation, "sunshine": sun.true_day_length}
_ABOVE = {
    "ghi": (Code.STATION_ABOVE_ATMOSPHERE, "MJ/m2 above the atmosphere"),
    "sunshine": (Code.STATION_ABOVE_DAY_LENGTH, "h of daylight"),
}
_AGREEMENT = {"ghi": 0.06, "sunshine": 0.11}
"""With 2 % of the value, what rounding in two units can explain."""
_CLEAR_DAY = 0.65
"""H/H0 that is not reached without hours of direct sun."""


def ceiling(variable: str, step: Step, times: Array, lat: ArrayLike, lon: ArrayLike) -> Array:
    """H0 or day length under the true sun, for each row; NaN where the place is unknown."""
    days = times.astype("datetime64[D]")
    if step == "month":
        days = days + _DAYS_OF_A_MONTH[:, None]
        return np.asarray(_CEILINGS[variable](days, lat, lon).mean(axis=0))
    return _CEILINGS[variable](days, lat, lon)


def with_ceiling(rows: pd.DataFrame, variable: str, step: Step) -> pd.DataFrame:
    """The rows with the `ceiling` of their own place."""
    times, lat, lon = (rows[name].to_numpy() for name in ("time", "lat", "lon"))
    return rows.assign(ceiling=ceiling(variable, step, times, lat, lon))


def within_limits(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """0 < H <= H0, 0 <= sunshine <= day length, and the other variables' fixed limits."""
    low, high = VARIABLES[variable].limits
    if variable == "ghi":
        polar_night = (rows["ceiling"] == 0) & (rows["value"] == 0)
        dark = (rows["value"] <= 0) & ~polar_night
        rows = journal.drop(
            Code.STATION_IMPOSSIBLE, rows, dark.to_numpy(), lambda _: "is not above zero"
        )
    if variable in _CEILINGS:
        code, what = _ABOVE[variable]
        over = (rows["value"] > rows["ceiling"]).to_numpy()
        rows = journal.drop(code, rows, over, lambda row: f"exceeds the {row.ceiling:.2f} {what}")
    outside = ~rows["value"].between(low, high).to_numpy()
    return journal.drop(
        Code.STATION_IMPOSSIBLE, rows, outside, lambda _: "is physically impossible"
    )


def without_duplicates(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """One row for each station and time, in order. Copies that disagree are all left out."""
    station, time = rows["station_id"].cat.codes.to_numpy(), rows["time"].to_numpy()
    order = np.argsort(row_keys(rows), kind="stable")
    rows, station, time = rows.iloc[order], station[order], time[order]
    starts = changes(station) | changes(time)
    if starts.all():
        return rows
    copies = rows["value"].groupby(np.cumsum(starts))
    low, high, mean = (copies.transform(how).to_numpy() for how in ("min", "max", "median"))
    # Only another file or column can have rounded the same measurement differently.
    several = rows["origin"].groupby(np.cumsum(starts)).transform("nunique").to_numpy() > 1
    conflict = high - low > several * (_AGREEMENT.get(variable, 0.11) + 0.02 * np.abs(low)) + 1e-9
    journal.drop(
        Code.STATION_CONFLICT, rows, conflict, lambda _: "conflicts with another row for that time"
    )
    return rows.assign(value=mean)[starts & ~conflict]


def whole_months(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """Leave out monthly totals so far below the station's norm that days must be missing."""
    share = rows["value"] / rows["ceiling"].where(rows["ceiling"] > 0)
    by_month = rows["value"].groupby([rows["station_id"], rows["time"].dt.month], observed=True)
    of_same_month = rows["value"] / by_month.transform("median")
    of_any_month = share / share.groupby(rows["station_id"], observed=True).transform("median")
    # Sunshine varies far more from year to year, and with the season, than radiation does.
    same, other = (0.6, 0.45) if variable == "ghi" else (0.3, 0.15)
    low = np.where(by_month.transform("size") >= 3, of_same_month < same, of_any_month < other)
    low |= (share < 0.1).to_numpy() & (variable == "ghi")
    reason = "is far below the station's other months, so the total seems to lack days"
    return journal.drop(
        Code.STATION_INCOMPLETE, rows, low & rows["is_total"].to_numpy(), lambda _: reason
    )


def consistent(series: dict[str, pd.DataFrame], journal: QCLog) -> dict[str, pd.DataFrame]:
    """Leave out values that another variable of the same station and time contradicts."""
    series = dict(series)
    if "tmin" in series and "tmax" in series:
        low, high = series["tmin"]["value"], series["tmax"]["value"]
        crossed = {
            "tmin": low.to_numpy() > beside(series["tmin"], series["tmax"], high),
            "tmax": high.to_numpy() < beside(series["tmax"], series["tmin"], low),
        }
        for name, bad in crossed.items():
            series[name] = journal.drop(
                Code.STATION_IMPOSSIBLE, series[name], bad, lambda _: "puts tmin above tmax"
            )
    if "ghi" in series and "sunshine" in series:
        ghi = series["ghi"]
        # Under a sun this low, twilight and snow alone can lift H/H0.
        clearness = ghi["value"] / ghi["ceiling"].where(ghi["ceiling"] > 5)
        bright = beside(series["sunshine"], ghi, clearness) > _CLEAR_DAY
        bad = bright & (series["sunshine"]["value"].to_numpy() == 0)
        reason = "though the radiation is that of a clear day, so it seems to mean missing"
        series["sunshine"] = journal.drop(
            Code.STATION_IMPOSSIBLE, series["sunshine"], bad, lambda _: reason
        )
    return series


def beside(rows: pd.DataFrame, others: pd.DataFrame, values: pd.Series) -> Array:
    """For each row, the value of `others` at the same station and time; NaN if there is none."""
    at = pd.Index(row_keys(others)).get_indexer(row_keys(rows))
    return np.asarray(np.append(values.to_numpy(), np.nan)[at])


def row_keys(rows: pd.DataFrame) -> Array:
    """Station and time in one integer, which sorts and joins far quicker than the pair."""
    seconds = rows["time"].to_numpy("datetime64[s]").astype(np.int64)
    stations = rows["station_id"].cat.codes.to_numpy().astype(np.int64)
    return np.asarray(stations * KEY_SPAN + (seconds + KEY_SPAN // 2))


def changes(values: Array) -> Array:
    """Where a value differs from the one before."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts
