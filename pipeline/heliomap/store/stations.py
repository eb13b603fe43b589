"""The checked station data in the work store, so that unchanged files are not read again."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from heliomap.findings import Finding
from heliomap.stations.data import StationData
from heliomap.store.arrays import table_under, write_table
from heliomap.store.work_store import WorkStore

_TABLES = ("sites", "daily", "monthly", "hourly")


@dataclass(frozen=True)
class _StationsRecord:
    key: str
    text_columns: dict[str, list[str]]
    rejected: tuple[Finding, ...]
    findings: tuple[Finding, ...]
    sites_only: bool


def keep_stations(store: WorkStore, data: StationData, key: str) -> StationData:
    """Store the data under a key, and hand it back."""
    tables: dict[str, pd.DataFrame] = {name: getattr(data, name) for name in _TABLES}
    for name, table in tables.items():
        write_table(_path(store, name), key, table)
    text = {
        name: [str(column) for column, kind in table.dtypes.items() if kind.kind == "O"]
        for name, table in tables.items()
    }
    store.write(
        "stations/rest", _StationsRecord(key, text, data.rejected, data.findings, data.sites_only)
    )
    return data


def kept_stations(store: WorkStore, key: str) -> StationData | None:
    """The data of that key, if it is whole."""
    if (rest := store.read("stations/rest", _StationsRecord)) is None or rest.key != key:
        return None
    tables = {}
    for name in _TABLES:
        if (table := table_under(_path(store, name), key)) is None:
            return None
        tables[name] = table.astype(dict.fromkeys(rest.text_columns[name], str))
    return StationData(
        **tables, rejected=rest.rejected, findings=rest.findings, sites_only=rest.sites_only
    )


def _path(store: WorkStore, name: str) -> Path:
    return store.root / "stations" / f"{name}.npz"
