"""Arrays and tables in the work store.

Arrays that tasks hand to each other through files, so that none passes through the client.
"""

import json
import mmap
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from isal import isal_zlib

from heliomap.arrays import Array
from heliomap.errors import HeliomapError
from heliomap.files import replacing

_PLANE = np.dtype("<u2")


def write_planes(path: Path, planes: Iterable[Array]) -> int:
    """Write 16-bit images one after the other, with no header. Returns their CRC-32."""
    checksum = 0
    with replacing(path, durable=False) as temporary, temporary.open("wb") as stream:
        for plane in planes:
            data = np.ascontiguousarray(plane, _PLANE).data
            stream.write(data)
            checksum = isal_zlib.crc32(data, checksum)
    return checksum


def map_planes(path: Path, shape: tuple[int, int]) -> Array:
    """The file as a read-only (plane, row, column) array; only what is touched is loaded."""
    return np.frombuffer(map_file(path), _PLANE).reshape(-1, *shape)


def file_checksum(path: Path) -> int | None:
    """The CRC-32 of a file; None if it cannot be read."""
    found = 0
    try:
        with path.open("rb", buffering=0) as stream:
            while block := stream.read(1 << 20):
                found = isal_zlib.crc32(block, found)
    except OSError:
        return None
    return found


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    """Write small named arrays as an `.npz` file, which has checksums of its own."""
    with replacing(path, durable=False) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def read_arrays(path: Path) -> dict[str, Array] | None:
    """What `write_arrays` wrote, or None if it is absent or damaged."""
    try:
        with path.open("rb") as stream, np.load(stream) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile):
        return None


def write_table(path: Path, key: str, table: pd.DataFrame) -> None:
    """Write a table with the key of what it was made from."""
    arrays = {"_key": np.array(key)}
    for name, column in table.infer_objects().items():
        if column.dtype.kind == "O":
            codes, words = pd.factorize(column)
            arrays |= {name: codes.astype(np.int32), f"_words_{name}": np.array(words, str)}
        else:
            arrays[name] = column.to_numpy()
    write_arrays(path, arrays)


def read_table(path: Path) -> tuple[str | None, pd.DataFrame]:
    """The key and the table; None and an empty table if the file is absent or damaged."""
    return as_table(read_arrays(path) or {})


def as_table(arrays: Mapping[str, Array]) -> tuple[str | None, pd.DataFrame]:
    """The key and the table among the arrays of a file that `write_table` wrote."""
    columns = {
        name: np.array([*arrays[words].tolist(), None], object)[values]
        if (words := f"_words_{name}") in arrays
        else values
        for name, values in arrays.items()
        if not name.startswith("_")
    }
    return str(arrays["_key"]) if "_key" in arrays else None, pd.DataFrame(columns)


def table_under(path: Path, key: str) -> pd.DataFrame | None:
    """The table, if it was made from what the key stands for."""
    stored_key, table = read_table(path)
    return table if stored_key == key else None


def required_arrays(path: Path) -> dict[str, Array]:
    """As `read_arrays`, for a file that this run has already written or checked."""
    if (arrays := read_arrays(path)) is None:
        raise HeliomapError(f"{path} was lost or damaged during the run. Run again to rebuild it.")
    return arrays


_ALIGNMENT = 64


def put(path: Path, arrays: Iterable[tuple[str, Array | bytes]]) -> None:
    """Leave named arrays in one file, as they come; an index of them closes it."""
    index = {}
    with replacing(path, durable=False) as temporary, temporary.open("wb") as stream:
        for name, value in arrays:
            array = np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
            stream.write(bytes(-stream.tell() % _ALIGNMENT))
            index[name] = array.shape, array.dtype.str, stream.tell()
            stream.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        start = stream.tell()
        stream.write(json.dumps(index).encode() + start.to_bytes(8))


def get(path: Path) -> dict[str, Array]:
    """Read-only arrays, of which only the touched parts are loaded."""
    content = map_file(path)
    index = json.loads(content[int.from_bytes(content[-8:]) : -8])
    return {name: np.ndarray(shape, kind, content, at) for name, (shape, kind, at) in index.items()}


def map_file(path: Path) -> mmap.mmap:
    """A file in memory, for as long as an array refers to it."""
    with path.open("rb", buffering=0) as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
