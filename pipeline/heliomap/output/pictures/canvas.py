"""The pictures' font and inks. Text is never markup here, so users' text stays text.

A picture of 256 colours, which is quick to make and a third of the size of RGB.

A dot's number is that of its ground plus how many quarters of it lines cover. So smooth lines are
drawn once, and added to any picture of the region.

PNG files with a palette. ISA-L packs them as small as Pillow does, in a tenth of the time.
"""

import functools
import struct
import threading
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
from isal import isal_zlib
from numpy.typing import ArrayLike
from PIL import Image, ImageColor, ImageDraw, ImageFont

from heliomap.arrays import Array
from heliomap.files import package_folder
from heliomap.findings import Code, Finding
from heliomap.output.pictures.style import MOST_CLASSES, ColourScale

INK, MUTED, RED = "#1c2430", "#566170", "#b3261e"

# FreeType's faces are not safe to share between threads.
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Matplotlib's copy of DejaVu Sans."""
    path = package_folder("matplotlib") / f"mpl-data/fonts/ttf/DejaVuSans{'-Bold' * bold}.ttf"
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


@functools.lru_cache(maxsize=1024)
def width_of(text: str, size: int, bold: bool = False) -> int:
    """In dots, as is `size`."""
    with _ONE_AT_A_TIME:
        return round(_font(size, bold).getlength(text))


@functools.lru_cache(maxsize=256)
def printed(text: str, size: int, bold: bool = False) -> Array:
    """How much of each dot a line covers, from 0 to 255. Its baseline is `size` dots down."""
    line = Image.new("L", (width_of(text, size, bold) + 2, size * 4 // 3))
    with _ONE_AT_A_TIME:
        ImageDraw.Draw(line).text((0, size), text, 255, _font(size, bold), anchor="ls")
    return np.asarray(line)


def wrapped(text: str, size: int, room: int, bold: bool = False, most: int = 3) -> list[str]:
    """At most `most` lines of `room` dots. A word that is longer than a line is broken."""
    lines: list[str] = []
    rest = " ".join(filter(None, text.replace("\n", " ").replace("\t", " ").split(" ")))
    while rest and len(lines) < most:
        line = rest[: 4 * room // size]
        while (width := width_of(line, size, bold)) > room:
            line = line[: min(len(line) - 1, len(line) * room // width + 1)]
        if line != rest and rest[len(line)] != " ":
            line = line.rpartition(" ")[0] or line
        lines.append(line.removesuffix(" ·"))
        rest = rest[len(line) :].lstrip(" ").removeprefix("· ")
    return [*lines[:-1], f"{lines[-1][:-2]}…"] if rest else lines


def unprintable(text: str) -> list[Finding]:
    """A warning if the font lacks any letter of the text."""
    unusual = [one for one in dict.fromkeys(text) if not (one.isascii() or one.isspace())]
    # No font has the last of the non-characters, so it shows what a lacking letter looks like.
    lacking = [one for one in unusual if np.array_equal(printed(one, 24), printed("\uffff", 24))]
    if not lacking:
        return []
    return [
        Code.PICTURE_FONT.warning(
            f"The pictures' font has no {''.join(lacking)[:20]!r}, so they show "
            "boxes there. Write titles and names in Latin, Greek or Cyrillic letters."
        )
    ]


SHADES = 5
PAPER, BARE_LAND, BARE_WATER, MISSING, ON_LAND = range(0, 5 * SHADES, SHADES)
ON_WATER = ON_LAND + MOST_CLASSES * SHADES
"""Like `ON_LAND`, the ground of the first class."""

_PLAIN = ("#ffffff", "#e6e4df", "#f1f6fa", "#c9ccd1")
_WATER_VEIL = 0.5
_INKS = (INK, MUTED, RED)
_FIRST_TINT = ON_WATER + MOST_CLASSES * SHADES
_TINTS = (256 - _FIRST_TINT) // len(_INKS)


class Pen:
    """Draws lines at twice the size, to find how much of each dot they cover."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("L", (2 * width, 2 * height))
        self._draw = ImageDraw.Draw(self._image)

    def lines(self, lines: Iterable[ArrayLike], width: float, strength: int = SHADES - 1) -> Self:
        """Lines of (across, down) points. A `strength` below 4 lets the ground show through."""
        for line in lines:
            points = (2 * np.asarray(line)).ravel().tolist()
            self._draw.line(points, strength, round(2 * width), "curve" if width > 3 else None)
        return self

    def cover(self) -> Array:
        """The quarters of each dot."""
        return np.asarray(self._image.reduce(2))


class Canvas:
    """White paper. Places are in dots from the top left; what passes the edge is cut."""

    def __init__(self, width: int, height: int) -> None:
        self.dots = np.full((height, width), PAPER, np.uint8)

    def paste(self, left: float, top: float, dots: Array, where: Array | bool = True) -> None:
        """Replace the dots from a corner on."""
        column, row = round(left), round(top)
        below = self.dots[max(row, 0) : row + len(dots), max(column, 0) : column + dots.shape[1]]
        part = np.s_[max(-row, 0) :, max(-column, 0) :], np.s_[: len(below), : below.shape[1]]
        chosen = np.broadcast_to(where, dots.shape)
        np.copyto(below, dots[part[0]][part[1]], where=chosen[part[0]][part[1]])

    def fill(self, left: float, top: float, width: float, height: float, number: int) -> None:
        """A rectangle."""
        self.dots[round(top) : round(top + height), round(left) : round(left + width)] = number

    def write(
        self,
        left: float,
        baseline: float,
        text: str,
        size: int,
        ink: str = INK,
        *,
        bold: bool = False,
        align: float = 0,
    ) -> None:
        """A line of text on the paper; `align` is the share of it that lies left of `left`."""
        tint = (printed(text, size, bold) * np.uint16(_TINTS) + 127) // 255
        dots = (tint + (solid(ink) - _TINTS)).astype(np.uint8)
        self.paste(left - align * tint.shape[1], baseline - size, dots, tint > 0)


def palette(scale: ColourScale) -> Array:
    """The RGB bytes of each number, with the colours of a scale."""
    classes = np.full((MOST_CLASSES, 3), 255.0)
    classes[: len(scale.colours)] = scale.colours
    veiled = classes + _WATER_VEIL * (255 - classes)
    grounds = np.vstack([[ImageColor.getrgb(one) for one in _PLAIN], classes, veiled])
    shaded = np.linspace(grounds, ImageColor.getrgb(INK), SHADES, axis=1).reshape(-1, 3)
    tints = [np.linspace(255, ImageColor.getrgb(ink), _TINTS + 1)[1:] for ink in _INKS]
    return np.asarray(np.vstack([shaded, *tints]).round(), np.uint8)


def solid(ink: str) -> int:
    """The number of an ink at full strength."""
    return _FIRST_TINT + (_INKS.index(ink) + 1) * _TINTS - 1


def hatching(shape: tuple[int, ...]) -> Array:
    """The cover of the lines that mark missing values."""
    down, across = np.indices((18, 18))
    return _tiled(((down + across) % 18 < 3) * 2, shape)


def stippling(shape: tuple[int, ...]) -> Array:
    """The cover of the dots that mark values with too few days behind them."""
    tile, profile = np.zeros((22, 22)), [0.5, 1, 1, 1, 0.5]
    tile[:5, :5] = tile[11:16, 11:16] = np.outer(profile, profile) * 3
    return _tiled(tile, shape)


def _tiled(tile: Array, shape: tuple[int, ...]) -> Array:
    repeats = [dots // len(tile) + 1 for dots in shape]
    return np.tile(tile.astype(np.uint8), repeats)[: shape[0], : shape[1]]


_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTED, _FROM_ABOVE, _PER_METRE = 3, 2, 1


def png_bytes(dots: Array, palette: Array, dots_per_inch: int, texts: Mapping[str, str]) -> bytes:
    """A picture of bytes that number the palette's RGB rows, with named texts."""
    height, width = dots.shape
    rows = np.full((height, width + 1), _FROM_ABOVE, np.uint8)
    rows[0, 1:] = dots[0]
    np.subtract(dots[1:], dots[:-1], out=rows[1:, 1:])
    density = round(dots_per_inch / 0.0254)
    chunks = [
        (b"IHDR", struct.pack(">2I5B", width, height, 8, _PALETTED, 0, 0, 0)),
        (b"PLTE", palette.tobytes()),
        (b"pHYs", struct.pack(">2IB", density, density, _PER_METRE)),
        *((b"iTXt", name.encode() + bytes(5) + text.encode()) for name, text in texts.items()),
        (b"IDAT", isal_zlib.compress(rows.data, 2)),
        (b"IEND", b""),
    ]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", isal_zlib.crc32(kind + body))
        for kind, body in chunks
    )
