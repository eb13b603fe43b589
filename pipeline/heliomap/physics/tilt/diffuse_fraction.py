"""The diffuse share of global irradiation, from the clearness index k.

Daily correlations take a day's k. Hourly ones, those of Kazemzadehmarand (2023, table 2.1) with
its misprints mended, take each hour's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from pvlib import irradiance

from heliomap.arrays import Floats
from heliomap.physics.sun import sunset_angle_rad
from heliomap.physics.tilt.daylight import DaylightSteps

Correlation = Callable[[Floats, DaylightSteps], Floats]


@dataclass(frozen=True)
class PiecewisePolynomial:
    """Three polynomials in k, constant term first, that meet at `start` and `end`."""

    low: tuple[float, ...]
    start: float
    middle: tuple[float, ...]
    end: float
    high: tuple[float, ...]

    def __call__(self, k: Floats, sun: DaylightSteps) -> Floats:
        low, middle, high = (polyval(k, piece) for piece in (self.low, self.middle, self.high))
        return np.where(k <= self.start, low, np.where(k <= self.end, middle, high))


_ERBS_WINTER = PiecewisePolynomial((1,), 0, (1, -0.2727, 2.4495, -11.9514, 9.3879), 0.715, (0.143,))
_ERBS_SUMMER = PiecewisePolynomial((1,), 0, (1, 0.2832, -2.5557, 0.8448), 0.722, (0.175,))


def _erbs_daily(k: Floats, sun: DaylightSteps) -> Floats:
    """Erbs, Klein and Duffie (1982), which tells the seasons by the length of the day."""
    short = np.degrees(sunset_angle_rad(sun.lat, sun.day)) <= 81.4
    return np.where(short, _ERBS_WINTER(k, sun), _ERBS_SUMMER(k, sun))


def _collares_pereira_rabl(k: Floats, sun: DaylightSteps) -> Floats:
    """Collares-Pereira and Rabl (1979)."""
    middle = (1.188, -2.272, 9.473, -21.865, 14.648)
    below_clear = PiecewisePolynomial((0.99,), 0.17, middle, 0.75, (0.632, -0.54))
    return below_clear(np.minimum(k, 0.8), sun)


def _liu_jordan(k: Floats, sun: DaylightSteps) -> Floats:
    """Liu and Jordan (1960). Their line, 0.384 - 0.416 k, is a share of the extraterrestrial."""
    return np.asarray(0.384 / np.clip(k, 0.1, 0.75) - 0.416)


def _reindl_2(k: Floats, sun: DaylightSteps) -> Floats:
    """Reindl, Beckman and Duffie (1990), with the sun's height."""
    low = 1.02 - 0.254 * k + 0.0123 * sun.cos_zenith
    middle = np.clip(1.4 - 1.749 * k + 0.177 * sun.cos_zenith, 0.1, 0.97)
    high = np.maximum(0.486 * k - 0.182 * sun.cos_zenith, 0.1)
    return np.where(k <= 0.3, low, np.where(k < 0.78, middle, high))


def _spencer(k: Floats, sun: DaylightSteps) -> Floats:
    """Spencer (1982): a line that depends on latitude, level beyond the range that he fitted."""
    lat = abs(sun.lat)
    return np.asarray(0.94 + 0.0118 * lat - (1.185 + 0.0135 * lat) * np.clip(k, 0.35, 0.75))


def _pvlib_decomposition(model: Callable[..., Any], **coefficients: float) -> Correlation:
    def correlation(k: Floats, sun: DaylightSteps) -> Floats:
        # pvlib takes irradiance and derives k from it with its own solar constant.
        ghi = np.maximum(k, 1e-6) * irradiance.get_extra_radiation(sun.day) * sun.cos_zenith
        with np.errstate(divide="ignore", invalid="ignore"):
            diffuse = model(ghi, sun.zenith, sun.day, **coefficients)["dhi"]
            return np.where(ghi > 0, diffuse / ghi, 1.0)

    return correlation


DAILY_MODELS: dict[str, Correlation] = {
    "erbs-daily": _erbs_daily,
    "collares-pereira-rabl": _collares_pereira_rabl,
}

HOURLY_MODELS: dict[str, Correlation] = {
    # pvlib's default coefficients are those for 15-minute values.
    "boland": _pvlib_decomposition(irradiance.boland, a_coeff=7.997, b_coeff=0.586),
    "chandrasekaran-kumar": PiecewisePolynomial(
        (1.0086, -0.178), 0.24, (0.9686, 0.1325, 1.4183, -10.1862, 8.3733), 0.8, (0.197,)
    ),
    "de-miguel": PiecewisePolynomial(
        (0.995, -0.081), 0.21, (0.724, 2.738, -8.32, 4.967), 0.76, (0.18,)
    ),
    "erbs": _pvlib_decomposition(irradiance.erbs),
    "hawlader": PiecewisePolynomial((0.915,), 0.225, (1.135, -0.9422, -0.3878), 0.775, (0.215,)),
    "jacovides": PiecewisePolynomial((0.987,), 0.1, (0.94, 0.937, -5.01, 3.32), 0.8, (0.177,)),
    "karatasou": PiecewisePolynomial((0.9995,), 0, (0.9995, -0.05, -2.4156, 1.4926), 0.78, (0.2,)),
    "lam-li": PiecewisePolynomial((0.977,), 0.15, (1.237, -1.361), 0.7, (0.273,)),
    "liu-jordan": _liu_jordan,
    "louche": _pvlib_decomposition(irradiance.louche),
    "muneer": PiecewisePolynomial(
        (0.95,), 0.175, (0.9698, 0.4353, -3.4499, 2.1888), 0.755, (0.26,)
    ),
    "oliveira": PiecewisePolynomial((1,), 0.17, (0.97, 0.8, -3.0, -3.1, 5.2), 0.75, (0.17,)),
    "orgill-hollands": _pvlib_decomposition(irradiance.orgill_hollands),
    "reindl-1": PiecewisePolynomial((1.02, -0.248), 0.3, (1.45, -1.67), 0.78, (0.147,)),
    "reindl-2": _reindl_2,
    "soares": PiecewisePolynomial((1,), 0.17, (0.90, 1.1, -4.5, 0.01, 3.14), 0.75, (0.17,)),
    "spencer": _spencer,
}


def diffuse_fraction(model: str, clearness_index: Floats, sun: DaylightSteps) -> Floats:
    """Diffuse / global by a named model. Several published fits stray outside [0, 1]."""
    correlation = (DAILY_MODELS | HOURLY_MODELS)[model]
    return np.clip(correlation(np.clip(clearness_index, 0, 1), sun), 0, 1)
