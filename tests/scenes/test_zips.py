import zipfile
from datetime import timedelta

import numpy as np
import pytest
import rasterio

from heliomap.scenes import zips
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import find_files
from tests.scenes.scene_files import (
    NAME,
    NOON,
    PERCENT,
    assert_shows_the_field,
    dataset,
    listed,
    read_all,
    read_one,
    settings_for,
    write_raster,
)

XML = {"EOPMetadata.xml": b"<a/>", "manifest.xml": b"<b/>"}


def write_zip(path, members, method=zipfile.ZIP_DEFLATED):
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def files_under(folder, prefix=""):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def geotiff(tmp_path):
    return write_raster(tmp_path / "loose.tif", bands=PERCENT).read_bytes()


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
def test_a_stream_gives_the_bytes_at_any_offsets(tmp_path, monkeypatch, method):
    monkeypatch.setattr(zips, "_PIECE_BYTES", 1000)
    random = np.random.default_rng(1)
    data = random.bytes(20_000) + bytes(50_000) + random.integers(0, 4, 30_000, "u1").tobytes()
    path = write_zip(tmp_path / "a.zip", XML | {"in/a.nat": data}, method)
    cuts = [0, 1000, 2000, 2000, *np.sort(random.integers(2000, len(data), 60)), 99_990, 100_500]
    with zips.open_member(f"{path}/in/a.nat") as stream:
        for start, end in zip(cuts[::2], cuts[1::2], strict=True):
            assert stream.read(start, end - start) == data[start:end]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_product_with_its_xml_files_and_preview(tmp_path, form):
    dataset().to_netcdf(tmp_path / "a.nc", format=form)
    members = {f"{NAME}.nc": (tmp_path / "a.nc").read_bytes(), "quicklooks/a.png": b"x"}
    path = write_zip(tmp_path / "slot.zip", members | XML | {f"__MACOSX/._{NAME}.nc": b"x"})
    assert not listed(path).rejected
    assert listed(path).scenes[0].reader == "netcdf"
    assert_shows_the_field(read_one(path))


def test_a_tailored_order_holds_many_scenes(tmp_path, geotiff):
    times = [NOON + timedelta(minutes=15 * slot) for slot in range(3)]
    names = [f"out/HRSEVIRI_{time:%Y%m%dT%H%M}10Z_epct_34b8524d_PC.tif" for time in times]
    path = write_zip(tmp_path / "ORDER.ZIP", dict.fromkeys(names, geotiff))
    assert [scene.time for scene in listed(path).scenes] == times
    for image in read_all(path):
        assert_shows_the_field(image)


def test_the_zips_name_may_give_the_time(tmp_path, geotiff):
    path = write_zip(tmp_path / f"{NAME}.zip", {"image.tif": geotiff})
    assert listed(path).scenes[0].time == NOON


def test_sidecars_count_inside_a_zip(tmp_path):
    loose = write_raster(tmp_path / "loose" / f"{NAME}.png", bands=PERCENT, driver="PNG")
    with rasterio.open(loose) as picture:
        assert len(picture.files) == 2
    assert_shows_the_field(read_one(write_zip(tmp_path / "a.zip", files_under(loose.parent))))


@pytest.mark.parametrize(
    ("name", "prefix", "version"), [(f"{NAME}.zarr.zip", "", 2), (f"{NAME}.zip", "a.zarr/", 3)]
)
def test_a_zipped_zarr_store(tmp_path, name, prefix, version):
    dataset().to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=False)
    path = write_zip(tmp_path / name, files_under(tmp_path / "a.zarr", prefix))
    assert listed(path).scenes[0].reader == "zarr"
    assert_shows_the_field(read_one(path))


def test_a_zip_kept_beside_its_content_is_no_duplicate(tmp_path, geotiff):
    folder = tmp_path / "scenes"
    write_zip(folder / "a.zip", {f"{NAME}.tif": geotiff, "20240302/1015.tif": geotiff})
    for name in (f"{NAME}.tif", "1015.tif"):
        (folder / name).write_bytes(geotiff)
    paths = [file.path[len(str(folder)) + 1 :] for file in find_files(settings_for(folder))]
    assert paths == ["1015.tif", f"{NAME}.tif", "a.zip/20240302/1015.tif"]


def test_an_arriving_zip_is_left_out_until_it_is_whole(tmp_path, geotiff):
    path = write_zip(tmp_path / "a.zip", {f"{NAME}.tif": geotiff})
    whole = path.read_bytes()
    path.write_bytes(whole[:-30])
    (rejection,) = listed(path).rejected
    assert (rejection.file, "still arriving" in rejection.text) == (str(path), True)
    path.write_bytes(whole)
    assert_shows_the_field(read_one(path))


def test_one_changed_bit_fails_the_checksum(tmp_path, geotiff):
    path = write_zip(tmp_path / "a.zip", {f"{NAME}.tif": geotiff}, zipfile.ZIP_STORED)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(UnusableSceneError, match="checksum"):
        read_one(path)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("MAX_MEMBERS", "more than"),
        ("_MAX_DIRECTORY_BYTES", "more than"),
        ("MAX_MEMBER_BYTES", "unpacks to"),
        ("MAX_UNPACKED_BYTES", "unpacks to"),
    ],
)
def test_a_zip_past_a_limit_is_refused_unread(tmp_path, monkeypatch, geotiff, limit, words):
    monkeypatch.setattr(zips, limit, 2)
    archive = listed(write_zip(tmp_path / "a.zip", XML | {f"{NAME}.tif": geotiff}))
    assert not archive.scenes
    assert words in archive.rejected[0].text


def test_other_zips_are_listed_with_a_remedy(tmp_path, geotiff):
    write_zip(tmp_path / "in/a.zip", {"daily.txt": b"x"})
    write_zip(tmp_path / "in/b.zip", {f"{NAME}.tif": geotiff}, zipfile.ZIP_LZMA)
    rejected = listed(tmp_path / "in").rejected
    assert ["unpack it" in rejection.text for rejection in rejected] == [True, True]
