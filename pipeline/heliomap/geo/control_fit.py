"""Placing a raster by a polynomial through ground control points."""

from dataclasses import dataclass

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code, Finding, HasFindings
from heliomap.geo.grid import Polynomial, monomials, wrapped

MIN_POINTS = 4
MAX_POINTS = 10_000
MAX_RMS_PIXELS = 5.0

_ORDER_BY_TERMS = {3: "first", 6: "second", 10: "third"}


@dataclass(frozen=True)
class ControlPoints:
    """Pixels of known position, with pixel centres at whole numbers."""

    source: str
    names: tuple[str, ...]
    row: Floats
    column: Floats
    lat: Floats
    lon: Floats


@dataclass(frozen=True)
class ControlFit(HasFindings):
    """A placement, and how well it meets its points."""

    placement: Polynomial
    findings: tuple[Finding, ...]


def fit_points(points: ControlPoints) -> ControlFit:
    """The polynomial of order 1 to 3 that best predicts each point from the others.

    A point far off the fit of the rest is left out, and named in a warning.
    """
    if not MIN_POINTS <= len(points.names) <= MAX_POINTS:
        raise InputError(
            f"{points.source}: there are {len(points.names):,} control points. Give {MIN_POINTS} "
            f"to {MAX_POINTS:,}; about 20, spread over the whole picture, is good."
        )
    origin = float(np.median(points.lat)), float(np.sort(points.lon)[len(points.lon) // 2])
    terms = monomials(points.lat - origin[0], wrapped(points.lon - origin[1]), 10)
    pixels = np.stack([points.row, points.column], axis=1)
    if not np.isfinite(terms).all() or _is_line(terms[:, 1:3]) or _is_line(pixels):
        raise InputError(
            f"{points.source}: the control points lie on one line, or off the Earth. Add points "
            "near the corners of the picture."
        )
    good = _consistent(terms, pixels)
    coefficients = _best_fit(terms[good], pixels[good])[0]
    misses = _misses(terms, pixels, coefficients)
    rms = _rms(misses[good])
    if rms > MAX_RMS_PIXELS:
        worst = ", ".join(points.names[index] for index in np.argsort(-misses)[:3])
        raise InputError(
            f"{points.source}: the control points miss their best fit by {rms:.1f} pixels rms, and "
            f"the limit is {MAX_RMS_PIXELS:g}. Check {worst} first, and add more points."
        )
    note = Code.CONTROL_FIT.note(
        f"{points.source}: {good.sum()} control points fit a {_ORDER_BY_TERMS[len(coefficients)]}"
        f"-order polynomial with an rms error of {rms:.2f} pixels.",
        file=points.source,
    )
    warnings = [
        Code.CONTROL_OUTLIER.warning(
            f"{points.source}: {points.names[index]} is {misses[index]:.1f} pixels off the fit of "
            "the other control points and was left out. Correct or remove it.",
            file=points.source,
            place=points.names[index],
        )
        for index in np.flatnonzero(~good)
    ]
    return ControlFit(Polynomial(origin, coefficients), (note, *warnings))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _is_line(points: Floats) -> bool:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[1] <= 1e-3 * spread[0])


def _misses(terms: Floats, pixels: Floats, coefficients: Floats) -> Floats:
    return np.asarray(np.linalg.norm(terms[:, : len(coefficients)] @ coefficients - pixels, axis=1))


def _best_fit(terms: Floats, pixels: Floats) -> tuple[Floats, Floats]:
    """Coefficients, and how far each point lies from the fit of the others."""
    fits = []
    for count in _ORDER_BY_TERMS:
        design = terms[:, :count]
        if count > 3 and (len(design) < count + 2 or np.linalg.matrix_rank(design) < count):
            break
        inverse = np.linalg.pinv(design)
        freedom = np.maximum(1 - np.einsum("ij,ji->i", design, inverse), 1e-12)
        fits.append((inverse @ pixels, _misses(terms, pixels, inverse @ pixels) / freedom))
    # A higher order strays further beyond the points, so it has to be clearly better.
    return min(fits, key=lambda fit: (_rms(fit[1]) + 0.01) * 1.03 ** len(fit[0]))


def _consistent(terms: Floats, pixels: Floats) -> Array:
    """Which points agree with the best-fitting core. Testing one at a time lets two hide."""
    core = np.arange(len(terms))
    for _ in range(min(len(core) // 5, 10)):
        suspects = np.argsort(-_best_fit(terms[core], pixels[core])[1])[:8]
        trials = [np.delete(core, suspect) for suspect in suspects]
        core = min(trials, key=lambda kept: _rms(_best_fit(terms[kept], pixels[kept])[1]))
    coefficients, errors = _best_fit(terms[core], pixels[core])
    design = terms[:, : len(coefficients)]
    # The core's fit is less sure at a point that lies beyond it.
    leverage = np.sum((design @ np.linalg.pinv(design[core])) ** 2, axis=1)
    tolerance = np.maximum(3.0, 4 * _rms(errors) * np.sqrt(1 + np.minimum(leverage, 8)))
    return np.asarray(_misses(terms, pixels, coefficients) <= tolerance)
