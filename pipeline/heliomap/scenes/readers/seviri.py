"""The bytes of a file, wherever it lies: on disk, in a zip, or packed with bzip2.

The few fields that are needed of SEVIRI's level 1.5 header and trailer.

Native files and HRIT's prologue and epilogue hold the same two records, big-endian. Lines and
columns count from 1 at the disc's south-east corner.

Which channel is read, and by which reader.

From SEVIRI's packed lines to a `RawScene`.
"""

import bz2
import io
import math
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar, cast

import numpy as np

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.grid import Grid, Projection
from heliomap.scenes import zips
from heliomap.scenes.readers.georeference import SceneWindow, shared_window
from heliomap.scenes.readers.raw_scene import (
    Encoding,
    RawScene,
    ReadRequest,
    SceneMetadata,
    check_quantity,
    choose_variable,
)
from heliomap.scenes.satellites import BAND_IRRADIANCE, SEVIRI_CHANNELS, WAVELENGTH_UM, line_delays
from heliomap.scenes.scene import MISSING, UnusableSceneError

MAX_SMALL_BYTES = 20_000_000
"""Of an HRIT file, which is taken in whole. The largest real ones have 3.3 MB."""


class ByteStream(Protocol):
    """Readers ask for ever later bytes, since a zip cannot go back."""

    size: int

    def read(self, offset: int, size: int) -> bytes: ...


def take(stream: ByteStream, offset: int, size: int) -> bytes:
    """Exactly these bytes."""
    if len(data := stream.read(offset, size)) < size:
        raise truncated(stream, offset + size)
    return data


def take_each(stream: ByteStream, offsets: Sequence[int], size: int) -> bytes:
    """Pieces of one size that lie apart, joined."""
    if isinstance(stream, _OnDisk):
        stream.announce(offsets, size)
    return b"".join([take(stream, offset, size) for offset in offsets])


def truncated(stream: ByteStream, needed: int) -> UnusableSceneError:
    """The error for a file that ends too soon."""
    return UnusableSceneError(
        f"it is truncated or still arriving ({stream.size:,} bytes, and it needs at least "
        f"{needed:,}); if it stays so, fetch it again"
    )


def damaged(cause: str) -> UnusableSceneError:
    """The error for a file that contradicts its format."""
    return UnusableSceneError(f"it is damaged ({cause}); fetch it again")


@contextmanager
def opened(path: str, *, checked: bool = True) -> Iterator[ByteStream]:
    """A file's bytes. Without `checked`, a zip is not run through for its checksum."""
    if zips.is_member(path):
        with zips.streamed(path, checked=checked) as member:
            yield member
        return
    try:
        with Path(path).open("rb", buffering=0) as file:
            yield _OnDisk(file)
    except OSError as error:
        raise UnusableSceneError(f"unreadable: {error.strerror}") from None


def taken_whole(path: str) -> "InMemory":
    """A small file, with bzip2's packing undone."""
    with opened(path) as stream:
        if stream.size > MAX_SMALL_BYTES:
            raise damaged(f"no such file has more than {MAX_SMALL_BYTES:,} bytes")
        data = stream.read(0, stream.size)
    if not path.lower().endswith(".bz2"):
        return InMemory(data)
    try:
        with bz2.open(io.BytesIO(data)) as file:
            return InMemory(file.read(MAX_SMALL_BYTES))
    except (EOFError, OSError) as error:
        raise damaged(f"bzip2: {error}") from None


class InMemory:
    """A file that has been read."""

    def __init__(self, data: bytes) -> None:
        self.data, self.size = data, len(data)

    def read(self, offset: int, size: int) -> bytes:
        return self.data[offset : offset + size]


class _OnDisk:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, os.fstat(file.fileno()).st_size

    def announce(self, offsets: Sequence[int], size: int) -> None:
        """Let the disk fetch them all at once, which is thrice as quick as one by one."""
        with suppress(AttributeError, OSError):
            for offset in offsets:
                os.posix_fadvise(self._file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)

    def read(self, offset: int, size: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), size, offset)
        self._file.seek(offset)
        return self._file.read(size)


HRV_WIDTH = 5568
"""The columns of HRV that are sent: half of each line."""

_SATELLITES = {321: "Meteosat-8", 322: "Meteosat-9", 323: "Meteosat-10", 324: "Meteosat-11"}
_RADII_KM = (6378.169, 6356.5838, 6356.5838)
# Bytes from the start of the header, which is its satellite status.
_IMAGE_DESCRIPTION, _CALIBRATION, _EARTH_MODEL = 386_892, 387_065, 408_144
# Bytes from the start of the trailer, which is its version.
_HRV_COVERAGE = 309


class UnrecognisedError(Exception):
    """A file may be sound, but is of a kind that only satpy might read."""


@dataclass(frozen=True)
class ReferenceGrid:
    """The reference grid of a channel."""

    side: int
    centre: int
    """The line and the column under the satellite."""
    step_m: float

    @classmethod
    def of(cls, channel: str) -> "ReferenceGrid":
        """HRV's grid, or that of all other channels."""
        if channel == "HRV":
            return cls(11136, 5566, 1000.134348869)
        return cls(3712, 1856, 3000.403165817)


@dataclass(frozen=True)
class Rectangle:
    """Lines and columns of a disc, with both ends included."""

    south: int
    north: int
    east: int
    west: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.north - self.south + 1, self.west - self.east + 1

    def lies_in(self, disc: ReferenceGrid) -> bool:
        """Whether it holds a pixel, and none beyond the grid."""
        lines, columns = (self.south, self.north), (self.east, self.west)
        return all(1 <= first <= last <= disc.side for first, last in (lines, columns))


@dataclass(frozen=True)
class SeviriHeader:
    """What a slot says of all its channels."""

    satellite: str
    longitude: float
    radii_m: tuple[float, float]
    """Equatorial and polar."""
    shifted: bool
    """Until December 2017 the image lay half a pixel north and west of its nominal place."""
    grids: tuple[tuple[float, float, int], ...]
    """Line step, column step [km] and origin: of the other channels, then of HRV."""
    planned: Rectangle
    northward: bool
    calibrations: dict[str, tuple[float, float]]
    """Slope and offset from counts to radiance [mW m-2 sr-1 (cm-1)-1]."""


def read_header(stream: ByteStream, start: int) -> SeviriHeader:
    """The header whose first field lies at `start`."""
    (number,) = _fields(stream, start, ">H")
    longitude, *described, direction = _fields(
        stream, start + _IMAGE_DESCRIPTION, ">xf 8x2fB 8x2fB 4i 32x B"
    )
    factors = _fields(stream, start + _CALIBRATION, ">24d")
    model, *radii = _fields(stream, start + _EARTH_MODEL, ">B3d")
    if number not in _SATELLITES:
        raise damaged("its header names no satellite with a SEVIRI")
    on_earth = all(abs(one - known) < 0.5 for one, known in zip(radii, _RADII_KM, strict=True))
    if not (on_earth and abs(longitude) <= 180):
        raise damaged("its header gives an impossible projection")
    if model not in (1, 2):
        raise UnrecognisedError(f"Earth model {model}")
    return SeviriHeader(
        satellite=_SATELLITES[int(number)],
        longitude=longitude,
        radii_m=(1000 * radii[0], 500 * (radii[1] + radii[2])),
        shifted=model == 1,
        grids=(tuple(described[:3]), tuple(described[3:6])),
        planned=Rectangle(*described[6:]),
        northward=direction != 0,
        calibrations=dict(
            zip(SEVIRI_CHANNELS, zip(factors[::2], factors[1::2], strict=True), strict=True)
        ),
    )


def read_hrv_windows(stream: ByteStream, start: int) -> list[Rectangle]:
    """Where HRV's lines lie: a southern window that follows the sun, and one over Europe.

    A rapid scan has only the first.
    """
    edges = _fields(stream, start + _HRV_COVERAGE, ">8i")
    windows = [one for one in (Rectangle(*edges[:4]), Rectangle(*edges[4:])) if one.north]
    sound = all(
        one.lies_in(ReferenceGrid.of("HRV")) and one.shape[1] == HRV_WIDTH for one in windows
    )
    if not (windows and sound and all(a.north < b.south for a, b in pairwise(windows))):
        raise damaged("its trailer gives impossible places for HRV")
    return windows


def _fields(stream: ByteStream, offset: int, form: str) -> tuple[Any, ...]:
    return struct.unpack(form, take(stream, offset, struct.calcsize(form)))


Result = TypeVar("Result")


def or_by_satpy(direct: Callable[[ReadRequest], Result]) -> Callable[[ReadRequest], Result]:
    """Hand what `direct` does not recognise to its namesake in the satpy reader."""

    @wraps(direct)
    def either(request: ReadRequest) -> Result:
        try:
            return direct(request)
        except UnrecognisedError as error:
            # One odd file must not stop a run that needs no satpy.
            if find_spec("satpy") is None:
                raise UnusableSceneError(
                    f'only satpy might read it ({error}); pip install "heliomap[satpy]"'
                ) from None
        fallback = getattr(import_module("heliomap.scenes.readers.eumetsat"), direct.__name__)
        return cast(Result, fallback(request))

    return either


def state(request: ReadRequest, header: SeviriHeader, held: Sequence[str]) -> SceneMetadata:
    """What a slot with these channels says of itself."""
    names, wanted = sorted(held), request.settings.variable
    if wanted:
        name = choose_variable(request.path, sorted(SEVIRI_CHANNELS), wanted)
        if name not in names:
            raise _lacking(str(name), names)
    elif WAVELENGTH_UM.keys() & names:
        name = choose_variable(request.path, names, None)
    else:
        name = None
    return SceneMetadata(tuple(names), name, "reflectance", "%", header.satellite)


def channel_to_read(request: ReadRequest, statement: SceneMetadata) -> str:
    """The statement's channel, if it can be read as the settings ask."""
    name, quantity = statement.variable, request.settings.quantity
    if name is None:
        raise _lacking("VIS006", statement.variables)
    check_quantity(request.path, "reflectance", quantity, has_counts=True)
    if name in WAVELENGTH_UM or quantity == "counts":
        return name
    if name == "IR_016":
        raise UnrecognisedError("the reflectance of IR_016")
    raise InputError(
        f"{request.path}: {name} is not a solar channel. Set scenes.variable to one of: "
        f"{', '.join(WAVELENGTH_UM)}."
    )


def _lacking(channel: str, held: Sequence[str]) -> UnusableSceneError:
    cure = f"order the file again with {channel}"
    if visible := [name for name in WAVELENGTH_UM if name in held]:
        cure += f", or set scenes.variable to {' or '.join(visible)}"
    return UnusableSceneError(
        f"it holds {', '.join(held)}, but not {channel}; {cure}", Code.SCENE_CHANNEL
    )


LINE_FACTS = np.dtype([("days", ">u2"), ("ms", ">u4"), ("validity", "u1"), ("quality", "u1", 2)])
"""A line's mean time from 1958, its validity, and its radiometric and geometric quality."""
NOMINAL = 1

_DO_NOT_USE = 4
"""The worst quality, and the highest code of any flag."""
_HEIGHT_M = 35_785_831.0
_SHIFT_M = 1500.0


@dataclass(frozen=True)
class Strip:
    """Consecutive lines of one channel, from south to north."""

    south: int
    facts: Array
    packed: Array
    """(line, byte): ten bits a pixel, from east to west."""


@dataclass(frozen=True)
class RegionCut:
    """The region's part of a slot."""

    window: SceneWindow
    wanted: Rectangle


def find_cut(
    request: ReadRequest, header: SeviriHeader, disc: ReferenceGrid, frame: Rectangle
) -> RegionCut:
    """The window of `frame`, which is the part of the disc that such files may hold."""

    def whole() -> Grid:
        a, b = header.radii_m
        crs = f"+proj=geos +lon_0={header.longitude} +h={_HEIGHT_M} +a={a} +b={b} +units=m"
        step, shift = disc.step_m, _SHIFT_M * header.shifted
        x, y = (disc.centre - frame.east) * step + shift, (frame.south - disc.centre) * step - shift
        return Grid.whole(Projection(crs, (-step, 0.0, x, 0.0, step, y)), frame.shape)

    identity = header.longitude, header.radii_m, header.shifted, disc, frame
    window = shared_window(request.path, identity, whole, request.bounds)
    lines = frame.south + window.rows.start, frame.south + window.rows.stop - 1
    columns = frame.east + window.columns.start, frame.east + window.columns.stop - 1
    return RegionCut(window, Rectangle(*lines, *columns))


def assemble(
    request: ReadRequest,
    header: SeviriHeader,
    statement: SceneMetadata,
    cut: RegionCut,
    strips: Sequence[Strip],
    places: Sequence[Rectangle],
) -> RawScene:
    """The counts of strips within the cut. `places` tell at which column each line begins."""
    wanted, calibrated = cut.wanted, request.settings.quantity != "counts"
    encoding = _to_percent(header, statement, request.scene.time) if calibrated else Encoding()
    counts, facts = np.zeros(wanted.shape, np.uint16), np.zeros(wanted.shape[0], LINE_FACTS)
    for strip in strips:
        facts[strip.south - wanted.south :][: len(strip.facts)] = strip.facts
        for place in places:
            _paste(strip, place, counts, wanted)
    if max(facts["validity"].max(), facts["quality"].max()) > _DO_NOT_USE:
        raise damaged("other bytes lie among the region's lines")
    refused = (facts["quality"] == _DO_NOT_USE).any(axis=1) & counts.any(axis=1)
    counts[refused] = 0
    missing = counts == 0
    if calibrated:
        # Noise below the count of empty space is no light, as in satpy.
        np.maximum(counts, math.floor(1e-3 - encoding.offset / encoding.scale), out=counts)
    counts[missing] = MISSING
    milliseconds = facts["days"].astype(np.int64) * 86_400_000 + facts["ms"]
    times = np.datetime64("1958-01-01", "ms") + milliseconds[:: cut.window.steps[0]]
    lost = int(refused.sum())
    return RawScene(
        cut.window.upright(counts),
        encoding,
        cut.window.grid,
        statement,
        line_delays(times, request.scene.time),
        calibrated,
        (f'{lost} line{"s" * (lost > 1)} that the file marks "do not use"',) if lost else (),
    )


def unpack(packed: Array) -> Array:
    """Four counts from every five bytes of each line.

    NumPy's loops run free of the interpreter lock, and spare `inspect` the start of Numba.
    """
    counts = np.empty((len(packed), packed.shape[1] // 5 * 4), np.uint16)
    for k in range(4):
        pairs = (packed[:, k::5].astype(np.uint16) << 8) | packed[:, k + 1 :: 5]
        counts[:, k::4] = (pairs >> (6 - 2 * k)) & 1023
    return counts


def _paste(strip: Strip, place: Rectangle, counts: Array, wanted: Rectangle) -> None:
    south = max(strip.south, place.south)
    beyond = min(strip.south + len(strip.packed), place.north + 1)
    first, last = max(wanted.east, place.east), min(wanted.west, place.west)
    if south >= beyond or first > last:
        return
    group, skipped = divmod(first - place.east, 4)
    packed = strip.packed[south - strip.south : beyond - strip.south]
    values = unpack(packed[:, 5 * group : 5 * ((last - place.east) // 4 + 1)])
    rows = slice(south - wanted.south, beyond - wanted.south)
    columns = slice(first - wanted.east, last - wanted.east + 1)
    counts[rows, columns] = values[:, skipped : skipped + last - first + 1]


def _to_percent(header: SeviriHeader, statement: SceneMetadata, time: datetime) -> Encoding:
    channel = statement.variable or ""
    slope, offset = header.calibrations[channel]
    # Real slopes lie between 0.02 and 0.04, and empty space gives a count of 51.
    if not (0.005 < slope < 0.1 and 0 <= -offset / slope < 200):
        raise damaged(f"its header gives an impossible calibration for {channel}")
    # The sun's distance as satpy has it, so that both readers give one archive the same values.
    days = (time - datetime(2000, 1, 4, 12)) / timedelta(days=1)
    distance_au = 1 - 0.0167 * math.cos(2 * math.pi * days / 365.25636)
    factor = 100 * math.pi * distance_au**2 / BAND_IRRADIANCE[header.satellite][channel]
    return Encoding(slope * factor, offset * factor)
