"""Finding files, and writing them atomically so that no reader sees half a file."""

import glob
import importlib.util
import os
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from heliomap.file_names import readable

UNFINISHED_SUFFIX = ".unfinished"
"""The suffix of a file that is being written, or that a killed process has left behind."""

NETCDF_LOCK = threading.RLock()
"""netCDF-C is not thread-safe, so every use of it in a process holds this lock."""
NPZ_LOCK = threading.Lock()
"""Held while an `.npz` file is read. NumPy parses its headers with `ast`, and Python 3.11 can raise
SystemError when two threads do that at once."""


def expand_patterns(patterns: Iterable[str]) -> list[str]:
    """List the paths that match any of the glob patterns, in sorted order.

    A pattern that names an existing path is taken literally, so a name may contain brackets.
    """
    paths: set[str] = set()
    for pattern in patterns:
        # Path.glob takes no absolute pattern, and is slower on a large archive.
        matches = glob.glob(pattern, recursive=True)  # noqa: PTH207
        paths.update([pattern] if os.path.lexists(pattern) else matches)
    return sorted(paths)


def package_folder(name: str) -> Path:
    """Find the folder of an installed package without importing it, which would take time."""
    spec = importlib.util.find_spec(name)
    if spec is None or not spec.submodule_search_locations:
        raise ModuleNotFoundError(name)
    return Path(next(iter(spec.submodule_search_locations)))


@contextmanager
def atomic_write(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds.

    If the block fails, `path` stays as it was. With `durable`, the content is flushed to the disk
    before the rename, so that a power cut cannot leave an empty file under the final name.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{UNFINISHED_SUFFIX}")
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview, *, durable: bool = True) -> None:
    """Replace `path` atomically with these bytes."""
    with atomic_write(path, durable=durable) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Replace `path` atomically with UTF-8 text, whose line endings are kept as they are."""
    with atomic_write(path) as temporary:
        temporary.write_text(readable(text), encoding="utf-8", newline="")
