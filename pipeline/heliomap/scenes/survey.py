"""A quick look through an archive: all of a small one, some days of a large one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import evenly, sample_pixels
from heliomap.scenes.formats import FORMATS
from heliomap.scenes.radiometry.samples import Samples, signal_at
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Image, Scene, Unit, UnusableSceneError

_MOST_PIXELS = 150_000_000
_FEWEST_SCENES, _MOST_SCENES, _MOST_SERIES_SLOTS = 36, 1500, 20_000
_FEWEST_DAYS = 6


@dataclass(frozen=True)
class SceneGroup:
    """The scenes that share a satellite, a grid and a unit."""

    satellite: str | None
    grid: Grid
    samples: Samples


@dataclass(frozen=True)
class ArchiveSample:
    """What the scenes that were read showed."""

    stretches: tuple[SceneGroup, ...]
    """The longest first."""
    opened: int
    rejected: tuple[Finding, ...]
    repaired: tuple[Finding, ...]


def sample_scenes(scenes: Sequence[Scene], reader: SceneReader) -> ArchiveSample:
    """Read as many of the scenes as take a few seconds; always the same ones."""
    chosen = _spread(scenes, _allowance(scenes, reader))
    rejected, repaired = [], []
    places: dict[str, tuple[Grid, tuple[Array, Array]]] = {}
    rows: dict[tuple[str | None, str, Unit], list[tuple[Scene, Floats]]] = defaultdict(list)
    for scene in chosen:
        try:
            image = reader.read(scene)
        except UnusableSceneError as error:
            rejected.append(scene.finding(error.code, str(error)))
            continue
        repaired += [scene.finding(Code.SCENE_REPAIRED, repair) for repair in image.repairs]
        key = image.grid.key
        if key not in places:
            places[key] = image.grid, sample_pixels(image.grid)
        rows[image.satellite, key, image.unit].append((scene, signal_at(image, places[key][1])))
    stretches = []
    for (satellite, key, unit), found in sorted(rows.items(), key=lambda one: -len(one[1])):
        grid, pixels = places[key]
        times = np.array([scene.time for scene, _ in found], "datetime64[s]")
        signal, source = np.array([row for _, row in found]), f"{satellite or 'the'} scenes"
        samples = Samples(signal, times, *grid.at(*pixels), unit, source)
        stretches.append(SceneGroup(satellite, grid, samples))
    return ArchiveSample(tuple(stretches), len(chosen), tuple(rejected), tuple(repaired))


def first_image(scenes: Sequence[Scene], reader: SceneReader) -> Image | None:
    """One usable image of the archive, if a few tries find one."""
    for scene in _spread(scenes, _FEWEST_SCENES):
        try:
            return reader.read(scene)
        except UnusableSceneError:
            continue
    return None


def _allowance(scenes: Sequence[Scene], reader: SceneReader) -> int:
    formats = {FORMATS[scene.reader][0] for scene in scenes}
    if formats == {"pixel_series"}:
        return _MOST_SERIES_SLOTS
    if len(scenes) <= _FEWEST_SCENES or any(map(_is_slow, scenes)):
        return _FEWEST_SCENES
    image = first_image(scenes, reader)
    pixels = image.values.size if image else 1
    return int(np.clip(_MOST_PIXELS // pixels, _FEWEST_SCENES, _MOST_SCENES))


def _is_slow(scene: Scene) -> bool:
    """Whether it takes long however small the window: to decompress, or to start satpy on."""
    if scene.reader == "seviri_l1b_native":
        return ".zip" in scene.files[0].lower()
    return FORMATS[scene.reader][0] == "eumetsat"


def _spread(scenes: Sequence[Scene], count: int) -> Sequence[Scene]:
    """Days from dawn to dusk, for the sun's course shows more than scattered scenes would."""
    if len(scenes) <= count:
        return scenes
    days = sorted({scene.time.date() for scene in scenes})
    kept = {days[k] for k in evenly(len(days), max(_FEWEST_DAYS, count * len(days) // len(scenes)))}
    scenes = [scene for scene in scenes if scene.time.date() in kept]
    return [scenes[k] for k in evenly(len(scenes), count)]
