"""SEVIRI HRIT: a prologue, an epilogue, and a file for each 464 lines of each channel."""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.scenes.readers.raw_scene import RawScene, ReadRequest, SceneMetadata
from heliomap.scenes.readers.seviri import (
    HRV_WIDTH,
    LINE_FACTS,
    NOMINAL,
    InMemory,
    Rectangle,
    ReferenceGrid,
    SeviriHeader,
    Strip,
    UnrecognisedError,
    assemble,
    channel_to_read,
    damaged,
    find_cut,
    or_by_satpy,
    read_header,
    read_hrv_windows,
    state,
    take,
    taken_whole,
    truncated,
    unpack,
)
from heliomap.scenes.readers.seviri_wavelet import decompress
from heliomap.scenes.readers.subprocess_pool import run_in_subprocess
from heliomap.scenes.satellites import SEVIRI_CHANNELS
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name

_LINES = 464
_MAX_HEAD_BYTES = 100_000
_PRIMARY = struct.Struct(">BHBIQ")
_IMAGE, _PROLOGUE, _EPILOGUE = 0, 128, 129
"""The kinds of file."""
_STRUCTURE, _NAVIGATION, _IDENTITY, _QUALITY = 1, 2, 128, 129
"""The kinds of record at the head of a segment."""
_LINE_RECORD = np.dtype([("number", ">i4"), ("facts", LINE_FACTS)])
_SCALE_FACTORS = {False: -13_642_337, True: -40_927_014}
"""Pixels per 2¹⁶ degrees of the other channels, and of HRV."""
_PROBED_LINES = 16
_SLANT_SHARE, _SLACK_SHARE = 1 / 200, 1 / 32
"""Of the disc's side. In a real slot the slant takes 1/600, and the limbs mirror exactly."""


@dataclass(frozen=True)
class _HritFiles:
    """A scene's files, by what their names say."""

    prologue: str
    epilogue: str
    channel: str
    segments: dict[int, str]


@dataclass(frozen=True)
class _Segment:
    south: int
    facts: Array
    line_bytes: int
    content: bytes
    pixels: int | None
    """Where they begin in `content`; None if they are compressed."""


@or_by_satpy
def describe(request: ReadRequest) -> SceneMetadata:
    """The channel of the slot's segments."""
    slot = _sort(request.scene.files)
    return state(request, _read_prologue(slot), [slot.channel])


@or_by_satpy
def read(request: ReadRequest) -> RawScene:
    """The region's window. Only the segments over it are opened."""
    slot = _sort(request.scene.files)
    header = _read_prologue(slot)
    statement = state(request, header, [slot.channel])
    disc = ReferenceGrid.of(channel_to_read(request, statement))
    places = [Rectangle(1, disc.side, 1, disc.side)]
    cut = find_cut(request, header, disc, places[0])
    if slot.channel == "HRV":
        with _part(slot.epilogue, _EPILOGUE, "the epilogue") as (file, start):
            places = read_hrv_windows(file, start)
    numbers = range((cut.wanted.south - 1) // _LINES + 1, (cut.wanted.north - 1) // _LINES + 2)
    strips = []
    for number in sorted(slot.segments.keys() & numbers):
        with _part(slot.segments[number], _IMAGE, f"segment {number}") as (file, start):
            segment = _read_segment(file.data, start, slot.channel, number, header)
            strips.append(_strip(request, segment, cut.wanted, places, disc))
    if not strips:
        raise UnusableSceneError(
            f"the slot lacks its segments over the region, which are {slot.channel}'s "
            f"{', '.join(map(str, numbers))}; let scenes.files match them",
            Code.SCENE_INCOMPLETE,
        )
    return assemble(request, header, statement, cut, strips, places)


def _sort(paths: Sequence[str]) -> _HritFiles:
    if file_name(paths[0])[0] in "Ll":
        raise UnrecognisedError("LRIT")
    fields = {path: [one.strip("_") for one in file_name(path).split("-")[4:6]] for path in paths}
    named = {part: path for path, (_, part) in fields.items()}
    channel = fields[paths[0]][0]
    if channel not in SEVIRI_CHANNELS:
        raise UnrecognisedError(f"the channel {channel}")
    segments = {int(part): path for part, path in named.items() if part.isdecimal()}
    return _HritFiles(named["PRO"], named["EPI"], channel, segments)


@contextmanager
def _part(path: str, kind: int, title: str) -> Iterator[tuple[InMemory, int]]:
    """A whole file of the slot, and where its data begin. An error says which file is at fault."""
    try:
        file = taken_whole(path)
        record, length, found, start, bits = _PRIMARY.unpack(take(file, 0, _PRIMARY.size))
        if (record, length, found) != (0, _PRIMARY.size, kind):
            raise damaged("it does not begin as such a file does")
        if file.size < (size := start + -(-bits // 8)):
            raise truncated(file, size)
        yield file, start
    except UnusableSceneError as error:
        raise UnusableSceneError(f"{title}, {file_name(path)}: {error}", error.code) from None


def _read_prologue(slot: _HritFiles) -> SeviriHeader:
    with _part(slot.prologue, _PROLOGUE, "the prologue") as (file, start):
        header = read_header(file, start)
    if not header.northward:
        raise UnrecognisedError("its lines run from north to south")
    return header


def _records(head: bytes) -> dict[int, bytes]:
    records, at = {}, _PRIMARY.size
    while at < len(head):
        kind, length = struct.unpack_from(">BH", head, at)
        records[kind] = head[at + 3 : at + length]
        at += max(length, 3)
    return records


def _read_segment(
    content: bytes, start: int, channel: str, number: int, header: SeviriHeader
) -> _Segment:
    disc, south = ReferenceGrid.of(channel), (number - 1) * _LINES + 1
    try:
        records = _records(content[: min(start, _MAX_HEAD_BYTES)])
        bits, columns, lines, compressed = struct.unpack(">BHHB", records[_STRUCTURE])
        projection, *factors, _, line_offset = struct.unpack(">32s4i", records[_NAVIGATION])
        identity = struct.unpack_from(">2xBH", records[_IDENTITY])
        facts = np.frombuffer(records[_QUALITY], _LINE_RECORD)["facts"]
    except (KeyError, ValueError, struct.error):
        raise damaged("the records at its head are incomplete") from None
    if not compressed and len(content) - start != -(-bits * columns * lines // 8):
        raise damaged("its size does not fit its lines")
    if (bits, columns, lines) != (10, HRV_WIDTH if channel == "HRV" else disc.side, _LINES):
        if compressed:
            raise damaged("its head gives an impossible size")
        raise UnrecognisedError(f"segments of {columns} x {lines} pixels in {bits} bits")
    if identity != (SEVIRI_CHANNELS.index(channel) + 1, number) or len(facts) != _LINES:
        raise damaged("its head and its name disagree")
    seen = re.match(rb"GEOS\(([-+]?\d+\.\d+)\)", projection)
    if (
        factors != [_SCALE_FACTORS[channel == "HRV"]] * 2
        or line_offset != disc.centre + 1 - south
        or (seen and abs(float(seen[1]) - header.longitude) > 0.06)
    ):
        raise damaged("its head places it elsewhere than its name and the prologue do")
    return _Segment(south, facts, columns * 5 // 4, content, None if compressed else start)


def _strip(
    request: ReadRequest,
    segment: _Segment,
    wanted: Rectangle,
    places: Sequence[Rectangle],
    disc: ReferenceGrid,
) -> Strip:
    rows = slice(
        max(wanted.south - segment.south, 0), min(wanted.north + 1 - segment.south, _LINES)
    )
    if segment.pixels is None:
        packed = _decompressed(request, segment, rows, places, disc)
    else:
        whole = np.frombuffer(segment.content, np.uint8, offset=segment.pixels)
        packed = whole.reshape(_LINES, -1)[rows]
    return Strip(segment.south + rows.start, segment.facts[rows], packed)


def _decompressed(
    request: ReadRequest,
    segment: _Segment,
    rows: slice,
    places: Sequence[Rectangle],
    disc: ReferenceGrid,
) -> Array:
    if find_spec("pyPublicDecompWT") is None:
        raise InputError(
            f"{request.path}: compressed HRIT needs pyPublicDecompWT, which is not installed. "
            'Install it with: pip install "heliomap[satpy]"'
        )
    probed, size = _last_whole_rows(segment.facts, disc), segment.line_bytes
    spans = [rows, *(slice(row, row + 1) for row in probed.tolist())]
    in_bytes = [slice(span.start * size, span.stop * size) for span in spans]
    parts = run_in_subprocess(partial(decompress, segment.content, in_bytes))
    if parts is None or [len(one) for one in parts] != [one.stop - one.start for one in in_bytes]:
        raise damaged("it cannot be decompressed")
    last = unpack(np.frombuffer(b"".join(parts[1:]), np.uint8).reshape(-1, size))
    broken = [
        _breaks_off(counts, segment.south + row, places, disc)
        for row, counts in zip(probed, last, strict=True)
    ]
    if 2 * sum(broken) > len(broken):
        raise damaged("its compressed pixels break off")
    return np.frombuffer(parts[0], np.uint8).reshape(-1, size)


def _last_whole_rows(facts: Array, disc: ReferenceGrid) -> Array:
    rows = np.flatnonzero((facts["validity"] == NOMINAL) & (facts["days"] > 0))
    if rows.size and rows[-1] < _LINES - 1:
        # The scan's end cuts the last lines on a slant.
        rows = rows[: -round(_SLANT_SHARE * disc.side)]
    return rows[-_PROBED_LINES:]


def _breaks_off(counts: Array, line: int, places: Sequence[Rectangle], disc: ReferenceGrid) -> bool:
    """Whether a sound line ends before the Earth does, whose west limb mirrors the east one.

    The format has no checksum. After a wrong bit the decompressor gives a block or two of noise,
    then zeros to the segment's end, and no word of it.
    """
    place = next((one for one in places if one.south <= line <= one.north), None)
    if place is None:
        return False
    columns = np.flatnonzero(counts) + place.east
    if not columns.size:
        return True
    limb = min(2 * disc.centre - columns[0], place.west)
    return bool(columns[-1] < limb - _SLACK_SHARE * disc.side)
