"""From a path to lines of text.

A path names a file, a folder or a zip. `open_sources` gives the bytes of each file in it that may
hold a table. `open_sheets` turns these bytes into `Sheet` objects: one for a text file, and one for
each worksheet of a workbook. Later steps therefore see only text.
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
from heliomap.file_names import readable
from heliomap.tables.decoding import decode

# These limits keep a wrong path, or a small archive of huge files, from filling the memory.
MAX_FILE_BYTES = 500_000_000
"""The size of one file, after unpacking."""
MAX_ZIP_BYTES = 2_000_000_000
"""The size of all files in a zip, after unpacking."""
MAX_MEMBERS = 10_000
"""The number of files in a zip, or of tables in a folder."""
MAX_CELLS = 20_000_000
"""The number of cells in a worksheet."""
MAX_PREAMBLE_LINES = 1000
"""The number of lines above a header."""

GAPS = "  "
"""The separator of columns that stand two or more blanks, or a tab, apart."""
BLANKS = " "
"""The separator of columns that stand any number of blanks apart."""
SEPARATORS = ("\t", ";", "|", ",", GAPS, BLANKS)
"""All separators, in the order in which they are tried."""

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".zip")
# A file's format is recognised by its first bytes.
_GZIP_START = b"\x1f\x8b"
_ZIP_START, _EMPTY_ZIP_START = b"PK\x03\x04", b"PK\x05\x06"
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"

_UTF8_NAME_FLAG = 0x800
"""The bit by which a zip says that a member's name is in UTF-8."""
_BLOCK_CHARACTERS = 100_000
"""Text is split into lines in blocks of this size, as StringIO takes four bytes a character."""


@dataclass(frozen=True)
class TableSource:
    """The unpacked bytes of one file that may hold a table."""

    name: str
    """The file's path for messages, such as `order.zip/daily.csv`."""
    data: bytes = field(repr=False)
    bundled: bool = False
    """Whether the file was found inside a folder or zip, rather than named by the user."""


@dataclass(frozen=True)
class Sheet:
    """A text file, or one worksheet written out as tab-separated text."""

    name: str
    """The file's path for messages, with the worksheet's title if the workbook has several."""
    text: str = field(repr=False)
    from_workbook: bool = False
    """Whether the text was made from a worksheet's columns, so that tabs alone separate cells."""
    doubtful_letters: bool = False
    """Whether the letters outside ASCII may have been decoded wrongly."""

    @cached_property
    def first_lines(self) -> list[str]:
        """The first lines, in which a header and its first rows are looked for."""
        return list(itertools.islice(self.lines(), MAX_PREAMBLE_LINES + 10))

    def rows(self, separator: str, after: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row below line `after`.

        Lines count from 1. A row with a line break in a quoted cell has its first line's number.
        """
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
        """Split one line into its cells."""
        if self.from_workbook:
            return line.rstrip("\n").split("\t")
        if separator == GAPS:
            return re.split(r"\s{2,}|\t", line.strip())
        if separator == BLANKS:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])

    def lines(self) -> Iterator[str]:
        """Yield the lines, with their ends."""
        for block in text_blocks(self.text, 0, _BLOCK_CHARACTERS):
            yield from io.StringIO(block)


def text_blocks(text: str, start: int, size: int) -> Iterator[str]:
    """Cut the text from position `start` on into blocks of whole lines, each about `size` long."""
    while start < len(text):
        end = text.find("\n", start + size) + 1 or len(text)
        yield text[start:end]
        start = end


def _swallows_rows(cell: str, separator: str, row: list[str]) -> bool:
    """Tell whether a cell holds whole rows, as it does after a quotation mark that stays open."""
    return "\n" in cell and cell.count(separator) >= max(len(row) - 1, 2)


# Files, folders and zips


def open_sources(path: Path) -> Iterator[TableSource]:
    """Yield each file at `path` that may hold a table, unpacked and in the order of names."""
    for file in table_files(path):
        yield from open_file(file, bundled=file != path)


def table_files(path: Path) -> list[Path]:
    """List the files under a folder that may hold tables. Any other path stands for itself."""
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


def open_file(file: Path, *, bundled: bool) -> Iterator[TableSource]:
    """Read a file at once, and return an iterator over it or over the tables packed in it."""
    try:
        _check_size(file.stat().st_size, str(file))
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)  # A pipe states no size.
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Check the path and its permissions.") from None
    _check_size(len(data), str(file))
    return _unpack(TableSource(readable(str(file)), data, bundled))


def _may_be_table(name: str) -> bool:
    """Tell whether a relative path has a table's suffix, and is neither hidden nor a lock file."""
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in PurePosixPath(name).parts)
    return not hidden and name.lower().endswith(_SUFFIXES)


def _unpack(source: TableSource) -> Iterator[TableSource]:
    """Yield the content of a gzip file, the tables in a zip, or else the source itself."""
    try:
        if source.data.startswith(_GZIP_START):
            data = gzip.GzipFile(fileobj=io.BytesIO(source.data)).read(MAX_FILE_BYTES + 1)
            _check_size(len(data), f"{source.name} (unpacked)")
            yield TableSource(source.name, data, source.bundled)
        elif source.data.startswith((_ZIP_START, _EMPTY_ZIP_START)):
            yield from _unpack_zip(source)
        else:
            yield source
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(
            f"{source.name}: cannot be unpacked ({error}). Copy or save it again, "
            "without a password."
        ) from None


def _unpack_zip(source: TableSource) -> Iterator[TableSource]:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        _check_unpacked_size(archive, source.name)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield source  # A workbook is a zip too.
            return
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            if _may_be_table(name := _member_name(member)):
                yield TableSource(f"{source.name}/{name}", archive.read(member), bundled=True)


def _member_name(member: zipfile.ZipInfo) -> str:
    """Decode a member's name again where zipfile has only assumed that it is in cp437."""
    if member.flag_bits & _UTF8_NAME_FLAG:
        return member.filename
    try:
        raw = member.filename.encode("cp437")
        return raw.decode("utf-8")
    except UnicodeEncodeError:
        return member.filename
    except UnicodeDecodeError:
        return raw.decode("cp857", "replace")  # Turkish Windows; it shares cp437's usual letters.


def _check_unpacked_size(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse an archive that exceeds the limits, before anything is unpacked."""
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


# Text files and workbooks


def open_sheets(source: TableSource) -> list[Sheet]:
    """Return the one sheet of a text file, or a workbook's visible sheets that are not empty."""
    if source.data.startswith(_OLD_EXCEL_START):
        raise InputError(
            f"{source.name}: is an old (.xls) or password-protected workbook. "
            "Save it as xlsx or CSV, without a password."
        )
    if source.data.startswith(_ZIP_START):
        return _open_workbook(source)
    text, doubtful = decode(source.data, source.name)
    return [Sheet(source.name, text, doubtful_letters=doubtful)]


def _open_workbook(source: TableSource) -> list[Sheet]:
    import openpyxl  # It is slow to import, and most tables are text.

    try:
        _check_unpacked_size(zipfile.ZipFile(io.BytesIO(source.data)), source.name)
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            texts = {sheet.title: _worksheet_text(sheet, source.name) for sheet in visible}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{source.name}: is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    texts = {title: text for title, text in texts.items() if text.strip()}
    sheets = []
    for title, text in texts.items():
        name = source.name if len(texts) == 1 else f"{source.name} [{title}]"
        # A CSV file that was opened with the wrong separator is saved with whole lines in its
        # first column. So a worksheet of one column is split like a text file.
        sheets.append(Sheet(name, text, from_workbook="\t" in text))
    return sheets


def _worksheet_text(worksheet: Any, name: str) -> str:
    """Write out an openpyxl worksheet as tab-separated text. `name` is its file, for messages."""
    worksheet.reset_dimensions()  # Some writers state a size of one cell.
    lines = []
    cell_count = 0
    for row in worksheet.iter_rows():
        cell_count += len(row) or 1
        if cell_count > MAX_CELLS:
            raise InputError(
                f"{name}: a sheet has over {MAX_CELLS:,} cells, the limit. Save it as CSV."
            )
        lines.append("\t".join(map(_cell_text, row)).rstrip("\t") + "\n")
    return unicodedata.normalize("NFC", "".join(lines))


def _cell_text(cell: Any) -> str:
    """Write out an openpyxl cell. Its format decides on times, percentages and leading zeros."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # A spreadsheet keeps times as fractions of a day, which may fall just short of the second.
        stamp = (value + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
        return stamp if "h" in cell.number_format.lower() else stamp.removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        hours, minutes = divmod(round(value.total_seconds() / 60), 60)
        return f"{hours}:{minutes:02}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split())
    if "%" in cell.number_format and '"' not in cell.number_format:
        return f"{value * 100:.12g}%"
    if re.fullmatch("00+", cell.number_format) and value == int(value):
        return str(int(value)).zfill(len(cell.number_format))
    text = f"{value:.15g}"
    # A numeric cell is never ambiguous, so write 1.234 as 1.2340, which cannot be a thousand.
    return text + "0" if text[-4:-3] == "." and "e" not in text else text
