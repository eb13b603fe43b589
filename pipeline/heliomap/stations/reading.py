"""Reading a network's files into checked tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.findings import Code
from heliomap.stations.data import SITE_COLUMNS, StationData
from heliomap.stations.journal import QCLog
from heliomap.stations.parse import mgm
from heliomap.stations.parse.collecting import (
    CollectedTables,
    collect,
    collect_sites,
    holds_no_rows,
)
from heliomap.stations.parse.identifiers import SiteDirectory
from heliomap.stations.parse.locating import find_observations
from heliomap.stations.parse.sites import find_site_list, merge_sites, read_site_table
from heliomap.stations.pooling import checked_data
from heliomap.stations.qc.coordinates import check_coordinates
from heliomap.tables.sheets import open_sheets, open_sources


def read_stations(settings: StationSettings) -> StationData:
    """The sites and their checked measurements. Stations that have no site are left out."""
    journal, paths = QCLog(), _observation_paths(settings)
    sites = _sites(settings, journal)
    holdout_ids(settings, sites)
    found = collect(paths, settings, journal)
    if paths:
        _warn_if_empty(paths, found, journal)
    return checked_data(found.series, sites, journal, keep_unlisted=False)


def read_files(paths: Sequence[Path], settings: StationSettings) -> StationData:
    """Any mix of site lists and observations. Stations that have no site are kept."""
    journal = QCLog()
    found = collect(paths, settings, journal)
    if not found.series and (found.layouts or not found.site_lists):
        raise InputError(_nothing_measured(paths, found))
    if found.series:
        _warn_if_empty(paths, found, journal)
    if settings.sites and not found.site_lists:
        sites = _sites(settings, journal)
    else:
        lists = [read_site_table(one, settings.site_columns, journal) for one in found.site_lists]
        sites = merge_sites(lists)
        check_coordinates(sites, journal)
    return checked_data(found.series, sites, journal, keep_unlisted=True)


def read_sites(settings: StationSettings) -> pd.DataFrame:
    """The checked site list alone."""
    return _sites(settings, QCLog())[list(SITE_COLUMNS)]


def holdout_ids(settings: StationSettings, sites: pd.DataFrame) -> tuple[str, ...]:
    """The test stations, as the site list spells them."""
    directory, found = SiteDirectory(sites), []
    for name in settings.holdout:
        if (station := directory.find(name)) is None:
            raise InputError(
                f"stations.holdout: {name!r} is not a usable site of the site list, which has "
                f"{', '.join(directory.ids[:20])}. Correct it or remove it."
            )
        found.append(station)
    return tuple(dict.fromkeys(found))


def classify(path: Path) -> Literal["sites", "observations"] | None:
    """What a file, folder or zip holds, by its headers. With both, it is observations."""
    kind: Literal["sites"] | None = None
    for source in open_sources(path):
        try:
            for sheet in open_sheets(source):
                if mgm.unfold_matrix(sheet) or find_observations(sheet, StationSettings()):
                    return "observations"
                kind = "sites" if find_site_list(sheet, StationSettings()) else kind
        except InputError:
            continue
    return kind


def _observation_paths(settings: StationSettings) -> list[Path]:
    for pattern in settings.patterns:
        if not expand([pattern]):
            key = "stations" if pattern in (settings.observations or ()) else "stations.sources"
            raise InputError(
                f"{key}.observations: no file matches {pattern}. Correct the path, which is "
                "taken from the settings file's folder."
            )
    paths = map(Path, expand(settings.patterns))
    return [path for path in paths if not path.name.startswith("~$")]  # Excel's lock files


def _sites(settings: StationSettings, journal: QCLog) -> pd.DataFrame:
    paths = [settings.sites] if settings.sites else _observation_paths(settings)
    if not paths:
        raise InputError('stations.sites is missing. Add it, like sites = "sites.csv".')
    sites = merge_sites(collect_sites(paths, settings, journal))
    if sites.empty:
        raise InputError(f"{paths[0]}: lists no site with coordinates. Add a row for each station.")
    check_coordinates(sites, journal)
    return sites


def _warn_if_empty(paths: Sequence[Path], found: CollectedTables, journal: QCLog) -> None:
    if not any(len(one.rows) for one in found.series):
        file = found.layouts[0][0].header.sheet.name if found.layouts else ""
        journal.warn(Code.STATION_FILE_SKIPPED, _nothing_measured(paths, found), file=file)


def _nothing_measured(paths: Sequence[Path], found: CollectedTables) -> str:
    if found.layouts:
        return holds_no_rows(*found.layouts[0])
    return (
        f"{', '.join(map(str, paths[:5]))}: holds no rows of radiation, sunshine or weather, as "
        "no table of observations was recognised. Name one of the files alone to see why."
    )
