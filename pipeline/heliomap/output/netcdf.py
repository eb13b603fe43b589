"""CF and ACDD NetCDF files on the map grid.

netCDF-C compresses on one core and slowly. So it writes only the skeleton here; the values are
deflated beforehand, by any number of tasks, and go in as finished HDF5 chunks.

Whose a file is: the attributes that the settings add to every NetCDF file and GeoTIFF.

The variables of the daily, monthly and annual files, as CF describes them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from enum import IntFlag
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
from isal import isal_zlib

from heliomap.arrays import Array
from heliomap.config.output import OutputSettings
from heliomap.files import NETCDF_LOCK, replacing
from heliomap.geo.map_grid import MapGrid
from heliomap.period import utc_now
from heliomap.physics.quality import Quality
from heliomap.version import OUTPUT_FORMAT, VERSION

EPOCH = date(1970, 1, 1)
FILL = np.float32(netCDF4.default_fillvals["f4"])
"""Stands for NaN in the files, since NCO's averages cannot skip NaN. No value is larger."""
_CHUNK_CELLS = 80_000
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "long_name": "WGS 84",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


@dataclass(frozen=True)
class NetcdfVariable:
    """How one field is stored. Floats are `FILL` where missing."""

    attributes: Mapping[str, Any]
    """`long_name`, `units` and whatever else CF asks of it."""
    dtype: str = "f4"
    binary_places: int | None = None
    """Values are rounded to 2**-places, since digits that mean nothing do not compress."""
    fill: int | None = None
    """Of integers that can be missing."""


@dataclass(frozen=True)
class StackedVariables:
    """Fields along an axis that counts from 1, such as the calendar months."""

    long_name: str
    size: int
    variables: Mapping[str, NetcdfVariable]
    comment: str = ""


@dataclass(frozen=True)
class NetcdfLayout:
    """Everything in a file but its values."""

    grid: MapGrid
    variables: Mapping[str, NetcdfVariable]
    attributes: Mapping[str, Any]
    """At least `title` and `summary`."""
    spans: Sequence[tuple[date, date]] = field(default=())
    """Where each record begins and ends, in days or hours. Without any there is no time axis."""
    stacks: Mapping[str, StackedVariables] = field(default_factory=dict)
    """By the name of their axis."""
    covers: tuple[date, date] | None = None
    """The span that a file without a time axis stands for."""
    tile: tuple[int, int] | None = None
    """Rows and columns of chunks that hold every record, in place of a record's bands."""

    @property
    def chunk(self) -> tuple[int, int, int]:
        """Records, rows and columns."""
        if self.tile:
            return len(self.spans), *self.tile
        return 1, bands(self.grid)[0].stop, self.grid.shape[1]

    @property
    def hourly(self) -> bool:
        """Whether the records are shorter than days."""
        return bool(self.spans) and isinstance(self.spans[0][0], datetime)

    @property
    def fields(self) -> dict[str, NetcdfVariable]:
        """The variables, with those of the stacks."""
        stacked = (pair for stack in self.stacks.values() for pair in stack.variables.items())
        return {**self.variables, **dict(stacked)}


def bands(grid: MapGrid) -> list[slice]:
    """The rows of each chunk."""
    rows, columns = grid.shape
    count = -(-rows * columns // _CHUNK_CELLS)
    height = -(-rows // count)
    return [slice(first, min(first + height, rows)) for first in range(0, rows, height)]


def rounded(values: Array, variable: NetcdfVariable) -> Array:
    """The values as they are stored."""
    if variable.binary_places is None:
        return values
    steps = np.rint(values * 2.0**variable.binary_places)
    steps *= 2.0**-variable.binary_places
    return np.asarray(steps)


def deflate(values: Array, variable: NetcdfVariable, grid: MapGrid) -> bytes:
    """One band of one record as a shuffled and deflated chunk."""
    values = np.ascontiguousarray(values, f"<{variable.dtype}")
    if values.dtype.kind == "f":
        values = np.fmin(values, FILL)
    by_significance = np.zeros((values.itemsize, bands(grid)[0].stop * grid.shape[1]), np.uint8)
    for byte, plane in enumerate(by_significance):
        plane[: values.size] = values.reshape(-1).view(f"<u{values.itemsize}") >> 8 * byte
    return isal_zlib.compress(by_significance.data, 1)


@dataclass(frozen=True)
class ChunkWriter:
    """An open file that takes deflated chunks."""

    layout: NetcdfLayout
    datasets: Mapping[str, h5py.Dataset]

    def put(self, name: str, record: int, band: slice, chunk: bytes | Array) -> None:
        """Store one band of one record."""
        dataset = self.datasets[name]
        dataset.id.write_direct_chunk((record, band.start, 0)[-dataset.ndim :], chunk)

    def put_field(self, name: str, record: int, values: Array) -> None:
        """Store the (lat, lon) values of one record."""
        variable, grid = self.layout.fields[name], self.layout.grid
        for band in bands(grid):
            self.put(name, record, band, deflate(rounded(values[band], variable), variable, grid))

    def put_tiles(self, name: str, rows: slice, values: Array) -> None:
        """Store (record, row, column) integers of the rows of one line of tiles."""
        width, size = self.layout.chunk[2], values.itemsize
        by_significance = np.zeros((size, *self.layout.chunk), np.uint8)
        for first in range(0, values.shape[2], width):
            tile = values[:, :, first : first + width]
            by_significance[..., tile.shape[2] :] = 0
            for byte, plane in enumerate(by_significance):
                plane[:, : tile.shape[1], : tile.shape[2]] = tile >> 8 * byte
            chunk = isal_zlib.compress(by_significance.data, 1)
            self.datasets[name].id.write_direct_chunk((0, rows.start, first), chunk)


@contextmanager
def writing_chunks(path: Path, layout: NetcdfLayout) -> Iterator[ChunkWriter]:
    """Replace `path` with a file whose chunks the block supplies."""
    with replacing(path) as temporary:
        try:
            with NETCDF_LOCK, netCDF4.Dataset(temporary, "w") as dataset:
                _describe(dataset, layout)
            with h5py.File(temporary, "r+", locking=False) as file:
                datasets = {name: file[name] for name in layout.fields}
                for name in layout.variables if layout.spans else ():
                    datasets[name].resize(len(layout.spans), axis=0)
                yield ChunkWriter(layout, datasets)
        except (RuntimeError, OSError):
            # HDF5 hides why a write failed. One more write lets the system name a full disk.
            with temporary.open("ab") as stream:
                stream.write(bytes(1 << 22))
            raise


def _describe(dataset: netCDF4.Dataset, layout: NetcdfLayout) -> None:
    grid = layout.grid
    dataset.createDimension("bnds", 2)
    if layout.spans:
        step, steps = ("h", "hours") if layout.hourly else ("D", "days")
        edges = np.array(layout.spans, f"datetime64[{step}]").astype(float)
        units = f"{steps} since {EPOCH} 00:00:00"
        _add_axis(dataset, "time", edges[:, 0], edges, "time", "T", units).calendar = "standard"
    half = np.array([-0.5, 0.5]) * grid.resolution
    for name, centres, meaning, axis, units in (
        ("lat", grid.lat, "latitude", "Y", "degrees_north"),
        ("lon", grid.lon, "longitude", "X", "degrees_east"),
    ):
        _add_axis(
            dataset, name, centres, np.round(centres[:, None] + half, 9), meaning, axis, units
        )
    crs = dataset.createVariable("crs", "i4")
    crs.setncatts(_WGS84)
    crs.assignValue(0)
    dimensions = ("time", "lat", "lon") if layout.spans else ("lat", "lon")
    for name, variable in layout.variables.items():
        _add_field(dataset, name, variable, dimensions, layout)
    for axis, stack in layout.stacks.items():
        _add_stack(dataset, axis, stack, layout)
    dataset.setncatts(_global_attributes(layout))


def _add_stack(
    dataset: netCDF4.Dataset, axis: str, stack: StackedVariables, layout: NetcdfLayout
) -> None:
    dataset.createDimension(axis, stack.size)
    numbers = dataset.createVariable(axis, "i4", (axis,))
    numbers.setncatts({"long_name": stack.long_name, "units": "1"})
    if stack.comment:
        numbers.comment = stack.comment
    numbers[:] = np.arange(1, stack.size + 1)
    for name, variable in stack.variables.items():
        _add_field(dataset, name, variable, (axis, "lat", "lon"), layout)


def _add_field(
    dataset: netCDF4.Dataset,
    name: str,
    variable: NetcdfVariable,
    dimensions: tuple[str, ...],
    layout: NetcdfLayout,
) -> None:
    """Declare a field whose chunks are those that `ChunkWriter` is given."""
    dataset.createVariable(
        name,
        variable.dtype,
        dimensions,
        compression="zlib",
        complevel=1,
        shuffle=True,
        chunksizes=layout.chunk[-len(dimensions) :],
        fill_value=FILL if variable.dtype.startswith("f") else variable.fill,
    ).setncatts({**variable.attributes, "grid_mapping": "crs"})


def _add_axis(
    dataset: netCDF4.Dataset,
    name: str,
    values: Array,
    edges: Array,
    meaning: str,
    axis: str,
    units: str,
) -> netCDF4.Variable:
    # Tools such as ncrcat join files along an unlimited dimension only.
    dataset.createDimension(name, None if axis == "T" else len(values))
    variable = dataset.createVariable(name, "f8", (name,))
    variable.setncatts({"standard_name": meaning, "long_name": meaning, "units": units})
    variable.setncatts({"axis": axis, "bounds": f"{name}_bnds"})
    variable[:] = values
    dataset.createVariable(f"{name}_bnds", "f8", (name, "bnds"))[:] = edges
    return variable


def _global_attributes(layout: NetcdfLayout) -> dict[str, Any]:
    west, south, east, north = layout.grid.bounds
    corners = (south, west), (north, west), (north, east), (south, east), (south, west)
    now = utc_now()
    attributes = {
        "Conventions": "CF-1.8, ACDD-1.3",
        "keywords": "solar radiation, surface irradiation, sunshine, Meteosat",
        "source": f"heliomap {VERSION}, from visible satellite images",
        "history": f"{now} written by heliomap {VERSION}",
        "date_created": now,
        "product_version": VERSION,
        "format_version": np.int32(OUTPUT_FORMAT),
        "cdm_data_type": "Grid",
        "processing_level": "Level 3",
        "comment": "Estimates, not measurements. The run's report.html states their error.",
        "standard_name_vocabulary": "Climate and Forecast (CF) Standard Name Table",
        "geospatial_bounds": f"POLYGON (({', '.join(f'{y} {x}' for y, x in corners)}))",
        "geospatial_bounds_crs": "EPSG:4326",
        "geospatial_lat_min": south,
        "geospatial_lat_max": north,
        "geospatial_lon_min": west,
        "geospatial_lon_max": east,
        "geospatial_lat_units": "degrees_north",
        "geospatial_lon_units": "degrees_east",
        "geospatial_lat_resolution": f"{layout.grid.resolution} degree",
        "geospatial_lon_resolution": f"{layout.grid.resolution} degree",
        "geospatial_vertical_min": 0.0,
        "geospatial_vertical_max": 0.0,
        "geospatial_vertical_units": "m",
        "geospatial_vertical_positive": "up",
        "geospatial_bounds_vertical_crs": "height above the ground",
    }
    if spans := [layout.covers] if layout.covers else layout.spans:
        (first, second), last = spans[0], spans[-1][1]
        step = (second - first).days
        usual = {0: "PT1H", 1: "P1D"}.get(step, "P1M" if step <= 31 else "P1Y")
        attributes |= {
            "time_coverage_start": f"{first:%Y-%m-%dT%H}:00:00Z",
            "time_coverage_end": f"{last:%Y-%m-%dT%H}:00:00Z",
            "time_coverage_duration": f"P{(last - first).days}D",
            "time_coverage_resolution": f"P{step}D" if layout.covers else usual,
        }
    return attributes | dict(layout.attributes)


# These say what one file holds and when not to trust it, so the user's words only add to them.
_CONTINUED = ("summary", "comment")


def credited(own: Mapping[str, Any], output: OutputSettings) -> dict[str, Any]:
    """A file's own attributes with `output.institution` and `[output.attributes]`."""
    given = ({"institution": output.institution} if output.institution else {}) | output.attributes
    both = {
        name: f"{own[name]}\n{given[name]}" for name in _CONTINUED if name in own.keys() & given
    }
    return {**own, **given, **both}


IRRADIATION = "integral_wrt_time_of_surface_downwelling_shortwave_flux_in_air"
SUNSHINE_STANDARD_NAME = "duration_of_sunshine"
"""With `IRRADIATION`, CF's standard names."""


def measured(long_name: str, units: str, places: int, **more: str) -> NetcdfVariable:
    """A physical quantity, kept to so many binary places."""
    attributes = {"long_name": long_name, "units": units, **more}
    return NetcdfVariable(
        {"coverage_content_type": "physicalMeasurement"} | attributes, "f4", places
    )


def counted(long_name: str, **more: str) -> NetcdfVariable:
    """How many scenes, days or years stand behind a value."""
    attributes = {"long_name": long_name, "standard_name": "number_of_observations", "units": "1"}
    return NetcdfVariable(
        attributes | more | {"coverage_content_type": "auxiliaryInformation"}, "i2"
    )


def flagged(long_name: str, flags: type[IntFlag], dtype: str) -> NetcdfVariable:
    """The bits of a `quality`."""
    attributes = {
        "long_name": long_name,
        "standard_name": "status_flag",
        "flag_masks": np.array([flag.value for flag in flags], dtype),
        "flag_meanings": " ".join(name.lower() for name in flags.__members__),
        "coverage_content_type": "qualityInformation",
    }
    return NetcdfVariable(attributes, dtype)


_QUALITY = flagged("quality flags; 0 where nothing calls for care", Quality, "i2")

DAILY = {
    "ghi": measured(
        "daily global horizontal irradiation",
        "MJ m-2",
        9,
        standard_name=IRRADIATION,
        cell_methods="time: sum",
        ancillary_variables="ghi_uncertainty scene_count quality",
    ),
    "cloud_index": measured("daily mean cloud index", "1", 12, cell_methods="time: mean"),
    "clearness_index": measured(
        "irradiation as a share of that above the atmosphere", "1", 12, cell_methods="time: mean"
    ),
    "scene_count": counted("usable scenes in the day", cell_methods="time: sum"),
    "quality": _QUALITY,
    "sunshine_duration": measured(
        "daily sunshine duration",
        "h",
        7,
        standard_name=SUNSHINE_STANDARD_NAME,
        cell_methods="time: sum",
    ),
    "ghi_uncertainty": measured(
        "standard uncertainty of the daily irradiation",
        "MJ m-2",
        8,
        standard_name=f"{IRRADIATION} standard_error",
        comment="ghi plus or minus 1.645 times this is the 90 % interval",
        coverage_content_type="qualityInformation",
    ),
}

AVERAGED = ("ghi", "cloud_index", "clearness_index", "sunshine_duration")


def _mean_of(name: str) -> NetcdfVariable:
    daily, days = DAILY[name], "over the days that have a value"
    if name in ("ghi", "sunshine_duration"):
        days = "missing days count with the clearness of the others"
    attributes = dict(daily.attributes) | {
        "long_name": f"mean of the {daily.attributes['long_name']}",
        "cell_methods": f"time: mean (interval: 1 day comment: {days})",
        "ancillary_variables": "day_count quality",
    }
    return replace(daily, attributes=attributes, binary_places=12)


_MEANS = {name: _mean_of(name) for name in AVERAGED} | {
    "day_count": counted("days behind the mean", cell_methods="time: sum"),
    "quality": _QUALITY,
}

MONTHLY = _MEANS | {
    "ground_albedo": measured("reflectance of the cloud-free scene, seen from space", "1", 12),
    "cloud_albedo": measured("reflectance of the overcast scene, seen from space", "1", 12),
}

ANNUAL = _MEANS | {
    "month_count": counted("complete months behind the mean", cell_methods="time: sum"),
    "ghi_total": measured(
        "yearly global horizontal irradiation",
        "MJ m-2",
        2,
        standard_name=IRRADIATION,
        cell_methods="time: sum",
        ancillary_variables="month_count",
        comment="missing unless all twelve months are complete",
    ),
}
