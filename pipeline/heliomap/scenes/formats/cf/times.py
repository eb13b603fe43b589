"""The times of a CF variable, and which end of their slots they name."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.scenes.formats.attributes import scan_span, time_from
from heliomap.scenes.formats.cf.axes import ImageVariable
from heliomap.scenes.formats.cf.store import CfGroup, CfVariable
from heliomap.scenes.formats.layer import Listing
from heliomap.scenes.naming import LONGEST_SLOT, slot_start, split_zone, to_utc, zone_named

MAX_TIMES = 2_000_000

_NAMES_THE_END = re.compile(r"(?<![a-z])end(?:ing)?(?![a-z])")
_NAMES_THE_START = re.compile(r"start|begin")


def listed_times(band: ImageVariable, utc_offset_hours: float) -> Listing:
    """The time coordinate, or else the time in the attributes; starts, where the file has them."""

    def in_utc(*times: datetime | None) -> tuple[datetime | None, ...]:
        return tuple(time and to_utc(time, utc_offset_hours) for time in times)

    store, clock = band.store, band.clock
    attributes = {**store.attributes, **band.variable.attributes}
    start, end = in_utc(*scan_span(attributes))
    times = in_utc(*decode_times(store.path, clock)) if clock else ()
    if clock is None or (len(times) <= 1 and not any(times)):
        stated = time_from(attributes)
        return Listing(in_utc(stated) if stated else (), label="start" if start else None)
    found = Listing(times)
    zone = split_zone(clock.text("units").partition(" since ")[2])[1]
    if zone and not zone_named(zone) and not utc_offset_hours:
        doubt = Code.SCENE_TIME_ZONE.warning(
            f"{store.path}: its times are in {zone[:40]!r}, which is no offset from UTC, so they "
            "are taken as UTC. If they are not, set scenes.utc_offset_hours.",
            file=store.path,
        )
        found = replace(found, findings=(doubt,))
    if bounds := _bounds(store, clock):
        edges = in_utc(*decode_times(store.path, bounds))
        if all(map(_closes_a_scan, times, edges[::2], edges[1::2])):
            return replace(found, times=edges[::2], label="start")
    if start and end and (lead := _lead(times, slot_start(start), slot_start(end))) is not None:
        return replace(found, times=tuple(t and slot_start(t) - lead for t in times), label="start")
    words = f"{clock.name} {clock.text('long_name')}".lower()
    if _NAMES_THE_END.search(words) and not _NAMES_THE_START.search(words):
        return replace(found, label="end")
    return found


def _bounds(store: CfGroup, clock: CfVariable) -> CfVariable | None:
    bounds = store.variables.get(clock.text("bounds"))
    if bounds is None or tuple(bounds.source.shape) != (*clock.source.shape, 2):
        return None
    inherited = {key: clock.text(key) for key in ("units", "calendar")}
    return replace(bounds, attributes=inherited | dict(bounds.attributes))


def _closes_a_scan(time: datetime | None, start: datetime | None, end: datetime | None) -> bool:
    """Whether the time is an end of its bounds, or the middle of a scan as GOES gives it.

    A round time in the middle is a slot's own, around which some tool has drawn the bounds.
    """
    if not (time and start and end):
        return time is None
    within = start <= time <= end <= start + LONGEST_SLOT
    return within and (time in (start, end) or bool(time.second or time.minute % 5))


def _lead(times: tuple[datetime | None, ...], start: datetime, end: datetime) -> timedelta | None:
    """How far the times lie past their slots' starts, by the attributes of one or of all slots."""
    slots = [slot_start(time) for time in times if time]
    if end not in slots or start in slots:
        return None
    lead = min(slot for slot in slots if slot > start) - start if end > start else None
    return lead if lead and lead <= LONGEST_SLOT else None


def decode_times(path: str, clock: CfVariable) -> list[datetime | None]:
    """A time coordinate to the second, with a zone where its units name one."""
    from netCDF4 import num2date

    if (count := int(np.prod(clock.source.shape))) > MAX_TIMES * max(1, len(clock.dims)):
        raise InputError(f"{path}: it has {count:,} times; the limit is {MAX_TIMES:,}. Split it.")
    if np.dtype(clock.source.dtype).kind == "M":
        return list(np.ravel(clock.stored()).astype("datetime64[s]").tolist())
    values, units = np.ravel(clock.physical()), clock.text("units")
    # xarray writes a missing time as the most negative integer.
    known = np.isfinite(values) & (values > -9e18)
    step, _, since = units.partition(" since ")
    if step.startswith("nanosecond"):
        values, step = values / 1000, "microseconds"
    # num2date passes over most spellings of a zone, and over an hour that stands alone.
    origin, zone = split_zone(since)
    tzinfo = zone_named(zone)
    try:
        calendar = clock.text("calendar") or "standard"
        dates = num2date(values[known], f"{step} since {origin}", calendar)
        rounded = (date + timedelta(seconds=0.5) for date in dates)
        times = iter([datetime(*date.timetuple()[:6]).replace(tzinfo=tzinfo) for date in rounded])
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{path}: {clock.name} in {units!r} cannot be read as times ({error}). Give it units "
            'like "minutes since 2024-01-01" in the standard calendar.'
        ) from None
    return [next(times) if is_known else None for is_known in known]
