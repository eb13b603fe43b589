"""From an observations table to one series for each variable, in the clean units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.stations import FileGroup
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.layouts import TableLayout, TablePart, measured_parts
from heliomap.stations.providers import is_export
from heliomap.stations.qc_log import ColumnOrigin, QCLog
from heliomap.stations.times import (
    DAY_S,
    STEPS,
    RowTimes,
    Step,
    as_days,
    as_intervals,
    daily_rows,
    interval_lengths,
    read_dating,
)
from heliomap.stations.units import ColumnQuantity, settings_entry
from heliomap.stations.variables import (
    ESSENTIAL,
    VARIABLES,
    Unit,
    names_a_mean,
    names_a_total,
    parse_unit,
)
from heliomap.tables.cells import parse_numbers
from heliomap.tables.headers import Header, key
from heliomap.tables.reading import Table

_SUMMARY_ROWS = ("annual", "yillik", "year", "total", "toplam", "mean", "average", "ortalama")
_TIME_ROLES = ("date", "year", "month", "day", "day_of_year", "hour", "minute")
_MAX_BAD_SHARE = 0.2
_HARMLESS_SHIFT_S = 600
_PEAK_TO_DAILY = 4
"""An interval's rate can pass the daily limit by this much; 2,300 W/m² for radiation."""


@dataclass(frozen=True)
class MeasuredSeries:
    """One column's values, as the frame that `QCLog` describes.

    Amounts are given per day whatever the step. Intervals also have `seconds` and `offset_s`,
    and their `time` is their end in UTC. `station_id` is empty if nothing names the station.
    """

    layout: TableLayout
    group: FileGroup
    measure: ColumnQuantity
    step: Step
    rows: pd.DataFrame
    moved: bool = False
    """As in `RowTimes`."""

    @property
    def names_stations(self) -> bool:
        """If not, the file's name has to."""
        in_table = "station_id" in self.layout.roles or self.layout.has_stations_across
        return in_table or bool(self.group.station_id)


def read_series(
    table: Table, layout: TableLayout, group: FileGroup, journal: QCLog
) -> list[MeasuredSeries]:
    """The series in a table whose cells are keyed by role, or by position for measurements."""
    parts = measured_parts(table, layout, group, journal)
    if not parts:
        return []
    alone = pd.Categorical.from_codes(np.zeros(len(table.lines), np.int8), [group.station_id or ""])
    stations = table.cells.get("station_id", alone)
    dating = read_dating(table, stations.codes, group, journal)
    days, intervals = [], []
    for part, daily in zip(parts, daily_rows(table, dating, parts), strict=True):
        days += [part._replace(rows=part.rows & daily)] * bool(daily.any())
        rest = part.rows & ~daily
        if rest.any() and (rest & part.filled(table)).any():
            intervals.append(part._replace(rows=rest))
    found: list[MeasuredSeries] = []
    if days:
        rows = np.logical_or.reduce([part.rows for part in days])
        timing = as_days(table, dating, rows, group, journal)
        found += _series(table, layout, group, days, stations, timing, journal)
    if intervals:
        timing = as_intervals(table, layout, dating, group)
        found += _series(table, layout, group, intervals, stations, timing, journal)
    return found


def _series(
    table: Table,
    layout: TableLayout,
    group: FileGroup,
    parts: list[TablePart],
    stations: pd.Categorical,
    timing: RowTimes,
    journal: QCLog,
) -> Iterator[MeasuredSeries]:
    placed = _placed_rows(table, timing, parts, group, journal)
    if "station_id" not in table.cells and not layout.is_long:
        _require_one_station(table, timing.time[placed & parts[0].rows], group)
    for number, step in enumerate(STEPS):
        in_step = placed & (timing.step == number)
        for measure, column, rows in parts if in_step.any() else ():
            chosen = in_step & rows
            if chosen.any() and _has_meaning(measure, step, layout):
                frame = _frame(stations, table.lines, timing, chosen, step)
                if step == "interval" and timing.label is None:
                    _doubt_label(table, frame["seconds"].median(), group, journal)
                own = replace(table, cells={**table.cells, column: table.cells[column][chosen]})
                series = MeasuredSeries(layout, group, measure, step, frame, timing.moved)
                yield replace(series, rows=_with_values(own, column, series, journal))


def header_taken(header: Header, group: FileGroup) -> str:
    """A sentence on where the table was taken to start, and how to choose otherwise."""
    names = ", ".join(filter(None, header.names))[:300]
    taken = f"Line {header.line} was taken as the header ({names})"
    if not header.is_written:
        taken = f"The table was taken to have no header, and to start on line {header.line + 1}"
    return f"{taken}; to choose a line, set header_line under {group.heading}."


def _has_meaning(measure: ColumnQuantity, step: Step, layout: TableLayout) -> bool:
    if measure.variable == "cloud_cover":
        return step == "interval"
    # MGM's monthly extremes are records, not the mean daily extremes that the models need.
    is_record = step == "month" and measure.variable in ("tmin", "tmax")
    is_record = is_record and is_export(layout.header) and not names_a_mean(measure.title)
    return measure.configured or not is_record


def _placed_rows(
    table: Table, timing: RowTimes, parts: list[TablePart], group: FileGroup, journal: QCLog
) -> Array:
    """The rows that have a station and a time; others that hold a value are put on record."""
    no_time = np.isnat(timing.time)
    no_station, filled = np.zeros_like(no_time), np.zeros_like(no_time)
    if "station_id" in table.cells:
        no_station = ~table.flags("station_id", lambda text: bool(key(text)))
    for part in parts if (no_time | no_station).any() else ():
        # A row of words, such as a logger's "Avg" under the units, holds no value.
        filled |= part.filled(table) & table.flags(part.column, lambda x: any(map(str.isdigit, x)))
    for role in table.cells.keys() & {"station_id", "date", "year", "month", "day"}:
        filled &= ~table.flags(role, lambda text: key(text) in _SUMMARY_ROWS)
    if "month" in table.cells:
        filled &= ~table.flags("month", "13".__eq__)
    bad = np.flatnonzero((no_time | no_station) & filled)
    # A table with columns across has many rows on one line.
    bad = bad[np.unique(table.lines[bad], return_index=True)[1]]
    count = 1 + np.count_nonzero(np.diff(table.lines[filled]))
    for row in bad:
        when = " ".join(table.cells[role][row] for role in _TIME_ROLES if role in table.cells)
        reason = (
            f"{when[:60]!r} is not a date or a clear time" if no_time[row] else "names no station"
        )
        if len(bad) > max(_MAX_BAD_SHARE * count, 4) or filled[~(no_time | no_station)].sum() == 0:
            raise InputError(
                f"{table.name}, line {table.lines[row]}: {reason} (rows like it: {len(bad)}). "
                "Give each row its station, and a date like 2024-03-01 (YYYY-MM for a month) "
                f"between 1800 and 2200. {header_taken(table.header, group)}"
            )
        journal.reject(Code.STATION_BAD_ROW, table.name, table.lines[row], reason)
    placed = ~(no_time | no_station)
    if table.cut_off and placed[-1]:
        placed &= table.lines != table.lines[-1]
        reason = "the file ends in the middle of this row"
        journal.reject(Code.STATION_BAD_ROW, table.name, table.lines[-1], reason)
    return np.asarray(placed)


def _require_one_station(table: Table, times: Array, group: FileGroup) -> None:
    if len(times) > 4 and len(np.unique(times)) < 0.7 * len(times):
        raise InputError(
            f"{table.name}: has several rows for each date, and no station or hour column was "
            f"recognised among {', '.join(table.header.names)[:300]}. Name it under "
            f'[{group.key}.columns], like station_id = "..." or hour = "...".'
        )


def _frame(
    stations: pd.Categorical, lines: Array, timing: RowTimes, rows: Array, step: Step
) -> pd.DataFrame:
    frame = pd.DataFrame(
        {"station_id": stations[rows], "time": timing.time[rows], "line": lines[rows]}
    )
    if step == "interval":
        frame["seconds"] = interval_lengths(stations.codes[rows], timing.time[rows])
        frame["offset_s"] = timing.offset_s[rows]
        if timing.label == "start":
            frame["time"] += frame["seconds"].to_numpy().astype("timedelta64[s]")
    return frame


def _doubt_label(table: Table, seconds: float, group: FileGroup, journal: QCLog) -> None:
    # Shifting by ten minutes or less changes a day's sum by under 1 %, and only if it has gaps.
    if seconds > _HARMLESS_SHIFT_S:
        journal.warn(
            Code.STATION_CLOCK,
            f"{table.name}: each time is taken as the end of its interval. Set "
            f'time_label = "end" under {group.heading} to confirm it, or "start".',
            file=table.name,
        )


def _with_values(table: Table, column: str, series: MeasuredSeries, journal: QCLog) -> pd.DataFrame:
    frame, measure, provider = series.rows, series.measure, series.layout.provider
    variable, unit = VARIABLES[measure.variable], measure.unit or Unit(1)
    factor = unit.factor * _rows_per_day(series, unit)
    low, high = variable.limits
    if series.step == "interval" and measure.variable == "ghi":
        high *= _PEAK_TO_DAILY
    least = float(np.min(factor))
    cells = table.cells[column].remove_unused_categories()
    if measure.variable == "sunshine" and unit.factor == 1:
        cells = pd.Categorical(cells.map(_decimal_hours, na_action=None))
    table = replace(table, cells={**table.cells, column: cells}, lines=frame["line"].to_numpy())
    bounds = ((low - unit.offset) / least, (high - unit.offset) / least)
    written, unreadable = parse_numbers(
        table, column, *bounds, is_unit=lambda text: parse_unit(text, measure.variable) == unit
    )
    _record_unreadable(
        table, column, unreadable, int(np.isfinite(written).sum()), series.group, journal
    )
    if (
        provider
        and provider.trace is not None
        and measure.variable in ("sunshine", "precipitation")
    ):
        written[written == provider.trace] = 0
    entry = settings_entry(measure, series.group)
    journal.origins.append(ColumnOrigin(table.name, measure.title, entry, series.group.heading))
    frame = frame.assign(
        value=written * factor + unit.offset, written=written, origin=len(journal.origins) - 1
    )
    frame = frame[np.isfinite(written) & ~np.isin(written, measure.missing)]
    if series.step == "month" and is_export(series.layout.header):
        blank = (frame["written"] == 0) & (measure.variable in (*ESSENTIAL, "humidity", "wind"))
        frame = journal.drop(
            Code.STATION_INCOMPLETE,
            frame,
            blank.to_numpy(),
            lambda _: "is MGM's mark of a missing month",
        )
    return frame


def _decimal_hours(text: str) -> str:
    clock = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", text)
    return f"{int(clock[1]) + int(clock[2]) / 60:.4f}" if clock else text


def is_total(series: MeasuredSeries) -> bool:
    """Whether each row holds the sum over its own month, day or interval, and not a mean."""
    per = series.measure.unit.per if series.measure.unit else None
    if series.step == "month":
        return per == "month" or (per == "row" and names_a_total(series.measure.title))
    return per == "row"


def _rows_per_day(series: MeasuredSeries, unit: Unit) -> Floats | float:
    if not VARIABLES[series.measure.variable].accrues or unit.per == "day":
        return 1.0
    if series.step == "interval":
        return np.asarray(DAY_S / series.rows["seconds"])
    if series.step == "month" and is_total(series):
        return np.asarray(1 / series.rows["time"].dt.days_in_month)
    return 1.0


def _record_unreadable(
    table: Table,
    column: str,
    unreadable: Array,
    readable_count: int,
    group: FileGroup,
    journal: QCLog,
) -> None:
    bad = np.flatnonzero(unreadable)
    title = table.column_name(column)
    for row in bad:
        reason = f"{table.cells[column][row][:60]!r} is not a number"
        if readable_count == 0 and len(table.cells[column].categories) > 2:
            raise InputError(
                f"{table.place(column, row)}: {reason}, nor is any other cell of that column. "
                "Keep only numbers there, and put the unit in the header. "
                f"{header_taken(table.header, group)}"
            )
        journal.reject(Code.STATION_BAD_ROW, table.name, table.lines[row], f"{title} = {reason}")
    if len(bad) > _MAX_BAD_SHARE * (len(bad) + readable_count):
        journal.warn(
            Code.STATION_BAD_ROW,
            f"{table.place(column, bad[0])}: {table.cells[column][bad[0]][:60]!r} and "
            f"{len(bad) - 1} more cells are not numbers, and are taken as missing.",
            file=table.name,
        )
