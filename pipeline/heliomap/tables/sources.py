"""The files behind a path: itself, those in a folder, or the members of a zip."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from heliomap.errors import InputError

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
