"""Noticing a series whose unit is off by a factor, from how it fills H0 or the day's length.

Single sites with latitude and longitude swapped. Only measurements can prove it.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.physics.distance import distance_km
from heliomap.stations.qc.values import beside, ceiling, changes, with_ceiling
from heliomap.stations.qc_log import QCLog
from heliomap.stations.times import Step
from heliomap.stations.variables import ESSENTIAL, VARIABLES

_DIM = {"ghi": 0.23, "sunshine": 0.1}
"""The clearest day, read in a unit 3.6 (kWh as MJ) or 10 times too large, stays below this."""
_GLOOM = {
    ("ghi", "day"): (28, 60),
    ("sunshine", "day"): (20, 60),
    ("ghi", "month"): (3, 12),
    ("sunshine", "month"): (6, 12),
}
"""How many dim values condemn a whole series, and a run within one; in ordinary days."""
_DARK_SEASON_MJ, _BRIGHT_SEASON_MJ = 3.5, 15
_BLACK = 0.01
"""H/H0 below that of the thickest cloud."""
_FEW_DAYS = 10
"""A shorter dim series is only warned of."""
_ROUNDING = 1.02
"""A value that passes the ceiling by less than this factor says nothing of unit or place."""
_TWILIGHT = 1
"""Below this H0 or day length, twilight and refraction outweigh the geometric sun."""
_USUAL_SHARE = 0.45


def right_scale(
    rows: pd.DataFrame, variable: str, step: Step, sunshine: pd.DataFrame | None, journal: QCLog
) -> pd.DataFrame:
    """Leave out the stations' series that are off. If all are, the user has to give the unit."""
    if rows.empty:
        return rows
    rows = rows.assign(evidence=rows["value"] > 0, run_evidence=rows["value"] > 0)
    if (variable, step) == ("ghi", "day"):
        rows = _weigh_dim_days(rows, sunshine)
    keep, messages = np.ones(len(rows), dtype=bool), []
    columns, stations = rows["origin"].to_numpy(), rows["station_id"].cat.codes.to_numpy()
    order = np.lexsort((rows["time"].to_numpy(), stations, columns))
    starts = np.flatnonzero(changes(columns[order]) | changes(stations[order]))
    dim = (rows["value"] < _DIM[variable] * rows["ceiling"]).to_numpy()[order]
    doubtful = _doubtful(rows, order, starts, dim, variable, step)
    votes: Counter[int] = Counter()
    series = zip(np.split(order, starts[1:]), np.split(dim, starts[1:]), doubtful, strict=True)
    for at, its_dim, is_doubtful in series:
        for stretch in _off_scale(rows.iloc[at], variable, step, journal) if is_doubtful else ():
            keep[at[stretch]] = False
            part = rows.iloc[at[stretch]]
            reason = _reason(part, variable) + _swap_hint(part, variable, step)
            messages.append(journal.drop_series(part, reason))
        # A column has one unit. A series that is dim but too short to judge has no say in it.
        votes[columns[at[0]]] += int(not its_dim.all()) if keep[at].any() else -1
    outvoted = keep & np.isin(columns, [origin for origin, count in votes.items() if count < 0])
    for _, part in rows[outvoted].groupby(["origin", "station_id"], observed=True):
        reason = "stand in a column whose unit seems wrong at other stations"
        messages.append(journal.drop_series(part, reason))
    keep &= ~outvoted
    per_month = ' (add "/month" for monthly totals)' if step == "month" else ""
    if messages and not keep.any():
        entry = journal.origins[rows["origin"].iloc[0]].entry
        raise InputError(f"{messages[0]} Write {entry}{per_month}.")
    for message in messages:
        journal.warn(Code.STATION_SCALE, f"{message} They are left out.")
    return rows[keep]


def possible_scale(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """Leave out a weather series with many impossible values: its possible ones are wrong too."""
    outside = ~rows["value"].between(*VARIABLES[variable].limits)
    if not outside.any():
        return rows
    groups = [rows["origin"], rows["station_id"]]
    series = outside.groupby(groups, observed=True)
    off = (series.transform("sum") >= 3) & (series.transform("mean") > 0.2)
    for (origin, _), part in rows[off].groupby(["origin", "station_id"], observed=True):
        cause = "are often impossible, so their unit or missing code seems wrong"
        journal.warn(
            Code.STATION_SCALE,
            f"{journal.drop_series(part, cause)} Write "
            f"{journal.origins[origin].entry}; give codes there as missing = [...].",
        )
    return rows[~off]


def _weigh_dim_days(rows: pd.DataFrame, sunshine: pd.DataFrame | None) -> pd.DataFrame:
    """How many ordinary days a dim day counts for, against a whole series and against a run."""
    top = rows["ceiling"].to_numpy()
    sunny = np.full(len(rows), np.nan)
    if sunshine is not None:
        sunny = beside(rows, sunshine, sunshine["value"] / sunshine["ceiling"])
    share = rows["value"] / rows["ceiling"]
    alone = (share < 0.4 * share.groupby(rows["time"]).transform("median")).to_numpy()
    kinds = [top < _DARK_SEASON_MJ, share < _BLACK, sunny == 0, sunny > 0.5]
    in_run = np.select(kinds, [0, 10, 0, 7], 1)
    in_run *= rows["evidence"].to_numpy()
    # Fog or a monsoon can darken one station for weeks, but hardly for all of its record.
    in_all = in_run * np.select([alone, top > _BRIGHT_SEASON_MJ], [4, 2], 1)
    return rows.assign(evidence=in_all, run_evidence=in_run)


def _doubtful(
    rows: pd.DataFrame, order: Array, starts: Array, dim: Array, variable: str, step: Step
) -> Array:
    """The few series in which `_off_scale` can find anything, so that the rest cost nothing."""
    high = rows["value"] > np.fmin(rows["ceiling"], VARIABLES[variable].limits[1])
    run = np.cumsum(~dim)
    gloom = np.bincount(run, weights=dim * rows["run_evidence"].to_numpy()[order])[run]
    return np.asarray(
        (np.add.reduceat(high.to_numpy()[order], starts, dtype=int) >= 3)
        | np.logical_and.reduceat(dim, starts)
        | (np.maximum.reduceat(gloom, starts) >= _GLOOM[variable, step][1])
    )


def _off_scale(part: pd.DataFrame, variable: str, step: Step, journal: QCLog) -> list[Array]:
    """The positions in each stretch of one series that is too high, or dimmer than any weather."""
    value, every = part["value"].to_numpy(), np.arange(len(part))
    over = _over(part, variable)
    dim = value < _DIM[variable] * part["ceiling"].to_numpy()
    whole, shortest = _GLOOM[variable, step]
    if over.sum() >= 3 and over.sum() > 0.3 * (value > 0).sum():
        return [every]
    station = part["station_id"].iloc[0]
    if dim.all() and part["evidence"].sum() >= whole:
        if step == "month" or len(part) >= _FEW_DAYS:
            return [every]
        journal.warn(
            Code.STATION_SCALE,
            f"Station {station}: the values of {variable} {_reason(part, variable)}.",
            place=station,
        )
        return []
    if hint := _swap_hint(part, variable, step):
        journal.warn(
            Code.STATION_COORDINATES,
            f"Station {station}: values of {variable} are more than the sun allows at latitude "
            f"{part['lat'].iloc[0]:g}{hint}.",
            place=station,
        )
    run = np.cumsum(~dim)
    gloom = np.bincount(run, weights=dim * part["run_evidence"].to_numpy())
    return [every[dim & (run == one)] for one in np.flatnonzero(gloom >= shortest)]


def _over(part: pd.DataFrame, variable: str) -> Array:
    top = part["ceiling"].to_numpy()
    over = part["value"].to_numpy() > np.fmin(_ROUNDING * top, VARIABLES[variable].limits[1])
    return np.asarray(over & ((top > _TWILIGHT) | np.isnan(top)))


def _reason(part: pd.DataFrame, variable: str) -> str:
    if not part["ceiling"].sum() > 0:
        return "are far too high, so their unit seems wrong"
    share = part["value"].sum() / part["ceiling"].sum()
    how = "high" if _over(part, variable).any() else "low"
    factor = max(share / _USUAL_SHARE, _USUAL_SHARE / abs(share or 1))
    limit = "the radiation above the atmosphere" if variable == "ghi" else "the day's length"
    return (
        f"average {share:.1%} of {limit}, roughly {float(f'{factor:.2g}'):g} times too {how}, "
        "so their unit seems wrong"
    )


def _swap_hint(part: pd.DataFrame, variable: str, step: Step) -> str:
    lat, lon = part["lat"].iloc[0], part["lon"].iloc[0]
    places = {"latitude and longitude swapped": (lon, lat), "the other hemisphere": (-lat, lon)}
    for change, place in places.items():
        if fits_only_at(part, variable, step, *place):
            return f"; they would fit with {change}, so check the site list"
    return ""


def fits_only_at(part: pd.DataFrame, variable: str, step: Step, lat: float, lon: float) -> bool:
    """Whether one station's values are more than the sun allows at its site, and not at another."""
    value, top = part["value"].to_numpy(), part["ceiling"].to_numpy()
    over = (value > top) & (top > _TWILIGHT)
    if over.sum() < max(3, 0.02 * len(over)) or not _over(part, variable).any() or abs(lat) > 90:
        return False
    return bool(
        (value <= ceiling(variable, step, part["time"].to_numpy(), lat, lon)).mean() > 0.995
    )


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
