r"""File names that are not UTF-8, such as those copied from an old Windows share.

Python keeps each undecodable byte of a name as a lone surrogate, the code point 0xDC00 + byte. Such
a name opens its file, but cannot be written as UTF-8. heliomap keeps it as it is, and converts it
only where it leaves Python: `readable` for people, and `utf8_path` for the C libraries.

People see the byte as `\xfc`, and may write it in the same way in the settings.
"""

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

_UNDECODED_BYTES = re.compile("[\udc80-\udcff]+")
_WRITTEN_BYTES = re.compile(r"(?:\\x[89a-f][0-9a-f])+")


def readable(text: str) -> str:
    r"""Return text that can be written as UTF-8, with each undecodable byte as `\xfc`."""
    return _UNDECODED_BYTES.sub(_spell_bytes, text)


def readable_json(value: object, **options: Any) -> str:
    """Return JSON in which every text is `readable`. The options are those of `json.dumps`."""
    text = json.dumps(value, ensure_ascii=False, **options)
    return _UNDECODED_BYTES.sub(lambda match: _spell_bytes(match).replace("\\", "\\\\"), text)


def _spell_bytes(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode(errors="backslashreplace")


def parse_path(text: str) -> str:
    """Undo `readable` for a path in the settings. On Windows a backslash separates folders."""
    if os.name != "posix":
        return text
    if sys.getfilesystemencoding() == "ascii":  # A caller from Python is not started again.
        text = os.fsdecode(text.encode(errors="surrogateescape"))
    return _WRITTEN_BYTES.sub(
        lambda match: os.fsdecode(bytes.fromhex(match[0].replace("\\x", ""))), text
    )


@contextmanager
def utf8_path(path: Path | str, sidecars: Iterable[Path | str] = ()) -> Iterator[str]:
    """Yield a path to the same file that GDAL and netCDF-C accept, which take only UTF-8.

    An ordinary path is yielded as it is. Any other is reached through temporary links. The file
    need not exist yet. `sidecars` are the files in its folder that may have to be read with it.
    """
    file = Path(path).absolute()  # Some libraries put the working directory before a path.
    if not _UNDECODED_BYTES.search(str(file)):
        yield str(path)
        return
    with TemporaryDirectory(prefix="heliomap-") as links:
        if not _UNDECODED_BYTES.search(file.name):
            Path(links, "folder").symlink_to(file.parent)
            yield str(Path(links, "folder", file.name))
            return
        for name in {file.name, *(Path(sidecar).name for sidecar in sidecars)}:
            Path(links, _link_name(name)).symlink_to(file.with_name(name))
        yield str(Path(links, _link_name(file.name)))


def _link_name(name: str) -> str:
    """Replace each undecodable byte by one letter, so that the name does not grow too long."""
    return name.encode(errors="replace").decode().replace("?", "_")
