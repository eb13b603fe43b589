"""The correction of the weighted model by its kriged residuals at stations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Floats
from heliomap.models.satellite.kriging import LIKENESS, Covariance, kinds_used, krige_left_out
from heliomap.models.satellite.lines import LeaveOneOutFits, LinearFit, index_and_ratio
from heliomap.models.satellite.network import MatchupArrays

KINDS = ("ghi", "sunshine")
BASE = "weighted"
SUNSHINE_WEIGHT = 0.5 * LIKENESS
"""What a residual in s/S says of H/H0, where no pyranometer can tell: the slope of Ångström's line
(FAO-56, equation 35), as far as the two residuals are alike."""


@dataclass(frozen=True)
class KrigingCorrection:
    """What the stations add to the base model's ratio, and the share of variance it explains."""

    ratio: Floats | float = 0.0
    explained: Floats | float = 0.0


def corrections_from(planes: Sequence[Floats] | Floats) -> dict[str, KrigingCorrection]:
    """By variable, from the planes of a kriged `Field`."""
    return {
        "ghi": KrigingCorrection(planes[0], planes[-1]),
        "sunshine": KrigingCorrection(planes[1]),
    }


def residuals(network: MatchupArrays, lines: Mapping[str, Mapping[str, LinearFit]]) -> Floats:
    """Measured minus fitted ratios as (kind, day, station); NaN for a kind that has no line."""
    result = np.full((len(KINDS), len(network.dates), len(network.station_ids)), np.nan)
    for kind, variable in enumerate(KINDS):
        if line := lines[variable].get(BASE):
            index, ratio = index_and_ratio(network, variable, BASE)
            result[kind] = ratio - (line.b - line.a * index)
    return result


def correction_left_out(
    network: MatchupArrays,
    variable: str,
    lines: Mapping[str, Mapping[str, LeaveOneOutFits]],
    covariance: Covariance,
) -> KrigingCorrection:
    """Each station's correction from the others' residuals about lines fitted without it.

    Kriging is linear, so the terms of a residual are kriged once and each station's own
    coefficients are applied afterwards.
    """
    target = KINDS.index(variable)
    if np.isnan(covariance.deviation[target]):
        return KrigingCorrection()
    index, ratio = np.stack([index_and_ratio(network, kind, BASE) for kind in KINDS], axis=1)
    deviation = covariance.deviation[:, None, None]
    kinds = kinds_used(np.isfinite(index + ratio + deviation), target)
    used = kinds == np.arange(len(KINDS))[:, None, None]
    terms = np.where(used, np.stack([ratio, index, np.ones_like(index)]) / deviation, 0)
    columns = np.moveaxis(terms.reshape(3 * len(KINDS), *kinds.shape), 0, -1)
    place = network.pixels.lat, network.pixels.lon
    kriged, explained = krige_left_out(covariance, kinds, *place, columns)
    ratio, index, one = np.moveaxis(kriged, -1, 0).reshape(terms.shape)
    parts = [
        ratio[kind] - (lines[name][BASE].b * one[kind] - lines[name][BASE].a * index[kind])
        for kind, name in enumerate(KINDS)
    ]
    return KrigingCorrection(np.nansum(parts, axis=0) * covariance.deviation[target], explained)
