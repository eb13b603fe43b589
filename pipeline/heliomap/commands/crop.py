"""From a settings file to a folder of cropped scenes.

Cropping one scene, without ever losing what only its earlier crop still holds.

The settings that run on cropped scenes. They follow the originals' until someone edits them.
"""

from __future__ import annotations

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

from heliomap.arrays import Array
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import FolderBusyError, HeliomapError, InputError
from heliomap.execution import Progress, open_executor
from heliomap.files import UNFINISHED_SUFFIX, write_text
from heliomap.findings import Code, Finding, HasFindings
from heliomap.geo.resampling import conform
from heliomap.locking import locked
from heliomap.output import registry
from heliomap.scenes.readers import cropped, reader_for
from heliomap.scenes.readers.cropped import Crop, CropOrigin
from heliomap.scenes.readers.raw_scene import RawScene, pack
from heliomap.scenes.reading import SceneReader, conversion
from heliomap.scenes.satellites import channel_in
from heliomap.scenes.scene import MISSING, Scene, UnusableSceneError
from heliomap.scenes.sources import SceneFiles, SourceFile, file_name, nothing_matches
from heliomap.tables.decoding import read_text
from heliomap.workflow.ingest import has_changed
from heliomap.workflow.runner import scene_files
from heliomap.workflow.state import READING_REVISION, CatalogueCache, scan_archive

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
    if config.resolve() == directory / NAME:
        raise InputError(
            f"{config}: cropping into {directory} would replace these settings. Give the settings "
            "of the original scenes, and another folder."
        )
    folder = directory / SCENES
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
        findings += keep_settings(settings, config, directory, has_orphans=orphans)
    if not orders and not rejected:
        findings.append(Code.SCENE_NONE.warning(_nothing(settings, rejected)))
    counts = outcomes.count(True), outcomes.count(False), len(rejected)
    return CropSummary(directory / NAME, *counts, (*findings, *_told(rejected)))


def _plan(
    settings: Settings, config: Path, directory: Path
) -> tuple[list[CropJob], list[Finding], list[Finding]]:
    """The orders, the files that are no scenes, and what else the user should know."""
    if settings.scenes is None:
        raise InputError(f"{config}: there is no [scenes] section, so there is nothing to crop.")
    files, folder = _originals(settings, directory), directory / SCENES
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
    own = registry.own_files(directory / OUTPUT)
    written = f"{directory / SCENES}{os.sep}", str(directory / NAME)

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
        with locked(lock):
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


SPENT_KEYS = ("files", "time_pattern", "time_label", "utc_offset_hours", "control_points", "crs")
"""They find, time and place the originals. A cropped scene carries the result."""

_READING_KEYS = {"quantity", "variable", "satellite", *SPENT_KEYS} - {"files"}


@dataclass(frozen=True)
class CropJob:
    """A scene, how it is read, and where its crop belongs."""

    scene: Scene
    files: tuple[SourceFile, ...]
    reader: SceneReader
    target: Path

    def origin(self) -> CropOrigin:
        settings = self.reader.settings
        keys = settings.model_dump(mode="json", include=_READING_KEYS, exclude_defaults=True)
        keys["reading_revision"] = READING_REVISION
        if (points := settings.control_points) and points.is_file():
            keys["control_points"] = hashlib.sha256(points.read_bytes()).hexdigest()
        # Names without their folder, so that moving the originals changes nothing.
        files = {
            file_name(one.path): f"{one.size} {one.modified_ns} {one.side_cars}".strip()
            for one in self.files
        }
        return CropOrigin(files, self.scene.position, self.reader.bounds, keys)


def crop_path(folder: Path, slot: datetime) -> Path:
    """A folder a day keeps decades of scenes easy to list."""
    return folder / f"{slot:%Y/%m/%d/heliomap_%Y%m%dT%H%MZ}.crop.nc"


def crop_each(orders: Sequence[CropJob]) -> list[bool | Finding]:
    """For each scene, whether it was written now, or why it could not be."""
    outcomes: list[bool | Finding] = []
    for order in orders:
        try:
            outcomes.append(_crop(order))
        except UnusableSceneError as error:
            outcomes.append(order.scene.finding(error.code, str(error)))
    return outcomes


def whole_crop(path: Path) -> Crop | None:
    """None for one that is absent or damaged."""
    try:
        return cropped.load(str(path))
    except UnusableSceneError:
        return None


def _crop(order: CropJob) -> bool:
    origin, old = order.origin(), whole_crop(order.target)
    if old and old.origin == origin:
        return False
    layer = _layer(order.scene, order.reader)
    if any(has_changed(one.path, (one.size, one.modified_ns)) for one in order.files):
        raise UnusableSceneError("it is still being written", Code.SCENE_STILL_WRITTEN)
    if old and old.origin.files.keys() - origin.files.keys() and _loses_pixels(old.layer, layer):
        if origin.files.items() <= old.origin.files.items():
            return False  # The slot's files are being deleted, and some are left.
        raise UnusableSceneError(
            f"{order.target} holds pixels that it lacks, from files that are gone; delete that "
            "crop to replace it",
            Code.SCENE_INCOMPLETE,
        )
    cropped.write(order.target, Crop(order.scene.time, layer, origin))
    return True


def _layer(scene: Scene, reader: SceneReader) -> RawScene:
    """With all that a run would learn from the original's name or format."""
    layer, settings = reader.layer(scene), reader.settings
    statement = layer.statement
    # Settings that a run would refuse must be refused while there are originals.
    conversion(scene.files[0], layer, settings, statement.satellite, scene.time)
    if settings.quantity == "counts" and statement.quantity == "reflectance":
        # The format knows the calibration, which this setting leaves out.
        as_reflectance = settings.model_copy(update={"quantity": "reflectance"})
        other = replace(reader, settings=as_reflectance).layer(scene)
        if other.calibrated and other.stored.dtype.kind == "u":
            line = replace(other.encoding, fill_values=layer.encoding.fill_values)
            layer = replace(layer, encoding=line, calibrated=True)
    named = channel_in(file_name(scene.files[0]))
    if named and not channel_in(statement.variable or ""):
        layer = replace(layer, statement=replace(statement, variable=named))
    return layer


def _loses_pixels(old: RawScene, new: RawScene) -> bool:
    values = _values(new)
    if new.grid.key != old.grid.key:
        assert new.scan_delay_s is not None
        values, _ = conform(values, new.scan_delay_s, new.grid, old.grid, MISSING)
    return bool(((values == MISSING) & (_values(old) != MISSING)).any())


def _values(layer: RawScene) -> Array:
    return pack(layer.stored.copy(), layer.encoding)[0]


NAME, SCENES, OUTPUT = "settings.toml", "cropped", "output"

_MEANING_KEYS = (
    *(f"scenes.{key}" for key in ("quantity", "variable", "unit", "gain", "space_count")),
    "region.bounds",
)
_AS_WRITTEN = ".settings-as-written"
_HEADER = "# Written by `heliomap crop`, which keeps this file up to date until you edit it.\n\n"


def keep_settings(
    settings: Settings, config: Path, directory: Path, *, has_orphans: bool
) -> list[Finding]:
    """Write the file, unless it was edited. `has_orphans`: some crops' originals are gone."""
    path, base = directory / NAME, directory / _AS_WRITTEN
    new = _HEADER + tomli_w.dumps(_for_crops(settings))
    written = read_text(base) if base.is_file() else ""
    present = read_text(path) if path.is_file() else None
    before, now = _keys_in(written), _keys_in(new)
    changed = [key for key in before | now if now.get(key) != before.get(key)]
    if present not in (None, written, new):
        theirs = _keys_in(present or "")
        behind = [key for key in changed if theirs.get(key) == before.get(key)]
        text = (
            f"{path} was edited, so it is left as it is, but {config} now has "
            f"{_listed(behind, now)}. Make the same change there."
        )
        return [Code.SCENE_CHANGES.warning(text, file=str(path))] if behind else []
    # In this order, a kill between the two is not taken for an edit.
    for target, old in ((path, present), (base, written)):
        if old != new:
            write_text(target, new)
    reaching = [key for key in changed if key in _MEANING_KEYS and has_orphans and before]
    text = (
        f"{config} now has {_listed(reaching, now)}, which {path} applies also to the crops whose "
        "originals are gone; they keep their pixels and their window. A [scenes] key that is "
        "meant only for new scenes belongs under [[scenes.periods]]."
    )
    return [Code.SCENE_CHANGES.warning(text, file=str(path))] if reaching else []


def _listed(keys: list[str], values: dict[str, object]) -> str:
    return "; ".join(f"{key} = {values[key]!r}" if key in values else f"no {key}" for key in keys)


def _keys_in(text: str) -> dict[str, object]:
    try:
        return dict(_keys(tomllib.loads(text)))
    except tomllib.TOMLDecodeError:
        return {}  # `run` explains it.


def _for_crops(settings: Settings) -> dict[str, Any]:
    content = settings.model_dump(exclude_unset=True)
    scenes = _unspent(content["scenes"])
    if "periods" in scenes:
        # In a period, empty text takes a key of [scenes] away.
        scenes["periods"] = [
            {key: "" if value is None else value for key, value in _unspent(period).items()}
            for period in scenes["periods"]
        ]
    content["scenes"] = {"files": SCENES, **scenes}
    content["output"] = content.get("output", {}) | {"directory": OUTPUT}
    return dict(_plain(content))


def _unspent(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in SPENT_KEYS}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(one) for key, one in value.items() if one is not None}
    if isinstance(value, tuple | list):
        return [_plain(one) for one in value]
    return str(value) if isinstance(value, Path) else value


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
            for number, one in enumerate(value, 1):
                yield from _keys(one, f"{prefix}{key}[{one.get('start', number)}].")
        else:
            yield prefix + key, value
