"""What a run does about a published day's hours. They follow the day, and never rest on less.

The ledger's records of each day's hours.
"""

from collections.abc import Sequence, Set
from datetime import date
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from heliomap.store.manifest import Manifest, ManifestEntry, Provenance
from heliomap.store.work_store import WorkStore
from heliomap.workflow.plan import Plan
from heliomap.workflow.state import AlbedoWindow, OutputState


class InputHashes(NamedTuple):
    """Keys of what a day's hours were made from. One that is empty is not known."""

    level: str = ""
    """The daily values that they add up to."""
    labels: str = ""
    clouds: str = ""
    """The day's indices."""
    method: str = ""
    """Empty unless they were made from all the scenes of their window."""


class FileState(Enum):
    """The state of a day's published hours."""

    SOUND = auto()
    DAMAGED = auto()
    ABSENT = auto()


class SignalState(Enum):
    """How much is left, as scenes or in the store, of what a day was mapped from."""

    WHOLE = auto()
    PART = auto()
    """The day itself, but not all of its window."""
    OTHER = auto()
    """Not what the day was mapped from: it has lost scenes since, or their settings changed."""
    NONE = auto()


class HourlyAction(Enum):
    """Only hours that are not sound can be missing."""

    KEEP = auto()
    RETRIEVE = auto()
    RESCALE = auto()
    MISSING = auto()


def signal_of(
    plan: Plan,
    held: OutputState,
    basis: Provenance | None,
    window: AlbedoWindow,
    readable: Set[date],
    day: date,
) -> SignalState:
    """`readable` are the window's days that have their signal, or can be read again."""
    if day not in readable or not (scenes := len(held.days[day].stored)):
        return SignalState.NONE
    if day in plan.pinned or (basis and scenes < basis.usable.get(day, 0)):
        return SignalState.OTHER
    return SignalState.WHOLE if len(readable) == len(window.days) else SignalState.PART


def next_step(
    copy: FileState,
    old: InputHashes,
    now: InputHashes,
    signal: SignalState,
    *,
    final: bool,
    force: bool,
) -> tuple[HourlyAction, InputHashes]:
    """The step, and the recipe of the hours after it."""
    retrieve = (
        HourlyAction.RETRIEVE,
        now if signal is SignalState.WHOLE else now._replace(method=""),
    )
    if copy is not FileState.SOUND:
        # A damaged file gives way only to its equal, for it may have been edited on purpose.
        wanting = signal is SignalState.NONE or (
            copy is FileState.DAMAGED and signal is not SignalState.WHOLE
        )
        return (HourlyAction.MISSING, old) if wanting else retrieve
    if final:
        return HourlyAction.KEEP, old
    if signal is SignalState.WHOLE and (force or old != now):
        return retrieve
    if signal is SignalState.PART and old.level not in ("", now.level) and old.clouds != now.clouds:
        return retrieve
    if (old.level, old.labels) == (now.level, now.labels):
        return HourlyAction.KEEP, old
    return HourlyAction.RESCALE, InputHashes(now.level, now.labels, old.clouds)


TABLE = "hourly-table"
_START = "hours-"


def entry_name(day: date) -> str:
    """Each day has a manifest entry of its own, so that a kill costs no other day its checksum."""
    return f"{_START}{day}"


def published_hashes(store: WorkStore) -> dict[date, InputHashes]:
    """Return what the hours were made from, for each day that has or had hours."""
    entries = store.read_all(f"published/{_START}", ManifestEntry).items()
    return {date.fromisoformat(day): InputHashes(*entry.key.split("/")) for day, entry in entries}


def mark_hours(
    manifest: Manifest, day: date, hashes: InputHashes, files: Sequence[Path] = ()
) -> None:
    """Note in the manifest that a day's hours are published."""
    manifest.mark(entry_name(day), "/".join(hashes), files)
