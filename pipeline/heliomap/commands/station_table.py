"""Station files as one table for a notebook."""

import os
import warnings
from pathlib import Path

import pandas as pd

from heliomap.config.settings import load_settings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.stations import reading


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
