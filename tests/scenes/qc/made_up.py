"""A made-up archive so small that every pixel is a sample: fixed ground, drifting cloud, noise."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np
import xarray as xr
from scipy import ndimage

from heliomap.config.scenes import SceneSettings
from heliomap.physics import sun
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.homogeneity import judge_days_from
from heliomap.scenes.qc.samples import Samples

LAT, LON = np.meshgrid(np.linspace(41, 37, 10), np.linspace(29, 37, 20), indexing="ij")
GAIN, SPACE_COUNT = 0.001, 51


@dataclass(frozen=True)
class Archive:
    times: np.ndarray
    values: np.ndarray
    """(scene, row, column)."""

    @property
    def sun(self):
        return sun.cos_zenith(self.times[:, None, None], LAT, LON)

    @property
    def day(self):
        """Counted from 1."""
        days = self.times.astype("M8[D]")
        return (days - days[0]).astype(int)[:, None, None] + 1

    def holding(self, values):
        return replace(self, values=values)

    def changed(self, chosen, values):
        return self.holding(np.where(chosen, values, self.values))

    def of_scenes(self, chosen):
        return Archive(self.times[chosen], self.values[chosen])

    def divided(self):
        return self.holding(self.values / np.maximum(self.sun, 0.04))

    def counts(self):
        return self.holding(np.rint(self.values / GAIN) + SPACE_COUNT)

    def in_steps(self):
        """Calibrated from counts."""
        return self.holding(np.rint(self.values / GAIN) * GAIN)

    def samples(self, unit="fraction"):
        signal = self.values.reshape(len(self.times), -1).astype("f4")
        return Samples(signal, self.times, LAT.ravel(), LON.ravel(), unit, "April")

    def verdicts(self, quantity, **keys):
        settings = SceneSettings(files="scenes", quantity=quantity, **keys)
        return verdicts_of(self.samples("counts" if quantity == "counts" else "fraction"), settings)

    def save(self, path, **attributes):
        axes = {"time": self.times, "lat": LAT[:, 0], "lon": LON[0]}
        band = tuple(axes), self.values.astype("f4"), attributes
        path.parent.mkdir(exist_ok=True)
        xr.Dataset({"vis": band}, axes).to_netcdf(path)
        return path


def verdicts_of(samples, settings):
    dates = samples.times.astype("M8[D]")
    days = (
        DayStatistics(
            day, samples.select_scenes(dates == day), settings.for_day(day), "grid", None, True
        )
        for day in np.unique(dates).tolist()
    )
    return judge_days_from(date.min, days, {})


@cache
def made_up(days=14, cloudiness=0.4, minutes=60, seed=0, start="2024-04-01", noise=0.001):
    """Reflectance as a sensor sees it, from before dawn until after dusk."""
    random = np.random.default_rng(seed)
    clock = np.add.outer(1440 * np.arange(days), np.arange(180, 1080, minutes)).ravel()
    times = np.datetime64(start, "s") + clock.astype("m8[m]")
    ground = random.uniform(0.05, 0.3, LAT.shape)
    field = ndimage.gaussian_filter(random.normal(size=(len(times), *LAT.shape)), (1, 1.5, 1.5))
    cover = np.clip(field / field.std() + 4 * cloudiness - 2, 0, 1.5) / 1.5 * (cloudiness > 0)
    cloud = random.uniform(0.65, 0.85, field.shape)
    archive = Archive(times, ground + cover * (cloud - ground))
    # Twilight fades out a little below the horizon.
    light = np.logaddexp(0, archive.sun / 0.015) * 0.015
    return archive.holding(archive.values * light + random.normal(0, noise, field.shape))
