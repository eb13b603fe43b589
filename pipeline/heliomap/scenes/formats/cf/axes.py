"""Which variables of a CF dataset are images, and which of their dimensions is which."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from heliomap.errors import InputError
from heliomap.scenes.formats.cf.store import CfGroup, CfVariable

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
