"""Dates that are a day off, in made-up weather."""

import numpy as np
import pandas as pd
import pytest

from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.stations.qc.neighbours import check_dates_against_satellite
from tests.stations.network import SITES, codes, read, weather

MONTH = weather()
ANKARA = MONTH[MONTH["station_id"] == "17130"]


def moved(table, days, rows=slice(None), columns=("ghi_mj_m2", "sunshine_h")):
    """The table with some of Ankara's values under a date so many days later."""
    table = table.copy()
    ankara = table.index[table["station_id"] == "17130"]
    table.loc[ankara[rows], list(columns)] = table.loc[ankara, list(columns)].shift(days).iloc[rows]
    return table


@pytest.mark.parametrize(("days", "remedy"), [(1, "a day earlier"), (-1, "a day later")])
def test_a_shift_shows_against_the_neighbours(tmp_path, days, remedy):
    data = read(tmp_path, moved(MONTH, days).drop(columns="sunshine_h"))
    (finding,) = data.findings
    assert (finding.code, finding.place) == (Code.STATION_SHIFTED, "17130")
    assert f"fits the nearest stations better when dated {remedy}" in finding.text
    assert data.daily["ghi_mj_m2"].count() == len(MONTH) - 1


def test_the_time_label_that_the_warning_names_ends_it(tmp_path):
    late = moved(MONTH, 1).drop(columns="sunshine_h").to_csv(date_format="%Y-%m-%d 00:00")
    assert 'time_label = "end"' in read(tmp_path, late).warnings[0]
    (tmp_path / "own.csv").write_text(
        "\n".join(line for line in late.splitlines() if "17130" in line or "date" in line)
    )
    source = {"observations": str(tmp_path / "own.csv"), "time_label": "end"}
    others = MONTH[MONTH["station_id"] != "17130"]
    assert read(tmp_path, others, sources=[source]).warnings == ()


def test_a_shift_shows_against_the_stations_own_sunshine(tmp_path):
    data = read(tmp_path, moved(ANKARA, 1, columns=["ghi_mj_m2"]))
    assert "ghi fits the station's own sunshine better when dated a day earlier" in data.warnings[0]


def test_one_shifted_month_of_a_year_is_dated(tmp_path):
    data = read(tmp_path, moved(weather("2023-01-01", 365), 1, slice(151, 181)))
    assert {(finding.place, finding.period) for finding in data.findings} == {("17130", "2023-06")}


def test_a_negative_angstrom_slope(tmp_path):
    data = read(tmp_path, ANKARA.assign(sunshine_h=(11.2 - ANKARA["sunshine_h"]).clip(0.1)))
    assert codes(data) == [Code.STATION_SHIFTED]
    assert "Ångström slope of -0.5" in data.warnings[0]


def test_a_cloudless_summer_has_no_slope_to_judge(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.2, 30).round(2)
    dates = pd.date_range("2024-06-05", periods=30)
    summer = {
        "station_id": "17130",
        "date": dates,
        "ghi_mj_m2": 30 - noise,
        "sunshine_h": 13 + noise,
    }
    assert read(tmp_path, pd.DataFrame(summer)).findings == ()


def test_a_shift_of_the_whole_network_shows_only_against_the_satellite(tmp_path):
    sites = pd.concat([SITES, SITES.assign(station_id=list("abcd"))])
    days = pd.concat([MONTH, MONTH.replace(dict(zip(SITES["station_id"], "abcd", strict=True)))])
    seen = days.assign(cloud_index=1 - days["sunshine_h"] / 12)[days["date"].dt.day % 4 > 0]
    days = days.drop(columns="sunshine_h")
    assert check_dates_against_satellite(read(tmp_path, days, sites), seen) == []
    late = read(tmp_path, days.assign(date=days["date"] + pd.Timedelta("1D")), sites)
    (finding,) = check_dates_against_satellite(late, seen)
    assert (late.findings, check_dates_against_satellite(late, pd.DataFrame())) == ((), [])
    assert "c, d: ghi fits the satellite better when dated a day earlier" in finding.text


def test_a_shift_of_scattered_days_shows_too(tmp_path):
    days = weather(days=120).query("station_id == '17130'")[::3]
    seen = days.assign(cloud_index=1 - days["sunshine_h"] / 13)
    assert check_dates_against_satellite(read(tmp_path, days), seen) == []
    early = read(tmp_path, days.assign(date=days["date"] - pd.Timedelta("1D")))
    assert (
        "dated a day later (correlation 1.00)" in check_dates_against_satellite(early, seen)[0].text
    )


def test_one_front_that_takes_a_night_between_stations_is_no_shift(tmp_path):
    days = weather("2024-06-05", 25)[["station_id", "date"]]
    cloudy = days["date"].dt.day == 15 + (days["station_id"] == "17130")
    noise = np.random.default_rng(0).normal(0, 0.3, len(days)).round(2)
    assert read(tmp_path, days.assign(ghi_mj_m2=30 - 20 * cloudy + noise)).findings == ()


def test_unrelated_weather_is_no_shift(tmp_path):
    random = np.random.default_rng(2)
    sites = pd.DataFrame({"station_id": range(100), "lat": random.uniform(38, 40, 100), "lon": 33})
    days = sites.merge(pd.DataFrame({"date": pd.date_range("2024-03-01", periods=92)}), how="cross")
    h0 = sun.extraterrestrial_irradiation(days["lat"], sun.day_of_year(days["date"]))
    days["ghi_mj_m2"] = (h0 * random.uniform(0.2, 0.75, len(days))).round(2)
    assert Code.STATION_SHIFTED not in codes(read(tmp_path, days, sites))
