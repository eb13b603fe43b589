"""The cloud index n = (rho - ground) / (cloud - ground), and a day's means of it."""

from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.albedo import MIN_CONTRAST
from heliomap.physics.compiled import kernel, within
from heliomap.physics.ground import TableWeights, line_ground
from heliomap.physics.quality import Quality
from heliomap.physics.reflectance import (
    LEVEL,
    REFINED_ZERO,
    BandGeometry,
    RowBuffers,
    Scans,
    line_reflectance,
    new_line,
)

MEANS = ("cloud_index", "weighted_index", "clear_sky_index", "sunny_fraction", "coverage")
"""The planes of `DailyIndex.means`."""

THICK_CLOUD = np.float32(0.8)
"""Where the refined index is 1. The clear-sky relation needs the brightest clouds here, and a
constant spares the index the noise of a month's own clouds."""
SUNNY, SHADED = np.float32(0.1), np.float32(0.4)
"""The refined index over which a scene turns from sunny to shaded. A recorder stops near cloud
optical depth 2, about n = 0.25; clouds smaller than a pixel blur that edge."""
REACH_H = 1.0
"""A scene speaks for at most this long before and after it."""
MIN_COVERAGE, FULL_COVERAGE = 0.4, 0.75

BRIGHTEST_GROUND = THICK_CLOUD - np.float32(MIN_CONTRAST)

_ZERO, _ONE = np.float32(0), np.float32(1)
CLEAR_SKY_LOSS = np.float32(0.13)
"""Scenes are weighted by cos² / (cos + this): the shape of the clear sky, with no exponential."""


class ReferenceAlbedos(NamedTuple):
    """What a band of pixels looks like when clear and when overcast, on one day."""

    ground: Floats
    cloud: Floats
    table: Array
    """The bare ground without the air, as `follow_ground` gives it."""
    blend: TableWeights
    steady_ground: Floats
    """What stands for it all day where it is snowy or was never seen; NaN elsewhere."""


class SceneWeights(NamedTuple):
    """Each scene's share of its day."""

    span_h: Floats
    """Its weight in time, so that a spell of rapid scans does not outvote the rest of the day."""
    reach_h: Floats
    """The time that it covers."""


class DailyIndex(NamedTuple):
    """One day in (row, column) pixels."""

    means: Floats
    """The planes named by `MEANS`; NaN where the day is missing."""
    scene_count: Array
    quality: Array


def timing_of(times: Array) -> SceneWeights:
    """The timing of a day's ascending scene times."""
    half_gaps = np.minimum(np.diff(times) / np.timedelta64(2, "h"), REACH_H)
    inner = half_gaps if len(half_gaps) else np.array([REACH_H])
    span = np.append(inner[0], half_gaps) + np.append(half_gaps, inner[-1])
    reach = np.append(REACH_H, half_gaps) + np.append(half_gaps, REACH_H)
    return SceneWeights(span.astype(np.float32), reach.astype(np.float32))


@kernel
def clear_sky_index(n: np.float32) -> np.float32:
    """Irradiance as a share of the clear sky's, for n in [-0.2, 1.1] (Rigollier et al. 2004)."""
    overcast = (np.float32(31) - np.float32(55) * n + np.float32(25) * n * n) * np.float32(1 / 15)
    return _ONE - n if n < np.float32(0.8) else overcast


@kernel
def line_index(
    scans: Scans,
    view: BandGeometry,
    references: ReferenceAlbedos,
    scene: int,
    row: int,
    line: RowBuffers,
    n: Floats,
) -> bool:
    """Fill `line`, and `n` with its refined index. That means nothing where `line.plain` is NaN.

    All that is made from single scenes starts here; `clear_sky_index` turns n into irradiance.
    Returns False, with neither filled, if the line has no value at all.
    """
    if not line_reflectance(scans, view, scene, row, line):
        return False
    line_ground(references.table[row], references.blend, scene, n)
    steady, refined = references.steady_ground[row], line.refined
    for i in range(len(n)):
        bare = (n[i] - np.float32(REFINED_ZERO)) * np.float32(LEVEL)
        ground = min(steady[i] if steady[i] == steady[i] else bare, BRIGHTEST_GROUND)
        index = (refined[i] - ground) / (THICK_CLOUD - ground)
        n[i] = within(index, np.float32(-0.2), np.float32(1.1))
    return True


def daily_index(
    scans: Scans,
    view: BandGeometry,
    references: ReferenceAlbedos,
    timing: SceneWeights,
    *,
    sun_hours: Floats,
    glaring: Array,
    min_scenes: int,
) -> DailyIndex:
    """Average a day's scenes. `sun_hours` is each pixel's integral of cos(zenith) [h].

    Where the ground is `glaring`, only the plain index is given.
    """
    sums = np.zeros((references.ground.shape[0], 8, references.ground.shape[1]), np.float32)
    _accumulate(scans, view, references, timing, sums)
    count, plain, energy, weighted, clear, time, sunny, reached = sums.transpose(1, 0, 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        coverage = np.minimum(reached / sun_hours, _ONE)
        means = np.stack([plain / count, weighted / energy, clear / energy, sunny / time, coverage])
    # Whoever accepts fewer than three scenes a day accepts their narrower view of it too.
    enough = (count >= min_scenes) & (coverage >= MIN_COVERAGE * min(min_scenes / 3, 1))
    blind = ~(references.cloud - references.ground >= MIN_CONTRAST)
    np.copyto(means, np.nan, where=~enough | blind)
    np.copyto(means[1:4], np.nan, where=glaring)
    quality = ~enough * np.uint16(Quality.TOO_FEW_SCENES)
    quality |= (enough & (coverage < FULL_COVERAGE)) * np.uint16(Quality.PARTIAL_DAY)
    quality |= glaring * np.uint16(Quality.LOW_CONTRAST)
    return DailyIndex(means, count.astype(np.uint16), quality)


@kernel
def _accumulate(
    scans: Scans,
    view: BandGeometry,
    references: ReferenceAlbedos,
    timing: SceneWeights,
    sums: Floats,
) -> None:
    rows, _, columns = sums.shape
    refined, valid = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for row in range(rows):
        line, ground = new_line(scans, view, row), references.ground[row]
        rho, height = line.plain, line.height
        per_contrast = _ONE / (references.cloud[row] - ground)
        count, plain, energy, weighted = sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3]
        clear, time, sunny, reached = sums[row, 4], sums[row, 5], sums[row, 6], sums[row, 7]
        for scene in range(len(scans.signal)):
            if not line_index(scans, view, references, scene, row, line, refined):
                continue
            span, reach = timing.span_h[scene], timing.reach_h[scene]
            for i in range(columns):
                n = within((rho[i] - ground[i]) * per_contrast[i], _ZERO, _ONE)
                valid[i] = np.float32(rho[i] == rho[i])
                plain[i] += n
                count[i] += valid[i]
            for i in range(columns):
                height[i] = within(height[i] * valid[i], _ZERO, _ONE)
            for i in range(columns):
                n, up = refined[i], height[i]
                irradiance = span * up * up / (up + CLEAR_SKY_LOSS)
                energy[i] += irradiance
                weighted[i] += irradiance * n
                clear[i] += irradiance * clear_sky_index(n)
            for i in range(columns):
                lasts, up = span * valid[i], height[i]
                shine = within((SHADED - refined[i]) * (_ONE / (SHADED - SUNNY)), _ZERO, _ONE)
                time[i] += lasts
                sunny[i] += lasts * shine
                reached[i] += reach * up
