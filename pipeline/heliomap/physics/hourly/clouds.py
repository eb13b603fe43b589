"""Each hour's clear-sky index, from the scenes around it.

The index is interpolated in time and the sun is not, so sparse scenes leave a clear day smooth.
An hour is a 16-bit code: 0 where nothing is known, else its index, with a gap in the lowest bit.
"""

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.cloud_index import (
    CLEAR_SKY_LOSS,
    REACH_H,
    ReferenceAlbedos,
    clear_sky_index,
    line_index,
)
from heliomap.physics.compiled import kernel, within
from heliomap.physics.reflectance import BandGeometry, Scans, new_line
from heliomap.physics.retrieval import DayScans

_CLOUD_STEPS_AN_HOUR = 12
"""As many as there are rapid scans."""
_CODES_A_UNIT = 2**15
_DARK = np.float32(-0.06)
"""A cos(zenith) at which no cell near the pixel has sun."""
_FAR_H = np.float32(1e4)
_ZERO, _ONE = np.float32(0), np.float32(1)


def index_hours(
    day: DayScans, view: BandGeometry, references: ReferenceAlbedos, hours: range
) -> Array:
    """Codes as (hour, row, column), for hours that count from the date's midnight in UTC."""
    # The sun's longitude at a line's scan is a clock.
    slot, line = sun.sun_vector(day.times)[:, :, None], np.moveaxis(day.scans.line_sun, -1, 0)
    delay_h = np.angle((slot[0] + 1j * slot[1]) / (line[0] + 1j * line[1])) * 12 / np.pi
    scanned = ((day.times - day.date) / np.timedelta64(1, "h"))[:, None] + delay_h - hours.start
    seconds = (np.arange(len(hours) * _CLOUD_STEPS_AN_HOUR) + 0.5) * 3600 / _CLOUD_STEPS_AN_HOUR
    steps = day.date + (seconds + 3600 * hours.start).astype("timedelta64[s]")
    suns = (
        sun.sun_vector(steps).T.reshape(len(hours), _CLOUD_STEPS_AN_HOUR, 3).astype(np.float32, "C")
    )
    codes = np.zeros((len(hours), *references.ground.shape), np.uint16)
    _index_rows(day.scans, view, references, scanned.T.astype(np.float32, "C"), suns, codes)
    return codes


@kernel
def _index_rows(
    scans: Scans,
    view: BandGeometry,
    references: ReferenceAlbedos,
    scanned: Floats,
    suns: Floats,
    codes: Array,
) -> None:
    shape = len(scans.signal), codes.shape[2]
    k, before = np.empty(shape, np.float32), np.empty(shape, np.float32)
    after = np.empty(shape, np.float32)
    for row in range(codes.shape[1]):
        line, times = new_line(scans, view, row), scanned[view.first_row + row]
        for scene in range(len(k)):
            own, plain = k[scene], line.plain
            if not line_index(scans, view, references, scene, row, line, own):
                own[:] = np.nan
                continue
            for i in range(len(own)):
                own[i] = clear_sky_index(own[i]) if plain[i] == plain[i] else plain[i]
        bridge(times, k, before, after)
        for hour in range(len(suns)):
            if _weigh(times, k, np.float32(hour), suns[hour], view.vectors[row], line.refined):
                _encode(times, before, after, hour + 0.5, line.refined, codes[hour, row])


@kernel
def bridge(times: Floats, k: Floats, before: Floats, after: Floats) -> None:
    """Fill the NaN of (scene, pixel) `k`: linearly between values, and level beyond them.

    `before` and `after` get the times of the nearest values, a scene's own included.
    """
    earlier = np.empty_like(k)
    value, time = np.full(k.shape[1], np.nan, np.float32), np.full(k.shape[1], -_FAR_H, np.float32)
    for scene in range(len(k)):
        own, held, since, now = k[scene], earlier[scene], before[scene], times[scene]
        for i in range(len(own)):
            seen = own[i] == own[i]
            held[i] = value[i] = own[i] if seen else value[i]
            since[i] = time[i] = now if seen else time[i]
    value[:], time[:] = np.nan, _FAR_H
    for scene in range(len(k) - 1, -1, -1):
        own, held, since, now = k[scene], earlier[scene], before[scene], times[scene]
        until = after[scene]
        for i in range(len(own)):
            seen = own[i] == own[i]
            value[i] = own[i] if seen else value[i]
            until[i] = time[i] = now if seen else time[i]
        for i in range(len(own)):
            first = held[i] if held[i] == held[i] else value[i]
            last = value[i] if value[i] == value[i] else first
            share = within((now - since[i]) / (until[i] - since[i]), _ZERO, _ONE)
            own[i] = first + share * (last - first)


@kernel
def _around(times: Floats, time: np.float32) -> tuple[int, int]:
    """The scenes on either side of a time; beyond the first or the last, that one twice."""
    later = int(np.searchsorted(times, time))
    return max(later - 1, 0), min(later, len(times) - 1)


@kernel
def _weigh(
    times: Floats, k: Floats, start: np.float32, suns: Floats, up: Floats, mean: Floats
) -> bool:
    """Fill a row's `mean` of the hour, weighted by the clear sky. False if all of it is dark."""
    lit, x, y, z = False, up[0], up[1], up[2]
    for end in (suns[0], suns[-1]):
        east, north, pole = end[0], end[1], end[2]
        for i in range(len(mean)):
            lit |= east * x[i] + north * y[i] + pole * z[i] > _DARK
    if not lit:
        return False
    mean[:], weights = 0, np.zeros_like(mean)
    for step in range(len(suns)):
        time = start + np.float32((step + 0.5) / len(suns))
        a, b = _around(times, time)
        share = within((time - times[a]) / (times[b] - times[a]), _ZERO, _ONE)
        first, last, east, north, pole = k[a], k[b], suns[step, 0], suns[step, 1], suns[step, 2]
        for i in range(len(mean)):
            height = within(east * x[i] + north * y[i] + pole * z[i], np.float32(1e-3), _ONE)
            weight = height * height / (height + CLEAR_SKY_LOSS)
            weights[i] += weight
            mean[i] += weight * (first[i] + share * (last[i] - first[i]))
    mean /= weights
    return True


@kernel
def _encode(
    times: Floats, before: Floats, after: Floats, middle: float, mean: Floats, codes: Array
) -> None:
    now = np.float32(middle)
    a, b = _around(times, now)
    since, until = before[a], after[b]
    for i in range(len(mean)):
        gap = min(abs(now - since[i]), abs(until[i] - now)) > np.float32(REACH_H)
        steps = np.int32(within(mean[i], _ZERO, np.float32(1.9)) * np.float32(_CODES_A_UNIT / 2))
        codes[i] = 2 * steps + gap if mean[i] == mean[i] else 0


@kernel
def at_places(codes: Array, pixels: Array, k: Floats, gap: Array) -> None:
    """From (hour, pixel) codes to (hour, place), given each place's pixels as (place, sample).

    Where none has an index, the sky stays the same all day, and every hour is a gap.
    """
    samples, flat, step = pixels.shape[1], pixels.reshape(-1), np.float32(1 / _CODES_A_UNIT)
    for hour in range(len(k)):
        own, index, far = codes[hour], k[hour], gap[hour]
        if samples == 1:
            for place in range(len(flat)):
                code = own[np.uint32(flat[place])] if flat[place] >= 0 else np.uint16(0)
                index[place] = np.float32(code) * step if code else _ONE
                far[place] = (code == 0) | (code & 1 == 1)
            continue
        for place in range(len(pixels)):
            total, gaps, count = 0, 0, 0
            for sample in range(samples):
                pixel = pixels[place, sample]
                if pixel >= 0 and own[pixel]:
                    total, gaps, count = total + own[pixel], gaps + (own[pixel] & 1), count + 1
            index[place] = np.float32(total / count) * step if count else _ONE
            far[place] = 2 * gaps >= count
