"""The two passes over a band of pixels: a window's references, then each day's index."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics import sun
from heliomap.physics.albedo import Albedos, FilteredAlbedos, filter_albedos
from heliomap.physics.cloud_index import (
    BRIGHTEST_GROUND,
    DailyIndex,
    ReferenceAlbedos,
    daily_index,
    timing_of,
)
from heliomap.physics.ground import SlotCalendar, follow_ground
from heliomap.physics.quality import Quality
from heliomap.physics.reflectance import (
    LEVEL,
    LOW_SUN,
    REFINED_ZERO,
    BandGeometry,
    Scans,
    reflectance_levels,
)
from heliomap.physics.snow import HIDDEN, snow_levels

_ZERO = np.float32(REFINED_ZERO * LEVEL)
_SINE_STEPS = 4096


@dataclass(frozen=True)
class DayScans:
    """One day's scenes with their times."""

    date: np.datetime64
    times: Array
    scans: Scans


@dataclass(frozen=True)
class Surface:
    """The refined ground of a band of pixels."""

    ground: Floats
    """Of all hours together."""
    table: Array
    """As `follow_ground` gives it."""
    excess: Floats
    """How far the ground of an average scene lies above `ground`."""
    snow: Array
    """uint8 (day, row, column) refined levels, as `snow_levels` gives them."""


def composite_albedo(
    days: Iterable[tuple[DayScans, BandGeometry]], calendar: SlotCalendar
) -> tuple[FilteredAlbedos, Surface]:
    """Filter a window, given day by day in order with the view of the same band of pixels."""
    dates: list[Array] = []
    first = 0
    for day, view in days:
        if not first:
            rows, _, columns = view.vectors.shape
            plain, refined = np.empty((2, rows, len(calendar.cells.scenes), columns), np.uint8)
        reflectance_levels(day.scans, view, first, plain, refined)
        first += len(day.times)
        dates.append(np.full(len(day.times), day.date.astype(np.int64)))
    found, step = filter_albedos(plain), np.float32(LEVEL)
    table, all_day, excess = follow_ground(refined, calendar.cells, (found.ground + _ZERO) / step)
    snow = snow_levels(refined, np.concatenate(dates), all_day * step)
    return found, Surface(all_day * step - _ZERO, table, excess * step, snow)


def references_of(
    day: DayScans, albedos: Albedos, surface: Surface, calendar: SlotCalendar, position: int
) -> ReferenceAlbedos:
    """What the scenes of the day at `position` in its window are measured against."""
    snow = surface.snow[position]
    steady = np.where(snow > HIDDEN, snow * np.float32(LEVEL) - _ZERO, albedos.borrowed_ground)
    blend = calendar.blend(day.date, day.times)
    return ReferenceAlbedos(albedos.ground, albedos.cloud, surface.table, blend, steady)


def glaring(references: ReferenceAlbedos, surface: Surface) -> Array:
    """Where the ground is too bright for the refined index to mean anything."""
    steady = references.steady_ground
    return np.where(np.isnan(steady), surface.ground, steady) > BRIGHTEST_GROUND


def index_day(
    day: DayScans,
    view: BandGeometry,
    albedos: Albedos,
    surface: Surface,
    *,
    calendar: SlotCalendar,
    position: int,
    min_scenes: int,
) -> DailyIndex:
    """The index of the day at `position` in its window."""
    references = references_of(day, albedos, surface, calendar, position)
    snow = surface.snow[position]
    index = daily_index(
        day.scans,
        view,
        references,
        timing_of(day.times),
        sun_hours=_sun_hours(view, day.date),
        glaring=glaring(references, surface),
        min_scenes=min_scenes,
    )
    quality = index.quality | albedos.quality | (snow > HIDDEN) * np.uint16(Quality.SNOW)
    quality |= (snow == HIDDEN) * np.uint16(Quality.NEVER_CLEAR)
    return index._replace(quality=quality)


def lost_to_winter(date: np.datetime64, view: BandGeometry, quality: Array) -> int:
    """How many pixels lack a day on which the sun at noon is under twice `LOW_SUN`."""
    lat = np.arcsin(view.vectors[:, 2][quality & Quality.TOO_FEW_SCENES.value > 0])
    day = sun.course(date, np.degrees(lat), 0)
    return int(np.count_nonzero(day.middle + day.swing < 2 * LOW_SUN))


def _sun_hours(view: BandGeometry, date: np.datetime64) -> Floats:
    """The day's integral of cos(zenith) [h], looked up by the sine of the latitude."""
    nearest = np.fmax(view.vectors[:, 2] * _SINE_STEPS + np.float32(_SINE_STEPS + 0.5), 0)
    return np.asarray(_sun_hours_table(date).take(nearest.astype(np.intp)))


@lru_cache(maxsize=64)
def _sun_hours_table(date: np.datetime64) -> Floats:
    lat = np.degrees(np.arcsin(np.linspace(-1, 1, 2 * _SINE_STEPS + 1)))
    return sun.course(date, lat, 0).sun_hours().astype(np.float32)
