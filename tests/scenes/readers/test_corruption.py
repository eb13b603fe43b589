"""Files cut and corrupted at random give a listed rejection or the right values."""

import tracemalloc
import zipfile
from collections import Counter

import numpy as np
import pytest

from heliomap.findings import Code
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import UnusableSceneError
from tests.scenes.readers.seviri_files import Slot, write_hrit, write_native
from tests.scenes.scene_files import (
    NAME,
    PERCENT,
    dataset,
    listed,
    settings_for,
    signal,
    write_raster,
)
from tests.scenes.test_zips import XML, files_under, write_zip

pytest.importorskip("satpy")

SUBSET = Slot(area=(2681, 2696, 1801, 1840), channels=("VIS006", "IR_108", "HRV"))
MOST_BYTES = 40_000_000


def corrupt(data, places, random):
    """Cut short, with a stretch lost or repeated, or overwritten at one of `places`."""
    anywhere, kind = int(random.integers(len(data))), random.integers(8)
    if kind == 0:
        return data[:anywhere]
    if kind == 1:
        return data[:anywhere] + data[max(0, anywhere + int(random.choice([-9000, 9000]))) :]
    place = places[random.integers(len(places))]
    at = int(random.integers(place.start, place.stop))
    noise = random.bytes(min(int(random.choice([1, 8, 300])), place.stop - at))
    return data[:at] + noise + data[at + len(noise) :]


def outcome(folder, **settings):
    """The image, or None for a rejection that a run would list."""
    bounds = settings.pop("bounds", None)
    catalogue = listed(folder, **settings)
    if not catalogue.scenes:
        assert catalogue.rejected
        return None
    try:
        return SceneReader(settings_for(folder, **settings), bounds).read(catalogue.scenes[0])
    except UnusableSceneError as error:
        assert error.code in Code and str(error)
        return None


def try_spoiling(folder, places, trials, **settings):
    """`places` maps each file to the stretches of it that may be overwritten."""
    right, random, seen = outcome(folder, **settings), np.random.default_rng(14), Counter()
    assert right is not None
    tracemalloc.start()
    try:
        for trial in range(trials):
            path = list(places)[trial % len(places)]
            intact = path.read_bytes()
            path.write_bytes(corrupt(intact, places[path] or [range(len(intact))], random))
            image = outcome(folder, **settings)
            path.write_bytes(intact)
            seen[image is None] += 1
            if image is not None:
                np.testing.assert_allclose(signal(image), signal(right), 1e-3, err_msg=str(trial))
                assert (image.grid.key, image.satellite) == (right.grid.key, right.satellite)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert seen[True] > trials / 5
    return seen


def around(*offsets):
    return [range(max(0, offset - 20), offset + 200) for offset in offsets]


# Plain pixels and numbers carry no checksum, so a changed one that stays possible cannot be told
# from a true one. These trials overwrite the rest: headers, trailers and unread channels.


@pytest.mark.parametrize("channel", ["VIS006", "HRV"])
def test_native(tmp_path, channel):
    path = write_native(tmp_path, SUBSET)
    size, infrared = path.stat().st_size, 450_400 + 115
    places = [range(450_400), range(size - 380_363, size), range(infrared, infrared + 115)]
    places += [range(36), range(4394, 5160), *around(392_045, 392_218, 413_297)]
    assert try_spoiling(tmp_path, {path: places}, 120, variable=channel)[False] > 20


def test_noise_across_a_native_files_lines(tmp_path):
    path, random = write_native(tmp_path, SUBSET), np.random.default_rng(14)
    intact, line = path.read_bytes(), 2 * 115 + 3 * 215
    for at in 450_400 + random.integers(0, 14 * line, 20):
        path.write_bytes(intact[:at] + random.bytes(2 * line) + intact[at + 2 * line :])
        assert outcome(tmp_path) is None


def test_plain_hrit(tmp_path):
    prologue, epilogue, segment = write_hrit(tmp_path, Slot(), "HRV", (18,))
    places = {
        prologue: [range(100), *around(386_972, 387_321, 408_224)],
        epilogue: [range(100), *around(389)],
        segment: [range(100), range(6100, 6188)],
    }
    assert try_spoiling(tmp_path, places, 60, bounds=(-12, 23.4, 6, 23.9))[False] > 5


def test_compressed_hrit(real_data, tmp_path):
    for path in (real_data / "scene-formats/hrit").glob("*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    segment = next(tmp_path.glob("*VIS006*"))
    places = [range(160), *[range(6198, segment.stat().st_size)] * 3]
    try_spoiling(tmp_path, {segment: places}, 20, bounds=(-20, 45, 30, 66))


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
@pytest.mark.parametrize("kind", ["native", "netcdf", "geotiff", "zarr"])
def test_zips(tmp_path, kind, method):
    (loose := tmp_path / "loose").mkdir()
    {
        "native": lambda: write_native(loose, SUBSET),
        "netcdf": lambda: dataset().to_netcdf(loose / f"{NAME}.nc"),
        "geotiff": lambda: write_raster(loose / f"{NAME}.tif", bands=PERCENT),
        "zarr": lambda: dataset().to_zarr(loose, zarr_format=2, consolidated=False),
    }[kind]()
    path = write_zip(tmp_path / "in" / f"{NAME}.zip", files_under(loose) | XML, method)
    size = path.stat().st_size
    places = [range(size), range(size - 300, size)]
    try_spoiling(path.parent, {path: places}, 30 if kind == "native" else 10)
