"""A quick look through an archive: all of a small one, some days of a large one.

The `[scenes]` settings that files call for, from what they state and what their values show.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.config.scenes import Quantity, SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import evenly, sample_pixels
from heliomap.scenes.qc import clock
from heliomap.scenes.qc.radiometry import (
    BRIGHTEST_POSSIBLE,
    DIMMEST_POSSIBLE,
    brightest_of,
    daylight_values,
    fades_with_the_sun,
)
from heliomap.scenes.qc.samples import ENOUGH_DAYS, Samples, find_envelopes, signal_at
from heliomap.scenes.readers import FORMATS
from heliomap.scenes.readers.raw_scene import SceneMetadata
from heliomap.scenes.reading import SceneReader, describe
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


_BRIGHTER_THAN_CLOUD = 1.3
_LEVEL = "the values do not follow the sun: already divided by cos(zenith)"


@dataclass(frozen=True)
class Recognition:
    """Settings that fit some scenes."""

    settings: SceneSettings
    reasons: dict[str, str] = field(default_factory=dict)
    """For each key that was settled, why."""
    samples: Samples | None = None

    def adding(self, key: str, value: object, reason: str) -> "Recognition":
        """The same with one more key settled."""
        settings = self.settings.model_copy(update={key: value})
        return replace(self, settings=settings, reasons=self.reasons | {key: reason})


def first_statement(scenes: Sequence[Scene], settings: SceneSettings) -> SceneMetadata:
    """What the first readable scene says about itself."""
    reasons = []
    for scene in scenes:
        try:
            return describe(scene, settings)
        except UnusableSceneError as error:
            reasons.append(f"{scene.files[0]}: {error}")
    raise InputError(f"No scene can be read. {reasons[0]}")


def as_stated(statement: SceneMetadata, settings: SceneSettings) -> Recognition:
    """What a file's metadata alone call for."""
    reason = "as the files state" if statement.quantity else "a guess: the files do not say"
    return Recognition(settings).adding("quantity", statement.quantity or "reflectance", reason)


def recognise(scenes: Sequence[Scene], stated: Recognition, reader: SceneReader) -> Recognition:
    """Hold the stated settings against the values, which `reader` supplies the window for."""
    if FORMATS[scenes[0].reader][0] == "eumetsat":
        return stated  # These formats leave no doubt, and are slow to read.
    found = sample_scenes(scenes, replace(reader, settings=stated.settings))
    if not found.stretches:
        return stated
    if stated.settings.quantity == "radiance" and found.stretches[0].samples.unit != "fraction":
        stated = stated.adding("unit", "arbitrary", "the band's solar irradiance is not known")
    result = _with_time_zone(replace(stated, samples=found.stretches[0].samples))
    samples = result.samples
    if samples is None or stated.settings.quantity in ("counts", "radiance"):
        return result
    if np.isnan(brightest(samples, normalized=True)):
        return result
    if samples.unit == "unstated":
        return _without_unit(result, samples)
    if brightest(samples, normalized=True) > 10:
        result = result.adding("unit", "percent", "the values are too large for fractions")
        samples = replace(samples, signal=samples.signal / 100)
    elif brightest(samples, normalized=False) < DIMMEST_POSSIBLE:
        result = result.adding("unit", "fraction", "the values are too small for percent")
        samples = replace(samples, signal=samples.signal * 100)
    return _with_division(result, samples)


def brightest(samples: Samples, *, normalized: bool) -> float:
    """The signal of the brightest clouds under a sun overhead; NaN with no daylight."""
    values = daylight_values(samples, 0, normalized, corrected=True)
    return brightest_of(values) if np.isfinite(values).any() else float("nan")


def _with_time_zone(found: Recognition) -> Recognition:
    samples = found.samples
    if samples is None or len(samples.times) < 10:
        return found
    fault = clock.light_at_night(samples, normalized=find_envelopes(samples).is_level())
    if fault is None or len(offsets := fault.utc_offsets(found.settings)) != 1:
        return found
    lead = np.timedelta64(round(60 * (offsets[0] - found.settings.utc_offset_hours)), "m")
    found = replace(found, samples=replace(samples, times=samples.times - lead))
    return found.adding("utc_offset_hours", offsets[0], "taken as UTC, the scenes are lit at night")


def _without_unit(found: Recognition, samples: Samples) -> Recognition:
    level = brightest(samples, normalized=True)
    if level <= 2 * BRIGHTEST_POSSIBLE:
        found = found.adding("unit", "fraction", "no unit is stated; the values are of order 1")
        return _with_division(found, samples)
    # Over many days some cloud shows, and radiance would pass for a cloudless sky in percent.
    many_days = samples.count_days(np.isfinite(samples.signal)) >= ENOUGH_DAYS
    cloudless = many_days and brightest(samples, normalized=False) < 35
    if level < 120 and not cloudless and not samples.is_whole:
        found = found.adding("unit", "percent", "no unit is stated; the values are of order 100")
        return _with_division(found, replace(samples, signal=samples.signal / 100))
    if find_envelopes(samples).is_level():
        found = found.adding("unit", "arbitrary", "no unit is stated; the clouds give the scale")
        return found.adding("quantity", "normalized_reflectance", _LEVEL)
    return found.adding("quantity", "counts", "the values are on no known scale")


def _with_division(found: Recognition, samples: Samples) -> Recognition:
    """Reflectance or normalised reflectance, for samples that are fractions."""
    power = find_envelopes(samples).power()
    quantity: Quantity = "normalized_reflectance"
    if power == 1 or (power is None and fades_with_the_sun(samples, 0)):
        quantity, reason = "reflectance", "the values follow the sun: not divided by cos(zenith)"
    elif power is not None:
        reason = _LEVEL
    elif brightest(samples, normalized=False) > _BRIGHTER_THAN_CLOUD:
        reason = "too bright for this sun, unless already divided by cos(zenith)"
    else:
        quantity = found.settings.quantity
        reason = "unconfirmed: too few days to see whether it is divided by cos(zenith)"
    return found.adding("quantity", quantity, reason)
