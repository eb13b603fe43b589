"""The files behind a path: itself, those in a folder, or the members of a zip.

Text files and worksheets as numbered rows of text cells.
"""

import csv
import datetime
import gzip
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from heliomap.errors import InputError
from heliomap.tables.decoding import decode

MAX_FILE_BYTES = 500_000_000
MAX_ZIP_BYTES = 2_000_000_000
MAX_MEMBERS = 10_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".zip")
_UTF8_NAME_FLAG = 0x800
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)


@dataclass(frozen=True)
class TableSource:
    """The bytes of one file that may hold a table."""

    name: str
    data: bytes = field(repr=False)
    bundled: bool = False
    """Found inside a folder or zip, rather than named by the user."""


def open_sources(path: Path) -> Iterator[TableSource]:
    """Each table at `path`, in name order."""
    for file in table_files(path):
        yield from open_file(file, bundled=file != path)


def open_file(file: Path, *, bundled: bool) -> Iterator[TableSource]:
    """A file, or each table that is packed in it."""
    return _unpack(TableSource(str(file), _read(file), bundled))


def table_files(path: Path) -> list[Path]:
    """The file itself, or those in a folder that may hold tables."""
    if not path.is_dir():
        return [path]
    files: list[Path] = []
    for file in path.rglob("*"):
        if _may_be_table(file.relative_to(path).as_posix()) and file.is_file():
            files.append(file)
        if len(files) > MAX_MEMBERS:
            raise InputError(
                f"{path}: holds over {MAX_MEMBERS:,} tables, the limit for one folder. "
                "Name the files that are meant."
            )
    return sorted(files)


def check_expansion(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse an archive past the limits, before anything is unpacked."""
    # zipfile never returns more than a member's declared size, so the directory can be trusted.
    sizes = [member.file_size for member in archive.infolist()]
    if len(sizes) > MAX_MEMBERS or sum(sizes) > MAX_ZIP_BYTES:
        raise InputError(
            f"{name}: unpacks to {len(sizes):,} files and {sum(sizes) / 1e6:,.0f} MB; the limits "
            f"are {MAX_MEMBERS:,} files and {MAX_ZIP_BYTES / 1e6:,.0f} MB. Split it."
        )
    _check_size(max(sizes, default=0), f"{name} (unpacked)")


def _check_size(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name}: is over {MAX_FILE_BYTES / 1e6:,.0f} MB, the limit for one table. "
            "Split it by year or by station."
        )


def _read(path: Path) -> bytes:
    try:
        _check_size(path.stat().st_size, str(path))
        with path.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)  # A pipe states no size.
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    _check_size(len(data), str(path))
    return data


def _may_be_table(name: str) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in PurePosixPath(name).parts)
    return not hidden and name.lower().endswith(_SUFFIXES)


def _unpack(source: TableSource) -> Iterator[TableSource]:
    try:
        if source.data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(source.data)).read(MAX_FILE_BYTES + 1)
            _check_size(len(data), f"{source.name} (unpacked)")
            yield TableSource(source.name, data, source.bundled)
        elif source.data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from _members(source)
        else:
            yield source
    except _ZIP_ERRORS as error:
        raise InputError(
            f"{source.name}: cannot be unpacked ({error}). Copy or save it again, "
            "without a password."
        ) from None


def _members(source: TableSource) -> Iterator[TableSource]:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        check_expansion(archive, source.name)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield source  # A workbook is a zip too.
            return
        for member in sorted(archive.infolist(), key=lambda one: one.filename):
            if _may_be_table(name := _member_name(member)):
                yield TableSource(f"{source.name}/{name}", archive.read(member), bundled=True)


def _member_name(member: zipfile.ZipInfo) -> str:
    if member.flag_bits & _UTF8_NAME_FLAG:
        return member.filename
    try:
        raw = member.filename.encode("cp437")
    except UnicodeEncodeError:
        return member.filename
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp857", "replace")  # Turkish Windows; it shares cp437's usual letters.


GAPS, BLANKS = "  ", " "
"""Columns parted by two or more blanks, or by any."""
SEPARATORS = ("\t", ";", "|", ",", GAPS, BLANKS)
MAX_PREAMBLE_LINES = 1000
MAX_CELLS = 20_000_000
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BLOCK_LETTERS = 100_000

Row = tuple[int, list[str]]
"""A line number, counted from 1, and the cells on that line."""


@dataclass(frozen=True)
class Sheet:
    """A text file, or one worksheet written out as tab-separated text."""

    name: str
    text: str = field(repr=False)
    from_workbook: bool = False
    doubtful_letters: bool = False

    @cached_property
    def top(self) -> list[str]:
        """The lines in which a header and its first rows are looked for."""
        return list(itertools.islice(self.lines(), MAX_PREAMBLE_LINES + 10))

    def lines(self) -> Iterator[str]:
        """The lines, with their ends."""
        start = 0
        while start < len(self.text):  # In blocks, since StringIO takes four bytes a letter.
            end = self.text.find("\n", start + _BLOCK_LETTERS) + 1 or len(self.text)
            yield from io.StringIO(self.text[start:end])
            start = end

    def rows(self, separator: str, after: int = 0) -> Iterator[Row]:
        """The rows below line `after`."""
        lines = self.lines()
        for _ in range(after):
            next(lines, None)
        if self.from_workbook or separator in (GAPS, BLANKS):
            for number, line in enumerate(lines, after + 1):
                yield number, self.split(line, separator)
            return
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        start = after + 1
        try:
            for cells in reader:
                end = after + reader.line_num
                if end > start and any(_swallows_rows(cell, separator, cells) for cell in cells):
                    raise csv.Error
                yield start, cells
                start = end + 1
        except csv.Error:
            raise InputError(
                f'{self.name}, line {start}: a quotation mark (") is never closed. Remove it.'
            ) from None

    def split(self, line: str, separator: str) -> list[str]:
        """The cells of one line."""
        if self.from_workbook:
            return line.rstrip("\n").split("\t")
        if separator == GAPS:
            return re.split(r"\s{2,}|\t", line.strip())
        if separator == BLANKS:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def open_sheets(source: TableSource) -> list[Sheet]:
    """The one sheet of a text file, or the visible sheets of a workbook."""
    if source.data.startswith(_OLD_EXCEL):
        raise InputError(
            f"{source.name}: is an old (.xls) or password-protected workbook. "
            "Save it as xlsx or CSV, without a password."
        )
    if source.data.startswith(b"PK\x03\x04"):
        return _worksheets(source)
    text, doubtful = decode(source.data, source.name)
    return [Sheet(source.name, text, doubtful_letters=doubtful)]


def _swallows_rows(cell: str, separator: str, row: list[str]) -> bool:
    return "\n" in cell and cell.count(separator) >= max(len(row) - 1, 2)


def _worksheets(source: TableSource) -> list[Sheet]:
    import openpyxl

    try:
        check_expansion(zipfile.ZipFile(io.BytesIO(source.data)), source.name)
        with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
            texts = {
                sheet.title: _as_text(sheet, source.name)
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets out whatever its zip and XML parsers raise.
        raise InputError(
            f"{source.name}: is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    filled = {title: text for title, text in texts.items() if text.strip()}
    return [
        _sheet(source.name if len(filled) == 1 else f"{source.name} [{title}]", text)
        for title, text in filled.items()
    ]


def _sheet(name: str, text: str) -> Sheet:
    # A CSV file opened with the wrong separator is saved with whole lines in its first column.
    return Sheet(name, text, from_workbook="\t" in text)


def _as_text(sheet: Any, name: str) -> str:
    sheet.reset_dimensions()  # Some writers state a size of one cell.
    lines, cell_count = [], 0
    for row in sheet.iter_rows():
        cell_count += len(row) or 1
        if cell_count > MAX_CELLS:
            raise InputError(
                f"{name}: a sheet has over {MAX_CELLS:,} cells, the limit. Save it as CSV."
            )
        lines.append("\t".join(map(_cell_text, row)).rstrip("\t") + "\n")
    return unicodedata.normalize("NFC", "".join(lines))


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # A spreadsheet keeps times as fractions of a day, which fall a hair short.
        stamp = (value + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
        return stamp if "h" in cell.number_format.lower() else stamp.removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split())
    if "%" in cell.number_format and '"' not in cell.number_format:
        return f"{value * 100:.12g}%"
    if re.fullmatch("00+", cell.number_format) and value == int(value):
        return str(int(value)).zfill(len(cell.number_format))
    text = f"{value:.15g}"
    # A true number is never ambiguous, so keep 1.234 from looking like a thousand.
    return text + "0" if text[-4:-3] == "." and "e" not in text else text
