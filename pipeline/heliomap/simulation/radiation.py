"""Light through the simulated atmosphere: what a satellite sees and what reaches the ground.

Both follow from the clouds' optical depth by the delta-Eddington two-stream solution. Neither
knows a cloud index or a regression, so a retrieval has real errors to make. Arrays are
(time, place).
"""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.simulation.weather import LOWEST_COSINE, Weather

ASYMMETRY = 0.85
"""Of scattering by cloud droplets."""
RAYLEIGH_DEPTH = 0.055
"""At 0.635 µm and sea level."""
SCALE_HEIGHT_M = 8400


@dataclass(frozen=True)
class SurfaceIrradiance:
    """Sunlight at the ground [W m-2]."""

    global_horizontal: Floats
    direct_normal: Floats


def beam_reflectance(depth: Floats, cosine: Floats) -> Floats:
    """The share of a beam that a non-absorbing cloud sends back; the rest passes through."""
    scaled = (1 - ASYMMETRY) * depth
    scattered = 1 - np.exp(-(1 - ASYMMETRY**2) * depth / cosine)
    return np.asarray((scaled + (2 / 3 - cosine) * scattered) / (4 / 3 + scaled))


def diffuse_reflectance(depth: Floats) -> Floats:
    """The share of diffuse light that a non-absorbing cloud sends back."""
    scaled = (1 - ASYMMETRY) * depth
    return np.asarray(scaled / (4 / 3 + scaled))


def seen_from_space(weather: Weather, times: Array, to_satellite: Floats) -> Floats:
    """Reflectance as a sensor has it: not divided by cos(zenith), nor corrected for distance."""
    to_sun, distance_factor = _sunlight(weather, times)
    cosine, view = np.maximum(to_sun[2], LOWEST_COSINE), np.maximum(to_satellite[2], LOWEST_COSINE)
    in_sight = weather.optical_depth(times, to_satellite)
    in_sunlight = weather.optical_depth(times, to_sun)
    reflected = _reaching_ground(weather, in_sunlight, cosine) * weather.albedo
    if weather.ground.anisotropic:
        direct = np.exp(-(1 - ASYMMETRY**2) * (in_sunlight / cosine + in_sight / view))
        reflected += direct * weather.ground.sheen(weather.albedo, to_sun, to_satellite)
    from_ground = reflected * (1 - diffuse_reflectance(in_sight))
    below_air = beam_reflectance(in_sight, cosine) + from_ground

    # The air scatters once, with Rayleigh's phase function, and dims what lies below it.
    scattered = 1 - np.exp(-RAYLEIGH_DEPTH * weather.haze * (1 / cosine + 1 / view))
    phase = 0.75 * (1 + sum(a * b for a, b in zip(to_sun, to_satellite, strict=True)) ** 2)
    path = phase * scattered / (4 * (cosine + view))
    reflectance = path + (1 - 0.6 * scattered) * below_air
    return np.asarray(reflectance * np.maximum(to_sun[2], 0) * distance_factor)


def at_ground(weather: Weather, times: Array) -> SurfaceIrradiance:
    """Broadband irradiance, which unlike the visible band also loses light to absorption."""
    to_sun, distance_factor = _sunlight(weather, times)
    cosine = np.maximum(to_sun[2], LOWEST_COSINE)
    depth = weather.optical_depth(times, to_sun)
    air_mass = np.exp(-weather.ground.altitude_m / SCALE_HEIGHT_M) / cosine
    extinction = weather.haze * air_mass**0.7
    above = sun.SOLAR_CONSTANT * distance_factor * (to_sun[2] > 0)
    cloudless = above * to_sun[2] * 0.92 * np.exp(-0.16 * extinction)
    # A thick cloud absorbs about a tenth of the sunlight, which is a large share of what passes.
    absorbed = 0.4 * diffuse_reflectance(depth)
    return SurfaceIrradiance(
        global_horizontal=cloudless * _reaching_ground(weather, depth, cosine) * (1 - absorbed),
        direct_normal=above * np.exp(-0.36 * extinction - depth / cosine),
    )


def _reaching_ground(weather: Weather, depth: Floats, cosine: Floats) -> Floats:
    """Transmittance of the cloud, with the light that bounces between it and the ground."""
    bounces = 1 - weather.albedo * diffuse_reflectance(depth)
    return np.asarray((1 - beam_reflectance(depth, cosine)) / bounces)


def _sunlight(weather: Weather, times: Array) -> tuple[Floats, Floats]:
    column = times[:, None]
    distance_factor = sun.distance_factor(sun.day_of_year(column)).astype(np.float32)
    return weather.ground.direction(sun.sun_vector(column)), distance_factor
