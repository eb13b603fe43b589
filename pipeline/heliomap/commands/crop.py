"""`heliomap crop`: keep the region's window of each scene, so that the originals can be deleted.

The folder that the command fills holds:

    cropped/YYYY/MM/DD/*.crop.nc   one crop for each scene
    settings.toml                  settings that make the same maps from the crops
    output/                        the results of a run with those settings

The module has three parts: the command, the cropping of one scene, and the settings file. A crop
may be the only copy of its scene, so it is not replaced by what remains of deleted originals.
"""

import hashlib
import os
import shutil
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import tomli_w

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import FolderBusyError, HeliomapError, InputError
from heliomap.execution import Progress, open_executor
from heliomap.file_names import readable
from heliomap.files import UNFINISHED_SUFFIX, write_text
from heliomap.findings import Code, Finding, HasFindings
from heliomap.geo.resampling import resample_scene
from heliomap.locking import lock_folder
from heliomap.output import registry
from heliomap.scenes.catalogue import Catalogue
from heliomap.scenes.readers import cropped, reader_for
from heliomap.scenes.readers.cropped import Crop, CropOrigin
from heliomap.scenes.readers.raw_scene import RawScene, pack
from heliomap.scenes.reading import SceneReader, unit_conversion
from heliomap.scenes.satellites import channel_in
from heliomap.scenes.scene import MISSING, Scene, UnusableSceneError
from heliomap.scenes.sources import SceneFiles, SourceFile, file_name, no_match_message
from heliomap.tables.decoding import read_text
from heliomap.workflow.ingest import has_changed
from heliomap.workflow.runner import find_scene_files
from heliomap.workflow.state import READING_REVISION, CatalogueCache, scan_archive

_CROPS_FOLDER = "cropped"
_OUTPUT_FOLDER = "output"
_SETTINGS_FILE = "settings.toml"
_SCENES_PER_TASK = 4
_MOST_WARNINGS = 20
"""Scenes that could not be cropped get a warning each up to this number. The rest are counted."""

_APPLIED_KEYS = ("files", "time_pattern", "time_label", "utc_offset_hours", "control_points", "crs")
"""The `[scenes]` keys that find, time and place the originals. A crop carries their result."""
_READING_KEYS = {"quantity", "variable", "satellite", *_APPLIED_KEYS} - {"files"}
"""The `[scenes]` keys that a crop depends on. If one changes, the scene is cropped again."""

_Outcome = bool | Finding
"""True if a crop was written, False if it was kept, or the reason why there can be none."""


@dataclass(frozen=True)
class CropSummary(HasFindings):
    """What `crop_scenes` did."""

    settings: Path
    """The settings file that runs on the crops."""
    written: int
    current: int
    """The number of crops that were up to date already."""
    left_out: int
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class CropJob:
    """A scene, how it is read, and where its crop belongs. It is sent to a worker."""

    scene: Scene
    files: tuple[SourceFile, ...]
    reader: SceneReader
    target: Path

    def origin(self) -> CropOrigin:
        """Return all that the crop depends on. A crop that stores this origin is up to date."""
        settings = self.reader.settings
        keys = settings.model_dump(mode="json", include=_READING_KEYS, exclude_defaults=True)
        keys["reading_revision"] = READING_REVISION
        if settings.control_points and settings.control_points.is_file():
            table = settings.control_points.read_bytes()
            keys["control_points"] = hashlib.sha256(table).hexdigest()
        # Files are named without their folder, so that moving the originals changes nothing.
        files = {
            file_name(file.path): f"{file.size} {file.modified_ns} {file.sidecars}".strip()
            for file in self.files
        }
        return CropOrigin(files, self.scene.position, self.reader.bounds, keys)


# The command


def crop_scenes(config: Path, directory: Path, progress: Progress | None = None) -> CropSummary:
    """Bring the folder's crops and settings up to date with the originals that are on disk."""
    settings = load_settings(config)
    directory = directory.resolve()
    if config.resolve() == directory / _SETTINGS_FILE:
        raise InputError(
            f"{config}: cropping into {directory} would replace these settings. Give the settings "
            "of the original scenes, and another folder."
        )
    if settings.scenes is None:
        raise InputError(f"{config}: there is no [scenes] section, so there is nothing to crop.")
    folder = directory / _CROPS_FOLDER
    jobs, catalogue = _plan_jobs(settings, settings.scenes, directory)
    rejected = [rejection for rejection in catalogue.rejected if _is_loss(rejection, folder)]
    findings = list(catalogue.findings)
    if settings.region.bounds is None:
        findings.append(Code.REGION_BOUNDS.note("region.bounds is not set, so scenes stay whole."))
    targets = {job.target for job in jobs}
    with _lock_folder(directory) as scratch:
        _remove_unfinished({directory, *(target.parent for target in targets)})
        outcomes = _run_jobs(jobs, settings, scratch, progress)
        rejected += [outcome for outcome in outcomes if isinstance(outcome, Finding)]
        if not any(folder.rglob("*.crop.nc")):
            raise InputError(_explain_no_crops(settings.scenes, rejected))
        findings += _remove_misdated(jobs, outcomes, folder)
        has_orphans = any(path not in targets for path in folder.rglob("*.crop.nc"))
        findings += _update_settings(settings, config, directory, has_orphans=has_orphans)
    if not jobs and not rejected:
        findings.append(Code.SCENE_NONE.warning(no_match_message(settings.scenes)))
    findings += _rejection_warnings(rejected)
    written, current = outcomes.count(True), outcomes.count(False)
    return CropSummary(directory / _SETTINGS_FILE, written, current, len(rejected), tuple(findings))


def _plan_jobs(
    settings: Settings, section: SceneSettings, directory: Path
) -> tuple[list[CropJob], Catalogue]:
    """Return a job for each original scene, and the catalogue of the originals."""
    originals = _find_originals(settings, directory)
    for files in originals.values():
        if files and all(reader_for(file.path) == "pixel_series" for file in files):
            raise InputError(
                f"{files[0].path}: a pixel series has no window to crop. Run on it as it is."
            )
    reader = SceneReader(section, settings.region.bounds)
    archive = scan_archive(originals, reader, CatalogueCache())
    by_path = {file.path: file for files in originals.values() for file in files}
    jobs = []
    for period_reader, scenes in archive.by_period():
        for scene in scenes:
            sources = tuple(by_path[path] for path in scene.files)
            target = _crop_path(directory / _CROPS_FOLDER, scene.time)
            jobs.append(CropJob(scene, sources, period_reader, target))
    return jobs, archive.catalogue


def _find_originals(settings: Settings, directory: Path) -> SceneFiles:
    """List the scene files, without what `crop` wrote: its folder may lie among the originals."""
    output_files = registry.own_files_regex(directory / _OUTPUT_FOLDER)
    written = f"{directory / _CROPS_FOLDER}{os.sep}", str(directory / _SETTINGS_FILE)

    def is_original(file: SourceFile) -> bool:
        path = os.path.realpath(file.path)
        return not (path.startswith(written) or output_files.match(path))

    return {
        key: list(filter(is_original, files)) for key, files in find_scene_files(settings).items()
    }


def _crop_path(folder: Path, slot: datetime) -> Path:
    """Return the path of a slot's crop. A folder for each day keeps decades easy to list."""
    return folder / f"{slot:%Y/%m/%d/heliomap_%Y%m%dT%H%MZ}.crop.nc"


def _is_loss(rejection: Finding, folder: Path) -> bool:
    """Return whether a rejected file means that a scene has no crop.

    A duplicate does not. Nor do the files that remain of a partly deleted slot that has a crop.
    """
    if rejection.code == Code.SCENE_INCOMPLETE:
        with suppress(ValueError):  # The rejection's place may be no time.
            return _load_crop(_crop_path(folder, datetime.fromisoformat(rejection.place))) is None
    return rejection.code != Code.SCENE_DUPLICATE


@contextmanager
def _lock_folder(directory: Path) -> Iterator[Path]:
    """Lock the folder and explain any failure to write. Yields a scratch folder for a cluster."""
    lock = directory / ".crop"
    try:
        lock.mkdir(parents=True, exist_ok=True)
        with lock_folder(lock):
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


def _remove_unfinished(folders: set[Path]) -> None:
    """Remove the files that a killed command left half written."""
    for folder in folders:
        for path in folder.glob(f".*{UNFINISHED_SUFFIX}"):
            path.unlink()


def _run_jobs(
    jobs: Sequence[CropJob], settings: Settings, scratch: Path, progress: Progress | None
) -> list[_Outcome]:
    """Crop the scenes on threads or on a cluster. Returns the outcomes in the order of the jobs."""
    # The workers of a cluster must be able to see the originals, which is tried on the last one.
    probe = [jobs[-1].scene.files[0]] if jobs else []
    starts = range(0, len(jobs), _SCENES_PER_TASK)
    tasks = [jobs[start : start + _SCENES_PER_TASK] for start in starts]
    with open_executor(settings.compute, scratch, probe, progress) as executor:
        return [outcome for batch in executor.map("crop", _crop_batch, tasks) for outcome in batch]


def _remove_misdated(
    jobs: Sequence[CropJob], outcomes: Sequence[_Outcome], folder: Path
) -> list[Finding]:
    """Remove each crop whose originals now have a crop at another time, and return a note.

    This happens after a clock setting is corrected. The search reaches a day to either side.
    """
    done = [job for job, outcome in zip(jobs, outcomes, strict=True) if isinstance(outcome, bool)]
    sources = {(*origin.files.items(), origin.position) for origin in map(CropJob.origin, done)}
    days = {job.scene.time.date() + timedelta(shift) for job in done for shift in (-1, 0, 1)}
    nearby = {path for day in days for path in folder.glob(f"{day:%Y/%m/%d}/*.crop.nc")}
    removed = 0
    for path in nearby - {job.target for job in done}:
        crop = _load_crop(path)
        if crop and (*crop.origin.files.items(), crop.origin.position) in sources:
            path.unlink()
            removed += 1
    text = f"{removed} crop(s) were removed, as their originals are now cropped at other times."
    return [Code.SCENE_CHANGES.note(text)] if removed else []


def _explain_no_crops(section: SceneSettings, rejected: Sequence[Finding]) -> str:
    if not rejected:
        return no_match_message(section)
    return f"no scene can be cropped. The first, {rejected[0].file}: {rejected[0].text}"


def _rejection_warnings(rejected: Sequence[Finding]) -> Iterator[Finding]:
    for case in rejected[:_MOST_WARNINGS]:
        yield case.code.warning(f"{case.file} is not cropped: {case.text}", file=case.file)
    if more := len(rejected[_MOST_WARNINGS:]):
        yield Code.SCENE_LEFT_OUT.warning(f"{more} more scene(s) are not cropped.")


# Cropping one scene


def _crop_batch(jobs: Sequence[CropJob]) -> list[_Outcome]:
    """Crop a few scenes. This is the task that a worker runs."""
    outcomes: list[_Outcome] = []
    for job in jobs:
        try:
            outcomes.append(_crop_scene(job))
        except UnusableSceneError as error:
            outcomes.append(job.scene.finding(error.code, str(error)))
    return outcomes


def _crop_scene(job: CropJob) -> bool:
    """Write a scene's crop, unless the present one must stay. Returns whether it was written."""
    origin = job.origin()
    old = _load_crop(job.target)
    if old and old.origin == origin:
        return False
    raw = _read_original(job.scene, job.reader)
    if any(has_changed(file.path, (file.size, file.modified_ns)) for file in job.files):
        raise UnusableSceneError("it is still being written", Code.SCENE_STILL_WRITTEN)
    files_gone = old.origin.files.keys() - origin.files.keys() if old else set()
    if old and files_gone and _loses_pixels(old.raw, raw):
        if origin.files.items() <= old.origin.files.items():
            return False  # The slot's files are being deleted, and some are left.
        raise UnusableSceneError(
            f"{job.target} holds pixels that it lacks, from files that are gone; delete that "
            "crop to replace it",
            Code.SCENE_INCOMPLETE,
        )
    cropped.write(job.target, Crop(job.scene.time, raw, origin))
    return True


def _load_crop(path: Path) -> Crop | None:
    """Read a crop, or return None if it is absent or damaged."""
    try:
        return cropped.load(str(path))
    except UnusableSceneError:
        return None


def _read_original(scene: Scene, reader: SceneReader) -> RawScene:
    """Read a scene's window, with all that a run would learn from the original's name or format."""
    raw = reader.read_raw(scene)
    metadata = raw.metadata
    # This raises for settings that a run would refuse, while the originals are still there.
    unit_conversion(scene.files[0], raw, reader.settings, metadata.satellite, scene.time)
    if reader.settings.quantity == "counts" and metadata.quantity == "reflectance":
        # The format knows the calibration, which this setting leaves out. The crop keeps it.
        as_reflectance = reader.settings.model_copy(update={"quantity": "reflectance"})
        reflectance = replace(reader, settings=as_reflectance).read_raw(scene)
        if reflectance.calibrated and reflectance.stored.dtype.kind == "u":
            encoding = replace(reflectance.encoding, fill_values=raw.encoding.fill_values)
            raw = replace(raw, encoding=encoding, calibrated=True)
    channel = channel_in(file_name(scene.files[0]))
    if channel and not channel_in(metadata.variable or ""):
        raw = replace(raw, metadata=replace(metadata, variable=channel))
    return raw


def _loses_pixels(old: RawScene, new: RawScene) -> bool:
    """Return whether the new window lacks a value in any pixel where the old one has a value."""
    old_values = pack(old.stored.copy(), old.encoding)[0]
    new_values = pack(new.stored.copy(), new.encoding)[0]
    if new.grid.key != old.grid.key:
        assert new.scan_delay_s is not None
        new_values, _ = resample_scene(new_values, new.scan_delay_s, new.grid, old.grid, MISSING)
    return bool(((new_values == MISSING) & (old_values != MISSING)).any())


# The settings that run on the crops

_HEADER = "# Written by `heliomap crop`, which keeps this file up to date until you edit it.\n\n"
_UNEDITED_COPY = ".settings-as-written"
"""The settings as `crop` last wrote them. A settings file that differs from it was edited."""
_VALUE_KEYS = ("quantity", "variable", "unit", "gain", "space_count")
_MEANING_KEYS = ("region.bounds", *(f"scenes.{key}" for key in _VALUE_KEYS))
"""The keys that change how a run understands the crops that exist already."""


def _update_settings(
    settings: Settings, config: Path, directory: Path, *, has_orphans: bool
) -> list[Finding]:
    """Make the crops' settings follow those of the originals, unless the user has edited them.

    Returns a warning if an edited file lacks a change, or if a change also reaches crops whose
    originals are gone. `has_orphans` says whether there are such crops.
    """
    path = directory / _SETTINGS_FILE
    copy = directory / _UNEDITED_COPY
    new_text = _HEADER + tomli_w.dumps(_settings_for_crops(settings))
    old_text = read_text(copy) if copy.is_file() else ""
    present_text = read_text(path) if path.is_file() else None
    old, new = _parse_keys(old_text), _parse_keys(new_text)
    changed = [key for key in old | new if new.get(key) != old.get(key)]
    if present_text not in (None, old_text, new_text):
        edited = _parse_keys(present_text or "")
        keys = [key for key in changed if edited.get(key) == old.get(key)]
        text = (
            f"{path} was edited, so it is left as it is, but {config} now has "
            f"{_describe_keys(keys, new)}. Make the same change there."
        )
    else:
        # The copy is written last, so that a kill between the two is not taken for an edit.
        if present_text != new_text:
            write_text(path, new_text)
        if old_text != new_text:
            write_text(copy, new_text)
        keys = [key for key in changed if key in _MEANING_KEYS] if has_orphans and old else []
        text = (
            f"{config} now has {_describe_keys(keys, new)}, which {path} applies also to the crops "
            "whose originals are gone; they keep their pixels and their window. A [scenes] key "
            "that is meant only for new scenes belongs under [[scenes.periods]]."
        )
    return [Code.SCENE_CHANGES.warning(text, file=str(path))] if keys else []


def _settings_for_crops(settings: Settings) -> dict[str, Any]:
    """Return the user's settings as TOML tables, changed so that they read the crops."""
    tables = settings.model_dump(exclude_unset=True)
    scenes = _without_applied_keys(tables["scenes"])
    if "periods" in scenes:
        # In a period, empty text takes a key of [scenes] away.
        scenes["periods"] = [
            {key: "" if value is None else value for key, value in period.items()}
            for period in map(_without_applied_keys, scenes["periods"])
        ]
    tables["scenes"] = {"files": _CROPS_FOLDER, **scenes}
    tables["output"] = tables.get("output", {}) | {"directory": _OUTPUT_FOLDER}
    return dict(_as_toml_value(tables))


def _without_applied_keys(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in _APPLIED_KEYS}


def _as_toml_value(value: Any) -> Any:
    """Convert a value to the types of TOML, which has no None, tuple or path."""
    if isinstance(value, dict):
        return {key: _as_toml_value(item) for key, item in value.items() if item is not None}
    if isinstance(value, tuple | list):
        return [_as_toml_value(item) for item in value]
    return readable(str(value)) if isinstance(value, Path | str) else value


def _parse_keys(text: str) -> dict[str, object]:
    """Return the values in a TOML text by their dotted keys, such as "scenes.unit"."""
    try:
        return dict(_flatten(tomllib.loads(text)))
    except tomllib.TOMLDecodeError:
        return {}  # `run` explains the fault.


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield dotted keys with their values. A table in a list is named by its start or number."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for number, item in enumerate(value, 1):
                yield from _flatten(item, f"{prefix}{key}[{item.get('start', number)}].")
        else:
            yield prefix + key, value


def _describe_keys(keys: list[str], values: dict[str, object]) -> str:
    return "; ".join(f"{key} = {values[key]!r}" if key in values else f"no {key}" for key in keys)
