"""What to simulate."""

from dataclasses import dataclass
from datetime import date
from enum import IntEnum

import numpy as np

from heliomap.geo.map_grid import Bounds
from heliomap.period import Period

TURKIYE = (25.5, 35.7, 45.0, 42.2)


class RandomStream(IntEnum):
    """The independent uses of random numbers."""

    CLOUDS = 1
    GROUND = 2
    WEATHER = 3
    SENSOR = 4
    SITES = 5
    INSTRUMENTS = 6


@dataclass(frozen=True)
class SnowSpell:
    """Snow that lies on high ground from one day to another, both included."""

    start: date
    end: date
    above_m: float = 1500


@dataclass(frozen=True)
class Scenario:
    """A simulated archive. What happens on a day does not depend on `start` and `end`."""

    start: date = date(2024, 4, 1)
    end: date = date(2024, 4, 30)
    """The last day, included. Days are local mean solar dates."""
    cadence_minutes: int = 120
    shape: tuple[int, int] = (24, 40)
    """Rows and columns of the smallest geostationary window that holds `bounds`."""
    bounds: Bounds = TURKIYE
    satellite_lon: float = 0.0
    station_count: int = 10
    holdout_count: int = 0
    """How many of the stations, counted from the last, the settings hold out."""
    snow: SnowSpell | None = None
    salt_lake: bool = False
    damage: bool = False
    seed: int = 0
    anisotropic: bool = False
    """Whether the land is brightest with the sun behind the satellite, and the sea glints."""

    @property
    def days(self) -> list[date]:
        """Every day from `start` to `end`."""
        return Period(self.start, self.end).days()

    def random(self, stream: RandomStream, key: int = 0) -> np.random.Generator:
        """Random numbers that depend on the seed, their use and a key (a day, a slot) alone."""
        return np.random.default_rng([self.seed, stream, key])
