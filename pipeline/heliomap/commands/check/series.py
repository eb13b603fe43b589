"""The check along the series, on the scenes that `check` has read and on those that runs have."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.scenes.qc.changes import EVENTS, Change, HomogeneityResult
from heliomap.scenes.qc.day_statistics import DayStatistics
from heliomap.scenes.qc.homogeneity import judge_from
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.recognition import SceneGroup


def judge_survey(
    stretches: Sequence[SceneGroup], scenes: SceneSettings, day_offset: timedelta
) -> dict[date, HomogeneityResult]:
    """Each day is taken from the stretch that has most of it, as a run does."""
    days: dict[date, DayStatistics] = {}
    for stretch in stretches:
        dates = (stretch.samples.times + np.timedelta64(day_offset)).astype("datetime64[D]")
        for day in np.unique(dates).tolist():
            samples, grid = stretch.samples.of_scenes(dates == day), stretch.grid
            if day not in days or len(samples.times) > len(days[day].samples.times):
                is_raster = grid.station_ids is None
                days[day] = DayStatistics(
                    day, samples, scenes, grid.key, stretch.satellite, is_raster
                )
    return judge_from(date.min, (days[day] for day in sorted(days)), {})


def without_repeats(samples: Samples, verdicts: Iterable[HomogeneityResult]) -> Samples:
    """The samples as a run would judge their values."""
    repeats = np.array([one.time for day in verdicts for one in day.repeats], "datetime64[s]")
    return samples.of_scenes(~np.isin(samples.times, repeats))


def with_stored(
    verdicts: Mapping[date, HomogeneityResult], stored: Mapping[date, HomogeneityResult]
) -> list[HomogeneityResult]:
    """A run has seen every scene of its days. The others are told unless it has found the same."""
    found = [change for one in stored.values() for change in one.changes if change.kind in EVENTS]

    def is_new(change: Change) -> bool:
        return not any(
            c.kind is change.kind and change.first <= c.last <= change.last for c in found
        )

    fresh = {
        day: replace(one, changes=tuple(filter(is_new, one.changes)))
        for day, one in verdicts.items()
    }
    return [one for _, one in sorted({**fresh, **stored}.items())]
