from datetime import datetime

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.geo.grid import Grid, Projection, Sites
from heliomap.geo.resampling import MAX_SAMPLE_PIXELS, sample_pixels
from heliomap.physics import sun
from heliomap.scenes.qc.screening import screen
from heliomap.scenes.scene import MISSING, Image, UnusableSceneError

NOON, DUSK, NIGHT = (datetime(2024, 3, 20, hour) for hour in (10, 16, 22))
SHAPE = (40, 200)
DEGREES = pyproj.CRS(4326).to_wkt()
ANATOLIA = Grid.whole(Projection(DEGREES, (0.1, 0, 25, 0, -0.1, 41), 35), SHAPE)


def full_disc(side=300):
    crs, step = pyproj.CRS("+proj=geos +h=35785831").to_wkt(), 11e6 / side
    return Grid.whole(Projection(crs, (step, 0, -5.5e6, 0, -step, 5.5e6), 0), (side, side))


def clouds(shape=SHAPE, seed=0):
    """Ten-bit counts that vary smoothly from 150 to 650, with a little noise."""
    row, column = np.indices(shape)
    waves = 400 + 250 * np.sin(row / 9) * np.cos(column / 13)
    return (waves + np.random.default_rng(seed).normal(0, 3, shape)).astype(np.uint16)


def image(values, grid=ANATOLIA, unit="counts", scale=1.0, offset=0.0):
    return Image(values, scale, offset, unit, grid, np.zeros(len(values)))


def blanked(screened):
    return screened.values == MISSING


@given(seed=st.integers(0, 1000), hole=st.booleans())
def test_a_clean_scene_is_not_even_copied(seed, hole):
    values = clouds(seed=seed)
    if hole:
        values[3:9] = values[:, :20] = MISSING
    clean = image(values)
    assert screen(clean, NOON) is clean


@pytest.mark.parametrize(
    ("where", "value", "repair"),
    [
        (np.s_[10:13], 0, "3 dropped lines"),
        (np.s_[5:15, 20:50], 0, "300 pixels of 0 in daylight"),
        (np.s_[7, 7], 0, "1 pixel of 0 in daylight"),
        (np.s_[0], 1023, "1 saturated or stuck line"),
        (np.s_[20:22], 900, "2 saturated or stuck lines"),
        (np.s_[30], 51, "1 saturated or stuck line"),
        (np.s_[12, 40:140], 1023, "100 saturated pixels (damage, or graphics burnt in)"),
    ],
)
def test_damage_is_blanked_and_named_and_nothing_else(where, value, repair):
    values, damaged = clouds(), np.zeros(SHAPE, dtype=bool)
    values[where], damaged[where] = value, True
    before = values.copy()
    screened = screen(image(values), NOON)
    assert screened.repairs == (repair,)
    np.testing.assert_array_equal(screened.values, np.where(damaged, MISSING, before))
    np.testing.assert_array_equal(values, before)


def test_count_zero_is_found_behind_a_calibration_offset():
    values = clouds()
    values[4] = 0
    screened = screen(image(values, unit="fraction", scale=0.001, offset=-0.051), NOON)
    assert screened.repairs == ("1 dropped line",)


def test_a_stored_zero_that_stands_for_some_light_is_kept():
    values = clouds() - clouds().min()
    stretched = image(values, unit="fraction", scale=0.001, offset=0.05)
    assert screen(stretched, NOON) is stretched


def test_cloud_that_reaches_the_top_of_eight_bits_is_kept():
    values = np.minimum(clouds() // 2, 255)
    assert (values == 255).mean() > 0.1
    assert not blanked(screen(image(values), NOON)).any()


def test_even_fields_are_no_stuck_lines():
    values = np.full(SHAPE, 100, np.uint16)
    values[10:14], values[20:30, 50:90] = 700, 600
    assert not blanked(screen(image(values), NOON)).any()


@pytest.mark.parametrize(("level", "kept"), [(900, True), (100, True), (51, False), (1023, False)])
def test_a_broad_even_band_is_weather_unless_black_or_saturated(level, kept):
    values = clouds()
    values[:15] = level
    assert blanked(screen(image(values), NOON)).sum() == (0 if kept else 15 * SHAPE[1])


@pytest.mark.parametrize(("level", "kept"), [(10_000, True), (15_000, False)])
def test_an_even_cloud_may_reflect_all_light_but_no_more(level, kept):
    values = clouds()
    values[:, :100] = level
    screened = screen(image(values, unit="fraction", scale=1e-4), NOON)
    assert blanked(screened).any() != kept


def test_the_night_side_and_a_glaring_twilight_are_no_damage():
    height = sun.cos_zenith(np.datetime64(DUSK), *ANATOLIA.coordinates())
    values = np.where(height > 0, clouds() * 40, 0).astype(np.uint16)
    assert 0.2 < (values == 0).mean() < 0.8
    assert values.max() > 20_000
    dusk = image(values, unit="fraction", scale=1e-4)
    assert screen(dusk, DUSK) is dusk


def test_count_zero_is_missing_by_night_too_but_no_damage():
    values = np.full(SHAPE, 51, np.uint16)
    values[:, :5] = 0
    screened = screen(image(values), NIGHT)
    assert (blanked(screened).sum(), screened.repairs) == (200, ())


def test_space_beside_the_disc_is_no_damage():
    grid = full_disc()
    space = np.isnan(grid.coordinates()[0])
    values = np.where(space, 0, clouds(grid.shape)).astype(np.uint16)
    screened = screen(image(values, grid), NOON)
    assert screened.repairs == ()
    np.testing.assert_array_equal(blanked(screened), space)


@pytest.mark.parametrize(
    ("value", "time", "reason"),
    [
        (MISSING, NOON, "empty"),
        (0, NOON, "every value is 0, in daylight"),
        (0, NIGHT, r"every value is 0 \(night\)"),
        (1023, NOON, "saturated"),
    ],
)
def test_a_scene_with_nothing_in_it_is_unusable(value, time, reason):
    with pytest.raises(UnusableSceneError, match=reason):
        screen(image(np.full(SHAPE, value, np.uint16)), time)


def test_an_even_black_is_damage_only_by_day():
    black = image(np.ones(SHAPE, np.uint16), unit="fraction", scale=1e-4)
    assert screen(black, NIGHT) is black
    with pytest.raises(UnusableSceneError, match="even black"):
        screen(black, NOON)


def test_in_a_pixel_series_a_zero_is_missing_and_the_top_value_is_cloud():
    names = tuple(f"S{number}" for number in range(20))
    grid = Grid.whole(Sites(names, np.full(20, 39.0), np.linspace(30, 35, 20)), (1, 20))
    values = np.array([[0, MISSING, 40] + [255] * 17], np.uint16)
    screened = screen(image(values, grid, "unstated", 1 / 255), NOON)
    assert screened.values.tolist() == [[MISSING, MISSING, 40] + [255] * 17]
    assert [axis.tolist() for axis in sample_pixels(grid)] == [[0] * 20, list(range(20))]


@given(rows=st.integers(1, 400), columns=st.integers(1, 400))
def test_the_sampled_pixels_are_few_distinct_and_inside(rows, columns):
    row, column = sample_pixels(Grid.whole(ANATOLIA.placement, (rows, columns)))
    assert min(rows * columns, MAX_SAMPLE_PIXELS) / 2 <= len(set(zip(row, column, strict=True)))
    assert len(row) <= MAX_SAMPLE_PIXELS
    assert row.max() < rows
    assert column.max() < columns


def test_the_sampled_pixels_lie_on_the_disc():
    lat, _ = full_disc().at(*sample_pixels(full_disc()))
    assert np.isfinite(lat).all()
    assert len(lat) > 100
