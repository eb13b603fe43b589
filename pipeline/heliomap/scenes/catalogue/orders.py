"""The catalogue's scenes, day by day."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime

from heliomap.config.scenes import SceneSettings
from heliomap.scenes.scene import Scene


@dataclass(frozen=True)
class DayInputs:
    """The scenes of one day that are on disk."""

    day: date
    scenes: tuple[Scene, ...]
    settings: SceneSettings
    """Those of its period."""
    reading: str
    """A key of all that decides what reading the scenes gives."""
    sources: Mapping[datetime, str]
    """For each slot, a key of its files' names, sizes and times."""
    stamps: Mapping[str, tuple[int, int]]
    """Each file's size and time."""

    def without(self, known: Mapping[datetime, str]) -> "DayInputs":
        """The scenes that are not among some sources."""
        sources = {time: key for time, key in self.sources.items() if known.get(time) != key}
        scenes = tuple(scene for scene in self.scenes if scene.time in sources)
        return replace(self, scenes=scenes, sources=sources)
