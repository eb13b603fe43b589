import subprocess
import sys

import pytest

from heliomap.scenes.readers import FORMATS, load_format

HEAVY = {"h5py", "netCDF4", "pandas", "pyproj", "rasterio", "satpy", "scipy", "xarray", "zarr"}


@pytest.mark.parametrize("reader", FORMATS)
def test_each_format_has_the_functions_of_its_kind(reader):
    needed = {"describe", "read"}
    if FORMATS[reader].kind != "eumetsat":
        needed.add("list_times")
    assert needed <= vars(load_format(reader)).keys()


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("raster", HEAVY - {"rasterio"}),
        ("seviri_native", HEAVY),
        ("seviri_wavelet", HEAVY | {"isal", "numpy"}),
    ],
)
def test_a_reader_imports_only_the_libraries_of_its_format(module, unwanted):
    script = f"import sys, heliomap.scenes.readers.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not unwanted.intersection(loaded)
