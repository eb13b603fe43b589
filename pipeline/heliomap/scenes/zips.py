"""Read zips in place, without unpacking anything to disk.

A member has the path `order.zip/folder/name`, as if the zip were a folder. `list_members` lists a
zip, `read_member` returns a whole member, and `open_member` reads parts of a large one. The
member's checksum is tested before its pixels are used. Any damage is raised as
`UnusableSceneError`.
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
"""Enough for a day of SEVIRI native files."""
_MAX_DIRECTORY_BYTES = 200 * MAX_MEMBERS
_TOO_MANY = f"the zip holds more than {MAX_MEMBERS:,} files, which is the limit; split it"

_PIECE_BYTES = 1 << 17
"""How much of a member's compressed data is read at a time."""
_LOCAL_HEADER = struct.Struct("<4s22xHH")
"""The header before a member's data: a signature, and the lengths of the name and extra field."""
_ENCRYPTED_FLAG = 0x1
_UTF8_NAME_FLAG = 0x800
_ZIP_IN_PATH = re.compile(r"\.zip(?=[/\\])", re.IGNORECASE)

_Directory: TypeAlias = Mapping[str, zipfile.ZipInfo]
_DIRECTORIES: Cache[_Directory | str] = Cache(MAX_MEMBERS, lambda value: len(value) + 100)
"""Each zip's directory, or the reason why the zip is unusable, which may take a second to find."""
_CONTENTS: Cache[bytes] = Cache(64_000_000, lambda data: len(data) + 1_000_000)
"""Unpacked members. Readers open a file again for its tags, its pixels and each block of a cube."""


def path_on_disk(path: str) -> str:
    """Return the path of the zip that holds `path`, or `path` itself if it is in no zip."""
    prefixes = (path[: match.end()] for match in _ZIP_IN_PATH.finditer(path))
    return next((prefix for prefix in prefixes if Path(prefix).is_file()), path)


def is_member(path: str) -> bool:
    """Return whether a path leads into a zip."""
    return path_on_disk(path) != path


def member_path(archive: str, name: str) -> str:
    """Return the path of the member that has this name in the zip `archive`."""
    return f"{archive}/{name}".replace("/", os.sep)


def list_members(path: str) -> _Directory:
    """Return a zip's files by their names. A zip that is truncated or past a limit is unusable."""

    def directory_or_reason() -> _Directory | str:
        try:
            return _read_directory(path)
        except UnusableSceneError as error:
            return str(error)

    with _errors_as_unusable():
        result = _DIRECTORIES.get(_cache_key(path), directory_or_reason)
    if isinstance(result, str):
        raise UnusableSceneError(result)
    return result


def list_sidecars(path: str) -> list[str]:
    """Return the paths of a member's sidecars, which are the other members with its stem."""
    archive = path_on_disk(path)
    stem = path.rpartition(".")[0] + "."
    paths = (member_path(archive, name) for name in list_members(archive))
    return [other for other in paths if other.startswith(stem) and other != path]


def read_member(path: str) -> bytes:
    """Return all the bytes of a member."""

    def unpack() -> bytes:
        with open_member(path) as member:
            return member.read(0, member.size)

    with _errors_as_unusable():
        return _CONTENTS.get((path, _cache_key(path_on_disk(path))), unpack)


@contextmanager
def open_member(path: str, *, checked: bool = True) -> Iterator["ZipMember"]:
    """Open a member. If `checked`, its checksum is tested when the `with` block ends."""
    archive = path_on_disk(path)
    name = path[len(archive) + 1 :].replace(os.sep, "/")
    if (entry := list_members(archive).get(name)) is None:
        raise UnusableSceneError("its zip has lost it since it was listed")
    with _errors_as_unusable(), Path(archive).open("rb") as file:
        member = ZipMember(file, entry)
        try:
            yield member
        except InputError:
            # Damage must not be mistaken for a fault in the settings, which would stop the run.
            member.check()
            raise
        if checked:
            member.check()


class ZipMember:
    """A member's bytes, inflated piece by piece as they are asked for. Reads must go forwards."""

    def __init__(self, file: BinaryIO, entry: zipfile.ZipInfo) -> None:
        self.size = entry.file_size
        self._stated_crc = entry.CRC
        self._crc = 0
        self._pieces = _unpacked_pieces(file, entry)
        self._piece = b""
        self._start = 0  # The offset of the current piece in the member.

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes from `offset` on, or as many as there are."""
        buffer = io.BytesIO()
        end = offset + size
        while True:
            buffer.write(memoryview(self._piece)[max(offset - self._start, 0) : end - self._start])
            if end <= self._start + len(self._piece) or not self._advance():
                return buffer.getvalue()

    def check(self) -> None:
        """Read to the end, and compare the size and the checksum with those that the zip states."""
        while self._advance():
            pass
        if (self._start, self._crc) != (self.size, self._stated_crc):
            raise _damage_error("its checksum is wrong")

    def _advance(self) -> bool:
        """Move to the next piece, and return whether there is one."""
        self._start += len(self._piece)
        if self._start > self.size:
            raise _damage_error("it unpacks to more than its stated size")
        self._piece = next(self._pieces, b"")
        self._crc = isal_zlib.crc32(self._piece, self._crc)
        return bool(self._piece)


def _unpacked_pieces(file: BinaryIO, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a member's bytes. ISA-L inflates them, as it is quicker than the zlib of `zipfile`."""
    file.seek(_data_offset(file, entry))
    sizes = (min(left, _PIECE_BYTES) for left in range(entry.compress_size, 0, -_PIECE_BYTES))
    stored_pieces = takewhile(bool, map(file.read, sizes))
    if entry.compress_type == zipfile.ZIP_STORED:
        yield from stored_pieces
        return
    inflater = isal_zlib.decompressobj(-isal_zlib.MAX_WBITS)
    for packed in stored_pieces:
        while piece := inflater.decompress(packed, 4 * _PIECE_BYTES):
            yield piece
            packed = inflater.unconsumed_tail
        if inflater.eof:
            return


def _data_offset(file: BinaryIO, entry: zipfile.ZipInfo) -> int:
    """Return where a member's data begin, after comparing its header with the zip's directory.

    No checksum covers a member's name. But the zip gives the name twice, so damage to it shows.
    """
    file.seek(entry.header_offset)
    signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    encoding = "utf-8" if entry.flag_bits & _UTF8_NAME_FLAG else "cp437"
    name = file.read(name_bytes).decode(encoding, "replace")
    # A damaged length makes a directory entry take in the next one, which starts with PK\1\2.
    hides_next_entry = b"PK\1\2" in entry.extra + entry.comment
    if signature != b"PK\3\4" or name != entry.orig_filename or hides_next_entry:
        raise _damage_error("its directory does not fit its members")
    return file.tell() + int(extra_bytes)


class _BoundedFile(io.FileIO):
    """A file that refuses a read larger than the largest directory allowed.

    `zipfile` takes in the whole directory with one read, and would spend minutes on a huge one.
    """

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _MAX_DIRECTORY_BYTES:
            raise UnusableSceneError(_TOO_MANY)
        return super().read(size)


def _read_directory(path: str) -> _Directory:
    """Read a zip's directory, and check it against the limits and the members' headers."""
    with _BoundedFile(path) as file:
        try:
            entries = zipfile.ZipFile(file).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            raise UnusableSceneError(
                "the zip has no sound directory at its end: it is truncated, damaged or still "
                "arriving; if it stays so, fetch it again"
            ) from None
    if len(entries) > MAX_MEMBERS:
        raise UnusableSceneError(_TOO_MANY)
    sizes = [entry.file_size for entry in entries]
    if sum(sizes) > MAX_UNPACKED_BYTES or max(sizes, default=0) > MAX_MEMBER_BYTES:
        raise UnusableSceneError(
            f"the zip unpacks to {sum(sizes) / 1e6:,.0f} MB, and the limits are "
            f"{MAX_MEMBER_BYTES / 1e6:,.0f} MB a file and {MAX_UNPACKED_BYTES / 1e6:,.0f} MB in "
            "all; unpack it first"
        )
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    for entry in entries:
        if entry.flag_bits & _ENCRYPTED_FLAG or entry.compress_type not in methods:
            raise UnusableSceneError("the zip has a password, or is not deflated; unpack it first")
    with Path(path).open("rb") as stream:
        for entry in entries:
            _data_offset(stream, entry)
    return {entry.filename: entry for entry in entries if not entry.filename.endswith("/")}


def _cache_key(path: str) -> tuple[str, int, int, int]:
    """Return a key that changes whenever the zip does."""
    status = Path(path).stat()
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def _errors_as_unusable() -> Iterator[None]:
    """Turn the errors of reading and inflating into `UnusableSceneError`."""
    try:
        yield
    except (isal_zlib.error, struct.error, OverflowError) as error:  # type: ignore[misc]
        raise _damage_error(str(error)) from None
    except OSError as error:
        raise UnusableSceneError(f"the zip cannot be read ({error.strerror})") from None


def _damage_error(cause: str) -> UnusableSceneError:
    return UnusableSceneError(f"the zip is damaged or still arriving ({cause}); fetch it again")
