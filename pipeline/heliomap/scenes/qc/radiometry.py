"""Putting an archive's values on the reflectance scale, and noticing when the settings are wrong.

reflectance = (signal - dark) * gain [/ cos(zenith)] [/ the sun's distance factor]

Whether values are an image at all, and not irradiance, an index or a mask made from one.
"""

from dataclasses import dataclass, replace

import numpy as np

from heliomap.arrays import Floats
from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, HasFindings
from heliomap.physics import sun
from heliomap.scenes.qc import clock
from heliomap.scenes.qc.samples import ENOUGH_DAYS, Envelopes, Samples, find_envelopes

THICK_CLOUD = 0.8
"""The reflectance given to the brightest half percent of uncalibrated values."""
BRIGHT_GROUND = 0.3
"""The same, where many days have shown no cloud."""
BRIGHTEST_POSSIBLE = 1.6
DIMMEST_POSSIBLE = 0.025
_DARKEST_SCENE = 0.01
"""The air alone reflects more than this, over the darkest sea."""

LOW_SUN, _HIGH_SUN = 0.15, 0.3

_UNKNOWN_BAND = (
    "the band's solar irradiance is not known, so the scale of the radiance is taken from the "
    "clouds. For SEVIRI in mW m-2 sr-1 (cm-1)-1, set scenes.variable to VIS006, VIS008 or HRV; "
    'otherwise set scenes.unit = "arbitrary" to confirm it.'
)


class ValuesError(InputError):
    """The values contradict the settings."""


class NotImageryError(ValuesError):
    """They fit no setting, and show themselves to be a product made from imagery."""


@dataclass(frozen=True)
class Radiometry(HasFindings):
    """How one satellite's signal becomes reflectance in one albedo window."""

    dark: float
    gain: float
    normalized: bool
    """Whether the signal is already divided by cos(zenith)."""
    distance_corrected: bool
    findings: tuple[Finding, ...] = ()
    estimated: bool = False
    """Whether the gain was taken from the brightness of clouds, which is good to about 10 %."""


def assess(samples: Samples, settings: SceneSettings) -> Radiometry:
    """Settle the zero and the scale of the signal; raise where the data contradict the settings."""
    if (product := not_imagery(samples)) is None:
        return _assess(samples, settings)
    try:
        found = _assess(samples, settings)
    except ValuesError:
        # No other setting would be a cure.
        raise NotImageryError(f"{samples.source}: {product}") from None
    doubt = _named(samples, [Code.VALUES_NOT_IMAGERY.warning(product)])
    return replace(found, findings=doubt)


def _assess(samples: Samples, settings: SceneSettings) -> Radiometry:
    counts = settings.quantity == "counts"
    normalized = settings.quantity == "normalized_reflectance"
    corrected = settings.quantity != "counts" and (
        samples.unit == "fraction" or settings.quantity != "radiance"
    )
    found = _check_night(samples, settings, normalized)
    envelopes = find_envelopes(samples)
    if counts and envelopes.is_level():
        normalized = True
        found.append(
            Code.VALUES_QUANTITY.warning(
                "the counts do not follow the sun's height, so they are taken as already divided "
                "by "
                'cos(zenith). If so, set scenes.quantity = "normalized_reflectance".'
            )
        )
    dark = _dark(samples, settings, envelopes, normalized)
    reflectance = daylight_values(samples, dark, normalized, corrected)
    if not np.isfinite(reflectance).any():
        # Nothing here will be used, so any scale serves.
        return Radiometry(dark, settings.gain or 1.0, normalized, corrected, _named(samples, found))
    if not counts:
        _check_division(samples, settings, envelopes, dark)
    gain, remarks = _known_gain(samples, settings, reflectance)
    estimated = gain is None
    if gain is None:
        gain, doubts = _self_calibrated(samples, reflectance)
        remarks += doubts
    strays = _stray_scenes(samples, reflectance * gain)
    lopsided = None if normalized else clock.lopsided_day(samples, dark)
    # Too bright by the division alone, where the days are too few to show it by their shape.
    twice = settings.quantity == "reflectance" and envelopes.power(dark) is None
    twice &= _is_possible(brightest_of(daylight_values(samples, dark, True, corrected)) * gain)
    brightest = brightest_of(reflectance) * gain
    if problem := _implausible(samples, settings, brightest, lopsided, divided_twice=twice):
        raise ValuesError(f"{samples.source}: {strays or problem}")
    found += map(Code.VALUES_SCALE.warning, remarks)
    found += [Code.VALUES_STRAY.warning(strays)] if strays else []
    found += [Code.VALUES_CLOCK.warning(lopsided.describe(settings))] if lopsided else []
    if not (normalized or lopsided) and (
        late := clock.late_labels(samples, dark, brightest / gain, settings)
    ):
        found.append(Code.VALUES_CLOCK.warning(late))
    return Radiometry(dark, gain, normalized, corrected, _named(samples, found), estimated)


def _named(samples: Samples, found: list[Finding]) -> tuple[Finding, ...]:
    return tuple(replace(one, text=f"{samples.source}: {one.text}") for one in found)


def _check_night(samples: Samples, settings: SceneSettings, normalized: bool) -> list[Finding]:
    fault = clock.light_at_night(samples, normalized)
    if fault and fault.hours and not fault.doubtful:
        raise ValuesError(f"{samples.source}: {fault.describe(settings)}")
    return [Code.VALUES_CLOCK.warning(fault.describe(settings))] if fault else []


def _dark(samples: Samples, settings: SceneSettings, ends: Envelopes, normalized: bool) -> float:
    """The signal of no light: as set, as seen at night, or as clear ground tends to at sunset."""
    if samples.unit == "fraction":
        return 0.0
    if settings.space_count is not None:
        return settings.space_count
    valid = np.isfinite(samples.signal)
    by_day = samples.signal[valid & (samples.cos_zenith > LOW_SUN)]
    if not by_day.size or (settings.quantity != "counts" and settings.unit != "arbitrary"):
        return 0.0
    darkest = max(0.0, float(np.quantile(by_day, 0.002)))
    by_night = samples.signal[valid & (samples.cos_zenith < clock.NIGHT)]
    if by_night.size >= 20 and np.median(by_night) <= darkest:
        return float(np.median(by_night))
    if normalized:
        return 0.0
    zero = ends.zero()
    if zero is None:
        zero = find_envelopes(samples, fewest_days=1).zero()
    return 0.0 if zero is None else float(np.clip(zero, 0, darkest))


def daylight_values(samples: Samples, dark: float, normalized: bool, corrected: bool) -> Floats:
    """Reflectance but for the gain; NaN at low sun, where cloud sides outshine any cloud top."""
    valid, height = np.isfinite(samples.signal), samples.cos_zenith
    usable, high = valid & (height > LOW_SUN), valid & (height > _HIGH_SUN)
    chosen = high if high.sum() > 0.25 * usable.sum() else usable
    values = np.where(chosen, samples.signal - dark, np.nan)
    if not normalized:
        values = values / np.maximum(height, LOW_SUN)
    if not corrected:
        values = values / sun.distance_factor(sun.day_of_year(samples.times))[:, None]
    return values


def brightest_of(values: Floats) -> float:
    """The level of the brightest half percent."""
    return float(np.quantile(values[np.isfinite(values)], 0.995))


def _check_division(
    samples: Samples, settings: SceneSettings, envelopes: Envelopes, dark: float
) -> None:
    power = envelopes.power(dark)
    expected = 0 if settings.quantity == "normalized_reflectance" else 1
    if power is None and expected == 0 and fades_with_the_sun(samples, dark):
        power = 1
    if power is None or power == expected:
        return
    problem = _division_problem(power, settings)
    brightest = brightest_of(daylight_values(samples, dark, power == 0, corrected=True))
    if power >= 0 and samples.unit == "fraction" and not _is_possible(brightest):
        problem += f" Besides, {_scale_problem(settings, brightest)}"
    raise ValuesError(f"{samples.source}: {problem}")


def fades_with_the_sun(samples: Samples, dark: float) -> bool:
    """Whether a low sun leaves the scene darker than haze alone would be, once divided."""
    height, values = samples.cos_zenith, samples.signal - dark
    low = values[np.isfinite(values) & (height > 0.04) & (height < 0.1)]
    if low.size < 20 or np.quantile(low, 0.95) > 0.1:
        return False
    return find_envelopes(samples, fewest_days=1).power(dark) == 1


def _division_problem(power: int, settings: SceneSettings) -> str:
    if power == 1:
        return (
            "the values rise and fall with the sun, so they have not been divided by cos(zenith), "
            'though scenes.quantity says so. Set scenes.quantity = "reflectance".'
        )
    if power == 0:
        return (
            f"the values are already divided by cos(zenith); as {settings.quantity} they would be "
            'divided twice. Set scenes.quantity = "normalized_reflectance".'
        )
    return (
        "the values grow as the sun sinks, as if divided by cos(zenith) twice before they were "
        "saved. Export the scenes again with one sun-zenith correction or none, and set "
        "scenes.quantity to match."
    )


def _known_gain(
    samples: Samples, settings: SceneSettings, values: Floats
) -> tuple[float | None, list[str]]:
    """The gain that the settings or a usual unit give, if any, and remarks on it."""
    if samples.unit == "fraction":
        if settings.gain and "gain" in settings.own_keys:
            return settings.gain, []
        unused = settings.gain is not None or settings.space_count is not None
        remark = "scenes.gain and scenes.space_count are ignored, as the values are calibrated."
        return 1.0, [remark] * unused
    if settings.gain is not None:
        return settings.gain, []
    if samples.unit == "counts" or settings.unit == "arbitrary":
        return None, []
    if settings.quantity == "radiance":
        return None, [_UNKNOWN_BAND]
    brightest = brightest_of(values)
    if DIMMEST_POSSIBLE <= brightest <= 2 * BRIGHTEST_POSSIBLE:
        return 1.0, []
    unstated = f"the files state no unit, and the brightest reflectance is {brightest:.3g}"
    # Whole numbers are as likely to be 8-bit levels as percent, and small ones radiance.
    if 35 < brightest < 120 and not samples.is_whole:
        return 0.01, [f'{unstated}: read as percent. Set scenes.unit = "percent" to confirm it.']
    cure = 'Set scenes.unit = "arbitrary" to confirm it, or give scenes.gain.'
    return None, [f"{unstated}: the scale is taken from the clouds. {cure}"]


def _self_calibrated(samples: Samples, values: Floats) -> tuple[float, list[str]]:
    """The gain under which the brightest clouds have the reflectance of thick cloud."""
    brightest = brightest_of(values)
    if brightest <= 0:
        raise ValuesError(
            f"{samples.source}: no value by day lies above the space count. Lower "
            "scenes.space_count, or remove it to have it found from the data."
        )
    # Cloud is what comes and goes; bright ground stays.
    change = brightest_of(values - np.fmin.reduce(values, axis=0))
    if change > 0.45 * brightest:
        return THICK_CLOUD / brightest, []
    cloudless = samples.count_days(np.isfinite(values)) >= ENOUGH_DAYS
    remark = (
        "the scenes show too little change between cloud and ground to find their scale, so it "
        "is a rough guess. Give scenes.gain, or, if other months have clouds, set "
        'method.albedo_window = "all".'
    )
    return (BRIGHT_GROUND if cloudless else THICK_CLOUD) / brightest, [remark]


def _stray_scenes(samples: Samples, reflectance: Floats) -> str | None:
    """Name the scenes that no weather explains, where the others are sound."""
    lowest, highest = np.fmin.reduce(reflectance, axis=1), np.fmax.reduce(reflectance, axis=1)
    stray = (highest < _DARKEST_SCENE) | (lowest > 2 * BRIGHTEST_POSSIBLE)
    sound = (highest > 2 * DIMMEST_POSSIBLE) & (highest < BRIGHTEST_POSSIBLE)
    if not stray.any() or sound.sum() < 0.25 * np.isfinite(highest).sum():
        return None
    times = np.datetime_as_string(np.sort(samples.times[stray])[:3], unit="m")
    return (
        f"{stray.sum()} scene(s) are far darker or brighter than any ground or cloud, first those "
        f"of {', '.join(times).replace('T', ' ')} UTC. They are damaged or in another unit than "
        "the rest, and falsify their days. Remove them, or give each file its scale and unit."
    )


def _is_possible(brightest: float) -> bool:
    return DIMMEST_POSSIBLE <= brightest <= BRIGHTEST_POSSIBLE


def _implausible(
    samples: Samples,
    settings: SceneSettings,
    brightest: float,
    clue: clock.ClockFault | None,
    *,
    divided_twice: bool,
) -> str | None:
    """Why the brightest reflectance cannot be, if it cannot."""
    if _is_possible(brightest):
        return None
    found = f"the brightest reflectance would be {brightest:.3g}, where cloud gives about 0.8"
    if clue and 1 < brightest < 10:
        return f"{found}: {clue.describe(settings)}"
    if samples.unit == "fraction" and "gain" in settings.own_keys and settings.gain:
        return (
            f"{found}. The values are calibrated, so gain = {settings.gain:g} in their period is a "
            "factor, which should be near 1. Correct it, or remove it."
        )
    if settings.gain is not None and samples.unit != "fraction":
        return (
            f"{found}. scenes.gain = {settings.gain:g} should be the reflectance of one count as "
            "a fraction (about 0.001 for SEVIRI). Correct it and scenes.space_count, or remove "
            "them to have them found from the data."
        )
    if settings.quantity == "radiance":
        return (
            f"{found}. Check that the values are radiance in mW m-2 sr-1 (cm-1)-1, or else "
            'set scenes.unit = "arbitrary" to have the scale found from the data.'
        )
    if divided_twice:
        return f"{found}: {_division_problem(0, settings)}"
    return f"{found}: {_scale_problem(settings, brightest)}"


def _scale_problem(settings: SceneSettings, brightest: float) -> str:
    if _is_possible(100 * brightest) and settings.unit != "fraction":
        return (
            'the values seem to be fractions, not percent. Set scenes.unit = "fraction", or '
            '"arbitrary" to have the scale found from the data.'
        )
    if 20 <= brightest < 100 * BRIGHTEST_POSSIBLE and settings.unit != "percent":
        return 'the values seem to be percent, not fractions. Set scenes.unit = "percent".'
    return (
        'the values are on another scale. Set scenes.unit = "arbitrary" to have it found from the '
        "data."
    )


CURE = (
    "heliomap needs what the satellite sees, in which cloud is bright. Set scenes.files or "
    "scenes.variable to a visible channel"
)

_IMAGERY_HIGH_SUN = 0.2
_FEWEST_VALUES, _FEWEST_DAYS = 300, 3
_HIGHEST_CLASS = 30
"""Masks and cloud types are small whole numbers, where even 6-bit counts reach 63."""
_RESTLESS = 0.015
"""A change from scene to scene, as a share of the top of the range, that clear ground lacks."""
_GROUND_PATTERN = 0.6


def not_imagery(samples: Samples) -> str | None:
    """What the values show themselves to be instead, with the cure."""
    sunlit = np.isfinite(samples.signal) & (samples.cos_zenith > _IMAGERY_HIGH_SUN)
    if sunlit.sum() < _FEWEST_VALUES:
        return None
    values = samples.signal[sunlit]
    if samples.is_whole and np.quantile(values, 0.9) <= _HIGHEST_CLASS:
        classes = np.unique(values)
        if np.count_nonzero(classes > _HIGHEST_CLASS) <= 1:
            return f"the values are {len(classes)} classes, as in a cloud mask. {CURE}."
    if samples.count_days(sunlit) >= _FEWEST_DAYS and _is_inverted(samples):
        return (
            "the values are bright where the sky is clear, as irradiance or a clear-sky index is, "
            f"so the maps would be inverted. {CURE}."
        )
    return None


def _is_inverted(samples: Samples) -> bool:
    """A clear sky is steady and cloud is restless. In an image the dark end is steady."""
    ends = find_envelopes(samples, fewest_days=1)
    if not ends.high.size or ends.high.min() <= 0:
        return False
    share = samples.signal / np.interp(samples.cos_zenith, ends.cos_zenith, ends.high)
    share[samples.cos_zenith <= _IMAGERY_HIGH_SUN] = np.nan
    close = np.diff(samples.times) <= np.timedelta64(3, "h")
    level, change = ((share[1:] + share[:-1]) / 2)[close], np.abs(np.diff(share, axis=0))[close]
    level, change = level[np.isfinite(level)], change[np.isfinite(level)]
    if level.size < _FEWEST_VALUES / 2:
        return False
    low, high = np.quantile(level, [0.08, 0.92])
    dark, bright = np.median(change[level <= low]), np.median(change[level >= high])
    return bool(dark > max(_RESTLESS, 2 * bright)) and not _shows_ground(samples, share)


def _shows_ground(samples: Samples, share: Floats) -> bool:
    """Cloud that saturates is steady too, but then the dark end keeps one pattern."""
    day = np.unique(samples.times.astype("datetime64[D]"), return_inverse=True)[1]
    floors = np.array([np.fmin.reduce(share[day % 2 == half]) for half in (0, 1)])
    floors = floors[:, np.isfinite(floors).all(axis=0)]
    if floors.shape[1] < 20 or floors.std(axis=1).min() < 0.005:
        return False
    return bool(np.corrcoef(floors)[0, 1] > _GROUND_PATTERN)
