"""What is derived from the monthly files alone: years, pictures, GeoTIFFs and regions.csv.

Reading the published files, and not the work store, keeps archived months in all of them.

The task that derives a period's year file, GeoTIFFs and pictures from the monthly files.

A year's file, from the published monthly ones.

The warning that a month's mean rests on too few days.

regions.csv, from the published monthly files.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import date
from functools import cache, partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.settings import RegionSettings, Settings
from heliomap.files import write_text
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regridded
from heliomap.output import netcdf, registry
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import ANNUAL, AVERAGED, credited
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle, irradiation_style, sunshine_style, total_style
from heliomap.output.reading import DamagedProductError, ProductFile, open_product, read_own_csv
from heliomap.output.tables import region_means
from heliomap.output.wording import MJ_PER_KWH, Wording
from heliomap.period import list_months, whole_month
from heliomap.physics.averaging import MAX_MISSING_RUN, annual_means, daily_limits
from heliomap.physics.quality import Quality
from heliomap.store.arrays import table_under, write_table
from heliomap.store.manifest import Manifest, labels, remove_means
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.tables.writing import csv_text, without_guard
from heliomap.version import VERSION
from heliomap.workflow.context import RunContext

_NOT_OF_LOOK = {"directory", "final_until", "accept_warnings", "hourly"}


def summarise(run: RunContext, lost: Set[str]) -> dict[str, Path]:
    """Bring them all up to date. Returns the pictures by period.

    What rests on a month whose monthly file is `lost` stays as it is, and does not do without.
    """
    settings, output = run.settings, run.store.output
    sites, boundaries, final = run.sites, run.boundaries, run.plan.final
    months = [
        m for m in registry.MONTHLY.existing(output) if m not in lost and _is_readable(run, m)
    ]
    lost = {*lost, *registry.MONTHLY.existing(output)}.difference(months)
    years = {year: list(own) for year, own in groupby(months, lambda month: month[:4])}
    places = None if sites is None else sites[["station_id", "lat", "lon"]].to_numpy().tolist()
    look = settings.output.model_dump(exclude=_NOT_OF_LOOK), settings.region.mask, places
    outline = file_stamps([settings.region.boundaries])
    until = settings.output.final_until or ""
    closed = {*final, *(y for y, own in years.items() if f"{y}-12" <= until and final >= set(own))}
    periods = years | {month: [month] for month in months}
    findings: dict[str, Sequence[Finding]] = {}
    tasks = {}
    for period, own in periods.items():
        if period in {month[:4] for month in lost}:
            continue
        sources = file_stamps(registry.MONTHLY.path(output, month) for month in own)
        key, name = digest(VERSION, sources, look, outline), f"summary-{period}"
        if period in closed:
            entry = run.manifest.made(name)
        else:
            entry = None if run.force else run.manifest.made(name, key)
        findings[period] = entry.findings if entry else ()
        if entry is None:
            tasks[period] = partial(
                summarise_period, settings, sites, boundaries, period, own, period in closed, key
            )
    findings.update(zip(tasks, run.executor.run("pictures", list(tasks.values())), strict=True))
    run.log.add(*(finding for of_period in findings.values() for finding in of_period))
    for year in registry.ANNUAL.existing(output).keys() - {month[:4] for month in (*months, *lost)}:
        remove_means(output, year)
        run.store.remove(f"published/summary-{year}")
    if boundaries and (months or lost):
        task = partial(write_regions, run.store, settings.region, months, lost, boundaries)
        run.executor.one("regions", task)
    else:
        registry.REGIONS.path(output).unlink(missing_ok=True)
    pictures = registry.PICTURE.existing(output)
    return {period: pictures[period] for period in (*months, *years) if period in pictures}


def _is_readable(run: RunContext, month: str) -> bool:
    try:
        with open_product(registry.mean_path(run.store.output, month), only=()):
            return True
    except DamagedProductError as error:
        run.log.add(Code.FILE_DAMAGED.warning(str(error), period=month))
        return False


def summarise_period(
    settings: Settings,
    sites: pd.DataFrame | None,
    boundaries: Boundaries | None,
    period: str,
    months: Sequence[str],
    final: bool,
    key: str,
) -> list[Finding]:
    """Replace the files of a month, or of a year and its `months`; if final, only damaged ones."""
    output, name = settings.output.directory, f"summary-{period}"
    manifest = Manifest(WorkStore(output))
    drawn = {one.path(output, period) for one in registry.OF_MEANS}
    year = [] if period in months else [registry.ANNUAL.path(output, period)]
    kept = {*year, *drawn} - manifest.faults(name, [*year, *drawn]) if final else set()
    files: list[Path] = []
    findings: list[Finding] = []
    with manifest.replacing(name, key, files, findings):
        findings += write_year(settings, period, months) if set(year) - kept else []
        findings += [] if year else missing_days(output, period)
        with open_product(registry.mean_path(output, period)) as product:
            maps = _SummaryMaps(settings, period, product, kept)
            maps.export()
            # The pictures of a year of one month would repeat that month's.
            if period in months or len(months) > 1:
                findings += maps.draw(months, sites, boundaries)
        for path in drawn - {*maps.written, *kept}:
            path.unlink(missing_ok=True)
        files += sorted({*year, *maps.written, *kept})
    return findings


class _SummaryMaps:
    """The GeoTIFFs and pictures of one file of means."""

    def __init__(
        self, settings: Settings, period: str, product: ProductFile, kept: Set[Path]
    ) -> None:
        self.settings, self.period, self.product = settings, period, product
        self.ghi, self.quality = product.read("ghi"), product.read("quality")
        self.incomplete = self.quality & Quality.INCOMPLETE_PERIOD > 0
        total = product.read("ghi_total") / MJ_PER_KWH if "-" not in period else np.array(np.nan)
        self.total = total if np.isfinite(total).any() else None
        self.kept, self.written = kept, list[Path]()

    def export(self) -> None:
        about, void = self.product.attributes, self.incomplete[np.isfinite(self.ghi)]
        own = {name: about[name] for name in ("method", "day_count", "provisional", "simulated")}
        tags = credited(own, self.settings.output)
        days = f"{own['day_count']} days of {self.period}"
        if path := self._claim(registry.GEOTIFF):
            write_geotiff(
                path,
                self.ghi,
                self.product.grid,
                unit="MJ m-2",
                description=f"mean daily horizontal irradiation, {days}",
                tags=tags | {"incomplete": str(not void.size or void.mean() > 0.5).lower()},
            )
        if self.total is not None and (path := self._claim(registry.TOTAL_GEOTIFF)):
            write_geotiff(
                path,
                self.total,
                self.product.grid,
                unit="kWh m-2",
                description=f"total horizontal irradiation of {self.period}",
                tags=tags,
            )

    def draw(
        self, months: Sequence[str], sites: pd.DataFrame | None, boundaries: Boundaries | None
    ) -> list[Finding]:
        about, say = self.product.attributes, Wording.of(self.settings.output)
        base = MapStyle(
            output=self.settings.output,
            note=say("map.days", count=int(about["day_count"])),
            caution=say("map.provisional") * self.product.provisional,
            method=about["method"].replace(" ", ", "),
            period=say.span(months[0], months[-1]),
            incomplete=self.incomplete,
            unseen=self.quality & Quality.OUTSIDE > 0,
            sites=sites,
            boundaries=boundaries,
            masked=self.settings.region.mask,
        )
        pictures = [(registry.PICTURE, self.ghi, irradiation_style(base, self.period))]
        if np.isfinite(sunshine := self.product.read("sunshine_duration")).any():
            own = replace(base, method=about.get("sunshine_method", ""))
            pictures.append((registry.SUNSHINE_PICTURE, sunshine, sunshine_style(own, self.period)))
        if self.total is not None:
            pictures.append((registry.TOTAL_PICTURE, self.total, total_style(base, self.period)))
        return [
            finding
            for kind, values, style in pictures
            if (path := self._claim(kind))
            for finding in draw_map(path, values, self.product.grid, style)
        ]

    def _claim(self, kind: registry.Product) -> Path | None:
        """Where to write; None for a file that is kept."""
        self.written.append(path := kind.path(self.settings.output.directory, self.period))
        return None if path in self.kept else path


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


_NOTABLE_SHARE = 0.02


def missing_days(output: Path, month: str) -> list[Finding]:
    """Of a published month. One in progress lacks days as a matter of course, and says so."""
    with open_product(registry.mean_path(output, month)) as product:
        if product.provisional:
            return []
        days, quality = product.read("day_count"), product.read("quality")
    void = (days > 0) & (quality & Quality.INCOMPLETE_PERIOD > 0)
    share = float(void[days > 0].mean()) if void.any() else 0.0
    if share < _NOTABLE_SHARE:
        return []
    text = (
        f"{month}: {share:.0%} of the map fails the WMO's rule for missing days, with typically "
        f"{np.median(days[void]):.0f} of {whole_month(month).last.day} days (quality flag "
        "incomplete_period). Its mean takes the missing days to be as clear as the others. Supply "
        "their scenes, or quote the mean with its day_count."
    )
    gaps, path = void, registry.DAILY.path(output, month)
    with suppress(DamagedProductError), open_product(path, only=()) as daily:
        gaps = void & (len(daily.dates) - days > MAX_MISSING_RUN)
    # Days before the record begins, or outside the run's period, are no fault of the archive.
    tell = Code.MAP_INCOMPLETE.note
    if gaps[days > 0].mean() >= _NOTABLE_SHARE:
        tell = Code.MAP_INCOMPLETE.warning
    return [tell(text, period=month)]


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

    def month_rows(month: str) -> pd.DataFrame:
        path = store.root / "regions" / f"{month}.npz"
        sources = file_stamps([registry.MONTHLY.path(store.output, month), region.boundaries])
        key = digest(VERSION, sources, region.name_property)
        if (stored := table_under(path, key)) is not None:
            return stored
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

    tables, path = [month_rows(month) for month in months], registry.REGIONS.path(store.output)
    if lost and path.exists():
        old = read_own_csv(path, {"region": str}, usecols=None)
        tables.append(old.assign(region=old["region"].map(without_guard))[old["month"].isin(lost)])
    if tables:
        write_text(path, csv_text(pd.concat(tables).sort_values("month", kind="stable")))
