"""Cropping one scene, without ever losing what only its earlier crop still holds."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from heliomap.arrays import Array
from heliomap.commands.crop.settings_file import SPENT_KEYS
from heliomap.findings import Code, Finding
from heliomap.geo.resampling import conform
from heliomap.scenes.readers import cropped
from heliomap.scenes.readers.cropped import Crop, CropOrigin
from heliomap.scenes.readers.raw_scene import RawScene, pack
from heliomap.scenes.reading import SceneReader, conversion
from heliomap.scenes.satellites import channel_in
from heliomap.scenes.scene import MISSING, Scene, UnusableSceneError
from heliomap.scenes.sources import SourceFile, file_name
from heliomap.workflow.ingest import has_changed
from heliomap.workflow.state import READING_REVISION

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
