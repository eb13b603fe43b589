"""The station models as the settings ask for them."""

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

BESIDE_SATELLITE = ("angstrom-linear", "angstrom-quadratic", "akinoglu-ecevit", "hargreaves")
"""What a run scores by default: the rivals that Kandırmaz and Akınoğlu chose, and the usual
model for a station with a thermometer only."""
EVERY_MODEL = "all"


def chosen_models(settings: Settings, default: tuple[str, ...] = BESIDE_SATELLITE) -> list[str]:
    """The models of `compare.models`, checked, and the interpolation baseline."""
    names: list[str] = []
    for name in settings.compare.models or default:
        if name == EVERY_MODEL:
            names.extend(STATION_MODELS)
        elif name != INTERPOLATION:
            try:
                find_model(name)
            except InputError as error:
                raise InputError(f"compare.models in the settings: {error}") from None
            names.append(name)
    return [*dict.fromkeys(names), INTERPOLATION]


def validate_station_models(data: StationData, settings: Settings, dates: Array) -> Validation:
    """The station models, fitted on the whole record, and with the baseline scored on `dates`."""
    models = chosen_models(settings)
    days = comparison_days(data, clear_sky=_needs_clear_sky(models))
    return validate_table(days, data.sites, settings, models, dates)


def _needs_clear_sky(models: list[str]) -> bool:
    """It costs more than all other inputs together."""
    inputs = (find_model(name)[0].inputs for name in models if name != INTERPOLATION)
    return any("clear_sky_mj_m2" in own for own in inputs)


def on_dates(data: StationData, dates: pd.DatetimeIndex) -> StationData:
    """The days and hours of those dates, and the months that lie wholly within them."""
    days = np.unique(dates.to_numpy().astype("datetime64[D]"))
    # The hours of a solar day reach into the UTC days on either side.
    near = np.concatenate([days - 1, days, days + 1])
    months, counts = np.unique(days.astype("datetime64[M]"), return_counts=True)
    whole = months[counts == pd.DatetimeIndex(months).days_in_month].astype("datetime64[D]")

    def within(table: pd.DataFrame, column: str, wanted: np.ndarray) -> pd.DataFrame:
        return table[np.isin(table[column].to_numpy().astype("datetime64[D]"), wanted)]

    return replace(
        data,
        daily=within(data.daily, "date", days),
        monthly=within(data.monthly, "date", whole),
        hourly=within(data.hourly, "time", near),
    )


def validate_table(
    table: pd.DataFrame,
    sites: pd.DataFrame,
    settings: Settings,
    models: list[str],
    dates: Array | None = None,
) -> Validation:
    """Cross-validate as the settings say. Skipping a model that they name is a warning."""
    found = validate_models(
        table,
        models,
        holdout=holdout_ids(settings.stations, sites) if settings.stations else (),
        fit_on=settings.compare.fit_on,
        per_station=settings.compare.per_station,
        dates=dates,
    )
    missed = [
        Code.MODEL_SKIPPED.warning(f"{name}: skipped, because {reason}.", place=name)
        for name, reason in found.skipped.items()
        if name in (settings.compare.models or ())
    ]
    return replace(found, findings=(*found.findings, *missed))
