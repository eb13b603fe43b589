from datetime import datetime, timedelta

import numpy as np
import pyproj
import pytest
import xarray as xr

from heliomap.errors import InputError
from heliomap.scenes.readers import cf
from heliomap.scenes.reading import SceneReader, describe_scene
from heliomap.scenes.scene import UnusableSceneError
from tests.scenes.scene_files import (
    GEOS,
    HEIGHT,
    LAT,
    LON,
    NAME,
    NOON,
    PACKED,
    TRANSFORM,
    TRUTH,
    X,
    Y,
    assert_shows_the_field,
    dataset,
    field,
    listed,
    read_all,
    read_one,
    settings_for,
    signal,
    write_raster,
)

BOUNDS = (32.2, 38.8, 32.8, 39.2)
CUBE = TRUTH + 0.01 * np.arange(6)[:, None, None]


def in_unit(unit, size):
    return dataset().assign_coords(
        x=("x", X / size, {"units": unit}), y=("y", Y / size, {"units": unit})
    )


def by_mesh(data):
    data = data.drop_vars(["x", "y", "geos"])
    return data.assign_coords(latitude=(("y", "x"), LAT), longitude=(("y", "x"), LON))


def with_mapping(**attributes):
    return dataset().assign(geos=((), 0, attributes))


def by_transform(transform):
    return with_mapping(spatial_ref=GEOS, GeoTransform=transform).drop_vars(["x", "y"])


LAYOUTS = {
    "plain": dataset,
    "radians": lambda: in_unit("radian", HEIGHT),
    "kilometres": lambda: in_unit("km", 1000),
    "float32 axes": lambda: dataset().assign_coords(x=X.astype("f4"), y=Y.astype("f4")),
    "south up, east left": lambda: dataset().isel(x=slice(None, None, -1), y=slice(None, None, -1)),
    "transposed": lambda: dataset().transpose("x", "y"),
    "a band of one": lambda: dataset().assign(
        reflectance=dataset().reflectance.expand_dims("band")
    ),
    "wkt": lambda: with_mapping(spatial_ref=pyproj.CRS(GEOS).to_wkt()),
    "proj text": lambda: dataset().drop_vars("geos").assign_attrs(proj4=GEOS),
    "GDAL's transform": lambda: by_transform(" ".join(map(str, TRANSFORM.to_gdal()))),
    "transform with commas": lambda: by_transform(", ".join(map(str, TRANSFORM.to_gdal()))),
    "transform in brackets": lambda: by_transform(str(list(map(float, TRANSFORM.to_gdal())))),
    "transform as numbers": lambda: by_transform(np.array(TRANSFORM.to_gdal())),
    "2-D": lambda: by_mesh(dataset()),
    "2-D flipped": lambda: by_mesh(dataset()).isel(y=slice(None, None, -1)),
    "2-D transposed": lambda: by_mesh(dataset()).transpose("x", "y"),
    "2-D transposed, nameless": lambda: by_mesh(dataset()).transpose("x", "y").rename(x="i", y="j"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_geotiffs_pixels(tmp_path, layout):
    LAYOUTS[layout]().to_netcdf(tmp_path / f"{NAME}.nc")
    image = read_one(tmp_path / f"{NAME}.nc", bounds=BOUNDS)
    reference = read_one(write_raster(tmp_path / f"{NAME}.tif"), bounds=BOUNDS)
    assert_shows_the_field(image)
    assert image.grid.key == reference.grid.key
    np.testing.assert_allclose(
        image.grid.locate(39, 32.5), reference.grid.locate(39, 32.5), atol=0.01
    )


@pytest.mark.parametrize(
    "lat", [np.linspace(38, 40, 21), np.linspace(40, 38, 21), 38 + np.linspace(0, 1.4, 21) ** 2]
)
def test_latitude_and_longitude_axes(tmp_path, lat):
    lon = np.linspace(31, 34, 25)
    values = (("lon", "lat"), field(lat, lon[:, None]), {"units": "1"})
    xr.Dataset({"vis": values}, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / f"{NAME}.nc")
    assert_shows_the_field(read_one(tmp_path, bounds=BOUNDS))


def test_rotated_pole(tmp_path):
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 51.0,
        "grid_north_pole_longitude": -147.0,
    }
    axis = np.linspace(-1, 1, 21)
    variables = {"vis": (("rlat", "rlon"), TRUTH[:21, :21]), "pole": ((), 0, mapping)}
    xr.Dataset(variables, {"rlat": axis, "rlon": axis}).to_netcdf(tmp_path / f"{NAME}.nc")
    np.testing.assert_allclose(read_one(tmp_path).grid.locate(39, 33), (10, 10), atol=1e-3)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (PACKED.astype("i2"), {"scale_factor": 0.01, "units": "%", "missing_value": -7}),
        (PACKED.astype("i2"), {"scale_factor": 1e-4, "valid_range": np.array([0, 9000], "i2")}),
        (PACKED.astype("i2"), {"scale_factor": 1e-4, "valid_min": 0.0, "valid_max": 1.2}),
        ((PACKED * 8).view("i2"), {"scale_factor": 1.25e-5, "_Unsigned": "true", "_FillValue": -7}),
    ],
)
def test_packed_values(tmp_path, values, attributes):
    values, expected = values.copy(), TRUTH.copy()
    values[2, 3], expected[2, 3] = -7, np.nan
    dataset(values, **attributes).to_netcdf(tmp_path / f"{NAME}.nc")
    np.testing.assert_allclose(signal(read_one(tmp_path)), expected, atol=1e-4)


SAVERS = {
    "netcdf4": lambda data, path: data.to_netcdf(path / "cube_202403011015.nc"),
    "classic": lambda data, path: data.to_netcdf(path / "cube.nc", format="NETCDF3_CLASSIC"),
    "time last": lambda data, path: data.transpose("y", "x", "time").to_netcdf(path / "cube.nc"),
    "zarr 2": lambda data, path: data.to_zarr(path / "cube.zarr", zarr_format=2),
    "zarr 3": lambda data, path: data.to_zarr(path / "cube", zarr_format=3, consolidated=False),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_cubes(tmp_path, saver):
    values = CUBE.copy()
    values[:, 0, 0] = np.nan
    data = dataset(values)
    data.reflectance.encoding = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": 77}
    SAVERS[saver](data, tmp_path)
    times = [scene.time for scene in listed(tmp_path).scenes]
    assert times == [NOON + timedelta(minutes=15 * step) for step in range(6)]
    np.testing.assert_allclose([signal(image) for image in read_all(tmp_path)], values, atol=1e-4)


def test_a_cube_is_opened_a_few_times_and_again_when_it_changes(tmp_path, monkeypatch):
    opens, open_dataset = [], cf.open_dataset
    monkeypatch.setattr(cf, "open_dataset", lambda path: opens.append(path) or open_dataset(path))
    for level in (0.0, 0.1):
        dataset(np.stack([TRUTH + level] * 20)).to_netcdf(tmp_path / "cube.nc")
        opens.clear()
        np.testing.assert_allclose(signal(read_all(tmp_path)[-1]), TRUTH + level, atol=1e-4)
        assert len(opens) == 3


def test_a_damaged_chunk_costs_one_scene(tmp_path):
    encoding = {"reflectance": {"chunks": (1, *TRUTH.shape)}}
    dataset(CUBE).to_zarr(tmp_path / "cube.zarr", zarr_format=2, encoding=encoding)
    (tmp_path / "cube.zarr/reflectance/2.0.0").write_bytes(b"not a chunk, but longer than a header")
    scenes, reader = listed(tmp_path).scenes, SceneReader(settings_for(tmp_path), None, ())
    with pytest.raises(UnusableSceneError, match="damaged"):
        reader.read(scenes[2])
    np.testing.assert_allclose(signal(reader.read(scenes[3])), CUBE[3], atol=1e-4)


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("days since 2024-03-01", [615 / 1440, 630 / 1440 - 1e-9]),
        ("minutes since 2024-03-01 13:15:00 +03:00", [0, 15]),
        ("nanoseconds since 2024-03-01 10:15:09.123456789", [0, 900 * 10**9]),
        ("hours since 1900-01-01", [1088410.25, 1088410.5]),
    ],
)
def test_time_units(tmp_path, units, values):
    data = dataset(CUBE[:2]).assign_coords(time=("time", values, {"units": units}))
    data.to_netcdf(tmp_path / "cube.nc")
    assert [scene.time for scene in listed(tmp_path).scenes] == [NOON, datetime(2024, 3, 1, 10, 30)]


def test_unordered_repeated_and_missing_times(tmp_path):
    minutes = ("time", [30, 0, 30, np.nan], {"units": "minutes since 2024-03-01 10:15"})
    dataset(CUBE[:4]).assign_coords(time=minutes).to_netcdf(tmp_path / "cube.nc")
    catalogue = listed(tmp_path)
    assert [scene.position for scene in catalogue.scenes] == [1, 0]
    assert sorted(rejection.place for rejection in catalogue.rejected) == [
        "2024-03-01 10:45",
        "image 4",
    ]


def test_a_cube_without_times_asks_for_them(tmp_path):
    dataset(CUBE).drop_vars("time").to_netcdf(tmp_path / f"{NAME}.nc")
    with pytest.raises(InputError, match="runs along time, which has no times"):
        listed(tmp_path)


def test_metadata_go_before_a_name_that_disagrees(tmp_path):
    for hour in (10, 11):
        data = dataset().assign_attrs(time_coverage_start=f"2024-03-01T{hour}:15:00Z")
        data.to_netcdf(tmp_path / f"made_20250101{hour}00.nc")
    assert [scene.time for scene in listed(tmp_path).scenes] == [NOON, NOON + timedelta(hours=1)]


def test_data_tailor(tmp_path):
    radiance = TRUTH * 65.2656 / np.pi * 1.0165
    data = dataset(radiance, "channel_1", units="")
    data["channel_2"] = data.channel_1.copy(data=radiance * 73.1692 / 65.2656)
    data.attrs["EPCT_product_name"] = "MSG4-SEVI-MSG15-0100-NA-20240301102742.846000000Z-NA"
    data.to_netcdf(tmp_path / "HRSEVIRI_20240301T101510Z_20240301T102742Z_epct_34b8524d_PC.nc")
    (scene,) = listed(tmp_path).scenes
    metadata = describe_scene(scene, settings_for(tmp_path))
    assert scene.time == NOON
    assert (metadata.variable, metadata.quantity) == ("channel_1", "radiance")
    for variable in (None, "VIS008", "channel_2"):
        image = read_one(tmp_path, quantity="radiance", variable=variable)
        assert image.satellite == "Meteosat-11"
        assert_shows_the_field(image)


def test_channels_along_a_dimension(tmp_path):
    data = dataset(CUBE[:2])
    stacked = xr.concat([data.reflectance * 0, data.reflectance], "channel").transpose(
        ..., "channel"
    )
    data["reflectance"] = stacked.assign_coords(channel=["IR_016", "VIS006"])
    data.reflectance.attrs = {"units": "1"}
    data.to_netcdf(tmp_path / "cube.nc")
    assert_shows_the_field(read_all(tmp_path)[0])


def test_which_variable(tmp_path):
    data = dataset(name="a", units="%")
    data["solar_zenith"] = (("y", "x"), TRUTH, {"units": "degree"})
    data.to_netcdf(tmp_path / f"{NAME}.nc")
    assert describe_scene(listed(tmp_path).scenes[0], settings_for(tmp_path)).variable == "a"
    data.assign(b=data.a).to_netcdf(tmp_path / f"{NAME}.nc")
    with pytest.raises(InputError, match="one of: a, solar_zenith, b"):
        read_one(tmp_path)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_one_bad_scene(tmp_path, form):
    for hour in (10, 11):
        path = tmp_path / f"vis_20240301{hour}00.nc"
        dataset().to_netcdf(path, format=form)
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises(UnusableSceneError, match="truncated"):
        SceneReader(settings_for(tmp_path), None, ()).read(listed(tmp_path).scenes[1])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dataset().drop_vars("geos"), UnusableSceneError, "does not say where"),
        (lambda: with_mapping(grid_mapping_name="geostationary"), InputError, "incomplete"),
    ],
)
def test_an_unplaced_file_says_what_to_add(tmp_path, make, error, message):
    make().to_netcdf(tmp_path / f"{NAME}.nc")
    with pytest.raises(error, match=message):
        read_one(tmp_path)


@pytest.mark.parametrize("scale", [0.0, np.nan, "one"])
def test_a_scale_that_is_no_factor_costs_only_its_scene(tmp_path, scale):
    dataset(scale_factor=scale).to_netcdf(tmp_path / f"{NAME}.nc")
    with pytest.raises(UnusableSceneError, match="scale"):
        read_one(tmp_path)


def test_one_file_without_the_channel_costs_only_its_scene(tmp_path):
    for name, time in (("IR_108", "1015"), ("VIS006", "1030")):
        dataset(name=name).to_netcdf(tmp_path / f"vis_20240301{time}.nc")
    reader = SceneReader(settings_for(tmp_path, variable="VIS006"))
    lacking, whole = listed(tmp_path, variable="VIS006").scenes
    assert_shows_the_field(reader.read(whole))
    with pytest.raises(UnusableSceneError, match="lacks the VIS006"):
        reader.read(lacking)


def test_a_zarr_stores_variables_are_listed_in_the_order_of_their_names(tmp_path):
    images = xr.Dataset(dict.fromkeys("dbca", (("y", "x"), TRUTH)))
    groups = {"/": dataset()} | dict.fromkeys("srqp", images)
    xr.DataTree.from_dict(groups).to_zarr(path := tmp_path / f"{NAME}.zarr", consolidated=False)
    (scene,) = listed(path).scenes
    expected = ("reflectance", *(f"{group}/{name}" for group in "pqrs" for name in "abcd"))
    assert describe_scene(scene, settings_for(path)).variables == expected


@pytest.mark.parametrize(
    "transform", ["a b c d e f", "25,0 0,05 0 43,0 0 -0,05", "nan 1 0 0 0 -1", "0 0 0 0 0 0"]
)
def test_an_unusable_transform_counts_as_no_georeference(tmp_path, transform):
    by_transform(transform).to_netcdf(path := tmp_path / f"{NAME}.nc")
    with pytest.raises(UnusableSceneError, match="does not say where its pixels lie"):
        read_one(path, bounds=BOUNDS)


@pytest.mark.parametrize("lon_count", [40, 50])
def test_longitudes_may_run_along_the_first_dimension(tmp_path, lon_count):
    lat, lon = 40 - 0.05 * np.arange(40), 31.5 + 0.05 * np.arange(lon_count)
    values = field(*np.meshgrid(lat, lon))
    for dims, stored in (("j", "i"), values.T), (("i", "j"), values):
        variables = {"reflectance": (dims, stored, {"units": "1"})}
        data = xr.Dataset(variables, {"lon": ("i", lon), "lat": ("j", lat)})
        data.to_netcdf(path := tmp_path / f"{dims[0]}_{NAME}.nc")
        image = read_one(path, bounds=BOUNDS)
        np.testing.assert_allclose(signal(image), field(*image.grid.coordinates()), atol=2e-4)
