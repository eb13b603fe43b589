"""`revisions.csv`: every change to a month that was finished."""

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

Day = Mapping[str, Array]
"""A day's values by variable, one of which is `ghi`. Empty where the day has none."""


@dataclass(frozen=True)
class Revision:
    """A change that is about to be published. Its row is written first, so no kill can lose it."""

    output: Path
    month: str
    reason: str
    again: bool = False
    """Whether a run died while publishing the month, perhaps with the row written."""
    expected: bool = True
    """False where no input is known to have changed, as when a damaged file is made again."""

    def record(self, days: Iterable[tuple[Day, Day]] | None) -> None:
        """Add the row if any day's old and new values differ. None: the old are unreadable."""
        if not (sizes := ",," * self.expected if days is None else _sizes(days)):
            return
        row = f"{VERSION},{self.month},{self.reason},{sizes}"
        earlier = [one for one in read_revisions(self.output) if one[2] == self.month]
        if not (self.again and earlier and ",".join(earlier[-1][1:]) == row):
            _append(self.output, f"{utc_now()},{row}\n")


def _sizes(days: Iterable[tuple[Day, Day]]) -> str | None:
    """The mean and the largest change are of the cells that have a value before and after."""
    changed, total, count, largest = 0, 0.0, 0, 0.0
    for old, new in days:
        if old and new:
            changed += any(not np.array_equal(old[n], new[n], equal_nan=True) for n in old)
            change = (new["ghi"] - old["ghi"]).astype(float)
            change = change[np.isfinite(change)]
            total, count = total + change.sum(), count + change.size
            largest = max(largest, np.abs(change).max(initial=0))
        else:
            changed += any(np.isfinite(one["ghi"]).any() for one in (old, new) if one)
    if not changed:
        return None
    return f"{changed},{total / count:z.4f},{largest:.4f}" if count else f"{changed},,"


def check_revisions(output: Path, *, force: bool) -> list[Finding]:
    """Start the table of a new folder. Nothing can make a lost one again, so that is a warning."""
    path = registry.REVISIONS.path(output)
    if _is_harmed(output) and not force:
        text = (
            f"{path} is gone, or not as it was written. Restore it from a backup, or run with "
            "--force to have it taken as it is."
        )
        return [Code.FILE_DAMAGED.warning(text, file=str(path))]
    if not path.exists():
        _append(output, "")
    Manifest(WorkStore(output)).mark("revisions", "written", [path])
    return []


def _is_harmed(output: Path) -> bool:
    ledger, path = Manifest(WorkStore(output)), registry.REVISIONS.path(output)
    recorded = ledger.store.path("published/revisions.record").exists()
    known = recorded and not ledger.is_unfinished("revisions")
    return known and bool(ledger.faults("revisions", [path], deep=True))


def read_revisions(output: Path) -> list[list[str]]:
    """The rows as text, the oldest first. Lines that are none are passed over."""
    lines = _content(output).decode(errors="replace").replace("\0", "").splitlines()[1:]
    return [row for row in csv.reader(lines) if len(row) > HEADER.count(",")]


def _content(output: Path) -> bytes:
    path = registry.REVISIONS.path(output)
    return (path.read_bytes() if path.exists() else b"").rstrip(b"\r\n") or HEADER.encode()


def _append(output: Path, line: str) -> None:
    ledger = Manifest(WorkStore(output))
    path = registry.REVISIONS.path(output)
    sound = not _is_harmed(output)
    if sound:
        ledger.unmark("revisions")
    write_bytes(path, _content(output) + b"\n" + line.encode())
    if sound:
        ledger.mark("revisions", "written", [path])
