"""The ledger's records of each day's hours."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from heliomap.plan.hours import InputHashes
from heliomap.store.manifest import Manifest, ManifestEntry

TABLE = "hourly-table"
_START = "hours-"


@dataclass(frozen=True)
class Books:
    """A day has a record of its own, so that a kill costs no other day its checksum."""

    ledger: Manifest

    @staticmethod
    def name(day: date) -> str:
        return f"{_START}{day}"

    def recipes(self) -> dict[date, InputHashes]:
        """Of the days that have, or had, hours."""
        records = self.ledger.store.read_all(f"published/{_START}", ManifestEntry).items()
        return {date.fromisoformat(day): InputHashes(*one.key.split("/")) for day, one in records}

    def mark(self, day: date, recipe: InputHashes, files: Sequence[Path] = ()) -> None:
        self.ledger.mark(self.name(day), "/".join(recipe), files, [])

    def remove(self, day: date) -> None:
        self.ledger.store.remove(f"published/{self.name(day)}")
