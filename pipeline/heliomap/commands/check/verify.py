"""`heliomap check --verify`: every published file and all of `ledger/` against their checksums."""

import json
from collections.abc import Iterator, Set
from dataclasses import dataclass
from pathlib import Path

from heliomap.config.output import OutputSettings
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.store.arrays import file_checksum, read_arrays
from heliomap.store.manifest import ManifestEntry, is_decodable
from heliomap.store.work_store import WorkStore
from heliomap.workflow.final import SEALED_TABLES, read_seal, seal_path

_RESTORE = "Restore it from a backup"


def verify_output(settings: OutputSettings) -> tuple[str, list[Finding]]:
    """Read every published file against its checksum in the manifest, and then the ledger.

    A file that has no checksum, as after release 1.0 without `work/`, is decoded instead.
    Returns a sentence that says how many files were read, and an error for each damaged file.
    """
    output = settings.directory
    store = WorkStore(output)
    checksums = {
        output / name: checksum
        for entry in store.read_all("published", ManifestEntry).values()
        for name, checksum in entry.checksum_by_name().items()
    }
    products = (product for product in registry.PRODUCTS if product is not registry.SUPERSEDED)
    paths = [path for product in products for path in product.existing(output).values()]
    paths += store.ledger.glob("final/*.nc")
    files = (path for path in paths if path.is_file() and not path.name.startswith("."))
    unlisted = [path for path in files if path not in checksums]
    damaged = {path for path, checksum in checksums.items() if file_checksum(path) != checksum}
    damaged.update(path for path in unlisted if not is_decodable(path))
    damaged.update(_damaged_ledger_files(store))

    series_months = store.read_all("published/series-", ManifestEntry)
    months = {*registry.DAILY.existing(output), *series_months}
    months.update(path.stem[-7:] for path in store.path("published").glob("basis-*.record"))
    final = {month for month in months if month <= (settings.final_until or "")}
    damage = _Damage(store, damaged, final, is_series=bool(series_months))
    errors = [Code.FILE_DAMAGED.error(damage.describe(path)) for path in sorted(damaged)]
    count = sum(path != registry.RUN_RECORD.path(output) for path in unlisted)
    return f"{len(checksums)} read against their checksums, {count} without one", errors


def _damaged_ledger_files(store: WorkStore) -> Iterator[Path]:
    """Read the files of the ledger that carry their own checksums, and its format marker."""
    records = {*store.ledger.glob("*.record"), *store.path("published").glob("*.record")}
    yield from (path for path in records if not store.is_intact(path))
    yield from (path for path in store.path("samples").glob("*.npz") if read_arrays(path) is None)
    for table in SEALED_TABLES:
        seals = store.ledger.glob(f"final/{seal_path(store, '*', table).name}")
        yield from (path for path in seals if read_seal(table, path)[0] is None)
    for path in store.ledger.glob("format.json"):
        try:
            json.loads(path.read_bytes())
        except ValueError:
            yield path


@dataclass(frozen=True)
class _Damage:
    """The damaged files of an output folder. A file's remedy depends on which others are intact."""

    store: WorkStore
    files: Set[Path]
    final: Set[str]
    """The final months."""
    is_series: bool
    """Whether the folder has pixel series in place of maps."""

    def describe(self, path: Path) -> str:
        """Say what is wrong with a file, and how to get it back."""
        fault = "is damaged, or was changed" if path.exists() else "is gone"
        run = "delete it and run" if path.exists() else "run"
        name = path.relative_to(self.store.output)
        product = next((product for product in registry.PRODUCTS if product.matches(name)), None)
        remedy = self._remedy(product, path, run) if product else self._ledger_remedy(path, run)
        return f"{path} {fault}. {remedy[0].upper()}{remedy[1:]}."

    def _remedy(self, product: registry.Product, path: Path, run: str) -> str:
        period = path.stem.partition("_")[2]
        if product is registry.REVISIONS:
            return _RESTORE
        if product in (registry.DAILY, registry.HOURLY, registry.SERIES, registry.SITE_HOURS):
            return self._original_remedy(product, path, period[:7])
        if product in (registry.MONTHLY, registry.ANNUAL):
            copy = seal_path(self.store, period)
            if self._is_intact(copy):
                return f"{run}, which copies it back from ledger/final/"
            if period in self.final:
                return f"{_RESTORE}, or {run} with --force to have it made from the daily maps"
            if copy in self.files:
                return f"{_RESTORE}, or {run} to have it made again, perhaps with other values"
        seals = (seal_path(self.store, month, product) for month in self.final)
        if product in SEALED_TABLES and not all(map(self._is_intact, seals)):
            return f"{_RESTORE}: ledger/final/ has no intact copy of the rows of its final months"
        return f"{run} `heliomap {product.command}`, which makes it again"

    def _original_remedy(self, product: registry.Product, path: Path, month: str) -> str:
        """Advise on a file that may be the only copy of its values, and so is not to be deleted."""
        run = "move it away and run" if path.exists() else "run"
        if product in (registry.HOURLY, registry.SITE_HOURS):
            run += " with output.hourly on"
        if product in (registry.DAILY, registry.HOURLY):
            if month in self.final:
                return f"{_RESTORE}: its month is final, so no run makes it again"
            return f"{_RESTORE}, or {run} if its scenes remain"
        if product is registry.SITE_HOURS and not self.is_series:
            force = " and with --force" if self.final else ""
            return (
                f"{_RESTORE}, or {run}{force} to have it made from the hourly files and the "
                "present station data"
            )
        if self.final:
            return f"{_RESTORE}: no run makes the rows of final months again"
        return f"{_RESTORE}, or {run} if all its scenes remain"

    def _ledger_remedy(self, path: Path, run: str) -> str:
        if path.parent.name != "final":
            return f"{_RESTORE}, or delete it"
        period = path.stem[:7]
        sources = {
            seal_path(self.store, period, t): t.path(self.store.output) for t in SEALED_TABLES
        }
        source = sources.get(path, registry.mean_path(self.store.output, period))
        if self._is_intact(source):
            return f"{run}, which takes it from {source} again"
        return f"{_RESTORE}: the file that it was taken from is damaged or gone too"

    def _is_intact(self, path: Path) -> bool:
        return path.exists() and path not in self.files
