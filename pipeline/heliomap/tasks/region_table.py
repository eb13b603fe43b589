"""regions.csv, from the published monthly files."""

from collections.abc import Sequence, Set
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.config.settings import RegionSettings
from heliomap.files import write_text
from heliomap.geo.boundaries import Boundaries
from heliomap.output import registry
from heliomap.output.reading import open_product
from heliomap.output.tables import region_means
from heliomap.physics.quality import Quality
from heliomap.store.arrays import table_under, write_table
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import WorkStore, file_stamps
from heliomap.tables.writing import csv_text, without_guard
from heliomap.version import VERSION


def write_regions(
    store: WorkStore,
    region: RegionSettings,
    months: Sequence[str],
    lost: Set[str],
    boundaries: Boundaries,
) -> None:
    """Publish a row for each region and month, averaging only the months that changed.

    The months whose monthly file is `lost` keep their rows.
    """
    weights = cache(boundaries.cell_weights)

    def build(month: str, path: Path, key: str) -> pd.DataFrame:
        with open_product(registry.MONTHLY.path(store.output, month)) as product:
            ghi, sunshine, days = map(product.read, ("ghi", "sunshine_duration", "day_count"))
            void = product.read("quality") & Quality.INCOMPLETE_PERIOD > 0
        cells = weights(product.grid)
        table = region_means(cells, month, ghi, sunshine, days).assign(
            complete=cells.mean(np.where(np.isfinite(ghi), void, np.nan)) <= 0.5,
            provisional=product.provisional,
        )
        write_table(path, key, table)
        return table

    def target(month: str) -> Target[pd.DataFrame]:
        path = store.root / "regions" / f"{month}.npz"
        sources = file_stamps([registry.MONTHLY.path(store.output, month), region.boundaries])
        inputs = VERSION, sources, region.name_property
        return Target(inputs, partial(table_under, path), partial(build, month, path))

    tables, path = refresh([target(month) for month in months]), registry.REGIONS.path(store.output)
    if lost and path.exists():
        old = pd.read_csv(path, dtype={"region": str}, keep_default_na=False, na_values=[""])
        tables.append(old.assign(region=old["region"].map(without_guard))[old["month"].isin(lost)])
    if tables:
        write_text(path, csv_text(pd.concat(tables).sort_values("month", kind="stable")))
