"""The list of the originals that are safely kept, and the nightly script that uses it."""

import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

from heliomap.commands.crop import command
from heliomap.errors import InputError
from tests.commands.test_crop import configure, crop, crops, geotiff, zarr_cube
from tests.scenes.readers.eumetsat_files import write_fci_chunk
from tests.scenes.readers.seviri_files import Slot, write_hrit
from tests.scenes.scene_files import NAME, PACKED, TRUTH, dataset, write_raster

LATER = NAME.replace("1015", "1030")
OVER_TWO_SEGMENTS = (10, 26, 12, 27.5)
OVER_TWO_CHUNKS = (0, 37.83, 0.5, 37.87)


def safe(folder):
    *paths, rest = (folder / "out" / "safe-to-delete").read_bytes().split(b"\0")
    assert rest == b""
    return {Path(os.fsdecode(path)) for path in paths}


def safe_after_crop(folder, **settings):
    crop(folder, **settings)
    return safe(folder)


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for member in members:
            archive.write(member, member.name)
            member.unlink()
    return path


def test_a_bad_file_keeps_no_other_off_the_list(tmp_path, heliomap):
    good, bad = geotiff(tmp_path, f"-a b\n{NAME}"), geotiff(tmp_path, LATER)
    sidecars = [path.with_suffix(".tif.aux.xml") for path in (good, bad)]
    for sidecar in sidecars:
        sidecar.write_text("<PAMDataset/>")
    bad.write_bytes(b"cut short")
    good.with_suffix(".tif.part").touch()
    done = heliomap("crop", configure(tmp_path), tmp_path / "out", "--strict")
    assert (done.status, safe(tmp_path)) == (3, {good, sidecars[0]})
    assert str(tmp_path / "out" / "safe-to-delete") in done.out


def test_a_file_that_contradicts_the_settings_is_an_error_after_the_others_are_listed(tmp_path):
    good = geotiff(tmp_path, LATER)
    write_raster(tmp_path / "in" / f"{NAME}.tif", bands={"units": ("K",)})
    with pytest.raises(InputError, match="is a temperature"):
        crop(tmp_path)
    assert safe(tmp_path) == {good}


def test_no_list_outlasts_a_failure_or_a_kill(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    geotiff(tmp_path)
    path = crop(tmp_path).list_file
    with pytest.raises(InputError):
        crop(tmp_path, quantity="unknown")
    assert not path.exists()
    crop(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        command.crop_scenes(configure(tmp_path), tmp_path / "out", stop)
    assert not path.exists()


def test_a_file_that_changes_during_the_call_is_not_listed(tmp_path):
    def append(_, done, total):
        if done == total:
            growing.write_bytes(growing.read_bytes() + b"more")

    growing, steady = geotiff(tmp_path), geotiff(tmp_path, LATER)
    command.crop_scenes(configure(tmp_path), tmp_path / "out", append)
    assert safe(tmp_path) == {steady}


def test_a_cube_is_listed_only_with_all_its_slots(tmp_path):
    (tmp_path / "in").mkdir()
    zarr_cube(tmp_path)
    cube = tmp_path / "in" / "cube.zarr"
    assert safe_after_crop(tmp_path) == {cube}
    dataset(np.stack([TRUTH, TRUTH * np.nan])).to_zarr(cube, mode="w", consolidated=False)
    assert safe_after_crop(tmp_path) == set()


def test_a_zip_is_listed_only_with_all_its_scenes(tmp_path):
    order = zipped(tmp_path / "in" / "order.zip", [geotiff(tmp_path), geotiff(tmp_path, LATER)])
    assert safe_after_crop(tmp_path) == {order}
    zipped(order, [geotiff(tmp_path), geotiff(tmp_path, LATER, PACKED * 0)])
    assert safe_after_crop(tmp_path) == set()


def test_a_zip_stays_while_an_unpacked_file_hides_one_of_its_scenes(tmp_path):
    order = zipped(tmp_path / "in" / "order.zip", [geotiff(tmp_path), geotiff(tmp_path, LATER)])
    unpacked = geotiff(tmp_path, values=PACKED * 0)
    assert safe_after_crop(tmp_path) == {unpacked}
    unpacked.unlink()
    assert safe_after_crop(tmp_path) == {order}


def test_duplicates_go_together_or_not_at_all(tmp_path):
    first = geotiff(tmp_path)
    copy = Path(shutil.copy(first, first.with_name(f"copy_{first.name}")))
    assert safe_after_crop(tmp_path) == {first, copy}
    geotiff(tmp_path, copy.stem, PACKED // 2)
    assert safe_after_crop(tmp_path) == set()


def test_the_unwanted_satellite_does_not_take_the_slot_of_a_deleted_scene(tmp_path):
    wanted, other = geotiff(tmp_path), geotiff(tmp_path, NAME.replace("MSG3", "MSG2"), PACKED // 2)
    assert safe_after_crop(tmp_path, satellite="MSG3") == {wanted, other}
    before = crops(tmp_path)[0].read_bytes()
    wanted.unlink()
    assert safe_after_crop(tmp_path, satellite="MSG3") == {other}
    assert crops(tmp_path)[0].read_bytes() == before


def test_an_hrit_slot_is_listed_once_it_is_complete_and_until_it_is_gone(tmp_path):
    pytest.importorskip("satpy")
    (folder := tmp_path / "in").mkdir()
    slot = Slot(flags=((2790, 3, 4, 4),))  # A line that is marked as bad is no absent segment.
    paths = write_hrit(folder, slot, "VIS006", (6, 7))
    late = paths[2].rename(tmp_path / paths[2].name)
    summary = crop(tmp_path, bounds=OVER_TWO_SEGMENTS)
    assert (summary.written, summary.listed, summary.warnings) == (1, 0, ())
    late.rename(paths[2])
    paths.append(Path(str(paths[2]).replace("VIS006", "IR_108")))
    paths[-1].touch()
    for _ in range(3):
        assert crop(tmp_path, bounds=OVER_TWO_SEGMENTS).warnings == ()
        assert safe(tmp_path) == set(paths)
        paths.pop(1).unlink()


def fci_product(folder, chunks=((34, 9301), (35, 9309), (38, 10400))):
    pytest.importorskip("satpy")
    folder.mkdir(parents=True, exist_ok=True)
    paths = [write_fci_chunk(folder, number, first_row) for number, first_row in chunks]
    trailer = folder / paths[0].name.replace("BODY", "TRAIL")
    for path in (trailer, folder / "manifest.xml"):
        path.touch()
    return sorted(folder.iterdir())


def test_an_fci_slot_is_listed_with_the_chunks_outside_the_region(tmp_path):
    paths = fci_product(tmp_path / "in" / "product")
    (chunk,) = (path for path in paths if path.name.endswith("0035.nc"))
    late = chunk.rename(tmp_path / chunk.name)
    assert safe_after_crop(tmp_path, bounds=OVER_TWO_CHUNKS) == set()
    late.rename(chunk)
    assert safe_after_crop(tmp_path, bounds=OVER_TWO_CHUNKS) == set(paths)
    product = zipped(tmp_path / "in" / "product.zip", paths)
    assert safe_after_crop(tmp_path, bounds=OVER_TWO_CHUNKS) == {product}


def nightly_lines():
    manual = (Path(__file__).parents[2] / "docs" / "your-data.md").read_text()
    return re.search(r"(?ms)^rm -f .*?(?=^heliomap run)", manual)[0]


def test_the_nightly_script_deletes_what_is_kept_and_older_than_three_days(tmp_path):
    scenes = tmp_path / "scenes"
    recent = geotiff(tmp_path, LATER)
    recent = (tmp_path / "in").rename(scenes) / recent.name
    (product := scenes / "W_XX-EUMETSAT product").mkdir()
    old = Path(shutil.copy(recent, product / f"it's\n{NAME}.tif"))
    broken = scenes / "broken.zip"
    broken.write_bytes(b"cut short")
    for path in scenes.rglob("*"):
        days = 3 if path == recent else 5
        os.utime(path, (time.time() - days * 86400,) * 2)
    configure(tmp_path, files="scenes")

    lines = nightly_lines()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", lines], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert set(scenes.iterdir()) == {recent, broken}
    assert (old.exists(), len(list(tmp_path.rglob("*.crop.nc")))) == (False, 2)


def test_a_wanted_satellite_that_is_absent_chooses_no_duplicate(tmp_path):
    geotiff(tmp_path, values=PACKED * 0)
    geotiff(tmp_path, f"second_{NAME}")
    assert safe_after_crop(tmp_path, satellite="MSG2") == set()


def test_a_cube_with_two_images_for_one_slot_stays(tmp_path):
    (tmp_path / "in").mkdir()
    cube = dataset(np.stack([TRUTH, TRUTH / 2]))
    cube.assign_coords(time=cube.time.values[[0, 0]]).to_netcdf(tmp_path / "in" / "cube.nc")
    assert safe_after_crop(tmp_path) == set()


@pytest.mark.parametrize(
    ("name", "is_listed"),
    [("more.zip", False), (f"{LATER}.grb", False), ("README.txt", True), ("preview.png", True)],
)
def test_a_zip_stays_if_it_holds_data_that_are_not_read(tmp_path, name, is_listed):
    (other := tmp_path / name).write_text("content")
    zipped(tmp_path / "in" / "order.zip", [geotiff(tmp_path), other])
    summary = crop(tmp_path)
    assert summary.listed == is_listed
    assert any(name in finding.text for finding in summary.findings) != is_listed


def test_zips_with_slots_of_another_period_stay(tmp_path):
    for days in ((1, 3), (2, 4)):
        scenes = [geotiff(tmp_path, f"MSG3_2024030{day}1015") for day in days]
        zipped(tmp_path / "in" / f"order{days[0]}.zip", scenes)
    period = '[[scenes.periods]]\nstart = 2024-03-03\nfiles = "new"'
    assert safe_after_crop(tmp_path, more=period) == set()


def test_a_sidecar_stays_with_a_file_that_is_no_original(tmp_path):
    scene = geotiff(tmp_path)
    scene.with_suffix(".prj").touch()
    scene.with_suffix(".shp").touch()
    assert safe_after_crop(tmp_path, files="in/*.tif") == {scene}


def test_a_segment_that_is_fetched_for_wider_bounds_is_no_leftover(tmp_path):
    pytest.importorskip("satpy")
    (folder := tmp_path / "in").mkdir()
    paths = write_hrit(folder, Slot(), "VIS006", (6, 7))
    assert safe_after_crop(tmp_path, bounds=OVER_TWO_SEGMENTS) == set(paths)
    segment = next(path for path in paths if "-000007___-" in path.name)
    shutil.copy(segment, str(segment).replace("-000007___-", "-000008___-"))
    for path in paths:
        path.unlink()
    assert safe_after_crop(tmp_path, bounds=(10, 26, 12, 55)) == set()


def test_the_nightly_script_deletes_nothing_that_is_not_listed(tmp_path):
    def run_script(crop_command):
        script = f"heliomap() {{ {crop_command}; }}\n{nightly_lines()}"
        subprocess.run(["sh", "-c", script], cwd=tmp_path, capture_output=True)
        return {path.name for path in (tmp_path / "scenes").iterdir()}

    for name in ("archive", "scenes/empty", "elsewhere"):
        (tmp_path / name).mkdir(parents=True)
    (link := tmp_path / "scenes" / "-link.zarr").symlink_to(tmp_path / "elsewhere")
    (target := tmp_path / "elsewhere" / "zarr.json").touch()
    for path in (tmp_path, *tmp_path.rglob("*")):
        os.utime(path, (0, 0), follow_symlinks=False)
    (tmp_path / "archive" / "safe-to-delete").write_text(f"{link}\0")
    assert run_script("false") == {"empty", link.name}
    assert run_script(": > archive/safe-to-delete") == {"empty", link.name}
    assert run_script(f"printf '%s\\0' '{link}' > archive/safe-to-delete") == {"empty"}
    assert target.exists()
