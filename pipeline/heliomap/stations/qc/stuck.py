"""Noticing a sensor that repeats one value. The rows must be in order of station and time."""

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.findings import Code
from heliomap.stations.journal import QCLog
from heliomap.stations.qc.quality import changes
from heliomap.stations.variables import ESSENTIAL, MJ_A_DAY_PER_WATT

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
