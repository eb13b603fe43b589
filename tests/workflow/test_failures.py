"""Kills, full disks, damage and second runs."""

import json
import signal
import subprocess
import sys

import pytest
import rasterio
import xarray as xr
from PIL import Image

from heliomap.errors import InputError
from heliomap.locking import lock_folder
from tests.workflow.project import assert_equals_fresh_run, assert_same_results

# Dies just before a finished temporary file would take a name that holds the given text.
KILLED_RUN = """
import os, signal, sys
from heliomap.cli import main
def before(event, arguments):
    if event == "os.rename" and sys.argv[2] in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(before)
main(["run", sys.argv[1]])
"""
LIMITED_RUN = """
import resource, sys
from heliomap.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
main(["run", sys.argv[1]])
"""
KILL_POINTS = {
    "ingest": "work/days/2024-03-20",
    "albedo": "/tile-0",
    "index": "work/index/2024-03-20",
    "calibrate": "work/calibrations/2024-03.record",
    "map": "maps/daily/irradiation_2024-03-20",
    "write": "monthly/irradiation_2024-03",
    "pictures": "maps/irradiation_2024-04.png",
    "validate": "stations/metrics.csv",
    "report": "report.html",
}


def run_script(script, project, argument):
    command = [sys.executable, "-B", "-c", script, str(project.settings), str(argument)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def assert_files_intact(project):
    for name in project.published():
        path = project.output / name
        if name.endswith(".nc"):
            assert xr.load_dataset(path).ghi.count()
        elif name.endswith(".tif"):
            with rasterio.open(path) as raster:
                assert raster.read(masked=True).count()
        elif name.endswith(".png"):
            Image.open(path).verify()
        elif name.endswith((".csv", ".html")):
            assert path.read_text().rstrip(" ").endswith(("\n", "</html>"))


@pytest.mark.parametrize("stage", KILL_POINTS)
def test_a_run_killed_in_any_stage_recovers(finished, reference, stage):
    # Published files exist, and differ from those that the killed run is writing.
    scene = finished.scenes("20240320")[2]
    scene.rename(finished.folder / "away")
    finished.run()
    (finished.folder / "away").rename(scene)
    assert run_script(KILLED_RUN, finished, KILL_POINTS[stage]).returncode == -signal.SIGKILL
    assert_files_intact(finished)
    finished.run()
    assert_same_results(finished, reference)


def test_sigterm_is_put_on_record(unstarted):
    result = run_script(KILLED_RUN.replace("SIGKILL", "SIGTERM"), unstarted, KILL_POINTS["ingest"])
    assert result.returncode == -signal.SIGTERM
    assert unstarted.record["status"] == "failed"
    assert "SIGTERM" in unstarted.record["error"]
    assert not list(unstarted.output.rglob("*.unfinished"))


def test_scenes_archived_under_a_running_run_blank_nothing(finished, reference):
    def archive(label, done, total):
        if (label, done) == ("ingest", 0):
            finished.remove_scenes("20240314")

    with pytest.raises(InputError, match="being archived"):
        finished.run(force=True, progress=archive)
    finished.run()
    assert_same_results(finished, reference)


def test_inputs_put_back_after_a_kill_give_the_old_result(finished, reference):
    before = (finished.folder / "daily.csv").read_bytes()
    finished.scale_radiation(0.9)
    assert run_script(KILLED_RUN, finished, KILL_POINTS["write"]).returncode == -signal.SIGKILL
    (finished.folder / "daily.csv").write_bytes(before)
    finished.run()
    assert_same_results(finished, reference)


@pytest.mark.parametrize("largest_file", [9_000, 100_000])
def test_a_full_disk_is_named_and_loses_nothing(finished, largest_file):
    finished.scale_radiation(0.9)
    result = run_script(LIMITED_RUN, finished, largest_file)
    assert result.returncode == 1
    assert "disk is full" in result.stderr
    assert "Traceback" not in result.stderr
    assert finished.record["status"] == "failed"
    assert_files_intact(finished)
    finished.run()
    assert_equals_fresh_run(finished)


def flip_a_byte(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("**/*.*", lambda content: content[: len(content) // 2]),
        ("**/*.u16", flip_a_byte),
        ("**/*.npz", flip_a_byte),
        ("grids/*", lambda content: b""),
        ("days/*", flip_a_byte),
    ],
)
def test_a_damaged_store_is_rebuilt(finished, pattern, damage):
    for path in (finished.output / "work").glob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    finished.scale_radiation(0.9)
    finished.scenes("20240404")[0].unlink()
    finished.run()
    assert_equals_fresh_run(finished)


def test_a_store_of_a_later_format_is_left_alone(finished, heliomap):
    (finished.output / "work" / "format.json").write_text('{"format_version": 99}')
    result = heliomap("run", finished.settings)
    assert result.status == 2
    assert "Upgrade heliomap" in result.err


def test_a_second_run_exits_with_4_and_writes_nothing(finished, heliomap):
    before = finished.record
    with lock_folder(finished.output):
        result = heliomap("run", finished.settings)
    assert result.status == 4
    assert "another heliomap run" in result.err
    assert finished.record == before


def test_bad_input_is_on_record_and_leaves_the_maps(finished, reference, heliomap):
    (finished.folder / "sites.csv").unlink()
    result = heliomap("run", finished.settings)
    assert result.status == 2
    assert finished.record["status"] == "failed"
    assert "sites.csv" in finished.record["error"]
    assert_same_results(finished, reference)


def test_run_and_compare_count_rejected_rows_under_both_names(finished, heliomap):
    with (finished.folder / "daily.csv").open("a") as table:
        table.write("SIM01,2024-04-20,20,20,4,11\n")
    run_record = finished.run()
    assert heliomap("compare", finished.settings).status == 0
    for record in run_record, json.loads((finished.output / "compare/run.json").read_text()):
        counts = record["counts"]
        assert (
            counts["rows_rejected"] == counts["rejected_rows"] == len(record["rejected_rows"]) > 0
        )


def test_what_any_killed_command_left_is_swept(finished):
    for folder in ("tilt", "compare", "compare/stations", "maps/daily"):
        (finished.output / folder).mkdir(exist_ok=True)
        (finished.output / folder / ".a.csv.12345678.unfinished").touch()
    finished.run()
    assert not list(finished.output.rglob("*.unfinished"))
