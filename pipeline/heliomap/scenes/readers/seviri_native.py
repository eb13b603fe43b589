"""SEVIRI native files: a header, the lines with their channels side by side, and a trailer."""

from dataclasses import dataclass, replace

import numpy as np

from heliomap.scenes.readers.raw_scene import RawScene, ReadRequest, SceneMetadata
from heliomap.scenes.readers.seviri import (
    HRV_WIDTH,
    LINE_FACTS,
    ByteStream,
    Rectangle,
    ReferenceGrid,
    SeviriHeader,
    Strip,
    UnrecognisedError,
    assemble,
    channel_to_read,
    damaged,
    find_cut,
    opened,
    or_by_satpy,
    read_header,
    read_hrv_windows,
    state,
    take,
    take_each,
    truncated,
)
from heliomap.scenes.satellites import SEVIRI_CHANNELS

# The archive's header is text in lines of 80 bytes: a name in 30, then its value.
_ARCHIVE_MARK = b"FormatName                  : NATIVE"
_ARCHIVE_BYTES, _ORDER = 5114, 4394
# The header, each line and the trailer are packets, which open with bytes of their own.
_PACKET_BYTES, _HEADER_BYTES, _TRAILER_BYTES = 38, 445_286, 380_363
_LINE_START = np.dtype([("before", "V55"), ("channel", "u1"), ("facts", LINE_FACTS)])
_MOST_PADDING_BYTES = 4096
_SOUTH_EAST = 2
_DISC = ReferenceGrid.of("VIS006")


@dataclass(frozen=True)
class _NativeLayout:
    """Where a file keeps what."""

    start: int
    channels: tuple[str, ...]
    area: Rectangle
    hrv_columns: int

    @property
    def is_whole_width(self) -> bool:
        return self.area.shape[1] == _DISC.side

    def record_bytes(self, channel: str) -> int:
        """One line of one channel."""
        columns = self.hrv_columns if channel == "HRV" else self.area.shape[1]
        return _LINE_START.itemsize + columns * 5 // 4

    def bytes_of(self, channels: tuple[str, ...]) -> int:
        """One line of these channels. HRV has three to each of the others."""
        return sum(self.record_bytes(one) * (3 if one == "HRV" else 1) for one in channels)

    @property
    def trailer(self) -> int:
        return self.start + self.area.shape[0] * self.bytes_of(self.channels)

    def held(self, channel: str) -> Rectangle:
        """The channel's lines, and the columns that they may cover."""
        if channel != "HRV":
            return self.area
        east = 3 * self.area.east - 2
        west = ReferenceGrid.of("HRV").side if self.is_whole_width else east + self.hrv_columns - 1
        return Rectangle(3 * self.area.south - 2, 3 * self.area.north, east, west)


@or_by_satpy
def describe(request: ReadRequest) -> SceneMetadata:
    """The channels that the file holds."""
    with opened(request.path, checked=False) as stream:
        header, layout = _read_head(stream)
    return state(request, header, layout.channels)


@or_by_satpy
def read(request: ReadRequest) -> RawScene:
    """The region's window of one channel. No other line is read."""
    with opened(request.path) as stream:
        header, layout = _read_head(stream)
        statement = state(request, header, layout.channels)
        channel = channel_to_read(request, statement)
        places = [layout.held(channel)]
        cut = find_cut(request, header, _disc(header, channel), places[0])
        strip = _read_lines(stream, layout, channel, cut.wanted)
        if channel == "HRV" and layout.is_whole_width:
            places = read_hrv_windows(stream, layout.trailer + _PACKET_BYTES)
    return assemble(request, header, statement, cut, [strip], places)


def _read_head(stream: ByteStream) -> tuple[SeviriHeader, _NativeLayout]:
    archived = take(stream, 0, len(_ARCHIVE_MARK)) == _ARCHIVE_MARK
    order = take(stream, _ORDER, _ARCHIVE_BYTES - _ORDER) if archived else None
    # The header opens with a version.
    header = read_header(stream, _ARCHIVE_BYTES * archived + _PACKET_BYTES + 1)
    layout = _as_ordered(order) if order else _as_sent(header, stream.size)
    size = layout.trailer + _TRAILER_BYTES
    if stream.size < size:
        raise truncated(stream, size)
    if stream.size > size + _MOST_PADDING_BYTES:
        raise damaged(f"it has {stream.size:,} bytes, and its header calls for {size:,}")
    return header, layout


def _as_ordered(text: bytes) -> _NativeLayout:
    values = [text[at + 30 : at + 80].strip(b" \0\n") for at in range(0, len(text), 80)]
    marks = values[0].decode("latin-1")
    channels = tuple(
        name for name, mark in zip(SEVIRI_CHANNELS, marks, strict=False) if mark == "X"
    )
    try:
        area, lines = Rectangle(*map(int, values[1:5])), int(values[5])
        hrv_columns = int(values[8]) if "HRV" in channels else 0
    except ValueError:
        raise damaged("its archive header holds text where numbers belong") from None
    if not (channels and area.lies_in(_DISC) and area.shape[0] == lines and hrv_columns >= 0):
        raise damaged("its archive header gives an impossible area or no channel")
    # The archive fills a line up to whole groups of four pixels. The header's own count of
    # columns has been seen to be the disc's in a subset.
    width = area.shape[1]
    hrv_columns = HRV_WIDTH if width == _DISC.side else hrv_columns + -hrv_columns % 4
    area = replace(area, west=area.west + -width % 4)
    return _NativeLayout(_ARCHIVE_BYTES + _HEADER_BYTES, channels, area, hrv_columns)


def _as_sent(header: SeviriHeader, size: int) -> _NativeLayout:
    """A file without the archive's header holds all channels, of a rapid scan or the disc."""
    disc = _NativeLayout(_HEADER_BYTES, SEVIRI_CHANNELS, Rectangle(*(1, _DISC.side) * 2), HRV_WIDTH)
    scan = replace(disc, area=replace(header.planned, east=1, west=_DISC.side))
    return scan if scan.area.lies_in(_DISC) and size < disc.trailer else disc


def _disc(header: SeviriHeader, channel: str) -> ReferenceGrid:
    disc = ReferenceGrid.of(channel)
    *steps_km, origin = header.grids[channel == "HRV"]
    if not all(abs(1000 * step / disc.step_m - 1) < 1e-3 for step in steps_km):
        raise damaged("its header gives an impossible size of pixels")
    if origin != _SOUTH_EAST:
        raise UnrecognisedError("its grid does not begin in the south-east")
    return replace(disc, step_m=1000 * steps_km[1])


def _read_lines(
    stream: ByteStream, layout: _NativeLayout, channel: str, wanted: Rectangle
) -> Strip:
    size, stride = layout.record_bytes(channel), layout.bytes_of(layout.channels)
    first = layout.start + layout.bytes_of(layout.channels[: layout.channels.index(channel)])
    rows = np.arange(wanted.south, wanted.north + 1) - layout.held(channel).south
    line, within = np.divmod(rows, 3 if channel == "HRV" else 1)
    offsets = (first + line * stride + within * size).tolist()
    data = take_each(stream, offsets, size)
    form = [("start", _LINE_START), ("packed", "u1", (size - _LINE_START.itemsize,))]
    records = np.frombuffer(data, form)
    if set(records["start"]["channel"].tolist()) - {0, SEVIRI_CHANNELS.index(channel) + 1}:
        raise damaged("other bytes lie among the region's lines")
    return Strip(wanted.south, records["start"]["facts"], records["packed"])
