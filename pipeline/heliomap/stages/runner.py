"""A run from its settings file to `run.json`. The stages themselves are in `method.py`."""

import errno
import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import HeliomapError, InputError
from heliomap.execution.executor import Progress, open_executor
from heliomap.execution.run_record import RunLog
from heliomap.output import registry
from heliomap.period import NEVER, Period, parse_period
from heliomap.plan import idle
from heliomap.scenes.sources import SceneFiles, find_files
from heliomap.store.work_store import WorkStore, holding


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
    idle.start_counting(record)
    with _stopping_on_sigterm(), holding(directory):
        store = WorkStore(directory)
        store.refuse_later_format()
        try:
            table, changed = _update(
                settings, scenes, period, store, record, force, progress, forget
            )
            idle.record_arrivals(record, scenes.max_age_hours)
            record.write(directory, "ok" if changed else "unchanged")
        except (Exception, KeyboardInterrupt) as error:
            raise _failed(store, record, error) from error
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
        key = idle.input_key(settings, period, files)
        if not (force or forget) and (table := idle.replay(store, key, record)) is not None:
            return table, False
    with record.stage("start"):
        from heliomap.stages.method import run_stages
        from heliomap.store.records import bound_store
        from heliomap.tasks.workspace import RunContext

        store.sweep()
        if not idle.forget(store):
            # The last run may have failed on a full disk, and the limit been lowered since.
            bound_store(store, settings.compute.store_limit_gb, signal_before=date.max)
        store.upgrade()
    inputs = [file.path for found in files.values() for file in found[-1:]]
    with open_executor(settings.compute, store.scratch, inputs, progress) as executor:
        work = RunContext(settings, scenes, period, force, store, executor, record, forget)
        table, settled = run_stages(work, files)
    if settled and not forget:
        idle.remember(store, key, record, table)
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


def _failed(store: WorkStore, record: RunLog, error: BaseException) -> BaseException:
    """Record a failure for monitoring, and say it in the user's terms."""
    with suppress(OSError):
        store.sweep()
    goes_on = "Published files are whole, and the next run goes on from here."
    told: BaseException
    if isinstance(error, HeliomapError | KeyboardInterrupt):
        told = type(error)(*error.args)
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        told = HeliomapError(
            f"{store.output}: the disk is full ({error.strerror}). Free some space, or lower "
            f"compute.store_limit_gb. {goes_on}"
        )
    elif isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        told = InputError(f"{error.filename}: {error.strerror}. Give this user access to it.")
    else:
        record.facts["traceback"] = traceback.format_exception(error)
        told = HeliomapError(
            f"unexpected failure ({type(error).__name__}: {error}). Check that {store.output} has "
            f"free space; run.json there has the details for a bug report. {goes_on}"
        )
    record.facts["error"] = str(told) or "interrupted"
    with suppress(OSError):
        record.write(store.output, "failed")
    return told
