"""Distances between places on a spherical Earth."""

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats

EARTH_RADIUS_KM = 6371.0
_DIAMETER_KM = 2 * EARTH_RADIUS_KM


def distance_km(lat: ArrayLike, lon: ArrayLike, to_lat: ArrayLike, to_lon: ArrayLike) -> Floats:
    """Compute the great-circle distance between places.

    Parameters
    ----------
    lat, lon, to_lat, to_lon : array_like
        The two ends [degrees]. The four arguments broadcast.

    Returns
    -------
    ndarray
        The distance [km], in the broadcast shape.
    """
    half_angle_sine = chord_km(lat, lon, to_lat, to_lon) / _DIAMETER_KM
    return np.asarray(_DIAMETER_KM * np.arcsin(np.minimum(half_angle_sine, 1)))


def chord_km(lat: ArrayLike, lon: ArrayLike, to_lat: ArrayLike, to_lon: ArrayLike) -> Floats:
    """Compute the length of the straight line between places, through the Earth.

    Parameters
    ----------
    lat, lon, to_lat, to_lon : array_like
        The two ends [degrees]. The four arguments broadcast.

    Returns
    -------
    ndarray
        The length [km], in the broadcast shape and in the precision of the arguments.
    """
    phi, lam, to_phi, to_lam = (np.radians(angle) for angle in (lat, lon, to_lat, to_lon))
    haversine = np.asarray(np.abs(np.cos(phi) * np.cos(to_phi)) * np.sin((lam - to_lam) / 2) ** 2)
    haversine += np.sin((phi - to_phi) / 2) ** 2
    haversine *= _DIAMETER_KM**2
    return np.asarray(np.sqrt(haversine, out=haversine))
