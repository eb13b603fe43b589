"""The regular latitude-longitude grid of the published maps."""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from heliomap.arrays import Floats

Bounds: TypeAlias = tuple[float, float, float, float]
"""West, south, east and north [degrees]."""

_DECIMALS = 9
"""Coordinates are rounded to this many decimals, to remove floating-point noise."""


@dataclass(frozen=True)
class MapGrid:
    """A grid of cells that are square in degrees. Its arrays are (lat, lon), from the south-west.

    The names and the order of the fields are part of the stored format.
    """

    west: float
    """The western edge [degrees]."""
    south: float
    """The southern edge [degrees]."""
    resolution: float
    """The side of a cell [degrees]."""
    shape: tuple[int, int]

    @classmethod
    def covering(cls, bounds: Bounds, resolution: float) -> Self:
        """Make the smallest grid that covers the bounds and starts at their south-west corner."""
        west, south, east, north = bounds
        # An overhang of less than a thousandth of a cell does not add a row or a column.
        rows = max(1, math.ceil((north - south) / resolution - 1e-3))
        columns = max(1, math.ceil((east - west) / resolution - 1e-3))
        west, south, resolution = (round(value, _DECIMALS) for value in (west, south, resolution))
        return cls(west, south, resolution, (rows, columns))

    @property
    def lat(self) -> Floats:
        """The latitudes of the cell centres, ascending [degrees]."""
        return np.round(self.south + (np.arange(self.shape[0]) + 0.5) * self.resolution, _DECIMALS)

    @property
    def lon(self) -> Floats:
        """The longitudes of the cell centres, ascending [degrees]."""
        return np.round(self.west + (np.arange(self.shape[1]) + 0.5) * self.resolution, _DECIMALS)

    @property
    def bounds(self) -> Bounds:
        """The outer edges of the grid."""
        north = round(self.south + self.shape[0] * self.resolution, _DECIMALS)
        east = round(self.west + self.shape[1] * self.resolution, _DECIMALS)
        return self.west, self.south, east, north

    def cell(self, lat: float, lon: float) -> tuple[int, int] | None:
        """Return the row and column of a place, or None outside the grid.

        A place on the border between two cells belongs to the northern or eastern one.
        """
        west, south, east, north = self.bounds
        if not (south <= lat <= north and west <= lon <= east):
            return None
        row = int(round((lat - south) / self.resolution, 6))
        column = int(round((lon - west) / self.resolution, 6))
        return min(row, self.shape[0] - 1), min(column, self.shape[1] - 1)

    def band(self, rows: slice) -> Self:
        """Return the grid of a band of rows."""
        south = self.south + rows.start * self.resolution
        return replace(self, south=south, shape=(rows.stop - rows.start, self.shape[1]))


def widen_bounds(bounds: Bounds, margin: float) -> Bounds:
    """Add a margin [degrees] on all sides, but stop at the poles and at 180° east and west."""
    west, south, east, north = bounds
    west, east = max(west - margin, -180), min(east + margin, 180)
    south, north = max(south - margin, -90), min(north + margin, 90)
    return west, south, east, north
