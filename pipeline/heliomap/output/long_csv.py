"""CSV files of millions of rows: the text of `csv_text`, made about as fast as a file is copied.

A station table is written whole on every night of decades, so its cost must stay that of a copy.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.files import replacing
from heliomap.physics.compiled import kernel
from heliomap.tables.writing import cell_text

_ROWS = 8192
"""At a time, so that their cells and their text stay in the processor's cache."""
_FLOAT, _INTEGER = -1, -2
_LONGEST_NUMBER = 20
_POWERS = np.array([float(f"1e{power}") for power in range(309)])
_SMALLEST = 1e-300
"""Anything less is written as 0."""
_ZERO, _POINT, _MINUS, _COMMA, _NEWLINE = b"0.-,\n"


def _packed(texts: Iterable[str]) -> Array:
    """Each text as one number, with its first letter in the lowest byte."""
    return np.array(list(texts), "S8").view("<u8").astype(np.uint64)


_QUADS = _packed(f"{number:04}" for number in range(10_000))
_LEADING = _packed(["", "0.", "0.0", "0.00", "0.000"])
_EXPONENTS = _packed(f"e{power:+03}" for power in (*range(310), *range(-310, 0)))
_NOTHING, _INFINITY, _LOW_NIBBLES = _packed(["", "inf", "\x0f" * 8])
_BYTE = np.uint64(8)


@dataclass(frozen=True)
class TextColumn:
    """A column of text, with each distinct cell given once."""

    texts: Sequence[bytes]
    codes: Array | int = 0

    @classmethod
    def of(cls, texts: Iterable[str], codes: Array | int = 0) -> "TextColumn":
        """Without `codes`, every row has the first text."""
        return cls([cell_text(text).encode() for text in texts], codes)


Column = TextColumn | Array | None
"""An array holds numbers or truths. None is an empty column."""


@dataclass(frozen=True)
class CsvRows:
    """Columns of one length, and which of their rows are written."""

    columns: Sequence[Column]
    wanted: Array


def write_csv(path: Path, names: Sequence[str], parts: Iterable[CsvRows]) -> None:
    """Replace `path` with a header and the rows of each part."""
    write_texts(path, names, (text for part in parts for text in row_texts(part)))


def write_texts(
    path: Path, names: Sequence[str], texts: Iterable[bytes | bytearray | memoryview]
) -> None:
    """Replace `path` with a header and rows that are text already."""
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.write(",".join(names).encode() + b"\n")
        stream.writelines(texts)


def whole_text(columns: Sequence[Column], length: int) -> bytes:
    """Every row of some columns."""
    return b"".join(map(bytes, row_texts(CsvRows(columns, np.full(length, True)))))


def row_texts(part: CsvRows) -> Iterable[memoryview]:
    """The text in pieces, each of which is overwritten by the next."""
    words: list[bytes] = []
    sources, kinds, width = [], [], 0
    for column in _joined(part.columns):
        if isinstance(column, TextColumn):
            sources.append(np.broadcast_to(column.codes, part.wanted.shape))
            kinds.append(len(words))
            words += column.texts
            width += 1 + max(map(len, column.texts), default=0)
        else:
            sources.append(column)
            kinds.append(_FLOAT if column.dtype.kind == "f" else _INTEGER)
            width += 1 + _LONGEST_NUMBER
    lengths = np.array([len(word) for word in words], np.uint64)
    pieces = -(-max(map(len, words), default=0) // 8) or 1
    packed = np.array(words, f"S{8 * pieces}").view("<u8").reshape(-1, pieces)
    cells, text = np.empty((len(sources), _ROWS)), np.empty(_ROWS * width + 8, np.uint8)
    eights: Array = np.ndarray(len(text) - 7, "<u8", text.data, strides=(1,))
    for start in range(0, len(part.wanted), _ROWS):
        wanted = part.wanted[start : start + _ROWS].copy()
        for own, source in zip(cells, sources, strict=True):
            own[: len(wanted)] = source[start : start + _ROWS]
        yield text[: _write_rows(cells, wanted, np.array(kinds), packed, lengths, eights)].data


def _joined(columns: Sequence[Column]) -> list[TextColumn | Array]:
    """Text that is the same in every row becomes part of the words before it."""
    joined: list[TextColumn | Array] = []
    for column in columns:
        own = TextColumn([b""]) if column is None else column
        if isinstance(own, np.ndarray) and own.dtype == bool:
            own = TextColumn([b"false", b"true"], own)
        last = joined[-1] if joined else None
        if isinstance(last, TextColumn) and isinstance(own, TextColumn) and len(own.texts) == 1:
            joined[-1] = TextColumn([text + b"," + own.texts[0] for text in last.texts], last.codes)
        else:
            joined.append(own)
    return joined


@kernel
def _write_rows(
    cells: Floats, wanted: Array, kinds: Array, words: Array, lengths: Array, eights: Array
) -> int:
    """A column's kind is that of a number, or the position of its first word.

    `eights` is the text, seen as the eight letters from each position on. What is written beyond
    a cell's end is overwritten by the next.
    """
    at, one = np.uint64(0), np.uint64(1)
    for row in range(len(wanted)):
        if not wanted[row]:
            continue
        for column in range(len(kinds)):
            value, kind = cells[column, row], kinds[column]
            if kind >= 0:
                word = np.uint64(kind + int(value))
                for piece in range(np.int64(lengths[word] + np.uint64(7)) // 8):
                    eights[at + np.uint64(8 * piece)] = words[word, piece]
                at += lengths[word]
            elif not np.isnan(value):
                eights[at] = _MINUS
                at += np.uint64(np.signbit(value))
                for letters in _pieces(abs(value), kind == _INTEGER):
                    eights[at] = letters
                    at += _length(letters)
            eights[at] = _COMMA
            at += one
        eights[at - one] = _NEWLINE
    return int(at)


@kernel
def _pieces(value: float, whole_number: bool) -> tuple[np.uint64, np.uint64]:
    """The text of `.7g`, in two pieces of up to eight letters, the first in the lowest byte."""
    if np.isinf(value):
        return _INFINITY, _NOTHING
    if whole_number or value < _SMALLEST:
        high, low = divmod(int(value), 10**8)
        if high:
            return _stripped(_eight_digits(high)), _eight_digits(low)
        return _stripped(_eight_digits(low)), _NOTHING
    digits, exponent = _seven_digits(value)
    letters = _eight_digits(digits) >> _BYTE
    if -4 <= exponent < 0:
        return _LEADING[-exponent], _trimmed(letters)
    whole = exponent + 1 if 0 <= exponent < 7 else 1
    bits = np.uint64(8 * whole)
    fraction = _trimmed(letters >> bits)
    number = letters & ((np.uint64(1) << bits) - np.uint64(1))
    if fraction:
        number |= (fraction << _BYTE | np.uint64(_POINT)) << bits
    return number, _NOTHING if 0 <= exponent < 7 else _EXPONENTS[exponent]


@kernel
def _eight_digits(number: int) -> np.uint64:
    high, low = divmod(np.uint32(number), np.uint32(10_000))
    return np.uint64(_QUADS[high] | _QUADS[low] << np.uint64(32))


@kernel
def _stripped(letters: np.uint64) -> np.uint64:
    """Without leading zeros."""
    while letters >> _BYTE and letters & np.uint64(255) == _ZERO:
        letters >>= _BYTE
    return letters


@kernel
def _trimmed(letters: np.uint64) -> np.uint64:
    """Up to seven digits, without trailing zeros."""
    bits = _BYTE * _length(letters & _LOW_NIBBLES)
    return np.uint64(letters & ((np.uint64(1) << bits) - np.uint64(1)))


@kernel
def _length(letters: np.uint64) -> np.uint64:
    count = 0
    for byte in range(8):
        count += int(letters >> np.uint64(8 * byte) != 0)
    return np.uint64(count)


@kernel
def _seven_digits(value: float) -> tuple[int, int]:
    """The leading digits, and the power of ten of the first. From 1e-16 to 1e7, ties are exact."""
    exponent = int(value >= 10) if 1 <= value < 100 else int(np.floor(np.log10(value)))
    scaled = value * _POWERS[6 - exponent] if exponent <= 6 else value / _POWERS[exponent - 6]
    digits = np.rint(scaled)
    if abs(scaled - digits) == 0.5 and exponent <= 6:
        # The product may have been rounded onto the half. Its exact error (Dekker 1971) tells.
        a, b = _halves(value)
        c, d = _halves(_POWERS[6 - exponent])
        error = a * c - scaled + a * d + b * c + b * d
        if error != 0:
            digits = scaled + np.copysign(0.5, error)
    if digits >= 1e7:
        return 10**6, exponent + 1
    return int(digits), exponent


@kernel
def _halves(value: float) -> tuple[float, float]:
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high
