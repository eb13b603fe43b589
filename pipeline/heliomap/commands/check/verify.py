"""`check --verify`: every published file against its checksum."""

from pathlib import Path

from heliomap.commands.check.verdict import CheckReport
from heliomap.findings import Code
from heliomap.output import registry
from heliomap.store.arrays import file_checksum, read_arrays
from heliomap.store.manifest import ManifestEntry, reads_whole
from heliomap.store.work_store import WorkStore

_CURES = {
    registry.DAILY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.HOURLY: "Restore it from a backup, or delete it and run if its scenes remain.",
    registry.SITE_HOURS: "Restore it from a backup, or delete it and run with output.hourly on.",
    registry.REVISIONS: "Restore it from a backup.",
}


def verify_files(output: Path, verdict: CheckReport) -> None:
    """A file that has no checksum, as after release 1.0 without `work/`, is decoded instead."""
    store = WorkStore(output)
    sums = {
        output / name: checksum
        for made in store.read_all("published", ManifestEntry).values()
        for name, checksum in made.checksum_by_name().items()
    }
    found = (path for one in registry.PRODUCTS for path in one.existing(output).values())
    others = [path for path in found if path not in sums and path.is_file() and path.name[0] != "."]
    bad = [path for path, checksum in sums.items() if file_checksum(path) != checksum]
    bad += [path for path in others if not reads_whole(path)]
    unsummed = sum(path != registry.RUN_RECORD.path(output) for path in others)
    verdict.tell("files", f"{len(sums)} read against their checksums, {unsummed} without one")
    for path in sorted(bad):
        state = "is damaged, or was changed" if path.exists() else "is gone"
        kind = next(one for one in registry.PRODUCTS if one.holds(path.relative_to(output)))
        cure = _CURES.get(
            kind, f"{'Delete it, and ' * path.exists()}`heliomap {kind.command}` makes it again."
        )
        verdict.add(Code.FILE_DAMAGED.error(f"{path} {state}. {cure}"))
    ledger = [one for one in store.path("samples").glob("*.npz") if read_arrays(one) is None]
    ledger += [one for one in store.path("published").glob("*.record") if not store.is_whole(one)]
    for path in sorted(ledger):
        verdict.add(
            Code.FILE_DAMAGED.error(f"{path} is damaged. Restore it from a backup, or delete it.")
        )
