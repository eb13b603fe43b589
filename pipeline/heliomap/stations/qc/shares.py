"""Each station's H/H0 or relative sunshine side by side, for the checks that compare series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.physics.distance import distance_km

_NEIGHBOURS = 5
_BLOCK = 200


@dataclass(frozen=True)
class StationRatios:
    """`values` has a row for each station and a column for each time; NaN where there is none."""

    stations: list[str]
    lat: Floats
    lon: Floats
    times: Array
    values: Floats

    def neighbours(self, index: int, reach_km: float) -> Array:
        """Up to five other stations, the nearest first."""
        nearest, distance = self._nearest[index]
        return np.asarray(nearest[distance < reach_km])

    @cached_property
    def _nearest(self) -> list[tuple[Array, Floats]]:
        found: list[tuple[Array, Floats]] = []
        for start in range(0, len(self.lat), _BLOCK):
            own = slice(start, start + _BLOCK)
            distance = distance_km(self.lat[own, None], self.lon[own, None], self.lat, self.lon)
            np.fill_diagonal(distance[:, start:], np.inf)
            nearest = np.argsort(distance, kind="stable")[:, :_NEIGHBOURS].copy()
            found += [(at, row[at]) for at, row in zip(nearest, distance, strict=True)]
        return found


def shares_of(rows: pd.DataFrame) -> StationRatios:
    """From checked rows. Days on which the sun hardly rises are left out."""
    lit = (rows["ceiling"] > 1).to_numpy()
    codes, first, station = np.unique(
        rows["station_id"].cat.codes.to_numpy()[lit], return_index=True, return_inverse=True
    )
    time, times = pd.factorize(
        rows["time"].to_numpy("datetime64[D]")[lit].view(np.int64), sort=True
    )
    values = np.full((len(codes), len(times)), np.nan)
    values[station, time] = (rows["value"] / rows["ceiling"]).to_numpy()[lit]
    lat, lon = (rows[name].to_numpy()[lit][first] for name in ("lat", "lon"))
    names = list(rows["station_id"].cat.categories[codes])
    return StationRatios(names, lat, lon, times.view("datetime64[D]"), values)


def median_of(values: Floats) -> Floats:
    """nanmedian over stations, which NumPy's own makes slow for a few."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    times = np.arange(values.shape[1])
    return np.asarray((ordered[(count - 1) // 2, times] + ordered[count // 2, times]) / 2)
