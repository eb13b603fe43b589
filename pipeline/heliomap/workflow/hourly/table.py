"""Keep `stations/hourly.csv` and the scores of its hours up to date, a month at a time.

The work store has a record for each month of the table, with the key of its inputs and its scores.
A month whose key has not changed is copied from the old table as text, and is not scored again.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import date
from hashlib import sha256

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores, pool_months, score_hours
from heliomap.output import hourly, registry
from heliomap.stations.data import StationData
from heliomap.store.work_store import digest
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly import plan
from heliomap.workflow.hourly.maps import HourlySource
from heliomap.workflow.hourly.plan import TABLE_ENTRY, InputHashes

_ROW_KEY = ["station_id", "time"]
_AFTER_ALL_MONTHS = "9999"
"""Sorts after every YYYY-MM, and so marks the end of the old table."""


@dataclass(frozen=True)
class _WrittenMonth:
    """The record of one month of the table. Its field names are part of the stored format."""

    key: str
    scores: HourlyScores | None = None
    """None while the month's rows are yet to be written."""


class HourlyTable:
    """Publishes the sites' hours beside their measurements, and scores them."""

    def __init__(self, run: RunContext, source: HourlySource, validation: Validation) -> None:
        self.run = run
        self.source = source
        self.path = registry.SITE_HOURS.path(run.store.output)
        # A day's hours can reach into the UTC date before or after it, hence the margin.
        self._observed = _RowsByMonth(_observed_hours(run.stations), "time", margin_days=1)
        self._held_out = _RowsByMonth(_held_out_days(validation, run.log.facts["models"]), "date")
        self._sites_hash = _hash_table(source.sites)

    def publish(self, hashes: Mapping[date, InputHashes], changed: Set[str]) -> HourlyScores:
        """Write the table if it is out of date, and return the scores of all its months.

        `hashes` has the days that are to have rows, with what their hours are made from. `changed`
        are the months in which this run has made hours.
        """
        manifest, store = self.run.manifest, self.run.store
        intact = not manifest.damaged_files(TABLE_ENTRY, [self.path], deep=True)
        finished = intact and manifest.intact_entry(TABLE_ENTRY) is not None
        stored = store.read_all("hours/table-", _WrittenMonth)
        reusable = stored.keys() - changed if finished and not self.run.force else set()
        days = plan.days_by_month(hashes)
        records = {}
        for month in days:
            key = self._input_key(month, days[month], [hashes[day] for day in days[month]])
            is_current = month in reusable and stored[month].key == key
            records[month] = stored[month] if is_current else _WrittenMonth(key)

        due = [month for month, record in records.items() if record.scores is None]
        removed = stored.keys() - records.keys()
        if due or removed or not finished:
            for day in self.source.pending:
                manifest.mark_unfinished(plan.entry_name(day))
            # A damaged table keeps its checksum until it is replaced, or it would pass for intact.
            if intact:
                manifest.mark_unfinished(TABLE_ENTRY)
            hourly.write_hourly_csv(self.path, self._month_texts(days, records, intact=intact))
            for day in self.source.pending:
                plan.mark_hours(manifest, day, hashes[day])
            for month in due:
                store.write(f"hours/table-{month}", records[month])
            for month in removed:
                store.remove(f"hours/table-{month}")
            manifest.mark_published(TABLE_ENTRY, VERSION, [self.path])
        return pool_months([record.scores for record in records.values() if record.scores])

    def _input_key(self, month: str, days: Sequence[date], hashes: Sequence[InputHashes]) -> str:
        """Return the key of everything that a month's rows and scores are made from."""
        measured = _hash_table(self._observed.rows(month)), _hash_table(self._held_out.rows(month))
        final = month in self.run.plan.final
        return digest(VERSION, days, hashes, self._sites_hash, measured, final)

    def _month_texts(
        self, days: Mapping[str, Sequence[date]], records: dict[str, _WrittenMonth], *, intact: bool
    ) -> Iterator[bytes]:
        """Yield each month's rows as text, while reading through the old table if it is `intact`.

        A month without scores is made anew, and its scores are put into `records`.
        """
        old_months = hourly.read_month_texts(self.path) if intact else iter(())
        old_month, old_text = "", b""
        for month in days:
            while old_month < month:
                old_month, old_text = next(old_months, (_AFTER_ALL_MONTHS, b""))
            text = old_text if old_month == month else b""
            if records[month].scores is None:
                rows = self._month_rows(month, days[month], hourly.parse_hours(self.path, text))
                scores = score_hours(rows, self._held_out.rows(month), self.source.sites)
                records[month] = _WrittenMonth(records[month].key, scores)
                text = hourly.format_hours(rows)
            yield text

    def _month_rows(self, month: str, days: Sequence[date], old: pd.DataFrame) -> pd.DataFrame:
        """Return a month's rows in order, with the present measurements.

        A day that the source has no new rows for keeps its `old` hours. In a final month, the old
        rows stay exactly as they are, with their old measurements.
        """
        old = old[old["date"].isin(pd.DatetimeIndex(days))]
        final_rows = old if month in self.run.plan.final else old[:0]
        final_days = set(final_rows["date"].drop_duplicates().dt.date)
        new = self.source.new_rows([day for day in days if day not in final_days], old)
        kept = old[~old["date"].isin(pd.DatetimeIndex([*new, *final_days]))]
        rows = pd.concat([kept, *new.values()]).drop(columns="ghi_observed")
        observed = self._observed.rows(month).astype(rows.dtypes[_ROW_KEY])
        rows = rows.merge(observed, how="left", on=_ROW_KEY)
        return pd.concat([final_rows, rows]).sort_values(["station_id", "date", "time"])


def keep_only_days(run: RunContext, days: Set[date]) -> None:
    """Take all other days out of the table, and change nothing else. A damaged table stays."""
    path = registry.SITE_HOURS.path(run.store.output)
    intact = not run.manifest.damaged_files(TABLE_ENTRY, [path], deep=True)
    if intact and any(day not in days for _, day, _ in hourly.read_station_days(path)):
        with run.manifest.replacing(TABLE_ENTRY, "", [path]):
            texts = (text for _, day, text in hourly.read_station_days(path) if day in days)
            hourly.write_hourly_csv(path, texts)


def _observed_hours(stations: StationData | None) -> pd.DataFrame:
    """Return the measured hours [W m-2] by their start. The station data has them by their end."""
    if stations is None:
        return pd.DataFrame(columns=[*_ROW_KEY, "ghi_observed"]).astype({"ghi_observed": float})
    hours = stations.hourly[stations.hourly["ghi_w_m2"].notna()]
    start = hours["time"].to_numpy("datetime64[s]") - np.timedelta64(1, "h")
    measured = hours["ghi_w_m2"].to_numpy(float).round(2)
    return hours[["station_id"]].assign(time=start, ghi_observed=measured)


def _held_out_days(validation: Validation, mapped_models: Mapping[str, str]) -> pd.DataFrame:
    """Return the mapped model's daily estimates for the station-days that its fit has not seen."""
    model = validation.estimates.for_variable("ghi").get(mapped_models.get("ghi", ""))
    if model is None:
        return pd.DataFrame(columns=["station_id", "date", "estimated"])
    rows = validation.estimates.rows.take(model.held_out)
    columns = {"station_id": rows.station_ids[rows.station], "date": rows.dates}
    return pd.DataFrame(columns | {"estimated": model.estimated[model.held_out]})


class _RowsByMonth:
    """Finds a month's rows in a long table quickly, by the dates or times in one column."""

    def __init__(self, table: pd.DataFrame, column: str, margin_days: int = 0) -> None:
        days = table[column].to_numpy("datetime64[D]")
        self._table = table
        self._order = np.argsort(days, kind="stable")
        self._sorted_days: Array = days[self._order]
        self._margin = np.array([-margin_days, margin_days], "timedelta64[D]")

    def rows(self, month: str) -> pd.DataFrame:
        """Return the rows of a month, and of `margin_days` more days at either end."""
        ends = (np.datetime64(month) + np.array([0, 1], "timedelta64[M]")).astype("datetime64[D]")
        start, stop = self._sorted_days.searchsorted(ends + self._margin)
        return self._table.iloc[self._order[start:stop]]


def _hash_table(table: pd.DataFrame) -> str:
    return sha256(pd.util.hash_pandas_object(table, index=False).to_numpy()).hexdigest()
