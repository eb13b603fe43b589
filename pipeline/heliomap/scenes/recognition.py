"""The `[scenes]` settings that files call for, from what they state and what their values show."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heliomap.config.scenes import Quantity, SceneSettings
from heliomap.errors import InputError
from heliomap.scenes.formats import FORMATS
from heliomap.scenes.formats.statement import SceneMetadata
from heliomap.scenes.radiometry import assessment, clock
from heliomap.scenes.radiometry.envelopes import ENOUGH_DAYS, find_envelopes
from heliomap.scenes.radiometry.samples import Samples
from heliomap.scenes.reading import SceneReader, describe
from heliomap.scenes.scene import Scene, UnusableSceneError
from heliomap.scenes.survey import sample_scenes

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
    elif brightest(samples, normalized=False) < assessment.DIMMEST_POSSIBLE:
        result = result.adding("unit", "fraction", "the values are too small for percent")
        samples = replace(samples, signal=samples.signal * 100)
    return _with_division(result, samples)


def brightest(samples: Samples, *, normalized: bool) -> float:
    """The signal of the brightest clouds under a sun overhead; NaN with no daylight."""
    values = assessment.daylight_values(samples, 0, normalized, corrected=True)
    return assessment.brightest_of(values) if np.isfinite(values).any() else float("nan")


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
    if level <= 2 * assessment.BRIGHTEST_POSSIBLE:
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
    if power == 1 or (power is None and assessment.fades_with_the_sun(samples, 0)):
        quantity, reason = "reflectance", "the values follow the sun: not divided by cos(zenith)"
    elif power is not None:
        reason = _LEVEL
    elif brightest(samples, normalized=False) > _BRIGHTER_THAN_CLOUD:
        reason = "too bright for this sun, unless already divided by cos(zenith)"
    else:
        quantity = found.settings.quantity
        reason = "unconfirmed: too few days to see whether it is divided by cos(zenith)"
    return found.adding("quantity", quantity, reason)
