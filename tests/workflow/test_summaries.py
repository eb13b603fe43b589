"""A period's pictures and GeoTIFFs, from made-up monthly files."""

from datetime import timedelta

import numpy as np
import pytest
import rasterio
from PIL import Image

from heliomap.config.settings import Settings
from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf, registry
from heliomap.output.netcdf import MONTHLY
from heliomap.period import whole_month
from heliomap.physics.quality import Quality
from heliomap.workflow.summaries import summarise_period
from tests.output.netcdf_files import write_fields

GRID = MapGrid(32, 38, 1, (1, 3))
MONTHS = [f"2024-{month:02}" for month in range(1, 13)]


@pytest.fixture
def settings(tmp_path):
    """Each month's mean is its number, and the eastern cell lacks days in July."""
    for number, month in enumerate(MONTHS, 1):
        days = whole_month(month)
        fields = {name: np.full(GRID.shape, float(number)) for name in MONTHLY}
        fields["quality"] = np.array([[0, 0, Quality.INCOMPLETE_PERIOD * (number == 7)]])
        fields["sunshine_duration"] *= np.nan if number == 1 else 0.5
        attributes = {
            "method": "satellite-linear",
            "day_count": days.last.day,
            "provisional": "false",
        }
        attributes |= {"simulated": "false", "sunshine_method": "satellite-weighted"}
        layout = netcdf.NetcdfLayout(
            GRID, MONTHLY, attributes, [(days.first, days.last + timedelta(1))]
        )
        write_fields(registry.MONTHLY.path(tmp_path, month), layout, fields)
    return Settings(output={"directory": tmp_path, "attributes": {"license": "CC0-1.0"}})


def description_of(path):
    with Image.open(path) as picture:
        return picture.text["Description"]


def test_a_leap_years_total_is_in_kwh_where_every_month_is_complete(settings, tmp_path):
    summarise_period(settings, None, None, "2024", MONTHS, final=False, key="key")
    total = np.dot(range(1, 13), [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 3.6
    with rasterio.open(tmp_path / "maps/total_2024.tif") as raster:
        np.testing.assert_allclose(raster.read(1), [[total, total, np.nan]], atol=0.05)
        assert (raster.units, raster.tags()["license"]) == (("kWh m-2",), "CC0-1.0")
    description = description_of(tmp_path / "maps/total_2024.png")
    for expected in ("kWh/m²", f"This map: {total:.0f}", "January 2024 – December 2024", "No data"):
        assert expected in description

    summarise_period(settings, None, None, "2024", MONTHS[:1], final=False, key="key")
    assert [path.name for path in (tmp_path / "maps").iterdir()] == ["irradiation_2024.tif"]


def test_sunshine_has_a_picture_where_it_has_values(settings, tmp_path):
    for month in MONTHS[0], MONTHS[5]:
        summarise_period(settings, None, None, month, [month], final=False, key="key")
    assert list(registry.SUNSHINE_PICTURE.existing(tmp_path)) == ["2024-06"]
    description = description_of(tmp_path / "maps/sunshine_2024-06.png")
    for expected in ("Sunshine duration, June 2024", "3.000 to 3.000", "(satellite-weighted)"):
        assert expected in description
