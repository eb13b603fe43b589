import json
import runpy
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from PIL import Image

from heliomap.geo.map_grid import MapGrid
from heliomap.geo.terrain import altitude
from heliomap.locking import lock_folder
from heliomap.output import netcdf
from heliomap.simulation.archive import write_archive
from heliomap.simulation.world import Scenario
from heliomap.tilt import outputs
from heliomap.tilt.command import tilt_everywhere
from tests.tilt.tilt_inputs import (
    GRID,
    YEAR,
    maps_of,
    weather,
    write_maps,
    write_settings,
    write_station,
)

WIDE = MapGrid(28.0, 36.0, 0.25, (20, 30))
MARCH = YEAR[YEAR.month == 3]
NAME = "=Çiğ$\\x$<b>"


def box(name, west, south, east, north):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def table(path):
    return pd.read_csv(path, dtype={"station_id": str, "period": str})


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(outputs, "draw_map", lambda *arguments: [])


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """A whole year with provinces, a station and a fixed plane; the folder of its results."""
    folder = tmp_path_factory.mktemp("year")
    write_maps(folder, YEAR, maps_of(YEAR, WIDE), WIDE)
    features = [box(NAME, 29, 37, 31, 38), box("Away", 0, 0, 1, 1)]
    regions = {"type": "FeatureCollection", "features": features}
    (folder / "regions.json").write_text(json.dumps(regions))
    more = write_station(folder, YEAR, weather(YEAR, 38.1), lat=38.1, lon=32.6)
    more += '[region]\nboundaries = "regions.json"\n[tilt]\nangle = 0\n'
    tilt_everywhere(write_settings(folder, more))
    return folder / "output" / "tilt"


def test_the_map_holds_what_its_units_say(year):
    maps = xr.load_dataset(year / "optimum_tilt.nc")
    contract = ("optimum_tilt", "tilted_irradiation", "gain")
    assert [(maps[name].dims, maps[name].units) for name in contract] == [
        (("lat", "lon"), units) for units in ("degrees", "MJ m-2", "percent")
    ]
    ghi = maps_of(YEAR, WIDE).mean(axis=0)
    np.testing.assert_allclose(maps["ghi"], ghi, atol=0.002)
    np.testing.assert_allclose(maps["fixed_plane_irradiation"], ghi, atol=0.002)
    np.testing.assert_allclose(
        maps["gain"], 100 * (maps["tilted_irradiation"] / ghi - 1), atol=0.03
    )
    assert (maps["optimum_tilt"].diff("lat") > 0).all()
    assert maps["whole_year"].all()
    assert (maps["monthly_day_count"].sel(month=2) == 28).all()
    winter, summer = (maps["seasonal_optimum_tilt"].sel(season=season) for season in (1, 3))
    assert ((summer < maps["optimum_tilt"]) & (maps["optimum_tilt"] < winter)).all()
    with rasterio.open(year / "optimum_tilt.tif") as raster:
        np.testing.assert_allclose(raster.read(1)[::-1], maps["optimum_tilt"], atol=0.01)
    for name in outputs.PICTURES:
        assert "period only" not in Image.open(year / f"{name}.png").info["Description"]


@pytest.mark.filterwarnings("ignore")
def test_the_map_follows_cf(year):
    from compliance_checker.cf.cf import CF1_8Check
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.checkers = {"cf": CF1_8Check}
    with suite.load_dataset(str(year / "optimum_tilt.nc")) as dataset:
        results, crashes = suite.run_all(dataset, ["cf"])["cf"]
    assert len(results) > 10
    assert not crashes
    failed = [result for result in results if result.value[0] < result.value[1]]
    assert [result.msgs for result in failed if result.weight > 1] == []


def test_provinces_and_stations_have_their_rows(year):
    maps = xr.load_dataset(year / "optimum_tilt.nc")
    regions = table(year / "regions.csv").set_index(["region", "period"])
    inside = maps["optimum_tilt"].sel(lat=slice(37, 38), lon=slice(29, 31)).mean().item()
    assert regions.loc[(f"'{NAME}", "all"), "optimum_tilt_deg"] == pytest.approx(inside, abs=0.06)
    assert len(regions) == 2 * 17
    assert regions.loc["Away", "optimum_tilt_deg"].isna().all()
    assert regions["whole_year"].sum() == 1
    stations = table(year / "stations.csv").set_index(["station_id", "source", "period"])
    cell = maps["optimum_tilt"].sel(lat=38.125, lon=32.625).item()
    assert stations.loc[("017", "map", "all"), "optimum_tilt_deg"] == pytest.approx(cell, abs=0.06)
    assert stations.loc[("017", "measured", "all"), "ghi_mj_m2"] == pytest.approx(
        weather(YEAR, 38.1).mean(), abs=0.002
    )


def test_the_formula_works_without_heliomap_and_only_in_its_domain(year):
    maps = xr.load_dataset(year / "optimum_tilt.nc")
    script = runpy.run_path(str(year / "formula.py"))
    stated = json.loads((year / "formula.json").read_text())
    assert script["FORMULA"] == stated
    lat, lon = np.meshgrid(WIDE.lat, WIDE.lon, indexing="ij")
    inputs = lat, lon, altitude(lat, lon), 1
    linear = sum(c * x for c, x in zip(stated["linear"].values(), inputs, strict=True))
    network = np.vectorize(script["optimum_tilt"])(*inputs[:3])
    errors = stated["held_out_error_deg"]
    for name, estimate in (("network", network), ("linear", linear)):
        rmse = np.sqrt(((estimate - maps["optimum_tilt"]) ** 2).mean().item())
        assert rmse == pytest.approx(errors[name]["rmse"], abs=0.02)
    assert errors["network"]["rmse"] < errors["linear"]["rmse"] < 0.3
    alone = [sys.executable, "-I", "-S", year / "formula.py"]
    inside = subprocess.run([*alone, "38", "32", "1000"], capture_output=True, text=True)
    assert float(inside.stdout) == round(script["optimum_tilt"](38, 32, 1000), 1)
    outside = subprocess.run([*alone, "52", "32", "1000"], capture_output=True, text=True)
    assert "lat 52.0 is outside the domain, 36.125 to 40.875" in outside.stderr


def test_one_site_equals_its_cell(year, heliomap):
    done = heliomap("tilt", year.parents[1] / "settings.toml", "--at", 37.1, 30.2)
    cell = xr.load_dataset(year / "optimum_tilt.nc").sel(lat=37.125, lon=30.125)
    whole = table(year / "site_37.1000_30.2000.csv").iloc[0]
    assert whole["optimum_tilt_deg"] == pytest.approx(cell["optimum_tilt"].item(), abs=0.06)
    assert f"for the year: {whole['optimum_tilt_deg']}° facing 180°" in done.out
    assert f"{cell['tilted_irradiation'].item() * 365 / 3.6:.0f} kWh/m²" in done.out
    assert Image.open(year / "site_37.1000_30.2000.png").width > 1000


@pytest.mark.parametrize(
    ("place", "cure"), [((30.2, 37.1), "latitudes 36 to 41"), ((95, 0), "±90"), (("nan", 0), "±90")]
)
def test_a_place_beside_the_map_is_refused(year, heliomap, place, cure):
    done = heliomap("tilt", year.parents[1] / "settings.toml", "--at", *place)
    assert (done.status, cure in done.err) == (2, True)


def test_a_place_on_a_border_has_the_cell_that_point_gives(year, heliomap):
    done = heliomap("tilt", year.parents[1] / "settings.toml", "--at", "37N", "30,5E")
    assert "cell at 37.125, 30.625" in done.out


@pytest.mark.parametrize(("lat", "warned"), [(38, True), (10, False), (-34, False)])
def test_an_azimuth_counted_from_south_is_noticed(tmp_path, heliomap, lat, warned):
    stations = write_station(tmp_path, MARCH, weather(MARCH, lat), lat=lat)
    done = heliomap("tilt", write_settings(tmp_path, stations + "[tilt]\nazimuth = 0", False))
    assert (done.status, "south 180" in done.err) == (0, warned)


def test_a_month_is_never_shown_as_a_year(tmp_path, heliomap):
    write_maps(tmp_path, MARCH, maps_of(MARCH))
    folder = tmp_path / "output" / "tilt"
    folder.mkdir()
    (folder / "formula.py").write_text("of an earlier map")
    done = heliomap("tilt", write_settings(tmp_path, '[output]\nlanguage = "tr"\n'))
    maps = xr.load_dataset(folder / "optimum_tilt.nc")
    assert "holds for this period only" in done.out
    assert "holds for this period only" in maps.comment
    assert "yalnızca bu dönem" in Image.open(folder / "gain.png").info["Description"]
    assert not maps["whole_year"].any()
    assert maps["seasonal_optimum_tilt"].isnull().all()
    assert not (folder / "formula.py").exists()


@pytest.mark.usefixtures("no_pictures")
def test_cells_with_gaps_are_flagged_or_missing(tmp_path, heliomap):
    ghi = maps_of(YEAR)
    ghi[YEAR.month == 12, 0, 0] = ghi[:, 0, 1] = np.nan
    ghi[(YEAR.month == 12) & (YEAR.day > 10), 0, 2] = np.nan
    write_maps(tmp_path, YEAR, ghi)
    done = heliomap("tilt", write_settings(tmp_path))
    row = xr.load_dataset(tmp_path / "output/tilt/optimum_tilt.nc").isel(lat=0, lon=slice(4))
    assert row["optimum_tilt"].notnull().values.tolist() == [False, False, True, True]
    assert row["whole_year"].values.tolist() == [0, 0, 0, 1]
    assert row["monthly_optimum_tilt"].sel(month=6)[0].notnull()
    assert "1 cells lack a whole month" in done.err


@pytest.mark.usefixtures("no_pictures")
def test_a_month_that_few_cells_have_is_left_out_for_all(tmp_path, heliomap):
    ghi = maps_of(YEAR)
    ghi[YEAR.month == 12, 1:] = np.nan
    write_maps(tmp_path, YEAR, ghi)
    assert "no data in Dec" in heliomap("tilt", write_settings(tmp_path)).out
    maps = xr.load_dataset(tmp_path / "output/tilt/optimum_tilt.nc")
    np.testing.assert_allclose(maps["ghi"], ghi[YEAR.month < 12].mean(axis=0), atol=0.002)


@pytest.mark.usefixtures("no_pictures")
def test_bands_change_nothing_across_the_equator(tmp_path, heliomap, monkeypatch):
    grid, results = MapGrid(30.0, -12.0, 4.0, (5, 2)), []
    for cells in (100, 4):
        monkeypatch.setattr(netcdf, "_CHUNK_CELLS", cells)
        write_maps(tmp_path, MARCH, maps_of(MARCH, grid), grid)
        heliomap("tilt", write_settings(tmp_path))
        results.append(xr.load_dataset(tmp_path / "output/tilt/optimum_tilt.nc"))
    xr.testing.assert_equal(*results)
    assert results[0]["optimum_azimuth"][[0, -1], 0].values.tolist() == [0, 180]
    assert (results[0]["optimum_tilt"] >= 0).all()


@pytest.mark.usefixtures("no_pictures")
def test_months_on_an_earlier_grid_are_named_and_left_out(tmp_path, heliomap):
    write_maps(tmp_path, YEAR[:31], maps_of(YEAR[:31], WIDE), WIDE)
    write_maps(tmp_path, MARCH, maps_of(MARCH))
    done = heliomap("tilt", write_settings(tmp_path))
    assert "irradiation_2023-01.nc" in done.err
    assert xr.load_dataset(tmp_path / "output/tilt/optimum_tilt.nc")["gain"].shape == GRID.shape


def test_a_southern_station_needs_no_scenes(tmp_path, heliomap):
    stations = write_station(tmp_path, YEAR, weather(YEAR, -34), lat=-34, lon=-58.5, name=NAME)
    settings = write_settings(tmp_path, stations + '[output]\nunit = "kWh/m2"\n', scenes=False)
    assert "017" in heliomap("tilt", settings).out
    whole = table(tmp_path / "output/tilt/stations.csv").iloc[0]
    assert (whole["name"], whole["azimuth_deg"], whole["whole_year"]) == (f"'{NAME}", 0, True)
    near = heliomap("tilt", settings, "--at", -34.1, -58.5)
    assert f"station 017 ({NAME}), 11.1 km away" in near.out
    assert f"{whole['tilted_mj_m2'] / 3.6:.2f}" in near.out
    far = heliomap("tilt", settings, "--at", -35, -58.5)
    assert (far.status, "111 km away" in far.err) == (2, True)


def test_the_konya_monthly_means(tmp_path, heliomap, real_data):
    means = pd.read_csv(real_data / "stations" / "konya-2000-2002.csv")
    months = [f"{row.year}-{row.month:02}" for row in means.itertuples()]
    stations = write_station(tmp_path, months, means["ghi_mj_m2"], lat=37.867, lon=32.483)
    assert heliomap("tilt", write_settings(tmp_path, stations, scenes=False)).status == 0
    whole = table(tmp_path / "output/tilt/stations.csv").iloc[0]
    print(whole)
    assert 28 <= whole["optimum_tilt_deg"] <= 36
    assert whole["whole_year"]
    assert whole["ghi_mj_m2"] == pytest.approx(means["ghi_mj_m2"].mean(), rel=0.005)


def test_after_a_run_on_pixel_series(tmp_path, heliomap):
    (tmp_path / "output/stations").mkdir(parents=True)
    series = {"station_id": "'=007", "date": MARCH, "lat": 14.0, "lon": 100.0}
    pd.DataFrame(series | {"ghi_mj_m2": weather(MARCH, 14)[:, 0]}).to_csv(
        tmp_path / "output/stations/series.csv", index=False
    )
    settings = write_settings(tmp_path)
    assert "holds for that period only" in heliomap("tilt", settings).out
    assert table(tmp_path / "output/tilt/stations.csv")["source"].tolist() == ["satellite"] * 2
    done = heliomap("tilt", settings, "--at", 14, 100)
    assert "Satellite estimates at station =007, 0.0 km away" in done.out
    assert "Yearly" not in done.out


@pytest.mark.parametrize(
    ("scenes", "more", "cure"),
    [
        (True, "", "heliomap run"),
        (False, "", "no irradiation to work from"),
        (False, '[tilt]\nsky_model = "peres"', "'perez'"),
        (False, '[tilt]\nsky_model = "daily-rb"\nazimuth = 200', "azimuth 0 or 180"),
        (False, "[tilt]\nalbedo = 20", "tilt.albedo"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, heliomap, scenes, more, cure):
    done = heliomap("tilt", write_settings(tmp_path, more, scenes))
    assert (done.status, cure in done.err) == (2, True)


def test_empty_maps_and_a_busy_folder_are_refused(tmp_path, heliomap):
    write_maps(tmp_path, MARCH, maps_of(MARCH) * np.nan)
    settings = write_settings(tmp_path)
    done = heliomap("tilt", settings)
    assert (done.status, "no month has values" in done.err) == (2, True)
    with lock_folder(tmp_path / "output"):
        assert heliomap("tilt", settings).status == 4


@pytest.mark.usefixtures("no_pictures")
def test_after_a_run_on_simulated_scenes(tmp_path, heliomap):
    settings = write_archive(tmp_path, Scenario(date(2023, 3, 1), date(2023, 3, 12)))
    assert heliomap("run", settings).status == 0
    assert "SIMULATED" in heliomap("tilt", settings).out
    maps = xr.load_dataset(tmp_path / "output/tilt/optimum_tilt.nc")
    daily = xr.load_dataset(tmp_path / "output/daily/irradiation_2023-03.nc")["ghi"]
    np.testing.assert_allclose(maps["ghi"], daily.mean("time", skipna=False), atol=0.002)
    assert 30 < maps["optimum_tilt"].median() < 55
    formula = [sys.executable, tmp_path / "output/tilt/formula.py", "39", "33", "900"]
    cautions = subprocess.run(formula, capture_output=True, text=True).stderr
    assert "this period only" in cautions
    assert "SIMULATED" in cautions
