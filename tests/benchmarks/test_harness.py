"""The harness on a tiny archive. Nothing here depends on how long anything takes."""

import subprocess
import sys
from datetime import date

import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from heliomap.simulation.world import Scenario
from tests.benchmarks import cases, plain, summary
from tests.benchmarks.measuring import Measurement, measure
from tests.benchmarks.workloads import Workloads, link_days

TEN_DAYS = Scenario(date(2024, 5, 1), date(2024, 5, 10), shape=(40, 120))


@pytest.fixture(scope="module")
def workloads(tmp_path_factory):
    return Workloads(tmp_path_factory.mktemp("benchmark"), TEN_DAYS)


def test_memory_is_summed_over_descendants():
    child = "import time; block = b'x' * 100_000_000; time.sleep(1)"
    parent = (
        "import subprocess, sys; block = b'x' * 100_000_000; "
        f"subprocess.run([sys.executable, '-c', {child!r}])"
    )
    assert 200e6 < measure([sys.executable, "-c", parent]).peak_bytes < 300e6


def test_a_failed_command_is_no_result():
    with pytest.raises(subprocess.SubprocessError, match="out of order"):
        measure([sys.executable, "-c", "raise SystemExit('out of ' + 'order')"])


def test_an_archive_of_another_scenario_is_not_reused(workloads):
    workloads.month()
    with pytest.raises(SystemExit, match="another scenario"):
        Workloads(workloads.folder).month()


def test_linked_days_move_with_their_station_rows(workloads):
    target = workloads.scratch()
    link_days(workloads.month(), target, last=date(2024, 5, 1))
    link_days(workloads.month(), target, first=date(2024, 5, 10), years_back=2)
    assert {path.name[10:18] for path in target.glob("scenes/*")} == {"20240501", "20220510"}
    rows = pd.read_csv(target / "daily.csv")["date"].value_counts()
    assert rows.to_dict() == {"2024-05-01": 10, "2022-05-10": 10}


def test_the_plain_script_really_finds_the_clouds(workloads, tmp_path):
    archive = workloads.month()
    plain.main(archive / "scenes", tmp_path / "n.nc")
    index = xr.load_dataarray(tmp_path / "n.nc")
    days = pd.read_csv(archive / "daily.csv").merge(pd.read_csv(archive / "sites.csv"))
    with rasterio.open(min((archive / "scenes").iterdir())) as raster:
        x, y = pyproj.Proj(raster.crs)(days["lon"], days["lat"])
        rows, columns = rasterio.transform.rowcol(raster.transform, x, y)
    at_stations = index.to_numpy()[pd.to_datetime(days["date"]).dt.day - 1, rows, columns]
    assert days["ghi_mj_m2"].corr(pd.Series(at_stations)) < -0.8


def test_a_run_is_measured_with_its_stages(workloads):
    ((_, measurement),) = cases.run(workloads)
    assert measurement.stages
    assert measurement.peak_bytes > 50e6


def test_the_table_gives_the_median_against_the_floor():
    runs = [Measurement(s, 2 * s, int(m * 2**20), {"read": 1}) for s, m in ((9, 7), (4, 8), (5, 6))]
    text = summary.table({cases.FLOOR: [Measurement(2, 2)], "run": runs})
    assert "| run | 5.00 | 4.00–9.00 | 2.50 | 10.00 | 8 |" in text
    assert "- run: read 1.00 s, other 4.00 s" in text


def test_a_sample_is_compared_file_for_file():
    whole = Measurement(10, 20, files=1000, against=("sample",))
    text = summary.table({"sample": [Measurement(5, 4, files=10)], "whole": [whole]})
    assert "- whole: 20.0 ms of processor time a file, 2.0 cores busy; against [sample]" in text
    assert "0.020 × the time and 0.050 × the processor time" in text
