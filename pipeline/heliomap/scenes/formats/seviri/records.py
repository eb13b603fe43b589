"""The few fields that are needed of SEVIRI's level 1.5 header and trailer.

Native files and HRIT's prologue and epilogue hold the same two records, big-endian. Lines and
columns count from 1 at the disc's south-east corner.
"""

import struct
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from heliomap.scenes.formats.seviri.files import ByteStream, damaged, take
from heliomap.scenes.satellites import SEVIRI_CHANNELS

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
