"""One scene for each slot, and what changes along the archive.

EUMETSAT's own files, grouped into slots by their names.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import groupby, pairwise
from pathlib import Path

from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.scenes import zips
from heliomap.scenes.naming import LONGEST_SLOT, slot_start, stamps_in
from heliomap.scenes.satellites import channel_in, imager_of, satellite_in
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SourceFile, file_name

_MAX_CHANGES_TOLD = 6
_COMPARED_BYTES = 65_536
_CYCLES = {"MVIRI": LONGEST_SLOT, "SEVIRI": timedelta(minutes=15), "FCI": timedelta(minutes=10)}
_RAPID_CYCLE = timedelta(minutes=5)


@dataclass(frozen=True, slots=True)
class Candidate:
    """A scene that may have rivals for its slot."""

    scene: Scene
    satellite: str | None
    size: int
    ends: bool = False
    """Whether the scene's time is still that of its slot's end."""


def from_their_starts(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Move scenes that are named for their slots' ends to the starts.

    A slot lasts as long as the day's usual step between scenes, but no longer than the imager's
    cycle, since an archive may keep only some slots.
    """
    days = defaultdict(set)
    for one in candidates:
        if one.ends:
            days[one.satellite, one.scene.time.date()].add(one.scene.time)
    lengths = {key: _slot_length(key[0], sorted(times)) for key, times in days.items()}

    def moved(one: Candidate) -> Candidate:
        lead = lengths[one.satellite, one.scene.time.date()]
        if "RSS" in file_name(one.scene.files[0]):
            lead = min(lead, _RAPID_CYCLE)
        return replace(one, scene=replace(one.scene, time=one.scene.time - lead, lead=lead))

    return [moved(one) if one.ends else one for one in candidates]


def _slot_length(satellite: str | None, times: Sequence[datetime]) -> timedelta:
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    usual = min(steps, key=lambda step: (-steps[step], step), default=timedelta.max)
    if imager := imager_of(satellite):
        return min(usual, _CYCLES[imager])
    return usual if usual <= LONGEST_SLOT else _CYCLES["SEVIRI"]


def one_per_slot(
    candidates: Sequence[Candidate], preferred: str | None
) -> tuple[list[Candidate], list[Finding], list[Finding]]:
    """The winners in order of time, the losers, and a warning if these are no mere copies.

    The preferred satellite wins, then the one with most scenes in that month, then the larger
    file (the other may be cut short), then the first path. Pixel series are joined instead.
    """
    by_slot = defaultdict(list)
    for one in candidates:
        by_slot[one.scene.time].append(one)
    counts = Counter(
        (one.scene.time.year, one.scene.time.month, one.satellite) for one in candidates
    )

    def rank(one: Candidate) -> tuple[object, ...]:
        scene, satellite = one.scene, one.satellite
        count = counts[scene.time.year, scene.time.month, satellite]
        other = preferred is not None and satellite != preferred
        return other, -count, satellite or "", -one.size, scene.files, scene.position or 0

    kept, rejected, doubtful = [], [], []
    for slot in sorted(by_slot):
        rivals = by_slot[slot]
        if len(rivals) == 1:
            kept.append(rivals[0])
        elif rivals[0].scene.reader == "pixel_series":
            kept.append(_joined(rivals))
        else:
            winner, *losers = sorted(rivals, key=rank)
            kept.append(winner)
            reason = f"a duplicate of the slot in {file_name(winner.scene.files[0])}"
            place = f"{slot:%Y-%m-%d %H:%M}"
            rejected += [
                Code.SCENE_DUPLICATE.rejection(one.scene.files[0], place, reason, place[:10])
                for one in losers
            ]
            # Between satellites, the user's own choice needs no warning.
            settled = preferred is not None and winner.satellite == preferred
            unchosen = (one for one in losers if not settled or one.satellite == preferred)
            if rival := next((one for one in unchosen if not _is_copy(winner, one)), None):
                doubtful.append((winner.scene, rival.scene))
    return kept, rejected, _duplicate_warnings(doubtful)


def _is_copy(one: Candidate, other: Candidate) -> bool:
    """Judged by the size and the middle of the files: a whole archive may be there twice."""
    if (one.size, one.scene.position) != (other.size, other.scene.position):
        return False
    paths = one.scene.files[0], other.scene.files[0]
    if any(map(zips.is_member, paths)):
        return file_name(paths[0]) == file_name(paths[1])
    middle = _middle(paths[0])
    return middle is not None and middle == _middle(paths[1])


def _middle(path: str) -> bytes | None:
    try:
        with Path(path).open("rb") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - _COMPARED_BYTES) // 2)
            return stream.read(_COMPARED_BYTES)
    except OSError:
        return None


def _duplicate_warnings(doubtful: Sequence[tuple[Scene, Scene]]) -> list[Finding]:
    if not doubtful:
        return []
    used, other = (
        one.files[0] + ("" if one.position is None else f" (image {one.position + 1})")
        for one in doubtful[0]
    )
    return [
        Code.SCENE_DUPLICATE.warning(
            f"{len(doubtful)} slot(s) have duplicate scenes that are not copies of each other. For "
            f"{doubtful[0][0].time:%Y-%m-%d %H:%M}, {used} is used and {other} is not. Remove the "
            "wrong ones, narrow scenes.files, or choose with scenes.satellite."
        )
    ]


def _joined(tables: list[Candidate]) -> Candidate:
    versions = dict(sorted((one.scene.files[0], one.scene.version) for one in tables))
    scene = replace(tables[0].scene, files=tuple(versions), version=" ".join(versions.values()))
    return replace(tables[0], scene=scene)


def satellite_notes(seen: Iterable[tuple[datetime, str | None]]) -> list[Finding]:
    """Tell when the satellite changes, from scenes' times and satellites in order of time."""
    spells = groupby((one for one in seen if one[1]), lambda one: one[1])
    told = [f"{name} from {next(run)[0]:%Y-%m-%d}" for name, run in spells]
    return _changes("The satellite changes", told)


def cadence_notes(kept: Sequence[Candidate]) -> list[Finding]:
    """Tell when the usual step between scenes changes."""
    steps: list[tuple[date, int]] = []
    for day, scenes in groupby((one.scene.time for one in kept), lambda time: time.date()):
        gaps = [(later - earlier).seconds // 60 for earlier, later in pairwise(scenes)]
        # A day with holes or with a handful of scenes has no cadence to speak of.
        if len(gaps) >= 3 and gaps.count(min(gaps)) >= 0.6 * len(gaps):
            steps.append((day, min(gaps)))
    spells = groupby(steps, lambda step: step[1])
    told = [f"every {minutes} minutes from {next(run)[0]}" for minutes, run in spells]
    return _changes("The cadence changes", told)


def _changes(subject: str, spells: list[str]) -> list[Finding]:
    if len(spells) < 2:
        return []
    untold = len(spells) - _MAX_CHANGES_TOLD
    rest = f", and {untold} more times" if untold > 0 else ""
    return [Code.SCENE_CHANGES.note(f"{subject}: {', '.join(spells[:_MAX_CHANGES_TOLD])}{rest}.")]


_SEGMENTED = ("seviri_l1b_hrit", "fci_l1c_nc")


def group(
    files: Sequence[tuple[str, SourceFile]], variable: str | None
) -> tuple[list[Candidate], list[Finding]]:
    """A candidate for each slot of each service, from (reader, file) pairs."""
    slots: dict[tuple[str, datetime, str], list[SourceFile]] = defaultdict(list)
    rejected = []
    for reader, file in files:
        name = file_name(file.path)
        if (time := _slot(reader, name)) is None:
            reason = "its name has no time; give it the name that it had from EUMETSAT"
            rejected.append(Code.SCENE_NO_TIME.rejection(file.path, "", reason))
        else:
            # The name up to the channel (HRIT) or the chunk's kind (FCI) tells the service.
            service = name[:25] if reader == "seviri_l1b_hrit" else name.partition("-CHK-")[0]
            slots[reader, time, service if reader in _SEGMENTED else file.path].append(file)
    hrit = [file for reader, file in files if reader == "seviri_l1b_hrit"]
    channel = _hrit_channel(hrit, variable)
    candidates = []
    for (reader, time, _), members in sorted(slots.items()):
        parts, lacking = _needed(reader, members, channel)
        if lacking:
            rejected.append(
                Code.SCENE_INCOMPLETE.rejection(
                    members[0].path, f"{time:%Y-%m-%d %H:%M}", lacking, str(time.date())
                )
            )
            continue
        scene = Scene(time, tuple(part.path for part in parts), reader)
        satellite = satellite_in(file_name(parts[0].path))
        candidates.append(Candidate(scene, satellite, sum(part.size for part in parts)))
    return candidates, rejected


def _fci_cycle(name: str) -> timedelta:
    """FCI's repeat cycle: the full disc, or the northern quarter in rapid scan."""
    return timedelta(minutes=2.5 if "-Q4-" in name else 10)


def _hrit_content(path: str) -> str:
    """The channel of an HRIT segment, or PRO or EPI."""
    fields = file_name(path).split("-")
    return fields[4].strip("_") or fields[5].strip("_") if len(fields) > 5 else ""


def _slot(reader: str, name: str) -> datetime | None:
    stamps = [stamp.replace(tzinfo=None) for stamp in stamps_in(name)]
    if not stamps:
        return None
    time = min(stamps)
    if reader == "fci_l1c_nc":
        # Each chunk is named by its own part of the scan.
        midnight, cycle = datetime(time.year, time.month, time.day), _fci_cycle(name)
        return (midnight + (time - midnight) // cycle * cycle).replace(second=0)
    if reader == "seviri_l1b_native" and time.minute % 5 == 4:
        return time.replace(second=0) - timedelta(minutes=4)
    return slot_start(time, seviri=reader.startswith("seviri"))


def _hrit_channel(files: Sequence[SourceFile], variable: str | None) -> str:
    present = {_hrit_content(file.path) for file in files} - {"PRO", "EPI"}
    if variable is None and len(present) == 1 and present <= {"VIS008", "HRV"}:
        return present.pop()
    channel = (channel_in(variable) or variable) if variable else "VIS006"
    if present and channel not in present:
        raise InputError(
            f"{files[0].path}: the HRIT segments are of {', '.join(sorted(present))}, not of "
            f"{channel}. Set scenes.variable to a visible channel, and let scenes.files match its "
            "segments."
        )
    return channel


def _needed(
    reader: str, members: list[SourceFile], channel: str
) -> tuple[list[SourceFile], str | None]:
    """The files of a slot that must be read, or what it lacks."""
    members = sorted(members)
    if reader == "fci_l1c_nc":
        body = [file for file in members if "TRAIL" not in file_name(file.path)]
        return body, None if body else "the slot has only its trailer"
    if reader != "seviri_l1b_hrit":
        return members, None
    # A segment may be there both compressed and not; the plain one sorts last and stays.
    once = {re.sub(r"-[C_]_(\.bz2)?$", "", file_name(file.path)): file for file in members}
    parts = {
        content: [file for file in once.values() if _hrit_content(file.path) == content]
        for content in (channel, "PRO", "EPI")
    }
    if absent := [content for content, found in parts.items() if not found]:
        return [], (
            f"the slot lacks its {' and '.join(absent)} files; scenes.files must match the "
            "channel's segments, the prologue (PRO) and the epilogue (EPI)"
        )
    return [file for found in parts.values() for file in found], None
