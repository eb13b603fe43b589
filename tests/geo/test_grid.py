import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from heliomap.geo.grid import Grid, Mesh, Projection, Sites
from heliomap.scenes.readers.georeference import ControlPoints, find_window, fit_control_points
from heliomap.scenes.readers.raw_scene import Encoding, pack
from heliomap.scenes.scene import MISSING
from tests.scenes.scene_files import GEOS, LAT, LON, SHAPE, STEP, X, Y

ROWS, COLUMNS = np.indices(SHAPE)
POINTS = ControlPoints(
    "t", ("",) * 20, *(array[::9, ::10].ravel() for array in (ROWS, COLUMNS, LAT, LON))
)
GRIDS = {
    "projection": Grid.whole(Projection(GEOS, (STEP, 0, X[0], 0, -STEP, Y[0])), SHAPE),
    "mesh": Grid.whole(Mesh(LAT, LON), SHAPE),
    "polynomial": Grid.whole(fit_control_points(POINTS).placement, SHAPE),
}
DISC = Grid.whole(Projection(GEOS, (28e3, 0, -5.586e6, 0, -28e3, 5.586e6)), (400, 400))
DISC_MESH = Grid.whole(Mesh(*DISC.coordinates()), DISC.shape)


@pytest.mark.parametrize("kind", GRIDS)
def test_locate_undoes_coordinates(kind):
    grid = GRIDS[kind].part(slice(20, 3, -1), slice(5, 40))
    lat, lon = grid.coordinates()
    np.testing.assert_allclose(lat, LAT[20:3:-1, 5:40], atol=1e-3)
    np.testing.assert_allclose(grid.locate(lat, lon), np.indices(grid.shape), atol=1e-3)
    np.testing.assert_allclose(grid.coordinates(slice(2, 4))[1], lon[2:4], atol=1e-5)
    outside = [LAT[2, 10], -39, 39, np.nan], [LON[2, 10], 32, -150, 32]
    assert np.isnan(grid.locate(*outside)).all()


@pytest.mark.parametrize("kind", [*GRIDS, "sites"])
def test_saved_grids_come_back_the_same(tmp_path, kind):
    sites = Grid.whole(Sites(("007", "Çan"), np.array([39.0, 40]), np.array([32.0, 27])), (1, 2))
    grid = GRIDS[kind].part(slice(None, None, -1), slice(3, 9)) if kind in GRIDS else sites
    grid.save(tmp_path / "grid")
    loaded = Grid.load(tmp_path / "grid")
    for name in ("key", "shape", "station_ids", "satellite_lon"):
        assert getattr(loaded, name) == getattr(grid, name)
    np.testing.assert_array_equal(loaded.coordinates(), grid.coordinates())


def test_the_key_tells_half_a_pixel():
    shifted = Grid.whole(Projection(GEOS, (STEP, 0, X[0] + 1500, 0, -STEP, Y[0])), SHAPE)
    assert GRIDS["projection"].key == GRIDS["mesh"].key != shifted.key


def test_a_mesh_locates_as_its_projection_does_over_a_whole_disc():
    assert np.isnan(DISC.coordinates()[0][0, 0])
    lat, lon = np.meshgrid(np.linspace(-55, 55, 23), np.linspace(-55, 55, 23))
    np.testing.assert_allclose(DISC_MESH.locate(lat, lon), DISC.locate(lat, lon), atol=0.05)


@given(st.integers(-100, 60), st.integers(-60, 50), st.integers(45, 120), st.integers(5, 38))
def test_a_window_holds_every_pixel_of_the_region_up_to_the_limb(west, south, width, height):
    lat, lon = DISC_MESH.coordinates()
    inside = (lat >= south) & (lat <= south + height) & (lon >= west) & (lon <= west + width)
    window = find_window("disc", DISC, (west, south, west + width, south + height))
    assert inside[window.rows, window.columns].sum() == inside.sum() > 0


@given(arrays(float, 30, elements=st.floats(0.05, 1)), st.sampled_from([1e-3, 1, 100, 1e6]))
def test_floats_of_any_scale_survive_16_bits(values, size):
    stored = np.array([[*values * size, 0, np.nan, np.inf, -999 * size, 9.97e36]])
    packed, scale, offset = pack(stored, Encoding())
    np.testing.assert_allclose(packed[0, :30] * scale + offset, values * size, atol=2e-5 * size)
    assert packed[0, 30:].tolist() == [0, *[MISSING] * 4]


def test_noise_below_zero_is_dark_but_not_a_dropped_pixel():
    assert pack(np.array([[-0.001, 0.5]]), Encoding())[0][0, 0] == 1
    assert pack(np.array([[-10, 5000, -999]], "i2"), Encoding())[0].tolist() == [[1, 5000, MISSING]]
