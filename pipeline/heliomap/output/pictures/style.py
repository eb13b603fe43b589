"""Round numbers for axes and isolines.

Colours in classes with round edges, on perceptually uniform paths.

What a map picture says, and on which colour scale.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.output import OutputSettings
from heliomap.geo.boundaries import Boundaries
from heliomap.output.wording import Wording
from heliomap.version import VERSION


def round_step(span: float, most: int) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that divides `span` into at most `most`."""
    least = span / most if span > 0 else 1.0
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-9))


def multiples(low: float, high: float, step: float) -> list[float]:
    """The multiples of `step` from `low` to `high`."""
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [round(number * step, 10) for number in range(first, last + 1)]


def round_limits(low: float, high: float, most: int) -> tuple[float, float]:
    """The nearest round numbers outside a range, which may have no width."""
    if high - low < 1e-6:
        low, high = low - 0.5 * (low != 0), high + 0.5
    step = round_step(high - low, most)
    return math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step


Colours = Literal["irradiation", "sunshine", "anomaly", "other"]

_MOST_STEPS, _MOST_FITTED_STEPS = 16, 13
MOST_CLASSES = _MOST_STEPS + 3
"""With a part of a step at each end, and the two classes beyond the ends."""
_OUTLYING_PCT = 0.5
_NOTHING = 1e-5
"""Smaller values are the rounding of zero, and their classes' edges would fall together."""

# Lightness, chroma and hue in Oklab. Lightness alone tells the order, for colour-blind readers and
# grey print; anomalies part into blue and orange, which all but a few readers can tell apart.
# None gets so dark that it hides the lines.
_PATHS: dict[Colours, list[tuple[float, float, float]]] = {
    "irradiation": [
        (0.97, 0.06, 105), (0.89, 0.135, 92), (0.79, 0.16, 68), (0.67, 0.185, 42),
        (0.55, 0.19, 18), (0.43, 0.15, -15),
    ],
    "sunshine": [
        (0.47, 0.09, 275), (0.58, 0.10, 245), (0.69, 0.10, 200), (0.80, 0.12, 150),
        (0.89, 0.15, 108), (0.97, 0.09, 100),
    ],
    "anomaly": [
        (0.46, 0.13, 258), (0.72, 0.10, 240), (0.97, 0, 240),
        (0.97, 0, 70), (0.74, 0.14, 62), (0.47, 0.14, 38),
    ],
    "other": [(0.97, 0.04, 125), (0.82, 0.10, 165), (0.65, 0.11, 220), (0.45, 0.14, 275)],
}  # fmt: skip
# Ottosson (2020), "A perceptual color space for image processing".
_OKLAB_TO_CONES = [
    [1, 0.3963377774, 0.2158037573],
    [1, -0.1055613458, -0.0638541728],
    [1, -0.0894841775, -1.2914855480],
]
_CONES_TO_RGB = [
    [4.0767416621, -3.3077115913, 0.2309699292],
    [-1.2684380046, 2.6097574011, -0.3413193965],
    [-0.0041960863, -0.7034186147, 1.7076147010],
]


@dataclass(frozen=True)
class ColourScale:
    """Classes between edges, and one beyond each end. An edge belongs to the class above it."""

    edges: tuple[float, ...]
    colours: Array
    """RGB bytes, a row for each class."""

    @classmethod
    def between(cls, limits: tuple[float, float], colours: Colours) -> Self:
        """A scale that depends on no values, so that pictures can be compared."""
        low, high = limits
        step = round_step(high - low, _MOST_STEPS)
        return cls._of((low, *multiples(low + step / 100, high - step / 100, step), high), colours)

    @classmethod
    def fitting(cls, values: Array, colours: Colours) -> Self:
        """A scale that shows the pattern of the finite values, whatever a few outliers do."""
        known = values[np.isfinite(values)]
        ends = np.percentile(known, [_OUTLYING_PCT, 100 - _OUTLYING_PCT]) if known.size else (0, 1)
        low, high = map(float, ends)
        if max(abs(low), abs(high)) < _NOTHING:
            low, high = 0, 1
        if colours == "anomaly":
            high = max(-low, high)
            low = -high
        # Steps of less than a thousandth would show rounding, not weather.
        if high - low < 0.01 * abs(high):
            low, high = low - 0.005 * abs(low), high + 0.005 * abs(high)
        step = round_step(high - low, _MOST_FITTED_STEPS)
        return cls._of(tuple(multiples(low - 0.999 * step, high + 0.999 * step, step)), colours)

    @classmethod
    def _of(cls, edges: tuple[float, ...], colours: Colours) -> Self:
        return cls(edges, _along(_PATHS[colours], np.linspace(0, 1, len(edges) + 1)))


def _along(knots: list[tuple[float, float, float]], shares: Floats) -> Array:
    """RGB at shares of a path's length, so that equal steps look equally large."""
    along = np.linspace(0, len(knots) - 1, 500)
    lightness, chroma, hue = (
        np.interp(along, range(len(knots)), part) for part in np.transpose(knots)
    )
    path = np.array([lightness, chroma * np.cos(np.radians(hue)), chroma * np.sin(np.radians(hue))])
    length = np.append(0, np.linalg.norm(np.diff(path), axis=0).cumsum())
    oklab = np.array([np.interp(shares * length[-1], length, part) for part in path])
    linear = np.clip(_CONES_TO_RGB @ (_OKLAB_TO_CONES @ oklab) ** 3, 0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return np.asarray(np.round(rgb.T * 255), np.uint8)


@dataclass(frozen=True, kw_only=True)
class MapStyle:
    """The text, scale and overlays of one picture."""

    output: OutputSettings
    """Gives the language, the credit line and the label for simulated data."""
    title: str = ""
    label: str = ""
    """Of the colour bar, with the unit."""
    limits: tuple[float, float] | None = None
    """Ends of the colour scale in the unit shown; by default they fit the values."""
    factor: float = 1.0
    """From the values to the unit shown."""
    colours: Colours = "irradiation"
    note: str = ""
    method: str = ""
    """The model's name, for the credit line."""
    period: str = ""
    """In words, for the credit line."""
    caution: str = ""
    """Why the map must be read with care; it is printed in red."""
    incomplete: bool | Array = False
    """Whether too many days are missing: in the whole map, or in each cell."""
    unseen: bool | Array = False
    """The cells beyond the scenes, which are not called missing."""
    sites: pd.DataFrame | None = None
    """Stations to mark, by `lat` and `lon`."""
    boundaries: Boundaries | None = None
    """Drawn over the built-in lines."""
    masked: bool = False
    """Whether what lies outside the boundaries is left without values."""

    def cautions(self, known: Array) -> str:
        """The words in red for a map that has values in the `known` cells."""
        say, void = Wording.of(self.output), np.broadcast_to(self.incomplete, known.shape)
        share = void[known].mean() if known.any() else float(void.any())
        gaps = ""
        if share > 0.5:
            gaps = say("map.incomplete")
        elif share >= 0.01:
            gaps = say("map.partly_incomplete", share=say.percent(100 * share))
        return ". ".join(filter(None, [self.caution, gaps]))

    def provenance(self) -> str:
        """The line with source, method and period."""
        say, given = Wording.of(self.output), self.output.attributes
        maker = given.get("institution") or self.output.institution or given.get("creator_name")
        images = say("map.simulated_images" if self.output.simulated else "map.images")
        parts = [
            say("map.source", source=", ".join(filter(None, [maker, images]))),
            say("map.method", method=f" ({self.method})" * bool(self.method), version=VERSION),
            say("map.period", period=self.period) * bool(self.period),
        ]
        return " · ".join(filter(None, parts))

    def terms(self) -> list[str]:
        """The licence and the DOI, as far as the settings give them."""
        say, given = Wording.of(self.output), self.output.attributes
        return [
            say(f"map.{name}", value=given[name]) for name in ("license", "doi") if name in given
        ]


def irradiation_style(base: MapStyle, period: str) -> MapStyle:
    """For the mean daily irradiation [MJ/m2] of a period, `YYYY-MM` or `YYYY`."""
    say = Wording.of(base.output)
    return replace(
        base,
        title=say("map.title", period=say.period(period)),
        label=say("map.label", unit=say.unit()),
        limits=base.output.colour_range,
        factor=say.scale(),
    )


def sunshine_style(base: MapStyle, period: str) -> MapStyle:
    """For the mean daily sunshine duration [h] of a period."""
    say = Wording.of(base.output)
    title = say("map.sunshine_title", period=say.period(period))
    return replace(base, title=title, label=say("map.sunshine_label"), colours="sunshine")


def total_style(base: MapStyle, year: str) -> MapStyle:
    """For a year's total [kWh/m2]. Cells that lack days have none, so no dots are needed."""
    say = Wording.of(base.output)
    title = say("map.total_title", period=year)
    return replace(base, title=title, label=say("map.total_label"), incomplete=False)
