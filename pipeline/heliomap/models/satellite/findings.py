"""What a user is told about a calibration: why a model cannot run, and what to be wary of."""

from collections.abc import Mapping, Sequence

import numpy as np

from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Estimates
from heliomap.models.satellite.fit import MODELS, FittedEstimators
from heliomap.models.satellite.hybrid import BASE
from heliomap.models.satellite.lines import FEWEST_PAIRS, RELATIONS, LinearFit, fit_lines
from heliomap.models.satellite.network import REACH_MONTHS, MatchupArrays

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
