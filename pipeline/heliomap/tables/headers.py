"""Finding the line that names a table's columns, and comparing names however they are typed.

Neither the header's line nor the separator is known beforehand, and a preamble may stand above the
table. So `find_headers` offers every plausible `Header`, the caller says what it understands of
each, and `choose_header` picks the best. Lines count from 1, and column positions from 0.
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

PADDING = " \t\n\xa0\u2007\u202f\u200b"
"""The white space around a cell, with no-break and zero-width spaces."""

_MAX_HEADER_LENGTH = 20_000
"""A line with more characters is no header."""
_MAX_DATA_LINES = 200
"""The search for a header ends after this many lines that have more digits than letters."""
_MAX_LINES_TO_FIRST_ROW = 300
"""The first row must stand within this many lines below its header."""
_MAX_HEADER_LINES = 5
"""Names, units and the like fill at most this many lines."""

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[^a-zA-Z]*$|\d{4}-")
_CONTROL_CODE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]")
"""A terminal's colour code, or a control character."""
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%²].*|-|h|m|ft|mm|min|saat|hours?|deg.*", re.IGNORECASE)

RowTest = Callable[[Sequence[str]], bool]
"""A function that tells whether the cells of a line are a row of data."""


@dataclass(frozen=True)
class Header:
    """A line that may name a sheet's columns, split at one separator."""

    sheet: Sheet
    line: int
    separator: str
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    """The row of units under the names, if there is one."""
    is_written: bool = True
    """False if the table has no header. Then `line` is above its rows, and `names` are made up."""

    @property
    def preamble(self) -> Sequence[str]:
        """The lines above the table."""
        return self.sheet.first_lines[: max(self.line - self.is_written, 0)]

    @property
    def last_line(self) -> int:
        """The line of the units if there are any, and otherwise the line of the names."""
        return self.line + bool(self.units)

    def title(self, index: int) -> str:
        """Return a column's name, with its unit from the row below."""
        unit = self.units[index] if index < len(self.units) else ""
        return f"{self.names[index]} {unit}".strip()

    def find(self, aliases: Collection[str]) -> list[int]:
        """Return the positions of the columns that have the first of these names that occurs."""
        for alias in map(name_key, aliases):
            if positions := self._positions.get(alias):
                return list(positions)
            if positions := [index for index, name in self._damaged_keys if same_name(name, alias)]:
                return positions
        return []

    def locate(self, column: str | int | None) -> list[int]:
        """Return the positions that a setting means, by a name or by a number counted from 1."""
        if isinstance(column, int):
            return [column - 1] if column <= len(self.names) else []
        return self.find([column]) if column and name_key(column) else []

    def first_row(self, is_row: RowTest) -> int | None:
        """Return the number of the first line below that passes a test, if one is near.

        Empty cells are added to each line, so the test may look at any column.
        """
        blank = [""] * len(self.names)
        lines = self.sheet.first_lines[self.line : self.line + _MAX_LINES_TO_FIRST_ROW]
        for number, line in enumerate(lines, self.line + 1):
            if is_row(split_line(self.sheet, line, self.separator) + blank):
                return number
        return None

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        """The positions of the columns, by the key of their name."""
        positions: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            positions.setdefault(name_key(name), []).append(index)
        return positions

    @cached_property
    def _damaged_keys(self) -> list[tuple[int, str]]:
        """The position and the key of each name in which an export has lost a letter."""
        return [
            (index, name_key(name))
            for index, name in enumerate(self.names)
            if "?" in name_key(name)
        ]


# Candidates for the header


def find_headers(sheet: Sheet, *, numbered: bool = False) -> Iterator[Header]:
    """Yield every way to read one of the first lines as two or more column names.

    At most half of the names may be numbers. With `numbered`, all but the first may be numbers,
    as the names of months or stations are.
    """
    data_lines = 0
    for number, line in enumerate(sheet.first_lines[: MAX_PREAMBLE_LINES + 1], 1):
        if len(line) > _MAX_HEADER_LENGTH:
            continue
        data_lines += sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))
        if data_lines > _MAX_DATA_LINES:
            return
        for separator in _separators(sheet, line):
            names = split_line(sheet, line.lstrip("#"), separator)
            # Some names may be empty: pandas gives its index no name.
            if len(names) < 2 or not any(names):
                continue
            tested = names[:1] if numbered else names
            if sum(map(looks_numeric, tested)) > len(tested) / 2:
                continue  # The line is a row of data.
            next_lines = sheet.first_lines[number : number + 5]
            below = [sheet.split(text, separator) for text in next_lines]
            # Any sentence can be split at its blanks, so such a header needs rows that fit it.
            needs_rows = separator in (GAPS, BLANKS)
            if not needs_rows or any(_is_numeric_row(row, len(names), 1 / 3) for row in below):
                yield Header(sheet, number, separator, tuple(names), _units(below))


def headers_on(sheet: Sheet, number: int) -> Iterator[Header]:
    """Yield every way to split the line `number`, which is known to be the header."""
    lines = sheet.first_lines[number - 1 : number + 1]
    if not lines or len(lines[0]) > _MAX_HEADER_LENGTH:
        return
    for separator in _separators(sheet, lines[0]):
        names = split_line(sheet, lines[0].lstrip("#"), separator)
        below = [sheet.split(text, separator) for text in lines[1:]]
        yield Header(sheet, number, separator, tuple(names), _units(below))


def headers_over_rows(sheet: Sheet, is_row: RowTest, numeric: Collection[int]) -> list[Header]:
    """List the candidates for a table whose columns the settings give by position.

    The rows are found first, by `is_row`. The separator is the one that gives the most rows, and
    the most numbers at the positions `numeric`. The result holds the lines just above the rows
    that have their width, and last a made-up header. It is empty if there are no rows.
    """

    def score(row: list[str]) -> int:
        """Give one point for the row, and one for each number in the right place."""
        return 1 + sum(index < len(row) and _is_amount(row[index]) for index in numeric)

    def rows_with(separator: str) -> dict[int, list[str]]:
        lines = enumerate((split_line(sheet, line, separator) for line in sheet.first_lines), 1)
        return {number: row for number, row in lines if len(row) > 1 and is_row(row)}

    # GAPS comes last and so loses a tie, because a gap closes as soon as a number gains a digit.
    separators = sorted(_separators(sheet, "".join(sheet.first_lines)), key=GAPS.__eq__)
    splits = {separator: rows_with(separator) for separator in separators}
    if not any(splits.values()):
        return []
    separator = max(splits, key=lambda mark: sum(map(score, splits[mark].values())))
    rows = splits[separator]
    widths = Counter(map(len, rows.values()))
    usual = widths.most_common(1)[0][0]
    first = next(number for number, row in rows.items() if len(row) == usual or score(row) > 1)
    # A first row with a mistyped date is still a row, and must be reported as one.
    while first > 1 and _is_numeric_row(
        split_line(sheet, sheet.first_lines[first - 2], separator), usual
    ):
        first -= 1
    width = max(widths) if sheet.from_workbook else usual
    written = [
        header
        for number in range(max(first - _MAX_HEADER_LINES, 1), first)
        for header in headers_on(sheet, number)
        if header.separator == separator or {header.separator, separator} == {GAPS, BLANKS}
        if len(header.names) in (usual, width) or sum(map(bool, header.names)) == usual
    ]
    names = tuple(f"column {index + 1}" for index in range(width))
    return [*written, Header(sheet, first - 1, separator, names, is_written=False)]


def _separators(sheet: Sheet, text: str) -> list[str]:
    """List the separators that are worth trying on some text of a sheet."""
    return ["\t"] if sheet.from_workbook else [mark for mark in SEPARATORS if mark in text]


def _is_numeric_row(cells: list[str], width: int, share: float = 1 / 2) -> bool:
    """Tell whether a row has this width, and numbers in at least this share of its cells."""
    return len(cells) == width and sum(map(looks_numeric, cells)) >= share * width


def _units(below: list[list[str]]) -> tuple[str, ...]:
    """Return the first of the rows below a header if it holds units, and otherwise nothing."""
    cells = tuple(cell.strip(PADDING) for cell in below[0]) if below else ()
    is_rule = not "".join(cells).strip("-")
    has_numbers = any(looks_numeric(cell) or re.search(r"\d\d", cell) for cell in cells)
    if is_rule or has_numbers:
        return ()
    return cells if any(map(_UNIT.fullmatch, cells)) else ()


# The choice among the candidates


class HeaderMeaning(Protocol):
    """What a reader understands of a header, such as the layout of a station file."""

    @property
    def rank(self) -> tuple[int, ...]:
        """A score that is higher where more of the header is understood."""

    def is_row(self, cells: Sequence[str]) -> bool:
        """Tell whether these cells are a row of data."""


Meaning = TypeVar("Meaning", bound=HeaderMeaning)


def choose_header(
    options: Iterable[Header], read: Callable[[Header], Meaning | None]
) -> Meaning | None:
    """Return what `read` makes of the header above the rows, or else of the first that it accepts.

    A preamble may list the columns too. So a later candidate replaces an earlier one if it has
    rows and ranks at least as high. The search ends at the first row.

    `read` returns None for a line that it does not understand. If it raises an InputError, that
    error is raised at the end, unless a later candidate with rows is chosen.
    """
    best: Meaning | None = None
    best_last_line = 0
    first_row: int | None = None
    problem: InputError | None = None
    for header in options:
        if first_row and header.line >= first_row:
            break
        if first_row and header.line <= best_last_line:
            continue
        try:
            meaning = read(header)
        except InputError as error:
            problem = problem or error
            continue
        if not meaning:
            continue
        row = header.first_row(meaning.is_row)
        if row and (not best or not first_row or meaning.rank >= best.rank):
            best, best_last_line, first_row = meaning, header.last_line, row
            problem = None
        best = best or meaning
    if problem:
        raise problem
    return best


def single_column(header: Header, positions: Sequence[int]) -> int:
    """Return the single position, or raise an InputError if several columns claim one role."""
    if len(positions) > 1:
        names = [f"{header.names[index]!r} (column {index + 1})" for index in positions]
        raise InputError(
            f"{header.sheet.name}, line {header.line}: {' and '.join(names)} name the same thing. "
            "Rename or remove all but one."
        )
    return positions[0]


def describe_sheets(sheets: Sequence[Sheet]) -> str:
    """Quote the likeliest header in a sentence, for a message that says that none was usable."""
    candidates = [header for sheet in sheets for header in find_headers(sheet, numbered=True)]
    if not candidates:
        has_text = any(sheet.text.strip() for sheet in sheets)
        return "It has no header." if has_text else "It is empty."
    likely = [header for header in candidates if header.separator != BLANKS] or candidates
    # The most names win. An unnamed column, such as the index of pandas, settles a tie.
    best = max(likely, key=lambda header: (sum(map(bool, header.names)), "" in header.names))
    return f"Line {best.line} has: {', '.join(filter(None, best.names))[:400]}."


# Single cells


def split_line(sheet: Sheet, line: str, separator: str) -> list[str]:
    """Split a line near a header into trimmed cells. There is always at least one."""
    return [trim(cell) for cell in sheet.split(line[:_MAX_HEADER_LENGTH], separator)] or [""]


def trim(text: str) -> str:
    """Remove a cell's padding and control codes, and what spreadsheets add to keep it text."""
    text = text.strip(PADDING)
    if not text.isprintable():
        text = " ".join(_CONTROL_CODE.sub(" ", text).split())
    if text.startswith('="') and text.endswith('"'):  # How spreadsheets protect leading zeros.
        return text[2:-1]
    return text[1:] if re.match(r"'[-=+@\d]", text) and not text.endswith("'") else text


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell looks like a number, a date or a time."""
    return bool(_NUMERIC.match(cell))


def _is_amount(cell: str) -> bool:
    """Tell whether a cell holds only digits, points and commas, perhaps after a sign."""
    return bool(re.fullmatch(r"[-+−]?[\d.,]*\d", cell))


# Names, however they are typed

_RESPELLINGS = str.maketrans(
    {"ı": "i", "ø": "o", "æ": "ae", "ß": "ss", "%": " pct ", "\ufffd": "?", "º": " "}
)
"""The characters that removing accents does not simplify in the right way."""


@lru_cache(maxsize=8192)
def name_words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words without accents.

    `Güneşlenme Süresi (saat)` gives guneslenme, suresi, saat, and `stationId` gives station, id.
    A `?` is kept, because it stands where an export has lost a letter.
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    letters = unicodedata.normalize("NFKD", spaced.lower().translate(_RESPELLINGS))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return tuple(re.findall(r"(?:[^\W_]|\?)+", plain))


@lru_cache(maxsize=8192)
def name_key(name: str) -> str:
    """Join the words of a name, so that `Station ID` and `station_id` give the same key."""
    return "".join(name_words(name))


def same_name(written: str, wanted: str) -> bool:
    """Tell whether two keys agree. A `?` in `written` stands for any letter, unless all are `?`."""
    if "?" not in written or not written.strip("?"):
        return written == wanted
    pairs = zip(written, wanted, strict=True)
    return len(written) == len(wanted) and all(letter in (other, "?") for letter, other in pairs)


def loose_identifier(identifier: str) -> str:
    """Reduce a station's identifier to what survives a spreadsheet, or being typed again.

    `00501`, `501.0` and `5.01E+02` all give `501`, and `De Bilt` gives `de-bilt`.
    """
    identifier = unicodedata.normalize("NFKC", identifier)
    if scientific := re.fullmatch(r"(\d)[.,](\d+)E\+?(\d\d?)", identifier, re.IGNORECASE):
        first, decimals, places = scientific[1], scientific[2], int(scientific[3])
        if len(decimals) >= places:  # Otherwise digits are lost, as in 1.71E+04.
            identifier = f"{first}{decimals[:places]}.{decimals[places:]}0"
    number = re.fullmatch(r"0*(\d+?)([.,]0+)?", identifier)
    return number[1] if number else "-".join(name_words(identifier.lower()))
