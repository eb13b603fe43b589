"""Publishes each month's daily and monthly maps, where they are out of date."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

from heliomap.execution.run_record import log
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import check_overlap
from heliomap.output import registry
from heliomap.period import Period, month_of, whole_month
from heliomap.plan import basis
from heliomap.plan.months import AvailableDays, MonthPlan, mapped_months, plan_month
from heliomap.stages.calibrate import Calibrations
from heliomap.stages.index import Index
from heliomap.stages.publish import Publisher
from heliomap.stages.region import region_grid
from heliomap.store.manifest import labels, reads_whole, withdraw_month
from heliomap.store.revisions import Revision
from heliomap.store.targets import Target, refresh
from heliomap.store.work_store import digest, file_stamps
from heliomap.tasks.revision import record_change
from heliomap.tasks.workspace import RunContext
from heliomap.version import VERSION

_UNCALIBRATED = "No day is mapped: the month has no calibration."


def map_months(
    work: RunContext, index: Index, calibrations: Calibrations, boundaries: Boundaries | None
) -> set[str]:
    """Give every day of the period a record. Returns the months whose monthly file is lost."""
    if index.archive.pixel_series:
        return set()
    region, held, months = work.settings.region, index.held, mapped_months(index.plan, index.held)
    for month in sorted({*held.published, *map(month_of, held.shown)} - months.keys()):
        _withdraw(work, index, month)
    grid = region_grid(work, index) if index.in_period() else None
    if grid and boundaries:
        work.record.add(*check_overlap(region, boundaries.bounds, grid))
    grid = grid or next((file.grid for file in reversed(list(held.published.values()))), None)
    mask, period, lost = boundaries if region.mask else None, work.period, set[str]()
    targets = []
    for month, span in months.items():
        # An end that the user names is honoured; an open one stops at the scenes.
        first = span.first if period.first == date.min else period.first
        asked = whole_month(month) & Period(
            first, span.last if period.last == date.max else period.last
        )
        targets.append(
            _MapMonth(work, index, calibrations, grid, mask, month, span, asked, lost).target()
        )
    work.record.add(*(one for findings in refresh(targets) for one in findings))
    return lost


def _withdraw(work: RunContext, index: Index, month: str) -> None:
    name = f"maps-{month}"
    change = basis.revision(
        index.plan, index.held, month, {}, again=work.ledger.is_unfinished(name)
    )
    work.ledger.unmark(name)
    if change:
        work.executor.one("write", partial(record_change, change, None))
    withdraw_month(work.store.output, month)
    for kind in ("maps", "basis", "summary"):
        work.store.remove(f"published/{kind}-{month}")


@dataclass(frozen=True)
class _MapMonth:
    work: RunContext
    index: Index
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

    def target(self) -> Target[Sequence[Finding]]:
        # A month that is not to be written is only looked over for damage.
        looked_over = self.month in self.index.plan.final or not self.asked
        return Target(
            self._inputs(self.asked), self._load, self._build, self.work.force or looked_over
        )

    def _inputs(self, dates: Period) -> tuple[object, ...]:
        settings, plan, record = (
            self.work.settings,
            self.index.plan,
            self.index.held.months.get(self.month),
        )
        region, whole = settings.region, dates & self.span == self.span
        return (
            VERSION,
            record and record.content,
            self.calibrations.fingerprint(self.month),
            (self.grid, dates, whole, self.month == plan.provisional_month, settings.method),
            [(day in plan.settings, day in plan.pinned) for day in whole_month(self.month).days()],
            labels(settings, ""),
            file_stamps([region.elevation, region.boundaries if region.mask else None]),
        )

    def _load(self, key: str) -> Sequence[Finding] | None:
        # Files of the whole month also answer for any part of it.
        made = self.work.ledger.made(self.name, key, digest(*self._inputs(self.asked | self.span)))
        return (
            made.findings
            if made and self.index.plan.orders.keys().isdisjoint(made.frozen)
            else None
        )

    def _build(self, _: str) -> Sequence[Finding]:
        index, month, days, blank = self.index, self.month, None, set[date]()
        if self.grid and month in self.calibrations:
            index.repair(month)
            days, blank = index.readable(month).keys(), index.blanked(month)
        measured, station_days = self.calibrations.measured(month)
        offer = AvailableDays(
            month,
            self.asked,
            days,
            station_days,
            self.work.settings.method.min_scenes,
            self.grid,
            blank,
        )
        plan = plan_month(index.plan, index.held, offer)
        causes = basis.causes(index.plan, index.held, self.work.settings, month, measured)
        findings = [*plan.findings]
        if month in index.plan.final:
            findings += basis.unheeded(index.held, month, causes)
        daily, monthly = (
            one.path(index.held.output, month) for one in (registry.DAILY, registry.MONTHLY)
        )
        if not plan.kept and not plan.write:
            if (
                plan.findings
                and month not in index.held.published
                and self.work.ledger.faults(self.name, [monthly])
            ):
                self.lost.add(month)
        elif daily in (faults := self._faults(plan, daily, monthly)):
            findings.append(_damaged(daily, month))
            self.lost.update([month] * (monthly in faults))
        elif plan.grid and plan.write:
            self._publish(
                Publisher(self.work, index, plan.grid, self.mask),
                plan,
                causes,
                station_days,
                faults,
            )
        elif plan.grid and faults:
            Publisher(self.work, index, plan.grid, self.mask).restore(plan, faults)
            self.work.ledger.renew(self.name, [daily, *faults])
            text = f"{min(faults)} and {len(faults) - 1} more" if len(faults) > 1 else min(faults)
            findings.append(
                Code.FILE_RESTORED.note(f"{text}: made again from {daily}.", period=month)
            )
        return findings

    def _faults(self, plan: MonthPlan, daily: Path, monthly: Path) -> set[Path]:
        """The damaged files of kept days. All are read before any is made from another."""
        if not plan.kept:
            return set()
        ledger = self.work.ledger
        files = [
            daily,
            monthly,
            *(registry.DAY_GEOTIFF.path(ledger.store.output, d) for d in plan.kept),
        ]
        if ledger.is_unfinished(self.name):
            return ledger.faults(self.name, [daily]) | set(files[1:])
        if (faults := ledger.faults(self.name, files)) or plan.write:
            faults = ledger.faults(self.name, files, deep=True)
        if (
            daily in faults
            and self.work.force
            and self.work.executor.one("verify", partial(reads_whole, daily))
        ):
            Revision(ledger.store.output, self.month, "daily file changed by hand").record(None)
            ledger.renew(self.name, [daily])
            return faults - {daily} if self.month in self.index.plan.final else set(files[1:])
        return faults

    def _publish(
        self,
        publisher: Publisher,
        plan: MonthPlan,
        causes: dict[str, str],
        station_days: int | None,
        stale: set[Path],
    ) -> None:
        work, index, month = self.work, self.index, plan.month
        output, again = work.store.output, work.ledger.is_unfinished(self.name)
        change = basis.revision(index.plan, index.held, month, causes, again=again)
        geotiff = partial(registry.DAY_GEOTIFF.path, output)
        work.ledger.unmark(self.name)
        # These go first: a GeoTIFF with no day in the daily file would pass for an archived one.
        for day in set(whole_month(month).days()) - plan.scene_counts.keys():
            geotiff(day).unlink(missing_ok=True)
        files = [registry.DAILY.path(output, month), *map(geotiff, sorted(plan.scene_counts))]
        if plan.scene_counts:
            log.info("map: %s, %d day(s)", month, len(plan.mapped))
            calibration = self.calibrations.fitted(month) if plan.mapped else None
            publisher.write(plan, calibration, change, stale)
            files.append(registry.MONTHLY.path(output, month))
            work.record.count("days_mapped", len(plan.mapped))
        else:
            publisher.write_missing(
                plan, plan.findings[0].text if plan.findings else _UNCALIBRATED, change
            )
        work.store.write(
            f"published/basis-{month}", basis.basis_of(index.held, plan, causes, station_days)
        )
        key = digest(*self._inputs(self.asked))  # The repair may have changed it.
        work.ledger.mark(self.name, key, files, plan.findings, plan.frozen)


def _damaged(daily: Path, month: str) -> Finding:
    return Code.FILE_DAMAGED.warning(
        f"{daily} is not as it was published, and holds days that this run cannot make again, so "
        "the month's files are left alone. Restore it from a backup. If you changed it yourself, "
        "run with --force to have it taken as it is.",
        file=str(daily),
        period=month,
    )
