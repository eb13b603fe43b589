"""Simple co-kriging of one day's residuals of several kinds of instrument.

Residuals have a mean of zero, so the kriged field dies away far from the stations. They are
divided by their kind's deviation, which lets a sunshine recorder speak for a pyranometer.
Residuals are arrays of (kind, ..., station), with NaN where there is none.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.physics.distance import chord_km

RANGES_KM = (25.0, 50.0, 100.0, 200.0)
LEAST_NUGGET = 0.1
"""Two instruments at one site never quite agree; this also keeps their system solvable."""

# What a sparse network falls back on. The weight is that of a share known to within 0.3.
_PRIOR_RANGE_KM = 100.0
_PRIOR_SHARE = 0.5
_PRIOR_WEIGHT = 10.0
LIKENESS = 0.7
"""How the regional parts of two kinds' residuals are taken to correlate, unless data say more."""

_NODES_PER_DEGREE = 8
_BLOCK = 2**20
"""Elements of the largest temporary array."""


@dataclass(frozen=True)
class Covariance:
    """Residuals of kinds i and j at two stations correlate as share[i, j] * exp(-d / range)."""

    deviation: Floats
    """Of each kind's residuals; NaN for a kind that has none."""
    share: Floats
    range_km: float

    def decay(self, lat: Floats, lon: Floats, to_lat: Floats, to_lon: Floats) -> Floats:
        """exp(-d / range) from places to stations, which make a new last axis."""
        stations = to_lat.astype(lat.dtype), to_lon.astype(lat.dtype)
        exponent = chord_km(lat[..., None], lon[..., None], *stations)
        exponent /= -self.range_km
        # Smaller values would multiply to subnormal numbers, which are very slow.
        return np.exp(exponent.clip(-30, None, out=exponent), out=exponent)


def estimate_covariance(residuals: Floats, lat: Floats, lon: Floats) -> Covariance:
    """Fits the products of same-day residuals at two stations, drawn towards the prior."""
    known = np.isfinite(residuals).astype(float)
    values = np.nan_to_num(residuals)
    with np.errstate(invalid="ignore"):
        deviation = np.sqrt((values**2).sum(axis=(1, 2)) / known.sum(axis=(1, 2))).clip(1e-9)
    values = np.nan_to_num(values / deviation[:, None, None])
    # A pair of one kind comes twice, as (i, j) and (j, i).
    same = np.eye(len(residuals), dtype=bool)
    once = np.where(same, 0.5, 1)[:, :, None, None] * (1 - np.eye(len(lat)))
    products, counts = (once * (v.swapaxes(1, 2)[:, None] @ v[None]) for v in (values, known))
    prior = _PRIOR_SHARE * np.where(same, 1, LIKENESS)
    ranges = np.array(RANGES_KM)
    decay = np.exp(-chord_km(lat[:, None], lon[:, None], lat, lon) / ranges[:, None, None])
    evidence = np.tensordot(decay, products, ((1, 2), (2, 3))) + _PRIOR_WEIGHT * prior
    weight = np.tensordot(decay**2, counts, ((1, 2), (2, 3))) + _PRIOR_WEIGHT
    # A share cannot be negative, so a noisy estimate near or below zero means "small", not
    # "none". This is close to the mean of a normal estimate that is cut off at zero.
    shares = (evidence + np.sqrt(evidence**2 + 8 / np.pi * weight)) / (2 * weight)
    shares = np.minimum(shares, 1 - LEAST_NUGGET)
    misfit = np.triu(shares * (shares * weight - 2 * evidence)).sum(axis=(1, 2))
    best = np.argmin(misfit + np.log2(ranges / _PRIOR_RANGE_KM) ** 2)
    own = np.sqrt(shares[best].diagonal())
    return Covariance(deviation, np.minimum(shares[best], np.outer(own, own)), RANGES_KM[best])


def kinds_used(known: Array, target: int) -> Array:
    """The kind that each station contributes: the target where it has it, -1 where it has none.

    A second instrument at a station adds little to one of the target's own kind.
    """
    return np.where(known[target], target, np.where(known.any(axis=0), known.argmax(axis=0), -1))


def krige_left_out(
    covariance: Covariance, kinds: Array, lat: Floats, lon: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Each station's values from those of all others, and the share of variance this explains.

    `kinds` is (day, station) and `values` (day, station, column), in deviations. One inverse
    gives the weights for every station left out (Dubrule 1983).
    """
    kriged, explained = np.zeros(values.shape), np.zeros(kinds.shape)
    for days, _, inverse in _inverses(covariance, kinds, covariance.decay(lat, lon, lat, lon)):
        variance = 1 / inverse.diagonal()
        kriged[days] = values[days] - variance[..., None] * inverse.times(values[days])
        explained[days] = 1 - variance
    return kriged, explained


@dataclass(frozen=True)
class ResidualField:
    """Residuals as (kind, day, station)."""

    covariance: Covariance
    lat: Floats
    lon: Floats
    residuals: Floats

    def on_days(self, days: Array) -> "ResidualField":
        """Some days, at the stations that have a residual on one of them."""
        residuals = self.residuals[:, days]
        known = np.isfinite(residuals).any(axis=(0, 1))
        return ResidualField(
            self.covariance, self.lat[known], self.lon[known], residuals[..., known]
        )

    def at(self, lat: Floats, lon: Floats) -> Floats:
        """Each kind's residual, then the share of the first kind's variance that is explained.

        Each is shaped as the days, then the places.
        """
        covariance, known = self.covariance, np.isfinite(self.residuals)
        between = covariance.decay(self.lat, self.lon, self.lat, self.lon)
        decay = covariance.decay(lat, lon, self.lat, self.lon)
        places, decay = decay.shape[:-1], decay.reshape(math.prod(decay.shape[:-1]), len(self.lat))
        planes = np.zeros((len(known) + 1, known.shape[1], len(decay)), decay.dtype)
        scaled = np.nan_to_num(self.residuals / covariance.deviation[:, None, None])
        for target in np.flatnonzero(np.isfinite(covariance.deviation)).tolist():
            kinds = kinds_used(known, target)
            values = np.take_along_axis(scaled, kinds[None], axis=0)[0, ..., None]
            for days, pattern, inverse in _inverses(covariance, kinds, between):
                share = np.append(covariance.share[target], 0)[pattern]
                weights = covariance.deviation[target] * share * inverse.times(values[days])[..., 0]
                planes[target, days] = weights.astype(decay.dtype) @ decay.T
                if target == 0:
                    shared = (share[..., None] * inverse.whole() * share[:, None]).astype(
                        decay.dtype
                    )
                    planes[-1, days] = np.einsum("dpi,pi->dp", decay @ shared, decay)
        return planes.reshape(*planes.shape[:2], *places)

    def on_grid(self, lat: Floats, lon: Floats) -> list[Floats]:
        """`at` for one day and a map's axes, interpolated from a lattice tied to whole degrees."""
        (node_lat, row, north), (node_lon, column, east) = _lattice(lat), _lattice(lon)
        parts = 1 + node_lat.size * node_lon.size * self.lat.size // _BLOCK
        bands = [self.at(band[:, None], node_lon)[:, 0] for band in np.array_split(node_lat, parts)]
        planes = []
        for nodes in np.concatenate(bands, axis=1):
            wide = np.ascontiguousarray(nodes[:, column] + np.diff(nodes)[:, column] * east)
            plane = np.diff(wide, axis=0)[row]
            plane *= north[:, None]
            plane += wide[row]
            planes.append(plane)
        return planes


def _lattice(axis: Floats) -> tuple[Floats, Array, Floats]:
    """The nodes that an axis needs, each cell's node below, and its way to the next."""
    position = axis.ravel().astype(float) * _NODES_PER_DEGREE
    below = np.floor(position)
    nodes = np.union1d(below, below + 1)
    return (
        (nodes / _NODES_PER_DEGREE).astype(np.float32),
        np.searchsorted(nodes, below),
        (position - below).astype(np.float32),
    )


@dataclass(frozen=True)
class _LowRankInverse:
    """Each day's matrix as base + left' right, where left and right are (day, few, n)."""

    base: Floats
    left: Floats
    right: Floats

    def diagonal(self) -> Floats:
        return np.asarray(self.base.diagonal() + (self.left * self.right).sum(axis=1))

    def times(self, values: Floats) -> Floats:
        return np.asarray(self.base @ values + self.left.swapaxes(1, 2) @ (self.right @ values))

    def whole(self) -> Floats:
        return np.asarray(self.base + self.left.swapaxes(1, 2) @ self.right)


def _inverses(
    covariance: Covariance, kinds: Array, decay: Floats
) -> Iterator[tuple[Array, Array, _LowRankInverse]]:
    """Some days, their kinds, and the inverses of their correlation matrices; one, if all alike.

    Most stations report the same on most days. So the usual day is inverted, and each other day
    costs only what differs on it.
    """
    count = len(decay)
    choices = np.arange(-1, len(covariance.share))
    usual = choices[(kinds == choices[:, None, None]).sum(axis=1).argmax(axis=0)][None]
    base = np.linalg.inv(_correlation(covariance, usual, decay, np.arange(count)[None])[0])
    differs = kinds != usual
    # Days go in batches that differ at about as many stations. The shorter lists are filled up
    # with stations that do not differ, whose exchange changes nothing.
    changes = differs.sum(axis=1)
    sizes = np.frexp(changes)[1]
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for days in np.array_split(alike, min(len(alike), 1 + len(alike) * decay.size // _BLOCK)):
            changed = np.argsort(~differs[days], axis=1, kind="stable")[:, : changes[days].max()]
            border = _correlation(covariance, kinds[days], decay, changed)
            yield days, kinds[days], _exchanged(base, changed, border)
    if not changes.all():
        nothing = np.empty((1, 0, count))
        yield np.flatnonzero(changes == 0), usual, _LowRankInverse(base, nothing, nothing)


def _exchanged(inverse: Floats, changed: Array, border: Floats) -> _LowRankInverse:
    """A symmetric matrix's inverse once some rows and columns are replaced, for each day.

    `changed` is (day, m), and `border` the new rows as (day, m, n). The old rows are taken out
    and the new ones put in, each by a Schur complement.
    """
    day, at = np.arange(len(changed))[:, None, None], np.arange(changed.shape[1])[:, None]
    corner = day, at, changed[:, None, :]
    old = inverse[changed]
    dropped = np.linalg.solve(old[corner], old)
    reach = (np.concatenate(border) @ inverse).reshape(border.shape) - (
        border @ old.swapaxes(1, 2)
    ) @ dropped
    reach[corner] = 0
    complement = border[corner] - reach @ border.swapaxes(1, 2)
    reach[corner] = -np.eye(len(at))
    added = np.linalg.solve(complement, reach)
    return _LowRankInverse(inverse, np.hstack([-old, reach]), np.hstack([dropped, added]))


def _correlation(covariance: Covariance, kinds: Array, decay: Floats, rows: Array) -> Floats:
    """Some rows of each day's correlation matrix. A station of kind -1 correlates with no other."""
    share = np.zeros((len(covariance.share) + 1,) * 2)
    share[:-1, :-1] = covariance.share
    own = np.take_along_axis(kinds, rows, axis=1)
    matrix = share[own[..., None], kinds[:, None]] * decay[rows]
    np.put_along_axis(matrix, rows[..., None], 1, axis=2)
    return np.asarray(matrix)
