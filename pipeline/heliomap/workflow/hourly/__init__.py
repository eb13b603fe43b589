"""The stage that adds hourly irradiance to the published days.

`stage.py` runs it. `plan.py` holds the rules for one day, `maps.py` makes the hours of maps and of
pixel series, and `table.py` keeps `stations/hourly.csv` and its scores up to date. `record.py` has
what those two share to guard the published hours.
"""

from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores
from heliomap.output import registry
from heliomap.workflow.calibrate import Calibrations
from heliomap.workflow.context import RunContext
from heliomap.workflow.indexing import Indexer


def publish_hours(
    run: RunContext, indexer: Indexer, calibrations: Calibrations, validation: Validation
) -> HourlyScores | None:
    """Bring the hourly products up to date, and return their scores at held-out stations.

    The hourly code is loaded only if the settings ask for hours, or the folder has some already.
    """
    store = run.store
    has_hours = (
        registry.HOURLY.existing(store.output)
        or registry.SITE_HOURS.path(store.output).exists()
        or any(store.path("published").glob("hour*"))
    )
    if not (run.settings.output.hourly or has_hours):
        return None
    from heliomap.workflow.hourly.stage import update_hours

    with run.log.stage("hourly"):
        return update_hours(run, indexer, calibrations, validation)
