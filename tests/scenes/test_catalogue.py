import json
import os
from contextlib import nullcontext
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.scenes.catalogue import build_catalogue
from heliomap.scenes.readers import raster
from heliomap.scenes.sources import SourceFile, find_files
from tests.scenes.scene_files import NOON, PACKED, listed, settings_for, write_raster


def of_names(*names, **more):
    """No such files exist, so the names are all there is to go by."""
    files = [SourceFile(f"/archive/{name}", 100, 0) for name in names]
    return build_catalogue(files, settings_for("/archive", **more), {})


def hrit(content, segment, time="202403011015", packing="C_"):
    return f"H-000-MSG3__-MSG3________-{content:_<9}-{segment:_<9}-{time}-{packing}"


@pytest.mark.parametrize(
    "name",
    [
        "MSG3_VIS006_202403011015.tif",
        "VIS006_20240301_101500.tif",
        "vis 2024-03-01 10.15.TIF",
        "2024-03-01T10-15-09Z.tiff",
        "2024-03-01T13:15+03:00.tif",
        "2024_03_01_10h15.png",
        "vis_20240301101458.tif",
        "202403011015_MSG4_msgce_1160x800_geotiff_hrv.tif",
        "HRSEVIRI_20240301T101510Z_20240301T102742Z_epct_34b8524d_PC.tif",
        "MSG3-SEVI-MSG15-0100-NA-20240301102741.559000000Z-NA.nat",
        "MSG3-SEVI-MSG15-0100-NA-20240301102741.559000000Z-20240501120000-1234567.nat",
        "MSG4-SEVI-MSG15-0100-NA-20240301101917.000000000Z-NA.nat",
        "MSG3-SEVI-MSG15-0100-NA-20240301102741.559000000Z-NA.tif",
        "MSG2_202403011027.tif",
        "2024/03/01/1015.tif",
        "2024/03/01/vis_1015.tif",
        "20240301/VIS006_1015Z.tif",
        "VIS006_2024061_1015.tif",
        "2024/061/1015.tif",
    ],
)
def test_usual_names(name):
    assert [scene.time for scene in of_names(name).scenes] == [NOON]


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("vis_2024030110.tif", [10]),
        ("vis_2024-03-01T10.tif", [10]),
        ("vis_20240301_10Z.tif", [10]),
        ("vis_20240301_10.tif", []),
        ("2024/03/01/frame_0007.tif", []),
    ],
)
def test_an_hour_alone_counts_but_not_a_serial_number(name, hours):
    assert [scene.time for scene in of_names(name).scenes] == [
        datetime(2024, 3, 1, h) for h in hours
    ]


@pytest.mark.parametrize(("tagged", "warns"), [("07:15", True), ("10:15", False), ("16:42", False)])
def test_names_whole_hours_off_their_tags_are_a_warning(tmp_path, tagged, warns):
    write_raster(tmp_path / "a_202403011015.tif", tags={"start_time": f"2024-03-01 {tagged}"})
    warnings = listed(tmp_path).warnings
    assert ["utc_offset_hours = 3" in warning for warning in warnings] == [True] * warns


def test_only_duplicates_that_differ_are_a_warning(tmp_path):
    for name in ("a", "b"):
        write_raster(tmp_path / f"{name}_202403011015.tif")
    assert (len(listed(tmp_path).rejected), listed(tmp_path).warnings) == (1, ())
    write_raster(tmp_path / "c_202403011015.tif", PACKED // 2)
    (warning,) = listed(tmp_path).warnings
    assert f"a_202403011015.tif is used and {tmp_path}/c_202403011015.tif is not" in warning


def test_another_satellites_time_is_not_moved():
    assert of_names("goes_202403011027.tif").scenes[0].time == datetime(2024, 3, 1, 10, 27)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("vis_01032024_1015.tif", "%d%m%Y_%H%M"),
        ("M7.24061.1015.tif", "M7.%y%j.%H%M"),
        ("01Mar2024_vis_1015.png", "%d%b%Y*%H%M"),
        ("2024/061/vis_2024_1015.tif", "%Y/%j/vis_%Y_%H%M"),
    ],
)
def test_patterns(name, pattern):
    assert of_names(name, time_pattern=pattern).scenes[0].time == NOON


@pytest.mark.parametrize("pattern", ["%Y%m%d", "%Y%m%d%Q", "yyyymmddhhmm"])
def test_a_pattern_that_cannot_give_a_time(pattern):
    with pytest.raises(InputError, match=r"scenes\.time_pattern"):
        of_names("a_202403011015.tif", time_pattern=pattern)


def test_the_offset_applies_only_to_times_without_a_zone():
    archive = of_names("a_202403011315.tif", "b_20240301T1030Z.tif", utc_offset_hours=3)
    assert [scene.time for scene in archive.scenes] == [NOON, NOON + timedelta(minutes=15)]


def test_what_is_no_scene_is_listed_with_a_reason(tmp_path):
    for name in ("scene_01032024.tif", "a_195003011015.tif", "a_202403011015.tif"):
        write_raster(tmp_path / name)
    for name in ("notes.pdf", "order.zip", "sites.csv"):
        (tmp_path / name).write_text("text")
    settings = settings_for(tmp_path)
    archive = build_catalogue(find_files(settings), settings, {})
    assert len(archive.scenes) == 1
    for rejection, reason in zip(
        archive.rejected, ["years", "known", "truncated", "time_pattern", "table"], strict=True
    ):
        assert reason in rejection.text


MIXED = [
    *(f"MSG3_20240301{hour:02d}{minute:02d}.tif" for hour in (9, 10) for minute in (0, 15, 30, 45)),
    "MSG2_202403011015.tif",
    *(f"MSG4_20240302{hour:02d}00.tif" for hour in range(9, 14)),
]


def test_duplicates_and_changes_are_reported():
    archive = of_names(*MIXED)
    assert len(archive.scenes) == 13
    assert [(rejection.file, rejection.place) for rejection in archive.rejected] == [
        ("/archive/MSG2_202403011015.tif", "2024-03-01 10:15")
    ]
    assert archive.notes[1:] == (
        "The satellite changes: Meteosat-10 from 2024-03-01, Meteosat-11 from 2024-03-02.",
        "The cadence changes: every 15 minutes from 2024-03-01, every 60 minutes from 2024-03-02.",
    )


def test_the_satellite_in_the_settings_wins_a_duplicate():
    archive = of_names(*MIXED, satellite="Meteosat-9")
    assert "MSG3" in archive.rejected[0].file
    assert (len(archive.warnings), len(of_names(*MIXED).warnings)) == (0, 1)


@given(st.permutations(MIXED))
def test_file_order_changes_nothing(names):
    assert of_names(*names) == of_names(*MIXED)


def test_one_channel_is_taken_from_files_of_several():
    names = [f"{channel}_202403011015.tif" for channel in ("IR_108", "VIS006", "VIS008")]
    for variable, expected in ((None, names[1]), ("vis008", names[2])):
        archive = of_names(*names, variable=variable)
        assert (archive.scenes[0].files, archive.rejected) == ((f"/archive/{expected}",), ())
    with pytest.raises(InputError, match="IR_108, VIS008"):
        of_names(names[0], names[2])


def test_hrit_segments_are_grouped_by_slot():
    ends = [hrit("", "PRO", packing="__"), hrit("", "EPI", packing="__")]
    wanted = [hrit("VIS006", "000007"), hrit("VIS006", "000008", packing="__")]
    spare = [hrit("VIS006", "000008"), hrit("IR_108", "000008")]
    archive = of_names(*ends, *wanted, *spare, hrit("VIS006", "000008", "202403011030"))
    (scene,) = archive.scenes
    assert (scene.time, scene.files) == (NOON, tuple(f"/archive/{name}" for name in wanted + ends))
    assert "lacks its PRO and EPI" in archive.rejected[0].text


def test_files_are_opened_once_and_only_if_the_name_has_no_time(tmp_path, monkeypatch):
    opens, list_times = [], raster.list_times
    monkeypatch.setattr(
        raster, "list_times", lambda file, given: opens.append(file) or list_times(file, given)
    )
    for hour in range(10, 15):
        write_raster(tmp_path / f"vis_20240301{hour}00.tif")
    nameless = write_raster(tmp_path / "a.tif", tags={"start_time": "2024-03-01 10:15"})
    settings, memo = settings_for(tmp_path), {}
    first = build_catalogue(find_files(settings), settings, memo)
    assert (len(first.scenes), len(opens)) == (6, 2)
    memo = json.loads(json.dumps(memo))
    assert (build_catalogue(find_files(settings), settings, memo), len(opens)) == (first, 2)
    write_raster(nameless, tags={"start_time": "2024-03-02T10:15:00Z"})
    assert build_catalogue(find_files(settings), settings, memo).scenes[-1].time.day == 2
    nameless.unlink()
    build_catalogue(find_files(settings), settings, memo)
    assert str(nameless) not in memo


def test_finding_skips_sidecars_and_files_in_transit(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("b.tif", "sub/a.tif", "b.tif.aux.xml", "b.tif.ovr", ".b.tif", "c.tif.part"):
        (tmp_path / name).write_text("1234")
    (tmp_path / "gone.tif").symlink_to(tmp_path / "nowhere")
    (tmp_path / "sub/loop").symlink_to(tmp_path)
    for pattern in (tmp_path, tmp_path / "*"):
        files = [(file.path, file.size) for file in find_files(settings_for(pattern))]
        assert files == [(str(tmp_path / "b.tif"), 4), (str(tmp_path / "sub/a.tif"), 4)]
    assert find_files(settings_for(tmp_path / "*.nc")) == []


def test_a_zarr_store_is_one_entry_that_changes_with_its_chunks(tmp_path):
    chunk = tmp_path / "cube.zarr/vis/c/0"
    chunk.parent.mkdir(parents=True)
    chunk.write_text("1")
    (tmp_path / "cube.zarr/zarr.json").write_text("{}")
    (before,) = find_files(settings_for(tmp_path / "**/*"))
    os.utime(chunk, ns=(0, before.modified_ns + 10**9))
    (after,) = find_files(settings_for(tmp_path / "*.zarr"))
    assert before.path == after.path == str(tmp_path / "cube.zarr")
    assert before != after


@pytest.mark.parametrize("name", ["a.tfw", "a.tif.aux.xml", "A.PRJ", "a.wld"])
def test_a_sidecar_belongs_to_its_file_alone(tmp_path, name):
    for file_name in ("a.tif", "ab.tif", name):
        (tmp_path / file_name).write_text("1")
    files = find_files(SceneSettings(files=str(tmp_path / "*.tif"), quantity="counts"))
    assert [bool(file.sidecars) for file in files] == [True, False]


@pytest.mark.parametrize("target", ["nowhere", "x.prj"])
def test_a_broken_link_hides_no_other_sidecar(tmp_path, monkeypatch, target):
    for name in ("z.tif", "z.tfw"):
        (tmp_path / name).write_text("1")
    settings = settings_for(tmp_path / "*.tif")
    (before,) = find_files(settings)
    (tmp_path / "x.prj").symlink_to(target)
    # The order of a listing depends on the file system, and the link must come first.
    entries = sorted(os.scandir(tmp_path), key=lambda entry: entry.name)
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", lambda _: nullcontext(entries))
        (after,) = find_files(settings)
    assert before.sidecars
    assert after == before


def test_a_broken_link_does_not_hide_its_zarr_store(tmp_path):
    store = tmp_path / "cube.zarr"
    store.mkdir()
    (store / "zarr.json").write_text("{}")
    (before,) = find_files(settings_for(store))
    (store / "notes.txt").symlink_to("nowhere")
    assert find_files(settings_for(store)) == [before]


def test_an_empty_last_file_does_not_reject_others_that_have_no_suffix(tmp_path):
    write_raster(tmp_path / "vis_202403011015")
    empty = tmp_path / "vis_202403011030"
    empty.touch()
    archive = listed(tmp_path)
    assert [scene.time for scene in archive.scenes] == [NOON]
    assert [rejection.file for rejection in archive.rejected] == [str(empty)]
