"""Counts and values come from the files themselves, filtered by 0 < H <= H0 and 0 <= s <= S."""

import pandas as pd
import pytest

from heliomap.config.stations import StationSettings
from heliomap.stations.reading import read_stations
from tests.stations import network


def read(sites, observations):
    return read_stations(StationSettings(sites=sites, observations=str(observations)))


@pytest.fixture(scope="module")
def europe(real_data, tmp_path_factory):
    sites = tmp_path_factory.mktemp("real") / "sites.csv"
    more = "sirad,sirad,54,9\n17244,Konya,37.867,32.483\n"
    sites.write_text((real_data / "stations" / "sites.csv").read_text().rstrip() + "\n" + more)
    return read(sites, real_data / "stations")


@pytest.mark.parametrize(
    ("station", "first", "last", "count"),
    [
        ("260", 2016, 2019, 1461),
        ("269", 2016, 2022, 2557),
        ("5906", 2018, 2022, 1646),
        ("2275", 2016, 2022, 2557),
        ("sirad", 2005, 2006, 689),
    ],
)
def test_days_with_radiation_and_sunshine(europe, station, first, last, count):
    days = europe.daily.dropna(subset=["ghi_mj_m2", "sunshine_h"])
    assert (
        days["station_id"].eq(station) & days["date"].dt.year.between(first, last)
    ).sum() == count


def test_sound_records_lose_almost_nothing_and_raise_no_alarm(europe):
    assert europe.daily["station_id"].nunique() == 7
    assert europe.monthly.groupby("station_id")["ghi_mj_m2"].count().to_dict() == {"17244": 36}
    assert (len(europe.rejected), europe.warnings) == (9, ())


def test_a_step_of_a_tenth_shows_in_real_weather(europe, tmp_path):
    days = europe.daily.query("station_id in ['260', '269', '283', '356'] and date >= '2012'")
    late = (days["station_id"] == "269") & (days["date"] >= "2016")
    days = days[["station_id", "date"]].assign(ghi_mj_m2=days["ghi_mj_m2"] * (1 - 0.1 * late))
    (warning,) = network.read(tmp_path, days, europe.sites).warnings
    assert warning.startswith("Station 269: ghi steps by -")


def test_a_day_of_delay_shows_in_real_weather(europe, tmp_path):
    days = europe.daily.query("station_id in ['260', '269', '283'] and '2018' <= date < '2019'")
    late = pd.to_timedelta((days["station_id"] == "283").astype(int), "D")
    days = days[["station_id", "ghi_mj_m2"]].assign(date=days["date"] + late)
    (warning,) = network.read(tmp_path, days, europe.sites).warnings
    assert warning.startswith(
        "Station 283: ghi fits the nearest stations better when dated a day e"
    )


def test_units_of_each_provider(europe):
    days = europe.daily.set_index(["station_id", "date"])
    assert list(days.loc["260", "1980-01-01"]) == pytest.approx(
        [2.53, 2.3, -0.8, 2.3, 0.9, 93, 2.6, 5.8]
    )
    assert list(days.loc["5906", "1979-01-01"][:2]) == pytest.approx([3.73, 2.7])
    assert list(days.loc["2275", "2023-01-31"][:4]) == pytest.approx([3.05, 0.3, 8.2, 10.5])


def test_danish_hours_sum_to_the_danish_days(real_data):
    folder = real_data / "denmark-2024-03"
    given, summed = (
        read(folder / "sites.csv", folder / name) for name in ("daily.csv", "hourly.csv")
    )
    both = given.daily.merge(summed.daily, on=["station_id", "date"])
    assert (len(both), given.rejected, given.warnings, summed.warnings) == (72, (), (), ())
    assert both["ghi_mj_m2_y"].to_numpy() == pytest.approx(
        both["ghi_mj_m2_x"].to_numpy(), abs=0.025
    )
