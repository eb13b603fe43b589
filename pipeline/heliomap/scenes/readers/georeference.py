"""The part of a file's raster that covers the region, turned north up and west left.

Coordinate reference systems that stand outside a scene's file.

Placing a raster by a polynomial through ground control points.

The user's table of ground control points.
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
from heliomap.geo.grid import Grid, Mesh, Polynomial, monomials, wrapped
from heliomap.geo.map_grid import Bounds
from heliomap.scenes import zips
from heliomap.scenes.scene import UnusableSceneError

MARGIN = 2
MAX_SIDE = 50_000
MAX_WINDOW_PIXELS = 130_000_000


@dataclass(frozen=True)
class SceneWindow:
    """What to read from a file, and the grid that it has once `upright`."""

    rows: slice
    columns: slice
    steps: tuple[int, int]
    grid: Grid

    def upright(self, values: Array) -> Array:
        """A view of `file[rows, columns]` in the order of `grid`."""
        return values[..., :: self.steps[0], :: self.steps[1]]


# A mesh holds two numbers for each pixel, and any other placement next to nothing.
_WINDOWS: Cache[SceneWindow] = Cache(
    64, lambda one: 8 if isinstance(one.grid.placement, Mesh) else 1
)


def check_size(path: str, shape: tuple[int, ...]) -> None:
    """Refuse a raster that no imager makes, before any memory goes to it."""
    if max(shape) > MAX_SIDE:
        raise InputError(
            f"{path}: the raster is {shape[1]:,} x {shape[0]:,} pixels, and the limit is "
            f"{MAX_SIDE:,} a side. Crop or coarsen it."
        )


def shared_window(
    path: str, identity: Hashable, whole: Callable[[], Grid], bounds: Bounds | None
) -> SceneWindow:
    """`find_window`, once for all files whose grid has this `identity`, which includes its size."""
    return _WINDOWS.get((identity, bounds), lambda: find_window(path, whole(), bounds))


def find_window(path: str, whole: Grid, bounds: Bounds | None) -> SceneWindow:
    """The window of `whole` that holds `bounds` and a margin; all of it without bounds."""
    check_size(path, whole.shape)
    rows, columns = (slice(0, size) for size in whole.shape)
    if bounds is not None:
        rows, columns = _covering(path, whole, bounds)
    pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
    if pixels > MAX_WINDOW_PIXELS:
        raise InputError(
            f"{path}: the region holds {pixels:,} pixels, and the limit is "
            f"{MAX_WINDOW_PIXELS:,}. Set smaller region.bounds."
        )
    grid = whole.part(rows, columns)
    steps = _upright_steps(grid)
    upright = grid.part(slice(None, None, steps[0]), slice(None, None, steps[1]))
    return SceneWindow(rows, columns, steps, upright)


def _lattice(grid: Grid) -> tuple[Array, Array]:
    rows, columns = (np.unique(np.linspace(0, size - 1, 33).astype(int)) for size in grid.shape)
    lat, lon = grid.at(rows[:, None], columns)
    if np.isnan(lat).all():
        raise UnusableSceneError("its georeference puts no pixel on the Earth")
    return lat, lon


def _upright_steps(grid: Grid) -> tuple[int, int]:
    lat, lon = _lattice(grid)
    northward, eastward = np.nansum(np.diff(lat, axis=0)), np.nansum(wrapped(np.diff(lon, axis=1)))
    return -1 if northward > 0 else 1, -1 if eastward < 0 else 1


def _covering(path: str, whole: Grid, bounds: Bounds) -> tuple[slice, slice]:
    footprint = _lattice(whole)
    # The overlap ends at the region's edge, at the limb, or at the raster's edge.
    west, south, east, north = bounds
    row, column = whole.locate(
        np.linspace(south, north, 101)[:, None], np.linspace(west, east, 101)
    )
    edge_row, edge_column = _edge(*whole.shape)
    lat, lon = whole.at(edge_row, edge_column)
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
    return _span(rows, whole.shape[0]), _span(columns, whole.shape[1])


def _edge(height: int, width: int) -> tuple[Array, Array]:
    down, across = np.arange(height), np.arange(width)
    return (
        np.concatenate([down, down, 0 * across, 0 * across + height - 1]),
        np.concatenate([0 * down, 0 * down + width - 1, across, across]),
    )


def _span(positions: Array, size: int) -> slice:
    # The hundredth keeps bounds that fall on a pixel's centre from depending on rounding.
    first, last = int(np.floor(positions.min() + 0.01)), int(np.ceil(positions.max() - 0.01))
    return slice(max(first - MARGIN, 0), min(last + MARGIN + 1, size))


NO_SYSTEM = (
    "it does not say where its pixels lie, as its coordinates have no system; if all scenes are "
    'so, set scenes.crs ("EPSG:4326" for degrees of longitude and latitude), or else '
    "scenes.control_points"
)

_MAX_PRJ_BYTES = 100_000


def given_system(crs: str | None) -> str | None:
    """`scenes.crs` as WKT."""
    if crs and not _as_wkt(crs):
        raise InputError(
            f"scenes.crs = {crs[:80]!r} is no system of coordinates on the Earth. Write a code "
            'such as "EPSG:4326", a PROJ string or WKT.'
        )
    return _as_wkt(crs) if crs else None


def system_beside(path: str) -> str | None:
    """The WKT of a raster's `.prj` file, which GDAL does not read for pictures."""
    names = [stem + end for stem in (path.rpartition(".")[0], path) for end in (".prj", ".PRJ")]
    zipped = zips.beside(path) if zips.is_member(path) else []
    for name in names:
        try:
            if name in zipped:
                content = zips.content(name)[:_MAX_PRJ_BYTES]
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
    """Metres that are taken for degrees would be wrapped round the globe."""
    if abs(latitude) > 90:
        raise InputError(
            f"{path}: its system is one of degrees, but its middle lies at y = {latitude:g}. Set "
            "scenes.crs to the projection that the coordinates are in, or correct the file's."
        )


@lru_cache(maxsize=8)
def _as_wkt(text: str) -> str | None:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS(text)
    except CRSError:
        return None
    return crs.to_wkt() if crs.is_projected or crs.is_geographic else None


MIN_POINTS = 4
MAX_POINTS = 10_000
MAX_RMS_PIXELS = 5.0

_ORDER_BY_TERMS = {3: "first", 6: "second", 10: "third"}


@dataclass(frozen=True)
class ControlPoints:
    """Pixels of known position, with pixel centres at whole numbers."""

    source: str
    names: tuple[str, ...]
    row: Floats
    column: Floats
    lat: Floats
    lon: Floats


@dataclass(frozen=True)
class ControlFit(HasFindings):
    """A placement, and how well it meets its points."""

    placement: Polynomial
    findings: tuple[Finding, ...]


def fit_points(points: ControlPoints) -> ControlFit:
    """The polynomial of order 1 to 3 that best predicts each point from the others.

    A point far off the fit of the rest is left out, and named in a warning.
    """
    if not MIN_POINTS <= len(points.names) <= MAX_POINTS:
        raise InputError(
            f"{points.source}: there are {len(points.names):,} control points. Give {MIN_POINTS} "
            f"to {MAX_POINTS:,}; about 20, spread over the whole picture, is good."
        )
    origin = float(np.median(points.lat)), float(np.sort(points.lon)[len(points.lon) // 2])
    terms = monomials(points.lat - origin[0], wrapped(points.lon - origin[1]), 10)
    pixels = np.stack([points.row, points.column], axis=1)
    if not np.isfinite(terms).all() or _is_line(terms[:, 1:3]) or _is_line(pixels):
        raise InputError(
            f"{points.source}: the control points lie on one line, or off the Earth. Add points "
            "near the corners of the picture."
        )
    good = _consistent(terms, pixels)
    coefficients = _best_fit(terms[good], pixels[good])[0]
    misses = _misses(terms, pixels, coefficients)
    rms = _rms(misses[good])
    if rms > MAX_RMS_PIXELS:
        worst = ", ".join(points.names[index] for index in np.argsort(-misses)[:3])
        raise InputError(
            f"{points.source}: the control points miss their best fit by {rms:.1f} pixels rms, and "
            f"the limit is {MAX_RMS_PIXELS:g}. Check {worst} first, and add more points."
        )
    note = Code.CONTROL_FIT.note(
        f"{points.source}: {good.sum()} control points fit a {_ORDER_BY_TERMS[len(coefficients)]}"
        f"-order polynomial with an rms error of {rms:.2f} pixels.",
        file=points.source,
    )
    warnings = [
        Code.CONTROL_OUTLIER.warning(
            f"{points.source}: {points.names[index]} is {misses[index]:.1f} pixels off the fit of "
            "the other control points and was left out. Correct or remove it.",
            file=points.source,
            place=points.names[index],
        )
        for index in np.flatnonzero(~good)
    ]
    return ControlFit(Polynomial(origin, coefficients), (note, *warnings))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _is_line(points: Floats) -> bool:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[1] <= 1e-3 * spread[0])


def _misses(terms: Floats, pixels: Floats, coefficients: Floats) -> Floats:
    return np.asarray(np.linalg.norm(terms[:, : len(coefficients)] @ coefficients - pixels, axis=1))


def _best_fit(terms: Floats, pixels: Floats) -> tuple[Floats, Floats]:
    """Coefficients, and how far each point lies from the fit of the others."""
    fits = []
    for count in _ORDER_BY_TERMS:
        design = terms[:, :count]
        if count > 3 and (len(design) < count + 2 or np.linalg.matrix_rank(design) < count):
            break
        inverse = np.linalg.pinv(design)
        freedom = np.maximum(1 - np.einsum("ij,ji->i", design, inverse), 1e-12)
        fits.append((inverse @ pixels, _misses(terms, pixels, inverse @ pixels) / freedom))
    # A higher order strays further beyond the points, so it has to be clearly better.
    return min(fits, key=lambda fit: (_rms(fit[1]) + 0.01) * 1.03 ** len(fit[0]))


def _consistent(terms: Floats, pixels: Floats) -> Array:
    """Which points agree with the best-fitting core. Testing one at a time lets two hide."""
    core = np.arange(len(terms))
    for _ in range(min(len(core) // 5, 10)):
        suspects = np.argsort(-_best_fit(terms[core], pixels[core])[1])[:8]
        trials = [np.delete(core, suspect) for suspect in suspects]
        core = min(trials, key=lambda kept: _rms(_best_fit(terms[kept], pixels[kept])[1]))
    coefficients, errors = _best_fit(terms[core], pixels[core])
    design = terms[:, : len(coefficients)]
    # The core's fit is less sure at a point that lies beyond it.
    leverage = np.sum((design @ np.linalg.pinv(design[core])) ** 2, axis=1)
    tolerance = np.maximum(3.0, 4 * _rms(errors) * np.sqrt(1 + np.minimum(leverage, 8)))
    return np.asarray(_misses(terms, pixels, coefficients) <= tolerance)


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
