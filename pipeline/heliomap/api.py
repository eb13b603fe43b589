"""The retrieval on an xarray cube, with no settings, files or Dask.

Station files as one table for a notebook.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from heliomap.arrays import Array, Floats
from heliomap.config.settings import load_settings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.physics import sun
from heliomap.physics.albedo import settle_albedos
from heliomap.physics.cloud_index import MEANS
from heliomap.physics.ground import calendar_of
from heliomap.physics.reflectance import NO_SIGNAL, Scans, ViewGeometry, view_of
from heliomap.physics.retrieval import DayScans, composite_albedo, index_day
from heliomap.stations import reading

_STEP = 1e-4
_BRIGHTEST_USUAL = 1.5


def cloud_index(
    reflectance: xr.DataArray, *, normalized: bool = True, min_scenes: int = 3
) -> xr.Dataset:
    """The daily cloud index of a cube of scenes, taken as one albedo window.

    `reflectance` is a fraction (or percent, if its `units` say so), NaN where missing, with a
    `time` dimension in UTC, two others, and the coordinates `lat` and `lon`. `normalized` says
    that it is already divided by cos(zenith).
    """
    cube, lat, lon = _checked(reflectance)
    days = list(_days(cube.to_numpy(), cube["time"].to_numpy(), lon, normalized))
    view = view_of(lat, lon, ViewGeometry())
    dates = np.concatenate([np.full(len(day.times), day.date) for day in days])
    calendar = calendar_of(dates, cube["time"].to_numpy())
    found, surface = composite_albedo(((day, view) for day in days), calendar)
    albedos = settle_albedos(found, surface.ground, surface.excess)
    indices = [
        index_day(day, view, albedos, surface, calendar=calendar, position=k, min_scenes=min_scenes)
        for k, day in enumerate(days)
    ]
    means, scene_count, quality = (np.stack(part) for part in zip(*indices, strict=True))
    daily = {name: means[:, MEANS.index(name)] for name in ("cloud_index", "clear_sky_index")}
    daily |= {"scene_count": scene_count, "quality": quality}
    whole = {"ground_albedo": albedos.ground, "cloud_albedo": albedos.cloud}
    return xr.Dataset(
        {name: (cube.dims, values) for name, values in daily.items()}
        | {name: (cube.dims[1:], values) for name, values in whole.items()},
        {name: axis for name, axis in cube.coords.items() if "time" not in axis.dims}
        | {"time": np.array([day.date for day in days], "datetime64[ns]")},
    )


def _checked(cube: xr.DataArray) -> tuple[xr.DataArray, Floats, Floats]:
    names = [
        next((n for n in pair if n in cube.coords), None)
        for pair in (("lat", "latitude"), ("lon", "longitude"))
    ]
    if (
        cube.ndim != 3
        or "time" not in cube.dims
        or None in names
        or not cube.size
        or cube["time"].dtype.kind != "M"
    ):
        raise InputError(
            f"cloud_index: the array has the sizes {dict(cube.sizes)} and the coordinates "
            f"{list(cube.coords)}. It needs a time dimension of dates, two more dimensions, and "
            "the coordinates lat and lon."
        )
    scale = 0.01 if cube.attrs.get("units") in ("%", "percent") else 1
    cube = (cube.drop_duplicates("time").sortby("time").transpose("time", ...) * scale).compute()
    if (usual := float(cube.where(cube > 0).median())) > _BRIGHTEST_USUAL:
        raise InputError(
            f"cloud_index: the median value is {usual:.3g}, too high for a reflectance. Divide "
            "percent by 100, and calibrate counts."
        )
    lat, lon = (
        cube[name].broadcast_like(cube[0]).transpose(*cube.dims[1:]).to_numpy() for name in names
    )
    return cube, np.where(np.isfinite(lat), lat, np.nan), np.where(np.isfinite(lon), lon, np.nan)


def _days(values: Floats, times: Array, lon: Floats, normalized: bool) -> Iterator[DayScans]:
    middle = np.angle(np.nansum(np.exp(1j * np.radians(lon))), deg=True)
    dates = (times + np.timedelta64(round(middle / 15), "h")).astype("datetime64[D]")
    for date in np.unique(dates):
        today = dates == date
        steps = np.minimum(values[today] / _STEP + 0.5, NO_SIGNAL - 1)
        directions = np.ascontiguousarray(sun.sun_vector(times[today]).T, np.float32)
        directions = directions[:, None].repeat(values.shape[1], axis=1)
        scans = Scans(
            signal=np.where(values[today] > 0, steps, NO_SIGNAL).astype(np.uint16, order="C"),
            gain=np.full(len(steps), _STEP, np.float32),
            offset=np.zeros(len(steps), np.float32),
            line_sun=directions,
            producer_sun=directions,
            normalized=normalized,
        )
        yield DayScans(date, times[today], scans)


def read_stations(
    *files: str | os.PathLike[str],
    config: str | os.PathLike[str] | None = None,
    monthly: bool = False,
) -> pd.DataFrame:
    """Checked measurements with each station's lat, lon and elevation_m, a row a station-day.

    `files` are site lists and observations in any layout that `heliomap stations` reads. Without
    any, those of the `config` file are read. `monthly` returns the monthly rows instead, dated
    YYYY-MM. What was rejected is told in a Python warning.
    """
    settings = load_settings(Path(config)).stations if config else None
    if files:
        data = reading.read_files([Path(file) for file in files], settings or StationSettings())
    elif settings:
        data = reading.read_stations(settings)
    else:
        raise InputError("read_stations: name some files, or a config that has [stations].")
    for message in data.warnings:
        warnings.warn(message, stacklevel=2)
    if data.rejected:
        first = data.rejected[0]
        warnings.warn(
            f"Values left out: {len(data.rejected)}; `heliomap stations` lists them. The first: "
            f"{first.file}, {first.place}: {first.text}.",
            stacklevel=2,
        )
    rows, others = (data.monthly, data.daily) if monthly else (data.daily, data.monthly)
    if rows.empty and len(others):
        kind = "days" if monthly else "monthly means"
        raise InputError(f"read_stations: the files hold {kind} only. Pass monthly={not monthly}.")
    if monthly:
        rows = rows.assign(date=rows["date"].dt.strftime("%Y-%m"))
    return rows.merge(data.sites, on="station_id", how="left")
