"""The contract by behaviour. A release may add to each list, and never takes from it."""

import json
from datetime import date

import pytest

from heliomap.cli import main
from heliomap.simulation.world import Scenario
from tests.workflow.project import Project


@pytest.fixture(scope="session")
def first(tmp_path_factory):
    """A first run of 1-12 April, with a truncated and a repaired scene. Tests only read it."""
    scenario = Scenario(date(2024, 4, 1), date(2024, 4, 12), cadence_minutes=180, damage=True)
    project = Project.simulated(tmp_path_factory.mktemp("contract"), scenario)
    ring = [[30, 38], [34, 38], [34, 40], [30, 38]]
    (project.folder / "a.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    with (project.folder / "daily.csv").open("a") as table:
        table.write("SIM01,never,1,1\n")
    project.set("region", 'boundaries = "a.json"\nresolution = 0.5').set("tilt", "angle = 30").run()
    return project


@pytest.fixture(scope="session")
def published(first, tmp_path_factory):
    """The same after `tilt` and `compare`. Tests only read it."""
    project = first.copy(tmp_path_factory.mktemp("published") / "project")
    for command, *options in (["tilt"], ["tilt", "--at", "39", "33"], ["compare"]):
        with pytest.raises(SystemExit) as stop:
            main([command, str(project.settings), *options])
        assert stop.value.code == 0
    return project


@pytest.fixture
def project(first, tmp_path):
    return first.copy(tmp_path / "project")
