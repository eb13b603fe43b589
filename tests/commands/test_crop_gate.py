"""A crop gives way only to a copy of which a run could use as much."""

import os

import numpy as np
import pytest
from rasterio import Affine

from tests.commands.test_crop import SMALLER, configure, crop, crops, geotiff
from tests.scenes.scene_files import NAME, PACKED, TRANSFORM, read_one, signal

ROWS, COLUMNS = np.indices(PACKED.shape)
WORSE_COPIES = {
    "black": PACKED * 0,
    "constant": np.full_like(PACKED, 4000),
    "saturated": np.full_like(PACKED, 32767),
    "half black": np.where(ROWS < 15, PACKED, 0),
    "half constant": np.where(COLUMNS < 22, PACKED, 4000),
    "half saturated": np.where(COLUMNS < 22, PACKED, 65534),
    "truncated": PACKED[:15],
}


@pytest.mark.parametrize("damage", WORSE_COPIES)
def test_a_worse_copy_does_not_replace_a_crop(tmp_path, damage):
    geotiff(tmp_path)
    crop(tmp_path)
    (path,) = crops(tmp_path)
    good = path.read_bytes()
    geotiff(tmp_path, values=WORSE_COPIES[damage])
    for _ in range(2):
        summary = crop(tmp_path)
        assert f"the crop {path} is kept" in summary.warnings[0]
        assert (path.read_bytes(), summary.listed) == (good, 0)


def test_the_remedies_end_the_warning(tmp_path, heliomap):
    def status():
        return heliomap("crop", config, tmp_path / "out", "--strict").status

    config = configure(tmp_path, bounds=None)
    geotiff(tmp_path)
    assert status() == 0
    geotiff(tmp_path, values=PACKED * 0)
    assert status() == 3
    geotiff(tmp_path)
    assert status() == 0
    geotiff(tmp_path, values=WORSE_COPIES["half black"])
    assert status() == 3
    crops(tmp_path)[0].unlink()
    assert status() == 0


def test_a_loss_in_small_steps_is_found_and_a_good_copy_starts_the_count_anew(tmp_path):
    def is_accepted(black_pixels):
        geotiff(tmp_path, values=np.where(black_pixels > ROWS * 44 + COLUMNS, 0, PACKED))
        return not crop(tmp_path, bounds=None).warnings

    # Twenty pixels are 1.5 % of the scene.
    assert [is_accepted(count) for count in (0, 20, 40, 0, 20)] == [True, True, False, True, True]


@pytest.mark.parametrize("bounds", [None, SMALLER])
@pytest.mark.parametrize(
    "correction",
    [{"values": PACKED // 10 * 9}, {"transform": TRANSFORM * Affine.translation(1, 1)}],
    ids=["values", "place"],
)
def test_a_corrected_scene_replaces_its_crop(tmp_path, correction, bounds):
    geotiff(tmp_path)
    crop(tmp_path, bounds=bounds)
    original = geotiff(tmp_path, **correction)
    assert crop(tmp_path, bounds=bounds).warnings == ()
    expected = read_one(original, bounds=bounds)
    np.testing.assert_array_equal(signal(read_one(crops(tmp_path)[0])), signal(expected))


def test_a_dark_night_is_no_loss(tmp_path):
    night = NAME.replace("1015", "2215")
    for values in (PACKED % 7, PACKED * 0):
        geotiff(tmp_path, night, values)
        summary = crop(tmp_path)
        assert (summary.written, summary.listed, summary.warnings) == (1, 1, ())


def test_a_scene_that_has_lost_its_sidecar_does_not_replace_its_crop(tmp_path):
    sidecar = geotiff(tmp_path).with_suffix(".tif.aux.xml")
    sidecar.write_text("<PAMDataset/>")
    crop(tmp_path)
    sidecar.unlink()
    assert "sidecar file that is gone" in crop(tmp_path).warnings[0]


def test_a_misdated_crop_does_not_keep_a_poorer_scene_from_its_slot(tmp_path):
    geotiff(tmp_path)
    geotiff(tmp_path, NAME.replace("1015", "1115"), WORSE_COPIES["half black"])
    crop(tmp_path)
    summary = crop(tmp_path, utc_offset_hours=1)
    assert (summary.warnings, summary.listed) == ((), 2)
    assert [path.name[18:22] for path in crops(tmp_path)] == ["0915", "1015"]
    assert np.isnan(signal(read_one(crops(tmp_path)[1]))).any()


def test_a_misdated_crop_stays_if_its_original_has_decayed(tmp_path):
    original = geotiff(tmp_path)
    crop(tmp_path)
    status = original.stat()
    geotiff(tmp_path, values=WORSE_COPIES["constant"])
    os.utime(original, ns=(status.st_atime_ns, status.st_mtime_ns))
    summary = crop(tmp_path, utc_offset_hours=1)
    assert (len(summary.warnings), summary.listed, len(crops(tmp_path))) == (1, 0, 2)


def test_another_scene_with_the_same_name_size_and_time_is_not_a_misdated_one(tmp_path):
    for day, values in (("20240301", PACKED), ("20240302", PACKED // 2)):
        original = geotiff(tmp_path, f"{day}/1015", values)
        os.utime(original, (1.7e9, 1.7e9))
        assert crop(tmp_path, time_pattern="%Y%m%d/%H%M").listed == 1
        original.unlink()
    assert len(crops(tmp_path)) == 2
