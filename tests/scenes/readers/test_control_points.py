import re

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

from heliomap.errors import InputError
from heliomap.scenes.readers.georeference import ControlPoints, fit_control_points
from tests.scenes.scene_files import (
    GEOS,
    LAT,
    LON,
    NAME,
    PACKED,
    assert_shows_the_field,
    listed,
    read_one,
    write_raster,
)

PIXELS = [(row, column) for row in (0, 9, 18, 29) for column in (0, 11, 20, 33, 43)]
ROWS = [f"{c},{r},{LAT[r, c]:.5f},{LON[r, c]:.5f}" for r, c in PIXELS]
BYTES = (PACKED // 40).astype("uint8")


@pytest.fixture
def picture(tmp_path):
    return write_raster(tmp_path / f"{NAME}.png", BYTES, driver="PNG", crs=None, transform=None)


def table(picture, rows=ROWS, header="column,row,lat,lon"):
    path = picture.with_name("points.csv")
    path.write_text("\n".join([header, *rows]))
    return {"control_points": path, "quantity": "counts"}


def assert_placed(image):
    assert (image.values == BYTES).all()
    np.testing.assert_allclose(image.grid.coordinates(), (LAT, LON), atol=1e-3)


def test_a_picture_is_placed_by_a_table(picture):
    assert_placed(read_one(picture, **table(picture)))
    (note,) = listed(picture, **table(picture)).notes
    assert re.search(r"20 control points fit a \w+-order polynomial .* 0\.0\d pixels", note)


def test_gdals_words_count_from_the_corner(picture):
    rows = [f"{c + 0.5},{r + 0.5},{LAT[r, c]},{LON[r, c]}" for r, c in PIXELS]
    assert_placed(read_one(picture, **table(picture, rows, "pixel,line,lat,lon")))


@pytest.mark.parametrize("bad", ["20,9,32.5,39.1", "20,90,39.1,32.5", "20,9,39.7,32.5"])
def test_a_bad_point_is_named_and_left_out(picture, bad):
    more = table(picture, [*ROWS[:7], bad, *ROWS[8:]])
    assert "line 9 is" in listed(picture, **more).warnings[0]
    assert_placed(read_one(picture, **more))


@pytest.mark.parametrize(
    ("rows", "header", "message"),
    [
        (ROWS[:3], "column,row,lat,lon", "there are 3 control points"),
        (ROWS[:5], "column,row,lat,lon", "one line"),
        (ROWS, "row,column,lat,lon", "not swapped"),
        ([*ROWS, "3,4,,32"], "column,row,lat,lon", "line 22, column lat"),
        (ROWS, "column,row,north,east", "no line names the columns"),
        ([f"{i * 7 % 44},{i * i % 30},{i % 5},{i % 7}" for i in range(20)], "x,y,lat,lon", "rms"),
    ],
)
def test_a_table_that_cannot_place_the_picture(picture, rows, header, message):
    with pytest.raises(InputError, match=message):
        read_one(picture, **table(picture, rows, header))


@pytest.mark.parametrize("crs", ["EPSG:4326", GEOS])
def test_points_inside_a_geotiff_that_is_south_up(tmp_path, crs):
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    points = [
        GroundControlPoint(29 - r + 0.5, c + 0.5, *project(LON[r, c], LAT[r, c])) for r, c in PIXELS
    ]
    path = write_raster(
        tmp_path / f"{NAME}.tif", PACKED[::-1] / 1e4, gcps=points, crs=crs, transform=None
    )
    assert_shows_the_field(read_one(path, unit="fraction"))
    assert "20 control points" in listed(path).notes[0]


def over_turkey(seed):
    """20 points on 7 km pixels, picked with an error of 1.3 pixels rms."""
    random = np.random.default_rng(seed)
    lat, lon = (
        axis.ravel() for axis in np.meshgrid(np.linspace(36, 42, 4), np.linspace(26, 45, 5))
    )
    lat, lon = lat + random.normal(0, 0.4, 20), lon + random.normal(0, 0.8, 20)
    x, y = pyproj.Proj(GEOS)(lon, lat)
    exact = np.array([-y, x]) / 7000
    return exact, exact + random.normal(0, 0.92, (2, 20)), lat, lon


@given(st.integers(0, 1000))
def test_ordinary_picking_errors_are_averaged_and_two_blunders_are_found(seed):
    exact, picked, lat, lon = over_turkey(seed)
    picked[0, 6] += 25
    picked[1, 13] -= 40
    fit = fit_control_points(
        ControlPoints("t", tuple(f"<{i}>" for i in range(20)), *picked, lat, lon)
    )
    assert {"<6>", "<13>"} <= set(re.findall(r"<\d+>", " ".join(fit.warnings)))
    assert len(fit.warnings) <= 3
    assert np.sqrt(np.mean(np.sum((fit.placement.position(lat, lon) - exact) ** 2, 0))) < 1.6
