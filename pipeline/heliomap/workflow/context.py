"""What every stage of a run is handed, and passes on to what runs its tasks.

The one way in which a stored result is found to be current, or made again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.execution import IN_TURN, Executor
from heliomap.period import NEVER, Period
from heliomap.run_log import RunLog
from heliomap.store.manifest import Manifest
from heliomap.store.work_store import WorkStore, digest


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


Result = TypeVar("Result")


@dataclass(frozen=True)
class Target(Generic[Result]):
    """A result that is stored under the key of what it is made from."""

    inputs: tuple[object, ...]
    load: Callable[[str], Result | None]
    """What is stored under a key, if it is whole."""
    build: Callable[[str], Result]
    """Stores its result, and the key last. What stood before is replaced, never deleted first."""
    forced: bool = False


def refresh(
    targets: Sequence[Target[Result]], executor: Executor = IN_TURN, label: str = ""
) -> list[Result]:
    """Load what is current, and build the rest: in turn, or as one batch of an executor's tasks."""
    keyed = [(target, digest(*target.inputs)) for target in targets]
    loaded = [None if target.forced else target.load(key) for target, key in keyed]
    due = [
        partial(t.build, key) for (t, key), one in zip(keyed, loaded, strict=True) if one is None
    ]
    built = iter(executor.run(label, due))
    return [next(built) if one is None else one for one in loaded]
