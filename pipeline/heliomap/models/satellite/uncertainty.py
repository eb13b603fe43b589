"""The uncertainty of a day's irradiation, from cloudiness, scene coverage and held-out errors.

variance = clear-sky H² * (level² * cloud term + gap²). Only the level is fitted.
"""

import numpy as np

from heliomap.arrays import Floats
from heliomap.models.satellite.features import GridFeatures
from heliomap.physics.quality import Quality

INTERVAL_90 = 1.645
"""Standard uncertainties to either side of an estimate that make a 90 % interval."""
DEFAULT_LEVEL = 0.10
"""With no held-out errors. Over all skies this comes to 8 % of the clear-sky irradiation, or
1.4 MJ m-2 in Central Europe, where satellite records have a daily mean absolute error of up to
13 W m-2 (Urraca et al. 2017)."""

_DEFAULT_WEIGHT = 5
"""How many station-days the default counts for beside the held-out errors."""
_UNBROKEN_SHARE = 0.25
"""A clear or overcast day is taken to be half as uncertain as one of broken cloud."""
_DOUBTFUL_GROUND = Quality.SNOW | Quality.BRIGHT_GROUND | Quality.NEVER_CLEAR
_DOUBTFUL_FACTOR = 2
"""A ground albedo near 0.5 halves the contrast with cloud, and so doubles the index's error."""
_UNSEEN_DEVIATION = 0.2
"""Of the mean clear-sky index over the part of a day that no scene saw."""


def deviation(pixels: GridFeatures, level: float, unexplained: Floats | float = 1.0) -> Floats:
    """One standard deviation [MJ m-2]; `unexplained` is the variance that kriging leaves."""
    variance = _cloud_term(pixels) * (level**2 * unexplained) + _gap_variance(pixels)
    return np.asarray(pixels.clear_sky_mj_m2 * np.sqrt(variance))


def fit_level(pixels: GridFeatures, errors: Floats, unexplained: Floats | float = 1.0) -> float:
    """The level at which the 90 % interval holds 90 % of held-out errors [MJ m-2]."""
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = (errors / INTERVAL_90 / pixels.clear_sky_mj_m2) ** 2
    needed = (variance - _gap_variance(pixels)) / (_cloud_term(pixels) * unexplained)
    needed = needed[np.isfinite(needed)]
    if not needed.size:
        return DEFAULT_LEVEL
    # Weibull's positions are those at which a new error falls below with the stated chance.
    fitted = max(0.0, float(np.quantile(needed, 0.9, method="weibull")))
    trust = needed.size / (needed.size + _DEFAULT_WEIGHT)
    return float(np.sqrt(trust * fitted + (1 - trust) * DEFAULT_LEVEL**2))


def _cloud_term(pixels: GridFeatures) -> Floats:
    """1 under broken cloud, where a pixel says least about a point in it; more over snow."""
    term = np.asarray(1 - 4 * (1 - _UNBROKEN_SHARE) * (pixels.cloud_index - 0.5) ** 2)
    return np.multiply(term, _DOUBTFUL_FACTOR**2, out=term, where=pixels.flagged(_DOUBTFUL_GROUND))


def _gap_variance(pixels: GridFeatures) -> Floats:
    return np.asarray((_UNSEEN_DEVIATION * (1 - pixels.coverage)) ** 2)
