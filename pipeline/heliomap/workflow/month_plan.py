"""Which days of a month are published anew, and which are taken over from what stands.

What a month rests on when it is published, and so why it changes.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import date

from heliomap.config.settings import Settings
from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.output import registry
from heliomap.period import NEVER, Period, describe_days, month_of, spells, whole_month
from heliomap.store.manifest import Provenance
from heliomap.store.revisions import Revision
from heliomap.store.work_store import digest
from heliomap.version import VERSION
from heliomap.workflow.overwrite_rules import (
    loses_albedo_days,
    loses_area,
    loses_scenes,
    loses_station_days,
    usable_before,
)
from heliomap.workflow.plan import DayState, Plan, final_note
from heliomap.workflow.state import OutputState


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
    few_days = loses_albedo_days(held, month)
    few_stations = bool(guarded and counts) and loses_station_days(held, month, offer.station_days)
    if few_days or few_stations:
        counts = {day: count for day, count in counts.items() if count > published.get(day, 0)}
    narrower = old and loses_area(old.grid, offer.grid)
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
    before = max(1, usable_before(held, day))
    return loses_scenes(len(record.stored), before, min_scenes)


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


_OF_THE_USER = ("station data", "settings", "scene settings")


def causes(
    plan: Plan, held: OutputState, settings: Settings, month: str, measured: str
) -> dict[str, str]:
    """`measured` is a key of the month's station data."""
    own = [day for day in whole_month(month).days() if day in plan.settings]
    window = next((one.days for one in plan.windows if month in one.months), ())
    return {
        "upgrade": VERSION,
        "scenes": digest([held.days[day].content for day in window if day in held.days]),
        "scene settings": digest(sorted({digest(plan.settings[day].stamp()) for day in own})),
        "station data": measured,
        "settings": digest(
            settings.flattened("method", "region"), settings.stations and settings.stations.holdout
        ),
    }


def basis_of(
    held: OutputState, plan: MonthPlan, causes: Mapping[str, str], station_days: int | None
) -> Provenance:
    """Days that are kept go on resting on what they did."""
    if plan.kept and plan.month in held.bases:
        station_days = max(station_days or 0, held.bases[plan.month].station_days)
    usable = {day: usable_before(held, day) for day in plan.kept}
    usable |= {day: len(held.days[day].stored) for day in plan.mapped if day in held.days}
    return Provenance(
        causes, plan.scene_counts, usable, albedo_day_count(held, plan), station_days or 0
    )


def albedo_day_count(held: OutputState, plan: MonthPlan) -> int:
    """The most days that stand behind the albedos of any of the month's maps."""
    new = (
        held.months[plan.month].albedo_day_count if plan.mapped and plan.month in held.months else 0
    )
    return max(new, held.published[plan.month].albedo_day_count if plan.kept else 0)


def revision(
    plan: Plan, held: OutputState, month: str, now: Mapping[str, str], *, again: bool
) -> Revision | None:
    """None unless the month was published as finished."""
    old, basis = held.published.get(month), held.bases.get(month)
    reasons = (
        [name for name in now if basis.causes.get(name) != now[name]] if basis else ["upgrade"]
    )
    has_values = old.scene_counts if old else basis and basis.slots
    if (old and old.provisional) or (month == plan.provisional_month and not (old and has_values)):
        return None
    if not (old or has_values):
        return None
    if any(month_of(day) == month for day in plan.having(DayState.DROPPED)):
        others = (name for name in reasons if now and name not in ("scenes", "station data"))
        reasons = ["days dropped", *others]
    forced = any(month_of(day) == month for day in plan.overruled)
    reason = "; ".join(reasons) or ("--force" if forced else "calibration")
    return Revision(held.output, month, reason, again, expected=bool(reasons))


def unheeded(held: OutputState, month: str, now: Mapping[str, str]) -> Iterator[Finding]:
    """A note on what a final month does not follow, beside new scenes."""
    then = held.bases[month].causes if month in held.bases else now
    if changed := [name for name in _OF_THE_USER if then.get(name) != now[name]]:
        yield final_note(month, f"the changed {' and '.join(changed)}")
