"""Publishes each month's daily and monthly maps, where they are out of date.

Which grid a run's maps take.

Runs the tasks that estimate a month and write its files, and says what the files hold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from shutil import rmtree
from typing import Any

import numpy as np

from heliomap.config.settings import RegionSettings
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import (
    check_overlap,
    choose_grid,
    grid_doubts,
    nearest_pixels,
    sample_places,
)
from heliomap.models.satellite.calibration import Calibration
from heliomap.output import registry
from heliomap.output.netcdf import bands, credited
from heliomap.output.reading import open_product
from heliomap.period import Period, month_of, whole_month
from heliomap.physics.quality import Quality
from heliomap.run_log import log
from heliomap.store.manifest import (
    labels,
    reads_whole,
    remove_means,
    scenes_per_day_attribute,
    withdraw_month,
)
from heliomap.store.records import PlaneFile, grid_intact, stored_grid
from heliomap.store.revisions import Revision
from heliomap.store.work_store import WorkStore, digest, file_stamps
from heliomap.version import VERSION
from heliomap.workflow import month_plan
from heliomap.workflow.bands import (
    MapJob,
    MonthWriter,
    altitude_path,
    estimate_band,
    prepare_altitude,
    record_change,
    replace_daily,
)
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.indexing import Indexer
from heliomap.workflow.month_plan import (
    AvailableDays,
    MonthPlan,
    albedo_day_count,
    mapped_months,
    plan_month,
)
from heliomap.workflow.overwrite_rules import loses_albedo_days

_UNCALIBRATED = "No day is mapped: the month has no calibration."


def map_months(run: RunContext, indexer: Indexer, calibrations: Calibrations) -> set[str]:
    """Give every day of the period a record. Returns the months whose monthly file is lost."""
    if run.archive.pixel_series:
        return set()
    region, state, months = run.settings.region, run.state, mapped_months(run.plan, run.state)
    for month in sorted({*state.published, *map(month_of, state.shown)} - months.keys()):
        _withdraw(run, month)
    grid = region_grid(run, indexer) if run.indexed_months() else None
    if grid and run.boundaries:
        run.log.add(*check_overlap(region, run.boundaries.bounds, grid))
    grid = grid or next((file.grid for file in reversed(list(state.published.values()))), None)
    mask, period, lost = run.boundaries if region.mask else None, run.period, set[str]()
    every_month = []
    for month, span in months.items():
        # An end that the user names is honoured; an open one stops at the scenes.
        first = span.first if period.first == date.min else period.first
        asked = whole_month(month) & Period(
            first, span.last if period.last == date.max else period.last
        )
        every_month.append(
            _MapMonth(run, indexer, calibrations, grid, mask, month, span, asked, lost)
        )
    current = {maps.month: maps.findings_if_current() for maps in every_month}
    due = [maps for maps in every_month if current[maps.month] is None]
    for maps in due:
        if grid and maps.month in calibrations:
            indexer.rebuild_lost_indices(maps.month)
    findings = current | {maps.month: maps.update() for maps in due}
    run.log.add(*(finding for of_month in findings.values() for finding in of_month or ()))
    return lost


def _withdraw(run: RunContext, month: str) -> None:
    name = f"maps-{month}"
    change = month_plan.revision(
        run.plan, run.state, month, {}, again=run.manifest.is_unfinished(name)
    )
    run.manifest.unmark(name)
    if change:
        run.executor.one("write", partial(record_change, change, None))
    withdraw_month(run.store.output, month)
    for kind in ("maps", "basis", "summary"):
        run.store.remove(f"published/{kind}-{month}")


@dataclass(frozen=True)
class _MapMonth:
    run: RunContext
    indexer: Indexer
    calibrations: Calibrations
    grid: MapGrid | None
    mask: Boundaries | None
    month: str
    span: Period
    """Its share of the archive."""
    asked: Period
    """Its share of the run's period."""
    lost: set[str]

    @property
    def name(self) -> str:
        return f"maps-{self.month}"

    def _key(self, dates: Period) -> str:
        settings, plan, record = (
            self.run.settings,
            self.run.plan,
            self.run.state.months.get(self.month),
        )
        region, whole = settings.region, dates & self.span == self.span
        return digest(
            VERSION,
            record and record.content,
            self.calibrations.fingerprint(self.month),
            (self.grid, dates, whole, self.month == plan.provisional_month, settings.method),
            [(day in plan.settings, day in plan.pinned) for day in whole_month(self.month).days()],
            labels(settings, ""),
            file_stamps([region.elevation, region.boundaries if region.mask else None]),
        )

    def findings_if_current(self) -> Sequence[Finding] | None:
        """Return what the month was published with, or None if `update` must look at it."""
        # A month that is not to be written is still looked over for damage.
        if self.run.force or self.month in self.run.plan.final or not self.asked:
            return None
        # Files of the whole month also answer for any part of it.
        made = self.run.manifest.made(
            self.name, self._key(self.asked), self._key(self.asked | self.span)
        )
        return (
            made.findings if made and self.run.plan.orders.keys().isdisjoint(made.frozen) else None
        )

    def update(self) -> Sequence[Finding]:
        run = self.run
        indexer, month, days, blank = self.indexer, self.month, None, set[date]()
        if self.grid and month in self.calibrations:
            days, blank = indexer.readable(month).keys(), indexer.blanked(month)
        measured, station_days = self.calibrations.measured(month)
        offer = AvailableDays(
            month,
            self.asked,
            days,
            station_days,
            self.run.settings.method.min_scenes,
            self.grid,
            blank,
        )
        plan = plan_month(run.plan, run.state, offer)
        causes = month_plan.causes(run.plan, run.state, self.run.settings, month, measured)
        findings = [*plan.findings]
        if month in run.plan.final:
            findings += month_plan.unheeded(run.state, month, causes)
        daily, monthly = (
            one.path(run.state.output, month) for one in (registry.DAILY, registry.MONTHLY)
        )
        if not plan.kept and not plan.write:
            if (
                plan.findings
                and month not in run.state.published
                and self.run.manifest.faults(self.name, [monthly])
            ):
                self.lost.add(month)
        elif daily in (faults := self._faults(plan, daily, monthly)):
            findings.append(_damaged(daily, month))
            self.lost.update([month] * (monthly in faults))
        elif plan.grid and plan.write:
            self._publish(
                Publisher(self.run, indexer, plan.grid, self.mask),
                plan,
                causes,
                station_days,
                faults,
            )
        elif plan.grid and faults:
            Publisher(self.run, indexer, plan.grid, self.mask).restore(plan, faults)
            self.run.manifest.renew(self.name, [daily, *faults])
            text = f"{min(faults)} and {len(faults) - 1} more" if len(faults) > 1 else min(faults)
            findings.append(
                Code.FILE_RESTORED.note(f"{text}: made again from {daily}.", period=month)
            )
        return findings

    def _faults(self, plan: MonthPlan, daily: Path, monthly: Path) -> set[Path]:
        """The damaged files of kept days. All are read before any is made from another."""
        if not plan.kept:
            return set()
        manifest = self.run.manifest
        files = [
            daily,
            monthly,
            *(registry.DAY_GEOTIFF.path(manifest.store.output, d) for d in plan.kept),
        ]
        if manifest.is_unfinished(self.name):
            return manifest.faults(self.name, [daily]) | set(files[1:])
        if (faults := manifest.faults(self.name, files)) or plan.write:
            faults = manifest.faults(self.name, files, deep=True)
        if (
            daily in faults
            and self.run.force
            and self.run.executor.one("verify", partial(reads_whole, daily))
        ):
            Revision(manifest.store.output, self.month, "daily file changed by hand").record(None)
            manifest.renew(self.name, [daily])
            return faults - {daily} if self.month in self.run.plan.final else set(files[1:])
        return faults

    def _publish(
        self,
        publisher: Publisher,
        plan: MonthPlan,
        causes: dict[str, str],
        station_days: int | None,
        stale: set[Path],
    ) -> None:
        run, month = self.run, plan.month
        output, again = run.store.output, run.manifest.is_unfinished(self.name)
        change = month_plan.revision(run.plan, run.state, month, causes, again=again)
        geotiff = partial(registry.DAY_GEOTIFF.path, output)
        files = [registry.DAILY.path(output, month), *map(geotiff, sorted(plan.scene_counts))]
        key = self._key(self.asked)
        with run.manifest.replacing(self.name, key, files, plan.findings, plan.frozen):
            # These go first: a GeoTIFF of a day that the daily file lacks looks archived.
            for day in set(whole_month(month).days()) - plan.scene_counts.keys():
                geotiff(day).unlink(missing_ok=True)
            if plan.scene_counts:
                log.info("map: %s, %d day(s)", month, len(plan.mapped))
                calibration = self.calibrations.fitted(month) if plan.mapped else None
                publisher.write(plan, calibration, change, stale)
                files.append(registry.MONTHLY.path(output, month))
                run.log.count("days_mapped", len(plan.mapped))
            else:
                reason = plan.findings[0].text if plan.findings else _UNCALIBRATED
                publisher.write_missing(plan, reason, change)
            basis = month_plan.basis_of(run.state, plan, causes, station_days)
            run.store.write(f"published/basis-{month}", basis)


def _damaged(daily: Path, month: str) -> Finding:
    return Code.FILE_DAMAGED.warning(
        f"{daily} is not as it was published, and holds days that this run cannot make again, so "
        "the month's files are left alone. Restore it from a backup. If you changed it yourself, "
        "run with --force to have it taken as it is.",
        file=str(daily),
        period=month,
    )


def region_grid(run: RunContext, indexer: Indexer) -> MapGrid | None:
    """The defaults come from the earliest month that shows the same area as the latest.

    So neither new scenes nor the archiving of old ones moves the grid. None where the store has
    lost every grid, along with the scenes.
    """
    latest = run.indexed_months()[-1]
    if not run.executor.one(
        "verify", partial(grid_intact, run.store, run.state.months[latest].albedo.grid)
    ):
        indexer.rebuild_lost_indices(latest)
    keys = list(dict.fromkeys(record.albedo.grid for _, record in sorted(run.state.months.items())))
    grid, doubts = run.executor.one(
        "locate", partial(_choose, run.store, run.settings.region, keys)
    )
    run.log.add(*doubts)
    return grid


def _choose(
    store: WorkStore, region: RegionSettings, keys: Sequence[str]
) -> tuple[MapGrid | None, list[Finding]]:
    grids = [stored_grid(store, key) for key in keys if grid_intact(store, key)]
    for grid in grids:
        if np.mean(nearest_pixels(grid, *sample_places(grids[-1])) >= 0) >= 0.5:
            chosen = choose_grid(region, grid)
            return chosen, grid_doubts(region, chosen, grid)
    return None, []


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

    run: RunContext
    indexer: Indexer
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
        run, provisional = self.run, plan.month == self.run.plan.provisional_month
        borrowed = bool(calibration and calibration.borrowed)
        flags = int(Quality.PROVISIONAL * provisional | Quality.BORROWED_COEFFICIENTS * borrowed)
        about = self._provenance(plan, calibration) if calibration else self._former(plan)
        about["provisional"] = str(provisional).lower()
        about["days_kept_from_earlier_runs"] = " ".join(map(str, plan.kept)) or "none"
        attributes = about | labels(run.settings, _DAILY)
        attributes |= scenes_per_day_attribute(plan.dates, plan.scene_counts)
        self._estimate(plan, calibration, flags)
        writer = MonthWriter(run.store, plan.month, self.grid)
        daily = partial(writer.daily, plan.dates, set(plan.scene_counts), flags, attributes)
        monthly = registry.MONTHLY.path(run.store.output, plan.month)
        self._write_files(plan, about, {monthly, *stale}, self._replacing(plan, daily, change))

    def restore(self, plan: MonthPlan, files: Set[Path]) -> None:
        """Make the monthly file or some GeoTIFFs again from the daily file."""
        self._estimate(plan, None, 0)
        self._write_files(plan, self._former(plan), files)

    def write_missing(self, plan: MonthPlan, reason: str, change: Revision | None) -> None:
        """Leave a month with nothing but a daily file of missing values."""
        attributes = labels(self.run.settings, _DAILY) | {"comment": reason}
        writer = MonthWriter(self.run.store, plan.month, self.grid)
        remove_means(self.run.store.output, plan.month)
        daily = partial(writer.daily, plan.dates, (), 0, attributes)
        self.run.executor.one("write", self._replacing(plan, daily, change))

    def _replacing(
        self, plan: MonthPlan, write: Callable[[Path], None], change: Revision | None
    ) -> Callable[[], None]:
        return partial(
            replace_daily, registry.DAILY.path(self.run.store.output, plan.month), write, change
        )

    def _former(self, plan: MonthPlan) -> dict[str, Any]:
        with open_product(registry.DAILY.path(self.run.store.output, plan.month)) as daily:
            return {k: value for k, value in daily.attributes.items() if k.startswith(_PROVENANCE)}

    def _estimate(self, plan: MonthPlan, calibration: Calibration | None, flags: int) -> None:
        store, executor = self.run.store, self.run.executor
        if not altitude_path(store, self.grid).exists():
            raster = self.run.settings.region.elevation
            executor.one("altitude", partial(prepare_altitude, store, self.grid, raster))
        job = MapJob(
            store=store,
            month=plan.month,
            grid=self.grid,
            mask=self.mask,
            calibration=calibration,
            flags=flags,
            mapped={day: self.run.state.months[plan.month].days[day] for day in plan.mapped},
            kept=frozenset(plan.kept),
            albedo=self._albedo(plan),
        )
        executor.map("map", partial(estimate_band, job), bands(self.grid))

    def _albedo(self, plan: MonthPlan) -> PlaneFile | None:
        record = self.run.state.months.get(plan.month)
        if record is None or (plan.kept and (loses_albedo_days(self.run.state, plan.month))):
            return None
        return record.albedo if self.indexer.sound([record.albedo]) else None

    def _write_files(
        self, plan: MonthPlan, about: dict[str, Any], files: Set[Path], *first: Callable[[], None]
    ) -> None:
        store, writer = self.run.store, MonthWriter(self.run.store, plan.month, self.grid)
        attributes = about | labels(self.run.settings, f"monthly mean of {_DAILY}")
        attributes["day_count"] = np.int32(len(plan.scene_counts))
        tags = {name: attributes[name] for name in ("method", "provisional", "simulated")}
        tags = credited(tags, self.run.settings.output)
        tasks: list[Callable[[], None]] = [
            partial(writer.geotiff, day, tags)
            for day in plan.scene_counts
            if day in plan.mapped or registry.DAY_GEOTIFF.path(store.output, day) in files
        ]
        if registry.MONTHLY.path(store.output, plan.month) in files:
            tasks.insert(0, partial(writer.monthly, attributes))
        self.run.executor.run("write", [*first, *tasks])
        rmtree(store.scratch / plan.month, ignore_errors=True)

    def _provenance(self, plan: MonthPlan, calibration: Calibration) -> dict[str, Any]:
        record = self.run.state.months[plan.month]
        return {
            "method": calibration.models["ghi"],
            "sunshine_method": calibration.models["sunshine"],
            "satellites": " ".join(
                sorted({(s.satellite or "").replace(" ", "-") for s in record.sensors})
            ).strip(),
            "albedo_window": "{} to {}".format(*record.window),
            "albedo_day_count": np.int32(albedo_day_count(self.run.state, plan)),
            "calibration_period": self.run.settings.method.calibration_period,
            **{f"coefficient_{name}": value for name, value in calibration.coefficients.items()},
        }
