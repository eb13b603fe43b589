"""The record of what reading left out or doubted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.findings import Code, Findings
from heliomap.tables.sheets import Sheet

MAX_SINGLE_RECORDS = 20_000
"""Past this, a series that goes as a whole gets one record, so that run.json stays small."""


@dataclass(frozen=True)
class ColumnOrigin:
    """The column of a file that values came from."""

    file: str
    column: str
    entry: str
    """What to write in the settings, and where, to give that column a unit."""
    heading: str
    """The section of the settings that says how the file is read."""


@dataclass
class QCLog(Findings):
    """Grows as files are read and checked.

    The checks work on frames of `station_id`, `time`, `value` (in the clean unit), `written`
    (as in the file; NaN if derived), `line` and `origin` (a position in `origins`).
    """

    origins: list[ColumnOrigin] = field(default_factory=list)

    def warn(self, code: Code, text: str, *, file: str = "", place: str = "") -> None:
        """Add a warning, once."""
        self.add(code.warning(text, file=file, place=place))

    def reject(self, code: Code, file: str, line: int, reason: str, period: str = "") -> None:
        """Record what was left out of a line."""
        self.rejected.append(code.rejection(file, f"line {line}", reason, period))

    def doubt_letters(self, sheet: Sheet) -> None:
        """Warn if the names in a sheet may have been decoded wrongly."""
        if sheet.doubtful_letters:
            self.warn(
                Code.STATION_ENCODING,
                f"{sheet.name}: is neither Unicode nor a Turkish or Western European code page, "
                "so names may show wrong letters. Save it as UTF-8.",
                file=sheet.name,
            )

    def drop(
        self, code: Code, rows: pd.DataFrame, bad: Array, reason: Callable[[Any], str]
    ) -> pd.DataFrame:
        """The rows that are not `bad`. Each of the others is recorded with its reason."""
        if not bad.any():
            return rows
        for row in rows[bad].itertuples():
            origin = self.origins[row.origin]
            when = row.time.isoformat(" ", "minutes").removesuffix(" 00:00")
            value = "" if math.isnan(row.written) else f" = {row.written:g}"
            subject = f"{row.station_id} {when}: {origin.column}{value}"
            self.reject(code, origin.file, row.line, f"{subject} {reason(row)}", when[:10])
        return rows[~bad]

    def drop_series(self, rows: pd.DataFrame, reason: str) -> str:
        """Record a stretch of one station's values as left out, and word it as a message."""
        code = Code.STATION_SERIES_LEFT_OUT
        for index, part in rows.groupby("origin"):
            origin = self.origins[index]
            first, last = part["line"].min(), part["line"].max()
            place = f"line {first}" if first == last else f"lines {first}-{last}"
            cause = (
                f"{part['station_id'].iloc[0]}: the values of {origin.column} "
                f"(all {len(part)} from {part['time'].min():%Y-%m-%d} "
                f"to {part['time'].max():%Y-%m-%d}) {reason}"
            )
            if len(self.rejected) + len(part) > MAX_SINGLE_RECORDS:
                self.rejected.append(code.rejection(origin.file, place, cause))
            else:
                every = np.ones(len(part), dtype=bool)
                self.drop(code, part, every, lambda _: f"is one of a series whose values {reason}")
        return f"{origin.file}, {place}: station {cause}."
