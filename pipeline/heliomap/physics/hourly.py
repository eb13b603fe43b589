"""The sun of each hour of a day, integrated within the hour.

Each hour's clear-sky index, from the scenes around it.

The index is interpolated in time and the sun is not, so sparse scenes leave a clear day smooth.
An hour is a 16-bit code: 0 where nothing is known, else its index, with a gap in the lowest bit.

From a day's irradiation and the course of its clouds to each hour's three irradiances.
"""

from enum import IntFlag
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.clear_sky import air_mass, refracted, relative_pressure
from heliomap.physics.cloud_index import (
    CLEAR_SKY_LOSS,
    REACH_H,
    ReferenceAlbedos,
    clear_sky_index,
    line_index,
)
from heliomap.physics.compiled import kernel, within
from heliomap.physics.reflectance import LOW_SUN, BandGeometry, Scans, new_line
from heliomap.physics.retrieval import DayScans
from heliomap.physics.sun import SOLAR_CONSTANT

HOURS = 24
_SUN_STEPS_AN_HOUR = 30
_STEPS = HOURS * _SUN_STEPS_AN_HOUR
_SOLSTICES = np.array(["2000-06-21", "2000-12-21"], "datetime64[D]")
_EQUATION_OF_TIME_H = 0.28
"""The most by which the true sun leads or lags the mean one."""


class HourlySun(NamedTuple):
    """(hour, place) arrays, of the sun as refraction shows it above a level horizon."""

    top: Floats
    """The hour's mean irradiance [W m-2] of level ground, if there were no air."""
    clear: Floats
    """In proportion to the clear sky's."""
    cosine: Floats
    """The mean of cos(zenith) over the part of the hour in which the sun is up; 0 at night."""
    air_mass: Floats
    """Relative, at that cosine."""


def first_hour(lat: ArrayLike, lon: ArrayLike) -> int:
    """The hour after a date's midnight in UTC at which an area's day begins, all year round.

    It is 0 if that cuts into no daylight, and else the hour nearest to the area's own midnight.
    """
    east = (np.asarray(lon, float) + 180) % 360 - 180
    longest = sun.true_day_length(_SOLSTICES[:, None], np.ravel(lat), 0).max()
    if np.abs(east).max() / 15 + longest / 2 + _EQUATION_OF_TIME_H <= 12:
        return 0
    middle = np.angle(np.exp(1j * np.radians(east)).sum(), deg=True)
    return min(-round(float(middle) / 15), 11)


def daylight(date: np.datetime64, first: ArrayLike, lat: Floats, lon: Floats) -> HourlySun:
    """The 24 hours from `first` on, at the places of rows that each share a latitude.

    `lat` is (row,); `lon` and `first` broadcast to (row, column). Along a row only the clock
    differs, so the integrals are made once a row, for an hour that starts at each solar time.
    """
    course = sun.course(date, lat[:, None], np.mean(lon, axis=-1, keepdims=True))
    angles = (np.arange(_STEPS // 2) + 0.5) * (2 * np.pi / _STEPS)
    height = refracted(course.middle + course.swing * np.cos(angles))
    mean, clear, lit = map(
        _hour_means, (height, height * height / (height + CLEAR_SKY_LOSS), height > 0)
    )
    planes = mean * course.irradiance, clear, mean, lit, air_mass(mean / np.maximum(lit, 1e-9))
    x, y, _ = sun.sun_vector(date + np.timedelta64(12, "h"))
    since_noon_h = np.asarray(first) - 12 + (lon - np.degrees(np.arctan2(y, x))) / 15
    start = np.broadcast_to(
        since_noon_h * _SUN_STEPS_AN_HOUR % _STEPS, (len(lat), np.shape(lon)[-1])
    )
    found = np.zeros((len(HourlySun._fields), HOURS, *start.shape), np.float32)
    _look_up(np.stack(planes, axis=-1, dtype=np.float32), start.astype(np.float32, "C"), found)
    return HourlySun(*found.reshape(len(found), HOURS, -1))


def _hour_means(afternoon: Array) -> Floats:
    """From a value for each step until midnight: the hour that starts at each step from noon."""
    values = np.hstack([afternoon, afternoon[:, ::-1], afternoon[:, :_SUN_STEPS_AN_HOUR]])
    sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.asarray(
        (sums[:, _SUN_STEPS_AN_HOUR:] - sums[:, :-_SUN_STEPS_AN_HOUR]) / _SUN_STEPS_AN_HOUR
    )


@kernel
def _look_up(tables: Floats, start: Floats, found: Floats) -> None:
    for row in range(len(start)):
        table = tables[row]
        for hour in range(HOURS):
            top, clear = found[0, hour, row], found[1, hour, row]
            cosine, path = found[2, hour, row], found[3, hour, row]
            for i in range(len(top)):
                whole = np.uint32(start[row, i])
                late = start[row, i] - np.float32(whole)
                early = np.float32(1) - late
                a = np.uint32((whole + np.uint32(hour * _SUN_STEPS_AN_HOUR)) % np.uint32(_STEPS))
                b = a + np.uint32(1)
                lit = early * table[a, 3] + late * table[b, 3]
                if lit > 0:
                    top[i] = early * table[a, 0] + late * table[b, 0]
                    clear[i] = early * table[a, 1] + late * table[b, 1]
                    cosine[i] = (early * table[a, 2] + late * table[b, 2]) / lit
                    path[i] = early * table[a, 4] + late * table[b, 4]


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


MISSING = -1
WATT_HOURS_A_MJ = 1e6 / 3600
CLEAREST = np.float32(0.9)
"""The most of `Daylight.top` that an hour is given. A cloudless one in high mountains nears it."""
_LOWEST_BEAM = np.float32(np.cos(np.radians(87)))
_LOWEST_COSINE, _LONGEST_PATH = np.float32(0.065), np.float32(12)
"""These three limits of DISC are pvlib's."""
_DISC_SUN = np.float32(1370 / SOLAR_CONSTANT)


class HourQuality(IntFlag):
    """Bits of the hours' `quality`. Their values and names are part of the output format."""

    GAP = 1


class HourlyIrradiance(NamedTuple):
    """Hour means as (hour, place), in whole W m-2; `MISSING` where the day is."""

    ghi: Array
    dni: Array
    dhi: Array
    quality: Array


def hours_of(
    day_mj_m2: Floats, k: Floats, gap: Array, sun: HourlySun, altitude_m: Floats
) -> HourlyIrradiance:
    """Share each place's day among its hours, as the clear-sky index `k` times the clear sky."""
    ghi, dni, dhi = np.empty((3, *k.shape), np.int16)
    totals = (day_mj_m2 * WATT_HOURS_A_MJ).astype(np.float32)
    _share_out(totals, k * sun.clear, CLEAREST * sun.top, ghi)
    _split(ghi, sun, relative_pressure(altitude_m).astype(np.float32), dni, dhi)
    # No scene is used under a low sun, so that is no news.
    return HourlyIrradiance(
        ghi, dni, dhi, (gap & (sun.cosine >= LOW_SUN) & (ghi != MISSING)).view(np.int8)
    )


def index_of(ghi: Array, quality: Array, sun: HourlySun) -> tuple[Floats, Array]:
    """The `k` and `gap` from which `hours_of` makes the same course again, at any level."""
    known = (ghi > 0).any(axis=0)
    k = np.divide(ghi, sun.clear, out=np.zeros_like(sun.clear), where=sun.clear > 0)
    return np.where(known, k, np.float32(1)), (quality != 0) | ~known


@kernel
def _share_out(totals: Floats, shares: Floats, top: Floats, ghi: Array) -> None:
    sums, fullest = np.zeros_like(totals), np.zeros_like(totals)
    for hour in range(HOURS):
        share, limit = shares[hour], top[hour]
        for i in range(len(totals)):
            sums[i] += share[i]
            fullest[i] = max(fullest[i], share[i] / max(limit[i], np.float32(1e-9)))
    scale = totals / np.maximum(sums, np.float32(1e-9))
    for i in range(len(totals)):
        if scale[i] * fullest[i] > 1:
            _spill(totals[i], shares[:, i], top[:, i])
            scale[i] = 1
    # The running sum is rounded, not each hour, so that the day keeps its total.
    sums[:] = 0
    for hour in range(HOURS):
        share, own = shares[hour], ghi[hour]
        for i in range(len(totals)):
            before = np.rint(sums[i])
            sums[i] += share[i] * scale[i]
            whole = np.rint(sums[i]) - before
            own[i] = np.int32(whole if whole == whole else np.float32(MISSING))


@kernel
def _spill(total: float, shares: Floats, top: Floats) -> None:
    """Scale one day. What would exceed `top` goes to the other hours, by the room they have."""
    shares[:] = np.minimum(shares * (total / shares.sum()), top)
    room, rest = top - shares, total - shares.sum()
    if room.sum() > rest:
        shares += room * (rest / room.sum())
    else:
        shares[:] = top * (total / top.sum())


@kernel
def disc(clearness: np.float32, air_mass: np.float32) -> np.float32:
    """The share of the beam that reaches the ground (Maxwell 1987); air mass is absolute."""
    k, m, f = min(clearness, np.float32(1)), min(air_mass, _LONGEST_PATH), np.float32
    if k <= f(0.6):
        a = f(0.512) + k * (f(-1.56) + k * (f(2.286) - f(2.222) * k))
        b = f(0.37) + f(0.962) * k
        c = f(-0.28) + k * (f(0.932) - f(2.048) * k)
    else:
        a = f(-5.743) + k * (f(21.77) + k * (f(-27.49) + f(11.56) * k))
        b = f(41.4) + k * (f(-118.5) + k * (f(66.05) + f(31.9) * k))
        c = f(-47.01) + k * (f(184.2) + k * (f(-222.0) + f(73.81) * k))
    clear = f(0.866) + m * (f(-0.122) + m * (f(0.0121) + m * (f(-0.000653) + f(1.4e-5) * m)))
    return f(max(clear - a - b * np.exp(c * m), f(0)))


@kernel
def _split(ghi: Array, sun: HourlySun, pressure: Floats, dni: Array, dhi: Array) -> None:
    """DISC is applied to the sunlit part of each hour."""
    for hour in range(HOURS):
        whole, beam, rest = ghi[hour], dni[hour], dhi[hour]
        top, cosine, path = sun.top[hour], sun.cosine[hour], sun.air_mass[hour]
        for i in range(len(whole)):
            beam[i], rest[i] = min(whole[i], 0), whole[i]
            if whole[i] > 0 and cosine[i] >= _LOWEST_BEAM:
                level, facing = np.float32(whole[i]), top[i] * _DISC_SUN / cosine[i]
                clearness = level / (facing * max(cosine[i], _LOWEST_COSINE))
                direct = facing * disc(clearness, path[i] * pressure[i])
                direct = min(np.rint(direct), np.floor(level / cosine[i]))
                beam[i], rest[i] = direct, np.rint(level - direct * cosine[i])
