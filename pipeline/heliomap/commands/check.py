"""What `heliomap check` has to say.

Everything that can be said about a run without doing it. Nothing is written.

The plan of a run, in sentences.

Whether the `[region]` settings give a map that makes sense for the scenes.

The check along the series, on the scenes that `check` has read and on those that runs have.

`check --verify`: every published file against its checksum.

Whether the stations and the scenes have enough in common to calibrate a map.
"""

import os
import re
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import RegionSettings, Settings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Findings, Severity, by_code
from heliomap.geo.boundaries import read_boundaries
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import (
    check_overlap,
    choose_grid,
    footprint,
    grid_doubts,
    nearest_pixels,
)
from heliomap.geo.terrain import altitude_on
from heliomap.models.satellite.inputs import REACH_MONTHS, months_away
from heliomap.models.satellite.lines import FEWEST_PAIRS
from heliomap.output import registry
from heliomap.period import Period, describe_days, describe_months
from heliomap.physics import sun
from heliomap.scenes.qc.changes import EVENTS, Change, HomogeneityResult
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.homogeneity import about_series, causes_among, judge_from
from heliomap.scenes.qc.radiometry import (
    LOW_SUN,
    NotImageryError,
    Radiometry,
    ValuesError,
    assess,
    daylight_values,
)
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.recognition import ArchiveSample, SceneGroup, sample_scenes
from heliomap.scenes.scene import Scene
from heliomap.stations.data import StationData
from heliomap.stations.qc.neighbours import against_the_satellite
from heliomap.stations.reading import holdout_ids, read_sites, read_stations
from heliomap.store.arrays import file_checksum, read_arrays
from heliomap.store.manifest import ManifestEntry, reads_whole
from heliomap.store.work_store import WorkStore
from heliomap.workflow.homogeneity import judged_days
from heliomap.workflow.indexing import too_few_scenes
from heliomap.workflow.matchups import outside_the_scenes
from heliomap.workflow.plan import DayState, Plan, plan_days
from heliomap.workflow.runner import (
    input_key,
    require_runnable,
    scene_age,
    scene_files,
    unchanged_since,
)
from heliomap.workflow.state import Archive, read_output_state, scan_archive, site_places
from heliomap.workflow.station_models import chosen_models


@dataclass
class CheckReport(Findings):
    """Facts about a run to come, doubts about it, and what would stop it."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    """A topic and a sentence."""

    def tell(self, topic: str, *sentences: str) -> None:
        """Add facts under a topic."""
        self.facts += [(topic, sentence) for sentence in sentences]

    @contextmanager
    def going_on(self) -> Iterator[None]:
        """Note the error that ends the block, so that later checks still run."""
        try:
            yield
        except InputError as error:
            self.add(Code.INPUT_INVALID.error(str(error)))
        except PermissionError as error:
            self.add(
                Code.INPUT_INVALID.error(
                    f"{error.filename}: {error.strerror}. Give this user access to it."
                )
            )


def by_kind(what: str, rejections: Iterable[Finding]) -> Iterator[Finding]:
    """A warning for each kind of rejection, with its count and its first case."""
    for first, *others in by_code(rejections):
        place = ", ".join(filter(None, (first.file, first.place)))
        more = f" (and {len(others)} more like it)" * bool(others)
        yield first.code.warning(f"{what}: {place}: {first.text}{more}")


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
    held, sites = read_output_state(store), stations.sites if stations else None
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


def preview(plan: Plan, output: Path, *, pixel_series: bool) -> Iterator[str]:
    """The work ahead."""
    due = {day for window in plan.windows for day in window.days}
    for order in plan.late.values():
        yield f"It would add {len(order.scenes)} late scene(s) to {order.day}, if the store can."
    if unread := due.intersection(plan.having(DayState.UNREAD)):
        scenes = sum(len(plan.orders[day].scenes) for day in unread)
        labels = [window.label for window in plan.windows if not unread.isdisjoint(window.days)]
        yield f"It would read {scenes} scenes ({describe_days(unread)})."
        yield f"It would find the albedos and cloud indices of {', '.join(labels)}."
    else:
        yield "No scene is new or changed."
    yield from (re.sub("^the ", "The ", note) for note in plan.notes)
    if month := plan.provisional_month:
        yield f"{month} would be flagged provisional, as its scenes end before it does."
    products = "the tables" if pixel_series else "the maps, the tables"
    yield f"It would bring {products} and the report in {output} up to date."


def check_region(region: RegionSettings, source: Grid | None, verdict: CheckReport) -> None:
    """Size the map, and read the elevation and the boundaries."""
    grid = None
    if source and source.station_ids:
        verdict.tell("maps", "none: a pixel series gives values at its stations only")
    elif source:
        with verdict.going_on():
            grid = choose_grid(region, source)
            bounds = [round(side, 4) for side in grid.bounds]
            rows, columns = grid.shape
            verdict.tell("maps", f"{rows} x {columns} cells of {grid.resolution:g}°, {bounds}")
            verdict.add(*grid_doubts(region, grid, source))
    with verdict.going_on():
        if region.elevation and grid:
            altitude_on(grid, region.elevation)
        elif region.elevation and not region.elevation.exists():
            raise InputError(f"{region.elevation}: no such file. Correct region.elevation.")
    with verdict.going_on():
        if region.boundaries:
            areas = read_boundaries(region.boundaries, region.name_property)
            verdict.tell("maps", f"means for {len(areas.names)} regions")
            verdict.add(*areas.findings)
            verdict.add(*check_overlap(region, areas.bounds, grid) if grid else ())


def judge_survey(
    stretches: Sequence[SceneGroup], scenes: SceneSettings, day_offset: timedelta
) -> dict[date, HomogeneityResult]:
    """Each day is taken from the stretch that has most of it, as a run does."""
    days: dict[date, DayStatistics] = {}
    for stretch in stretches:
        dates = (stretch.samples.times + np.timedelta64(day_offset)).astype("datetime64[D]")
        for day in np.unique(dates).tolist():
            samples, grid = stretch.samples.of_scenes(dates == day), stretch.grid
            if day not in days or len(samples.times) > len(days[day].samples.times):
                is_raster = grid.station_ids is None
                days[day] = DayStatistics(
                    day, samples, scenes, grid.key, stretch.satellite, is_raster
                )
    return judge_from(date.min, (days[day] for day in sorted(days)), {})


def without_repeats(samples: Samples, verdicts: Iterable[HomogeneityResult]) -> Samples:
    """The samples as a run would judge their values."""
    repeats = np.array([one.time for day in verdicts for one in day.repeats], "datetime64[s]")
    return samples.of_scenes(~np.isin(samples.times, repeats))


def with_stored(
    verdicts: Mapping[date, HomogeneityResult], stored: Mapping[date, HomogeneityResult]
) -> list[HomogeneityResult]:
    """A run has seen every scene of its days. The others are told unless it has found the same."""
    found = [change for one in stored.values() for change in one.changes if change.kind in EVENTS]

    def is_new(change: Change) -> bool:
        return not any(
            c.kind is change.kind and change.first <= c.last <= change.last for c in found
        )

    fresh = {
        day: replace(one, changes=tuple(filter(is_new, one.changes)))
        for day, one in verdicts.items()
    }
    return [one for _, one in sorted({**fresh, **stored}.items())]


_CURES = {
    registry.DAILY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.HOURLY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.SITE_HOURS: "Restore it from a backup, or delete it and run with output.hourly on.",
    registry.REVISIONS: "Restore it from a backup.",
}


def verify_files(output: Path, verdict: CheckReport) -> None:
    """A file that has no checksum, as after release 1.0 without `work/`, is decoded instead."""
    store = WorkStore(output)
    sums = {
        output / name: checksum
        for made in store.read_all("published", ManifestEntry).values()
        for name, checksum in made.checksum_by_name().items()
    }
    found = (path for one in registry.PRODUCTS for path in one.existing(output).values())
    others = [path for path in found if path not in sums and path.is_file() and path.name[0] != "."]
    bad = [path for path, checksum in sums.items() if file_checksum(path) != checksum]
    bad += [path for path in others if not reads_whole(path)]
    unsummed = sum(path != registry.RUN_RECORD.path(output) for path in others)
    verdict.tell("files", f"{len(sums)} read against their checksums, {unsummed} without one")
    for path in sorted(bad):
        state = "is damaged, or was changed" if path.exists() else "is gone"
        kind = next(one for one in registry.PRODUCTS if one.holds(path.relative_to(output)))
        cure = _CURES.get(
            kind, f"{'Delete it, and ' * path.exists()}`heliomap {kind.command}` makes it again."
        )
        verdict.add(Code.FILE_DAMAGED.error(f"{path} {state}. {cure}"))
    ledger = [one for one in store.path("samples").glob("*.npz") if read_arrays(one) is None]
    ledger += [one for one in store.path("published").glob("*.record") if not store.is_whole(one)]
    for path in sorted(ledger):
        verdict.add(
            Code.FILE_DAMAGED.error(f"{path} is damaged. Restore it from a backup, or delete it.")
        )


_NEAR = np.cos(np.radians(1.0))
"""A sampled pixel this close to a station sees much the same weather over a day."""
_FEWEST_TO_CORRELATE = 20


def check_pairs(
    settings: Settings,
    stations: StationData,
    archive: Archive,
    stretches: Sequence[SceneGroup],
    verdict: CheckReport,
) -> None:
    """Count the station-days that have both radiation and scenes."""
    inside = set().union(*(_seen(stations.sites, stretch) for stretch in stretches))
    verdict.add(*outside_the_scenes(stations, inside))
    days = np.array(list(archive.orders), "datetime64[D]")
    counts = np.array([len(order.scenes) for order in archive.orders.values()])
    measured = stations.daily.dropna(subset="ghi_mj_m2")
    dates = measured["date"].to_numpy("datetime64[D]")
    placed = measured["station_id"].isin(inside).to_numpy()
    usable = days[counts >= settings.method.min_scenes]
    paired = placed & np.isin(dates, usable)
    holdout = holdout_ids(settings.stations, stations.sites) if settings.stations else ()
    fitted = dates[paired & ~measured["station_id"].isin(holdout).to_numpy()]
    verdict.tell("pairs", f"{paired.sum()} station-days have both radiation and scenes")
    if settings.method.estimator == "clear-sky":
        return
    months = np.unique(days.astype("datetime64[M]")).astype(str).tolist()
    periods = ["all"] if settings.method.calibration_period == "all" else months
    short = [one for one in periods if not _can_fit(fitted, one)]
    if not short:
        return
    cause = _why_unpaired(dates, days, placed, paired, len(fitted))
    what = describe_months(short).replace("all", "the maps")
    problem = f"too few station-days to calibrate {what}: {cause}"
    sunny = stations.daily.dropna(subset="sunshine_h")
    sunny = sunny["date"][sunny["station_id"].isin(inside - set(holdout))].to_numpy("datetime64[D]")
    recorded = all(_can_fit(sunny[np.isin(sunny, usable)], one) for one in short)
    if settings.method.estimator == "best" or (settings.method.estimator == "hybrid" and recorded):
        used = "The clear-sky estimator would be used" + ", corrected by sunshine" * recorded
        verdict.add(Code.CALIBRATION_FALLBACK.warning(f"{problem} {used}."))
    elif short != periods:
        verdict.add(
            Code.CALIBRATION_REFUSED.warning(f"{problem} The other months would be mapped.")
        )
    else:
        raise InputError(f'{problem} Or set method.estimator = "clear-sky".')


def _can_fit(dates: Array, period: str) -> bool:
    return bool((months_away(dates, period) <= REACH_MONTHS).sum() >= FEWEST_PAIRS)


def _why_unpaired(dates: Array, days: Array, placed: Array, paired: Array, fitted: int) -> str:
    if not len(dates):
        return "no station has daily radiation. Add some to stations.observations."
    if not placed.any():
        return "no radiation station lies inside the scenes. Check lat, lon and region.bounds."
    if fitted >= FEWEST_PAIRS:
        return (
            f"none lie within {REACH_MONTHS} months of it. Add station data, or set "
            'method.calibration_period = "all".'
        )
    if paired.sum() >= FEWEST_PAIRS:
        return "the radiation stations are held out. Shorten stations.holdout."
    return (
        f"a fit needs {FEWEST_PAIRS} on days with method.min_scenes scenes. The radiation runs "
        f"from {dates[placed].min()} to {dates[placed].max()}, and the scenes from {days[0]} to "
        f"{days[-1]}. Give both for the same days."
    )


def check_agreement(
    settings: Settings,
    stations: StationData,
    samples: Samples,
    scale: Radiometry,
    day_offset: timedelta,
    verdict: CheckReport,
) -> None:
    """Stations must measure less on the days when the pixels beside them are bright."""
    values = daylight_values(samples, scale.dark, scale.normalized, scale.distance_corrected)
    by_day = (
        pd.DataFrame(values)
        .groupby((samples.times + np.timedelta64(day_offset)).astype("datetime64[D]"))
        .mean()
    )
    seen = _brightness(by_day, stations.sites, samples)
    verdict.add(*against_the_satellite(stations, seen))
    rows = stations.daily.dropna(subset="ghi_mj_m2").merge(seen.dropna())
    above = sun.extraterrestrial_irradiation(rows["lat"], sun.day_of_year(rows["date"]))
    pairs = pd.DataFrame(
        {"bright": rows["cloud_index"], "clear": rows["ghi_mj_m2"] / above}
    ).dropna()
    changes = pairs - pairs.groupby(rows["station_id"]).transform("mean")
    if len(pairs) < _FEWEST_TO_CORRELATE or changes.std().min() < 0.03 * pairs.mean().min():
        return
    correlation = changes["bright"].corr(changes["clear"])
    problem = (
        f"measured radiation does not fall as the scenes brighten (r = {correlation:.2f} over "
        f"{len(pairs)} station-days). Check the dates and time zones of both, the stations' "
        "coordinates, and that the scenes are no negatives."
    )
    if correlation > 0.3 and settings.method.estimator != "clear-sky":
        raise InputError(problem)
    if correlation > -0.3:
        verdict.add(Code.CALIBRATION_WEAK.warning(problem))


def _brightness(by_day: pd.DataFrame, sites: pd.DataFrame, samples: Samples) -> pd.DataFrame:
    """That of the sampled pixel beside each station, which stands in for its `cloud_index`."""
    closeness = sun.zenith_vector(sites["lat"], sites["lon"]).T @ sun.zenith_vector(
        samples.lat, samples.lon
    )
    near = closeness.max(axis=1) > _NEAR
    dates = pd.DataFrame({"date": by_day.index.as_unit("ns")})
    rows = sites.loc[near, ["station_id", "lat"]].merge(dates, how="cross")
    return rows.assign(cloud_index=by_day.to_numpy()[:, closeness.argmax(axis=1)[near]].T.ravel())


def _seen(sites: pd.DataFrame, stretch: SceneGroup) -> set[str]:
    if stretch.grid.station_ids:
        has_values = np.isfinite(stretch.samples.signal).any(axis=0)
        return set(np.array(stretch.grid.station_ids)[has_values].tolist())
    pixels = nearest_pixels(stretch.grid, sites["lat"].to_numpy(), sites["lon"].to_numpy())
    return set(sites["station_id"][pixels >= 0])
