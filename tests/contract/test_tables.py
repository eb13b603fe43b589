"""The leading columns of the CSV tables that test_public_surface.py does not hold."""

import pandas as pd
import pytest

from tests.workflow.project import Project

DAY = "ghi_mj_m2 sunshine_h ghi_uncertainty_mj_m2 cloud_index scene_count quality"
SITE = "station_id name lat lon source"
OPTIMUM = "period optimum_tilt_deg azimuth_deg ghi_mj_m2 diffuse_mj_m2 tilted_mj_m2 gain_pct"
RECORD = "yearly_total_kwh_m2 day_count whole_year first_date last_date"
COLUMNS = {
    "tilt/regions.csv": f"region {OPTIMUM} fixed_plane_mj_m2 {RECORD} covered_fraction",
    "tilt/stations.csv": f"{SITE} {OPTIMUM} fixed_plane_mj_m2 {RECORD}",
    "tilt/site_39.0000_33.0000.csv": f"{SITE} {OPTIMUM} at_overall_optimum_mj_m2 "
    f"fixed_plane_mj_m2 {RECORD}",
    "compare/stations/coefficients.csv": "variable model period name value n",
    "compare/stations/estimates.csv": "variable model station_id date observed estimated held_out "
    "uncertainty distance_km",
    "compare/stations/metrics.csv": "variable model station_id month held_out n mbe mae rmse "
    "rrmse_pct mape_pct r rmbe_pct rmae_pct r2 t_stone",
}


def assert_leads(text, columns):
    expected = columns.split()
    assert text.splitlines()[0].split(",")[: len(expected)] == expected


@pytest.mark.parametrize("name", COLUMNS)
def test_tilt_and_compare(published, name):
    assert_leads((published.output / name).read_text(), COLUMNS[name])


def test_tilt_without_a_fixed_plane(project, heliomap):
    project.settings.write_text(project.settings.read_text().replace("angle = 30", ""))
    assert heliomap("tilt", project.settings, "--at", 39, 33).status == 0
    text = (project.output / "tilt/site_39.0000_33.0000.csv").read_text()
    assert_leads(text, f"{SITE} {OPTIMUM} at_overall_optimum_mj_m2 {RECORD}")


def test_point(first, heliomap):
    assert_leads(heliomap("point", first.settings, 39, 33).out, f"date {DAY}")


def test_stations(first, heliomap):
    done = heliomap("stations", first.folder / "sites.csv", first.folder / "daily.csv")
    assert_leads(done.out, "station_id date ghi_mj_m2 sunshine_h tmin_c tmax_c")


def test_series(tmp_path):
    times = pd.date_range("2024-04-01", periods=72, freq="h")
    values = 0.2 + 0.25 * (times.day - 1) + 0.001 * times.hour
    pixels = pd.DataFrame({"station_id": "A", "time": times, "value": values})
    pixels[(times.hour > 5) & (times.hour < 15)].to_csv(tmp_path / "pixels.csv", index=False)
    (tmp_path / "sites.csv").write_text("station_id,lat,lon\nA,39,33\n")
    project = Project(tmp_path)
    project.settings.write_text(
        '[scenes]\nfiles = "pixels.csv"\nquantity = "normalized_reflectance"\n'
        '[stations]\nsites = "sites.csv"\n[method]\nestimator = "clear-sky"\n'
    )
    project.run()
    text = (project.output / "stations/series.csv").read_text()
    assert_leads(text, f"station_id date lat lon {DAY}")
