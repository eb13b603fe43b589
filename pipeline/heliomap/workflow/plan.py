"""The state of every day, and what a run does about it. `run` executes this; `check` tells it.

What the plan has to say about the days. The rules are in `days.py`.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import date
from enum import Enum, auto
from functools import cached_property
from itertools import groupby

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.findings import Code, Finding, HasFindings
from heliomap.period import NEVER, Period, describe_days, month_of, spells
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.sources import nothing_matches
from heliomap.store.records import DayRecord
from heliomap.workflow import overwrite_rules
from heliomap.workflow.state import (
    AlbedoWindow,
    Archive,
    OutputState,
    plan_windows,
    provisional_month,
)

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
    moved = overwrite_rules.redated(archive.orders, held)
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
        *about_scenes(archive, held, every, period),
        *about_kinds(archive, held, [d for d in living if d not in orders], final),
        *about_absent(
            [day for day in living if days[day] is DayState.ARCHIVED],
            [day for day in living if days[day] is DayState.VANISHED and day in period],
        ),
        *about_strays([archive.orders[d] for d in sorted(strays & archive.orders.keys())]),
        *about_ghosts(ghosts & dropped - held.dropping),
        *about_remnants(
            [one for day, one in remnants.items() if day in period and day not in late]
        ),
        *about_pinned({day: keys for day, keys in pinned.items() if day in period}),
        *about_final(final, archive, held),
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
        if day not in redated and overwrite_rules.is_remnant(
            order, held, min_scenes, oldest=oldest
        ):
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


def about_scenes(
    archive: Archive, held: OutputState, days: Sequence[date], period: Period
) -> Iterator[Finding]:
    """Having nothing to work on is an error only in a folder with no results."""
    settings, none = archive.reader.settings, Code.SCENE_NONE
    if not days:
        rejected = archive.catalogue.rejected
        yield none.error(
            f"none of the {len(rejected)} file(s) in scenes.files is a usable scene. The first is "
            f"{rejected[0].file}: {rejected[0].text}"
            if rejected
            else nothing_matches(settings)
        )
    elif not archive.orders:
        yield none.warning(
            f"no scene matches scenes.files ({', '.join(settings.files)}). The maps already made "
            "are kept. Check that the archive is mounted, and that this user may list it."
        )
    if days and not any(day in period for day in days):
        text = (
            f"no scene lies between --start and --end; the scenes run from {days[0]} to {days[-1]}."
        )
        has_results = held.days or held.shown
        yield none.warning(text) if has_results else none.error(f"{text} Choose dates among them.")


def about_kinds(
    archive: Archive, held: OutputState, absent: Sequence[date], final: Set[str]
) -> Iterator[Finding]:
    """Maps and series do not mix, and series that cannot be made again do not give way to maps."""
    kinds = {scene.reader == "pixel_series" for scene in archive.catalogue.scenes}
    if len(kinds) > 1 or (kinds == {False} and held.has_series and (absent or final)):
        yield Code.INPUT_INVALID.error(
            f"{held.output}: one output folder cannot hold the results of both pixel series and "
            "images. Give the images settings of their own, with another output.directory."
        )


def about_absent(archived: Sequence[date], vanished: Sequence[date]) -> Iterator[Finding]:
    if archived:
        yield Code.SCENE_ARCHIVED.note(
            f"the scenes of {describe_days(archived)} were archived away; their maps are kept."
        )
    for month, days in groupby(vanished, month_of):
        yield Code.SCENE_VANISHED.warning(
            f"the scenes of {describe_days(days)} are gone, or most of them, though older ones "
            "remain; their maps are kept. Restore the scenes, or run with --force to drop those "
            "vanished days, or to make them from what is left.",
            period=month,
        )


def about_strays(orders: Sequence[DayInputs]) -> Iterator[Finding]:
    if scenes := [scene for order in orders for scene in order.scenes]:
        first, more = scenes[0], f", and so do {len(scenes) - 1} more" * (len(scenes) > 1)
        yield Code.SCENE_STRAY.warning(
            f"{first.files[0]}: its time, {first.place}, lies far from all other scenes{more}. "
            "No map is made there. Correct the date in its name, or remove it.",
            file=first.files[0],
            period=str(orders[0].day),
        )


def about_ghosts(days: Collection[date]) -> Iterator[Finding]:
    if days:
        yield Code.SCENE_REDATED.note(
            f"the scenes of {describe_days(days)} now go by other dates, so those days are dropped."
        )


def about_remnants(orders: Sequence[DayInputs]) -> Iterator[Finding]:
    for order in orders:
        yield Code.SCENE_LATE.note(
            f"{_files(order)}: the rest of {order.day} is not on disk, so the day is not made "
            "again from this part. Its map is kept.",
            file=order.scenes[0].files[0],
            period=str(order.day),
        )


def about_late(order: DayInputs, *, merged: bool) -> Finding:
    """Of scenes that are new for a day whose other scenes are gone."""
    about = {"file": order.scenes[0].files[0], "period": str(order.day)}
    if merged:
        text = (
            f"{_files(order)}: came late, and was merged with what the store holds of {order.day}."
        )
        return Code.SCENE_LATE.note(text, **about)
    return Code.SCENE_LATE.warning(
        f"{_files(order)}: came late, and is left aside, as the store cannot add it to "
        f"{order.day}. The map is kept. Restore the day's other scenes, or remove this one.",
        **about,
    )


def _files(order: DayInputs) -> str:
    return order.scenes[0].files[0] + f" and {len(order.scenes) - 1} more" * (len(order.scenes) > 1)


def about_pinned(changed: Mapping[date, Sequence[str]]) -> Iterator[Finding]:
    for month, own in groupby(changed, month_of):
        days = list(own)
        keys = ", ".join(f"scenes.{key}" for key in sorted({k for d in days for k in changed[d]}))
        yield Code.SCENE_SETTINGS_CHANGED.warning(
            f"{describe_days(days)}: {keys} changed after the scenes were gone, so these maps stay "
            "as they were. If the change holds from some day on, put the earlier value back and "
            "date the new one under [[scenes.periods]]. If it holds for all days, run with "
            "--force, after restoring the scenes that the work store no longer holds.",
            period=month,
        )


def about_final(final: Set[str], archive: Archive, held: OutputState) -> Iterator[Finding]:
    for month in sorted(final & held.published.keys()):
        if held.published[month].provisional:
            yield Code.MAP_FINAL.warning(
                f"{month} is final under output.final_until, but was still provisional, so it gets "
                "no further day. Move that setting back until the month is finished.",
                period=month,
            )
    new = [o for day, o in archive.orders.items() if month_of(day) in final and _is_new(o, held)]
    for month, orders in groupby(new, lambda order: month_of(order.day)):
        yield final_note(month, f"the new scenes of {describe_days(one.day for one in orders)}")


def final_note(month: str, what: str) -> Finding:
    text = f"{month} is final, so it does not follow {what}."
    return Code.MAP_FINAL.note(f"{text} Move output.final_until back to reopen it.", period=month)


def _is_new(order: DayInputs, held: OutputState) -> bool:
    record = held.days.get(order.day)
    if record and order.without(record.sources).scenes:
        return True
    return len(order.sources) > held.mapped.get(order.day, len(record.sources) if record else 0)
