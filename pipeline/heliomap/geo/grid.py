"""The grid of a scene: where its pixels lie on the Earth.

A `Grid` is a range of rows and columns of a *placement*. The placement is the way in which a file
ties its pixels to the Earth, and there are four kinds:

- `Projection`: a regular raster in a coordinate reference system.
- `Polynomial`: a fit to ground control points.
- `Mesh`: a latitude and a longitude for every pixel.
- `Sites`: separate pixels at stations.

Each kind has `at(row, column) -> (lat, lon)` and its inverse `position(lat, lon) -> (row, column)`.
Latitude and longitude are in degrees, pixel centres are at whole numbers, and the arguments
broadcast. The result is NaN where there is no answer, such as off the Earth's disc.

The class names and the field names of the four placements are part of the stored format.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.files import NPZ_LOCK, atomic_write
from heliomap.physics.sun import zenith_vector

Pair: TypeAlias = tuple[Floats, Floats]
"""Latitude and longitude, or row and column."""

_MAX_NEWTON_STEPS = 12
_MESH_STEPS = 4
_MESH_TREE_PIXELS = 100_000
"""A mesh is thinned to about this many pixels for the search of the nearest one."""
_SAME_SITE_DEGREES = 1e-3
"""A place this close to a station lies in that station's pixel."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Some rows and columns of a placement, in the order in which an image holds them."""

    placement: Placement
    rows: range
    columns: range

    @classmethod
    def whole(cls, placement: Placement, shape: tuple[int, ...]) -> Grid:
        """Make the grid of all pixels of a file, in the file's own order."""
        return cls(placement, range(shape[0]), range(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return len(self.rows), len(self.columns)

    @property
    def satellite_lon(self) -> float | None:
        """The satellite's longitude [degrees], if the grid is in a geostationary projection."""
        satellite = self.placement.satellite if isinstance(self.placement, Projection) else None
        return satellite[0] if satellite else None

    @property
    def station_ids(self) -> tuple[str, ...] | None:
        """The station of each column, if the grid is that of a pixel series."""
        return self.placement.station_ids if isinstance(self.placement, Sites) else None

    @cached_property
    def key(self) -> str:
        """A digest that is equal for the same pixels, whatever file format they came in.

        It hashes the shape and the coordinates of nine pixels, or of all stations.
        """
        rows, columns = (np.array([1, 3, 5]) * size // 6 for size in self.shape)
        probes = self.coordinates() if self.station_ids else self.at(rows[:, None], columns)
        # Steps of 350 m, out of phase with round numbers, hide the rounding errors of a format.
        steps = np.floor(np.nan_to_num(np.array(probes), nan=999) * 100 * np.pi + 0.37).astype(int)
        text = repr((self.shape, self.station_ids, steps.tolist()))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def at(self, row: Array, column: Array) -> Pair:
        """Return the latitude and longitude of pixels, given as whole numbers. NaN off the disc."""
        file_row = self.rows.start + self.rows.step * row
        file_column = self.columns.start + self.columns.step * column
        return self.placement.at(file_row, file_column)

    def coordinates(self, rows: slice = slice(None)) -> Pair:
        """Return the latitude and longitude of every pixel in some rows. NaN off the disc."""
        return self.at(np.arange(self.shape[0])[rows, None], np.arange(self.shape[1]))

    def locate(self, lat: ArrayLike, lon: ArrayLike) -> Pair:
        """Return the fractional row and column of places. NaN outside the grid."""
        lat, lon = np.broadcast_arrays(np.asarray(lat, float), np.asarray(lon, float))
        row, column = self.placement.position(lat.ravel(), lon.ravel())
        row = (row.reshape(lat.shape) - self.rows.start) / self.rows.step
        column = (column.reshape(lat.shape) - self.columns.start) / self.columns.step
        height, width = self.shape
        inside = (row >= -0.5) & (row < height - 0.5) & (column >= -0.5) & (column < width - 0.5)
        return _nan_unless(inside, row, column)

    def part(self, rows: slice, columns: slice) -> Grid:
        """Return the grid of `image[rows, columns]`."""
        ranges = self.rows[rows], self.columns[columns]
        if isinstance(self.placement, Mesh):
            # Keep only the part, because the coordinates of a full disc take 200 MB.
            index = np.ix_(*ranges)
            mesh = Mesh(self.placement.lat[index], self.placement.lon[index])
            return Grid.whole(mesh, mesh.lat.shape)
        return Grid(self.placement, *ranges)

    def save(self, path: Path) -> None:
        """Write the grid to a NumPy archive that `load` reads."""
        placement = self.placement
        content = {field.name: getattr(placement, field.name) for field in fields(placement)}
        axes = [(axis.start, axis.stop, axis.step) for axis in (self.rows, self.columns)]
        with atomic_write(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, kind=type(placement).__name__, axes=axes, **content)

    @classmethod
    def load(cls, path: Path) -> Grid:
        """Read a grid that `save` wrote."""
        with NPZ_LOCK, np.load(path, allow_pickle=False) as archive:
            kind = PLACEMENTS[archive["kind"].item()]
            values = [_restore_type(archive[field.name], field.type) for field in fields(kind)]
            return cls(kind(*values), *(range(*axis) for axis in archive["axes"].tolist()))


def _restore_type(array: Array, annotation: object) -> Any:
    """Turn an array from an archive back into the scalar, tuple or array that was saved."""
    if array.ndim == 0:
        return array.item()
    return tuple(array.tolist()) if str(annotation).startswith("tuple") else array


@dataclass(frozen=True, eq=False)
class Projection:
    """The placement of a regular raster in a coordinate reference system (CRS)."""

    crs: str
    transform: tuple[float, ...]
    """(a, b, c, d, e, f): x = a·column + b·row + c and y = d·column + e·row + f, at centres."""
    centre_x: float = 0.0
    """The x of the raster's middle. In a geographic CRS it tells whether longitudes run from -180
    to 180, from 0 to 360, or otherwise."""

    @classmethod
    def from_corner(cls, crs: str, transform: Sequence[float], width: int) -> Self:
        """Convert a transform that counts from the corner of the first pixel, as GDAL's does."""
        a, b, c, d, e, f = transform
        return cls(crs, (a, b, c + (a + b) / 2, d, e, f + (d + e) / 2), c + a * width / 2)

    def at(self, row: Array, column: Array) -> Pair:
        """Return the latitude and longitude of pixels."""
        a, b, c, d, e, f = self.transform
        return to_lat_lon(self.crs, a * column + b * row + c, d * column + e * row + f)

    def position(self, lat: Array, lon: Array) -> Pair:
        """Return the fractional row and column of places."""
        a, b, c, d, e, f = self.transform
        x, y = _finite_or_nan(*_transformer(self.crs).transform(lon, lat, direction="INVERSE"))
        if _parse_crs(self.crs).is_geographic:
            x = wrap_lon(x, self.centre_x)
        determinant = a * e - b * d
        return (a * (y - f) - d * (x - c)) / determinant, (e * (x - c) - b * (y - f)) / determinant

    @cached_property
    def satellite(self) -> tuple[float, float] | None:
        """The satellite's longitude [degrees] and height [m], if the CRS is geostationary."""
        crs = _parse_crs(self.crs)
        operation = (crs.source_crs if crs.is_bound else crs).coordinate_operation
        if operation is None or "geostationary" not in operation.method_name.lower():
            return None
        values = {parameter.name.lower(): float(parameter.value) for parameter in operation.params}
        return values["longitude of natural origin"], values["satellite height"]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A placement with row and column as polynomials of the place, fitted to control points."""

    origin: tuple[float, ...]
    """The latitude and longitude from which the polynomials count [degrees]."""
    coefficients: Floats
    """(term, 2): the factors of the `monomials`, for the row and for the column."""

    def at(self, row: Array, column: Array) -> Pair:
        """Return the latitude and longitude of pixels.

        Newton's method inverts the polynomials, so that `at` and `position` are exact inverses.
        """
        row, column = np.broadcast_arrays(row, column)
        north, east = np.zeros(row.shape), np.zeros(row.shape)
        step = 1e-5  # For the finite differences [degrees].
        with np.errstate(all="ignore"):
            for _ in range(_MAX_NEWTON_STEPS):
                # r and c are the row and column of the present estimate.
                r, c = self._evaluate(north, east)
                missed = np.hypot(row - r, column - c) > 1e-4
                if not missed.any():
                    break
                r_north, c_north = self._evaluate(north + step, east)
                r_east, c_east = self._evaluate(north, east + step)
                det = ((r_north - r) * (c_east - c) - (r_east - r) * (c_north - c)) / step
                north = north + ((row - r) * (c_east - c) - (column - c) * (r_east - r)) / det
                east = east + ((column - c) * (r_north - r) - (row - r) * (c_north - c)) / det
        lat = north + self.origin[0]
        lat = np.where(missed | (np.abs(lat) > 90), np.nan, lat)
        return _finite_or_nan(lat, wrap_lon(east + self.origin[1]))

    def position(self, lat: Array, lon: Array) -> Pair:
        """Return the fractional row and column of places."""
        row, column = self._evaluate(lat - self.origin[0], wrap_lon(lon - self.origin[1]))
        # Far from its points a polynomial folds back, and would put another continent in view.
        leads_back = np.abs(self.at(row, column)[0] - lat) < 0.01
        return _nan_unless(leads_back, row, column)

    def _evaluate(self, north: Array, east: Array) -> Pair:
        """Return the row and column at some degrees north and east of the origin."""
        result = monomials(north, east, len(self.coefficients)) @ self.coefficients
        return result[..., 0], result[..., 1]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A placement that lists the latitude and longitude of every pixel, as (row, column) arrays."""

    lat: Floats
    lon: Floats

    def at(self, row: Array, column: Array) -> Pair:
        """Return the latitude and longitude of pixels, which must be given as whole numbers."""
        lat, lon = self.lat[row, column].astype(float), self.lon[row, column].astype(float)
        return _finite_or_nan(np.where(np.abs(lat) <= 90, lat, np.nan), wrap_lon(lon))

    def position(self, lat: Array, lon: Array) -> Pair:
        """Return the fractional row and column of places.

        Start at the nearest pixel of a thinned mesh, and step along the mesh's local axes.
        """
        from scipy.spatial import cKDTree

        height, width = self.lat.shape
        stride = max(1, round((self.lat.size / _MESH_TREE_PIXELS) ** 0.5))
        rows, columns = np.mgrid[:height:stride, :width:stride]
        on_disc = np.isfinite(self.at(rows, columns)[0])
        rows, columns = rows[on_disc], columns[on_disc]
        tree = cKDTree(zenith_vector(*self.at(rows, columns)).T)
        nearest = tree.query(np.moveaxis(np.nan_to_num(zenith_vector(lat, lon)), 0, -1))[1]
        row, column = rows[nearest], columns[nearest]
        for _ in range(_MESH_STEPS):
            down, right = self._offset(row, column, lat, lon)
            next_row = np.rint(row + np.nan_to_num(down))
            next_column = np.rint(column + np.nan_to_num(right))
            row, column = self._move(row, column, next_row, next_column)
        down, right = self._offset(row, column, lat, lon)
        arrived = np.maximum(np.abs(down), np.abs(right)) < 1
        return _nan_unless(arrived, row + down, column + right)

    def _move(self, row: Array, column: Array, to_row: Array, to_column: Array) -> Pair:
        """Go to other pixels, but stop at the edge of the mesh. Stay if they are off the disc."""
        to_row = np.clip(to_row, 0, self.lat.shape[0] - 1).astype(int)
        to_column = np.clip(to_column, 0, self.lat.shape[1] - 1).astype(int)
        on_disc = np.isfinite(self.at(to_row, to_column)[0])
        return np.where(on_disc, to_row, row), np.where(on_disc, to_column, column)

    def _offset(self, row: Array, column: Array, lat: Array, lon: Array) -> Pair:
        """Return the rows and columns from a pixel to a place, if the mesh were linear there."""
        pixel_lat, pixel_lon = self.at(row, column)
        north_r, east_r = self._slope(row, column, down=1, right=0)
        north_c, east_c = self._slope(row, column, down=0, right=1)
        north, east = lat - pixel_lat, wrap_lon(lon - pixel_lon)
        det = north_r * east_c - north_c * east_r
        det = np.where(det == 0, np.nan, det)
        return (north * east_c - east * north_c) / det, (east * north_r - north * east_r) / det

    def _slope(self, row: Array, column: Array, down: int, right: int) -> Pair:
        """Return the change of latitude and longitude along one axis [degrees per pixel].

        The difference is central, but one-sided at the edge of the mesh or of the disc.
        """
        row0, column0 = self._move(row, column, row - down, column - right)
        row1, column1 = self._move(row, column, row + down, column + right)
        (lat0, lon0), (lat1, lon1) = self.at(row0, column0), self.at(row1, column1)
        pixels = np.maximum(row1 - row0 + column1 - column0, 1)
        return (lat1 - lat0) / pixels, wrap_lon(lon1 - lon0) / pixels


@dataclass(frozen=True, eq=False)
class Sites:
    """The placement of a pixel series: one row of separate pixels, with one at each station."""

    station_ids: tuple[str, ...]
    lat: Floats
    lon: Floats

    def at(self, row: Array, column: Array) -> Pair:
        """Return the latitude and longitude of the stations in some columns."""
        column = np.broadcast_arrays(row, column)[1]
        return self.lat[column], self.lon[column]

    def position(self, lat: Array, lon: Array) -> Pair:
        """Return row 0 and the column of the station at each place. NaN away from the stations."""
        distance = np.hypot(lat[..., None] - self.lat, wrap_lon(lon[..., None] - self.lon))
        distance = np.nan_to_num(distance, nan=np.inf)
        row = np.where(distance.min(axis=-1) < _SAME_SITE_DEGREES, 0.0, np.nan)
        return row, row + distance.argmin(axis=-1)


Placement: TypeAlias = Projection | Polynomial | Mesh | Sites
PLACEMENTS: dict[str, type[Placement]] = {kind.__name__: kind for kind in get_args(Placement)}
"""The kinds of placement, by the name under which they are stored."""


def wrap_lon(lon: Array, centre: float = 0.0) -> Floats:
    """Shift longitudes by whole turns, so that they lie within 180 degrees of `centre`."""
    return np.asarray(lon - 360 * np.round((lon - centre) / 360))


def to_lat_lon(crs: str, x: Array, y: Array) -> Pair:
    """Convert points in any CRS to latitude and longitude. NaN where they are not on the Earth."""
    lon, lat = _finite_or_nan(*_transformer(crs).transform(x, y))
    return lat, wrap_lon(lon)


def monomials(u: Array, v: Array, count: int) -> Floats:
    """Return the first `count` of the terms 1, u, v, u², uv, v², u³ ... v³, on a new last axis."""
    powers = [(degree - j, j) for degree in range(4) for j in range(degree + 1)][:count]
    return np.stack([u**i * v**j for i, j in powers], axis=-1)


def _nan_unless(valid: Array, first: Array, second: Array) -> Pair:
    return np.where(valid, first, np.nan), np.where(valid, second, np.nan)


def _finite_or_nan(first: Array, second: Array) -> Pair:
    """Set both coordinates to NaN where either is not finite."""
    return _nan_unless(np.isfinite(first) & np.isfinite(second), first, second)


@lru_cache(maxsize=32)
def _parse_crs(crs: str) -> Any:
    from pyproj import CRS

    return CRS(crs)


@lru_cache(maxsize=32)
def _transformer(crs: str) -> Any:
    """Return pyproj's transformer from a CRS to longitude and latitude."""
    from pyproj import Transformer

    return Transformer.from_crs(_parse_crs(crs), "EPSG:4326", always_xy=True)
