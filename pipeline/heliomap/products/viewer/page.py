"""index.html: the maps, their lines, Leaflet and the page's own script in one file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from heliomap.config.output import OutputSettings
from heliomap.files import write_text
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid, widened
from heliomap.output.pictures import geography
from heliomap.output.wording import Wording, page_template, phrase_book
from heliomap.products.atlas.content import ANOMALY, QUANTITIES, Atlas, AtlasAccuracy, AtlasQuantity
from heliomap.products.viewer import packing, remarks
from heliomap.products.viewer.sheets import (
    PageMaps,
    RegionTables,
    choose_sheets,
    kept_cells,
    size_of,
)
from heliomap.version import VERSION

DATA_BYTES = 9_000_000
"""With the library and the text, the page stays under 10 MB."""
_LINE_BYTES = 900_000
_FINEST_LINE_SHARE = 1 / 5000
"""Of the map's width: lines stay smooth until it fills about three screens."""
_MARGIN_SHARE = 0.25


@dataclass(frozen=True)
class PageContent:
    """All that the page shows."""

    atlas: Atlas
    output: OutputSettings
    error: AtlasAccuracy | None
    boundaries: Boundaries | None
    regions: RegionTables | None
    masked: bool


def write_page(path: Path, content: PageContent) -> list[Finding]:
    """Replace `path`. Returns notes on what it had no room for."""
    atlas, say = content.atlas, Wording.of(content.output)
    lines = _lines(content)
    room = DATA_BYTES - min(size_of(lines), _LINE_BYTES)
    sheets = choose_sheets(atlas, content.output, content.regions, room)
    phrases = phrase_book(say.language)
    data = {
        "grid": _grid(atlas.grid, sheets.stride),
        "quantities": {one.name: _quantity(one, say) for one in QUANTITIES},
        "sheets": sheets.normals + sheets.anomalies,
        "lines": lines,
        "regions": content.boundaries.names if content.boundaries else [],
        "masked": content.masked,
        "simulated": content.output.simulated,
        "phrases": phrases["format"] | phrases["viewer"],
    }
    page = page_template("viewer").render(
        say=say,
        output=content.output,
        basis=atlas.basis,
        data=data,
        cautions=list(remarks.cautions(atlas.basis, say)),
        method=list(remarks.method(atlas, sheets, say)),
        error=content.error,
        error_facts=remarks.error_facts(content.error, say),
        credits=list(remarks.credits(content.output, say)),
        leaflet={kind: _leaflet(kind) for kind in ("css", "js")},
        version=VERSION,
    )
    write_text(path, page)
    return list(_left_out(path, atlas, sheets))


def _grid(grid: MapGrid, stride: int) -> dict[str, Any]:
    rows, columns = (kept_cells(size, stride) for size in grid.shape)
    return {
        "bounds": grid.bounds,
        "step": grid.resolution * stride,
        "lat": grid.lat[rows].tolist(),
        "lon": grid.lon[columns].tolist(),
    }


def _quantity(quantity: AtlasQuantity, say: Wording) -> dict[str, Any]:
    in_kwh = quantity.in_output_unit and say.scale() != 1
    return {
        "layer": quantity.layer,
        "decimals": quantity.decimals,
        "column": quantity.column.replace("_mj_", "_kwh_") if in_kwh else quantity.column,
        "unit": say(f"atlas.unit_{quantity.name}", unit=say.unit()),
    }


def _lines(content: PageContent) -> dict[str, Any]:
    """Coasts, borders and regions, as fine as their share of the page allows."""
    west, south, east, north = content.atlas.grid.bounds
    span, boundaries = max(east - west, north - south), content.boundaries
    around = widened(content.atlas.grid.bounds, _MARGIN_SHARE * span)
    tolerance = _FINEST_LINE_SHARE * span
    borders = content.output.shows_borders(boundaries is not None)
    while True:
        land = geography.geography(around, tolerance)
        lines = {
            "bounds": around,
            "steps": packing.LINE_STEPS_PER_DEGREE,
            "land": packing.packed_lines(area.ring for area in land.areas),
            "shores": packing.packed_lines(land.shores),
            "borders": packing.packed_lines(land.borders if borders else ()),
            "regions": [
                packing.packed_lines(Boundaries((name,), (shape,)).outlines(tolerance / 2))
                for name, shape in zip(boundaries.names, boundaries.shapes, strict=True)
            ]
            if boundaries
            else [],
        }
        if size_of(lines) <= _LINE_BYTES or tolerance > span / 500:
            return lines
        tolerance *= 1.5


def _left_out(path: Path, atlas: Atlas, sheets: PageMaps) -> Iterator[Finding]:
    if sheets.stride > 1:
        yield Code.REGION_RESOLUTION.note(
            f"to stay small, {path.name} holds one in {sheets.stride} of the rows and columns. "
            "The other files hold every cell."
        )
    if (held := len(sheets.anomalies)) < len(atlas.periods(ANOMALY)):
        yield Code.REGION_RESOLUTION.note(
            f"to stay small, {path.name} holds the latest {held} anomalies. anomalies.nc has all."
        )


def _leaflet(kind: str) -> str:
    text = (files("xstatic.pkg.leaflet") / "data" / f"leaflet.{kind}").read_text("utf-8")
    # The page uses none of the library's pictures, and has no source map beside it.
    return re.sub(r"//# sourceMappingURL.*|[\w-]+: url\([^)]*\);", "", text)
