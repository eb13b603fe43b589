"""The ways in which a file ties its pixels to the Earth.

Each has `at(row, column) -> (lat, lon)` and its inverse `position`, with pixel centres at whole
numbers and NaN where there is no answer. The arguments broadcast.

Where a scene's pixels lie on the Earth.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.files import replacing
from heliomap.physics.sun import zenith_vector

Pair: TypeAlias = tuple[Floats, Floats]


def wrapped(lon: Array, centre: float = 0.0) -> Floats:
    """Longitudes within half a turn of `centre`."""
    return np.asarray(lon - 360 * np.round((lon - centre) / 360))


def _finite(first: Array, second: Array) -> Pair:
    known = np.isfinite(first) & np.isfinite(second)
    return np.where(known, first, np.nan), np.where(known, second, np.nan)


@lru_cache(maxsize=32)
def _crs(text: str) -> Any:
    from pyproj import CRS

    return CRS(text)


@lru_cache(maxsize=32)
def _to_degrees(text: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_crs(_crs(text), "EPSG:4326", always_xy=True)


def to_lat_lon(crs: str, x: Array, y: Array) -> Pair:
    """Latitude and longitude of points in any CRS."""
    lon, lat = _finite(*_to_degrees(crs).transform(x, y))
    return lat, wrapped(lon)


@dataclass(frozen=True, eq=False)
class Projection:
    """A regular raster in a coordinate reference system."""

    crs: str
    transform: tuple[float, ...]
    """(a, b, c, d, e, f): x = a·column + b·row + c and y = d·column + e·row + f, at centres."""
    centre_x: float = 0.0
    """Tells on which turn of the globe a geographic raster counts its longitudes."""

    @classmethod
    def from_corner(cls, crs: str, transform: Sequence[float], width: int) -> Self:
        """Of a transform that counts from the first pixel's corner, as GDAL's does."""
        a, b, c, d, e, f = transform
        return cls(crs, (a, b, c + (a + b) / 2, d, e, f + (d + e) / 2), c + a * width / 2)

    def at(self, row: Array, column: Array) -> Pair:
        a, b, c, d, e, f = self.transform
        return to_lat_lon(self.crs, a * column + b * row + c, d * column + e * row + f)

    def position(self, lat: Array, lon: Array) -> Pair:
        a, b, c, d, e, f = self.transform
        x, y = _finite(*_to_degrees(self.crs).transform(lon, lat, direction="INVERSE"))
        if _crs(self.crs).is_geographic:
            x = wrapped(x, self.centre_x)
        area = a * e - b * d
        return (a * (y - f) - d * (x - c)) / area, (e * (x - c) - b * (y - f)) / area

    @cached_property
    def satellite(self) -> tuple[float, float] | None:
        """Longitude and height [m] of the viewpoint of a geostationary projection."""
        crs = _crs(self.crs)
        operation = (crs.source_crs if crs.is_bound else crs).coordinate_operation
        if operation is None or "geostationary" not in operation.method_name.lower():
            return None
        values = {one.name.lower(): float(one.value) for one in operation.params}
        return values["longitude of natural origin"], values["satellite height"]


def monomials(u: Array, v: Array, count: int) -> Floats:
    """The first `count` terms of a cubic in u and v, along a new last axis."""
    powers = [(degree - k, k) for degree in range(4) for k in range(degree + 1)][:count]
    return np.stack([u**i * v**j for i, j in powers], axis=-1)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Row and column as polynomials of latitude and longitude, fitted to control points."""

    origin: tuple[float, ...]
    """The latitude and longitude from which the polynomial counts, in degrees."""
    coefficients: Floats
    """(term, 2), for row and column."""

    def _evaluate(self, north: Array, east: Array) -> Pair:
        result = monomials(north, east, len(self.coefficients)) @ self.coefficients
        return result[..., 0], result[..., 1]

    def at(self, row: Array, column: Array) -> Pair:
        # Newton's method, so that `at` and `position` are exact inverses.
        row, column = np.broadcast_arrays(row, column)
        north, east, step = np.zeros(row.shape), np.zeros(row.shape), 1e-5
        with np.errstate(all="ignore"):
            for _ in range(12):
                r, c = self._evaluate(north, east)
                missed = np.hypot(row - r, column - c) > 1e-4
                if not missed.any():
                    break
                r_north, c_north = self._evaluate(north + step, east)
                r_east, c_east = self._evaluate(north, east + step)
                area = ((r_north - r) * (c_east - c) - (r_east - r) * (c_north - c)) / step
                north = north + ((row - r) * (c_east - c) - (column - c) * (r_east - r)) / area
                east = east + ((column - c) * (r_north - r) - (row - r) * (c_north - c)) / area
        lat = north + self.origin[0]
        lat = np.where(missed | (np.abs(lat) > 90), np.nan, lat)
        return _finite(lat, wrapped(east + self.origin[1]))

    def position(self, lat: Array, lon: Array) -> Pair:
        row, column = self._evaluate(lat - self.origin[0], wrapped(lon - self.origin[1]))
        # Far from its points a polynomial folds back, and would put another continent in view.
        same = np.abs(self.at(row, column)[0] - lat) < 0.01
        return np.where(same, row, np.nan), np.where(same, column, np.nan)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A latitude and a longitude for every pixel. `at` takes whole numbers only."""

    lat: Floats
    lon: Floats

    def at(self, row: Array, column: Array) -> Pair:
        lat, lon = self.lat[row, column].astype(float), self.lon[row, column].astype(float)
        return _finite(np.where(np.abs(lat) <= 90, lat, np.nan), wrapped(lon))

    def position(self, lat: Array, lon: Array) -> Pair:
        from scipy.spatial import cKDTree

        height, width = self.lat.shape
        stride = max(1, round((self.lat.size / 100_000) ** 0.5))
        rows, columns = np.mgrid[:height:stride, :width:stride]
        seen = np.isfinite(self.at(rows, columns)[0])
        rows, columns = rows[seen], columns[seen]
        tree = cKDTree(zenith_vector(*self.at(rows, columns)).T)
        nearest = tree.query(np.moveaxis(np.nan_to_num(zenith_vector(lat, lon)), 0, -1))[1]
        row, column = rows[nearest], columns[nearest]
        # Walk from the nearest of the thinned pixels along the mesh's local axes.
        for _ in range(4):
            down, right = self._offset(row, column, lat, lon)
            next_row = np.clip(np.rint(row + np.nan_to_num(down)), 0, height - 1).astype(int)
            next_column = np.clip(np.rint(column + np.nan_to_num(right)), 0, width - 1).astype(int)
            seen = np.isfinite(self.at(next_row, next_column)[0])
            row, column = np.where(seen, next_row, row), np.where(seen, next_column, column)
        down, right = self._offset(row, column, lat, lon)
        near = np.maximum(np.abs(down), np.abs(right)) < 1
        return np.where(near, row + down, np.nan), np.where(near, column + right, np.nan)

    def _offset(self, row: Array, column: Array, lat: Array, lon: Array) -> Pair:
        """Rows and columns from a pixel to a point, taking the mesh as locally linear."""
        here_lat, here_lon = self.at(row, column)
        north_r, east_r = self._slope(row, column, 1, 0)
        north_c, east_c = self._slope(row, column, 0, 1)
        north, east = lat - here_lat, wrapped(lon - here_lon)
        area = north_r * east_c - north_c * east_r
        area = np.where(area == 0, np.nan, area)
        return (north * east_c - east * north_c) / area, (east * north_r - north * east_r) / area

    def _slope(self, row: Array, column: Array, down: int, right: int) -> Pair:
        """Degrees a pixel along one axis; one-sided at an edge or at the limb."""
        ends = []
        for sign in (-1, 1):
            r = np.clip(row + sign * down, 0, self.lat.shape[0] - 1)
            c = np.clip(column + sign * right, 0, self.lat.shape[1] - 1)
            seen = np.isfinite(self.at(r, c)[0])
            ends.append((np.where(seen, r, row), np.where(seen, c, column)))
        (lat0, lon0), (lat1, lon1) = self.at(*ends[0]), self.at(*ends[1])
        span = np.maximum(ends[1][0] - ends[0][0] + ends[1][1] - ends[0][1], 1)
        return (lat1 - lat0) / span, wrapped(lon1 - lon0) / span


@dataclass(frozen=True, eq=False)
class Sites:
    """One row of unconnected pixels, one at each station."""

    station_ids: tuple[str, ...]
    lat: Floats
    lon: Floats

    def at(self, row: Array, column: Array) -> Pair:
        column = np.broadcast_arrays(row, column)[1]
        return self.lat[column], self.lon[column]

    def position(self, lat: Array, lon: Array) -> Pair:
        apart = np.hypot(lat[..., None] - self.lat, wrapped(lon[..., None] - self.lon))
        apart = np.nan_to_num(apart, nan=np.inf)
        found = np.where(apart.min(axis=-1) < 1e-3, 0.0, np.nan)
        return found, found + apart.argmin(axis=-1)


Placement: TypeAlias = Projection | Polynomial | Mesh | Sites
PLACEMENTS: dict[str, type[Placement]] = {
    kind.__name__: kind for kind in (Projection, Polynomial, Mesh, Sites)
}


@dataclass(frozen=True, eq=False)
class Grid:
    """Some rows and columns of a placed raster, in the order in which an image holds them."""

    placement: Placement
    rows: range
    columns: range

    @classmethod
    def whole(cls, placement: Placement, shape: tuple[int, ...]) -> Grid:
        """Every pixel, in the file's own order."""
        return cls(placement, range(shape[0]), range(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def satellite_lon(self) -> float | None:
        """The satellite's longitude, where the grid is its own view."""
        view = self.placement.satellite if isinstance(self.placement, Projection) else None
        return view[0] if view else None

    @property
    def station_ids(self) -> tuple[str, ...] | None:
        """The station of each column, for pixel series."""
        return self.placement.station_ids if isinstance(self.placement, Sites) else None

    @cached_property
    def key(self) -> str:
        """A digest that is equal for the same pixels, whatever format they came in."""
        rows, columns = (np.array([1, 3, 5]) * size // 6 for size in self.shape)
        probes = np.array(
            self.coordinates() if self.station_ids else self.at(rows[:, None], columns)
        )
        # Steps of 350 m, out of phase with round numbers, hide a format's rounding errors.
        steps = np.floor(np.nan_to_num(probes, nan=999) * 100 * np.pi + 0.37).astype(int)
        text = repr((self.shape, self.station_ids, steps.tolist()))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def at(self, row: Array, column: Array) -> Pair:
        """Latitude and longitude of pixels given by whole numbers; NaN off the disc."""
        return self.placement.at(
            self.rows.start + self.rows.step * row,
            self.columns.start + self.columns.step * column,
        )

    def coordinates(self, rows: slice = slice(None)) -> Pair:
        """Latitude and longitude of every pixel in some rows; NaN off the disc."""
        return self.at(np.arange(self.shape[0])[rows, None], np.arange(self.shape[1]))

    def locate(self, lat: ArrayLike, lon: ArrayLike) -> Pair:
        """Fractional row and column, with pixel centres at whole numbers; NaN outside."""
        lat, lon = np.broadcast_arrays(np.asarray(lat, float), np.asarray(lon, float))
        row, column = self.placement.position(lat.ravel(), lon.ravel())
        row = (row.reshape(lat.shape) - self.rows.start) / self.rows.step
        column = (column.reshape(lat.shape) - self.columns.start) / self.columns.step
        height, width = self.shape
        inside = (row >= -0.5) & (row < height - 0.5) & (column >= -0.5) & (column < width - 0.5)
        return np.where(inside, row, np.nan), np.where(inside, column, np.nan)

    def part(self, rows: slice, columns: slice) -> Grid:
        """The grid of `image[rows, columns]`."""
        kept = self.rows[rows], self.columns[columns]
        if isinstance(self.placement, Mesh):
            # Keep only the part, for a full disc's coordinates take 200 MB.
            index = np.ix_(*kept)
            mesh = Mesh(self.placement.lat[index], self.placement.lon[index])
            return Grid.whole(mesh, mesh.lat.shape)
        return Grid(self.placement, *kept)

    def save(self, path: Path) -> None:
        """Write a NumPy archive that `load` reads."""
        content: dict[str, Any] = {
            one.name: getattr(self.placement, one.name) for one in fields(self.placement)
        }
        axes = [(axis.start, axis.stop, axis.step) for axis in (self.rows, self.columns)]
        with replacing(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, kind=type(self.placement).__name__, axes=axes, **content)

    @classmethod
    def load(cls, path: Path) -> Grid:
        """Read what `save` wrote."""
        with np.load(path, allow_pickle=False) as archive:
            kind = PLACEMENTS[archive["kind"].item()]
            content = {one.name: _as_declared(archive[one.name], one.type) for one in fields(kind)}
            return cls(kind(**content), *(range(*axis) for axis in archive["axes"].tolist()))


def _as_declared(array: Array, annotation: object) -> Any:
    if array.ndim == 0:
        return array.item()
    return tuple(array.tolist()) if str(annotation).startswith("tuple") else array
