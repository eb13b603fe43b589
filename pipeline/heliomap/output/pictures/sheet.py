"""Maps as PNG pictures, as wide as an A4 sheet at 300 dots an inch.

The layout of a map picture: heading, map, colour bar, key and credits. Lengths are in dots.
"""

import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.files import write_bytes
from heliomap.findings import Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.output.pictures import base_map, canvas
from heliomap.output.pictures.base_map import BaseMap, MapValues
from heliomap.output.pictures.canvas import (
    INK,
    MUTED,
    RED,
    SHADES,
    Canvas,
    Pen,
    png_bytes,
    solid,
    width_of,
    wrapped,
)
from heliomap.output.pictures.geography import SOURCE
from heliomap.output.pictures.style import ColourScale, MapStyle, round_step
from heliomap.output.wording import Wording
from heliomap.version import VERSION


def draw_map(path: Path, values: Array, grid: MapGrid, style: MapStyle) -> list[Finding]:
    """Replace `path` with a picture of (lat, lon) values. Returns warnings."""
    from heliomap.output.pictures.base_map import MapValues, base_map
    from heliomap.output.pictures.canvas import palette, unprintable

    borders = style.output.shows_borders(bool(style.boundaries))
    base = base_map(grid, style.boundaries, style.masked, borders)
    known = base.inside & np.isfinite(values)
    dotted = known & style.incomplete
    # Where the heading says it of every cell, dots would only hide the map.
    dotted &= dotted.sum() < known.sum()
    # Within a mask the whole country is expected, whatever the scenes reach.
    bare = ~base.inside if style.masked else ~known & style.unseen
    cells = MapValues(np.where(known, values * style.factor, np.nan), dotted, bare)
    style = replace(style, caution=style.cautions(known))
    sheet = MapSheet(base, cells, style)
    dots = sheet.render()
    texts = {"Title": style.title, "Description": "\n".join(sheet.lettering)}
    texts |= {"Warning": style.caution} if style.caution else {}
    texts |= {"Software": f"heliomap {VERSION}"}
    write_bytes(path, png_bytes(dots, palette(sheet.scale), DOTS_PER_INCH, texts))
    return unprintable("".join(sheet.lettering))


def caution_on(path: Path) -> str:
    """The words printed in red on a picture; empty if there are none or it cannot be read."""
    from PIL import Image

    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return str(picture.info.get("Warning", ""))
    except OSError:
        return ""


DOTS_PER_INCH = 300

_WIDTH, _MARGIN = 2480, 120
"""An A4 sheet's width."""
_LINE = _WIDTH - 2 * _MARGIN
_TITLE, _TEXT, _LABEL, _SMALL = 66, 40, 34, 28
_LEADING = 1.4
_ARROW, _BAR, _WATER_BAR = 50, 62, 20
_SWATCH = 36, 64
_CROWD = 60
"""More stations than these get smaller marks."""


class MapSheet:
    """Draws from the top down. `lettering` collects the words that stand around the map."""

    def __init__(self, base: BaseMap, cells: MapValues, style: MapStyle) -> None:
        self.base, self.cells, self.style, self.say = base, cells, style, Wording.of(style.output)
        self.lettering: list[str] = []
        self.scale = self._scale()
        self._wet = bool((np.isfinite(cells.values) & ~base.land_cells).any())
        self._canvas, self._top = Canvas(_WIDTH, base.frame.height + 1800), 80.0

    def render(self) -> Array:
        """The dots, in the palette of `scale`."""
        self._draw_heading()
        self._draw_map()
        self._draw_colour_bar()
        self._draw_key()
        self._draw_credits()
        return self._canvas.dots[: round(self._top) + 70]

    def _scale(self) -> ColourScale:
        """Unless it is given, it fits the land: a sea's other weather would flatten the country."""
        if self.style.limits:
            return ColourScale.between(self.style.limits, self.style.colours)
        values = self.cells.values
        known = np.isfinite(values)
        ashore = known & self.base.land_cells
        chosen = values[ashore if ashore.sum() > 0.1 * known.sum() else known]
        return ColourScale.fitting(chosen, self.style.colours)

    def _paragraph(
        self, text: str, size: int, ink: str, *, bold: bool = False, room: int = _LINE
    ) -> None:
        self.lettering += [text] * bool(text)
        for line in wrapped(text, size, room, bold):
            self._top += size * _LEADING
            self._canvas.write(_MARGIN, self._top - size * 0.3, line, size, ink, bold=bold)

    def _draw_heading(self) -> None:
        style, room = self.style, _LINE
        if style.output.simulated:
            room -= self._draw_stamp(self.say("map.simulated")) + 40
        self._paragraph(style.title, _TITLE, INK, bold=True, room=room)
        self._paragraph(" · ".join(filter(None, [style.output.title, style.note])), _TEXT, MUTED)
        self._paragraph(style.caution, _TEXT, RED)
        self._top += 36

    def _draw_stamp(self, words: str) -> int:
        width, top = width_of(words, _LABEL, True) + 44, self._top + 16
        left = _WIDTH - _MARGIN - width
        self._canvas.fill(left, top, width, 66, solid(RED))
        self._canvas.fill(left + 4, top + 4, width - 8, 58, canvas.PAPER)
        self._canvas.write(left + 22, top + 46, words, _LABEL, RED, bold=True)
        self.lettering.append(words)
        return width

    def _draw_map(self) -> None:
        frame = self.base.frame
        spare = base_map.ROOM[0] - frame.width
        corner = np.array([_WIDTH - _MARGIN - frame.width - spare // 2, round(self._top)])
        self._canvas.paste(corner[0], corner[1], self.base.painted(self.cells, self.scale))
        (west, south, _, _), (lons, lats) = frame.bounds, frame.graticule()
        for lon, (across, down) in zip(lons, corner + frame.place(lons, south), strict=True):
            self._canvas.write(
                across, down + 48, self.say.degrees(lon, "lon"), _SMALL, MUTED, align=0.5
            )
        for lat, (across, down) in zip(lats, corner + frame.place(west, lats), strict=True):
            self._canvas.write(
                across - 16, down + 10, self.say.degrees(lat, "lat"), _SMALL, MUTED, align=1
            )
        sites = self._sites()
        mark, solid_part = _station_mark(13 if len(sites) <= _CROWD else 8)
        for across, down in corner + frame.place(*sites.T) - len(mark) / 2:
            self._canvas.paste(across, down, mark, solid_part)
        self._top += frame.height + 80

    def _sites(self) -> Floats:
        """(lon, lat) of the stations on the map."""
        if self.style.sites is None:
            return np.empty((0, 2))
        places, bounds = self.style.sites[["lon", "lat"]].to_numpy(float), self.base.frame.bounds
        return np.asarray(places[((places >= bounds[:2]) & (places <= bounds[2:])).all(axis=1)])

    def _draw_colour_bar(self) -> None:
        values, edges, say = self.cells.values, np.array(self.scale.edges), self.say
        known = values[np.isfinite(values)]
        if not known.size:
            self._paragraph(self.style.label, _TEXT, INK)
            return
        decimals = max(0, math.ceil(0.5 - math.log10(np.diff(edges).max())))
        low, high = (say.number(float(end), decimals) for end in (known.min(), known.max()))
        extent = say("map.range", low=low, high=high)
        self._paragraph(self.style.label, _TEXT, INK, room=_LINE - width_of(extent, _LABEL) - 50)
        self._canvas.write(_WIDTH - _MARGIN, self._top - 12, extent, _LABEL, MUTED, align=1)
        self.lettering.append(extent)
        at = np.interp(edges, edges[[0, -1]], [_ARROW, _LINE - _ARROW]).round().astype(int)
        bar = _bar(at, below=known.min() < edges[0], above=known.max() >= edges[-1], wet=self._wet)
        self._canvas.paste(_MARGIN, self._top + 16, bar)
        self._top += len(bar) + 62
        labels = _numbers(edges, say, signed=self.style.colours == "anomaly")
        for across, label in _spaced(at, labels):
            self._canvas.write(_MARGIN + across, self._top, label, _LABEL, align=0.5)
        self._top += 44

    def _key(self) -> dict[str, Array]:
        base, cells = self.base, self.cells
        middle = len(self.scale.colours) // 2 * SHADES
        halves = np.repeat([[canvas.ON_LAND], [canvas.ON_WATER]], _SWATCH[0] // 2, axis=0)
        entries = {
            "station": len(self._sites()) and _station_mark(13)[0],
            "border": base.has_borders and _stroke(base_map.BORDER_WIDTH, 3),
            "boundaries": bool(self.style.boundaries) and _stroke(base_map.BORDER_WIDTH, 4),
            "water": self._wet and _swatch(halves + middle),
            "dotted": cells.dotted.any()
            and _swatch(canvas.ON_LAND + middle + canvas.stippling(_SWATCH)),
            "missing": cells.missing.any() and _swatch(canvas.MISSING + canvas.hatching(_SWATCH)),
            "bare": cells.bare.any() and _swatch(np.array(canvas.BARE_LAND)),
        }
        return {
            self.say(f"map.{name}"): sign
            for name, sign in entries.items()
            if isinstance(sign, np.ndarray)
        }

    def _draw_key(self) -> None:
        left, right = _MARGIN, _WIDTH - _MARGIN - self._draw_distance() - 50
        for words, sign in self._key().items():
            width = sign.shape[1] + 16 + width_of(words, _LABEL)
            if left + width > right:
                left, self._top = _MARGIN, self._top + 58
            self._canvas.paste(left, self._top + 18 - len(sign) / 2, sign)
            self._canvas.write(left + sign.shape[1] + 16, self._top + 30, words, _LABEL)
            self.lettering.append(words)
            left += width + 50
        self._top += 72

    def _draw_distance(self) -> int:
        """A scale bar, where one scale holds in all directions. Returns its width."""
        frame = self.base.frame
        if frame.projection.name == "equirectangular":
            return 0
        km = round_step(110 * frame.km_per_dot, 1)
        words, length = f"{self.say.brief(km)} km", round(km / frame.km_per_dot)
        width = length + 16 + width_of(words, _LABEL)
        left, top = _WIDTH - _MARGIN - width, self._top
        self._canvas.fill(left, top + 12, length, 18, solid(INK))
        self._canvas.fill(left + 3, top + 12, length - 6, 15, canvas.PAPER)
        self._canvas.write(_WIDTH - _MARGIN, top + 30, words, _LABEL, align=1)
        return width

    def _draw_credits(self) -> None:
        self._canvas.fill(_MARGIN, self._top, _LINE, 2, canvas.PAPER + 1)
        self._top += 16
        self._paragraph(self.style.provenance(), _SMALL, MUTED)
        projection = self.say(f"map.{self.base.frame.projection.name}")
        base = self.say("map.base", source=SOURCE, projection=projection)
        self._paragraph(" · ".join([base, *self.style.terms()]), _SMALL, MUTED)


def _bar(edges: Array, *, below: bool, above: bool, wet: bool) -> Array:
    """The classes between dots across, with a point at an end that the values pass."""
    across, down = np.arange(_LINE), np.arange(_BAR)[:, None]
    classes = np.searchsorted(edges, across, "right")
    beyond = np.maximum(edges[0] - across, across + 1 - edges[-1]).clip(0)
    inside = np.abs(down + 0.5 - _BAR / 2) < _BAR / 2 * (1 - beyond / _ARROW)
    inside &= (below | (across >= edges[0])) & (above | (across < edges[-1]))
    first = np.where(wet & (down >= _BAR - _WATER_BAR), canvas.ON_WATER, canvas.ON_LAND)
    ground = np.where(inside, first + classes * SHADES, canvas.PAPER)
    ground[:, edges] += 1
    ticks = np.full((10, _LINE), canvas.PAPER)
    ticks[:, edges] = ticks[:, edges - 1] = solid(MUTED)
    return np.vstack([ground, ticks]).astype(np.uint8)


def _numbers(edges: Floats, say: Wording, *, signed: bool) -> list[str]:
    """With equally many decimals, as few as state them all."""
    exact = (places for places in range(6) if np.allclose(edges.round(places), edges, 0, 1e-9))
    decimals = next(exact, 6)
    return [say.number(edge, decimals, signed=signed) for edge in edges]


def _spaced(at: Array, labels: list[str]) -> list[tuple[int, str]]:
    """The two ends, and those labels between them that touch no other."""
    room = max(width_of(label, _LABEL) for label in labels) + 20
    kept = [0]
    for number in range(1, len(at) - 1):
        if min(at[number] - at[kept[-1]], at[-1] - at[number]) >= room:
            kept.append(number)
    return [(at[number], labels[number]) for number in (*kept, -1)]


@functools.cache
def _station_mark(radius: int) -> tuple[Array, Array]:
    """A white disc in a dark ring, and the dots that it takes."""
    distance = np.hypot(*np.indices((2 * radius + 1,) * 2) - radius)
    ring = np.clip(distance - 0.68 * radius + 0.5, 0, 1) * (distance < radius + 0.3)
    return (ring * (SHADES - 1)).round().astype(np.uint8), distance < radius + 0.3


def _stroke(width: float, strength: int) -> Array:
    return Pen(_SWATCH[1], 8).lines([[(0, 4), (_SWATCH[1], 4)]], width, strength).cover()


def _swatch(dots: Array) -> Array:
    return np.pad(np.broadcast_to(dots, _SWATCH), 1, constant_values=2).astype(np.uint8)
