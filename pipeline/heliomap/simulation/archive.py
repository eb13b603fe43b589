"""A scenario as the files that a user would hold: scenes, station tables and settings."""

import json
from collections.abc import Iterator
from pathlib import Path

from heliomap.files import write_bytes
from heliomap.simulation import network
from heliomap.simulation.damage import FAULT_BY_DAY, damaged_file
from heliomap.simulation.imager import GAIN, LABEL, SPACE_COUNT, Imager
from heliomap.simulation.scenario import Scenario
from heliomap.tables.writing import csv_text

SETTINGS_NAME = "settings.toml"


def write_archive(directory: Path, scenario: Scenario) -> Path:
    """Write `settings.toml`, `scenes/`, `sites.csv` and `daily.csv`; return the settings file.

    A file that already has the right content is not touched, so writing the scenario again
    with a later `end` looks like new days arriving.
    """
    for name, content in archive_files(scenario):
        write_if_changed(directory / name, content)
    return directory / SETTINGS_NAME


def write_if_changed(path: Path, content: bytes) -> None:
    """Give a file this content, keeping its time stamp where it has it already."""
    if not (path.is_file() and path.read_bytes() == content):
        write_bytes(path, content, durable=False)


def archive_files(scenario: Scenario) -> Iterator[tuple[str, bytes]]:
    """The relative path and the content of each file."""
    yield from text_files(scenario)
    yield from scene_files(scenario)


def text_files(scenario: Scenario) -> Iterator[tuple[str, bytes]]:
    """The settings and the station tables."""
    sites = network.site_table(scenario)
    yield SETTINGS_NAME, _settings_text(scenario, list(sites["station_id"])).encode()
    if len(sites):
        yield "sites.csv", csv_text(sites).encode()
        yield "daily.csv", csv_text(network.daily_table(scenario, sites)).encode()


def scene_files(scenario: Scenario) -> Iterator[tuple[str, bytes]]:
    """The GeoTIFFs, in the order of time."""
    imager = Imager(scenario)
    for day in scenario.days:
        fault = FAULT_BY_DAY.get(day.day) if scenario.damage else None
        noon = imager.slots(day).size // 2
        for number, (slot, counts) in enumerate(imager.scenes(day)):
            content = (
                damaged_file(counts, fault, imager.geotiff)
                if fault and number == noon
                else imager.geotiff(counts)
            )
            if content is not None:
                yield f"scenes/simulated_{slot:%Y%m%dT%H%M}Z.tif", content


def _settings_text(scenario: Scenario, station_ids: list[str]) -> str:
    lines = [
        f"# {LABEL}. Seed {scenario.seed}.",
        "",
        "[scenes]",
        'files = "scenes/*.tif"',
        'quantity = "counts"',
        f"space_count = {SPACE_COUNT}  # the count of a black scene",
        f"gain = {GAIN}  # reflectance per count, at the mean Earth-Sun distance",
        "",
        "[region]",
        f"bounds = {list(scenario.bounds)}  # west, south, east, north",
        "",
    ]
    if station_ids:
        lines += ["[stations]", 'sites = "sites.csv"', 'observations = "daily.csv"']
        if scenario.holdout_count:
            held_out = json.dumps(station_ids[-scenario.holdout_count :])
            lines.append(f"holdout = {held_out}  # scored, never fitted")
        lines.append("")
    else:
        lines += ["[method]", 'estimator = "clear-sky"', ""]
    lines += ["[output]", 'directory = "output"', "simulated = true  # labels every product", ""]
    return "\n".join(lines)
