"""The simulated land and sea."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo import terrain
from heliomap.physics import sun
from heliomap.simulation import texture
from heliomap.simulation.scenario import RandomStream, Scenario

KM_PER_DEGREE = 111.2
SEA_ALBEDO = 0.025
SALT_ALBEDO = 0.5
SNOW_ALBEDO = 0.65
BACKSCATTER = 0.2
"""Henyey and Greenstein's asymmetry, towards the sun: dry land then doubles through a day."""
SLOPE_VARIANCE = 0.003 + 0.00512 * 5
"""Of the waves under a wind of 5 m/s (Cox and Munk 1954)."""
WATER_MIRROR = 0.021
SALT_LAKE = (38.75, 33.37)
"""Latitude and longitude of Tuz Gölü, drawn as an ellipse of 80 by 45 km."""


@dataclass(frozen=True)
class SimulatedSurface:
    """What does not move, at a list of places. Arrays are float32, places on the last axis."""

    lat: Floats
    lon: Floats
    east_km: Floats
    north_km: Floats
    """Position on the plane over which the clouds drift."""
    axes: Floats
    """Earth-fixed unit vectors to the east, the north and the zenith: (3, 3, places)."""
    altitude_m: Floats
    land: Array
    bare_albedo: Floats
    anisotropic: bool

    def direction(self, vector: Floats) -> Floats:
        """East, north and up components of Earth-fixed vectors, (3, times, 1) or (3, places)."""
        x, y, z = vector.astype(np.float32)
        return np.stack([axis[0] * x + axis[1] * y + axis[2] * z for axis in self.axes])

    def albedo(self, scenario: Scenario, day: date) -> Floats:
        """The surface's albedo on a day, with any snow."""
        snow = scenario.snow
        if snow is None or not snow.start <= day <= snow.end:
            return self.bare_albedo
        covered = self.land & (self.altitude_m >= snow.above_m)
        return np.where(covered, np.float32(SNOW_ALBEDO), self.bare_albedo)

    def sheen(self, albedo: Floats, to_sun: Floats, to_satellite: Floats) -> Floats:
        """What the direct sun's reflectance adds to the albedo, between these two directions."""
        alike = sum(a * b for a, b in zip(to_sun, to_satellite, strict=True))
        lobe = (1 - BACKSCATTER**2) / (1 + BACKSCATTER**2 - 2 * BACKSCATTER * alike) ** 1.5
        sun_up, view_up = np.maximum(to_sun[2], 0.05), np.maximum(to_satellite[2], 0.05)
        # The squared secant of the tilt at which a wave mirrors the sun into the satellite.
        tilt = np.maximum((2 + 2 * alike) / (sun_up + view_up) ** 2, 1)
        waves = np.exp((1 - tilt) / SLOPE_VARIANCE) * tilt**2 / SLOPE_VARIANCE
        rough = np.where(albedo < SALT_ALBEDO, albedo * (lobe - 1), 0)
        return np.where(self.land, rough, WATER_MIRROR * waves / (4 * sun_up * view_up))


def simulate_surface(scenario: Scenario, lat: Floats, lon: Floats) -> SimulatedSurface:
    """The ground at some places: real coasts and relief, invented albedo."""
    east_km, north_km = lon * KM_PER_DEGREE * np.cos(np.radians(39)), lat * KM_PER_DEGREE
    altitude, land = terrain.altitude(lat, lon), terrain.is_land(lat, lon)
    pattern = texture.look_up(
        texture.fractal(scenario.seed, RandomStream.GROUND), east_km, north_km, 1.0
    )
    # Greener, so darker, away from the subtropics; barer on the plateau.
    dryness = np.clip((42 - np.abs(lat)) / 8, 0, 1) + np.clip(altitude / 3000, 0, 0.4)
    albedo = np.where(land, (0.07 + 0.08 * dryness) * np.exp(0.18 * pattern), SEA_ALBEDO)
    if scenario.salt_lake:
        albedo[np.hypot((lat - SALT_LAKE[0]) / 0.36, (lon - SALT_LAKE[1]) / 0.26) < 1] = SALT_ALBEDO
    axes = [
        sun.zenith_vector(0, lon + 90),
        sun.zenith_vector(lat + 90, lon),
        sun.zenith_vector(lat, lon),
    ]
    return SimulatedSurface(
        lat=lat.astype(np.float32),
        lon=lon.astype(np.float32),
        east_km=east_km.astype(np.float32),
        north_km=north_km.astype(np.float32),
        axes=np.array(axes, dtype=np.float32),
        altitude_m=altitude.astype(np.float32),
        land=land,
        bare_albedo=albedo.astype(np.float32),
        anisotropic=scenario.anisotropic,
    )
