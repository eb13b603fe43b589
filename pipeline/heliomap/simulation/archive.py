"""The faults of real archives, each on a fixed day of every month, in the scene nearest noon.

A scenario as the files that a user would hold: scenes, station tables and settings.

The samples, written so that they never take the place of anybody's own files.
"""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterator
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.files import write_bytes, write_text
from heliomap.geo.map_grid import Bounds
from heliomap.simulation.instruments import (
    GAIN,
    HIGHEST_COUNT,
    LABEL,
    SPACE_COUNT,
    Imager,
    daily_table,
    site_table,
)
from heliomap.simulation.world import Scenario
from heliomap.tables.writing import csv_text

Fault: TypeAlias = Literal[
    "missing", "truncated", "all zero", "dropped lines", "saturated line", "block of zeros"
]

FAULT_BY_DAY: dict[int, Fault] = {
    3: "missing",
    7: "dropped lines",
    11: "truncated",
    14: "missing",
    18: "saturated line",
    21: "all zero",
    24: "missing",
    27: "block of zeros",
}


def damaged_file(counts: Array, fault: Fault, encode: Callable[[Array], bytes]) -> bytes | None:
    """The content of a scene's file after a fault; None if the file never arrives."""
    rows, columns = counts.shape
    counts = counts.copy()
    match fault:
        case "missing":
            return None
        case "truncated":
            whole = encode(counts)
            return whole[: len(whole) // 2]
        case "all zero":
            counts[:] = 0
        case "dropped lines":
            counts[rows // 2 : rows // 2 + 3] = 0
        case "saturated line":
            counts[rows // 3] = HIGHEST_COUNT
        case "block of zeros":
            counts[rows // 4 : rows // 2, columns // 4 : columns // 2] = 0
    return encode(counts)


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
    sites = site_table(scenario)
    yield SETTINGS_NAME, _settings_text(scenario, list(sites["station_id"])).encode()
    if len(sites):
        yield "sites.csv", csv_text(sites).encode()
        yield "daily.csv", csv_text(daily_table(scenario, sites)).encode()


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


MANIFEST_NAME = ".heliomap-demo"
"""Lists a digest and a path for each file written, by which a second demo knows its own."""

_REGIONS_NAME = "regions.geojson"
_SECTORS = (
    ("South-west", "South", "South-east"),
    ("West", "Centre", "East"),
    ("North-west", "North", "North-east"),
)
_LAST_YEAR = 2024


def sample_scenario(seed: int = 0) -> Scenario:
    """April 2024 over Türkiye, hourly, from the Indian Ocean position."""
    return Scenario(
        cadence_minutes=60,
        shape=(52, 166),
        satellite_lon=45.5,
        holdout_count=3,
        salt_lake=True,
        damage=True,
        seed=seed,
    )


def years_scenario(years: int, seed: int = 0) -> Scenario:
    """Whole years over Türkiye, with few and small scenes, so that they run in minutes."""
    return Scenario(
        start=date(_LAST_YEAR - years + 1, 1, 1),
        end=date(_LAST_YEAR, 12, 31),
        shape=(44, 140),
        bounds=(25.5, 35.7, 45.0, 42.3),  # Whole cells, so that the scenes fill the map.
        satellite_lon=45.5,
        holdout_count=3,
        seed=seed,
    )


def write_sample(directory: Path, seed: int = 0, years: int | None = None) -> Path:
    """Write the month, or some years, and the settings into a folder; return the settings file."""
    claimed = [SETTINGS_NAME, "sites.csv", "daily.csv", "scenes", "output"]
    try:
        written = _earlier_sample(directory, claimed + [_REGIONS_NAME] * bool(years))
        files = (
            _files_of_years(years, seed) if years else dict(archive_files(sample_scenario(seed)))
        )
        _refuse_leftovers(directory, written, files)
        entries = {_entry(name, content) for name, content in files.items()}
        # The manifest goes first and keeps the old entries, so an interrupted demo can be rerun.
        _write_manifest(directory, written | entries)
        for name, content in files.items():
            write_if_changed(directory / name, content)
        _write_manifest(directory, entries)
    except OSError as error:
        raise InputError(
            f"{directory}: cannot write the sample here ({error.strerror}). "
            "Name a new folder in a place where you may write."
        ) from error
    return directory / SETTINGS_NAME


def _files_of_years(years: int, seed: int) -> dict[str, bytes]:
    """With regions for the atlas to rank, and the countries' borders beside them."""
    scenario = years_scenario(years, seed)
    files = dict(archive_files(scenario))
    settings = files[SETTINGS_NAME].decode()
    settings = settings.replace("[region]\n", f'[region]\nboundaries = "{_REGIONS_NAME}"\n')
    settings = settings.replace("[output]\n", "[output]\nborders = true\n")
    regions = {"type": "FeatureCollection", "features": list(_sectors(scenario.bounds))}
    return files | {SETTINGS_NAME: settings.encode(), _REGIONS_NAME: json.dumps(regions).encode()}


def _sectors(bounds: Bounds) -> Iterator[dict[str, object]]:
    """Rectangles, which nobody can take for real provinces."""
    lons, lats = (np.linspace(bounds[axis], bounds[axis + 2], 4).round(2) for axis in (0, 1))
    for names, (south, north) in zip(_SECTORS, pairwise(lats), strict=True):
        for name, (west, east) in zip(names, pairwise(lons), strict=True):
            ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
            geometry = {"type": "Polygon", "coordinates": [ring]}
            yield {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def _refuse_leftovers(directory: Path, written: set[str], names: Collection[str]) -> None:
    """The scenes and the work store of another kind of demo would join this one's record."""
    if {entry.partition("  ")[2] for entry in written} - set(names):
        raise InputError(
            f"{directory} holds a demo of another length, so nothing was changed. Repeat that "
            "demo's --years, or name a new folder."
        )


def _earlier_sample(directory: Path, claimed: list[str]) -> set[str]:
    """The manifest's entries, once it is certain that nothing else is in the demo's way."""
    manifest = directory / MANIFEST_NAME
    present = [directory / name for name in claimed if os.path.lexists(directory / name)]
    if not manifest.is_file():
        if present:
            raise InputError(
                f"{present[0]} exists, and the demo would write over it. Name a new folder."
            )
        return set()
    entries = set(manifest.read_text(encoding="utf-8", errors="replace").splitlines())
    for path in [*present, *sorted(directory.glob("scenes/*.tif"))]:
        name = path.relative_to(directory).as_posix()
        if path.is_file() and _entry(name, path.read_bytes()) not in entries:
            raise InputError(
                f"{path} is not as the demo wrote it, so nothing was changed. To run with your "
                f"changes, use `heliomap run {directory / SETTINGS_NAME}`; for a fresh sample, "
                "name a new folder."
            )
    return entries


def _entry(name: str, content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()}  {name}"


def _write_manifest(directory: Path, entries: set[str]) -> None:
    write_text(directory / MANIFEST_NAME, "".join(f"{entry}\n" for entry in sorted(entries)))
