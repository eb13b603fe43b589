"""What the check of the series finds on a day, as it is stored."""

from dataclasses import dataclass
from datetime import date, datetime
from enum import StrEnum


class ChangeKind(StrEnum):
    """The first four happen once; the others are states, which last for some days."""

    DIVIDED = "divided"
    UNDIVIDED = "undivided"
    GAIN = "gain"
    MOVED = "moved"
    TURNED = "turned"
    WANDERING = "wandering"
    STRETCHED = "stretched"


EVENTS = (ChangeKind.DIVIDED, ChangeKind.UNDIVIDED, ChangeKind.GAIN, ChangeKind.MOVED)


@dataclass(frozen=True)
class Change:
    """An event's first day lies from `first` to `last`; a state held from the one to the other."""

    kind: ChangeKind
    first: date
    last: date
    size: float = 0.0
    """The factor of a gain, or the hour (UTC) by which a window has wandered."""
    gain: float = 0.0
    """The setting that undoes a step in gain."""


@dataclass(frozen=True)
class RepeatedScene:
    """A scene that shows the image of an earlier one."""

    time: datetime
    original: datetime


@dataclass(frozen=True)
class HomogeneityResult:
    """It rests on the day and on earlier ones alone, so later nights never change it."""

    repeats: tuple[RepeatedScene, ...] = ()
    changes: tuple[Change, ...] = ()
