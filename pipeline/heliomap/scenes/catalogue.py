"""Formats that hold satellite images but are not read, and what to convert them to.

What opened files said about their times, remembered between runs.

The archive as a list of slots, made from names wherever they tell the time.

One catalogue from the periods of the settings, each of which has its own files and naming.

The catalogue's scenes, day by day.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Findings, HasFindings, Severity
from heliomap.period import Period
from heliomap.scenes.naming import (
    FIRST_YEAR,
    LAST_YEAR,
    LONGEST_SLOT,
    slot_start,
    time_in_path,
    to_utc,
    without_times,
)
from heliomap.scenes.readers import FORMATS, load_format, no_reader, reader_for
from heliomap.scenes.readers.raw_scene import USUAL_CHANNELS, Listing, Site
from heliomap.scenes.satellites import channel_in, imager_of, satellite_in
from heliomap.scenes.scene import Scene, UnusableSceneError
from heliomap.scenes.slots import (
    Candidate,
    cadence_notes,
    from_their_starts,
    group,
    one_per_slot,
    satellite_notes,
)
from heliomap.scenes.sources import SceneFiles, SourceFile, file_name, is_zip_of_files
from heliomap.version import VERSION

_BY_GDAL = (
    "convert it to GeoTIFF with `gdal_translate FILE VIS_202403011215.tif`, named for its slot"
)
_BY_SATPY = "convert it to CF NetCDF with satpy's `cf` writer"
_FIRST_GENERATION = (
    "order the same slots from EUMETSAT as the MVIRI climate record in NetCDF, or convert it to "
    "GeoTIFF or CF NetCDF"
)
_FOREIGN = (
    ("HRIT of the first Meteosat generation", r"[HL]-000-(MTP|MET).*", b"", _FIRST_GENERATION),
    ("OpenMTP", r".*(\.mtp|\.omtp|MTP15.*)", b"", _FIRST_GENERATION),
    ("HRIT of another imager than SEVIRI", r"[HL]-000-(?!MSG).*|IMG_DK\d\d.*", b"", _BY_SATPY),
    ("Himawari standard data", r"HS_H\d\d_.*\.DAT", b"", _BY_SATPY),
    ("GRIB", r".*\.(grb|grib)[12]?", b"GRIB", _BY_GDAL),
    ("HDF4", r".*\.(hdf4?|h4)", b"\x0e\x03\x13\x01", _BY_GDAL),
    ("a McIDAS area", r".*\.area|AREA\d{4}", b"", "convert it to GeoTIFF or CF NetCDF"),
)
"""What it is called, its names, its first bytes, and the cure."""


def with_conversion(rejection: Finding) -> Finding:
    """The rejection of a file that has no reader, with the way to a format that has one."""
    if rejection.code is not Code.SCENE_UNKNOWN_FORMAT:
        return rejection
    head = b""
    with suppress(OSError), Path(rejection.file).open("rb") as stream:
        head = stream.read(4)
    for kind, names, mark, cure in _FOREIGN:
        if re.fullmatch(names, file_name(rejection.file), re.IGNORECASE) or (mark and head == mark):
            return replace(rejection, text=f"it is {kind}, which is not read; {cure}")
    return rejection


class ListingCache:
    """Opens a file only if the memo does not know it as it is now."""

    def __init__(self, memo: dict[str, Any], settings: SceneSettings) -> None:
        self._memo, self._settings = memo, settings
        self._used: set[str] = set()
        self._context = [
            VERSION, settings.variable, settings.utc_offset_hours, bool(settings.control_points),
            settings.crs,
        ]  # fmt: skip

    def of(self, file: SourceFile, reader: str) -> Listing:
        """The file's listing. One that cannot be read is listed as rejected."""
        self._used.add(file.path)
        state = [file.size, file.modified_ns, file.side_cars, *self._context]
        try:
            if self._memo[file.path]["state"] == state:
                return _restore(self._memo[file.path])
        except (KeyError, TypeError, ValueError):
            pass
        try:
            listing = load_format(reader).list_times(file, self._settings)
        except UnusableSceneError as error:
            # Not remembered: a permission can be mended without touching the file.
            return Listing(rejected=(error.code.rejection(file.path, "", str(error)),))
        self._memo[file.path] = {
            "state": state,
            "times": [time and time.isoformat() for time in listing.times],
            "stacked": listing.stacked,
            "satellite": listing.satellite,
            "rejected": [list(astuple(one)) for one in listing.rejected],
            "findings": [list(astuple(one)) for one in listing.findings],
            "station_ids": list(listing.station_ids),
            "contents": list(listing.contents),
            "label": listing.label,
        }
        return listing

    def forget_the_rest(self) -> None:
        """Drop the files that were not asked for, so that the memo does not grow for ever."""
        for path in self._memo.keys() - self._used:
            del self._memo[path]


def _restore(entry: dict[str, Any]) -> Listing:
    return Listing(
        tuple(text and datetime.fromisoformat(text) for text in entry["times"]),
        entry["stacked"],
        entry["satellite"],
        _findings(entry["findings"]),
        _findings(entry["rejected"]),
        tuple(entry["station_ids"]),
        contents=tuple(entry["contents"]),
        label=entry["label"],
    )


def _findings(rows: list[list[str]]) -> tuple[Finding, ...]:
    return tuple(Finding(Code(code), Severity(level), *rest) for code, level, *rest in rows)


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
    whole, incomplete = group(native, settings.variable)
    listings.forget_the_rest()
    preferred = satellite_in(settings.satellite or "")
    kept, duplicates, doubts = one_per_slot(from_their_starts(found.candidates) + whole, preferred)
    if settings.control_points and kept:
        from heliomap.scenes.readers.georeference import fit_table

        found.add(*fit_table(settings.control_points).findings)
    if found.station_ids and sites:
        from heliomap.scenes.readers.pixel_series import site_warnings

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


_NOT_OF_LISTING = {"quantity", "unit", "gain", "space_count", "max_age_hours"}

Listed: TypeAlias = tuple[Period, SceneSettings, Catalogue]
"""A period, its settings, and all that they find, within the period or not."""


def list_periods(
    files: SceneFiles, scenes: SceneSettings, memos: dict[str, Any], sites: tuple[Site, ...]
) -> list[Listed]:
    """Periods that differ only in what the values mean share a catalogue, and its memo."""
    made: dict[str, Catalogue] = {}
    listed, earlier = [], dict(memos)
    memos.clear()
    for period, own in scenes.spans():
        if (key := own.model_dump_json(exclude=_NOT_OF_LISTING)) not in made:
            made[key] = catalogue(
                files[own.files], own, memos.setdefault(key, earlier.get(key, {})), sites
            )
        listed.append((period, own, made[key]))
    return listed


def joined(listed: Sequence[Listed], day_of: Callable[[datetime], date]) -> Catalogue:
    """Each period's own scenes. A file is rejected only if no period can make a scene of it."""
    if len(listed) == 1:
        return listed[0][2]
    scenes = [s for period, _, one in listed for s in one.scenes if day_of(s.time) in period]
    known = {s.time: s.files[0] for *_, one in listed for s in one.scenes}
    understood = {file for *_, one in listed for s in one.scenes for file in s.files}
    rejected = {
        (fault.file, fault.place): fault
        for period, _, one in listed
        for fault in one.rejected
        if (
            date.fromisoformat(fault.period) in period
            if fault.period
            else fault.place or fault.file not in understood
        )
    }
    findings = [finding for *_, one in listed for finding in one.findings]
    findings += _unused({time: known[time] for time in known.keys() - {s.time for s in scenes}})
    return Catalogue(tuple(scenes), tuple(rejected.values()), tuple(dict.fromkeys(findings)))


def _unused(files: Mapping[datetime, str]) -> list[Finding]:
    """Where two satellites overlap, every slot still has a scene. These have none."""
    if not files:
        return []
    text = (
        f"{len(files)} slot(s) from {min(files):%Y-%m-%d} to {max(files):%Y-%m-%d} are found only "
        f"with the settings of another period than their own, and are not used, such as "
        f"{files[min(files)]}. If they should be, correct the start or the files of scenes.periods."
    )
    return [Code.SCENE_OTHER_PERIOD.warning(text, file=files[min(files)])]


@dataclass(frozen=True)
class DayInputs:
    """The scenes of one day that are on disk."""

    day: date
    scenes: tuple[Scene, ...]
    settings: SceneSettings
    """Those of its period."""
    reading: str
    """A key of all that decides what reading the scenes gives."""
    sources: Mapping[datetime, str]
    """For each slot, a key of its files' names, sizes and times."""
    stamps: Mapping[str, tuple[int, int]]
    """Each file's size and time."""

    def without(self, known: Mapping[datetime, str]) -> "DayInputs":
        """The scenes that are not among some sources."""
        sources = {time: key for time, key in self.sources.items() if known.get(time) != key}
        scenes = tuple(scene for scene in self.scenes if scene.time in sources)
        return replace(self, scenes=scenes, sources=sources)
