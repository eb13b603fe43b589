"""The record of what a command found and did, which goes to the log and to `run.json`."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal

from heliomap.config.settings import Settings
from heliomap.file_names import readable, readable_json
from heliomap.files import write_text
from heliomap.findings import Finding, Findings, Severity
from heliomap.output import registry
from heliomap.period import utc_now
from heliomap.version import OUTPUT_FORMAT, VERSION


def _spell_file_names(record: logging.LogRecord) -> bool:
    """Make a message `readable`, so that any log handler of the calling program can write it."""
    record.msg, record.args = readable(record.getMessage()), ()
    return True


log = logging.getLogger("heliomap")
log.addFilter(_spell_file_names)


def log_findings(findings: Iterable[Finding]) -> None:
    """Log each distinct text once: a note at the level INFO, and anything else as a warning."""
    for text, severity in {finding.text: finding.severity for finding in findings}.items():
        log.log(logging.INFO if severity is Severity.NOTE else logging.WARNING, "%s", text)


@dataclass
class RunLog(Findings):
    """The findings, counts and timings of a command, collected as its stages run.

    The inherited list `rejected` holds the scenes that were left out.
    """

    settings: Settings
    folder: Path | None = None
    """Where `run.json` goes. None until the command knows that it may write there."""
    started: str = field(default_factory=utc_now)
    counts: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    """The wall time [s] of each stage."""
    facts: dict[str, Any] = field(default_factory=dict)
    """Further top-level keys of `run.json`."""
    rejected_rows: list[Finding] = field(default_factory=list)
    """The rows of the station files that were left out."""
    repaired: list[Finding] = field(default_factory=list)
    """The scenes that were used after a repair."""

    def __post_init__(self) -> None:
        self.accepted = self.settings.output.accept_warnings

    def add(self, *findings: Finding) -> list[Finding]:
        """Add findings, and log and return those that are new."""
        new = super().add(*findings)
        log_findings(new)
        return new

    def count(self, name: str, amount: int) -> None:
        """Add an amount to one of the `counts`."""
        self.counts[name] = self.counts.get(name, 0) + amount

    def count_rejected_rows(self, rejected: Iterable[Finding]) -> None:
        """Add rejected station rows, and count them under both names that monitoring may read."""
        self.rejected_rows += rejected
        self.counts |= dict.fromkeys(("rows_rejected", "rejected_rows"), len(self.rejected_rows))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the block, and add its wall time to the `timings` of a stage."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0) + time.perf_counter() - start

    def write(self, status: Literal["ok", "unchanged", "failed"] = "ok") -> None:
        """Replace `run.json` in `folder`, which must have been set."""
        assert self.folder is not None
        listings = {
            "rejected_scenes": self.rejected,
            "repaired_scenes": self.repaired,
            "rejected_rows": self.rejected_rows,
        }
        content = {
            "format_version": OUTPUT_FORMAT,
            "version": VERSION,
            "status": status,
            "started": self.started,
            "finished": utc_now(),
            **self.facts,
            "counts": self.counts,
            "timings": {name: round(seconds, 3) for name, seconds in self.timings.items()},
            "warnings": self.warnings,
            "notes": self.notes,
            "settings": self.settings.model_dump(mode="json"),
            "findings": [asdict(finding) for finding in chain(self.findings, *listings.values())],
        }
        for name, rows in listings.items():
            content[name] = [
                {"file": row.file, "place": row.place, "reason": row.text} for row in rows
            ]
        text = readable_json(content, indent=1)
        write_text(registry.RUN_RECORD.path(self.folder), text + "\n")
