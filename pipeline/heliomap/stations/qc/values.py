"""Checks of single values and short runs. Each takes rows and returns those that pass.

Noticing a sensor that repeats one value. The rows must be in order of station and time.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.stations.qc_log import QCLog
from heliomap.stations.times import Step
from heliomap.stations.variables import ESSENTIAL, MJ_A_DAY_PER_WATT, VARIABLES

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


_DAYS = {"ghi": 5, "sunshine": 7, "tmin": 7, "tmax": 7, "tmean": 7}
_COARSE_DAYS, _STEADY_DAYS = 10, 14
_SUNLESS_DAYS, _SHORT_DAY_H = 28, 9
_HOURS, _LONGEST_DAY_H, _LIT_W = 8, 18, 30


def without_stuck_hours(rows: pd.DataFrame, journal: QCLog) -> pd.DataFrame:
    """Leave out daylight irradiance that stays the same for hours."""
    run = np.cumsum(_new_value(rows, "written"))
    hours = rows["seconds"] / 3600
    length = hours.groupby(run).transform("sum")
    stuck = (length >= _HOURS) & (hours < 2)
    stuck &= rows["value"] > _LIT_W * MJ_A_DAY_PER_WATT
    # A level that rises from zero and falls back to it is a daytime mean, not a frozen sensor.
    in_dark = (rows["value"].shift() == 0).astype(int) + (rows["value"].shift(-1) == 0)
    stuck &= (in_dark.groupby(run).transform("sum") < 2) | (length > _LONGEST_DAY_H)
    return journal.drop(Code.STATION_STUCK, rows, stuck.to_numpy(), lambda _: "is stuck for hours")


def without_stuck_days(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """Leave out runs of one value on consecutive days that weather and sun do not explain."""
    if variable not in _DAYS or rows.empty:
        return rows
    day = rows["time"].to_numpy().astype("datetime64[D]").astype(int)
    run = np.cumsum(_new_value(rows, "value") | changes(day - np.arange(len(day))))
    length = np.bincount(run)[run]
    stuck = length >= _DAYS[variable]
    if not stuck.any():
        return rows
    digit = _last_digit(rows)
    stuck &= (digit <= 0.2) | (length >= _COARSE_DAYS)
    if variable in ESSENTIAL:
        stuck &= ~_steady_weather(rows, variable, run) & ~_follows_the_sun(rows, run, digit)
    else:
        stuck &= ~_nominal(rows, stuck, journal)
    journal.drop(
        Code.STATION_STUCK,
        rows.assign(days=length),
        stuck,
        lambda row: f"is stuck for {row.days} days",
    )
    return rows[~stuck]


def _new_value(rows: pd.DataFrame, column: str) -> Array:
    station, value = rows["station_id"].cat.codes.to_numpy(), rows[column].to_numpy()
    return np.asarray(changes(station) | changes(value))


def _last_digit(rows: pd.DataFrame) -> Array:
    """What one or a tenth is worth in the clean unit, if the value is written no finer."""
    value, written = rows["value"].to_numpy(), rows["written"].to_numpy()
    scale = np.divide(value, written, out=np.ones(len(value)), where=written != 0)
    digit = np.where(written % 1 == 0, 1, np.where(np.round(written, 1) == written, 0.1, 0))
    return np.asarray(np.nan_to_num(scale * digit))


def _steady_weather(rows: pd.DataFrame, variable: str, run: Array) -> Array:
    """Weather itself repeats a value when it is small or zero, or the sky is clear."""
    value, top = rows["value"].to_numpy(), rows["ceiling"].to_numpy()
    clear = (value > 0.7 * top) & (variable == "sunshine")
    # Short days, and those of an unknown place, may be sunless for any time.
    long_days = np.bincount(run, weights=top > _SHORT_DAY_H)[run]
    steady = ((value < 1) | clear) & (np.bincount(run)[run] < _STEADY_DAYS)
    return np.asarray(np.where(value == 0, long_days < _SUNLESS_DAYS, steady))


def _follows_the_sun(rows: pd.DataFrame, run: Array, digit: Array) -> Array:
    """A rounded smooth curve is flat where the sun's is, and joins its neighbours with no jump."""
    by_station = rows["value"].groupby(rows["station_id"], observed=True)
    step = pd.Series(np.fmax(by_station.diff().abs(), by_station.diff(-1).abs()))
    jump = step.groupby(run).transform("max")
    # One 12.0 among tenths does not make a station's values whole numbers.
    stations = rows["station_id"].cat.codes.to_numpy()
    rounding = np.maximum(pd.Series(digit).groupby(stations).transform("median").to_numpy(), 0.1)
    top = rows["ceiling"].groupby(run)
    swing = (rows["value"] * (top.transform("max") / top.transform("min") - 1)).fillna(0)
    return np.asarray((jump > 0) & (jump <= 1.1 * rounding) & (swing <= 2 * rounding))


def _nominal(rows: pd.DataFrame, stuck: Array, journal: QCLog) -> Array:
    """A temperature that stands still for nearly a whole record was put in as a constant."""
    share = pd.Series(stuck).groupby(rows["station_id"].cat.codes.to_numpy()).transform("mean")
    nominal = share.to_numpy() > 0.9
    for index, part in rows[nominal].groupby("origin"):
        origin, stations = journal.origins[index], part["station_id"].unique()
        journal.warn(
            Code.STATION_STUCK,
            f"{origin.file}: {origin.column} is constant at {', '.join(stations[:8])}. It is kept "
            "as a nominal value; remove it if the sensor was stuck.",
            file=origin.file,
        )
    return np.asarray(nominal)
