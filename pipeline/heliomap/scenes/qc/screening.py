"""Blanking what a scene holds that is no measurement, before the albedo filters see it.

Fill values that a file does not declare, told from noise around zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.cache import Cache
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.scenes.scene import MISSING, Image, UnusableSceneError

if TYPE_CHECKING:
    from heliomap.geo.grid import Grid


DAYLIGHT = 0.1
"""cos(zenith) above which the air alone returns light, so that a zero cannot be real."""

_CEILINGS = (255, 999, 1023, 4095, 9999, 32767, MISSING - 1)
_SHORTEST_LINE = 16
_SEVIRI_SPACE_COUNT = 51
_MOST_STUCK = 0.2
_ABRUPT = 0.15
"""The step to the neighbouring pixels, as a share of the brighter side, that marks damage."""

_LATTICE_SIDE = 128


@dataclass(frozen=True)
class _Lattice:
    """Every `step`-th pixel of a grid, which is enough to tell day from night."""

    step: int
    zenith: Floats
    inner: Array
    """Whether the cell lies wholly on the Earth's disc."""


_lattices: Cache[_Lattice] = Cache(16)


def screen(image: Image, time: datetime) -> Image:
    """The image with damage set to `MISSING` and described in `repairs`.

    A clean scene costs two passes over its pixels, and is returned as it came.
    """
    values = image.values
    lowest, highest = values.min(axis=1), _row_maxima(values)
    is_series = image.grid.station_ids is not None
    if highest.max() < 0:
        if is_series:
            return image
        raise UnusableSceneError("the scene is empty: it holds no valid pixel", Code.SCENE_BLANK)
    zero = _zero_level(image)
    if highest.max() <= zero:
        if (_cos_zenith(_lattice(image.grid), time) > DAYLIGHT).any():
            raise UnusableSceneError("every value is 0, in daylight", Code.SCENE_BLANK)
        if is_series:
            return image  # A few dark pixels are 0 by chance.
        raise UnusableSceneError("every value is 0 (night)", Code.SCENE_DARK_NIGHT)
    if lowest.min() == highest.max() and _is_blank(image, time, int(highest.max())):
        raise UnusableSceneError("it is one even black, in daylight", Code.SCENE_BLANK)
    flat = (lowest == highest) & (highest > zero)
    flaws = []
    if lowest.min() <= zero:
        flaws.append(_zeros(image, time, zero, lowest <= zero))
    if not is_series:
        if flat.any():
            flaws.append(_stuck_lines(image, time, flat))
        if _is_ceiling(image, int(highest.max())):
            flaws.append(_saturation(image, time, highest))
    return _blanked(image, [flaw for flaw in flaws if flaw is not None])


@dataclass(frozen=True)
class _Flaw:
    pixels: Array
    description: str | None
    """None where pixels are missing without being damaged, as in space beside the disc."""


def _blanked(image: Image, flaws: list[_Flaw]) -> Image:
    if not flaws:
        return image
    values, repairs = image.values.copy(), list(image.repairs)
    for flaw in flaws:
        if flaw.description and (values[flaw.pixels] != MISSING).any():
            repairs.append(flaw.description)
        values[flaw.pixels] = MISSING
    if values.min() == MISSING:
        raise UnusableSceneError(
            f"nothing is left without the {' and '.join(repairs) or 'zeros'}", Code.SCENE_BLANK
        )
    return replace(image, values=values, repairs=tuple(repairs))


def _row_maxima(values: Array) -> Array:
    """The largest valid value of each row; -1 where there is none."""
    highest = values.max(axis=1)
    if highest.max() < MISSING:
        return np.asarray(highest, dtype=np.int32)
    # Adding one wraps MISSING round to zero, which is far quicker than a mask.
    return np.asarray((values + np.uint16(1)).max(axis=1), dtype=np.int32) - 1


def _zero_level(image: Image) -> int:
    """The largest stored value that stands for no light; -1 if there is none."""
    return max(-1, int(np.floor(-image.offset / image.scale + 0.5)))


def _zeros(image: Image, time: datetime, zero: int, rows: Array) -> _Flaw | None:
    lattice = _lattice(image.grid)
    height = _cos_zenith(lattice, time)
    # Count 0 is the instruments' own code for a missing value, by night too.
    missing = ~(height <= DAYLIGHT) | (image.unit == "counts")
    if not missing[np.flatnonzero(rows) // lattice.step].any():
        return None
    pixels = (image.values <= zero) & _spread(missing, image.grid, lattice)
    damaged = pixels & _spread((height > DAYLIGHT) & lattice.inner, image.grid, lattice)
    if not damaged.any():
        return _Flaw(pixels, None) if pixels.any() else None
    count, lines = int(damaged.sum()), int(pixels[damaged.any(axis=1)].all(axis=1).sum())
    if lines and count <= lines * pixels.shape[1] and image.grid.station_ids is None:
        return _Flaw(pixels, _counted(lines, "dropped line"))
    return _Flaw(pixels, f"{_counted(count, 'pixel')} of 0 in daylight")


def _stuck_lines(image: Image, time: datetime, flat: Array) -> _Flaw | None:
    """Whole lines of one value, in daylight, that break off from the lines around them."""
    values = image.values
    valid = values != MISSING
    lit = (valid & daylight(image.grid, time))[flat].sum(axis=1)
    suspects = np.flatnonzero(flat)[lit >= _SHORTEST_LINE]
    ordinary = np.flatnonzero(~flat & valid.any(axis=1))
    if not (suspects.size and ordinary.size):
        return None
    # Where most neighbours are equal anyway, an even line says nothing.
    if (np.diff(values[ordinary]) != 0)[valid[ordinary, 1:]].mean() < 0.25:
        return None
    # A broad even band is cloud or ground, as models make them, unless it shows no light.
    broad = suspects.size > _MOST_STUCK * (suspects.size + ordinary.size)
    pixels = np.zeros(values.shape, dtype=bool)
    for row in suspects:
        nearest = ordinary[np.argsort(np.abs(ordinary - row), kind="stable")[:2]]
        level, around = int(values[row].min()), values[nearest][valid[nearest]]
        if broad and not _is_black(image, level):
            continue
        outside = not around.min() <= level <= around.max()
        pixels[row] = outside and _is_abrupt(image, level, around)
    lines = int(pixels[:, 0].sum())
    return _Flaw(pixels, _counted(lines, "saturated or stuck line")) if lines else None


def _is_blank(image: Image, time: datetime, level: int) -> bool:
    """Whether an even scene is too dark for its sun. On an unknown scale nothing is."""
    height = _cos_zenith(_lattice(image.grid), time)
    black = image.unit == "fraction" and level * image.scale + image.offset < 0.001
    return bool(black and (height > 2 * DAYLIGHT).any())


def _is_black(image: Image, level: int) -> bool:
    signal = level * image.scale + image.offset
    return signal < 0.02 if image.unit == "fraction" else signal == _SEVIRI_SPACE_COUNT


def _is_ceiling(image: Image, level: int) -> bool:
    signal = level * image.scale + image.offset
    if image.unit == "fraction":
        # A perfect reflector is still a possible cloud.
        return level in _CEILINGS or signal > 1.001
    return level in _CEILINGS or signal in _CEILINGS


def _saturation(image: Image, time: datetime, highest: Array) -> _Flaw | None:
    """Pixels at the top of the range that no cloud leads up to, in the picture or in value."""
    values, top = image.values, int(highest.max())
    if np.count_nonzero(values[highest == top] == top) < _SHORTEST_LINE:
        return None
    pixels, lower = values == top, values < top
    if np.count_nonzero(pixels) < 5 * np.count_nonzero(lower & (values > int(0.95 * top))):
        return None
    pixels &= daylight(image.grid, time)
    count, around = np.count_nonzero(pixels), values[_grown(pixels) & lower]
    if count < _SHORTEST_LINE or (around.size and not _is_abrupt(image, top, around)):
        return None
    return _Flaw(pixels, f"{count} saturated pixels (damage, or graphics burnt in)")


def _grown(pixels: Array) -> Array:
    grown = pixels.copy()
    grown[1:] |= pixels[:-1]
    grown[:-1] |= pixels[1:]
    grown[:, 1:] |= pixels[:, :-1]
    grown[:, :-1] |= pixels[:, 1:]
    return grown


def _is_abrupt(image: Image, level: int, around: Array) -> bool:
    one, other = (value * image.scale + image.offset for value in (level, np.median(around)))
    return bool(abs(one - other) > _ABRUPT * max(one, other))


def daylight(grid: Grid, time: datetime, *, to_the_limb: bool = True) -> Array:
    """The pixels at which cos(zenith) exceeds `DAYLIGHT`."""
    lattice = _lattice(grid)
    return _spread(
        (_cos_zenith(lattice, time) > DAYLIGHT) & (lattice.inner | to_the_limb), grid, lattice
    )


def _cos_zenith(lattice: _Lattice, time: datetime) -> Floats:
    return np.asarray(np.einsum("i,ijk", sun.sun_vector(np.datetime64(time)), lattice.zenith))


def _spread(cells: Array, grid: Grid, lattice: _Lattice) -> Array:
    rows, columns = grid.shape
    return cells.repeat(lattice.step, axis=1).repeat(lattice.step, axis=0)[:rows, :columns]


def _lattice(grid: Grid) -> _Lattice:
    def make() -> _Lattice:
        step = 1 if grid.station_ids is not None else -(-max(grid.shape) // _LATTICE_SIDE)
        rows, columns = (np.append(np.arange(0, size, step), size - 1) for size in grid.shape)
        lat, lon = grid.at(rows[:, None], columns)
        on_disc = np.isfinite(lat)
        inner = on_disc[:-1, :-1] & on_disc[1:, :-1] & on_disc[:-1, 1:] & on_disc[1:, 1:]
        return _Lattice(step, sun.zenith_vector(lat[:-1, :-1], lon[:-1, :-1]), inner)

    return _lattices.get(grid.key, make)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


_NINES = (99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99)
_PILE = 5
"""A fill value is so many times as frequent as any value of the noise that it could belong to."""
_MOST_FILLS = 4
_MOST_NOISE = 0.05
"""As a share of the brightest value."""
_GAP = 2
"""A fill value of nines is so many times the next value. No cloud stands so far apart."""


@dataclass(frozen=True)
class FillStatistics:
    """What the sunlit pixels of a scene show."""

    counts: dict[float, int]
    """Each fill value as it is stored, with the number of pixels that have it."""
    noisy: bool = False
    """Whether noise takes other pixels through zero, so that a zero is a measurement."""


def find_fill(
    stored: Array, zero: float, declared: tuple[float, ...], daylight: Callable[[], Array]
) -> FillStatistics:
    """`zero` is the stored number of no light. A scene with no suspect costs two passes."""
    is_float = stored.dtype.kind == "f"
    lowest, highest = (np.fmin, np.fmax) if is_float else (np.minimum, np.maximum)
    top = highest.reduce(stored, axis=None)
    nines = top not in declared and any(abs(float(top) - one) < 1e-3 for one in _NINES)
    # Unsigned numbers at or under zero are kept apart by the packing, and screened as zeros.
    dips = stored.dtype.kind != "u" and lowest.reduce(stored, axis=None) < zero
    if dips and declared:
        dips = not np.isin(stored[stored < zero], declared).all()
    if not (nines or dips):
        return FillStatistics({})
    lit = stored[daylight()]
    lit = lit[np.isfinite(lit) & ~np.isin(lit, declared)]
    counts = dict(_below_zero(lit, zero)) if dips else {}
    others = lit[(lit < top) & (lit > zero)]
    if nines and others.size and top - zero > _GAP * (float(others.max()) - zero):
        counts[top.item()] = int(np.count_nonzero(lit == top))
    rest = lit[(lit <= zero) & ~np.isin(lit, list(counts))]
    noisy = dips and np.count_nonzero(rest == zero) <= _PILE * np.count_nonzero(rest < zero) > 0
    return FillStatistics({value: count for value, count in counts.items() if count}, bool(noisy))


def _below_zero(lit: Array, zero: float) -> Iterator[tuple[float, int]]:
    """Noise grows more frequent towards zero and goes on beyond it, where fill stands alone."""
    if not (lit < zero).any():
        return
    reach = zero - float(lit.min())
    values, counts = np.unique(lit[(lit <= zero + reach) & (lit != zero)], return_counts=True)
    depth = zero - values.astype(float)
    below = np.flatnonzero(depth > 0)
    suspects = below[np.argsort(-counts[below], kind="stable")[:_MOST_FILLS]]
    rivals = counts.copy()
    for one in sorted(suspects, reverse=True):
        rivals[one] = 0
        beyond_noise = depth[one] > _MOST_NOISE * (float(lit.max()) - zero)
        around = (depth >= -depth[one]) & (depth <= 2 * depth[one])
        if beyond_noise or counts[one] > _PILE * rivals[around].max():
            yield values[one].item(), int(counts[one])
        else:
            rivals[one] = counts[one]
