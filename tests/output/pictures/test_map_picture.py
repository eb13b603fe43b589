from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image

from heliomap.config.output import OutputSettings
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.output.pictures import canvas
from heliomap.output.pictures.base_map import (
    MAX_FRAME_SIZE,
    MapFrame,
    MapProjection,
    MapValues,
    base_map,
)
from heliomap.output.pictures.canvas import text_width, wrap_text
from heliomap.output.pictures.geography import load_geography
from heliomap.output.pictures.sheet import draw_map, read_caution
from heliomap.output.pictures.style import MAX_CLASSES, ColourScale, MapStyle, irradiation_style

OPEN_SEA = MapGrid(-30, 59, 0.1, (20, 80))
DENMARK = MapGrid(8, 54.3, 0.1, (35, 75))
VAN = shapely.Point(42.8, 38.6)
DANISH_LANDS = {
    "Jutland": (9.2, 56.1), "Funen": (10.4, 55.3), "Zealand": (11.8, 55.5), "Scania": (13.5, 55.8),
    "Lolland": (11.4, 54.77), "Møn": (12.35, 54.98), "Bornholm": (14.9, 55.13),
    "Langeland": (10.77, 54.92), "Als": (9.9, 54.98),
}  # fmt: skip


@dataclass
class Drawn:
    pixels: np.ndarray
    colours: np.ndarray
    words: str


def drawn(folder, values, grid=OPEN_SEA, name="map", output=None, **more):
    style = irradiation_style(MapStyle(output=OutputSettings(**output or {}), **more), "2024-03")
    draw_map(folder / f"{name}.png", np.broadcast_to(values, grid.shape), grid, style)
    with Image.open(folder / f"{name}.png") as picture:
        assert picture.width == 2480
        assert picture.height <= 3508
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        colours = np.reshape(picture.getpalette(), (-1, 3))
        return Drawn(np.array(picture), colours, picture.text["Description"])


def backgrounds(grid, values, places, boundaries=None, masked=False):
    """What lies under the lines at (lon, lat) places, on a scale with an edge at each integer."""
    base, none = base_map(grid, boundaries, masked, False), np.zeros(grid.shape, bool)
    cells = MapValues(np.broadcast_to(values, grid.shape), none, ~base.inside_cells)
    pixels = base.paint(cells, ColourScale.between((1, 16), "irradiation"))
    x, y = base.frame.to_pixels(*np.transpose(places)).astype(int).T
    return (pixels[y, x] // canvas.SHADES * canvas.SHADES).tolist()


def at_sea(value):
    return canvas.ON_WATER + int(value) * canvas.SHADES


def test_each_cell_shows_its_own_class_at_its_place_and_gaps_tint_no_neighbour():
    grid, random = MapGrid(-40, 40, 1, (12, 10)), np.random.default_rng(1)
    values = random.integers(0, 17, grid.shape) + 0.5
    values[random.random(grid.shape) < 0.2] = np.nan
    centres = [(lon, lat) for lat in grid.lat for lon in grid.lon]
    expected = [canvas.MISSING if np.isnan(value) else at_sea(value) for value in values.flat]
    assert backgrounds(grid, values, centres) == expected
    rims = np.add(centres, 0.45)[np.isfinite(values).ravel()]
    assert set(backgrounds(grid, values * 0 + 9.5, rims)) == {at_sea(9)}


def test_each_large_danish_island_is_its_own():
    lands = [
        shapely.Polygon(area.ring) for area in load_geography(DENMARK.bounds).areas if area.is_land
    ]
    owners = shapely.STRtree(lands).query(shapely.points(list(DANISH_LANDS.values())), "within")[1]
    assert len(set(owners)) == len(owners) == len(DANISH_LANDS)
    the_sound, great_belt, storstrom = (12.7, 55.8), (10.98, 55.4), (11.95, 54.97)
    assert backgrounds(DENMARK, 5.5, [the_sound, great_belt, storstrom]) == [at_sea(5)] * 3
    assert set(backgrounds(DENMARK, 5.5, list(DANISH_LANDS.values()))) == {canvas.ON_LAND + 25}


def test_lakes_are_water_and_borders_stay_ashore():
    world = load_geography((25.5, 35.7, 45, 42.2))
    lake_van = [a.is_land for a in world.areas if shapely.Polygon(a.ring).contains(VAN)]
    assert lake_van == [True, False]
    borders = shapely.MultiLineString(world.borders)
    assert borders.distance(shapely.Point(41.22, 37.07)) < 0.05  # Nusaybin
    assert not borders.intersects(shapely.box(25.6, 36, 28, 39.9))  # the Aegean


def test_neither_the_bounds_nor_the_date_line_are_shores():
    assert load_geography((20, 20, 25, 22)).shores == ()
    chukotka = shapely.MultiLineString(load_geography((170, 60, 180, 72)).shores)
    assert chukotka.distance(shapely.Point(180, 67)) > 1


@pytest.mark.parametrize(
    ("bounds", "definition"),
    [
        ((26, 36, 45, 42), "lcc +lat_1=39 +lat_0=39 +lon_0=35.5"),
        ((-76, -56, -66, -18), "lcc +lat_1=-37 +lat_0=-37 +lon_0=-71"),
        ((34, -4, 42, 4), "merc +lon_0=38"),
        ((-70, -70, 70, 70), "eqc"),
    ],
)
def test_the_projections_are_those_of_proj(bounds, definition):
    places = np.random.default_rng(1).uniform(bounds[:2], bounds[2:], (20, 2)).T
    projection = MapProjection.for_bounds(bounds)
    points = projection.forward(*places)
    np.testing.assert_allclose(points, pyproj.Proj(f"+proj={definition} +R=1")(*places), atol=1e-9)
    np.testing.assert_allclose(projection.inverse(*points), places, atol=1e-9)


def test_north_is_up_and_distances_are_true():
    frame = MapFrame((26, 36, 45, 42), MAX_FRAME_SIZE)
    edirne, van = frame.to_pixels([26.56, 43.38], [41.68, 38.49])
    assert (edirne < van).all()
    km = pyproj.Geod(ellps="WGS84").inv(26.56, 41.68, 43.38, 38.49)[2] / 1000
    assert np.hypot(*edirne - van) * frame.km_per_pixel == pytest.approx(km, rel=0.005)


def test_a_given_range_gives_a_value_one_colour_whatever_else_the_month_holds(tmp_path):
    def colour_in_the_west(east, **output):
        picture = drawn(tmp_path, np.repeat([6.2, east], 40), name=str(east), output=output)
        return picture.colours[picture.pixels[700, 500]].tolist()

    with ThreadPoolExecutor(2) as pool:
        dull, bright = pool.map(
            lambda east: colour_in_the_west(east, colour_range=(4, 20)), [5, 29]
        )
    assert dull == bright
    assert colour_in_the_west(5) != colour_in_the_west(29)


def test_a_scale_fits_a_dull_month_in_round_steps_despite_outliers():
    values = np.append(np.linspace(5.05, 6.95, 1000), [0, 30, np.nan])
    assert ColourScale.fitting(values, "irradiation").edges == tuple(np.arange(50, 71, 2) / 10)
    assert ColourScale.fitting(np.array([-0.4, 2.8]), "anomaly").edges[::6] == (-3, 0, 3)


@given(st.floats(-3000, 3000, width=32), st.floats(0, 3000, width=32))
@example(low=0.0, span=1e-20)
def test_any_scale_rises_holds_its_values_and_fits_the_palette(low, span):
    fitted = ColourScale.fitting(np.repeat([low, low + span], 200), "other")
    slack = np.diff(fitted.edges)[0] / 100
    assert fitted.edges[0] - slack <= low <= low + span <= fitted.edges[-1] + slack
    for scale in (fitted, ColourScale.between((low, low + span + 0.01), "other")):
        assert (np.diff(scale.edges) > 0).all()
        assert 3 <= len(scale.colours) == len(scale.edges) + 1 <= MAX_CLASSES


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISIONS = {
    "usual": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("vision", VISIONS)
def test_lightness_alone_gives_the_order_to_colour_blind_readers(vision):
    def seen(colours):
        rgb = ColourScale.between((-8, 8), colours).colours / 255
        return (((rgb + 0.055) / 1.055) ** 2.4 @ np.transpose(VISIONS[vision])).clip(0, 1)

    luminance = [0.2126, 0.7152, 0.0722]
    below, above = seen("anomaly")[8::-1], seen("anomaly")[9:]
    for darkening in (seen("irradiation"), seen("other"), seen("sunshine")[::-1], below, above):
        assert (np.diff(darkening @ luminance) < 0).all()
    assert (below[:, 2] > below[:, 0]).all()
    assert (above[:, 2] < above[:, 0]).all()


def test_turkish_units_cautions_credits_and_users_text(tmp_path):
    title = r"<b>=1+1$x$ $\nocommand$ {0}"
    output = {"language": "tr", "unit": "kWh/m2", "simulated": True, "title": title}
    output["attributes"] = {"creator_name": "MGM", "licence": "CC-BY-4.0", "DOI": "10.1/{x}"}
    sites = pd.DataFrame({"lat": [60, 10, np.nan], "lon": [-25, 10, np.nan]})
    about = {"caution": "Geçici", "method": "linear", "period": "Mart 2024", "sites": sites}
    words = drawn(
        tmp_path, np.linspace(18, 21.6, 80), output=output, incomplete=True, **about
    ).words
    for expected in (
        "ışınımı, Mart 2024", "kWh/m²", "5,00 – 6,00", "BENZETİM", "Geçici. Eksik", "İstasyon",
        "Kaynak: MGM", "(linear)", "Dönem: Mart 2024", "GSHHG", "Lisans: CC-BY-4.0",
        "DOI: 10.1/{x}", title,
    ):  # fmt: skip
        assert expected in words


@given(st.text("Wi ·ş\n", max_size=300))
def test_text_keeps_within_its_room(text):
    lines = wrap_text(text, 40, 600)
    assert len(lines) <= 3
    assert all(text_width(line.rstrip("…"), 40) <= 600 for line in lines)
    if "…" not in "".join(lines):
        assert "".join(lines).count("W") == text.count("W")


def test_missing_unseen_and_thin_areas_are_told_apart(tmp_path):
    quarter = np.arange(80) // 20
    values = np.where(quarter < 2, np.nan, 20.2)
    picture = drawn(tmp_path, values, unseen=quarter == 0, incomplete=quarter < 3)
    row = picture.pixels[640:760]
    assert (row[:, 400:600] == canvas.BARE_WATER).mean() > 0.95
    assert (row[:, 900:1200] == canvas.MISSING + 2).mean() > 0.1
    assert (row[:, 1400:1700] % canvas.SHADES == 3).mean() > 0.02
    assert not (row[:, 1900:2100] % canvas.SHADES == 3).any()
    assert all(words in picture.words for words in ("No data", "Not mapped", "Days missing"))
    assert "dotted area (50\u00a0%)" in read_caution(tmp_path / "map.png")


@pytest.mark.parametrize(("incomplete", "caution"), [(False, ""), (True, "Incomplete")])
def test_what_holds_for_every_cell_is_said_and_not_dotted(tmp_path, incomplete, caution):
    words = drawn(tmp_path, 20.2, incomplete=incomplete).words
    assert not any(phrase in words for phrase in ("Days missing", "No data", "SIMULATED"))
    assert read_caution(tmp_path / "map.png").partition(":")[0] == caution


def test_the_mask_follows_the_border_through_a_cell_and_calls_nothing_missing(tmp_path):
    grid, values = MapGrid(-30, 59, 2, (1, 4)), np.array([5.5, 5.5, np.nan, np.nan])
    land = Boundaries(("land",), (shapely.box(-30, 59, -27, 61),))
    painted = backgrounds(
        grid, values, [(-27.05, 60.3), (-26.95, 60.3), (-23, 60.3)], land, masked=True
    )
    assert painted == [at_sea(5), canvas.BARE_WATER, canvas.BARE_WATER]
    assert "No data" not in drawn(tmp_path, values, grid, boundaries=land, masked=True).words


@pytest.mark.parametrize(
    ("users", "setting", "shown"),
    [(False, None, True), (False, False, False), (True, None, False), (True, True, True)],
)
def test_the_users_boundaries_replace_the_borders_unless_asked(tmp_path, users, setting, shown):
    grid = MapGrid(24, 21.5, 0.5, (2, 8))  # Egypt meets Sudan along 22° N, far from any shore.
    boundaries = Boundaries(("a",), (shapely.box(24.2, 22.2, 24.4, 22.4),)) if users else None
    picture = drawn(tmp_path, 20, grid, output={"borders": setting}, boundaries=boundaries)
    assert (picture.pixels[300:700, 1500] % canvas.SHADES == 3).any() == shown
    assert ("Country border" in picture.words, "Boundary" in picture.words) == (shown, users)


@pytest.mark.parametrize(
    ("grid", "value"),
    [
        (MapGrid(10, 50, 0.05, (1, 1)), 3),
        (MapGrid(-75, -55, 1, (40, 5)), np.nan),
        (MapGrid(-30, 59, 0.002, (1, 4000)), 0),
        (MapGrid(176, 80, 3, (4, 2)), 1),
    ],
)
def test_a_cell_an_empty_map_a_strip_and_a_grid_past_the_pole_are_drawn(tmp_path, grid, value):
    land = Boundaries(("land",), (shapely.box(-30, 59, -27, 61),))
    long = {"title": "Long words " * 99, "institution": "W" * 999, "simulated": True}
    words = drawn(tmp_path, value, grid, output=long, boundaries=land, caution="Wait " * 99).words
    assert ("No data" in words) == np.isnan(value) != ("This map" in words)


def test_letters_that_the_font_lacks_give_one_warning(tmp_path):
    style = MapStyle(output=OutputSettings(title="Iğdır 北京北"))
    (warning,) = draw_map(tmp_path / "map.png", np.ones(OPEN_SEA.shape), OPEN_SEA, style)
    assert "'北京'" in warning.text
