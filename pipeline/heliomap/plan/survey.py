"""The scenes on disk, sorted into solar days."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.execution.executor import IN_TURN, Executor
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import sample_places
from heliomap.plan.holdings import CatalogueCache
from heliomap.scenes.catalogue import Catalogue, DayInputs, Listed, joined, list_periods
from heliomap.scenes.readers.raw_scene import Site
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene, UnusableSceneError
from heliomap.scenes.sources import SceneFiles, SourceFile, file_name
from heliomap.store.format1 import READING_SETTINGS
from heliomap.store.work_store import digest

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
