"""Sorting the paths given to `heliomap init`, and naming them again as a few patterns."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.output import registry
from heliomap.scenes.catalogue import catalogue
from heliomap.scenes.readers import reader_for
from heliomap.scenes.readers.georeference import fit_table
from heliomap.scenes.satellites import satellite_in
from heliomap.scenes.sources import SourceFile, find_files
from heliomap.scenes.zips import on_disk
from heliomap.stations.reading import classify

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
