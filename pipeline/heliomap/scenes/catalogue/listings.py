"""What opened files said about their times, remembered between runs."""

from dataclasses import astuple
from datetime import datetime
from typing import Any

from heliomap.config.scenes import SceneSettings
from heliomap.findings import Code, Finding, Severity
from heliomap.scenes.formats import load_format
from heliomap.scenes.formats.layer import Listing
from heliomap.scenes.scene import UnusableSceneError
from heliomap.scenes.sources import SourceFile
from heliomap.version import VERSION


class ListingCache:
    """Opens a file only if the memo does not know it as it is now."""

    def __init__(self, memo: dict[str, Any], settings: SceneSettings) -> None:
        self._memo, self._settings = memo, settings
        self._used: set[str] = set()
        self._context = [
            VERSION, settings.variable, settings.utc_offset_hours, bool(settings.control_points),
            settings.crs,
        ]  # fmt: skip

    def of(self, file: SourceFile, reader: str) -> Listing:
        """The file's listing. One that cannot be read is listed as rejected."""
        self._used.add(file.path)
        state = [file.size, file.modified_ns, file.side_cars, *self._context]
        try:
            if self._memo[file.path]["state"] == state:
                return _restore(self._memo[file.path])
        except (KeyError, TypeError, ValueError):
            pass
        try:
            listing = load_format(reader).list_times(file, self._settings)
        except UnusableSceneError as error:
            # Not remembered: a permission can be mended without touching the file.
            return Listing(rejected=(error.code.rejection(file.path, "", str(error)),))
        self._memo[file.path] = {
            "state": state,
            "times": [time and time.isoformat() for time in listing.times],
            "stacked": listing.stacked,
            "satellite": listing.satellite,
            "rejected": [list(astuple(one)) for one in listing.rejected],
            "findings": [list(astuple(one)) for one in listing.findings],
            "station_ids": list(listing.station_ids),
            "contents": list(listing.contents),
            "label": listing.label,
        }
        return listing

    def forget_the_rest(self) -> None:
        """Drop the files that were not asked for, so that the memo does not grow for ever."""
        for path in self._memo.keys() - self._used:
            del self._memo[path]


def _restore(entry: dict[str, Any]) -> Listing:
    return Listing(
        tuple(text and datetime.fromisoformat(text) for text in entry["times"]),
        entry["stacked"],
        entry["satellite"],
        _findings(entry["findings"]),
        _findings(entry["rejected"]),
        tuple(entry["station_ids"]),
        contents=tuple(entry["contents"]),
        label=entry["label"],
    )


def _findings(rows: list[list[str]]) -> tuple[Finding, ...]:
    return tuple(Finding(Code(code), Severity(level), *rest) for code, level, *rest in rows)
