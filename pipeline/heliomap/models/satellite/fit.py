"""Everything that is learnt from one set of stations, and the estimates that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Floats
from heliomap.models.satellite import uncertainty
from heliomap.models.satellite.features import GridFeatures
from heliomap.models.satellite.hybrid import (
    BASE,
    SUNSHINE_WEIGHT,
    KrigingCorrection,
    correction_left_out,
    residuals,
)
from heliomap.models.satellite.kriging import Covariance, estimate_covariance
from heliomap.models.satellite.lines import (
    RELATIONS,
    LeaveOneOutFits,
    LinearFit,
    fit_lines,
    upper_limit,
)
from heliomap.models.satellite.network import MatchupArrays
from heliomap.models.satellite.picking import pick
from heliomap.physics.quality import Quality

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
        return self.levels.get(self._as_uncertain_as(model), uncertainty.DEFAULT_LEVEL)

    def deviation(self, model: str, pixels: GridFeatures, correction: KrigingCorrection) -> Floats:
        """The uncertainty of a model's irradiation [MJ m-2]."""
        unexplained = _unexplained(self._as_uncertain_as(model), correction)
        return uncertainty.deviation(pixels, self.level(model), unexplained)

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
                model: uncertainty.fit_level(near.pixels, error, _unexplained(model, correction))
                for model, error in errors.items()
            }
    if by_sunshine := not radiation and BASE in lines["sunshine"]:
        picked["ghi"] = "hybrid"
    return FittedEstimators(lines, covariance, picked, levels, by_sunshine)


def _candidates(lines: Mapping[str, LinearFit]) -> tuple[str, ...]:
    return (*lines, "clear-sky", *(["hybrid"] if BASE in lines else []))


def _unexplained(model: str, correction: KrigingCorrection) -> Floats | float:
    return 1 - correction.explained if model == "hybrid" else 1.0
