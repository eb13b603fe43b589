"""The task that judges some days by the samples in the work store."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.geo.resampling import sample_places
from heliomap.scenes.qc.changes import HomogeneityResult
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.homogeneity import judge_from
from heliomap.scenes.qc.samples import Samples
from heliomap.store.records import DayRecord, grid_intact, read_beside, stored_grid
from heliomap.store.work_store import WorkStore


def judge_days(
    store: WorkStore,
    records: Sequence[DayRecord],
    settings: Mapping[date, SceneSettings],
    first: date,
    known: Mapping[date, HomogeneityResult],
) -> dict[date, HomogeneityResult]:
    """The verdicts of the days from `first` on whose samples are there."""
    grids = {str(record.grid) for record in records}
    places = {
        key: sample_places(stored_grid(store, key)) for key in grids if grid_intact(store, key)
    }

    def portrait(record: DayRecord) -> DayStatistics | None:
        beside = read_beside(store, record)
        if beside is None or record.grid not in places:
            return None
        sensors = [(scene.satellite, scene.unit) for scene in record.scenes]
        satellite, unit = usual = Counter(sensors).most_common(1)[0][0]
        times = np.array([scene.time for scene in record.scenes], "datetime64[s]")
        samples = Samples(beside["samples"], times, *places[record.grid], unit, "")
        samples = samples.of_scenes(np.array([one == usual for one in sensors]))
        is_raster = stored_grid(store, record.grid).station_ids is None
        return DayStatistics(
            record.day, samples, settings[record.day], record.grid, satellite, is_raster
        )

    return judge_from(first, filter(None, map(portrait, records)), known)
