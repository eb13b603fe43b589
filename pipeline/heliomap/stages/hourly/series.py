"""The hours of pixel series, of which `hourly.csv` is the only copy."""

from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from datetime import date
from functools import cache, partial
from hashlib import sha256

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.findings import Code, Finding
from heliomap.geo.terrain import altitude
from heliomap.output import registry
from heliomap.output.hourly import as_rows, rows_of, station_days, station_ids
from heliomap.output.reading import DamagedProductError
from heliomap.period import describe_days, month_of
from heliomap.physics.hourly import (
    HOURS,
    HourlyIrradiance,
    HourlySun,
    daylight,
    first_hour,
    hours_of,
    index_of,
)
from heliomap.plan.hours import FileState, HourlyAction, InputHashes
from heliomap.stages.hourly.books import TABLE, Books
from heliomap.store.arrays import get
from heliomap.tasks.albedo import WindowJob
from heliomap.tasks.hours import clouds_path, retrieve_sites
from heliomap.tasks.workspace import RunContext

_KINDS = {"station_id": "str", "date": "str", "lat": float, "lon": float, "ghi_mj_m2": float}


class HourlySeries:
    """As `HourlyMaps`. What `make` is given is `pending` until the table is written."""

    def __init__(self, work: RunContext, sites: pd.DataFrame) -> None:
        self.work, self.sites = work, sites
        self.pending: dict[date, tuple[HourlyAction, InputHashes]] = {}
        self._path = registry.SITE_HOURS.path(work.store.output)
        self._series, self._at = _read_series(work)
        self._first = cache(first_hour)
        self.days, self.present = set(self._at), set[date]()
        self._damaged: Set[date] = set()
        if self._path.exists():
            with suppress(DamagedProductError):
                if not work.ledger.faults(TABLE, [self._path], deep=True):
                    self.present = {day for _, day, _ in station_days(self._path)}
                    return
            self._damaged = self.days & (Books(work.ledger).recipes().keys() or self.days)

    @property
    def blocked(self) -> bool:
        """Whether the table is damaged, and a new one would lack some of its days."""
        return not self._damaged <= self.pending.keys()

    def withdraw(self) -> None:
        """The table then leaves out the days that are not published."""
        self.present &= self.days

    def labels(self, _month: str) -> dict[str, str]:
        return {}

    def levels(self, month: str) -> Mapping[date, str]:
        """A key of each day's places and values."""
        keys = self._series["key"].to_numpy()
        own = (day for day in self.days if month_of(day) == month)
        return {day: sha256(keys[self._at[day]]).hexdigest()[:24] for day in own}

    def can_follow(self, _month: str) -> bool:
        """`series.csv` is made again wherever it is damaged."""
        return True

    def copy(self, day: date, _deep: bool = False) -> FileState:
        """The table has been read whole."""
        if day in self._damaged:
            return FileState.DAMAGED
        return FileState.SOUND if day in self.present else FileState.ABSENT

    def differing(self, job: WindowJob, days: Sequence[date]) -> int:
        """How many of these days of one month would get other hours from their scenes."""
        self._retrieve(job, days)
        texts = (text for _, day, text in station_days(self._path) if day in days)
        old, names = as_rows(self._path, b"".join(texts)), list(HourlyIrradiance._fields)
        pairs = ((old[old["date"] == np.datetime64(day)], self._rows(day)) for day in days)
        return sum(not np.array_equal(a[names], b[names], equal_nan=True) for a, b in pairs)

    def make(
        self, job: WindowJob | None, steps: Mapping[date, tuple[HourlyAction, InputHashes]]
    ) -> None:
        """Leave the clouds of the days that are to be retrieved."""
        if job:
            self._retrieve(
                job, [day for day, (step, _) in steps.items() if step is HourlyAction.RETRIEVE]
            )
        self.pending.update(steps)
        self.present.update(steps)

    def rows(self, days: Sequence[date], old: pd.DataFrame) -> dict[date, pd.DataFrame]:
        """The rows of those days that are pending."""
        steps = ((day, self.pending[day][0]) for day in days if day in self.pending)
        return {
            day: self._rows(day, old if step is HourlyAction.RESCALE else None)
            for day, step in steps
        }

    def damage(self) -> Iterator[Finding]:
        """Of the hours that were found damaged, and stay so."""
        if self.blocked:
            yield Code.FILE_DAMAGED.warning(
                f"{self._path} is not as it was published, and this run cannot make "
                f"{describe_days(self._damaged - self.pending.keys())} again, so it is left alone. "
                "Restore it from a backup, or delete it to go on with the days that have scenes.",
                file=str(self._path),
            )

    def _retrieve(self, job: WindowJob, days: Sequence[date]) -> None:
        calls = [
            partial(retrieve_sites, job, day, tuple(own["station_id"]), own["first"].to_numpy())
            for day, own in zip(days, map(self._places, days), strict=True)
        ]
        self.work.executor.run("hours", calls)

    def _places(self, day: date) -> pd.DataFrame:
        places = self._series.iloc[self._at[day]]
        return places.assign(first=list(map(self._first, places["lat"], places["lon"])))

    def _rows(self, day: date, old: pd.DataFrame | None = None) -> pd.DataFrame:
        """From the clouds that were retrieved, or from those of the `old` rows."""
        places = self._places(day)
        ids, first = places["station_id"].to_numpy(), places["first"].to_numpy()
        lat, lon, totals = (places[name].to_numpy() for name in ("lat", "lon", "ghi_mj_m2"))
        sun = daylight(np.datetime64(day), first[:, None], lat, lon[:, None])
        if old is None:
            k, gap = get(clouds_path(self.work.store, day)).values()
        else:
            k, gap = _published_clouds(old, day, ids, first, sun)
        listed = self.sites.set_index("station_id")["elevation_m"].reindex(ids).to_numpy(float)
        if np.isnan(listed).any():
            listed = np.where(np.isnan(listed), altitude(lat, lon), listed)
        return rows_of(ids, day, first, hours_of(totals, k, gap, sun, listed))


def _read_series(work: RunContext) -> tuple[pd.DataFrame, dict[date, Array]]:
    """The daily rows with a `key` of each, and where each day's are."""
    if not (path := registry.SERIES.path(work.store.output)).exists():
        return pd.DataFrame(), {}
    table = pd.read_csv(
        path, usecols=list(_KINDS), dtype=_KINDS, keep_default_na=False, na_values=[""]
    )
    table["key"] = pd.util.hash_pandas_object(table, index=False)
    table["station_id"] = station_ids(table)
    return table, {date.fromisoformat(d): at for d, at in table.groupby("date").indices.items()}


def _published_clouds(
    old: pd.DataFrame, day: date, ids: Array, first: Array, sun: HourlySun
) -> tuple[Floats, Array]:
    times = np.datetime64(day, "s") + (first + np.arange(HOURS)[:, None]).astype("timedelta64[h]")
    wanted = pd.MultiIndex.from_arrays([np.tile(ids, HOURS), times.ravel()])
    own = old[old["date"] == np.datetime64(day)].set_index(["station_id", "time"])
    ghi, quality = own[["ghi", "quality"]].reindex(wanted).fillna(0).to_numpy(np.int16).T
    return index_of(ghi.reshape(HOURS, -1), quality.reshape(HOURS, -1), sun)
