"""The homogeneity check, through runs and `check`."""

import numpy as np
import pytest

from heliomap.commands.check.command import preflight
from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.scenes.qc import homogeneity
from tests.scenes.qc.made_up import made_up
from tests.workflow.project import Project
from tests.workflow.record.service import without_pictures

INTACT = made_up(12, minutes=90, start="2024-03-26").in_steps()
STALL = np.flatnonzero(INTACT.times == np.datetime64("2024-03-31T09:00"))[0]
FROZEN = (np.arange(len(INTACT.times)) > STALL) & (INTACT.day.ravel() <= 7)
FAULTY = INTACT.changed(FROZEN[:, None, None], INTACT.values[STALL]).changed(
    INTACT.day >= 10, 1.14 * INTACT.values
)
CODES = ("scene.repeated", "values.gain_step")


def project_in(folder):
    folder.mkdir()
    (folder / "settings.toml").write_text(
        '[scenes]\nfiles = "scenes/*.nc"\nquantity = "reflectance"\n'
        '[method]\nestimator = "clear-sky"\n[compute]\nworkers = 1\n'
    )
    return Project(folder)


def deliver(project, archive, first, last):
    for day in range(first, last + 1):
        scenes = archive.of_scenes(archive.day.ravel() == day)
        scenes.save(project.folder / "scenes" / f"day{day:02}.nc", units="1")


def series_warnings(record):
    return [
        (finding["code"], finding["period"], finding["text"])
        for finding in record["findings"]
        if finding["code"] in CODES and finding["severity"] == "warning"
    ]


@pytest.fixture(scope="module", autouse=True)
def _quickly():
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        yield


@pytest.fixture(scope="module")
def at_once(tmp_path_factory):
    project = project_in(tmp_path_factory.mktemp("series") / "once")
    deliver(project, FAULTY, 1, 12)
    project.run()
    return project


def test_repeats_are_left_out_and_listed_and_a_step_is_dated(at_once):
    record = at_once.record
    step, repeat = series_warnings(record)
    assert step[:2] == (CODES[1], "2024-04-04")
    assert repeat[:2] == (CODES[0], "2024-03-31")
    assert "14 % brighter" in step[2]
    listed = [
        scene for scene in record["rejected_scenes"] if "repeats the image" in scene["reason"]
    ]
    assert len(listed) == FROZEN.sum()
    assert listed[-1]["file"].endswith("day07.nc")
    ghi = at_once.daily("2024-04")["ghi"]
    mapped = ghi["time"][ghi.notnull().any(("lat", "lon"))].dt.day
    assert mapped.values.tolist() == [2, 3, 4, 5, 6]


def test_check_tells_what_a_run_does(at_once, tmp_path):
    fresh = at_once.copy(tmp_path / "fresh", with_output=False)
    checked = preflight(load_settings(fresh.settings), fresh.settings)
    assert list(checked.warnings) == at_once.record["warnings"]


def test_nights_judge_only_their_own_days_and_find_the_same(at_once, tmp_path, monkeypatch):
    judged, judge = [], homogeneity._judge
    monkeypatch.setattr(
        homogeneity, "_judge", lambda today, *more: judged.append(today.day) or judge(today, *more)
    )
    project = project_in(tmp_path / "nightly")
    for first, last in (1, 6), (7, 9), (10, 12):
        deliver(project, FAULTY, first, last)
        project.run()
        for path in sorted(project.folder.glob("scenes/*"))[:-1]:
            path.unlink()
    assert judged == np.unique(INTACT.times.astype("M8[D]")).tolist()
    assert series_warnings(project.record) == series_warnings(at_once.record)
    np.testing.assert_array_equal(project.daily("2024-04")["ghi"], at_once.daily("2024-04")["ghi"])


def test_a_change_that_stops_a_run_is_named_in_place_of_its_symptom(tmp_path):
    project, intact = project_in(tmp_path / "mixed"), made_up(12, 0.8, 60).in_steps()
    deliver(project, intact.changed(intact.day >= 4, intact.divided().values), 1, 12)
    with pytest.raises(InputError, match=r"start = 2024-04-04, quantity = .normalized"):
        project.run()
