"""Whether the light in the scenes agrees with their times."""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.config.scenes import SceneSettings
from heliomap.physics import sun
from heliomap.scenes.qc.samples import ENOUGH_DAYS, Samples, ends

NIGHT = -0.08
"""cos(zenith) below which even the highest cloud is in the Earth's shadow."""

_OFFSETS = np.arange(-11.5, 12.5, 0.5)
_MOST_SCENES = 2000
_NOISE_COUNTS = 4
_FIRST_LIGHT = 0.003
_LEAST_LATE_MINUTES = 4
"""A scan is never earlier than its slot's start. Weather moves the estimate by a minute or two."""


@dataclass(frozen=True)
class ClockFault:
    """Evidence that the scenes' times are not UTC."""

    evidence: str
    hours: tuple[float, ...]
    """How far ahead the times may run; empty if no shift explains it."""
    doubtful: bool = False
    """Whether a product that carries its values through the night would look the same."""

    def describe(self, settings: SceneSettings) -> str:
        """The cause and the cure, in words."""
        if not self.hours:
            return (
                f"{self.evidence}, and no one time zone explains it. Check that scenes.variable "
                "is a visible channel, and that the times do not change with summer time."
            )
        offsets = self.utc_offsets(settings)
        value = f"= {offsets[0]:g}"
        if len(offsets) > 1:
            value = f"to their zone, which lies between {min(offsets):g} and {max(offsets):g}"
        zone = f"UTC{settings.utc_offset_hours:+g}" if settings.utc_offset_hours else "UTC"
        return (
            f"{self.evidence}. The times seem to be in another time zone than {zone}. Set "
            f"scenes.utc_offset_hours {value}; if the times are right, check the georeference."
        )

    def utc_offsets(self, settings: SceneSettings) -> list[float]:
        """The values of the setting that would fit; half hours only if no whole one does."""
        whole = [hours for hours in self.hours if hours % 1 == 0] or self.hours
        return [(settings.utc_offset_hours + hours + 11.5) % 24 - 11.5 for hours in whole]


def light_at_night(samples: Samples, normalized: bool) -> ClockFault | None:
    """Scenes that are lit while, by their times, the sun is down."""
    lit = _lit(samples, normalized)
    scenes = int(lit.any(axis=1).sum())
    wrong = _lit_by_night(samples, lit, samples.cos_zenith)
    # One misnamed or damaged scene must not stop a run.
    if not scenes or wrong.sum() < max(min(2, scenes), 0.01 * scenes):
        return None
    first = np.datetime_as_string(samples.times[wrong].min(), unit="m").replace("T", " ")
    evidence = f"{wrong.sum()} of {scenes} scenes show daylight at night, the first at {first} UTC"
    stride = -(-len(lit) // _MOST_SCENES)
    some = Samples(
        samples.signal[::stride], samples.times[::stride], samples.lat, samples.lon, "unstated", ""
    )
    left = [_lit_by_night(some, lit[::stride], some.cos_zenith_if_ahead(h)).sum() for h in _OFFSETS]
    allowed = min(min(left) + max(1, 0.005 * scenes / stride), 0.1 * wrong[::stride].sum())
    fitting = _OFFSETS[np.array(left) <= allowed]
    return ClockFault(evidence, tuple(fitting.tolist()), normalized and _ignores_the_sun(samples))


def lopsided_day(samples: Samples, dark: float) -> ClockFault | None:
    """Ground and cloud, not yet divided by cos(zenith), both peak well away from noon.

    Afternoon cloud and the angle of view can each move one of them, so this is only a suspicion.
    """
    hour = (samples.times - samples.times.astype("datetime64[D]")) / np.timedelta64(1, "h")
    solar_hour = (hour[:, None] + samples.lon / 15).astype(np.float32) % 24
    groups = np.where(np.isfinite(samples.signal), solar_hour.astype(np.int8), -1)
    towards_sun = sun.sun_vector(samples.times + np.timedelta64(6, "m"))
    up = sun.zenith_vector(samples.lat, samples.lon)
    levels, terms = [], []
    for group in np.unique(groups[samples.cos_zenith > -0.3]):
        chosen = groups == group
        if group >= 0 and (found := ends(samples, chosen, ENOUGH_DAYS)) is not None:
            levels.append(found)
            # The mean of sun ⊗ zenith gives the group's mean cos(zenith) under any shift.
            terms.append(towards_sun @ chosen.astype(np.float32) @ up.T / chosen.sum())
    if len(levels) < 3:
        return None
    low, high = (_peak_hours(np.array(terms), level - dark) for level in np.array(levels).T)
    if low * high <= 0 or min(abs(low), abs(high)) < 0.7:
        return None
    hours = (low + high) / 2
    side = "after" if hours > 0 else "before"
    return ClockFault(f"the scenes are brightest {abs(hours):.1f} h {side} noon", (round(hours),))


def late_labels(samples: Samples, dark: float, cloud: float, settings: SceneSettings) -> str | None:
    """Whether dawn and dusk both come later than the times say, as when these name slots' ends.

    The signal must not be divided by cos(zenith); `cloud` is its level for cloud under a high sun.
    Twilight grows so steeply that weather and the angle of view hardly move its first light.
    """
    height = samples.cos_zenith_at_start()
    climb = samples.cos_zenith - samples.cos_zenith_if_ahead(1 / 60)
    low = np.isfinite(samples.signal) & (np.abs(height) < 0.12)
    light = dark + _FIRST_LIGHT * cloud
    dawn, dusk = (
        _first_light(samples, height, low & (side * climb > 0), light) for side in (1, -1)
    )
    if np.isnan(dawn + dusk):
        return None
    minutes = (dawn - dusk) / 2 / float(np.abs(climb[low]).mean())
    if not _LEAST_LATE_MINUTES < minutes < 45 or settings.time_label == "end":
        return None
    return (
        f"dawn and dusk come about {minutes:.0f} minutes later in the scenes than their times say. "
        'If these name the ends of the slots, set scenes.time_label = "end"; if not, check the '
        "georeference."
    )


def _first_light(samples: Samples, height: Floats, chosen: Array, light: float) -> float:
    """The cos(zenith) at which the mean signal passes `light`; NaN if too few scenes show it."""
    if samples.count_days(chosen) < ENOUGH_DAYS:
        return float("nan")
    groups = np.floor(height[chosen] / 0.01).astype(int) + 12
    counts = np.bincount(groups)
    full = counts >= 15
    heights, means = (
        np.bincount(groups, one[chosen])[full] / counts[full] for one in (height, samples.signal)
    )
    dim = np.flatnonzero(means < light)
    if (
        not dim.size
        or (last := dim[-1]) + 1 == len(means)
        or heights[last + 1] - heights[last] > 0.02
    ):
        return float("nan")
    return float(np.interp(light, means[last : last + 2], heights[last : last + 2]))


def _peak_hours(terms: Floats, level: Floats) -> float:
    """The shift of the clock under which `level` is most nearly proportional to cos(zenith)."""
    hours = np.arange(-6, 6.01, 0.1)
    angle = np.radians(15 * hours)[:, None]
    along, across = terms[:, 0, 0] + terms[:, 1, 1], terms[:, 0, 1] - terms[:, 1, 0]
    height = np.maximum(terms[:, 2, 2] + along * np.cos(angle) + across * np.sin(angle), 1e-6)
    return float(hours[np.argmax(height @ level / np.linalg.norm(height, axis=1))])


def _ignores_the_sun(samples: Samples) -> bool:
    """Whether each pixel's ground is the same by night as by day, which no real light gives."""
    night = samples.cos_zenith < NIGHT
    by_night, by_day = (
        np.fmin.reduce(np.where(chosen, samples.signal, np.nan)) for chosen in (night, ~night)
    )
    both = np.isfinite(by_night + by_day)
    return bool(both.any() and np.mean((np.abs(by_night - by_day) < 0.05 * by_day)[both]) > 0.5)


def _lit(samples: Samples, normalized: bool) -> Array:
    values = samples.signal[np.isfinite(samples.signal)]
    if not values.size:
        return np.zeros(samples.signal.shape, dtype=bool)
    floor, bright = np.quantile(values[:: 1 + values.size // 20_000], [0.01, 0.98])
    floor = 0 if samples.unit == "fraction" else max(floor, 0)
    # Dividing by a small cosine magnifies twilight.
    threshold = floor + (0.08 if normalized else 0.03) * (bright - floor)
    if samples.unit != "fraction" and samples.is_whole:
        threshold = max(threshold, floor + _NOISE_COUNTS)
    only_noise = bright < max(0.03, 1.25 * floor)
    return np.asarray(samples.signal > (np.inf if only_noise else threshold))


def _lit_by_night(samples: Samples, lit: Array, cos_zenith: Floats) -> Array:
    """The scenes in which most of the night side is lit, as neither noise nor graphics make it."""
    night = (cos_zenith < NIGHT) & np.isfinite(samples.signal)
    # In a wide scene, a clock that is an hour out lights only the near edge of the night.
    edge = night & (cos_zenith > NIGHT - 0.05)
    wholly = (night & lit).sum(axis=1) > 0.7 * night.sum(axis=1)
    return np.asarray(wholly | ((edge & lit).sum(axis=1) > np.maximum(0.7 * edge.sum(axis=1), 3)))
