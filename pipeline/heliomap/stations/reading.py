"""Reading a network's files into checked tables.

Going through the user's files, folders and zips, and telling what each table is.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Literal

import pandas as pd

from heliomap.config.stations import FileGroup, MeasuredColumn, StationSettings
from heliomap.errors import InputError
from heliomap.files import expand
from heliomap.findings import Code
from heliomap.stations.data import SITE_COLUMNS, StationData
from heliomap.stations.layouts import TableLayout, find_layout, find_observations, has_rows, unfold
from heliomap.stations.pooling import checked_data
from heliomap.stations.providers import unfold_matrix
from heliomap.stations.qc_log import QCLog
from heliomap.stations.series import MeasuredSeries, header_taken, read_series
from heliomap.stations.sites import (
    SiteDirectory,
    SiteList,
    check_coordinates,
    find_site_list,
    merge_sites,
    read_site_table,
)
from heliomap.stations.units import configured_unit
from heliomap.tables.headers import describe, headers_on
from heliomap.tables.reading import Table, take
from heliomap.tables.sheets import (
    Sheet,
    TableSource,
    open_file,
    open_sheets,
    open_sources,
    table_files,
)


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
                if unfold_matrix(sheet) or find_observations(sheet, StationSettings()):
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


_DWD_NOTES = "Metadaten_"


@dataclass
class CollectedTables:
    """What a set of files holds."""

    series: list[MeasuredSeries] = field(default_factory=list)
    site_lists: list[SiteList] = field(default_factory=list)
    layouts: list[tuple[TableLayout, FileGroup]] = field(default_factory=list)


def collect(paths: Iterable[Path], settings: StationSettings, journal: QCLog) -> CollectedTables:
    """Read every table. A named file that holds none is an error; one in a bundle is a warning."""
    sources = [settings.completed(source) for source in settings.sources]
    for group in (settings, *sources):
        for variable, setting in group.columns:
            if isinstance(setting, MeasuredColumn):
                configured_unit(variable, setting, group)
    found, claims = CollectedTables(), _claims(sources)
    for file, source in _sources(paths):
        sheets, place = _sheets(source, journal), file.resolve()
        # The source that names a file goes before one that names its folder.
        groups = next((claims[one] for one in (place, *place.parents) if one in claims), [settings])
        for group in groups:
            shared = len(groups) > 1
            unread = [
                one for one in sheets if not _read(one, group, shared, settings, found, journal)
            ]
            if len(unread) == len(sheets) and not source.bundled:
                raise InputError(_not_recognised(source.name, sheets, group))
            for sheet in unread:
                journal.warn(
                    Code.STATION_FILE_SKIPPED,
                    f"{sheet.name}: is skipped, as no station table was recognised in it.",
                    file=sheet.name,
                )
    for group in (settings, *sources):
        _check_configured_columns(found, group, journal)
    _doubt_shared_label(found.series, settings, journal)
    return found


def collect_sites(
    paths: Sequence[Path], settings: StationSettings, journal: QCLog
) -> list[pd.DataFrame]:
    """The site lists among some files."""
    found = []
    seen: list[Sheet] = []
    for _, source in _sources(paths):
        for sheet in _sheets(source, QCLog()):
            if site_list := find_site_list(sheet, settings):
                found.append(read_site_table(site_list, settings.site_columns, journal))
            elif len(seen) < 5:
                seen.append(sheet)
    if not found:
        raise InputError(
            f"{', '.join(map(str, paths))}: no site list was recognised. {describe(seen)} Give one "
            "as stations.sites, or among the station files: a table with the columns station_id, "
            "lat and lon, and optionally name and elevation_m. Give other names, or positions, "
            'under [stations.site_columns], like lat = "...".'
        )
    return found


def holds_no_rows(layout: TableLayout, group: FileGroup) -> str:
    """The message for a table that gave nothing."""
    return (
        f"{layout.header.sheet.name}: holds no rows of radiation, sunshine or weather. "
        f"{header_taken(layout.header, group)} Or name the columns under [{group.key}.columns]."
    )


def _claims(sources: Sequence[FileGroup]) -> dict[Path, list[FileGroup]]:
    """The sources that name each file or folder. Two may take different columns of one file."""
    claims: dict[Path, list[FileGroup]] = {}
    for source in sources:
        for path in expand(source.observations or ()):
            claims.setdefault(Path(path).resolve(), []).append(source)
    return claims


def _sources(paths: Iterable[Path]) -> Iterator[tuple[Path, TableSource]]:
    bundled: dict[Path, bool] = {}
    for path in paths:
        for file in table_files(path):
            bundled[file] = file != path and bundled.get(file, True)
    for file, in_folder in bundled.items():
        for source in open_file(file, bundled=in_folder):
            if not (source.bundled and PurePath(source.name).name.startswith(_DWD_NOTES)):
                yield file, source


def _sheets(source: TableSource, journal: QCLog) -> list[Sheet]:
    try:
        return open_sheets(source)
    except InputError as error:
        if not source.bundled:
            raise
        journal.warn(Code.STATION_FILE_SKIPPED, f"{error} It is skipped.")
        return []


def _read(
    sheet: Sheet,
    group: FileGroup,
    shared: bool,
    settings: StationSettings,
    found: CollectedTables,
    journal: QCLog,
) -> bool:
    if matrix := unfold_matrix(sheet):
        layout = find_layout(matrix.header, FileGroup())
        if layout is None:
            return False
        cells = {role: matrix.cells[matrix.header.names[at]] for role, at in layout.roles.items()}
        table = Table(matrix.header, layout.roles, cells, matrix.lines)
    else:
        layout = find_observations(sheet, group)
        if site_list := _site_list_instead(sheet, layout, group, settings):
            found.site_lists.append(site_list)
            return True
        if layout is None:
            return False
        if shared and any(isinstance(one, MeasuredColumn) for _, one in group.columns):
            # The other columns may be another source's, of another station.
            named = {at: one for at, one in layout.measures.items() if one.configured}
            layout = replace(layout, measures=named)
        columns = {**layout.roles, **{str(at): at for at in layout.measures}}
        table = unfold(layout, layout.across) if layout.across else take(layout.header, columns)
    found.layouts.append((layout, group))
    if group.header_line and not layout.across and layout.is_row(layout.header.names):
        text = f"{sheet.name}: its header looks like data. {header_taken(layout.header, group)}"
        journal.warn(Code.STATION_COLUMN, f"{text} 0 stands for none.", file=sheet.name)
    stations = table.cells["station_id"].categories if "station_id" in table.cells else ()
    if not "".join(stations).isascii():
        journal.doubt_letters(sheet)
    series = read_series(table, layout, group, journal)
    if not series and layout.measures and len(table.lines) and not has_rows(layout):
        journal.warn(Code.STATION_FILE_SKIPPED, holds_no_rows(layout, group), file=sheet.name)
    found.series += series
    return True


def _site_list_instead(
    sheet: Sheet, layout: TableLayout | None, group: FileGroup, settings: StationSettings
) -> SiteList | None:
    """Positions fit any table, and a station's number can pass for a year or a count of days."""
    if layout is None:
        return find_site_list(sheet, settings)
    if not any(isinstance(one, int) for one in (group.columns.date, group.columns.year)):
        return None
    site_list = find_site_list(sheet, settings)
    dates = layout.roles.get("date", layout.roles.get("year"))
    if site_list and (not has_rows(layout) or dates == site_list.columns["station_id"]):
        return site_list if site_list.header.is_written or not has_rows(layout) else None
    return None


def _not_recognised(name: str, sheets: list[Sheet], group: FileGroup) -> str:
    seen = describe(sheets)
    if group.header_line == 0:
        seen = "With header_line = 0, columns go by position, and no row has a date in its place."
    elif group.header_line and sheets:
        header = next(headers_on(sheets[0], group.header_line), None)
        names = ", ".join(header.names)[:400] if header else "no column names"
        seen = f"Line {group.header_line}, the header_line, has: {names}."
    return (
        f"{name}: no table of observations or sites was recognised. {seen} Give its columns under "
        f'[{group.key}.columns], by name or by position, like date = "...", station_id = 1 and '
        'ghi = { column = "...", unit = "MJ/m2" }; write column = "*" if there is one for each '
        f"month or station. header_line under {group.heading} chooses the header. A site list "
        "needs station_id, lat and lon, or [stations.site_columns]."
    )


def _check_configured_columns(found: CollectedTables, group: FileGroup, journal: QCLog) -> None:
    """Each file may lack some of the named columns, but one that none has is a misspelling."""
    # Sources that take their columns over from [stations] answer for them together.
    layouts = [layout for layout, its in found.layouts if its.columns is group.columns]
    measures = [one.measure for one in found.series if one.group.columns is group.columns]
    measures += [measure for layout in layouts for measure in layout.measures.values()]
    used = {measure.variable for measure in measures if measure.configured}
    for role, setting in group.columns if layouts else ():
        name = setting.column if isinstance(setting, MeasuredColumn) else setting
        if not name or role in used or any(one.header.locate(name) for one in layouts):
            continue
        header = layouts[0].header
        message = (
            f"{group.key}.columns.{role}: no file has a column {name!r}. {header.sheet.name} has: "
            f"{', '.join(header.names)[:400]}. Correct the name, or remove the entry."
        )
        if role != "station_id":
            raise InputError(message)
        # One station a file needs no column, and the name may be that in the site list.
        if not all(one.provider or one.across or role in one.roles for one in layouts):
            journal.warn(Code.STATION_COLUMN, message)


def _doubt_shared_label(
    series: list[MeasuredSeries], settings: StationSettings, journal: QCLog
) -> None:
    """A `time_label` that was set for hourly files may not be meant for the daily ones."""

    def setter(one: MeasuredSeries) -> int:
        return id(one.group if "time_label" in one.group.model_fields_set else settings)

    hourly = {setter(one): one.layout for one in series if one.step == "interval"}
    for one in series:
        if one.moved and hourly.get(setter(one), one.layout) is not one.layout:
            name = one.layout.header.sheet.name
            journal.warn(
                Code.STATION_DATES,
                f'{name}: time_label = "{one.group.time_label}" holds for its daily values too, '
                "so they are a day off the dates written. Confirm or change that with a "
                "time_label in a [[stations.sources]] of its own.",
                file=name,
            )
