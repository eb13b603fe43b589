from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pvlib import solarposition

from heliomap.config.settings import SkyModelName, TiltSettings
from heliomap.physics import sun
from heliomap.tilt.irradiance import (
    DAILY_MODELS,
    DAILY_RB,
    HOURLY_MODELS,
    SKY_MODELS,
    HorizontalIrradiance,
    ashrae_clear_sky,
    daily_beam_ratio,
    daylight_steps,
    spread_day,
    tilted_irradiation,
)

DEFAULT = TiltSettings()
clearness, lats, days = st.floats(0, 1), st.floats(-90, 90), st.integers(1, 366)


def test_the_settings_offer_exactly_the_registered_models():
    assert sorted(get_args(SkyModelName)) == sorted([*SKY_MODELS, DAILY_RB])


@given(clearness, lats, days, st.floats(0, 360))
def test_a_horizontal_plane_returns_h(k, lat, day, azimuth):
    light = spread_day(k, daylight_steps(lat, day), DEFAULT.diffuse_model)
    flat = tilted_irradiation(light, 0, azimuth, DEFAULT.sky_model, DEFAULT.albedo)
    assert flat == pytest.approx(k * sun.extraterrestrial_irradiation(lat, day), abs=1e-5)


@given(clearness, lats, days)
def test_every_split_keeps_h_and_is_physical(k, lat, day):
    steps = daylight_steps(lat, day)
    for model in DAILY_MODELS | HOURLY_MODELS:
        light = spread_day(k, steps, model)
        h = k * sun.extraterrestrial_irradiation(lat, day)
        assert steps.total(light.ghi) == pytest.approx(h, abs=1e-5)
        assert (light.dhi >= 0).all()
        assert ((light.dni >= 0) & (light.dni < steps.dni_extra)).all()


@given(clearness, lats, days, st.floats(-90, 90), st.floats(0, 360))
def test_every_sky_gives_a_finite_amount(k, lat, day, tilt, azimuth):
    light = spread_day(k, daylight_steps(lat, day), DEFAULT.diffuse_model)
    for model in SKY_MODELS:
        assert 0 <= tilted_irradiation(light, tilt, azimuth, model, 0.2) < 150, model


@pytest.mark.parametrize("model", sorted(set(SKY_MODELS) - {"klucher", "temps-coulson"}))
def test_a_horizontal_plane_sees_the_whole_sky(model):
    """The two left out brighten the sky by design."""
    light = spread_day(0.55, daylight_steps(38, 100), "erbs-daily")
    seen = light.sun.total(SKY_MODELS[model](light, 0, 180))
    assert seen == pytest.approx(light.sun.total(light.dhi), rel=0.003)


@pytest.mark.parametrize(
    ("model", "factor"),
    [
        ("isotropic", 0.75),
        ("badescu", 0.625),
        ("koronakis", 2.5 / 3),
        ("tian", 2 / 3),
        ("bugler", 0.75),
        ("skartveit-olseth", 0.3 * 0.5 + 0.7 * 0.75),
        ("willmott", 0.7104),
        ("temps-coulson", 0.75 * 1.125),
        ("steven-unsworth", 0.49 * 0.9447),
    ],
)
def test_sky_factors_at_60_degrees_with_no_beam_and_the_sun_behind(model, factor):
    light = HorizontalIrradiance(daylight_steps(50, 355), np.zeros(24), np.ones(24))
    assert SKY_MODELS[model](light, 60, 0)[12] == pytest.approx(factor, abs=1e-3)


def test_the_sun_stands_where_pvlib_puts_it():
    for lat in (38, -34, 5):
        steps, delta = daylight_steps(lat, 172), sun.declination_rad(172)
        zenith = solarposition.solar_zenith_analytical(np.radians(lat), steps.hour_angle_rad, delta)
        azimuth = solarposition.solar_azimuth_analytical(
            np.radians(lat), steps.hour_angle_rad, delta, zenith
        )
        assert steps.zenith == pytest.approx(np.degrees(zenith))
        assert steps.azimuth == pytest.approx(np.degrees(azimuth))


@given(st.floats(-60, 60), days, st.floats(-90, 90))
def test_daily_rb_is_the_sum_of_its_hours(lat, day, tilt):
    airless = HorizontalIrradiance(daylight_steps(lat, day), np.ones(24), np.zeros(24))
    hourly = tilted_irradiation(airless, tilt, 180, "isotropic", 0) / airless.sun.total(airless.ghi)
    assert daily_beam_ratio(lat, day, tilt) == pytest.approx(hourly, abs=0.01, rel=0.01)


def test_the_textbook_method_follows_its_formula():
    light = spread_day(0.6, daylight_steps(-34, 172), "erbs-daily")
    h, diffuse = light.sun.total(light.ghi), light.sun.total(light.dhi)
    expected = (h - diffuse) * daily_beam_ratio(-34, 172, -60) + diffuse * 0.75 + h * 0.3 * 0.25
    assert tilted_irradiation(light, 60, 0, DAILY_RB, 0.3) == pytest.approx(expected)
    assert expected > 1.5 * h


def test_twilight_at_the_edge_of_the_polar_night_is_not_taken_for_sunshine():
    light = spread_day(0.9, daylight_steps(66, 355), "erbs-daily")
    assert 0 < tilted_irradiation(light, 90, 180, "hay-davies", 0.2) < light.sun.total(light.ghi)


def test_ashrae_clear_sky():
    # On day 100 both seasonal terms vanish: K = 0.174, C = 0.095; A = 1160 - 75 sin(172.6°).
    light = ashrae_clear_sky(daylight_steps(38, 100))
    dni = 1150.34 * np.exp(-0.174 / light.sun.cos_zenith[12])
    assert (light.dni[12], light.dhi[12]) == pytest.approx((dni, 0.095 * dni), rel=1e-4)
    south = ashrae_clear_sky(daylight_steps(-38, 9))
    assert south.dhi[12] / south.dni[12] == pytest.approx(0.135, abs=1e-3)
