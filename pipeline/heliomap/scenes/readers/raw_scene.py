"""Any stored numbers as 16 bits with a scale and an offset.

What passes between a format's module and the rest of the package.

What a file says about its own values, and which of its variables is meant.

Times, satellites and numbers, as writers put them in tags and attributes.

Files that say that they hold a product made from imagery, and not the imagery.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from heliomap.arrays import Array
from heliomap.config.scenes import Quantity
from heliomap.errors import InputError
from heliomap.scenes.naming import split_zone, stamps_in, zone_named
from heliomap.scenes.qc.radiometry import CURE
from heliomap.scenes.satellites import channel_in, satellite_in
from heliomap.scenes.scene import MISSING, UnusableSceneError
from heliomap.scenes.sources import file_name

if TYPE_CHECKING:
    from heliomap.arrays import Floats
    from heliomap.config.scenes import SceneSettings
    from heliomap.findings import Finding
    from heliomap.geo.grid import Grid
    from heliomap.geo.map_grid import Bounds
    from heliomap.scenes.scene import Scene


@dataclass(frozen=True)
class Encoding:
    """How stored numbers become the file's physical values."""

    scale: float = 1.0
    offset: float = 0.0
    fill_values: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None


def pack(stored: Array, encoding: Encoding) -> tuple[Array, float, float]:
    """C-contiguous uint16 values, their scale and their offset.

    Unsigned integers keep their numbers, and a writeable `stored` may be changed and returned.
    """
    if not (encoding.scale and math.isfinite(encoding.scale + encoding.offset)):
        raise UnusableSceneError(
            f"its scale ({encoding.scale:g}) and offset ({encoding.offset:g}) give no values"
        )
    missing = _declared_missing(stored, encoding)
    if stored.dtype.kind == "u" and stored.dtype.itemsize <= 2 and encoding.scale > 0:
        values = np.require(stored, np.uint16, ["C", "W"])
        scale, offset = encoding.scale, encoding.offset
    elif stored.dtype.kind == "i" and stored.dtype.itemsize <= 2 and encoding.scale > 0:
        values, scale, offset = _unsigned(stored, encoding, missing)
    else:
        with np.errstate(all="ignore"):
            physical = (stored * encoding.scale + encoding.offset).astype(np.float32, order="C")
        if missing is not None:
            physical[missing] = np.nan
        return (*_quantise(physical), 0.0)
    if missing is not None:
        values[missing] = MISSING
    return values, scale, offset


def _declared_missing(stored: Array, encoding: Encoding) -> Array | None:
    # NaN and a uint16's 65535 are missing already, which spares most scenes a pass.
    fills = [fill for fill in encoding.fill_values if not np.isnan(fill)]
    with np.errstate(over="ignore"):
        masks = [stored == one for one in fills if one != MISSING or stored.dtype != np.uint16]
    if encoding.valid_range:
        masks.append((stored < encoding.valid_range[0]) | (stored > encoding.valid_range[1]))
    return np.logical_or.reduce(masks) if masks else None


def _unsigned(
    stored: Array, encoding: Encoding, missing: Array | None
) -> tuple[Array, float, float]:
    # Count from the number that means no light, so that a zero stays a zero for screening.
    limits = np.iinfo(stored.dtype)
    dark = int(np.clip(np.floor(-encoding.offset / encoding.scale), limits.min, 0))
    shifted = stored.astype(np.int32, order="C") - dark
    peak = shifted.max(initial=0, where=True if missing is None else ~missing)
    values = np.where(shifted < 0, 1, np.minimum(shifted, MISSING - 1)).astype(np.uint16)
    values[shifted < -0.02 * peak] = MISSING
    return values, encoding.scale, encoding.offset + dark * encoding.scale


def _quantise(physical: Array) -> tuple[Array, float]:
    """Spread the scene's own range over 16 bits. A power of two keeps whole counts whole."""
    lit = (physical > 0) & (physical < 1e9)
    sample = physical[lit]
    peak = 1.0
    if sample.size:
        # An undeclared fill value or a division by a grazing sun must not coarsen the rest.
        bright = np.percentile(sample[:: sample.size // 4000 + 1], 90, method="lower")
        peak = float(sample.max(where=sample <= 100 * bright, initial=bright))
    scale = 2.0 ** np.ceil(np.log2(peak / (MISSING - 1)))
    # Noise takes a dark pixel a little below zero; far below is a fill value or count 0.
    usable = (physical >= -0.02 * peak) & (physical <= peak)
    with np.errstate(over="ignore"):
        steps = np.maximum(np.rint(physical / np.float32(scale)), physical != 0)
    return np.where(usable, steps, MISSING).astype(np.uint16), float(scale)


Site: TypeAlias = tuple[str, float, float]
"""station_id, lat, lon."""


@dataclass(frozen=True)
class Listing:
    """What the catalogue learns by opening a file."""

    times: tuple[datetime | None, ...] = ()
    """In UTC, one for each image; None where an image's time is missing."""
    stacked: bool = False
    """Whether the images lie along an axis, so that a scene needs a position."""
    satellite: str | None = None
    findings: tuple[Finding, ...] = ()
    rejected: tuple[Finding, ...] = ()
    station_ids: tuple[str, ...] = ()
    """The stations of a pixel series."""
    contents: tuple[str, ...] = ()
    """A key of what a table holds for each time, so that a row added to it changes no other."""
    label: Literal["start", "end"] | None = None
    """Which end of their slots the times name, where the file says so."""


@dataclass(frozen=True)
class ReadRequest:
    """A scene, and which of it is wanted."""

    scene: Scene
    settings: SceneSettings
    bounds: Bounds | None = None
    sites: tuple[Site, ...] = ()

    @property
    def path(self) -> str:
        return self.scene.files[0]


@dataclass(frozen=True)
class RawScene:
    """A scene's window as it is stored, but north up and west left."""

    stored: Array
    encoding: Encoding
    grid: Grid
    statement: SceneMetadata
    scan_delay_s: Floats | None = None
    """From the file's own line times, where it has them."""
    calibrated: bool = False
    """The values are reflectance in percent, whatever the settings call them."""
    repairs: tuple[str, ...] = ()
    """What was blanked because the file itself marks it as bad, in words."""


USUAL_CHANNELS = ("VIS006", "vis_06")


@dataclass(frozen=True)
class SceneMetadata:
    """A file's own account of itself. None stands for what it does not say."""

    variables: tuple[str, ...]
    variable: str | None
    """The one that is read; None where the user must choose."""
    quantity: Quantity | None = None
    """A file seldom tells `normalized_reflectance` from `reflectance`; the data do."""
    unit: str | None = None
    """In the file's own words."""
    satellite: str | None = None
    georeferenced: bool = True


def unit_kind(unit: str | None) -> str | None:
    """percent, fraction, counts, kelvin, per_wavenumber, per_wavelength or radiance."""
    text = re.sub(r"[\s*^.·]", "", (unit or "").lower())
    if "sr" in text and "w" in text:
        if "cm" in text and text.startswith("mw"):
            return "per_wavenumber"
        micrometres = re.search("[uµμ]m|micro", text) and text.startswith("w") and "cm" not in text
        return "per_wavelength" if micrometres else "radiance"
    kinds = {
        "percent": ("%", "percent", "percentage", "pct"),
        "fraction": ("1", "fraction"),
        "counts": ("count", "counts", "dn"),
        "kelvin": ("k", "kelvin"),
    }
    return next((kind for kind, spellings in kinds.items() if text in spellings), None)


def stated_quantity(unit: str | None, description: str = "") -> Quantity | None:
    """The quantity that a unit and a variable's descriptive attributes amount to."""
    kind, words = unit_kind(unit), description.lower()
    if kind in ("per_wavenumber", "per_wavelength", "radiance"):
        return "radiance"
    if kind == "counts" or (kind != "percent" and re.search(r"\bcounts?\b", words)):
        return "counts"
    if kind == "percent" or re.search("reflectance|albedo", words):
        divided = re.search(
            r"sunz_corrected|pathlength_corrected|mviri|(?<!un)normali[sz]ed", words
        )
        return "normalized_reflectance" if divided else "reflectance"
    return "radiance" if kind is None and "radiance" in words else None


def choose_variable(path: str, names: Sequence[str], wanted: str | None) -> str | None:
    """The variable asked for, else the only one, else the 0.6 µm channel, else None."""
    if wanted is None:
        usual = [one for one in names if channel_in(one) in USUAL_CHANNELS or one == "VIS"]
        usual = [one for one in usual if one in USUAL_CHANNELS] or usual
        return names[0] if len(names) == 1 else usual[0] if len(usual) == 1 else None
    channel = channel_in(wanted)
    for matches in (
        [one for one in names if one == wanted],
        [one for one in names if one.lower() == wanted.lower()],
        [one for one in names if channel and channel_in(one) == channel],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{path}: there is no variable {wanted!r}. Set scenes.variable to one of: "
        f"{', '.join(names)}."
    )


def chosen(path: str, statement: SceneMetadata) -> str:
    """The variable to read, or a question to the user."""
    if statement.variable is None:
        raise InputError(
            f"{path}: it holds several variables. Set scenes.variable to the visible channel, "
            f"one of: {', '.join(statement.variables)}."
        )
    return statement.variable


def check_quantity(path: str, made: Quantity, wanted: Quantity, *, has_counts: bool) -> None:
    """Refuse a setting that does not fit the reflectance that a format's reader makes."""
    # Radiance would be turned into reflectance in any case.
    fitting = (made, "radiance") if made == "reflectance" else (made,)
    if wanted not in fitting and not (wanted == "counts" and has_counts):
        raise InputError(
            f'{path}: scenes.quantity is "{wanted}", but this format is read as {made}. Set '
            f'quantity = "{made}".'
        )


_START_KEYS = (
    "nominal_start_time", "start_time", "time_coverage_start", "epct_start_sensing_time",
    "sensing_start",
)  # fmt: skip
_END_KEYS = ("nominal_end_time", "end_time", "time_coverage_end", "sensing_end")
# Best first: a TIFF's own date is often only the time at which it was saved.
_TIME_KEYS = (*_START_KEYS, "acquisition_time", "time", "date_time", "datetime", "tifftag_datetime")
_SATELLITE_KEYS = ("platform_name", "platform", "satellite", "satellite_name", "epct_product_name")


def number_in(value: Any) -> float:
    """An attribute or a tag as one number; NaN if it is none."""
    try:
        return float(np.ravel(value)[0])
    except (ValueError, TypeError, IndexError):
        return float("nan")


def time_from(attributes: Mapping[str, Any], keys: Sequence[str] = _TIME_KEYS) -> datetime | None:
    """The time of the scan, with its zone if one is written."""
    lowered = {key.lower(): value for key, value in attributes.items()}
    for key in keys:
        text = str(lowered.get(key, "")).strip()
        if stamps := stamps_in(text.replace(":", "-", 2) if key == "tifftag_datetime" else text):
            return stamps[0].replace(tzinfo=zone_named(split_zone(text)[1]) or stamps[0].tzinfo)
    return None


def scan_span(attributes: Mapping[str, Any]) -> tuple[datetime | None, datetime | None]:
    """The times that are called the start and the end."""
    return time_from(attributes, _START_KEYS), time_from(attributes, _END_KEYS)


def satellite_from(attributes: Mapping[str, Any], path: str) -> str | None:
    """The satellite by the attributes, or else by the file's name."""
    lowered = {key.lower(): value for key, value in attributes.items()}
    texts = [str(lowered[key]) for key in _SATELLITE_KEYS if key in lowered]
    meteosat = next(filter(None, map(satellite_in, [*texts, file_name(path)])), None)
    return meteosat or str(lowered.get("platform_name", "")) or None


_FLUX = re.compile(r"[km]?(w|wh|j|watts?)/?c?m(-?2|²|⁻²)(/?(d|day|h)(-1)?)?")
_PRODUCT = re.compile(
    r"irradia|insolation|downw(elling|ard)|global.(horizontal|radiation)|sunshine|clearness"
    r"|clear.?sky.(index|mask)|cloud.?(mask|index|type|cover|albedo|(area.|binary.)?(frac|mask))"
    r"|^(sis|sid|dni|ghi|ssi|dssf|kc|cma|clm)\b"
)
_IMAGERY = re.compile(r"reflectance|(?<![a-z])radiance|\bcounts?\b")


def refuse_product(path: str, variable: str | None, unit: str | None, description: str) -> None:
    """Raise if the unit or the description is those of irradiance, an index or a mask."""
    words = f"{variable or ''} {description}".lower()
    if _IMAGERY.search(words):
        return
    if _FLUX.fullmatch(re.sub(r"[\s*^.·]", "", (unit or "").lower())):
        held = f"irradiance in {unit}"
    elif _PRODUCT.search(words):
        held = repr(" ".join((description.strip() or variable or "").split())[:80])
    else:
        return
    raise InputError(f"{path}: it holds {held}. {CURE}; or set scenes.unit if the file is wrong.")
