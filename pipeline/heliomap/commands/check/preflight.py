"""Everything that can be said about a run without doing it. Nothing is written."""

import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from heliomap.commands.check.pairs import check_agreement, check_pairs
from heliomap.commands.check.preview import preview
from heliomap.commands.check.region import check_region
from heliomap.commands.check.series import judge_survey, with_stored, without_repeats
from heliomap.commands.check.verdict import CheckReport, by_kind
from heliomap.commands.check.verify import verify_files
from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Severity
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import footprint
from heliomap.period import Period
from heliomap.scenes.qc.changes import HomogeneityResult
from heliomap.scenes.qc.homogeneity import about_series, causes_among
from heliomap.scenes.qc.radiometry import LOW_SUN, NotImageryError, Radiometry, ValuesError, assess
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.recognition import ArchiveSample, SceneGroup, sample_scenes
from heliomap.scenes.scene import Scene
from heliomap.stations.data import StationData
from heliomap.stations.reading import holdout_ids, read_sites, read_stations
from heliomap.store.work_store import WorkStore
from heliomap.workflow.homogeneity import judged_days
from heliomap.workflow.indexing import too_few_scenes
from heliomap.workflow.plan import DayState, plan_days
from heliomap.workflow.runner import (
    input_key,
    require_runnable,
    scene_age,
    scene_files,
    unchanged_since,
)
from heliomap.workflow.state import Archive, holdings, scan_archive, site_places
from heliomap.workflow.station_models import chosen_models

_CONNECT_TIMEOUT_S = 5


def preflight(settings: Settings, config: Path, *, verify: bool = False) -> CheckReport:
    """Check each input by itself, then the inputs against each other."""
    verdict, stations, grid = CheckReport(accepted=settings.output.accept_warnings), None, None
    ahead: list[str] = []
    with verdict.going_on():
        require_runnable(settings, config)
    with verdict.going_on():
        chosen_models(settings)
    with verdict.going_on():
        stations = _stations(settings, verdict)
    with verdict.going_on():
        if settings.scenes:
            archive, judged, ahead = _planned(settings, settings.scenes, stations, verdict)
            grid = _scenes(settings, archive, judged, stations, verdict) if archive.orders else None
    check_region(settings.region, grid, verdict)
    with verdict.going_on():
        _require_writable(settings.output.directory)
    with verdict.going_on():
        _require_scheduler(settings.compute.scheduler)
    if not verdict.errors:
        verdict.tell("run", *ahead)
    if verify:
        with verdict.going_on():
            verify_files(settings.output.directory, verdict)
    return verdict


def _stations(settings: Settings, verdict: CheckReport) -> StationData | None:
    if settings.stations is None:
        return None
    data = read_stations(settings.stations)
    verdict.tell("stations", f"{len(data.sites)} sites")
    for word, column in (("radiation", "ghi_mj_m2"), ("sunshine", "sunshine_h")):
        rows = data.daily.dropna(subset=column)
        if len(rows):
            verdict.tell(
                "stations",
                f"{word}: {len(rows)} days at {rows['station_id'].nunique()} of them, "
                f"{rows['date'].min():%Y-%m-%d} to {rows['date'].max():%Y-%m-%d}",
            )
    if len(data.monthly):
        verdict.tell("stations", f"{len(data.monthly)} monthly rows, which calibrate no map")
    held_out = ", ".join(holdout_ids(settings.stations, data.sites))
    verdict.tell("stations", f"held out: {held_out or 'each in turn'}")
    # A series that goes as a whole is among the warnings already.
    untold = (one for one in data.rejected if one.code is not Code.STATION_SERIES_LEFT_OUT)
    verdict.add(*data.findings, *by_kind("value left out", untold))
    return data


def _planned(
    settings: Settings, section: SceneSettings, stations: StationData | None, verdict: CheckReport
) -> tuple[Archive, dict[date, HomogeneityResult], list[str]]:
    """The archive as a run would find it, the verdicts that hold, and what the run would do."""
    store, files = WorkStore(settings.output.directory), scene_files(settings)
    store.refuse_later_format()
    held, sites = holdings(store), stations.sites if stations else None
    if sites is None and settings.stations:
        with verdict.going_on():
            sites = read_sites(settings.stations)
    reader = SceneReader(section, settings.region.bounds, site_places(sites))
    archive = scan_archive(files, reader, held.memory)
    plan, found = plan_days(archive, held, settings, Period()), archive.catalogue
    # Duplicates have a warning of their own, where the choice between them is in doubt.
    untold = (one for one in found.rejected if one.code is not Code.SCENE_DUPLICATE)
    verdict.add(*found.findings, *by_kind("file left out", untold), *plan.findings)
    if found.scenes:
        start, end = found.scenes[0].time, found.scenes[-1].time
        span = f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
        verdict.tell(
            "scenes", f"{len(found.scenes)} on {len(archive.orders)} days, {span}", *found.notes
        )
        verdict.add(
            *too_few_scenes((len(o.scenes) for o in archive.orders.values()), settings.method)
        )
        verdict.add(*scene_age(end, section.max_age_hours)[1])
    judged = {
        day: one.verdict
        for day, one in judged_days(store).items()
        if plan.days.get(day) is DayState.CURRENT
        and not one.blind
        and held.days[day].settings == plan.settings[day].stamp()
    }
    if unchanged_since(store, input_key(settings, Period(), files)):
        return archive, judged, [f"Nothing has changed since the last run into {store.output}."]
    return archive, judged, list(preview(plan, store.output, pixel_series=archive.pixel_series))


def _scenes(
    settings: Settings,
    archive: Archive,
    judged: Mapping[date, HomogeneityResult],
    stations: StationData | None,
    verdict: CheckReport,
) -> Grid:
    """Each period is judged by its own settings."""
    parts = [
        _sampled(settings, *part, stations, archive, judged, verdict)
        for part in archive.by_period()
    ]
    stretches = [stretch for part in parts for stretch in part]
    if not any(_has_daylight(stretch.samples) for stretch in stretches):
        raise InputError(
            "none of the scenes that were read shows the region in daylight. See how a file's "
            "time and place are understood with `heliomap inspect FILE`."
        )
    if stations:
        with verdict.going_on():
            check_pairs(settings, stations, archive, stretches, verdict)
    return stretches[0].grid


def _sampled(
    settings: Settings,
    reader: SceneReader,
    scenes: Sequence[Scene],
    stations: StationData | None,
    archive: Archive,
    judged: Mapping[date, HomogeneityResult],
    verdict: CheckReport,
) -> Sequence[SceneGroup]:
    found, section = sample_scenes(scenes, reader), reader.settings
    if section.since:
        verdict.tell("scenes", f"from {section.since}:")
    _describe_survey(found, len(scenes), verdict)
    verdicts = judge_survey(found.stretches, section, archive.day_offset)
    own = {
        day: one
        for day, one in judged.items()
        if archive.reader.settings.on(day).since == section.since
    }
    series = about_series(with_stored(verdicts, own), archive.reader.settings)
    by_month = found.opened == len(scenes) and settings.method.albedo_window == "month"
    for stretch in found.stretches:
        samples = without_repeats(stretch.samples, verdicts.values())
        with verdict.going_on(), _naming_the_cause(causes_among(series), verdict):
            radiometry = _radiometry(samples, section, verdict, by_month=by_month)
            if stations and stretch is found.stretches[0]:
                check_agreement(
                    settings, stations, samples, radiometry, archive.day_offset, verdict
                )
    verdict.add(*series)
    return found.stretches


@contextmanager
def _naming_the_cause(causes: Sequence[Finding], verdict: CheckReport) -> Iterator[None]:
    """Where values contradict the settings, a change along the series is told in their place."""
    try:
        yield
    except NotImageryError as error:
        verdict.add(Code.VALUES_NOT_IMAGERY.error(str(error)))
    except ValuesError:
        if not causes:
            raise
        verdict.add(*(replace(one, severity=Severity.ERROR) for one in causes))


def _describe_survey(found: ArchiveSample, total: int, verdict: CheckReport) -> None:
    read = "all were read" if found.opened == total else f"{found.opened} were read as a sample"
    dark = sum(one.code is Code.SCENE_DARK_NIGHT for one in found.rejected)
    verdict.tell("scenes", read + f"; {dark} night scenes are all 0" * bool(dark))
    for stretch in found.stretches:
        rows, columns = stretch.grid.shape
        size = f"{columns} sites" if stretch.grid.station_ids else f"{rows} x {columns} pixels"
        satellite = stretch.satellite or "an unnamed satellite"
        verdict.tell("scenes", f"{size} of {satellite}, within {list(footprint(stretch.grid))}")
    damaged = (one for one in found.rejected if one.code is not Code.SCENE_DARK_NIGHT)
    verdict.add(*by_kind("scene left out", damaged))
    verdict.tell("scenes", *(one.text for one in by_kind("blanked", found.repaired)))


def _has_daylight(samples: Samples) -> bool:
    return bool((np.isfinite(samples.signal) & (samples.cos_zenith > LOW_SUN)).any())


def _radiometry(
    samples: Samples, section: SceneSettings, verdict: CheckReport, *, by_month: bool
) -> Radiometry:
    found = assess(samples, section)
    scale = f"reflectance = (value - {found.dark:.4g}) x {found.gain:.4g}"
    verdict.tell(
        "values",
        section.quantity.replace("_", " ")
        + f"; {scale}" * (samples.unit != "fraction" and found.gain != 1)
        + ", scaled to the brightest clouds" * found.estimated
        + ("; already divided" if found.normalized else "; a run divides them")
        + " by cos(zenith)",
    )
    verdict.add(*found.findings)
    for month in _months(samples) if by_month else ():
        assess(month, section)
    return found


def _months(samples: Samples) -> Iterator[Samples]:
    """A run judges each month by itself, and so sees a fault that the whole would dilute."""
    months = samples.times.astype("datetime64[M]")
    for month in np.unique(months):
        yield replace(samples.of_scenes(months == month), source=f"{samples.source} of {month}")


def _require_writable(directory: Path) -> None:
    existing = next(one for one in (directory, *directory.parents) if os.path.lexists(one))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(
            f"{directory}: cannot write here, as {existing} is no folder that you may write to. "
            "Set another output.directory."
        )


def _require_scheduler(address: str | None) -> None:
    if address is None:
        return
    try:
        parts = urlsplit(address if "//" in address else f"tcp://{address}")
        if parts.scheme in ("tcp", "tls") and parts.hostname:
            place = parts.hostname, parts.port or 8786
            socket.create_connection(place, _CONNECT_TIMEOUT_S).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"compute.scheduler = {address!r}: nothing answers there ({error}). Start a scheduler "
            "with `dask scheduler`, or remove the setting to run on this machine."
        ) from None
