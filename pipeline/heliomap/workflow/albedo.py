"""The tasks that turn a window's stored signal into albedos (by tile) and indices (by day).

A tile is a band of whole rows. Only the fallback looks beyond one pixel, and it sees the whole
grid at once, so the tiles' size leaves no trace in the result.

Settles, for each satellite in a window, how its stored signal becomes reflectance.

What a user should know about an albedo window.

Runs the tasks that take one window from its stored signal to albedos and daily indices.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from shutil import rmtree
from statistics import fmean
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array
from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import ComputeSettings
from heliomap.findings import Code, Finding
from heliomap.geo.resampling import conform, sample_places
from heliomap.period import month_of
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
from heliomap.run_log import log
from heliomap.scenes.qc.radiometry import assess
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.satellites import channel_in, imager_of
from heliomap.scenes.scene import MISSING, Unit
from heliomap.store.arrays import get, map_planes, put, required_arrays, write_planes
from heliomap.store.format1 import COUNT_PLANE, MEANS, QUALITY_PLANE
from heliomap.store.records import (
    DayRecord,
    MonthRecord,
    PlaneFile,
    Sensor,
    beside_path,
    pack,
    signal_path,
    stored_grid,
)
from heliomap.store.work_store import WorkStore, digest
from heliomap.workflow.context import RunContext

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
        indexer = index_day(
            scans,
            view,
            albedos,
            surface,
            calendar=job.calendar,
            position=position,
            min_scenes=job.min_scenes,
        )
        result[: len(MEANS), rows] = pack(indexer.means)
        result[COUNT_PLANE, rows], result[QUALITY_PLANE, rows] = (
            indexer.scene_count,
            indexer.quality,
        )
        dark += lost_to_winter(scans.date, view, indexer.quality)
    planes = PlaneFile(f"{day.day}-{job.key[:8]}", job.grid, 0)
    checksum = write_planes(planes.path(job.store), result)
    snowy = np.count_nonzero(result[QUALITY_PLANE] & Quality.SNOW.value)
    shares = {"SNOW": snowy / result[0].size, "LOW_SUN": dark / result[0].size}
    return replace(planes, checksum=checksum), shares


class _SampledScene(NamedTuple):
    day: date
    grid: str
    time: np.datetime64
    signal: Array


def assess_window(
    store: WorkStore,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
    label: str,
) -> dict[date, list[Sensor]]:
    """Each day's sensors. Raises InputError where the data contradict the day's settings."""
    groups: dict[tuple[str | None, Unit, str], list[_SampledScene]] = defaultdict(list)
    for record in records:
        samples = required_arrays(beside_path(store, record.day))["samples"]
        meaning = digest(settings[record.day].meaning)
        for scene, sample in zip(record.scenes, samples, strict=True):
            # A repeated scene comes with no scale.
            signal = np.full_like(sample, np.nan) if np.isnan(scene.scale) else sample
            sampled = _SampledScene(
                record.day, str(record.grid), np.datetime64(scene.time, "s"), signal
            )
            groups[scene.satellite, scene.unit, meaning].append(sampled)
    sensors = defaultdict(list)
    for (satellite, unit, _), scenes in groups.items():
        own, usual = settings[scenes[0].day], Counter(s.grid for s in scenes).most_common(1)[0][0]
        lat, lon = sample_places(stored_grid(store, usual))
        source = f"the {satellite} scenes" if satellite and len(groups) > 1 else "the scenes"
        period = f", under scenes.periods from {own.since}" if own.since else ""
        found = Samples(
            signal=np.array([one.signal for one in scenes if one.grid == usual]),
            times=np.array([one.time for one in scenes if one.grid == usual]),
            lat=lat,
            lon=lon,
            unit=unit,
            source=f"{source} of {label} ({', '.join(own.files)}{period})",
        )
        sensor = Sensor(satellite, unit, assess(found, own))
        for day in dict.fromkeys(one.day for one in scenes):
            sensors[day].append(sensor)
    return dict(sensors)


MIN_WINDOW_DAYS = 10
_NOTABLE_SHARE = 0.02
_FLAGGED = {
    Code.ALBEDO_NEVER_CLEAR: "pixels were never seen clear, and take their neighbours' "
    "ground albedo",
    Code.ALBEDO_LOW_CONTRAST: "pixels are too bright to tell from cloud, and are left missing",
    Code.ALBEDO_SNOW: "pixel-days look like snow, which the linear estimator takes for cloud and "
    "the others allow for",
}


def window_findings(
    label: str, records: Sequence[DayRecord], sensors: Sequence[Sensor], shares: Mapping[str, float]
) -> Iterator[Finding]:
    """`shares` is the share of the window's pixels under each quality flag, and `LOW_SUN`."""
    for sensor in sensors:
        yield from sensor.radiometry.findings
    if len(records) < MIN_WINDOW_DAYS:
        yield Code.ALBEDO_FEW_DAYS.warning(
            f"{label}: the albedos rest on {len(records)} day(s) of scenes, so many pixels may "
            f"never have been seen clear. Supply at least {MIN_WINDOW_DAYS} days, or, if other "
            'months have them, set method.albedo_window = "all".'
        )
    for code, meaning in _FLAGGED.items():
        flag = code.removeprefix("albedo.")
        if (share := shares[flag.upper()]) >= _NOTABLE_SHARE:
            yield code.warning(f"{label}: {share:.0%} of the {meaning} (quality flag {flag}).")
    if (share := shares["VARYING_GROUND"]) >= _NOTABLE_SHARE:
        yield Code.ALBEDO_GLINT.note(
            f"{label}: at {share:.0%} of the pixels the clear ground brightens at some hours, as "
            "dry land and glinting water do (quality flag varying_ground). cloud_index and the "
            "linear estimator take that for cloud; the other estimators allow for it."
        )
    if (share := shares["LOW_SUN"]) >= _NOTABLE_SHARE:
        yield Code.MAP_INCOMPLETE.warning(
            f"{label}: {share:.0%} of the pixel-days are missing, because the winter sun stays too "
            "low for enough scenes (quality flag too_few_scenes). Where the month has other "
            "days, its mean takes these to be as clear; quote it with its day_count."
        )
    if len({record.grid for record in records}) > 1 or any(r.regridded for r in records):
        yield Code.SCENE_CHANGES.note(
            f"{label}: the scenes change grid; all were moved to the most common one."
        )
    if len(positions := {r.satellite_lon for r in records} - {None}) > 1:
        yield Code.SCENE_SATELLITE_MOVES.warning(
            f"{label}: the satellite changes position ({' and '.join(map(str, positions))}° E), "
            "so this window's albedos mix two views of the ground."
        )


def build_window(
    run: RunContext,
    label: str,
    months: Sequence[str],
    key: str,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
) -> dict[str, MonthRecord]:
    """`records` are the window's days that have their signal. Empty if its months have no sun."""
    if not any(month_of(record.day) in months for record in records):
        return {}
    sunlit = [record for record in records if record.stored]
    own = [k for k, record in enumerate(sunlit) if month_of(record.day) in months]
    with run.log.stage("albedo"):
        # Even with no sun at all, for that may come from a wrong clock, which this names.
        assess = partial(assess_window, run.store, records, settings, label)
        by_day = run.executor.one("radiometry", assess)
        if not own:
            return {}
        job = _job(run, key, sunlit, by_day, settings)
        albedos, shares = _survey(run, label, job, sunlit)
    log.info("index: %s, %d day(s)", label, len(own))
    with run.log.stage("index"):
        results = run.executor.map("index", partial(index_one_day, job), own)
    run.log.count("days_indexed", len(own))
    rmtree(job.folder, ignore_errors=True)
    days = {sunlit[k].day: planes for k, (planes, _) in zip(own, results, strict=True)}
    shares |= {name: fmean(of_day[name] for _, of_day in results) for name in results[0][1]}
    sensors = tuple(dict.fromkeys(sensor for some in by_day.values() for sensor in some))
    findings = tuple(window_findings(label, sunlit, sensors, shares))
    return {
        month: MonthRecord(
            month=month,
            key=key,
            days={day: planes for day, planes in days.items() if month_of(day) == month},
            albedo=albedos,
            window=(sunlit[0].day, sunlit[-1].day),
            sensors=sensors,
            findings=tuple(replace(one, period=month) for one in findings),
            albedo_day_count=len(sunlit),
        )
        for month in months
    }


def composite_again(
    run: RunContext,
    label: str,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
) -> WindowJob:
    """Leave what a window's single scenes are measured against in the job's folder, and no more."""
    sunlit = [record for record in records if record.stored]
    assess = partial(assess_window, run.store, records, settings, label)
    job = _job(run, "again", sunlit, run.executor.one("radiometry", assess), settings)
    _survey(run, label, job, sunlit)[0].path(run.store).unlink()
    return job


def _survey(
    run: RunContext, label: str, job: WindowJob, sunlit: Sequence[DayRecord]
) -> tuple[PlaneFile, dict[str, float]]:
    log.info(
        "albedo: %s, from %d scenes in %d tile(s)",
        *(label, len(job.calendar.cells.scenes), len(job.tiles)),
    )
    run.executor.map("sun", partial(prepare_day, job), sunlit)
    run.executor.map("albedo", partial(composite_tile, job), job.tiles)
    return run.executor.one("fallback", partial(settle_window, job))


def _job(
    run: RunContext,
    key: str,
    sunlit: Sequence[DayRecord],
    sensors: Mapping[date, Sequence[Sensor]],
    settings: Mapping[date, SceneSettings],
) -> WindowJob:
    grids = Counter(str(record.grid) for record in sunlit for _ in record.stored)
    grid = grids.most_common(1)[0][0]
    channels = {r.day: r.channel or channel_in(settings[r.day].variable or "") for r in sunlit}
    calendar = window_calendar(sunlit)
    tiling = partial(plan_tiles, run.store, grid, calendar, run.settings.compute)
    return WindowJob(
        store=run.store,
        key=key,
        grid=grid,
        days=tuple(
            WindowDay(r.day, str(r.grid), ViewGeometry(r.satellite_lon, channels[r.day]))
            for r in sunlit
        ),
        sensors=sensors,
        calendar=calendar,
        tiles=run.executor.one("tiles", tiling),
        min_scenes=run.settings.method.min_scenes,
    )
