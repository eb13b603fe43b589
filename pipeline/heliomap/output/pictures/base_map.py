"""The map inside a picture: its projection, its coasts and borders, and the painted values.

- `MapProjection` turns longitude and latitude into plane coordinates.
- `MapFrame` scales those to pixels (x, y), counted from the frame's top left corner.
- `BaseMap` holds what all pictures of a region share, and paints values into it.

Values are first painted into a *flat* image, which is unprojected: its rows are latitudes, south
first, and its columns are longitudes. The frame then warps that image to the projection.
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
from heliomap.output.pictures.geography import Geography, load_geography
from heliomap.output.pictures.style import MAX_CLASSES, ColourScale, multiples, round_step
from heliomap.physics.distance import EARTH_RADIUS_KM

MAX_FRAME_SIZE = 2130, 2330
"""[pixels] The largest width and height of the map in a picture."""
BORDER_WIDTH = 3
"""[pixels] The width of a country's border, and of the outer edge of the user's boundaries."""

_MAX_LON_SPAN, _MAX_LAT_SPAN = 100, 60
"""[degrees] On a larger map, a projection that keeps shapes distorts sizes too much."""
_MIN_CONIC_LAT = 5
"""[degrees] Nearer to the equator the cone is almost a cylinder, so Mercator is used."""
_PADDING = 4
"""[pixels] The room around the map for the line that frames it."""
_PATCH_SIZE = 64
"""[pixels] Within a patch of this size, the projection is linear to a fraction of a pixel."""
_MIN_FLAT_SIZE = 6
"""[pixels] The least height and width of the flat image, however narrow the region is."""
_PIXELS_PER_LABEL = 170
"""The least room for each label of longitude or latitude."""
_LEVELS_PER_CLASS = 255 // MAX_CLASSES
"""Values are interpolated as bytes, in which each colour class spans so many levels."""
_MIN_SHORE_SIZE = 5
"""[pixels] Smaller ponds and rocks would print as specks, so they get no shoreline."""
_MAX_SLIVER_POINTS = 24
"""An outline with no more points than this is only a sliver between two regions."""
_CORNER_DEGREES = 0.01
"""The most that is cut off each end of a shore's straight segments, to round its corners."""


@dataclass(frozen=True)
class MapProjection:
    """A projection from degrees to (east, north) in radii of the Earth.

    The formulas are those for the sphere in Snyder (1987), "Map projections: a working manual".
    Importing pyproj would take longer than drawing the picture; a test checks that both agree.
    """

    name: Literal["conic", "mercator", "equirectangular"]
    lon: float
    lat: float
    """With `lon`, the origin [degrees]. The scale is true there."""

    @classmethod
    def for_bounds(cls, bounds: Bounds) -> Self:
        """Choose a projection for a region. Most countries get Lambert's conformal conic."""
        west, south, east, north = bounds
        lon, lat = (west + east) / 2, (south + north) / 2
        too_large = east - west > _MAX_LON_SPAN or north - south > _MAX_LAT_SPAN
        reaches_pole = max(north, -south) > 89
        if too_large or reaches_pole:
            return cls("equirectangular", lon, lat)
        return cls("conic" if abs(lat) >= _MIN_CONIC_LAT else "mercator", lon, lat)

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Project longitudes and latitudes [degrees] to (east, north)."""
        cone, scale = self._origin_sin_cos()
        d_lon = np.radians(np.subtract(lon, self.lon))
        if self.name == "equirectangular":
            return scale * d_lon, np.radians(np.subtract(lat, self.lat))
        d_psi = _isometric_latitude(lat) - _isometric_latitude(self.lat)
        if self.name == "mercator":
            return scale * d_lon, scale * d_psi
        radius = scale / cone * np.exp(-cone * d_psi)
        return radius * np.sin(cone * d_lon), scale / cone - radius * np.cos(cone * d_lon)

    def inverse(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Return the longitudes and latitudes [degrees] of projected points."""
        cone, scale = self._origin_sin_cos()
        d_lon, d_psi = east / scale, north / scale
        if self.name == "equirectangular":
            return self.lon + np.degrees(d_lon), self.lat + np.degrees(north)
        if self.name == "conic":
            x, y = cone * d_lon, 1 - cone * d_psi
            d_lon, d_psi = np.arctan2(x, y) / cone, -np.log(np.hypot(x, y)) / cone
        lat = np.arctan(np.sinh(d_psi + _isometric_latitude(self.lat)))
        return self.lon + np.degrees(d_lon), np.degrees(lat)

    def _origin_sin_cos(self) -> tuple[float, float]:
        """Return the cone constant, and the scale along the parallel through the origin."""
        return math.sin(math.radians(self.lat)), math.cos(math.radians(self.lat))


def _isometric_latitude(lat: ArrayLike) -> Floats:
    """Return psi, the northward coordinate of Mercator's projection, for latitudes [degrees]."""
    return np.asarray(np.arcsinh(np.tan(np.radians(lat))))


class MapFrame:
    """A region, projected and scaled to be as large as fits into (width, height) pixels."""

    def __init__(self, bounds: Bounds, max_size: tuple[int, int]) -> None:
        west, south, east, north = bounds
        self.bounds = bounds
        self.projection = MapProjection.for_bounds(bounds)
        # Lines are cut into segments no longer than this [degrees], so that they can bend.
        self._max_segment = max(east - west, north - south) / 100
        self._edge = shapely.get_coordinates(shapely.box(*bounds).segmentize(self._max_segment / 2))
        eastings, northings = self.projection.forward(*self._edge.T)
        spans = np.array([np.ptp(eastings), np.ptp(northings)])
        # The scale is in pixels per radius of the Earth.
        self._scale = float(min((np.array(max_size) - 2 * _PADDING) / spans))
        self._top_left = eastings.min(), northings.max()
        self.width, self.height = (int(n) + 2 * _PADDING for n in np.ceil(spans * self._scale))
        lengths = np.radians([north - south, east - west]) * self._scale
        lengths[1] *= np.cos(np.radians(self.projection.lat))
        rows, columns = (max(_MIN_FLAT_SIZE, round(length)) for length in lengths)
        self.flat_shape = rows, columns
        """The shape of a flat image whose pixels are as fine as those of the frame."""
        self.degrees_per_pixel = float(np.degrees(1 / self._scale))
        self.km_per_pixel = EARTH_RADIUS_KM / self._scale
        self._mesh = self._build_mesh()

    def to_pixels(self, lon: ArrayLike, lat: ArrayLike) -> Floats:
        """Return the position of places in the frame, with (x, y) on the last axis."""
        east, north = self.projection.forward(*np.broadcast_arrays(lon, lat))
        offsets = np.stack([east - self._top_left[0], self._top_left[1] - north], -1)
        return np.asarray(offsets * self._scale + _PADDING)

    def to_flat_pixels(self, points: Floats) -> Floats:
        """Return the (column, row) of (lon, lat) points in a flat image."""
        south_west, north_east = np.reshape(self.bounds, (2, 2))
        return np.asarray((points - south_west) / (north_east - south_west) * self.flat_shape[::-1])

    def project_lines(self, lines: Sequence[ArrayLike]) -> list[Floats]:
        """Cut lines of (lon, lat) points to the bounds, and return them as lines of (x, y)."""
        geometries = np.array([shapely.linestrings(line) for line in lines], object)
        parts = shapely.get_parts(shapely.clip_by_rect(geometries, *self.bounds))
        parts = shapely.segmentize(parts[shapely.length(parts) > 0], self._max_segment)
        points, part_index = shapely.get_coordinates(parts, return_index=True)
        starts = np.flatnonzero(np.diff(part_index)) + 1
        return np.split(self.to_pixels(*points.T), starts) if len(points) else []

    def project_image(self, flat: Array) -> Array:
        """Warp a flat image of bytes into the frame. Pixels outside the bounds become 0."""
        size = self.width, self.height
        return np.asarray(Image.fromarray(flat).transform(size, Image.Transform.MESH, self._mesh))

    def outline(self) -> Floats:
        """Return the edge of the bounds as a closed line of (x, y)."""
        return self.to_pixels(*self._edge.T)

    def graticule(self) -> tuple[list[float], list[float]]:
        """Return round longitudes and latitudes that are far enough apart for their labels."""

        def ticks(low: float, high: float, pixels: int) -> list[float]:
            return multiples(low, high, round_step(high - low, max(1, pixels // _PIXELS_PER_LABEL)))

        west, south, east, north = self.bounds
        rows, columns = self.flat_shape
        return ticks(west, east, columns), ticks(south, north, rows)

    def _build_mesh(self) -> list[tuple[tuple[int, ...], list[float]]]:
        """Return Pillow's mesh: each patch of the frame, with its corners in the flat image."""
        xs, ys = ([*range(0, size, _PATCH_SIZE), size] for size in (self.width, self.height))
        east, south = ((pixels - _PADDING) / self._scale for pixels in np.meshgrid(xs, ys))
        places = self.projection.inverse(self._top_left[0] + east, self._top_left[1] - south)
        flat = self.to_flat_pixels(np.stack(places, -1))
        corners = np.concatenate([flat[:-1, :-1], flat[1:, :-1], flat[1:, 1:], flat[:-1, 1:]], -1)
        boxes = [(x0, y0, x1, y1) for y0, y1 in pairwise(ys) for x0, x1 in pairwise(xs)]
        return list(zip(boxes, corners.reshape(-1, 8).tolist(), strict=True))


@dataclass(frozen=True)
class MapValues:
    """The values to paint, and how to mark each cell. All arrays are (lat, lon)."""

    values: Floats
    """In the unit shown, and NaN where there is none."""
    dotted: Array
    """The cells that are stippled, because too many of their days are missing."""
    bare: Array
    """The cells where no value is expected. They show plain land or water."""

    @property
    def missing(self) -> Array:
        """The cells that should have a value but have none. They are hatched."""
        return np.asarray(np.isnan(self.values) & ~self.bare)


@dataclass(frozen=True)
class BaseMap:
    """What all pictures of a grid share: the frame, land and water, the mask and the lines."""

    frame: MapFrame
    inside_cells: Array
    """(lat, lon): the grid's cells within the mask, or all cells if there is no mask."""
    land_cells: Array
    """(lat, lon): the grid's cells on land."""
    land_pixels: Array
    """A flat image that is true on land."""
    inside_pixels: Array | None
    """A flat image of the mask, if any. It follows the border even through a cell."""
    line_cover: Array
    """For each pixel of the frame, how many quarters of it the lines cover."""
    has_borders: bool
    """Whether any built-in country border is drawn."""

    def paint(self, cells: MapValues, scale: ColourScale) -> Array:
        """Return the frame's pixels as palette indices, with the values under the lines."""
        shape, missing = self.frame.flat_shape, cells.missing
        flat = self._colour_classes(cells.values, scale) * np.uint8(canvas.SHADES)
        flat += self._land_or_water(canvas.ON_LAND, canvas.ON_WATER)
        if cells.dotted.any():
            # Backgrounds are multiples of SHADES, so adding 1 carries this flag through the warp.
            flat += _resize_mask(cells.dotted, shape)
        if missing.any():
            np.copyto(flat, canvas.MISSING, where=_resize_mask(missing, shape))
        if self.inside_pixels is not None or cells.bare.any():
            outside = False if self.inside_pixels is None else ~self.inside_pixels
            bare = _resize_mask(cells.bare, shape) | outside
            np.copyto(flat, self._land_or_water(canvas.BARE_LAND, canvas.BARE_WATER), where=bare)
        pixels = self.frame.project_image(flat)
        # The patterns are added after the warp, which would distort them.
        cover = self.line_cover
        if cells.dotted.any():
            dotted = pixels - pixels // canvas.SHADES * canvas.SHADES
            pixels = pixels - dotted
            cover = np.maximum(cover, dotted * canvas.stippling(pixels.shape))
        if missing.any():
            cover = np.maximum(cover, (pixels == canvas.MISSING) * canvas.hatching(pixels.shape))
        return np.asarray(pixels + cover)

    def _colour_classes(self, values: Floats, scale: ColourScale) -> Array:
        """Return a flat image of class numbers, interpolated between the centres of the cells."""
        edges = scale.edges
        # The classes beyond the two ends count as wide as their neighbours.
        all_edges = (2 * edges[0] - edges[1], *edges, 2 * edges[-1] - edges[-2])
        levels = np.interp(values, all_edges, np.arange(len(all_edges)) * _LEVELS_PER_CLASS)
        top_level = (len(edges) + 1) * _LEVELS_PER_CLASS - 1
        image = Image.fromarray(np.fmin(np.fmax(levels, 0), top_level).astype(np.uint8))
        if not (valid := np.isfinite(values)).all():
            # A transparent cell has no weight in the interpolation.
            image.putalpha(Image.fromarray(valid * np.uint8(255)))
        fine = image.resize(self.frame.flat_shape[::-1], Image.Resampling.BILINEAR).getchannel(0)
        return np.asarray(np.minimum(np.asarray(fine) // _LEVELS_PER_CLASS, len(edges)))

    def _land_or_water(self, on_land: int, on_water: int) -> Array:
        """Return a flat image with one palette index on land and a higher one on water."""
        return np.asarray(np.uint8(on_water) - self.land_pixels * np.uint8(on_water - on_land))


_BASE_MAPS: Cache[BaseMap] = Cache(2)


def base_map(grid: MapGrid, boundaries: Boundaries | None, masked: bool, borders: bool) -> BaseMap:
    """Return the base map of a grid. It is drawn once, and cached for the grid's other pictures.

    With `masked`, nothing is painted outside the user's `boundaries`. With `borders`, the
    built-in country borders are drawn.
    """
    key = grid, boundaries, masked, borders
    return _BASE_MAPS.get(key, lambda: _draw_base_map(*key))


def _draw_base_map(
    grid: MapGrid, boundaries: Boundaries | None, masked: bool, borders: bool
) -> BaseMap:
    """Draw the graticule, the shores, the borders, the user's boundaries and the frame."""
    frame = MapFrame(grid.bounds, MAX_FRAME_SIZE)
    tolerance = frame.degrees_per_pixel / 2
    world = load_geography(grid.bounds, tolerance)
    pen = canvas.Pen(frame.width, frame.height)

    west, south, east, north = grid.bounds
    lons, lats = frame.graticule()
    meridians = [[(lon, south), (lon, north)] for lon in lons]
    parallels = [[(west, lat), (east, lat)] for lat in lats]
    pen.draw(frame.project_lines(meridians + parallels), width=1, strength=1)

    min_size = _MIN_SHORE_SIZE * frame.degrees_per_pixel
    shores = [line for line in world.shores if np.ptp(line, axis=0).max() > min_size]
    shores = [_round_corners(line, frame) for line in shores]
    pen.draw(frame.project_lines(shores), width=1.5, strength=3)
    border_lines = frame.project_lines(world.borders) if borders else []
    pen.draw(border_lines, BORDER_WIDTH, strength=3)

    inside_cells, inside_pixels = np.ones(grid.shape, bool), None
    if boundaries:
        country = boundaries.picture_mask(grid.bounds, frame.flat_shape)
        pen.draw(frame.project_lines(boundaries.outlines(tolerance)), width=1)
        pen.draw(frame.project_lines(_trace_outlines(country, frame)), BORDER_WIDTH)
        if masked:
            inside_cells, inside_pixels = boundaries.mask(grid), country
    pen.draw([frame.outline()], width=2)

    land_pixels = _rasterise_land(world, frame)
    land_cells = _resize_mask(land_pixels, grid.shape)
    cover, has_borders = pen.cover(), bool(border_lines)
    return BaseMap(frame, inside_cells, land_cells, land_pixels, inside_pixels, cover, has_borders)


def _round_corners(line: Floats, frame: MapFrame) -> Floats:
    """Cut the corners off a (lon, lat) line, if the map is so enlarged that they would show."""
    if frame.degrees_per_pixel > _CORNER_DEGREES / 2:
        return line
    steps = np.diff(line, axis=0)
    cuts = steps / np.maximum(4, np.hypot(*steps.T) / _CORNER_DEGREES)[:, None]
    inner = np.stack([line[:-1] + cuts, line[1:] - cuts], axis=1).reshape(-1, 2)
    closed = (line[0] == line[-1]).all()
    return np.vstack([inner, inner[:1]] if closed else [line[:1], inner, line[-1:]])


def _rasterise_land(world: Geography, frame: MapFrame) -> Array:
    """Return a flat image that is true on land, and false on the sea and on lakes."""
    image = Image.new("L", frame.flat_shape[::-1])
    draw = ImageDraw.Draw(image)
    for area in world.areas:
        ring = frame.to_flat_pixels(_round_corners(area.ring, frame))
        draw.polygon(ring.ravel().tolist(), int(area.is_land))
    return np.asarray(image).view(bool)


def _trace_outlines(mask: Array, frame: MapFrame) -> list[Floats]:
    """Return the (lon, lat) outlines of a flat mask, without the slivers between its regions."""
    import contourpy

    west, south, east, north = frame.bounds
    rows, columns = mask.shape
    lon = west + (np.arange(columns) + 0.5) * (east - west) / columns
    lat = south + (np.arange(rows) + 0.5) * (north - south) / rows
    contours = contourpy.contour_generator(lon, lat, mask.astype(float)).lines(0.5)
    stepped = [shapely.linestrings(line) for line in contours if len(line) > _MAX_SLIVER_POINTS]
    smooth = shapely.simplify(stepped, frame.degrees_per_pixel, preserve_topology=False)
    return [shapely.get_coordinates(line) for line in smooth]


def _resize_mask(mask: Array, shape: tuple[int, int]) -> Array:
    """Resample a boolean array to another shape, by the nearest neighbour."""
    image = Image.fromarray(np.ascontiguousarray(mask).view(np.uint8))
    return np.asarray(image.resize(shape[::-1], Image.Resampling.NEAREST)).view(bool)
