"""What a map of the atlas is called and how it is coloured, in pictures and on the page alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from heliomap.config.output import OutputSettings
from heliomap.output.pictures.style import Colours
from heliomap.output.wording import Wording
from heliomap.products.atlas.content import ANOMALY, CALENDAR, GHI, YEAR, Atlas, AtlasQuantity

_COLOURS: dict[str, Colours] = {
    "irradiation": "irradiation",
    "sunshine": "sunshine",
    "anomaly": "anomaly",
}


@dataclass(frozen=True)
class Caption:
    """In the language and the unit of the settings."""

    title: str
    label: str
    years: str
    """How many stand behind the map."""
    factor: float
    colours: Colours
    limits: tuple[float, float] | None

    @classmethod
    def of(cls, atlas: Atlas, quantity: AtlasQuantity, period: str, output: OutputSettings) -> Self:
        say = Wording.of(output)
        return cls(
            title=say(f"atlas.title_{quantity.name}", period=period_name(say, period)),
            label=say(f"atlas.label_{quantity.name}", unit=say.unit(), years=atlas.basis.years),
            years=_years(atlas, quantity, period, say),
            factor=say.scale() if quantity.in_output_unit else 1.0,
            colours=_COLOURS.get(quantity.layer, "other"),
            limits=output.colour_range if quantity is GHI else None,
        )


def period_name(say: Wording, period: str) -> str:
    """The year, a calendar month or a month, in words."""
    if period == YEAR:
        return say("atlas.year")
    return say.month(int(period)) if period in CALENDAR else say.period(period)


def _years(atlas: Atlas, quantity: AtlasQuantity, period: str, say: Wording) -> str:
    counts = atlas.year_counts(period)
    counts = counts[counts > 0]
    most = int(counts.max(initial=0))
    words = say("atlas.normal_of" if quantity is ANOMALY else "atlas.years_of", count=most)
    fewer = 100 * np.count_nonzero(counts < most) / max(counts.size, 1)
    return say("atlas.fewer", years=words, share=say.percent(max(fewer, 1))) if fewer else words
