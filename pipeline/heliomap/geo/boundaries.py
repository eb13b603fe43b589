"""How much of each map cell lies in each region.

The user's provinces or other regions, read from GeoJSON.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, HasFindings
from heliomap.geo.map_grid import Bounds, MapGrid
from heliomap.tables.decoding import read_text

_ROUNDING = 1e-9


@dataclass(frozen=True)
class CellWeights:
    """One entry for each pair of a region and a cell that overlap."""

    names: tuple[str, ...]
    region: Array
    cell: Array
    """Index into the flattened map."""
    share: Floats
    """The overlap's share of the whole region's area on the sphere."""

    def covered(self, values: Array) -> Floats:
        """The share of each region's area in which a map has a value."""
        return self._sum(np.isfinite(np.ravel(values)[self.cell]))

    def mean(self, values: Array) -> Floats:
        """Each region's area-weighted mean of the values that it has; NaN if it has none."""
        inside = np.ravel(values)[self.cell]
        with np.errstate(invalid="ignore"):
            return self._sum(np.where(np.isfinite(inside), inside, 0)) / self.covered(values)

    def _sum(self, entries: Array) -> Floats:
        return np.asarray(np.bincount(self.region, self.share * entries, len(self.names)), float)


def weigh_cells(names: tuple[str, ...], shapes: Sequence[Any], grid: MapGrid) -> CellWeights:
    """The exact overlaps of polygons in longitude and latitude with a grid."""
    frame = shapely.box(*grid.bounds)
    edges = grid.south + np.arange(grid.shape[0] + 1) * grid.resolution
    cell_area = np.diff(np.sin(np.radians(edges))) * grid.resolution
    cells, shares = [], []
    for shape in shapes:
        rows, columns, fractions = _overlaps(shape, grid)
        areas = fractions * cell_area[rows]
        outside = 0 if frame.contains(shape) else _area_on_sphere(shape.difference(frame))
        cells.append(rows * grid.shape[1] + columns)
        shares.append(areas / (areas.sum() + outside))
    region = np.repeat(np.arange(len(names)), [len(one) for one in cells])
    return CellWeights(names, region, np.concatenate(cells), np.concatenate(shares))


def _area_on_sphere(shape: Any) -> float:
    def equal_area(points: Floats) -> Floats:
        return np.column_stack([points[:, 0], np.sin(np.radians(points[:, 1]))])

    return float(shapely.transform(shapely.segmentize(shape, 0.25), equal_area).area)


def _overlaps(shape: Any, grid: MapGrid) -> tuple[Array, Array, Floats]:
    """Rows, columns and covered fractions of the cells that a polygon reaches.

    By Green's theorem, each piece of the outline adds its height to all that lies east of it.
    That is exact, and far quicker than intersecting the polygon with every cell.
    """
    starts, ends = _split_at_cell_edges(*_edges(shape, grid))
    middle = np.clip((starts + ends) / 2, 0, grid.shape[::-1])
    height = (starts - ends)[:, 1] * ((middle[:, 1] > 0) & (middle[:, 1] < grid.shape[0]))
    cell = middle.astype(np.intp)
    corner = cell.min(axis=0)
    column, row = (cell - corner).T
    steps = np.zeros((row.max() + 1, column.max() + 2))
    west_part = middle[:, 0] - cell[:, 0]
    np.add.at(steps, (row, column), height * (1 - west_part))
    np.add.at(steps, (row, column + 1), height * west_part)
    fractions = steps.cumsum(axis=1)
    rows, columns = np.nonzero(fractions > _ROUNDING)
    return rows + corner[1], columns + corner[0], fractions[rows, columns]


def _edges(shape: Any, grid: MapGrid) -> tuple[Floats, Floats]:
    """Where each edge starts and ends, in cells, with the inside on its left."""
    rings = []
    for polygon in shapely.get_parts(shape):
        for number, ring in enumerate(shapely.get_rings(polygon)):
            points = (shapely.get_coordinates(ring) - (grid.west, grid.south)) / grid.resolution
            rings.append(points if ring.is_ccw == (number == 0) else points[::-1])
    return np.vstack([ring[:-1] for ring in rings]), np.vstack([ring[1:] for ring in rings])


def _split_at_cell_edges(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    every = np.arange(len(starts))
    owners, cuts = [every, every], [np.zeros(len(every)), np.ones(len(every))]
    for start, end in zip(starts.T, ends.T, strict=True):
        first = np.floor(np.minimum(start, end)) + 1
        count = np.maximum(np.ceil(np.maximum(start, end)) - first, 0).astype(np.intp)
        owner = np.repeat(every, count)
        line = first[owner] + np.arange(len(owner)) - (count.cumsum() - count)[owner]
        owners.append(owner)
        cuts.append((line - start[owner]) / (end - start)[owner])
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    points = starts[owner] + cut[:, None] * (ends - starts)[owner]
    same_edge = owner[1:] == owner[:-1]
    return points[:-1][same_edge], points[1:][same_edge]


MAX_BOUNDARY_BYTES = 200_000_000

_CONVERT = "`ogr2ogr -f GeoJSON -t_srs EPSG:4326 regions.geojson FILE` converts a file."


@dataclass(frozen=True)
class Boundaries(HasFindings):
    """Named shapely polygons in longitude and latitude, in the order of their file."""

    names: tuple[str, ...]
    shapes: tuple[Any, ...]
    findings: tuple[Finding, ...] = ()

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north of all regions together."""
        west, south, east, north = zip(*(shape.bounds for shape in self.shapes), strict=True)
        return min(west), min(south), max(east), max(north)

    def cell_weights(self, grid: MapGrid) -> "CellWeights":
        """Each region's area weights on a grid."""

        return weigh_cells(self.names, self.shapes, grid)

    def mask(self, grid: MapGrid) -> Array:
        """True in every cell that a region reaches, so that masking changes no regional mean."""
        inside = np.zeros(grid.shape, bool)
        inside.flat[self.cell_weights(grid).cell] = True
        return inside

    def covers(self, bounds: Bounds, shape: tuple[int, int]) -> Array:
        """Which dots of a picture of these bounds a region touches, south first."""
        import shapely
        from rasterio.features import rasterize
        from rasterio.transform import Affine

        west, south, east, north = bounds
        across, up = (east - west) / shape[1], (north - south) / shape[0]
        simple = shapely.simplify(self.shapes, up / 4, preserve_topology=False)
        shapes = [one for one in simple if not one.is_empty] or self.shapes
        place = Affine(across, 0, west, 0, up, south)
        touched = rasterize(shapes, shape, transform=place, all_touched=True, dtype="uint8")
        return np.asarray(touched, bool)

    def outlines(self, tolerance: float) -> list[Floats]:
        """Every ring as (lon, lat) points, without detail finer than `tolerance` degrees."""
        import shapely

        rings = shapely.get_rings(shapely.get_parts(self.shapes))
        simple = shapely.simplify(rings, tolerance, preserve_topology=False)
        return [shapely.get_coordinates(ring) for ring in simple]


def read_boundaries(path: Path, name_property: str = "name") -> Boundaries:
    """The polygons of a GeoJSON file. Features that share a name are one region."""
    import shapely

    document = _document(path)
    parts: dict[str, list[Any]] = {}
    without_area = 0
    features = document["features"] if document["type"] == "FeatureCollection" else [document]
    for number, feature in enumerate(features, 1):
        place = f"{path}, feature {number}"
        if (area := _area(feature, place)).is_empty:
            without_area += 1
            continue
        # A national outline often comes as one shape with no properties at all.
        anonymous = len(features) == 1 and not feature.get("properties")
        name = path.stem if anonymous else _name(feature, name_property, place)
        parts.setdefault(name, []).append(area)
    if not parts:
        raise InputError(f"{path}: it holds no polygon. Export areas, not lines or points.")
    warnings = []
    if without_area:
        warnings.append(
            Code.REGION_FEATURES.warning(
                f"{path.name}: {without_area} features are no polygons and were left out.",
                file=str(path),
            )
        )
    if shared := [name for name, areas in parts.items() if len(areas) > 1]:
        warnings.append(
            Code.REGION_FEATURES.warning(
                f"{path.name}: features that share a name count as one region "
                f"({', '.join(shared[:5])}{', …' * (len(shared) > 5)}). If they are different "
                "places, set region.name_property to a property that tells them apart.",
                file=str(path),
            )
        )
    shapes = [shapely.union_all(areas) if len(areas) > 1 else areas[0] for areas in parts.values()]
    return Boundaries(tuple(parts), _in_degrees(shapes, document, path), tuple(warnings))


def _document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Correct region.boundaries.")
    if path.stat().st_size > MAX_BOUNDARY_BYTES:
        raise InputError(
            f"{path}: a boundary file is at most {MAX_BOUNDARY_BYTES // 10**6} MB. "
            "Thin it out, for example with `ogr2ogr -simplify 0.001`."
        )
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip"):
        raise InputError(f"{path}: region.boundaries must be GeoJSON. {_CONVERT}")
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid GeoJSON ({error}). {_CONVERT}") from None
    kind = document.get("type") if isinstance(document, dict) else None
    if kind in (None, "Topology") or (
        kind == "FeatureCollection" and not isinstance(document.get("features"), list)
    ):
        raise InputError(f"{path}: this is JSON, but it has no GeoJSON features. {_CONVERT}")
    return dict(document)


def _area(feature: Any, place: str) -> Any:
    """A feature's polygons, with the self-crossings that real borders have mended."""
    import shapely

    try:
        geometry = feature.get("geometry", feature)
        whole = shapely.geometry.shape(geometry) if geometry else shapely.Polygon()
        pieces = shapely.make_valid(shapely.get_parts(shapely.force_2d(whole)))
        pieces = shapely.get_parts(shapely.get_parts(pieces))
        return shapely.union_all(pieces[shapely.area(pieces) > 0])
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as why:
        raise InputError(
            f"{place}: its geometry cannot be read ({why}). Mend it in GIS software."
        ) from None


def _name(feature: dict[str, Any], name_property: str, place: str) -> str:
    properties = feature.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    for key in (name_property, name_property.upper(), name_property.capitalize()):
        if properties.get(key) is not None and (name := str(properties[key]).strip()):
            return name
    offered = ", ".join(f"{key} ({value})" for key, value in properties.items() if value)
    raise InputError(
        f"{place}: it has no {name_property!r} to name it. Fill that in, or set "
        f"region.name_property to one of its properties: {offered[:400] or 'it has none'}."
    )


def _in_degrees(shapes: list[Any], document: dict[str, Any], path: Path) -> tuple[Any, ...]:
    """GeoJSON is in degrees by its standard, but GIS software still writes the older `crs` key."""
    import shapely

    if document.get("crs"):
        import pyproj

        try:
            name = document["crs"]["properties"]["name"]
            to_degrees = pyproj.Transformer.from_crs(name, "OGC:CRS84", always_xy=True).transform
        except (LookupError, TypeError, pyproj.exceptions.ProjError):
            raise InputError(f"{path}: its crs {document['crs']} is unknown. {_CONVERT}") from None
        shapes = shapely.transform(shapes, lambda points: np.column_stack(to_degrees(*points.T)))
    west, south, east, north = shapely.total_bounds(shapes)
    if not (west >= -180.01 and east <= 180.01 and south >= -90.01 and north <= 90.01):
        raise InputError(
            f"{path}: its coordinates run from ({west:g}, {south:g}) to ({east:g}, {north:g}), "
            f"which are not longitude and latitude in degrees. {_CONVERT}"
        )
    return tuple(shapes)
