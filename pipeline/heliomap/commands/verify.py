"""`heliomap check --verify`: every published file against its checksum."""

from collections.abc import Iterator
from pathlib import Path

from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.store.arrays import file_checksum, read_arrays
from heliomap.store.manifest import ManifestEntry, is_decodable
from heliomap.store.work_store import WorkStore

_REMEDIES = {
    registry.DAILY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.HOURLY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.SITE_HOURS: "Restore it from a backup, or delete it and run with output.hourly on.",
    registry.REVISIONS: "Restore it from a backup.",
}
"""What to do about a damaged file that may be the only copy of its values."""


def verify_output(output: Path) -> tuple[str, list[Finding]]:
    """Read every published file against its checksum in the manifest.

    A file that has no checksum, as after release 1.0 without `work/`, is decoded instead.
    Returns a sentence that says how many files were read, and an error for each damaged file.
    """
    checksums = {
        output / name: checksum
        for entry in WorkStore(output).read_all("published", ManifestEntry).values()
        for name, checksum in entry.checksum_by_name().items()
    }
    paths = (path for product in registry.PRODUCTS for path in product.existing(output).values())
    files = (path for path in paths if path.is_file() and not path.name.startswith("."))
    unlisted = [path for path in files if path not in checksums]
    damaged = [path for path, checksum in checksums.items() if file_checksum(path) != checksum]
    damaged += [path for path in unlisted if not is_decodable(path)]
    count = sum(path != registry.RUN_RECORD.path(output) for path in unlisted)
    errors = [Code.FILE_DAMAGED.error(_describe_damage(path, output)) for path in sorted(damaged)]
    errors += _verify_manifest(WorkStore(output))
    return f"{len(checksums)} read against their checksums, {count} without one", errors


def _describe_damage(path: Path, output: Path) -> str:
    """Say what is wrong with a published file, and how to get it back."""
    name = path.relative_to(output)
    product = next(product for product in registry.PRODUCTS if product.matches(name))
    remake = f"`heliomap {product.command}` makes it again."
    if not path.exists():
        return f"{path} is gone. {_REMEDIES.get(product, remake)}"
    remedy = _REMEDIES.get(product, f"Delete it, and {remake}")
    return f"{path} is damaged, or was changed. {remedy}"


def _verify_manifest(store: WorkStore) -> Iterator[Finding]:
    """Read the files under `ledger/`: the samples at the stations, and the manifest's records."""
    damaged = [path for path in store.path("samples").glob("*.npz") if read_arrays(path) is None]
    records = store.path("published").glob("*.record")
    damaged += [path for path in records if not store.is_intact(path)]
    for path in sorted(damaged):
        text = f"{path} is damaged. Restore it from a backup, or delete it."
        yield Code.FILE_DAMAGED.error(text)
