"""Sorting the paths given to `heliomap init`, and naming them again as a few patterns.

A commented settings file that fits the user's files, for `heliomap init`.
"""

import glob
import json
import math
import os
import re
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.commands.check import CheckReport, preflight
from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.findings import Code
from heliomap.geo.map_grid import Bounds, widened
from heliomap.geo.resampling import footprint
from heliomap.output import registry
from heliomap.scenes.catalogue import catalogue, with_conversion
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.readers import no_reader, reader_for
from heliomap.scenes.readers.georeference import fit_table
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.recognition import (
    Recognition,
    as_stated,
    first_image,
    first_statement,
    recognise,
)
from heliomap.scenes.satellites import satellite_in
from heliomap.scenes.scene import Scene
from heliomap.scenes.sources import SourceFile, find_files
from heliomap.scenes.zips import on_disk
from heliomap.stations.reading import classify, read_sites
from heliomap.workflow.state import site_places

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".zip")


@dataclass(frozen=True)
class GivenFiles:
    """Absolute paths, by what they hold."""

    images: list[str] = field(default_factory=list)
    series: list[str] = field(default_factory=list)
    sites: list[str] = field(default_factory=list)
    observations: list[str] = field(default_factory=list)
    control_points: list[str] = field(default_factory=list)
    boundaries: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)


def sort_files(arguments: Sequence[str]) -> GivenFiles:
    """Tell scenes from station files by their content, since a shell runs the two together."""
    given, seen = GivenFiles(), set()
    for argument in arguments:
        for file in _files_of(argument):
            if file.path not in seen:
                seen.add(file.path)
                named = Path(argument).expanduser().is_file()
                _list_for(file, given, named=named).append(file.path)
    return given


def placeholder(files: Sequence[str]) -> SceneSettings:
    """Settings that find and list scenes whose quantity is not known yet."""
    return SceneSettings(files=tuple(files), quantity="reflectance")


def as_patterns(paths: Sequence[str]) -> list[str]:
    """Patterns that match these files, no others that exist now, and those that will arrive."""
    wanted, by_suffix = set(paths), defaultdict(list)
    for path in dict.fromkeys(map(on_disk, paths)):
        suffix = Path(path).suffix
        by_suffix[suffix if suffix[1:2].isalpha() else ""].append(path)
    patterns = []
    for suffix, group in by_suffix.items():
        for attempt in _attempts(group, suffix):
            if {file.path for file in find_files(placeholder(attempt))} <= wanted:
                patterns += attempt
                break
    return patterns


def _attempts(paths: list[str], suffix: str) -> Iterator[list[str]]:
    """Ever narrower patterns for files with one suffix."""
    folders = sorted({str(Path(path).parent) for path in paths})
    if len(paths) > 1:
        root = glob.escape(os.path.commonpath(folders))
        roots = [[root if len(folders) == 1 else f"{root}/**"], list(map(glob.escape, folders))]
        dated = {re.sub(r"\d{6,}(?:\D?\d{4,})*", "*", glob.escape(Path(p).name)) for p in paths}
        for places in roots:
            for names in ([f"*{suffix}"], sorted(dated)):
                if len(places) * len(names) < len(paths):
                    yield [f"{place}/{name}" for place in places for name in names]
    yield list(map(glob.escape, paths))


def _files_of(argument: str) -> list[SourceFile]:
    matches = expand([str(Path(argument).expanduser())])
    patterns = [glob.escape(os.path.abspath(match)) for match in matches]  # noqa: PTH100
    if not matches:
        raise InputError(f"{argument}: there is no such file or folder. Check the path.")
    files = find_files(placeholder(patterns))
    if not files and Path(argument).is_dir():
        raise InputError(f"{argument}: the folder is empty. Name the one that holds the files.")
    own = cache(_own_files)
    return [
        file
        for file in files
        if not any(one.match(file.path) for one in own(Path(file.path).parent))
    ]


def _own_files(folder: Path) -> list[re.Pattern[str]]:
    """What the output folders above hold: an earlier run's maps are rasters too."""
    above = (one for one in (folder, *folder.parents) if registry.RUN_RECORD.path(one).is_file())
    return [registry.own_files(one) for one in above]


def _list_for(file: SourceFile, given: GivenFiles, *, named: bool) -> list[str]:
    path, reader = Path(file.path), reader_for(file.path)
    if reader not in (None, "pixel_series"):
        return given.images
    if path.suffix.lower() == ".zip" and satellite_in(path.name):
        return given.images  # A product that is still arriving.
    if path.suffix.lower() in (".geojson", ".json"):
        return given.boundaries if path.suffix.lower() == ".geojson" else given.ignored
    if path.suffix.lower() not in _TABLES and not named:
        return given.ignored
    if _holds_control_points(path):
        return given.control_points
    kind = classify(path)
    if kind == "sites":
        return given.sites
    if reader and _holds_pixel_series(file):
        return given.series
    # A table that the user names is meant, so its fault should be explained and not skipped.
    return given.observations if kind or (named and path.suffix in _TABLES) else given.ignored


def _holds_control_points(path: Path) -> bool:
    try:
        fit_table(path)
    except InputError:
        return False
    return True


def _holds_pixel_series(file: SourceFile) -> bool:
    try:
        return bool(catalogue([file], placeholder([file.path]), {}).scenes)
    except InputError:
        return False


_WIDEST_DEGREES = 50
"""Scenes wider than this show a continent or the disc, and not one country."""
_FEWEST_DAYS_A_MONTH = 12
"""With fewer, a month seldom shows both a clear and an overcast sky."""


@dataclass(frozen=True)
class Suggestion:
    """Settings, and what the user should know before running them."""

    text: str
    warnings: tuple[str, ...]
    errors: tuple[str, ...]
    """What must be settled by hand."""


def suggest_settings(arguments: Sequence[str]) -> Suggestion:
    """Settings with absolute paths to the inputs, so that they run wherever they are saved."""
    given, early = sort_files(arguments), CheckReport()
    if not (given.images or given.series):
        unread = [no_reader(path) for path in given.ignored[:100]]
        if foreign := [told for one in unread if (told := with_conversion(one)) != one]:
            raise InputError(f"{foreign[0].file}: {foreign[0].text}.")
        raise InputError(
            f"{arguments[0]}: no scene was found. Name GeoTIFF, NetCDF, Zarr or EUMETSAT files, or "
            "a table with the columns station_id, time, value; `heliomap inspect FILE` shows how "
            "one is understood."
        )
    stations, sites = _station_settings(given), None
    with early.going_on():
        sites = read_sites(stations) if stations else None
    found, scenes, bounds = _recognise(given, sites)
    sections = [
        _scene_lines(found),
        [] if given.series and not given.images else _region_lines(given, bounds, found.samples),
        _station_lines(stations),
        _method_lines(bool(given.observations), _is_sparse(scenes, found.samples)),
        ["[output]", _line("directory", "output", "beside this file")],
    ]
    text = "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"
    verdict = preflight(Settings.model_validate(tomllib.loads(text)), Path("these settings"))
    if products := [one.text for one in verdict.findings if one.code is Code.VALUES_NOT_IMAGERY]:
        raise InputError(products[0])
    unused = [path for path in given.ignored if not path.endswith((".toml", ".md"))]
    unused += [*given.sites[1:], *(given.series if given.images else ())]
    skipped = [f"{len(unused)} file(s) are not used, the first is {path}" for path in unused[:1]]
    header = [
        "Written by `heliomap init`. Save it as settings.toml; then `heliomap check` and `run` it."
    ]
    header += [f"TO DO: {error}" for error in verdict.errors]
    text = "".join(f"# {_on_one_line(line)}\n" for line in header) + "\n" + text
    return Suggestion(text, (*skipped, *verdict.warnings), verdict.errors)


def _station_settings(given: GivenFiles) -> StationSettings | None:
    if not (given.sites or given.observations):
        return None
    sites = Path(given.sites[0]) if given.sites else None
    many = len(given.observations) > 3
    patterns = as_patterns(given.observations) if many else map(glob.escape, given.observations)
    return StationSettings(sites=sites, observations=tuple(patterns) or None)


def _recognise(
    given: GivenFiles, sites: pd.DataFrame | None
) -> tuple[Recognition, Sequence[Scene], Bounds | None]:
    settings = placeholder(as_patterns(given.images or given.series))
    listed = catalogue(find_files(settings), settings, {})
    if not listed.scenes:
        first = listed.rejected[0]
        raise InputError(f"{first.file}: {first.text}. No other file is a usable scene either.")
    scenes, statement = listed.scenes, first_statement(listed.scenes, settings)
    found = as_stated(statement, settings)
    if others := [name for name in statement.variables if name != statement.variable]:
        reason = f"the files {'also ' * bool(statement.variable)}hold {', '.join(others[:12])}"
        found = found.adding("variable", statement.variable, reason)
    if not statement.georeferenced:
        table = Path(given.control_points[0]) if given.control_points else None
        found = found.adding("control_points", table, "a table of column, row, lat, lon")
        if table is None:
            found = found.adding(
                "crs", None, "or the system of their coordinates, if they give any"
            )
    bounds = None
    # Whatever stops the scenes from being read is reported by the check of the finished settings.
    with CheckReport().going_on():
        bounds = _station_bounds(scenes, SceneReader(found.settings), sites)
    with CheckReport().going_on():
        found = recognise(scenes, found, SceneReader(found.settings, bounds, site_places(sites)))
    return found, scenes, bounds


def _station_bounds(
    scenes: Sequence[Scene], reader: SceneReader, sites: pd.DataFrame | None
) -> Bounds | None:
    """The stations' surroundings, where the scenes show far more."""
    if sites is not None and scenes[0].reader == "fci_l1c_nc":
        # The whole disc is too large to read.
        return _around(sites["lat"].to_numpy(), sites["lon"].to_numpy(), 1)
    image = None if sites is None else first_image(scenes, reader)
    if sites is None or image is None:
        return None
    west, _, east, _ = footprint(image.grid)
    seen = sites[np.isfinite(image.grid.locate(sites["lat"], sites["lon"])[0])]
    if east - west < _WIDEST_DEGREES or seen.empty:
        return None
    return _around(seen["lat"].to_numpy(), seen["lon"].to_numpy(), 1)


def _around(lat: Array, lon: Array, margin: int) -> Bounds:
    """Whole degrees that hold these places."""
    west, south = math.floor(lon.min()), math.floor(lat.min())
    return widened((west, south, math.ceil(lon.max()), math.ceil(lat.max())), margin)


def _is_sparse(scenes: Sequence[Scene], samples: Samples | None) -> bool:
    """Whether the usual month has too few days, at any one place, to stand by itself."""
    days = np.array([scene.time for scene in scenes], "datetime64[D]")
    seen = np.ones((len(days), 1), dtype=bool)
    if samples and scenes[0].reader == "pixel_series" and 2 * len(samples.times) > len(days):
        days, seen = samples.times.astype("datetime64[D]"), np.isfinite(samples.signal)
    by_day = pd.DataFrame(seen).groupby(days).any()
    per_month = by_day.groupby(by_day.index.to_numpy("datetime64[M]")).sum().to_numpy()
    # A young archive may consist of the end of one month and the start of the next.
    return len(per_month) > 2 and np.median(per_month[per_month > 0]) < _FEWEST_DAYS_A_MONTH


def _scene_lines(found: Recognition) -> list[str]:
    lines = ["[scenes]", _line("files", _one_or_all(found.settings.files))]
    for key, reason in found.reasons.items():
        value = getattr(found.settings, key)
        lines.append(f"# {_line(key, '', reason)}" if value is None else _line(key, value, reason))
    if found.settings.quantity == "counts":
        lines += [
            "# Without the next two, the zero and the scale are found from the data.",
            "# " + _line("space_count", 51, "the count of a black scene"),
            "# " + _line("gain", 0.001, "reflectance per count at the mean Earth-Sun distance"),
        ]
    return lines


def _region_lines(given: GivenFiles, bounds: Bounds | None, samples: Samples | None) -> list[str]:
    example: Bounds = (25.5, 35.7, 45.0, 42.2)
    if samples and samples.lat.size:
        example = _around(samples.lat, samples.lon, 0)
    order = "west, south, east, north"
    areas = "polygons to average over"
    return [
        "[region]",
        _line("bounds", bounds, f"{order}: around the stations; widen them as you need")
        if bounds
        else "# " + _line("bounds", example, f"{order}; else all of the scenes"),
        "# " + _line("resolution", 0.05, "degrees; else about that of the scenes"),
        _line("boundaries", given.boundaries[0], areas)
        if given.boundaries
        else "# " + _line("boundaries", "provinces.geojson", areas),
    ]


def _station_lines(stations: StationSettings | None) -> list[str]:
    if stations is None:
        return ["# [stations]", '# sites = "sites.csv"', '# observations = "daily.csv"']
    lines = ["[stations]"]
    lines += [_line("sites", stations.sites)] if stations.sites else []
    if stations.observations:
        lines.append(_line("observations", _one_or_all(stations.observations)))
    return [*lines, "# " + _line("holdout", [], "test stations; else each is left out in turn")]


def _method_lines(measured: bool, sparse: bool) -> list[str]:
    best = _line("estimator", "best", "picks by cross-validation at the stations")
    lines = ["[method]", best]
    if not measured:
        lines[1:] = _line("estimator", "clear-sky", "the one that needs no station"), f"# {best}"
    if sparse:
        reason = "a month alone has too few days"
        lines += [_line(key, "all", reason) for key in ("albedo_window", "calibration_period")]
    return lines


def _one_or_all(patterns: Sequence[str]) -> object:
    return patterns[0] if len(patterns) == 1 else list(patterns)


def _line(key: str, value: object, comment: str = "") -> str:
    # JSON's strings, numbers and arrays are TOML's too, but for the control character DEL.
    indent = 4 if isinstance(value, list) and any(isinstance(one, str) for one in value) else None
    text = json.dumps(value, ensure_ascii=False, default=str, indent=indent)
    line = f"{key} = {text}".replace("\x7f", "\\u007f")
    return f"{line}  # {_on_one_line(comment)}" if comment else line


def _on_one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
