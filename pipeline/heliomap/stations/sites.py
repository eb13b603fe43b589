"""The site list: where each station stands.

Matching what a file calls a station to the site list.

Noticing a site list whose coordinates are swapped or in the wrong notation.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.stations import SiteColumns, StationSettings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.terrain import altitude, is_land
from heliomap.stations.data import SITE_COLUMNS
from heliomap.stations.layouts import STATION_EITHER, STATION_NAME, STATION_NUMBER, TableLayout
from heliomap.stations.qc_log import QCLog
from heliomap.tables.cells import angle, degrees, numbers
from heliomap.tables.headers import (
    Header,
    choose,
    headers,
    headers_over_rows,
    key,
    loose_identifier,
    only,
)
from heliomap.tables.reading import Table, take
from heliomap.tables.sheets import Sheet

_AXES = {
    "lat": ("lat", "latitude", "enlem", "geobreite", "breite"),
    "lon": ("lon", "longitude", "long", "lng", "boylam", "geolaenge", "laenge"),
}
_DIRECTIONS = {
    "lat": ("n", "north", "degn", "degreesnorth"),
    "lon": ("e", "east", "dege", "degreeseast"),
}
_DEGREES = ("", "deg", "degree", "degrees", "dd", "decimal", "decimaldegrees", "derece", "wgs84")
_PARTS = {
    "minutes": ("min", "minute", "minutes", "dakika"),
    "seconds": ("sec", "seconds", "saniye"),
}
_HEIGHTS = (
    "elevation", "elev", "altitude", "alt", "height", "rakim", "yukseklik", "yukselti",
    "stationshoehe", "z", "hgt", "hght", "hoehe", "hohe", "hoogte", "altitud", "masl",
)  # fmt: skip
_OF_A_STATION = ("station", "stn", "sta", "st", "site")
_NAMES = (*STATION_NAME, "stn_name", "sta_name", "st_name", "nom", "nombre", "naam", "navn")
_METRES = ("m", "", "masl", "asl", "amsl", "metres", "meters", "metre")
_FOOT = 0.3048


def _spellings(names: tuple[str, ...], suffixes: tuple[str, ...]) -> list[str]:
    return [name + suffix for name in names for suffix in suffixes]


@dataclass(frozen=True)
class SiteList:
    """A header, and the position of each column of the site list under it."""

    header: Header
    columns: Mapping[str, int]

    @property
    def rank(self) -> tuple[int]:
        """How many columns are understood."""
        return (len(self.columns),)

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells give a place."""
        return _is_place(cells, self.columns["lat"], self.columns["lon"])


def find_site_list(sheet: Sheet, settings: StationSettings) -> SiteList | None:
    """The site list in a sheet."""
    lat, lon = settings.site_columns.lat, settings.site_columns.lon
    if not (isinstance(lat, int) and isinstance(lon, int)):
        return choose(headers(sheet), lambda header: _site_list(header, settings))
    over = headers_over_rows(
        sheet, lambda row: _is_place(row, lat - 1, lon - 1), (lat - 1, lon - 1)
    )
    return next(filter(None, (_site_list(header, settings) for header in over)), None)


def _is_place(cells: Sequence[str], lat: int, lon: int) -> bool:
    return max(lat, lon) < len(cells) and all(
        abs(angle(cells[at], axis)) <= 360 for axis, at in (("lat", lat), ("lon", lon))
    )


def _site_list(header: Header, settings: StationSettings) -> SiteList | None:
    given = {role: at for role, column in settings.site_columns if (at := header.locate(column))}
    found = {}
    for axis, names in _AXES.items():
        found[axis] = given.get(axis) or header.find(
            _spellings(names, _DEGREES + _DIRECTIONS[axis])
        )
        if not found[axis]:
            return None
        for part, suffixes in _PARTS.items():
            found[f"{axis}_{part}"] = header.find(_spellings(names, suffixes))
    shared = settings.columns.station_id
    numbered = (shared if isinstance(shared, str) and shared else "station_id", *STATION_NUMBER)
    identifiers = (*numbered, "id", "code", "kod", *STATION_EITHER, *_NAMES)
    found["station_id"] = given.get("station_id") or header.find(identifiers)
    if not found["station_id"]:
        return None
    named = [header.find([name]) for name in (*_NAMES, "station", "istasyon", "site")]
    found["name"] = given.get("name") or next(
        (at for at in named if at and at != found["station_id"]), []
    )
    heights = (*_HEIGHTS, *_spellings(_OF_A_STATION, _HEIGHTS))
    found["metres"] = given.get("elevation_m") or header.find(_spellings(heights, _METRES))
    found["feet"] = header.find(_spellings(heights, ("ft", "feet")))
    return SiteList(header, {role: only(header, at) for role, at in found.items() if at})


def _check_columns(site_list: SiteList, given: SiteColumns, journal: QCLog) -> None:
    header = site_list.header
    names = ", ".join(filter(None, header.names))[:400]
    for role, column in given:
        if column and not header.locate(column):
            raise InputError(
                f"stations.site_columns.{role}: {header.sheet.name} has no column {column!r}. It "
                f"has: {names}. Correct the entry, or remove it."
            )
    unread = [
        name
        for at, name in enumerate(header.names)
        if name and at not in site_list.columns.values()
    ]
    if unread and not site_list.columns.keys() & {"metres", "feet"}:
        text = (
            f"{header.sheet.name}: no column was recognised as the elevation. If it is one of "
            f'{", ".join(unread)[:300]}, write elevation_m = "..." under [stations.site_columns].'
        )
        journal.add(Code.STATION_COLUMN.note(text, file=header.sheet.name))


def read_site_table(site_list: SiteList, given: SiteColumns, journal: QCLog) -> pd.DataFrame:
    """The sites under a header, with the `file` and `line` of each."""
    header, columns = site_list.header, site_list.columns
    _check_columns(site_list, given, journal)
    table = take(header, columns)
    journal.doubt_letters(header.sheet)
    table = table.select(~_remarks(table))
    if table.cut_off:
        journal.warn(
            Code.STATION_BAD_ROW,
            f"{table.name}: its last row is short and may be cut off. Check it.",
            file=table.name,
        )
    ids = table.text("station_id")
    names = table.text("name") if "name" in columns else ids
    sites = pd.DataFrame({"station_id": ids, "name": np.where(names == "", ids, names)}, dtype=str)
    sites["lat"], sites["lon"] = _coordinate(table, "lat"), _coordinate(table, "lon")
    sites["elevation_m"] = _elevation(table)
    sites["file"], sites["line"] = table.name, table.lines
    unplaced = sites[["lat", "lon"]].isna().any(axis=1) | (sites["lat"].eq(0) & sites["lon"].eq(0))
    for site in sites[unplaced | (ids == "")].itertuples():
        reason = f"{site.station_id} has no coordinates" if site.station_id else "names no station"
        journal.reject(Code.STATION_COORDINATES, table.name, site.line, reason)
        journal.warn(
            Code.STATION_COORDINATES,
            f"{table.name}, line {site.line}: {reason}, so the site is left out.",
            file=table.name,
        )
    sites = sites[~unplaced & (ids != "")]
    _check_ranges(sites)
    return sites.assign(lon=sites["lon"].where(sites["lon"] <= 180, sites["lon"] - 360))


def merge_sites(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One row for each station, in order; a station that stands in two places is an error."""
    if not parts:
        kinds = dict.fromkeys(SITE_COLUMNS, float) | {"station_id": str, "name": str}
        return pd.DataFrame(columns=[*SITE_COLUMNS, "file", "line"]).astype(kinds)
    sites = pd.concat(parts, ignore_index=True)
    first = sites.groupby("station_id")[["lat", "lon", "file", "line"]].transform("first")
    moved = (sites[["lat", "lon"]] - first[["lat", "lon"]]).abs().max(axis=1) > 1e-3
    for at, site in sites[moved].iterrows():
        raise InputError(
            f"{site['file']}, line {site['line']}: station {site['station_id']} has other "
            f"coordinates than in {first.at[at, 'file']}, line {first.at[at, 'line']}. "
            "Keep one row, or give the moved station its own identifier."
        )
    return sites.groupby("station_id", as_index=False).first()


def _remarks(table: Table) -> np.ndarray:
    """Rows such as "Source: ..." or "Total", whose coordinate cells hold no digit."""
    has_digit = np.zeros(len(table.lines), dtype=bool)
    for axis in _AXES:
        has_digit |= np.array([bool(re.search(r"\d", cell)) for cell in table.text(axis)], bool)
    filled = sum((table.text(name) != "").astype(int) for name in table.cells)
    totals = [
        key(cell) in ("total", "toplam", "mean", "average") for cell in table.text("station_id")
    ]
    below = np.cumsum(has_digit[::-1])[::-1] == 0
    return np.asarray((~has_digit & (filled <= 1) & below) | np.array(totals, dtype=bool))


def _coordinate(table: Table, axis: str) -> Floats:
    values = degrees(table, axis, axis)
    for part, per_degree in (("minutes", 60), ("seconds", 3600)):
        if (column := f"{axis}_{part}") in table.cells:
            extra = np.nan_to_num(numbers(table, column, 0, 60))
            for row in np.flatnonzero((extra < 0) | (extra >= 60)):
                raise InputError(
                    f"{table.place(column, row)}: {part} run from 0 to 59. Correct it."
                )
            values = values + np.copysign(extra / per_degree, values)
    return values


def _elevation(table: Table) -> Floats:
    for column in ("metres", "feet"):
        if column in table.cells:
            in_feet = key(table.header.title(table.columns[column])).endswith(("ft", "feet"))
            unit, factor = ("ft", _FOOT) if in_feet else ("m", 1.0)
            # -99 is a missing code far more often than a height.
            heights = numbers(table, column, -98, 9000 / factor, unit.__eq__) * factor
            for row in np.flatnonzero((heights < -450) | (heights > 9000)):
                raise InputError(
                    f"{table.place(column, row)}: no station stands at {heights[row]:g} m. "
                    "Give metres above sea level, or leave the cell empty."
                )
            return heights
    return np.full(len(table.lines), np.nan)


def _check_ranges(sites: pd.DataFrame) -> None:
    outside = (sites["lat"].abs() > 90) | ~sites["lon"].between(-180, 360)
    for site in sites[outside].itertuples():
        swapped = abs(site.lon) <= 90 and abs(site.lat) <= 180
        cure = "They seem swapped; exchange them." if swapped else "Give them in degrees."
        raise InputError(
            f"{site.file}, line {site.line}: latitude {site.lat:g} and longitude {site.lon:g} of "
            f"{site.station_id} are not on Earth. {cure}"
        )


class SiteDirectory:
    """Finds a site by its identifier, however a spreadsheet has changed it, or by its name."""

    def __init__(self, sites: pd.DataFrame) -> None:
        self.ids: list[str] = list(sites["station_id"])
        self._exact = set(self.ids)
        self._loose: dict[str, list[str]] = defaultdict(list)
        self._named: dict[str, list[str]] = defaultdict(list)
        for station, name in zip(self.ids, sites["name"], strict=True):
            self._loose[loose_identifier(station)].append(station)
            self._named[key(name)].append(station)

    def find(self, text: str) -> str | None:
        """The site's own identifier, if exactly one site answers to `text`."""
        if text in self._exact:
            return text
        found = self._loose.get(loose_identifier(text)) or self._named.get(key(text), [])
        return found[0] if len(found) == 1 else None

    def find_within(self, text: str) -> str | None:
        """As `find`, for a text such as `Ovacik (501)` that may hold more than the one name."""
        for candidates in ([text], _parts(text)):
            if len(found := set(filter(None, map(self.find, candidates)))) == 1:
                return found.pop()
        return None

    def owner(self, layout: TableLayout, *, or_only_site: bool) -> str:
        """The station of a table with no station column: from its sheet's or file's name.

        Failing that it may be the only site, or else the name itself stands as the identifier.
        """
        path, _, sheet = layout.header.sheet.name.partition(" [")
        is_sheet = sheet.endswith("]")
        stem = PurePath(path if is_sheet else layout.header.sheet.name).stem
        pattern = layout.provider.station_in_name if layout.provider else None
        numbered = re.search(pattern, stem, re.IGNORECASE) if pattern else None
        names = [sheet[:-1]] * is_sheet + [numbered[1] if numbered else stem]
        if found := next(filter(None, map(self.find_within, names)), None):
            return found
        if or_only_site and len(self.ids) == 1 and not (numbered and self.ids[0].isdigit()):
            return self.ids[0]
        return names[0]


def _parts(name: str) -> list[str]:
    """Runs of up to three words of a file name, but for numbers that may be part of a date."""
    parts = re.findall(r"[^\W_]+", name)
    runs = ["-".join(parts[at : at + n]) for n in (1, 2, 3) for at in range(len(parts) - n + 1)]
    return [run for run in runs if not re.fullmatch(r"\d{1,2}|(19|20)\d\d", run)]


_COAST_DEG = 0.4
_TERRAIN_MISFIT_M = 250


def check_coordinates(sites: pd.DataFrame, journal: QCLog) -> None:
    """Tell of a fault that the whole list shares."""
    if not sites.empty:
        _check_against_the_sea(sites, journal)
        _check_against_the_terrain(sites, journal)
        _check_notation(sites, journal)


def _near_land(lat: Floats, lon: Floats) -> Array:
    steps = np.linspace(-_COAST_DEG, _COAST_DEG, 5)
    around = np.broadcast_arrays(lat[:, None, None] + steps[:, None], lon[:, None, None] + steps)
    return np.asarray(is_land(*around).any(axis=(1, 2)))


def _check_against_the_sea(sites: pd.DataFrame, journal: QCLog) -> None:
    lat, lon = sites["lat"].to_numpy(), sites["lon"].to_numpy()
    if np.abs(lon).max() > 90 or _near_land(lat, lon).mean() > 0.2:
        return
    if _near_land(lon, lat).mean() < 0.8:
        return
    message = (
        f"{sites['file'].iloc[0]}: the sites lie on the open sea, and on land if latitude and "
        "longitude are swapped. Exchange the two column names."
    )
    if len(sites) >= 3 and sites["elevation_m"].fillna(0).median() > 10:
        raise InputError(message)
    journal.warn(Code.STATION_COORDINATES, message)


def _check_against_the_terrain(sites: pd.DataFrame, journal: QCLog) -> None:
    """A swapped Turkish network lies on land still, in Syria and Iraq, but at other heights."""
    lat, lon, height = sites[["lat", "lon", "elevation_m"]].dropna().to_numpy().T
    if len(height) < 3 or np.abs(lon).max() > 90:
        return
    stated = np.median(np.abs(altitude(lat, lon) - height))
    if stated > _TERRAIN_MISFIT_M and np.median(np.abs(altitude(lon, lat) - height)) < stated / 3:
        journal.warn(
            Code.STATION_COORDINATES,
            f"{sites['file'].iloc[0]}: the elevations are some {stated:.0f} m off the terrain, and "
            "fit it if latitude and longitude are swapped. Check the two column names.",
        )


def _check_notation(sites: pd.DataFrame, journal: QCLog) -> None:
    fractions = np.unique(np.round(np.abs(sites[["lat", "lon"]].to_numpy()) % 1, 6))
    # By chance, 20 different decimal fractions all lie below 0.6 once in 27,000 lists.
    if len(fractions) >= 20 and fractions.max() < 0.6:
        journal.warn(
            Code.STATION_COORDINATES,
            f"{sites['file'].iloc[0]}: no coordinate has a fraction of .60 or more, so 39.57 may "
            "stand for 39°57'. If it does, write it that way, or in decimal degrees.",
        )
