"""Lines, text and patterns on a picture of 256 colours, and its encoding as PNG.

A picture with a palette is quick to make, and a third of the size of an RGB picture. The palette
has two parts:

- Each *background* has `SHADES` indices in a row: its plain colour, and then the colour where
  lines cover one to four quarters of the pixel. So a pixel's index is its background plus its
  *cover*. Smooth lines are drawn once, and their cover is added to every picture of the region.
- Each *ink* has a ramp of tints on white paper, for text with smooth edges.

Text is never read as markup, so a user's text appears as it was written.
"""

import functools
import struct
import threading
from collections.abc import Iterable, Mapping

import numpy as np
from isal import isal_zlib
from numpy.typing import ArrayLike
from PIL import Image, ImageColor, ImageDraw, ImageFont

from heliomap.arrays import Array
from heliomap.files import package_folder
from heliomap.findings import Code, Finding
from heliomap.output.pictures.style import MAX_CLASSES, ColourScale

INK, MUTED, RED = _INKS = "#1c2430", "#566170", "#b3261e"

SHADES = 5
PAPER, BARE_LAND, BARE_WATER, MISSING, ON_LAND = range(0, 5 * SHADES, SHADES)
"""The palette indices of the backgrounds. Colour class n on land is `ON_LAND + n * SHADES`."""
ON_WATER = ON_LAND + MAX_CLASSES * SHADES
"""The index of the first colour class on water."""

_PLAIN_COLOURS = ("#ffffff", "#e6e4df", "#f1f6fa", "#c9ccd1")
"""The colours of `PAPER`, `BARE_LAND`, `BARE_WATER` and `MISSING`."""
_WATER_PALENESS = 0.5
"""The share of white that is mixed into a class's colour on water."""
_FIRST_TINT = ON_WATER + MAX_CLASSES * SHADES
_TINTS_PER_INK = (256 - _FIRST_TINT) // len(_INKS)

_FONT_LOCK = threading.Lock()
"""FreeType's fonts are not safe to share between threads."""


class Canvas:
    """A sheet of white paper. Positions are in pixels from its top left corner."""

    def __init__(self, width: int, height: int) -> None:
        self.pixels = np.full((height, width), PAPER, np.uint8)

    def paste(self, left: float, top: float, pixels: Array, where: Array | bool = True) -> None:
        """Copy an image onto the sheet, where a mask is true. What passes the edge is cut off."""
        x, y = round(left), round(top)
        target = self.pixels[max(y, 0) : y + len(pixels), max(x, 0) : x + pixels.shape[1]]
        skip_x, skip_y = max(-x, 0), max(-y, 0)
        visible = np.s_[skip_y : skip_y + len(target), skip_x : skip_x + target.shape[1]]
        np.copyto(target, pixels[visible], where=np.broadcast_to(where, pixels.shape)[visible])

    def fill(self, left: float, top: float, width: float, height: float, index: int) -> None:
        """Fill a rectangle with a palette index."""
        self.pixels[round(top) : round(top + height), round(left) : round(left + width)] = index

    def write(
        self,
        x: float,
        baseline: float,
        text: str,
        size: int,
        ink: str = INK,
        *,
        bold: bool = False,
        align: float = 0,
    ) -> None:
        """Write one line of text. With `align` 0 it starts at `x`, and with 1 it ends there."""
        tint = (_render_text(text, size, bold) * np.uint16(_TINTS_PER_INK) + 127) // 255
        pixels = (tint + (ink_index(ink) - _TINTS_PER_INK)).astype(np.uint8)
        self.paste(x - align * tint.shape[1], baseline - size, pixels, tint > 0)


class Pen:
    """Draws lines at twice the resolution, to find how much of each pixel they cover."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("L", (2 * width, 2 * height))
        self._draw = ImageDraw.Draw(self._image)

    def draw(self, lines: Iterable[ArrayLike], width: float, strength: int = SHADES - 1) -> None:
        """Draw lines of (x, y) points. A `strength` below 4 lets the background show through."""
        for line in lines:
            points = (2 * np.asarray(line)).ravel().tolist()
            self._draw.line(points, strength, round(2 * width), "curve" if width > 3 else None)

    def cover(self) -> Array:
        """Return how many quarters of each pixel the lines cover."""
        return np.asarray(self._image.reduce(2))


def palette(scale: ColourScale) -> Array:
    """Return the RGB bytes of each palette index, with the colour classes of a scale."""
    on_land = np.full((MAX_CLASSES, 3), 255.0)
    on_land[: len(scale.colours)] = scale.colours
    on_water = on_land + _WATER_PALENESS * (255 - on_land)
    backgrounds = np.vstack([list(map(ImageColor.getrgb, _PLAIN_COLOURS)), on_land, on_water])
    shades = np.linspace(backgrounds, ImageColor.getrgb(INK), SHADES, axis=1).reshape(-1, 3)
    tints = [np.linspace(255, ImageColor.getrgb(ink), _TINTS_PER_INK + 1)[1:] for ink in _INKS]
    return np.asarray(np.vstack([shades, *tints]).round(), np.uint8)


def ink_index(ink: str) -> int:
    """Return the palette index of an ink at full strength."""
    return _FIRST_TINT + (_INKS.index(ink) + 1) * _TINTS_PER_INK - 1


def hatching(shape: tuple[int, ...]) -> Array:
    """Return the cover of the diagonal lines that mark missing values."""
    y, x = np.indices((18, 18))
    return _repeat_tile(((y + x) % 18 < 3) * 2, shape)


def stippling(shape: tuple[int, ...]) -> Array:
    """Return the cover of the small spots that mark values with too few days behind them."""
    profile = [0.5, 1, 1, 1, 0.5]
    tile = np.zeros((22, 22))
    tile[:5, :5] = tile[11:16, 11:16] = np.outer(profile, profile) * 3
    return _repeat_tile(tile, shape)


def _repeat_tile(tile: Array, shape: tuple[int, ...]) -> Array:
    repeats = [size // len(tile) + 1 for size in shape]
    return np.tile(tile.astype(np.uint8), repeats)[: shape[0], : shape[1]]


@functools.lru_cache(maxsize=1024)
def text_width(text: str, size: int, bold: bool = False) -> int:
    """Return the width [pixels] of one line of text in a font of `size` pixels."""
    with _FONT_LOCK:
        return round(_font(size, bold).getlength(text))


def wrap_text(text: str, size: int, width: int, bold: bool = False) -> list[str]:
    """Break text into at most three lines of `width` pixels, ending in "…" if it is longer.

    A word that is longer than a line is broken. The separator "·" is dropped at a line break.
    """
    lines: list[str] = []
    remaining = " ".join(filter(None, text.replace("\n", " ").replace("\t", " ").split(" ")))
    while remaining and len(lines) < 3:
        # Start with as many narrow characters as could fit, and shorten the line until it does.
        line = remaining[: 4 * width // size]
        while (line_width := text_width(line, size, bold)) > width:
            line = line[: min(len(line) - 1, len(line) * width // line_width + 1)]
        if line != remaining and remaining[len(line)] != " ":
            line = line.rpartition(" ")[0] or line
        lines.append(line.removesuffix(" ·"))
        remaining = remaining[len(line) :].lstrip(" ").removeprefix("· ")
    return [*lines[:-1], f"{lines[-1][:-2]}…"] if remaining else lines


def unprintable(text: str) -> list[Finding]:
    """Return one warning if the font lacks any character of the text, and otherwise none."""
    unusual = [char for char in dict.fromkeys(text) if not (char.isascii() or char.isspace())]
    lacking = "".join(filter(_font_lacks, unusual))
    message = (
        f"The pictures' font has no {lacking[:20]!r}, so they show "
        "boxes there. Write titles and names in Latin, Greek or Cyrillic letters."
    )
    return [Code.PICTURE_FONT.warning(message)] if lacking else []


def _font_lacks(char: str) -> bool:
    # No font has the non-character U+FFFF, so it shows how a lacking character is drawn.
    return np.array_equal(_render_text(char, 24), _render_text("\uffff", 24))


@functools.lru_cache(maxsize=256)
def _render_text(text: str, size: int, bold: bool = False) -> Array:
    """Return an image of one line, from 0 (paper) to 255 (ink). Its baseline is row `size`."""
    image = Image.new("L", (text_width(text, size, bold) + 2, size * 4 // 3))
    with _FONT_LOCK:
        ImageDraw.Draw(image).text((0, size), text, 255, _font(size, bold), anchor="ls")
    return np.asarray(image)


@functools.cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Load Matplotlib's copy of DejaVu Sans."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    path = package_folder("matplotlib") / "mpl-data/fonts/ttf" / name
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


# The PNG format's own codes. The filter "up" stores each byte's difference from the one above.
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPE_PALETTE, _FILTER_UP, _UNIT_METRE = 3, 2, 1


def encode_png(pixels: Array, palette: Array, dpi: int, metadata: Mapping[str, str]) -> bytes:
    """Encode (row, column) indices into the RGB rows of `palette` as a PNG file.

    ISA-L compresses the picture as well as Pillow does, in a tenth of the time.
    """
    height, width = pixels.shape
    rows = np.full((height, width + 1), _FILTER_UP, np.uint8)
    rows[0, 1:] = pixels[0]
    np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
    pixels_per_metre = round(dpi / 0.0254)
    chunks = [
        (b"IHDR", struct.pack(">2I5B", width, height, 8, _COLOUR_TYPE_PALETTE, 0, 0, 0)),
        (b"PLTE", palette.tobytes()),
        (b"pHYs", struct.pack(">2IB", pixels_per_metre, pixels_per_metre, _UNIT_METRE)),
        *((b"iTXt", name.encode() + bytes(5) + text.encode()) for name, text in metadata.items()),
        (b"IDAT", isal_zlib.compress(rows.data, 2)),
        (b"IEND", b""),
    ]
    return _PNG_SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", isal_zlib.crc32(kind + body))
        for kind, body in chunks
    )
