from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from heliomap.models.scores import score
from heliomap.models.station.cross_validation import validate_models
from heliomap.models.station.fitting import fit_model
from heliomap.models.station.registry import sum_hourly_terms
from tests.models.listing import listed

LAT, LON = 36.1, -79.95
SITES = pd.DataFrame({"station_id": ["g"], "lat": LAT, "lon": LON})
PRINTED = {
    "zhang-huang:china": (37.6865, 13.9263, -20.2354, 0.9695, -0.2046, -0.098, -10.8568, 49.3112),
    "al-anzi": (0.4398, 0.6082, -0.5762, 0.0144, -0.0012, 0.014, -50.15, 0.843),
}


@pytest.fixture(scope="module")
def greensboro():
    """pvlib's typical year, indexed by the local end of each hour."""
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    year, _ = pvlib.iotools.read_tmy3(path, coerce_year=2021, map_variables=True)
    return pd.DataFrame(
        {
            "station_id": "g",
            "time": year.index.tz_convert(None),
            "ghi": year["ghi"],
            "cloud_cover": year["TotCld (tenths)"] / 10,
            "temperature_c": year["temp_air"],
            "humidity_pct": year["relative_humidity"],
            "wind_m_s": year["wind_speed"],
        }
    )


def by_day(watts):
    return watts.groupby(watts.index.tz_localize(None).normalize()).sum()[:365] * 0.0036


def days_of(hours):
    days = sum_hourly_terms(hours, SITES).assign(lat=LAT, lon=LON)
    return days.assign(ghi_mj_m2=by_day(hours["ghi"]).reindex(days["date"]).to_numpy())


@pytest.mark.parametrize("name", PRINTED)
def test_published_sets_equal_the_printed_formula_hour_by_hour(greensboro, name):
    c0, c1, c2, c3, c4, c5, d, k = PRINTED[name]
    h = greensboro
    sun = pvlib.solarposition.get_solarposition(h.index - pd.Timedelta("30min"), LAT, LON)
    height = np.sin(np.radians(sun["elevation"].to_numpy()))
    sky = c0 + c1 * h.cloud_cover + c2 * h.cloud_cover**2 + c4 * h.humidity_pct + c5 * h.wind_m_s
    sky += c3 * (h.temperature_c - h.temperature_c.shift(3))
    expected = by_day(((1355 * height * sky + d) / k).clip(lower=0).where(height > 0, 0))
    days = days_of(h)
    assert list(fit_model(name, days).predict(days)) == pytest.approx(list(expected), abs=0.02)


def test_a_fitted_hourly_model_beats_foreign_coefficients_and_the_calendar(greensboro):
    names = ["zhang-huang", *PRINTED, "bulut-buyukalaca"]
    estimates = listed(validate_models(days_of(greensboro), names))
    rmse = {
        name: score(rows["observed"], rows["estimated"]).rmse
        for name, rows in estimates.groupby("model")
    }
    assert min(rmse, key=rmse.get) == "zhang-huang"
    assert rmse["zhang-huang"] < rmse["bulut-buyukalaca"] / 2


@pytest.mark.parametrize(("hour", "kept"), [("12:00", False), ("04:00", False), ("00:00", True)])
def test_a_gap_voids_a_day_only_if_a_daylight_hour_needs_it(greensboro, hour, kept):
    hours = greensboro.drop(pd.Timestamp(f"2021-06-10 {hour}-05:00"))
    assert (sum_hourly_terms(hours, SITES)["date"] == "2021-06-10").any() == kept


def test_a_record_that_stops_at_noon_gives_no_half_day(greensboro):
    assert list(sum_hourly_terms(greensboro[:36], SITES)["date"]) == [pd.Timestamp("2021-01-01")]
