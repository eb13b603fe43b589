"""Runs the tasks that estimate a month and write its files, and says what the files hold."""

from collections.abc import Callable, Set
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from shutil import rmtree
from typing import Any

import numpy as np

from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.models.satellite.calibration import Calibration
from heliomap.output import registry
from heliomap.output.netcdf import bands, credited
from heliomap.output.reading import open_product
from heliomap.physics.quality import Quality
from heliomap.plan.basis import albedo_day_count
from heliomap.plan.losses import loses_albedo_days
from heliomap.plan.months import MonthPlan
from heliomap.stages.index import Index
from heliomap.store.manifest import labels, remove_means, scenes_per_day_attribute
from heliomap.store.records import PlaneFile
from heliomap.store.revisions import Revision
from heliomap.tasks.estimation import MapJob, altitude_path, estimate_band, prepare_altitude
from heliomap.tasks.revision import replace_daily
from heliomap.tasks.workspace import RunContext
from heliomap.tasks.writing import MonthWriter

_DAILY = "daily solar irradiation"
_PROVENANCE = (
    "method",
    "provisional",
    "satellites",
    "sunshine_",
    "albedo_",
    "calibration_",
    "coefficient_",
)


@dataclass(frozen=True)
class Publisher:
    """Writes months on one grid."""

    work: RunContext
    index: Index
    grid: MapGrid
    mask: Boundaries | None

    def write(
        self,
        plan: MonthPlan,
        calibration: Calibration | None,
        change: Revision | None,
        stale: Set[Path],
    ) -> None:
        """Replace a month's files; of its kept days' GeoTIFFs, only the `stale` ones."""
        work, provisional = self.work, plan.month == self.index.plan.provisional_month
        borrowed = bool(calibration and calibration.borrowed)
        flags = int(Quality.PROVISIONAL * provisional | Quality.BORROWED_COEFFICIENTS * borrowed)
        about = self._provenance(plan, calibration) if calibration else self._former(plan)
        about["provisional"] = str(provisional).lower()
        about["days_kept_from_earlier_runs"] = " ".join(map(str, plan.kept)) or "none"
        attributes = about | labels(work.settings, _DAILY)
        attributes |= scenes_per_day_attribute(plan.dates, plan.scene_counts)
        self._estimate(plan, calibration, flags)
        writer = MonthWriter(work.store, plan.month, self.grid)
        daily = partial(writer.daily, plan.dates, set(plan.scene_counts), flags, attributes)
        monthly = registry.MONTHLY.path(work.store.output, plan.month)
        self._write_files(plan, about, {monthly, *stale}, self._replacing(plan, daily, change))

    def restore(self, plan: MonthPlan, files: Set[Path]) -> None:
        """Make the monthly file or some GeoTIFFs again from the daily file."""
        self._estimate(plan, None, 0)
        self._write_files(plan, self._former(plan), files)

    def write_missing(self, plan: MonthPlan, reason: str, change: Revision | None) -> None:
        """Leave a month with nothing but a daily file of missing values."""
        attributes = labels(self.work.settings, _DAILY) | {"comment": reason}
        writer = MonthWriter(self.work.store, plan.month, self.grid)
        remove_means(self.work.store.output, plan.month)
        daily = partial(writer.daily, plan.dates, (), 0, attributes)
        self.work.executor.one("write", self._replacing(plan, daily, change))

    def _replacing(
        self, plan: MonthPlan, write: Callable[[Path], None], change: Revision | None
    ) -> Callable[[], None]:
        return partial(
            replace_daily, registry.DAILY.path(self.work.store.output, plan.month), write, change
        )

    def _former(self, plan: MonthPlan) -> dict[str, Any]:
        with open_product(registry.DAILY.path(self.work.store.output, plan.month)) as daily:
            return {k: value for k, value in daily.attributes.items() if k.startswith(_PROVENANCE)}

    def _estimate(self, plan: MonthPlan, calibration: Calibration | None, flags: int) -> None:
        store, executor = self.work.store, self.work.executor
        if not altitude_path(store, self.grid).exists():
            raster = self.work.settings.region.elevation
            executor.one("altitude", partial(prepare_altitude, store, self.grid, raster))
        job = MapJob(
            store=store,
            month=plan.month,
            grid=self.grid,
            mask=self.mask,
            calibration=calibration,
            flags=flags,
            mapped={day: self.index.held.months[plan.month].days[day] for day in plan.mapped},
            kept=frozenset(plan.kept),
            albedo=self._albedo(plan),
        )
        executor.map("map", partial(estimate_band, job), bands(self.grid))

    def _albedo(self, plan: MonthPlan) -> PlaneFile | None:
        record = self.index.held.months.get(plan.month)
        if record is None or (plan.kept and (loses_albedo_days(self.index.held, plan.month))):
            return None
        return record.albedo if self.index.sound([record.albedo]) else None

    def _write_files(
        self, plan: MonthPlan, about: dict[str, Any], files: Set[Path], *first: Callable[[], None]
    ) -> None:
        store, writer = self.work.store, MonthWriter(self.work.store, plan.month, self.grid)
        attributes = about | labels(self.work.settings, f"monthly mean of {_DAILY}")
        attributes["day_count"] = np.int32(len(plan.scene_counts))
        tags = {name: attributes[name] for name in ("method", "provisional", "simulated")}
        tags = credited(tags, self.work.settings.output)
        tasks: list[Callable[[], None]] = [
            partial(writer.geotiff, day, tags)
            for day in plan.scene_counts
            if day in plan.mapped or registry.DAY_GEOTIFF.path(store.output, day) in files
        ]
        if registry.MONTHLY.path(store.output, plan.month) in files:
            tasks.insert(0, partial(writer.monthly, attributes))
        self.work.executor.run("write", [*first, *tasks])
        rmtree(store.scratch / plan.month, ignore_errors=True)

    def _provenance(self, plan: MonthPlan, calibration: Calibration) -> dict[str, Any]:
        record = self.index.held.months[plan.month]
        return {
            "method": calibration.models["ghi"],
            "sunshine_method": calibration.models["sunshine"],
            "satellites": " ".join(
                sorted({(s.satellite or "").replace(" ", "-") for s in record.sensors})
            ).strip(),
            "albedo_window": "{} to {}".format(*record.window),
            "albedo_day_count": np.int32(albedo_day_count(self.index.held, plan)),
            "calibration_period": self.work.settings.method.calibration_period,
            **{f"coefficient_{name}": value for name, value in calibration.coefficients.items()},
        }
