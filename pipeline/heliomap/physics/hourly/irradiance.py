"""From a day's irradiation and the course of its clouds to each hour's three irradiances."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.clear_sky import relative_pressure
from heliomap.physics.compiled import kernel
from heliomap.physics.hourly.daylight import HOURS, HourlySun
from heliomap.physics.reflectance import LOW_SUN
from heliomap.physics.sun import SOLAR_CONSTANT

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
