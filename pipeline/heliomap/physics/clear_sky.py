"""Global irradiation under a cloudless sky (Ineichen and Perez 2002).

pvlib gives the same irradiance for one time at a time. Here the terms of the place are kept
apart from those of the sun, so that a day's sum over a national grid takes milliseconds.
"""

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.physics import sun

# Four Gauss-Legendre nodes from noon to sunset give the day's sum within 0.1 %.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def air_mass(cos_zenith: Floats) -> Floats:
    """Relative optical air mass (Kasten and Young 1989)."""
    zenith = np.degrees(np.arccos(cos_zenith))
    return np.asarray(1 / (cos_zenith + 0.50572 * (96.07995 - zenith) ** -1.6364))


def relative_pressure(altitude_m: Floats) -> Floats:
    """The standard atmosphere's pressure, as a share of that at sea level."""
    return (1 - altitude_m / 44331.514) ** 5.255877


def clear_sky_terms(altitude_m: ArrayLike, linke_turbidity: ArrayLike) -> tuple[Floats, Floats]:
    """A place's (scale, depth): the clear sky transmits scale * exp(-depth * air mass)."""
    altitude, turbidity = np.asarray(altitude_m), np.asarray(linke_turbidity)
    turbid = np.exp(-altitude / 8000) + np.exp(-altitude / 1250) * (turbidity - 1)
    depth = (3.92e-5 * altitude + 0.0387) * relative_pressure(altitude) * turbid
    return np.asarray(5.09e-5 * altitude + 0.868), np.asarray(depth)


def refracted(cos_zenith: Floats) -> Floats:
    """cos(zenith) of the sun as it is seen at 950 hPa (Reda and Andreas 2004); 0 once it is set."""
    elevation = np.maximum(np.degrees(np.arcsin(np.clip(cos_zenith, -1, 1))), -1)
    lift = 0.0159 / np.tan(np.radians(elevation + 10.3 / (elevation + 5.11)))
    return np.asarray(np.maximum(np.sin(np.radians(elevation + lift)), 0))


def daily_sum(course: sun.SunPath, scale: Floats, depth: Floats) -> Floats:
    """Clear-sky irradiation [MJ m-2] from `clear_sky_terms`, in their precision."""
    sunset = course.angle_at(0)
    top = 0.0864 / np.pi * course.irradiance * sunset / 2
    nodes = _NODES.reshape(-1, *[1] * sunset.ndim)
    heights = refracted(course.middle + course.swing * np.cos(sunset * (nodes + 1) / 2))
    shares = (top * _WEIGHTS.reshape(nodes.shape) * heights).astype(depth.dtype)
    paths = -air_mass(heights).astype(depth.dtype)
    terms = (share * np.exp(depth * path) for share, path in zip(shares, paths, strict=True))
    return np.asarray(scale * sum(terms))
