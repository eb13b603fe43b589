"""The scene formats. Each is a module with `list_times`, `describe` and `read`."""

from __future__ import annotations

import importlib
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

from heliomap.findings import Code, Finding
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import file_name, is_zarr_store, zarr_groups

if TYPE_CHECKING:
    from heliomap.config.scenes import SceneSettings
    from heliomap.scenes.readers.raw_scene import Listing, RawScene, ReadRequest, SceneMetadata
    from heliomap.scenes.sources import SourceFile

FORMATS = {
    "seviri_l1b_hrit": ("eumetsat", r"[HL]-000-MSG.*-\d{12}-[C_]_(\.bz2)?"),
    "seviri_l1b_native": ("eumetsat", r".*\.nat"),
    "seviri_l1b_nc": ("eumetsat", r"W_XX-EUMETSAT.*MSG\d.SEVIRI_C_EUMG_\d{14}\.nc"),
    "mviri_l1b_fiduceo_nc": ("eumetsat", r"(FIDUCEO_FCDR_L15_MVIRI|MVIRI_FCDR-).*\.nc"),
    "fci_l1c_nc": ("eumetsat", r"W_XX-EUMETSAT.*FCI-1C-RRAD.*\.nc"),
    "raster": ("raster", r".*\.(tiff?|geotiff?|gtiff?|png|jpe?g|jp2|bmp|pgm|gif)"),
    "cropped": ("cropped", r".*\.crop\.nc"),
    "netcdf": ("cf", r".*\.(nc[34]?|cdf|netcdf)"),
    "zarr": ("cf", r".*\.zarr(\.zip)?"),
    "pixel_series": ("pixel_series", r".*\.(csv|tsv|txt|xlsx)"),
}
"""Each reader's module and the file names that it takes. The first match wins."""

_DIRECT = {"seviri_l1b_hrit": "seviri_hrit", "seviri_l1b_native": "seviri_native"}
"""These go first, and call on the module above only for what they do not recognise."""

_BY_NAME = re.compile(
    "|".join(f"(?P<{reader}>{names})" for reader, (_, names) in FORMATS.items()), re.IGNORECASE
)
_BY_FIRST_BYTES = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG"), "raster"),
    **dict.fromkeys((b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"), "netcdf"),
}


class Format(Protocol):
    """What a format's module offers. Each function raises `UnusableSceneError` for a bad file.

    EUMETSAT's files are listed by their names, so their modules need no `list_times`.
    """

    def list_times(self, file: SourceFile, settings: SceneSettings) -> Listing: ...
    def describe(self, request: ReadRequest) -> SceneMetadata: ...
    def read(self, request: ReadRequest) -> RawScene: ...


def load_format(reader: str) -> Format:
    """A reader's module, imported only once its format is met."""
    module = _DIRECT.get(reader) or FORMATS[reader][0]
    return cast(Format, importlib.import_module(f"{__name__}.{module}"))


def reader_for(path: str) -> str | None:
    """The reader of a file, by its name or else by its first bytes."""
    if match := _BY_NAME.fullmatch(file_name(path)):
        return match.lastgroup
    if path.lower().endswith(".zip"):
        with suppress(UnusableSceneError):
            return "zarr" if len(_zipped_stores(path)) == 1 else None
    try:
        with Path(path).open("rb") as stream:
            return _BY_FIRST_BYTES.get(stream.read(4))
    except OSError:
        return "zarr" if is_zarr_store(path) else None


def no_reader(path: str) -> Finding:
    """The rejection of a file that has no reader."""
    reason = "not a known scene format"
    if path.lower().endswith((".gz", ".bz2", ".tar", ".tgz", ".7z")):
        reason = "a packed file; unpack it first"
    elif path.lower().endswith(".zip"):
        try:
            _zipped_stores(path)
        except UnusableSceneError as error:
            return error.code.rejection(path, "", str(error))
        reason = "the zip holds neither scene files nor one Zarr store; unpack it first"
    return Code.SCENE_UNKNOWN_FORMAT.rejection(path, "", reason)


def _zipped_stores(path: str) -> list[str]:
    from heliomap.scenes import zips

    return zarr_groups(zips.members(path))
