"""Calls made in helper processes, one for each thread that is calling.

A library that holds the interpreter or netCDF-C's lock then uses every core, and neither its log
lines nor its crashes reach the run. multiprocessing would import the user's script a second time.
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
from typing import Any, TypeAlias, TypeVar

from heliomap.errors import HeliomapError
from heliomap.scenes.scene import UnusableSceneError

Result = TypeVar("Result")
_Helper: TypeAlias = "subprocess.Popen[bytes]"

_IDLE_S = 20
"""A helper with nothing to do ends after this time, and gives its memory back."""
_CRASHES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGFPE)

_idle: LifoQueue[_Helper] = LifoQueue()


def run_in_subprocess(call: Callable[[], Result]) -> Result:
    """What `call` returns or raises. It is pickled, and must be safe to repeat."""
    try:
        helper = _idle.get_nowait()
    except Empty:
        helper = _start()
    if (answer := _ask(helper, call)) is None:
        # It may have ended while idle, or be the victim of an earlier file.
        helper = _start()
        answer = _ask(helper, call)
    if answer is None:
        if helper.returncode in _CRASHES:
            raise UnusableSceneError("it crashes the library that reads it; it may be damaged")
        raise HeliomapError(
            f"a process that reads scenes ended with status {helper.returncode}. If memory ran "
            "out, lower compute.workers or set smaller region.bounds."
        )
    _idle.put(helper)
    if isinstance(answer, Exception):
        raise answer
    result: Result = answer[0]
    return result


def _start() -> _Helper:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        # Ctrl-C is for the caller, who lets running tasks finish.
        start_new_session=True,
    )


def _ask(helper: _Helper, call: Callable[[], Any]) -> Any:
    """The helper's answer; None if it has ended."""
    assert helper.stdin and helper.stdout
    try:
        pickle.dump((Path.cwd(), pickle.dumps(call)), helper.stdin)
        helper.stdin.flush()
        return pickle.load(helper.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        _stop(helper)
        return None
    except BaseException:
        helper.kill()
        _stop(helper)
        raise


def _stop(helper: _Helper) -> None:
    for pipe in filter(None, (helper.stdin, helper.stdout)):
        with suppress(OSError):
            pipe.close()
    helper.wait()


@atexit.register
def _stop_the_idle() -> None:
    while not _idle.empty():
        _stop(_idle.get())


def serve() -> None:
    """A helper's life. It ends with its caller, even one that is killed, as the pipe closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        timer = threading.Timer(_IDLE_S, os._exit, [0])
        timer.start()
        try:
            folder, call = pickle.load(sys.stdin.buffer)
            timer.cancel()
            pickle.dump(_outcome(folder, call), answers)
            answers.flush()
        except BaseException as error:
            os._exit(0 if isinstance(error, EOFError) else 1)


def _outcome(folder: Path, call: bytes) -> object:
    try:
        # Paths may be relative, and the caller may have moved since the last call.
        with suppress(OSError):
            os.chdir(folder)
        return (pickle.loads(call)(),)
    except Exception as error:
        return error
