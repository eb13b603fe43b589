"""The sun's path from sunrise to sunset, and the light along it.

Azimuths run clockwise from north, as in pvlib. The last axis of every array is the time of day.

The diffuse share of global irradiation, from the clearness index k.

Daily correlations take a day's k. Hourly ones, those of Kazemzadehmarand (2023, table 2.1) with
its misprints mended, take each hour's.

Diffuse light from the sky on a tilted plane (Kazemzadehmarand 2023, table 2.2).

Every model takes the light at the ground, a tilt and an azimuth [degrees] and gives W m-2.

From a day's horizontal irradiation to that on a tilted plane. Angles are in degrees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from pvlib import atmosphere, irradiance

from heliomap.arrays import Floats
from heliomap.physics import sun
from heliomap.physics.sun import sunset_angle_rad

STEPS = 24


@dataclass(frozen=True)
class DaylightSteps:
    """The middles of equal steps between sunrise and sunset at one latitude."""

    lat: float
    day: Floats
    hour_angle_rad: Floats
    cos_zenith: Floats
    azimuth: Floats
    step_s: Floats

    @property
    def zenith(self) -> Floats:
        """[degrees]"""
        return np.asarray(np.degrees(np.arccos(self.cos_zenith)))

    @property
    def extraterrestrial(self) -> Floats:
        """[W m-2] on a plane that faces the sun."""
        return sun.SOLAR_CONSTANT * sun.distance_factor(self.day)

    def total(self, irradiance: Floats) -> Floats:
        """The day's irradiation [MJ m-2] from irradiance [W m-2] at each step."""
        return np.asarray((irradiance * self.step_s).sum(axis=-1) / 1e6)


@dataclass(frozen=True)
class HorizontalIrradiance:
    """Light at the ground [W m-2] at each step of a `DaylightSteps`."""

    sun: DaylightSteps
    dni: Floats
    dhi: Floats

    @property
    def ghi(self) -> Floats:
        """Beam and diffuse on a horizontal plane."""
        return self.dni * self.sun.cos_zenith + self.dhi


def daylight(lat: float, days: ArrayLike) -> DaylightSteps:
    """The sun's path on days of the year. In the polar night the steps have no length."""
    day = np.asarray(days, float)[..., None]
    phi, delta = np.radians(lat), sun.declination_rad(day)
    sunset = sun.sunset_angle_rad(lat, day)
    omega = sunset * ((2 * np.arange(STEPS) + 1) / STEPS - 1)
    up = np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.cos(omega)
    north = np.cos(phi) * np.sin(delta) - np.sin(phi) * np.cos(delta) * np.cos(omega)
    azimuth = np.degrees(np.arctan2(-np.cos(delta) * np.sin(omega), north)) % 360
    step_s = sunset / np.pi * 86400 / STEPS
    return DaylightSteps(lat, day, omega, np.clip(up, 1e-9, 1), azimuth, step_s)


def ashrae_clear_sky(path: DaylightSteps) -> HorizontalIrradiance:
    """ASHRAE's cloudless sky: DNI = A exp(-K / cos zenith) and diffuse = C DNI.

    K and C follow the haze of the northern summer, so they shift by half a year in the south.
    """
    haze = np.sin(2 * np.pi * (path.day - 100) / 365) * (1 if path.lat >= 0 else -1)
    apparent = 1160 + 75 * np.sin(2 * np.pi * (path.day - 275) / 365)
    dni = apparent * np.exp(-(0.174 + 0.035 * haze) / path.cos_zenith)
    return HorizontalIrradiance(path, dni, (0.095 + 0.04 * haze) * dni)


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


SkyModel = Callable[[HorizontalIrradiance, float, float], Floats]

# The limit that pvlib puts on the beam ratio: the sun one degree above the horizon.
_LOWEST_SUN = 0.01745


def cos_incidence(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Cosine of the angle between the sun and a plane's normal; 0 with the sun behind it."""
    projection = irradiance.aoi_projection(tilt, azimuth, light.sun.zenith, light.sun.azimuth)
    return np.asarray(np.maximum(projection, 0))


def _beam_ratio(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    return cos_incidence(light, tilt, azimuth) / np.maximum(light.sun.cos_zenith, _LOWEST_SUN)


def _sky_view(tilt: float) -> float:
    return float(1 + np.cos(np.radians(tilt))) / 2


def _pvlib_sky_model(model: str) -> SkyModel:
    def sky(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
        sun = light.sun
        with np.errstate(divide="ignore", invalid="ignore"):
            diffuse = irradiance.get_sky_diffuse(
                tilt, azimuth, sun.zenith, sun.azimuth, light.dni, light.ghi, light.dhi,
                dni_extra=sun.extraterrestrial, model=model,
            )  # fmt: skip
        # Perez's sky clearness is 0/0 where there is no light.
        return np.where(light.dhi > 0, diffuse, 0.0)

    return sky


def _uniform(factor: Callable[[float], float]) -> SkyModel:
    """A sky that ignores the sun: a factor of the tilt in radians."""
    return lambda light, tilt, azimuth: light.dhi * factor(np.radians(tilt))


def _bugler(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Bugler (1977): 5 % of the beam's strength comes from around the sun, out of the diffuse."""
    around_sun = np.minimum(0.05 * light.dni * light.sun.cos_zenith, light.dhi)
    background = (light.dhi - around_sun) * _sky_view(tilt)
    return np.asarray(background + around_sun * _beam_ratio(light, tilt, azimuth))


def _temps_coulson(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Temps and Coulson (1977), for clear skies: brighter at the horizon and near the sun."""
    horizon = 1 + np.sin(np.radians(tilt) / 2) ** 3
    sin_zenith = np.sqrt(1 - light.sun.cos_zenith**2)
    around_sun = 1 + cos_incidence(light, tilt, azimuth) ** 2 * sin_zenith**3
    return np.asarray(light.dhi * _sky_view(tilt) * horizon * around_sun)


def _skartveit_olseth(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Skartveit and Olseth (1986), with a free horizon: Hay's sky, and an overcast zenith."""
    around_sun = light.dni / light.sun.extraterrestrial
    zenith = np.maximum(0.3 - 2 * around_sun, 0)
    factor = (
        around_sun * _beam_ratio(light, tilt, azimuth)
        + zenith * np.cos(np.radians(tilt))
        + (1 - around_sun - zenith) * _sky_view(tilt)
    )
    return np.asarray(light.dhi * factor)


def _steven_unsworth(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Steven and Unsworth (1979), for clear skies: 51 % comes from around the sun.

    The thesis gives the background its full weight, which puts 151 % on a horizontal plane.
    """
    beta = np.radians(tilt)
    gradation = np.sin(beta) - beta * np.cos(beta) - np.pi * np.sin(beta / 2) ** 2
    background = _sky_view(tilt) - 1.74 / (1.26 * np.pi) * gradation
    return np.asarray(light.dhi * (0.51 * _beam_ratio(light, tilt, azimuth) + 0.49 * background))


def _willmott(light: HorizontalIrradiance, tilt: float, azimuth: float) -> Floats:
    """Willmott (1982): Hay's sky, with Revfeim's fit for the background, from 0.5 to 1."""
    beta, around_sun = np.radians(tilt), light.dni / light.sun.extraterrestrial
    background = np.clip(1.0115 - 0.20293 * beta - 0.080823 * beta**2, 0.5, 1)
    factor = around_sun * _beam_ratio(light, tilt, azimuth) + (1 - around_sun) * background
    return np.asarray(light.dhi * factor)


SKY_MODELS: dict[str, SkyModel] = {
    "badescu": _uniform(lambda beta: (3 + np.cos(2 * beta)) / 4),
    "bugler": _bugler,
    "hay-davies": _pvlib_sky_model("haydavies"),
    "hdkr": _pvlib_sky_model("reindl"),
    "isotropic": _pvlib_sky_model("isotropic"),
    "klucher": _pvlib_sky_model("klucher"),
    "koronakis": _uniform(lambda beta: (2 + np.cos(beta)) / 3),
    "liu-jordan": _pvlib_sky_model("isotropic"),
    "perez": _pvlib_sky_model("perez"),
    "reindl": _pvlib_sky_model("reindl"),
    "skartveit-olseth": _skartveit_olseth,
    "steven-unsworth": _steven_unsworth,
    "temps-coulson": _temps_coulson,
    "tian": _uniform(lambda beta: 1 - beta / np.pi),
    "willmott": _willmott,
}


DAILY_RB = "daily-rb"
"""The textbook method, named like a sky model: the day's beam times Rb, and an isotropic sky."""

_NO_BEAM_BEYOND_ZENITH = 87


def spread_day(
    clearness_index: ArrayLike, path: DaylightSteps, diffuse_model: str
) -> HorizontalIrradiance:
    """Beam and diffuse through a day whose H is `clearness_index` times H0.

    Global light follows Collares-Pereira and Rabl (1979). The diffuse light of a daily
    correlation follows the extraterrestrial (Liu and Jordan 1960).
    """
    clearness = np.asarray(clearness_index, float)[..., None]
    sunset = sun.sunset_angle_rad(path.lat, path.day)
    season = np.sin(sunset - np.pi / 3)
    shape = 0.409 + 0.5016 * season + (0.6609 - 0.4767 * season) * np.cos(path.hour_angle_rad)
    top = _scaled(path.cos_zenith, 1e6 * sun.extraterrestrial_irradiation(path.lat, path.day))
    top = top / np.maximum(path.step_s, 1e-9)
    ghi = _scaled(shape * top, clearness * _sum(top))
    if diffuse_model in DAILY_MODELS:
        fraction = diffuse_fraction(diffuse_model, clearness, path)
        beam = _scaled(np.maximum(ghi - fraction * clearness * top, 0), (1 - fraction) * _sum(ghi))
    else:
        beam = ghi * (1 - diffuse_fraction(diffuse_model, ghi / np.maximum(top, 1e-9), path))
    dni = np.minimum(beam / path.cos_zenith, _strongest_beam(path))
    return HorizontalIrradiance(path, dni, np.maximum(ghi - dni * path.cos_zenith, 0))


def _sum(steps: Floats) -> Floats:
    return np.asarray(steps.sum(axis=-1, keepdims=True))


def _scaled(shape: Floats, total: Floats) -> Floats:
    return np.asarray(shape * total / np.maximum(_sum(shape), 1e-12))


def _strongest_beam(path: DaylightSteps) -> Floats:
    """The beam through clean, dry air (Kasten 1980), and none from a sun on the horizon.

    Near the polar night twilight makes H/H0 large, which a correlation would take for sunshine.
    """
    air_mass = atmosphere.get_relative_airmass(path.zenith)
    clean = path.extraterrestrial * np.exp(-air_mass / (9.4 + 0.9 * air_mass))
    return np.where(path.zenith > _NO_BEAM_BEYOND_ZENITH, 0.0, clean)


def tilted_irradiation(
    light: HorizontalIrradiance, tilt: float, azimuth: float, sky_model: str, albedo: float
) -> Floats:
    """A day's beam, sky diffuse and ground reflection [MJ m-2] on a plane.

    A negative tilt leans the plane the other way, towards `azimuth` + 180°.
    """
    if tilt < 0:
        tilt, azimuth = -tilt, (azimuth + 180) % 360
    path = light.sun
    if sky_model == DAILY_RB:
        southward = -tilt * np.cos(np.radians(azimuth))
        ratio = daily_beam_ratio(path.lat, path.day, southward)
        beam, sky_model = light.dni * path.cos_zenith * ratio, "isotropic"
    else:
        beam = light.dni * cos_incidence(light, tilt, azimuth)
    ground = light.ghi * albedo * (1 - np.cos(np.radians(tilt))) / 2
    return path.total(beam + SKY_MODELS[sky_model](light, tilt, azimuth) + ground)


def daily_beam_ratio(lat: float, day: ArrayLike, southward_tilt: float) -> Floats:
    """Rb (Liu and Jordan 1962): a day's beam on a plane over that on the ground, with no air.

    The plane lies as the ground does at latitude `lat - southward_tilt`. Where that is beyond a
    pole, the sun reaches it in the morning and evening instead of around noon.
    """
    delta, sunset = sun.declination_rad(day), sun.sunset_angle_rad(lat, day)

    def until(hour_angle: Floats, phi: float) -> Floats:
        swing = np.cos(phi) * np.cos(delta) * np.sin(hour_angle)
        return np.asarray(hour_angle * np.sin(phi) * np.sin(delta) + swing)

    plane = np.radians(lat - southward_tilt)
    grazing = np.minimum(sun.sunset_angle_rad(lat - southward_tilt, day), sunset)
    around_noon = until(grazing, plane)
    received = around_noon if np.cos(plane) >= 0 else until(sunset, plane) - around_noon
    return np.asarray(np.maximum(received, 0) / np.maximum(until(sunset, np.radians(lat)), 1e-12))
