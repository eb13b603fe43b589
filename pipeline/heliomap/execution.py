"""Running a stage's tasks with Dask, on this machine's threads or on a cluster.

A stage hands its tasks to an `Executor`, and need not know where they run. `open_executor` chooses
the place from `[compute]`. A cluster is an existing dask.distributed scheduler whose workers share
a file system with this machine.

Dask is imported only inside functions, so that a run with nothing to do stays quick.
"""

import itertools
import logging
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

from heliomap.config.settings import ComputeSettings
from heliomap.errors import HeliomapError, InputError
from heliomap.files import write_text
from heliomap.version import VERSION

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress: TypeAlias = Callable[[str, int, int], None]
"""A callback that gets a label, the number of finished tasks, and the number of all tasks."""
_Engine: TypeAlias = Callable[[list[Callable[[], Any]], Callable[[], None]], list[Any]]
"""A function that runs tasks, calls its second argument after each, and returns their results."""

_CONNECT_TIMEOUT_S = 10
"""How long [s] to wait for the scheduler to accept the connection."""
NO_WORKER_TIMEOUT_S = 600
"""How long [s] to wait while the cluster has no worker.

A batch queue may take a while to start workers, but a run from cron must not wait for ever.
"""
_POLL_S = 0.5
"""How often [s] the scheduler and its workers are checked while no task finishes."""

_RESUME_HINT = "the next run goes on from here."
_SETUP_HINT = (
    "Install the same heliomap on every machine, and mount the scenes and the output folder at "
    "the same paths there."
)


@dataclass(frozen=True)
class Executor:
    """Runs tasks, reports their progress under a label, and returns their results in order.

    A cluster pickles each task, and repeats it if its worker dies. So a task must be safe to
    repeat, pass its arrays through files, and return little.
    """

    engine: _Engine
    progress: Progress | None
    threads: int = 1
    """How many tasks run at once in this process."""

    def map(
        self, label: str, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Apply a function to each item, as one task for each."""
        return self.run(label, [partial(function, item) for item in items])

    def run_one(self, label: str, call: Callable[[], Result]) -> Result:
        """Run a single task. On a cluster, a worker then reads its data, and not this process."""
        return self.run(label, [call])[0]

    def run(self, label: str, calls: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run one task for each call."""
        if not calls:
            return []
        finished_count = itertools.count()

        def advance() -> None:
            if self.progress:
                self.progress(label, next(finished_count), len(calls))

        advance()  # Reports the start, with 0 tasks finished.
        return self.engine(list(calls), advance)


SERIAL = Executor(lambda calls, _: [call() for call in calls], None)
"""Runs tasks one after another in the calling thread, for work outside a run."""


@contextmanager
def open_executor(
    compute: ComputeSettings, scratch: Path, inputs: Sequence[str], progress: Progress | None
) -> Iterator[Executor]:
    """Start the threads, or connect to the cluster that `compute.scheduler` names.

    A cluster's workers must be able to write to the folder `scratch` and to see the paths `inputs`.
    """
    if compute.scheduler is None:
        threads = compute.workers or _count_cores()
        # Leaving the pool waits for running tasks, so none writes after the folder is unlocked.
        with ThreadPoolExecutor(threads) as pool:
            yield Executor(partial(_run_on_threads, pool), progress, threads)
    else:
        with connect_cluster(compute.scheduler, scratch, inputs) as cluster:
            yield Executor(cluster.run, progress)


def _count_cores() -> int:
    """Count the cores that this process may use, which in a container can be few."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def _run_on_threads(
    pool: ThreadPoolExecutor, calls: list[Callable[[], Any]], advance: Callable[[], None]
) -> list[Any]:
    """Run tasks with Dask's threaded scheduler."""
    from dask.threaded import get

    # Dask starts independent tasks from the highest key down, so the keys count down.
    graph = {f"task-{len(calls) - number:09}": (call,) for number, call in enumerate(calls)}
    # Dask's five hooks are start, start_state, pretask, posttask and finish.
    hooks = (None, None, None, lambda *_: advance(), None)
    return list(get(graph, list(graph), pool=pool, callbacks=[hooks]))


@dataclass(frozen=True)
class Cluster:
    """A connection to a dask.distributed scheduler, which explains failures to the user."""

    client: Any
    address: str
    paths: tuple[str, ...]
    """The paths that a worker must see: first this run's marker file, and then the inputs."""

    def run(self, calls: list[Callable[[], Any]], advance: Callable[[], None]) -> list[Any]:
        """Run a task for each call, call `advance` after each, and return the results in order."""
        from distributed import KilledWorker

        futures: list[Any] = []
        try:
            self._require_scheduler()
            for call in calls:
                future = self.client.submit(_run_checked, VERSION, self.paths, call, pure=False)
                futures.append(future)
            for future in self._as_completed(futures):
                if future.status != "finished":
                    future.result()  # Raises the task's error.
                advance()
            return list(self.client.gather(futures))
        except KilledWorker as error:
            raise HeliomapError(
                f"workers keep dying on one task ({error}). Give them more memory, or lower "
                f"compute.tile_mb; {_RESUME_HINT}"
            ) from None
        except ImportError as error:
            raise InputError(
                f"a Dask worker cannot run the task ({error}). {_SETUP_HINT}"
            ) from None
        except CancelledError:
            raise self._lost_error() from None
        except Exception:
            # A lost scheduler can cause any error, and is then the better explanation.
            self._require_scheduler()
            raise
        finally:
            with suppress(Exception):
                self.client.cancel([future for future in futures if not future.done()])

    def _as_completed(self, futures: Sequence[Any]) -> Iterator[Any]:
        """Yield each future as it ends. Give up if the scheduler or all workers are gone."""
        finished: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        pending = len(futures)
        worker_seen_at = time.monotonic()
        while pending:
            try:
                yield finished.get(timeout=_POLL_S)
                pending -= 1
                worker_seen_at = time.monotonic()
            except Empty:
                self._require_scheduler()
                if self._has_workers():
                    worker_seen_at = time.monotonic()
                elif time.monotonic() - worker_seen_at > NO_WORKER_TIMEOUT_S:
                    raise HeliomapError(
                        f"the Dask scheduler has had no worker for {NO_WORKER_TIMEOUT_S} s. Start "
                        f"workers with `dask worker`; {_RESUME_HINT}"
                    ) from None

    def _has_workers(self) -> bool:
        try:
            return bool(self.client.nthreads())
        except OSError:
            raise self._lost_error() from None

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost_error() from None

    def _lost_error(self) -> HeliomapError:
        """Make the error for a scheduler that no longer answers."""
        return HeliomapError(
            f"the Dask scheduler at {self.address} was lost, or dropped this run's tasks. Start "
            f"it again; {_RESUME_HINT}"
        )


@contextmanager
def connect_cluster(address: str, scratch: Path, inputs: Sequence[str]) -> Iterator[Cluster]:
    """Connect to a scheduler for the length of the block. See `open_executor` for the paths."""
    from distributed import Client

    # A worker that sees this file shares our folder, and has not just one of the same name.
    marker = scratch / f"run-{uuid.uuid4().hex}"
    write_text(marker, "")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"compute.scheduler = {address!r}: no Dask scheduler answers there ({error}). Start "
            "one with `dask scheduler`, or remove the setting to run on this machine."
        ) from None
    try:
        yield Cluster(client, address, (str(marker), *inputs))
    finally:
        _close_quietly(client)


def _close_quietly(client: Any) -> None:
    """Close the client, without the traceback that Dask logs if the scheduler was lost."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        with suppress(OSError):
            client.close()
    finally:
        log.disabled = was_disabled


def _run_checked(version: str, paths: Sequence[str], call: Callable[[], Any]) -> Any:
    """Run a task on a worker, if that has the client's version and sees `Cluster.paths`.

    Every task makes this check, because workers may join at any time.
    """
    marker, *inputs = paths
    if version != VERSION:
        fault = f"has heliomap {VERSION}, not {version}"
    elif not os.access(marker, os.F_OK) or not os.access(Path(marker).parent, os.W_OK):
        fault = f"cannot write to this run's {Path(marker).parent}"
    elif unseen := [path for path in inputs if not os.access(path, os.F_OK)]:
        fault = f"cannot see {unseen[0]}"
    else:
        return call()
    raise InputError(f"the Dask worker on {socket.gethostname()} {fault}. {_SETUP_HINT}")
