import json
from datetime import date

import netCDF4
import pytest
import rasterio
from compliance_checker.runner import CheckSuite, ComplianceChecker

from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.simulation.world import Scenario
from tests.workflow.project import Project

PEOPLE = {
    f"{role}_{part}": text
    for role in ("creator", "publisher")
    for part, text in (("name", "Ayşe <&> Işık"), ("email", "a@example.org"), ("url", "http://a.b"))
}
GIVEN = PEOPLE | {
    "license": "CC-BY-4.0", "doi": "10.1234/a", "id": "a", "naming_authority": "org.example",
    "project": "Atlas", "acknowledgment": "EUMETSAT", "institution": "MGM",
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:Passing the dataset to every single check")
def test_every_file_carries_them_and_none_that_acdd_recommends_is_lacking(heliomap, tmp_path):
    scenario = Scenario(date(2024, 4, 1), date(2024, 4, 8), cadence_minutes=180)
    project = Project.simulated(tmp_path, scenario).set("region", "resolution = 1")
    lines = "\n".join(f'{name} = "{text}"' for name, text in GIVEN.items())
    project.set("output.attributes", f'{lines}\ncomment = "Ours"').run()
    assert heliomap("tilt", project.settings).status == 0

    rasters = [name for name in project.published() if name.endswith(".tif")]
    assert len(rasters) > 10
    for name in rasters:
        with rasterio.open(project.output / name) as raster:
            assert raster.tags().items() >= GIVEN.items(), name
    CheckSuite.load_all_available_checkers()
    for folder in ("daily", "monthly", "annual", "tilt"):
        [path], report = (project.output / folder).glob("*.nc"), tmp_path / "report.json"
        with netCDF4.Dataset(path) as dataset:
            assert dataset.__dict__.items() >= GIVEN.items()
            assert dataset.comment.endswith("Ours")
            assert ("this period only" in dataset.comment) == (folder == "tilt")
        ComplianceChecker.run_checker(
            str(path), ["acdd:1.3"], 0, "normal", output_filename=str(report), output_format="json"
        )
        results = json.loads(report.read_text())["acdd:1.3"]["medium_priorities"]
        # The checker takes extents to be the cells' centres, and these are their edges.
        assert not [row for row in results if row["msgs"] and "extents_match" not in row["name"]]


def output_of(folder, text):
    (folder / "settings.toml").write_text(f"[output]\n{text}", "utf-8")
    return load_settings(folder / "settings.toml").output


def test_values_become_text_under_acdds_names(tmp_path):
    text = 'Licence = "CC0"\ndate_issued = 2024-05-01\nkeywords = ["a", "b"]\nedition = 2\nid = ""'
    assert output_of(tmp_path, f"[output.attributes]\n{text}").attributes == {
        "license": "CC0", "date_issued": "2024-05-01", "keywords": "a, b", "edition": "2",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('attributes = "mine"', "on a line of its own"),
        ('attributes."creator name" = "a"', "as in creator_name"),
        ('attributes.title = "a"', "output.title"),
        ('attributes.Simulated = "false"', "Remove or rename"),
        ("attributes.geospatial_lat_min = 3", "Remove or rename"),
        ('attributes.creator.name = "a"', "must hold text"),
        ('attributes = {license = "a", licence = "b"}', "Keep one"),
        (r'attributes.source = "C:\bin"', "single quotes"),
        ("colour_range = [20, 10]", "low below high"),
        ("colour_range = [1200, 1900]", "mean daily"),
    ],
)
def test_what_would_corrupt_a_file_is_refused_with_a_remedy(tmp_path, text, remedy):
    with pytest.raises(InputError, match=remedy):
        output_of(tmp_path, text)


def test_the_users_satellites_stand_beside_those_of_the_scenes(tmp_path):
    scenario = Scenario(date(2024, 4, 1), date(2024, 4, 8), 180, shape=(8, 12))
    project = Project.simulated(tmp_path, scenario).set("scenes", 'satellite = "Meteosat-10"')
    project.set("output.attributes", 'satellites = "MSG"').run()
    for folder in ("daily", "monthly"):
        with netCDF4.Dataset(project.output / folder / "irradiation_2024-04.nc") as dataset:
            assert (dataset.satellites, dataset.user_satellites) == ("Meteosat-10", "MSG")
