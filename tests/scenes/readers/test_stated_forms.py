"""Times, values and places as people's files really state them."""

from datetime import datetime, timedelta

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.scenes.naming import parse_zone, split_zone, time_in_path
from heliomap.scenes.reading import SceneReader, describe_scene
from heliomap.scenes.scene import MISSING, UnusableSceneError
from tests.scenes.scene_files import (
    GEOS,
    NAME,
    NOON,
    PACKED,
    PERCENT,
    STEP,
    TRUTH,
    X,
    Y,
    assert_shows_the_field,
    dataset,
    listed,
    read_all,
    read_one,
    settings_for,
    signal,
    write_raster,
)

QUARTER = timedelta(minutes=15)


@pytest.fixture
def tiff(tmp_path):
    return tmp_path / f"{NAME}.tif"


def slots(files, **more):
    return [scene.time for scene in listed(files, **more).scenes]


def saved(path, data):
    data.to_netcdf(path)
    return path


def timed(values, units, **attributes):
    cube = dataset(np.stack([TRUTH] * len(values)))
    return cube.assign_coords(time=("time", values, {"units": units, **attributes}))


@given(st.datetimes(datetime(2017, 1, 1), datetime(2050, 1, 1)))
def test_a_goes_name_gives_its_start_even_where_it_could_pass_for_a_date(time):
    start, end = (f"{edge:%Y%j%H%M%S}7" for edge in (time, time + timedelta(minutes=9)))
    name = f"OR_ABI-L2-CMIPF-M6C02_G16_s{start}_e{end}_c{end}_CMI.tif"
    assert time_in_path(name, None) == time.replace(microsecond=0)


@pytest.mark.parametrize(
    "name",
    [
        "20240611015_GOES16-ABI-FD-02-1808x1808.jpg",
        "goes13.2024.061.101500.BAND_01.nc",
        "AHI-CMSK_v1r1_h09_s202403011015000_e202403011024410.nc",
    ],
)
def test_other_names_from_noaa(name):
    assert time_in_path(name, None) == NOON


@pytest.mark.parametrize("text", ["2024-03-01T10:15:26.7Z", "2024-03-01 07:15:00 -3:00"])
def test_a_time_in_the_tags_that_gdal_makes_of_netcdf_attributes(tmp_path, text):
    path = write_raster(tmp_path / "CMI.tif", tags={"NC_GLOBAL#time_coverage_start": text})
    assert slots(path) == [NOON]


@given(
    quarters=st.integers(-47, 56),
    form=st.sampled_from(
        ["{}{}:{:02}", "{}{:02}:{:02}", "{}{}{:02}", "{}{:02}{:02}", "UTC{}{}:{}"]
    ),
    clock=st.sampled_from(["2024-3-1 13:15 ", "2024-03-01T13:15:00.0", "20240301T131500"]),
)
def test_every_spelling_of_a_zone(quarters, form, clock):
    zone = form.format("-" if quarters < 0 else "+", *divmod(15 * abs(quarters), 60))
    origin, zone_text = split_zone(clock + zone)
    assert [float(part) for part in origin.split()[1].split(":")] == [13, 15, 0]
    assert parse_zone(zone_text).utcoffset(None) == quarters * QUARTER


@pytest.mark.parametrize(
    ("since", "minutes"),
    [
        ("2024-03-01 13:15 +3:00", 0),
        ("2024-03-01 13 +3", 15),
        ("2024-03-01 04:45:00 -530", 0),
        ("2024-03-01 -6", 255),
        ("2024-03-01 10:15:00 0:00", 0),
        ("2024-03-01T10:15Z", 0),
    ],
)
def test_the_zone_of_a_time_coordinate_goes_before_the_setting(tmp_path, since, minutes):
    path = saved(tmp_path / "slot.nc", timed([minutes], f"minutes since {since}"))
    assert slots(path, utc_offset_hours=1) == [NOON]


def test_a_zarr_store_is_decoded_as_a_netcdf_file_is(tmp_path):
    cube = timed([0], "minutes since 2024-03-01 13:15 +3:00")
    cube = cube.assign_coords(easting=(("y", "x"), TRUTH))
    packing = {"reflectance": {"dtype": "u2", "scale_factor": 1e-4, "_FillValue": 9}}
    cube.to_zarr(path := tmp_path / "slot.zarr", encoding=packing, consolidated=False)
    assert slots(path, utc_offset_hours=1) == [NOON]
    np.testing.assert_array_equal(read_one(path).values, PACKED)


def test_a_zone_by_name_is_not_dropped_in_silence(tmp_path):
    path = saved(tmp_path / "slot.nc", timed([0], "minutes since 2024-03-01 11:15 CET"))
    assert [finding.code for finding in listed(path).findings] == [Code.SCENE_TIME_ZONE]
    assert slots(path, utc_offset_hours=1) == [NOON]
    assert listed(path, utc_offset_hours=1).findings == ()


@pytest.mark.parametrize(
    ("prefix", "step", "length"),
    [("MSG3", 15, 15), ("MSG3", 60, 15), ("MSG3", 5, 5), ("MET7", 60, 30), ("vis", 10, 10)],
)
def test_names_that_give_the_end_of_the_slot(tmp_path, prefix, step, length):
    starts = [NOON + timedelta(minutes=15 + step * k) for k in range(3)]
    for start in starts:
        write_raster(tmp_path / f"{prefix}_{start + timedelta(minutes=length):%Y%m%d%H%M}.tif")
    assert slots(tmp_path, time_label="end") == starts


def test_the_end_of_a_seviri_scan_is_not_moved_twice(tmp_path):
    assert slots(write_raster(tmp_path / "MSG3_20240301102741.tif"), time_label="end") == [NOON]


def test_a_table_of_slot_ends_keeps_each_value_with_its_slot(tmp_path):
    path = tmp_path / "pixels.csv"
    path.write_text("station_id,time,value\nA,2024-03-01T10:30Z,0.25\nA,2024-03-01T10:45Z,0.5\n")
    assert slots(path, time_label="end") == [NOON, NOON + QUARTER]
    images = read_all(path, sites=(("A", 39, 33),), time_label="end")
    assert [signal(image).item() for image in images] == [0.25, 0.5]


@pytest.mark.parametrize("label", ["start", "end"])
def test_a_file_that_says_which_end_its_times_name_needs_no_setting(tmp_path, label):
    units, starts = "minutes since 2024-03-01 10:15", [NOON, NOON + QUARTER]
    bounded = timed([15, 30], units, bounds="edges")
    bounded["edges"] = ("time", "two"), [[0, 15], [15, 30]]
    named = timed([15, 30], units, long_name="End of the scan")
    spanned = timed([15, 30], units)
    spanned.attrs = {"start_time": "2024-03-01T10:15:09", "end_time": "2024-03-01T10:30:08"}
    for name, cube in {"a": bounded, "b": named, "c": spanned}.items():
        assert slots(saved(tmp_path / f"{name}.nc", cube), time_label=label) == starts
    tagged = write_raster(tmp_path / "v_202403011030.tif", tags={"start_time": str(NOON)})
    assert slots(tagged, time_label=label) == [NOON]


def test_bounds_around_a_slot_do_not_move_it(tmp_path):
    cube = timed([0.0], "minutes since 2024-03-01 10:15", bounds="edges")
    cube["edges"] = ("time", "two"), [[-7.5, 7.5]]
    assert slots(saved(tmp_path / "slot.nc", cube)) == [NOON]


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        ((TRUTH - 0.1) / 1.2, {"scale": "120", "offset": "10"}),
        (1 - TRUTH, {"scale": "-100", "offset": "100"}),
        (PACKED, {"scale_factor": "0.01"}),
    ],
)
def test_scale_tags_on_floats(tiff, values, tags):
    write_raster(tiff, values.astype("f4"), tags=tags)
    assert_shows_the_field(read_one(tiff, unit="percent"))


def test_a_scale_of_nan_marks_a_stretch(tiff):
    write_raster(tiff, TRUTH.astype("f4"), tags={"scale": "nan", "offset": "nan"})
    assert [finding.code for finding in listed(tiff).findings] == [Code.VALUES_STRETCH]


@pytest.mark.parametrize(
    ("dtype", "factor", "fill"),
    [("i2", 1e4, -1), ("i2", 1e4, -99), ("f4", 100, -1), ("f4", 1, -0.01), ("f4", 100, 999),
     ("u2", 1e3, 9999), ("i4", 1e4, -9999), ("f4", 100, -999.9)],
)  # fmt: skip
def test_undeclared_fill_is_blanked_and_listed_in_blocks_lines_and_pixels(
    tiff, dtype, factor, fill
):
    values, lost = (TRUTH * factor).astype(dtype), np.zeros(TRUTH.shape, bool)
    lost[3:12, 5:20] = lost[20] = lost[25, 7] = True
    values[lost] = fill
    image = read_one(write_raster(tiff, values), unit="arbitrary")
    np.testing.assert_array_equal(image.values == MISSING, lost)
    assert image.repairs == (f"{lost.sum()} pixel(s) of the undeclared fill value {fill:g}",)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_noise_around_zero_is_neither_fill_nor_damage(tiff, dtype):
    values = TRUTH * 1000
    values[:15] = np.random.default_rng(0).normal(0.3, 1.5, values[:15].shape)
    values = (np.rint(values) if dtype == "i2" else values).astype(dtype)
    image = read_one(write_raster(tiff, values), unit="arbitrary")
    assert (image.repairs, (image.values == MISSING).sum()) == ((), 0)
    values[20:24] = -40
    image = read_one(write_raster(tiff, values), unit="arbitrary")
    assert (image.values == MISSING).sum() == values[20:24].size


def test_a_series_keeps_the_noise_of_the_night_and_loses_the_fill_of_the_day(tmp_path):
    rows = {"00:00": 0, "00:15": -0.0003, "10:00": 0.4, "10:15": -0.01}
    path = tmp_path / "pixels.csv"
    lines = (f"A,2024-03-01T{clock}Z,{value}\n" for clock, value in rows.items())
    path.write_text("station_id,time,value\n" + "".join(lines))
    images = read_all(path, sites=(("A", 39, 33),))
    values = [signal(image).item() for image in images]
    np.testing.assert_allclose(values, [0, 0, 0.4, np.nan], atol=1e-4)
    assert [len(image.repairs) for image in images] == [0, 0, 0, 1]


@pytest.mark.parametrize(
    "attributes",
    [
        {"units": "W m-2"},
        {"units": "kWh/m^2"},
        {"units": "1", "long_name": "Clear-sky index"},
        {"units": "1", "standard_name": "cloud_binary_mask"},
        {"units": "%", "standard_name": "cloud_area_fraction"},
    ],
)
def test_a_file_that_says_that_it_is_a_product_is_refused(tmp_path, tiff, attributes):
    cube = saved(tmp_path / f"{NAME}.nc", dataset(name="data", **attributes))
    for path in cube, write_raster(tiff, tags=attributes):
        with pytest.raises(InputError, match="what the satellite sees"):
            read_one(path, quantity="counts")


def test_imagery_may_speak_of_irradiance(tmp_path):
    data = dataset(long_name="radiance over the solar irradiance, cloud mask not applied")
    assert_shows_the_field(read_one(saved(tmp_path / f"{NAME}.nc", data), unit="fraction"))
    data = dataset(name="data", long_name="reflectance, by the solar irradiance")
    assert_shows_the_field(read_one(saved(tmp_path / f"{NAME}.nc", data)))


def picture(folder):
    path = write_raster(folder / f"{NAME}.png", driver="PNG", crs=None, transform=None)
    path.with_suffix(".pgw").write_text("\n".join(map(str, (STEP, 0, 0, -STEP, X[0], Y[0]))))
    return path


def assert_is_placed(image):
    np.testing.assert_allclose(signal(image), PACKED, rtol=1e-4)
    assert image.grid.satellite_lon == 0
    lat = pyproj.Proj(GEOS)(X[0], Y[0], inverse=True)[1]
    assert image.grid.coordinates()[0][0, 0] == pytest.approx(lat, abs=1e-4)


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_picture_is_placed_by_its_world_file_and_its_prj(tmp_path, encoding):
    path = picture(tmp_path)
    path.with_suffix(".prj").write_text(pyproj.CRS(GEOS).to_wkt("WKT1_ESRI"), encoding)
    assert_is_placed(read_one(path, crs="EPSG:4326"))


def test_coordinates_with_no_system_ask_for_one(tmp_path):
    bare = dataset(PACKED, units="").drop_vars("geos")
    del bare["reflectance"].attrs["grid_mapping"]
    tiff = write_raster(tmp_path / f"{NAME}.tif", crs=None)
    for path in picture(tmp_path), tiff, saved(tmp_path / f"{NAME}.nc", bare):
        with pytest.raises(UnusableSceneError, match=r"set scenes\.crs"):
            read_one(path)
        with pytest.raises(InputError, match="one of degrees"):
            read_one(path, crs="EPSG:4326")
        with pytest.raises(InputError, match="no system of coordinates"):
            read_one(path, crs="EPSG:0")
        assert_is_placed(read_one(path, crs=GEOS))


def test_a_system_in_the_file_goes_before_the_setting(tiff):
    write_raster(tiff, bands=PERCENT)
    assert_shows_the_field(read_one(tiff, crs="EPSG:4326"))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_image_in_a_group_with_its_axes_in_the_root(tmp_path, suffix):
    whole, path = dataset(), tmp_path / f"{NAME}{suffix}"
    tree = xr.DataTree.from_dict(
        {
            "/": whole.drop_vars("reflectance"),
            "/data/measured": whole[["reflectance"]].drop_vars(["x", "y"]),
            "/data/quality": xr.Dataset({"flags": (("y", "x"), PACKED)}),
        }
    )
    tree.to_netcdf(path) if suffix == ".nc" else tree.to_zarr(path, consolidated=False)
    for variable in None, "reflectance", "/data/measured/reflectance":
        assert_shows_the_field(read_one(path, variable=variable))
    with pytest.raises(InputError, match=r"one of: .*data/measured/reflectance"):
        read_one(path, variable="VIS008")


def test_groups_of_different_sizes_keep_their_own_axes(tmp_path):
    path = tmp_path / f"{NAME}.nc"
    dataset().to_netcdf(path, group="vis_06")
    dataset().isel(x=slice(0, None, 2), y=slice(4, None)).to_netcdf(path, "a", group="vis_08")
    assert read_one(path).values.shape == TRUTH.shape
    assert_shows_the_field(read_one(path, variable="vis_08"))


def test_a_projection_in_an_area_definition(tmp_path):
    terms = "".join(f"    {term[1:].replace('=', ': ')}\n" for term in GEOS.split())
    data = dataset(area=f"msg:\n  projection:\n{terms}    no_defs: null\n    type: crs\n")
    assert_shows_the_field(read_one(saved(tmp_path / f"{NAME}.nc", data.drop_vars("geos"))))


def test_a_real_slot_of_open_climate_fix(real_data):
    path = real_data / "scene-formats" / "202312201200.zarr.zip"
    (scene,) = listed(path, time_label="end").scenes
    image = SceneReader(settings_for(path, "counts")).read(scene)
    pixel = tuple(round(float(axis)) for axis in image.grid.locate(52, -1))
    assert (scene.time, signal(image)[pixel]) == (datetime(2023, 12, 20, 11, 55), 96)
    assert describe_scene(scene, settings_for(path)).variable == "VIS006"
    assert (image.satellite, image.grid.satellite_lon) == ("Meteosat-11", 9.5)


@pytest.mark.parametrize(
    ("name", "content", "remedy"),
    [
        ("H-000-MTP___-MET7________-00_7_057E-000005___-201003011200-C_", b"", "climate record"),
        ("vis_202403011015.grb2", b"", "gdal_translate"),
        ("vis_202403011015", b"GRIB", "gdal_translate"),
    ],
)
def test_a_format_that_is_not_read_names_one_that_is(tmp_path, heliomap, name, content, remedy):
    (tmp_path / name).write_bytes(content + bytes(100))
    assert remedy in listed(tmp_path).rejected[0].text
    assert remedy in heliomap("init", tmp_path).err
