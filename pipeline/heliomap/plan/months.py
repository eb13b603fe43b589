"""Which days of a month are published anew, and which are taken over from what stands."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import date

from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.output import registry
from heliomap.period import NEVER, Period, describe_days, month_of, spells, whole_month
from heliomap.plan import losses
from heliomap.plan.days import DayState, Plan
from heliomap.plan.holdings import OutputState


@dataclass(frozen=True)
class AvailableDays:
    """What this run could publish of a month."""

    month: str
    asked: Period
    """The month's share of the run's period."""
    days: Set[date] | None
    """Those whose indices can be read. None where the month has no calibration."""
    station_days: int | None
    """Those with radiation data; None where the estimator uses none."""
    min_scenes: int
    grid: MapGrid | None = None
    blank: Set[date] = frozenset()
    """Of the days that have lost scenes, those whose indices now hold no value."""


@dataclass(frozen=True)
class MonthPlan:
    """Where each day of a month's files comes from."""

    month: str
    dates: Sequence[date]
    grid: MapGrid | None
    """Days that cannot be made again hold the month on their own."""
    mapped: Sequence[date]
    kept: Sequence[date]
    scene_counts: Mapping[date, int]
    """The slots behind each day of either kind."""
    frozen: Sequence[date]
    """The days whose scenes it would take to have all of the month made again."""
    write: bool
    """False where the daily file stays as it is."""
    findings: tuple[Finding, ...]


def mapped_months(plan: Plan, held: OutputState) -> dict[str, Period]:
    """The months that have files, each with its share of the record. A long gap has none."""
    shown = (day for day in held.shown if _is_lasting(plan, held, day))
    days = {*shown, *(day for record in held.months.values() for day in record.days)}
    spans = [Period(spell[0], spell[-1]) for spell in spells(days)]
    shares = {month: whole_month(month) & span for span in spans for month in span.months()}
    return dict(sorted(({month: whole_month(month) for month in plan.final} | shares).items()))


def plan_month(plan: Plan, held: OutputState, offer: AvailableDays) -> MonthPlan:
    """Touches no file."""
    month, old = offer.month, held.published.get(offer.month)
    published = old.scene_counts if old else {}
    before = {day: n for day, n in published.items() if _is_lasting(plan, held, day)}
    asked = NEVER if month in plan.final else offer.asked
    counts = {
        day: len(held.days[day].sources) if day in held.days else published.get(day, 1)
        for day in sorted(offer.days or ())
        if day in asked and not (day in plan.pinned and day in before)
    }
    guarded = [day for day in before if day in asked and day not in plan.overruled]
    spoilt = [
        day for day in guarded if day in offer.blank or _is_spoilt(held, day, offer.min_scenes)
    ]
    few_days = losses.loses_albedo_days(held, month)
    few_stations = bool(guarded and counts) and losses.loses_station_days(
        held, month, offer.station_days
    )
    if few_days or few_stations:
        counts = {day: count for day, count in counts.items() if count > published.get(day, 0)}
    narrower = old and losses.loses_area(old.grid, offer.grid)
    cut = [day for day in guarded if narrower and day in counts and day not in plan.orders]
    counts = {day: count for day, count in counts.items() if day not in (*spoilt, *cut)}
    kept = {day: n for day, n in before.items() if day not in counts}

    # Without a calibration nothing could be mapped anyway, and that has its own warning.
    waiting = few_stations or (offer.days is None and month in held.months)
    stale = [
        d for d in kept if d in asked and not (waiting or d in plan.pinned or d in (*spoilt, *cut))
    ]
    awaited = {*stale, *(held.months[month].lacking if few_days else ())}
    lost = set() if old else _unshown(plan, held, month, counts.keys())
    write = bool(asked) and not lost and bool(counts or not kept)
    if old and month not in plan.final:
        ended = old.provisional and month != plan.provisional_month and len(stale) == len(kept)
        write = write or len(before) < len(published) or (ended and bool(asked))
    grid = old.grid if old and kept else offer.grid
    findings = [
        *_lost_daily(held, month, lost),
        *_kept(month, stale if counts else None, bool(stale), spoilt, few_stations),
    ]
    if (counts or cut) and grid != offer.grid:
        text = (
            f"{month} stays on another grid than that of the settings, because it holds "
            f"{describe_days(kept)} that this run cannot redo. Run the whole month with all its "
            "scenes, or with --force where the store has the indices."
        )
        findings.append(Code.MAP_OTHER_GRID.warning(text, period=month))
    if write and not (counts or kept or waiting):
        text = f"{month} has no usable scene in the period, so its days are missing."
        findings.append(Code.MAP_EMPTY.warning(text, period=month))
    ends = [*((asked.first, asked.last) if asked else ()), *kept]
    return MonthPlan(
        month=month,
        dates=Period(min(ends), max(ends)).days() if ends else [],
        grid=grid,
        mapped=list(counts),
        kept=list(kept),
        scene_counts=counts | kept,
        frozen=sorted(awaited - plan.orders.keys()),
        write=write and bool(ends),
        findings=tuple(findings),
    )


def _is_lasting(plan: Plan, held: OutputState, day: date) -> bool:
    """A published day goes if it is dropped, or if its scenes are useless and the user insists."""
    record = held.months.get(month_of(day))
    useless = day in plan.orders and not (record and day in record.days)
    return plan.days[day] is not DayState.DROPPED and not (useless and day in plan.overruled)


def _is_spoilt(held: OutputState, day: date, min_scenes: int) -> bool:
    """Whether most of the scenes that made a day's map were of no use when last read."""
    if (record := held.days.get(day)) is None:
        return False
    before = max(1, losses.usable_before(held, day))
    return losses.loses_scenes(len(record.stored), before, min_scenes)


def _unshown(plan: Plan, held: OutputState, month: str, mapped: Set[date]) -> set[date]:
    """The days of a lost daily file that a new one would lack."""
    days = (day for day in held.traced if month_of(day) == month and day not in mapped)
    return {day for day in days if _is_lasting(plan, held, day)}


def _lost_daily(held: OutputState, month: str, lost: Set[date]) -> Iterator[Finding]:
    if lost:
        file = registry.DAILY.path(held.output, month)
        yield Code.FILE_DAMAGED.warning(
            f"{file} is missing or damaged, and this run cannot make {describe_days(lost)} again, "
            "so the month's other files are kept as they were. Restore the file from a backup; or "
            "restore the scenes, and run the whole month while it is not final; or give those days "
            "up with `heliomap forget`.",
            file=str(file),
            period=month,
        )


def _kept(
    month: str,
    some: Sequence[date] | None,
    frozen: bool,
    spoilt: Sequence[date],
    few_stations: bool,
) -> Iterator[Finding]:
    if frozen:
        yield Code.SCENE_FROZEN.warning(
            f"{describe_days(some) if some else month}: the maps are frozen: they are kept as they "
            "were, and do not follow new settings or station data, because scenes that they rest "
            "on are in neither the archive nor the work store. Restore those scenes to have them "
            "made again.",
            period=month,
        )
    if spoilt:
        yield Code.SCENE_SPOILT.warning(
            f"{describe_days(spoilt)}: too few of the scenes behind the map can still be used, so "
            "it is kept as it was. Restore them, or run with --force to make it from the rest.",
            period=month,
        )
    if few_stations:
        yield Code.CALIBRATION_LESS_DATA.warning(
            f"{month}: most of the radiation data that calibrated it is gone, so its maps are kept "
            "as they were. Put the data back, or run with --force to do without it.",
            period=month,
        )
