"""The reader of SEVIRI HRIT files.

A slot has a prologue, an epilogue, and for each channel a segment for every 464 lines. Each is a
file of its own, which may be packed with bzip2. A segment's pixels may also be compressed with
EUMETSAT's wavelet method. See `seviri` for the steps that native files share.
"""

import bz2
import io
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
from heliomap.scenes.readers import seviri
from heliomap.scenes.readers.raw_scene import RawScene, ReadRequest, SceneMetadata
from heliomap.scenes.readers.seviri import Rectangle, ReferenceGrid, UnrecognisedError, damaged
from heliomap.scenes.readers.seviri_wavelet import decompress
from heliomap.scenes.readers.subprocess_pool import run_in_subprocess
from heliomap.scenes.satellites import SEVIRI_CHANNELS
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name

_SEGMENT_LINES = 464
_MAX_FILE_BYTES = 20_000_000
"""The limit on a file, which is read whole. The largest real ones have 3.3 MB."""
_MAX_HEAD_BYTES = 100_000
"""The limit on the records at the head of a segment."""
_PRIMARY_RECORD = struct.Struct(">BHBIQ")
"""How every file begins: record type, record length, file type, head [bytes] and data [bits]."""
_IMAGE, _PROLOGUE, _EPILOGUE = 0, 128, 129
"""The types of file."""
_STRUCTURE, _NAVIGATION, _IDENTITY, _QUALITY = 1, 2, 128, 129
"""The types of record at the head of a segment."""
_LINE_QUALITY = np.dtype([("number", ">i4"), ("line_info", seviri.LINE_INFO)])
"""What the quality record holds for each line."""
_HRV_SCALE_FACTOR, _STANDARD_SCALE_FACTOR = -40_927_014, -13_642_337
"""The pixels per 2¹⁶ degrees of scan angle that a navigation record must give."""


@dataclass(frozen=True)
class _HritFiles:
    """The paths of a slot's files."""

    prologue: str
    epilogue: str
    channel: str
    segments: dict[int, str]
    """By their numbers, from 1 in the south."""


class _FileInMemory:
    """A `ByteStream` of a file that has been read whole."""

    def __init__(self, data: bytes) -> None:
        self.data, self.size = data, len(data)

    def read(self, offset: int, size: int) -> bytes:
        return self.data[offset : offset + size]


@dataclass(frozen=True)
class _Segment:
    """A segment whose head has been checked."""

    disc: ReferenceGrid
    south: int
    """The number of its first line."""
    line_info: Array
    line_bytes: int
    content: bytes
    """The whole file."""
    pixels_start: int | None
    """Where the pixels begin in `content`; None if they are compressed."""


@seviri.with_satpy_fallback
def describe(request: ReadRequest) -> SceneMetadata:
    """Return the channel of the slot's segments, and its satellite."""
    files = _sort_files(request.scene.files)
    return seviri.describe_slot(request, _read_prologue(files.prologue), [files.channel])


@seviri.with_satpy_fallback
def read(request: ReadRequest) -> RawScene:
    """Read the region's window. Only the segments over it are opened."""
    files = _sort_files(request.scene.files)
    header = _read_prologue(files.prologue)
    metadata = seviri.describe_slot(request, header, [files.channel])
    disc = seviri.disc_of(seviri.channel_to_read(request, metadata))
    full_disc = Rectangle(1, disc.side, 1, disc.side)
    cut = seviri.find_cut(request, header, disc, full_disc)
    coverage = [full_disc]
    if files.channel == "HRV":
        with _open_file(files.epilogue, _EPILOGUE, "the epilogue") as (file, start):
            coverage = seviri.read_hrv_windows(file, start)
    first, last = ((line - 1) // _SEGMENT_LINES + 1 for line in (cut.area.south, cut.area.north))
    numbers = range(first, last + 1)
    strips = []
    for number in sorted(files.segments.keys() & numbers):
        with _open_file(files.segments[number], _IMAGE, f"segment {number}") as (file, start):
            segment = _parse_segment(file.data, start, files.channel, number, header.longitude)
            strips.append(_cut_strip(request.path, segment, cut.area, coverage))
    if not strips:
        raise UnusableSceneError(
            f"the slot lacks its segments over the region, which are {files.channel}'s "
            f"{', '.join(map(str, numbers))}; let scenes.files match them",
            Code.SCENE_INCOMPLETE,
        )
    return seviri.assemble(request, header, metadata, cut, strips, coverage)


def _sort_files(paths: Sequence[str]) -> _HritFiles:
    """Tell a slot's files apart by their names, whose fifth and sixth field are channel and part.

    The part is PRO, EPI or a segment's number. The first path is a segment.
    """
    if file_name(paths[0])[0] in "Ll":
        raise UnrecognisedError("LRIT")
    fields = {path: [text.strip("_") for text in file_name(path).split("-")[4:6]] for path in paths}
    by_part = {part: path for path, (_, part) in fields.items()}
    channel = fields[paths[0]][0]
    if channel not in SEVIRI_CHANNELS:
        raise UnrecognisedError(f"the channel {channel}")
    segments = {int(part): path for part, path in by_part.items() if part.isdecimal()}
    return _HritFiles(by_part["PRO"], by_part["EPI"], channel, segments)


@contextmanager
def _open_file(path: str, file_type: int, title: str) -> Iterator[tuple[_FileInMemory, int]]:
    """Give a whole file of the slot, and the offset at which its data begin.

    An error, also one inside the `with` block, gets the file's title and name put before it.
    """
    try:
        file = _FileInMemory(_read_whole(path))
        primary = _PRIMARY_RECORD.unpack(seviri.read_bytes(file, 0, _PRIMARY_RECORD.size))
        if primary[:3] != (0, _PRIMARY_RECORD.size, file_type):
            raise damaged("it does not begin as such a file does")
        start, data_bits = primary[3:]
        size = start + (data_bits + 7) // 8
        if file.size < size:
            raise seviri.truncated(file.size, size)
        yield file, start
    except UnusableSceneError as error:
        raise UnusableSceneError(f"{title}, {file_name(path)}: {error}", error.code) from None


def _read_whole(path: str) -> bytes:
    """Read all of a file, and unpack it if it is packed with bzip2."""
    with seviri.open_bytes(path) as stream:
        if stream.size > _MAX_FILE_BYTES:
            raise damaged(f"no such file has more than {_MAX_FILE_BYTES:,} bytes")
        data = stream.read(0, stream.size)
    if not path.lower().endswith(".bz2"):
        return data
    try:
        with bz2.open(io.BytesIO(data)) as file:
            return file.read(_MAX_FILE_BYTES)
    except (EOFError, OSError) as error:
        raise damaged(f"bzip2: {error}") from None


def _read_prologue(path: str) -> seviri.SeviriHeader:
    with _open_file(path, _PROLOGUE, "the prologue") as (file, start):
        header = seviri.read_header(file, start)
    if not header.northward:
        raise UnrecognisedError("its lines run from north to south")
    return header


def _split_records(head: bytes) -> dict[int, bytes]:
    """Split a file's head into its records, by type. Each opens with 3 bytes of type and length."""
    records = {}
    offset = _PRIMARY_RECORD.size
    while offset < len(head):
        record_type, length = struct.unpack_from(">BH", head, offset)
        records[record_type] = head[offset + 3 : offset + length]
        offset += max(length, 3)
    return records


def _parse_segment(
    content: bytes, start: int, channel: str, number: int, longitude: float
) -> _Segment:
    """Parse a segment's head, and check it against its name and the prologue's longitude [°]."""
    disc = seviri.disc_of(channel)
    south = (number - 1) * _SEGMENT_LINES + 1
    try:
        records = _split_records(content[: min(start, _MAX_HEAD_BYTES)])
        bits, columns, lines, compressed = struct.unpack(">BHHB", records[_STRUCTURE])
        projection, *factors, _, line_offset = struct.unpack(">32s4i", records[_NAVIGATION])
        identity = struct.unpack_from(">2xBH", records[_IDENTITY])
        line_info = np.frombuffer(records[_QUALITY], _LINE_QUALITY)["line_info"]
    except (KeyError, ValueError, struct.error):
        raise damaged("the records at its head are incomplete") from None
    if not compressed and len(content) - start != (bits * columns * lines + 7) // 8:
        raise damaged("its size does not fit its lines")
    width = seviri.HRV_WIDTH if channel == "HRV" else disc.side
    if (bits, columns, lines) != (10, width, _SEGMENT_LINES):
        if compressed:
            raise damaged("its head gives an impossible size")
        raise UnrecognisedError(f"segments of {columns} x {lines} pixels in {bits} bits")
    if identity != (SEVIRI_CHANNELS.index(channel) + 1, number) or len(line_info) != lines:
        raise damaged("its head and its name disagree")
    factor = _HRV_SCALE_FACTOR if channel == "HRV" else _STANDARD_SCALE_FACTOR
    is_on_grid = factors == [factor, factor] and line_offset == disc.centre + 1 - south
    # The projection's name gives the longitude to a tenth of a degree, as in GEOS(+009.5).
    named = re.match(rb"GEOS\(([-+]?\d+\.\d+)\)", projection)
    if not is_on_grid or (named and abs(float(named[1]) - longitude) > 0.06):
        raise damaged("its head places it elsewhere than its name and the prologue do")
    pixels_start = None if compressed else start
    return _Segment(disc, south, line_info, columns * 5 // 4, content, pixels_start)


def _cut_strip(
    path: str, segment: _Segment, area: Rectangle, coverage: list[Rectangle]
) -> seviri.Strip:
    """Take the segment's lines within `area`."""
    first = max(area.south - segment.south, 0)
    rows = slice(first, min(area.north + 1 - segment.south, _SEGMENT_LINES))
    if segment.pixels_start is None:
        packed = _decompress_rows(path, segment, rows, coverage)
    else:
        pixels = np.frombuffer(segment.content, np.uint8, offset=segment.pixels_start)
        packed = pixels.reshape(_SEGMENT_LINES, -1)[rows]
    return seviri.Strip(segment.south + first, segment.line_info[rows], packed)


# Compressed segments

_NOMINAL = 1
"""The validity of a line that was scanned as planned."""
_PROBED_LINES = 16
"""The number of lines at the end of a segment that are tested for damage."""
_SLANT_SHARE = 1 / 200
"""The lines at a scan's end that may be partial, as a share of the disc's side. It is 1/600 in a
real slot."""
_SLACK_SHARE = 1 / 32
"""How far a line may end before the limb, as a share of the disc's side. In a real slot the limbs
mirror exactly."""


def _decompress_rows(path: str, segment: _Segment, rows: slice, coverage: list[Rectangle]) -> Array:
    """Decompress some rows of a segment into packed bytes (row, byte).

    The format has no checksum. After a wrong bit the decompressor gives a block or two of noise,
    then zeros to the segment's end, and reports nothing. So the segment's last lines are fetched
    too, and it counts as damaged if most of them break off.
    """
    if find_spec("pyPublicDecompWT") is None:
        raise InputError(
            f"{path}: compressed HRIT needs pyPublicDecompWT, which is not installed. "
            'Install it with: pip install "heliomap[satpy]"'
        )
    size = segment.line_bytes
    probed_rows = _last_full_rows(segment)
    row_spans = [rows, *(slice(row, row + 1) for row in probed_rows.tolist())]
    spans = [slice(span.start * size, span.stop * size) for span in row_spans]
    parts = run_in_subprocess(partial(decompress, segment.content, spans))
    if parts is None or list(map(len, parts)) != [span.stop - span.start for span in spans]:
        raise damaged("it cannot be decompressed")
    probes = seviri.unpack_counts(np.frombuffer(b"".join(parts[1:]), np.uint8).reshape(-1, size))
    broken = [
        _breaks_off(counts, segment.south + row, coverage, segment.disc)
        for row, counts in zip(probed_rows, probes, strict=True)
    ]
    if 2 * sum(broken) > len(broken):
        raise damaged("its compressed pixels break off")
    return np.frombuffer(parts[0], np.uint8).reshape(-1, size)


def _last_full_rows(segment: _Segment) -> Array:
    """Return the last rows of a segment that should reach from limb to limb."""
    line_info = segment.line_info
    rows = np.flatnonzero((line_info["validity"] == _NOMINAL) & (line_info["days"] > 0))
    if rows.size and rows[-1] < _SEGMENT_LINES - 1:
        # The scan's end cuts the last lines on a slant.
        rows = rows[: -round(_SLANT_SHARE * segment.disc.side)]
    return rows[-_PROBED_LINES:]


def _breaks_off(counts: Array, line: int, coverage: list[Rectangle], disc: ReferenceGrid) -> bool:
    """Tell whether a line's counts end before the Earth does, whose west limb mirrors the east."""
    covered = next((area for area in coverage if area.south <= line <= area.north), None)
    if covered is None:
        return False
    columns = np.flatnonzero(counts) + covered.east
    if not columns.size:
        return True
    west_limb = min(2 * disc.centre - columns[0], covered.west)
    return bool(columns[-1] < west_limb - _SLACK_SHARE * disc.side)
