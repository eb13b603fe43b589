"""A month of daily cloud indices in the work store, on the satellite's own grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.findings import Finding
from heliomap.scenes.qc.radiometry import Radiometry
from heliomap.scenes.scene import Unit
from heliomap.store.arrays import file_checksum, map_planes
from heliomap.store.days import grid_intact, stored_grid
from heliomap.store.format1 import LOWEST, NO_VALUE, STEP
from heliomap.store.work_store import WorkStore, digest


@dataclass(frozen=True)
class Sensor:
    """The radiometry of the scenes that share a satellite and a unit."""

    satellite: str | None
    unit: Unit
    radiometry: Radiometry


@dataclass(frozen=True)
class PlaneFile:
    """A file of 16-bit planes, named for its day or month and its content."""

    name: str
    grid: str
    checksum: int

    def path(self, store: WorkStore) -> Path:
        """Where it lies."""
        return store.root / "index" / f"{self.name}.u16"

    def intact(self, store: WorkStore) -> bool:
        """Whether it can be read."""
        return file_checksum(self.path(store)) == self.checksum and grid_intact(store, self.grid)

    def is_blank(self, store: WorkStore) -> bool:
        """Whether the first plane has no value."""
        return bool(self.read(store)[0].min() == NO_VALUE)

    def read(self, store: WorkStore) -> Array:
        """(plane, pixel), loaded as it is touched."""
        planes = map_planes(self.path(store), stored_grid(store, self.grid).shape)
        return planes.reshape(len(planes), -1)


@dataclass(frozen=True)
class MonthRecord:
    """What the index stage made of a month. It outlives the planes."""

    month: str
    key: str
    days: Mapping[date, PlaneFile]
    albedo: PlaneFile
    window: tuple[date, date]
    sensors: tuple[Sensor, ...]
    findings: tuple[Finding, ...]
    albedo_day_count: int = 0
    lacking: tuple[date, ...] = ()
    """Days of the window that the albedos did without, having neither scenes nor signal."""

    @property
    def content(self) -> str:
        """A key of the values alone."""
        return digest(
            [(planes.grid, planes.checksum) for planes in self.days.values()],
            list(self.days),
            self.albedo.checksum,
        )


def pack(values: Floats) -> Array:
    """Values from -0.25 to 1.75 in 16 bits."""
    steps = values * np.float32(1 / STEP)
    steps += np.float32(0.5 - LOWEST / STEP)
    return np.asarray(np.fmin(steps, NO_VALUE, out=steps).astype(np.uint16))


def unpack(codes: Array) -> Floats:
    """The values that `pack` was given."""
    return np.where(codes == NO_VALUE, np.nan, codes * np.float32(STEP) + np.float32(LOWEST))
