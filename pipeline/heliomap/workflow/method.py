"""The whole method, stage by stage.

The hours of the published days.
"""

from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores
from heliomap.models.scores import comparison_text
from heliomap.output import registry
from heliomap.run_log import log
from heliomap.scenes.sources import SceneFiles
from heliomap.stations.data import StationData
from heliomap.store.records import bound_store, drop_replaced
from heliomap.store.revisions import check_revisions
from heliomap.workflow import inputs, validate
from heliomap.workflow.calibrate import calibrate_months
from heliomap.workflow.context import RunContext
from heliomap.workflow.indexing import Index, index_scenes, record_index
from heliomap.workflow.maps import map_months
from heliomap.workflow.matchups import sample_stations
from heliomap.workflow.plan import DayState, is_read
from heliomap.workflow.series import publish_series
from heliomap.workflow.summaries import summarise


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


def publish_hours(
    work: RunContext, index: Index, stations: StationData | None, validation: Validation
) -> HourlyScores | None:
    """Returns their scores at held-out stations. A folder that never had hours loads nothing."""
    store = work.store
    earlier = (
        registry.HOURLY.existing(store.output)
        or registry.SITE_HOURS.path(store.output).exists()
        or any(store.path("published").glob("hour*"))
    )
    if not (work.settings.output.hourly or earlier):
        return None
    from heliomap.workflow.hourly.stage import follow_days

    with work.record.stage("hourly"):
        return follow_days(work, index, stations, validation)
