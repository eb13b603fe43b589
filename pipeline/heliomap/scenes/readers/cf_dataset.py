"""Members of zips, in the forms in which GDAL and Zarr take them.

NetCDF files and Zarr stores behind one shape, with nothing decoded.

Which variables of a CF dataset are images, and which of their dimensions is which.
"""

import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.files import NETCDF_LOCK
from heliomap.scenes import zips
from heliomap.scenes.readers.raw_scene import Encoding, number_in
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name, zarr_groups

_ZARR_KEY = re.compile(r"\.z|zarr\.json$|(?!__MACOSX).*/")


@contextmanager
def for_gdal(path: str) -> Iterator[str]:
    """The name under which GDAL finds a file with its side-cars: in memory, if it is zipped.

    GDAL's own way into a zip tests no checksum unless all of a member is read in order.
    """
    if not zips.is_member(path):
        yield path
        return
    from rasterio.io import MemoryFile

    folder = uuid.uuid4().hex
    with ExitStack() as stack:
        files = [
            stack.enter_context(MemoryFile(content, dirname=folder, filename=file_name(one)))
            for one in (path, *zips.beside(path))
            if (content := zips.content(one)) or one == path
        ]
        yield files[0].name


def zarr_store(path: str) -> Any:
    """The one Zarr store in a zip, at its root or in a folder."""
    from zarr.storage import MemoryStore

    names = zips.members(path)
    if len(groups := zarr_groups(names)) != 1:
        raise UnusableSceneError(f"the zip holds {len(groups)} Zarr stores, not one; unpack it")
    prefix = groups[0] and groups[0] + "/"
    keys = {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    # Zarr warns of whatever else lies in a group.
    keys = {key: name for key, name in keys.items() if _ZARR_KEY.match(key)}
    return MemoryStore(_ZippedZarrStore(path, keys), read_only=True)


class _ZippedZarrStore(Mapping[str, Any]):
    """Zarr's keys, each unpacked when it is asked for. Zarr's own ZipStore knows no limits."""

    def __init__(self, path: str, members: Mapping[str, str]) -> None:
        self._path, self._members = path, members

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer import cpu

        return cpu.Buffer.from_bytes(zips.content(zips.member_path(self._path, self._members[key])))

    def __contains__(self, key: object) -> bool:
        return key in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


# open_groups passes over `decode_cf=False` for Zarr.
_UNDECODED: Mapping[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"),
    False,
)


@dataclass(frozen=True)
class CfVariable:
    """An array in an open store."""

    name: str
    dims: tuple[str, ...]
    attributes: Mapping[str, Any]
    chunks: tuple[int, ...] | None
    source: Any

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.source.shape, strict=True))

    def text(self, attribute: str) -> str:
        """An attribute as text; empty if it is absent."""
        return str(self.attributes.get(attribute, "")).strip()

    def stored(self, index: Mapping[str, int | slice] | None = None) -> Array:
        """The stored numbers, taking from each named dimension what `index` says."""
        key = tuple((index or {}).get(dim, slice(None)) for dim in self.dims)
        try:
            return self._signed_as_declared(np.asarray(self.source[key]))
        # Each codec has an error of its own for a damaged chunk.
        except Exception as error:
            if isinstance(error, MemoryError):
                raise
            raise UnusableSceneError(f"{self.name} is damaged: {error}") from None

    def physical(self, index: Mapping[str, int | slice] | None = None) -> Floats:
        """The numbers with scale and offset applied, and NaN for fill values."""
        stored, encoding = self.stored(index), self.encoding
        values = stored.astype(float) * encoding.scale + encoding.offset
        return np.where(np.isin(stored, encoding.fill_values), np.nan, values)

    @property
    def encoding(self) -> Encoding:
        scale = number_in(self.attributes.get("scale_factor", 1))
        offset = number_in(self.attributes.get("add_offset", 0))
        fills = [*self._numbers("_FillValue"), *self._numbers("missing_value")]
        limits = self._numbers("valid_range") or [
            *(self._numbers("valid_min") or [-np.inf]),
            *(self._numbers("valid_max") or [np.inf]),
        ]
        if np.dtype(self.source.dtype).kind != "f" and scale:
            # Limits of a float type on packed integers are in physical units.
            limits = [(one - offset) / scale if isinstance(one, float) else one for one in limits]
        bounded = np.isfinite(limits).any()
        return Encoding(
            scale, offset, tuple(fills), (min(limits), max(limits)) if bounded else None
        )

    def _numbers(self, attribute: str) -> list[float]:
        values = np.ravel(self.attributes.get(attribute, []))
        return list(self._signed_as_declared(values).tolist()) if values.dtype.kind in "iuf" else []

    def _signed_as_declared(self, values: Array) -> Array:
        if values.dtype.kind == "i" and self.text("_Unsigned").lower() == "true":
            return values.astype(f"u{np.dtype(self.source.dtype).itemsize}")
        return values


@dataclass(frozen=True)
class CfGroup:
    """A group of an open file."""

    path: str
    attributes: Mapping[str, Any]
    variables: Mapping[str, CfVariable]
    groups: Mapping[str, "CfGroup"] = field(default_factory=dict)
    """Of the root: every other group, by its path."""

    def seen_from(self, group: str) -> "CfGroup":
        """A group with the attributes above it, and the variables of other groups that fit it."""
        if not self.groups:
            return self
        every = {"": self, **self.groups}
        above = [name for name in sorted(every) if not name or f"{group}/".startswith(f"{name}/")]
        attributes = {key: v for name in above for key, v in every[name].attributes.items()}
        own = every[group].variables.values()
        sizes = {dim: size for one in own for dim, size in one.sizes.items()}
        # The nearest comes last, and wins.
        variables = {
            one.name: one
            for name in [*sorted(every.keys() - set(above)), *above]
            for one in every[name].variables.values()
            if all(sizes.get(dim, size) == size for dim, size in one.sizes.items())
            and (name in above or one.dims)
        }
        return CfGroup(self.path, attributes, variables)


@contextmanager
def opened(path: str) -> Iterator[CfGroup]:
    """A NetCDF file, or a Zarr store if `path` is a folder or a zip."""
    is_zarr = Path(path).is_dir() or path.lower().endswith(".zip")
    with _zarr(path) if is_zarr else _netcdf(path) as store:
        yield store


@contextmanager
def _netcdf(path: str) -> Iterator[CfGroup]:
    import netCDF4

    memory = zips.content(path) if zips.is_member(path) else None
    with NETCDF_LOCK:
        try:
            dataset = netCDF4.Dataset(path, memory=memory)
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", error)
            raise UnusableSceneError(f"unreadable, perhaps truncated: {cause}") from None
        with dataset:
            dataset.set_auto_maskandscale(False)
            _check_whole(dataset, Path(path).stat().st_size if memory is None else len(memory))
            groups = dict(_netcdf_groups(path, dataset))
            yield replace(groups.pop(""), groups=groups)


def _netcdf_groups(path: str, group: Any) -> Iterator[tuple[str, CfGroup]]:
    from netCDF4 import default_fillvals

    variables = {}
    for name, source in group.variables.items():
        attributes, dtype = dict(source.__dict__), np.dtype(source.dtype)
        # What was never written holds the library's default fill value.
        if dtype.kind in "iuf" and dtype.itemsize > 1:
            attributes.setdefault("_FillValue", default_fillvals[dtype.str[1:]])
        chunking = source.chunking()
        chunks = tuple(chunking) if isinstance(chunking, list) else None
        variables[name] = CfVariable(name, source.dimensions, attributes, chunks, source)
    yield group.path.strip("/"), CfGroup(path, group.__dict__, variables)
    for child in group.groups.values():
        yield from _netcdf_groups(path, child)


def _check_whole(dataset: Any, size: int) -> None:
    """The classic format reads zeros past the end of a file, and does not complain."""
    if dataset.data_model.startswith("NETCDF3"):
        needed = sum(int(one.size) * one.dtype.itemsize for one in dataset.variables.values())
        if size < needed:
            raise UnusableSceneError("truncated: it is shorter than its variables")


@contextmanager
def _zarr(path: str) -> Iterator[CfGroup]:
    import xarray

    source = path if Path(path).is_dir() else zarr_store(path)
    try:
        datasets = xarray.open_groups(source, engine="zarr", consolidated=False, **_UNDECODED)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UnusableSceneError(f"not a Zarr group with named dimensions: {error}") from None
    with ExitStack() as stack:
        groups = {}
        for group, dataset in datasets.items():
            variables = {
                str(name): CfVariable(
                    str(name), tuple(map(str, one.dims)), one.attrs, one.encoding.get("chunks"), one
                )
                for name, one in stack.enter_context(dataset).variables.items()
            }
            groups[group.strip("/.")] = CfGroup(path, dataset.attrs, variables)
        yield replace(groups.pop(""), groups=groups)


_LAT = r"latitude|degrees?_?n(orth)?|(nav_)?lat(itude)?s?"
_LON = r"longitude|degrees?_?e(ast)?|(nav_)?lon(g|gitude)?s?"
_Y = rf"{_LAT}|projection_y_\w+|grid_latitude|rlat|n?y(_\w+|c)?|rows?|lines?"
_X = rf"{_LON}|projection_x_\w+|grid_longitude|rlon|n?x(_\w+|c)?|col(umn)?s?"


@dataclass(frozen=True)
class ImageVariable:
    """An image, or a stack of them in time."""

    store: CfGroup
    """Its group, with all that is in sight from there."""
    variable: CfVariable
    y: str
    x: str
    clock: CfVariable | None
    """The time coordinate: a scalar, or along one of the variable's dimensions."""
    fixed: Mapping[str, int] = field(default_factory=dict)
    """The band's place along any further dimension."""

    @property
    def time_dim(self) -> str | None:
        return self.clock.dims[0] if self.clock and self.clock.dims else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.variable.sizes[self.y], self.variable.sizes[self.x]


def is_latitude(variable: CfVariable) -> bool:
    return _is(variable, _LAT)


def is_longitude(variable: CfVariable) -> bool:
    return _is(variable, _LON)


def _is(variable: CfVariable, pattern: str) -> bool:
    labels = variable.name, variable.text("standard_name"), variable.text("units")
    return any(re.fullmatch(pattern, label.lower()) for label in labels)


def _is_time(variable: CfVariable) -> bool:
    return " since " in variable.text("units") or np.dtype(variable.source.dtype).kind == "M"


def find_bands(root: CfGroup) -> dict[str, ImageVariable]:
    """The images by name; those outside the root group as `group/name`."""
    return {
        f"{group}/{name}".lstrip("/"): band
        for group, own in {"": root, **root.groups}.items()
        for name, band in _bands_among(
            own.variables.values(), root.seen_from(group), is_alone=not root.groups
        ).items()
    }


def _bands_among(
    variables: Iterable[CfVariable], store: CfGroup, *, is_alone: bool
) -> dict[str, ImageVariable]:
    """A dimension of channels gives a band for each of its labels."""
    auxiliary = {
        name
        for one in store.variables.values()
        for name in f"{one.text('bounds')} {one.text('coordinates')}".split()
        if name != one.name
    }
    images = [
        one
        for one in variables
        if len(one.dims) >= 2
        and len(set(one.dims)) == len(one.dims)
        and np.dtype(one.source.dtype).kind in "iuf"
        and one.name not in auxiliary
        and not (is_latitude(one) or is_longitude(one) or _is_time(one))
    ]
    bands = {}
    for variable in images:
        if (band := _band(store, variable)) is None:
            continue
        others = [dim for dim in variable.dims if dim not in (band.y, band.x, band.time_dim)]
        long = [dim for dim in others if variable.sizes[dim] > 1]
        first = dict.fromkeys(others, 0)
        if not long:
            bands[variable.name] = replace(band, fixed=first)
        elif len(long) == 1 and variable.sizes[long[0]] <= 40 and "time" not in long[0].lower():
            prefix = f"{variable.name}:" if len(images) > 1 else ""
            for index, label in enumerate(_labels(store, long[0], variable.sizes[long[0]])):
                bands[prefix + label] = replace(band, fixed=first | {long[0]: index})
        elif len(images) == 1 and is_alone:
            raise InputError(
                f"{store.path}: {variable.name} runs along {' and '.join(long)}, which has no "
                'times. Give it a coordinate with units like "minutes since 2024-01-01".'
            )
    return bands


def _labels(store: CfGroup, dim: str, size: int) -> list[str]:
    if dim not in store.variables:
        return [str(number + 1) for number in range(size)]
    labels = store.variables[dim].stored()
    if labels.ndim == 2:
        return [b"".join(letters).decode() for letters in labels.tolist()]
    return [one.decode() if isinstance(one, bytes) else str(one) for one in labels]


def _band(store: CfGroup, variable: CfVariable) -> ImageVariable | None:
    y, x = _axis(store, variable, _Y, "Y"), _axis(store, variable, _X, "X")
    spare = [dim for dim in variable.dims if dim not in (y, x)] if len(variable.dims) > 2 else []
    clocks = [
        one
        for one in store.variables.values()
        if _is_time(one) and (one.dims in [(dim,) for dim in spare] or one.dims == ())
    ]
    # A scalar time counts only under a name that says that it is the image's.
    clocks = [one for one in clocks if one.dims or _is(one, "time|t")]
    clock = min(clocks, key=lambda one: (not one.dims, one.dims != (one.name,)), default=None)
    if not (y and x and y != x):
        rest = [
            dim
            for dim, size in variable.sizes.items()
            if size > 1 and "time" not in dim.lower() and not (clock and dim in clock.dims)
        ]
        if len(rest) < 2:
            return None
        y, x = rest[-2:]
        if _latitude_follows(store, x, y):
            y, x = x, y
    return ImageVariable(store, variable, y, x, clock)


def _latitude_follows(store: CfGroup, dim: str, other: str) -> bool:
    """Whether a 2-D latitude changes more along `dim` than along `other`."""
    for lat in filter(is_latitude, store.variables.values()):
        if set(lat.dims) == {dim, other}:
            lines = (lat.physical({fixed: lat.sizes[fixed] // 2}) for fixed in (other, dim))
            along, across = (np.abs(np.diff(one[np.abs(one) <= 90])).sum() for one in lines)
            return bool(along > across)
    return False


def _axis(store: CfGroup, variable: CfVariable, pattern: str, letter: str) -> str | None:
    for dim in variable.dims:
        axis = store.variables.get(dim)
        if axis and (axis.text("axis").upper() == letter or _is(axis, pattern)):
            return dim
    return next((dim for dim in variable.dims if re.fullmatch(pattern, dim.lower())), None)
