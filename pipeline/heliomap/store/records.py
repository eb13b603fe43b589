"""A day of scenes in the work store.

The store holds each scene's 16-bit signal with its scale, not yet divided by cos(zenith). That
makes ingest a plain copy, and lets a whole window settle the zero and scale of uncalibrated
counts without reading a scene twice.

A month of daily cloud indices in the work store, on the satellite's own grid.

Keeps the work store under `compute.store_limit_gb`. Published files are never touched.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.findings import Finding
from heliomap.geo.grid import Grid
from heliomap.period import TOP_UP_DAYS
from heliomap.run_log import log
from heliomap.scenes.qc.radiometry import Radiometry
from heliomap.scenes.scene import Unit
from heliomap.store.arrays import file_checksum, map_planes, read_arrays
from heliomap.store.format1 import LOWEST, NO_VALUE, STEP, scene_rows
from heliomap.store.work_store import WorkStore, digest, file_stamps


@dataclass(frozen=True)
class ReadScene:
    """A scene that was read. Only those with the sun up are stored as planes."""

    time: datetime
    scale: float
    offset: float
    unit: Unit
    satellite: str | None
    stored: bool
    channel: str | None = None
    """None where nothing names it, and in the days that release 1.0 read."""


@dataclass(frozen=True)
class DayRecord:
    """What ingest made of a day. It outlives the signal, and the scenes themselves."""

    day: date
    reading: str
    """The key of the settings that it was read with; empty where it must be tried again."""
    sources: Mapping[datetime, str]
    """For each slot, a key of its files' names, sizes and times."""
    scenes: tuple[ReadScene, ...]
    rejected: tuple[Finding, ...]
    repaired: tuple[Finding, ...]
    grid: str | None
    satellite_lon: float | None
    regridded: int
    checksum: int
    settings: Mapping[str, Any] | None = None
    """`SceneSettings.stamp` of those that its values were last understood by."""

    @property
    def stored(self) -> list[ReadScene]:
        """The scenes in the order of the planes."""
        return [scene for scene in self.scenes if scene.stored]

    @property
    def channel(self) -> str | None:
        """The one that most of its scenes name."""
        return mode([scene.channel for scene in self.stored if scene.channel] or [None])

    @property
    def content(self) -> str:
        """A key that stays the same when files are only touched, moved or copied."""
        return digest(self.day, scene_rows(self.scenes), self.grid, self.checksum)


def signal_path(store: WorkStore, day: date) -> Path:
    """The planes."""
    return store.root / "signal" / f"{day}.u16"


def beside_path(store: WorkStore, day: date) -> Path:
    """The scan delays and the radiometry's samples, which lie beside the planes."""
    return signal_path(store, day).with_suffix(".npz")


def read_beside(store: WorkStore, record: DayRecord) -> dict[str, Array] | None:
    """Those arrays, if they are whole and belong to this record."""
    beside = read_arrays(beside_path(store, record.day))
    return beside if beside and str(beside.get("content")) == record.content else None


def signal_intact(store: WorkStore, record: DayRecord) -> bool:
    """Whether all that the record describes can be read."""
    return (
        read_beside(store, record) is not None
        and file_checksum(signal_path(store, record.day)) == record.checksum
        and (record.grid is None or grid_intact(store, record.grid))
    )


def _grid_path(store: WorkStore, key: str) -> Path:
    return store.root / "grids" / f"{key}.npz"


def grid_intact(store: WorkStore, key: str) -> bool:
    """Whether a grid can be read."""
    path = _grid_path(store, key)
    return _is_readable(path, *file_stamps([path]))


@lru_cache(maxsize=8)
def _is_readable(path: Path, *_stamp: object) -> bool:
    """Remembered, since every day asks, and a mesh of coordinates is larger than a scene."""
    return read_arrays(path) is not None


def keep_grid(store: WorkStore, grid: Grid) -> None:
    """Store a grid under its key, unless it is there."""
    if not grid_intact(store, grid.key):
        grid.save(_grid_path(store, grid.key))


@lru_cache(maxsize=8)
def stored_grid(store: WorkStore, key: str) -> Grid:
    """The grid of that key."""
    return Grid.load(_grid_path(store, key))


@dataclass(frozen=True)
class Sensor:
    """The radiometry of the scenes that share a satellite and a unit."""

    satellite: str | None
    unit: Unit
    radiometry: Radiometry


@dataclass(frozen=True)
class PlaneFile:
    """A file of 16-bit planes, named for its day or month and its content."""

    name: str
    grid: str
    checksum: int

    def path(self, store: WorkStore) -> Path:
        """Where it lies."""
        return store.root / "index" / f"{self.name}.u16"

    def intact(self, store: WorkStore) -> bool:
        """Whether it can be read."""
        return file_checksum(self.path(store)) == self.checksum and grid_intact(store, self.grid)

    def is_blank(self, store: WorkStore) -> bool:
        """Whether the first plane has no value."""
        return bool(self.read(store)[0].min() == NO_VALUE)

    def read(self, store: WorkStore) -> Array:
        """(plane, pixel), loaded as it is touched."""
        planes = map_planes(self.path(store), stored_grid(store, self.grid).shape)
        return planes.reshape(len(planes), -1)


@dataclass(frozen=True)
class MonthRecord:
    """What the index stage made of a month. It outlives the planes."""

    month: str
    key: str
    days: Mapping[date, PlaneFile]
    albedo: PlaneFile
    window: tuple[date, date]
    sensors: tuple[Sensor, ...]
    findings: tuple[Finding, ...]
    albedo_day_count: int = 0
    lacking: tuple[date, ...] = ()
    """Days of the window that the albedos did without, having neither scenes nor signal."""

    @property
    def content(self) -> str:
        """A key of the values alone."""
        return digest(
            [(planes.grid, planes.checksum) for planes in self.days.values()],
            list(self.days),
            self.albedo.checksum,
        )


def pack(values: Floats) -> Array:
    """Values from -0.25 to 1.75 in 16 bits."""
    steps = values * np.float32(1 / STEP)
    steps += np.float32(0.5 - LOWEST / STEP)
    return np.asarray(np.fmin(steps, NO_VALUE, out=steps).astype(np.uint16))


def unpack(codes: Array) -> Floats:
    """The values that `pack` was given."""
    return np.where(codes == NO_VALUE, np.nan, codes * np.float32(STEP) + np.float32(LOWEST))


def bound_store(store: WorkStore, limit_gb: float, *, signal_before: date | None = None) -> None:
    """Delete the least useful planes until the store fits.

    Old signal goes first, then old indices, and last what tomorrow's run will need. In the middle
    of a run, `signal_before` limits this to the signal of the days that it is done with.
    """
    sizes = dict(_sizes(store.root)) if store.root.is_dir() else {}
    if (excess := sum(sizes.values()) - limit_gb * 1e9) <= 0:
        return
    signal, index = (sorted((store.root / kind).glob("[0-9]*")) for kind in ("signal", "index"))
    if signal_before:
        candidates = [path for path in signal if path.name < str(signal_before)]
    else:
        newest = max((path.name[:10] for path in index), default=None)
        recent = str(date.fromisoformat(newest) - timedelta(TOP_UP_DAYS)) if newest else ""
        candidates = sorted([*signal, *index], key=lambda path: path.name >= recent)
    freed = 0
    for path in candidates:
        if freed >= excess:
            break
        path.unlink(missing_ok=True)
        freed += sizes.get(str(path), 0)
    if freed:
        log.info("work store: %.0f MB dropped to stay within compute.store_limit_gb", freed / 1e6)


def _sizes(folder: Path | str) -> Iterator[tuple[str, int]]:
    """A decade's store has too many files to build a `Path` for each, in every run."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _sizes(entry.path)
            else:
                yield entry.path, entry.stat().st_size


def drop_replaced(store: WorkStore, months: Iterable[MonthRecord], spare: Set[date]) -> None:
    """Delete the index planes that no month refers to, unless they are a day's only copy.

    `spare` are the days that can do without: they have their scenes, or were dropped.
    """
    months = list(months)
    used = {planes.name for month in months for planes in (month.albedo, *month.days.values())}
    safe = {str(day) for day in (*spare, *(day for month in months for day in month.days))}
    for path in list((store.root / "index").glob("*.u16")):
        if path.stem not in used and path.stem[:10] in safe:
            path.unlink(missing_ok=True)
