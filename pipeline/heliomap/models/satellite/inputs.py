"""What the satellite estimators take and what they give.

Station-days as (day, station) arrays, the shape that fitting and kriging work on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.physics.quality import Quality


@dataclass(frozen=True)
class GridFeatures:
    """One day's features on a regular grid. The arrays broadcast; NaN marks a missing day."""

    lat: Floats
    """Shaped (rows, 1), as are `h0_mj_m2` and `day_length_h`."""
    lon: Floats
    """Shaped (1, columns)."""
    h0_mj_m2: Floats
    day_length_h: Floats
    clear_sky_mj_m2: Floats
    coverage: Floats
    """Share of the day's sunlight above the atmosphere that lies near a valid scene."""
    cloud_index: Floats
    """The plain daily mean n_t."""
    weighted_index: Floats
    """The refined cloud index, weighted by clear-sky irradiance."""
    clear_sky_index: Floats
    sunny_fraction: Floats
    quality: Array

    def flagged(self, flags: Quality) -> Array:
        """Where any of the flags is set."""
        return np.asarray(np.nan_to_num(self.quality).astype(np.int16) & flags.value != 0)


FEATURES = tuple(field.name for field in fields(GridFeatures))


@dataclass(frozen=True)
class Prediction:
    """One day's maps, in float32."""

    ghi: Floats
    """[MJ m-2], within [0, H0]."""
    sunshine: Floats
    """[h], within [0, S]."""
    uncertainty: Floats
    """One standard deviation of `ghi` [MJ m-2]: ±1.645 of it is the 90 % interval."""


MEASURED_COLUMNS = {"ghi": "ghi_mj_m2", "sunshine": "sunshine_h"}
REACH_MONTHS = 3
"""How far a month may borrow: beyond a season, sun height and ground are too different."""

_DAILY_FEATURES = tuple(name for name in FEATURES if name not in ("lat", "lon"))


@dataclass(frozen=True)
class MatchupArrays:
    """Measurements beside the satellite's features, with NaN where there is no pair."""

    station_ids: Array
    dates: Array
    months_away: Array
    """For each date, its distance from the month that is being calibrated."""
    pixels: GridFeatures
    """`lat` and `lon` are shaped (stations,), the other features (days, stations)."""
    measured: Mapping[str, Floats]

    def stations(self, kept: Array) -> "MatchupArrays":
        """The stations where `kept` is true."""
        return self._cut(slice(None), kept)

    def within(self, months: int) -> "MatchupArrays":
        """The days that lie at most so many months away."""
        return self._cut(self.months_away <= months, slice(None))

    def hiding(self, days: Array, station: int) -> "MatchupArrays":
        """Without all that a station measured on some days."""
        measured = {variable: values.copy() for variable, values in self.measured.items()}
        for values in measured.values():
            values[days, station] = np.nan
        return replace(self, measured=measured)

    def _cut(self, days: Array | slice, stations: Array | slice) -> "MatchupArrays":
        daily = {name: getattr(self.pixels, name)[days, stations] for name in _DAILY_FEATURES}
        return MatchupArrays(
            self.station_ids[stations],
            self.dates[days],
            self.months_away[days],
            GridFeatures(lat=self.pixels.lat[stations], lon=self.pixels.lon[stations], **daily),
            {variable: values[days, stations] for variable, values in self.measured.items()},
        )


def months_away(dates: Array, month: str) -> Array:
    """Whole months between each date and `month`; 0 throughout for `all`."""
    if month == "all":
        return np.zeros(len(dates), int)
    return np.asarray(np.abs((dates.astype("datetime64[M]") - np.datetime64(month)).astype(int)))


def gather(days: pd.DataFrame, month: str) -> MatchupArrays:
    """The station-days within reach of a month that have a measurement and a cloud index."""
    if days.empty:
        names = ["station_id", "date", *FEATURES, *MEASURED_COLUMNS.values()]
        days = pd.DataFrame(columns=names)
    days = days[months_away(days["date"].to_numpy("datetime64[D]"), month) <= REACH_MONTHS]
    measured = days[list(MEASURED_COLUMNS.values())].notna().any(axis=1)
    days = days[measured & days["cloud_index"].notna() & (days["h0_mj_m2"] > 0)]
    dates, day = np.unique(days["date"].to_numpy("datetime64[D]"), return_inverse=True)
    station, names = pd.factorize(days["station_id"].astype(str), sort=True)
    station_ids, first = np.asarray(names, str), np.unique(station, return_index=True)[1]

    def spread_out(column: str) -> Floats:
        values = np.full((len(dates), len(station_ids)), np.nan)
        values[day, station] = days[column].to_numpy(float)
        return values

    place = {name: days[name].to_numpy(float)[first] for name in ("lat", "lon")}
    return MatchupArrays(
        station_ids,
        dates,
        months_away(dates, month),
        GridFeatures(**place, **{name: spread_out(name) for name in _DAILY_FEATURES}),
        {variable: spread_out(column) for variable, column in MEASURED_COLUMNS.items()},
    )
