"""The context that every stage of a run receives. `inputs.open_run` builds it."""

from dataclasses import dataclass

import pandas as pd

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.execution import Executor
from heliomap.geo.boundaries import Boundaries
from heliomap.period import Period
from heliomap.run_log import RunLog
from heliomap.stations.data import StationData
from heliomap.store.manifest import Manifest
from heliomap.store.work_store import WorkStore
from heliomap.workflow.plan import Plan
from heliomap.workflow.state import Archive, OutputState


@dataclass(frozen=True)
class RunContext:
    """The request, the inputs, the plan and the tools of one run.

    The context stays with the client. A task is pickled when it is sent to a cluster, so give a
    task only the parts that it needs.
    """

    settings: Settings
    scenes: SceneSettings
    """The `[scenes]` section, which a run cannot do without."""
    period: Period
    """The days between `--start` and `--end`."""
    force: bool
    forget: Period
    """The days that `heliomap forget` takes out."""

    stations: StationData | None
    holdout: tuple[str, ...]
    """The stations that are scored and never fitted."""
    boundaries: Boundaries | None
    archive: Archive
    state: OutputState
    plan: Plan

    store: WorkStore
    executor: Executor
    log: RunLog

    @property
    def sites(self) -> pd.DataFrame | None:
        """The site list, if there are stations."""
        return None if self.stations is None else self.stations.sites

    @property
    def manifest(self) -> Manifest:
        """The checksums and input keys of the published files."""
        return Manifest(self.store, self.executor)

    def indexed_months(self) -> list[str]:
        """Return the months of the run's period that have cloud indices so far."""
        months = (month for window in self.plan.windows for month in window.months)
        return [month for month in months if month in self.state.months]
