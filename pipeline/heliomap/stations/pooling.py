"""From the series of all files to the daily, monthly and hourly tables."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations import intervals
from heliomap.stations.data import DAILY_COLUMNS, HOURLY_COLUMNS, SITE_COLUMNS, StationData
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.identifiers import SiteDirectory
from heliomap.stations.parse.series import MeasuredSeries, is_total
from heliomap.stations.parse.timing import Step
from heliomap.stations.qc import quality, shift, stuck
from heliomap.stations.qc.drift import warn_of_level_changes
from heliomap.stations.qc.scale import possible_scale, right_scale
from heliomap.stations.qc.shares import shares_of
from heliomap.stations.qc.swaps import swapped_sites
from heliomap.stations.variables import ESSENTIAL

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
        rows = intervals.plausible(rows, variable, journal)
        rows = quality.without_duplicates(rows, variable, journal)
        rows = stuck.without_stuck_hours(rows, journal) if variable == "ghi" else rows
        hourly[variable] = intervals.hourly_means(rows, variable)
        for name, days in intervals.to_days(rows, variable, journal).items():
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
            rows = quality.with_ceiling(rows, variable, step)
            rows = right_scale(rows, variable, step, checked.get("sunshine"), journal)
        else:
            rows = possible_scale(rows, variable, journal)
        rows = quality.within_limits(rows, variable, journal)
        if variable in ESSENTIAL and step == "month":
            rows = quality.whole_months(rows, variable, journal)
        rows = quality.without_duplicates(rows, variable, journal)
        checked[variable] = stuck.without_stuck_days(rows, variable, journal)
    checked = quality.consistent(checked, journal)
    _compare(checked, step, journal)
    return checked


def _compare(pool: Pool, step: Step, journal: QCLog) -> None:
    """The checks of one series against another, which only warn."""
    shares = {variable: shares_of(pool[variable]) for variable in ESSENTIAL if variable in pool}
    for variable, one in shares.items():
        warn_of_level_changes(one, variable, journal)
        journal.add(*(shift.against_neighbours(one, variable) if step == "day" else ()))
    if len(shares) == len(ESSENTIAL):
        ghi, sunshine = shares["ghi"], shares["sunshine"]
        journal.add(*(shift.against_own_sunshine(ghi, sunshine) if step == "day" else ()))
        journal.add(*shift.negative_slopes(ghi, sunshine))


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
    keys, span = {name: quality.row_keys(rows) for name, rows in pool.items()}, quality.KEY_SPAN
    every = np.sort(np.concatenate([np.empty(0, np.int64), *keys.values()]), kind="stable")
    every = every[quality.changes(every)]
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
