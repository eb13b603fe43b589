import numpy as np
import pandas as pd
import pytest

from heliomap.models.estimates import Estimates
from heliomap.models.station.cross_validation import find_break_even, validate_models
from tests.models.listing import listed

DEGREE_KM = 111.195


def along_the_equator(lons, clearness, date="2021-03-01"):
    h0 = 30.0 + np.arange(len(lons))
    return pd.DataFrame(
        {
            "station_id": [str(number) for number in range(len(lons))],
            "date": pd.Timestamp(date),
            "lat": 0.0,
            "lon": lons,
            "h0_mj_m2": h0,
            "ghi_mj_m2": h0 * clearness,
            "day_length_h": 12.0,
            "day_of_year": 60,
            "sunshine_h": np.nan,
        }
    )


def first_station(days, holdout=()):
    rows = listed(validate_models(days, ["interpolation"], holdout=holdout)).query(
        "station_id == '0'"
    )
    return list(rows["estimated"] / 30), list(rows["distance_km"] / DEGREE_KM)


def test_neighbours_count_by_inverse_squared_distance_on_the_days_they_report():
    days = pd.concat(
        [
            along_the_equator([179.5, -179.5, 177.5], [0.9, 0.5, 0.25]),
            along_the_equator([179.5, -179.5, 177.5], [0.9, np.nan, 0.25], "2021-03-02"),
            along_the_equator([179.5, -179.5, 177.5], [0.9, np.nan, np.nan], "2021-03-03"),
        ],
        ignore_index=True,
    )
    clearness, degrees = first_station(days)
    assert clearness == pytest.approx([(4 * 0.5 + 0.25) / 5, 0.25])
    assert degrees == pytest.approx([1, 2], rel=1e-4)


def test_only_the_six_nearest_count():
    days = along_the_equator(list(range(8)), [0.9, *[0.5] * 6, 0.1])
    assert first_station(days)[0] == pytest.approx([0.5])


def test_test_stations_do_not_inform_each_other():
    days = along_the_equator([0, 0.1, 3], [0.9, 0.8, 0.3])
    assert first_station(days, ["0", "1"]) == (pytest.approx([0.3]), pytest.approx([3], rel=1e-4))


def test_a_second_instrument_on_the_same_spot_decides():
    assert first_station(along_the_equator([0, 0, 1], [0.9, 0.8, 0.3]))[0] == pytest.approx([0.8])


def test_a_lone_station_is_skipped():
    assert list(validate_models(along_the_equator([0], [0.5]), ["interpolation"]).skipped) == [
        "interpolation"
    ]


@pytest.mark.parametrize(
    ("satellite_error", "bracket"), [(2.5, (20, 30)), (0.5, (None, 10)), (9, (40, None))]
)
def test_the_break_even_is_bracketed_by_the_distances_seen(satellite_error, bracket):
    distance = np.array([30.0, 10, 40, 20])
    baseline = pd.DataFrame({"station_id": list("abcd"), "distance_km": distance}).assign(
        variable="ghi",
        model="interpolation",
        date=pd.Timestamp("2021-03-01"),
        observed=10.0,
        estimated=10 + distance / 10,
        held_out=True,
    )
    satellite = baseline.assign(model="satellite", estimated=10 - satellite_error, distance_km=None)
    both = pd.concat([baseline, satellite.astype({"distance_km": float})])
    result = find_break_even(Estimates.from_table(both), "satellite")
    assert (result.interpolation_up_to_km, result.satellite_from_km) == bracket
    assert list(result.bands["interpolation_rmse"]) == pytest.approx([1, 2, 3, 4])
    assert list(result.bands["satellite_rmse"]) == pytest.approx([satellite_error] * 4)
    assert find_break_even(Estimates.from_table(baseline), "satellite") is None
