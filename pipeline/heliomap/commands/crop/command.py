"""From a settings file to a folder of cropped scenes."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from heliomap.commands.crop import settings_file
from heliomap.commands.crop.scenes import CropJob, crop_each, crop_path, whole_crop
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import FolderBusyError, HeliomapError, InputError
from heliomap.execution import Progress, open_executor
from heliomap.files import UNFINISHED_SUFFIX
from heliomap.findings import Code, Finding, HasFindings
from heliomap.output import registry
from heliomap.scenes.readers import reader_for
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.sources import SceneFiles, SourceFile, nothing_matches
from heliomap.store.work_store import holding
from heliomap.workflow.runner import scene_files
from heliomap.workflow.state import CatalogueCache, scan_archive

_SCENES_A_TASK = 4
_MOST_LISTED = 20


@dataclass(frozen=True)
class CropSummary(HasFindings):
    """What `crop_scenes` did."""

    settings: Path
    written: int
    current: int
    left_out: int
    findings: tuple[Finding, ...]


def crop_scenes(config: Path, directory: Path, progress: Progress | None = None) -> CropSummary:
    """Bring the folder's scenes and settings up to date with the originals that are on disk."""
    settings, directory = load_settings(config), directory.resolve()
    if config.resolve() == directory / settings_file.NAME:
        raise InputError(
            f"{config}: cropping into {directory} would replace these settings. Give the settings "
            "of the original scenes, and another folder."
        )
    folder = directory / settings_file.SCENES
    orders, rejected, findings = _plan(settings, config, directory)
    with _holding(directory) as scratch:
        inputs = [order.scene.files[0] for order in orders[-1:]]
        tasks = [orders[k : k + _SCENES_A_TASK] for k in range(0, len(orders), _SCENES_A_TASK)]
        _sweep({directory, *(order.target.parent for order in orders)})
        with open_executor(settings.compute, scratch, inputs, progress) as executor:
            outcomes = [one for some in executor.map("crop", crop_each, tasks) for one in some]
        rejected += [one for one in outcomes if isinstance(one, Finding)]
        if next(folder.rglob("*.crop.nc"), None) is None:
            raise InputError(_nothing(settings, rejected))
        findings += _remove_misdated(orders, outcomes, folder)
        targets = {order.target for order in orders}
        orphans = any(path not in targets for path in folder.rglob("*.crop.nc"))
        findings += settings_file.keep_settings(settings, config, directory, has_orphans=orphans)
    if not orders and not rejected:
        findings.append(Code.SCENE_NONE.warning(_nothing(settings, rejected)))
    counts = outcomes.count(True), outcomes.count(False), len(rejected)
    return CropSummary(directory / settings_file.NAME, *counts, (*findings, *_told(rejected)))


def _plan(
    settings: Settings, config: Path, directory: Path
) -> tuple[list[CropJob], list[Finding], list[Finding]]:
    """The orders, the files that are no scenes, and what else the user should know."""
    if settings.scenes is None:
        raise InputError(f"{config}: there is no [scenes] section, so there is nothing to crop.")
    files, folder = _originals(settings, directory), directory / settings_file.SCENES
    for some in filter(None, files.values()):
        if all(reader_for(file.path) == "pixel_series" for file in some):
            raise InputError(
                f"{some[0].path}: a pixel series has no window to crop. Run on it as it is."
            )
    archive = scan_archive(
        files, SceneReader(settings.scenes, settings.region.bounds), CatalogueCache()
    )
    by_path = {file.path: file for some in files.values() for file in some}
    orders = [
        CropJob(
            one, tuple(map(by_path.__getitem__, one.files)), reader, crop_path(folder, one.time)
        )
        for reader, scenes in archive.by_period()
        for one in scenes
    ]
    findings = list(archive.catalogue.findings)
    if settings.region.bounds is None:
        findings.append(Code.REGION_BOUNDS.note("region.bounds is not set, so scenes stay whole."))
    return orders, [one for one in archive.catalogue.rejected if _is_loss(one, folder)], findings


def _is_loss(rejection: Finding, folder: Path) -> bool:
    """Neither a duplicate is, nor what deleting has left of a slot that is cropped."""
    if rejection.code == Code.SCENE_INCOMPLETE:
        with suppress(ValueError):
            return whole_crop(crop_path(folder, datetime.fromisoformat(rejection.place))) is None
    return rejection.code != Code.SCENE_DUPLICATE


def _originals(settings: Settings, directory: Path) -> SceneFiles:
    """The folder may lie among the originals, and what is written there is none of them."""
    own = registry.own_files(directory / settings_file.OUTPUT)
    written = f"{directory / settings_file.SCENES}{os.sep}", str(directory / settings_file.NAME)

    def is_original(file: SourceFile) -> bool:
        path = os.path.realpath(file.path)
        return not (path.startswith(written) or own.match(path))

    return {key: list(filter(is_original, some)) for key, some in scene_files(settings).items()}


@contextmanager
def _holding(directory: Path) -> Iterator[Path]:
    """Hold the folder, and yield one for a cluster's token."""
    lock = directory / ".crop"
    try:
        lock.mkdir(parents=True, exist_ok=True)
        with holding(lock):
            try:
                yield lock / "scratch"
            finally:
                shutil.rmtree(lock / "scratch", ignore_errors=True)
    except FolderBusyError:
        raise FolderBusyError(
            f"{directory}: another `heliomap crop` is writing here. Wait for it to end."
        ) from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"{error.filename}: cannot write here ({error.strerror}). Give a folder that you may "
            "write to."
        ) from None
    except OSError as error:
        raise HeliomapError(
            f"{directory}: cropping stopped ({error}). Keep the originals, check the disk's free "
            "space, and repeat the command; what is written is whole."
        ) from None


def _sweep(folders: set[Path]) -> None:
    """Remove what a killed command left half written."""
    for folder in folders:
        for path in folder.glob(f".*{UNFINISHED_SUFFIX}"):
            path.unlink()


def _remove_misdated(
    orders: Sequence[CropJob], outcomes: Sequence[bool | Finding], folder: Path
) -> list[Finding]:
    """After a clock setting is mended, the same originals have crops at their old times too."""
    done = [one for one, outcome in zip(orders, outcomes, strict=True) if isinstance(outcome, bool)]
    sources = {(*one.files.items(), one.position) for one in map(CropJob.origin, done)}
    days = {one.scene.time.date() + timedelta(shift) for one in done for shift in (-1, 0, 1)}
    near = {path for day in days for path in folder.glob(f"{day:%Y/%m/%d}/*.crop.nc")}
    removed = 0
    for path in near - {order.target for order in done}:
        crop = whole_crop(path)
        if crop and (*crop.origin.files.items(), crop.origin.position) in sources:
            path.unlink()
            removed += 1
    text = f"{removed} crop(s) were removed, as their originals are now cropped at other times."
    return [Code.SCENE_CHANGES.note(text)] if removed else []


def _nothing(settings: Settings, rejected: Sequence[Finding]) -> str:
    assert settings.scenes
    if not rejected:
        return nothing_matches(settings.scenes)
    return f"no scene can be cropped. The first, {rejected[0].file}: {rejected[0].text}"


def _told(rejected: Sequence[Finding]) -> Iterator[Finding]:
    for one in rejected[:_MOST_LISTED]:
        yield one.code.warning(f"{one.file} is not cropped: {one.text}", file=one.file)
    if more := len(rejected[_MOST_LISTED:]):
        yield Code.SCENE_LEFT_OUT.warning(f"{more} more scene(s) are not cropped.")
