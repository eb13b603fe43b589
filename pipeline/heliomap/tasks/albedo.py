"""The tasks that turn a window's stored signal into albedos (by tile) and indices (by day).

A tile is a band of whole rows. Only the fallback looks beyond one pixel, and it sees the whole
grid at once, so the tiles' size leaves no trace in the result.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.config.settings import ComputeSettings
from heliomap.geo.resampling import conform
from heliomap.physics import sun
from heliomap.physics.albedo import Albedos, FilteredAlbedos, settle_albedos
from heliomap.physics.ground import SlotCalendar, calendar_of
from heliomap.physics.quality import Quality
from heliomap.physics.reflectance import BandGeometry, Scans, ViewGeometry, view_of
from heliomap.physics.retrieval import (
    DayScans,
    Surface,
    composite_albedo,
    index_day,
    lost_to_winter,
)
from heliomap.scenes.satellites import imager_of
from heliomap.scenes.scene import MISSING
from heliomap.store.arrays import get, map_planes, put, required_arrays, write_planes
from heliomap.store.format1 import COUNT_PLANE, MEANS, QUALITY_PLANE
from heliomap.store.records import (
    DayRecord,
    PlaneFile,
    Sensor,
    beside_path,
    pack,
    signal_path,
    stored_grid,
)
from heliomap.store.work_store import WorkStore

_TILE_BYTES_PER_PIXEL = 300
"""What a tile needs for each pixel beside the two levels of each scene and the table."""


@dataclass(frozen=True)
class WindowDay:
    """A day's place in a window."""

    day: date
    grid: str
    sight: ViewGeometry


@dataclass(frozen=True)
class WindowJob:
    """What all tasks of one window share."""

    store: WorkStore
    key: str
    grid: str
    days: tuple[WindowDay, ...]
    sensors: Mapping[date, Sequence[Sensor]]
    calendar: SlotCalendar
    tiles: tuple[slice, ...]
    min_scenes: int

    @property
    def folder(self) -> Path:
        """Its scratch files."""
        return self.store.scratch / self.key


def plan_tiles(
    store: WorkStore, grid: str, calendar: SlotCalendar, compute: ComputeSettings
) -> tuple[slice, ...]:
    """Bands of rows that each fit the memory allowed, but hold at least one row."""
    rows, columns = stored_grid(store, grid).shape
    cells = calendar.cells
    row_bytes = columns * (2 * len(cells.scenes) + cells.starts.size + _TILE_BYTES_PER_PIXEL)
    height = max(1, int(compute.tile_mb * 2**20 / row_bytes))
    return tuple(slice(first, min(first + height, rows)) for first in range(0, rows, height))


def window_calendar(records: Sequence[DayRecord]) -> SlotCalendar:
    """The slots and periods of the days' stored scenes."""
    dates, times = zip(*((r.day, scene.time) for r in records for scene in r.stored), strict=True)
    return calendar_of(np.array(dates, "datetime64[D]"), np.array(times, "datetime64[s]"))


def prepare_day(job: WindowJob, record: DayRecord) -> None:
    """Work out a day's gains and sun, and move its scenes if they lie on another grid."""
    path = signal_path(job.store, record.day)
    delays = required_arrays(beside_path(job.store, record.day))["delays"]
    if record.grid != job.grid:
        source, target = (stored_grid(job.store, str(key)) for key in (record.grid, job.grid))
        moved_delays = []

        def moved() -> Iterator[Array]:
            for plane, delay in zip(map_planes(path, source.shape), delays, strict=True):
                values, delay = conform(plane, delay, source, target, MISSING)
                moved_delays.append(delay)
                yield values

        write_planes(job.folder / f"{record.day}-moved", moved())
        delays = np.array(moved_delays)
    radiometry = {
        (sensor.satellite, sensor.unit): sensor.radiometry for sensor in job.sensors[record.day]
    }
    distance = float(sun.distance_factor(sun.day_of_year(np.datetime64(record.day))))
    lines = []
    for scene in record.stored:
        sensor = radiometry[scene.satellite, scene.unit]
        gain = sensor.gain / (1 if sensor.distance_corrected else distance)
        lines.append((scene.scale * gain, (scene.offset - sensor.dark) * gain))
    times = np.array([scene.time for scene in record.stored], "datetime64[ms]")
    scanned = times[:, None] + (delays * 1000).astype("timedelta64[ms]")
    # MVIRI's record is divided by the sun of each pixel's own time, the others by the slot's.
    own_time = np.array([imager_of(scene.satellite) == "MVIRI" for scene in record.stored])
    directions = np.moveaxis(sun.sun_vector(np.column_stack([times, scanned])), 0, -1).astype("f4")
    slot_sun, line_sun = directions[:, :1], directions[:, 1:]
    gain, offset = np.array(lines, np.float32).T
    arrays = {
        "times": times,
        "gain": gain,
        "offset": offset,
        "normalized": np.array(sensor.normalized),
        "line_sun": line_sun,
        "producer_sun": np.where(own_time[:, None, None], line_sun, slot_sun),
    }
    put(job.folder / str(record.day), arrays.items())


def day_scans(job: WindowJob, day: WindowDay) -> DayScans:
    """What `prepare_day` left, with the signal."""
    moved = job.folder / f"{day.day}-moved"
    path = signal_path(job.store, day.day) if day.grid == job.grid else moved
    arrays = get(job.folder / str(day.day))
    times, normalized = arrays.pop("times"), bool(arrays.pop("normalized"))
    signal = map_planes(path, stored_grid(job.store, job.grid).shape)
    scans = Scans(signal, **arrays, normalized=normalized)
    return DayScans(np.datetime64(day.day), times, scans)


def composite_tile(job: WindowJob, rows: slice) -> None:
    """Filter one tile through the whole window."""
    lat, lon = stored_grid(job.store, job.grid).coordinates(rows)
    sights = {day.sight for day in job.days}
    views = {sight: view_of(lat, lon, sight, rows.start) for sight in sights}
    found, surface = composite_albedo(
        ((day_scans(job, d), views[d.sight]) for d in job.days), job.calendar
    )
    arrays = vars(surface) | {str(sight): view.vectors for sight, view in views.items()}
    arrays["filtered"] = np.stack([*vars(found).values(), surface.ground, surface.excess])
    put(job.folder / f"tile-{rows.start}", arrays.items())


def settle_window(job: WindowJob) -> tuple[PlaneFile, dict[str, float]]:
    """Join the tiles and apply the fallbacks. Also returns the share of pixels under each flag."""
    parts = [get(job.folder / f"tile-{rows.start}")["filtered"] for rows in job.tiles]
    *found, refined, excess = np.concatenate(parts, axis=1)
    albedos = settle_albedos(FilteredAlbedos(*found), refined, excess)
    put(job.folder / "albedos", vars(albedos).items())
    planes = PlaneFile(f"{job.days[-1].day}-albedo-{job.key[:8]}", job.grid, 0)
    checksum = write_planes(planes.path(job.store), [pack(albedos.ground), pack(albedos.cloud)])
    seen = max(1, int(np.isfinite(albedos.ground).sum()))
    shares = {
        name: int(np.count_nonzero(albedos.quality & flag.value)) / seen
        for name, flag in Quality.__members__.items()
    }
    return replace(planes, checksum=checksum), shares


def composited_tiles(
    job: WindowJob, day: WindowDay
) -> Iterator[tuple[slice, BandGeometry, Albedos, Surface]]:
    """The rows of each tile of a settled window, with what was found of them."""
    whole = get(job.folder / "albedos")
    for rows in job.tiles:
        tile = get(job.folder / f"tile-{rows.start}")
        yield (
            rows,
            BandGeometry(rows.start, tile[str(day.sight)], day.sight.depth),
            Albedos(**{name: plane[rows] for name, plane in whole.items()}),
            Surface(tile["ground"], tile["table"], tile["excess"], tile["snow"]),
        )


def index_one_day(job: WindowJob, position: int) -> tuple[PlaneFile, dict[str, float]]:
    """Store a day's indices. Also returns the shares of its pixels under snow and too low a sun."""
    day = job.days[position]
    scans = day_scans(job, day)
    result = np.empty((len(MEANS) + 2, *scans.scans.signal.shape[1:]), np.uint16)
    dark = 0
    for rows, view, albedos, surface in composited_tiles(job, day):
        index = index_day(
            scans,
            view,
            albedos,
            surface,
            calendar=job.calendar,
            position=position,
            min_scenes=job.min_scenes,
        )
        result[: len(MEANS), rows] = pack(index.means)
        result[COUNT_PLANE, rows], result[QUALITY_PLANE, rows] = index.scene_count, index.quality
        dark += lost_to_winter(scans.date, view, index.quality)
    planes = PlaneFile(f"{day.day}-{job.key[:8]}", job.grid, 0)
    checksum = write_planes(planes.path(job.store), result)
    snowy = np.count_nonzero(result[QUALITY_PLANE] & Quality.SNOW.value)
    shares = {"SNOW": snowy / result[0].size, "LOW_SUN": dark / result[0].size}
    return replace(planes, checksum=checksum), shares
