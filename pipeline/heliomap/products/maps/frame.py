"""Where places fall in a picture. Lengths are in dots, from the frame's top left."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import shapely
from numpy.typing import ArrayLike
from PIL import Image

from heliomap.arrays import Array, Floats
from heliomap.geo.map_grid import Bounds
from heliomap.physics.distance import EARTH_RADIUS_KM
from heliomap.products.maps.projection import MapProjection
from heliomap.products.ticks import multiples, round_step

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
