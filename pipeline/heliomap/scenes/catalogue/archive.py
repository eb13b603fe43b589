"""The archive as a list of slots, made from names wherever they tell the time."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Findings, HasFindings
from heliomap.scenes.catalogue import segments
from heliomap.scenes.catalogue.foreign import with_conversion
from heliomap.scenes.catalogue.listings import ListingCache
from heliomap.scenes.catalogue.slots import (
    Candidate,
    cadence_notes,
    from_their_starts,
    one_per_slot,
    satellite_notes,
)
from heliomap.scenes.formats import FORMATS, no_reader, reader_for
from heliomap.scenes.formats.layer import Listing, Site
from heliomap.scenes.formats.statement import USUAL_CHANNELS
from heliomap.scenes.naming import (
    FIRST_YEAR,
    LAST_YEAR,
    LONGEST_SLOT,
    slot_start,
    time_in_path,
    to_utc,
    without_times,
)
from heliomap.scenes.satellites import channel_in, imager_of, satellite_in
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SourceFile, file_name, is_zip_of_files

_NO_TIME = (
    "no time in its name or metadata; put one such as 202403011215 in the name, or set "
    "scenes.time_pattern"
)


@dataclass(frozen=True)
class Catalogue(HasFindings):
    """The scenes in order of time, one a slot."""

    scenes: tuple[Scene, ...]
    rejected: tuple[Finding, ...]
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class _FileFamily:
    """Files whose names differ only in their times, and so come from one writer."""

    reader: str
    satellite: str | None
    channel: str | None
    files: list[SourceFile]


@dataclass
class _FoundScenes(Findings):
    candidates: list[Candidate] = field(default_factory=list)
    station_ids: set[str] = field(default_factory=set)


def catalogue(
    files: Sequence[SourceFile],
    settings: SceneSettings,
    memo: dict[str, Any],
    sites: tuple[Site, ...] = (),
) -> Catalogue:
    """Find each file's slots. `memo` keeps what opened files said, as JSON, for the next call."""
    found, listings = _FoundScenes(), ListingCache(memo, settings)
    families = _of_one_channel(_families(files, found), settings.variable, found)
    only_tables = all(family.reader == "pixel_series" for family in families)
    native = []
    for family in families:
        if FORMATS[family.reader][0] == "eumetsat":
            native += [(family.reader, file) for file in family.files]
        elif family.reader != "pixel_series":
            _add_images(family, settings, listings, found)
        elif only_tables:
            for file in family.files:
                _add_listed(family, file, listings.of(file, family.reader), settings, found)
        else:
            found.rejected += [
                Code.SCENE_UNKNOWN_FORMAT.rejection(one.path, "", "a table among images")
                for one in family.files
            ]
    whole, incomplete = segments.group(native, settings.variable)
    listings.forget_the_rest()
    preferred = satellite_in(settings.satellite or "")
    kept, duplicates, doubts = one_per_slot(from_their_starts(found.candidates) + whole, preferred)
    if settings.control_points and kept:
        from heliomap.scenes.formats.control_points import fit_table

        found.add(*fit_table(settings.control_points).findings)
    if found.station_ids and sites:
        from heliomap.scenes.formats.pixel_series import site_warnings

        found.add(*site_warnings(found.station_ids, sites))
    if duplicates:
        found.add(
            Code.SCENE_DUPLICATE.note(f"{len(duplicates)} scenes repeat a slot and were left out.")
        )
    rejected = sorted(found.rejected + incomplete + duplicates, key=lambda one: one.file)
    changes = satellite_notes((one.scene.time, one.satellite) for one in kept) + cadence_notes(kept)
    scenes = tuple(one.scene for one in kept)
    return Catalogue(scenes, tuple(rejected), (*found.findings, *doubts, *changes))


def _families(files: Sequence[SourceFile], found: _FoundScenes) -> list[_FileFamily]:
    alike = defaultdict(list)
    for file in sorted(files, key=lambda one: one.path):
        name = file_name(file.path)
        # One sound zip says nothing of what the next one holds.
        is_own = is_zip_of_files(name)
        alike[without_times(name), reader_for(file.path) if is_own else None].append(file)
    families = []
    for members in alike.values():
        name, reader = file_name(members[0].path), reader_for(members[-1].path)
        if reader is None:
            found.rejected += [with_conversion(no_reader(file.path)) for file in members]
        else:
            channel = None if reader.startswith("seviri") else channel_in(name)
            families.append(_FileFamily(reader, satellite_in(name), channel, members))
    return families


def _of_one_channel(
    families: list[_FileFamily], variable: str | None, found: _FoundScenes
) -> list[_FileFamily]:
    """Where each channel has its own files, the others are not duplicates but of no use."""
    channels = {family.channel for family in families if family.channel}
    if len(channels) < 2:
        return families
    wanted = channels & ({channel_in(variable)} if variable else set(USUAL_CHANNELS))
    if not wanted:
        raise InputError(
            f"scenes.files matches files of several channels: {', '.join(sorted(channels))}. Set "
            "scenes.variable to the visible one, or narrow the pattern."
        )
    found.add(
        Code.SCENE_CHANNEL.note(
            f"The files of {', '.join(sorted(wanted))} are used, and those of "
            f"{', '.join(sorted(channels - wanted))} are not."
        )
    )
    return [family for family in families if family.channel in (None, *wanted)]


def _add_images(
    family: _FileFamily, settings: SceneSettings, listings: ListingCache, found: _FoundScenes
) -> None:
    # One file shows whether the family's names can be trusted. The largest is least likely to
    # be damaged, and is a cube if any is.
    sample = max(family.files, key=lambda file: (file.size, file.path))
    listing = listings.of(sample, family.reader)
    found.add(*listing.findings)
    satellite = family.satellite or listing.satellite
    seviri = _is_seviri(satellite, sample.path, settings)
    named = _named_time(sample, settings)
    named = named and slot_start(named, seviri=seviri)
    by_name = _names_hold(family, named, listing, settings, seviri)
    if by_name and named and not settings.utc_offset_hours:
        found.add(*_zone_warnings(sample, named, listing, seviri))
    for file in family.files:
        time = _named_time(file, settings)
        slot = time and slot_start(time, seviri=seviri)
        if not (by_name and slot):
            own = listings.of(file, family.reader)
            if own.times or own.rejected or not slot:
                _add_listed(family, file, own, settings, found)
                continue
        ends = _is_end(time or slot, slot, listing, family, settings)
        _add(found, Candidate(Scene(slot, (file.path,), family.reader), satellite, file.size, ends))


def _names_hold(
    family: _FileFamily,
    slot: datetime | None,
    sample: Listing,
    settings: SceneSettings,
    seviri: bool,
) -> bool:
    if len(sample.times) > 1:
        return False
    trusted = family.reader == "raster" or bool(settings.time_pattern)
    if not sample.times or sample.times[0] is None:
        return trusted or not sample.rejected
    stated = slot_start(sample.times[0], seviri=seviri)
    if trusted:
        # Unless the file says when its scan began, and is named for the end.
        return not (slot and sample.label == "start" and stated < slot <= stated + LONGEST_SLOT)
    # Names in local time, over metadata in UTC that does not say so.
    return slot in (stated, stated + timedelta(hours=settings.utc_offset_hours))


def _zone_warnings(
    file: SourceFile, slot: datetime, listing: Listing, seviri: bool
) -> list[Finding]:
    """Whole hours between name and tags are a time zone; other gaps are the time of saving."""
    stated = listing.times[0] if listing.times else None
    hours = (slot - slot_start(stated, seviri=seviri)) / timedelta(hours=1) if stated else 0
    if not (hours % 1 == 0 and 0 < abs(hours) <= 14):
        return []
    return [
        Code.SCENE_TIME_ZONE.warning(
            f"{file.path}: its name says {slot:%H:%M} and its metadata {stated:%H:%M}. The names "
            "are used. If they are in another time zone than UTC, set scenes.utc_offset_hours = "
            f"{hours:g}.",
            file=file.path,
        )
    ]


def _is_seviri(satellite: str | None, path: str, settings: SceneSettings) -> bool:
    satellite = satellite or satellite_in(settings.satellite or "")
    return imager_of(satellite) == "SEVIRI" or bool(re.search("(?i)sevi|msg", file_name(path)))


def _named_time(file: SourceFile, settings: SceneSettings) -> datetime | None:
    time = time_in_path(file.path, settings.time_pattern)
    return time and to_utc(time, settings.utc_offset_hours)


def _is_end(
    time: datetime, slot: datetime, listing: Listing, family: _FileFamily, settings: SceneSettings
) -> bool:
    """Whether `slot` is still an end. That of a SEVIRI scan has been known by its minute."""
    label = listing.label or settings.time_label
    return label == "end" and family.reader != "cropped" and slot == slot_start(time)


def _add_listed(
    family: _FileFamily,
    file: SourceFile,
    listing: Listing,
    settings: SceneSettings,
    found: _FoundScenes,
) -> None:
    found.rejected += listing.rejected
    found.station_ids.update(listing.station_ids)
    if not listing.times and not listing.rejected:
        reason = _NO_TIME
        if settings.time_pattern:
            reason = f"its name does not fit scenes.time_pattern = {settings.time_pattern!r}"
        found.rejected.append(Code.SCENE_NO_TIME.rejection(file.path, "", reason))
    satellite = listing.satellite or family.satellite
    is_table = family.reader == "pixel_series"
    seviri = not is_table and _is_seviri(satellite, file.path, settings)
    version = f"{file.size}-{file.modified_ns}"
    for index, time in enumerate(listing.times):
        if time is None:
            found.rejected.append(
                Code.SCENE_NO_TIME.rejection(file.path, f"image {index + 1}", "its time is missing")
            )
            continue
        position = index if listing.stacked else None
        slot = slot_start(time, seviri=seviri)
        content = listing.contents[index] if listing.contents else version
        scene = Scene(slot, (file.path,), family.reader, position, content)
        ends = _is_end(time, slot, listing, family, settings)
        _add(found, Candidate(scene, satellite, file.size, ends))


def _add(found: _FoundScenes, candidate: Candidate) -> None:
    scene = candidate.scene
    if FIRST_YEAR <= scene.time.year <= LAST_YEAR:
        found.candidates.append(candidate)
    else:
        reason = f"its time is outside the years {FIRST_YEAR} to {LAST_YEAR}"
        found.rejected.append(
            Code.SCENE_NO_TIME.rejection(scene.files[0], f"{scene.time:%Y-%m-%d %H:%M}", reason)
        )
