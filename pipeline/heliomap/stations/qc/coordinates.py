"""Noticing a site list whose coordinates are swapped or in the wrong notation."""

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.terrain import altitude, is_land
from heliomap.stations.journal import QCLog

_COAST_DEG = 0.4
_TERRAIN_MISFIT_M = 250


def check_coordinates(sites: pd.DataFrame, journal: QCLog) -> None:
    """Tell of a fault that the whole list shares."""
    if not sites.empty:
        _check_against_the_sea(sites, journal)
        _check_against_the_terrain(sites, journal)
        _check_notation(sites, journal)


def _near_land(lat: Floats, lon: Floats) -> Array:
    steps = np.linspace(-_COAST_DEG, _COAST_DEG, 5)
    around = np.broadcast_arrays(lat[:, None, None] + steps[:, None], lon[:, None, None] + steps)
    return np.asarray(is_land(*around).any(axis=(1, 2)))


def _check_against_the_sea(sites: pd.DataFrame, journal: QCLog) -> None:
    lat, lon = sites["lat"].to_numpy(), sites["lon"].to_numpy()
    if np.abs(lon).max() > 90 or _near_land(lat, lon).mean() > 0.2:
        return
    if _near_land(lon, lat).mean() < 0.8:
        return
    message = (
        f"{sites['file'].iloc[0]}: the sites lie on the open sea, and on land if latitude and "
        "longitude are swapped. Exchange the two column names."
    )
    if len(sites) >= 3 and sites["elevation_m"].fillna(0).median() > 10:
        raise InputError(message)
    journal.warn(Code.STATION_COORDINATES, message)


def _check_against_the_terrain(sites: pd.DataFrame, journal: QCLog) -> None:
    """A swapped Turkish network lies on land still, in Syria and Iraq, but at other heights."""
    lat, lon, height = sites[["lat", "lon", "elevation_m"]].dropna().to_numpy().T
    if len(height) < 3 or np.abs(lon).max() > 90:
        return
    stated = np.median(np.abs(altitude(lat, lon) - height))
    if stated > _TERRAIN_MISFIT_M and np.median(np.abs(altitude(lon, lat) - height)) < stated / 3:
        journal.warn(
            Code.STATION_COORDINATES,
            f"{sites['file'].iloc[0]}: the elevations are some {stated:.0f} m off the terrain, and "
            "fit it if latitude and longitude are swapped. Check the two column names.",
        )


def _check_notation(sites: pd.DataFrame, journal: QCLog) -> None:
    fractions = np.unique(np.round(np.abs(sites[["lat", "lon"]].to_numpy()) % 1, 6))
    # By chance, 20 different decimal fractions all lie below 0.6 once in 27,000 lists.
    if len(fractions) >= 20 and fractions.max() < 0.6:
        journal.warn(
            Code.STATION_COORDINATES,
            f"{sites['file'].iloc[0]}: no coordinate has a fraction of .60 or more, so 39.57 may "
            "stand for 39°57'. If it does, write it that way, or in decimal degrees.",
        )
