"""Runs the station models that the settings ask for, in `heliomap run` and `heliomap compare`.

A station model estimates irradiation without a satellite, for example from sunshine duration.
The models and their cross-validation are in `models/station/`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.settings import Settings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.models.estimates import Validation
from heliomap.models.station.cross_validation import INTERPOLATION, validate_models
from heliomap.models.station.registry import STATION_MODELS, find_model
from heliomap.stations.data import StationData, comparison_days
from heliomap.stations.reading import holdout_ids

_DEFAULT_MODELS = ("angstrom-linear", "angstrom-quadratic", "akinoglu-ecevit", "hargreaves")
"""What a run scores by default: the models that Kandırmaz and Akınoğlu compared the satellite
with, and the usual model for a station that has only a thermometer."""
ALL_MODELS = "all"
"""The name in `compare.models` that stands for all station models."""


def chosen_models(settings: Settings, default: tuple[str, ...] = _DEFAULT_MODELS) -> list[str]:
    """Return the names in `compare.models`, or else `default`, and last the interpolation baseline.

    Raises InputError for a name that is not a station model.
    """
    names: list[str] = []
    for name in settings.compare.models or default:
        if name == ALL_MODELS:
            names.extend(STATION_MODELS)
        elif name != INTERPOLATION:
            try:
                find_model(name)
            except InputError as error:
                raise InputError(f"compare.models in the settings: {error}") from None
            names.append(name)
    return [*dict.fromkeys(names), INTERPOLATION]


def validate_station_models(data: StationData, settings: Settings, dates: Array) -> Validation:
    """Fit the station models on the whole record, and score them and the baseline on `dates`."""
    models = chosen_models(settings)
    # The clear sky costs more than all other inputs together, so it is computed only if needed.
    inputs = (find_model(name)[0].inputs for name in models if name != INTERPOLATION)
    days = comparison_days(data, clear_sky=any("clear_sky_mj_m2" in names for names in inputs))
    return validate_table(days, data.sites, settings, models, dates)


def validate_table(
    table: pd.DataFrame,
    sites: pd.DataFrame,
    settings: Settings,
    models: list[str],
    dates: Array | None = None,
) -> Validation:
    """Cross-validate models on a table of station-days or station-months, as the settings say.

    If a model that `compare.models` names has to be skipped, a warning is added.
    """
    validation = validate_models(
        table,
        models,
        holdout=holdout_ids(settings.stations, sites) if settings.stations else (),
        fit_on=settings.compare.fit_on,
        per_station=settings.compare.per_station,
        dates=dates,
    )
    warnings = [
        Code.MODEL_SKIPPED.warning(f"{name}: skipped, because {reason}.", place=name)
        for name, reason in validation.skipped.items()
        if name in (settings.compare.models or ())
    ]
    return replace(validation, findings=(*validation.findings, *warnings))


def select_dates(data: StationData, dates: pd.DatetimeIndex) -> StationData:
    """Keep the days and hours of these dates, and the months that lie wholly within them."""
    days = np.unique(dates.to_numpy().astype("datetime64[D]"))
    # The hours of a solar day reach into the UTC days on either side.
    utc_days = np.concatenate([days - 1, days, days + 1])
    months, day_counts = np.unique(days.astype("datetime64[M]"), return_counts=True)
    whole_months = months[day_counts == pd.DatetimeIndex(months).days_in_month]

    def rows_on(table: pd.DataFrame, column: str, wanted: np.ndarray) -> pd.DataFrame:
        return table[np.isin(table[column].to_numpy().astype("datetime64[D]"), wanted)]

    daily = rows_on(data.daily, "date", days)
    monthly = rows_on(data.monthly, "date", whole_months.astype("datetime64[D]"))
    hourly = rows_on(data.hourly, "time", utc_days)
    return replace(data, daily=daily, monthly=monthly, hourly=hourly)
