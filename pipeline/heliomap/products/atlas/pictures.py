"""The atlas's maps as pictures and GeoTIFFs."""

import re
from collections.abc import Iterator
from pathlib import Path

from heliomap.config.settings import Settings
from heliomap.findings import Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import credited
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle
from heliomap.output.wording import Wording
from heliomap.products.atlas import content, variables
from heliomap.products.atlas.captions import Caption
from heliomap.products.atlas.content import QUANTITIES, YEAR, Atlas, AtlasQuantity

ANOMALY_MAPS = 12
"""The latest months, for a bulletin. All are in anomalies.nc."""
OWN_NAME = re.compile(
    rf"({'|'.join(one.name for one in QUANTITIES)})(_(\d{{4}}-)?\d\d)?\.(png|tif)"
)

_VARIABLES = variables.OF_MONTH | variables.OF_CALENDAR_MONTH | variables.OF_YEAR


def write_maps(
    folder: Path, atlas: Atlas, settings: Settings, boundaries: Boundaries | None
) -> tuple[list[Path], list[Finding]]:
    """Replace them. Returns the files, and warnings."""
    written, findings = [], []
    for quantity, period in _maps(atlas):
        stem = quantity.name if period == YEAR else f"{quantity.name}_{period}"
        values = atlas.read(quantity.name, period)
        about = _VARIABLES[quantity.name].attributes
        written.append(folder / f"{stem}.tif")
        write_geotiff(
            written[-1],
            values,
            atlas.grid,
            unit=about["units"],
            description=about["long_name"],
            tags=credited(_tags(atlas, period, settings), settings.output),
        )
        if quantity.layer != content.COUNT.layer:
            written.append(folder / f"{stem}.png")
            style = _style(atlas, quantity, period, settings, boundaries)
            findings += draw_map(written[-1], values, atlas.grid, style)
    return written, findings


def _maps(atlas: Atlas) -> Iterator[tuple[AtlasQuantity, str]]:
    for quantity in QUANTITIES:
        periods = atlas.periods(quantity)
        for period in periods[-ANOMALY_MAPS:] if quantity is content.ANOMALY else periods:
            yield quantity, period


def _tags(atlas: Atlas, period: str, settings: Settings) -> dict[str, object]:
    return {
        "period": period,
        "normal_years": atlas.basis.years.replace("–", "-"),
        "year_count_max": int(atlas.year_counts(period).max()),
        "method": " ".join(atlas.basis.values_in_normal("method")),
        "simulated": str(settings.output.simulated).lower(),
    }


def _style(
    atlas: Atlas,
    quantity: AtlasQuantity,
    period: str,
    settings: Settings,
    boundaries: Boundaries | None,
) -> MapStyle:
    basis, say = atlas.basis, Wording.of(settings.output)
    caption = Caption.of(atlas, quantity, period, settings.output)
    origin = "sunshine_method" if quantity.layer == "sunshine" else "method"
    changed = [one for one in basis.changes if quantity.axis == "time" or basis.changes_within(one)]
    # Every long record changes its satellite, and only a change of method has a cure.
    notes = [caption.years, *[say("atlas.several_satellites")] * ("satellites" in changed)]
    return MapStyle(
        output=settings.output,
        title=caption.title,
        label=caption.label,
        colours=caption.colours,
        limits=caption.limits,
        factor=caption.factor,
        note=". ".join(notes),
        caution=say("atlas.several_methods") * (origin in changed),
        method=" ".join(basis.values_in_normal(origin)),
        period=basis.years,
        boundaries=boundaries,
        masked=settings.region.mask,
    )
