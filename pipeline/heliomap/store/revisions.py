"""The record of every change to a month that was published as finished.

`revisions.csv` has a row for each change, and `superseded/` has the files that it replaced. No run
can make the table again, so rows are only added. The manifest holds its checksum, which shows
whether someone else has changed it. Nothing reads `superseded/`, so users may delete it.
"""

import csv
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from heliomap.files import atomic_write, write_bytes
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.period import utc_now
from heliomap.store.gate import Change
from heliomap.store.manifest import Manifest
from heliomap.store.work_store import WorkStore
from heliomap.version import VERSION

_FIRST_HEADER = "time,version,period,reason,days_changed,mean_change_mj_m2,max_change_mj_m2"
"""The columns of release 1.1. Such a table gains the others with its next row."""
HEADER = f"{_FIRST_HEADER},values_lost,max_sunshine_change_h,superseded"
_PERIOD_COLUMN = 2
_UNKNOWN_FIGURES = ("",) * 5
NO_FOLDER = Path(os.devnull)
"""A revision with this folder leaves no trace. It is the one that `heliomap check` uses."""


@dataclass(frozen=True)
class Revision:
    """A change to a month that is about to be published.

    Call `record` before the month's files are replaced, so that a killed run can lose neither the
    row nor the old files.
    """

    folder: Path
    """This run's folder under `superseded/`, from `next_superseded_folder`."""
    month: str
    reason: str
    is_retry: bool = False
    """Whether an earlier run died while publishing the month, perhaps after writing the row."""
    expected: bool = True
    """False if no input is known to have changed, as when a damaged file is made again."""

    def record(self, days: Iterable[Change] | None, files: Sequence[Path] = ()) -> None:
        """Keep the old `files` and add the row, if any of the days has changed.

        `days` is None if the old values cannot be read. The row's figures are then empty, and
        there is no row if no change is expected and no old file is left.
        """
        if self.folder == NO_FOLDER:
            return
        files = [path for path in files if path.exists()]
        figures = _UNKNOWN_FIGURES if days is None else _summarise(list(days))
        if figures is None or (days is None and not self.expected and not files):
            return
        reason = "damaged file" if days is None and not self.expected else self.reason
        row = [VERSION, self.month, reason, *figures]
        # Once a killed run has removed the old files, its row has figures that this one lacks.
        comparable = row if files else row[: -len(figures)]
        if self.is_retry and self._last_row_begins_with(comparable):
            return
        self.keep(files)
        place = self._place if files else ""
        _append(self._output, ",".join([utc_now(), *row, place]) + "\n")

    def keep(self, files: Iterable[Path]) -> None:
        """Put files that are about to be replaced or removed into this run's folder.

        A monthly file has the name of the daily file, so it goes into a subfolder. A file that
        this run has kept already stays as it was first kept.
        """
        if self.folder == NO_FOLDER:
            return
        for path in files:
            is_monthly = registry.MONTHLY.matches(path.relative_to(self._output))
            kept = self.folder / (path.parent.name if is_monthly else "") / path.name
            if path.exists() and not kept.exists():
                with atomic_write(kept) as temporary:
                    _link_or_copy(path, temporary)

    def is_recorded(self) -> bool:
        """Tell whether the month has a row that names this run's folder."""
        return any(row[-1] == self._place for row in self._rows())

    @property
    def _output(self) -> Path:
        return self.folder.parents[1]

    @property
    def _place(self) -> str:
        return self.folder.relative_to(self._output).as_posix()

    def _last_row_begins_with(self, cells: list[str]) -> bool:
        """Tell whether the month's last row has these cells after its time."""
        return any(row[1 : 1 + len(cells)] == cells for row in self._rows()[-1:])

    def _rows(self) -> list[list[str]]:
        return [row for row in read_revisions(self._output) if row[_PERIOD_COLUMN] == self.month]


def next_superseded_folder(output: Path) -> Path:
    """Name a folder for the files that this run replaces. The names sort by time."""
    stamp = utc_now().replace(":", "")
    names = (f"{stamp}-{number}" if number > 1 else stamp for number in itertools.count(1))
    folders = (registry.SUPERSEDED.path(output, name) for name in names)
    return next(folder for folder in folders if not folder.exists())


def trim_superseded(output: Path, limit_gb: float | None) -> Iterator[Finding]:
    """Delete the oldest folders until `superseded/` is no larger than `limit_gb` [GB]."""
    if limit_gb is None:
        return
    sizes = {
        folder: sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        for folder in registry.SUPERSEDED.existing(output).values()
        if folder.is_dir()
    }
    deleted = []
    while sum(sizes.values()) > limit_gb * 1e9:
        oldest = next(iter(sizes))
        shutil.rmtree(oldest)
        del sizes[oldest]
        deleted.append(oldest.name)
    if deleted:
        yield Code.FILE_SUPERSEDED.note(
            f"the files that {len(deleted)} run(s) had replaced, up to {deleted[-1]}, were deleted "
            f"from superseded/ to stay within output.superseded_limit_gb = {limit_gb:g}."
        )


def check_revisions(output: Path, *, force: bool, read_only: bool = False) -> list[Finding]:
    """Start the table in a new folder, or warn that it is lost or changed.

    With `force`, the table is accepted as it is.
    """
    path = registry.REVISIONS.path(output)
    manifest = Manifest(WorkStore(output, read_only))
    if _is_damaged(manifest, path) and not force:
        text = (
            f"{path} is gone, or not as it was written. Restore it from a backup, or run with "
            "--force to have it taken as it is."
        )
        return [Code.FILE_DAMAGED.warning(text, file=str(path))]
    if not (path.exists() or read_only):
        _append(output, "")
    manifest.mark_published("revisions", "written", [path])
    return []


def read_revisions(output: Path) -> list[list[str]]:
    """Return the rows as text, the oldest first. Lines with too few cells are skipped."""
    lines = _read_bytes(output).decode(errors="replace").replace("\0", "").splitlines()[1:]
    return [row for row in csv.reader(lines) if len(row) > _FIRST_HEADER.count(",")]


def _summarise(days: Sequence[Change]) -> tuple[str, ...] | None:
    """Return the cells from `days_changed` to `max_sunshine_change_h`; None if no day changed."""
    if not any(day.differs for day in days):
        return None

    def largest(changes: Iterable[float | None]) -> str:
        known = [change for change in changes if change is not None]
        return f"{max(known):.4f}" if known else ""

    pairs = sum(day.ghi_pairs for day in days)
    return (
        str(sum(day.differs for day in days)),
        f"{sum(day.ghi_change_sum for day in days) / pairs:z.4f}" if pairs else "",
        largest(day.max_ghi_change for day in days),
        str(sum(day.values_lost for day in days)),
        largest(day.max_sunshine_change for day in days),
    )


def _link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where the file system cannot do that.

    heliomap replaces files by renaming, so the second name keeps the old content.
    """
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _is_damaged(manifest: Manifest, path: Path) -> bool:
    """Tell whether the table differs from what the manifest recorded, if it recorded anything."""
    has_entry = manifest.store.path("published/revisions.record").exists()
    is_recorded = has_entry and not manifest.is_unfinished("revisions")
    return is_recorded and bool(manifest.damaged_files("revisions", [path], deep=True))


def _read_bytes(output: Path) -> bytes:
    """Return the table with today's columns and without its last line break."""
    path = registry.REVISIONS.path(output)
    text = (path.read_bytes() if path.exists() else b"").rstrip(b"\r\n") or HEADER.encode()
    header, *rows = text.splitlines()
    if header != _FIRST_HEADER.encode():
        return text
    empty_cells = b"," * (HEADER.count(",") - _FIRST_HEADER.count(","))
    return b"\n".join([HEADER.encode(), *(row + empty_cells for row in rows)])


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
