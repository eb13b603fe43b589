"""The verdicts of the check along the series. They outlive the samples that they rest on."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from heliomap.scenes.qc.changes import HomogeneityResult
from heliomap.store.work_store import WorkStore


@dataclass(frozen=True)
class HomogeneityDay:
    """A day's verdict, under the key of all that it was made from."""

    key: str
    verdict: HomogeneityResult
    blind: bool = False
    """Whether the day's samples were gone, so that the verdict is an earlier one, or empty."""


@dataclass(frozen=True)
class HomogeneityMonth:
    """The record `verdicts/MONTH`."""

    days: Mapping[date, HomogeneityDay]


def judged_days(store: WorkStore) -> dict[date, HomogeneityDay]:
    """Every day that has a verdict."""
    months = store.read_all("verdicts", HomogeneityMonth).values()
    return {day: judged for month in months for day, judged in month.days.items()}
