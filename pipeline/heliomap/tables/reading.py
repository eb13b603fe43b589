"""Reading the columns below a header, as text.

`read_table` finds the header by the names of its columns. `read_columns` starts from a header that
the caller has chosen. Both give a `Table`, whose cells `heliomap.tables.cells` can then interpret.

There are two ways through the rows, with the same result. A long table that holds nothing but rows
goes through the parser of pandas. Any other table is read row by row, so that comments, repeated
headers and rows of the wrong width can be judged. Both ways keep each distinct text of a column
once, and a code for each row. That bounds the memory, and the work of parsing the cells later.
"""

import io
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.errors import InputError
from heliomap.tables.headers import (
    PADDING,
    Header,
    describe_sheets,
    find_headers,
    looks_numeric,
    single_column,
    trim,
)
from heliomap.tables.sheets import BLANKS, GAPS, Sheet, open_sheets, open_sources, text_blocks

NO_COLUMN = -1
"""The position of cells that were gathered from several columns."""

_LONG_TABLE_CHARACTERS = 100_000
"""A shorter table is read as quickly row by row as by pandas."""
_BLOCK_CHARACTERS = 4_000_000
"""How much text pandas parses at once."""
_BLOCK_CELLS = 100_000
"""How many cells are collected row by row before they are turned into codes."""


@dataclass(frozen=True)
class Table:
    """The chosen columns of a table, as trimmed text, under the names that the caller gave them."""

    header: Header
    columns: Mapping[str, int]
    """The position of each column in the file, counted from 0, or `NO_COLUMN`."""
    cells: Mapping[str, pd.Categorical]
    lines: Array
    """The line of the file on which each row stands."""
    cut_off: bool = False
    """Whether the file ends in the middle of its last row."""

    @property
    def name(self) -> str:
        """The file's name, for messages."""
        return self.header.sheet.name

    def text(self, column: str) -> Array:
        """Return a column's cells as an array of strings."""
        return np.asarray(self.cells[column], dtype=object)

    def rows_where(self, column: str, test: Callable[[str], bool]) -> Array:
        """Return a mask of the rows whose cell in a column passes a test."""
        cells = self.cells[column]
        return np.asarray(np.array([test(text) for text in cells.categories], bool)[cells.codes])

    def place(self, column: str, row: int | np.integer[Any]) -> str:
        """Name the file, the line and the column of a cell, for messages."""
        line = f"{self.name}, line {self.lines[row]}"
        if self.columns[column] == NO_COLUMN:
            return line
        return f"{line}, column {self.column_name(column)}"

    def column_name(self, column: str) -> str:
        """Return what the header calls a column, or else its number counted from 1."""
        position = self.columns[column]
        if position == NO_COLUMN:
            return column
        name = self.header.names[position] if self.header.is_written else ""
        return name or str(position + 1)

    def select(self, rows: Array) -> "Table":
        """Return a table of the rows that a mask selects."""
        cells = {name: self.cells[name][rows].remove_unused_categories() for name in self.cells}
        cut_off = self.cut_off and bool(rows[-1])
        return Table(self.header, self.columns, cells, self.lines[rows], cut_off)


def read_table(
    path: Path, wanted: Mapping[str, Sequence[str]], optional: Collection[str] = ()
) -> Table:
    """Read the first table in a CSV, text or xlsx file that has the wanted columns.

    `wanted` maps each column's name to the other names that a header may give it. Case and
    punctuation do not count. The columns named in `optional` may be absent.
    """
    sheets = [sheet for source in open_sources(path) for sheet in open_sheets(source)]
    required = [name for name in wanted if name not in optional]
    for header in itertools.chain.from_iterable(map(find_headers, sheets)):
        matches = {name: header.find([name, *aliases]) for name, aliases in wanted.items()}
        if all(matches[name] for name in required):
            columns = {
                name: single_column(header, matches[name]) for name in wanted if matches[name]
            }
            return read_columns(header, columns)
    raise InputError(
        f"{path}: no line names the columns {', '.join(required)}. {describe_sheets(sheets)} "
        "Add or correct the header line."
    )


def read_columns(header: Header, columns: Mapping[str, int]) -> Table:
    """Read the columns at some positions below a header.

    Blank lines, comments, ruled lines and repeats of the header are skipped.
    """
    if plain := _plain_columns(header.sheet, header.separator, header.last_line, header.names):
        cells = {name: plain[position].trimmed() for name, position in columns.items()}
        lines = header.last_line + 1 + np.arange(len(plain[0].codes()))
        return Table(header, columns, cells, lines)

    width = len(header.names)
    coded = {name: _CodedColumn() for name in columns}
    line_blocks = []
    short_lines: list[int] = []
    for numbers, block in _row_blocks(header, short_lines):
        line_blocks.append(np.array(numbers, dtype=np.int64))
        for name, position in columns.items():
            coded[name].extend(*pd.factorize(np.array(block[position::width], dtype=object)))
    lines = np.concatenate(line_blocks)
    only_last_is_short = len(lines) > 1 and short_lines == [lines[-1]]
    cut_off = only_last_is_short and not header.sheet.text.endswith("\n")
    return Table(header, columns, {name: coded[name].trimmed() for name in columns}, lines, cut_off)


class _CodedColumn:
    """A column that grows block by block, and keeps each distinct text once."""

    def __init__(self) -> None:
        self.texts: dict[str, int] = {}
        """The code of each distinct text, in the order of first appearance."""
        self._blocks: list[Array] = []

    def extend(self, codes: Array, texts: Iterable[str]) -> None:
        """Add a block of cells, given as positions in the block's distinct `texts`."""
        column_codes = [self.texts.setdefault(text, len(self.texts)) for text in texts]
        self._blocks.append(np.array(column_codes, dtype=np.int32)[codes])

    def codes(self) -> Array:
        """Return the code of each row."""
        return np.concatenate(self._blocks)

    def trimmed(self) -> pd.Categorical:
        """Return the trimmed cells. Texts that are equal after trimming become one category."""
        merged, texts = pd.factorize(np.array([trim(text) for text in self.texts], dtype=object))
        return pd.Categorical.from_codes(merged[self.codes()], pd.Index(texts, dtype=object))


# The quick way, through pandas


def _plain_columns(
    sheet: Sheet, separator: str, after: int, names: tuple[str, ...]
) -> list[_CodedColumn] | None:
    """Read all columns below line `after` quickly, if the table is long and holds only rows.

    Return None if any line needs judgement: a quotation, a blank line, a comment, a repeated
    header, or a row of another width.
    """
    text = sheet.text
    is_delimited = not sheet.from_workbook and separator not in (GAPS, BLANKS)
    if len(text) < _LONG_TABLE_CHARACTERS or not is_delimited:
        return None
    start = 0
    for _ in range(after):
        start = text.find("\n", start) + 1 or len(text)
    if text.find('"', start) >= 0:
        return None
    columns = [_CodedColumn() for _ in names]
    for block in text_blocks(text, start, _BLOCK_CHARACTERS):
        if (frame := _parse_block(block, separator, len(names))) is None:
            return None
        for column, (_, cells) in zip(columns, frame.items(), strict=True):
            # Drop the added first row, and number the texts in the order in which they appear.
            codes, order = pd.factorize(cells.cat.codes.to_numpy()[1:])
            column.extend(codes, cells.cat.categories[order].tolist())
    first_cells = [cell.strip() for cell in columns[0].texts]
    if not first_cells or any(not cell[:1].isalnum() or cell == names[0] for cell in first_cells):
        return None
    return columns


def _parse_block(text: str, separator: str, width: int) -> pd.DataFrame | None:
    """Parse lines into categorical columns, or return None if a line has another width.

    The result starts with an added row of letters. That row sets the width, and keeps pandas from
    converting a column to numbers.
    """
    data = f"{separator.join('x' * width)}\n{text}".encode(errors="replace")
    try:
        frame = pd.read_csv(
            io.BytesIO(data), sep=separator, header=None, dtype="category", na_filter=False,
            skip_blank_lines=False, low_memory=False,
        )  # fmt: skip
    except ValueError:
        return None
    # The parser refuses a row that is longer than the first, and this count reveals a shorter one.
    separator_count = np.count_nonzero(np.frombuffer(data, np.uint8) == ord(separator))
    return frame if separator_count == len(frame) * (width - 1) else None


# The careful way, row by row


def _row_blocks(header: Header, short_lines: list[int]) -> Iterator[tuple[list[int], list[str]]]:
    """Yield one or more blocks of rows: their line numbers, and their cells in one flat list.

    Each row is cut or filled up to the header's width. The numbers of the lines that had too few
    cells are added to `short_lines`.
    """
    width = len(header.names)
    first_name = header.names[0]
    numbers: list[int] = []
    block: list[str] = []
    for number, cells in header.sheet.rows(header.separator, header.last_line):
        first_cell = cells[0].strip() if cells else ""
        # The first cell is a quick test that spares most rows the full one.
        may_be_filler = not first_cell[:1].isalnum() or first_cell == first_name
        if may_be_filler and _is_filler(header, number, cells):
            continue
        if len(cells) != width:
            _check_width(header, number, cells)
            if len(cells) < width:
                short_lines.append(number)
            cells = (cells + [""] * width)[:width]
        numbers.append(number)
        block += cells
        if len(block) > _BLOCK_CELLS:
            yield numbers, block
            numbers, block = [], []
    yield numbers, block


def _is_filler(header: Header, number: int, cells: list[str]) -> bool:
    """Tell whether a line is blank, ruled, a comment, or a repeat of the names or the units.

    Raise an InputError if the line is the header of another table.
    """
    stripped = tuple(cell.strip(PADDING) for cell in cells)
    repeats_header = tuple(map(trim, cells)) == header.names or stripped == header.units
    if repeats_header or not "".join(stripped).strip("-=_+:"):
        return True
    first, *others = stripped
    starts_like_header = first and first == header.names[0]
    if starts_like_header and any(cell and cell in header.names for cell in others):
        raise InputError(
            f"{header.sheet.name}, line {number}: a second header with other columns starts "
            "here. Keep each table in a file or sheet of its own."
        )
    return first.startswith("#") and not first[1:].isdigit()  # "#12" may identify a station.


def _check_width(header: Header, number: int, cells: list[str]) -> None:
    """Refuse a row of another width than the header if its values may be in the wrong columns."""
    if header.sheet.from_workbook or not any(looks_numeric(cell.strip()) for cell in cells):
        return  # The cells of a workbook cannot shift, and a line with no number is a remark.
    width = len(header.names)
    if header.separator in (GAPS, BLANKS):
        remedy = "Write NA for each missing value, or save the table as CSV"
    elif any(cell.strip(PADDING) for cell in cells[width:]):
        remedy = f"Quote any value that holds {header.separator!r}, or use another separator"
    else:
        return
    raise InputError(
        f"{header.sheet.name}, line {number}: has {len(cells)} values under {width} column "
        f"names, so they cannot be told apart. {remedy}."
    )
