import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from heliomap.errors import InputError
from heliomap.models.scores import score
from heliomap.models.station.fitting import fit_model
from heliomap.models.station.registry import STATION_MODELS
from tests.conftest import ROOT
from tests.models.station.station_tables import made_up


def noon(t):
    return np.cos(np.radians(t.lat) - 0.409 * np.sin(2 * np.pi * t.day_of_year / 365 - 1.39))


def gariepy(t):
    mean, rain = (t.tmin_c + t.tmax_c) / 2, t.precipitation_mm * 365.25 / 10
    return 0.3 + 0.002 * mean - 1e-3 * rain + 0.01 * t.wind_m_s + (2e-3 * rain + 0.01 * mean) * t.x


def bulut(t):
    return (4 + 16 * abs(np.sin(np.pi * (t.day_of_year + 5) / 365)) ** 1.5) / t.h0_mj_m2


LAWS = {
    "angstrom-linear": (lambda t: 0.2 + 0.5 * t.x, [0.2, 0.5]),
    "angstrom-original": (lambda t: (0.3 + 0.7 * t.x) * t.clear_sky_mj_m2 / t.h0_mj_m2, [0.3, 0.7]),
    "angstrom-quadratic": (lambda t: 0.2 + 0.7 * t.x - 0.2 * t.x**2, [0.2, 0.7, -0.2]),
    "angstrom-cubic": (lambda t: 0.1 + t.x - 0.9 * t.x**2 + 0.5 * t.x**3, [0.1, 1, -0.9, 0.5]),
    "angstrom-logarithmic": (lambda t: 0.7 + 0.18 * np.log(t.x), [0.7, 0.18]),
    "angstrom-exponential": (lambda t: -0.1 + 0.3 * np.exp(t.x), [-0.1, 0.3]),
    "akinoglu-ecevit:fitted": (lambda t: 0.1 + 0.8 * t.x - 0.1 * t.x**2, [0.1, 0.8, -0.1]),
    "kilic-ozturk:fitted": (
        lambda t: 0.1 + 2e-5 * t.elevation_m + 0.2 * noon(t) + (0.5 - 0.1 * noon(t)) * t.x,
        [0.1, 2e-5, 0.2, 0.5, -0.1],
    ),
    "gariepy": (gariepy, [0.3, 0.002, -1e-3, 0.01, 2e-3, 0.01]),
    "swartman-ogunlade": (lambda t: 2 * t.x**0.3 * t.humidity_pct**-0.25, [2, 0.3, -0.25]),
    "hargreaves": (lambda t: 0.16 * np.sqrt(t.tmax_c - t.tmin_c), [0.16]),
    "bulut-buyukalaca": (bulut, [4, 20]),
}


@pytest.mark.parametrize("fit_on", ["clearness", "irradiation"])
@pytest.mark.parametrize("name", LAWS)
def test_each_model_recovers_its_own_law(name, fit_on):
    law, coefficients = LAWS[name]
    fit = fit_model(name, made_up(law), fit_on=fit_on)
    assert list(fit.coefficients.values()) == pytest.approx(coefficients, rel=1e-6)
    assert (fit.n, fit.undetermined) == (180, ())
    unseen = made_up(law, seed=1)
    assert fit.predict(unseen.drop(columns="ghi_mj_m2")).to_numpy() == pytest.approx(
        unseen["ghi_mj_m2"].to_numpy()
    )


# Worked by hand from the printed formulas, for x = 0.5 and a range of 9 degrees.
@pytest.mark.parametrize(
    ("name", "clearness"),
    [
        ("angstrom-linear:fao", 0.5),
        ("angstrom-linear:turkiye", 0.48775),
        ("angstrom-quadratic:turkiye", 0.5191),
        ("angstrom-quadratic:nigde", 0.614525),
        ("angstrom-logarithmic:nigde", 0.618206),
        ("akinoglu-ecevit", 0.4975),
        ("hargreaves:samani", 0.4377),
        ("hargreaves:mersin", 0.546),
        ("gariepy:konya", 0.540966),
        ("swartman-ogunlade:konya", 17.4173 / 32.194),
    ],
)
def test_published_sets(name, clearness):
    # FAO-56 example 8 and 9: at 20 S on 3 September, H0 is 32.194 MJ/m2 and the day 11.666 h.
    day = {"date": "2021-09-03", "lat": -20, "sunshine_h": 5.833, "tmin_c": 10, "tmax_c": 19}
    table = pd.DataFrame([day]).assign(humidity_pct=50)
    assert fit_model(name, table).predict(table)[0] == pytest.approx(clearness * 32.194, abs=0.002)


def test_fao_56_example_10():
    """Rio de Janeiro in May, with 220 hours of sunshine, gets 14.5 MJ/m2 a day."""
    rio = pd.DataFrame({"date": ["2021-05"], "lat": -22.9, "sunshine_h": 220 / 31})
    assert fit_model("angstrom-linear:fao", rio).predict(rio)[0] == pytest.approx(14.5, abs=0.05)


def test_the_seasonal_curve_peaks_in_each_hemispheres_summer():
    table = pd.DataFrame({"date": ["2021-06-26", "2021-12-26"] * 2, "lat": [37, 37, -37, -37]})
    curve = fit_model("bulut-buyukalaca:mersin", table).predict(table)
    assert list(curve) == pytest.approx([25, 7.01, 7.01, 25], abs=0.01)


@pytest.mark.parametrize("fit_on", ["clearness", "irradiation"])
def test_the_power_law_minimises_the_stated_error(fit_on):
    t = made_up(noise=0.15)
    weight = t.h0_mj_m2 if fit_on == "irradiation" else 1
    expected = least_squares(
        lambda c: (c[0] * t.x ** c[1] * t.humidity_pct ** c[2] - t.ghi_mj_m2 / t.h0_mj_m2) * weight,
        [1, 0.5, 0],
        xtol=1e-12,
        ftol=1e-14,
    ).x
    fit = fit_model("swartman-ogunlade", t, fit_on=fit_on)
    assert list(fit.coefficients.values()) == pytest.approx(expected, abs=1e-4)


@given(st.sampled_from(list(LAWS)), st.integers(0, 1000))
def test_a_fit_on_irradiation_has_the_least_error_in_irradiation(name, seed):
    table = made_up(noise=0.15, seed=seed)
    on_h, on_ratio = (
        score(table["ghi_mj_m2"], fit_model(name, table, fit_on=target).predict(table)).rmse
        for target in ("irradiation", "clearness")
    )
    assert on_h < on_ratio


@pytest.mark.parametrize("name", ["angstrom-logarithmic", "swartman-ogunlade"])
def test_sunless_days_get_their_own_coefficient_and_leave_the_formula_alone(name):
    law, coefficients = LAWS[name]
    table = made_up(law)
    dull = table.index < 20
    table.loc[dull, "sunshine_h"] = 0
    table.loc[dull, "ghi_mj_m2"] = table["h0_mj_m2"] * np.where(table.index % 2, 0.1, 0.2)
    fit = fit_model(name, table)
    assert list(fit.coefficients.values()) == pytest.approx([*coefficients, 0.15], rel=1e-4)
    assert list(fit.predict(table)[dull] / table["h0_mj_m2"][dull]) == pytest.approx(
        [0.15] * 20, rel=1e-4
    )
    assert list(fit_model(name, table[~dull]).predict(table).isna()) == list(dull)


def test_constant_weather_leaves_gariepy_rank_deficient_but_equal_to_angstrom():
    table = made_up(noise=0.1).assign(tmean_c=11.6, precipitation_mm=0.82, wind_m_s=2.46)
    fit = fit_model("gariepy", table)
    assert fit.undetermined == ("a1", "a2", "a3", "a5")
    linear = fit_model("angstrom-linear", table)
    assert fit.predict(table).to_numpy() == pytest.approx(linear.predict(table).to_numpy())


def test_impossible_rows_and_the_polar_night_stay_out_of_a_fit():
    table = made_up().drop(columns=["h0_mj_m2", "day_length_h"])
    table.loc[0:2, "ghi_mj_m2"] = [0, 99, np.nan]
    table.loc[3:4, "sunshine_h"] = [-1, 20]
    table.loc[5, "lat"] = 89
    fit = fit_model("angstrom-linear", table)
    assert (fit.n, fit.coefficients) == (174, pytest.approx({"a": 0.2, "b": 0.55}))
    assert list(np.flatnonzero(fit.predict(table).isna())) == [3, 4, 5]


def test_estimates_are_never_negative():
    table = made_up().assign(sunshine_h=0.05)
    assert (fit_model("angstrom-logarithmic:nigde", table).predict(table) == 0).all()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("hargraves", lambda t: t, "Did you mean hargreaves"),
        ("hargreaves:konya", lambda t: t, "hargreaves:fitted, hargreaves:samani"),
        ("hargreaves", lambda t: t.drop(columns="tmax_c"), "no station has tmax_c"),
        ("zhang-huang", lambda t: t, "hourly cloud_cover"),
        ("angstrom-cubic", lambda t: t.head(7), "needs 8 rows"),
        ("angstrom-logarithmic", lambda t: t.assign(sunshine_h=0), "rows that vary"),
        ("angstrom-linear", lambda t: t[["date", "sunshine_h", "ghi_mj_m2"]], "no column 'lat'"),
        ("angstrom-linear", lambda t: t[["lat"]][:2].assign(date=["2021-03", "2021-03-02"]), "mix"),
    ],
)
def test_what_cannot_be_fitted_is_explained(name, change, message):
    with pytest.raises(InputError, match=message):
        fit_model(name, change(made_up()))


def test_the_manual_lists_exactly_the_models_and_sets_of_the_registry():
    page = (ROOT / "docs" / "station-models.md").read_text(encoding="utf-8")
    table = page.partition("## Models")[2].partition("\n#")[0]
    rows = [line.split("|") for line in table.splitlines() if line.startswith("| `")]
    listed = {row[1].strip(" `"): re.findall(r"`(\w+)`", row[-2]) for row in rows}
    assert listed == {name: list(model.published) for name, model in STATION_MODELS.items()}
