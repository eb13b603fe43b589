"""The hours of the published days."""

from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores
from heliomap.output import registry
from heliomap.stages.index import Index
from heliomap.stations.data import StationData
from heliomap.tasks.workspace import RunContext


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
    from heliomap.stages.hourly.stage import follow_days

    with work.record.stage("hourly"):
        return follow_days(work, index, stations, validation)
