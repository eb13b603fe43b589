"""The whole method, stage by stage."""

from heliomap.execution.run_record import log
from heliomap.models.scores import comparison_text
from heliomap.plan.days import DayState, is_read
from heliomap.scenes.sources import SceneFiles
from heliomap.stages import inputs, validate
from heliomap.stages.calibrate import calibrate_months
from heliomap.stages.hourly import publish_hours
from heliomap.stages.index import index_scenes
from heliomap.stages.map import map_months
from heliomap.stages.record import record_index
from heliomap.stages.sample import sample_stations
from heliomap.stages.series import publish_series
from heliomap.stages.summarise import summarise
from heliomap.store.records import bound_store, drop_replaced
from heliomap.store.revisions import check_revisions
from heliomap.tasks.workspace import RunContext


def run_stages(work: RunContext, files: SceneFiles) -> tuple[str, bool]:
    """Redo what is out of date. Returns the comparison table, and whether nothing is pending."""
    stage = work.record.stage
    with stage("stations"):
        stations, holdout = inputs.stations(work)
        sites = None if stations is None else stations.sites
        boundaries = inputs.boundaries(work)
    with stage("catalogue"):
        archive, held, plan = inputs.scenes(work, files, sites)

    index = index_scenes(work, archive, held, plan)  # times its own stages: ingest, albedo, index
    record_index(work, index)

    with stage("calibrate"):
        days = sample_stations(work, index, stations)
        calibrations = calibrate_months(work, index, days, holdout)
    with stage("map"):
        work.store.remove("published/tables")
        work.record.add(*check_revisions(work.store.output, force=work.force))
        dates = validate.covered_days(work, index)
        lost = map_months(work, index, calibrations, boundaries)
        publish_series(work, index, calibrations, dates)
    with stage("pictures"):
        pictures = summarise(work, sites, boundaries, plan.final, lost)
    with stage("validate"):
        log.info("validate: scoring the models at the stations")
        validation = validate.validate(
            work, calibrations, stations, dates, living=bool(plan.living)
        )
    hours = publish_hours(work, index, stations, validation)  # times itself, where it is on
    with stage("report"):
        log.info("report: writing report.html")
        if len(dates):
            validate.report(work, index, validation, days.table, sites, pictures, dates, hours)

    validate.mark_tables(work)
    inputs.finish_dropping(work)
    work.store.sweep()
    drop_replaced(work.store, held.months.values(), {*plan.orders, *plan.having(DayState.DROPPED)})
    bound_store(work.store, work.settings.compute.store_limit_gb)
    if calibrations.errors:
        raise calibrations.errors[0]
    due = plan.orders.keys() & {day for window in plan.windows for day in window.days}
    settled = all(is_read(plan.orders[day], held.days.get(day)) for day in due)
    return comparison_text(validation.estimates), settled
