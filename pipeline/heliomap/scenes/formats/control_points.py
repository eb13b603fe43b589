"""The user's table of ground control points."""

from pathlib import Path

import numpy as np

from heliomap.cache import Cache
from heliomap.errors import InputError
from heliomap.geo.control_fit import ControlFit, ControlPoints, fit_points
from heliomap.geo.grid import Grid
from heliomap.geo.map_grid import Bounds
from heliomap.scenes.formats.window import SceneWindow, shared_window

_COLUMNS = {
    "column": ["col", "pixel_x", "image_x", "x", "sutun", "pixel", "sample"],
    "row": ["pixel_y", "image_y", "y", "satir", "line"],
    "lat": ["latitude", "enlem", "lat_deg", "latitude_deg"],
    "lon": ["longitude", "long", "lng", "boylam", "lon_deg", "longitude_deg"],
    "name": ["id", "point", "place", "ad", "nokta"],
}
NO_GEOREFERENCE = (
    "it does not say where its pixels lie (no CRS with coordinates, no latitudes and longitudes, "
    "no control points); if all scenes are so, set scenes.control_points to a table with the "
    "columns column, row, lat, lon"
)
_TABLES: Cache[tuple[ControlPoints, ControlFit]] = Cache(4)


def fit_table(table: Path) -> ControlFit:
    """The fit through a table's points."""
    return _fitted(table)[1]


def table_window(
    table: Path, path: str, shape: tuple[int, ...], bounds: Bounds | None
) -> SceneWindow:
    """The window of a raster that the table places."""
    points, fit = _fitted(table)

    def whole() -> Grid:
        outside = (np.abs(points.row - shape[0] / 2) > shape[0] / 2 + 1) | (
            np.abs(points.column - shape[1] / 2) > shape[1] / 2 + 1
        )
        # A single stray point is the fit's to name.
        if outside.sum() > max(1, len(outside) // 10):
            raise InputError(
                f"{table}: {outside.sum()} points, first {points.names[outside.argmax()]}, lie "
                f"outside {path}, which has {shape[1]} columns and {shape[0]} rows. Count both "
                "from 0 at the top left, and check that they are not swapped."
            )
        return Grid.whole(fit.placement, shape)

    return shared_window(path, (fit.placement, shape), whole, bounds)


def _fitted(table: Path) -> tuple[ControlPoints, ControlFit]:
    if not table.is_file():
        raise InputError(f"{table}: there is no such file. Correct scenes.control_points.")
    status = table.stat()

    def fit() -> tuple[ControlPoints, ControlFit]:
        points = _read_points(table)
        return points, fit_points(points)

    return _TABLES.get((table, status.st_size, status.st_mtime_ns), fit)


def _read_points(path: Path) -> ControlPoints:
    # Only runs with control points pay for importing pandas here.
    from heliomap.tables.cells import degrees, numbers
    from heliomap.tables.headers import key
    from heliomap.tables.reading import read_table

    table = read_table(path, _COLUMNS, optional=("name",))
    values = {axis: numbers(table, axis, -1, 50_000) for axis in ("row", "column")}
    values |= {axis: degrees(table, axis, axis) for axis in ("lat", "lon")}
    # A row with no number at all is a remark or a point not yet measured.
    used = ~np.isnan(list(values.values())).all(axis=0)
    for axis, limit in (("row", 50_000), ("column", 50_000), ("lat", 90), ("lon", 360)):
        if (wrong := used & ~(np.abs(values[axis]) <= limit)).any():
            raise InputError(
                f"{table.place(axis, int(wrong.argmax()))}: the value is missing or beyond "
                f"{limit:,}. Correct it, or remove the point."
            )
    names = [f"the point on line {line}" for line in table.lines]
    if "name" in table.cells:
        labels = zip(table.text("name"), table.lines, strict=True)
        names = [f"point {label} (line {line})" for label, line in labels]
    # `pixel` and `line` are GDAL's words, and GDAL counts from the first pixel's corner.
    shift = 0.5 if key(table.header.names[table.columns["column"]]) == "pixel" else 0.0
    row, column, lat, lon = (values[axis][used] for axis in ("row", "column", "lat", "lon"))
    kept = tuple(names[index] for index in np.flatnonzero(used))
    return ControlPoints(str(path), kept, row - shift, column - shift, lat, lon)
