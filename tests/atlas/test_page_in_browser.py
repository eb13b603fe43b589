import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heliomap.atlas import page as page_module
from heliomap.atlas.command import publish_atlas
from heliomap.geo.map_grid import MapGrid
from tests.atlas.monthly_files import AWKWARD, GRID, write_month, write_settings
from tests.report.test_page_in_browser import browser  # noqa: F401


@contextmanager
def opened(browser, path):  # noqa: F811
    """The page from disk. It may neither ask for anything else nor complain."""
    # With the page's own policy off, a request for outside content would really be made.
    page, faults = browser.new_page(bypass_csp=True, reduced_motion="reduce"), []

    def gate(route):
        if route.request.url.startswith(path.as_uri()):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    page.route("**/*", gate)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def folder(three_years):
    return three_years[0] / "atlas"


@pytest.fixture(scope="module")
def page(browser, folder):  # noqa: F811
    with opened(browser, folder / "index.html") as page:
        yield page


def text(page, selector):
    page.wait_for_selector("#explorer[aria-busy=false]")
    return page.text_content(selector)


def value(page):
    return float(text(page, "#value").replace(",", "").replace("−", "-"))


def choose(page, layer, period, year=None):
    page.check(f"#layers [value={layer}]")
    if year:
        page.select_option("#year", year)
    page.check(f"#periods [value='{period}']")


def go_to(page, place):
    page.fill("#coordinates", place)
    page.press("#coordinates", "Enter")


def click_at(page, lat, lon):
    west, south, east, north = GRID.bounds
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("canvas.cells").bounding_box()
    page.mouse.click(
        box["x"] + box["width"] * (lon - west) / (east - west),
        box["y"] + box["height"] * (north - lat) / (north - south),
    )


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    return pd.read_csv(download.value.path(), dtype={"period": str}, index_col="period")


def load(folder, name="normals.nc"):
    return xr.load_dataset(folder / name, decode_timedelta=False)


@pytest.mark.parametrize(
    ("choice", "name", "when", "last_digit", "lat", "lon"),
    [
        (("irradiation", "year"), "ghi_annual_total", {}, 1, 39.9, 34.9),
        (("irradiation", "02"), "ghi", {"month": 2}, 0.01, 37.1, 31.05),
        (("sunshine", "07"), "sunshine_duration", {"month": 7}, 0.01, 38.45, 32.55),
        (("spread", "11"), "ghi_std", {"month": 11}, 0.01, 37.6, 34.2),
        (("years", "08"), "year_count", {"month": 8}, 0, 38.2, 30.7),
        (("anomaly", "06", "2023"), "ghi_anomaly_pct", {"time": "2023-06-01"}, 0.1, 39.2, 33.1),
    ],
)
def test_a_click_gives_the_files_value(page, folder, choice, name, when, last_digit, lat, lon):
    field = load(folder, "anomalies.nc" if "time" in when else "normals.nc")[name].sel(when)
    choose(page, *choice)
    click_at(page, lat, lon)
    expected = field.sel(lat=lat, lon=lon, method="nearest").item()
    assert value(page) == pytest.approx(expected, abs=last_digit * 0.501)


def test_the_map_is_painted_north_up_in_the_legends_colours(page, folder):
    choose(page, "irradiation", "05")
    edges = [
        float(label)
        for label in text(page, "#legend") and page.locator("#legend small").all_text_contents()
    ]
    colours = page.eval_on_selector_all("#legend i", "all => all.map(i => i.style.background)")
    legend = np.array([[*map(int, re.findall(r"\d+", colour)), 255] for colour in colours])
    pixels = page.eval_on_selector(
        "canvas.cells", "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    )
    ghi = load(folder)["ghi"].sel(month=5).to_numpy()[::-1].astype(float).round(2)
    expected = np.where(np.isnan(ghi)[..., None], 0, legend[np.digitize(ghi, edges)])
    np.testing.assert_array_equal(np.reshape(pixels, expected.shape), expected)


def test_typed_coordinates_give_a_chart_and_a_csv(page, folder):
    choose(page, "irradiation", "year")
    go_to(page, "38,3 N; 33,9 E")
    assert text(page, "#name").split() == ["38.25°", "N", "33.75°", "E"]
    cell = {"lat": 38.25, "lon": 33.75}
    normals, anomalies = load(folder).sel(cell), load(folder, "anomalies.nc").sel(cell)
    heights = page.eval_on_selector_all(
        "#chart rect", "all => all.map(r => r.height.baseVal.value)"
    )
    np.testing.assert_allclose(
        np.divide(heights, heights[0]), normals["ghi"] / normals["ghi"][0], 0.002
    )
    table = downloaded(page)
    np.testing.assert_allclose(table["ghi_mj_m2"].dropna(), normals["ghi"], atol=0.00501)
    expected = anomalies["ghi_anomaly_pct"].dropna("time")
    np.testing.assert_allclose(table["ghi_anomaly_pct"].dropna(), expected, atol=0.0501)
    assert table.loc["03", "year_count"] == 2


@pytest.mark.parametrize(
    ("typed", "selector", "expected"),
    [
        ("33.9, 38.3", "#complaint", "latitude comes first"),
        ("38.3 S, 33.9 E", "#complaint", "outside the map"),
        ("Ankara", "#complaint", "decimal degrees"),
        ("37.1 30.1", "#value", "No value"),
        ("40,35", "#name", "39.75"),
    ],
)
def test_other_things_that_people_type(page, typed, selector, expected):
    go_to(page, typed)
    assert expected in text(page, selector)


def test_by_keyboard_alone(page):
    choose(page, "irradiation", "01")
    page.keyboard.press("ArrowRight")
    assert text(page, "#title").endswith("February")
    width = page.locator("canvas.cells").bounding_box()["width"]
    for key in ("Tab", "Equal"):
        page.keyboard.press(key)
    page.wait_for_function(f"document.querySelector('.cells').clientWidth > {1.9 * width}")
    page.keyboard.press("Enter")
    assert re.fullmatch(r"38.[27]5° N 32.[27]5° E", " ".join(text(page, "#name").split()))
    page.click("#whole-map")


def test_the_ranking_and_hostile_names(page, folder):
    table = pd.read_csv(folder / "regions.csv").query("period == '04'")
    table = table.sort_values("ghi_mj_m2", ascending=False)
    choose(page, "irradiation", "04")
    page.locator("#ranking button", has_text="onerror").click()
    assert text(page, "#name") == AWKWARD
    assert page.locator("#ranking bdi").all_text_contents() == list(table["region"].str.lstrip("'"))
    region = table[table["region"] == f"'{AWKWARD}"]
    assert value(page) == pytest.approx(region["ghi_mj_m2"].item(), abs=0.006)
    assert set(downloaded(page)["region"]) == {f"'{AWKWARD}"}
    page.reload()
    assert (text(page, "#name"), text(page, "#title")[-5:]) == (AWKWARD, "April")
    click_at(page, 39, 34)
    for selector in ("h1", ".institution", "#credits dd", "#where"):
        assert text(page, selector) == AWKWARD
    assert page.title().startswith(AWKWARD)
    assert page.locator("img").count() == 0


def test_the_error_is_that_of_the_mapped_model_at_held_out_stations_in_the_normal(page):
    assert "40 station-days at 2 stations" in text(page, "#error")
    # RMSE sqrt((30 * 1 + 10 * 9) / 40); January alone is long enough for a monthly mean.
    assert page.locator("#error b").all_text_contents() == ["1.73", "1.00", "+0.25", "12.50"]


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 340, "height": 700})
    for layer in ("anomaly", "irradiation"):
        choose(page, layer, "06")
        assert text(page, "#title")
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
    page.set_viewport_size({"width": 1280, "height": 720})


@pytest.mark.usefixtures("drawn")
def test_a_large_atlas_is_thinned_to_its_room_in_turkish(browser, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr(page_module, "DATA_BYTES", 45_000)
    for year in range(2015, 2025):
        write_month(tmp_path, f"{year}-04", MapGrid(32, 38.5, 0.001, (101, 151)))
    output = '[output]\nlanguage = "tr"\nunit = "kWh/m2"'
    publish_atlas(write_settings(tmp_path, output, regions=False))
    folder = tmp_path / "output" / "atlas"
    with opened(browser, folder / "index.html") as page:
        go_to(page, "38,5423 K 32,1234 D")
        assert "her 2 satır" in text(page, "#method")
        assert len(text(page, "#data")) < 45_000 + 6_000
        table = downloaded(page)
        assert text(page, "#value") == f"{table.loc['04', 'ghi_kwh_m2']:.2f}".replace(".", ",")
    lat, lon = table.loc["04", ["lat", "lon"]]
    assert (lat, lon) == (38.5435, 32.1235)
    expected = load(folder)["ghi"].sel(month=4, lat=lat, lon=lon).item() / 3.6
    assert table.loc["04", "ghi_kwh_m2"] == pytest.approx(expected, abs=0.00501)
    assert table.index[-1] == "2024-04"
    assert "2015-04" not in table.index
