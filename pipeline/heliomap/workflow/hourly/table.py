"""Keep `stations/hourly.csv` and the scores of its hours up to date, a month at a time.

The work store has a record for each month of the table, with the key of its inputs and its scores.
A month whose key has not changed is copied from the old table as text, and is not scored again.
The new rows of any other month pass the gate, one station-day at a time.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from hashlib import sha256

import numpy as np
import pandas as pd
from isal import isal_zlib

from heliomap.arrays import Array
from heliomap.findings import Code, Finding
from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores, pool_months, score_hours
from heliomap.output import hourly, registry
from heliomap.output.reading import DamagedProductError
from heliomap.period import month_of
from heliomap.physics.hourly import HOURS
from heliomap.stations.data import StationData
from heliomap.store.gate import Values, compare, find_loss
from heliomap.store.work_store import digest
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext
from heliomap.workflow.hourly import plan
from heliomap.workflow.hourly.maps import HourlyMaps, HourlySource
from heliomap.workflow.hourly.plan import TABLE_ENTRY, InputHashes
from heliomap.workflow.hourly.record import gate_values, supersede
from heliomap.workflow.month_plan import was_finished

_ROW_KEY = ["station_id", "time"]
_STATION_DAY = ["station_id", "date"]
_VARIABLES = (*hourly.IRRADIANCES, "quality", "ghi_observed")
_FINISHED_RECORD = "published/finished-hours"
_MAX_STATIONS_NAMED = 10
_AFTER_ALL_MONTHS = "9999"
"""Sorts after every YYYY-MM, and so marks the end of the old table."""


@dataclass(frozen=True)
class _WrittenMonth:
    """The record of one month of the table. Its field names are part of the stored format."""

    key: str
    scores: HourlyScores | None = None
    """None while the month's rows are yet to be written."""
    findings: tuple[Finding, ...] = ()
    """What the gate has kept. They are repeated for as long as the rows stay."""


@dataclass(frozen=True)
class _FinishedMonths:
    """The months that the table has published as finished. The field is part of the stored format.

    The daily files cannot tell them, because a killed run may have left the table behind.
    """

    checksums: Mapping[str, int]
    """The CRC-32 of each month's lines."""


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
        self._finished = run.store.read(_FINISHED_RECORD, _FinishedMonths)
        self._was_published = run.store.path(f"published/{TABLE_ENTRY}.record").exists()
        self._days: set[date] | None = None
        """The days that have rows. None if the table is damaged or absent."""
        if not run.manifest.damaged_files(TABLE_ENTRY, [self.path], deep=True):
            with suppress(DamagedProductError):
                self._days = hourly.read_table_days(self.path)

    def awaits_backup(self, days_with_hours: Collection[date]) -> bool:
        """Tell whether the table is damaged or gone, and held rows of a final month."""
        is_lost = self._days is None and self._was_published
        has_final_rows = not self.run.plan.final.isdisjoint(map(month_of, days_with_hours))
        return is_lost and has_final_rows and not self.run.force

    def backup_warning(self) -> Finding:
        """Return the warning about a table that `awaits_backup`."""
        is_maps = isinstance(self.source, HourlyMaps)
        outcome = "make it again from the hourly files" if is_maps else "go on without those rows"
        return Code.FILE_DAMAGED.warning(
            f"{self.path} is gone, or not as it was published. It held rows of final months, so it "
            f"gets no new rows. Restore it from a backup, or run with --force to {outcome}.",
            file=str(self.path),
        )

    def publish(self, hashes: Mapping[date, InputHashes], changed: Set[str]) -> HourlyScores:
        """Write the table if it is out of date, and return the scores of all its months.

        `hashes` has the days that are to have rows, with what their hours are made from. `changed`
        are the months in which this run has made hours. Other days keep the rows that they have,
        unless they have left the record.
        """
        manifest, store = self.run.manifest, self.run.store
        intact = self._days is not None
        old_days = self._days or set()
        staying_days = old_days - self.source.withdrawn(old_days)
        hashes = {**dict.fromkeys(staying_days, InputHashes()), **hashes}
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
        if due or removed or not finished or old_days - hashes.keys():
            for day in self.source.pending:
                manifest.mark_unfinished(plan.entry_name(day))
            # A damaged table keeps its checksum until it is replaced, or it would pass for intact.
            if intact:
                manifest.mark_unfinished(TABLE_ENTRY)
            hourly.write_hourly_csv(self.path, self._month_texts(days, hashes, records))
            for day in self.source.pending:
                plan.mark_hours(manifest, day, hashes[day])
            for month in due:
                store.write(f"hours/table-{month}", records[month])
            for month in removed:
                store.remove(f"hours/table-{month}")
            manifest.mark_published(TABLE_ENTRY, VERSION, [self.path])
        self.run.log.add(*(finding for record in records.values() for finding in record.findings))
        return pool_months([record.scores for record in records.values() if record.scores])

    def remove_withdrawn_days(self) -> None:
        """Take out the days that have left the record, and change nothing else."""
        if not (withdrawn := self.source.withdrawn(self._days or ())):
            return
        for month, text in hourly.read_month_texts(self.path):
            if month in map(month_of, withdrawn):
                old = hourly.parse_hours(self.path, text)
                rows = old[~old["date"].isin(pd.DatetimeIndex(sorted(withdrawn)))]
                self._supersede(month, old, rows)
        with self.run.manifest.replacing(TABLE_ENTRY, "", [self.path]):
            station_days = hourly.read_station_days(self.path)
            texts = (text for _, day, text in station_days if day not in withdrawn)
            hourly.write_hourly_csv(self.path, texts)

    def _input_key(self, month: str, days: Sequence[date], hashes: Sequence[InputHashes]) -> str:
        """Return the key of everything that a month's rows and scores are made from."""
        measured = _hash_table(self._observed.rows(month)), _hash_table(self._held_out.rows(month))
        final = month in self.run.plan.final
        in_progress = month == self.run.plan.provisional_month
        return digest(VERSION, days, hashes, self._sites_hash, measured, final, in_progress)

    def _month_texts(
        self,
        days: Mapping[str, Sequence[date]],
        hashes: Mapping[date, InputHashes],
        records: dict[str, _WrittenMonth],
    ) -> Iterator[bytes]:
        """Yield each month's rows as text, while reading through the old table if it is intact.

        A month without scores is made anew, and its scores and findings are put into `records`.
        """
        old_months = hourly.read_month_texts(self.path) if self._days else iter(())
        old_month, old_text = "", b""
        checksums = {}
        for month in sorted({*days, *map(month_of, self._days or ())}):
            while old_month < month:
                old_month, old_text = next(old_months, (_AFTER_ALL_MONTHS, b""))
            text = old_text if old_month == month else b""
            if month not in days:
                old = hourly.parse_hours(self.path, text)
                self._supersede(month, old, old[:0])
                continue
            if records[month].scores is None:
                old = hourly.parse_hours(self.path, text)
                rows, findings = self._month_rows(
                    month, {day: hashes[day] for day in days[month]}, old
                )
                self._supersede(month, old, rows)
                scores = score_hours(rows, self._held_out.rows(month), self.source.sites)
                records[month] = replace(records[month], scores=scores, findings=findings)
                text = hourly.format_hours(rows)
            if month != self.run.plan.provisional_month:
                checksums[month] = isal_zlib.crc32(text)
            yield text
        if self._days is None and (self._was_published or self.path.exists()):
            self._note_lost_table(days.keys(), checksums)
        self.run.store.write(_FINISHED_RECORD, _FinishedMonths(checksums))

    def _is_finished(self, month: str) -> bool:
        if self._finished:
            return month in self._finished.checksums
        return was_finished(self.run.plan, self.run.state, month)

    def _supersede(self, month: str, old: pd.DataFrame, new: pd.DataFrame) -> None:
        """Keep the old table if a finished month changes or loses values, and not if it gains."""
        if old.empty or not self._is_finished(month):
            return
        before, after = _aligned_values(old, new)
        after = {name: np.where(np.isnan(before[name]), np.nan, after[name]) for name in after}
        days = old.groupby("date").indices.values()
        changes = [compare(_select(before, rows), _select(after, rows)) for rows in days]
        if any(change.differs for change in changes):
            supersede(self.run, month, changes, [self.path])

    def _note_lost_table(self, months: Set[str], checksums: Mapping[str, int]) -> None:
        """Keep a damaged table, and warn of finished months that do not come back as they were."""
        published = self._finished.checksums if self._finished else {}
        finished = sorted(filter(self._is_finished, {*months, *published}))
        others = [month for month in finished if published.get(month, -1) != checksums.get(month)]
        for month in others or (finished[-1:] if self.path.exists() else []):
            supersede(self.run, month, None, [self.path])
        text = f"{self.path} was gone or damaged, and is made again."
        if others:
            text += f" Its rows of {', '.join(others)} may differ from those that were published."
        make_finding = Code.FILE_DAMAGED.warning if others else Code.FILE_RESTORED.note
        self.run.log.add(make_finding(text, file=str(self.path)))

    def _month_rows(
        self, month: str, hashes: Mapping[date, InputHashes], old: pd.DataFrame
    ) -> tuple[pd.DataFrame, tuple[Finding, ...]]:
        """Return the rows of a month's days in order, with findings about what the gate has kept.

        A day that the source has no new rows for keeps its `old` hours. In a final month, the old
        rows stay exactly as they are, with their old measurements.
        """
        old = old[old["date"].isin(pd.DatetimeIndex(list(hashes)))]
        final_rows = old if month in self.run.plan.final else old[:0]
        final_days = set(final_rows["date"].drop_duplicates().dt.date)
        old = old.drop(final_rows.index)
        new = self.source.new_rows([day for day in hashes if day not in final_days], old)
        has_new_rows = old["date"].isin(pd.DatetimeIndex(list(new)))
        rows = pd.concat([old[~has_new_rows], *new.values()])

        unprotected_days = self.run.plan.unprotected_days & hashes.keys()
        protected = old[~old["date"].isin(pd.DatetimeIndex(unprotected_days))]
        kept = self._refused_rows(protected, rows, hashes)
        is_refused = _keys(rows, _STATION_DAY).isin(_keys(kept, _STATION_DAY))
        rows = pd.concat([rows[~is_refused], kept]).drop(columns="ghi_observed")

        observed = self._observed.rows(month).astype(rows.dtypes[_ROW_KEY])
        rows = rows.merge(observed, how="left", on=_ROW_KEY)
        standing = _aligned_values(rows, protected)[1]["hourly ghi_observed"]
        is_lost = rows["ghi_observed"].isna() & np.isfinite(standing)
        rows.loc[is_lost, "ghi_observed"] = standing[is_lost]
        findings = tuple(self._kept_findings(month, kept, rows[is_lost]))
        return pd.concat([final_rows, rows]).sort_values([*_STATION_DAY, "time"]), findings

    def _refused_rows(
        self, old: pd.DataFrame, new: pd.DataFrame, hashes: Mapping[date, InputHashes]
    ) -> pd.DataFrame:
        """Return the `old` rows of the station-days whose new hours the gate refuses."""
        before, after = (
            {name: values[name] for name in values if name != "hourly ghi_observed"}
            for values in _aligned_values(old, new)
        )
        ends = pd.Series({pd.Timestamp(day): hashes[day].missing_from for day in hashes})
        excused = old["time"].to_numpy() >= ends.reindex(old["date"]).to_numpy()
        if isinstance(self.source, HourlyMaps):
            # A row that was read from a file has passed the gate with that file.
            excused |= _keys(old, _STATION_DAY).isin(_keys(new, _STATION_DAY))
            excused |= old["station_id"].isin(self._sites_beyond_bounds()).to_numpy()
        # Few station-days have lost anything, and the gate is slow for so small a unit.
        is_lost = np.any([np.isfinite(before[name]) & np.isnan(after[name]) for name in before], 0)
        is_refused = np.zeros(len(old), bool)
        for station_day in np.unique(np.flatnonzero(is_lost & ~excused) // HOURS):
            rows = np.arange(HOURS) + station_day * HOURS
            change = compare(_select(before, rows), _select(after, rows), excused[rows])
            is_refused[rows] = find_loss(change) is not None
        return old[is_refused]

    def _sites_beyond_bounds(self) -> list[str]:
        """Return the sites at which `region.bounds` asks for no values."""
        west, south, east, north = self.run.settings.region.bounds or (-360, -90, 360, 90)
        sites = self.source.sites
        is_inside = sites["lat"].between(south, north) & sites["lon"].between(west, east)
        return list(sites.loc[~is_inside, "station_id"])

    def _kept_findings(
        self, month: str, hours: pd.DataFrame, measurements: pd.DataFrame
    ) -> Iterator[Finding]:
        """Report the rows whose hours were kept, and those whose measurements were kept."""
        if len(hours):
            yield Code.MAP_LOSS.warning(
                f"{self.path}: the rows of {_name_stations(hours)} in {month} are kept as they "
                "were, because this run has no hours for them. Restore the site list or the "
                "settings, or run with --force to accept the loss. A station that has closed can "
                "stay in the site list.",
                period=month,
            )
        if len(measurements):
            yield Code.MAP_LOSS.note(
                f"{self.path}: {len(measurements)} measured hour(s) of "
                f"{_name_stations(measurements)} in {month} are kept, although the station files "
                "no longer have them. Run with --force to take them out.",
                period=month,
            )


def _name_stations(rows: pd.DataFrame) -> str:
    return ", ".join(sorted(set(rows["station_id"]))[:_MAX_STATIONS_NAMED])


def _keys(rows: pd.DataFrame, columns: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[columns])


def _aligned_values(rows: pd.DataFrame, others: pd.DataFrame) -> tuple[Values, Values]:
    """Return the values of `rows`, and those that `others` has for the same stations and hours."""
    key = [*_STATION_DAY, "time"]
    others = others.set_index(key).reindex(_keys(rows, key))
    first, second = (
        {name: table[name].to_numpy(float) for name in _VARIABLES} for table in (rows, others)
    )
    return gate_values(first), gate_values(second)


def _select(values: Values, rows: Array) -> Values:
    return {name: column[rows] for name, column in values.items()}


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
