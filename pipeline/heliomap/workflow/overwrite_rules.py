"""The rule of the record: no published value gives way to one that rests on less.

The user overrules it with `--force` or `forget`, and not even so for an archived day's scenes.
"""

from collections import Counter
from collections.abc import Mapping, Set
from datetime import date, datetime

from heliomap.geo.map_grid import MapGrid
from heliomap.period import TOP_UP_DAYS, month_of
from heliomap.scenes.catalogue import DayInputs
from heliomap.workflow.state import OutputState


def loses_scenes(now: int, before: int, min_scenes: int) -> bool:
    """Whether more is gone from a day than a few bad scenes."""
    return now < before and (2 * now <= before or now < min_scenes <= before)


def loses_albedo_days(held: OutputState, month: str) -> bool:
    """Whether archiving has left a month's albedos fewer days than its published maps had."""
    old, record = held.published.get(month), held.months.get(month)
    if not (old and record and record.lacking):
        return False
    return record.albedo_day_count < min(old.albedo_day_count, TOP_UP_DAYS)


def loses_station_days(held: OutputState, month: str, now: int | None) -> bool:
    """Whether most of the radiation data that calibrated a month is gone."""
    return now is not None and month in held.bases and 2 * now < held.bases[month].station_days


def loses_area(old: MapGrid | None, new: MapGrid | None) -> bool:
    """Whether a map grid lacks a part of another that is more than the rounding to its cells."""
    if old is None or new is None:
        return False
    (west, south, east, north), (left, bottom, right, top) = old.bounds, new.bounds
    cell = max(old.resolution, new.resolution)
    return max(left - west, bottom - south, east - right, north - top) > cell


def usable_before(held: OutputState, day: date) -> int:
    """The scenes in daylight behind a published day; 0 where that is not known."""
    basis = held.bases.get(month_of(day))
    return basis.usable.get(day, 0) if basis else 0


def is_remnant(order: DayInputs, held: OutputState, min_scenes: int, *, oldest: bool) -> bool:
    """Whether the scenes on disk are only what was left behind of a day, or came late for it."""
    archived = order.day in held.archived
    if (record := held.days.get(order.day)) is None:
        now, before = len(order.sources), held.mapped.get(order.day, 0)
        return now < before if oldest or archived else loses_scenes(now, before, min_scenes)
    gone = sum(scene.time not in order.sources for scene in record.stored)
    if archived and gone:
        return True
    if len(order.sources) >= len(record.sources):
        return False
    first = order.scenes[0].time
    if oldest and {time for time in record.sources if time >= first} == set(order.sources):
        return True  # Archiving by age has cut into it.
    now = len(record.stored) - gone + len(order.sources.keys() - record.sources.keys())
    return loses_scenes(now, len(record.stored), min_scenes)


def redated(orders: Mapping[date, DayInputs], held: OutputState) -> dict[date, Set[datetime]]:
    """The days most of whose files now go by other times, with those slots: a corrected clock."""
    known = {slot for record in held.days.values() for slot in record.sources.items()}
    # Files in different folders can agree in name, size and time, and slots of a table in content.
    copies = Counter(source for _, source in known)
    readings = {
        source: order.reading
        for order in orders.values()
        for time, source in order.sources.items()
        if (time, source) not in known and copies[source] == 1
    }
    moved: dict[date, Set[datetime]] = {}
    for day, record in held.days.items() if readings else ():
        now = orders[day].sources if day in orders else {}
        slots = {
            time
            for time, source in record.sources.items()
            if now.get(time) != source and readings.get(source, record.reading) != record.reading
        }
        if 2 * len(slots) > len(record.sources):
            moved[day] = slots
    return moved
