"""Tells, without loading the numerical libraries, that a run has nothing to do."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from heliomap.config.settings import Settings
from heliomap.execution.run_record import RunLog
from heliomap.files import expand
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.period import Period
from heliomap.scenes.sources import SceneFiles
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.version import VERSION

_COUNTS_OF_WORK = ("new_scenes", "scenes_read", "days_indexed", "days_mapped")


@dataclass(frozen=True)
class LastRun:
    """A finished run's inputs, outputs and findings."""

    key: str
    stamps: Mapping[str, tuple[int, int]]
    table: str
    counts: Mapping[str, int]
    facts: str
    findings: tuple[Finding, ...]
    rejected: tuple[Finding, ...]
    repaired: tuple[Finding, ...]
    rejected_rows: tuple[Finding, ...]


def input_key(settings: Settings, period: Period, files: SceneFiles) -> str:
    """Changes with anything that a run reads."""
    others: list[Path | str | None] = [settings.region.boundaries, settings.region.elevation]
    if settings.scenes:
        others += [one.control_points for _, one in settings.scenes.spans()]
    if settings.stations:
        others += [settings.stations.sites, *expand(settings.stations.patterns)]
    return digest(
        VERSION,
        settings.model_dump(
            exclude={"compute": {"workers", "scheduler", "tile_mb"}, "tilt": True, "atlas": True}
        ),
        period,
        [
            (file.path, file.size, file.modified_ns, file.side_cars)
            for found in files.values()
            for file in found
        ],
        file_stamps(others),
    )


def start_counting(record: RunLog) -> None:
    """Monitoring can rely on these counts, in every run."""
    record.counts |= dict.fromkeys(_COUNTS_OF_WORK, 0)


def remember(store: WorkStore, key: str, record: RunLog, table: str) -> None:
    """Keep what `replay` needs."""
    own = [one for one in registry.PRODUCTS if one.command == "run" and one != registry.RUN_RECORD]
    files = (path for product in own for path in product.existing(store.output).values())
    last = LastRun(
        key=key,
        stamps=store.stamps(path.relative_to(store.output).as_posix() for path in files),
        table=table,
        counts={name: n for name, n in record.counts.items() if name not in _COUNTS_OF_WORK},
        facts=json.dumps(record.facts),
        findings=record.findings,
        rejected=tuple(record.rejected),
        repaired=tuple(record.repaired),
        rejected_rows=tuple(record.rejected_rows),
    )
    store.write("last-run", last)


def forget(store: WorkStore) -> bool:
    """Drop what `remember` kept. Returns whether there was any: whether the last run ended well."""
    remembered = (store.root / "last-run.record").exists()
    store.remove("last-run")
    return remembered


def unchanged_since(store: WorkStore, key: str) -> LastRun | None:
    """The last run, if it had these inputs and its files are untouched."""
    last = store.read("last-run", LastRun)
    return last if last and last.key == key and store.stamps(last.stamps) == last.stamps else None


def replay(store: WorkStore, key: str, record: RunLog) -> str | None:
    """If nothing has changed, repeat the last run's findings and return its table."""
    if (last := unchanged_since(store, key)) is None:
        return None
    record.counts |= last.counts
    record.facts |= json.loads(last.facts)
    record.add(*last.findings)
    record.rejected += last.rejected
    record.repaired += last.repaired
    record.rejected_rows += last.rejected_rows
    return last.table


def record_arrivals(record: RunLog, max_age_hours: float | None) -> None:
    """Say whether scenes are still coming in."""
    newest = record.facts.get("newest_scene")
    if not record.counts["new_scenes"]:
        text = f"no new scenes have arrived; the newest is of {newest or 'no known time'}."
        record.add(Code.SCENE_NONE_NEW.note(text))
    if newest:
        age, findings = scene_age(datetime.fromisoformat(newest), max_age_hours)
        record.facts["newest_scene_age_hours"] = round(age, 1)
        record.add(*findings)


def scene_age(newest: datetime, limit: float | None) -> tuple[float, list[Finding]]:
    """The hours since a time in UTC, and a warning if they are too many."""
    age = (datetime.now(UTC) - newest.replace(tzinfo=UTC)).total_seconds() / 3600
    if not limit or age <= limit:
        return age, []
    text = f"the newest scene is {age:.0f} h old, more than scenes.max_age_hours = {limit:g}."
    return age, [Code.SCENE_TOO_OLD.warning(f"{text} Check that scenes still arrive.")]
