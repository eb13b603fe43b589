"""The rows of regions.csv."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heliomap.arrays import Array

if TYPE_CHECKING:
    from heliomap.geo.boundaries import CellWeights


def region_means(
    weights: "CellWeights", month: str, ghi: Array, sunshine: Array, day_count: Array
) -> pd.DataFrame:
    """One month's area-weighted means of daily values, a row for every region.

    `covered_fraction` is the share of the region's area behind its mean. A region beside the
    map keeps its row, with no values, so that every month has the same rows.
    """
    return pd.DataFrame(
        {
            "region": weights.names,
            "month": month,
            "ghi_mj_m2": weights.mean(ghi),
            "sunshine_h": weights.mean(sunshine),
            "day_count": weights.mean(np.where(np.isfinite(ghi), day_count, np.nan)).round(1),
            "covered_fraction": weights.covered(ghi).round(4),
        }
    )
