"""Layouts whose column names are codes, with the units from each provider's own legend.

What is peculiar to exports of the Turkish State Meteorological Service (MGM).
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from heliomap.errors import InputError
from heliomap.stations.variables import title_words
from heliomap.tables.cells import month_number
from heliomap.tables.headers import Header, key, same_name
from heliomap.tables.reading import Table
from heliomap.tables.sheets import Sheet


@dataclass(frozen=True)
class Provider:
    """One provider's layout."""

    signature: tuple[str, ...]
    """Column names that mark the layout. The first provider to match is taken."""
    columns: Mapping[str, tuple[str, str]]
    """Variable and unit, by column name."""
    time_zone: str | None = None
    earlier_zone: tuple[str, str] | None = None
    """A date, and the time zone that was used before it."""
    trace: float | None = None
    """The code for "more than none, less than can be written", which is read as 0."""
    station_in_name: str | None = None
    """A pattern that finds the station's number in the file name."""


PROVIDERS = {
    "KNMI": Provider(
        signature=("STN", "YYYYMMDD"),
        columns={
            "Q": ("ghi", "J/cm2"),
            "SQ": ("sunshine", "0.1 h"),
            "TN": ("tmin", "0.1 C"),
            "TX": ("tmax", "0.1 C"),
            "TG": ("tmean", "0.1 C"),
            "T": ("tmean", "0.1 C"),
            "UG": ("humidity", "%"),
            "U": ("humidity", "%"),
            "FG": ("wind", "0.1 m/s"),
            "FH": ("wind", "0.1 m/s"),
            "RH": ("precipitation", "0.1 mm"),
            "N": ("cloud_cover", "oktas"),
        },
        time_zone="UTC",
        trace=-1,
    ),
    "DWD, ten minutes": Provider(
        signature=("STATIONS_ID", "MESS_DATUM", "GS_10"),
        columns={"GS_10": ("ghi", "J/cm2"), "SD_10": ("sunshine", "h")},
        time_zone="UTC",
        earlier_zone=("2000-01-01", "+01:00"),
    ),
    "DWD": Provider(
        signature=("STATIONS_ID", "MESS_DATUM"),
        columns={
            "FG_STRAHL": ("ghi", "J/cm2"),
            "FG_LBERG": ("ghi", "J/cm2"),
            "SD_STRAHL": ("sunshine", "h"),
            "SDK": ("sunshine", "h"),
            "SD_LBERG": ("sunshine", "min"),
            "SD_SO": ("sunshine", "min"),
            "TNK": ("tmin", "C"),
            "TXK": ("tmax", "C"),
            "TMK": ("tmean", "C"),
            "TT_TU": ("tmean", "C"),
            "UPM": ("humidity", "%"),
            "RF_TU": ("humidity", "%"),
            "FM": ("wind", "m/s"),
            "F": ("wind", "m/s"),
            "RSK": ("precipitation", "mm"),
        },
        time_zone="UTC",
    ),
    "Met Éireann": Provider(
        signature=("date", "maxtp", "mintp"),
        columns={
            "glorad": ("ghi", "J/cm2"),
            "sun": ("sunshine", "h"),
            "mintp": ("tmin", "C"),
            "maxtp": ("tmax", "C"),
            "wdsp": ("wind", "knots"),
            "rain": ("precipitation", "mm"),
        },
        station_in_name=r"dly(\d+)",
    ),
    "sirad": Provider(
        signature=("DAY", "SUNSHINE", "RAD_MEA"),
        columns={
            "RAD_MEA": ("ghi", "MJ/m2"),
            "SUNSHINE": ("sunshine", "h"),
            "TEMP_MIN": ("tmin", "C"),
            "TEMP_MAX": ("tmax", "C"),
            "WIND_10": ("wind", "m/s"),
        },
    ),
}


_UNSTATED_UNITS = {
    "gunluk toplam global guneslenme siddeti aylik ortalamasi": "cal/cm2",
    "gunluk toplam guneslenme suresi aylik ortalamasi": "h",
    "toplam guneslenme suresi": "h",
}
_BLOCK = re.compile(r"Y.l\s*:\s*(\d{4})\s.*?stasyon Ad.\s*/\s*No\s*:.*/\s*(\d+)", re.IGNORECASE)
_MATRIX_COLUMNS = ("Istasyon_No", "YIL", "AY", "GUN", "variable", "value")


def is_export(header: Header) -> bool:
    """Whether a header is that of MGM's monthly, daily or hourly table."""
    return all(header.find([name]) for name in ("Istasyon_No", "YIL", "AY"))


def file_title(name: str) -> str:
    """`Günlük Güneşlenme Süresi (saat)` from `<order>-Günlük Güneşlenme Süresi (saat) .txt`."""
    stem = re.sub(r"\s*\.\w+( \[.*\])?$", "", PurePath(name).name)
    return re.sub(r"^(\w*\d\w*\s*-\s*)+", "", stem)


def customary_unit(title: str) -> str | None:
    """The unit of the columns whose names do not state one."""
    return _UNSTATED_UNITS.get(" ".join(title_words(title)))


def unfold_matrix(sheet: Sheet) -> Table | None:
    """The day-by-month blocks of a sheet as a long table; None if it has no such block."""
    if not _BLOCK.search(sheet.text[:20_000]):
        return None
    separator = max("\t;|,", key=lambda one: sheet.text.count(one) / (12 if one == "," else 1))
    found = list(_matrix_cells(sheet, separator))
    if not found:
        raise InputError(
            f"{sheet.name}: starts like an MGM table of days by months, but has no Gün/Ay row "
            "with days below it. Use the file as MGM sent it."
        )
    lines, *columns = zip(*found, strict=True)
    return Table(
        Header(sheet, 0, separator, _MATRIX_COLUMNS),
        {name: index for index, name in enumerate(_MATRIX_COLUMNS)},
        {name: pd.Categorical(one) for name, one in zip(_MATRIX_COLUMNS, columns, strict=True)},
        np.array(lines),
    )


def _matrix_cells(sheet: Sheet, separator: str) -> Iterator[tuple[int | str, ...]]:
    year = station = title = ""
    months: dict[int, str] = {}
    day_column = 0
    for line, row in sheet.rows(separator):
        cells = [cell.strip() for cell in row]
        corner = [at for at, cell in enumerate(cells) if "/" in cell and _is_corner(cell)]
        if block := _BLOCK.search(" ".join(cells)):
            year, station, title, months = block[1], block[2], "", {}
        elif corner and (months or not year):
            raise InputError(
                f"{sheet.name}, line {line}: this block has no heading like "
                "'Yıl: 2024  İstasyon Adı/No: NAME/17130' above it. Restore the heading."
            )
        elif corner:
            day_column = corner[0]
            labels = {at: str(month_number(cell) or cell) for at, cell in enumerate(cells)}
            months = {at: label for at, label in labels.items() if label.isdigit()}
        elif not months:
            title = title or " ".join(filter(None, cells))
        elif len(cells) > day_column and cells[day_column].isdigit():
            for at, month in months.items():
                if at < len(cells) and cells[at]:
                    yield line, station, year, month, cells[day_column], title, cells[at]


def _is_corner(cell: str) -> bool:
    return same_name(key(cell), "gunay")
