"""Straight lines from a cloud index to irradiation or sunshine, fitted by least squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.models.satellite.inputs import REACH_MONTHS, GridFeatures, MatchupArrays

ENOUGH_PAIRS = 20
ENOUGH_SPREAD = 0.2
"""Sum of the index's squared deviations: a scatter of 0.05 then gives the slope to about 0.1."""
FEWEST_PAIRS = 5
USUAL_SLOPE = {"ghi": 0.6, "sunshine": 0.9}
"""From a clear to an overcast day, H/H0 falls from about 0.75 to 0.15 and s/S from 0.9 to 0."""
_LEAST_SPREAD = 1e-3
_NARROW = 0.08
"""An index that deviates by less follows haze and ground as much as cloud, whatever the pairs."""
_STEADY = 0.15
"""Measurements are steady if they deviate by less than this much cloud index would make them."""


@dataclass(frozen=True)
class LinearRelation:
    """H/H0 or s/S = b - a * index, where a is positive."""

    index: Callable[[GridFeatures], Floats]
    fits_ratio: bool
    """Whether the squared errors are those of the ratio, or of H or s itself."""


_LINEAR = LinearRelation(lambda pixels: pixels.cloud_index, fits_ratio=True)
RELATIONS = {
    "ghi": {
        "linear": _LINEAR,
        "weighted": LinearRelation(lambda pixels: pixels.weighted_index, fits_ratio=False),
    },
    "sunshine": {
        "linear": _LINEAR,
        "weighted": LinearRelation(lambda pixels: 1 - pixels.sunny_fraction, fits_ratio=False),
    },
}


@dataclass(frozen=True)
class LinearFit:
    """A fitted relation and what it rests on."""

    a: float
    b: float
    pairs: int
    months_away: int
    """How far it had to borrow; 0 if the month's own pairs sufficed."""
    well_founded: bool
    """False if even borrowing did not bring enough pairs, or enough spread in the index."""
    slope_assumed: bool
    """True if `a` is the usual slope, and only `b` was fitted."""
    correlation: float


@dataclass(frozen=True)
class LeaveOneOutFits:
    """For each station, the line fitted without it; NaN where the others do not give one."""

    a: Floats
    b: Floats
    self_sufficient: bool
    """Whether these lines, and that through all stations, found enough in the month itself."""


def upper_limit(variable: str, pixels: GridFeatures) -> Floats:
    """H0 or S."""
    return pixels.h0_mj_m2 if variable == "ghi" else pixels.day_length_h


def index_and_ratio(network: MatchupArrays, variable: str, model: str) -> tuple[Floats, Floats]:
    """The two axes of a line, as (days, stations)."""
    ratio = network.measured[variable] / upper_limit(variable, network.pixels)
    return RELATIONS[variable][model].index(network.pixels), ratio


def fit_lines(
    network: MatchupArrays, variable: str, model: str
) -> tuple[LinearFit | None, LeaveOneOutFits]:
    """The line through all stations, if they give one, and the line without each in turn.

    Every one of these fits borrows for itself: it takes in the months on either side, a pair
    at a time, until it has enough. Where the days are still too alike to give a believable
    slope, it takes the usual one and fits the intercept alone.
    """
    count, usual = len(network.station_ids), USUAL_SLOPE[variable]
    sums = _station_sums(network, variable, model) @ (1 - np.eye(count, count + 1))
    pairs, weight = sums[:2]
    with np.errstate(invalid="ignore", divide="ignore"):
        x, y, xx, xy, yy = sums[2:] / weight
        variance, covariance, scatter = xx - x * x, xy - x * y, yy - y * y
        a, correlation = -covariance / variance, covariance / np.sqrt(variance * scatter)
    spread = pairs * variance
    narrow = (spread < ENOUGH_SPREAD) | (variance < _NARROW**2)
    believable = (spread >= _LEAST_SPREAD) & (a > usual / 2) & (a < usual * 2)
    # Measurements that vary under an index that does not are a fault, which must not be hidden.
    assumed = narrow & ~believable & (scatter < (_STEADY * usual) ** 2)
    enough = (pairs >= ENOUGH_PAIRS) & (spread >= ENOUGH_SPREAD) & ~assumed
    away = (enough | (pairs == pairs[-1])).argmax(axis=0)
    chosen = away, np.arange(count + 1)
    possible = (pairs >= FEWEST_PAIRS) & (assumed | (spread >= _LEAST_SPREAD))
    a = np.where(possible, np.where(assumed, usual, a), np.nan)
    a, b = a[chosen], (y + a * x)[chosen]
    without = LeaveOneOutFits(a[:-1], b[:-1], bool(enough[0].all()))
    if np.isnan(a[-1]):
        return None, without
    whole = int(away[-1]), count
    facts = int(pairs[whole]), whole[0], bool(enough[whole]), bool(assumed[whole])
    return LinearFit(float(a[-1]), float(b[-1]), *facts, float(correlation[whole])), without


def _station_sums(network: MatchupArrays, variable: str, model: str) -> Array:
    """The sums of least squares, as (sum, months borrowed, station)."""
    x, y = index_and_ratio(network, variable, model)
    paired = np.isfinite(x + y)
    x, y = np.where(paired, x, 0), np.where(paired, y, 0)
    limit = 1 if RELATIONS[variable][model].fits_ratio else upper_limit(variable, network.pixels)
    weight = np.where(paired, limit**2, 0)
    terms = [paired, weight, *(weight * term for term in (x, y, x * x, x * y, y * y))]
    within = network.months_away <= np.arange(REACH_MONTHS + 1)[:, None]
    return np.asarray(within.astype(float) @ np.stack(terms, dtype=float))
