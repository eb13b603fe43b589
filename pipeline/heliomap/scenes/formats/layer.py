"""What passes between a format's module and the rest of the package."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from datetime import datetime

    from heliomap.arrays import Array, Floats
    from heliomap.config.scenes import SceneSettings
    from heliomap.findings import Finding
    from heliomap.geo.grid import Grid
    from heliomap.geo.map_grid import Bounds
    from heliomap.scenes.formats.packing import Encoding
    from heliomap.scenes.formats.statement import SceneMetadata
    from heliomap.scenes.scene import Scene

Site: TypeAlias = tuple[str, float, float]
"""station_id, lat, lon."""


@dataclass(frozen=True)
class Listing:
    """What the catalogue learns by opening a file."""

    times: tuple[datetime | None, ...] = ()
    """In UTC, one for each image; None where an image's time is missing."""
    stacked: bool = False
    """Whether the images lie along an axis, so that a scene needs a position."""
    satellite: str | None = None
    findings: tuple[Finding, ...] = ()
    rejected: tuple[Finding, ...] = ()
    station_ids: tuple[str, ...] = ()
    """The stations of a pixel series."""
    contents: tuple[str, ...] = ()
    """A key of what a table holds for each time, so that a row added to it changes no other."""
    label: Literal["start", "end"] | None = None
    """Which end of their slots the times name, where the file says so."""


@dataclass(frozen=True)
class ReadRequest:
    """A scene, and which of it is wanted."""

    scene: Scene
    settings: SceneSettings
    bounds: Bounds | None = None
    sites: tuple[Site, ...] = ()

    @property
    def path(self) -> str:
        return self.scene.files[0]


@dataclass(frozen=True)
class RawScene:
    """A scene's window as it is stored, but north up and west left."""

    stored: Array
    encoding: Encoding
    grid: Grid
    statement: SceneMetadata
    scan_delay_s: Floats | None = None
    """From the file's own line times, where it has them."""
    calibrated: bool = False
    """The values are reflectance in percent, whatever the settings call them."""
    repairs: tuple[str, ...] = ()
    """What was blanked because the file itself marks it as bad, in words."""
