"""Every model's estimates at the stations, as columns over one list of station-days.

What fitting and cross-validating a family of models yields.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.findings import Finding, HasFindings

Name: TypeAlias = tuple[str, str]
"""A variable and a model."""
_DAYS = 2**20
"""More than lie between any two dates, so that station and date fit into one sortable number."""


@dataclass(frozen=True)
class StationDays:
    """Rows in order of station, then date."""

    station_ids: Array = field(default_factory=lambda: np.empty(0, str))
    station: Array = field(default_factory=lambda: np.empty(0, np.int32))
    """Each row's position in `station_ids`."""
    dates: Array = field(default_factory=lambda: np.empty(0, "datetime64[D]"))

    @classmethod
    def of(cls, table: pd.DataFrame) -> tuple["StationDays", Array]:
        """The distinct station-days of a table, and the place of each of its rows among them."""
        ids, keys = _keys(table)
        if (keys[1:] > keys[:-1]).all():
            return _from_keys(ids, keys), np.arange(len(keys))
        # A stable sort is quick on a table that is made of sorted stretches.
        order = np.argsort(keys, kind="stable")
        keys, places = keys[order], np.empty(len(keys), int)
        first = np.append(True, keys[1:] != keys[:-1])
        places[order] = first.cumsum() - 1
        return _from_keys(ids, keys[first]), places

    def __len__(self) -> int:
        return len(self.dates)

    def take(self, rows: Array) -> "StationDays":
        """Some of the rows."""
        return StationDays(self.station_ids, self.station[rows], self.dates[rows])

    def keys(self, station_ids: Array) -> Array:
        """A number for each row that sorts as the rows do, given a sorted list of more stations."""
        return _key(np.searchsorted(station_ids, self.station_ids)[self.station], self.dates)

    def look_up(self, table: pd.DataFrame, columns: Sequence[str]) -> dict[str, Floats]:
        """A table's columns at these rows; NaN where it lacks the row or the column.

        Neither the table nor, for this, the rows need be in order.
        """
        found = {name: np.full(len(self), np.nan) for name in columns}
        if len(table) and len(self):
            theirs, places = StationDays.of(table)
            ids = np.union1d(self.station_ids, theirs.station_ids)
            known, wanted = theirs.keys(ids), self.keys(ids)
            at = np.searchsorted(known, wanted).clip(None, len(known) - 1)
            rows = np.empty(len(known), int)
            rows[places] = np.arange(len(places))
            rows, absent = rows[at], known[at] != wanted
            for name in set(columns) & set(table):
                table[name].to_numpy(float).take(rows, out=found[name], mode="clip")
                found[name][absent] = np.nan
        return found

    @cached_property
    def calendar(self) -> tuple[Array, Array]:
        """The distinct dates in order, and each row's position among them."""
        numbers = self.dates.view(np.int64)
        first = numbers.min() if len(self) else 0
        present = np.bincount(numbers - first) > 0
        dates = (first + np.flatnonzero(present)).astype("datetime64[D]")
        return dates, (present.cumsum() - 1)[numbers - first]

    @cached_property
    def months(self) -> tuple[Array, Array]:
        """As `calendar`, by month."""
        dates, day = self.calendar
        months, month = np.unique(dates.astype("datetime64[M]"), return_inverse=True)
        return months, month[day]


@dataclass(frozen=True)
class ModelEstimates:
    """One model's columns. Models that were fitted together share their `observed`."""

    observed: Floats
    estimated: Floats
    """NaN on the rows that the model does not score."""
    held_out: Array
    """False on those rows too."""
    uncertainty: Floats | None = None
    """For the model that is mapped."""
    distance_km: Floats | None = None
    """For interpolation."""


@dataclass(frozen=True)
class Estimates:
    """The models that score at least one row."""

    rows: StationDays = field(default_factory=StationDays)
    models: Mapping[Name, ModelEstimates] = field(default_factory=dict)
    monthly: bool = False
    """The rows are monthly means, which no score may pool with days."""

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> Self:
        """From a row for each model and station-day, with the columns of estimates.csv."""
        if table.empty:
            return cls()
        rows, places = StationDays.of(table)
        models = {}
        for name, own in table.groupby(["variable", "model"]).indices.items():
            part = table.iloc[own].dropna(axis=1, how="all")
            columns = {
                one.name: _laid_out([(places[own], part[one.name].to_numpy())], len(rows))
                for one in fields(ModelEstimates)
                if one.name in part
            }
            models[name] = ModelEstimates(**columns)
        return cls(rows, models)

    def of(self, variable: str) -> dict[str, ModelEstimates]:
        """One variable's columns, by model."""
        return {model: one for (kind, model), one in self.models.items() if kind == variable}

    def scored(self) -> StationDays:
        """The rows at which some model has an estimate."""
        known = np.full(len(self.rows), False)
        for one in self.models.values():
            known |= np.isfinite(one.estimated)
        return self.rows.take(known)

    def on(self, dates: Array) -> "Estimates":
        """The rows of some dates."""
        calendar, day = self.rows.calendar
        kept = np.isin(calendar, dates)[day]
        if kept.all():
            return self
        models = {
            name: ModelEstimates(*(None if part is None else part[kept] for part in _columns(one)))  # type: ignore[arg-type]
            for name, one in self.models.items()
            if np.isfinite(one.estimated[kept]).any()
        }
        return replace(self, rows=self.rows.take(kept), models=models)


def joined(parts: Sequence[Estimates]) -> Estimates:
    """The estimates of other models, other station-days or both, as one."""
    parts = [part for part in parts if part.models]
    if len({part.monthly for part in parts}) > 1:
        raise ValueError("monthly means and daily values cannot be scored together")
    if not parts:
        return Estimates()
    if all(part.rows is parts[0].rows for part in parts):
        return replace(parts[0], models={k: v for part in parts for k, v in part.models.items()})
    ids = np.unique(np.concatenate([part.rows.station_ids for part in parts]))
    keys = [part.rows.keys(ids) for part in parts]
    every = np.sort(np.concatenate(keys), kind="stable")
    every = every[np.append(True, every[1:] != every[:-1])]
    places = [np.searchsorted(every, own) for own in keys]
    made: dict[tuple[int, ...], Array] = {}

    def column(name: Name, column: str) -> Array | None:
        found = (getattr(part.models.get(name), column, None) for part in parts)
        pieces = [(at, one) for at, one in zip(places, found, strict=True) if one is not None]
        # What the models of each part share, they share afterwards too.
        if pieces and (key := tuple(id(piece) for pair in pieces for piece in pair)) not in made:
            whole = len(pieces) == 1 and len(pieces[0][1]) == len(every)
            made[key] = pieces[0][1] if whole else _laid_out(pieces, len(every))
        return made[key] if pieces else None

    models = {
        name: ModelEstimates(*(column(name, one.name) for one in fields(ModelEstimates)))  # type: ignore[arg-type]
        for name in dict.fromkeys(name for part in parts for name in part.models)
    }
    return Estimates(_from_keys(ids, every), models, parts[0].monthly)


def _columns(one: ModelEstimates) -> list[Array | None]:
    return [getattr(one, column.name) for column in fields(one)]


def _laid_out(pieces: Sequence[tuple[Array, Array]], size: int) -> Array:
    values = np.full(size, False if pieces[0][1].dtype == bool else np.nan)
    for places, piece in pieces:
        values[places] = piece
    return values


def _keys(table: pd.DataFrame) -> tuple[Array, Array]:
    codes, names = pd.factorize(table["station_id"])
    ids, position = np.unique(np.asarray(names, str), return_inverse=True)
    return ids, _key(position[codes], table["date"].to_numpy("datetime64[D]"))


def _key(station: Array, dates: Array) -> Array:
    return np.asarray(station.astype(np.int64) * _DAYS + (dates.view(np.int64) + _DAYS // 2))


def _from_keys(station_ids: Array, keys: Array) -> StationDays:
    dates = ((keys & (_DAYS - 1)) - _DAYS // 2).view("datetime64[D]")
    return StationDays(station_ids, (keys // _DAYS).astype(np.int32), dates)


COEFFICIENT_COLUMNS = ("variable", "model", "period", "name", "value", "n")
_BLOCKS = 5
"""Days are left out in blocks, because weather lasts: a day's neighbours would give it away."""


def coefficient_table(rows: Iterable[tuple[object, ...]] = ()) -> pd.DataFrame:
    """Rows of `COEFFICIENT_COLUMNS` as a table."""
    return pd.DataFrame(list(rows), columns=list(COEFFICIENT_COLUMNS))


@dataclass(frozen=True)
class Validation(HasFindings):
    """Estimates beside measurements, and the coefficients fitted on all calibration stations."""

    estimates: Estimates = field(default_factory=Estimates)
    coefficients: pd.DataFrame = field(default_factory=coefficient_table)
    skipped: Mapping[str, str] = field(default_factory=dict)
    """The reason for each model that could not run."""
    findings: tuple[Finding, ...] = ()
    """The notes among them say how the scores came about."""


def combine(parts: Iterable[Validation]) -> Validation:
    """Several validations as one."""
    parts = list(parts)
    tables = [part.coefficients for part in parts if len(part.coefficients)]
    return Validation(
        joined([part.estimates for part in parts]),
        pd.concat(tables, ignore_index=True) if tables else coefficient_table(),
        {model: reason for part in parts for model, reason in part.skipped.items()},
        tuple(dict.fromkeys(one for part in parts for one in part.findings)),
    )


def folds_in_time(dates: Array, spare: int = 0) -> tuple[str, list[Array]]:
    """How one station's dates, in order, are left out in turn: the unit, and each fold's rows.

    It is the longest unit that always leaves a fifth of the record to fit on. `spare` counts the
    record's further days, which are fitted on and not scored.
    """
    years = dates.astype("datetime64[Y]").astype(int)
    for unit, labels in (
        ("year", years),
        ("month", dates.astype("datetime64[M]").astype(int) % 12),
    ):
        folds = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        if folds and max(map(len, folds)) <= (1 - 1 / _BLOCKS) * (len(dates) + spare):
            return unit, folds
    return "block of days", [
        one for one in np.array_split(np.arange(len(dates)), _BLOCKS) if len(one)
    ]
