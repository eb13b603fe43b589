"""The tasks that publish a month's files from its estimated bands."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf, registry
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import DAILY, MONTHLY
from heliomap.period import whole_month
from heliomap.physics.quality import Quality
from heliomap.store.arrays import get
from heliomap.store.work_store import WorkStore
from heliomap.tasks.estimation import band_path


@dataclass(frozen=True)
class MonthWriter:
    """Each method is one task, and replaces one file."""

    store: WorkStore
    month: str
    grid: MapGrid

    def daily(
        self,
        dates: Sequence[date],
        filled: Collection[date],
        flags: int,
        attributes: Mapping[str, Any],
        path: Path,
    ) -> None:
        """The daily file; days that are not `filled` are missing."""
        layout = netcdf.NetcdfLayout(
            self.grid, DAILY, attributes, [(d, d + timedelta(1)) for d in dates]
        )
        shape = netcdf.bands(self.grid)[0].stop, self.grid.shape[1]
        missing = {
            name: netcdf.deflate(np.full(shape, value), DAILY[name], self.grid)
            for name, value in (
                ("scene_count", 0),
                ("quality", Quality.TOO_FEW_SCENES.value | flags),
            )
        }
        with netcdf.writing_chunks(path, layout) as writer:
            for rows in netcdf.bands(self.grid):
                band = get(band_path(self.store, self.month, rows)) if filled else {}
                for record, day in enumerate(dates):
                    for name in DAILY if day in filled else missing:
                        chunk = band[f"{day}/{name}"] if day in filled else missing[name]
                        writer.put(name, record, rows, chunk)

    def monthly(self, attributes: Mapping[str, Any]) -> None:
        """The monthly file."""
        month = whole_month(self.month)
        span = month.first, month.last + timedelta(1)
        path = registry.mean_path(self.store.output, self.month)
        with netcdf.writing_chunks(
            path, netcdf.NetcdfLayout(self.grid, MONTHLY, attributes, [span])
        ) as writer:
            for rows in netcdf.bands(self.grid):
                band = get(band_path(self.store, self.month, rows))
                for name in MONTHLY:
                    writer.put(name, 0, rows, band[f"{self.month}/{name}"])

    def geotiff(self, day: date, tags: Mapping[str, str]) -> None:
        """One day's irradiation."""
        ghi = np.empty(self.grid.shape, np.float32)
        for rows in netcdf.bands(self.grid):
            ghi[rows] = get(band_path(self.store, self.month, rows))[f"{day}/values"]
        write_geotiff(
            registry.DAY_GEOTIFF.path(self.store.output, day),
            ghi,
            self.grid,
            unit="MJ m-2",
            description=f"global horizontal irradiation on {day}",
            tags=tags,
            overviews=False,
        )
