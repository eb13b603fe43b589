import numpy as np
import pandas as pd
import pytest

from heliomap.models.satellite.calibration import calibrate
from heliomap.models.satellite.estimators import MODELS, fit_level, standard_uncertainty
from tests.models.satellite.satellite_days import grid_pixels, rows_of, station_days


@pytest.mark.parametrize("estimator", MODELS)
@pytest.mark.parametrize("noise", [0.02, 0.05])
def test_the_interval_holds_nine_in_ten_held_out_days(estimator, noise):
    days = station_days(count=10, noise=noise, regional=noise)
    rows = rows_of(calibrate(days, "2024-05", estimator), estimator)
    inside = (rows.estimated - rows.observed).abs() <= 1.645 * rows.uncertainty
    assert 0.86 <= inside.mean() <= 0.94


def test_broken_cloud_and_gaps_widen_it():
    coverage = np.array([[1, 1, 1, 0.5]])
    pixels = grid_pixels(39, np.zeros(4), np.array([0, 1, 0.5, 0.5]), coverage=coverage)
    clear, overcast, broken, half_seen = standard_uncertainty(pixels, 0.1)[0]
    assert clear == overcast == pytest.approx(broken / 2)
    assert half_seen > 1.3 * broken


def test_the_level_of_normal_errors_is_recovered_despite_gaps_and_blunders():
    random = np.random.default_rng(0)
    cloud, coverage = random.random((1, 20000)), random.uniform(0.6, 1, (1, 20000))
    pixels = grid_pixels(39, np.zeros(20000), cloud, coverage=coverage)
    errors = random.normal(0, standard_uncertainty(pixels, 0.06))
    errors[0, :20] = 30
    assert fit_level(pixels, errors) == pytest.approx(0.06, rel=0.03)


def test_with_no_stations_it_is_that_of_published_satellite_records():
    # 13 W/m2 of mean absolute error is a normal deviation of 1.4 MJ/m2.
    pixels = grid_pixels(50, np.zeros(101), np.linspace(0, 1, 101), clear_sky_mj_m2=17)
    stated = calibrate(pd.DataFrame(), "all", "clear-sky").predict("2024-05-09", pixels).uncertainty
    assert np.sqrt(np.mean(stated**2)) == pytest.approx(1.4, abs=0.1)
