import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import pyproj
import pytest
import rasterio
from rasterio import Affine

from heliomap.errors import InputError
from heliomap.scenes.reading import SceneReader, describe_scene
from heliomap.scenes.scene import UnusableSceneError
from tests.scenes.scene_files import (
    GEOS,
    NAME,
    NOON,
    PACKED,
    PERCENT,
    SHAPE,
    STEP,
    TRANSFORM,
    TRUTH,
    assert_shows_the_field,
    field,
    listed,
    read_all,
    read_one,
    settings_for,
    signal,
    write_raster,
)
from tests.scenes.test_zips import write_zip

RADIANCE = (TRUTH * 65.5148 / np.pi * 1.0165).astype("float32")
"""Meteosat-10's VIS006 on 1 March, when the sun is 1.65 % stronger than on average."""


@pytest.fixture
def path(tmp_path):
    return tmp_path / f"{NAME}.tif"


def test_integers_keep_their_numbers(path):
    image = read_one(write_raster(path, bands=PERCENT))
    assert (image.values == PACKED).all()
    assert (image.scale, image.offset, image.satellite) == (1e-4, 0, "Meteosat-10")
    assert_shows_the_field(image)


@pytest.mark.parametrize(
    ("values", "bands", "nodata"),
    [
        (PACKED + 500, {"scales": (1e-4,), "offsets": (-0.05,), "units": ("1",)}, 9),
        (PACKED.astype("int16"), PERCENT, -32768),
        (PACKED.astype("int16") - 20000, PERCENT | {"offsets": (200,)}, 32767),
        (PACKED.astype("int32") * 100, {"scales": (1e-4,), "units": ("percent",)}, -1),
        (TRUTH.astype("float32"), {"units": ("1",)}, -9999.9),
        (TRUTH * 100, {"units": ("%",)}, np.nan),
    ],
)
def test_scale_offset_unit_and_nodata(path, values, bands, nodata):
    values = values.copy()
    values[3, 4] = nodata
    expected = TRUTH.copy()
    expected[3, 4] = np.nan
    image = read_one(write_raster(path, values, bands=bands, nodata=nodata))
    np.testing.assert_allclose(signal(image), expected, atol=1e-4)


@pytest.mark.parametrize("big", ["NO", "YES"])
@pytest.mark.parametrize("order", ["LITTLE", "BIG"])
def test_a_tiff_with_no_suffix_is_known_by_its_first_bytes(tmp_path, big, order):
    path = write_raster(tmp_path / NAME, bands=PERCENT, bigtiff=big, endianness=order)
    assert_shows_the_field(read_one(path))


@pytest.mark.parametrize(("down", "right"), [(1, -1), (-1, 1), (-1, -1)])
def test_flipped_axes_give_the_same_image(path, down, right):
    upright = read_one(write_raster(path, bands=PERCENT), bounds=(32.2, 38.8, 32.8, 39.2))
    corner = Affine.translation(SHAPE[1] * (right < 0), SHAPE[0] * (down < 0))
    transform = TRANSFORM * corner * Affine.scale(right, down)
    write_raster(path, PACKED[::down, ::right], bands=PERCENT, transform=transform)
    image = read_one(path, bounds=(32.2, 38.8, 32.8, 39.2))
    assert image.grid.key == upright.grid.key
    assert (image.values == upright.values).all()
    np.testing.assert_allclose(image.scan_delay_s, upright.scan_delay_s)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.05, 0, 30, 0, -0.05, 40)),
        ("EPSG:4326", Affine(0.05, 0, 350, 0, -0.05, 40)),
        ("EPSG:32636", Affine(3000, 0, 4e5, 0, -3000, 44e5) * Affine.rotation(20)),
        ("EPSG:3035", Affine(3000, 0, 4e6, 0, -3000, 3e6)),
    ],
)
def test_any_crs(path, crs, transform):
    x, y = transform * np.meshgrid(np.arange(SHAPE[1]) + 0.5, np.arange(SHAPE[0]) + 0.5)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    lon = (lon + 180) % 360 - 180
    write_raster(path, field(lat, lon), crs=crs, transform=transform)
    image = read_one(path, unit="fraction")
    assert_shows_the_field(image)
    np.testing.assert_allclose(image.grid.locate(lat[7, 9], lon[7, 9]), (7, 9), atol=1e-3)
    assert image.grid.satellite_lon is None


def test_a_full_disc_is_read_only_where_the_region_is(path):
    transform = Affine(STEP, 0, -1856.5 * STEP, 0, -STEP, 1856.5 * STEP)
    profile = {"crs": GEOS, "transform": transform, "tiled": True, "sparse_ok": True}
    with rasterio.open(path, "w", "GTiff", 3712, 3712, 1, dtype="uint16", **profile) as dataset:
        dataset.write(PACKED, 1, window=((590, 620), (2690, 2734)))
    image = read_one(path, bounds=(32.2, 38.8, 32.8, 39.2))
    rows, columns = image.grid.locate([38.8, 38.8, 39.2, 39.2], [32.2, 32.8, 32.2, 32.8])
    for positions, size in zip((rows, columns), image.values.shape, strict=True):
        assert 2 <= positions.min() + 0.01 < 3.01
        assert 2 <= size - 1 - positions.max() + 0.01 < 3.01
    # Türkiye is scanned about 10.3 minutes into the slot, the north last.
    assert image.scan_delay_s.mean() / 60 == pytest.approx(10.3, abs=0.15)
    assert (np.diff(image.scan_delay_s) < 0).all()


def test_a_region_larger_than_the_scene_keeps_it_whole(path):
    assert read_one(write_raster(path), bounds=(-170, -80, 170, 80)).values.shape == SHAPE


def test_a_region_beside_the_scene_is_told_what_the_scene_covers(path):
    with pytest.raises(InputError, match=r"covers about \[3\d\.\d, 38\.\d.*region\.bounds"):
        read_one(write_raster(path), bounds=(8, 54, 13, 58))


@pytest.mark.parametrize(
    ("values", "unit"),
    [(RADIANCE, "mW m-2 sr-1 (cm-1)-1"), (RADIANCE * 10 / 0.635**2, "W/m2/sr/µm"), (RADIANCE, "")],
)
def test_radiance_becomes_reflectance(path, values, unit):
    write_raster(path, values, bands={"units": (unit,)})
    assert_shows_the_field(read_one(path, quantity="radiance"), tolerance=5e-4)


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        (PACKED - 500, {"scale": "0.01", "offset": "5"}),
        (PACKED, {"scale_factor": "0.01"}),
        (100 * TRUTH, {"scale_factor": "0.01"}),
    ],
)
def test_a_scale_in_plain_tags_holds_for_integers(path, values, tags):
    assert_shows_the_field(read_one(write_raster(path, values, tags=tags | {"units": "%"})))


def test_data_tailor_geotiff_needs_no_settings(tmp_path):
    path = tmp_path / "HRSEVIRI_20240301T101510Z_20240301T102742Z_epct_34b8524d_PC.tif"
    write_raster(path, np.stack([RADIANCE * (1 + band) for band in range(11)]))
    (scene,) = listed(path).scenes
    assert (scene.time, describe_scene(scene, settings_for(path)).quantity) == (NOON, "radiance")
    assert_shows_the_field(read_one(path, quantity="radiance"), tolerance=3e-3)
    assert_shows_the_field(read_one(path, quantity="radiance", satellite="MSG3"), tolerance=5e-4)


@pytest.mark.parametrize(
    ("archive", "name", "quantity"),
    [
        (None, f"{NAME}.tif", None),
        ("order.zip", f"{NAME}.tif", None),
        ("order.zip", f"{NAME}_epct_34b8524d_PC.tif", "radiance"),
        ("HRSEVIRI_epct_34b8524d_PC.zip", f"{NAME}.tif", "radiance"),
    ],
)
def test_the_data_tailor_is_told_by_a_files_or_a_zips_name_only(tmp_path, archive, name, quantity):
    (folder := tmp_path / "from_epct_orders").mkdir()
    path = write_raster(folder / name, RADIANCE)
    if archive:
        path = write_zip(folder / archive, {name: path.read_bytes()})
    (scene,) = listed(path).scenes
    assert describe_scene(scene, settings_for(path)).quantity == quantity


@pytest.mark.parametrize(
    ("bands", "more", "unit", "scale"),
    [
        ({}, {}, "unstated", 1),
        ({}, {"quantity": "counts"}, "counts", 1),
        (PERCENT, {"unit": "fraction"}, "fraction", 0.01),
        (PERCENT, {"unit": "arbitrary"}, "unstated", 0.01),
        ({}, {"quantity": "radiance", "unit": "arbitrary"}, "unstated", 1),
        ({"units": ("W m-2 sr-1",)}, {"quantity": "radiance"}, "unstated", 1),
        ({"descriptions": ("vis_06",)}, {"quantity": "radiance"}, "unstated", 1),
    ],
)
def test_the_settings_go_before_the_files_unit(path, bands, more, unit, scale):
    image = read_one(write_raster(path, bands=bands), **more)
    assert (image.unit, image.scale) == (unit, scale)


@pytest.mark.parametrize(
    ("unit", "quantity", "remedy"),
    [
        ("%", "radiance", 'quantity = "reflectance"'),
        ("%", "counts", 'quantity = "reflectance" ."normalized_reflectance" if'),
        ("mW m-2 sr-1 (cm-1)-1", "reflectance", 'quantity = "radiance"'),
        ("K", "reflectance", "visible channel"),
    ],
)
def test_a_quantity_that_the_file_contradicts(path, unit, quantity, remedy):
    with pytest.raises(InputError, match=remedy):
        read_one(write_raster(path, TRUTH, bands={"units": (unit,)}), quantity=quantity)


def test_several_bands(path):
    write_raster(path, np.stack([PACKED // 2, PACKED]), bands={"descriptions": ("a", "b")})
    metadata = describe_scene(listed(path).scenes[0], settings_for(path))
    assert (metadata.variables, metadata.variable) == (("a", "b"), None)
    with pytest.raises(InputError, match=r"scenes\.variable.*a, b"):
        read_one(path)
    with pytest.raises(InputError, match="no variable 'c'"):
        read_one(path, variable="c")
    for variable in ("b", "B", "2"):
        assert (read_one(path, variable=variable).values == PACKED).all()


def test_bands_named_by_time_are_scenes(tmp_path):
    times = ("2024-03-01T10:15", "2024-03-01T10:30")
    path = write_raster(
        tmp_path / "stack.tif", np.stack([PACKED, PACKED + 1]), bands={"descriptions": times}
    )
    assert [scene.time.minute for scene in listed(path).scenes] == [15, 30]
    assert (read_all(path)[1].values == PACKED + 1).all()


def test_a_palette_is_read_as_its_greys(path):
    write_raster(path, (255 - PACKED // 40).astype("uint8"), photometric="palette")
    with rasterio.open(path, "r+") as dataset:
        dataset.write_colormap(1, {index: (255 - index,) * 3 for index in range(256)})
    np.testing.assert_array_equal(signal(read_one(path, quantity="counts")), PACKED // 40)


def test_transparent_pixels_are_missing(path):
    grey, alpha = (PACKED // 40).astype("uint8"), np.full(SHAPE, 255, "uint8")
    alpha[5] = 0
    write_raster(path, np.stack([grey, grey, grey, alpha]), photometric="RGB", alpha="YES")
    expected = np.where(alpha, grey, np.nan)
    np.testing.assert_array_equal(signal(read_one(path, quantity="counts")), expected)


def test_time_from_the_tags_where_the_name_has_none(tmp_path):
    write_raster(tmp_path / "a.tif", tags={"TIFFTAG_DATETIME": "2024:03:01 10:15:09"})
    write_raster(tmp_path / "b_202403011100.tif", tags={"TIFFTAG_DATETIME": "2025:01:01 00:00:00"})
    assert [scene.time for scene in listed(tmp_path).scenes] == [NOON, datetime(2024, 3, 1, 11)]


@pytest.mark.parametrize("tags_last", [False, True])
def test_a_file_cut_anywhere_is_one_bad_scene(path, tags_last):
    write_raster(path, bands=PERCENT, compress="deflate")
    if tags_last:
        with rasterio.open(path, "r+") as dataset:
            dataset.update_tags(note="editing moves the tags to the end")
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 173), *range(len(whole) - 400, len(whole) - 4, 23)]:
        path.write_bytes(whole[:length])
        with pytest.raises(UnusableSceneError):
            read_one(path)


def test_files_that_differ_in_one_tag_or_a_side_car_are_not_confused(tmp_path):
    moved = TRANSFORM * Affine.translation(1, 0)
    variations = [{}, {"bands": {"scales": (2,)}}, {"transform": moved}, {"nodata": PACKED[0, 0]}]
    variations += [{"bigtiff": "yes", "endianness": "big"}, {}]
    for hour, more in enumerate(variations, 10):
        last = write_raster(tmp_path / f"vis_20240301{hour}00.tif", **more)
    band = '<PAMRasterBand band="1"><Scale>3</Scale></PAMRasterBand>'
    last.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    images = read_all(tmp_path)
    corners = [signal(image)[0, 0] / PACKED[0, 0] for image in images]
    np.testing.assert_array_equal(corners, [1, 2, 1, np.nan, 1, 3])
    assert [image.grid.key == images[0].grid.key for image in images] == [1, 1, 0, 1, 1, 1]


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["plan",UNIT["metre",1]]'])
def test_no_georeference_asks_for_control_points(path, crs):
    write_raster(path, crs=crs)
    assert not describe_scene(listed(path).scenes[0], settings_for(path)).georeferenced
    with pytest.raises(UnusableSceneError, match=r"scenes\.control_points"):
        read_one(path)


@pytest.mark.parametrize(("side", "message"), [(60_000, "a side"), (20_000, "smaller region")])
def test_a_huge_raster_is_refused_unread(path, side, message):
    profile = {"crs": "EPSG:4326", "transform": Affine(1e-4, 0, 30, 0, -1e-4, 40), "tiled": True}
    rasterio.open(
        path, "w", "GTiff", side, side, 1, dtype="uint8", sparse_ok=True, **profile
    ).close()
    with pytest.raises(InputError, match=message):
        read_one(path)


def test_a_pickled_reader_serves_many_threads(tmp_path):
    for hour in range(8, 14):
        write_raster(tmp_path / f"vis_20240301{hour:02d}00.tif", PACKED + hour)
    reader = pickle.loads(pickle.dumps(SceneReader(settings_for(tmp_path), None, ())))
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(reader.read, listed(tmp_path).scenes))
    assert [image.values[0, 0] - PACKED[0, 0] for image in images] == list(range(8, 14))
    assert len({id(image.grid) for image in images}) == 1


def test_real_danish_scenes(real_data):
    files = real_data / "denmark-2024-03/scenes"
    catalogue = listed(files)
    assert (len(catalogue.scenes), catalogue.rejected, catalogue.notes) == (940, (), ())
    image = read_one(files / "*202403011200.tif", quantity="normalized_reflectance")
    assert (image.values.shape, image.scale, image.unit) == ((57, 156), 1e-4, "fraction")
    assert image.scan_delay_s.mean() / 60 == pytest.approx(11.5, abs=0.1)
