"""What every stage of a run is handed, and passes on to what runs its tasks.

The one way in which a stored result is found to be current, or made again.
"""

from dataclasses import dataclass

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.execution import Executor
from heliomap.period import NEVER, Period
from heliomap.run_log import RunLog
from heliomap.store.manifest import Manifest
from heliomap.store.work_store import WorkStore


@dataclass(frozen=True)
class RunContext:
    """The settings and the means of one run."""

    settings: Settings
    scenes: SceneSettings
    period: Period
    force: bool
    store: WorkStore
    executor: Executor
    record: RunLog
    forget: Period = NEVER
    """The days that `heliomap forget` takes out."""

    @property
    def ledger(self) -> Manifest:
        """What is known of the published files."""
        return Manifest(self.store, self.executor)
