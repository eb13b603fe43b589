"""The projection of a picture, chosen from its bounds.

Formulas for the sphere, from Snyder (1987), "Map projections: a working manual". Loading pyproj
would cost more than drawing does; the tests hold the two equal.

Where places fall in a picture. Lengths are in dots, from the frame's top left.

What all pictures of a region share, and how values are painted into it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import Bounds, MapGrid
from heliomap.output.pictures import canvas
from heliomap.output.pictures.geography import Geography, geography
from heliomap.output.pictures.style import MOST_CLASSES, ColourScale, multiples, round_step
from heliomap.physics.distance import EARTH_RADIUS_KM

# Beyond these spans [degrees] a projection that keeps shapes distorts sizes too much.
_WIDEST, _TALLEST = 100, 60
# Nearer the equator the cone is all but a cylinder.
_LEAST_CONIC_LAT = 5


@dataclass(frozen=True)
class MapProjection:
    """From degrees to east and north, in radii of the Earth."""

    name: Literal["conic", "mercator", "equirectangular"]
    lon: float
    lat: float
    """With `lon`, the place at the origin, where the scale is true."""

    @classmethod
    def suiting(cls, bounds: Bounds) -> Self:
        """Lambert's conformal conic for most countries."""
        west, south, east, north = bounds
        lon, lat = (west + east) / 2, (south + north) / 2
        if east - west > _WIDEST or north - south > _TALLEST or max(north, -south) > 89:
            return cls("equirectangular", lon, lat)
        return cls("conic" if abs(lat) >= _LEAST_CONIC_LAT else "mercator", lon, lat)

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """East and north of places."""
        turn, cone, scale = np.radians(np.subtract(lon, self.lon)), *self._sine_and_cosine()
        if self.name == "equirectangular":
            return scale * turn, np.radians(np.subtract(lat, self.lat))
        rise = _isometric(lat) - _isometric(self.lat)
        if self.name == "mercator":
            return scale * turn, scale * rise
        radius = scale / cone * np.exp(-cone * rise)
        return radius * np.sin(cone * turn), scale / cone - radius * np.cos(cone * turn)

    def inverse(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Longitude and latitude of points."""
        cone, scale = self._sine_and_cosine()
        turn, rise = east / scale, north / scale
        if self.name == "equirectangular":
            return self.lon + np.degrees(turn), self.lat + np.degrees(north)
        if self.name == "conic":
            across, down = cone * turn, 1 - cone * rise
            turn, rise = np.arctan2(across, down) / cone, -np.log(np.hypot(across, down)) / cone
        lat = np.arctan(np.sinh(rise + _isometric(self.lat)))
        return self.lon + np.degrees(turn), np.degrees(lat)

    def _sine_and_cosine(self) -> tuple[float, float]:
        return math.sin(math.radians(self.lat)), math.cos(math.radians(self.lat))


def _isometric(lat: ArrayLike) -> Floats:
    return np.asarray(np.arcsinh(np.tan(np.radians(lat))))


RIM = 4
"""Room around the map for the line that frames it."""

_PATCH = 64
"""Within so many dots the projection is linear to a fraction of a dot."""
_THINNEST = 6
_DOTS_PER_LABEL = 170


class MapFrame:
    """The projected bounds, as large as fits into a box."""

    def __init__(self, bounds: Bounds, room: tuple[int, int]) -> None:
        self.bounds, self.projection = bounds, MapProjection.suiting(bounds)
        west, south, east, north = bounds
        self._longest = max(east - west, north - south) / 100
        self._edge = shapely.get_coordinates(shapely.box(*bounds).segmentize(self._longest / 2))
        across, up = self.projection.forward(*self._edge.T)
        spans = np.array([np.ptp(across), np.ptp(up)])
        self._scale = float(min((np.array(room) - 2 * RIM) / spans))
        self._corner = across.min(), up.max()
        self.width, self.height = (int(dots) + 2 * RIM for dots in np.ceil(spans * self._scale))
        lengths = np.radians([north - south, east - west]) * self._scale
        lengths[1] *= np.cos(np.radians(self.projection.lat))
        rows, columns = (max(_THINNEST, round(length)) for length in lengths)
        self.flat_shape = rows, columns
        """Of an unprojected image of the bounds, south first, whose dots are as fine."""
        self.degrees_per_dot = float(np.degrees(1 / self._scale))
        self.km_per_dot = EARTH_RADIUS_KM / self._scale
        self._mesh = self._patches()

    def place(self, lon: ArrayLike, lat: ArrayLike) -> Floats:
        """(across, down) of places."""
        across, up = self.projection.forward(*np.broadcast_arrays(lon, lat))
        offsets = np.stack([across - self._corner[0], self._corner[1] - up], -1)
        return np.asarray(offsets * self._scale + RIM)

    def trace(self, lines: Sequence[ArrayLike]) -> list[Floats]:
        """The parts of (lon, lat) lines that lie in the bounds, bent as the projection bends."""
        whole = np.array([shapely.linestrings(line) for line in lines], object)
        parts = shapely.get_parts(shapely.clip_by_rect(whole, *self.bounds))
        parts = parts[shapely.length(parts) > 0]
        points, owner = shapely.get_coordinates(
            shapely.segmentize(parts, self._longest), return_index=True
        )
        starts = np.flatnonzero(np.diff(owner)) + 1
        return np.split(self.place(*points.T), starts) if len(points) else []

    def outline(self) -> Floats:
        """The edge of the bounds."""
        return self.place(*self._edge.T)

    def graticule(self) -> tuple[list[float], list[float]]:
        """The round longitudes and latitudes that have room for a label."""
        west, south, east, north = self.bounds
        lons, lats = (
            multiples(low, high, round_step(high - low, max(1, dots // _DOTS_PER_LABEL)))
            for low, high, dots in zip(
                (west, south), (east, north), self.flat_shape[::-1], strict=True
            )
        )
        return lons, lats

    def flatten(self, points: Floats) -> Floats:
        """(column, row) of (lon, lat) points in an unprojected image."""
        low, high = np.reshape(self.bounds, (2, 2))
        return np.asarray((points - low) / (high - low) * self.flat_shape[::-1])

    def project(self, flat: Array) -> Array:
        """An unprojected image of bytes as the frame shows it, with 0 around it."""
        size = self.width, self.height
        return np.asarray(Image.fromarray(flat).transform(size, Image.Transform.MESH, self._mesh))

    def _patches(self) -> list[tuple[tuple[int, ...], list[float]]]:
        across, down = ([*range(0, dots, _PATCH), dots] for dots in (self.width, self.height))
        east, south = ((dots - RIM) / self._scale for dots in np.meshgrid(across, down))
        places = self.projection.inverse(self._corner[0] + east, self._corner[1] - south)
        at = self.flatten(np.stack(places, -1))
        corners = np.concatenate([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], -1)
        boxes = [
            (left, top, right, bottom)
            for top, bottom in pairwise(down)
            for left, right in pairwise(across)
        ]
        return list(zip(boxes, corners.reshape(-1, 8).tolist(), strict=True))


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
