"""Members of zips, in the forms in which GDAL and Zarr take them."""

import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from heliomap.scenes import zips
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name, zarr_groups

_ZARR_KEY = re.compile(r"\.z|zarr\.json$|(?!__MACOSX).*/")


@contextmanager
def for_gdal(path: str) -> Iterator[str]:
    """The name under which GDAL finds a file with its side-cars: in memory, if it is zipped.

    GDAL's own way into a zip tests no checksum unless all of a member is read in order.
    """
    if not zips.is_member(path):
        yield path
        return
    from rasterio.io import MemoryFile

    folder = uuid.uuid4().hex
    with ExitStack() as stack:
        files = [
            stack.enter_context(MemoryFile(content, dirname=folder, filename=file_name(one)))
            for one in (path, *zips.beside(path))
            if (content := zips.content(one)) or one == path
        ]
        yield files[0].name


def zarr_store(path: str) -> Any:
    """The one Zarr store in a zip, at its root or in a folder."""
    from zarr.storage import MemoryStore

    names = zips.members(path)
    if len(groups := zarr_groups(names)) != 1:
        raise UnusableSceneError(f"the zip holds {len(groups)} Zarr stores, not one; unpack it")
    prefix = groups[0] and groups[0] + "/"
    keys = {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    # Zarr warns of whatever else lies in a group.
    keys = {key: name for key, name in keys.items() if _ZARR_KEY.match(key)}
    return MemoryStore(_ZippedZarrStore(path, keys), read_only=True)


class _ZippedZarrStore(Mapping[str, Any]):
    """Zarr's keys, each unpacked when it is asked for. Zarr's own ZipStore knows no limits."""

    def __init__(self, path: str, members: Mapping[str, str]) -> None:
        self._path, self._members = path, members

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer import cpu

        return cpu.Buffer.from_bytes(zips.content(zips.member_path(self._path, self._members[key])))

    def __contains__(self, key: object) -> bool:
        return key in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)
