import json
import shutil
from datetime import date

import numpy as np
import pytest
import rasterio

from heliomap.simulation.archive import write_archive
from heliomap.simulation.world import Scenario


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    write_archive(folder, Scenario(end=date(2024, 4, 2)))
    return folder


@pytest.fixture
def scene(archive):
    return archive / "scenes" / "simulated_20240401T1000Z.tif"


@pytest.mark.parametrize("pattern", ["hrit/*", "*.nc", "VIS006*.tif"])
def test_the_real_slot_reads_the_same_three_ways(heliomap, real_data, pattern):
    if "hrit" in pattern:
        pytest.importorskip("satpy")
    files = sorted((real_data / "scene-formats").glob(pattern))
    facts = json.loads(heliomap("inspect", *files, "--at", 52, 10, "--json").out)
    assert (facts["time"], facts["quantity"]) == ("2016-04-28T12:30:00Z", "reflectance")
    assert facts["reflectance"] == pytest.approx(0.4726, abs=1e-4)
    assert facts["cos_zenith"] == pytest.approx(0.7596, abs=1e-3)


def test_a_display_picture_is_explained_and_given_no_reflectance(heliomap, real_data):
    (picture,) = (real_data / "scene-formats").glob("*hrv.tif")
    facts = json.loads(heliomap("inspect", picture, "--json").out)
    assert (facts["quantity"], facts["reflectance"]) == ("counts", None)
    text = heliomap("inspect", picture).out
    assert "graphics burnt in" in text
    assert "pictures made for display" in text


def test_one_cloudy_danish_scene_shows_that_it_is_divided(heliomap, real_data):
    file = real_data / "denmark-2024-03" / "scenes" / "MSG3_VIS006_202403051200.tif"
    facts = json.loads(heliomap("inspect", file, "--json").out)
    assert facts["quantity"] == "normalized_reflectance"


def test_counts_become_reflectance_only_with_a_calibration(heliomap, archive, scene):
    arguments = ("inspect", scene, "--at", 39, 35, "--json")
    plain = json.loads(heliomap(*arguments).out)
    assert (plain["quantity"], plain["reflectance"]) == ("counts", None)
    assert (plain["lat"], plain["lon"]) == pytest.approx((39, 35), abs=0.5)
    calibrated = json.loads(heliomap(*arguments, "--config", archive / "settings.toml").out)
    assert calibrated["reflectance"] == pytest.approx((plain["count"] - 51) / 1000, rel=0.01)


def test_many_scenes_give_a_json_line_each_and_a_short_text(heliomap, archive):
    count = len(list((archive / "scenes").iterdir()))
    lines = heliomap("inspect", archive / "scenes", "--json").out.splitlines()
    assert len({json.loads(line)["time"] for line in lines}) == count
    assert f"and {count - 10} more scenes" in heliomap("inspect", archive / "scenes").out


@pytest.mark.parametrize(
    ("place", "message"), [((-33, -70), "no pixel lies at latitude -33"), ((135, 39), "LAT within")]
)
def test_a_place_beside_the_scene_is_an_error(heliomap, scene, place, message):
    done = heliomap("inspect", scene, "--at", *place)
    assert done.status == 2
    assert message in done.err


def test_a_missing_file_is_named(heliomap, scene, tmp_path):
    done = heliomap("inspect", scene, tmp_path / "absent.tif")
    assert done.status == 2
    assert "absent.tif: there is no such scene file" in done.err


def test_a_truncated_file_is_explained(heliomap, scene, tmp_path):
    cut = shutil.copy(scene, tmp_path)
    with open(cut, "r+b") as stream:  # noqa: PTH123
        stream.truncate(scene.stat().st_size // 2)
    done = heliomap("inspect", cut)
    assert done.status == 2
    assert "truncated" in done.out + done.err


def test_a_picture_with_no_georeference_asks_for_control_points(heliomap, tmp_path):
    path = tmp_path / "vis_202404011000.tif"
    with rasterio.open(path, "w", height=4, width=4, count=1, dtype="uint8") as raster:
        raster.write(np.full((4, 4), 90, np.uint8), 1)
    done = heliomap("inspect", path)
    assert "2024-04-01T10:00:00Z" in done.out
    assert "scenes.control_points" in done.out


@pytest.mark.parametrize(("usable", "status"), [(0, 2), (1, 0)])
def test_the_status_counts_the_scenes_that_are_not_shown(heliomap, scene, tmp_path, usable, status):
    content = scene.read_bytes()
    for day in range(1, 13):
        size = len(content) if day > 12 - usable else len(content) // 2
        (tmp_path / f"simulated_202404{day:02}T1000Z.tif").write_bytes(content[:size])
    done = heliomap("inspect", tmp_path)
    assert (done.status, done.out.count("unusable")) == (status, 10)
    assert "and 2 more scenes" in done.out
