"""The errors of hourly irradiance at stations that were left out of the calibration.

`score_hours` scores one month. Its result holds sums, so that `pool_months` can add up many months.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.cloud_index import CLEAR_SKY_LOSS

SKY_LIMITS = {"overcast": 0.4, "broken": 0.8, "clear": np.inf}
"""The classes of sky, each with its upper limit of estimate / clear-sky irradiance. Classes by the
measurement would create a bias of their own."""
_MAX_EXAMPLES = 6
_SAMPLE_MINUTES = np.arange(2, 60, 5).astype("timedelta64[m]")
"""The times within an hour at which the clear sky is computed."""
_MJ_PER_WH = 3600e-6
_STATION_DAY = ["station_id", "date"]


class HourlyErrorSums(NamedTuple):
    """Sums over some daylight hours. The sums of several months can be added.

    The field names and their order are part of the stored format.
    """

    hours: float
    """The number of hours."""
    observed: float
    """The sum of the measurements [W m-2]."""
    error: float
    """The sum of estimate minus measurement [W m-2]."""
    squared_error: float
    """The sum of the squared errors [W2 m-4]."""

    @property
    def mean(self) -> float:
        """The mean measurement [W m-2]."""
        return self.observed / self.hours

    @property
    def bias(self) -> float:
        """The mean error [W m-2]."""
        return self.error / self.hours

    @property
    def rmse(self) -> float:
        """The root mean square error [W m-2]."""
        return float(np.sqrt(self.squared_error / self.hours))


@dataclass(frozen=True)
class ExampleDay:
    """The measured and estimated irradiance [W m-2] in the daylight hours of one station-day.

    The field names are part of the stored format.
    """

    station_id: str
    day: date
    hours: Sequence[int]
    """The start of each hour, counted from 00:00 UTC of `day`."""
    observed: Sequence[float]
    estimated: Sequence[float]


@dataclass(frozen=True)
class HourlyScores:
    """The errors of hourly irradiance. Empty if no station with hourly radiation is held out.

    The field names are part of the stored format.
    """

    by: Mapping[str, Mapping[str, HourlyErrorSums]] = field(default_factory=dict)
    """The sums by grouping and then by label, as in by["sky"]["clear"]. The groupings are "hour"
    (its start in UTC), "sky" and "station_id"."""
    examples: Sequence[ExampleDay] = ()
    """Days that are evenly spaced in rank, from the brightest day measured to the dullest."""


def score_hours(hours: pd.DataFrame, days: pd.DataFrame, sites: pd.DataFrame) -> HourlyScores:
    """Score hourly irradiance, after scaling each day to its held-out daily estimate.

    The published hours add up to the published day, whose calibration may have seen the station.
    The scaling removes that influence. The course of a day comes from the scenes alone.

    Parameters
    ----------
    hours : DataFrame
        The rows of hourly.csv with their date: station_id, date, time (the start of the hour in
        UTC), ghi and ghi_observed [W m-2].
    days : DataFrame
        The held-out daily irradiation: station_id, date and estimated [MJ m-2].
    sites : DataFrame
        station_id, lat and lon [degrees].

    Returns
    -------
    HourlyScores
        The errors in the hours in which the sun is up. Only days that have a measurement in all
        those hours become examples. A day in progress is not scored, because a part of a day
        cannot be scaled to the estimate of the whole day.
    """
    if days.empty or hours["ghi_observed"].isna().all():
        return HourlyScores()
    key_types = hours.dtypes[_STATION_DAY]
    places = sites[["station_id", "lat", "lon"]].astype(key_types[:1])
    rows = hours.merge(days.astype(key_types)).merge(places)
    rows = rows[rows["ghi"].notna().groupby([rows[key] for key in _STATION_DAY]).transform("all")]
    published_mj_m2 = rows.groupby(_STATION_DAY)["ghi"].transform("sum") * _MJ_PER_WH
    # This turns the day's estimate [MJ m-2] into that of the hour [W m-2].
    rows["estimated"] *= rows["ghi"] / published_mj_m2.where(published_mj_m2 > 0)
    rows = rows.assign(clear_sky=_rough_clear_sky(rows)).query("clear_sky > 0")
    rows["error"] = rows["estimated"] - rows["ghi_observed"]
    complete = rows["error"].notna().groupby([rows[key] for key in _STATION_DAY]).transform("all")
    scored = rows.dropna(subset="error")
    clear_sky_index = (scored["estimated"] / scored["clear_sky"]).to_numpy()
    groupings = {
        "hour": scored["time"].dt.hour.to_numpy(),
        "sky": np.array(list(SKY_LIMITS))[
            np.searchsorted(list(SKY_LIMITS.values()), clear_sky_index)
        ],
        "station_id": scored["station_id"].to_numpy(),
    }
    sums = {name: _sum_by(scored, labels) for name, labels in groupings.items() if len(scored)}
    return HourlyScores(sums, _choose_examples(rows[complete]))


def pool_months(months: Sequence[HourlyScores]) -> HourlyScores:
    """Pool the scores of several months.

    Parameters
    ----------
    months : sequence of HourlyScores
        The scores of each month, in order of time.

    Returns
    -------
    HourlyScores
        The sums over all months, with the examples of the latest month that has the most.
    """
    groupings: dict[str, dict[str, HourlyErrorSums]] = {}
    for month in months:
        for name, month_sums in month.by.items():
            so_far = groupings.setdefault(name, {})
            so_far |= {
                key: add_hourly_sums([sums, so_far.get(key)]) for key, sums in month_sums.items()
            }
    examples = max((month.examples for month in reversed(months)), key=len, default=())
    return HourlyScores(groupings, examples)


def add_hourly_sums(parts: Sequence[HourlyErrorSums | None]) -> HourlyErrorSums:
    """Add up the sums of several groups of hours.

    Parameters
    ----------
    parts : sequence of HourlyErrorSums or None
        None is skipped. At least one part must not be None.

    Returns
    -------
    HourlyErrorSums
        The sums over the hours of all parts.
    """
    return HourlyErrorSums(*map(sum, zip(*filter(None, parts), strict=True)))


def _rough_clear_sky(rows: pd.DataFrame) -> Floats:
    """Return each hour's approximate clear-sky irradiance [W m-2], or 0 if the sun stays down."""
    starts, hour = np.unique(rows["time"].to_numpy("datetime64[s]"), return_inverse=True)
    zenith = sun.zenith_vector(rows["lat"], rows["lon"])
    clear_sky = np.zeros(len(rows))
    for minute in _SAMPLE_MINUTES:
        cos_zenith = np.maximum((sun.sun_vector(starts + minute)[:, hour] * zenith).sum(axis=0), 0)
        clear_sky += cos_zenith * cos_zenith / (cos_zenith + CLEAR_SKY_LOSS)
    return np.asarray(sun.SOLAR_CONSTANT * clear_sky / len(_SAMPLE_MINUTES))


def _sum_by(rows: pd.DataFrame, labels: Array) -> dict[str, HourlyErrorSums]:
    """Add up the errors of the rows that have the same label."""
    terms = rows[["ghi_observed", "error"]].assign(square=rows["error"] ** 2, count=1.0)
    sums = terms[["count", "ghi_observed", "error", "square"]].groupby(labels).sum()
    return {str(label): HourlyErrorSums(*values) for label, *values in sums.itertuples()}


def _choose_examples(rows: pd.DataFrame) -> list[ExampleDay]:
    days = rows.groupby(_STATION_DAY)
    ranked = days["ghi_observed"].sum().sort_values(ascending=False, kind="stable").index
    chosen = np.unique(np.linspace(0, len(ranked) - 1, min(_MAX_EXAMPLES, len(ranked))).round())
    examples = []
    for station, day in ranked[chosen.astype(int)]:
        day_rows = days.get_group((station, day))
        hours = ((day_rows["time"] - day) // pd.Timedelta(hours=1)).tolist()
        curves = (day_rows[name].round(1).tolist() for name in ("ghi_observed", "estimated"))
        examples.append(ExampleDay(station, day.date(), hours, *curves))
    return examples
