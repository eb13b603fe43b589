"""Picks among models by their cross-validated errors.

The uncertainty of a day's irradiation, from cloudiness, scene coverage and held-out errors.

variance = clear-sky H² * (level² * cloud term + gap²). Only the level is fitted.

The correction of the weighted model by its kriged residuals at stations.

Everything that is learnt from one set of stations, and the estimates that follow from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Floats
from heliomap.models.satellite.inputs import GridFeatures, MatchupArrays
from heliomap.models.satellite.kriging import (
    LIKENESS,
    Covariance,
    estimate_covariance,
    kinds_used,
    krige_left_out,
)
from heliomap.models.satellite.lines import (
    RELATIONS,
    LeaveOneOutFits,
    LinearFit,
    fit_lines,
    index_and_ratio,
    upper_limit,
)
from heliomap.physics.quality import Quality

_FEWEST_STATION_DAYS = 10


def pick(errors: Mapping[str, Floats], favourite: str) -> str:
    """The model with the least squared error of those that clearly beat the favourite.

    A few stations give a noisy ranking, and following it costs more than it gains. So a rival
    must pass a paired, one-sided test at 95 %. `errors` are (days, stations).
    """
    shared = np.isfinite(list(errors.values())).all(axis=0)
    count, stations = int(shared.sum()), int(shared.any(axis=0).sum())
    if count < _FEWEST_STATION_DAYS or stations < 2:
        return favourite
    gains = {favourite: 0.0}
    for model, error in errors.items():
        gain = np.where(shared, errors[favourite] ** 2 - error**2, 0)
        centred = np.where(shared, gain - gain.sum() / count, 0)
        # A station's errors hang together, so its days are not independent evidence.
        by_station = (centred.sum(axis=0) ** 2).sum() * stations / (stations - 1)
        standard_error = np.sqrt(max(by_station, (centred**2).sum()))
        if gain.sum() > student_95(stations - 1) * standard_error:
            gains[model] = gain.sum()
    return max(gains, key=gains.__getitem__)


def student_95(freedom: int) -> float:
    """The 95th percentile of Student's t, within 1 %; importing SciPy's would slow every run."""
    reciprocals = [0, 1 / 10, 1 / 5, 1 / 3, 1 / 2, 1]
    return float(np.interp(1 / freedom, reciprocals, [1.645, 1.812, 2.015, 2.353, 2.920, 6.314]))


INTERVAL_90 = 1.645
"""Standard uncertainties to either side of an estimate that make a 90 % interval."""
DEFAULT_LEVEL = 0.10
"""With no held-out errors. Over all skies this comes to 8 % of the clear-sky irradiation, or
1.4 MJ m-2 in Central Europe, where satellite records have a daily mean absolute error of up to
13 W m-2 (Urraca et al. 2017)."""

_DEFAULT_WEIGHT = 5
"""How many station-days the default counts for beside the held-out errors."""
_UNBROKEN_SHARE = 0.25
"""A clear or overcast day is taken to be half as uncertain as one of broken cloud."""
_DOUBTFUL_GROUND = Quality.SNOW | Quality.BRIGHT_GROUND | Quality.NEVER_CLEAR
_DOUBTFUL_FACTOR = 2
"""A ground albedo near 0.5 halves the contrast with cloud, and so doubles the index's error."""
_UNSEEN_DEVIATION = 0.2
"""Of the mean clear-sky index over the part of a day that no scene saw."""


def deviation(pixels: GridFeatures, level: float, unexplained: Floats | float = 1.0) -> Floats:
    """One standard deviation [MJ m-2]; `unexplained` is the variance that kriging leaves."""
    variance = _cloud_term(pixels) * (level**2 * unexplained) + _gap_variance(pixels)
    return np.asarray(pixels.clear_sky_mj_m2 * np.sqrt(variance))


def fit_level(pixels: GridFeatures, errors: Floats, unexplained: Floats | float = 1.0) -> float:
    """The level at which the 90 % interval holds 90 % of held-out errors [MJ m-2]."""
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = (errors / INTERVAL_90 / pixels.clear_sky_mj_m2) ** 2
    needed = (variance - _gap_variance(pixels)) / (_cloud_term(pixels) * unexplained)
    needed = needed[np.isfinite(needed)]
    if not needed.size:
        return DEFAULT_LEVEL
    # Weibull's positions are those at which a new error falls below with the stated chance.
    fitted = max(0.0, float(np.quantile(needed, 0.9, method="weibull")))
    trust = needed.size / (needed.size + _DEFAULT_WEIGHT)
    return float(np.sqrt(trust * fitted + (1 - trust) * DEFAULT_LEVEL**2))


def _cloud_term(pixels: GridFeatures) -> Floats:
    """1 under broken cloud, where a pixel says least about a point in it; more over snow."""
    term = np.asarray(1 - 4 * (1 - _UNBROKEN_SHARE) * (pixels.cloud_index - 0.5) ** 2)
    return np.multiply(term, _DOUBTFUL_FACTOR**2, out=term, where=pixels.flagged(_DOUBTFUL_GROUND))


def _gap_variance(pixels: GridFeatures) -> Floats:
    return np.asarray((_UNSEEN_DEVIATION * (1 - pixels.coverage)) ** 2)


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


MODELS = ("linear", "weighted", "clear-sky", "hybrid", "best")
_BEST_INFORMED_FIRST = ("hybrid", "linear", "clear-sky")


@dataclass(frozen=True)
class FittedEstimators:
    """The coefficients and choices of every satellite model."""

    lines: Mapping[str, Mapping[str, LinearFit]]
    """By variable and model; only those that could be fitted and slope the right way."""
    covariance: Covariance
    picked: Mapping[str, str]
    """By variable, the model that `best` stands for."""
    levels: Mapping[str, float]
    """Of the uncertainty of irradiation, by model."""
    by_sunshine: bool = False
    """With no line for irradiation, its `hybrid` is `clear-sky` corrected by the sunshine's."""

    def models(self, variable: str) -> tuple[str, ...]:
        """Those that can run."""
        candidates = _candidates(self.lines[variable])
        if variable == "ghi" and self.by_sunshine:
            candidates += ("hybrid",)
        return (*candidates, "best") if len(candidates) > 1 else candidates

    def resolve(self, variable: str, model: str) -> str:
        """The model itself, or what `best` stands for."""
        return self.picked[variable] if model == "best" else model

    def corrected_by(self, variable: str) -> str:
        """The variable whose kriged residuals correct this one."""
        return "sunshine" if self.by_sunshine else variable

    def line(self, variable: str, model: str) -> LinearFit | None:
        """The line under a model that can run; clear-sky has none."""
        model = self.resolve(variable, model)
        return self.lines[variable].get(BASE if model == "hybrid" else model)

    def estimate(
        self,
        variable: str,
        model: str,
        pixels: GridFeatures,
        lines: Mapping[str, LinearFit | LeaveOneOutFits],
        correction: KrigingCorrection,
    ) -> Floats:
        """Irradiation within [0, H0] or sunshine within [0, S], by a model that can run."""
        resolved = self.resolve(variable, model)
        if resolved == "hybrid" and self.corrected_by(variable) != variable:
            values = _estimate(variable, "clear-sky", pixels, lines, correction)
            values += SUNSHINE_WEIGHT * correction.ratio * pixels.h0_mj_m2
            return np.clip(values, 0, pixels.h0_mj_m2, out=values)
        values = _estimate(variable, resolved, pixels, lines, correction)
        if (model, resolved) == ("best", "linear"):
            # Stations on bare ground may pick a model that takes the mountains' snow for cloud.
            refined = BASE if BASE in self.lines[variable] else "clear-sky"
            over_snow = _estimate(variable, refined, pixels, lines, correction)
            np.copyto(values, over_snow, where=pixels.flagged(Quality.SNOW))
        return values

    def level(self, model: str) -> float:
        """Of the uncertainty of a model's irradiation."""
        return self.levels.get(self._as_uncertain_as(model), DEFAULT_LEVEL)

    def deviation(self, model: str, pixels: GridFeatures, correction: KrigingCorrection) -> Floats:
        """The uncertainty of a model's irradiation [MJ m-2]."""
        unexplained = _unexplained(self._as_uncertain_as(model), correction)
        return deviation(pixels, self.level(model), unexplained)

    def _as_uncertain_as(self, model: str) -> str:
        """No measurement shows what sunshine recorders alone gain, so nothing is claimed."""
        return "clear-sky" if self.by_sunshine else self.resolve("ghi", model)


def _estimate(
    variable: str,
    model: str,
    pixels: GridFeatures,
    lines: Mapping[str, LinearFit | LeaveOneOutFits],
    correction: KrigingCorrection,
) -> Floats:
    limit = upper_limit(variable, pixels)
    if model == "clear-sky" and variable == "ghi":
        values = pixels.clear_sky_index * pixels.clear_sky_mj_m2
    elif model == "clear-sky":
        values = pixels.sunny_fraction * limit
    else:
        name, shift = (BASE, correction.ratio) if model == "hybrid" else (model, 0.0)
        line, index = lines[name], RELATIONS[variable][name].index(pixels)
        values = (line.b + shift - line.a * index) * limit
    return np.clip(values, 0, limit, out=values)


def fit_network(network: MatchupArrays) -> FittedEstimators:
    """Fits the lines and the covariance, then picks and sizes by leaving each station out."""
    lines: dict[str, dict[str, LinearFit]] = {variable: {} for variable in RELATIONS}
    without: dict[str, dict[str, LeaveOneOutFits]] = {variable: {} for variable in RELATIONS}
    radiation = False
    for variable, relations in RELATIONS.items():
        for model in relations:
            line, without[variable][model] = fit_lines(network, variable, model)
            radiation |= variable == "ghi" and line is not None
            if line and line.a > 0:
                lines[variable][model] = line
    away = {v: max((line.months_away for line in lines[v].values()), default=0) for v in lines}
    near = network.within(max(away.values()))
    covariance = estimate_covariance(residuals(near, lines), near.pixels.lat, near.pixels.lon)
    picked, levels = {}, {}
    for variable in RELATIONS:
        near = network.within(away[variable])
        correction = correction_left_out(near, variable, without, covariance)
        errors = {
            model: _estimate(variable, model, near.pixels, without[variable], correction)
            - near.measured[variable]
            for model in _candidates(lines[variable])
        }
        picked[variable] = pick(errors, next(m for m in _BEST_INFORMED_FIRST if m in errors))
        if variable == "ghi":
            levels = {
                model: fit_level(near.pixels, error, _unexplained(model, correction))
                for model, error in errors.items()
            }
    if by_sunshine := not radiation and BASE in lines["sunshine"]:
        picked["ghi"] = "hybrid"
    return FittedEstimators(lines, covariance, picked, levels, by_sunshine)


def _candidates(lines: Mapping[str, LinearFit]) -> tuple[str, ...]:
    return (*lines, "clear-sky", *(["hybrid"] if BASE in lines else []))


def _unexplained(model: str, correction: KrigingCorrection) -> Floats | float:
    return 1 - correction.explained if model == "hybrid" else 1.0
