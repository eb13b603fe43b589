import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heliomap.physics import sun
from heliomap.simulation.world import Scenario
from tests.workflow.record.service import Service, without_pictures

SCENARIO = Scenario(date(2024, 3, 25), date(2024, 4, 2), 120, shape=(8, 12), station_count=4)
SITES = {"=west, far": (36.6, -116.0), "007": (20.0, -100.0), "NA": (39.0, -90.0)}


class Hourly(Service):
    def hours(self, day):
        return xr.load_dataset(self.output / "hourly" / f"irradiance_{day}.nc")

    def days_with_hours(self):
        return sorted(path.stem[-10:] for path in self.output.glob("hourly/*.nc"))

    def table(self, name="hourly"):
        path, text = self.output / "stations" / f"{name}.csv", {"station_id": str}
        return pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])

    def stamps(self):
        return {path.name: path.stat().st_mtime_ns for path in self.output.glob("hourly/*.nc")}

    def assert_adds_up(self):
        months = {day[:7] for day in self.days_with_hours()}
        daily = {month: self.daily(month).ghi for month in months}
        for day in self.days_with_hours():
            total = self.hours(day).ghi.sum("time", skipna=False) * 0.0036
            np.testing.assert_allclose(total, daily[day[:7]].sel(time=day), atol=0.002)

    def write_series(self, first, last):
        """Simulated: ground, under a cloud on every third day. One station has a long gap."""
        times = pd.date_range(first, f"{last} 23:00", freq="h")
        rows = []
        for name, (lat, lon) in SITES.items():
            local = times + pd.Timedelta(hours=lon / 15)
            height = np.maximum(sun.cos_zenith(times.to_numpy(), lat, lon), 0)
            value = np.where(local.day % 3 == 0, 0.7, 0.15) + 0.002 * np.sin(np.arange(len(times)))
            station = pd.DataFrame({"station_id": name, "time": times, "value": value * height})
            gap = (lon == -90) & (times.day == 28) & times.hour.isin([16, 17, 18, 19])
            rows.append(station[~gap])
        path = self.folder / "pixels.csv"
        pd.concat(rows).to_csv(path, index=False, date_format="%Y-%m-%dT%H:%MZ")


@pytest.fixture(scope="session")
def started(tmp_path_factory):
    """Before hours are switched on, and after. Tests only read them."""
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        plain = Hourly.simulated(tmp_path_factory.mktemp("plain"), SCENARIO)
        (plain.folder / "shelf").mkdir()
        plain.run()
        later = Hourly(plain.copy(tmp_path_factory.mktemp("later") / "service").folder)
        later.put("output", "hourly", "true").run()
    return plain, later


def _copy_of(service, tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    return Hourly(shutil.copytree(service.folder, tmp_path / "service"))


@pytest.fixture
def plain(started, tmp_path, monkeypatch):
    return _copy_of(started[0], tmp_path, monkeypatch)


@pytest.fixture
def service(started, tmp_path, monkeypatch):
    return _copy_of(started[1], tmp_path, monkeypatch)
