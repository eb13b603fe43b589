"""A fast writer for CSV files of millions of rows.

The station tables are written whole every night, and they can cover decades. This module writes
the same text as `csv_text`, but about as fast as a file is copied.

It owes its speed to two things. A `TextColumn` formats each distinct text only once. And the
Numba kernels handle text in *words*: a word is a uint64 that holds up to eight characters, with
the first character in the lowest byte and zeros after the last one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.files import atomic_write
from heliomap.physics.compiled import kernel
from heliomap.tables.writing import cell_text

_BLOCK_ROWS = 8192
"""Rows formatted at a time, so that their cells and their text stay in the processor's cache."""
_LONGEST_NUMBER = 20
"""[characters] The room that the text buffer keeps for a number."""
_FLOAT, _INTEGER = -1, -2
"""The kinds of numeric columns. The kind of a text column is the index of its first text."""


@dataclass(frozen=True)
class TextColumn:
    """A column of text that holds each distinct cell once, like a pandas categorical."""

    texts: Sequence[bytes]
    """The distinct cells, quoted and encoded as they appear in the file."""
    codes: Array | int = 0
    """Each row's index into `texts`, or one index for all rows."""

    @classmethod
    def of(cls, texts: Iterable[str], codes: Array | int = 0) -> Self:
        """Make a column from plain strings. Without `codes`, every row has the first text."""
        return cls([cell_text(text).encode() for text in texts], codes)


Column = TextColumn | Array | None
"""An array holds numbers or booleans. None stands for a column of empty cells."""


@dataclass(frozen=True)
class CsvRows:
    """Columns of equal length, and a mask of the rows to write."""

    columns: Sequence[Column]
    wanted: Array


def write_csv(path: Path, names: Sequence[str], parts: Iterable[CsvRows]) -> None:
    """Replace `path` with a header of column names, followed by the rows of each part."""
    write_csv_text(path, names, (block for part in parts for block in _format_blocks(part)))


def write_csv_text(
    path: Path, names: Sequence[str], texts: Iterable[bytes | bytearray | memoryview]
) -> None:
    """Replace `path` with a header of column names, followed by rows that are already text."""
    with atomic_write(path) as temporary, temporary.open("wb") as stream:
        stream.write(",".join(names).encode() + b"\n")
        stream.writelines(texts)


def format_rows(columns: Sequence[Column], length: int) -> bytes:
    """Format all `length` rows of the columns as CSV, without a header."""
    return b"".join(map(bytes, _format_blocks(CsvRows(columns, np.full(length, True)))))


def _format_blocks(rows: CsvRows) -> Iterable[memoryview]:
    """Yield the text of the rows in blocks. Each block overwrites the memory of the one before."""
    texts: list[bytes] = []
    sources, kinds = [], []
    row_width = 0
    for column in _merge_constant_columns(rows.columns):
        if isinstance(column, TextColumn):
            sources.append(np.broadcast_to(column.codes, rows.wanted.shape))
            kinds.append(len(texts))
            texts += column.texts
            row_width += 1 + max(map(len, column.texts), default=0)
        else:
            sources.append(column)
            kinds.append(_FLOAT if column.dtype.kind == "f" else _INTEGER)
            row_width += 1 + _LONGEST_NUMBER
    lengths = np.array([len(text) for text in texts], np.uint64)
    words_per_text = (max(map(len, texts), default=0) + 7) // 8 or 1
    words = np.array(texts, f"S{8 * words_per_text}").view("<u8").reshape(-1, words_per_text)
    cells = np.empty((len(sources), _BLOCK_ROWS))
    buffer = np.empty(_BLOCK_ROWS * row_width + 8, np.uint8)
    # With a stride of one byte, a word can be written at any position of the buffer.
    out: Array = np.ndarray(len(buffer) - 7, "<u8", buffer.data, strides=(1,))
    for start in range(0, len(rows.wanted), _BLOCK_ROWS):
        wanted = rows.wanted[start : start + _BLOCK_ROWS].copy()
        for column_cells, source in zip(cells, sources, strict=True):
            column_cells[: len(wanted)] = source[start : start + _BLOCK_ROWS]
        yield buffer[: _write_rows(cells, wanted, np.array(kinds), words, lengths, out)].data


def _merge_constant_columns(columns: Sequence[Column]) -> list[TextColumn | Array]:
    """Append each column with only one text to the text column before it, to save work per row.

    Empty columns and booleans become text columns first.
    """
    merged: list[TextColumn | Array] = []
    for column in columns:
        if column is None:
            column = TextColumn([b""])
        elif isinstance(column, np.ndarray) and column.dtype == bool:
            column = TextColumn([b"false", b"true"], column)
        constant = column.texts if isinstance(column, TextColumn) else ()
        last = merged[-1] if merged else None
        if isinstance(last, TextColumn) and len(constant) == 1:
            merged[-1] = TextColumn([text + b"," + constant[0] for text in last.texts], last.codes)
        else:
            merged.append(column)
    return merged


def _as_words(texts: Iterable[str]) -> Array:
    """Pack each text of up to eight characters into a word."""
    return np.array(list(texts), "S8").view("<u8").astype(np.uint64)


_ZERO, _POINT, _MINUS, _COMMA, _NEWLINE = b"0.-,\n"
_EMPTY, _INFINITY, _DIGIT_VALUE_MASK = _as_words(["", "inf", "\x0f" * 8])
_FOUR_DIGITS = _as_words(f"{number:04}" for number in range(10_000))
_LEADING_ZEROS = _as_words(["", "0.", "0.0", "0.00", "0.000"])
"""What precedes the digits of a number below 1. The index is minus its power of ten."""
_EXPONENTS = _as_words(f"e{power:+03}" for power in (*range(310), *range(-310, 0)))
"""The index is the power of ten. A negative index counts from the end, as usual."""
_POWERS = np.array([float(f"1e{power}") for power in range(309)])
_SMALLEST = 1e-300
"""A smaller value is written as 0, because scaling it to seven digits could overflow."""

# Numba makes a float of a uint64 plus a signed integer, so these constants are unsigned.
_ONE = np.uint64(1)
_BYTE = np.uint64(8)


@kernel
def _write_rows(
    cells: Floats, wanted: Array, kinds: Array, words: Array, lengths: Array, out: Array
) -> int:
    """Write the wanted rows into `out`, and return the number of bytes written.

    `cells` is (column, row) and holds numbers, or the codes of a text column. `words` is
    (text, word), and `lengths` is each text's length in bytes. `out[i]` is the word that starts
    at byte i of the buffer. A word may reach beyond the end of its cell; the next write then
    overwrites the excess.
    """
    position = np.uint64(0)
    for row in range(len(wanted)):
        if not wanted[row]:
            continue
        for column in range(len(kinds)):
            value, kind = cells[column, row], kinds[column]
            if kind >= 0:
                text = np.uint64(kind + int(value))
                for index in range(np.int64(lengths[text] + np.uint64(7)) // 8):
                    out[position + np.uint64(8 * index)] = words[text, index]
                position += lengths[text]
            elif not np.isnan(value):
                # The digits overwrite the minus sign unless the value is negative.
                out[position] = _MINUS
                position += np.uint64(np.signbit(value))
                for word in _format_number(abs(value), kind == _INTEGER):
                    out[position] = word
                    position += _word_length(word)
            out[position] = _COMMA
            position += _ONE
        out[position - _ONE] = _NEWLINE
    return int(position)


@kernel
def _format_number(value: float, is_integer: bool) -> tuple[np.uint64, np.uint64]:
    """Format a value that is not negative as two words: an integer in full, a float as `.7g`."""
    if np.isinf(value):
        return _INFINITY, _EMPTY
    if is_integer or value < _SMALLEST:
        high, low = divmod(int(value), 10**8)
        if high:
            return _strip_leading_zeros(_eight_digits(high)), _eight_digits(low)
        return _strip_leading_zeros(_eight_digits(low)), _EMPTY
    significand, exponent = _round_to_seven_digits(value)
    digits = _eight_digits(significand) >> _BYTE
    if -4 <= exponent < 0:
        return _LEADING_ZEROS[-exponent], _strip_trailing_zeros(digits)
    fixed_point = 0 <= exponent < 7
    bits_before_point = np.uint64(8 * (exponent + 1 if fixed_point else 1))
    fraction = _strip_trailing_zeros(digits >> bits_before_point)
    word = digits & ((_ONE << bits_before_point) - _ONE)
    if fraction:
        word |= (fraction << _BYTE | np.uint64(_POINT)) << bits_before_point
    return word, _EMPTY if fixed_point else _EXPONENTS[exponent]


@kernel
def _eight_digits(number: int) -> np.uint64:
    """Format a number below 10**8 as a word, with leading zeros."""
    high, low = divmod(np.uint32(number), np.uint32(10_000))
    return np.uint64(_FOUR_DIGITS[high] | _FOUR_DIGITS[low] << np.uint64(32))


@kernel
def _strip_leading_zeros(digits: np.uint64) -> np.uint64:
    """Remove the leading zeros from a word of digits, but keep at least one digit."""
    while digits >> _BYTE and digits & np.uint64(255) == _ZERO:
        digits >>= _BYTE
    return digits


@kernel
def _strip_trailing_zeros(digits: np.uint64) -> np.uint64:
    """Remove the trailing zeros from a word of up to seven digits."""
    bits = _BYTE * _word_length(digits & _DIGIT_VALUE_MASK)
    return np.uint64(digits & ((_ONE << bits) - _ONE))


@kernel
def _word_length(word: np.uint64) -> np.uint64:
    """Count a word's bytes up to the last one that is not zero."""
    count = 0
    for byte in range(8):
        count += int(word >> np.uint64(8 * byte) != 0)
    return np.uint64(count)


@kernel
def _round_to_seven_digits(value: float) -> tuple[int, int]:
    """Return the seven leading digits as an integer, and the power of ten of the first digit.

    For values from 1e-16 to 1e7, a value near a tie is rounded exactly as Python rounds it.
    """
    exponent = int(value >= 10) if 1 <= value < 100 else int(np.floor(np.log10(value)))
    scaled = value * _POWERS[6 - exponent] if exponent <= 6 else value / _POWERS[exponent - 6]
    digits = np.rint(scaled)
    if abs(scaled - digits) == 0.5 and exponent <= 6:
        # The multiplication may have rounded its result onto the tie. The exact error of the
        # product (a + b) (c + d) shows on which side the true result lies (Dekker 1971).
        a, b = _split_float(value)
        c, d = _split_float(_POWERS[6 - exponent])
        error = a * c - scaled + a * d + b * c + b * d
        if error != 0:
            digits = scaled + np.copysign(0.5, error)
    if digits >= 1e7:
        return 10**6, exponent + 1
    return int(digits), exponent


@kernel
def _split_float(value: float) -> tuple[float, float]:
    """Split a float into a high and a low part, both so short that their products are exact."""
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high
