"""Tables of the pixel's value at each station: station_id, time, value."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid, Sites
from heliomap.scenes.naming import slot_start
from heliomap.scenes.readers.raw_scene import (
    Encoding,
    Listing,
    RawScene,
    ReadRequest,
    SceneMetadata,
    Site,
    satellite_from,
)
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import SourceFile
from heliomap.tables.cells import parse_numbers, parse_stamps, to_utc
from heliomap.tables.headers import loose_identifier
from heliomap.tables.reading import Table, read_table

_COLUMNS = {
    "station_id": ["station", "site_id", "site", "id", "istasyon_no", "istasyon"],
    "time": ["time_utc", "datetime", "date_time", "timestamp", "zaman", "saat", "date", "tarih"],
    "date": ["tarih"],
}
_VALUE_NAMES = ["reflectance", "radiance", "counts", "count", "VIS006", "deger"]
_NINES = (99, 99.9, 999, 999.9, 9999)
_MEMORY_BYTES = 400_000_000


@dataclass(frozen=True)
class _PixelTable:
    """A table's rows, by slot."""

    station_ids: tuple[str, ...]
    slots: dict[datetime, slice]
    stations: Array
    """Each row's index into `station_ids`."""
    values: Floats
    variable: str
    rejected: tuple[Finding, ...]

    def stations_at(self, slot: datetime) -> list[str]:
        return [self.station_ids[one] for one in self.stations[self.slots.get(slot, slice(0))]]

    def contents(self) -> tuple[str, ...]:
        """A key of each slot's stations and values, whatever the order of the rows."""
        stations = pd.util.hash_array(np.array(self.station_ids, object))
        rows = pd.util.hash_array(stations[self.stations] ^ self.values.view(np.uint64))
        return tuple(f"{rows[span].sum():016x}" for span in self.slots.values())


_SERIES: Cache[_PixelTable] = Cache(
    _MEMORY_BYTES, lambda one: 16 * len(one.values) + 300 * len(one.slots)
)


def list_times(file: SourceFile, settings: SceneSettings) -> Listing:
    """Every slot at which some station has a value."""
    series = _series(file.path, settings)
    return Listing(
        tuple(series.slots),
        satellite=satellite_from({}, file.path),
        rejected=series.rejected,
        station_ids=tuple(
            series.station_ids[at] for at in np.flatnonzero(np.bincount(series.stations))
        ),
        contents=series.contents(),
    )


def site_warnings(station_ids: Iterable[str], sites: tuple[Site, ...]) -> list[Finding]:
    """Name the stations that have values but no place."""
    names = tuple(sorted(station_ids))
    unlisted = [names[one] for one in np.flatnonzero(_columns(names, _grid(sites)) < 0)]
    warning = Code.SCENE_UNLISTED_STATION.warning(
        f"{len(unlisted)} station(s) of the pixel series are not in stations.sites, and are not "
        f"used: {', '.join(unlisted[:10])}. List them there, under the same identifiers."
    )
    return [warning] if unlisted else []


def describe(request: ReadRequest) -> SceneMetadata:
    """A table says no more than the name of its column."""
    variable = _series(request.path, request.settings).variable
    return SceneMetadata((variable,), variable, satellite=satellite_from({}, request.path))


def read(request: ReadRequest) -> RawScene:
    """One row of pixels, a column for each site."""
    if not request.sites:
        raise InputError(
            f"{request.path}: a pixel series does not say where its stations stand. List them in "
            "stations.sites."
        )
    grid = _grid(tuple(request.sites))
    values = np.full(grid.shape[1], np.nan)
    tables = [_series(path, request.settings) for path in request.scene.files]
    for series in tables:
        rows = series.slots.get(request.scene.time, slice(0))
        columns = _columns(series.station_ids, grid)[series.stations[rows]]
        columns, new = columns[columns >= 0], series.values[rows][columns >= 0]
        # Infinity marks a value on which two tables disagree, and is packed as missing.
        agreed = np.isnan(values[columns]) | (values[columns] == new)
        values[columns] = np.where(agreed, new, np.inf)
    if np.isnan(values).all():
        if len(tables) == 1 and (_columns(tables[0].station_ids, grid) < 0).all():
            raise InputError(
                f"{request.path}: none of its stations ({', '.join(tables[0].station_ids[:5])}) is "
                f"in stations.sites ({', '.join(site[0] for site in request.sites[:5])}). Use the "
                "same identifiers in both."
            )
        strangers = sorted({name for one in tables for name in one.stations_at(request.scene.time)})
        raise UnusableSceneError(
            f"its stations ({', '.join(strangers[:5])}) are not in stations.sites",
            Code.SCENE_UNLISTED_STATION,
        )
    return RawScene(values[None], Encoding(), grid, describe(request))


@lru_cache(maxsize=4)
def _grid(sites: tuple[Site, ...]) -> Grid:
    ids, lat, lon = zip(*sites, strict=True)
    return Grid.whole(Sites(ids, np.array(lat, float), np.array(lon, float)), (1, len(sites)))


@lru_cache(maxsize=1024)
def _columns(station_ids: tuple[str, ...], grid: Grid) -> Array:
    """The grid's column for each station of a table; -1 where it is not a site."""
    sites = grid.station_ids or ()
    exact = {name: column for column, name in enumerate(sites)}
    loose: dict[str, int] = {}
    for column, name in enumerate(sites):
        loose[loose_identifier(name)] = -1 if loose_identifier(name) in loose else column
    return np.array(
        [exact.get(one, loose.get(loose_identifier(one), -1)) for one in station_ids], int
    )


def _series(path: str, settings: SceneSettings) -> _PixelTable:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError as error:
        raise UnusableSceneError(f"unreadable: {error.strerror}") from None
    key = path, status.st_size, status.st_mtime_ns, settings.variable, settings.utc_offset_hours
    return _SERIES.get(key, lambda: _parse(path, settings))


def _parse(path: str, settings: SceneSettings) -> _PixelTable:
    value = settings.variable or "value"
    names = ["value"] if settings.variable else _VALUE_NAMES
    table = read_table(Path(path), _COLUMNS | {value: names}, optional=("date",))
    values, unreadable = parse_numbers(table, value, -1, 5000)
    slots, slot = _slots(table, settings.utc_offset_hours)
    stations = table.cells["station_id"]
    positive = values[values > 0]
    bright = np.percentile(positive, 90, overwrite_input=True) if positive.size else np.inf
    stated = unreadable | ~np.isnan(values)
    faults = {
        "the row is cut off": table.cut_off & (table.lines == table.lines.max(initial=0)),
        "the value is not a number": unreadable,
        "the time is not a date with a time of day": stated & (slot < 0),
        "the station is not named": stated & (stations == ""),
        "the value is far outside the range of the others": (values > 100 * bright)
        | (values < -bright)
        | ((values > 5 * bright) & np.isin(values, _NINES)),
    }
    usable = stated & ~np.logical_or.reduce(list(faults.values()))
    conflicts = _conflicts(slot * len(stations.categories) + stations.codes, values, usable)
    faults["another row gives another value for this station and slot"] = conflicts
    rejected = _rejections(path, table, faults, int(stated.sum()))
    # NumPy sorts 16-bit numbers in one pass.
    place = np.where(usable & ~conflicts, slot + 1, 0).astype(np.min_scalar_type(len(slots)))
    ends = np.bincount(place, minlength=len(slots) + 1).cumsum()
    rows = np.argsort(place, kind="stable")[ends[0] :]
    spans = zip(slots.tolist(), pairwise((ends - ends[0]).tolist()), strict=True)
    return _PixelTable(
        tuple(stations.categories),
        {time: slice(start, end) for time, (start, end) in spans if start < end},
        stations.codes[rows],
        values[rows],
        table.header.names[table.columns[value]],
        rejected,
    )


def _conflicts(keys: Array, values: Floats, usable: Array) -> Array:
    """The usable rows whose key has more than one value."""
    ordered, found = np.sort(keys[usable]), np.full(len(keys), False)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        rows = np.flatnonzero(usable & np.isin(keys, repeated))
        found[rows] = pd.Series(values[rows]).groupby(keys[rows]).transform("nunique") > 1
    return found


def _slots(table: Table, utc_offset_hours: float) -> tuple[Array, Array]:
    """The slots in order, and each row's position among them; -1 where it has no time."""
    names = ["time"]
    if table.columns.get("date", table.columns["time"]) != table.columns["time"]:
        names.append("date")
    codes = table.cells["time"].codes.astype(np.int64)
    if "date" in names:
        codes = pd.factorize(codes * len(table.lines) + table.cells["date"].codes)[0]
    # Each spelling of a time is read once, at the row where it first stands.
    first = np.zeros(codes.max(initial=-1) + 1, int)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    cells = {name: table.cells[name][first] for name in names}
    times = _slot_times(replace(table, cells=cells, lines=table.lines[first]), utc_offset_hours)
    slots = np.unique(times[~np.isnat(times)])
    return slots, np.where(np.isnat(times), -1, np.searchsorted(slots, times))[codes]


def _slot_times(table: Table, utc_offset_hours: float) -> Array:
    if "date" in table.cells:
        pairs = zip(table.text("date"), table.text("time"), strict=True)
        # A workbook gives a date as its midnight.
        joined = [
            f"{date.removesuffix('00:00:00').rstrip('T')} {clock}" if len(clock) < 15 else clock
            for date, clock in pairs
        ]
        table = replace(table, cells={"time": pd.Categorical(joined)})
    stamps = parse_stamps(table, "time", cure="Write times like 2024-03-01T12:30Z.")
    times = to_utc(stamps, "UTC")
    times[np.isnan(stamps.offset_s)] -= np.timedelta64(round(utc_offset_hours * 3600), "s")
    known = stamps.local[~np.isnat(times)]
    if known.size and (known == known.astype("datetime64[D]")).all():
        raise InputError(
            f"{table.place('time', 0)}: the dates have no time of day. A pixel series has a row "
            "for each scene, with a time like 2024-03-01T12:30Z."
        )
    return np.array([time and slot_start(time) for time in times.tolist()], "datetime64[s]")


def _rejections(
    path: str, table: Table, faults: dict[str, Array], total: int
) -> tuple[Finding, ...]:
    if not total:
        raise InputError(f"{path}: it has no value under its header. Add rows, or remove it.")
    reasons: dict[int, str] = {}
    for reason, rows in faults.items():
        if rows.sum() > total / 2:
            raise InputError(
                f"{path}, line {table.lines[rows.argmax()]}: {reason}, and so it is in most rows. "
                "Write rows like 17130,2024-03-01T12:30Z,0.47."
            )
        reasons = dict.fromkeys(table.lines[rows].tolist(), reason) | reasons
    return tuple(
        Code.SCENE_BAD_ROW.rejection(path, f"line {line}", reasons[line])
        for line in sorted(reasons)
    )
