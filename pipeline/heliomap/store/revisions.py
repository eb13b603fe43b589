"""`revisions.csv`, which has a row for every change to a month that was published as finished.

No run can make the table again, so rows are only added. The manifest holds its checksum, which
shows whether someone else has changed it.
"""

import csv
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.files import write_bytes
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.period import utc_now
from heliomap.store.manifest import Manifest
from heliomap.store.work_store import WorkStore
from heliomap.version import VERSION

HEADER = "time,version,period,reason,days_changed,mean_change_mj_m2,max_change_mj_m2"
_PERIOD_COLUMN = 2

DayValues = Mapping[str, Array]
"""A day's values by variable, one of which is `ghi`. Empty if the day has no values."""


@dataclass(frozen=True)
class Revision:
    """A change to a month that is about to be published.

    Call `record` before the month's files are replaced, so that a killed run cannot lose the row.
    """

    output: Path
    month: str
    reason: str
    is_retry: bool = False
    """Whether an earlier run died while publishing the month, perhaps after writing the row."""
    expected: bool = True
    """False if no input is known to have changed, as when a damaged file is made again."""

    def record(self, days: Iterable[tuple[DayValues, DayValues]] | None) -> None:
        """Add the row, if the old and the new values differ on any of the days.

        `days` is None if the old values cannot be read. An expected change then gets a row whose
        three statistics are empty.
        """
        statistics = ",," if days is None else _change_statistics(days)
        if statistics is None or (days is None and not self.expected):
            return
        row = f"{VERSION},{self.month},{self.reason},{statistics}"
        earlier = [old for old in read_revisions(self.output) if old[_PERIOD_COLUMN] == self.month]
        is_written = self.is_retry and earlier and ",".join(earlier[-1][1:]) == row
        if not is_written:
            _append(self.output, f"{utc_now()},{row}\n")


def check_revisions(output: Path, *, force: bool) -> list[Finding]:
    """Start the table in a new folder, or warn that it is lost or changed.

    With `force`, the table is accepted as it is.
    """
    path = registry.REVISIONS.path(output)
    manifest = Manifest(WorkStore(output))
    if _is_damaged(manifest, path) and not force:
        text = (
            f"{path} is gone, or not as it was written. Restore it from a backup, or run with "
            "--force to have it taken as it is."
        )
        return [Code.FILE_DAMAGED.warning(text, file=str(path))]
    if not path.exists():
        _append(output, "")
    manifest.mark_published("revisions", "written", [path])
    return []


def read_revisions(output: Path) -> list[list[str]]:
    """Return the rows as text, the oldest first. Lines with too few cells are skipped."""
    lines = _read_bytes(output).decode(errors="replace").replace("\0", "").splitlines()[1:]
    return [row for row in csv.reader(lines) if len(row) > HEADER.count(",")]


def _change_statistics(days: Iterable[tuple[DayValues, DayValues]]) -> str | None:
    """Return the last three cells of a row, or None if no day has changed.

    They are the number of changed days, and the mean and the largest absolute change of `ghi`
    [MJ/m²] over the map cells that have a value both before and after.
    """
    changed_days = count = 0
    total = largest = 0.0
    for old, new in days:
        if old and new:
            is_equal = (np.array_equal(old[name], new[name], equal_nan=True) for name in old)
            changed_days += not all(is_equal)
            change = (new["ghi"] - old["ghi"]).astype(float)
            change = change[np.isfinite(change)]
            total += change.sum()
            count += change.size
            largest = max(largest, np.abs(change).max(initial=0))
        else:
            changed_days += any(np.isfinite(day["ghi"]).any() for day in (old, new) if day)
    if not changed_days:
        return None
    return f"{changed_days},{total / count:z.4f},{largest:.4f}" if count else f"{changed_days},,"


def _is_damaged(manifest: Manifest, path: Path) -> bool:
    """Tell whether the table differs from what the manifest recorded, if it recorded anything."""
    has_entry = manifest.store.path("published/revisions.record").exists()
    is_recorded = has_entry and not manifest.is_unfinished("revisions")
    return is_recorded and bool(manifest.damaged_files("revisions", [path], deep=True))


def _read_bytes(output: Path) -> bytes:
    """Return the table without its last line break. An absent or empty table gives the header."""
    path = registry.REVISIONS.path(output)
    return (path.read_bytes() if path.exists() else b"").rstrip(b"\r\n") or HEADER.encode()


def _append(output: Path, line: str) -> None:
    """Add a line. A damaged table keeps its old manifest entry, so that the warning stays."""
    path = registry.REVISIONS.path(output)
    manifest = Manifest(WorkStore(output))
    is_intact = not _is_damaged(manifest, path)
    if is_intact:
        manifest.mark_unfinished("revisions")
    write_bytes(path, _read_bytes(output) + b"\n" + line.encode())
    if is_intact:
        manifest.mark_published("revisions", "written", [path])
