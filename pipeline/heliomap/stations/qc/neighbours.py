"""Each station's H/H0 or relative sunshine side by side, for the checks that compare series.

Warning of a station whose radiation or sunshine changes level against its neighbours.

Warning of dates that are a day off, which shows against anything that saw the same clouds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.findings import Code, Finding
from heliomap.physics.distance import distance_km
from heliomap.stations.data import DAILY_COLUMNS, StationData
from heliomap.stations.qc.values import changes, with_ceiling
from heliomap.stations.qc_log import QCLog
from heliomap.stations.variables import ESSENTIAL

_NEIGHBOURS = 5
_BLOCK = 200


@dataclass(frozen=True)
class StationRatios:
    """`values` has a row for each station and a column for each time; NaN where there is none."""

    stations: list[str]
    lat: Floats
    lon: Floats
    times: Array
    values: Floats

    def neighbours(self, index: int, reach_km: float) -> Array:
        """Up to five other stations, the nearest first."""
        nearest, distance = self._nearest[index]
        return np.asarray(nearest[distance < reach_km])

    @cached_property
    def _nearest(self) -> list[tuple[Array, Floats]]:
        found: list[tuple[Array, Floats]] = []
        for start in range(0, len(self.lat), _BLOCK):
            own = slice(start, start + _BLOCK)
            distance = distance_km(self.lat[own, None], self.lon[own, None], self.lat, self.lon)
            np.fill_diagonal(distance[:, start:], np.inf)
            nearest = np.argsort(distance, kind="stable")[:, :_NEIGHBOURS].copy()
            found += [(at, row[at]) for at, row in zip(nearest, distance, strict=True)]
        return found


def shares_of(rows: pd.DataFrame) -> StationRatios:
    """From checked rows. Days on which the sun hardly rises are left out."""
    lit = (rows["ceiling"] > 1).to_numpy()
    codes, first, station = np.unique(
        rows["station_id"].cat.codes.to_numpy()[lit], return_index=True, return_inverse=True
    )
    time, times = pd.factorize(
        rows["time"].to_numpy("datetime64[D]")[lit].view(np.int64), sort=True
    )
    values = np.full((len(codes), len(times)), np.nan)
    values[station, time] = (rows["value"] / rows["ceiling"]).to_numpy()[lit]
    lat, lon = (rows[name].to_numpy()[lit][first] for name in ("lat", "lon"))
    names = list(rows["station_id"].cat.categories[codes])
    return StationRatios(names, lat, lon, times.view("datetime64[D]"), values)


def median_of(values: Floats) -> Floats:
    """nanmedian over stations, which NumPy's own makes slow for a few."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    times = np.arange(values.shape[1])
    return np.asarray((ordered[(count - 1) // 2, times] + ordered[count // 2, times]) / 2)


_DRIFT_REACH_KM = 500
_MIN_BLOCKS = 4
_MIN_T = 7
"""Far above the usual 2, since the best of all split points is tested, and months correlate."""
_MIN_CHANGE = {"ghi": 0.08, "sunshine": 0.15}
_SEASONAL_ALLOWANCE = 2.5
"""Under two years, a change of season cannot be told from a change of level this much larger."""


def warn_of_level_changes(shares: StationRatios, variable: str, journal: QCLog) -> None:
    """Compare each station's H/H0 or relative sunshine with the median of its neighbours."""
    least = _MIN_CHANGE[variable]
    for index, station in enumerate(shares.stations):
        own, others = shares.values[index], shares.values[shares.neighbours(index, _DRIFT_REACH_KM)]
        # With one neighbour there is no telling which of the two has changed.
        shared = np.isfinite(own) & (np.isfinite(others).sum(axis=0) >= 2)
        if shared.sum() < 2 * _MIN_BLOCKS:
            continue
        days, own, others = shares.times[shared], own[shared], others[:, shared]
        change = _level_change(days, own, median_of(others), least)
        if change and _against_most(days, own, others, least):
            journal.warn(
                Code.STATION_DRIFT,
                f"Station {station}: {variable} {change} against its neighbours. Its values are "
                "kept; check the instrument's history and calibration.",
                place=station,
            )


def _against_most(days: Array, own: Floats, others: Floats, least: float) -> bool:
    """Where few neighbours report, a fault in one of them moves their median too."""
    changed = [
        bool(_level_change(days[known], own[known], other[known], least / 2))
        for other, known in zip(others, np.isfinite(others), strict=True)
        if known.any()
    ]
    return sum(changed) > len(changed) / 2


def _level_change(days: Array, own: Floats, reference: Floats, least: float) -> str | None:
    span = (days[-1] - days[0]).astype(int)
    block = days.astype("datetime64[M]" if span > 300 else "datetime64[W]")
    first = np.flatnonzero(changes(block))
    starts, counts = block[first], np.diff(first, append=len(block))
    sums, reference_sums = np.add.reduceat(own, first), np.add.reduceat(reference, first)
    usable = (counts >= np.median(counts) / 2) & (sums > 0) & (reference_sums > 0)
    starts, ratio = starts[usable], np.log(sums[usable] / reference_sums[usable])
    if len(ratio) < 2 * _MIN_BLOCKS:
        return None
    season = starts.astype(int) % 12 if span >= 700 else np.zeros(len(ratio), dtype=int)
    least *= 1 if span >= 700 else _SEASONAL_ALLOWANCE
    splits = np.arange(_MIN_BLOCKS, len(ratio) - _MIN_BLOCKS + 1)
    elapsed = (starts - starts[0]) / (starts[-1] - starts[0])
    # One regression for a steady drift, and one for a step at each block.
    shapes = np.vstack([elapsed, np.arange(len(ratio)) >= splits[:, None]])
    shapes, ratio = _anomaly(shapes, season), _anomaly(ratio[None], season)[0]
    spread = np.maximum((shapes**2).sum(axis=1), 1e-12)
    size = shapes @ ratio / spread
    best = int(np.argmax(size**2 * spread))
    freedom = max(len(ratio) - len(set(season)) - 1, 1)
    noise = max(ratio @ ratio - size[best] ** 2 * spread[best], 1e-12) / freedom
    if abs(size[best]) < max(least, _MIN_T * np.sqrt(noise / spread[best])):
        return None
    amount = f"{np.expm1(size[best]):+.0%}"
    if best == 0:
        return f"drifts by {amount} from {starts[0]} to {starts[-1]}"
    return f"steps by {amount} around {starts[splits[best - 1]]}"


def _anomaly(values: Floats, season: np.ndarray) -> Floats:
    """Each row less its mean for the calendar month."""
    member = (season[:, None] == np.unique(season)).astype(float)
    return np.asarray(values - (values @ member / member.sum(axis=0)) @ member.T)


_SHIFT_REACH_KM = 300
"""Further off, a front does take a day from one station to the next."""
_LEAST_R, _LEAST_GAIN = 0.65, 0.25
_LEAST_Z, _LEAST_Z_OF_A_PART = 3, 4
"""Standard errors between two correlations, by Fisher's transformation. A record has many parts."""
_FEWEST_DAYS = 8
_PERSISTENCE = 0.5
"""A high correlation of one day's cloudiness with the next's, within a month."""
_TOLD_SINGLY = 5
_SLOPE_DAYS, _SLOPE_SPREAD = 10, 0.1
"""Sunshine that varies by less than this share of the day, as in a dry summer, shows no slope."""


@dataclass(frozen=True)
class _DateShift:
    station: str
    variable: str
    lag: int
    """The reference saw this weather so many days after the date written."""
    better: float
    as_dated: float
    span: str
    """Empty for the whole record."""


def against_neighbours(shares: StationRatios, variable: str) -> list[Finding]:
    """Stations whose days fit the median of their neighbours better when moved."""
    reference, near = np.full_like(shares.values, np.nan), {}
    for index, station in enumerate(shares.stations):
        found = shares.neighbours(index, _SHIFT_REACH_KM)
        near[station] = {shares.stations[one] for one in found}
        if len(found):
            reference[index] = median_of(shares.values[found])
    shifts = _shifts(shares, reference, shares.times, variable)
    # A station is not to blame for differing from its only neighbour, if others do so too.
    outvoted = {one.station for one in shifts if len(near[one.station]) > 1}
    own = [one for one in shifts if one.station in outvoted or not near[one.station] <= outvoted]
    return _told(own, "the nearest stations")


def against_own_sunshine(ghi: StationRatios, sunshine: StationRatios) -> list[Finding]:
    """Stations whose radiation fits their sunshine better when moved."""
    shifts = _shifts(ghi, _of_stations(sunshine, ghi.stations), sunshine.times, "ghi")
    return _told(shifts, "the station's own sunshine")


def against_the_satellite(stations: StationData, seen: pd.DataFrame) -> list[Finding]:
    """The same, for the `cloud_index` that `seen` gives by `station_id` and `date`."""
    seen = seen[seen["cloud_index"].notna()] if len(seen) else seen
    if seen.empty:
        return []
    clear = -seen.pivot(index="station_id", columns="date", values="cloud_index")
    days, shifts = clear.columns.to_numpy("datetime64[D]"), list[_DateShift]()
    daily = stations.daily
    daily = daily[daily["date"].between(days[0] - 1, days[-1] + 1)]
    places = stations.sites.set_index("station_id")[["lat", "lon"]].reindex(daily["station_id"])
    rows = places.reset_index().astype({"station_id": "category"}).assign(time=daily["date"].array)
    for variable in ESSENTIAL:
        measured = rows.assign(value=daily[DAILY_COLUMNS[variable]].array).dropna()
        shares = shares_of(with_ceiling(measured, variable, "day"))
        shifts += _shifts(shares, clear.reindex(shares.stations).to_numpy(float), days, variable)
    return _told(shifts, "the satellite")


def negative_slopes(ghi: StationRatios, sunshine: StationRatios) -> list[Finding]:
    """Stations at which more sunshine goes with less radiation."""
    sunny = _at(_of_stations(sunshine, ghi.stations), sunshine.times, ghi.times)
    found = {}
    for station, x, y in zip(ghi.stations, sunny, ghi.values, strict=True):
        both = np.isfinite(x + y)
        if both.sum() < _SLOPE_DAYS or (x := x[both]).std() < _SLOPE_SPREAD:
            continue
        if (slope := (x - x.mean()) @ y[both] / (len(x) * x.var())) <= -0.005:
            found[station] = f"{slope:.2f}"
    return [
        Code.STATION_SHIFTED.warning(
            f"{_subject(some)}: ghi falls as sunshine rises, with an Ångström slope of "
            f"{found[some[0]]}{' at the first' * (len(some) > 1)}. The values are kept; check that "
            "both columns hold what their names say, for the same station and dates.",
            place=some[0] if len(some) == 1 else "",
        )
        for some in _batches(list(found))
    ]


def _of_stations(shares: StationRatios, stations: Sequence[str]) -> Floats:
    return np.asarray(pd.DataFrame(shares.values, shares.stations).reindex(stations), dtype=float)


def _at(values: Floats, times: Array, wanted: Array) -> Floats:
    """The columns for some days; NaN for a day that has none."""
    if not len(times):
        return np.full((len(values), len(wanted)), np.nan)
    at = np.searchsorted(times, wanted).clip(max=len(times) - 1)
    return np.where(times[at] == wanted, values[:, at], np.nan)


def _shifts(own: StationRatios, reference: Floats, times: Array, variable: str) -> list[_DateShift]:
    """Judged over each station's whole record, or else its years, or else its months."""
    if not own.values.size:
        return []
    months, starts = np.unique(own.times.astype("datetime64[M]"), return_index=True)
    sums = np.stack(
        [
            _monthly_sums(own.values, _at(reference, times, own.times + lag), starts)
            for lag in (-1, 0, 1)
        ]
    )
    found: dict[int, _DateShift] = {}
    for blocks in (np.full(len(months), ""), months.astype("datetime64[Y]"), months):
        names, first = np.unique(blocks.astype(str), return_index=True)
        least = _LEAST_Z if len(names) == 1 else _LEAST_Z_OF_A_PART
        for row, lag, at, r in _clearly_better(np.add.reduceat(sums, first, axis=-1), least):
            span = "" if len(names) == 1 else " to ".join(dict.fromkeys(names[[at[0], at[-1]]]))
            found.setdefault(row, _DateShift(own.stations[row], variable, lag, *r, span))
    return [found[row] for row in sorted(found)]


def _monthly_sums(own: Floats, other: Floats, starts: Array) -> Floats:
    """Degrees of freedom and sums of products about each month's mean, so that seasons drop out."""
    both, lengths = np.isfinite(own + other), np.diff(starts, append=own.shape[1])
    total = partial(np.add.reduceat, indices=starts, axis=1, dtype=float)
    count = total(both)

    def anomaly(values: Floats) -> Floats:
        means = total(np.where(both, values, 0)) / count.clip(1)
        return np.where(both, values - np.repeat(means, lengths, axis=1), 0)

    x, y = anomaly(own), anomaly(other)
    product = x * y
    sums = (total(one) for one in (x * x, y * y, product, product * product))
    return np.stack([(count - 1).clip(0), *sums])


def _clearly_better(
    sums: Floats, least_z: float
) -> Iterator[tuple[int, int, Array, tuple[float, float]]]:
    """Station, lag, blocks and both correlations, from sums by lag, kind, station and block."""
    freedom, xx, yy, xy, xxyy = sums.swapaxes(0, 1)
    # One front in a dry summer makes a perfect correlation, so days count as they contribute.
    # The ratio is a third of the days where deviations are normal.
    freedom[::2] = np.minimum(freedom, 3 * xy**2 / xxyy.clip(1e-30))[::2]
    usable = (freedom >= _FEWEST_DAYS - 1) & (np.minimum(xx, yy) > 1e-9)
    r = np.where(usable, xy / np.sqrt(np.where(usable, xx * yy, 1)), np.nan).clip(-0.999, 0.999)
    variance = 1 / (freedom - 2).clip(1)
    # Scattered days that are a day off have next to no pairs as they are dated.
    unpaired = freedom[1] < _FEWEST_DAYS - 1
    as_dated, r[1] = r[1].copy(), np.where(unpaired, _PERSISTENCE, r[1])
    variance[1, unpaired] = 0
    for lag in (-1, 1):
        z = (np.arctanh(r[1 + lag]) - np.arctanh(r[1])) / np.sqrt(variance[1 + lag] + variance[1])
        # Weather that alternates fits both ways, and says nothing.
        others = np.fmax(r[1], r[1 - lag])
        better = (z > least_z) & (r[1 + lag] > np.maximum(_LEAST_R, others + _LEAST_GAIN))
        for row in np.flatnonzero(better.any(axis=1)):
            at = np.flatnonzero(better[row])
            yield int(row), lag, at, (r[1 + lag, row, at].mean(), as_dated[row, at].mean())


def _told(shifts: Sequence[_DateShift], reference: str) -> list[Finding]:
    kinds: dict[tuple[str, int, str], dict[str, _DateShift]] = {}
    for one in shifts:
        kinds.setdefault((one.variable, one.lag, one.span), {})[one.station] = one
    findings = []
    for (variable, lag, span), own in kinds.items():
        for some in _batches(list(own)):
            better, as_dated = np.mean([(own[one].better, own[one].as_dated) for one in some], 0)
            cure = ', or set time_label = "end" if totals are stamped with their closing 00:00'
            against = "" if np.isnan(as_dated) else f" against {as_dated:.2f}"
            text = (
                f"{_subject(some)}: {variable}{f' of {span}' * bool(span)} fits {reference} better "
                f"when dated a day {'later' if lag > 0 else 'earlier'} (correlation {better:.2f}"
                f"{against}). The values are kept. Check the dates of both"
                f"{cure * (lag < 0)}."
            )
            place, period = some[0] * (len(some) == 1), "" if " " in span else span
            findings.append(Code.STATION_SHIFTED.warning(text, place=place, period=period))
    return findings


def _batches(stations: list[str]) -> list[list[str]]:
    """A fault that a whole network shares is told once."""
    return [stations] if len(stations) > _TOLD_SINGLY else [[one] for one in stations]


def _subject(stations: Sequence[str]) -> str:
    more = f" and {len(stations) - 8} more" if len(stations) > 8 else ""
    return f"Station{'s' * (len(stations) > 1)} {', '.join(stations[:8])}{more}"
