"""The real Danish scenes score the same in whatever form an archive keeps them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from heliomap.config.scenes import SceneSettings
from heliomap.physics import sun
from heliomap.scenes.qc.changes import ChangeKind
from heliomap.scenes.qc.homogeneity import merge_spells
from heliomap.scenes.qc.samples import Samples
from heliomap.workflow.runner import run
from tests.scenes.qc.made_up import verdicts_of

TOLERANCE_MJ_M2 = 0.1
NORMALIZED = 'quantity = "normalized_reflectance"'


@dataclass
class Danish:
    folder: object
    names: list
    times: np.ndarray
    stored: np.ndarray
    """Percent x 100, already divided by cos(zenith)."""
    profile: dict
    x: np.ndarray
    y: np.ndarray
    lat: np.ndarray
    lon: np.ndarray

    def undivided(self):
        height = sun.cos_zenith(self.times[:, None, None], self.lat, self.lon)
        return self.stored / 1e4 * np.maximum(height, 0)

    def write_rasters(self, folder, values, **changes):
        profile = self.profile | {"dtype": values.dtype, "compress": None} | changes
        with rasterio.open(folder / self.names[0], "w", **profile) as raster:
            raster.write(values[0], 1)
        # GDAL is slow to encode this projection, so the first file lends its header to the rest.
        before, after = (folder / self.names[0]).read_bytes().split(values[0].tobytes())
        for name, plane in zip(self.names, values, strict=True):
            (folder / name).write_bytes(before + plane.tobytes() + after)

    def write_cube(self, path, values, **attributes):
        grid_mapping = pyproj.CRS(self.profile["crs"].to_wkt()).to_cf()
        axes = {
            name: (name, getattr(self, name), {"standard_name": standard, "units": "m"})
            for name in "xy"
            for standard in [f"projection_{name}_coordinate"]
        }
        band = (("time", "y", "x"), values, {"grid_mapping": "crs", **attributes})
        cube = xr.Dataset(
            {"VIS006": band, "crs": ((), 0, grid_mapping)}, {"time": self.times, **axes}
        )
        cube.to_netcdf(path)

    def score(self, folder, files, scene_settings):
        """The held-out RMSE of the linear model, and the run's warnings."""
        (folder / "settings.toml").write_text(
            f"[scenes]\nfiles = '{files}'\n{scene_settings}\n"
            f"[stations]\nsites = '{self.folder / 'sites.csv'}'\n"
            f"observations = '{self.folder / 'daily.csv'}'\n"
        )
        summary = run(folder / "settings.toml")
        rows = pd.read_csv(summary.directory / "stations" / "estimates.csv")
        rows = rows.query("variable == 'ghi' and model == 'satellite-linear' and held_out")
        assert len(rows) == 50
        rmse = np.sqrt(np.mean((rows["estimated"] - rows["observed"]) ** 2))
        print(f"RMSE {rmse:.3f} MJ/m2")
        return rmse, " ".join(summary.warnings)


@pytest.fixture(scope="module")
def danish(real_data):
    folder = real_data / "denmark-2024-03"
    paths, planes = sorted(folder.glob("scenes/*.tif")), []
    for path in paths:
        with rasterio.open(path) as raster:
            planes.append(raster.read(1))
    with rasterio.open(paths[0]) as raster:
        profile, corner = dict(raster.profile), raster.transform
    x = corner.c + corner.a * (np.arange(profile["width"]) + 0.5)
    y = corner.f + corner.e * (np.arange(profile["height"]) + 0.5)
    to_degrees = pyproj.Transformer.from_crs(profile["crs"].to_wkt(), 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(x, y))
    times = pd.to_datetime([re.search(r"\d{12}", path.name)[0] for path in paths]).to_numpy()
    names = [path.name for path in paths]
    return Danish(folder, names, times, np.array(planes), profile, x, y, lat, lon)


@pytest.fixture(scope="module")
def original(danish, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    rmse, _ = danish.score(folder, danish.folder / "scenes" / "*.tif", NORMALIZED)
    return pytest.approx(rmse, abs=TOLERANCE_MJ_M2)


def eight_bits(levels):
    return np.clip(np.rint(levels), 0, 255).astype(np.uint8)


def test_one_netcdf_cube(danish, original, tmp_path):
    danish.write_cube(tmp_path / "march.nc", danish.stored.astype(np.float32) / 100, units="%")
    assert danish.score(tmp_path, "march.nc", NORMALIZED)[0] == original


def test_eight_bit_geotiffs_with_an_unknown_space_count_and_gain(danish, original, tmp_path):
    danish.write_rasters(tmp_path, eight_bits(13 + 240 * danish.undivided()))
    rmse, warnings = danish.score(tmp_path, "*.tif", 'quantity = "counts"')
    assert rmse == original
    assert "scenes." not in warnings


@pytest.mark.parametrize(
    ("space_count", "settings"), [(0, ""), (51, "space_count = 51")], ids=["none", "given"]
)
def test_eight_bit_counts_with_an_unknown_gain(danish, original, tmp_path, space_count, settings):
    danish.write_cube(tmp_path / "march.nc", eight_bits(space_count + 330 * danish.undivided()))
    rmse, warnings = danish.score(tmp_path, "march.nc", f'quantity = "counts"\n{settings}')
    assert rmse == original
    assert "scenes." not in warnings


def test_eight_bit_levels_that_are_still_divided_by_cos_zenith(danish, original, tmp_path):
    danish.write_cube(tmp_path / "march.nc", eight_bits(danish.stored / 1e4 * 255))
    rmse, warnings = danish.score(tmp_path, "march.nc", 'quantity = "counts"')
    assert rmse == original
    assert "already divided by cos(zenith)" in warnings


def test_control_points_in_place_of_the_georeference(danish, original, tmp_path):
    danish.write_rasters(tmp_path, danish.stored.astype(np.float32) / 1e4, crs=None, transform=None)
    # Twenty points, as in the paper, each picked to about half a pixel.
    rows, columns = (axis.ravel() for axis in np.mgrid[4:57:16, 6:156:36])
    slips = np.random.default_rng(0).normal(0, 0.5, (2, len(rows)))
    points = {"column": columns + slips[0], "row": rows + slips[1]}
    points |= {"lat": danish.lat[rows, columns], "lon": danish.lon[rows, columns]}
    pd.DataFrame(points).to_csv(tmp_path / "points.csv", index=False)
    settings = f'{NORMALIZED}\ncontrol_points = "points.csv"'
    assert danish.score(tmp_path, "*.tif", settings)[0] == original


def found_along(danish, values, quantity="normalized_reflectance", scenes=slice(None)):
    """The changes as (kind, first day, last day, size), and the number of repeats."""
    points = (slice(3, None, 7),) * 2
    signal = values[(scenes, *points)].reshape(len(danish.times[scenes]), -1).astype("f4")
    places = danish.lat[points].ravel(), danish.lon[points].ravel()
    unit = "counts" if quantity == "counts" else "fraction"
    samples = Samples(signal, danish.times[scenes].astype("M8[s]"), *places, unit, "")
    results = verdicts_of(samples, SceneSettings(files="x", quantity=quantity)).values()
    changes = [
        (change.kind, change.first.day, change.last.day, round(change.size, 2))
        for change in merge_spells(results)
    ]
    return changes, sum(len(result.repeats) for result in results)


def test_real_weather_is_no_change_along_the_series(danish):
    assert found_along(danish, danish.stored / 1e4) == ([], 0)
    counts = eight_bits(13 + 240 * danish.undivided())
    for scenes in slice(None), slice(None, None, 4), slice(5, None, 12):
        assert found_along(danish, counts, "counts", scenes) == ([], 0)


def test_faults_in_real_weather_are_dated(danish):
    clean, day = danish.stored / 1e4, pd.DatetimeIndex(danish.times).day.to_numpy()[:, None, None]
    stall = np.flatnonzero(danish.times == np.datetime64("2024-03-08T12:00"))[0]
    frozen = (danish.times > danish.times[stall])[:, None, None] & (day <= 11)
    assert found_along(danish, np.where(frozen, clean[stall], clean)) == ([], frozen.sum())
    for chosen, values, change in (
        (day >= 11, 1.14 * clean, (ChangeKind.GAIN, 11, 11, 1.14)),
        (day >= 13, danish.undivided(), (ChangeKind.UNDIVIDED, 13, 13, 0)),
        ((day >= 7) & (day <= 11), clean[:, ::-1, ::-1], (ChangeKind.TURNED, 7, 11, 0)),
    ):
        assert found_along(danish, np.where(chosen, values, clean)) == ([change], 0)
    moved = np.where(day >= 9, np.roll(clean, 10, axis=2), clean)
    ((kind, first, last, _),) = found_along(danish, moved)[0]
    assert (kind, first <= 9 <= last) == (ChangeKind.MOVED, True)
