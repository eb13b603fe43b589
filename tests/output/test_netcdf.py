from datetime import date

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf
from heliomap.output.netcdf import DAILY
from heliomap.output.reading import open_product
from tests.output.netcdf_files import write_fields


@pytest.mark.parametrize("resolution", [0.05, 1 / 120, 0.008333333, 1 / 24, 1 / 3])
def test_a_file_gives_back_its_grid_and_its_values(tmp_path, resolution):
    grid = MapGrid.covering((25.5, 35.7, 26.5, 37.7), resolution)
    assert grid.shape == (round(2 / resolution), round(1 / resolution))
    spans = [(date(2024, 2, 1), date(2024, 3, 1))]
    values = np.add.outer(np.arange(grid.shape[0]), np.zeros(grid.shape[1])) / 8
    path, layout = tmp_path / "map.nc", netcdf.NetcdfLayout(grid, {"ghi": DAILY["ghi"]}, {}, spans)
    write_fields(path, layout, {"ghi": values})
    with open_product(path) as product:
        assert product.grid == grid
    with netCDF4.Dataset(path) as dataset:
        np.testing.assert_array_equal(dataset["ghi"][0], values)
        assert dataset.dimensions["time"].isunlimited()
        assert (dataset.time_coverage_resolution, dataset.time_coverage_duration) == ("P1M", "P29D")


def test_missing_values_are_a_number_on_disk_and_nan_to_readers_as_are_those_of_1_0(tmp_path):
    grid, path = MapGrid(30, 38, 1, (1, 3)), tmp_path / "map.nc"
    spans = [(date(2024, 2, day), date(2024, 2, day + 1)) for day in (1, 2)]
    values = np.array([[np.nan, -20_000, 5]], "f4")
    # The second record is never written.
    write_fields(path, netcdf.NetcdfLayout(grid, {"ghi": DAILY["ghi"]}, {}, spans), {"ghi": values})
    expected = [values, values * np.nan]
    np.testing.assert_array_equal(xr.load_dataset(path).ghi, expected)
    with h5py.File(path, "r+") as file:
        assert np.isfinite(file["ghi"][:]).all()
        assert file["ghi"][0, 0, 0] == file["ghi"].attrs["_FillValue"]
        file["ghi"][1, 0, 0] = np.nan
    with open_product(path) as product:
        np.testing.assert_array_equal(product.read("ghi", slice(None)), expected)
        assert np.isnan(product.read("ghi", 0, 0, 0))
