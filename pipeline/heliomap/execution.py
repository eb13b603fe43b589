"""Runs a stage's tasks with Dask: on this machine's threads, or on a cluster.

Tasks on an existing dask.distributed cluster, over a shared file system.
"""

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
"""Told a stage's label, how many of its tasks are done, and how many there are."""
_Engine: TypeAlias = Callable[[list[Callable[[], Any]], Callable[[], None]], list[Any]]


@dataclass(frozen=True)
class Executor:
    """Every task is safe to repeat, reads and writes files, and returns little."""

    engine: _Engine
    progress: Progress | None
    threads: int = 1
    """How many tasks run at once in this process."""

    def map(
        self, label: str, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """One task for each item; the results come in their order."""
        return self.run(label, [partial(function, item) for item in items])

    def one(self, label: str, call: Callable[[], Result]) -> Result:
        """A single task, so that what it reads stays away from the client."""
        return self.run(label, [call])[0]

    def run(self, label: str, calls: Sequence[Callable[[], Result]]) -> list[Result]:
        """One task for each call."""
        done = -1

        def advance() -> None:
            nonlocal done
            done += 1
            if self.progress:
                self.progress(label, done, len(calls))

        if not calls:
            return []
        advance()
        return self.engine(list(calls), advance)


IN_TURN = Executor(lambda calls, _: [call() for call in calls], None)
"""For what is not a run."""


@contextmanager
def open_executor(
    compute: ComputeSettings, scratch: Path, inputs: Sequence[str], progress: Progress | None
) -> Iterator[Executor]:
    """Start the threads, or join the cluster, whose workers must see `scratch` and `inputs`."""
    if compute.scheduler is None:
        # Leaving the pool waits for running tasks, so none writes after the lock is given up.
        with ThreadPoolExecutor(threads := compute.workers or _cores()) as pool:
            yield Executor(partial(_on_threads, pool), progress, threads)
    else:
        with joined(compute.scheduler, scratch, inputs) as cluster:
            yield Executor(cluster.run, progress)


def _cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def _on_threads(
    pool: ThreadPoolExecutor, calls: list[Callable[[], Any]], advance: Callable[[], None]
) -> list[Any]:
    from dask.threaded import get

    graph = {f"task-{len(calls) - number:09}": (call,) for number, call in enumerate(calls)}
    after_each = (None, None, None, lambda *_: advance(), None)
    return list(get(graph, list(graph), pool=pool, callbacks=[after_each]))


CONNECT_TIMEOUT_S = 10
NO_WORKER_TIMEOUT_S = 600
"""A queue may take a while to start workers, but a run from cron must not wait for ever."""

_POLL_S = 0.5
_GOES_ON = "the next run goes on from here."
_SET_UP = (
    "Install the same heliomap on every machine, and mount the scenes and the output folder at "
    "the same paths there."
)


@dataclass(frozen=True)
class Cluster:
    """A connection to the scheduler."""

    client: Any
    address: str
    shared: tuple[str, ...]
    """Paths that a worker must see. The first was made by this run, and must be writable."""

    def run(self, calls: list[Callable[[], Any]], advance: Callable[[], None]) -> list[Any]:
        """One task for each call; the results come in their order."""
        from distributed import KilledWorker

        futures: list[Any] = []
        try:
            self._require_scheduler()
            for call in calls:
                futures.append(self.client.submit(_checked, VERSION, self.shared, call, pure=False))
            for future in self._as_completed(futures):
                if future.status != "finished":
                    future.result()
                advance()
            return list(self.client.gather(futures))
        except KilledWorker as error:
            raise HeliomapError(
                f"workers keep dying on one task ({error}). Give them more memory, or lower "
                f"compute.tile_mb; {_GOES_ON}"
            ) from None
        except ImportError as error:
            raise InputError(f"a Dask worker cannot run the task ({error}). {_SET_UP}") from None
        except CancelledError:
            raise self._lost() from None
        except Exception:
            self._require_scheduler()
            raise
        finally:
            with suppress(Exception):
                self.client.cancel([future for future in futures if not future.done()])

    def _as_completed(self, futures: Sequence[Any]) -> Iterator[Any]:
        finished: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        left, last_worker = len(futures), time.monotonic()
        while left:
            try:
                yield finished.get(timeout=_POLL_S)
                left, last_worker = left - 1, time.monotonic()
            except Empty:
                self._require_scheduler()
                if self._has_workers():
                    last_worker = time.monotonic()
                elif time.monotonic() - last_worker > NO_WORKER_TIMEOUT_S:
                    raise HeliomapError(
                        f"the Dask scheduler has had no worker for {NO_WORKER_TIMEOUT_S} s. Start "
                        f"workers with `dask worker`; {_GOES_ON}"
                    ) from None

    def _has_workers(self) -> bool:
        try:
            return bool(self.client.nthreads())
        except OSError:
            raise self._lost() from None

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost() from None

    def _lost(self) -> HeliomapError:
        return HeliomapError(
            f"the Dask scheduler at {self.address} was lost, or dropped this run's tasks. Start "
            f"it again; {_GOES_ON}"
        )


@contextmanager
def joined(address: str, scratch: Path, inputs: Sequence[str]) -> Iterator[Cluster]:
    """Connect to a scheduler."""
    from distributed import Client

    # A folder of the same name on a worker's own disk does not hold this file.
    token = scratch / f"run-{uuid.uuid4().hex}"
    write_text(token, "")
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"compute.scheduler = {address!r}: no Dask scheduler answers there ({error}). Start "
            "one with `dask scheduler`, or remove the setting to run on this machine."
        ) from None
    try:
        yield Cluster(client, address, (str(token), *inputs))
    finally:
        _close(client)


def _close(client: Any) -> None:
    """Without the traceback that Dask logs if it was trying to reach a lost scheduler."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        with suppress(OSError):
            client.close()
    finally:
        log.disabled = was_disabled


def _checked(version: str, shared: Sequence[str], call: Callable[[], Any]) -> Any:
    """Every task checks its worker, since workers may join at any time."""
    token, *inputs = shared
    if version != VERSION:
        fault = f"has heliomap {VERSION}, not {version}"
    elif not os.access(token, os.F_OK) or not os.access(Path(token).parent, os.W_OK):
        fault = f"cannot write to this run's {Path(token).parent}"
    elif unseen := [path for path in inputs if not os.access(path, os.F_OK)]:
        fault = f"cannot see {unseen[0]}"
    else:
        return call()
    raise InputError(f"the Dask worker on {socket.gethostname()} {fault}. {_SET_UP}")
