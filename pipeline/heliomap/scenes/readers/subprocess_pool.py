"""Run calls in helper processes, one process for each thread that is calling.

A library that holds the interpreter lock or netCDF-C's lock can then use every core, and neither
its log lines nor its crashes reach the run. Calls and replies are pickled through a helper's
standard input and output. multiprocessing is not used, as it would import the user's script a
second time.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, LifoQueue
from typing import Any, TypeAlias, TypeVar, cast

from heliomap.errors import HeliomapError
from heliomap.scenes.scene import UnusableSceneError

Result = TypeVar("Result")
_Helper: TypeAlias = "subprocess.Popen[bytes]"

_MAX_IDLE_S = 20
"""A helper with nothing to do ends after this time [s], and gives its memory back."""
_CRASH_STATUSES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGFPE)

_idle_helpers: LifoQueue[_Helper] = LifoQueue()


def run_in_subprocess(call: Callable[[], Result]) -> Result:
    """Run `call` in a helper process, and return or raise what it does.

    `call` is pickled, and must be safe to repeat: if the helper dies, a new one tries once more.
    """
    try:
        helper = _idle_helpers.get_nowait()
    except Empty:
        helper = _start_helper()
    reply = _send_call(helper, call)
    if reply is None:
        # The helper may have ended while idle, or an earlier file may have harmed it.
        helper = _start_helper()
        reply = _send_call(helper, call)
    if reply is None:
        if helper.returncode in _CRASH_STATUSES:
            raise UnusableSceneError("it crashes the library that reads it; it may be damaged")
        raise HeliomapError(
            f"a process that reads scenes ended with status {helper.returncode}. If memory ran "
            "out, lower compute.workers or set smaller region.bounds."
        )
    _idle_helpers.put(helper)
    if isinstance(reply, Exception):
        raise reply
    return cast(Result, reply[0])


def _start_helper() -> _Helper:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        # Ctrl-C must reach only the caller, which lets running tasks finish.
        start_new_session=True,
    )


def _send_call(helper: _Helper, call: Callable[[], Any]) -> Any:
    """Send a call and return the reply that `_run_call` makes; None if the helper has ended."""
    assert helper.stdin and helper.stdout
    try:
        pickle.dump((Path.cwd(), pickle.dumps(call)), helper.stdin)
        helper.stdin.flush()
        return pickle.load(helper.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        _stop_helper(helper)
        return None
    except BaseException:
        helper.kill()
        _stop_helper(helper)
        raise


def _stop_helper(helper: _Helper) -> None:
    """Close a helper's pipes, which ends it, and wait for its end."""
    for pipe in filter(None, (helper.stdin, helper.stdout)):
        with suppress(OSError):
            pipe.close()
    helper.wait()


@atexit.register
def _stop_idle_helpers() -> None:
    while not _idle_helpers.empty():
        _stop_helper(_idle_helpers.get())


def serve() -> None:
    """Answer calls in a helper process, until the pipe closes or no call comes for a while.

    The pipe closes with the caller, even one that is killed, so no helper is left behind.
    """
    # The replies keep the pipe for themselves. What a library prints goes to standard error.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        idle_timer = threading.Timer(_MAX_IDLE_S, os._exit, [0])
        idle_timer.start()
        try:
            folder, pickled_call = pickle.load(sys.stdin.buffer)
            idle_timer.cancel()
            pickle.dump(_run_call(folder, pickled_call), replies)
            replies.flush()
        except BaseException as error:
            os._exit(0 if isinstance(error, EOFError) else 1)


def _run_call(folder: Path, pickled_call: bytes) -> tuple[object] | Exception:
    """Return the call's result inside a tuple, or the exception that it raises."""
    try:
        # Paths may be relative, and the caller may have changed its folder since the last call.
        with suppress(OSError):
            os.chdir(folder)
        return (pickle.loads(pickled_call)(),)
    except Exception as error:
        return error
