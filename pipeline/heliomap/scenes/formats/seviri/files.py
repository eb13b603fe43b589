"""The bytes of a file, wherever it lies: on disk, in a zip, or packed with bzip2."""

import bz2
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Protocol

from heliomap.scenes import zips
from heliomap.scenes.scene import UnusableSceneError

MAX_SMALL_BYTES = 20_000_000
"""Of an HRIT file, which is taken in whole. The largest real ones have 3.3 MB."""


class ByteStream(Protocol):
    """Readers ask for ever later bytes, since a zip cannot go back."""

    size: int

    def read(self, offset: int, size: int) -> bytes: ...


def take(stream: ByteStream, offset: int, size: int) -> bytes:
    """Exactly these bytes."""
    if len(data := stream.read(offset, size)) < size:
        raise truncated(stream, offset + size)
    return data


def take_each(stream: ByteStream, offsets: Sequence[int], size: int) -> bytes:
    """Pieces of one size that lie apart, joined."""
    if isinstance(stream, _OnDisk):
        stream.announce(offsets, size)
    return b"".join([take(stream, offset, size) for offset in offsets])


def truncated(stream: ByteStream, needed: int) -> UnusableSceneError:
    """The error for a file that ends too soon."""
    return UnusableSceneError(
        f"it is truncated or still arriving ({stream.size:,} bytes, and it needs at least "
        f"{needed:,}); if it stays so, fetch it again"
    )


def damaged(cause: str) -> UnusableSceneError:
    """The error for a file that contradicts its format."""
    return UnusableSceneError(f"it is damaged ({cause}); fetch it again")


@contextmanager
def opened(path: str, *, checked: bool = True) -> Iterator[ByteStream]:
    """A file's bytes. Without `checked`, a zip is not run through for its checksum."""
    if zips.is_member(path):
        with zips.streamed(path, checked=checked) as member:
            yield member
        return
    try:
        with Path(path).open("rb", buffering=0) as file:
            yield _OnDisk(file)
    except OSError as error:
        raise UnusableSceneError(f"unreadable: {error.strerror}") from None


def taken_whole(path: str) -> "InMemory":
    """A small file, with bzip2's packing undone."""
    with opened(path) as stream:
        if stream.size > MAX_SMALL_BYTES:
            raise damaged(f"no such file has more than {MAX_SMALL_BYTES:,} bytes")
        data = stream.read(0, stream.size)
    if not path.lower().endswith(".bz2"):
        return InMemory(data)
    try:
        with bz2.open(io.BytesIO(data)) as file:
            return InMemory(file.read(MAX_SMALL_BYTES))
    except (EOFError, OSError) as error:
        raise damaged(f"bzip2: {error}") from None


class InMemory:
    """A file that has been read."""

    def __init__(self, data: bytes) -> None:
        self.data, self.size = data, len(data)

    def read(self, offset: int, size: int) -> bytes:
        return self.data[offset : offset + size]


class _OnDisk:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, os.fstat(file.fileno()).st_size

    def announce(self, offsets: Sequence[int], size: int) -> None:
        """Let the disk fetch them all at once, which is thrice as quick as one by one."""
        with suppress(AttributeError, OSError):
            for offset in offsets:
                os.posix_fadvise(self._file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)

    def read(self, offset: int, size: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), size, offset)
        self._file.seek(offset)
        return self._file.read(size)
