"""The site list: where each station stands."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliomap.arrays import Floats
from heliomap.config.stations import SiteColumns, StationSettings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.data import SITE_COLUMNS
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.layouts import STATION_EITHER, STATION_NAME, STATION_NUMBER
from heliomap.tables.cells import angle, degrees, numbers
from heliomap.tables.headers import Header, choose, headers, headers_over_rows, key, only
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
