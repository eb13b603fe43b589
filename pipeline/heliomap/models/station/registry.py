"""The formulas and published coefficients of the station models.

Each model is a `StationModel` in `STATION_MODELS`, and `find_model` looks one up by name. The
docstring of this package lists the steps to add one. docs/station-models.md has all formulas.

Two models are hourly, with the formula of Zhang and Huang (2002)::

    I = (I0 sin h (c0 + c1 C + c2 C² + c3 (T - T three hours before) + c4 RH + c5 V) + d) / k

I is the irradiance, I0 the solar constant, h the sun's elevation, C the cloud cover, T the
temperature, RH the humidity and V the wind speed. `sum_hourly_terms` adds up each term over a day,
so that these models can be fitted to days like all others.
"""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.errors import InputError
from heliomap.physics.sun import cos_zenith, declination_rad

_FITTED = "fitted"
"""In a name like "akinoglu-ecevit:fitted", this asks for a fit in place of a published set."""
_MM_A_DAY_TO_CM_A_YEAR = 36.525

HOURLY_INPUTS = ("cloud_cover", "temperature_c", "humidity_pct", "wind_m_s")
"""The columns of the hourly table that the hourly models need."""
HOURLY_TERMS = tuple(f"hourly_term_{number}" for number in range(7))
"""The columns that hold each term's sum over a day [MJ m-2 for a coefficient of 1]."""
_PRINTED_SETS = {
    "china": (37.6865, 13.9263, -20.2354, 0.9695, -0.2046, -0.098, -10.8568, 49.3112),
    "kuwait": (0.4398, 0.6082, -0.5762, 0.0144, -0.0012, 0.014, -50.15, 0.843),
}
"""c0 to c5, d and k of the hourly models, as Arslan and Bayhan's study of Mersin prints them."""
_HOURLY_SETS = {name: tuple(c / row[-1] for c in row[:-1]) for name, row in _PRINTED_SETS.items()}
"""The same sets divided by k, which only rescales the other coefficients."""
_HOURLY_SUM_COLUMNS = {name: f"hourly_{name}_mj_m2" for name in _HOURLY_SETS}
"""The columns that hold each set's estimate, summed over a day [MJ m-2]."""
_SOLAR_CONSTANT = 1355
"""[W m-2], the value that is customary for the hourly models."""
_MJ_PER_WH = 0.0036
_SECONDS_PER_DEGREE = 240
"""Mean solar time is this far ahead of UTC for each degree of longitude to the east."""
_HOUR = np.timedelta64(3600, "s")


@dataclass(frozen=True)
class PublishedCoefficients:
    """A set of coefficients from the literature."""

    values: tuple[float, ...]
    """In the order of the model's `coefficients`."""
    constants: Mapping[str, float] = field(default_factory=dict)
    """Inputs that were published with the set, by column. They replace the station's values."""
    gives_irradiation: bool = False
    """True if the set gives H itself, although the model gives a ratio."""
    column: str | None = None
    """For a set that is applied hour by hour, the column that holds its daily estimate."""


@dataclass(frozen=True)
class StationModel:
    """The formula of a station model: H = scale * sum(coefficient * term), or a power law."""

    coefficients: tuple[str, ...]
    """The name of each term's coefficient."""
    inputs: tuple[str, ...]
    """The columns that a station must have. If no station has one of them, the model is skipped."""
    terms: Callable[[pd.DataFrame], Sequence[ArrayLike]]
    """Computes the terms from a station table: a number or a column for each coefficient. The
    table also has the columns that `fitting.model_inputs` derives, such as sunshine_fraction. Put
    the constant term first, because a fit drops a term that adds nothing to the earlier ones."""
    published: Mapping[str, PublishedCoefficients] = field(default_factory=dict)
    """The published sets by name. The user asks for one as "model:set"."""
    default: str = _FITTED
    """The set that the model's name alone stands for."""
    scale: str | None = "h0_mj_m2"
    """The column that turns the formula's ratio into H. None if the formula gives H itself."""
    power_law: bool = False
    """True for H = scale * a * x1**b * x2**c. The terms are then 1, log(x1) and log(x2)."""
    needs_sun: bool = False
    """True if the formula fails at zero sunshine. Sunless days then get a constant of their own."""


def _sunshine_fraction(days: pd.DataFrame) -> Floats:
    return np.asarray(days["sunshine_fraction"], dtype=float)


def _polynomial_model(degree: int, **published: tuple[float, ...]) -> StationModel:
    """Define H/H0 as a polynomial in s/S. Each keyword argument is a published set."""
    return StationModel(
        coefficients=tuple("abcd"[: degree + 1]),
        inputs=("sunshine_h",),
        terms=lambda days: [_sunshine_fraction(days) ** power for power in range(degree + 1)],
        published={name: PublishedCoefficients(values) for name, values in published.items()},
    )


def _hourly_model(set_name: str) -> StationModel:
    """Define the hourly model of Zhang and Huang, with one published set."""
    published = PublishedCoefficients(_HOURLY_SETS[set_name], column=_HOURLY_SUM_COLUMNS[set_name])
    return StationModel(
        coefficients=("c0", "c1", "c2", "c3", "c4", "c5", "d"),
        inputs=HOURLY_TERMS,
        terms=lambda days: [days[term] for term in HOURLY_TERMS],
        published={set_name: published},
        scale=None,
    )


def _kilic_ozturk_terms(days: pd.DataFrame) -> Sequence[ArrayLike]:
    """Return the terms of H/H0 = a0 + a1 z + a2 cos(φ - δ) + (b0 + b1 cos(φ - δ)) s/S."""
    cos_noon_zenith = np.cos(np.radians(days["lat"]) - declination_rad(days["day_of_year"]))
    sunshine = _sunshine_fraction(days)
    return [1, days["elevation_m"], cos_noon_zenith, sunshine, sunshine * cos_noon_zenith]


def _gariepy_terms(days: pd.DataFrame) -> Sequence[ArrayLike]:
    """Return the terms of H/H0 = a0 + a1 T + a2 P + a3 W + (a4 P + a5 T) s/S."""
    temperature, sunshine = days["tmean_c"], _sunshine_fraction(days)
    rain = days["precipitation_mm"] * _MM_A_DAY_TO_CM_A_YEAR
    return [1, temperature, rain, days["wind_m_s"], rain * sunshine, temperature * sunshine]


def _bulut_buyukalaca_terms(days: pd.DataFrame) -> Sequence[ArrayLike]:
    """Return the terms of H = a + (b - a) |sin(π (day of the year + 5) / 365)|^1.5."""
    # The curve is drawn for northern seasons. South of the equator they come half a year later.
    day = days["day_of_year"] + np.where(days["lat"] < 0, 365 / 2, 0)
    summer = np.abs(np.sin(np.pi * (day + 5) / 365)) ** 1.5
    return [1 - summer, summer]


_GARIEPY_KONYA = PublishedCoefficients(
    (0.4844, -0.0233, 0.0011, 0.0326, 0.0020, 0.0317),
    {"tmean_c": 11.6, "precipitation_mm": 29.9 / _MM_A_DAY_TO_CM_A_YEAR, "wind_m_s": 2.46},
)
# The paper prints H/H0, but its own tables follow only if the set gives H.
_SWARTMAN_KONYA = PublishedCoefficients((557.79, 0.2744, -0.8375), gives_irradiation=True)

STATION_MODELS: dict[str, StationModel] = {
    "angstrom-linear": _polynomial_model(
        1, turkiye=(0.2329, 0.5097), konya=(0.3252, 0.4345), fao=(0.25, 0.50)
    ),
    "angstrom-original": replace(
        _polynomial_model(1), inputs=("sunshine_h", "clear_sky_mj_m2"), scale="clear_sky_mj_m2"
    ),
    "angstrom-quadratic": _polynomial_model(
        2,
        turkiye=(0.1974, 0.7964, -0.306),
        konya=(0.3836, 0.2341, 0.1622),
        nigde=(0.4799, 0.2447, 0.0491),
    ),
    "angstrom-cubic": _polynomial_model(3, konya=(0.6177, -1.0442, 2.3848, -1.2386)),
    "angstrom-logarithmic": StationModel(
        coefficients=("a", "b"),
        inputs=("sunshine_h",),
        terms=lambda days: [1, np.log(_sunshine_fraction(days))],
        published={"nigde": PublishedCoefficients((0.7463, 0.1848))},
        needs_sun=True,
    ),
    "angstrom-exponential": StationModel(
        coefficients=("a", "b"),
        inputs=("sunshine_h",),
        terms=lambda days: [1, np.exp(_sunshine_fraction(days))],
    ),
    "akinoglu-ecevit": replace(
        _polynomial_model(2, original=(0.145, 0.845, -0.280)), default="original"
    ),
    "kilic-ozturk": StationModel(
        coefficients=("a0", "a1", "a2", "b0", "b1"),
        inputs=("sunshine_h", "elevation_m"),
        terms=_kilic_ozturk_terms,
        published={"original": PublishedCoefficients((0.103, 0.000017, 0.198, 0.533, -0.165))},
        default="original",
    ),
    "gariepy": StationModel(
        coefficients=("a0", "a1", "a2", "a3", "a4", "a5"),
        inputs=("sunshine_h", "tmean_c", "precipitation_mm", "wind_m_s"),
        terms=_gariepy_terms,
        published={"konya": _GARIEPY_KONYA},
    ),
    "swartman-ogunlade": StationModel(
        coefficients=("a", "b", "c"),
        inputs=("sunshine_h", "humidity_pct"),
        terms=lambda days: [1, np.log(_sunshine_fraction(days)), np.log(days["humidity_pct"])],
        published={"konya": _SWARTMAN_KONYA},
        power_law=True,
        needs_sun=True,
    ),
    "hargreaves": StationModel(
        coefficients=("k",),
        inputs=("tmin_c", "tmax_c"),
        terms=lambda days: [np.sqrt(days["tmax_c"] - days["tmin_c"])],
        published={
            "samani": PublishedCoefficients((0.1459,)),
            "mersin": PublishedCoefficients((0.182,)),
        },
    ),
    "bulut-buyukalaca": StationModel(
        coefficients=("a", "b"),
        inputs=(),
        terms=_bulut_buyukalaca_terms,
        published={"mersin": PublishedCoefficients((7.01, 25.0))},
        scale=None,
    ),
    "zhang-huang": _hourly_model("china"),
    "al-anzi": replace(_hourly_model("kuwait"), default="kuwait"),
}
"""All station models, by the name that users give."""


def find_model(name: str) -> tuple[StationModel, PublishedCoefficients | None]:
    """Look up a station model by the name that a user gives.

    Parameters
    ----------
    name : str
        "model" for the model's default, "model:set" for a published set, or "model:fitted".

    Returns
    -------
    model : StationModel
        The formula.
    published : PublishedCoefficients or None
        The published set, or None if the coefficients are to be fitted.

    Raises
    ------
    InputError
        If there is no such model or set. The message lists the choices.
    """
    model_name, colon, set_name = name.partition(":")
    if model_name not in STATION_MODELS:
        nearest = difflib.get_close_matches(model_name.lower(), STATION_MODELS, n=1, cutoff=0.5)
        advice = f"Did you mean {nearest[0]}? " if nearest else ""
        raise InputError(
            f"there is no station model {name!r}. {advice}"
            f"The models are: {', '.join(STATION_MODELS)}."
        )
    model = STATION_MODELS[model_name]
    set_name = set_name if colon else model.default
    if set_name != _FITTED and set_name not in model.published:
        choices = ", ".join(f"{model_name}:{choice}" for choice in (_FITTED, *model.published))
        problem = f"{model_name} has no coefficients called {set_name!r}"
        raise InputError(f"{problem}. Choose from {choices}.")
    return model, model.published.get(set_name)


def sum_hourly_terms(hourly: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """Add up the terms and the published estimates of the hourly models over each day.

    An hour counts if the sun is up at its middle. A day is kept only if all such hours have all
    inputs. Dates are mean solar days at the station.

    Parameters
    ----------
    hourly : DataFrame
        station_id, time (the end of the hour in UTC), cloud_cover [0 to 1], temperature_c,
        humidity_pct and wind_m_s.
    sites : DataFrame
        station_id, lat and lon [degrees].

    Returns
    -------
    DataFrame
        A row for each complete station-day: station_id, date, the columns of `HOURLY_TERMS`, and
        each published set's estimate [MJ m-2]. It has no columns if no station has any input.

    References
    ----------
    Zhang and Huang (2002). The sets are those in Arslan and Bayhan's study of Mersin.
    """
    places = sites.set_index("station_id")
    inputs = hourly.dropna(subset=list(HOURLY_INPUTS), how="all")
    parts = [
        _sum_station_hours(rows, *places.loc[station, ["lat", "lon"]]).assign(station_id=station)
        for station, rows in inputs.groupby("station_id")
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _sum_station_hours(rows: pd.DataFrame, lat: float, lon: float) -> pd.DataFrame:
    times = rows["time"].to_numpy("datetime64[s]")
    recorded = rows.set_index(times)[list(HOURLY_INPUTS)]
    # A list of all hours, with a day to spare at each end, turns absent rows into visible gaps.
    ends = np.arange(np.nanmin(times) - 24 * _HOUR, np.nanmax(times) + 25 * _HOUR, _HOUR)
    middles = ends - _HOUR // 2
    sin_elevation = cos_zenith(middles, lat, lon)
    terms = _hourly_terms(recorded.reindex(ends), sin_elevation)
    hours = pd.DataFrame(terms, columns=list(HOURLY_TERMS))
    for name, coefficients in _HOURLY_SETS.items():
        hours[_HOURLY_SUM_COLUMNS[name]] = np.maximum(terms @ np.array(coefficients), 0)
    solar_times = middles + np.timedelta64(round(lon * _SECONDS_PER_DEGREE), "s")
    daylight = hours[sin_elevation > 0]
    dates = solar_times[sin_elevation > 0].astype("datetime64[D]")
    complete = daylight.notna().all(axis=1).groupby(dates).all()
    sums = daylight.groupby(dates).sum()[complete] * _MJ_PER_WH
    return sums.rename_axis("date").reset_index()


def _hourly_terms(hours: pd.DataFrame, sin_elevation: Floats) -> Floats:
    """Return the terms of c0 to c5 and d for consecutive hours, shape (hours, 7)."""
    ones = np.ones_like(sin_elevation)
    cloud, warming = hours["cloud_cover"], hours["temperature_c"].diff(3)
    weather = [ones, cloud, cloud**2, warming, hours["humidity_pct"], hours["wind_m_s"]]
    extraterrestrial = _SOLAR_CONSTANT * sin_elevation[:, None]
    return np.column_stack([extraterrestrial * np.column_stack(weather).astype(float), ones])
