"""Estimates at stations, made so that what is held out has no say in its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays, folds_in_time
from heliomap.models.satellite.estimators import (
    FittedEstimators,
    KrigingCorrection,
    correction_left_out,
    corrections_from,
    fit_network,
    residuals,
)
from heliomap.models.satellite.inputs import MatchupArrays
from heliomap.models.satellite.kriging import ResidualField
from heliomap.models.satellite.lines import RELATIONS, fit_lines

_MOST_SINGLE_FOLDS = 30
_GROUPS = 5
"""A larger network makes its choices without a fifth of the stations at a time, not one."""


@dataclass(frozen=True)
class StationEstimates:
    """One model's estimates on the period's own days, as (days, stations)."""

    estimated: Floats
    uncertainty: Floats
    held_out: Array

    def fill(self, wanted: Array, estimated: Floats, uncertainty: Floats) -> None:
        """Takes the estimates that are wanted and still missing. They count as held out."""
        done = wanted & np.isnan(self.estimated) & np.isfinite(estimated)
        self.estimated[done], self.uncertainty[done] = estimated[done], uncertainty[done]
        self.held_out[done] = True


Scores = dict[tuple[str, str], StationEstimates]
"""By variable and model."""


def field_of(fit: FittedEstimators, network: MatchupArrays) -> ResidualField:
    """The residuals on the period's own days."""
    own = network.within(0)
    return ResidualField(fit.covariance, own.pixels.lat, own.pixels.lon, residuals(own, fit.lines))


def score_with(
    fit: FittedEstimators, field: ResidualField, network: MatchupArrays, held_out: Array
) -> Scores:
    """What the maps give at the stations; `held_out` marks those that the fit has not seen."""
    pixels, scores = network.within(0).pixels, {}
    corrections = corrections_from(field.at(pixels.lat, pixels.lon))
    for variable in RELATIONS:
        correction = corrections[fit.corrected_by(variable)]
        for model in fit.models(variable):
            estimated = fit.estimate(variable, model, pixels, fit.lines[variable], correction)
            uncertainty = fit.deviation(model, pixels, correction)
            flags = np.broadcast_to(held_out, estimated.shape).copy()
            scores[variable, model] = StationEstimates(estimated, uncertainty, flags)
    return scores


def cross_validate(
    whole: FittedEstimators, network: MatchupArrays
) -> tuple[Scores, dict[str, list[str]]]:
    """Each station from the others; in time where those are too few; failing that, in sample.

    Also returns, by variable, the stations that were validated in time.
    """
    own = network.within(0)
    shape = len(own.dates), len(own.station_ids)
    scores = {
        (variable, model): StationEstimates(
            np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, False)
        )
        for variable in RELATIONS
        for model in whole.models(variable)
    }
    _leave_stations_out(whole, network, scores)
    in_time: dict[str, list[str]] = {variable: [] for variable in RELATIONS}
    for variable in RELATIONS:
        for station in np.flatnonzero(_unscored(whole, own, scores, variable).any(axis=0)).tolist():
            if _leave_days_out(whole, network, scores, variable, station):
                in_time[variable].append(str(own.station_ids[station]))
    if any(_unscored(whole, own, scores, variable).any() for variable in RELATIONS):
        in_sample = score_with(whole, field_of(whole, network), network, np.array(False))
        for name, score in scores.items():
            unscored = np.isnan(score.estimated)
            score.fill(unscored, in_sample[name].estimated, in_sample[name].uncertainty)
            score.held_out[unscored] = False
    return scores, in_time


def station_folds(network: MatchupArrays) -> Iterator[Array]:
    """The stations that each new fit does without."""
    count = len(network.station_ids)
    # The pyranometers are dealt out first, so that no group holds all of a few.
    order = np.argsort(np.isnan(network.measured["ghi"]).all(axis=0), kind="stable")
    groups = np.argsort(order) % (count if count <= _MOST_SINGLE_FOLDS else _GROUPS)
    return (groups == group for group in np.unique(groups))


def _leave_stations_out(whole: FittedEstimators, network: MatchupArrays, scores: Scores) -> None:
    """The lines and the kriging use every other station.

    The covariance, the pick and the uncertainty come from a whole new fit, with its own
    cross-validation, without the station.
    """
    lines = {v: {m: fit_lines(network, v, m)[1] for m in RELATIONS[v]} for v in RELATIONS}
    own = network.within(0)
    for left_out in station_folds(network):
        fit = fit_network(network.stations(~left_out))
        for variable in RELATIONS:
            wanted = left_out & np.isfinite(own.measured[variable])
            if not wanted.any():
                continue
            correction = correction_left_out(own, fit.corrected_by(variable), lines, fit.covariance)
            for model in whole.models(variable):
                if model not in ("best", "hybrid") or _is_like(fit, whole, variable, model):
                    estimated = fit.estimate(
                        variable, model, own.pixels, lines[variable], correction
                    )
                    uncertainty = fit.deviation(model, own.pixels, correction)
                    scores[variable, model].fill(wanted, estimated, uncertainty)


def _leave_days_out(
    whole: FittedEstimators, network: MatchupArrays, scores: Scores, variable: str, at: int
) -> bool:
    """A whole new fit without each fold of a station's days. Returns whether any was scored."""
    own_days = np.flatnonzero(network.months_away == 0)
    measured = np.flatnonzero(np.isfinite(network.measured[variable][own_days, at]))
    before = sum(score.held_out.sum() for score in scores.values())
    for fold in folds_in_time(network.dates[own_days[measured]])[1]:
        rest = network.hiding(own_days[measured[fold]], at)
        fit = fit_network(rest)
        wanted = np.full((len(own_days), len(network.station_ids)), False)
        wanted[measured[fold], at] = True
        mapped = score_with(fit, field_of(fit, rest), rest, wanted)
        for model in whole.models(variable):
            if _is_like(fit, whole, variable, model):
                found = mapped[variable, model]
                scores[variable, model].fill(wanted, found.estimated, found.uncertainty)
    return bool(before < sum(score.held_out.sum() for score in scores.values()))


def _is_like(fold: FittedEstimators, whole: FittedEstimators, variable: str, model: str) -> bool:
    """A fold with no line to pick would score another model under the name of the map's."""
    same_kind = fold.corrected_by(variable) == whole.corrected_by(variable)
    return same_kind and model in fold.models(variable)


def _unscored(whole: FittedEstimators, own: MatchupArrays, scores: Scores, variable: str) -> Array:
    """The measurements that a model of the map can estimate, and has not yet."""
    lines, missing = whole.lines[variable], []
    for model in whole.models(variable):
        possible = whole.estimate(variable, model, own.pixels, lines, KrigingCorrection())
        missing.append(np.isfinite(possible) & np.isnan(scores[variable, model].estimated))
    return np.asarray(np.any(missing, axis=0) & np.isfinite(own.measured[variable]))


def as_estimates(network: MatchupArrays, scores: Scores, mapped: str) -> Estimates:
    """Irradiation by the `mapped` model has an uncertainty."""
    own, models = network.within(0), {}
    station, day = np.nonzero(np.isfinite(list(own.measured.values())).any(axis=0).T)
    observed = {variable: values[day, station] for variable, values in own.measured.items()}
    for (variable, model), score in scores.items():
        known = np.isfinite(observed[variable] + score.estimated[day, station])
        estimated, uncertainty = (
            np.where(known, values[day, station], np.nan)
            for values in (score.estimated, score.uncertainty)
        )
        if known.any():
            models[variable, f"satellite-{model}"] = ModelEstimates(
                observed[variable],
                estimated,
                known & score.held_out[day, station],
                uncertainty if (variable, model) == ("ghi", mapped) else None,
            )
    rows = StationDays(own.station_ids, station.astype(np.int32), own.dates[day])
    return Estimates(rows, models)
