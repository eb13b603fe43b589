import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.physics.distance import chord_km, distance_km

places = st.tuples(st.floats(-90, 90), st.floats(-180, 360))


@given(places, places)
def test_distance_is_that_of_pyproj_on_the_sphere(start, end):
    metres = pyproj.Geod(a=6371e3, b=6371e3).inv(*start[::-1], *end[::-1])[2]
    assert distance_km(*start, *end) == pytest.approx(metres / 1000, abs=1e-3)


def test_chords_broadcast_and_keep_single_precision():
    lat, lon = np.float32([[0], [90]]), np.float32([0, 180])
    chords = chord_km(lat, lon, np.float32(0), np.float32(0))
    assert chords.dtype == np.float32
    np.testing.assert_allclose(chords, 6371 * np.array([[0, 2], [2**0.5] * 2]), rtol=1e-6)
