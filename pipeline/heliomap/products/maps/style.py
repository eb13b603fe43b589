"""What a map picture says, and on which colour scale."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.output import OutputSettings
from heliomap.geo.boundaries import Boundaries
from heliomap.products.maps.colour_scale import Colours
from heliomap.products.wording import Wording
from heliomap.version import VERSION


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
