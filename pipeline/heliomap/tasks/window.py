"""Runs the tasks that take one window from its stored signal to albedos and daily indices."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from shutil import rmtree
from statistics import fmean

from heliomap.config.scenes import SceneSettings
from heliomap.execution.run_record import log
from heliomap.period import month_of
from heliomap.physics.reflectance import ViewGeometry
from heliomap.scenes.satellites import channel_in
from heliomap.store.records import DayRecord, MonthRecord, PlaneFile, Sensor
from heliomap.tasks import albedo
from heliomap.tasks.radiometry import assess_window
from heliomap.tasks.window_findings import window_findings
from heliomap.tasks.workspace import RunContext


def build_window(
    work: RunContext,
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
    with work.record.stage("albedo"):
        # Even with no sun at all, for that may come from a wrong clock, which this names.
        assess = partial(assess_window, work.store, records, settings, label)
        by_day = work.executor.one("radiometry", assess)
        if not own:
            return {}
        job = _job(work, key, sunlit, by_day, settings)
        albedos, shares = _survey(work, label, job, sunlit)
    log.info("index: %s, %d day(s)", label, len(own))
    with work.record.stage("index"):
        results = work.executor.map("index", partial(albedo.index_one_day, job), own)
    work.record.count("days_indexed", len(own))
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
    work: RunContext,
    label: str,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
) -> albedo.WindowJob:
    """Leave what a window's single scenes are measured against in the job's folder, and no more."""
    sunlit = [record for record in records if record.stored]
    assess = partial(assess_window, work.store, records, settings, label)
    job = _job(work, "again", sunlit, work.executor.one("radiometry", assess), settings)
    _survey(work, label, job, sunlit)[0].path(work.store).unlink()
    return job


def _survey(
    work: RunContext, label: str, job: albedo.WindowJob, sunlit: Sequence[DayRecord]
) -> tuple[PlaneFile, dict[str, float]]:
    log.info(
        "albedo: %s, from %d scenes in %d tile(s)",
        *(label, len(job.calendar.cells.scenes), len(job.tiles)),
    )
    work.executor.map("sun", partial(albedo.prepare_day, job), sunlit)
    work.executor.map("albedo", partial(albedo.composite_tile, job), job.tiles)
    return work.executor.one("fallback", partial(albedo.settle_window, job))


def _job(
    work: RunContext,
    key: str,
    sunlit: Sequence[DayRecord],
    sensors: Mapping[date, Sequence[Sensor]],
    settings: Mapping[date, SceneSettings],
) -> albedo.WindowJob:
    grids = Counter(str(record.grid) for record in sunlit for _ in record.stored)
    grid = grids.most_common(1)[0][0]
    channels = {r.day: r.channel or channel_in(settings[r.day].variable or "") for r in sunlit}
    calendar = albedo.window_calendar(sunlit)
    tiling = partial(albedo.plan_tiles, work.store, grid, calendar, work.settings.compute)
    return albedo.WindowJob(
        store=work.store,
        key=key,
        grid=grid,
        days=tuple(
            albedo.WindowDay(r.day, str(r.grid), ViewGeometry(r.satellite_lon, channels[r.day]))
            for r in sunlit
        ),
        sensors=sensors,
        calendar=calendar,
        tiles=work.executor.one("tiles", tiling),
        min_scenes=work.settings.method.min_scenes,
    )
