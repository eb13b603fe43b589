"""The installed command with closed pipes, a full disk and a plain locale."""

import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

from heliomap.cli import logging_to_stderr

TABLE = "station_id,date,ghi_mj_m2\nÇankırı,2024-03-02,9.0\n"


@pytest.fixture
def stations(tmp_path):
    (tmp_path / "daily.csv").write_text(TABLE, encoding="utf-8")
    command = [sys.executable, "-c", "from heliomap.cli import start; start()", "stations"]
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONUNBUFFERED": ""}

    def call(stdout=subprocess.PIPE, stderr=subprocess.PIPE):
        return subprocess.run(
            [*command, tmp_path / "daily.csv"], stdout=stdout, stderr=stderr, env=os.environ | plain
        )

    return call


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


def test_results_are_utf8_and_whole_though_nobody_reads_the_log(stations, closed_pipe):
    done = stations(stderr=closed_pipe)
    assert done.returncode == 0
    assert "Çankırı,2024-03-02,9" in done.stdout.decode()


def test_a_reader_that_leaves_causes_no_message(stations, closed_pipe):
    done = stations(stdout=closed_pipe)
    assert done.returncode == 1
    assert b"pipe" not in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_named(stations):
    with Path("/dev/full").open("wb") as full:
        done = stations(stdout=full)
    assert done.returncode == 1
    assert done.stderr.endswith(b"error: [Errno 28] No space left on device\n")


def test_an_interruption_says_how_to_go_on(capsys):
    with pytest.raises(KeyboardInterrupt), logging_to_stderr(quiet=True):
        raise KeyboardInterrupt
    assert "repeat the command" in capsys.readouterr().err
    assert not logging.getLogger("heliomap").handlers
