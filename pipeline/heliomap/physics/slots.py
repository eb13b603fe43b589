"""A window's scenes by time of day and by season: the cells of the table of the ground."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array, Floats

SLOT_H, WIDEST_SLOT_H = 0.5, 2.0
"""Half an hour resolves sun glint. Slots that most days lack are pooled, up to the second."""
PERIOD_DAYS = 10


class SlotBins(NamedTuple):
    """A window's scenes, sorted by slot and then by period."""

    scenes: Array
    starts: Array
    """(slot, period + 1): where each cell begins in `scenes`."""
    day_share: Floats
    """(slot,): what one scene is of a day's, since those of one day tell much the same."""
    hours: Floats
    """(slot,): the mean time of its scenes, since their date's midnight."""
    days: Floats
    """(period,): the same, in days since the window's first."""


class TableWeights(NamedTuple):
    """Where some scenes lie in the table of the ground."""

    periods: Array
    """(scene, 2)"""
    slots: Array
    """(scene, 2)"""
    weights: Floats
    """(scene, 2, 2), by period and slot."""


@dataclass(frozen=True)
class SlotCalendar:
    """The slots and periods of a window."""

    first: np.datetime64
    cells: SlotBins

    def blend(self, date: np.datetime64, times: Array) -> TableWeights:
        """Linear between the cells; the season's trend runs on to the window's ends."""
        day = np.full(len(times), (date - self.first) / np.timedelta64(1, "D"))
        periods, by_period = _between(self.cells.days, day, beyond=0.5)
        slots, by_slot = _between(self.cells.hours, _hours(date, times), beyond=0)
        return TableWeights(
            periods, slots, (by_period[:, :, None] * by_slot[:, None]).astype(np.float32)
        )


def calendar_of(dates: Array, times: Array) -> SlotCalendar:
    """From the local date and the UTC time of each of a window's scenes, in order."""
    day, hours = (dates - dates[0]) // np.timedelta64(1, "D"), _hours(dates, times)
    span = day[-1] + 1
    period = np.unique(day * max(1, round(span / PERIOD_DAYS)) // span, return_inverse=True)[1]
    slot = _slots(hours, day)
    slots, periods = slot.max() + 1, period.max() + 1
    cell, sizes = slot * periods + period, np.bincount(slot)
    order = np.argsort(cell, kind="stable")
    edges = np.arange(slots)[:, None] * periods + np.arange(periods + 1)
    served = np.array([len(np.unique(day[slot == one])) for one in range(slots)])
    cells = SlotBins(
        scenes=order,
        starts=np.searchsorted(cell[order], edges),
        day_share=(served / sizes).astype(np.float32),
        hours=(np.bincount(slot, hours) / sizes).astype(np.float32),
        days=(np.bincount(period, day) / np.bincount(period)).astype(np.float32),
    )
    return SlotCalendar(dates[0], cells)


def _hours(dates: Array | np.datetime64, times: Array) -> Floats:
    return np.asarray((times - dates) / np.timedelta64(1, "h"))


def _slots(hours: Floats, day: Array) -> Array:
    steps, step = np.unique(hours // SLOT_H * SLOT_H, return_inverse=True)
    slot, first, enough = np.zeros(len(steps), np.int64), 0, len(np.unique(day)) / 2
    for k in range(1, len(steps)):
        served = len(np.unique(day[(step >= first) & (step < k)]))
        full = served >= enough or steps[k] - steps[first] >= WIDEST_SLOT_H
        slot[k], first = slot[k - 1] + full, k if full else first
    return np.asarray(slot[step])


def _between(nodes: Floats, at: Floats, beyond: float) -> tuple[Array, Floats]:
    after = np.minimum(np.maximum(np.searchsorted(nodes, at), 1), len(nodes) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.where(after > before, nodes[after] - nodes[before], np.inf)
    share = np.clip((at - nodes[before]) / gap, -beyond, 1 + beyond)
    return np.column_stack([before, after]), np.column_stack([1 - share, share])
