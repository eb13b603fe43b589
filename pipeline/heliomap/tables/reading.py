"""The quick way through a long table that holds nothing but rows.

Taking the wanted columns from below a header.
"""

import io
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.tables.headers import PADDING, Header, describe, headers, is_number, only, trim
from heliomap.tables.sheets import BLANKS, GAPS, Sheet, open_sheets, open_sources

_LONG = 100_000
"""Letters. A shorter table is read as quickly row by row."""
_BLOCK = 4_000_000


def plain_columns(
    sheet: Sheet, separator: str, after: int, names: tuple[str, ...]
) -> list[tuple[Array, list[str]]] | None:
    """Each column below line `after`, as codes and the distinct cells in order of appearance.

    None wherever a row needs judgement: a quotation, a gap, a comment, a header, another width.
    """
    text = sheet.text
    if len(text) < _LONG or sheet.from_workbook or separator in (GAPS, BLANKS):
        return None
    start = 0
    for _ in range(after):
        start = text.find("\n", start) + 1 or len(text)
    if text.find('"', start) >= 0:
        return None
    codes: list[list[Array]] = [[] for _ in names]
    known: list[dict[str, int]] = [{} for _ in names]
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        if (block := _parsed(text[start:end], separator, len(names))) is None:
            return None
        for (_, cells), parts, words in zip(block.items(), codes, known, strict=True):
            own, order = pd.factorize(cells.cat.codes.to_numpy()[1:])
            shared = [
                words.setdefault(one, len(words)) for one in cells.cat.categories[order].tolist()
            ]
            parts.append(np.array(shared, np.int32)[own])
        start = end
    leads = [cell.strip() for cell in known[0]]
    if not leads or any(not lead[:1].isalnum() or lead == names[0] for lead in leads):
        return None
    return [(np.concatenate(parts), list(words)) for parts, words in zip(codes, known, strict=True)]


def _parsed(text: str, separator: str, width: int) -> pd.DataFrame | None:
    """With a first row of words, which sets the width and keeps pandas from seeing numbers."""
    data = f"{separator.join('x' * width)}\n{text}".encode(errors="replace")
    try:
        table = pd.read_csv(
            io.BytesIO(data), sep=separator, header=None, dtype="category", na_filter=False,
            skip_blank_lines=False, low_memory=False,
        )  # fmt: skip
    except ValueError:
        return None
    # The parser refuses a row that is longer than the first, so this count shows a shorter one.
    separators = np.count_nonzero(np.frombuffer(data, np.uint8) == ord(separator))
    return table if separators == len(table) * (width - 1) else None


NO_COLUMN = -1
"""The position of cells that were gathered from several columns."""
_BLOCK_CELLS = 100_000


@dataclass(frozen=True)
class Table:
    """Chosen columns as trimmed text. `tables.numbers` and `tables.times` interpret them."""

    header: Header
    columns: Mapping[str, int]
    """The position of each column, by the name that the caller gave it."""
    cells: Mapping[str, pd.Categorical]
    lines: Array
    """The line of the file that each row stands on."""
    cut_off: bool = False
    """The file ends in the middle of its last row."""

    @property
    def name(self) -> str:
        """The file, for messages."""
        return self.header.sheet.name

    def text(self, column: str) -> Array:
        """A column's cells."""
        return np.asarray(self.cells[column], dtype=object)

    def flags(self, column: str, test: Callable[[str], bool]) -> Array:
        """Which of a column's cells pass a test."""
        cells = self.cells[column]
        return np.asarray(np.array([test(text) for text in cells.categories], bool)[cells.codes])

    def place(self, column: str, row: int | np.integer[Any]) -> str:
        """File, line and column of a cell, for messages."""
        line, at = f"{self.name}, line {self.lines[row]}", self.columns[column]
        return line if at == NO_COLUMN else f"{line}, column {self.column_name(column)}"

    def column_name(self, column: str) -> str:
        """What the header calls a column, or else its position."""
        at = self.columns[column]
        if at == NO_COLUMN:
            return column
        return (self.header.names[at] if self.header.is_written else "") or str(at + 1)

    def select(self, rows: Array) -> "Table":
        """The table of some rows, given as a mask."""
        cells = {name: one[rows].remove_unused_categories() for name, one in self.cells.items()}
        cut_off = self.cut_off and bool(rows[-1])
        return Table(self.header, self.columns, cells, self.lines[rows], cut_off)


def read_table(
    path: Path, wanted: Mapping[str, Sequence[str]], optional: Collection[str] = ()
) -> Table:
    """The first table in a CSV, text or xlsx file that has the wanted columns.

    `wanted` gives each column's accepted names, in which case and punctuation do not count.
    """
    sheets = [sheet for source in open_sources(path) for sheet in open_sheets(source)]
    required = [name for name in wanted if name not in optional]
    for header in itertools.chain.from_iterable(map(headers, sheets)):
        found = {name: header.find([name, *aliases]) for name, aliases in wanted.items()}
        if all(found[name] for name in required):
            return take(header, {name: only(header, at) for name, at in found.items() if at})
    raise InputError(
        f"{path}: no line names the columns {', '.join(required)}. {describe(sheets)} "
        "Add or correct the header line."
    )


def take(header: Header, columns: Mapping[str, int]) -> Table:
    """Read columns, skipping blank lines, comments, rules and repeats of the header."""
    width = len(header.names)
    lines = [np.empty(0, np.int64)]
    codes: dict[str, list[Array]] = {name: [np.empty(0, np.int32)] for name in columns}
    known: dict[str, dict[str, int]] = {name: {} for name in columns}
    short_lines: list[int] = []
    # Text is kept once for each distinct cell, which bounds memory and the later parsing.
    after = header.line + bool(header.units)
    if plain := plain_columns(header.sheet, header.separator, after, header.names):
        lines.append(after + 1 + np.arange(len(plain[0][0])))
        for name, index in columns.items():
            codes[name].append(plain[index][0])
            known[name] = dict.fromkeys(plain[index][1], 0)
    for numbers, flat in () if plain else _blocks(header, short_lines):
        lines.append(np.array(numbers, dtype=np.int64))
        for name, index in columns.items():
            local, texts = pd.factorize(np.array(flat[index::width], dtype=object))
            shared = [known[name].setdefault(text, len(known[name])) for text in texts]
            codes[name].append(np.array(shared, dtype=np.int32)[local])
    cells = {}
    for name in columns:
        merged, texts = pd.factorize(np.array([trim(text) for text in known[name]], dtype=object))
        categories = pd.Index(texts, dtype=object)
        cells[name] = pd.Categorical.from_codes(merged[np.concatenate(codes[name])], categories)
    every = np.concatenate(lines)
    only_last_is_short = len(every) > 1 and short_lines == [every[-1]]
    cut_off = only_last_is_short and not header.sheet.text.endswith("\n")
    return Table(header, columns, cells, every, cut_off)


def _blocks(header: Header, short_lines: list[int]) -> Iterator[tuple[list[int], list[str]]]:
    """Line numbers, and the cells of those rows end to end, each row as wide as the header."""
    width, first = len(header.names), header.names[0]
    numbers: list[int] = []
    flat: list[str] = []
    for number, cells in header.sheet.rows(header.separator, header.line + bool(header.units)):
        lead = cells[0].strip() if cells else ""
        if (not lead[:1].isalnum() or lead == first) and _is_filler(header, number, cells):
            continue
        if len(cells) != width:
            _check_length(header, number, cells)
            short_lines += [number] * (len(cells) < width)
            cells = (cells + [""] * width)[:width]
        numbers.append(number)
        flat += cells
        if len(flat) > _BLOCK_CELLS:
            yield numbers, flat
            numbers, flat = [], []
    yield numbers, flat


def _is_filler(header: Header, number: int, cells: list[str]) -> bool:
    trimmed = tuple(cell.strip(PADDING) for cell in cells)
    named = tuple(map(trim, cells))
    if not "".join(trimmed).strip("-=_+:") or named == header.names or trimmed == header.units:
        return True
    if trimmed[0] and trimmed[0] == header.names[0] and set(trimmed[1:]) & {*header.names} - {""}:
        raise InputError(
            f"{header.sheet.name}, line {number}: a second header with other columns starts "
            "here. Keep each table in a file or sheet of its own."
        )
    return trimmed[0].startswith("#") and not trimmed[0][1:].isdigit()


def _check_length(header: Header, number: int, cells: list[str]) -> None:
    width, aligned = len(header.names), header.separator in (GAPS, BLANKS)
    if header.sheet.from_workbook or not any(is_number(cell.strip()) for cell in cells):
        return  # Cells of a workbook cannot slip, and a line with no number is a remark.
    if aligned or any(cell.strip(PADDING) for cell in cells[width:]):
        cure = (
            "Write NA for each missing value, or save the table as CSV"
            if aligned
            else f"Quote any value that holds {header.separator!r}, or use another separator"
        )
        raise InputError(
            f"{header.sheet.name}, line {number}: has {len(cells)} values under {width} column "
            f"names, so they cannot be told apart. {cure}."
        )
