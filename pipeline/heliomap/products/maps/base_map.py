"""What all pictures of a region share, and how values are painted into it."""

from dataclasses import dataclass

import numpy as np
import shapely
from PIL import Image, ImageDraw

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.products.maps import canvas
from heliomap.products.maps.colour_scale import MOST_CLASSES, ColourScale
from heliomap.products.maps.frame import MapFrame
from heliomap.products.maps.geography import Geography, geography

ROOM = 2130, 2330
"""The most dots across and down."""
SHORE_WIDTH, BORDER_WIDTH, REGION_WIDTH = 1.5, 3, 1

_PARTS = 255 // MOST_CLASSES
"""Values are interpolated as bytes, in so many parts of a class."""
_DOT_FLAG = 1
_SMALLEST_PATCH = 24
_CORNER_DEGREES = 0.01


@dataclass(frozen=True)
class MapValues:
    """(lat, lon) values, and what is to be said of each."""

    values: Floats
    dotted: Array
    bare: Array
    """Where no value is expected, so that none is missing."""

    @property
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.values) & ~self.bare)


@dataclass(frozen=True)
class BaseMap:
    """Land, water and lines."""

    frame: MapFrame
    inside: Array
    """The cells within the mask."""
    land_cells: Array
    land: Array
    """Like `shown`, an unprojected image."""
    shown: Array | None
    """What the mask leaves, which it cuts along the border itself."""
    cover: Array
    """Of all lines, as the frame shows them."""
    has_borders: bool

    def painted(self, cells: MapValues, scale: ColourScale) -> Array:
        """The dots of the frame."""
        missing = cells.missing
        ground = self._classes(cells.values, scale) * np.uint8(canvas.SHADES)
        ground += _either(self.land, canvas.ON_LAND, canvas.ON_WATER)
        if cells.dotted.any():
            ground += self._enlarged(cells.dotted) * np.uint8(_DOT_FLAG)
        if missing.any():
            np.copyto(ground, canvas.MISSING, where=self._enlarged(missing))
        if self.shown is not None or cells.bare.any():
            bare = self._enlarged(cells.bare) | (False if self.shown is None else ~self.shown)
            np.copyto(ground, _either(self.land, canvas.BARE_LAND, canvas.BARE_WATER), where=bare)
        dots, cover = self.frame.project(ground), self.cover
        if cells.dotted.any():
            dotted = dots - dots // canvas.SHADES * canvas.SHADES
            dots, cover = dots - dotted, np.maximum(cover, dotted * canvas.stippling(dots.shape))
        if missing.any():
            cover = np.maximum(cover, (dots == canvas.MISSING) * canvas.hatching(dots.shape))
        return np.asarray(dots + cover)

    def _classes(self, values: Floats, scale: ColourScale) -> Array:
        """Interpolated between the cells' centres; a missing cell has no weight."""
        known, edges = np.isfinite(values), scale.edges
        outer = (2 * edges[0] - edges[1], *edges, 2 * edges[-1] - edges[-2])
        parts = np.interp(values, outer, np.arange(len(outer)) * _PARTS)
        codes = np.fmin(np.fmax(parts, 0), (len(edges) + 1) * _PARTS - 1).astype(np.uint8)
        image = Image.fromarray(codes)
        if not known.all():
            image.putalpha(Image.fromarray(known * np.uint8(255)))
        fine = image.resize(self.frame.flat_shape[::-1], Image.Resampling.BILINEAR).getchannel(0)
        return np.asarray(np.minimum(np.asarray(fine) // _PARTS, len(edges)))

    def _enlarged(self, cells: Array) -> Array:
        return _resized(cells, self.frame.flat_shape)


_KEPT: Cache[BaseMap] = Cache(2)


def base_map(grid: MapGrid, boundaries: Boundaries | None, masked: bool, borders: bool) -> BaseMap:
    """Made once for all pictures of a grid. `borders` asks for the built-in ones."""
    key = grid, boundaries, masked, borders
    return _KEPT.get(key, lambda: _make(*key))


def _make(grid: MapGrid, boundaries: Boundaries | None, masked: bool, borders: bool) -> BaseMap:
    frame = MapFrame(grid.bounds, ROOM)
    world = geography(grid.bounds, frame.degrees_per_dot / 2)
    pen = canvas.Pen(frame.width, frame.height)
    (west, south, east, north), (lons, lats) = grid.bounds, frame.graticule()
    meridians = [[(lon, south), (lon, north)] for lon in lons]
    pen.lines(frame.trace(meridians + [[(west, lat), (east, lat)] for lat in lats]), 1, 1)
    pen.lines(
        frame.trace([_softened(one, frame) for one in _visible(world.shores, frame)]),
        SHORE_WIDTH,
        3,
    )
    national = frame.trace(world.borders) if borders else []
    pen.lines(national, BORDER_WIDTH, 3)
    inside, shown = np.ones(grid.shape, bool), None
    if boundaries:
        country = boundaries.covers(grid.bounds, frame.flat_shape)
        pen.lines(frame.trace(boundaries.outlines(frame.degrees_per_dot / 2)), REGION_WIDTH)
        pen.lines(frame.trace(_edges(country, frame)), BORDER_WIDTH)
        if masked:
            inside, shown = boundaries.mask(grid), country
    pen.lines([frame.outline()], 2)
    land = _land(world, frame)
    land_cells = _resized(land, grid.shape)
    return BaseMap(frame, inside, land_cells, land, shown, pen.cover(), bool(national))


def _visible(shores: tuple[Floats, ...], frame: MapFrame) -> list[Floats]:
    """Without the ponds and rocks that would print as specks."""
    return [one for one in shores if np.ptp(one, axis=0).max() > 5 * frame.degrees_per_dot]


def _softened(line: Floats, frame: MapFrame) -> Floats:
    """With its corners cut, where the map is so large that the source's straight pieces show."""
    if frame.degrees_per_dot > _CORNER_DEGREES / 2:
        return line
    steps = np.diff(line, axis=0)
    cuts = steps / np.maximum(4, np.hypot(*steps.T) / _CORNER_DEGREES)[:, None]
    inner = np.stack([line[:-1] + cuts, line[1:] - cuts], axis=1).reshape(-1, 2)
    closed = (line[0] == line[-1]).all()
    return np.vstack([inner, inner[:1]] if closed else [line[:1], inner, line[-1:]])


def _land(world: Geography, frame: MapFrame) -> Array:
    image = Image.new("L", frame.flat_shape[::-1])
    draw = ImageDraw.Draw(image)
    for area in world.areas:
        draw.polygon(frame.flatten(_softened(area.ring, frame)).ravel().tolist(), int(area.is_land))
    return np.asarray(image).view(bool)


def _edges(area: Array, frame: MapFrame) -> list[Floats]:
    """The (lon, lat) edges of an unprojected image, without the slivers between its regions."""
    import contourpy

    west, south, east, north = frame.bounds
    lon, lat = (
        low + (np.arange(dots) + 0.5) * (high - low) / dots
        for low, high, dots in zip((west, south), (east, north), area.shape[::-1], strict=True)
    )
    traced = contourpy.contour_generator(lon, lat, area.astype(float)).lines(0.5)
    stepped = [shapely.linestrings(line) for line in traced if len(line) > _SMALLEST_PATCH]
    smooth = shapely.simplify(stepped, frame.degrees_per_dot, preserve_topology=False)
    return [shapely.get_coordinates(line) for line in smooth]


def _resized(cells: Array, shape: tuple[int, int]) -> Array:
    image = Image.fromarray(np.ascontiguousarray(cells).view(np.uint8))
    return np.asarray(image.resize(shape[::-1], Image.Resampling.NEAREST)).view(bool)


def _either(land: Array, on_land: int, on_water: int) -> Array:
    return np.asarray(np.uint8(on_water) - land * np.uint8(on_water - on_land))
