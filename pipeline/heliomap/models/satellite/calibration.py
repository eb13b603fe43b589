"""Calibrates the satellite estimators against stations and scores them on stations left out."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.models.satellite import findings
from heliomap.models.satellite.features import FEATURES, GridFeatures, Prediction
from heliomap.models.satellite.fit import FittedEstimators, fit_network
from heliomap.models.satellite.hybrid import (
    BASE,
    KINDS,
    SUNSHINE_WEIGHT,
    KrigingCorrection,
    corrections_from,
)
from heliomap.models.satellite.kriging import ResidualField
from heliomap.models.satellite.lines import RELATIONS, fit_lines
from heliomap.models.satellite.network import REACH_MONTHS, gather, months_away
from heliomap.models.satellite.scoring import (
    as_estimates,
    cross_validate,
    field_of,
    score_with,
    station_folds,
)
from heliomap.models.validation import Validation, coefficient_table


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
    mapped = findings.mapped_models(fit, training, month, estimator)
    field, validation = field_of(fit, training), Validation()
    if scored:
        scores, in_time = (
            (score_with(fit, field, network, named), {})
            if holdout
            else cross_validate(fit, network)
        )
        estimates = as_estimates(network, scores, mapped["ghi"])
        told = findings.fit_warnings(fit, training, month, mapped, estimator)
        told += findings.about_scores(estimates, in_time, month, mapped, holdout)
        skipped = findings.skipped_models(fit, training, month)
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
