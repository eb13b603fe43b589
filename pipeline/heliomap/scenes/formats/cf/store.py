"""NetCDF files and Zarr stores behind one shape, with nothing decoded."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.files import NETCDF_LOCK
from heliomap.scenes import zips
from heliomap.scenes.formats import zipped
from heliomap.scenes.formats.attributes import number_in
from heliomap.scenes.formats.packing import Encoding
from heliomap.scenes.scene import UnusableSceneError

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

    source = path if Path(path).is_dir() else zipped.zarr_store(path)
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
