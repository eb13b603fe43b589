"""Calibrates the satellite estimators against stations and scores them on stations left out.

What a user is told about a calibration: why a model cannot run, and what to be wary of.
"""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Estimates, Validation, coefficient_table
from heliomap.models.satellite.cross_validation import (
    as_estimates,
    cross_validate,
    field_of,
    score_with,
    station_folds,
)
from heliomap.models.satellite.estimators import (
    BASE,
    KINDS,
    MODELS,
    SUNSHINE_WEIGHT,
    FittedEstimators,
    KrigingCorrection,
    corrections_from,
    fit_network,
)
from heliomap.models.satellite.inputs import (
    FEATURES,
    REACH_MONTHS,
    GridFeatures,
    MatchupArrays,
    Prediction,
    gather,
    months_away,
)
from heliomap.models.satellite.kriging import ResidualField
from heliomap.models.satellite.lines import FEWEST_PAIRS, RELATIONS, LinearFit, fit_lines


@dataclass(frozen=True)
class Calibration:
    """The fitted models of one period, and how they scored."""

    validation: Validation
    _fit: FittedEstimators
    _mapped: Mapping[str, str]
    _dates: Array
    _field: ResidualField
    """The stations' residuals on those dates."""

    @property
    def models(self) -> Mapping[str, str]:
        """The name of the model that is mapped, by variable."""
        return {variable: f"satellite-{model}" for variable, model in self._mapped.items()}

    @property
    def coefficients(self) -> Mapping[str, float]:
        """Those of the mapped models, named like `ghi_a`."""
        return {"ghi_uncertainty_level": self._fit.level(self._mapped["ghi"])} | {
            f"{variable}_{name}": value
            for variable, model in self._mapped.items()
            for name, value in _coefficients(self._fit, variable, model).items()
        }

    @property
    def borrowed(self) -> bool:
        """Whether the map of irradiation rests on other months' station data."""
        line = self._fit.line("ghi", self._mapped["ghi"])
        return bool(line and line.months_away)

    def fingerprint(self, dates: ArrayLike) -> str:
        """A digest that changes when the predictions on these dates would."""
        names = [*self.models.values(), *self.coefficients]
        numbers: list[Floats] = [np.array(list(self.coefficients.values()))]
        if self._is_kriged():
            numbers += [self._fit.covariance.share, self._fit.covariance.deviation]
            for date in np.unique(np.asarray(dates, "datetime64[D]")):
                if field := self._field_on(date):
                    names.append(str(date))
                    numbers += [field.lat, field.lon, field.residuals[:, 0]]
        # The order of a sum moves its last digits, which no float32 map shows.
        rounded = np.concatenate([np.round(values, 9).ravel() + 0.0 for values in numbers])
        text = repr((names, [values.shape for values in numbers])).encode()
        return hashlib.sha256(text + np.nan_to_num(rounded, nan=np.inf).tobytes()).hexdigest()[:16]

    def predict(self, date: ArrayLike, pixels: GridFeatures) -> Prediction:
        """One day's maps."""
        field = self._field_on(np.asarray(date, "datetime64[D]"))
        corrections = dict.fromkeys(KINDS, KrigingCorrection())
        if field and self._is_kriged():
            corrections = corrections_from(field.on_grid(pixels.lat, pixels.lon))
        return self._corrected(pixels, corrections)

    def predict_sites(self, days: pd.DataFrame) -> pd.DataFrame:
        """What the maps would say at station-days. This is the product, not a held-out test."""
        pixels = GridFeatures(**{name: days[name].to_numpy(float) for name in FEATURES})
        dates = days["date"].to_numpy("datetime64[D]")
        planes = np.zeros((len(KINDS) + 1, len(days)))
        if self._is_kriged() and (known := np.isin(dates, self._dates)).any():
            site = pd.factorize(days["station_id"])[0]
            first = np.unique(site, return_index=True)[1]
            kriged = self._field.at(pixels.lat[first], pixels.lon[first])
            planes[:, known] = kriged[:, np.searchsorted(self._dates, dates[known]), site[known]]
        values = self._corrected(pixels, corrections_from(planes))
        return days[["station_id", "date"]].assign(
            ghi_mj_m2=values.ghi,
            sunshine_h=values.sunshine,
            ghi_uncertainty_mj_m2=values.uncertainty,
        )

    def _corrected(
        self, pixels: GridFeatures, corrections: Mapping[str, KrigingCorrection]
    ) -> Prediction:
        fit = self._fit
        maps = {
            name: fit.estimate(
                name,
                self._mapped[name],
                pixels,
                fit.lines[name],
                corrections[fit.corrected_by(name)],
            )
            for name in KINDS
        }
        uncertainty = fit.deviation(self._mapped["ghi"], pixels, corrections["ghi"])
        np.copyto(uncertainty, np.nan, where=np.isnan(maps["ghi"]))
        return Prediction(maps["ghi"], maps["sunshine"], uncertainty)

    def _field_on(self, date: Array) -> ResidualField | None:
        field = self._field.on_days(np.flatnonzero(self._dates == date))
        return field if len(field.lat) else None

    def _is_kriged(self) -> bool:
        return any(self._fit.resolve(*mapped) == "hybrid" for mapped in self._mapped.items())


def months_used(months: Iterable[str], period: str) -> list[str]:
    """Those whose rows `calibrate` may depend on: a fold may borrow though the map does not."""
    known = np.array(sorted(months), "datetime64[M]")
    return [str(near) for near in known[months_away(known, period) <= REACH_MONTHS]]


def needs_no_other_month(
    days: pd.DataFrame, month: str, holdout: tuple[str, ...], variables: Collection[str]
) -> bool:
    """Whether every fit of `calibrate` finds enough in these days, which are the month's own.

    `variables` are those that the stations measure at all.
    """
    network = gather(days, month)
    training = network.stations(~np.isin(network.station_ids, holdout))
    folds = () if holdout else (network.stations(~left_out) for left_out in station_folds(network))
    return all(
        fit_lines(part, variable, model)[1].self_sufficient
        for part in chain([training], folds)
        for variable in variables
        for model in RELATIONS[variable]
    )


def calibrate(
    days: pd.DataFrame,
    month: str,
    estimator: str,
    holdout: tuple[str, ...] = (),
    *,
    scored: bool = True,
) -> Calibration:
    """Fits, and scores, every satellite model for a month (YYYY-MM) or for `all` days.

    `days` has a row a station-day, of any month: station_id, date, ghi_mj_m2, sunshine_h and
    the features of `GridFeatures`. Stations in `holdout` are only scored. Without a holdout, each
    station is left out in turn.
    """
    network = gather(days, month)
    named = np.isin(network.station_ids, holdout)
    training = network.stations(~named)
    fit = fit_network(training)
    mapped = mapped_models(fit, training, month, estimator)
    field, validation = field_of(fit, training), Validation()
    if scored:
        scores, in_time = (
            (score_with(fit, field, network, named), {})
            if holdout
            else cross_validate(fit, network)
        )
        estimates = as_estimates(network, scores, mapped["ghi"])
        told = fit_warnings(fit, training, month, mapped, estimator)
        told += about_scores(estimates, in_time, month, mapped, holdout)
        skipped = skipped_models(fit, training, month)
        validation = Validation(estimates, _coefficient_table(fit, month), skipped, tuple(told))
    return Calibration(validation, fit, mapped, network.within(0).dates, field)


def _coefficients(fit: FittedEstimators, variable: str, model: str) -> dict[str, float]:
    line, resolved = fit.line(variable, model), fit.resolve(variable, model)
    values = {f"picked_{resolved.replace('-', '_')}": 1.0} if model == "best" else {}
    if line:
        values |= {"a": line.a, "b": line.b}
    if (model, resolved) == ("best", "linear") and (snowy := fit.line(variable, BASE)):
        values |= {"a_snow": snowy.a, "b_snow": snowy.b}
    if resolved == "hybrid":
        kind, share = KINDS.index(fit.corrected_by(variable)), fit.covariance.share
        if KINDS[kind] != variable:
            values["sunshine_weight"] = SUNSHINE_WEIGHT
        values |= {"range_km": fit.covariance.range_km, "nugget": float(1 - share[kind, kind])}
        if np.isfinite(fit.covariance.deviation).all():
            values["cross_correlation"] = float(share[0, 1])
    return values


def _coefficient_table(fit: FittedEstimators, month: str) -> pd.DataFrame:
    rows = []
    for variable in KINDS:
        for model in fit.models(variable):
            line = fit.line(variable, model)
            rows += [
                (variable, f"satellite-{model}", month, name, value, line.pairs if line else 0)
                for name, value in _coefficients(fit, variable, model).items()
            ]
    return coefficient_table(rows)


_WEAK_CORRELATION = 0.5
_WORDS = {"ghi": "radiation", "sunshine": "sunshine"}
_CAUSES = (
    "Likely causes: scene times or station dates in the wrong time zone (scene times must be "
    "UTC); wrong units or a wrong scenes.quantity; swapped coordinates (latitude and longitude) "
    'in the site list; snow on the ground, which method.estimator = "best" allows for.'
)
_NO_STATION = 'method.estimator = "clear-sky", which needs no station'


class UncoveredPeriodError(InputError):
    """No radiation data lies within reach of a period whose estimator needs some."""


def mapped_models(
    fit: FittedEstimators, network: MatchupArrays, month: str, estimator: str
) -> dict[str, str]:
    """The model that makes each variable's map. Raises if irradiation cannot be made as asked."""
    model = _line_of(estimator)
    if estimator != "clear-sky" and model not in fit.lines["ghi"]:
        if line := fit_lines(network, "ghi", model)[0]:
            raise InputError(_wrong_sign(line, "ghi", month))
        if estimator != "best" and estimator not in fit.models("ghi"):
            raise UncoveredPeriodError(_no_line(network, "ghi", month) + _cure(month))
    return {v: estimator if estimator in fit.models(v) else "clear-sky" for v in RELATIONS}


def skipped_models(fit: FittedEstimators, network: MatchupArrays, month: str) -> dict[str, str]:
    """The reason for each model that cannot run. A name with no suffix means irradiation."""
    skipped = {}
    for variable in RELATIONS:
        for model in (model for model in MODELS if model not in fit.models(variable)):
            line = fit_lines(network, variable, _line_of(model))[0]
            name = f"satellite-{model}" + ("" if variable == "ghi" else f" ({variable})")
            skipped[name] = (
                _wrong_sign(line, variable, month) if line else _no_line(network, variable, month)
            )
    return skipped


def fit_warnings(
    fit: FittedEstimators,
    network: MatchupArrays,
    month: str,
    mapped: Mapping[str, str],
    estimator: str,
) -> list[Finding]:
    """Doubts about the lines behind the maps. Having no sunshine recorder is not one."""
    warnings = []
    for variable, model in mapped.items():
        if line := fit.line(variable, model):
            warnings += _doubts(line, network, variable, month)
            continue
        line = fit_lines(network, variable, _line_of(estimator))[0]
        instead = f"The {_WORDS[variable]} map uses satellite-clear-sky, which needs no station."
        if model != "clear-sky" and fit.corrected_by(variable) != variable:
            instead = (
                "The radiation map is that of satellite-clear-sky, corrected near the sunshine "
                "recorders."
            )
        if line and line.a <= 0:
            warnings.append(
                _warning(
                    Code.CALIBRATION_FALLBACK,
                    variable,
                    month,
                    f"{_wrong_sign(line, variable, month)} {instead}",
                )
            )
        elif not line and variable == "ghi" and estimator != "clear-sky":
            warnings.append(
                _warning(
                    Code.CALIBRATION_FALLBACK,
                    variable,
                    month,
                    f"{_no_line(network, variable, month)} {instead}",
                )
            )
    return warnings


def about_scores(
    estimates: Estimates,
    in_time: Mapping[str, Sequence[str]],
    month: str,
    mapped: Mapping[str, str],
    holdout: tuple[str, ...],
) -> list[Finding]:
    """Where the scores of the mapped models are not the independent test that they seem."""
    rows = estimates.rows
    warnings = [
        Code.MODEL_METHOD.note(
            f"Without station {', '.join(stations)} there is too little {_WORDS[variable]} data to "
            "fit, so the satellite models are scored there on days that were left out in turn. "
            "That shows their error at that place; add stations to learn it elsewhere.",
            place=variable,
        )
        for variable, stations in in_time.items()
        if stations
    ]
    for variable, model in mapped.items():
        if (own := estimates.models.get((variable, f"satellite-{model}"))) is None:
            continue
        seen = rows.station[np.isfinite(own.estimated) & ~own.held_out]
        in_sample = rows.station_ids[np.unique(seen)].tolist()
        if in_sample and not holdout:
            warnings.append(
                _warning(
                    Code.MODEL_IN_SAMPLE,
                    variable,
                    month,
                    f"{_period(month)}: there is too little {_WORDS[variable]} data to leave out "
                    f"station {', '.join(in_sample)} or some of its days, so its rows are in "
                    "sample (held_out is false) and are not ranked. Only satellite-clear-sky is "
                    "tested there; add station data to test the rest.",
                )
            )
        elif in_sample and variable == "ghi" and not own.held_out.any():
            warnings.append(
                _warning(
                    Code.MODEL_IN_SAMPLE,
                    variable,
                    month,
                    f"{_period(month)}: no station in stations.holdout has radiation data on a day "
                    "with scenes, so the map is untested. Name other stations, or remove the "
                    "setting to leave each station out in turn.",
                )
            )
    return warnings


def _doubts(line: LinearFit, network: MatchupArrays, variable: str, month: str) -> list[Finding]:
    start, word, doubts = f"{_period(month)}:", _WORDS[variable], []
    if line.months_away:
        own, near = _pairs(network.within(0), variable), network.within(line.months_away)
        lent = np.isfinite(near.measured[variable]).any(axis=1) & (near.months_away > 0)
        months = np.unique(near.dates[lent].astype("datetime64[M]")).astype(str)
        cause = f"its {own} station-days of {word} are too few or too alike in cloudiness"
        doubts.append(
            _warning(
                Code.CALIBRATION_BORROWED,
                variable,
                month,
                f"{start} {cause if own else f'it has no {word} data'}, so the fit borrows from "
                f"{', '.join(months)} ({line.pairs} station-days in all)."
                + ("" if own or variable != "ghi" else f" The alternative is {_NO_STATION}."),
            )
        )
    if line.slope_assumed:
        doubts.append(
            _warning(
                Code.CALIBRATION_WEAK,
                variable,
                month,
                f"{start} the {line.pairs} station-days of {word} are too alike in cloudiness to "
                f"give a slope, so it is held at the usual a = {line.a:g} and only b is fitted. "
                "Days unlike these are less certain than stated. Scenes and station data of more "
                "varied months would give a slope.",
            )
        )
    elif not line.well_founded:
        doubts.append(
            _warning(
                Code.CALIBRATION_WEAK,
                variable,
                month,
                f"{start} the {word} fit rests on {line.pairs} station-days, too few or too alike "
                f"in cloudiness for a firm slope. Add station data, or set {_NO_STATION}.",
            )
        )
    elif abs(line.correlation) < _WEAK_CORRELATION:
        doubts.append(
            _warning(
                Code.CALIBRATION_WEAK,
                variable,
                month,
                f"{start} measured {word} hardly follows the cloud index "
                f"(r = {line.correlation:.2f} over {line.pairs} station-days). {_CAUSES}",
            )
        )
    return doubts


def _wrong_sign(line: LinearFit, variable: str, month: str) -> str:
    doubt = "" if line.well_founded else " The days may also be too few or too alike to fit."
    return (
        f"{_period(month)}: the slope has the wrong sign: measured {_WORDS[variable]} does not "
        f"fall as the cloud index rises (a = {line.a:.3f} over {line.pairs} station-days). "
        f"{_CAUSES}{doubt}"
    )


def _no_line(network: MatchupArrays, variable: str, month: str) -> str:
    pairs = _pairs(network, variable)
    where = "" if month == "all" else f", in the month or within {REACH_MONTHS} months of it"
    if not pairs:
        found = f"no calibration station has {_WORDS[variable]} data on a day with scenes{where}"
    else:
        found = f"{pairs} station-days have both {_WORDS[variable]} data and scenes{where}"
        found += (
            f"; a fit needs {FEWEST_PAIRS}"
            if pairs < FEWEST_PAIRS
            else ", but their cloud index does not vary"
        )
    return f"{_period(month)}: {found}."


def _cure(month: str) -> str:
    pooled = "" if month == "all" else 'method.calibration_period = "all" to use other months, or '
    return (
        " Check that the stations lie inside the scenes, cover their dates and are not all in "
        f"stations.holdout. Otherwise set {pooled}{_NO_STATION}, or "
        '"best", which turns to it only where it must. `heliomap check` names the cause.'
    )


def _line_of(model: str) -> str:
    return model if model == "linear" else BASE


def _pairs(network: MatchupArrays, variable: str) -> int:
    return int(np.isfinite(network.measured[variable]).sum())


def _period(month: str) -> str:
    return "Calibration on all months" if month == "all" else f"Calibration of {month}"


def _warning(code: Code, variable: str, month: str, text: str) -> Finding:
    return code.warning(text, place=variable, period="" if month == "all" else month)
