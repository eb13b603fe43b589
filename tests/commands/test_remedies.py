"""Whoever does what a message says gets further, and ends with the right values."""

import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heliomap
from heliomap.commands.check.command import preflight
from heliomap.config.settings import Settings
from heliomap.errors import InputError
from heliomap.findings import Severity
from heliomap.scenes.qc.radiometry import assess_radiometry, brightest_level, daylight_values
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.recognition import sample_scenes
from tests.scenes.qc.made_up import LAT, LON, made_up
from tests.scenes.scene_files import NAME, dataset, listed, settings_for, write_raster

NORMALIZED = "normalized_reflectance"
WEEK = made_up(6, minutes=90)
VALUE = r'"[\w-]+"|\d{4}-\d\d-\d\d|-?\d+(?:\.\d+)?(?:e-?\d+)?'


def value_of(text):
    return tomllib.loads(f"value = {text}")["value"]


def advised(message):
    """The settings that a message spells out after its first "set", but for alternatives."""
    remedy = re.split(r"\b[Ss]et ", message, maxsplit=1)[-1]
    remedy = re.sub(r"(, or|; or|; if not| \().*?(?=\. [A-Z]|$)", "", remedy)
    pairs = re.findall(rf"(?:(\w+)\.)?(\w+) = ({VALUE})", remedy)
    return {f"{section or 'scenes'}.{key}": value_of(text) for section, key, text in pairs}


@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize(
    ("white", "label"),
    [(1, "%"), (100, "1"), (100, ""), (100, "%"), (255, ""), (1023, "%"), (1023, "1"), (0.01, "%")],
)
def test_from_any_wrong_quantity_and_unit_the_messages_lead_to_the_right_values(
    tmp_path, white, label, divided
):
    archive = WEEK.divided() if divided else WEEK
    path = archive.holding(white * archive.values).save(tmp_path / "cube.nc", units=label)
    scenes = listed(path).scenes

    def follow(keys, tries):
        settings = settings_for(path, **keys)
        try:
            samples = sample_scenes(scenes, SceneReader(settings)).groups[0].samples
            radiometry = assess_radiometry(samples, settings)
        except InputError as error:
            assert tries, error
            remedy = {key.partition(".")[2]: value for key, value in advised(str(error)).items()}
            assert not remedy.items() <= keys.items(), error
            return follow(keys | remedy, tries - 1)
        values = daylight_values(samples, radiometry.dark, radiometry.normalized, True)
        return radiometry.normalized, radiometry.gain * brightest_level(values)

    for quantity in "reflectance", NORMALIZED, "counts":
        tries = 1 + (quantity == "counts")
        assert follow({"quantity": quantity}, tries) == (divided, pytest.approx(0.83, abs=0.07))


@dataclass
class Case:
    """`remedy` is what a user would make of a message that cannot know the value."""

    write: object
    says: str
    settings: dict = field(default_factory=dict)
    remedy: dict | None = None


def cube(archive=WEEK, **attributes):
    return lambda folder: archive.save(folder / "scenes" / "cube.nc", **{"units": "1"} | attributes)


def shifted(archive, minutes):
    return replace(archive, times=archive.times + np.timedelta64(minutes, "m"))


def rasters(*names, **options):
    def write(folder):
        for number, name in enumerate(names or [NAME]):
            values = dataset()["reflectance"].values + 0.01 * number
            write_raster(folder / "scenes" / f"{name}.tif", values, **options)

    return write


def netcdf(data):
    return lambda folder: data.to_netcdf(folder / "scenes" / f"{NAME}.nc")


def two_variables(folder):
    data = dataset(name="one")
    netcdf(data.assign(other=data["one"]))(folder)


def zoned(folder):
    data = xr.load_dataset(cube()(folder), decode_times=False)
    data["time"].attrs["units"] = data["time"].attrs["units"] + " WET"
    data.to_netcdf(folder / "scenes" / "cube.nc")


def unplaced(folder):
    write_raster(folder / "scenes" / f"{NAME}.tif", WEEK.values[4], crs=None, transform=None)
    pixels = [(0, 0), (0, 19), (9, 0), (9, 19), (5, 7)]
    rows = (f"{column},{row},{LAT[row, column]},{LON[row, column]}\n" for row, column in pixels)
    (folder / "points.csv").write_text("column,row,lat,lon\n" + "".join(rows))


def with_stations(year=2024):
    """Three stations whose radiation falls with the cloud at their pixels."""

    def write(folder):
        cube()(folder)
        pixels = {"A": (2, 3), "B": (5, 10), "C": (7, 16)}
        sites = (f"{name},{LAT[pixel]},{LON[pixel]}\n" for name, pixel in pixels.items())
        (folder / "sites.csv").write_text("station_id,lat,lon\n" + "".join(sites))
        light = WEEK.values.reshape(6, -1, *LAT.shape).mean(axis=1)
        rows = (
            f"{name},{year}-04-0{day + 1},{20 - 50 * (cloud - min(days)):.2f}\n"
            for name, (row, column) in pixels.items()
            for days in [light[:, row, column]]
            for day, cloud in enumerate(days)
        )
        (folder / "daily.csv").write_text("station_id,date,ghi_mj_m2\n" + "".join(rows))

    return write


STATIONS = {"stations.sites": "sites.csv", "stations.observations": "daily.csv"}
STATIONS |= {"method.estimator": "linear"}
STEPS = made_up(8, minutes=90).in_steps()
LATER = STEPS.day >= 5
COUNTS = {"scenes.quantity": "counts"}
GEOS = "+proj=geos +h=35785831"
CASES = [
    Case(cube(shifted(WEEK, 180)), "another time zone", remedy={"scenes.utc_offset_hours": 3}),
    Case(cube(shifted(made_up(14, 0), 15)), "name the ends of the slots"),
    Case(cube(WEEK.holding(100 * WEEK.values), units=""), "read as percent"),
    Case(cube(WEEK.holding(5000 * WEEK.values), units=""), "taken from the clouds"),
    Case(cube(WEEK.divided().counts(), units=""), "do not follow the sun", COUNTS,
         {"scenes.quantity": NORMALIZED, "scenes.unit": "arbitrary"}),
    Case(cube(units="W m-2 sr-1"), "irradiance is not known", {"scenes.quantity": "radiance"},
         {"scenes.unit": "arbitrary"}),
    Case(cube(WEEK.holding(100 * WEEK.values), units="%"), "it holds reflectance", COUNTS),
    Case(cube(units="K"), "is a temperature", remedy={"scenes.files": "other/*"}),
    Case(cube(units="W m-2"), "holds irradiance", remedy={"scenes.unit": "fraction"}),
    Case(cube(), "are ignored", {"scenes.gain": 0.001}, {"scenes.gain": None}),
    Case(cube(WEEK.counts(), units=""), "should be the reflectance of one count",
         COUNTS | {"scenes.gain": 0.1}, {"scenes.gain": None}),
    Case(cube(WEEK.counts(), units=""), "above the space count",
         COUNTS | {"scenes.space_count": 2000}, {"scenes.space_count": None}),
    Case(cube(made_up(6, 0, 90).counts(), units=""), "rough guess", COUNTS, {"scenes.gain": 0.001}),
    Case(cube(STEPS.changed(LATER, 1.2 * STEPS.values)), "20 % brighter"),
    Case(cube(STEPS.changed(LATER, 100 * STEPS.values)), "100 times brighter"),
    Case(cube(STEPS.changed(LATER, STEPS.divided().values)), "and before they were not"),
    Case(cube(STEPS.divided().changed(LATER, STEPS.values)), "no longer divided"),
    Case(cube(STEPS.divided().changed(LATER, STEPS.values)), "no longer divided",
         {"scenes.quantity": NORMALIZED}),
    Case(zoned, "no offset from UTC", remedy={"scenes.utc_offset_hours": 0.25}),
    Case(rasters(tags={"start_time": "2024-03-01T07:15"}), "its name says 10:15"),
    Case(rasters("vis_01032024_1015"), "no time in its name",
         remedy={"scenes.time_pattern": "vis_%d%m%Y_%H%M"}),
    Case(rasters("vis_01032024_1015"), "it needs a year", {"scenes.time_pattern": "%d%m"},
         {"scenes.time_pattern": "vis_%d%m%Y_%H%M"}),
    Case(rasters("HRV_202403011015", "VIS008_202403011015"), "several channels",
         remedy={"scenes.variable": "VIS008"}),
    Case(rasters("MSG3_202403011015", "MSG4_202403011015"), "not copies",
         remedy={"scenes.satellite": "MSG4"}),
    Case(two_variables, "several variables", remedy={"scenes.variable": "other"}),
    Case(two_variables, "no variable 'x'", {"scenes.variable": "x"}, {"scenes.variable": "one"}),
    Case(rasters(crs=None), "coordinates have no system", remedy={"scenes.crs": GEOS}),
    Case(rasters(crs=None), "one of degrees", {"scenes.crs": "EPSG:4326"}, {"scenes.crs": GEOS}),
    Case(netcdf(dataset().assign(geos=((), 0, {"grid_mapping_name": "geostationary"}))),
         "mapping is incomplete", remedy={"scenes.crs": GEOS}),
    Case(unplaced, "set scenes.control_points", remedy={"scenes.control_points": "points.csv"}),
    Case(cube(), "no file matches", {"scenes.files": "lost/*"}, {"scenes.files": "scenes/*"}),
    Case(cube(), "lies beside it", {"region.bounds": [0, 0, 5, 5]}, {"region.bounds": None}),
    Case(cube(), "5 km is about 0.05", {"region.resolution": 5}, {"region.resolution": 0.05}),
    Case(cube(), "no [stations] section", {"method.estimator": "linear"}),
    Case(rasters(), "lower that setting", {"method.min_scenes": 3}, {"method.min_scenes": 1}),
    Case(with_stations(), "Shorten stations.holdout", STATIONS | {"stations.holdout": list("ABC")},
         {"stations.holdout": ["A"]}),
    Case(with_stations(), "not a usable site", STATIONS | {"stations.holdout": ["Z"]},
         {"stations.holdout": None}),
    Case(with_stations(2023), "for the same days", STATIONS),
    Case(with_stations(), "no site list", STATIONS | {"stations.sites": None},
         {"stations.sites": "sites.csv"}),
    Case(with_stations(), "cannot write here", {"output.directory": "sites.csv/maps"},
         {"output.directory": "maps"}),
]  # fmt: skip


def checked(folder, keys, periods=()):
    sections = {"scenes": {"periods": list(periods)}, "output": {"directory": folder / "output"}}
    for name, value in keys.items():
        section, _, key = name.partition(".")
        if value is not None:
            is_path = key in ("files", "control_points", "sites", "observations", "directory")
            sections.setdefault(section, {})[key] = str(folder / value) if is_path else value
    findings = preflight(Settings.model_validate(sections), Path("settings.toml")).findings
    return [finding for finding in findings if finding.severity is not Severity.NOTE]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_the_remedy_of_a_message_ends_it_and_raises_no_other(tmp_path, case):
    (tmp_path / "scenes").mkdir()
    case.write(tmp_path)
    WEEK.save(tmp_path / "other" / "cube.nc", units="1")
    keys = {"scenes.files": "scenes/*", "scenes.quantity": "reflectance"}
    keys |= {"method.estimator": "clear-sky", "method.min_scenes": 1} | case.settings
    texts = [finding.text for finding in checked(tmp_path, keys) if case.says in finding.text]
    assert texts, checked(tmp_path, keys)
    first, _, period = texts[0].partition("Add [[scenes.periods]] with")
    periods = [{key: value_of(text) for key, text in re.findall(rf"(\w+) = ({VALUE})", period)}]
    remedy = case.remedy or advised(first)
    assert remedy or period
    assert any(name.partition(".")[2] in texts[0] for name in remedy) or period
    left = checked(tmp_path, keys | remedy, periods if period else ())
    # A week of scenes with few stations or none gives these, whatever the settings are.
    expected = "the albedos rest on|no station corrects it|too few or too alike in cloudiness"
    assert [finding for finding in left if not re.search(expected, finding.text)] == []


def test_every_setting_that_a_message_names_exists():
    schema = Settings.model_json_schema()
    keys = {key for model in schema["$defs"].values() for key in model.get("properties", ())}
    sections = "|".join(schema["properties"])
    advice = re.compile(rf"\b(?:[Ss]et|[Gg]ive|[Ll]ower|[Cc]orrect|[Cc]heck) (?:{sections})\.(\w+)")
    sources = (path.read_text() for path in Path(heliomap.__file__).parent.rglob("*.py"))
    named = {key for text in sources for key in advice.findall(text)}
    assert len(named) > 15
    assert named - keys == set()
