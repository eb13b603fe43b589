"""The projection of a picture, chosen from its bounds.

Formulas for the sphere, from Snyder (1987), "Map projections: a working manual". Loading pyproj
would cost more than drawing does; the tests hold the two equal.
"""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.geo.map_grid import Bounds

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
