"""Zips, read in place. A member has the path `order.zip/folder/name`, as if the zip were a folder.

Nothing is unpacked to disk, and no value leaves a zip before its member's checksum has held.
"""

import io
import os
import re
import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO, TypeAlias

from isal import isal_zlib

from heliomap.cache import Cache
from heliomap.errors import InputError
from heliomap.scenes.scene import UnusableSceneError

MAX_MEMBERS = 100_000
MAX_MEMBER_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 30_000_000_000
"""A day of native files."""

_MAX_DIRECTORY_BYTES = 200 * MAX_MEMBERS
_PIECE_BYTES = 1 << 17
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ZIP_IN_PATH = re.compile(r"\.zip(?=[/\\])", re.IGNORECASE)
_TOO_MANY = f"the zip holds more than {MAX_MEMBERS:,} files, which is the limit; split it"

_Directory: TypeAlias = Mapping[str, zipfile.ZipInfo]
_DIRECTORIES: Cache[_Directory | str] = Cache(MAX_MEMBERS, lambda one: len(one) + 100)
"""Or why a zip is unusable, which may take a second to find."""
# A reader opens a file more than once: for its tags, its pixels, or each block of a cube.
_CONTENTS: Cache[bytes] = Cache(64_000_000, lambda one: len(one) + 1_000_000)


def on_disk(path: str) -> str:
    """The zip that holds `path`, or else `path` itself."""
    zips = (path[: match.end()] for match in _ZIP_IN_PATH.finditer(path))
    return next((one for one in zips if Path(one).is_file()), path)


def is_member(path: str) -> bool:
    """Whether a path leads into a zip."""
    return on_disk(path) != path


def member_path(archive: str, name: str) -> str:
    """The path of one of `members`."""
    return f"{archive}/{name}".replace("/", os.sep)


def members(path: str) -> _Directory:
    """A zip's files by their names. One that is cut short or past a limit is unusable."""

    def listed() -> _Directory | str:
        try:
            return _directory(path)
        except UnusableSceneError as error:
            return str(error)

    with _as_damage():
        found = _DIRECTORIES.get(_version(path), listed)
    if isinstance(found, str):
        raise UnusableSceneError(found)
    return found


def content(path: str) -> bytes:
    """All of a member."""

    def unpack() -> bytes:
        with streamed(path) as stream:
            return stream.read(0, stream.size)

    with _as_damage():
        return _CONTENTS.get((path, _version(on_disk(path))), unpack)


def beside(path: str) -> list[str]:
    """The members that are named like `path`, as its side-cars are."""
    archive = on_disk(path)
    stem = path.rpartition(".")[0] + "."
    paths = (member_path(archive, name) for name in members(archive))
    return [one for one in paths if one.startswith(stem) and one != path]


@contextmanager
def streamed(path: str, *, checked: bool = True) -> Iterator["ZipMember"]:
    """A member, whose checksum is tested when the block ends."""
    archive = on_disk(path)
    if (entry := members(archive).get(path[len(archive) + 1 :].replace(os.sep, "/"))) is None:
        raise UnusableSceneError("its zip has lost it since it was listed")
    with _as_damage(), Path(archive).open("rb") as file:
        member = ZipMember(file, entry)
        try:
            yield member
        except InputError:
            # Damage must not pass for a fault in the settings, which would stop the run.
            member.check()
            raise
        if checked:
            member.check()


class ZipMember:
    """A member's bytes, inflated as they are asked for. Reads must go forwards."""

    def __init__(self, file: BinaryIO, entry: zipfile.ZipInfo) -> None:
        self.size, self._checksum = entry.file_size, entry.CRC
        self._pieces = _pieces(file, entry)
        self._piece, self._start, self._crc = b"", 0, 0

    def read(self, offset: int, size: int) -> bytes:
        """`size` bytes from `offset` on, or as many as there are."""
        taken, end = io.BytesIO(), offset + size
        while True:
            taken.write(memoryview(self._piece)[max(offset - self._start, 0) : end - self._start])
            if end <= self._start + len(self._piece) or not self._advance():
                return taken.getvalue()

    def check(self) -> None:
        """Run through the rest, and hold all of it against the zip's checksum."""
        while self._advance():
            pass
        if (self._start, self._crc) != (self.size, self._checksum):
            raise _damaged("its checksum is wrong")

    def _advance(self) -> bool:
        self._start += len(self._piece)
        if self._start > self.size:
            raise _damaged("it unpacks to more than its stated size")
        self._piece = next(self._pieces, b"")
        self._crc = isal_zlib.crc32(self._piece, self._crc)
        return bool(self._piece)


def _start_of(file: BinaryIO, entry: zipfile.ZipInfo) -> int:
    """Where a member's data begin. No checksum covers its name, but the zip gives that twice."""
    file.seek(entry.header_offset)
    mark, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    name = file.read(name_bytes).decode("utf-8" if entry.flag_bits & 0x800 else "cp437", "replace")
    swallowed_the_next = b"PK\1\2" in entry.extra + entry.comment
    if mark != b"PK\3\4" or name != entry.orig_filename or swallowed_the_next:
        raise _damaged("its directory does not fit its members")
    return file.tell() + int(extra_bytes)


def _pieces(file: BinaryIO, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    file.seek(_start_of(file, entry))
    sizes = (min(left, _PIECE_BYTES) for left in range(entry.compress_size, 0, -_PIECE_BYTES))
    pieces = takewhile(bool, map(file.read, sizes))
    yield from pieces if entry.compress_type == zipfile.ZIP_STORED else _inflated(pieces)


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """With ISA-L, which is quicker than the zlib that zipfile is tied to."""
    inflater = isal_zlib.decompressobj(-isal_zlib.MAX_WBITS)
    for packed in pieces:
        while piece := inflater.decompress(packed, 4 * _PIECE_BYTES):
            yield piece
            packed = inflater.unconsumed_tail
        if inflater.eof:
            return


class _BoundedFile(io.FileIO):
    """zipfile takes in the whole directory with one read, and would spend minutes on a huge one."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _MAX_DIRECTORY_BYTES:
            raise UnusableSceneError(_TOO_MANY)
        return super().read(size)


def _directory(path: str) -> dict[str, zipfile.ZipInfo]:
    with _BoundedFile(path) as file:
        try:
            entries = zipfile.ZipFile(file).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            raise UnusableSceneError(
                "the zip has no sound directory at its end: it is truncated, damaged or still "
                "arriving; if it stays so, fetch it again"
            ) from None
    sizes = [entry.file_size for entry in entries]
    if len(entries) > MAX_MEMBERS:
        raise UnusableSceneError(_TOO_MANY)
    if sum(sizes) > MAX_UNPACKED_BYTES or max(sizes, default=0) > MAX_MEMBER_BYTES:
        raise UnusableSceneError(
            f"the zip unpacks to {sum(sizes) / 1e6:,.0f} MB, and the limits are "
            f"{MAX_MEMBER_BYTES / 1e6:,.0f} MB a file and {MAX_UNPACKED_BYTES / 1e6:,.0f} MB in "
            "all; unpack it first"
        )
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(entry.flag_bits & 1 or entry.compress_type not in plain for entry in entries):
        raise UnusableSceneError("the zip has a password, or is not deflated; unpack it first")
    with Path(path).open("rb") as stream:
        for entry in entries:
            _start_of(stream, entry)
    return {entry.filename: entry for entry in entries if not entry.filename.endswith("/")}


def _version(path: str) -> tuple[str, int, int, int]:
    status = Path(path).stat()
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (isal_zlib.error, struct.error, OverflowError) as error:  # type: ignore[misc]
        raise _damaged(str(error)) from None
    except OSError as error:
        raise UnusableSceneError(f"the zip cannot be read ({error.strerror})") from None


def _damaged(cause: str) -> UnusableSceneError:
    return UnusableSceneError(f"the zip is damaged or still arriving ({cause}); fetch it again")
