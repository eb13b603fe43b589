"""Hourly and finer values: checked, averaged to hours, and summed to days.

From the series of all files to the daily, monthly and hourly tables.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.stations.data import DAILY_COLUMNS, HOURLY_COLUMNS, SITE_COLUMNS, StationData
from heliomap.stations.qc.neighbours import (
    against_neighbours,
    against_own_sunshine,
    negative_slopes,
    shares_of,
    warn_of_level_changes,
)
from heliomap.stations.qc.scale import possible_scale, right_scale, swapped_sites
from heliomap.stations.qc.values import (
    KEY_SPAN,
    changes,
    consistent,
    row_keys,
    whole_months,
    with_ceiling,
    within_limits,
    without_duplicates,
    without_stuck_days,
    without_stuck_hours,
)
from heliomap.stations.qc_log import QCLog
from heliomap.stations.series import MeasuredSeries, is_total
from heliomap.stations.sites import SiteDirectory
from heliomap.stations.times import DAY_S, Step
from heliomap.stations.variables import ESSENTIAL, MJ_A_DAY_PER_WATT, VARIABLES

COMPLETE = 0.95
"""The share of the day's H0 (radiation), daylight (sunshine) or hours (rain) that must be there."""
_COMPLETE_FOR_MEANS = 0.8
_HOUR_S = 3600
_NIGHT_OFFSET_W, _PEAK_W = -50, 2000
_DARK = 0.5
"""A rate [MJ/m² or hours a day] that a sensor may show at night."""


def plausible(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """The rows within physical limits; a pyranometer's small negative night values become 0."""
    low, high = VARIABLES[variable].limits
    valid = {
        "ghi": (_NIGHT_OFFSET_W * MJ_A_DAY_PER_WATT, _PEAK_W * MJ_A_DAY_PER_WATT),
        "sunshine": (0, high * 1.25),  # Ten minutes are written as 0.2 h.
        "precipitation": (0, np.inf),
    }.get(variable, (low, high))
    bad = ~rows["value"].between(*valid).to_numpy()
    for index, share in pd.Series(bad).groupby(rows["origin"].to_numpy()).mean().items():
        if share > 0.1 and bad.sum() > 5 and variable in ESSENTIAL:
            origin = journal.origins[index]
            raise InputError(
                f"{origin.file}: {share:.0%} of {origin.column} is impossible for its interval, so "
                f"the unit or a missing code seems wrong. Write {origin.entry}; give codes "
                "there as missing = [...]."
            )
    rows = journal.drop(Code.STATION_IMPOSSIBLE, rows, bad, lambda _: "is physically impossible")
    # A rate every three hours may be a mean or a sample, and a sample says too little.
    coarse = (rows["seconds"] > 1.05 * _HOUR_S) & (variable in ESSENTIAL)
    for index in rows["origin"][coarse & rows["is_total"]].unique():
        origin = journal.origins[index]
        journal.warn(
            Code.STATION_STEP,
            f"{origin.file}: values of {origin.column} are over an hour apart, and each is taken "
            "as the sum over its whole step. If hours are missing, add empty rows for them.",
            file=origin.file,
        )
    coarse &= ~rows["is_total"]
    for _, part in rows[coarse].groupby("station_id", observed=True):
        cause = "are over an hour apart, too far to be summed. Give daily or hourly values"
        journal.warn(Code.STATION_STEP, journal.drop_series(part, cause))
    rows = rows[~coarse]
    top = {"sunshine": high, "cloud_cover": 1}.get(variable)
    return rows.assign(value=rows["value"].clip(low, top))


def hourly_means(rows: pd.DataFrame, variable: str) -> pd.DataFrame:
    """`station_id`, `time` (the hour's end) and `value`, for hours at least 3/4 covered."""
    seconds = rows["seconds"]
    if VARIABLES[variable].accrues:
        rows = rows[seconds <= 1.05 * _HOUR_S]
    weight = rows["seconds"].clip(upper=_HOUR_S)
    end = rows["time"].where(weight > 0.9 * _HOUR_S, rows["time"].dt.ceil("h"))
    parts = pd.DataFrame({"weight": weight, "sum": rows["value"] * weight})
    hours = parts.groupby([rows["station_id"], end], observed=True).sum()
    hours = hours[hours["weight"] >= 0.75 * _HOUR_S]
    scale = MJ_A_DAY_PER_WATT if variable == "ghi" else 1
    return (hours["sum"] / hours["weight"] / scale).rename("value").reset_index()


def to_days(rows: pd.DataFrame, variable: str, journal: QCLog) -> dict[str, pd.DataFrame]:
    """Daily rows for the complete days. Temperatures also give the day's extremes."""
    seconds, lon = rows["seconds"].to_numpy(), rows["lon"].to_numpy()
    ahead = np.where(np.isnan(lon), rows["offset_s"], lon * DAY_S / 360)
    middle = rows["time"].to_numpy() + (ahead - seconds / 2).astype("timedelta64[s]")
    day = middle.astype("datetime64[D]")
    share = seconds / DAY_S
    if variable in ESSENTIAL:
        share = _share_of_sun(rows, variable, middle, journal)
    parts = rows.assign(time=day.astype("datetime64[s]"), share=share)
    parts["torn"] = _beside_a_gap(rows) & (rows["value"] > _DARK)
    parts["amount"] = rows["value"] * seconds / DAY_S
    days = parts.groupby(["station_id", "time"], observed=True, as_index=False).agg(
        **{name: (name, "first") for name in ("line", "origin", "lat", "lon")},
        share=("share", "sum"),
        amount=("amount", "sum"),
        torn=("torn", "any"),
        tmin=("value", "min"),
        tmax=("value", "max"),
    )
    days["written"] = np.nan
    accrues = VARIABLES[variable].accrues
    short = (days["share"] < (COMPLETE if accrues else _COMPLETE_FOR_MEANS) - 1e-9).to_numpy()
    # Hours of night alone say nothing about a day's sun, so nothing is lost with them.
    seen = short & (days["share"] > 0).to_numpy()
    journal.drop(
        Code.STATION_INCOMPLETE, days, seen, lambda row: f"covers only {row.share:.0%} of the day"
    )
    days = days[~short]
    if variable in ESSENTIAL:
        # With no place there is no sun to weigh a gap by: it has to lie in the dark.
        reason = "has a gap in daylight, which cannot be filled without the station's site"
        days = journal.drop(
            Code.STATION_INCOMPLETE,
            days,
            (days["torn"] & days["lat"].isna()).to_numpy(),
            lambda _: reason,
        )
        days = days.assign(share=days["share"].where(days["lat"].notna(), 1))
    # A gap is filled at the day's own level: the same clearness, sunny share or mean.
    days = days.assign(value=days["amount"] / days["share"].clip(upper=1 if accrues else None))
    names = {"tmean": ("tmean", "tmin", "tmax")}.get(variable, (variable,))
    values = {name: days[name if name in ("tmin", "tmax") else "value"] for name in names}
    return {name: days.assign(value=one) for name, one in values.items()}


def _beside_a_gap(rows: pd.DataFrame) -> pd.Series:
    since = rows.groupby("station_id", observed=True)["time"].diff().dt.total_seconds()
    follows = since <= 1.05 * rows["seconds"]
    return ~(follows & follows.shift(-1, fill_value=False))


def _share_of_sun(rows: pd.DataFrame, variable: str, middle: Array, journal: QCLog) -> Floats:
    """Each interval's share of the day's H0 or daylight; of its 24 hours at an unknown place."""
    day = middle.astype("datetime64[D]")
    lat, seconds = rows["lat"].to_numpy(), rows["seconds"].to_numpy()
    angle = ((middle - day) / np.timedelta64(DAY_S, "s") - 0.5) * 2 * np.pi + _sun_ahead_rad(day)
    number = sun.day_of_year(day)
    sunset = sun.sunset_angle_rad(lat, number)
    phi = np.radians(lat)
    delta = sun.declination_rad(number)

    def accrued(hour_angle: Floats) -> Floats:
        lit = np.clip(hour_angle, -sunset, sunset)
        if variable == "sunshine":
            return lit
        return np.asarray(
            lit * np.sin(phi) * np.sin(delta) + np.sin(lit) * np.cos(phi) * np.cos(delta)
        )

    half, whole = seconds / DAY_S * np.pi, 2 * accrued(sunset)
    part = accrued(angle + half) - accrued(angle - half)
    share = np.divide(part, whole, out=seconds / DAY_S, where=whole > 0)
    _check_clock(rows.assign(angle=angle, day=day.astype("datetime64[s]"), share=share), journal)
    return np.asarray(share)


def _sun_ahead_rad(day: Array) -> Floats:
    """The equation of time as an angle."""
    days, index = np.unique(day, return_inverse=True)
    x, y, _ = sun.sun_vector(days + np.timedelta64(12, "h"))
    return np.asarray(-np.arctan2(y, x)[index])


def _check_clock(rows: pd.DataFrame, journal: QCLog) -> None:
    """Over several days, measured energy centres on the same hour as the sun's."""
    rows = rows[rows["lat"].notna()]
    turn = np.exp(1j * rows["angle"])
    parts = pd.DataFrame(
        {"seen": turn * rows["value"] * rows["seconds"], "due": turn * rows["share"]}
    )
    groups = [rows["origin"], rows["station_id"]]
    sums = parts.groupby(groups, observed=True).sum()
    bright = rows["day"].where(rows["value"] > 0).groupby(groups, observed=True).nunique()
    for (index, station), total in sums[(bright >= 3) & (sums["due"].abs() > 0)].iterrows():
        late = np.angle(total["seen"] / total["due"]) * 12 / np.pi
        origin, days = journal.origins[index], bright[index, station]
        message = (
            f"{origin.file}: at {station}, {origin.column} runs {abs(late):.1f} h "
            f"{'behind' if late > 0 else 'ahead of'} the sun. Check time_zone and time_label under "
            f"{origin.heading}, any zone in the file, which goes first, and the site's longitude."
        )
        if abs(late) > (2 if days >= 10 else 4):
            raise InputError(message)
        if abs(late) > (0.7 if days >= 10 else 1.7):
            journal.warn(Code.STATION_CLOCK, message)


Pool = dict[str, pd.DataFrame]
"""The rows of each variable."""


def checked_data(
    series: Sequence[MeasuredSeries], sites: pd.DataFrame, journal: QCLog, *, keep_unlisted: bool
) -> StationData:
    """Match stations to sites, check every value, and lay the rest out as tables."""
    pools = _pools(series, sites, journal, keep_unlisted)
    if swapped := swapped_sites(sites, pools, journal):
        sites = sites[~sites["station_id"].isin(swapped)].reset_index(drop=True)
        pools = {step: _without(swapped, pool, journal) for step, pool in pools.items()}
    hourly: Pool = {}
    for variable, rows in pools["interval"].items():
        if variable not in (*ESSENTIAL, "precipitation"):
            rows = possible_scale(rows, variable, journal)
        rows = plausible(rows, variable, journal)
        rows = without_duplicates(rows, variable, journal)
        rows = without_stuck_hours(rows, journal) if variable == "ghi" else rows
        hourly[variable] = hourly_means(rows, variable)
        for name, days in to_days(rows, variable, journal).items():
            pools["day"][name] = _fill(pools["day"].get(name), days)
    pools["day"].pop("cloud_cover", None)
    daily = _check(pools["day"], "day", journal)
    monthly = _check(pools["month"], "month", journal)
    return StationData(
        sites=sites[list(SITE_COLUMNS)],
        daily=_wide(daily, DAILY_COLUMNS, "date"),
        monthly=_wide(monthly, DAILY_COLUMNS, "date"),
        hourly=_wide(hourly, HOURLY_COLUMNS, "time"),
        rejected=tuple(journal.rejected),
        findings=journal.findings,
        sites_only=not series,
    )


def _pools(
    series: Sequence[MeasuredSeries], sites: pd.DataFrame, journal: QCLog, keep_unlisted: bool
) -> dict[Step, Pool]:
    directory = SiteDirectory(sites)
    names = _station_names(series, directory)
    ids = pd.Index(sorted({*directory.ids}.union(*names)), dtype=str)
    places = sites.set_index("station_id").reindex(ids)
    frames: dict[tuple[Step, str], list[pd.DataFrame]] = defaultdict(list)
    unlisted: dict[str, MeasuredSeries] = {}
    for one, own in zip(series, names, strict=True):
        codes = ids.get_indexer(own)[one.rows["station_id"].cat.codes]
        rows = one.rows.assign(
            station_id=pd.Categorical.from_codes(codes, ids),
            lat=places["lat"].to_numpy()[codes],
            lon=places["lon"].to_numpy()[codes],
            is_total=is_total(one),
        )
        for station, part in rows[rows["lat"].isna()].groupby("station_id", observed=True):
            unlisted.setdefault(station, one)
            if not keep_unlisted:
                journal.drop_series(part, "belong to no site of the site list")
        rows = rows if keep_unlisted else rows[rows["lat"].notna()]
        if len(rows):
            frames[one.step, one.measure.variable].append(rows)
    _report_unlisted(unlisted, directory, journal, keep_unlisted, found_any=bool(frames))
    pools: dict[Step, Pool] = {"month": {}, "day": {}, "interval": {}}
    for (step, variable), parts in frames.items():
        pools[step][variable] = pd.concat(parts, ignore_index=True)
    return pools


def _station_names(series: Sequence[MeasuredSeries], directory: SiteDirectory) -> list[list[str]]:
    """For each series, the identifier of each station that it writes."""

    def resolve(one: MeasuredSeries, or_only_site: bool) -> list[str]:
        written = one.rows["station_id"].cat.categories
        if not one.names_stations:
            return [directory.owner(one.layout, or_only_site=or_only_site)] * len(written)
        find = directory.find_within if one.layout.has_stations_across else directory.find
        return [find(name) or re.sub(r"^(\d+)[.,]0$", r"\1", name) for name in written]

    # Beside a file that is named after the only site, konya.csv is another station.
    unnamed = [one for one in series if not one.names_stations]
    claimed = any(resolve(one, False)[0] in directory.ids for one in unnamed)
    return [resolve(one, not claimed) for one in series]


def _report_unlisted(
    unlisted: Mapping[str, MeasuredSeries],
    directory: SiteDirectory,
    journal: QCLog,
    kept: bool,
    found_any: bool,
) -> None:
    if not unlisted or (kept and not directory.ids):
        return
    more = f" and {len(unlisted) - 8} more" if len(unlisted) > 8 else ""
    first = next(iter(unlisted.values()))
    if first.layout.has_stations_across:
        more += f" (taken as stations, for want of other [{first.group.key}.columns])"
    message = (
        f"{first.layout.header.sheet.name}: the site list has no usable site for "
        f"{', '.join(list(unlisted)[:8])}{more}"
    )
    if not found_any:
        raise InputError(
            f"{message}, so no observation is left. It has {', '.join(directory.ids[:8])}. Use the "
            "same identifiers in both; name a file with no station column after its station, or "
            "give it a "
            '[[stations.sources]] with station_id = "...".'
        )
    outcome = "not checked against the sun" if kept else "left out"
    journal.warn(
        Code.STATION_UNLISTED,
        f"{message}, so those observations are {outcome}. Add or correct the sites.",
    )


def _fill(given: pd.DataFrame | None, derived: pd.DataFrame) -> pd.DataFrame:
    """A day that a file gives itself goes before one summed from hours."""
    if given is None:
        return derived
    keys = ["station_id", "time"]
    known = pd.MultiIndex.from_frame(derived[keys]).isin(pd.MultiIndex.from_frame(given[keys]))
    return pd.concat([given, derived[~known]], ignore_index=True)


def _check(pool: Pool, step: Step, journal: QCLog) -> Pool:
    checked: Pool = {}
    # Sunshine goes first, since it tells gloom from radiation in a wrong unit.
    for variable, rows in sorted(pool.items(), key=lambda item: item[0] != "sunshine"):
        if variable in ESSENTIAL:
            rows = with_ceiling(rows, variable, step)
            rows = right_scale(rows, variable, step, checked.get("sunshine"), journal)
        else:
            rows = possible_scale(rows, variable, journal)
        rows = within_limits(rows, variable, journal)
        if variable in ESSENTIAL and step == "month":
            rows = whole_months(rows, variable, journal)
        rows = without_duplicates(rows, variable, journal)
        checked[variable] = without_stuck_days(rows, variable, journal)
    checked = consistent(checked, journal)
    _compare(checked, step, journal)
    return checked


def _compare(pool: Pool, step: Step, journal: QCLog) -> None:
    """The checks of one series against another, which only warn."""
    shares = {variable: shares_of(pool[variable]) for variable in ESSENTIAL if variable in pool}
    for variable, one in shares.items():
        warn_of_level_changes(one, variable, journal)
        journal.add(*(against_neighbours(one, variable) if step == "day" else ()))
    if len(shares) == len(ESSENTIAL):
        ghi, sunshine = shares["ghi"], shares["sunshine"]
        journal.add(*(against_own_sunshine(ghi, sunshine) if step == "day" else ()))
        journal.add(*negative_slopes(ghi, sunshine))


def _without(stations: list[str], pool: Pool, journal: QCLog) -> Pool:
    kept = {}
    for variable, rows in pool.items():
        gone = rows["station_id"].isin(stations)
        for _, part in rows[gone].groupby("station_id", observed=True):
            journal.drop_series(part, "belong to a site whose coordinates are swapped")
        if not gone.all():
            kept[variable] = rows[~gone].reset_index(drop=True)
    return kept


def _wide(pool: Pool, columns: Mapping[str, str], time_name: str) -> pd.DataFrame:
    """One row for each station and time that has any value, sorted."""
    pool = {name: rows for name, rows in pool.items() if name in columns}
    keys, span = {name: row_keys(rows) for name, rows in pool.items()}, KEY_SPAN
    every = np.sort(np.concatenate([np.empty(0, np.int64), *keys.values()]), kind="stable")
    every = every[changes(every)]
    ids = next(
        (rows["station_id"].cat.categories for rows in pool.values()), pd.Index([], dtype=str)
    )
    times = (every % span - span // 2).astype("datetime64[s]").astype("datetime64[ns]")
    table = pd.DataFrame({"station_id": ids[every // span], time_name: times})
    for name, column in columns.items():
        values = np.full(len(every), np.nan)
        if name in pool:
            values[np.searchsorted(every, keys[name])] = pool[name]["value"]
        table[column] = values
    return table
