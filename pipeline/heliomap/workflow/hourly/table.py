"""Keeps `stations/hourly.csv` and the scores of its hours up to date, a month at a time."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import date
from hashlib import sha256
from itertools import groupby

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores, pooled, score_hours
from heliomap.output import registry
from heliomap.output.hourly import as_rows, as_text, month_texts, station_days, write_table
from heliomap.period import month_of
from heliomap.stations.data import StationData
from heliomap.store.work_store import digest
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly.maps import HourlyMaps, HourlySeries
from heliomap.workflow.hourly.plan import TABLE, InputHashes, entry_name, mark_hours

_HOUR = ["station_id", "time"]


@dataclass(frozen=True)
class _WrittenMonth:
    key: str
    scores: HourlyScores | None = None
    """None while its rows are yet to be written."""


class HourlyTable:
    """Months that have not changed are copied as text."""

    def __init__(
        self, run: RunContext, source: HourlyMaps | HourlySeries, validation: Validation
    ) -> None:
        self.run, self.source, self.final = run, source, run.plan.final
        self.path = registry.SITE_HOURS.path(run.store.output)
        self._observed = _RowsByMonth(_observed(run.stations), "time")
        self._held_out = _RowsByMonth(_held_out(validation, run.log.facts["models"]), "date")

    def publish(self, recipes: Mapping[date, InputHashes], changed: Set[str]) -> HourlyScores:
        """`recipes` has the days that keep their rows, with what their hours are made from."""
        run, store = self.run, self.run.store
        sound = not run.manifest.faults(TABLE, [self.path], deep=True)
        current = sound and run.manifest.made(TABLE) is not None
        stored, pending = store.read_all("hours/table-", _WrittenMonth), self.source.pending
        days = {month: list(own) for month, own in groupby(sorted(recipes), month_of)}
        places = _key(self.source.sites)
        months = {}
        for month in days:
            own = [recipes[day] for day in days[month]]
            measured = self._observed.key(month, near=1), self._held_out.key(month)
            key = digest(VERSION, days[month], own, places, measured, month in self.final)
            forced = run.force or not current or month in changed
            is_current = not forced and month in stored and stored[month].key == key
            months[month] = stored[month] if is_current else _WrittenMonth(key)
        due = [month for month, one in months.items() if one.scores is None]
        if due or stored.keys() - months.keys() or not current:
            # A damaged table keeps its checksum until it is replaced, or it would pass for whole.
            for name in (*map(entry_name, pending), *[TABLE] * sound):
                run.manifest.unmark(name)
            write_table(self.path, self._texts(days, months, sound=sound))
            for day in pending:
                mark_hours(run.manifest, day, recipes[day])
            for month in due:
                store.write(f"hours/table-{month}", months[month])
            for month in stored.keys() - months.keys():
                store.remove(f"hours/table-{month}")
            run.manifest.mark(TABLE, VERSION, [self.path])
        return pooled([one.scores for one in months.values() if one.scores])

    def _texts(
        self, days: Mapping[str, Sequence[date]], months: dict[str, _WrittenMonth], *, sound: bool
    ) -> Iterator[bytes]:
        """Each month's rows. Those that are made anew leave their scores in `months`."""
        earlier = month_texts(self.path) if sound else iter(())
        found, text = "", b""
        for month, own in days.items():
            while found < month:
                found, text = next(earlier, ("9999", b""))
            old = text if found == month else b""
            if months[month].scores is None:
                rows = self._rows(month, own, as_rows(self.path, old))
                scores = score_hours(rows, self._held_out.rows(month), self.source.sites)
                months[month], old = _WrittenMonth(months[month].key, scores), as_text(rows)
            yield old

    def _rows(self, month: str, days: Sequence[date], old: pd.DataFrame) -> pd.DataFrame:
        old = old[old["date"].isin(pd.DatetimeIndex(days))]
        closed = old if month in self.final else old[:0]
        shut = set(closed["date"].drop_duplicates().dt.date)
        new = self.source.rows([day for day in days if day not in shut], old)
        kept = old[~old["date"].isin(pd.DatetimeIndex([*new, *shut]))]
        rows = pd.concat([kept, *new.values()]).drop(columns="ghi_observed")
        observed = self._observed.rows(month, near=1)
        rows = rows.merge(observed.astype(rows.dtypes[_HOUR]), how="left", on=_HOUR)
        return pd.concat([closed, rows]).sort_values(["station_id", "date", "time"])


def keep_only(run: RunContext, days: Set[date]) -> None:
    """Take all other days out of the table, and change nothing else."""
    path = registry.SITE_HOURS.path(run.store.output)
    sound = not run.manifest.faults(TABLE, [path], deep=True)
    if sound and any(day not in days for _, day, _ in station_days(path)):
        with run.manifest.replacing(TABLE, "", [path]):
            write_table(path, (text for _, day, text in station_days(path) if day in days))


def _observed(stations: StationData | None) -> pd.DataFrame:
    if stations is None:
        return pd.DataFrame(columns=[*_HOUR, "ghi_observed"]).astype({"ghi_observed": float})
    hours = stations.hourly[stations.hourly["ghi_w_m2"].notna()]
    start = hours["time"].to_numpy("datetime64[s]") - np.timedelta64(1, "h")
    measured = hours["ghi_w_m2"].to_numpy(float).round(2)
    return hours[["station_id"]].assign(time=start, ghi_observed=measured)


def _held_out(validation: Validation, mapped: Mapping[str, str]) -> pd.DataFrame:
    """The mapped model's daily estimates where the measurement had no say in them."""
    if (one := validation.estimates.of("ghi").get(mapped.get("ghi", ""))) is None:
        return pd.DataFrame(columns=["station_id", "date", "estimated"])
    rows = validation.estimates.rows.take(one.held_out)
    columns = {"station_id": rows.station_ids[rows.station], "date": rows.dates}
    return pd.DataFrame(columns | {"estimated": one.estimated[one.held_out]})


class _RowsByMonth:
    """A long table's rows by month."""

    def __init__(self, table: pd.DataFrame, column: str) -> None:
        days = table[column].to_numpy("datetime64[D]")
        self.table, self._order = table, np.argsort(days, kind="stable")
        self._days: Array = days[self._order]

    def rows(self, month: str, near: int = 0) -> pd.DataFrame:
        """With `near` more days at either end."""
        ends = (np.datetime64(month) + np.array([0, 1], "timedelta64[M]")).astype("datetime64[D]")
        ends += np.array([-near, near], "timedelta64[D]")
        return self.table.iloc[self._order[slice(*self._days.searchsorted(ends))]]

    def key(self, month: str, near: int = 0) -> str:
        return _key(self.rows(month, near))


def _key(table: pd.DataFrame) -> str:
    return sha256(pd.util.hash_pandas_object(table, index=False).to_numpy()).hexdigest()
