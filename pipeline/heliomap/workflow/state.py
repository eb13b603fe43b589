"""The scenes on disk, sorted into solar days.

Which days stand behind each month's albedos.

What an output folder holds, as the plan sees it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.execution import IN_TURN, Executor
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import sample_places
from heliomap.output import registry
from heliomap.output.reading import read_own_csv
from heliomap.period import TOP_UP_DAYS, Period, month_of, whole_month
from heliomap.scenes.catalogue import Catalogue, DayInputs, Listed, joined, list_periods
from heliomap.scenes.readers.raw_scene import Site
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene, UnusableSceneError
from heliomap.scenes.sources import SceneFiles, SourceFile, file_name
from heliomap.store.format1 import READING_SETTINGS
from heliomap.store.manifest import DailyFile, Provenance, daily_files
from heliomap.store.records import DayRecord, MonthRecord
from heliomap.store.work_store import WorkStore, digest

READING_REVISION = 2
"""Raise it when a file would be read differently, so that the scenes on disk are read again."""


@dataclass(frozen=True)
class Archive:
    """What `scenes.files` holds now."""

    catalogue: Catalogue
    reader: SceneReader
    """With the settings as they are written, periods and all."""
    orders: Mapping[date, DayInputs]
    pixel_series: bool = False
    day_offset: timedelta = timedelta()
    """From UTC to the time whose date is a scene's day."""

    def by_period(self) -> Iterator[tuple[SceneReader, list[Scene]]]:
        """The scenes of each period, with what reads them."""
        for _, same in groupby(self.orders.values(), lambda order: order.settings.since):
            orders = list(same)
            scenes = [scene for order in orders for scene in order.scenes]
            yield replace(self.reader, settings=orders[0].settings), scenes


def scan_archive(
    files: SceneFiles, reader: SceneReader, memory: CatalogueCache, executor: Executor = IN_TURN
) -> Archive:
    """Catalogue the files and sort them into days. What that took is added to `memory`."""
    listed = list_periods(files, reader.settings, memory.catalogue, reader.sites)
    offset = _day_offset(listed, reader, memory, executor)
    found = joined(listed, lambda time: (time + offset).date())
    every = {file.path: file for some in files.values() for file in some}
    orders: dict[date, DayInputs] = {}
    for period, own, _ in listed:
        scenes = [scene for scene in found.scenes if (scene.time + offset).date() in period]
        reading = _reading_key(replace(reader, settings=own), scenes)
        orders |= _by_day(scenes, every, own, reading, offset)
    return Archive(found, reader, orders, _is_series(found.scenes), offset)


def _is_series(scenes: Sequence[Scene]) -> bool:
    return any(scene.reader == "pixel_series" for scene in scenes)


def _reading_key(reader: SceneReader, scenes: Sequence[Scene]) -> str:
    """A later setting counts only where it is set, so that it has no stored day read again."""
    settings, points = reader.settings, reader.settings.control_points
    return digest(
        READING_REVISION,
        {name: getattr(settings, name) for name in READING_SETTINGS}
        | settings.model_dump(include={"time_label", "crs"}, exclude_defaults=True),
        points.read_bytes().hex() if points and points.is_file() else None,
        reader.bounds,
        reader.sites if _is_series(scenes) else None,
    )


def _day_offset(
    listed: Sequence[Listed], reader: SceneReader, memory: CatalogueCache, executor: Executor
) -> timedelta:
    """From the first period that has scenes. It is remembered, as it may take reading one."""
    for period, own, found in listed:
        if scenes := [scene for scene in found.scenes if scene.time.date() in period]:
            reader = replace(reader, settings=own)
            if memory.day_offset_key != (key := digest(_reading_key(reader, scenes), scenes[0])):
                memory.day_offset_hours = _solar_offset(reader, scenes, executor)
                memory.day_offset_key = key
            break
    return timedelta(hours=memory.day_offset_hours)


def _solar_offset(reader: SceneReader, scenes: Sequence[Scene], executor: Executor) -> int:
    """Whole hours from UTC to mean solar time in the middle of the region."""
    if reader.bounds:
        return round((reader.bounds[0] + reader.bounds[2]) / 30)
    return round(executor.one("locate", partial(_middle_longitude, reader, scenes)) / 15)


def _middle_longitude(reader: SceneReader, scenes: Sequence[Scene]) -> float:
    lon = np.radians(sample_places(first_grid(reader, scenes))[1])
    return float(np.angle(np.exp(1j * lon).sum(), deg=True))


def first_grid(reader: SceneReader, scenes: Sequence[Scene]) -> Grid:
    """The grid of the first scene that can be read."""
    first_reason = None
    for scene in scenes:
        try:
            return reader.read(scene).grid
        except UnusableSceneError as error:
            first_reason = first_reason or f"{scene.files[0]}: {error}"
    raise InputError(
        f"none of the {len(scenes)} scenes can be used. The first, {first_reason}. Check "
        "scenes.files, and see how a file is understood with `heliomap inspect FILE`."
    )


def _by_day(
    scenes: Sequence[Scene],
    files: Mapping[str, SourceFile],
    settings: SceneSettings,
    reading: str,
    offset: timedelta,
) -> dict[date, DayInputs]:
    grouped: dict[date, list[Scene]] = defaultdict(list)
    for scene in scenes:
        grouped[(scene.time + offset).date()].append(scene)

    def stamp(path: str) -> tuple[int, int]:
        return files[path].size, files[path].modified_ns

    def source(scene: Scene) -> str:
        if scene.reader == "pixel_series":
            # A table grows every night, and only the slots that changed are to be read again.
            return digest(scene.version)[:12]
        # Names without their folder, so that moving the archive changes nothing.
        own = [(file_name(file), stamp(file)) for file in scene.files]
        beside = filter(None, (files[file].side_cars for file in scene.files))
        return digest(own, scene.position, *beside)[:12]

    return {
        day: DayInputs(
            day,
            tuple(of_day),
            settings,
            reading,
            {scene.time: source(scene) for scene in of_day},
            {file: stamp(file) for scene in of_day for file in scene.files},
        )
        for day, of_day in grouped.items()
    }


def site_places(sites: pd.DataFrame | None) -> tuple[Site, ...]:
    """What the reader of pixel series needs of the site list."""
    return (
        () if sites is None else tuple(sites[["station_id", "lat", "lon"]].itertuples(False, None))
    )


MIN_OWN_DAYS = 15
"""A month with fewer days of scenes is topped up, as a month in progress is."""


@dataclass(frozen=True)
class AlbedoWindow:
    """The days that the filters see, and the months that take their albedos from them."""

    days: tuple[date, ...]
    months: tuple[str, ...]

    @property
    def label(self) -> str:
        """For messages."""
        first, last = self.months[0], self.months[-1]
        return first if first == last else f"{first} to {last}"


def provisional_month(days: Sequence[date]) -> str | None:
    """The month in which the archive ends before the month does.

    The clock is not asked, so the result depends on the scenes alone.
    """
    month = month_of(days[-1]) if days else None
    return month if month and days[-1] < whole_month(month).last else None


def plan_windows(
    days: Sequence[date], period: Period, albedo_window: str, final: Set[str]
) -> list[AlbedoWindow]:
    """The windows of the months that the period touches. `days` are those with scenes, in order."""
    by_month = {month: tuple(own) for month, own in groupby(days, month_of)}
    wanted = [month for month in by_month if whole_month(month) & period and month not in final]
    if albedo_window == "all":
        return [AlbedoWindow(tuple(days), tuple(wanted))] if wanted else []
    windows = []
    for month in wanted:
        own = by_month[month]
        if month == provisional_month(days) or len(own) < MIN_OWN_DAYS:
            since = own[-1] - timedelta(TOP_UP_DAYS - 1)
            own = tuple(day for day in days if since <= day <= own[-1])
        windows.append(AlbedoWindow(own, (month,)))
    return windows


@dataclass
class CatalogueCache:
    """What it took opening files, or earlier runs, to learn."""

    catalogue: dict[str, Any] = field(default_factory=dict)
    day_offset_key: str = ""
    day_offset_hours: int = 0


@dataclass(frozen=True)
class ArchivedDays:
    """The days that were found archived. Putting older scenes back does not undo that."""

    archived: tuple[date, ...] = ()
    dropping: tuple[date, ...] = ()
    """Days that a run began to drop. If it dies, nothing else is left to say why they should go."""


@dataclass(frozen=True)
class OutputState:
    """The published files as a run found them, and the store's records, which its stages renew."""

    output: Path = Path()
    days: dict[date, DayRecord] = field(default_factory=dict)
    months: dict[str, MonthRecord] = field(default_factory=dict)
    published: Mapping[str, DailyFile] = field(default_factory=dict)
    bases: Mapping[str, Provenance] = field(default_factory=dict)
    traced: Set[date] = frozenset()
    """The days that something other than their daily file shows to have been published."""
    archived: Set[date] = frozenset()
    dropping: Set[date] = frozenset()
    has_series: bool = False
    """Whether the results are those of pixel series."""
    memory: CatalogueCache = field(default_factory=CatalogueCache)

    @cached_property
    def mapped(self) -> dict[date, int]:
        """The published days, with the slots that stood behind each."""
        return {day: n for file in self.published.values() for day, n in file.scene_counts.items()}

    @cached_property
    def shown(self) -> set[date]:
        """The published days, also those whose daily file is lost."""
        return {*self.mapped, *(d for d in self.traced if month_of(d) not in self.published)}


def read_output_state(store: WorkStore) -> OutputState:
    """Nothing is written, and no plane is read."""
    former, bases = store.former_settings(), store.read_all("published/basis-", Provenance)
    days = {
        one.day: one if one.settings else replace(one, settings=former)
        for one in store.read_all("days", DayRecord).values()
    }
    # Format 1 kept them in the catalogue's record.
    archived = (
        store.read("archived", ArchivedDays)
        or store.read("catalogue", ArchivedDays)
        or ArchivedDays()
    )
    maps = daily_files(store.output)
    series = {} if maps else _series(store.output, days, bases)
    return OutputState(
        output=store.output,
        days=days,
        months=store.read_all("months", MonthRecord),
        published=maps or series,
        bases=bases,
        traced=_traced(store.output, maps, bases),
        archived=set(archived.archived),
        dropping=set(archived.dropping),
        has_series=bool(series) or store.path("published/series.record").exists(),
        memory=store.read("catalogue", CatalogueCache) or CatalogueCache(),
    )


def _traced(
    output: Path, maps: Mapping[str, DailyFile], bases: Mapping[str, Provenance]
) -> set[date]:
    """A damaged daily file of which nothing else is known may have held any day of its month."""
    days = {date.fromisoformat(day) for day in registry.DAY_GEOTIFF.existing(output)}
    days.update(day for basis in bases.values() for day in basis.slots)
    unknown = registry.DAILY.existing(output).keys() - {*maps, *bases, *map(month_of, days)}
    return days.union(*(whole_month(month).days() for month in unknown))


def _series(
    output: Path, records: Mapping[date, DayRecord], bases: Mapping[str, Provenance]
) -> dict[str, DailyFile]:
    """The months of `series.csv`, which does not itself say what they rest on."""
    days, months = [], {}
    with suppress(OSError, ValueError, TypeError):
        column = read_own_csv(registry.SERIES.path(output), {"date": "category"})["date"]
        days = sorted(map(date.fromisoformat, column.cat.categories))
    for month, own in groupby(days, month_of):
        counts = {day: len(records[day].sources) if day in records else 1 for day in own}
        if basis := bases.get(month):
            counts = {day: basis.slots.get(day, count) for day, count in counts.items()}
        albedo_days = basis.albedo_day_count if basis else len(counts)
        months[month] = DailyFile(None, counts, albedo_days, month == provisional_month(days))
    return months
