import numpy as np
import pytest
import rasterio

from heliomap.geo.map_grid import MapGrid
from heliomap.output.geotiff import write_geotiff


@pytest.mark.parametrize("overviews", [True, False])
def test_values_are_found_at_their_places_in_a_cloud_optimised_file(tmp_path, overviews):
    grid = MapGrid(25.5, 35.7, 0.02, (300, 700))
    values = (grid.lat[:, None] + grid.lon / 100).astype("f4")
    values[:50, :50] = np.nan
    path = tmp_path / "map.tif"
    tags = {"period": "2024-03"}
    write_geotiff(
        path, values, grid, unit="MJ m-2", description="ışınım", tags=tags, overviews=overviews
    )

    assert list(tmp_path.iterdir()) == [path]
    with rasterio.open(path) as raster:
        valid, missing = raster.sample([(30.01, 40.01), (25.6, 35.8)], masked=True)
        assert valid[0] == pytest.approx(40.3101)
        assert missing.mask.all()
        assert raster.bounds == pytest.approx(grid.bounds)
        assert raster.crs.to_epsg() == 4326
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.overviews(1) == [2, 4] * overviews
        assert (raster.units, raster.descriptions) == (("MJ m-2",), ("ışınım",))
        assert raster.tags().items() >= {**tags, "format_version": "1"}.items()
