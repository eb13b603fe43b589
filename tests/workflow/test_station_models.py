"""The tables that the station models are fitted on, and their validation in a run."""

import numpy as np
import pandas as pd
import pytest

from heliomap.config.settings import Settings
from heliomap.stations.data import (
    DAILY_COLUMNS,
    HOURLY_COLUMNS,
    SITE_COLUMNS,
    StationData,
    comparison_days,
    comparison_months,
)
from heliomap.workflow.station_models import validate_station_models
from tests.models.listing import listed
from tests.models.station.station_tables import made_up


def network(table):
    daily = table.reindex(columns=["station_id", "date", *DAILY_COLUMNS.values()])
    sites = table.drop_duplicates("station_id").reindex(columns=SITE_COLUMNS)
    hourly = daily[:0].rename(columns={"date": "time"})
    hourly = hourly.reindex(columns=["station_id", "time", *HOURLY_COLUMNS.values()])
    return StationData(sites, daily, daily[:0], hourly)


def test_the_atlas_fills_only_unknown_elevations():
    table = made_up(stations=2, days=1).assign(lat=37.867, lon=32.483, elevation_m=[5, np.nan])
    # Konya lies at 1031 m.
    assert list(comparison_days(network(table))["elevation_m"]) == [5, pytest.approx(1031, abs=60)]


def test_the_clear_sky_is_a_plausible_share_of_h0_in_every_month():
    days = comparison_days(network(made_up(days=365)))
    assert (days["clear_sky_mj_m2"] / days["h0_mj_m2"]).between(0.55, 0.9).all()


def test_the_clear_sky_keeps_its_skylight_beside_the_polar_night():
    days = comparison_days(network(made_up(stations=1, days=365).assign(lat=70.0)))
    assert (days["clear_sky_mj_m2"] / days["h0_mj_m2"]).min() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("missing", "void"),
    [(range(0, 20, 2), False), (range(0, 22, 2), True), (range(4), False), (range(26, 31), True)],
)
@pytest.mark.parametrize("absent", [True, False])
def test_a_monthly_mean_follows_the_wmo_rule(missing, void, absent):
    table = made_up(stations=1, days=31)
    table.loc[list(missing), "ghi_mj_m2"] = np.nan
    month = comparison_months(network(table.dropna() if absent else table))
    expected = np.nan if void else table["ghi_mj_m2"].mean()
    assert list(month["ghi_mj_m2"]) == [pytest.approx(expected, nan_ok=True)]
    assert month["sunshine_h"].isna().all() == (void and absent)


def test_monthly_rows_fill_in_what_the_days_do_not_give():
    days = made_up(stations=1, days=31)
    data = network(days.assign(sunshine_h=np.nan))
    given = data.daily[:1].assign(ghi_mj_m2=1.0, sunshine_h=6.0)
    (month,) = comparison_months(
        StationData(data.sites, data.daily, given, data.hourly)
    ).itertuples()
    assert (month.ghi_mj_m2, month.sunshine_h) == pytest.approx((days["ghi_mj_m2"].mean(), 6))


def test_a_run_fits_the_papers_models_on_the_whole_record_and_scores_its_own_dates():
    table, dates = made_up(), np.arange("2021-03-05", "2021-03-25", dtype="datetime64[D]")
    validation = validate_station_models(network(table), Settings(), dates)
    assert set(listed(validation)["date"]) == set(pd.DatetimeIndex(dates))
    assert set(listed(validation)["model"]) == {
        *("angstrom-linear", "angstrom-quadratic", "akinoglu-ecevit", "hargreaves"),
        "interpolation",
    }
    assert list(validation.coefficients["value"][:2]) == pytest.approx([0.2, 0.55])
    assert validation.coefficients["n"][0] == len(table)
    nothing = validate_station_models(network(table), Settings(), dates[:0])
    assert (nothing.estimates.models, len(nothing.skipped), nothing.warnings) == ({}, 5, ())


def test_hourly_inputs_reach_the_hourly_models_on_a_runs_first_and_last_date():
    data = network(made_up(stations=1, days=5).assign(lon=150))
    hours = pd.DataFrame({"time": pd.date_range("2021-02-27", "2021-03-08", freq="h")}).assign(
        station_id="00", cloud_cover=0.5, temperature_c=10.0, humidity_pct=50.0, wind_m_s=2.0
    )
    data = StationData(data.sites, data.daily, data.monthly, hours)
    settings = Settings(compare={"models": "al-anzi"})
    dates = pd.date_range("2021-03-02", periods=2)
    assert list(
        listed(validate_station_models(data, settings, dates.to_numpy("datetime64[D]")))["date"]
    ) == list(dates)
