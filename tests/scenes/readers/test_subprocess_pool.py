import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from heliomap.errors import HeliomapError
from heliomap.scenes.readers import subprocess_pool
from heliomap.scenes.readers.subprocess_pool import run_in_subprocess
from heliomap.scenes.scene import UnusableSceneError


@pytest.fixture(autouse=True)
def separate_helpers(monkeypatch):
    """Use new helpers, so that the ones that have loaded satpy stay for its tests."""
    monkeypatch.setattr(subprocess_pool, "_idle_helpers", subprocess_pool.LifoQueue())
    yield
    subprocess_pool._stop_idle_helpers()


def meet(folder, name):
    """Returns only if two calls run at once."""
    (folder / name).touch()
    for _ in range(3000):
        if len(list(folder.iterdir())) == 2:
            return os.getpid()
        time.sleep(0.01)
    raise TimeoutError


def test_each_thread_gets_a_process(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        processes = set(
            pool.map(run_in_subprocess, [partial(meet, tmp_path, name) for name in "ab"])
        )
    assert len(processes - {os.getpid()}) == 2
    assert run_in_subprocess(os.getpid) in processes


def test_errors_come_back_and_output_does_not(tmp_path, monkeypatch, capfd):
    with pytest.raises(ValueError, match="invalid literal"):
        run_in_subprocess(partial(int, "x"))
    for stream in (1, 2):
        assert run_in_subprocess(partial(os.write, stream, b"noise")) == 5
    assert capfd.readouterr() == ("", "")
    monkeypatch.chdir(tmp_path)
    assert run_in_subprocess(Path.cwd) == tmp_path


def test_a_helper_that_has_ended_is_replaced():
    first = run_in_subprocess(os.getpid)
    os.kill(first, signal.SIGKILL)
    assert run_in_subprocess(os.getpid) != first


def test_a_crash_blames_the_scene_but_a_kill_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UnusableSceneError, match="crashes"):
        run_in_subprocess(os.abort)
    with pytest.raises(HeliomapError, match="memory"):
        run_in_subprocess(partial(signal.raise_signal, signal.SIGKILL))
