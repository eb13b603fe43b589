"""The baseline that a satellite has to beat: interpolation between the stations of a day."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays
from heliomap.models.validation import Validation
from heliomap.physics.compiled import kernel
from heliomap.physics.distance import distance_km

INTERPOLATION = "interpolation"
NEIGHBOURS = 6
"""Enough to surround a place; farther stations would have almost no weight."""
_SAME_PLACE_KM = 0.01
_MAX_BANDS = 8
_STEPS_PER_KM = 10
_COLUMNS = {"ghi": ("ghi_mj_m2", "h0_mj_m2"), "sunshine": ("sunshine_h", "day_length_h")}


@dataclass(frozen=True)
class BreakEven:
    """Where a satellite model overtakes interpolation, within the distances that were seen."""

    model: str
    interpolation_up_to_km: float | None
    """None where the satellite wins from the shortest distance seen."""
    satellite_from_km: float | None
    """None where interpolation wins up to the longest distance seen."""
    near_count: int
    """The station-days up to the distance at which interpolation wins."""
    bands: pd.DataFrame
    """distance_km (the band's mean), n, interpolation_rmse, satellite_rmse; nearest first."""


def validate_interpolation(
    table: pd.DataFrame, rows: StationDays, holdout: Collection[str] = ()
) -> Validation:
    """Estimate each station's H/H0 and s/S from its neighbours, by inverse squared distance.

    `table` holds the `rows`. A station never informs itself, and one of `holdout` informs no other.
    """
    lat, lon = np.zeros((2, len(rows.station_ids)))
    lat[rows.station], lon[rows.station] = table["lat"], table["lon"]
    distances = distance_km(lat[:, None], lon[:, None], lat, lon)
    named = np.isin(rows.station_ids, list(holdout))
    distances[:, named] = np.inf
    np.fill_diagonal(distances, np.inf)
    tested = named[rows.station] if holdout else True
    models = {}
    for variable, (value, ceiling) in _COLUMNS.items():
        if value in table:
            observed, limit = table[value].to_numpy(float), table[ceiling].to_numpy(float)
            ratio, nearest = _interpolate(
                rows, observed / np.where(limit > 0, limit, np.nan), distances
            )
            if (known := np.isfinite(ratio)).any():
                models[variable, INTERPOLATION] = ModelEstimates(
                    observed, ratio * limit, known & tested, distance_km=nearest
                )
    reason = "no station shares a date and a variable with another that may be used"
    return Validation(Estimates(rows, models), skipped={} if models else {INTERPOLATION: reason})


def _interpolate(rows: StationDays, ratios: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """Each row's weighted mean of the others, and the distance to the nearest that was used."""
    dates, day = rows.calendar
    by_station = np.full((len(rows.station_ids), len(dates)), np.nan)
    by_station[rows.station, day] = ratios
    means, nearest = np.full((2, len(rows)), np.nan)
    order = np.argsort(distances, axis=1, kind="stable")
    _weigh(by_station, rows.station.astype(np.int64), day, distances, order, means, nearest)
    return means, nearest


@kernel
def _weigh(
    ratios: Floats,
    station: Array,
    day: Array,
    distances: Floats,
    order: Array,
    means: Floats,
    nearest: Floats,
) -> None:
    for row in range(len(station)):
        own, count, total, weights = station[row], 0, 0.0, 0.0
        if np.isnan(ratios[own, day[row]]):
            continue
        for rank in range(len(order)):
            other = order[own, rank]
            ratio, distance = ratios[other, day[row]], distances[own, other]
            if count == NEIGHBOURS or np.isinf(distance):
                break
            if not np.isnan(ratio):
                weight = 1 / max(distance, _SAME_PLACE_KM) ** 2
                nearest[row] = nearest[row] if count else distance
                count, total, weights = count + 1, total + weight * ratio, weights + weight
        means[row] = total / weights


def break_even(estimates: Estimates, model: str, variable: str = "ghi") -> BreakEven | None:
    """The distance from a station beyond which `model` beats interpolation; None if unknown.

    It is the switch from interpolation to the satellite that leaves the least squared error on
    their shared held-out station-days. Nothing is extrapolated, so it comes as a bracket.
    """
    satellite, baseline = map(estimates.of(variable).get, (model, INTERPOLATION))
    if not (satellite and baseline) or baseline.distance_km is None:
        return None
    if not (shared := satellite.held_out & baseline.held_out).any():
        return None
    distance = baseline.distance_km[shared]
    step = np.rint(distance * _STEPS_PER_KM).astype(int)
    columns = {"distance_km": np.bincount(step, distance), "n": np.bincount(step)}
    for name, one in ((model, satellite), (INTERPOLATION, baseline)):
        columns[name] = np.bincount(step, (one.estimated - one.observed)[shared] ** 2)
    sums = pd.DataFrame(columns)[columns["n"] > 0]
    saved = np.append(0, (sums[model] - sums[INTERPOLATION]).cumsum())
    switch = int(saved.argmax())

    middle = (sums["n"].cumsum() - sums["n"] / 2) / sums["n"].sum()
    bands = sums.groupby((middle * _MAX_BANDS).astype(int)).sum().reset_index(drop=True)
    return BreakEven(
        model,
        float(sums.index[switch - 1] / _STEPS_PER_KM) if switch else None,
        float(sums.index[switch] / _STEPS_PER_KM) if switch < len(sums) else None,
        int(sums["n"].iloc[:switch].sum()),
        pd.DataFrame(
            {
                "distance_km": bands["distance_km"] / bands["n"],
                "n": bands["n"],
                "interpolation_rmse": np.sqrt(bands[INTERPOLATION] / bands["n"]),
                "satellite_rmse": np.sqrt(bands[model] / bands["n"]),
            }
        ),
    )
