import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from heliomap import InputError, point
from tests.workflow.hourly.conftest import SITES, Hourly
from tests.workflow.project import assert_equals_fresh_run
from tests.workflow.record.service import without_pictures

SETTINGS = """[scenes]
files = "pixels.csv"
quantity = "reflectance"
[stations]
sites = "sites.csv"
[method]
estimator = "clear-sky"
[output]
hourly = true
simulated = true
"""


@pytest.fixture
def series(tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    service = Hourly(tmp_path)
    service.settings.write_text(SETTINGS)
    sites = pd.DataFrame([(name, *place, 500) for name, place in SITES.items()])
    sites.to_csv(
        tmp_path / "sites.csv", header=["station_id", "lat", "lon", "elevation_m"], index=False
    )
    service.write_series("2024-03-24", "2024-04-03")
    service.run()
    return service


def assert_adds_up(service):
    hours, days = service.table(), service.table("series")
    sums = hours.assign(date=hours["time"][12::24].str[:10].repeat(24).to_numpy())
    sums = sums.groupby(["station_id", "date"])["ghi"].sum(min_count=24) * 0.0036
    expected = days.set_index(["station_id", "date"])["ghi_mj_m2"]
    expected[expected.index.get_level_values("date") == days["date"].max()] = np.nan  # In progress.
    np.testing.assert_allclose(sums, expected[sums.index], atol=0.002)
    assert len(sums) == len(expected)


def drop_pixels(series, query):
    pixels = pd.read_csv(series.folder / "pixels.csv", keep_default_na=False, dtype={0: str})
    pixels[~pixels.eval(query)].to_csv(series.folder / "pixels.csv", index=False)


def test_the_hours_of_a_day_in_progress_end_with_its_scenes(series):
    series.write_series("2024-03-24", "2024-04-04")
    drop_pixels(series, "time > '2024-04-04T18:00Z'")
    series.run()
    table = series.table().query("time > '2024-04' and station_id in ['007', 'NA']")
    assert (table["ghi"].isna() == (table["time"] >= "2024-04-04T19")).all()
    series.write_series("2024-03-24", "2024-04-05")
    series.run()
    assert not series.findings("map.loss")
    assert_equals_fresh_run(series)


def test_a_station_keeps_its_hours_with_its_daily_rows(series):
    before = series.table().query("station_id == 'NA'")
    drop_pixels(series, "station_id == 'NA' and time > '2024-03-28T15' and time < '2024-03-29'")
    series.run()
    assert series.findings("scene.spoilt")
    day = before["time"].str.startswith("2024-03-28")
    assert series.table().loc[before.index][day].equals(before[day])
    before = series.table()
    sites = series.folder / "sites.csv"
    sites.write_text(re.sub(r"(?m)^NA,.*\n", "", sites.read_text()))
    series.run()
    assert series.table().query("station_id == 'NA'").equals(before.query("station_id == 'NA'"))
    series.run(force=True)
    assert "NA" not in set(series.table()["station_id"])
    kept = series.output / series.revisions()["superseded"].iloc[-1] / "hourly.csv"
    assert "\nNA," in kept.read_text()


@pytest.mark.parametrize("lost", ["output/stations/series.csv", "pixels.csv"])
def test_the_table_outlives_the_loss_of_other_files(series, lost):
    before = series.table()
    series.put("output", "final_until", '"2024-03"').run()
    (series.folder / lost).unlink()
    with suppress(InputError):
        series.run()
    assert series.table().equals(before)


def test_each_site_has_whole_days_around_its_own_noon(series):
    assert_adds_up(series)
    hours = point(
        series.settings, *SITES["=west, far"], hourly=True, start="2024-03-26", end="2024-03-26"
    )
    assert str(hours.index[0]) == "2024-03-26 08:00:00+00:00"
    assert hours["ghi"].idxmax().hour == 19
    assert hours.loc["2024-03-27 00:00Z", "ghi"] > 100
    gaps = series.table().query("quality == 1 and '2024-03-25' < time < '2024-04-03'")
    assert gaps[["station_id", "time"]].to_numpy().tolist() == [
        ["NA", f"2024-03-28T{hour:02}:00Z"] for hour in (16, 17, 18)
    ]


def test_one_cloudy_scene_darkens_the_hours_on_both_sides_of_it(series):
    """The index falls from 1 to k at 18:00 and back, so both hours have the mean of the two."""
    before = series.table().query("station_id == 'NA'").set_index("time")["ghi"]
    series.run(force=True)
    assert series.revisions().empty
    pixels = pd.read_csv(series.folder / "pixels.csv", keep_default_na=False)
    pixels.loc[pixels.eval("station_id == 'NA' and time == '2024-03-26T18:00Z'"), "value"] *= 4
    pixels.to_csv(series.folder / "pixels.csv", index=False)
    series.run()
    after = series.table().query("station_id == 'NA'").set_index("time")["ghi"]
    ratio = (after / before)["2024-03-26T15":"2024-03-26T21"].to_numpy()
    np.testing.assert_allclose(ratio[[0, 1, 4, 5]], 1, atol=0.015)
    assert ratio[2] == pytest.approx(ratio[3], abs=0.015)
    assert 0.6 < ratio[2] < 0.7


def test_the_table_outlives_its_scenes_and_is_not_replaced_when_damaged(series, heliomap):
    before = series.table()
    series.write_series("2024-03-31 12:00", "2024-04-03")
    for path in series.output.glob("work/signal/2024-03*"):
        path.unlink()
    sites = series.folder / "sites.csv"
    sites.write_text(sites.read_text().replace(",500", ",2500"))
    series.run()
    assert_adds_up(series)
    early = before["time"] < "2024-03-30"
    assert series.table()["ghi"][early].sum() > 1.03 * before["ghi"][early].sum()
    assert series.table()["quality"][early].equals(before["quality"][early])
    heliomap("forget", series.settings, "2024-03-25", "--yes")
    assert len(series.table()) == len(before) - 3 * 24
    series.rot("stations/hourly.csv")
    rotten = (series.output / "stations/hourly.csv").read_bytes()
    series.run()
    assert series.findings("file.damaged")
    assert (series.output / "stations/hourly.csv").read_bytes() == rotten
    (series.output / "stations/hourly.csv").unlink()
    series.run()
    assert series.findings("hourly.missing")
    assert series.table()["time"].min() > "2024-03-31"
