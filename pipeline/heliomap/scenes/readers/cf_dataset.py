"""NetCDF files and Zarr stores behind one interface, and the images in them.

`open_dataset` gives a `CfGroup` of `CfVariable`s with nothing decoded, whichever library reads
the file. `find_bands` tells which variables are images, and which of their dimensions is which.
The reader in `cf` builds on both. netCDF4, xarray and zarr are imported only for a file that
needs them.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.file_names import utf8_path
from heliomap.files import NETCDF_LOCK
from heliomap.scenes import zips
from heliomap.scenes.readers.attributes import parse_number
from heliomap.scenes.readers.raw_scene import Encoding
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import zarr_groups


@dataclass(frozen=True)
class CfVariable:
    """An array in an open dataset."""

    name: str
    dims: tuple[str, ...]
    attributes: Mapping[str, Any]
    chunks: tuple[int, ...] | None
    source: Any
    """The variable of netCDF4 or xarray, which reads when it is indexed."""

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.source.shape, strict=True))

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(self.source.dtype)
        return dtype

    @property
    def encoding(self) -> Encoding:
        """The scale, offset, fill values and valid range that the attributes state."""
        scale = parse_number(self.attributes.get("scale_factor", 1))
        offset = parse_number(self.attributes.get("add_offset", 0))
        fills = (*self._numbers("_FillValue"), *self._numbers("missing_value"))
        limits = self._numbers("valid_range") or [
            *(self._numbers("valid_min") or [-np.inf]),
            *(self._numbers("valid_max") or [np.inf]),
        ]
        if self.dtype.kind != "f" and scale:
            # Limits of a float type on packed integers are in physical units.
            limits = [(end - offset) / scale if isinstance(end, float) else end for end in limits]
        valid_range = (min(limits), max(limits)) if np.isfinite(limits).any() else None
        return Encoding(scale, offset, fills, valid_range)

    def text(self, attribute: str) -> str:
        """Return an attribute as text; empty if it is absent."""
        return str(self.attributes.get(attribute, "")).strip()

    def stored(self, index: Mapping[str, int | slice] | None = None) -> Array:
        """Read the stored numbers. `index` selects a part of each dimension that it names."""
        key = tuple((index or {}).get(dim, slice(None)) for dim in self.dims)
        try:
            return self._apply_unsigned(np.asarray(self.source[key]))
        except MemoryError:
            raise
        # Each codec has an error of its own for a damaged chunk.
        except Exception as error:
            raise UnusableSceneError(f"{self.name} is damaged: {error}") from None

    def physical(self, index: Mapping[str, int | slice] | None = None) -> Floats:
        """Read the numbers with scale and offset applied, and NaN for fill values."""
        stored, encoding = self.stored(index), self.encoding
        values = stored.astype(float) * encoding.scale + encoding.offset
        return np.where(np.isin(stored, encoding.fill_values), np.nan, values)

    def _numbers(self, attribute: str) -> list[float]:
        """Return an attribute's numbers; none if it is absent or holds text."""
        values = np.ravel(self.attributes.get(attribute, []))
        return list(self._apply_unsigned(values).tolist()) if values.dtype.kind in "iuf" else []

    def _apply_unsigned(self, values: Array) -> Array:
        """Take signed integers as unsigned where the attribute `_Unsigned` says so."""
        if values.dtype.kind == "i" and self.text("_Unsigned").lower() == "true":
            return values.astype(f"u{self.dtype.itemsize}")
        return values


@dataclass(frozen=True)
class CfGroup:
    """A group of an open dataset."""

    path: str
    """The path of the file or the store."""
    attributes: Mapping[str, Any]
    variables: Mapping[str, CfVariable]
    groups: Mapping[str, "CfGroup"] = field(default_factory=dict)
    """In the root: every other group by its full name, such as `data/measured`. Else empty."""

    def view_from(self, group_name: str) -> "CfGroup":
        """Collect, from the root, all that applies to the variables of one group.

        These are the attributes and variables of the group and its ancestors, and the arrays of
        any other group. Variables whose sizes disagree with the group's are left out.
        """
        if not self.groups:
            return self
        groups = {"": self, **self.groups}
        # The root comes first and the group itself last, so that the nearest wins.
        folder = f"{group_name}/"
        chain = [name for name in sorted(groups) if not name or folder.startswith(f"{name}/")]
        attributes = dict(item for name in chain for item in groups[name].attributes.items())
        members = groups[group_name].variables.values()
        sizes = {dim: size for variable in members for dim, size in variable.sizes.items()}
        variables = {
            variable.name: variable
            for name in [*sorted(groups.keys() - set(chain)), *chain]
            for variable in groups[name].variables.values()
            if all(sizes.get(dim, size) == size for dim, size in variable.sizes.items())
            and (name in chain or variable.dims)
        }
        return CfGroup(self.path, attributes, variables)


@dataclass(frozen=True)
class ImageVariable:
    """A band: an image, or a stack of images in time."""

    group: CfGroup
    """The variable's group, as `CfGroup.view_from` gives it."""
    variable: CfVariable
    y: str
    """The dimension of the rows."""
    x: str
    """The dimension of the columns."""
    time: CfVariable | None
    """The time coordinate: a scalar, or along one of the variable's dimensions."""
    fixed: Mapping[str, int] = field(default_factory=dict)
    """The band's index along each further dimension, such as one of channels."""

    @property
    def time_dim(self) -> str | None:
        return self.time.dims[0] if self.time and self.time.dims else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.variable.sizes[self.y], self.variable.sizes[self.x]


# Opening a dataset

_ZARR_KEY = re.compile(r"\.z|zarr\.json$|(?!__MACOSX).*/")
"""What belongs to a Zarr store: its metadata files, and what lies in its folders."""
_NO_DECODING: Mapping[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"),
    False,
)
"""Each is switched off by name, because xarray's open_groups ignores `decode_cf` for Zarr."""


def open_dataset(path: str) -> AbstractContextManager[CfGroup]:
    """Open the root group of a NetCDF file, or of a Zarr store if `path` is a folder or a zip."""
    is_zarr = Path(path).is_dir() or path.lower().endswith(".zip")
    return _open_zarr(path) if is_zarr else _open_netcdf(path)


@contextmanager
def _open_netcdf(path: str) -> Iterator[CfGroup]:
    import netCDF4

    content = zips.read_member(path) if zips.is_member(path) else None
    with NETCDF_LOCK, utf8_path(path) as name:
        try:
            dataset = netCDF4.Dataset(name, memory=content)
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", error)
            raise UnusableSceneError(f"unreadable, perhaps truncated: {cause}") from None
        with dataset:
            dataset.set_auto_maskandscale(False)
            _check_length(dataset, Path(path).stat().st_size if content is None else len(content))
            groups = dict(_netcdf_groups(path, dataset))
            yield replace(groups.pop(""), groups=groups)


def _netcdf_groups(path: str, group: Any) -> Iterator[tuple[str, CfGroup]]:
    """Yield a netCDF4 group and all groups below it, each with its full name."""
    from netCDF4 import default_fillvals

    variables = {}
    for name, source in group.variables.items():
        attributes = dict(source.__dict__)
        dtype = np.dtype(source.dtype)
        # What was never written holds the library's default fill value.
        if dtype.kind in "iuf" and dtype.itemsize > 1:
            attributes.setdefault("_FillValue", default_fillvals[dtype.str[1:]])
        chunking = source.chunking()
        chunks = tuple(chunking) if isinstance(chunking, list) else None
        variables[name] = CfVariable(name, source.dimensions, attributes, chunks, source)
    yield group.path.strip("/"), CfGroup(path, group.__dict__, variables)
    for child in group.groups.values():
        yield from _netcdf_groups(path, child)


def _check_length(dataset: Any, file_bytes: int) -> None:
    """Refuse a truncated file in the classic format, for which the library would read zeros."""
    if dataset.data_model.startswith("NETCDF3"):
        needed = sum(int(array.size) * array.dtype.itemsize for array in dataset.variables.values())
        if file_bytes < needed:
            raise UnusableSceneError("truncated: it is shorter than its variables")


@contextmanager
def _open_zarr(path: str) -> Iterator[CfGroup]:
    import xarray

    store = path if Path(path).is_dir() else _zipped_store(path)
    try:
        datasets = xarray.open_groups(store, engine="zarr", consolidated=False, **_NO_DECODING)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UnusableSceneError(f"not a Zarr group with named dimensions: {error}") from None
    with ExitStack() as stack:
        groups = {}
        # Zarr lists groups and arrays in an order that varies from run to run.
        for group_name, dataset in sorted(datasets.items()):
            variables = {}
            for name, source in sorted(stack.enter_context(dataset).variables.items()):
                dims = tuple(map(str, source.dims))
                chunks = source.encoding.get("chunks")
                variables[str(name)] = CfVariable(str(name), dims, source.attrs, chunks, source)
            groups[group_name.strip("/.")] = CfGroup(path, dataset.attrs, variables)
        yield replace(groups.pop(""), groups=groups)


def _zipped_store(path: str) -> Any:
    """Open the one Zarr store in a zip, at its root or in a folder."""
    from zarr.storage import MemoryStore

    names = zips.list_members(path)
    folders = zarr_groups(names)
    if len(folders) != 1:
        raise UnusableSceneError(f"the zip holds {len(folders)} Zarr stores, not one; unpack it")
    prefix = f"{folders[0]}/" if folders[0] else ""
    members = {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    # Zarr warns of whatever else lies in a group.
    members = {key: name for key, name in members.items() if _ZARR_KEY.match(key)}
    return MemoryStore(_ZippedZarrStore(path, members), read_only=True)


@dataclass(frozen=True, eq=False)
class _ZippedZarrStore(Mapping[str, Any]):
    """Zarr's keys, each unpacked when it is asked for.

    Zarr's own ZipStore would not keep the limits on size that `zips` sets.
    """

    path: str
    members: Mapping[str, str]
    """The name in the zip of each key."""

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer import cpu

        return cpu.Buffer.from_bytes(
            zips.read_member(zips.member_path(self.path, self.members[key]))
        )

    def __contains__(self, key: object) -> bool:
        return key in self.members

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)


# Finding the images

# What a coordinate's name, standard name or unit may be, in lower case.
LATITUDE = r"latitude|degrees?_?n(orth)?|(nav_)?lat(itude)?s?"
LONGITUDE = r"longitude|degrees?_?e(ast)?|(nav_)?lon(g|gitude)?s?"
_Y_AXIS = rf"{LATITUDE}|projection_y_\w+|grid_latitude|rlat|n?y(_\w+|c)?|rows?|lines?"
_X_AXIS = rf"{LONGITUDE}|projection_x_\w+|grid_longitude|rlon|n?x(_\w+|c)?|col(umn)?s?"

_MAX_CHANNELS = 40
"""A longer dimension is not taken for one of channels."""


def find_bands(root: CfGroup) -> dict[str, ImageVariable]:
    """Find the images of a dataset, by name. Outside the root group the name is `group/name`."""
    bands = {}
    for group_name, group in {"": root, **root.groups}.items():
        view = root.view_from(group_name)
        for name, band in _group_bands(group.variables.values(), view, is_alone=not root.groups):
            bands[f"{group_name}/{name}".lstrip("/")] = band
    return bands


def is_labelled(variable: CfVariable, pattern: str) -> bool:
    """Tell whether a variable's name, standard name or unit matches a pattern."""
    labels = variable.name, variable.text("standard_name"), variable.text("units")
    return any(re.fullmatch(pattern, label.lower()) for label in labels)


def _is_time(variable: CfVariable) -> bool:
    return " since " in variable.text("units") or variable.dtype.kind == "M"


def _group_bands(
    variables: Iterable[CfVariable], group: CfGroup, *, is_alone: bool
) -> Iterator[tuple[str, ImageVariable]]:
    """Yield the images among a group's own variables, each with its name.

    A dimension of channels gives a band for each of its labels. `is_alone` says that the dataset
    has no other group.
    """
    auxiliary = {
        name
        for variable in group.variables.values()
        for name in f"{variable.text('bounds')} {variable.text('coordinates')}".split()
        if name != variable.name
    }
    images = [array for array in variables if array.name not in auxiliary and _is_image(array)]
    for variable in images:
        if (band := _assign_dimensions(group, variable)) is None:
            continue
        sizes = variable.sizes
        fixed = {dim: 0 for dim in variable.dims if dim not in (band.y, band.x, band.time_dim)}
        extra = [dim for dim in fixed if sizes[dim] > 1]
        has_channels = len(extra) == 1 and sizes[extra[0]] <= _MAX_CHANNELS
        if not extra:
            yield variable.name, replace(band, fixed=fixed)
        elif has_channels and "time" not in extra[0].lower():
            prefix = f"{variable.name}:" if len(images) > 1 else ""
            for index, label in enumerate(_channel_labels(group, extra[0], sizes[extra[0]])):
                yield prefix + label, replace(band, fixed=fixed | {extra[0]: index})
        elif len(images) == 1 and is_alone:
            raise InputError(
                f"{group.path}: {variable.name} runs along {' and '.join(extra)}, which has no "
                'times. Give it a coordinate with units like "minutes since 2024-01-01".'
            )


def _is_image(variable: CfVariable) -> bool:
    """Tell whether a variable holds numbers in two or more dimensions, and is no coordinate."""
    if len(variable.dims) < 2 or len(set(variable.dims)) < len(variable.dims):
        return False
    is_coordinate = is_labelled(variable, f"{LATITUDE}|{LONGITUDE}") or _is_time(variable)
    return variable.dtype.kind in "iuf" and not is_coordinate


def _channel_labels(group: CfGroup, dim: str, size: int) -> list[str]:
    """Return the labels along a dimension of channels; numbers from 1 if it has no coordinate."""
    if dim not in group.variables:
        return [str(index + 1) for index in range(size)]
    labels = group.variables[dim].stored()
    if labels.ndim == 2:
        return [b"".join(letters).decode() for letters in labels.tolist()]
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]


def _assign_dimensions(group: CfGroup, variable: CfVariable) -> ImageVariable | None:
    """Tell a variable's rows, columns and time apart; None if it has no rows and columns."""
    y = _find_axis(group, variable, _Y_AXIS, "Y")
    x = _find_axis(group, variable, _X_AXIS, "X")
    others = [dim for dim in variable.dims if dim not in (y, x)] if len(variable.dims) > 2 else []
    time = _find_time(group, others)
    if not (y and x and y != x):
        # The names do not tell, so the last two dimensions that are not of time are taken.
        spatial = [
            dim
            for dim, size in variable.sizes.items()
            if size > 1 and "time" not in dim.lower() and not (time and dim in time.dims)
        ]
        if len(spatial) < 2:
            return None
        y, x = spatial[-2:]
        if _latitude_runs_along(group, x, y):
            y, x = x, y
    return ImageVariable(group, variable, y, x, time)


def _find_axis(group: CfGroup, variable: CfVariable, pattern: str, letter: str) -> str | None:
    """Find the dimension of the axis X or Y, by its coordinate or else by its own name."""
    for dim in variable.dims:
        axis = group.variables.get(dim)
        if axis and (axis.text("axis").upper() == letter or is_labelled(axis, pattern)):
            return dim
    return next((dim for dim in variable.dims if re.fullmatch(pattern, dim.lower())), None)


def _find_time(group: CfGroup, dims: list[str]) -> CfVariable | None:
    """Find a time coordinate along one of `dims`, best one named after it, or else a scalar."""
    times = list(filter(_is_time, group.variables.values()))
    axes = [time for time in times if len(time.dims) == 1 and time.dims[0] in dims]
    if axes:
        return min(axes, key=lambda axis: axis.dims != (axis.name,))
    # A scalar time counts only under a name that says that it is the image's.
    return next((time for time in times if not time.dims and is_labelled(time, "time|t")), None)


def _latitude_runs_along(group: CfGroup, dim: str, other: str) -> bool:
    """Tell whether a 2-D latitude changes more along `dim` than along `other`."""
    for lat in group.variables.values():
        if set(lat.dims) == {dim, other} and is_labelled(lat, LATITUDE):
            lines = (lat.physical({fixed: lat.sizes[fixed] // 2}) for fixed in (other, dim))
            along, across = (np.abs(np.diff(line[np.abs(line) <= 90])).sum() for line in lines)
            return bool(along > across)
    return False
