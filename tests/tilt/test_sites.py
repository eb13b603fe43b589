import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.config.settings import TiltSettings
from heliomap.output.wording import Wording
from heliomap.physics import sun
from heliomap.tilt.irradiance import daylight_steps, spread_day, tilted_irradiation
from heliomap.tilt.optimum import CLEARNESS, PARTS, clearness_distribution
from heliomap.tilt.outputs import site_table
from heliomap.tilt.sources import SiteSeries, optimise_site
from tests.tilt.tilt_inputs import YEAR, weather


def optimise(lat, daily, monthly=None, **settings):
    more = {} if monthly is None else {"monthly": monthly}
    series = SiteSeries("1", "", lat, 0, "measured", daily, **more)
    return optimise_site(series, TiltSettings(**settings))


def made_up(lat, dates=YEAR):
    return pd.Series(weather(dates, lat)[:, 0], dates)


def rows(site):
    return site_table(site).set_index("period")


@functools.cache
def typical_year(file):
    path = Path(pvlib.__file__).parent / "data" / file
    hours, about = pvlib.iotools.read_tmy3(path, coerce_year=2023, map_variables=True)
    middles = hours.index - pd.Timedelta("30min")
    position = pvlib.solarposition.get_solarposition(middles, about["latitude"], about["longitude"])
    return hours, middles, position, about["latitude"]


def hourly_reference(file, sky_model):
    """Daily sums, the latitude, and pvlib's optimum from the file's own beam and diffuse."""
    hours, middles, position, lat = typical_year(file)
    tilts = np.arange(25, 50, 0.25)
    light = pvlib.irradiance.get_total_irradiance(
        tilts[:, None], 180, position["apparent_zenith"].to_numpy(), position["azimuth"].to_numpy(),
        *(hours[name].to_numpy(float) for name in ("dni", "ghi", "dhi")),
        dni_extra=pvlib.irradiance.get_extra_radiation(middles.day_of_year.to_numpy()),
        albedo=0.2, model=sky_model.replace("-", ""),
    )  # fmt: skip
    totals = np.nansum(light["poa_global"], axis=1) / 1000
    daily = hours["ghi"].groupby(middles.tz_localize(None).normalize()).sum() * 0.0036
    return daily, lat, tilts[totals.argmax()], totals.max()


@pytest.mark.parametrize(
    ("file", "sky_model", "degrees", "share"),
    [
        ("723170TYA.CSV", "hay-davies", 2, 0.03),
        ("723170TYA.CSV", "isotropic", 2, 0.03),
        ("723170TYA.CSV", "perez", 2, 0.03),
        # Cloudy Sand Point is further off; these limits only keep it from getting worse.
        ("703165TY.csv", "hay-davies", 3.5, 0.045),
        ("703165TY.csv", "isotropic", 5, 0.055),
        ("703165TY.csv", "perez", 3, 0.04),
    ],
)
def test_daily_sums_against_a_full_hourly_calculation(file, sky_model, degrees, share):
    daily, lat, tilt, total = hourly_reference(file, sky_model)
    sites = {"daily": optimise(lat, daily, sky_model=sky_model)}
    if sky_model == "hay-davies":
        sites["monthly means"] = optimise(lat, daily[:0], daily.resample("MS").mean())
        sites["hourly erbs"] = optimise(lat, daily, diffuse_model="erbs")
    for name, site in sites.items():
        best = rows(site).loc["all", ["optimum_tilt_deg", "yearly_total_kwh_m2"]].tolist()
        print(f"{file} {sky_model}, {name}: {best[0]:.1f} {best[1]:.0f}; pvlib {tilt} {total:.0f}")
        if name != "hourly erbs":
            assert best == [pytest.approx(tilt, abs=degrees), pytest.approx(total, rel=share)]


@pytest.mark.parametrize(("lat", "azimuth"), [(38.4, 180), (56.5, 180), (-33.6, 0), (45.5, 235)])
def test_the_tables_agree_with_transposing_every_day(lat, azimuth):
    daily, days = made_up(lat), sun.day_of_year(YEAR)
    clearness = daily.to_numpy() / sun.extraterrestrial_irradiation(lat, days)
    light = spread_day(clearness, daylight_steps(lat, days), "erbs-daily")
    tilts = np.arange(10, 60, 0.25)
    means = [tilted_irradiation(light, tilt, azimuth, "hay-davies", 0.2).mean() for tilt in tilts]
    whole = rows(optimise(lat, daily, azimuth=azimuth, angle=12.0)).loc["all"]
    assert whole["optimum_tilt_deg"] == pytest.approx(tilts[np.argmax(means)], abs=0.3)
    assert whole["tilted_mj_m2"] == pytest.approx(max(means), rel=0.003)
    assert whole["fixed_plane_mj_m2"] == pytest.approx(means[8], rel=0.003)
    assert whole["diffuse_mj_m2"] == pytest.approx(light.sun.total(light.dhi).mean(), rel=0.005)
    assert whole["ghi_mj_m2"] == pytest.approx(daily.mean(), abs=0.001)


def test_months_keep_their_measured_mean_in_a_leap_year():
    daily = made_up(56, pd.date_range("2024-01-01", "2024-12-31"))
    table = rows(optimise(56, daily))
    assert table["ghi_mj_m2"].iloc[5:].tolist() == pytest.approx(
        daily.resample("MS").mean().tolist(), abs=0.001
    )


@pytest.mark.parametrize("kept", ["every third winter day", "the end of each month"])
def test_missing_days_do_not_move_the_optimum_or_pass_for_a_year(kept):
    daily = made_up(45)
    gone = YEAR.day <= 20
    if "winter" in kept:
        gone = YEAR.month.isin([11, 12, 1, 2]) & (YEAR.day % 3 > 0)
    full, thin = optimise(45, daily), optimise(45, daily.mask(gone))
    assert thin.optima.tilt[0] == pytest.approx(full.optima.tilt[0], abs=0.2)
    assert thin.optima.tilted[0] == pytest.approx(full.optima.tilted[0], rel=0.005)
    assert full.scope.whole_year
    assert "over 10 days missing in Jan" in thin.scope.caution(Wording())
    assert rows(thin)["yearly_total_kwh_m2"].isna().all()


def test_a_second_summer_does_not_count_twice():
    longer = optimise(45, made_up(45, pd.date_range("2022-04-01", "2023-09-30")))
    assert longer.optima.tilt[0] == pytest.approx(optimise(45, made_up(45)).optima.tilt[0], abs=0.1)
    assert longer.scope.whole_year
    assert rows(longer).loc["06", "day_count"] == 60


def test_years_are_pooled():
    dull = 0.5 * made_up(45, pd.date_range("2022-01-01", "2022-12-31"))
    both = pd.concat([dull, made_up(45)])
    assert optimise(45, both).optima.ghi[0] == pytest.approx(both.mean(), rel=1e-4)


def test_a_month_without_data_is_named_and_its_season_left_out():
    site = optimise(45, made_up(45)[YEAR.month != 7])
    assert "this period only (no data in Jul)" in site.scope.caution(Wording())
    assert list(rows(site).index) == [part for part in PARTS if part not in ("JJA", "07")]


def test_ten_days_stand_for_themselves_only():
    daily = made_up(56, pd.date_range("2023-03-01", periods=10))
    site = optimise(56, daily)
    assert site.optima.ghi[0] == pytest.approx(daily.mean(), rel=1e-4)
    assert not site.scope.whole_year


def test_the_south_faces_north_and_is_steepest_in_june():
    table = rows(optimise(-34, made_up(-34)))
    assert table.loc["all", "azimuth_deg"] == 0
    assert 24 < table.loc["all", "optimum_tilt_deg"] < 34
    assert table["optimum_tilt_deg"].idxmax() == "06"


def test_in_the_tropics_the_summer_optimum_faces_the_pole_unless_the_azimuth_is_set():
    free, fixed = (rows(optimise(10, made_up(10), azimuth=azimuth)) for azimuth in (None, 180))
    assert free.loc[["06", "12"], "azimuth_deg"].tolist() == [0, 180]
    assert free.loc["06", "optimum_tilt_deg"] > 10
    assert fixed.loc["06", ["optimum_tilt_deg", "gain_pct"]].tolist() == [0, 0]


@pytest.mark.filterwarnings("error")
def test_the_polar_night_is_dark_and_not_missing():
    daily = made_up(78, pd.date_range("2022-01-01", "2023-12-31"))
    site = optimise(78, daily[daily > 0])
    table = rows(site)
    assert site.scope.whole_year
    assert table.loc["all", "ghi_mj_m2"] == pytest.approx(daily.mean(), abs=0.001)
    assert table.loc["12", "tilted_mj_m2"] == 0
    assert np.isnan(table.loc["12", "optimum_tilt_deg"])
    assert 35 < table.loc["all", "optimum_tilt_deg"] < 65


def test_no_month_does_better_at_the_overall_optimum_than_at_its_own():
    table = rows(optimise(45, made_up(45)))
    loss = table["tilted_mj_m2"] - table["at_overall_optimum_mj_m2"]
    assert loss["all"] == pytest.approx(0, abs=0.002)
    assert loss.min() > -0.002
    assert loss["12"] > 0.3


@given(st.floats(0.01, 0.99))
def test_the_distribution_of_a_monthly_mean_keeps_that_mean(mean):
    shares = clearness_distribution(mean)
    assert (shares >= 0).all()
    assert (shares.sum(), shares @ CLEARNESS) == pytest.approx((1, mean), abs=1e-4)


def test_a_few_days_of_its_last_month_do_not_make_a_season():
    assert "MAM" not in optimise(45, made_up(45)["2023-03-01":"2023-05-05"]).curves
    assert "MAM" in optimise(45, made_up(45)["2023-03-01":"2023-05-28"]).curves
