"""From SEVIRI's packed lines to a `RawScene`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from heliomap.arrays import Array
from heliomap.geo.grid import Grid, Projection
from heliomap.scenes.formats.layer import RawScene, ReadRequest
from heliomap.scenes.formats.packing import Encoding
from heliomap.scenes.formats.seviri.files import damaged
from heliomap.scenes.formats.seviri.records import Rectangle, ReferenceGrid, SeviriHeader
from heliomap.scenes.formats.statement import SceneMetadata
from heliomap.scenes.formats.window import SceneWindow, shared_window
from heliomap.scenes.satellites import BAND_IRRADIANCE
from heliomap.scenes.scan_times import line_delays
from heliomap.scenes.scene import MISSING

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
