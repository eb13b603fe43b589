"""Check whether the light in the scenes agrees with their times.

There are three tests, from the largest error of the clock to the smallest:

- `find_light_at_night` finds another time zone from scenes that are lit while the sun is down.
- `find_shifted_noon` suspects another time zone from scenes that are brightest away from noon.
- `find_late_labels` finds times that name the ends of the slots, from a late dawn and a late dusk.
"""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.config.scenes import SceneSettings
from heliomap.physics import sun
from heliomap.scenes.qc.samples import ENOUGH_DAYS, HALF_SCAN, Samples, signal_range

NIGHT = -0.08
"""cos(zenith) below which even the highest cloud is in the Earth's shadow."""


@dataclass(frozen=True)
class ClockFault:
    """Evidence that the scenes' times are not UTC."""

    evidence: str
    hours: tuple[float, ...]
    """How far ahead of UTC the times may be [h]. It is empty if no shift explains the evidence."""
    doubtful: bool = False
    """Whether a product that carries its values through the night would look the same."""

    def describe(self, settings: SceneSettings) -> str:
        """Return the cause and the remedy, in words."""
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
        """Return the values of `scenes.utc_offset_hours` that would fit, from -11.5 to 12.

        Shifts of half an hour are offered only if no whole hour fits.
        """
        shifts = [hours for hours in self.hours if hours % 1 == 0] or self.hours
        return [(settings.utc_offset_hours + hours + 11.5) % 24 - 11.5 for hours in shifts]


# Light at night

_SHIFTS = np.arange(-11.5, 12.5, 0.5)
"""The shifts of the clock that are tried [h]."""
_MAX_SCENES = 2000
"""The most scenes on which each shift is tried."""
_NOISE_COUNTS = 4
"""How far noise can lift a dark pixel [counts]."""


def find_light_at_night(samples: Samples, normalized: bool) -> ClockFault | None:
    """Look for scenes that are lit while, by their times, the sun is down.

    `normalized` says whether the signal is divided by cos(zenith).
    """
    lit = _lit_values(samples, normalized)
    total = int(lit.any(axis=1).sum())
    wrong = _lit_at_night(samples, lit, samples.cos_zenith)
    # One misnamed or damaged scene must not stop a run.
    if not total or wrong.sum() < max(min(2, total), 0.01 * total):
        return None
    first = np.datetime_as_string(samples.times[wrong].min(), unit="m").replace("T", " ")
    evidence = f"{wrong.sum()} of {total} scenes show daylight at night, the first at {first} UTC"
    # A shift fits if it does nearly as well as the best one, and removes nine tenths of the fault.
    stride = -(-len(lit) // _MAX_SCENES)
    subset = samples.select_scenes(np.arange(0, len(lit), stride))
    shifted_suns = map(subset.cos_zenith_if_ahead, _SHIFTS)
    still_wrong = [_lit_at_night(subset, lit[::stride], shifted).sum() for shifted in shifted_suns]
    nearly_best = min(still_wrong) + max(1, 0.005 * total / stride)
    fitting = _SHIFTS[np.array(still_wrong) <= min(nearly_best, 0.1 * wrong[::stride].sum())]
    return ClockFault(evidence, tuple(fitting.tolist()), normalized and _ignores_the_sun(samples))


def _lit_values(samples: Samples, normalized: bool) -> Array:
    """Return the (scene, point) mask of the values that lie clearly above darkness."""
    values = samples.signal[np.isfinite(samples.signal)]
    if not values.size:
        return np.zeros(samples.signal.shape, dtype=bool)
    dark, bright = np.quantile(values[:: 1 + values.size // 20_000], [0.01, 0.98])
    dark = 0 if samples.unit == "fraction" else max(dark, 0)
    # Dividing by a small cosine magnifies twilight, so divided values need a higher threshold.
    threshold = dark + (0.08 if normalized else 0.03) * (bright - dark)
    if samples.unit != "fraction" and samples.is_integral:
        threshold = max(threshold, dark + _NOISE_COUNTS)
    only_noise = bright < max(0.03, 1.25 * dark)
    return np.asarray(samples.signal > (np.inf if only_noise else threshold))


def _lit_at_night(samples: Samples, lit: Array, cos_zenith: Floats) -> Array:
    """Return the mask of scenes whose night side is mostly lit. Noise and graphics light less."""
    night = (cos_zenith < NIGHT) & np.isfinite(samples.signal)
    night_is_lit = (night & lit).sum(axis=1) > 0.7 * night.sum(axis=1)
    # In a wide scene, a clock that is an hour wrong lights only the near edge of the night.
    edge = night & (cos_zenith > NIGHT - 0.05)
    edge_is_lit = (edge & lit).sum(axis=1) > np.maximum(0.7 * edge.sum(axis=1), 3)
    return np.asarray(night_is_lit | edge_is_lit)


def _ignores_the_sun(samples: Samples) -> bool:
    """Return whether most pixels' darkest value is the same by night as by day."""
    night = samples.cos_zenith < NIGHT
    by_night = np.fmin.reduce(np.where(night, samples.signal, np.nan))
    by_day = np.fmin.reduce(np.where(~night, samples.signal, np.nan))
    both = np.isfinite(by_night + by_day)
    return bool(both.any() and np.mean((np.abs(by_night - by_day) < 0.05 * by_day)[both]) > 0.5)


# The time of the brightest light


def find_shifted_noon(samples: Samples, dark: float) -> ClockFault | None:
    """Look whether ground and cloud both peak well away from noon, and on the same side of it.

    The signal must not be divided by cos(zenith), and `dark` is its value for no light. Afternoon
    cloud and the angle of view can each move one of the peaks, so the result is only a suspicion.
    """
    utc_hour = (samples.times - samples.times.astype("datetime64[D]")) / np.timedelta64(1, "h")
    solar_hour = (utc_hour[:, None] + samples.lon / 15).astype(np.float32) % 24
    hour_bins = np.where(np.isfinite(samples.signal), solar_hour.astype(np.int8), -1)
    towards_sun = sun.sun_vector(samples.times + HALF_SCAN)
    zenith = sun.zenith_vector(samples.lat, samples.lon)
    ranges, products = [], []
    for hour in np.unique(hour_bins[samples.cos_zenith > -0.3]):
        in_hour = hour_bins == hour
        if hour >= 0 and (low_and_high := signal_range(samples, in_hour, ENOUGH_DAYS)):
            ranges.append(low_and_high)
            products.append(towards_sun @ in_hour.astype(np.float32) @ zenith.T / in_hour.sum())
    if len(ranges) < 3:
        return None
    ground, cloud = (_best_shift(np.array(products), level - dark) for level in np.array(ranges).T)
    if ground * cloud <= 0 or min(abs(ground), abs(cloud)) < 0.7:
        return None
    hours = (ground + cloud) / 2
    side = "after" if hours > 0 else "before"
    return ClockFault(f"the scenes are brightest {abs(hours):.1f} h {side} noon", (round(hours),))


def _best_shift(products: Floats, level: Floats) -> float:
    """Return the shift of the clock [h] that makes `level` most nearly proportional to cos(zenith).

    `level` is (hour,). `products` is (hour, 3, 3): the mean outer product of the sun vector and the
    zenith vector. A shift turns the sun about the Earth's axis, so these products give each hour's
    mean cos(zenith) under any shift.
    """
    shifts = np.arange(-6, 6.01, 0.1)
    angle = np.radians(15 * shifts)[:, None]
    cos_term = (products[:, 0, 0] + products[:, 1, 1]) * np.cos(angle)
    sin_term = (products[:, 0, 1] - products[:, 1, 0]) * np.sin(angle)
    cos_zenith = np.maximum(products[:, 2, 2] + cos_term + sin_term, 1e-6)
    return float(shifts[np.argmax(cos_zenith @ level / np.linalg.norm(cos_zenith, axis=1))])


# The times of dawn and dusk

_FIRST_LIGHT = 0.003
"""The signal that marks dawn and dusk, as a share of that of cloud under a high sun."""
_MIN_LATE_MINUTES = 4
"""A scan is never earlier than its slot's start. Weather moves the estimate by a minute or two."""


def find_late_labels(
    samples: Samples, dark: float, cloud: float, settings: SceneSettings
) -> str | None:
    """Return a warning if dawn and dusk both come later than the scenes' times say.

    That happens when the times name the ends of the slots. The signal must not be divided by
    cos(zenith). `dark` is its value for no light, and `cloud` is how far cloud under a high sun
    lies above that. Twilight grows so steeply that weather and the angle of view hardly move it.
    """
    cos_zenith = samples.cos_zenith_at_start()
    rise_per_minute = samples.cos_zenith - samples.cos_zenith_if_ahead(1 / 60)
    twilight = np.isfinite(samples.signal) & (np.abs(cos_zenith) < 0.12)
    threshold = dark + _FIRST_LIGHT * cloud
    dawn = _sun_at_threshold(samples, cos_zenith, twilight & (rise_per_minute > 0), threshold)
    dusk = _sun_at_threshold(samples, cos_zenith, twilight & (rise_per_minute < 0), threshold)
    if np.isnan(dawn + dusk):
        return None
    minutes = (dawn - dusk) / 2 / float(np.abs(rise_per_minute[twilight]).mean())
    if not _MIN_LATE_MINUTES < minutes < 45 or settings.time_label == "end":
        return None
    return (
        f"dawn and dusk come about {minutes:.0f} minutes later in the scenes than their times say. "
        'If these name the ends of the slots, set scenes.time_label = "end"; if not, check the '
        "georeference."
    )


def _sun_at_threshold(samples: Samples, cos_zenith: Floats, mask: Array, threshold: float) -> float:
    """Return the cos(zenith) at which the mean signal passes a threshold, or NaN if it is not seen.

    Only the values in `mask` count. Their cos(zenith) must lie above -0.12.
    """
    if samples.count_days(mask) < ENOUGH_DAYS:
        return float("nan")
    bins = np.floor(cos_zenith[mask] / 0.01).astype(int) + 12
    counts = np.bincount(bins)
    filled = counts >= 15
    mean_sun = np.bincount(bins, cos_zenith[mask])[filled] / counts[filled]
    mean_signal = np.bincount(bins, samples.signal[mask])[filled] / counts[filled]
    dim_bins = np.flatnonzero(mean_signal < threshold)
    if not dim_bins.size or dim_bins[-1] == len(mean_signal) - 1:
        return float("nan")
    crossing = slice(dim_bins[-1], dim_bins[-1] + 2)
    if np.ptp(mean_sun[crossing]) > 0.02:
        return float("nan")  # The two bins lie too far apart to interpolate between them.
    return float(np.interp(threshold, mean_signal[crossing], mean_sun[crossing]))
