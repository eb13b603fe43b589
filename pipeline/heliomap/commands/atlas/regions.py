"""The atlas by region: area-weighted means of its maps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.commands.atlas.moments import RunningMoments
from heliomap.commands.atlas.normals import percent_of
from heliomap.files import replacing
from heliomap.geo.boundaries import CellWeights
from heliomap.products.atlas import content
from heliomap.products.atlas.content import CALENDAR, YEAR, Atlas
from heliomap.tables.writing import csv_text

LEAST_COMPLETE_SHARE = 0.5
"""Of a region's mapped area, for its month to count; as `complete` in a run's regions.csv."""

_DECIMALS = {
    "ghi_mj_m2": 3,
    "sunshine_h": 2,
    "ghi_std_mj_m2": 3,
    "year_count": 1,
    "ghi_annual_total_kwh_m2": 2,
    "sunshine_annual_total_h": 1,
    "ghi_anomaly_mj_m2": 3,
    "ghi_anomaly_pct": 2,
    "covered_fraction": 4,
}


@dataclass(frozen=True)
class RegionMeans:
    """Call it with a period, for a table with a row for every region."""

    atlas: Atlas
    weights: CellWeights

    def __call__(self, period: str) -> pd.DataFrame:
        if period == YEAR:
            columns = self._means(period, content.TOTAL, content.SUNSHINE_TOTAL)
        elif period in CALENDAR:
            columns = self._means(period, content.GHI, content.SUNSHINE)
            columns[content.SPREAD.column] = self._spread(period)
        else:
            columns = self._month(period)
        table = pd.DataFrame({"region": self.weights.names, "period": period, **columns})
        return table.reindex(columns=["region", "period", *_DECIMALS])

    def write(self, path: Path) -> None:
        """Replace `path` with the year, the calendar months and then each month."""
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as out:
            for period in (YEAR, *CALENDAR, *self.atlas.months):
                table = self(period).round(_DECIMALS)
                table[list(_DECIMALS)] += 0.0  # A small negative rounds to -0.
                text = csv_text(table)
                out.write(text if period == YEAR else text.partition("\n")[2])

    def _means(self, period: str, *quantities: content.AtlasQuantity) -> dict[str, Floats]:
        maps = {one.column: self.atlas.read(one.name, period) for one in quantities}
        means = {column: self.weights.mean(values) for column, values in maps.items()}
        return means | self._support(period, maps[quantities[0].column])

    def _support(self, period: str, values: Array) -> dict[str, Floats]:
        years = np.where(np.isfinite(values), self.atlas.year_counts(period), np.nan)
        return {
            "year_count": np.nan_to_num(self.weights.mean(years)),
            "covered_fraction": self.weights.covered(values),
        }

    def _month(self, month: str) -> dict[str, Floats]:
        """Set against the normal of the same cells, so that a gap is not taken for an anomaly."""
        anomalies = self.atlas.read("ghi_anomaly", month)
        normals = self.atlas.read(content.GHI.name, month[5:])
        anomaly = self._anomaly(anomalies, normals)
        normal = self.weights.mean(np.where(np.isfinite(anomalies), normals, np.nan))
        return self._support(month, anomalies) | {
            "ghi_mj_m2": normal + anomaly,
            "ghi_anomaly_mj_m2": anomaly,
            "ghi_anomaly_pct": percent_of(anomaly, normal),
        }

    def _anomaly(self, anomalies: Array, normals: Array) -> Floats:
        least = LEAST_COMPLETE_SHARE * self.weights.covered(normals)
        enough = self.weights.covered(anomalies) >= least
        return np.where(enough, self.weights.mean(anomalies), np.nan)

    def _spread(self, period: str) -> Floats:
        """Of the region's mean, which varies less from year to year than its cells do."""
        normals = self.atlas.read(content.GHI.name, period)
        moments = RunningMoments((len(self.weights.names),))
        for month in self.atlas.basis.normal:
            if month[5:] == period:
                moments.add(self._anomaly(self.atlas.read("ghi_anomaly", month), normals))
        return moments.spread
