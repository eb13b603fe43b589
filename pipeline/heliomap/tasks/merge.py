"""The task that adds late scenes to a day whose other scenes are left only in the work store."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from heliomap.arrays import Array
from heliomap.findings import Finding
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.reading import SceneReader
from heliomap.store.arrays import map_planes, required_arrays, write_planes
from heliomap.store.records import (
    DayRecord,
    ReadScene,
    beside_path,
    signal_intact,
    signal_path,
    stored_grid,
)
from heliomap.store.work_store import WorkStore
from heliomap.tasks.ingest import DayReading, store_day


class _StoredScene(NamedTuple):
    scene: ReadScene
    sample: Array
    stored: tuple[Array, Array] | None
    """Its plane and its scan delays, if the sun was up."""


def merge_day(
    store: WorkStore, reader: SceneReader, late: DayInputs, old: DayRecord
) -> DayRecord | None:
    """A late scene takes its slot if it is usable. None where the stored signal is not whole."""
    if old.grid is None or not signal_intact(store, old):
        return None
    grid, path = stored_grid(store, old.grid), signal_path(store, old.day)
    new = DayReading(replace(reader, settings=late.settings), late, set(), grid)
    write_planes(scratch := store.scratch / f"late-{old.day}", new.planes())
    beside = required_arrays(beside_path(store, old.day))
    slots = dict(_slots(old.scenes, beside["samples"], beside["delays"], path, grid.shape))
    slots |= _slots(new.scenes, new.samples, new.delays, scratch, grid.shape)
    merged = [slots[time] for time in sorted(slots)]
    stored = [slot.stored for slot in merged if slot.stored]
    read = {scene.time for scene in new.scenes}
    settled = {t: key for t, key in late.sources.items() if t in read or not new.try_again}
    places = {scene.place for scene in late.scenes}

    def others(findings: Sequence[Finding]) -> Iterator[Finding]:
        return (one for one in findings if one.place not in places)

    record = replace(
        old,
        sources=dict(sorted({**old.sources, **settled}.items())),
        scenes=tuple(slot.scene for slot in merged),
        rejected=(*others(old.rejected), *new.rejected),
        repaired=(*others(old.repaired), *new.repaired),
        checksum=write_planes(path, (plane for plane, _ in stored)),
    )
    return store_day(store, record, [delay for _, delay in stored], [s.sample for s in merged])


def _slots(
    scenes: Sequence[ReadScene],
    samples: Sequence[Array] | Array,
    delays: Sequence[Array] | Array,
    path: Path,
    shape: tuple[int, int],
) -> Iterator[tuple[datetime, _StoredScene]]:
    stored = zip(map_planes(path, shape) if len(delays) else (), delays, strict=True)
    for scene, sample in zip(scenes, samples, strict=True):
        yield scene.time, _StoredScene(scene, sample, next(stored) if scene.stored else None)
