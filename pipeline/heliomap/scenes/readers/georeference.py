"""Where a raster's pixels lie, and which of them cover the region.

The module has three parts, which the readers share:

- the window: the part of a raster over the region, turned north up and west left;
- coordinate systems that are given outside the scene's file, by `scenes.crs` or a `.prj` file;
- ground control points, which place a raster by a polynomial. They come from the scene's file or
  from the table `scenes.control_points`.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, HasFindings
from heliomap.geo.grid import Grid, Mesh, Polynomial, monomials, wrap_lon
from heliomap.geo.map_grid import Bounds
from heliomap.scenes import zips
from heliomap.scenes.scene import UnusableSceneError

NO_CRS = (
    "it does not say where its pixels lie, as its coordinates have no system; if all scenes are "
    'so, set scenes.crs ("EPSG:4326" for degrees of longitude and latitude), or else '
    "scenes.control_points"
)
NO_GEOREFERENCE = (
    "it does not say where its pixels lie (no CRS with coordinates, no latitudes and longitudes, "
    "no control points); if all scenes are so, set scenes.control_points to a table with the "
    "columns column, row, lat, lon"
)

# The window

MAX_WINDOW_PIXELS = 130_000_000
"""The largest window that is read. A whole disc of 11,136 pixels a side fits."""
_MAX_SIDE = 50_000
"""No imager makes a raster with a longer side [pixels]."""
_MARGIN = 2
"""The pixels that a window has beyond the region, on each side."""


@dataclass(frozen=True)
class SceneWindow:
    """The rows and columns to read from a file, and their grid once they are upright."""

    rows: slice
    columns: slice
    steps: tuple[int, int]
    """For the rows and for the columns: -1 if their order must be reversed, else 1."""
    grid: Grid

    def upright(self, values: Array) -> Array:
        """Return a view of `file[rows, columns]` that is north up and west left, like `grid`."""
        return values[..., :: self.steps[0], :: self.steps[1]]

    def select_rows(self, row_values: Array) -> Array:
        """From a value for each row of the file, select those of the window, north first."""
        return row_values[self.rows][:: self.steps[0]]


# A mesh holds two numbers for each pixel, and any other placement next to nothing.
_WINDOWS: Cache[SceneWindow] = Cache(
    64, lambda window: 8 if isinstance(window.grid.placement, Mesh) else 1
)


def shared_window(
    path: str, grid_key: Hashable, make_grid: Callable[[], Grid], bounds: Bounds | None
) -> SceneWindow:
    """Call `find_window` once for all files on the same grid.

    `grid_key` identifies the whole grid, including its size. `make_grid` is called only for a key
    that is not in the cache.
    """
    return _WINDOWS.get((grid_key, bounds), lambda: find_window(path, make_grid(), bounds))


def find_window(path: str, file_grid: Grid, bounds: Bounds | None) -> SceneWindow:
    """Find the window of a file's grid that holds `bounds` and a margin; all without bounds."""
    check_size(path, file_grid.shape)
    rows, columns = (slice(0, size) for size in file_grid.shape)
    if bounds is not None:
        rows, columns = _slices_over(path, file_grid, bounds)
    pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
    if pixels > MAX_WINDOW_PIXELS:
        raise InputError(
            f"{path}: the region holds {pixels:,} pixels, and the limit is "
            f"{MAX_WINDOW_PIXELS:,}. Set smaller region.bounds."
        )
    grid = file_grid.part(rows, columns)
    lat, lon = _sample_coordinates(grid)
    row_step = -1 if np.nansum(np.diff(lat, axis=0)) > 0 else 1
    column_step = -1 if np.nansum(wrap_lon(np.diff(lon, axis=1))) < 0 else 1
    upright = grid.part(slice(None, None, row_step), slice(None, None, column_step))
    return SceneWindow(rows, columns, (row_step, column_step), upright)


def check_size(path: str, shape: tuple[int, ...]) -> None:
    """Refuse a raster that no imager makes, before any memory is spent on it."""
    if max(shape) > _MAX_SIDE:
        raise InputError(
            f"{path}: the raster is {shape[1]:,} x {shape[0]:,} pixels, and the limit is "
            f"{_MAX_SIDE:,} a side. Crop or coarsen it."
        )


def _sample_coordinates(grid: Grid) -> tuple[Array, Array]:
    """Return the latitudes and longitudes of up to 33 by 33 pixels, spread over the grid."""
    rows, columns = (np.unique(np.linspace(0, size - 1, 33).astype(int)) for size in grid.shape)
    lat, lon = grid.at(rows[:, None], columns)
    if np.isnan(lat).all():
        raise UnusableSceneError("its georeference puts no pixel on the Earth")
    return lat, lon


def _slices_over(path: str, grid: Grid, bounds: Bounds) -> tuple[slice, slice]:
    """Return the rows and the columns of the grid that cover the region, with the margin."""
    footprint = _sample_coordinates(grid)
    # The overlap ends at the region's edge, at the limb, or at the raster's edge. Points spread
    # over the region find the first two, and the raster's outermost pixels find the third.
    west, south, east, north = bounds
    row, column = grid.locate(np.linspace(south, north, 101)[:, None], np.linspace(west, east, 101))
    edge_row, edge_column = _edge_pixels(*grid.shape)
    lat, lon = grid.at(edge_row, edge_column)
    inside = (lat >= south) & (lat <= north) & ((lon - west) % 360 <= east - west)
    rows = np.concatenate([row[np.isfinite(row)], edge_row[inside]])
    columns = np.concatenate([column[np.isfinite(column)], edge_column[inside]])
    if not rows.size:
        lat, lon = footprint
        raise InputError(
            f"{path}: the scene covers about [{np.nanmin(lon):.1f}, {np.nanmin(lat):.1f}, "
            f"{np.nanmax(lon):.1f}, {np.nanmax(lat):.1f}], and [{west:g}, {south:g}, {east:g}, "
            f"{north:g}] lies beside it. Give region.bounds as west, south, east, north in "
            "degrees, or leave them out to map all that the scenes cover."
        )
    return _slice_around(rows, grid.shape[0]), _slice_around(columns, grid.shape[1])


def _edge_pixels(height: int, width: int) -> tuple[Array, Array]:
    """Return the rows and the columns of the pixels on the left, right, top and bottom edge."""
    down, across = np.arange(height), np.arange(width)
    rows = np.concatenate([down, down, np.repeat([0, height - 1], width)])
    columns = np.concatenate([np.repeat([0, width - 1], height), across, across])
    return rows, columns


def _slice_around(positions: Array, size: int) -> slice:
    """Return the slice of an axis that holds these fractional positions and the margin."""
    # The hundredth keeps bounds that fall on a pixel's centre from depending on rounding.
    first = int(np.floor(positions.min() + 0.01))
    last = int(np.ceil(positions.max() - 0.01))
    return slice(max(first - _MARGIN, 0), min(last + _MARGIN + 1, size))


# Coordinate systems outside the scene's file

_MAX_PRJ_BYTES = 100_000


def settings_wkt(crs: str | None) -> str | None:
    """Return `scenes.crs` as WKT; None if it is not set."""
    if crs and not _as_wkt(crs):
        raise InputError(
            f"scenes.crs = {crs[:80]!r} is no system of coordinates on the Earth. Write a code "
            'such as "EPSG:4326", a PROJ string or WKT.'
        )
    return _as_wkt(crs) if crs else None


def sidecar_wkt(path: str) -> str | None:
    """Return the WKT of a raster's `.prj` file, which GDAL does not read for pictures."""
    names = [stem + end for stem in (path.rpartition(".")[0], path) for end in (".prj", ".PRJ")]
    zipped_sidecars = zips.list_sidecars(path) if zips.is_member(path) else []
    for name in names:
        try:
            if name in zipped_sidecars:
                content = zips.read_member(name)[:_MAX_PRJ_BYTES]
            else:
                with Path(name).open("rb") as stream:
                    content = stream.read(_MAX_PRJ_BYTES)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise UnusableSceneError(f"{name} is unreadable: {error.strerror}") from None
        encoding = "utf-16" if b"\0" in content else "utf-8-sig"
        return _as_wkt(content.decode(encoding, "replace").strip())
    return None


def check_degrees(path: str, latitude: float) -> None:
    """Refuse metres that are labelled as degrees, which would be wrapped round the globe."""
    if abs(latitude) > 90:
        raise InputError(
            f"{path}: its system is one of degrees, but its middle lies at y = {latitude:g}. Set "
            "scenes.crs to the projection that the coordinates are in, or correct the file's."
        )


@lru_cache(maxsize=8)
def _as_wkt(text: str) -> str | None:
    """Convert any text that PROJ takes to WKT; None if it is no system on the Earth."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS(text)
    except CRSError:
        return None
    return crs.to_wkt() if crs.is_projected or crs.is_geographic else None


# The fit through ground control points

_MIN_POINTS, _MAX_POINTS = 4, 10_000
_MAX_RMS_PIXELS = 5.0
"""A fit with a larger rms error [pixels] stops the run."""
_ORDER_BY_TERMS = {3: "first", 6: "second", 10: "third"}
"""The polynomials that are tried, by their number of terms."""


@dataclass(frozen=True)
class ControlPoints:
    """Pixels of known latitude and longitude [°], with pixel centres at whole numbers."""

    source: str
    """The file that the points come from."""
    names: tuple[str, ...]
    """What messages call each point."""
    row: Floats
    column: Floats
    lat: Floats
    lon: Floats


@dataclass(frozen=True)
class ControlFit(HasFindings):
    """A polynomial through control points, with a note on its error and warnings of outliers."""

    placement: Polynomial
    findings: tuple[Finding, ...]


def fit_control_points(points: ControlPoints) -> ControlFit:
    """Fit row and column as polynomials of latitude and longitude.

    Of the orders 1 to 3, the one is taken that best predicts each point from the others. A point
    far off the fit of the others is left out, and named in a warning.
    """
    if not _MIN_POINTS <= len(points.names) <= _MAX_POINTS:
        raise InputError(
            f"{points.source}: there are {len(points.names):,} control points. Give {_MIN_POINTS} "
            f"to {_MAX_POINTS:,}; about 20, spread over the whole picture, is good."
        )
    # The origin takes the longitude of a point: a mean of two could lie across the date line.
    origin = float(np.median(points.lat)), float(np.sort(points.lon)[len(points.lon) // 2])
    terms = monomials(
        points.lat - origin[0], wrap_lon(points.lon - origin[1]), max(_ORDER_BY_TERMS)
    )
    pixels = np.stack([points.row, points.column], axis=1)
    if not np.isfinite(terms).all() or _is_line(terms[:, 1:3]) or _is_line(pixels):
        raise InputError(
            f"{points.source}: the control points lie on one line, or off the Earth. Add points "
            "near the corners of the picture."
        )
    kept = _find_inliers(terms, pixels)
    coefficients, _ = _best_fit(terms[kept], pixels[kept])
    errors = _fit_errors(terms, pixels, coefficients)
    rms = _rms(errors[kept])
    if rms > _MAX_RMS_PIXELS:
        worst = ", ".join(points.names[index] for index in np.argsort(-errors)[:3])
        raise InputError(
            f"{points.source}: the control points miss their best fit by {rms:.1f} pixels rms, and "
            f"the limit is {_MAX_RMS_PIXELS:g}. Check {worst} first, and add more points."
        )
    note = Code.CONTROL_FIT.note(
        f"{points.source}: {kept.sum()} control points fit a {_ORDER_BY_TERMS[len(coefficients)]}"
        f"-order polynomial with an rms error of {rms:.2f} pixels.",
        file=points.source,
    )
    warnings = [
        Code.CONTROL_OUTLIER.warning(
            f"{points.source}: {points.names[index]} is {errors[index]:.1f} pixels off the fit of "
            "the other control points and was left out. Correct or remove it.",
            file=points.source,
            place=points.names[index],
        )
        for index in np.flatnonzero(~kept)
    ]
    return ControlFit(Polynomial(origin, coefficients), (note, *warnings))


def _find_inliers(terms: Floats, pixels: Floats) -> Array:
    """Mark the points that agree with the fit of a core of well-fitting points.

    The core is what is left when the worst fifth of the points, at most 10, is dropped. Testing
    one point at a time against all others would let two wrong points hide each other.
    """
    core = np.arange(len(terms))
    for _ in range(min(len(core) // 5, 10)):
        # Of the 8 worst points, drop the one without which the others fit best.
        suspects = np.argsort(-_best_fit(terms[core], pixels[core])[1])[:8]
        trials = [np.delete(core, suspect) for suspect in suspects]
        core = min(trials, key=lambda trial: _rms(_best_fit(terms[trial], pixels[trial])[1]))
    coefficients, errors = _best_fit(terms[core], pixels[core])
    design = terms[:, : len(coefficients)]
    # A point may be off by 4 times the core's rms error, and always by 3 pixels. The core's fit is
    # less sure at a point that lies beyond it, so the leverage widens this, up to three times.
    leverage = np.sum((design @ np.linalg.pinv(design[core])) ** 2, axis=1)
    tolerance = np.maximum(3.0, 4 * _rms(errors) * np.sqrt(1 + np.minimum(leverage, 8)))
    return np.asarray(_fit_errors(terms, pixels, coefficients) <= tolerance)


def _best_fit(terms: Floats, pixels: Floats) -> tuple[Floats, Floats]:
    """Fit each order that the points allow, and choose by the leave-one-out error.

    `terms` is (point, term) and `pixels` is (point, 2). Returns the coefficients (term, 2), and
    how far each point lies from the fit of the others [pixels].
    """
    fits = []
    for count in _ORDER_BY_TERMS:
        design = terms[:, :count]
        # An order above the first needs two points to spare, and points that fix every term.
        if count > 3 and (len(design) < count + 2 or np.linalg.matrix_rank(design) < count):
            break
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ pixels
        leverage = np.einsum("ij,ji->i", design, inverse)
        errors = _fit_errors(terms, pixels, coefficients) / np.maximum(1 - leverage, 1e-12)
        fits.append((coefficients, errors))
    # A higher order goes further wrong beyond the points, so it must be 3 % better for each term.
    return min(fits, key=lambda fit: (_rms(fit[1]) + 0.01) * 1.03 ** len(fit[0]))


def _fit_errors(terms: Floats, pixels: Floats, coefficients: Floats) -> Floats:
    """Return the distance of each point from the polynomial [pixels]."""
    return np.asarray(np.linalg.norm(terms[:, : len(coefficients)] @ coefficients - pixels, axis=1))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _is_line(points: Floats) -> bool:
    """Tell whether points (point, 2) lie on one line, to a thousandth of their spread."""
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[1] <= 1e-3 * spread[0])


# The user's table of control points

_COLUMN_ALIASES = {
    "column": ["col", "pixel_x", "image_x", "x", "sutun", "pixel", "sample"],
    "row": ["pixel_y", "image_y", "y", "satir", "line"],
    "lat": ["latitude", "enlem", "lat_deg", "latitude_deg"],
    "lon": ["longitude", "long", "lng", "boylam", "lon_deg", "longitude_deg"],
    "name": ["id", "point", "place", "ad", "nokta"],
}
_TABLES: Cache[tuple[ControlPoints, ControlFit]] = Cache(4)


def fit_control_table(table: Path) -> ControlFit:
    """Return the fit through the control points of a table."""
    return _load_table(table)[1]


def table_window(
    table: Path, path: str, shape: tuple[int, ...], bounds: Bounds | None
) -> SceneWindow:
    """Find the region's window in the raster at `path`, which the table's points place."""
    points, fit = _load_table(table)

    def make_grid() -> Grid:
        height, width = shape
        outside = np.abs(points.row - height / 2) > height / 2 + 1
        outside |= np.abs(points.column - width / 2) > width / 2 + 1
        # One wrong point, or up to a tenth of them, is left for the fit to name as an outlier.
        if outside.sum() > max(1, len(outside) // 10):
            raise InputError(
                f"{table}: {outside.sum()} points, first {points.names[outside.argmax()]}, lie "
                f"outside {path}, which has {width} columns and {height} rows. Count both "
                "from 0 at the top left, and check that they are not swapped."
            )
        return Grid.whole(fit.placement, shape)

    return shared_window(path, (fit.placement, shape), make_grid, bounds)


def _load_table(table: Path) -> tuple[ControlPoints, ControlFit]:
    """Read and fit a table's points, once for each version of the file."""
    if not table.is_file():
        raise InputError(f"{table}: there is no such file. Correct scenes.control_points.")
    status = table.stat()

    def read_and_fit() -> tuple[ControlPoints, ControlFit]:
        points = _read_points(table)
        return points, fit_control_points(points)

    return _TABLES.get((table, status.st_size, status.st_mtime_ns), read_and_fit)


def _read_points(path: Path) -> ControlPoints:
    # These modules import pandas, which only runs with a table of control points should pay for.
    from heliomap.tables.cells import read_degrees, read_numbers
    from heliomap.tables.headers import name_key
    from heliomap.tables.reading import read_table

    table = read_table(path, _COLUMN_ALIASES, optional=("name",))
    values = {axis: read_numbers(table, axis, -1, _MAX_SIDE) for axis in ("row", "column")}
    values |= {axis: read_degrees(table, axis, axis) for axis in ("lat", "lon")}
    # A row with no number at all is a remark or a point not yet measured.
    used = ~np.isnan(list(values.values())).all(axis=0)
    for axis, limit in (("row", _MAX_SIDE), ("column", _MAX_SIDE), ("lat", 90), ("lon", 360)):
        wrong = used & ~(np.abs(values[axis]) <= limit)
        if wrong.any():
            raise InputError(
                f"{table.place(axis, int(wrong.argmax()))}: the value is missing or beyond "
                f"{limit:,}. Correct it, or remove the point."
            )
    names = [f"the point on line {line}" for line in table.lines]
    if "name" in table.cells:
        labels = zip(table.text("name"), table.lines, strict=True)
        names = [f"point {label} (line {line})" for label, line in labels]
    # `pixel` and `line` are GDAL's words, and GDAL counts from the first pixel's corner.
    shift = 0.5 if name_key(table.header.names[table.columns["column"]]) == "pixel" else 0.0
    row, column, lat, lon = (values[axis][used] for axis in ("row", "column", "lat", "lon"))
    used_names = tuple(names[index] for index in np.flatnonzero(used))
    return ControlPoints(str(path), used_names, row - shift, column - shift, lat, lon)
