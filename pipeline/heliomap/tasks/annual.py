"""A year's file, from the published monthly ones."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from datetime import date

import numpy as np

from heliomap.arrays import Array
from heliomap.config.settings import Settings
from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regridded
from heliomap.output import netcdf, registry
from heliomap.output.netcdf import ANNUAL, AVERAGED
from heliomap.output.reading import ProductFile, open_product
from heliomap.period import list_months, whole_month
from heliomap.physics.averaging import annual_means, daily_limits
from heliomap.physics.quality import Quality
from heliomap.store.manifest import labels


def write_year(settings: Settings, year: str, months: Sequence[str]) -> list[Finding]:
    """Publish the year, on the grid of its last month."""
    output = settings.output.directory
    with ExitStack() as stack:
        products = {
            m: stack.enter_context(open_product(registry.mean_path(output, m))) for m in months
        }
        grid = products[months[-1]].grid
        _write_annual_file(settings, year, grid, products)
    others = [month for month, product in products.items() if product.grid != grid]
    text = f"the means of {year} take {list_months(others)} from another grid onto their own."
    return [Code.MAP_OTHER_GRID.note(text, period=year)] if others else []


def _on_grid(product: ProductFile, name: str, grid: MapGrid, rows: slice) -> Array:
    if product.grid == grid:
        return product.read(name, 0, rows)
    outside = (Quality.OUTSIDE | Quality.INCOMPLETE_PERIOD) * (name == "quality")
    return regridded(product.read(name), product.grid, grid.band(rows), outside)


def _write_annual_file(
    settings: Settings, year: str, grid: MapGrid, used: Mapping[str, ProductFile]
) -> None:
    def band(rows: slice) -> Iterator[tuple[int, Mapping[str, Array], Mapping[str, Array]]]:
        for month, product in used.items():
            fields = {
                n: _on_grid(product, n, grid, rows) for n in (*AVERAGED, "day_count", "quality")
            }
            days = np.array(whole_month(month).days(), "datetime64[D]")
            yield len(days), fields, daily_limits(grid.lat[rows, None], days)

    output = settings.output.directory
    provisional = any(used[month].provisional for month in used)
    what = "annual mean of daily solar irradiation"
    attributes = labels(settings, what if len(used) == 12 else f"{what}, part of the year only") | {
        "method": " ".join(sorted({used[month].attributes["method"] for month in used})),
        "months": " ".join(used),
        "day_count": np.int32(sum(used[month].attributes["day_count"] for month in used)),
        "provisional": str(provisional).lower(),
    }
    span = date(int(year), 1, 1), date(int(year) + 1, 1, 1)
    layout = netcdf.NetcdfLayout(grid, ANNUAL, attributes, [span])
    with netcdf.writing_chunks(registry.mean_path(output, year), layout) as writer:
        for rows in netcdf.bands(grid):
            fields = annual_means(band(rows), AVERAGED, (rows.stop - rows.start, grid.shape[1]))
            for name, variable in ANNUAL.items():
                values = netcdf.rounded(fields[name], variable)
                writer.put(name, 0, rows, netcdf.deflate(values, variable, grid))
