"""Time and memory of a command with all its descendants."""

import contextlib
import subprocess
import tempfile
import time
from dataclasses import dataclass, field

import psutil

POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Measurement:
    seconds: float
    cpu_seconds: float
    peak_bytes: int | None = None
    stages: dict[str, float] = field(default_factory=dict)
    files: int | None = None
    """How many were read, where the time for each is of interest."""
    against: tuple[str, ...] = ()
    """The labels of the measurements that this one is compared with, file for file."""


def measure_here(call, files):
    """A call in this process, with the helper processes that it uses."""
    cpu_before, started = _family_cpu(), time.perf_counter()
    call()
    return Measurement(time.perf_counter() - started, _family_cpu() - cpu_before, files=files)


def measure(command):
    """Run a command to its end. One that fails is an error, never a quick result."""
    command = [str(part) for part in command]
    with tempfile.TemporaryFile() as log:
        cpu_before, started, peak = _children_cpu(), time.perf_counter(), 0
        with psutil.Popen(command, stdout=log, stderr=log) as process:
            while process.poll() is None:
                peak = max(peak, _resident_bytes(process))
                time.sleep(POLL_SECONDS)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            output = log.read().decode(errors="replace")[-3000:]
            raise subprocess.SubprocessError(
                f"{' '.join(command)} exited with {process.returncode}:\n{output}"
            )
    return Measurement(seconds, _children_cpu() - cpu_before, peak)


def _resident_bytes(process):
    """Pages that processes share count once for each, so this errs on the high side."""
    total = 0
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                total += member.memory_info().rss
    return total


def _family_cpu():
    living = (child.cpu_times() for child in psutil.Process().children(recursive=True))
    living_cpu = sum(times.user + times.system for times in living)
    return time.process_time() + _children_cpu() + living_cpu


def _children_cpu():
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system
