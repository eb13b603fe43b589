"""Column names reduced to what stays the same however they are typed.

Finding the line that names a table's columns, under any preamble.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol, TypeVar

from heliomap.errors import InputError
from heliomap.tables.sheets import BLANKS, GAPS, MAX_PREAMBLE_LINES, SEPARATORS, Sheet

_LETTERS = str.maketrans(
    {"ı": "i", "ø": "o", "æ": "ae", "ß": "ss", "%": " pct ", "\ufffd": "?", "º": " "}
)


@lru_cache(maxsize=8192)
def words(name: str) -> tuple[str, ...]:
    """Lower-case ASCII words: `Güneşlenme Süresi (saat)` gives guneslenme, suresi, saat.

    A `?` is kept, for it stands where an export lost a letter.
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    letters = unicodedata.normalize("NFKD", spaced.lower().translate(_LETTERS))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return tuple(re.findall(r"(?:[^\W_]|\?)+", plain))


@lru_cache(maxsize=8192)
def key(name: str) -> str:
    """The words run together, so that `Station ID` equals `station_id`."""
    return "".join(words(name))


def same_name(found: str, wanted: str) -> bool:
    """Whether two keys agree, where a `?` in the one found stands for any letter."""
    if "?" not in found or not found.strip("?"):
        return found == wanted
    return len(found) == len(wanted) and all(
        a in (b, "?") for a, b in zip(found, wanted, strict=True)
    )


def loose_identifier(identifier: str) -> str:
    """What stays of a station's identifier through a spreadsheet, or when it is retyped."""
    identifier = unicodedata.normalize("NFKC", identifier)
    # A spreadsheet's 5.01E+02 is 501, but its 1.71E+04 has lost digits.
    power = re.fullmatch(r"(\d)[.,](\d+)E\+?(\d\d?)", identifier, re.IGNORECASE)
    if power and len(power[2]) >= (places := int(power[3])):
        identifier = f"{power[1]}{power[2][:places]}.{power[2][places:]}0"
    number = re.fullmatch(r"0*(\d+?)([.,]0+)?", identifier)
    return number[1] if number else "-".join(words(identifier.lower()))


PADDING = " \t\n\xa0\u2007\u202f\u200b"
_MAX_HEADER_LENGTH = 20_000
_LINES_TO_FIRST_ROW = 300
_HEADER_ROWS = 5
"""Names, units and the like fill at most this many lines."""
_STARTS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d[^a-zA-Z]*$|\d{4}-")
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%²].*|-|h|m|ft|mm|min|saat|hours?|deg.*", re.IGNORECASE)

RowTest = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Header:
    """A line that may name a sheet's columns."""

    sheet: Sheet
    line: int
    separator: str
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    """The row of units under the names, if there is one."""
    is_written: bool = True
    """If not, the table has no header: `line` is the one above its rows, and names are made up."""

    @property
    def preamble(self) -> Sequence[str]:
        """The lines above."""
        return self.sheet.top[: max(self.line - self.is_written, 0)]

    def title(self, index: int) -> str:
        """A column's name, with its unit from the row below."""
        unit = self.units[index] if index < len(self.units) else ""
        return f"{self.names[index]} {unit}".strip()

    def find(self, aliases: Collection[str]) -> list[int]:
        """The columns that bear the first of these names to occur at all."""
        for alias in map(key, aliases):
            if found := self._positions.get(alias):
                return list(found)
            if found := [at for at, one in self._damaged if same_name(one, alias)]:
                return found
        return []

    def locate(self, column: str | int | None) -> list[int]:
        """The columns that a setting means, by a name or by a position counted from 1."""
        if isinstance(column, int):
            return [column - 1] if column <= len(self.names) else []
        return self.find([column]) if column and key(column) else []

    def first_row(self, is_row: RowTest) -> int | None:
        """The first line below whose cells pass a test. Short rows are filled up for it."""
        blank = [""] * len(self.names)
        lines = self.sheet.top[self.line : self.line + _LINES_TO_FIRST_ROW]
        for number, line in enumerate(lines, self.line + 1):
            if is_row(cells_of(self.sheet, line, self.separator) + blank):
                return number
        return None

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            positions.setdefault(key(name), []).append(index)
        return positions

    @cached_property
    def _damaged(self) -> list[tuple[int, str]]:
        return [(at, key(name)) for at, name in enumerate(self.names) if "?" in key(name)]


class HeaderMeaning(Protocol):
    """What a reader makes of a header."""

    @property
    def rank(self) -> tuple[int, ...]:
        """The higher, the more of the header is understood."""

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells are data."""


Found = TypeVar("Found", bound=HeaderMeaning)


def choose(candidates: Iterable[Header], read: Callable[[Header], Found | None]) -> Found | None:
    """What `read` makes of the header that stands over the rows, or else of the first it accepts.

    A preamble may list the columns too, so a later line that does as well takes its place.
    """
    best: tuple[Header, Found] | None = None
    first_row: int | None = None
    problem: InputError | None = None
    for header in candidates:
        if first_row and header.line >= first_row:
            break
        if best and first_row and header.line <= best[0].line + bool(best[0].units):
            continue
        try:
            found = read(header)
        except InputError as error:
            problem = problem or error
            continue
        row = header.first_row(found.is_row) if found else None
        if found and (not best or (row and (not first_row or found.rank >= best[1].rank))):
            best, first_row, problem = (header, found), row, None if row else problem
    if problem:
        raise problem
    return best[1] if best else None


def only(header: Header, found: Sequence[int]) -> int:
    """The one column among those found; two that claim the same role are the user's to settle."""
    if len(found) > 1:
        names = " and ".join(f"{header.names[at]!r} (column {at + 1})" for at in found)
        raise InputError(
            f"{header.sheet.name}, line {header.line}: {names} name the same thing. "
            "Rename or remove all but one."
        )
    return found[0]


def headers(sheet: Sheet, *, numbered: bool = False) -> Iterator[Header]:
    """Every way to read one of the first lines as two or more column names.

    With `numbered`, all but the first name may be numbers, as those of months or stations are.
    """
    data_lines = 0
    for number, line in enumerate(sheet.top[: MAX_PREAMBLE_LINES + 1], 1):
        if len(line) > _MAX_HEADER_LENGTH:
            continue
        data_lines += sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))
        if data_lines > 200:
            return
        for separator in _separators(sheet, line):
            names = cells_of(sheet, line.lstrip("#"), separator)
            # pandas gives its index no name.
            if len(names) < 2 or not any(names):
                continue
            if is_number(names[0]) if numbered else sum(map(is_number, names)) > len(names) / 2:
                continue
            below = [sheet.split(one, separator) for one in sheet.top[number : number + 5]]
            if separator in (GAPS, BLANKS) and not any(_is_data(row, names) for row in below):
                continue  # A sentence, not a header.
            yield Header(sheet, number, separator, tuple(names), _units(below))


def headers_on(sheet: Sheet, number: int) -> Iterator[Header]:
    """Every way to read a line that is known to be the header."""
    for line in sheet.top[number - 1 : number]:
        for separator in _separators(sheet, line) if len(line) <= _MAX_HEADER_LENGTH else ():
            names = cells_of(sheet, line.lstrip("#"), separator)
            below = [sheet.split(one, separator) for one in sheet.top[number : number + 1]]
            yield Header(sheet, number, separator, tuple(names), _units(below))


def headers_over_rows(sheet: Sheet, is_row: RowTest, numbers: Collection[int]) -> list[Header]:
    """For columns known by position: the lines that may head the rows, then a made-up header.

    The separator is the one that gives the most rows with a number in the columns `numbers`.
    """

    def count(cells: list[str]) -> int:
        return sum(at < len(cells) and _is_amount(cells[at]) for at in numbers)

    rows: dict[str, dict[int, list[str]]] = {}
    # Blanks go before gaps, which close as soon as a number gains a digit.
    for separator in sorted(_separators(sheet, "".join(sheet.top)), key=GAPS.__eq__):
        split = (cells_of(sheet, line, separator) for line in sheet.top)
        rows[separator] = {n: one for n, one in enumerate(split, 1) if len(one) > 1 and is_row(one)}
    if not any(rows.values()):
        return []
    separator = max(rows, key=lambda one: sum(1 + count(row) for row in rows[one].values()))
    widths = Counter(map(len, rows[separator].values()))
    usual = widths.most_common(1)[0][0]
    first = next(n for n, row in rows[separator].items() if len(row) == usual or count(row))
    # A first row with a mistyped date is a row still, and goes on record as one.
    while first > 1 and _is_numeric(cells_of(sheet, sheet.top[first - 2], separator), usual):
        first -= 1
    width = max(widths) if sheet.from_workbook else usual
    written = [
        header
        for number in range(max(first - _HEADER_ROWS, 1), first)
        for header in headers_on(sheet, number)
        if header.separator == separator or {header.separator, separator} == {GAPS, BLANKS}
        if len(header.names) in (usual, width) or len([*filter(None, header.names)]) == usual
    ]
    names = tuple(f"column {at + 1}" for at in range(width))
    return [*written, Header(sheet, first - 1, separator, names, is_written=False)]


def describe(sheets: Sequence[Sheet]) -> str:
    """A sentence on the likeliest header, for a message that says none would do."""
    found = [header for sheet in sheets for header in headers(sheet, numbered=True)]
    parted = [header for header in found if header.separator != BLANKS] or found
    if not parted:
        return (
            "It is empty." if not any(one.text.strip() for one in sheets) else "It has no header."
        )
    best = max(parted, key=lambda header: sum(map(bool, header.names)) + ("" in header.names) / 2)
    return f"Line {best.line} has: {', '.join(filter(None, best.names))[:400]}."


def cells_of(sheet: Sheet, line: str, separator: str) -> list[str]:
    """The trimmed cells of one line near a header."""
    cells = sheet.split(line[:_MAX_HEADER_LENGTH], separator)
    return [trim(cell) for cell in cells] or [""]


def trim(text: str) -> str:
    """A cell without its padding, and without what spreadsheets add to keep it text."""
    text = text.strip(PADDING)
    if not text.isprintable():
        text = " ".join(_CONTROL.sub(" ", text).split())
    if text.startswith('="') and text.endswith('"'):  # How spreadsheets protect leading zeros.
        return text[2:-1]
    return text[1:] if re.match(r"'[-=+@\d]", text) and not text.endswith("'") else text


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return bool(_STARTS_AS_NUMBER.match(cell))


def _separators(sheet: Sheet, text: str) -> list[str]:
    return ["\t"] if sheet.from_workbook else [one for one in SEPARATORS if one in text]


def _is_amount(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[\d.,]*\d", cell))


def _is_numeric(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(map(is_number, cells)) >= width / 2


def _is_data(cells: list[str], names: list[str]) -> bool:
    return len(cells) == len(names) and sum(map(is_number, cells)) >= len(cells) / 3


def _units(below: list[list[str]]) -> tuple[str, ...]:
    cells = [cell.strip(PADDING) for cell in below[0]] if below else []
    if not "".join(cells).strip("-"):
        return ()
    if any(map(is_number, cells)) or not any(map(_UNIT.fullmatch, cells)):
        return ()
    return tuple(cells) if not any(re.search(r"\d\d", cell) for cell in cells) else ()
