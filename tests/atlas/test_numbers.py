"""The atlas against plain xarray on the same monthly files."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

from tests.atlas.monthly_files import AWKWARD

# The plain means meet cells that have no year, or only one.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def folder(three_years):
    return three_years[0] / "atlas"


@pytest.fixture(scope="module")
def complete(three_years):
    parts = []
    for path in sorted(three_years[0].glob("monthly/*.nc")):
        month = xr.load_dataset(path, decode_timedelta=False)
        is_complete = (month["quality"] & 1024 == 0) & (month.attrs["provisional"] == "false")
        parts.append(month[["ghi", "sunshine_duration"]].where(is_complete).astype(float))
    return xr.concat(parts, "time")


def by_month(values):
    return values.sel(time=slice("2022", "2024")).groupby("time.month")


def yearly_total(values):
    return by_month(values * values["time"].dt.days_in_month).mean().sum("month", skipna=False)


def assert_same(actual, expected, tolerance=2e-4):
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def test_normals(folder, complete):
    normals = xr.load_dataset(folder / "normals.nc", decode_timedelta=False)
    assert normals["ghi"].dims == ("month", "lat", "lon")
    assert list(normals["month"]) == list(range(1, 13))
    for name in ("ghi", "sunshine_duration"):
        assert_same(normals[name], by_month(complete[name]).mean())
    assert_same(normals["ghi_std"], by_month(complete["ghi"]).std(ddof=1))
    assert_same(normals["year_count"], by_month(complete["ghi"]).count(), 0)
    assert list(normals["year_count"][:, 3, 0]) == [3, 3, 2, 3, 3, 3, 2, 2, 3, 3, 3, 3]


def test_yearly_totals_count_each_february_with_its_own_length(folder, complete):
    normals = xr.load_dataset(folder / "normals.nc", decode_timedelta=False)
    assert_same(normals["ghi_annual_total"], yearly_total(complete["ghi"]) / 3.6, 0.003)
    assert_same(
        normals["sunshine_annual_total"], yearly_total(complete["sunshine_duration"]), 0.003
    )
    assert_same(normals["annual_year_count"], by_month(complete["ghi"]).count().min("month"), 0)
    assert np.isnan(normals["ghi_annual_total"][5, 0]), "May is never complete there"


def test_anomalies_of_all_months_within_the_normal_and_outside_it(folder, complete):
    anomalies = xr.load_dataset(folder / "anomalies.nc")
    normal = by_month(complete["ghi"]).mean().sel(month=complete["time"].dt.month)
    assert (anomalies["time"] == complete["time"]).all()
    assert_same(anomalies["ghi_anomaly"], complete["ghi"] - normal)
    assert_same(anomalies["ghi_anomaly_pct"], 100 * (complete["ghi"] / normal - 1), 0.001)
    assert anomalies["ghi_anomaly"].min() < -2
    assert anomalies["ghi_anomaly"].sel(time=["2023-03-01", "2025-02-01"]).isnull().all()
    assert anomalies.attrs["months_left_out"] == "2023-03 2025-02"


def test_regions(folder, complete):
    table = pd.read_csv(folder / "regions.csv", index_col=["region", "period"])
    ghi = complete["ghi"].sel(lon=slice(33, 35), lat=slice(38, 40))
    series = ghi.weighted(np.cos(np.radians(ghi["lat"]))).mean(["lat", "lon"])
    region = table.loc[f"'{AWKWARD}"]
    normals, months = region.iloc[1:13], region.iloc[13:]
    normal = by_month(series).mean().sel(month=series["time"].dt.month)
    assert_same(normals["ghi_mj_m2"], by_month(series).mean(), 0.001)
    assert_same(normals["ghi_std_mj_m2"], by_month(series).std(ddof=1), 0.001)
    assert_same(normals["year_count"], by_month(series).count(), 0)
    assert_same(region.loc["year", "ghi_annual_total_kwh_m2"], yearly_total(series) / 3.6, 0.01)
    assert_same(months["ghi_mj_m2"], series, 0.001)
    assert_same(months["ghi_anomaly_mj_m2"], series - normal, 0.001)
    assert_same(months["ghi_anomaly_pct"], 100 * (series / normal - 1), 0.01)
    assert table.loc["Away", "ghi_mj_m2"].isna().all()


def test_a_regions_month_counts_where_half_of_it_is_complete(folder, complete):
    west = pd.read_csv(folder / "regions.csv", index_col=["region", "period"]).loc["West"]
    ghi = complete["ghi"].sel(lon=slice(30.5, 32), lat=slice(37, 39))
    anomaly = ghi.sel(time="2022-07-01") - by_month(ghi).mean().sel(month=7)
    expected = anomaly.weighted(np.cos(np.radians(ghi["lat"]))).mean()
    assert_same(west.loc["2022-07", "ghi_anomaly_mj_m2"], expected, 0.001)
    assert list(west.loc[["2022-07", "2022-08"], "covered_fraction"]) == [0.75, 0.25]
    assert np.isnan(west.loc["2022-08", "ghi_anomaly_mj_m2"])


@pytest.mark.parametrize(
    ("stem", "file", "name", "where"),
    [
        ("ghi_annual_total", "normals.nc", "ghi_annual_total", {}),
        ("ghi_07", "normals.nc", "ghi", {"month": 7}),
        ("ghi_anomaly_pct_2025-01", "anomalies.nc", "ghi_anomaly_pct", {"time": "2025-01-01"}),
    ],
)
def test_geotiffs_and_pictures_show_the_same(three_years, folder, stem, file, name, where):
    expected = xr.load_dataset(folder / file, decode_timedelta=False)[name].sel(where)
    with rasterio.open(folder / f"{stem}.tif") as raster:
        assert_same(raster.read(1, masked=True).filled(np.nan)[::-1], expected, 0)
        assert (raster.units[0], raster.tags()["license"]) == (expected.units, "CC-BY-4.0")
    assert_same(three_years[1][f"{stem}.png"][0], expected, 0)


def test_pictures_say_how_many_years_stand_behind_them(three_years):
    notes = [three_years[1][f"ghi_{month}.png"][1].note for month in ("01", "03", "07")]
    assert notes[:2] == ["3 years of data", "2 years of data"]
    assert notes[2] == "3 years of data, fewer in 8\u00a0% of the area"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["normals.nc", "anomalies.nc"])
def test_the_files_pass_the_cf_checker(folder, name, tmp_path):
    with netCDF4.Dataset(shutil.copy(folder / name, tmp_path), "a") as copy:
        if (total := copy.variables.get("ghi_annual_total")) is not None:
            # Scripts rely on this spelling, which UDUNITS does not know.
            assert total.units == "kWh m-2"
            total.units = "kW h m-2"
    CheckSuite.load_all_available_checkers()
    passed, crashed = ComplianceChecker.run_checker(
        str(tmp_path / name),
        ["cf:1.8"],
        0,
        "strict",
        output_filename=str(tmp_path / "findings.txt"),
    )
    assert (passed, crashed) == (True, False), (tmp_path / "findings.txt").read_text()
