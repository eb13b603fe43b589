import json
import shutil
import sys
import zipfile
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from heliomap.errors import InputError
from heliomap.scenes.readers.eumetsat import chunks_over, fci_centre
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import UnusableSceneError
from tests.scenes.readers.eumetsat_files import (
    compress_with_jpeg_ls,
    seviri_counts,
    write_fci_channel,
    write_fci_chunk,
    write_mviri,
    write_native,
    write_seviri_netcdf,
)
from tests.scenes.scene_files import (
    assert_shows_the_field,
    field,
    listed,
    read_one,
    settings_for,
    signal,
)

AROUND_52N_10E = (9, 51.5, 11, 52.5)


@pytest.fixture
def satpy():
    return pytest.importorskip("satpy")


def at(image, lat, lon):
    return tuple(round(float(position)) for position in image.grid.locate(lat, lon))


def test_three_forms_of_a_real_slot_agree(real_data, satpy):
    folder = real_data / "scene-formats"
    images = [
        read_one(folder / "hrit", bounds=AROUND_52N_10E),
        read_one(folder / "*.nc", bounds=AROUND_52N_10E),
        read_one(folder / "VIS006*.tif", bounds=AROUND_52N_10E, unit="percent"),
    ]
    for image in images:
        row, column = at(image, 52, 10)
        assert signal(image)[row, column] == pytest.approx(0.4726, abs=5e-5)
        # The line's own time is 12:33:27; the GeoTIFF has only the scan model to go by.
        assert image.scan_delay_s[row] == pytest.approx(207, abs=2)
    assert len({image.grid.key for image in images}) == 1


def test_real_hrit_gives_counts_when_asked(real_data, satpy):
    image = read_one(real_data / "scene-formats/hrit", bounds=AROUND_52N_10E, quantity="counts")
    assert (image.unit, signal(image)[at(image, 52, 10)]) == ("counts", 514)


def test_real_hrv_segment(real_data, satpy):
    image = read_one(real_data / "scene-formats/hrit", bounds=(9, 65, 11, 66), variable="HRV")
    assert image.grid.shape[1] > 80
    assert 0.02 < np.nanmin(signal(image)) < np.nanmax(signal(image)) < 0.8


@pytest.mark.parametrize("write", [write_native, write_seviri_netcdf])
@pytest.mark.parametrize("quantity", ["reflectance", "radiance"])
def test_seviri_files(satpy, tmp_path, write, quantity):
    path = write(tmp_path)
    assert listed(path).scenes[0].time == datetime(2023, 7, 31, 10, 15)
    image = read_one(path, quantity=quantity)
    assert_shows_the_field(image, tolerance=1e-3)
    assert image.satellite == "Meteosat-10"
    np.testing.assert_allclose(image.scan_delay_s, 621, atol=2)


def test_seviri_is_not_taken_for_normalized(satpy, tmp_path):
    with pytest.raises(InputError, match='Set quantity = "reflectance"'):
        read_one(write_native(tmp_path), quantity="normalized_reflectance")


def test_mviri_is_already_divided_by_the_suns_height(satpy, tmp_path):
    path = write_mviri(tmp_path)
    image = read_one(path, quantity="normalized_reflectance", bounds=(30, 10, 60, 40))
    assert (image.satellite, image.grid.satellite_lon) == ("Meteosat-7", 57)
    np.testing.assert_allclose(signal(image), 0.3 + image.grid.coordinates()[0] / 500, atol=1e-4)
    assert 1350 > image.scan_delay_s[0] > image.scan_delay_s[-1] > 750
    with pytest.raises(InputError, match='Set quantity = "normalized_reflectance"'):
        read_one(path)


def test_seviri_netcdf_without_hrv_keeps_its_counts_and_its_log_lines(satpy, tmp_path, capfd):
    path = write_seviri_netcdf(tmp_path, hrv=False)
    with netCDF4.Dataset(path, "a") as root:
        # satpy logs a warning for an orbit that does not hold the slot.
        root["orbit_polynomial_start_time_day"][:] = root["orbit_polynomial_end_time_day"][:] = 1
    image = read_one(path)
    assert_shows_the_field(image, tolerance=1e-3)
    np.testing.assert_array_equal(image.values, seviri_counts()[::-1, ::-1])
    assert capfd.readouterr() == ("", "")


OVER_TWO_CHUNKS = (0, 37.83, 0.5, 37.87)


@pytest.fixture(scope="module")
def fci(tmp_path_factory):
    """Two chunks over the region, one in the far north, and a truncated one."""
    pytest.importorskip("satpy")
    folder = tmp_path_factory.mktemp("fci")
    chunks = [
        write_fci_chunk(folder, number, first_row)
        for number, first_row in ((34, 9301), (35, 9309), (38, 10400))
    ]
    cut = folder / chunks[2].name.replace("0038.nc", "0039.nc")
    cut.write_bytes(chunks[2].read_bytes()[:5000])
    return [*chunks, cut]


def test_only_the_fci_chunks_over_the_region_are_read(fci):
    (scene,) = listed(fci[0].parent).scenes
    assert (scene.time, len(scene.files)) == (datetime(2024, 3, 1, 10, 10), 4)
    assert sorted(chunks_over(scene.files, OVER_TWO_CHUNKS)) == list(map(str, fci[:2]))
    with pytest.raises(UnusableSceneError, match=r"0039\.nc is unreadable"):
        chunks_over(scene.files, (0, 60, 1, 61))
    with pytest.raises(UnusableSceneError, match="none of its chunks"):
        chunks_over(scene.files[:3], (0, 10, 1, 11))


def test_fci_chunks_in_jpeg_ls_in_a_zip_join_into_a_slot(fci, tmp_path):
    pytest.importorskip("hdf5plugin")
    compressed = Path(shutil.copy(fci[0], tmp_path))
    compress_with_jpeg_ls(compressed)
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as order:
        for path in (compressed, *fci[1:]):
            order.write(path, path.name)
    image = read_one(tmp_path / "order.zip", bounds=OVER_TWO_CHUNKS)
    assert image.satellite == "Meteosat-12"
    assert_shows_the_field(image, tolerance=5e-4)


def test_the_rows_of_an_absent_fci_chunk_are_missing(fci):
    (scene,) = listed(fci[0].parent).scenes
    reader = SceneReader(settings_for(fci[0]), (0, 37.5, 0.1, 58))
    image = reader.read(replace(scene, files=(str(fci[0]), str(fci[2]))))
    seen = np.isfinite(signal(image))
    assert seen.all(axis=1).sum() == seen.any(axis=1).sum() == 16
    np.testing.assert_allclose(
        signal(image)[seen], field(*image.grid.coordinates())[seen], atol=5e-4
    )


def test_inspect_reads_a_part_of_fcis_finest_disc(satpy, tmp_path, heliomap):
    path = write_fci_chunk(tmp_path, 34, first_row=18601, rows=16, kind="HRFI")
    config = tmp_path / "settings.toml"
    config.write_text(
        '[scenes]\nfiles = "*.nc"\nquantity = "reflectance"\n[region]\nbounds = [4, 37, 5, 39]'
    )
    facts = json.loads(heliomap("inspect", path, "--json", "--config", config).out)
    assert facts["lon"] == pytest.approx(4.5, abs=0.1)
    assert facts["reflectance"] == pytest.approx(field(facts["lat"], facts["lon"]), abs=5e-4)
    assert fci_centre([str(path)]) == pytest.approx((37.8, 0), abs=0.1)


def test_fcis_one_channel_files_are_chosen_by_channel(satpy, tmp_path):
    wanted = write_fci_channel(tmp_path, "vis_06")
    larger = write_fci_channel(tmp_path, "vis_08", rows=16)
    assert listed(tmp_path).scenes[0].files == (str(wanted),)
    assert listed(tmp_path, variable="vis_08").scenes[0].files == (str(larger),)
    assert_shows_the_field(read_one(tmp_path, bounds=(0, 37.83, 0.5, 37.87)), tolerance=5e-4)


def test_without_satpy_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "satpy", None)
    (tmp_path / "MVIRI_FCDR-EASY_L15_MET7-E0000_200607060600_200607060630_0200.nc").write_text("x")
    with pytest.raises(InputError, match=r'pip install "heliomap\[satpy\]"'):
        read_one(tmp_path)
