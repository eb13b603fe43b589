"""Matching what a file calls a station to the site list."""

import re
from collections import defaultdict
from pathlib import PurePath

import pandas as pd

from heliomap.stations.parse.layouts import TableLayout
from heliomap.tables.headers import key, loose_identifier


class SiteDirectory:
    """Finds a site by its identifier, however a spreadsheet has changed it, or by its name."""

    def __init__(self, sites: pd.DataFrame) -> None:
        self.ids: list[str] = list(sites["station_id"])
        self._exact = set(self.ids)
        self._loose: dict[str, list[str]] = defaultdict(list)
        self._named: dict[str, list[str]] = defaultdict(list)
        for station, name in zip(self.ids, sites["name"], strict=True):
            self._loose[loose_identifier(station)].append(station)
            self._named[key(name)].append(station)

    def find(self, text: str) -> str | None:
        """The site's own identifier, if exactly one site answers to `text`."""
        if text in self._exact:
            return text
        found = self._loose.get(loose_identifier(text)) or self._named.get(key(text), [])
        return found[0] if len(found) == 1 else None

    def find_within(self, text: str) -> str | None:
        """As `find`, for a text such as `Ovacik (501)` that may hold more than the one name."""
        for candidates in ([text], _parts(text)):
            if len(found := set(filter(None, map(self.find, candidates)))) == 1:
                return found.pop()
        return None

    def owner(self, layout: TableLayout, *, or_only_site: bool) -> str:
        """The station of a table with no station column: from its sheet's or file's name.

        Failing that it may be the only site, or else the name itself stands as the identifier.
        """
        path, _, sheet = layout.header.sheet.name.partition(" [")
        is_sheet = sheet.endswith("]")
        stem = PurePath(path if is_sheet else layout.header.sheet.name).stem
        pattern = layout.provider.station_in_name if layout.provider else None
        numbered = re.search(pattern, stem, re.IGNORECASE) if pattern else None
        names = [sheet[:-1]] * is_sheet + [numbered[1] if numbered else stem]
        if found := next(filter(None, map(self.find_within, names)), None):
            return found
        if or_only_site and len(self.ids) == 1 and not (numbered and self.ids[0].isdigit()):
            return self.ids[0]
        return names[0]


def _parts(name: str) -> list[str]:
    """Runs of up to three words of a file name, but for numbers that may be part of a date."""
    parts = re.findall(r"[^\W_]+", name)
    runs = ["-".join(parts[at : at + n]) for n in (1, 2, 3) for at in range(len(parts) - n + 1)]
    return [run for run in runs if not re.fullmatch(r"\d{1,2}|(19|20)\d\d", run)]
