"""A run from its settings file to `run.json`. The stages themselves are in `method.py`.

Tells, without loading the numerical libraries, that a run has nothing to do.
"""

import json
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import InputError
from heliomap.execution import Progress, open_executor
from heliomap.files import expand
from heliomap.findings import Code, Finding
from heliomap.locking import writing_output
from heliomap.output import registry
from heliomap.period import NEVER, Period, parse_period
from heliomap.run_log import RunLog
from heliomap.scenes.sources import SceneFiles, find_files
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.version import VERSION


@dataclass(frozen=True)
class RunSummary:
    """What a finished run leaves."""

    directory: Path
    """The output folder."""
    warnings: tuple[str, ...]
    comparison: str
    """The models' scores at the stations, as a plain table."""


def run(
    config: str | os.PathLike[str],
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> RunSummary:
    """Bring the output folder of a settings file up to date."""
    settings, period = load_settings(Path(config)), parse_period(start, end)
    scenes = require_runnable(settings, Path(config))
    return execute(settings, scenes, period, force=force, progress=progress)


def execute(
    settings: Settings,
    scenes: SceneSettings,
    period: Period,
    *,
    force: bool = False,
    progress: Progress | None = None,
    forget: Period = NEVER,
) -> RunSummary:
    """Hold the folder, run, and leave `run.json` however it ends."""
    directory, record = settings.output.directory, RunLog(settings)
    start_counting(record)
    with _stopping_on_sigterm(), writing_output(directory, record):
        store = WorkStore(directory)
        store.refuse_later_format()
        record.folder = directory
        try:
            table, changed = _update(
                settings, scenes, period, store, record, force, progress, forget
            )
        except BaseException:
            with suppress(OSError):
                store.sweep()
            raise
        record_arrivals(record, scenes.max_age_hours)
        record.write("ok" if changed else "unchanged")
    return RunSummary(directory, record.warnings, table)


def require_runnable(settings: Settings, config: Path) -> SceneSettings:
    """Refuse settings that lack what `run` needs."""
    if settings.scenes is None:
        raise InputError(
            f"{config}: there is no [scenes] section. Add one, or use `heliomap compare` for "
            "station models alone."
        )
    if settings.stations is None and settings.method.estimator not in ("clear-sky", "best"):
        raise InputError(
            f"{config}: the {settings.method.estimator} estimator is fitted to stations, and there "
            'is no [stations] section. Add one, or set method.estimator = "clear-sky".'
        )
    return settings.scenes


def scene_files(settings: Settings) -> SceneFiles:
    """What `scenes.files` matches, but for heliomap's own files: the output may lie among them."""
    own = registry.own_files(settings.output.directory)
    distinct = {one.files: one for _, one in settings.scenes.spans()} if settings.scenes else {}
    return {
        patterns: [file for file in find_files(one) if not own.match(file.path)]
        for patterns, one in distinct.items()
    }


def _update(
    settings: Settings,
    scenes: SceneSettings,
    period: Period,
    store: WorkStore,
    record: RunLog,
    force: bool,
    progress: Progress | None,
    forget: Period,
) -> tuple[str, bool]:
    with record.stage("catalogue"):
        files = scene_files(settings)
        key = input_key(settings, period, files)
        if not (force or forget) and (table := replay(store, key, record)) is not None:
            return table, False
    with record.stage("start"):
        from heliomap.models.scores import comparison_text
        from heliomap.store.records import bound_store
        from heliomap.workflow.inputs import close_run, has_read_everything, open_run
        from heliomap.workflow.method import run_stages

        store.sweep()
        if not forget_last_run(store):
            # The last run may have failed on a full disk, and the limit been lowered since.
            bound_store(store, settings.compute.store_limit_gb, signal_before=date.max)
        store.upgrade()
    inputs = [file.path for found in files.values() for file in found[-1:]]
    with open_executor(settings.compute, store.scratch, inputs, progress) as executor:
        context = open_run(
            settings,
            scenes,
            files,
            store,
            executor,
            record,
            period=period,
            force=force,
            forget=forget,
        )
        validation, errors = run_stages(context)
        close_run(context)
    if errors:
        raise errors[0]
    table = comparison_text(validation.estimates)
    if has_read_everything(context) and not forget:
        remember(store, key, record, table)
    return table, True


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Let a run that is told to stop finish its tasks and write `run.json`, then die of it."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise KeyboardInterrupt("stopped by SIGTERM; the next run goes on from here")

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        if signal.signal(signal.SIGTERM, signal.SIG_DFL) is not stop:
            signal.raise_signal(signal.SIGTERM)


_COUNTS_OF_WORK = ("new_scenes", "scenes_read", "days_indexed", "days_mapped")


@dataclass(frozen=True)
class LastRun:
    """A finished run's inputs, outputs and findings."""

    key: str
    stamps: Mapping[str, tuple[int, int]]
    table: str
    counts: Mapping[str, int]
    facts: str
    findings: tuple[Finding, ...]
    rejected: tuple[Finding, ...]
    repaired: tuple[Finding, ...]
    rejected_rows: tuple[Finding, ...]


def input_key(settings: Settings, period: Period, files: SceneFiles) -> str:
    """Changes with anything that a run reads."""
    others: list[Path | str | None] = [settings.region.boundaries, settings.region.elevation]
    if settings.scenes:
        others += [one.control_points for _, one in settings.scenes.spans()]
    if settings.stations:
        others += [settings.stations.sites, *expand(settings.stations.patterns)]
    return digest(
        VERSION,
        settings.model_dump(
            exclude={"compute": {"workers", "scheduler", "tile_mb"}, "tilt": True, "atlas": True}
        ),
        period,
        [
            (file.path, file.size, file.modified_ns, file.side_cars)
            for found in files.values()
            for file in found
        ],
        file_stamps(others),
    )


def start_counting(record: RunLog) -> None:
    """Monitoring can rely on these counts, in every run."""
    record.counts |= dict.fromkeys(_COUNTS_OF_WORK, 0)


def remember(store: WorkStore, key: str, record: RunLog, table: str) -> None:
    """Keep what `replay` needs."""
    own = [one for one in registry.PRODUCTS if one.command == "run" and one != registry.RUN_RECORD]
    files = (path for product in own for path in product.existing(store.output).values())
    last = LastRun(
        key=key,
        stamps=store.stamps(path.relative_to(store.output).as_posix() for path in files),
        table=table,
        counts={name: n for name, n in record.counts.items() if name not in _COUNTS_OF_WORK},
        facts=json.dumps(record.facts),
        findings=record.findings,
        rejected=tuple(record.rejected),
        repaired=tuple(record.repaired),
        rejected_rows=tuple(record.rejected_rows),
    )
    store.write("last-run", last)


def forget_last_run(store: WorkStore) -> bool:
    """Drop what `remember` kept. Returns whether there was any: whether the last run ended well."""
    remembered = (store.root / "last-run.record").exists()
    store.remove("last-run")
    return remembered


def unchanged_since(store: WorkStore, key: str) -> LastRun | None:
    """The last run, if it had these inputs and its files are untouched."""
    last = store.read("last-run", LastRun)
    return last if last and last.key == key and store.stamps(last.stamps) == last.stamps else None


def replay(store: WorkStore, key: str, record: RunLog) -> str | None:
    """If nothing has changed, repeat the last run's findings and return its table."""
    if (last := unchanged_since(store, key)) is None:
        return None
    record.counts |= last.counts
    record.facts |= json.loads(last.facts)
    record.add(*last.findings)
    record.rejected += last.rejected
    record.repaired += last.repaired
    record.rejected_rows += last.rejected_rows
    return last.table


def record_arrivals(record: RunLog, max_age_hours: float | None) -> None:
    """Say whether scenes are still coming in."""
    newest = record.facts.get("newest_scene")
    if not record.counts["new_scenes"]:
        text = f"no new scenes have arrived; the newest is of {newest or 'no known time'}."
        record.add(Code.SCENE_NONE_NEW.note(text))
    if newest:
        age, findings = scene_age(datetime.fromisoformat(newest), max_age_hours)
        record.facts["newest_scene_age_hours"] = round(age, 1)
        record.add(*findings)


def scene_age(newest: datetime, limit: float | None) -> tuple[float, list[Finding]]:
    """The hours since a time in UTC, and a warning if they are too many."""
    age = (datetime.now(UTC) - newest.replace(tzinfo=UTC)).total_seconds() / 3600
    if not limit or age <= limit:
        return age, []
    text = f"the newest scene is {age:.0f} h old, more than scenes.max_age_hours = {limit:g}."
    return age, [Code.SCENE_TOO_OLD.warning(f"{text} Check that scenes still arrive.")]
