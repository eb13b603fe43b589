"""Reading back the NetCDF files that a run published.

Finding a place in the results of a finished run, for `point` and `tilt`.
"""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeVar

import h5py
import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.geo.map_grid import MapGrid
from heliomap.output import registry
from heliomap.output.netcdf import FILL
from heliomap.physics.distance import distance_km
from heliomap.tables.writing import without_guard
from heliomap.version import OUTPUT_FORMAT

_NEEDED = (
    "format_version",
    "geospatial_lon_min",
    "geospatial_lat_min",
    "geospatial_lat_resolution",
)


class DamagedProductError(InputError):
    """A published file cannot be read."""


@dataclass(frozen=True)
class ProductFile:
    """An open hourly, daily, monthly or annual file."""

    file: h5py.File
    grid: MapGrid
    times: Array
    """Where each record begins."""
    attributes: Mapping[str, Any]

    @cached_property
    def dates(self) -> tuple[date, ...]:
        """Of `times`."""
        return tuple(self.times.astype("datetime64[D]").tolist())

    @property
    def simulated(self) -> bool:
        """Whether it was made from simulated scenes."""
        return self.attributes.get("simulated") == "true"

    @property
    def provisional(self) -> bool:
        """Whether its month was still in progress."""
        return self.attributes.get("provisional") == "true"

    def read(
        self,
        name: str,
        record: int | slice = 0,
        rows: int | slice = slice(None),
        columns: int | slice = slice(None),
    ) -> Array:
        """Values of a variable, south first; floats are NaN where missing."""
        try:
            return with_nan(np.asarray(self.file[name][record, rows, columns]))
        except (OSError, KeyError) as error:
            raise _damaged(Path(self.file.filename), error) from None


def with_nan(stored: Array) -> Array:
    """The same array with NaN where missing. Release 1.0 stored NaN itself, later ones `FILL`."""
    if stored.dtype.kind == "f":
        stored[stored == FILL] = np.nan
    return stored


@contextmanager
def open_product(path: Path, only: Sequence[str] | None = None) -> Iterator[ProductFile]:
    """Open a file, refusing one of a later format.

    Reading its attributes takes most of the time, so `only` may name those that are wanted.
    """
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise _damaged(path, error) from None
    with file:
        try:
            stored = file.attrs
            names = stored if only is None else [n for n in (*_NEEDED, *only) if n in stored]
            attributes = {name: _plain(stored[name]) for name in names}
            if attributes["format_version"] > OUTPUT_FORMAT:
                raise InputError(f"{path}: written by a later heliomap. Upgrade to read it.")
            # The axes are rounded, and would not give back a cell size such as 1/120 degree.
            grid = MapGrid(
                west=float(attributes["geospatial_lon_min"]),
                south=float(attributes["geospatial_lat_min"]),
                resolution=float(attributes["geospatial_lat_resolution"].split()[0]),
                shape=(len(file["lat"]), len(file["lon"])),
            )
            time = file["time"]
            step = "h" if _plain(time.attrs["units"]).startswith("hours") else "D"
            times = time[:].astype(np.int64).astype(f"datetime64[{step}]")
        except (OSError, KeyError, RuntimeError, ValueError, OverflowError) as error:
            raise _damaged(path, error) from None
        yield ProductFile(file, grid, times, attributes)


def _damaged(path: Path, error: Exception) -> DamagedProductError:
    return DamagedProductError(
        f"{path}: not a readable heliomap file ({error}). Delete it, and `heliomap run` makes it "
        "again if its scenes or its work store are still there."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode() if isinstance(value, bytes) else value


Part = TypeVar("Part")

_DEGREES = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))\s*°?\s*([NSEW]?)")
_SAME_SITE_KM = 5
"""About one satellite pixel."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Place:
    """Degrees north and east."""

    lat: float
    lon: float

    @classmethod
    def parse(cls, lat: str, lon: str) -> Self:
        """Decimal degrees, with a point or a comma, and a sign or a compass letter."""
        return cls(_degrees(lat, "LAT", "NS", 90), _degrees(lon, "LON", "EW", 180))

    def __str__(self) -> str:
        return f"latitude {self.lat:g}, longitude {self.lon:g}"

    def cell(self, grid: MapGrid) -> tuple[int, int] | None:
        """Its row and column."""
        return grid.cell(self.lat, self.lon)

    def read_cells(
        self, paths: Iterable[Path], span: str, read: Callable[[ProductFile, tuple[int, int]], Part]
    ) -> tuple[list[Part], bool]:
        """What `read` takes from its cell in each file, and whether any calls itself simulated.

        It says which cells were read, and which files, each of a `span`, do not reach here.
        """
        parts, centres, missed, simulated = [], set(), {}, False
        for path in paths:
            with open_product(path, only=["simulated"]) as product:
                if (cell := self.cell(product.grid)) is None:
                    missed[path] = product.grid
                    continue
                parts.append(read(product, cell))
                centres.add(Place(product.grid.lat[cell[0]], product.grid.lon[cell[1]]))
                simulated |= product.simulated
        if missed and not centres:
            path, grid = list(missed.items())[-1]
            raise InputError(f"{path}: {self} is outside the map. {self.advice(grid)}")
        if missed:
            log.warning(
                "%d %s(s) are left out: their maps do not reach %s", len(missed), span, self
            )
        for centre in centres:
            log.info("the map cell is centred at %s", centre)
        return parts, simulated

    def advice(self, grid: MapGrid) -> str:
        """What to tell a user who found nothing here."""
        west, south, east, north = grid.bounds
        swapped = not self.cell(grid) and Place(self.lon, self.lat).cell(grid)
        return (
            f"The map spans latitudes {south:g} to {north:g} and longitudes {west:g} to {east:g}. "
            + ("Swap the two: the latitude comes first." if swapped else "Choose another place.")
        )


def _degrees(text: str, name: str, letters: str, limit: int) -> float:
    found = _DEGREES.fullmatch(text.strip(" ,").upper().replace(",", ".").replace("−", "-"))
    if found:
        value, letter = float(found[1]), found[2]
        if abs(value) <= limit and letter in letters and not (letter and value < 0):
            return -value if letter == letters[1] else value
    raise InputError(
        f"{name} {text}: write decimal degrees within ±{limit}, such as 39.93, -3.7 or "
        f"3.7{letters[1]}. The latitude comes first."
    )


def read_own_csv(source: Path | BinaryIO, types: Mapping[str, object], **options: Any) -> Any:
    """Read the columns in `types` from a table that heliomap wrote. `options` go to pandas.

    Only an empty cell is missing, so a station called "NA" keeps its name.
    """
    options.setdefault("usecols", list(types))
    return pd.read_csv(source, dtype=types, keep_default_na=False, na_values=[""], **options)


def site_estimates(directory: Path, columns: Sequence[str]) -> pd.DataFrame | None:
    """`station_id`, `date`, `lat`, `lon` and these numbers; None where no run left them."""
    if not (path := registry.SERIES.path(directory)).is_file():
        return None
    types = {"station_id": str, "date": str} | dict.fromkeys(("lat", "lon", *columns), float)
    try:
        table = read_own_csv(path, types)
        table["date"] = pd.to_datetime(table["date"], format="ISO8601")
    except ValueError as error:
        raise InputError(
            f"{path}: not as a run wrote it ({error}). `heliomap run --force` makes it again."
        ) from None
    table["station_id"] = table["station_id"].map(without_guard, na_action="ignore")
    table = table.dropna(subset=["station_id", "date", "lat", "lon"])
    return table if len(table) else None


def nearest_site(table: pd.DataFrame, place: Place) -> str:
    """The station of `site_estimates` that stands at a place."""
    distances = distance_km(place.lat, place.lon, table["lat"].to_numpy(), table["lon"].to_numpy())
    nearest = table.iloc[distances.argmin()]
    site = f"{nearest['station_id']} ({Place(nearest['lat'], nearest['lon'])})"
    if distances.min() > _SAME_SITE_KM:
        raise InputError(
            f"{place}: a run from pixel series has values only at its stations. The nearest is "
            f"{site}, {distances.min():.0f} km away. Give its coordinates."
        )
    log.info("the series is that of station %s", site)
    return str(nearest["station_id"])
