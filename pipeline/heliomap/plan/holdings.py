"""What an output folder holds, as the plan sees it."""

from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from heliomap.output import registry
from heliomap.period import month_of, whole_month
from heliomap.plan.windows import provisional_month
from heliomap.store.manifest import DailyFile, Provenance, daily_files
from heliomap.store.records import DayRecord, MonthRecord
from heliomap.store.work_store import WorkStore


@dataclass
class CatalogueCache:
    """What it took opening files, or earlier runs, to learn."""

    catalogue: dict[str, Any] = field(default_factory=dict)
    day_offset_key: str = ""
    day_offset_hours: int = 0


@dataclass(frozen=True)
class ArchivedDays:
    """The days that were found archived. Putting older scenes back does not undo that."""

    archived: tuple[date, ...] = ()
    dropping: tuple[date, ...] = ()
    """Days that a run began to drop. If it dies, nothing else is left to say why they should go."""


@dataclass(frozen=True)
class OutputState:
    """The published files as a run found them, and the store's records, which its stages renew."""

    output: Path = Path()
    days: dict[date, DayRecord] = field(default_factory=dict)
    months: dict[str, MonthRecord] = field(default_factory=dict)
    published: Mapping[str, DailyFile] = field(default_factory=dict)
    bases: Mapping[str, Provenance] = field(default_factory=dict)
    traced: Set[date] = frozenset()
    """The days that something other than their daily file shows to have been published."""
    archived: Set[date] = frozenset()
    dropping: Set[date] = frozenset()
    has_series: bool = False
    """Whether the results are those of pixel series."""
    memory: CatalogueCache = field(default_factory=CatalogueCache)

    @cached_property
    def mapped(self) -> dict[date, int]:
        """The published days, with the slots that stood behind each."""
        return {day: n for file in self.published.values() for day, n in file.scene_counts.items()}

    @cached_property
    def shown(self) -> set[date]:
        """The published days, also those whose daily file is lost."""
        return {*self.mapped, *(d for d in self.traced if month_of(d) not in self.published)}


def holdings(store: WorkStore) -> OutputState:
    """Nothing is written, and no plane is read."""
    former, bases = store.former_settings(), store.read_all("published/basis-", Provenance)
    days = {
        one.day: one if one.settings else replace(one, settings=former)
        for one in store.read_all("days", DayRecord).values()
    }
    # Format 1 kept them in the catalogue's record.
    archived = (
        store.read("archived", ArchivedDays)
        or store.read("catalogue", ArchivedDays)
        or ArchivedDays()
    )
    maps = daily_files(store.output)
    series = {} if maps else _series(store.output, days, bases)
    return OutputState(
        output=store.output,
        days=days,
        months=store.read_all("months", MonthRecord),
        published=maps or series,
        bases=bases,
        traced=_traced(store.output, maps, bases),
        archived=set(archived.archived),
        dropping=set(archived.dropping),
        has_series=bool(series) or store.path("published/series.record").exists(),
        memory=store.read("catalogue", CatalogueCache) or CatalogueCache(),
    )


def _traced(
    output: Path, maps: Mapping[str, DailyFile], bases: Mapping[str, Provenance]
) -> set[date]:
    """A damaged daily file of which nothing else is known may have held any day of its month."""
    days = {date.fromisoformat(day) for day in registry.DAY_GEOTIFF.existing(output)}
    days.update(day for basis in bases.values() for day in basis.slots)
    unknown = registry.DAILY.existing(output).keys() - {*maps, *bases, *map(month_of, days)}
    return days.union(*(whole_month(month).days() for month in unknown))


def _series(
    output: Path, records: Mapping[date, DayRecord], bases: Mapping[str, Provenance]
) -> dict[str, DailyFile]:
    """The months of `series.csv`, which does not itself say what they rest on."""
    days, months = [], {}
    with suppress(OSError, ValueError, TypeError):
        column = pd.read_csv(registry.SERIES.path(output), usecols=["date"], dtype="category")[
            "date"
        ]
        days = sorted(map(date.fromisoformat, column.cat.categories))
    for month, own in groupby(days, month_of):
        counts = {day: len(records[day].sources) if day in records else 1 for day in own}
        if basis := bases.get(month):
            counts = {day: basis.slots.get(day, count) for day, count in counts.items()}
        albedo_days = basis.albedo_day_count if basis else len(counts)
        months[month] = DailyFile(None, counts, albedo_days, month == provisional_month(days))
    return months
