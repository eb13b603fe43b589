"""The state of every day, and what a run does about it. `run` executes this; `check` tells it."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from datetime import date
from enum import Enum, auto
from functools import cached_property
from itertools import groupby

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.findings import Finding, HasFindings
from heliomap.period import NEVER, Period, month_of, spells
from heliomap.plan import losses, remarks
from heliomap.plan.holdings import OutputState
from heliomap.plan.survey import Archive
from heliomap.plan.windows import AlbedoWindow, plan_windows, provisional_month
from heliomap.scenes.catalogue import DayInputs
from heliomap.store.records import DayRecord

ARCHIVED_GAP_DAYS = 28
"""So many days in a row without their scenes were archived, even if older scenes remain."""
_LONGEST_STRAY_SPELL = 3


class DayState(Enum):
    """Where a day's scenes are. The messages and the manual use the same words."""

    UNREAD = auto()
    """On disk, and new or changed."""
    CURRENT = auto()
    """On disk, and read as they are."""
    ARCHIVED = auto()
    """Moved away by age."""
    VANISHED = auto()
    """Gone from among others, perhaps by mishap."""
    DROPPED = auto()
    """This run forgets the day."""


@dataclass(frozen=True)
class Plan(HasFindings):
    """Every day that has scenes or had them, in order."""

    days: Mapping[date, DayState]
    orders: Mapping[date, DayInputs]
    """Of the unread and the current days."""
    late: Mapping[date, DayInputs]
    """Scenes of the other days that the store lacks, and is to take in."""
    settings: Mapping[date, SceneSettings]
    """What each day's values are understood by."""
    pinned: Set[date]
    """Days without scenes that keep earlier settings, and so their indices and maps."""
    overruled: Set[date]
    """Days that may come to rest on less, as the user asked."""
    final: Set[str]
    """Months whose files stay as they are."""
    period: Period
    windows: tuple[AlbedoWindow, ...]
    """Those of the period, but for final months."""
    findings: tuple[Finding, ...]

    def having(self, *states: DayState) -> list[date]:
        return [day for day, state in self.days.items() if state in states]

    @cached_property
    def living(self) -> list[date]:
        """The days that outlast this run."""
        return [day for day, state in self.days.items() if state is not DayState.DROPPED]

    @property
    def provisional_month(self) -> str | None:
        return provisional_month(self.living)


def plan_days(
    archive: Archive,
    held: OutputState,
    settings: Settings,
    period: Period,
    *,
    force: bool = False,
    forget: Period = NEVER,
) -> Plan:
    """Touches no file. With `force`, every day on disk is unread, and vanished days are dropped."""
    until, fewest = settings.output.final_until or "", settings.method.min_scenes
    final = {month for month in (*held.published, *map(month_of, held.shown)) if month <= until}
    every = sorted({*archive.orders, *held.days, *held.shown})
    moved = losses.redated(archive.orders, held)
    ghosts = {
        d for d in moved.keys() - archive.orders.keys() if moved[d] >= held.days[d].sources.keys()
    }
    ghosts |= held.dropping & set(every) - archive.orders.keys()
    strays = _strays([day for day in every if day not in ghosts], archive.orders, held, fewest)
    dropped = {
        d for d in every if (d in forget or d in ghosts or d in strays) and month_of(d) not in final
    }
    on_disk = {day: order for day, order in archive.orders.items() if day not in dropped}
    remnants = _remnants(on_disk, held, fewest, moved.keys())
    orders = {day: order for day, order in on_disk.items() if day not in remnants}
    days = _states([day for day in every if day not in dropped], orders, held, final)

    forced = {day for day in days if force and day in period and month_of(day) not in final}
    for day, state in days.items():
        if state is DayState.VANISHED and day in forced:
            days[day] = DayState.UNREAD if day in remnants else DayState.DROPPED
            orders |= {day: remnants.pop(day)} if day in remnants else {}
        elif state is DayState.CURRENT and force:
            days[day] = DayState.UNREAD
    days = dict(sorted((days | dict.fromkeys(dropped, DayState.DROPPED)).items()))
    living = [day for day, state in days.items() if state is not DayState.DROPPED]
    meant, changed = _settings(archive.reader.settings, living, {*orders, *forced}, held)
    pinned = {day: keys for day, keys in changed.items() if month_of(day) not in final}
    remnants = {day: one for day, one in remnants.items() if month_of(day) not in final}
    late = {
        day: new
        for day, order in remnants.items()
        if day in held.days and (new := order.without(held.days[day].sources)).scenes
    }
    findings = (
        *remarks.about_scenes(archive, held, every, period),
        *remarks.about_kinds(archive, held, [d for d in living if d not in orders], final),
        *remarks.about_absent(
            [day for day in living if days[day] is DayState.ARCHIVED],
            [day for day in living if days[day] is DayState.VANISHED and day in period],
        ),
        *remarks.about_strays([archive.orders[d] for d in sorted(strays & archive.orders.keys())]),
        *remarks.about_ghosts(ghosts & dropped - held.dropping),
        *remarks.about_remnants(
            [one for day, one in remnants.items() if day in period and day not in late]
        ),
        *remarks.about_pinned({day: keys for day, keys in pinned.items() if day in period}),
        *remarks.about_final(final, archive, held),
    )
    windows = tuple(plan_windows(living, period, settings.method.albedo_window, final))
    overruled = forced | moved.keys()
    return Plan(days, orders, late, meant, set(pinned), overruled, final, period, windows, findings)


def is_read(order: DayInputs, record: DayRecord | None) -> bool:
    """Whether the store has the day from these files and these settings."""
    return record is not None and (record.reading, record.sources) == (order.reading, order.sources)


def _strays(
    days: Iterable[date], orders: Mapping[date, DayInputs], held: OutputState, min_scenes: int
) -> set[date]:
    """A few days far from all others, with too few scenes to make a map: misdated, most likely."""

    def slots(day: date) -> int:
        known = (source[day].sources for source in (orders, held.days) if day in source)
        return max([held.mapped.get(day, 0), *map(len, known)]) or min_scenes

    every = spells(days)
    thin = [
        one
        for one in every
        if len(one) <= _LONGEST_STRAY_SPELL and max(map(slots, one)) < min_scenes
    ]
    return {day for spell in thin for day in spell} if len(thin) < len(every) else set()


def _remnants(
    orders: Mapping[date, DayInputs], held: OutputState, min_scenes: int, redated: Set[date]
) -> dict[date, DayInputs]:
    found: dict[date, DayInputs] = {}
    for position, (day, order) in enumerate(sorted(orders.items())):
        oldest = position == len(found)
        if day not in redated and losses.is_remnant(order, held, min_scenes, oldest=oldest):
            found[day] = order
    return found


def _states(
    days: Iterable[date], orders: Mapping[date, DayInputs], held: OutputState, final: Set[str]
) -> dict[date, DayState]:
    oldest, states = min(orders, default=date.max), {}
    for on_disk, run in groupby(days, orders.__contains__):
        spell = list(run)
        gap = {day for day in spell if day > oldest and day not in held.archived}
        for day in spell:
            if on_disk:
                read = is_read(orders[day], held.days.get(day))
                states[day] = DayState.CURRENT if read else DayState.UNREAD
            elif day in gap and len(gap) < ARCHIVED_GAP_DAYS and month_of(day) not in final:
                states[day] = DayState.VANISHED
            else:
                states[day] = DayState.ARCHIVED
    return states


def _settings(
    scenes: SceneSettings, days: Iterable[date], free: Set[date], held: OutputState
) -> tuple[dict[date, SceneSettings], dict[date, list[str]]]:
    """Each day's settings, and the changed keys of those days that keep their earlier ones.

    A day follows a change if it is `free`, or if a new period dates the change.
    """
    spans = [(period, own, own.stamp()) for period, own in scenes.spans()]
    meant, changed = {}, {}
    for day in days:
        meant[day], now = next((own, stamp) for period, own, stamp in spans if day in period)
        then = held.days[day].settings if day in held.days and day not in free else None
        if then and now.get("since", "") <= then.get("since", ""):
            keys = sorted({key for key, _ in now.items() ^ then.items()} - {"since"})
            if keys:
                meant[day], changed[day] = meant[day].as_stamped(then), keys
    return meant, changed
