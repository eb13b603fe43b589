"""The task that derives a period's year file, GeoTIFFs and pictures from the monthly files."""

from collections.abc import Sequence, Set
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.config.settings import Settings
from heliomap.findings import Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.output import registry
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import credited
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle, irradiation_style, sunshine_style, total_style
from heliomap.output.reading import ProductFile, open_product
from heliomap.output.wording import MJ_PER_KWH, Wording
from heliomap.physics.quality import Quality
from heliomap.store.manifest import Manifest, ManifestEntry
from heliomap.store.work_store import WorkStore
from heliomap.tasks.annual import write_year
from heliomap.tasks.missing_days import missing_days


def summarise_period(
    settings: Settings,
    sites: pd.DataFrame | None,
    boundaries: Boundaries | None,
    period: str,
    months: Sequence[str],
    final: bool,
    key: str,
) -> ManifestEntry:
    """Replace the files of a month, or of a year and its `months`; if final, only damaged ones."""
    output, name = settings.output.directory, f"summary-{period}"
    ledger = Manifest(WorkStore(output))
    drawn = {one.path(output, period) for one in registry.OF_MEANS}
    year = [] if period in months else [registry.ANNUAL.path(output, period)]
    kept = {*year, *drawn} - ledger.faults(name, [*year, *drawn]) if final else set()
    ledger.unmark(name)
    findings = write_year(settings, period, months) if set(year) - kept else []
    findings += [] if year else missing_days(output, period)
    with open_product(registry.mean_path(output, period)) as product:
        maps = _SummaryMaps(settings, period, product, kept)
        maps.export()
        # The pictures of a year of one month would repeat that month's.
        if period in months or len(months) > 1:
            findings += maps.draw(months, sites, boundaries)
    for path in drawn - {*maps.written, *kept}:
        path.unlink(missing_ok=True)
    return ledger.mark(name, key, sorted({*year, *maps.written, *kept}), findings)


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
