"""Maps as PNG pictures, as wide as an A4 sheet at 300 dots an inch."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.files import write_bytes
from heliomap.findings import Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.products.maps.png import png_bytes
from heliomap.products.maps.style import MapStyle
from heliomap.version import VERSION


def draw_map(path: Path, values: Array, grid: MapGrid, style: MapStyle) -> list[Finding]:
    """Replace `path` with a picture of (lat, lon) values. Returns warnings."""
    from heliomap.products.maps.base_map import MapValues, base_map
    from heliomap.products.maps.canvas import palette
    from heliomap.products.maps.lettering import unprintable
    from heliomap.products.maps.sheet import DOTS_PER_INCH, MapSheet

    borders = style.output.shows_borders(bool(style.boundaries))
    base = base_map(grid, style.boundaries, style.masked, borders)
    known = base.inside & np.isfinite(values)
    dotted = known & style.incomplete
    # Where the heading says it of every cell, dots would only hide the map.
    dotted &= dotted.sum() < known.sum()
    # Within a mask the whole country is expected, whatever the scenes reach.
    bare = ~base.inside if style.masked else ~known & style.unseen
    cells = MapValues(np.where(known, values * style.factor, np.nan), dotted, bare)
    style = replace(style, caution=style.cautions(known))
    sheet = MapSheet(base, cells, style)
    dots = sheet.render()
    texts = {"Title": style.title, "Description": "\n".join(sheet.lettering)}
    texts |= {"Warning": style.caution} if style.caution else {}
    texts |= {"Software": f"heliomap {VERSION}"}
    write_bytes(path, png_bytes(dots, palette(sheet.scale), DOTS_PER_INCH, texts))
    return unprintable("".join(sheet.lettering))


def caution_on(path: Path) -> str:
    """The words printed in red on a picture; empty if there are none or it cannot be read."""
    from PIL import Image

    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return str(picture.info.get("Warning", ""))
    except OSError:
        return ""
