"""What the satellite estimators take and what they give."""

from dataclasses import dataclass, fields

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.quality import Quality


@dataclass(frozen=True)
class GridFeatures:
    """One day's features on a regular grid. The arrays broadcast; NaN marks a missing day."""

    lat: Floats
    """Shaped (rows, 1), as are `h0_mj_m2` and `day_length_h`."""
    lon: Floats
    """Shaped (1, columns)."""
    h0_mj_m2: Floats
    day_length_h: Floats
    clear_sky_mj_m2: Floats
    coverage: Floats
    """Share of the day's sunlight above the atmosphere that lies near a valid scene."""
    cloud_index: Floats
    """The plain daily mean n_t."""
    weighted_index: Floats
    """The refined cloud index, weighted by clear-sky irradiance."""
    clear_sky_index: Floats
    sunny_fraction: Floats
    quality: Array

    def flagged(self, flags: Quality) -> Array:
        """Where any of the flags is set."""
        return np.asarray(np.nan_to_num(self.quality).astype(np.int16) & flags.value != 0)


FEATURES = tuple(field.name for field in fields(GridFeatures))


@dataclass(frozen=True)
class Prediction:
    """One day's maps, in float32."""

    ghi: Floats
    """[MJ m-2], within [0, H0]."""
    sunshine: Floats
    """[h], within [0, S]."""
    uncertainty: Floats
    """One standard deviation of `ghi` [MJ m-2]: ±1.645 of it is the 90 % interval."""
