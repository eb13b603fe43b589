"""What a run found and did: its log lines, and `run.json`."""

import json
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal

from heliomap.config.settings import Settings
from heliomap.files import write_text
from heliomap.findings import Finding, Findings, Severity
from heliomap.output import registry
from heliomap.period import utc_now
from heliomap.version import OUTPUT_FORMAT, VERSION

log = logging.getLogger("heliomap")


def log_findings(findings: Iterable[Finding]) -> None:
    """A line for each distinct sentence."""
    for text, severity in {one.text: one.severity for one in findings}.items():
        log.log(logging.INFO if severity is Severity.NOTE else logging.WARNING, "%s", text)


@dataclass
class RunLog(Findings):
    """Collects a run's findings as the stages go. `rejected` holds the scenes left out."""

    settings: Settings
    folder: Path | None = None
    """Where `run.json` goes. None until the command knows that it may write there."""
    started: str = field(default_factory=utc_now)
    counts: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    """Further top-level keys of `run.json`."""
    rejected_rows: list[Finding] = field(default_factory=list)
    repaired: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.accepted = self.settings.output.accept_warnings

    def add(self, *findings: Finding) -> list[Finding]:
        """Record and log what has not been said yet."""
        log_findings(new := super().add(*findings))
        return new

    def count(self, name: str, more: int) -> None:
        """Add to a counter."""
        self.counts[name] = self.counts.get(name, 0) + more

    def count_rejected_rows(self, rejected: Iterable[Finding]) -> None:
        """List them. Monitoring knows their count by two names."""
        self.rejected_rows += rejected
        self.counts |= dict.fromkeys(("rows_rejected", "rejected_rows"), len(self.rejected_rows))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the block's wall time to a stage."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0) + time.perf_counter() - start

    def write(self, status: Literal["ok", "unchanged", "failed"] = "ok") -> None:
        """Replace `run.json`."""
        assert self.folder is not None
        listed = {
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
            "findings": [asdict(one) for one in chain(self.findings, *listed.values())],
        }
        content |= {
            name: [{"file": one.file, "place": one.place, "reason": one.text} for one in some]
            for name, some in listed.items()
        }
        write_text(
            registry.RUN_RECORD.path(self.folder),
            json.dumps(content, indent=1, ensure_ascii=False) + "\n",
        )
