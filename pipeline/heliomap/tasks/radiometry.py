"""Settles, for each satellite in a window, how its stored signal becomes reflectance."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from heliomap.arrays import Array
from heliomap.config.scenes import SceneSettings
from heliomap.geo.resampling import sample_places
from heliomap.scenes.qc.radiometry import assess
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.scene import Unit
from heliomap.store.arrays import required_arrays
from heliomap.store.records import DayRecord, Sensor, beside_path, stored_grid
from heliomap.store.work_store import WorkStore, digest


class _SampledScene(NamedTuple):
    day: date
    grid: str
    time: np.datetime64
    signal: Array


def assess_window(
    store: WorkStore,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
    label: str,
) -> dict[date, list[Sensor]]:
    """Each day's sensors. Raises InputError where the data contradict the day's settings."""
    groups: dict[tuple[str | None, Unit, str], list[_SampledScene]] = defaultdict(list)
    for record in records:
        samples = required_arrays(beside_path(store, record.day))["samples"]
        meaning = digest(settings[record.day].meaning)
        for scene, sample in zip(record.scenes, samples, strict=True):
            # A repeated scene comes with no scale.
            signal = np.full_like(sample, np.nan) if np.isnan(scene.scale) else sample
            sampled = _SampledScene(
                record.day, str(record.grid), np.datetime64(scene.time, "s"), signal
            )
            groups[scene.satellite, scene.unit, meaning].append(sampled)
    sensors = defaultdict(list)
    for (satellite, unit, _), scenes in groups.items():
        own, usual = settings[scenes[0].day], Counter(s.grid for s in scenes).most_common(1)[0][0]
        lat, lon = sample_places(stored_grid(store, usual))
        source = f"the {satellite} scenes" if satellite and len(groups) > 1 else "the scenes"
        period = f", under scenes.periods from {own.since}" if own.since else ""
        found = Samples(
            signal=np.array([one.signal for one in scenes if one.grid == usual]),
            times=np.array([one.time for one in scenes if one.grid == usual]),
            lat=lat,
            lon=lon,
            unit=unit,
            source=f"{source} of {label} ({', '.join(own.files)}{period})",
        )
        sensor = Sensor(satellite, unit, assess(found, own))
        for day in dict.fromkeys(one.day for one in scenes):
            sensors[day].append(sensor)
    return dict(sensors)
