"""From a sensor's signal to reflectance, plain and refined.

Plain: rho = signal / cos(sun zenith), as in Cano et al. (1986).
Refined: the sun is taken at each line's scan time even where the producer divided at the slot's
start, and the air's own glow and dimming are removed. Heliosat-2 (Rigollier et al. 2004)
does that with a clear-sky model; here it is single Rayleigh scattering.
"""

from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.compiled import kernel, within

NO_SIGNAL = 65535
LOW_SUN = np.float32(0.15)
"""Below this cos(zenith), shadows and the long light path blur the clouds' signal."""
LOWEST_SUN = np.float32(0.1)
"""A winter's day has nothing better, so it uses the sun down to half its noon height, but not
below this. Here a flat atmosphere makes the light's path 9 % too long, and soon far more."""
RAYLEIGH_DEPTHS = {
    "vis_04": 0.234,
    "vis_05": 0.132,
    "HRV": 0.056,
    "VIS006": 0.054,
    "vis_06": 0.053,
    "VIS008": 0.020,
    "vis_08": 0.016,
    "vis_09": 0.012,
    "nir_13": 0.002,
    "nir_16": 0.001,
    "IR_016": 0.001,
    "nir_22": 0.0,
}
"""Optical depth of clean air at sea level (Hansen and Travis 1974), at a channel's centre. HRV's is
the mean over the sunlight from 0.5 to 0.9 µm, which the blue end rules. That is MVIRI's band too,
so VIS006's depth serves it, as it does any channel without a name."""
ORBIT_RADII = 6.6107
"""Geostationary orbit, in Earth radii."""

LEVEL = 0.005
"""The albedo filters count reflectances in steps of this size, a seventh of their tolerance."""
NO_LEVEL = 255
REFINED_ZERO = 20
"""Refined levels are shifted up by this, because over dark sea they can fall below zero."""

_ONE, _NAN = np.float32(1), np.float32(np.nan)


class Scans(NamedTuple):
    """Some scenes of one grid. A tuple, because Numba takes it as it is."""

    signal: Array
    """uint16 (scene, row, column), `NO_SIGNAL` where missing."""
    gain: Floats
    """(scene,): `signal * gain + offset` is reflectance at 1 AU, with or without the cosine."""
    offset: Floats
    line_sun: Floats
    """(scene, row, 3): the direction of the sun when each row was scanned."""
    producer_sun: Floats
    """The same for the time at which the producer took it, if `normalized`."""
    normalized: bool
    """Whether the producer has divided by cos(zenith)."""


class BandGeometry(NamedTuple):
    """The geometry of a band of rows."""

    first_row: int
    vectors: Floats
    """(row, 8, column): the zenith (3), the direction of the satellite (3), the glow of the air
    per unit of phase function and sun air mass, and 1 / transmittance towards the satellite."""
    depth: float
    """The optical depth of the air that is removed."""


class ViewGeometry(NamedTuple):
    """From where and in which light the ground is seen."""

    satellite_lon: float | None = None
    channel: str | None = None

    @property
    def depth(self) -> float:
        """The optical depth of the air; 0 where the path through it is unknown."""
        depth = RAYLEIGH_DEPTHS.get(self.channel or "", RAYLEIGH_DEPTHS["VIS006"])
        return 0.0 if self.satellite_lon is None else depth


def view_of(lat: Floats, lon: Floats, seen: ViewGeometry, first_row: int = 0) -> BandGeometry:
    """The geometry of (row, column) pixels. Without a satellite, the air is not removed."""
    up, depth = sun.zenith_vector(lat, lon), seen.depth
    sight = ORBIT_RADII * sun.zenith_vector(0, seen.satellite_lon or 0)[:, None, None] - up
    sight /= np.sqrt((sight**2).sum(axis=0))
    air_mass = 1 / np.fmax((sight * up).sum(axis=0), LOW_SUN)
    planes = [*up, *sight, 3 / 16 * depth * air_mass, 1 + depth / 2 * air_mass]
    vectors = np.stack(planes, axis=1, dtype=np.float32)
    # As when it comes from a file; a second kind of array would compile every kernel twice.
    vectors.flags.writeable = False
    return BandGeometry(first_row, vectors, depth)


class RowBuffers(NamedTuple):
    """Room for one row of pixels in one scene."""

    lowest: Floats
    """The cos(zenith) down to which the day's sun is used."""
    height: Floats
    """cos(zenith)."""
    plain: Floats
    refined: Floats


@kernel
def new_line(scans: Scans, view: BandGeometry, row: int) -> RowBuffers:
    """For all of a day's scenes of a row."""
    sine, north = view.vectors[row, 2], scans.line_sun[0, view.first_row + row, 2]
    lowest = np.empty(len(sine), np.float32)
    for i in range(len(sine)):
        noon = north * sine[i] + np.sqrt((_ONE - north * north) * (_ONE - sine[i] * sine[i]))
        lowest[i] = within(noon * np.float32(0.5), LOWEST_SUN, LOW_SUN)
    return RowBuffers(lowest, np.empty_like(lowest), np.empty_like(lowest), np.empty_like(lowest))


@kernel
def line_reflectance(
    scans: Scans, view: BandGeometry, scene: int, row: int, into: RowBuffers
) -> bool:
    """Fill one line's reflectances, NaN where missing or under low sun, and its cos(zenith).

    Returns False, with the line unfinished, if it has no value at all.
    """
    lowest, height, plain, refined = into
    signal = scans.signal[scene, view.first_row + row]
    gain, offset, normalized = scans.gain[scene], scans.offset[scene], scans.normalized
    line, slot, pixel = (
        scans.line_sun[scene, view.first_row + row],
        scans.producer_sun[scene, view.first_row + row],
        view.vectors[row],
    )
    x, y, z, x0, y0, z0 = line[0], line[1], line[2], slot[0], slot[1], slot[2]
    half_depth = np.float32(view.depth / 2)
    # Three short loops, because the compiler vectorises none that touches every array at once.
    for i in range(len(signal)):
        height[i] = x * pixel[0, i] + y * pixel[1, i] + z * pixel[2, i]
        refined[i] = x0 * pixel[0, i] + y0 * pixel[1, i] + z0 * pixel[2, i] if normalized else _ONE
    some = False
    for i in range(len(signal)):
        usable = (signal[i] != NO_SIGNAL) & (height[i] >= lowest[i])
        plain[i] = np.float32(signal[i]) * gain + offset if usable else _NAN
        some |= usable
    if not some:
        return False
    for i in range(len(signal)):
        air_mass = _ONE / height[i]
        backscatter = x * pixel[3, i] + y * pixel[4, i] + z * pixel[5, i]
        through = plain[i] * refined[i] * (_ONE + half_depth * air_mass) * pixel[7, i]
        refined[i] = (through - (_ONE + backscatter * backscatter) * pixel[6, i]) * air_mass
        plain[i] *= _ONE if normalized else air_mass
    return True


@kernel
def _as_levels(values: Floats, zero: int, levels: Array) -> None:
    shift, top, missing = np.float32(zero + 0.5), np.float32(NO_LEVEL - 1), np.float32(NO_LEVEL)
    for i in range(len(values)):
        level = min(max(values[i] * np.float32(1 / LEVEL) + shift, np.float32(0)), top)
        levels[i] = np.int32(level if values[i] == values[i] else missing)


@kernel
def reflectance_levels(
    scans: Scans, view: BandGeometry, first: int, plain: Array, refined: Array
) -> None:
    """Write a day's levels into uint8 (row, scene, column) arrays, from scene `first` on."""
    for row in range(len(view.vectors)):
        line = new_line(scans, view, row)
        for scene in range(len(scans.signal)):
            of_plain, of_refined = plain[row, first + scene], refined[row, first + scene]
            if line_reflectance(scans, view, scene, row, line):
                _as_levels(line.plain, 0, of_plain)
                _as_levels(line.refined, REFINED_ZERO, of_refined)
            else:
                of_plain[:] = of_refined[:] = NO_LEVEL
