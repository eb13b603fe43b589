"""Every release opens what an earlier one stored. Never regenerate a fixture; add one.

Each is a simulated project of 2024. Release 1.0.0 wrote format 1, and 1.1.0 format 2.

`format-1.tar.gz`: a projected grid. The scenes of 1-11 April were archived away, so the work store
is their only copy. `later/` holds the scenes of 12 April, and `later/cloud_index.npy` what that
release made of the twelve days.

The others leave out `report.html`, for its size.

`format-1-polynomial.tar.xz`: pictures placed by control points, 3-11 April, all archived. They had
no unit; one was truncated, one repaired, and one all 0 by night.

`format-1-mesh.tar.xz`: NetCDF with 2-D coordinates, 22 March to 10 April, all archived. All signal
and the indices up to 2 April were evicted, so those days are frozen. April borrows its calibration
from March, whose indices at the stations are left only in `samples/`.

`format-1-sites.tar.xz`: pixel series, 21 March to 2 April. March is archived. April's table is
still there, with a bad row and an unlisted station.

`format-2.tar.xz`: 26 March to 5 April with hours, all archived, and without pictures. March is
final and was revised once; a period starts on 3 April. `later/` holds the scenes of 6 April.
"""

import re
import shutil
import tarfile
from functools import cache
from hashlib import sha256
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heliomap.physics import cloud_index
from heliomap.store import format1
from tests.workflow.project import Project


def unpacked(name, folder):
    with tarfile.open(Path(__file__).parent / "fixtures" / name) as archive:
        archive.extractall(folder, filter="data")
    return Project(folder)


@pytest.fixture
def old(tmp_path):
    return unpacked("format-1.tar.gz", tmp_path)


def test_a_run_keeps_every_map_and_score(old):
    files, maps = old.published(), old.daily("2024-04")
    scores = pd.read_csv(old.output / "stations/metrics.csv").query("model == 'satellite-linear'")
    old.run()
    assert set(old.published()) >= set(files)
    # The uncertainty is a share of the clear sky, which is corrected, and there is a new flag.
    now, maps = old.daily("2024-04"), maps.drop_vars("ghi_uncertainty")
    now["quality"] &= 2047
    xr.testing.assert_allclose(now[list(maps)], maps, atol=0.01)
    now = pd.read_csv(old.output / "stations/metrics.csv").query("model == 'satellite-linear'")
    np.testing.assert_allclose(now["rmse"], scores["rmse"], atol=1e-4)


def test_its_indices_follow_new_station_data(old):
    before = old.daily("2024-04").ghi
    old.scale_radiation(0.9)
    old.run()
    np.testing.assert_allclose(old.daily("2024-04").ghi, 0.9 * before, atol=0.01)


def test_its_stored_scenes_serve_a_new_day(old):
    shutil.copytree(old.folder / "later", old.folder / "scenes", dirs_exist_ok=True)
    assert old.run()["counts"]["days_indexed"] == 12
    expected = np.load(old.folder / "later" / "cloud_index.npy")
    np.testing.assert_allclose(old.daily("2024-04").cloud_index, expected, atol=0.02)


def test_point_and_tilt_read_its_maps(old, heliomap):
    series = pd.read_csv(StringIO(heliomap("point", old.settings, 39.1, 35.1).out))
    expected = old.daily("2024-04").ghi.sel(lat=39.1, lon=35.1, method="nearest")
    np.testing.assert_allclose(series["ghi_mj_m2"], expected, atol=0.01)
    assert heliomap("tilt", old.settings, "--at", 39.1, 35.1).status == 0


GRIDS = ["polynomial", "mesh", "sites"]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """A fixture as it was `stored`, after a run (`again`), and after its radiation is `scaled`."""

    @cache
    def open_fixture(grid):
        folder = tmp_path_factory.mktemp(grid)
        stored = unpacked(f"format-1-{grid}.tar.xz", folder / "stored")
        if grid == "polynomial":
            # As eviction would. From its signal, a month that fails to open is made again unseen.
            shutil.rmtree(stored.output / "work/signal")
        again = stored.copy(folder / "again")
        again.run()
        scaled = again.copy(folder / "scaled")
        scaled.scale_radiation(0.9)
        if grid == "mesh":
            # A new site has the samples taken again, which must keep the rows of evicted days.
            with (scaled.folder / "sites.csv").open("a") as sites:
                sites.write("NEW,New (simulated),39.5,34.5,1000\n")
        scaled.run()
        return SimpleNamespace(stored=stored, again=again, scaled=scaled)

    return open_fixture


def archived_rows(project, name):
    """A station table's rows of the linear model, without the days that still have scenes."""
    table = pd.read_csv(project.output / "stations" / name)
    if "model" in table:
        table = table[table["model"] == "satellite-linear"]
    if project.scenes():
        table = table[table["date" if "date" in table else "month"].str.startswith("2024-03")]
    return table.reset_index(drop=True)


def assert_same_rows(runs, name, columns):
    now = archived_rows(runs.again, name)[columns.split()]
    before = archived_rows(runs.stored, name)[columns.split()]
    assert len(before) > 10
    pd.testing.assert_frame_equal(now, before, atol=1e-3)


@pytest.mark.parametrize("grid", GRIDS)
def test_every_grid_keeps_its_files_and_scores(opened, grid):
    runs = opened(grid)
    assert set(runs.again.published()) >= set(runs.stored.published())
    assert_same_rows(runs, "estimates.csv", "variable station_id date observed estimated held_out")
    assert_same_rows(runs, "metrics.csv", "variable station_id month held_out n mbe rmse")
    for count in ("days_archived", "days_with_scenes", "scenes_used"):
        assert runs.again.record["counts"][count] == runs.stored.record["counts"][count]


@pytest.mark.parametrize(
    ("grid", "month"), [("polynomial", "2024-04"), ("mesh", "2024-03"), ("mesh", "2024-04")]
)
def test_every_grid_keeps_its_maps(opened, grid, month):
    runs, names = opened(grid), ["ghi", "sunshine_duration", "cloud_index", "scene_count"]
    maps = runs.stored.daily(month)[names]
    assert maps.ghi.notnull().mean() > 0.5
    xr.testing.assert_allclose(runs.again.daily(month)[names], maps, atol=0.01)


def test_a_pixel_series_keeps_its_archived_days(opened):
    columns = "station_id date ghi_mj_m2 sunshine_h cloud_index scene_count"
    assert_same_rows(opened("sites"), "series.csv", columns)


@pytest.mark.parametrize(("grid", "first"), [("polynomial", None), ("mesh", "2024-04-03")])
def test_archived_maps_follow_new_station_data(opened, grid, first):
    runs = opened(grid)
    now, before = (
        project.daily("2024-04").ghi.sel(time=slice(first, None))
        for project in (runs.scaled, runs.stored)
    )
    np.testing.assert_allclose(now, 0.9 * before, atol=0.01)


@pytest.mark.parametrize("grid", GRIDS)
def test_archived_days_at_the_stations_follow_new_station_data(opened, grid):
    now, before = (
        archived_rows(project, "estimates.csv").query("variable == 'ghi'")["estimated"]
        for project in (opened(grid).scaled, opened(grid).stored)
    )
    np.testing.assert_allclose(now, 0.9 * before, atol=0.01)


@pytest.mark.parametrize("month", ["2024-03", "2024-04"])
def test_frozen_days_keep_their_values(opened, month):
    now, before = (
        project.daily(month).ghi.sel(time=slice(None, "2024-04-02"))
        for project in (opened("mesh").scaled, opened("mesh").stored)
    )
    xr.testing.assert_equal(now, before)


@pytest.mark.parametrize("grid", GRIDS)
def test_no_only_copy_is_deleted(opened, grid):
    runs = opened(grid)
    month = "2024-03" if grid == "sites" else ""
    # An index whose signal is there is rightly made again, under another name.
    patterns = f"signal/{month}*" if grid == "sites" else "index/*", "grids/*"
    planes = [path for pattern in patterns for path in runs.stored.output.glob(f"work/{pattern}")]
    assert len(planes) > 10
    for path in planes:
        kept = runs.scaled.folder / path.relative_to(runs.stored.folder)
        assert kept.read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("grid", "kind", "words"),
    [
        ("polynomial", "warnings", "the files state no unit"),
        ("polynomial", "warnings", "the albedos rest on 9 day(s)"),
        ("polynomial", "warnings", "20240411T0900Z.png: truncated"),
        ("mesh", "notes", "the scenes change grid"),
        ("mesh", "warnings", "borrows from 2024-03"),
        ("mesh", "warnings", "2024-04-01 to 2024-04-02"),
        ("sites", "warnings", "SIM99"),
    ],
)
def test_stored_messages_are_repeated(opened, grid, kind, words):
    for project in vars(opened(grid)).values():
        assert any(words in message for message in project.record[kind])


@pytest.mark.parametrize(
    ("grid", "key", "count"),
    [
        ("polynomial", "rejected_scenes", 2),
        ("polynomial", "repaired_scenes", 1),
        ("sites", "rejected_scenes", 1),
    ],
)
def test_stored_rejections_are_repeated(opened, grid, key, count):
    before, *later = (
        [(Path(row["file"]).name, row["place"], row["reason"]) for row in project.record[key]]
        for project in vars(opened(grid)).values()
    )
    assert len(before) == count
    assert later == [before, before]


def test_a_stored_dark_night_is_still_no_damage(tmp_path):
    record = unpacked("format-1-polynomial.tar.xz", tmp_path).run(end="2024-04-06")
    assert [row["reason"] for row in record["rejected_scenes"]] == ["every value is 0 (night)"]
    assert not any("20240405T0000Z" in warning for warning in record["warnings"])


def test_the_kernels_give_the_planes_that_are_stored():
    assert cloud_index.MEANS == format1.MEANS


@pytest.mark.parametrize("signal", [True, False])
def test_a_record_that_is_not_understood_costs_no_only_copy(old, signal):
    work, maps = old.output / "work", old.daily("2024-04").ghi
    body = b'{"month": 4}'
    (work / "months/2024-04.record").write_bytes(sha256(body).hexdigest().encode() + b"\n" + body)
    for path in work.glob("signal/2024-04-0[1-5].*" if signal else "signal/*"):
        path.unlink()
    only = {path: path.read_bytes() for path in work.glob("index/2024-04-0[1-5]-*")}
    old.run()
    assert len(only) == 5
    assert {path: path.read_bytes() for path in only} == only
    xr.testing.assert_equal(old.daily("2024-04").ghi, maps)


def test_an_upgrade_that_is_killed_loses_nothing_and_leaves_final_months(tmp_path, monkeypatch):
    old = unpacked("format-1-mesh.tar.xz", tmp_path)
    old.set("output", 'final_until = "2024-03"').scale_radiation(0.9)
    march = {n: (old.output / n).read_bytes() for n in old.published() if "2024-03" in n}
    samples, copy = (old.output / "work/samples/2024-03.npz").read_bytes(), shutil.copyfile

    def die_midway(source, target):
        if source.name == "2024-04.npz":
            raise KeyboardInterrupt
        copy(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shutil, "copyfile", die_midway)
        old.run()
    assert (old.output / "work/samples/2024-03.npz").read_bytes() == samples
    old.run()
    assert {n: (old.output / n).read_bytes() for n in old.published() if "2024-03" in n} == march
    shutil.rmtree(old.output / "work")
    old.run()
    assert (
        "satellite-linear,SIM01,2024-03-25" in (old.output / "stations/estimates.csv").read_text()
    )


def test_its_archived_days_remember_their_gain(old):
    before, text = old.daily("2024-04").cloud_index, old.settings.read_text()
    old.settings.write_text(re.sub(r"(?m)^gain = .*", "gain = 0.0012", text))
    for _ in range(2):
        assert "scenes.gain changed" in " ".join(old.run()["warnings"])
        xr.testing.assert_equal(old.daily("2024-04").cloud_index, before)


def test_format_2_opens_whole(tmp_path, heliomap):
    def march():
        names = (n for n in old.published() if "2024-03" in n and not n.endswith(".png"))
        return {name: (old.output / name).read_bytes() for name in (*names, "revisions.csv")}

    old = unpacked("format-2.tar.xz", tmp_path)
    files, final, before = old.published(), march(), old.daily("2024-04")
    shutil.copytree(old.folder / "later", old.folder / "scenes", dirs_exist_ok=True)
    old.scale_radiation(0.9)
    record = old.run()
    assert (record["counts"]["days_indexed"], record["counts"]["days_archived"]) == (6, 11)
    assert set(old.published()) > set(files)
    assert march() == final
    now = old.daily("2024-04").ghi.sel(time=before.time)
    assert float(now.mean()) == pytest.approx(0.9 * float(before.ghi.mean()), rel=0.03)
    hours = xr.load_dataset(old.output / "hourly/irradiance_2024-04-02.nc").ghi
    np.testing.assert_allclose(hours.sum("time", skipna=False) * 0.0036, now[1], atol=0.03)
    assert heliomap("check", old.settings, "--verify").status == 0
