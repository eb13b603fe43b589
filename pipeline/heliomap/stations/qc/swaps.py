"""Single sites with latitude and longitude swapped. Only measurements can prove it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.physics.distance import distance_km
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.timing import Step
from heliomap.stations.qc.quality import with_ceiling
from heliomap.stations.qc.scale import fits_only_at
from heliomap.stations.variables import ESSENTIAL

_REMOTE_KM = 300
_CELL_DEG = 1.5
"""Sites in one such cell are never remote from each other."""
_SAME_WEATHER_KM, _SAME_WEATHER_R = 250, 0.6
"""Days at places over 300 km from a whole network do not follow it this closely."""
_BETTER_LEVEL = 0.03

Pools = Mapping[Step, Mapping[str, pd.DataFrame]]


def swapped_sites(sites: pd.DataFrame, pools: Pools, journal: QCLog) -> list[str]:
    """The remote sites whose measurements show a swap. Other suspects are kept, with a warning."""
    swapped = []
    for index, km in _suspects(sites):
        site = sites.iloc[index]
        station, file, line = site["station_id"], site["file"], f"line {site['line']}"
        reason = (
            f"{station} at latitude {site['lat']:g}, longitude {site['lon']:g} lies {km:.0f} km "
            "from the network, and near it if the two are swapped"
        )
        outcome = "It is kept; check them."
        if evidence := next(_evidence(station, pools), None):
            reason, outcome = f"{reason}; {evidence}", "It is left out until they are exchanged."
            journal.rejected.append(Code.STATION_COORDINATES.rejection(file, line, reason))
            swapped.append(station)
        text = f"{file}, {line}: {reason}. {outcome}"
        journal.warn(Code.STATION_COORDINATES, text, file=file, place=station)
    return swapped


def _suspects(sites: pd.DataFrame) -> Iterator[tuple[int, float]]:
    if len(sites) < 3:
        return
    lat, lon = sites["lat"].to_numpy(), sites["lon"].to_numpy()
    crowd = sites["lat"].groupby([lat // _CELL_DEG, lon // _CELL_DEG]).transform("size").to_numpy()
    for index in np.flatnonzero((np.abs(lon) <= 90) & (crowd < 4)):
        others = np.delete(lat, index), np.delete(lon, index)
        stated = distance_km(lat[index], lon[index], *others)
        # Not the nearest, since two swapped sites would vouch for each other.
        third = min(2, len(stated) // 3)
        if (near := np.partition(stated, third)[third]) < _REMOTE_KM:
            continue
        mirrored = distance_km(lon[index], lat[index], *others)
        is_nearer = near >= 2 * np.partition(mirrored, third)[third]
        if is_nearer and np.median(stated) >= np.median(mirrored):
            yield int(index), float(near)


def _evidence(station: str, pools: Pools) -> Iterator[str]:
    for step, pool in pools.items():
        for variable in (one for one in ESSENTIAL if one in pool):
            rows = pool[variable]
            if (own := rows[rows["station_id"] == station]).empty:
                continue
            lat, lon = own["lat"].iloc[0], own["lon"].iloc[0]
            if step == "interval":
                shown = _share_at_night(own, lat, lon) > 0.03 > 10 * _share_at_night(own, lon, lat)
            else:
                shown = fits_only_at(with_ceiling(own, variable, step), variable, step, lon, lat)
            if shown:
                yield f"its {variable} fits the sun only there"
            if step == "day" and _shares_weather(own, rows, variable):
                yield f"its {variable} follows that of the stations there"


def _share_at_night(own: pd.DataFrame, lat: float, lon: float) -> float:
    ends = own["time"].to_numpy()
    starts = ends - own["seconds"].to_numpy().astype("timedelta64[s]")
    dark = np.maximum(sun.cos_zenith(starts, lat, lon), sun.cos_zenith(ends, lat, lon)) < 0
    amounts = own["value"].clip(lower=0)
    return float(amounts[dark].sum() / (amounts.sum() or 1))


def _shares_weather(own: pd.DataFrame, rows: pd.DataFrame, variable: str) -> bool:
    """Whether days follow those around the swapped place, at a level that suits its sun better."""
    lat, lon = own["lat"].iloc[0], own["lon"].iloc[0]
    near = distance_km(lon, lat, rows["lat"].to_numpy(), rows["lon"].to_numpy()) < _SAME_WEATHER_KM
    near &= (rows["station_id"] != own["station_id"].iloc[0]).to_numpy()
    tables = {"there": rows[near], "stated": own, "swapped": own.assign(lat=lon, lon=lat)}
    shares = pd.DataFrame({name: _shares(one, variable) for name, one in tables.items()}).dropna()
    if len(shares) < 10:
        return False
    usual = shares.groupby(shares.index.to_numpy().astype("datetime64[M]")).transform("mean")
    own_part, their_part = ((shares - usual)[name].to_numpy() for name in ("swapped", "there"))
    spread = np.sqrt((own_part @ own_part) * (their_part @ their_part))
    least = np.tanh(np.arctanh(_SAME_WEATHER_R) + 2.5 / np.sqrt(len(shares) - 3))
    misfit = usual.sub(usual["there"], axis=0).abs().mean() / (usual["there"].mean() or 1)
    follows = own_part @ their_part > least * spread
    return bool(follows and misfit["stated"] > misfit["swapped"] + _BETTER_LEVEL)


def _shares(rows: pd.DataFrame, variable: str) -> pd.Series:
    top = with_ceiling(rows, variable, "day")["ceiling"]
    return (rows["value"] / top.where(top > 1)).groupby(rows["time"]).median()
