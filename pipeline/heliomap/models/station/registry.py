"""The hourly model of Zhang and Huang (2002), summed to days.

I = (I0 sin h (c0 + c1 C + c2 C² + c3 (T - T three hours before) + c4 RH + c5 V) + d) / k

The sets are those that Arslan and Bayhan's study of Mersin prints. The divisor k only rescales
the other coefficients, so they are held here divided by it.

The models that estimate daily irradiation H from what a weather station records.

To add one, define a `StationModel` in `STATION_MODELS` and list it in docs/station-models.md.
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

HOURLY_INPUTS = ("cloud_cover", "temperature_c", "humidity_pct", "wind_m_s")
HOURLY_TERMS = tuple(f"hourly_term_{number}" for number in range(7))
"""The columns that hold each term's sum over a day [MJ m-2 for a coefficient of 1]."""
_AS_PRINTED = {
    "china": (37.6865, 13.9263, -20.2354, 0.9695, -0.2046, -0.098, -10.8568, 49.3112),
    "kuwait": (0.4398, 0.6082, -0.5762, 0.0144, -0.0012, 0.014, -50.15, 0.843),
}
HOURLY_SETS = {name: tuple(c / row[-1] for c in row[:-1]) for name, row in _AS_PRINTED.items()}
_SOLAR_CONSTANT = 1355
"""[W m-2], the model's customary value."""
_MJ_PER_WH = 0.0036
_HOUR = np.timedelta64(3600, "s")


def published_column(name: str) -> str:
    """The column that holds the daily sum [MJ m-2] of one of `HOURLY_SETS`."""
    return f"hourly_{name}_mj_m2"


def sum_hours(hourly: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """station_id, date, `HOURLY_TERMS` and each published set's sum, for complete days.

    `time` is the UTC end of an hour, and a date is the mean solar day. A day is complete when
    every hour with the sun up at its middle has all inputs.
    """
    places = sites.set_index("station_id")
    inputs = hourly.dropna(subset=list(HOURLY_INPUTS), how="all")
    parts = [
        _sum_station(rows, *places.loc[station, ["lat", "lon"]]).assign(station_id=station)
        for station, rows in inputs.groupby("station_id")
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _sum_station(rows: pd.DataFrame, lat: float, lon: float) -> pd.DataFrame:
    recorded = rows.set_index(rows["time"].to_numpy("datetime64[s]"))[list(HOURLY_INPUTS)]
    # A full clock, with a day to spare at each end, turns absent hours into visible gaps.
    first, last = recorded.index.to_numpy()[[recorded.index.argmin(), recorded.index.argmax()]]
    ends = np.arange(first - 24 * _HOUR, last + 25 * _HOUR, _HOUR)
    middles = ends - _HOUR // 2
    height = cos_zenith(middles, lat, lon)
    terms = _terms(recorded.reindex(ends), height)
    hours = pd.DataFrame(terms, columns=list(HOURLY_TERMS))
    for name, coefficients in HOURLY_SETS.items():
        hours[published_column(name)] = np.maximum(terms @ np.array(coefficients), 0)
    dates = (middles + np.timedelta64(round(lon * 240), "s")).astype("datetime64[D]")
    daylight, dates = hours[height > 0], dates[height > 0]
    complete = daylight.notna().all(axis=1).groupby(dates).all()
    sums = daylight.groupby(dates).sum()[complete] * _MJ_PER_WH
    return sums.rename_axis("date").reset_index()


def _terms(hours: pd.DataFrame, height: Floats) -> Floats:
    cloud, top = hours["cloud_cover"], _SOLAR_CONSTANT * height
    weather = (cloud, cloud**2, hours["temperature_c"].diff(3), hours["humidity_pct"])
    factors = np.column_stack([np.ones_like(top), *weather, hours["wind_m_s"]]).astype(float)
    return np.column_stack([top[:, None] * factors, np.ones_like(top)])


FITTED = "fitted"


@dataclass(frozen=True)
class PublishedCoefficients:
    """A set of coefficients from the literature, in the order of the model's."""

    values: tuple[float, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    """Inputs that were published with the set, and take the place of the station's."""
    gives_irradiation: bool = False
    """The set gives H where the model gives a ratio."""
    column: str | None = None
    """Where the estimate is found, for a set that is applied hour by hour."""


@dataclass(frozen=True)
class StationModel:
    """H = scale * sum(coefficient * term), or a product of powers."""

    coefficients: tuple[str, ...]
    inputs: tuple[str, ...]
    terms: Callable[[pd.DataFrame], Sequence[ArrayLike]]
    published: Mapping[str, PublishedCoefficients] = field(default_factory=dict)
    default: str = FITTED
    """The coefficients that the bare name stands for."""
    scale: str | None = "h0_mj_m2"
    power_law: bool = False
    """The terms are logarithms, and the first coefficient is a factor."""
    needs_sun: bool = False
    """The formula fails at zero sunshine, so sunless days get a constant of their own."""


def _sunshine(days: pd.DataFrame) -> Floats:
    return np.asarray(days["sunshine_fraction"], dtype=float)


def _polynomial(degree: int, **published: tuple[float, ...]) -> StationModel:
    return StationModel(
        tuple("abcd"[: degree + 1]),
        ("sunshine_h",),
        lambda days: [_sunshine(days) ** power for power in range(degree + 1)],
        {name: PublishedCoefficients(values) for name, values in published.items()},
    )


def _kilic_ozturk(days: pd.DataFrame) -> Sequence[ArrayLike]:
    noon = np.cos(np.radians(days["lat"]) - declination_rad(days["day_of_year"]))
    return [1, days["elevation_m"], noon, _sunshine(days), _sunshine(days) * noon]


def _gariepy(days: pd.DataFrame) -> Sequence[ArrayLike]:
    temperature, sunshine = days["tmean_c"], _sunshine(days)
    rain = days["precipitation_mm"] * _CM_A_YEAR
    return [1, temperature, rain, days["wind_m_s"], rain * sunshine, temperature * sunshine]


def _bulut_buyukalaca(days: pd.DataFrame) -> Sequence[ArrayLike]:
    # The curve is drawn for northern seasons; south of the equator they come half a year later.
    day = days["day_of_year"] + np.where(days["lat"] < 0, 365 / 2, 0)
    summer = np.abs(np.sin(np.pi * (day + 5) / 365)) ** 1.5
    return [1 - summer, summer]


def _hourly(*names: str) -> StationModel:
    return StationModel(
        ("c0", "c1", "c2", "c3", "c4", "c5", "d"),
        HOURLY_TERMS,
        lambda days: [days[term] for term in HOURLY_TERMS],
        {
            name: PublishedCoefficients(HOURLY_SETS[name], column=published_column(name))
            for name in names
        },
        scale=None,
    )


_CM_A_YEAR = 36.525
"""1 mm a day."""
_GARIEPY_KONYA = PublishedCoefficients(
    (0.4844, -0.0233, 0.0011, 0.0326, 0.0020, 0.0317),
    {"tmean_c": 11.6, "precipitation_mm": 29.9 / _CM_A_YEAR, "wind_m_s": 2.46},
)

STATION_MODELS: dict[str, StationModel] = {
    "angstrom-linear": _polynomial(
        1, turkiye=(0.2329, 0.5097), konya=(0.3252, 0.4345), fao=(0.25, 0.50)
    ),
    "angstrom-original": replace(
        _polynomial(1), inputs=("sunshine_h", "clear_sky_mj_m2"), scale="clear_sky_mj_m2"
    ),
    "angstrom-quadratic": _polynomial(
        2,
        turkiye=(0.1974, 0.7964, -0.306),
        konya=(0.3836, 0.2341, 0.1622),
        nigde=(0.4799, 0.2447, 0.0491),
    ),
    "angstrom-cubic": _polynomial(3, konya=(0.6177, -1.0442, 2.3848, -1.2386)),
    "angstrom-logarithmic": StationModel(
        ("a", "b"),
        ("sunshine_h",),
        lambda days: [1, np.log(_sunshine(days))],
        {"nigde": PublishedCoefficients((0.7463, 0.1848))},
        needs_sun=True,
    ),
    "angstrom-exponential": StationModel(
        ("a", "b"), ("sunshine_h",), lambda days: [1, np.exp(_sunshine(days))]
    ),
    "akinoglu-ecevit": replace(_polynomial(2, original=(0.145, 0.845, -0.280)), default="original"),
    "kilic-ozturk": StationModel(
        ("a0", "a1", "a2", "b0", "b1"),
        ("sunshine_h", "elevation_m"),
        _kilic_ozturk,
        {"original": PublishedCoefficients((0.103, 0.000017, 0.198, 0.533, -0.165))},
        default="original",
    ),
    "gariepy": StationModel(
        ("a0", "a1", "a2", "a3", "a4", "a5"),
        ("sunshine_h", "tmean_c", "precipitation_mm", "wind_m_s"),
        _gariepy,
        {"konya": _GARIEPY_KONYA},
    ),
    "swartman-ogunlade": StationModel(
        ("a", "b", "c"),
        ("sunshine_h", "humidity_pct"),
        lambda days: [1, np.log(_sunshine(days)), np.log(days["humidity_pct"])],
        # Its paper prints H/H0, but its own tables follow only if the set gives H.
        {"konya": PublishedCoefficients((557.79, 0.2744, -0.8375), gives_irradiation=True)},
        power_law=True,
        needs_sun=True,
    ),
    "hargreaves": StationModel(
        ("k",),
        ("tmin_c", "tmax_c"),
        lambda days: [np.sqrt(days["tmax_c"] - days["tmin_c"])],
        {"samani": PublishedCoefficients((0.1459,)), "mersin": PublishedCoefficients((0.182,))},
    ),
    "bulut-buyukalaca": StationModel(
        ("a", "b"),
        (),
        _bulut_buyukalaca,
        {"mersin": PublishedCoefficients((7.01, 25.0))},
        scale=None,
    ),
    "zhang-huang": _hourly("china"),
    "al-anzi": replace(_hourly("kuwait"), default="kuwait"),
}


def find_model(name: str) -> tuple[StationModel, PublishedCoefficients | None]:
    """The model called `model` or `model:set`, and its coefficients unless they are fitted."""
    family, colon, chosen = name.partition(":")
    if family not in STATION_MODELS:
        nearest = difflib.get_close_matches(family.lower(), STATION_MODELS, n=1, cutoff=0.5)
        advice = f"Did you mean {nearest[0]}? " if nearest else ""
        raise InputError(
            f"there is no station model {name!r}. {advice}"
            f"The models are: {', '.join(STATION_MODELS)}."
        )
    model = STATION_MODELS[family]
    chosen = chosen if colon else model.default
    if chosen != FITTED and chosen not in model.published:
        choices = ", ".join(f"{family}:{one}" for one in (FITTED, *model.published))
        raise InputError(f"{family} has no coefficients called {chosen!r}. Choose from {choices}.")
    return model, model.published.get(chosen)
