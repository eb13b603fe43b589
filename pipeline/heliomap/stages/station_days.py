"""The satellite's features beside the stations' measurements, and the keys of each month's rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from heliomap.models.estimates import StationDays
from heliomap.models.satellite.inputs import MEASURED_COLUMNS
from heliomap.stations.data import StationData

_MEASURED = tuple(MEASURED_COLUMNS.values())


@dataclass(frozen=True)
class Matchups:
    """A row a station-day, month after month."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    spans: Mapping[str, slice] = field(default_factory=dict)
    """Of the months that have rows."""
    contents: Mapping[str, str] = field(default_factory=dict)
    """A key of each month's rows."""
    measured: Mapping[str, tuple[str, Mapping[str, int]]] = field(default_factory=dict)
    """A key of each month's measurements alone, and their count by variable."""

    def rows(self, months: Iterable[str]) -> pd.DataFrame:
        """From the first of these months to the last."""
        spans = [self.spans[month] for month in sorted(months) if month in self.spans]
        return self.table.iloc[spans[0].start : spans[-1].stop] if spans else pd.DataFrame()


def pair(samples: Mapping[str, pd.DataFrame], stations: StationData) -> Matchups:
    """The rows of a station that has moved or left the list are left out."""
    sites = stations.sites.sort_values("station_id")
    ids, lat, lon = pd.Index(sites["station_id"]), sites["lat"].to_numpy(), sites["lon"].to_numpy()
    months = {}
    for month, table in samples.items():
        if len(table):
            site = ids.get_indexer(table["station_id"])
            columns = {name: np.asarray(table[name]) for name in table.columns.drop("station_id")}
            used = (site >= 0) & (columns["lat"] == lat[site]) & (columns["lon"] == lon[site])
            order = np.lexsort((columns["date"], site))
            if len(order := order[used[order]]):
                months[month] = order, {"station_id": site, **columns}
    if not months:
        return Matchups()
    names = next(iter(months.values()))[1]
    columns = {
        name: np.concatenate([own[name][order] for order, own in months.values()]) for name in names
    }
    site = columns["station_id"]
    rows = StationDays(ids.to_numpy(str), site, columns["date"].astype("datetime64[D]"))
    columns |= rows.look_up(stations.daily, _MEASURED)
    ends = accumulate((len(order) for order, _ in months.values()), initial=0)
    spans = {month: slice(*span) for month, span in zip(months, pairwise(ends), strict=True)}
    # By its name, so that a new station changes no key of the months before it.
    keyed = columns | {
        "station_id": pd.util.hash_array(ids.to_numpy(object))[site],
        "date": rows.dates,
    }
    return Matchups(
        pd.DataFrame(columns | {"station_id": pd.Categorical.from_codes(site, ids)}, copy=False),
        spans,
        {month: _key([keyed[name][at] for name in sorted(keyed)]) for month, at in spans.items()},
        {month: _measured(keyed, at) for month, at in spans.items()},
    )


def _measured(columns: Mapping[str, np.ndarray], span: slice) -> tuple[str, dict[str, int]]:
    known = {name: ~np.isnan(columns[column][span]) for name, column in MEASURED_COLUMNS.items()}
    rows = np.logical_or.reduce(list(known.values()))
    key = _key(
        [columns[name][span][rows] for name in ("station_id", "date", "lat", "lon", *_MEASURED)]
    )
    return key, {variable: int(own.sum()) for variable, own in known.items()}


def _key(columns: Sequence[np.ndarray]) -> str:
    key = sha256()
    for values in columns:
        key.update(values.view(np.uint8).data)
    return key.hexdigest()[:24]
