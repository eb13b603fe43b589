"""The task that reads one day's scenes into the work store.

The task that adds late scenes to a day whose other scenes are left only in the work store.

Work on the next items while the caller deals with this one.

Loads what later stages need, while ingest keeps the other cores busy.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import conform, sample_pixels
from heliomap.physics import sun
from heliomap.physics.albedo import filter_albedos
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.qc.samples import signal_at
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import MISSING, Image, Scene, UnusableSceneError
from heliomap.scenes.zips import is_member, on_disk
from heliomap.store.arrays import map_planes, required_arrays, write_arrays, write_planes
from heliomap.store.records import (
    DayRecord,
    ReadScene,
    beside_path,
    keep_grid,
    signal_intact,
    signal_path,
    stored_grid,
)
from heliomap.store.work_store import WorkStore

# The highest cos(zenith) in the scene. Twilight is read but not stored: it shows the sensor's
# dark level, and a wrong clock.
_DEEP_NIGHT, _SUN_UP = -0.31, 0.03


def ingest_day(
    store: WorkStore,
    reader: SceneReader,
    order: DayInputs,
    earlier: DayRecord | None,
    threads: int = 1,
) -> DayRecord:
    """Store a day on the grid that most of its scenes have.

    It is not replaced without the slots that it has `earlier` from the same files. `threads`
    scenes are read at once, for a run with fewer days than cores.
    """
    same = earlier.sources.items() & order.sources.items() if earlier else set()
    read_before = (
        {s.time for s in earlier.stored} & {time for time, _ in same} if earlier else set()
    )
    path, reader = signal_path(store, order.day), replace(reader, settings=order.settings)
    day = DayReading(reader, order, read_before, threads=threads)
    checksum = write_planes(path, day.planes())
    if day.grid and (usual := day.grids.most_common(1)[0][0]) != day.grid.key:
        day = DayReading(reader, order, read_before, day.seen[usual], threads)
        checksum = write_planes(path, day.planes())
    record = DayRecord(
        day=order.day,
        reading="" if day.try_again else order.reading,
        sources=order.sources,
        scenes=tuple(day.scenes),
        rejected=tuple(day.rejected),
        repaired=tuple(day.repaired),
        grid=day.grid.key if day.grid else None,
        satellite_lon=day.grid.satellite_lon if day.grid else None,
        regridded=len(day.scenes) - day.grids[day.grid.key] if day.grid else 0,
        checksum=checksum,
        settings=earlier.settings if earlier else order.settings.stamp(),
    )
    if day.grid:
        keep_grid(store, day.grid)
    return store_day(store, record, day.delays, day.samples)


def store_day(
    store: WorkStore, record: DayRecord, delays: Sequence[Array], samples: Sequence[Array]
) -> DayRecord:
    """Write what lies beside a day's planes, and last its record."""
    beside = {"delays": np.array(delays, np.float32), "samples": np.array(samples)}
    path = beside_path(store, record.day)
    write_arrays(path, beside | {"content": np.array(record.content)})
    store.write(f"days/{record.day}", record)
    return record


@dataclass
class DayReading:
    """Streams a day's planes, one scene in memory at a time, and keeps what it learns."""

    reader: SceneReader
    order: DayInputs
    read_before: Set[datetime]
    grid: Grid | None = None
    threads: int = 1
    try_again: bool = False
    scenes: list[ReadScene] = field(default_factory=list)
    rejected: list[Finding] = field(default_factory=list)
    repaired: list[Finding] = field(default_factory=list)
    delays: list[Array] = field(default_factory=list)
    samples: list[Array] = field(default_factory=list)
    grids: Counter[str] = field(default_factory=Counter)
    seen: dict[str, Grid] = field(default_factory=dict)

    def planes(self) -> Iterator[Array]:
        heights, scenes = None, self.order.scenes

        def is_wanted(number: int) -> bool:
            return heights is None or heights[number] >= _DEEP_NIGHT

        numbers = filter(is_wanted, range(len(scenes)))
        for number, read in prefetch(
            lambda one: self.reader.read(scenes[one]), numbers, self.threads
        ):
            # One that was begun before the heights were known must leave no trace either.
            scene = scenes[number]
            if not is_wanted(number) or (image := self._read(scene, read)) is None:
                continue
            self.grids[image.grid.key] += 1
            self.seen[image.grid.key] = image.grid
            self.grid = self.grid or image.grid
            if heights is None:
                pixels = sample_pixels(self.grid)
                heights = self._sun_heights(*self.grid.at(*pixels))
            if image.grid.key != self.grid.key:
                values, delay = conform(
                    image.values, image.scan_delay_s, image.grid, self.grid, MISSING
                )
                image = replace(image, values=values, scan_delay_s=delay)
            stored = bool(heights[number] > _SUN_UP)
            self._describe(scene, image, signal_at(image, pixels), stored=stored)
            if stored:
                self.delays.append(image.scan_delay_s)
                yield image.values

    def _sun_heights(self, lat: Array, lon: Array) -> Array:
        times = np.array([scene.time for scene in self.order.scenes], "datetime64[s]")
        return np.asarray(sun.cos_zenith(times[:, None], lat, lon).max(axis=1))

    def _describe(self, scene: Scene, image: Image, signal: Array, *, stored: bool) -> None:
        scale, offset = float(image.scale), float(image.offset)
        self.scenes.append(
            ReadScene(scene.time, scale, offset, image.unit, image.satellite, stored, image.channel)
        )
        self.samples.append(signal.astype(np.float32))
        if image.repairs:
            self.repaired.append(scene.finding(Code.SCENE_REPAIRED, "; ".join(image.repairs)))

    def _read(self, scene: Scene, read: Callable[[], Image]) -> Image | None:
        image = rejection = None
        try:
            image = read()
        except UnusableSceneError as error:
            rejection = scene.finding(error.code, str(error))
            if not all(_can_open(Path(on_disk(file))) for file in scene.files):
                self.try_again = True
                if scene.time in self.read_before:
                    raise InputError(
                        f"{scene.files[0]}: this scene is in the maps, but cannot be opened now. "
                        "Give this user access to it; or, if it is being archived, run again "
                        "when that is done."
                    ) from None
        if any(has_changed(file, self.order.stamps[file]) for file in scene.files):
            reason = "still being written; it waits for the next run"
            image, rejection = None, scene.finding(Code.SCENE_STILL_WRITTEN, reason)
            self.try_again = True
        if rejection:
            self.rejected.append(rejection)
        return image


def _can_open(path: Path) -> bool:
    """A permission or a lost mount can be mended without the file's size or time changing."""
    try:
        if not path.is_dir():
            with path.open("rb") as stream:
                stream.read(1)
    except OSError:
        return False
    return True


def has_changed(file: str, stamp: tuple[int, int]) -> bool:
    """Whether a file is no longer of the size and time with which it was listed."""
    path = Path(on_disk(file))
    try:
        status = path.stat()
    except OSError:
        return False
    size = stamp[0] if is_member(file) else status.st_size
    return (size, status.st_mtime_ns) != stamp and not path.is_dir()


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


Item = TypeVar("Item")
Result = TypeVar("Result")


def prefetch(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[tuple[Item, Callable[[], Result]]]:
    """Each item in turn, with a call that returns or raises what `function` does for it."""
    if threads <= 1:
        yield from ((item, partial(function, item)) for item in items)
        return
    with ThreadPoolExecutor(threads) as pool:
        started: deque[tuple[Item, Callable[[], Result]]] = deque()
        for item in items:
            started.append((item, pool.submit(function, item).result))
            if len(started) > threads:
                yield started.popleft()
        yield from started


def load_ahead() -> None:
    """Start Numba and the drawing, which takes half a second that only one core can work on."""
    filter_albedos(np.zeros((1, 1, 1), np.uint8))
    import_module("heliomap.output.pictures.sheet")
