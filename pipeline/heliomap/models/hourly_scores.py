"""Hourly irradiance against stations that had no say in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.cloud_index import CLEAR_SKY_LOSS

SKIES = {"overcast": 0.4, "broken": 0.8, "clear": np.inf}
"""By the estimate's share of a clear sky. Classes of the measurement would make their own bias."""
_EXAMPLES = 6
_MINUTES = np.arange(2, 60, 5).astype("timedelta64[m]")
_DAY = ["station_id", "date"]


class HourlyErrorSums(NamedTuple):
    """Over some daylit hours, in W m-2. Those of several months add up."""

    hours: float
    observed: float
    error: float
    squared_error: float

    @property
    def mean(self) -> float:
        return self.observed / self.hours

    @property
    def bias(self) -> float:
        return self.error / self.hours

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squared_error / self.hours))


@dataclass(frozen=True)
class ExampleDay:
    """The daylit hours of one station's day."""

    station_id: str
    day: date
    hours: Sequence[int]
    """Their starts, from the date's midnight in UTC."""
    observed: Sequence[float]
    estimated: Sequence[float]


@dataclass(frozen=True)
class HourlyScores:
    """Empty where no station with hourly radiation is held out."""

    by: Mapping[str, Mapping[str, HourlyErrorSums]] = field(default_factory=dict)
    """By `hour` (its start in UTC), by `sky` and by `station_id`."""
    examples: Sequence[ExampleDay] = ()
    """Evenly spaced in rank, from the brightest day measured to the dullest."""


def score_hours(hours: pd.DataFrame, days: pd.DataFrame, sites: pd.DataFrame) -> HourlyScores:
    """Score the rows of hourly.csv, with each day scaled to its held-out `estimated` in `days`.

    The course of a day comes from the scenes alone, so no station has a say in that.
    """
    if days.empty or hours["ghi_observed"].isna().all():
        return HourlyScores()
    kinds = hours.dtypes[_DAY]
    places = sites[["station_id", "lat", "lon"]].astype(kinds[:1])
    rows = hours.merge(days.astype(kinds)).merge(places)
    published = rows.groupby(_DAY)["ghi"].transform("sum") * 3600e-6
    rows["estimated"] *= rows["ghi"] / published.where(published > 0)
    rows = rows.assign(clear=_clear_sky(rows)).query("clear > 0")
    rows["error"] = rows["estimated"] - rows["ghi_observed"]
    whole = rows["error"].notna().groupby([rows[key] for key in _DAY]).transform("all")
    known = rows.dropna(subset="error")
    share = (known["estimated"] / known["clear"]).to_numpy()
    labels = {
        "hour": known["time"].dt.hour.to_numpy(),
        "sky": np.array(list(SKIES))[np.searchsorted(list(SKIES.values()), share)],
        "station_id": known["station_id"].to_numpy(),
    }
    by = {name: _sums(known, own) for name, own in labels.items() if len(known)}
    return HourlyScores(by, _examples(rows[whole]))


def pooled(months: Sequence[HourlyScores]) -> HourlyScores:
    """Of months in order. The examples are those of the last that has the most."""
    by: dict[str, dict[str, HourlyErrorSums]] = {}
    for name, classes in (pair for month in months for pair in month.by.items()):
        own = by.setdefault(name, {})
        own |= {label: total([sums, own.get(label)]) for label, sums in classes.items()}
    return HourlyScores(by, max((one.examples for one in months[::-1]), key=len, default=()))


def total(parts: Sequence[HourlyErrorSums | None]) -> HourlyErrorSums:
    """Of the hours of all parts."""
    return HourlyErrorSums(*map(sum, zip(*filter(None, parts), strict=True)))


def _clear_sky(rows: pd.DataFrame) -> Floats:
    """Roughly, and 0 for an hour in which the sun is down."""
    starts, hour = np.unique(rows["time"].to_numpy("datetime64[s]"), return_inverse=True)
    up, clear = sun.zenith_vector(rows["lat"], rows["lon"]), np.zeros(len(rows))
    for minute in _MINUTES:
        height = np.maximum((sun.sun_vector(starts + minute)[:, hour] * up).sum(axis=0), 0)
        clear += height * height / (height + CLEAR_SKY_LOSS)
    return np.asarray(sun.SOLAR_CONSTANT * clear / len(_MINUTES))


def _sums(rows: pd.DataFrame, labels: Array) -> dict[str, HourlyErrorSums]:
    terms = rows[["ghi_observed", "error"]].assign(square=rows["error"] ** 2, count=1.0)
    sums = terms[["count", "ghi_observed", "error", "square"]].groupby(labels).sum()
    return {str(label): HourlyErrorSums(*own) for label, *own in sums.itertuples()}


def _examples(rows: pd.DataFrame) -> list[ExampleDay]:
    days = rows.groupby(_DAY)
    ranked = days["ghi_observed"].sum().sort_values(ascending=False, kind="stable").index
    chosen = np.unique(np.linspace(0, len(ranked) - 1, min(_EXAMPLES, len(ranked))).round())
    examples = []
    for station, day in ranked[chosen.astype(int)]:
        own = days.get_group((station, day))
        hours = ((own["time"] - day) // pd.Timedelta(hours=1)).tolist()
        curves = (own[name].round(1).tolist() for name in ("ghi_observed", "estimated"))
        examples.append(ExampleDay(station, day.date(), hours, *curves))
    return examples
