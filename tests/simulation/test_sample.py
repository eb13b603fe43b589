import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely

from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.geo.boundaries import read_boundaries
from heliomap.simulation import archive
from heliomap.simulation.archive import write_sample
from heliomap.simulation.world import Scenario
from tests.conftest import ROOT

COMMITTED = ROOT / "sample_scenes"


@pytest.fixture(scope="module")
def regenerated(tmp_path_factory):
    return write_sample(tmp_path_factory.mktemp("sample")).parent


@pytest.fixture
def one_day_sample(monkeypatch):
    day = Scenario().start
    monkeypatch.setattr(archive, "sample_scenario", lambda seed: Scenario(day, day, seed=seed))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def scene(path):
    try:
        with rasterio.open(path) as raster:
            return raster.read(1).astype(int), raster.transform
    except rasterio.RasterioIOError:
        return None


def test_the_committed_scenes_are_those_of_the_seed(regenerated):
    names = sorted(path.name for path in (regenerated / "scenes").iterdir())
    assert names == sorted(path.name for path in (COMMITTED / "scenes").iterdir())
    for name in names:
        new, old = (scene(folder / "scenes" / name) for folder in (regenerated, COMMITTED))
        assert (new is None) == (old is None), name
        if new is not None:
            # Another platform's last bit can round a count, or a cloud's edge, the other way.
            assert np.mean(new[0] != old[0]) < 0.02, name
            assert new[1].almost_equals(old[1]), name


@pytest.mark.parametrize("name", ["sites.csv", "daily.csv"])
def test_the_committed_tables_are_those_of_the_seed(regenerated, name):
    new, old = (pd.read_csv(folder / name) for folder in (regenerated, COMMITTED))
    pd.testing.assert_frame_equal(new, old, rtol=0, atol=0.11)


def test_the_committed_settings_are_the_demos_but_for_paths(regenerated):
    paths = {"scenes": {"files"}, "stations": {"sites", "observations"}, "output": {"directory"}}
    committed = load_settings(ROOT / "config" / "sample.toml")
    demo = load_settings(regenerated / "settings.toml")
    assert committed.model_dump(exclude=paths) == demo.model_dump(exclude=paths)
    assert committed.output.simulated
    assert committed.output.directory == ROOT / "output"
    assert committed.stations.sites == COMMITTED / "sites.csv"
    assert len(committed.stations.holdout) == 3


def test_the_sample_is_small_and_labelled():
    assert sum(map(len, contents(COMMITTED).values())) < 6e6
    assert pd.read_csv(COMMITTED / "sites.csv")["name"].str.endswith("(simulated)").sum() == 10
    with rasterio.open(min((COMMITTED / "scenes").iterdir())) as raster:
        assert "Simulated" in raster.tags()["TIFFTAG_IMAGEDESCRIPTION"]


def test_the_sample_covers_every_province(real_data):
    provinces = shapely.from_geojson((real_data / "turkey" / "provinces.geojson").read_bytes())
    lon, lat = shapely.get_coordinates(provinces).T
    bounds = load_settings(ROOT / "config" / "sample.toml").region.bounds
    assert shapely.contains_xy(shapely.box(*bounds), lon, lat).all()
    with rasterio.open(min((COMMITTED / "scenes").iterdir())) as raster:
        x, y = pyproj.Proj(raster.crs)(lon, lat)
        assert shapely.contains_xy(shapely.box(*raster.bounds), x, y).all()


@pytest.mark.usefixtures("one_day_sample")
class TestOwnFilesAreSafe:
    def test_a_second_demo_replaces_the_first_and_nothing_else(self, tmp_path):
        used, fresh = tmp_path / "used", tmp_path / "fresh"
        for folder in (used, fresh):
            folder.mkdir()
            (folder / "README.md").write_text("mine")
        write_sample(used)
        (used / "output").mkdir()
        write_sample(used, seed=5)
        write_sample(fresh, seed=5)
        assert contents(used) == contents(fresh)
        assert (used / "README.md").read_text() == "mine"

    @pytest.mark.parametrize(
        "name", ["settings.toml", "sites.csv", "daily.csv", "scenes/a.tif", "output/report.html"]
    )
    def test_a_folder_in_use_is_refused(self, tmp_path, name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match=rf"{name.split('/')[0]} exists.*new folder"):
            write_sample(tmp_path)
        assert list(contents(tmp_path).values()) == [b"mine"]

    @pytest.mark.parametrize("name", ["settings.toml", "daily.csv", "scenes/a.tif"])
    def test_changes_to_an_earlier_demo_are_kept(self, tmp_path, name):
        write_sample(tmp_path)
        (tmp_path / name).write_text("mine")
        before = contents(tmp_path)
        with pytest.raises(InputError, match=rf"{name} is not as the demo wrote.*heliomap run"):
            write_sample(tmp_path, seed=1)
        assert contents(tmp_path) == before

    def test_deleted_files_come_back(self, tmp_path):
        write_sample(tmp_path)
        whole = contents(tmp_path)
        shutil.rmtree(tmp_path / "scenes")
        write_sample(tmp_path)
        assert contents(tmp_path) == whole

    def test_an_interrupted_demo_can_be_run_again(self, tmp_path, monkeypatch):
        write_sample(tmp_path)
        whole, write = contents(tmp_path), archive.write_if_changed

        def fill_the_disk(path, content):
            if path.name.endswith("T1000Z.tif"):
                raise OSError(28, "No space left on device")
            write(path, content)

        with monkeypatch.context() as patch:
            patch.setattr(archive, "write_if_changed", fill_the_disk)
            with pytest.raises(InputError, match="No space left"):
                write_sample(tmp_path, seed=1)
        write_sample(tmp_path)
        assert contents(tmp_path) == whole

    def test_years_have_regions_and_do_not_mix_with_the_month(self, tmp_path, monkeypatch):
        years = archive.years_scenario(3)
        assert (len(years.days), years.end.year) == (1096, 2024)
        monkeypatch.setattr(archive, "years_scenario", lambda *_: replace(years, start=years.end))
        for name, first, second in (("month", None, 3), ("years", 3, None)):
            settings = load_settings(write_sample(tmp_path / name, years=first))
            before = contents(tmp_path / name)
            with pytest.raises(InputError, match="another length"):
                write_sample(tmp_path / name, years=second)
            assert contents(tmp_path / name) == before
        assert settings.output.simulated
        assert read_boundaries(settings.region.boundaries).bounds == settings.region.bounds

    def test_a_file_is_no_folder(self, tmp_path, heliomap):
        (tmp_path / "notes").write_text("mine")
        finished = heliomap("demo", tmp_path / "notes")
        assert finished.status == 2
        assert "new folder" in finished.err


def test_the_demo_runs_to_a_labelled_report(tmp_path, heliomap):
    finished = heliomap("demo", tmp_path / "demo", "--seed", 3)
    output = tmp_path / "demo" / "output"
    assert finished.status == 0
    assert "report.html" in finished.out
    assert "simulated" in (output / "report.html").read_text(encoding="utf-8").lower()
    record = json.dumps(json.loads((output / "run.json").read_text(encoding="utf-8")))
    assert "simulated_20240411T1000Z.tif" in record, "the truncated scene"
    assert "simulated_20240421T1000Z.tif" in record, "the scene of zeros"
    metrics = pd.read_csv(output / "stations" / "metrics.csv").query(
        "variable == 'ghi' and model == 'satellite-linear' and held_out"
        " and station_id == 'all' and month == 'all'"
    )
    # The stations' own spread is over 5 MJ/m2, which a misplaced or mistimed scene would approach.
    assert metrics["n"].item() == 90
    assert metrics["rmse"].item() < 2.5
