"""The list of the originals that are safely kept, which `heliomap crop` writes for scripts.

The list names what is on disk: a file, a zip, or the folder of a Zarr store. It is named only if
all that a run would use of it is in intact crops. Each path is absolute and ends with a NUL byte.
"""

import filecmp
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress
from pathlib import Path

from heliomap.commands.crop.scene import (
    CropJob,
    Cropped,
    Outcome,
    crop_path,
    is_complete,
    load_crop,
    stamp_of,
)
from heliomap.files import write_bytes
from heliomap.findings import Code, Finding
from heliomap.scenes import zips
from heliomap.scenes.catalogue import Catalogue
from heliomap.scenes.readers import reader_for
from heliomap.scenes.satellites import satellite_in
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.slots import SlotKey, eumetsat_slot_key
from heliomap.scenes.sources import SourceFile, file_name, sidecar_names

LIST_FILE = "safe-to-delete"
_PRODUCT_METADATA = ("manifest.xml", "EOPMetadata.xml")
"""The files that EUMETSAT's Data Store puts into the folder of each product."""


def write_list(directory: Path, paths: Iterable[str]) -> None:
    """Replace the folder's list. The paths are written as the file system has them."""
    write_bytes(directory / LIST_FILE, b"".join(os.fsencode(path) + b"\0" for path in paths))


def slot_of(path: str) -> SlotKey | None:
    """Return the slot of an HRIT file or an FCI chunk. Any other file gives None."""
    reader = reader_for(path)
    is_chunk = reader == "fci_l1c_nc" and "-CHK-" in file_name(path)
    is_part = is_chunk or reader == "seviri_l1b_hrit"
    return eumetsat_slot_key(reader, path) if reader and is_part else None


def lacking_slot(rejection: Finding) -> SlotKey | None:
    """Return the HRIT or FCI slot of a file, if it was rejected for lack of the slot's others."""
    return slot_of(rejection.file) if rejection.code is Code.SCENE_INCOMPLETE else None


def find_kept_originals(
    files: Set[SourceFile],
    changed: Set[SourceFile],
    outcomes: Sequence[tuple[CropJob, Outcome]],
    catalogue: Catalogue,
    folder: Path,
) -> list[str]:
    """Return the paths that may be deleted, with each sidecar after its scene.

    `files` are the originals, `changed` those that arrived or changed while they were cropped, and
    `folder` holds the crops.
    """
    kept, needed = _judge_scenes(outcomes, catalogue)
    needed.update(file.path for file in changed)

    # The files of an HRIT or FCI slot stay or go together, with those that a run does not open.
    slots = defaultdict(list)
    for file in {*files, *changed}:
        if slot := slot_of(file.path):
            slots[slot].append(file)
    for slot, slot_files in slots.items():
        paths = {file.path for file in slot_files}
        is_cropped = bool(paths & kept) or _are_remains(slot, slot_files, folder)
        (kept if is_cropped and not paths & needed else needed).update(paths)

    on_disk = set(map(zips.path_on_disk, kept)) - set(map(zips.path_on_disk, needed))
    loose_names = {file_name(file.path) for file in files if not zips.is_member(file.path)}
    known = {file.path for file in files}
    on_disk = {path for path in on_disk if not _has_unread_member(path, known, loose_names)}
    staying = {zips.path_on_disk(file.path) for file in {*files, *changed}} - on_disk
    return [*sorted(on_disk), *sorted(_companions(on_disk, staying))]


def _judge_scenes(
    outcomes: Sequence[tuple[CropJob, Outcome]], catalogue: Catalogue
) -> tuple[set[str], set[str]]:
    """Return the files that have a scene in a crop, and those that are still needed.

    A cube can be both. A slot that lacks files is neither, since they may have been deleted.
    """
    duplicates = defaultdict(list)
    kept: set[str] = set()
    needed = {case.file for case in catalogue.findings if case.code is Code.SCENE_OTHER_PERIOD}
    for rejection in catalogue.rejected:
        if rejection.code is Code.SCENE_DUPLICATE:
            duplicates[rejection.place].append(rejection.file)
        elif not lacking_slot(rejection):
            needed.add(rejection.file)
    for job, outcome in outcomes:
        if isinstance(outcome, Finding) and lacking_slot(outcome):
            continue
        # If only the scene went, its duplicate would take the slot. So they go together.
        rivals = duplicates[f"{job.scene.time:%Y-%m-%d %H:%M}"]
        is_whole = isinstance(outcome, Cropped) and outcome.is_complete
        is_kept = is_whole and all(_is_spare(rival, job) for rival in rivals)
        (kept if is_kept else needed).update(job.scene.files, rivals)
    return kept, needed


def _is_spare(duplicate: str, job: CropJob) -> bool:
    """Tell whether a duplicate is an exact copy of the job's file, or of an unwanted satellite."""
    preferred = satellite_in(job.reader.settings.satellite or "")
    if preferred and satellite_in(file_name(duplicate)) not in (None, preferred):
        return True
    paths = duplicate, job.scene.files[0]
    try:
        if any(map(zips.is_member, paths)):
            return _read_bytes(paths[0]) == _read_bytes(paths[1])
        return filecmp.cmp(*paths, shallow=False)
    except (OSError, UnusableSceneError):
        return False


def _read_bytes(path: str) -> bytes:
    return zips.read_member(path) if zips.is_member(path) else Path(path).read_bytes()


def _are_remains(slot: SlotKey, files: Sequence[SourceFile], folder: Path) -> bool:
    """Tell whether files are left over from a slot that has a complete crop, and are no newer."""
    reader, time, _ = slot
    crop = load_crop(crop_path(folder, time))
    if crop is None or not is_complete(crop):
        return False
    stamps = crop.origin.files
    if eumetsat_slot_key(reader, next(iter(stamps))) != slot:
        return False
    return all(stamps.get(file_name(file.path)) in (None, stamp_of(file)) for file in files)


def _has_unread_member(path: str, known: Set[str], loose_names: Set[str]) -> bool:
    """Tell whether a zip has a member that was passed over, because it also lies unpacked.

    The unpacked file may be damaged. Once it is deleted, the member is read in its turn.
    """
    if path in known:
        return False
    try:
        names = zips.list_members(path)
    except UnusableSceneError:
        return True
    unread = (name for name in names if zips.member_path(path, name) not in known)
    return any(name.rpartition("/")[2] in loose_names for name in unread)


def _companions(listed: Set[str], staying: Set[str]) -> Iterator[str]:
    """Yield the sidecars and product metadata that belong to none but the listed files."""
    names = {name for path in listed for name in sidecar_names(path)}
    names.difference_update(name for path in staying for name in sidecar_names(path))
    products = {Path(path).parent for path in listed if slot_of(path)}
    for folder in products - {Path(path).parent for path in staying}:
        names.update(str(folder / name).lower() for name in _PRODUCT_METADATA)
    for folder in {Path(path).parent for path in listed}:
        with suppress(OSError):
            yield from (path for path in map(str, folder.iterdir()) if path.lower() in names)
