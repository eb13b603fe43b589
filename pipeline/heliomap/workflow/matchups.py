"""The satellite's features beside the stations' measurements, and the keys of each month's rows.

The daily indices at the stations, taken on the satellite's own grid.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from hashlib import sha256
from itertools import accumulate, groupby, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.findings import Code, Finding
from heliomap.geo.resampling import nearest_pixels, station_pixels
from heliomap.models.estimates import StationDays
from heliomap.models.satellite.inputs import MEASURED_COLUMNS
from heliomap.period import month_of, whole_month
from heliomap.physics import sun
from heliomap.physics.reflectance import LOW_SUN
from heliomap.stations.data import StationData, daily_clear_sky, with_elevations
from heliomap.stations.qc.neighbours import against_the_satellite
from heliomap.store.arrays import read_table, table_under, write_table
from heliomap.store.format1 import COUNT_PLANE, MEANS, QUALITY_PLANE
from heliomap.store.records import PlaneFile, stored_grid, unpack
from heliomap.store.work_store import WorkStore, digest
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.indexing import Indexer
from heliomap.workflow.overwrite_rules import loses_albedo_days
from heliomap.workflow.plan import DayState, Plan

_MEASURED = tuple(MEASURED_COLUMNS.values())


@dataclass(frozen=True)
class Matchups:
    """A row a station-day, month after month."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    spans: Mapping[str, slice] = field(default_factory=dict)
    """Of the months that have rows."""
    contents: Mapping[str, str] = field(default_factory=dict)
    """A key of each month's rows."""
    measured: Mapping[str, tuple[str, Mapping[str, int]]] = field(default_factory=dict)
    """A key of each month's measurements alone, and their count by variable."""

    def rows(self, months: Iterable[str]) -> pd.DataFrame:
        """From the first of these months to the last."""
        spans = [self.spans[month] for month in sorted(months) if month in self.spans]
        return self.table.iloc[spans[0].start : spans[-1].stop] if spans else pd.DataFrame()


def pair(samples: Mapping[str, pd.DataFrame], stations: StationData) -> Matchups:
    """The rows of a station that has moved or left the list are left out."""
    sites = stations.sites.sort_values("station_id")
    ids, lat, lon = pd.Index(sites["station_id"]), sites["lat"].to_numpy(), sites["lon"].to_numpy()
    months = {}
    for month, table in samples.items():
        if len(table):
            site = ids.get_indexer(table["station_id"])
            columns = {name: np.asarray(table[name]) for name in table.columns.drop("station_id")}
            used = (site >= 0) & (columns["lat"] == lat[site]) & (columns["lon"] == lon[site])
            order = np.lexsort((columns["date"], site))
            if len(order := order[used[order]]):
                months[month] = order, {"station_id": site, **columns}
    if not months:
        return Matchups()
    names = next(iter(months.values()))[1]
    columns = {
        name: np.concatenate([own[name][order] for order, own in months.values()]) for name in names
    }
    site = columns["station_id"]
    rows = StationDays(ids.to_numpy(str), site, columns["date"].astype("datetime64[D]"))
    columns |= rows.look_up(stations.daily, _MEASURED)
    ends = accumulate((len(order) for order, _ in months.values()), initial=0)
    spans = {month: slice(*span) for month, span in zip(months, pairwise(ends), strict=True)}
    # By its name, so that a new station changes no key of the months before it.
    keyed = columns | {
        "station_id": pd.util.hash_array(ids.to_numpy(object))[site],
        "date": rows.dates,
    }
    return Matchups(
        pd.DataFrame(columns | {"station_id": pd.Categorical.from_codes(site, ids)}, copy=False),
        spans,
        {month: _key([keyed[name][at] for name in sorted(keyed)]) for month, at in spans.items()},
        {month: _measured(keyed, at) for month, at in spans.items()},
    )


def _measured(columns: Mapping[str, np.ndarray], span: slice) -> tuple[str, dict[str, int]]:
    known = {name: ~np.isnan(columns[column][span]) for name, column in MEASURED_COLUMNS.items()}
    rows = np.logical_or.reduce(list(known.values()))
    key = _key(
        [columns[name][span][rows] for name in ("station_id", "date", "lat", "lon", *_MEASURED)]
    )
    return key, {variable: int(own.sum()) for variable, own in known.items()}


def _key(columns: Sequence[np.ndarray]) -> str:
    key = sha256()
    for values in columns:
        key.update(values.view(np.uint8).data)
    return key.hexdigest()[:24]


_PLACE = ["station_id", "lat", "lon"]


def extract_matchups(run: RunContext, indexer: Indexer) -> Matchups:
    """A row for each station inside the scenes and each indexed day: measurements and features."""
    months = sampled_months(run)
    for month in set(map(month_of, run.plan.having(DayState.DROPPED))).difference(months):
        _path(run.store, month).unlink(missing_ok=True)
    stations = run.stations
    if stations is None or not months:
        return Matchups()
    sites = with_elevations(stations.sites)
    places = sites[[*_PLACE, "elevation_m"]]
    places_key = digest(places.to_numpy().tolist())
    stored = {month: _current_samples(run, month, places_key) for month in months}
    due = [month for month in months if stored[month] is None]
    for month in due:
        indexer.rebuild_lost_indices(month)
    renewed = {month: _renew_samples(run, indexer, month, places, places_key) for month in due}
    days = pair(stored | renewed, stations)
    run.log.add(*outside_the_scenes(stations, _in_sight(days.table)))
    run.log.add(*_shifted_dates(run, stations, days))
    return days


def _in_sight(days: pd.DataFrame) -> set[str]:
    """The stations that a scene has shown, and those that the sun was always too low to show."""
    if days.empty:
        return set()
    seen = set(days["station_id"][days["scene_count"] > 0].unique())
    unseen = days[~days["station_id"].isin(seen)]
    course = sun.course(unseen["date"], unseen["lat"], unseen["lon"])
    lit = unseen["station_id"][course.middle + course.swing >= 2 * LOW_SUN]
    return seen | set(unseen["station_id"].unique()) - set(lit.unique())


def _shifted_dates(run: RunContext, stations: StationData, days: Matchups) -> list[Finding]:
    """Judged a year at a time, so that a night looks at one year only."""
    years = {year: list(months) for year, months in groupby(days.spans, lambda month: month[:4])}

    # Between scattered days of scenes, a shifted measurement has no row among `days`.
    daily = stations.daily
    hashes = pd.util.hash_pandas_object(daily[["date", "ghi_mj_m2", "sunshine_h"]], index=False)
    measured = hashes.groupby(daily["date"].dt.year).sum()

    def find_shifts(months: list[str]) -> tuple[Finding, ...]:
        rows = days.rows(months)
        return tuple(against_the_satellite(stations, rows[rows["scene_count"] > 0]))

    findings = []
    for year, months in years.items():
        inputs = VERSION, [days.contents[m] for m in months], int(measured.get(int(year), 0))
        build = partial(find_shifts, months)
        for shift in run.store.cached(f"shifts/{year}", tuple[Finding, ...], inputs, build):
            is_dated = shift.period or len(years) == 1
            findings.append(
                shift if is_dated else replace(shift, text=f"{year}: {shift.text}", period=year)
            )
    return findings


def sampled_months(run: RunContext) -> list[str]:
    """Those with an index, and those whose samples have outlived it."""
    living = set(map(month_of, run.plan.living))
    return sorted(m for m in living if m in run.state.months or _path(run.store, m).exists())


def _path(store: WorkStore, month: str) -> Path:
    return store.path(f"samples/{month}.npz")


def damaged_samples(path: Path) -> Finding:
    text = (
        f"{path} is damaged, so the month's frozen days have no rows in the station tables. "
        "Restore it from a backup, or delete it to do without them."
    )
    return Code.FILE_DAMAGED.warning(text, file=str(path), period=path.stem)


def outside_the_scenes(stations: StationData, seen: Set[str]) -> list[Finding]:
    """A warning, if a station with measurements is not among those that the scenes show."""
    if not (outside := sorted(set(stations.daily["station_id"].unique()) - seen)):
        return []
    return [
        Code.STATION_OUTSIDE.warning(
            f"{len(outside)} station(s) lie outside the scenes and take no part in the satellite "
            f"models: {', '.join(outside[:10])}. Check their lat and lon, and region.bounds."
        )
    ]


def _living_days(plan: Plan, month: str) -> set[date]:
    return plan.settings.keys() & set(whole_month(month).days())


def _samples_key(run: RunContext, month: str, places_key: str) -> str:
    # The table holds H0 and the clear sky too, whose formulas a release may correct.
    record, living = run.state.months.get(month), _living_days(run.plan, month)
    return digest(record and record.content, sorted(living), VERSION, places_key)


def _current_samples(run: RunContext, month: str, places_key: str) -> pd.DataFrame | None:
    if run.force and month in run.indexed_months():
        return None
    return table_under(_path(run.store, month), _samples_key(run, month, places_key))


def _renew_samples(
    run: RunContext, indexer: Indexer, month: str, places: pd.DataFrame, places_key: str
) -> pd.DataFrame:
    state, plan = run.state, run.plan
    path, living = _path(run.store, month), _living_days(plan, month)
    readable, (stored_key, old) = indexer.readable(month), read_table(path)
    indexed = state.months[month].days.keys() if month in state.months else set()
    whole = indexed <= readable.keys()
    # Once an archived day's planes are evicted, its old rows are the only copy.
    kept = (living - plan.orders.keys() | indexed | state.mapped.keys() - plan.overruled) & living
    damaged = stored_key is None and path.exists() and kept - readable.keys()
    kept &= set(old["date"].dt.date) if len(old) else set()
    if not loses_albedo_days(state, month):
        kept -= readable.keys()
    days = {day: planes for day, planes in readable.items() if day not in kept}
    new = run.executor.one("sample", partial(_sample, run.store, places, days))
    if kept:
        old = old[old["date"].isin(pd.DatetimeIndex(list(kept)))]
        new = pd.concat([new, old], ignore_index=True) if len(new) else old
    # With days lost, the table is the best there is for now: their scenes may be read again.
    if damaged:
        run.log.add(damaged_samples(path))
    else:
        write_table(path, _samples_key(run, month, places_key) if whole else "", new)
    return new


def _sample(store: WorkStore, places: pd.DataFrame, days: Mapping[date, PlaneFile]) -> pd.DataFrame:
    pixels = {}
    for key in {planes.grid for planes in days.values()}:
        grid = stored_grid(store, key)
        if grid.station_ids is None:
            pixels[key] = nearest_pixels(grid, places["lat"].to_numpy(), places["lon"].to_numpy())
        else:
            pixels[key] = station_pixels(grid, tuple(places["station_id"]))
    inside = {key: np.flatnonzero(found >= 0) for key, found in pixels.items()}
    if not any(len(rows) for rows in inside.values()):
        return pd.DataFrame()
    codes = np.hstack([p.read(store)[:, pixels[p.grid][inside[p.grid]]] for p in days.values()])
    rows = [inside[planes.grid] for planes in days.values()]
    table = places.iloc[np.concatenate(rows)].reset_index(drop=True)
    dates = np.repeat(np.array(list(days), "datetime64[s]"), [len(one) for one in rows])
    lat, day = table["lat"].to_numpy(), sun.day_of_year(dates)
    return table.assign(
        date=dates,
        h0_mj_m2=sun.extraterrestrial_irradiation(lat, day),
        day_length_h=sun.day_length(lat, day),
        clear_sky_mj_m2=daily_clear_sky(dates, lat, table["lon"], table["elevation_m"]),
        scene_count=codes[COUNT_PLANE].astype(int),
        quality=codes[QUALITY_PLANE].astype(int),
        **dict(zip(MEANS, unpack(codes[: len(MEANS)]).astype(float), strict=True)),
    )
