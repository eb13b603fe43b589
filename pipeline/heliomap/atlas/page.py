"""Maps and lines as short text, which page.js unpacks.

The maps that the page carries, as many and as fine as its size allows.

What the page says in words: cautions, method, error and credits.

index.html: the maps, their lines, Leaflet and the page's own script in one file.
"""

import base64
import json
import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.atlas.content import (
    ANOMALY,
    COUNT,
    QUANTITIES,
    Atlas,
    AtlasAccuracy,
    AtlasCoverage,
    AtlasQuantity,
    Caption,
)
from heliomap.config.output import OutputSettings
from heliomap.files import write_text
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries
from heliomap.geo.map_grid import MapGrid, widened
from heliomap.output.pictures import geography
from heliomap.output.pictures.style import ColourScale
from heliomap.output.wording import Wording, page_template, phrase_book
from heliomap.version import VERSION

MISSING = -(2**15)
LINE_STEPS_PER_DEGREE = 10_000


def packed_map(values: Array, decimals: int) -> str:
    """Whole multiples of the last decimal, each as its difference from the cell before.

    The differences wrap around in 16 bits, have their sign in the lowest bit, and are stored low
    bytes first: the high bytes are then nearly all zero.
    """
    steps = np.rint(np.asarray(values, float) * 10**decimals).ravel()
    steps = np.where(np.abs(steps) < -MISSING, steps, MISSING).astype(np.int16)
    differences = np.diff(steps, prepend=np.int16(0))
    folded = ((differences << 1) ^ (differences >> 15)).astype("<i2")
    planes = folded.view(np.uint8).reshape(-1, 2).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()


def packed_lines(lines: Iterable[Floats]) -> list[list[int]]:
    """Each line as lon, lat, lon, lat …, in steps from the point before."""
    whole = (np.rint(line * LINE_STEPS_PER_DEGREE).astype(int) for line in lines if len(line) > 1)
    return [np.diff(line, axis=0, prepend=0).ravel().tolist() for line in whole]


MAX_CELLS = 600_000
"""Of one map: a phone draws that many at once."""
MAX_VALUES = 45_000_000
"""Of all maps, since a click unpacks each, and smooth maps take little room in the file."""
_SHARE_OF_NORMALS = 0.8

Sheet = dict[str, Any]
RegionTables = Callable[[str], pd.DataFrame]


@dataclass(frozen=True)
class PageMaps:
    """A sheet is one map with its caption, its colours and its regional means."""

    stride: int
    """Every so many rows and columns are kept, so that each value is one that the files hold."""
    normals: list[Sheet]
    anomalies: list[Sheet]
    """The latest months."""


def kept_cells(size: int, stride: int) -> range:
    """The middle one of every `stride` rows or columns."""
    return range(min(stride // 2, size - 1), size, stride)


def choose_sheets(
    atlas: Atlas, output: OutputSettings, regions: RegionTables | None, room: int
) -> PageMaps:
    """All normals, thinned if they must be; then anomalies, until `room` bytes are used."""
    wanted = [(one, at) for one in QUANTITIES if one is not ANOMALY for at in atlas.periods(one)]
    wanted.sort(key=lambda sheet: sheet[1])
    tables = regions and lru_cache(1)(regions)
    stride = math.ceil(math.sqrt(math.prod(atlas.grid.shape) / MAX_CELLS))
    while True:
        maker = _PageMapBuilder(atlas, output, tables, stride)
        normals = [maker.sheet(*sheet) for sheet in wanted]
        packed = sum(len(sheet["cells"]) for sheet in normals)
        if packed <= _SHARE_OF_NORMALS * room or maker.cell_count == 1:
            break
        stride += 1
    months = atlas.periods(ANOMALY)[::-1][: MAX_VALUES // maker.cell_count - len(normals)]
    anomalies = _while_room(
        (maker.sheet(ANOMALY, month) for month in months), room - size_of(normals)
    )
    return PageMaps(stride, normals, list(anomalies)[::-1])


def size_of(content: object) -> int:
    """Bytes in the page."""
    return len(json.dumps(content, separators=(",", ":")))


def _while_room(sheets: Iterable[Sheet], room: int) -> Iterator[Sheet]:
    for sheet in sheets:
        if (room := room - size_of(sheet)) < 0:
            return
        yield sheet


@dataclass(frozen=True)
class _PageMapBuilder:
    atlas: Atlas
    output: OutputSettings
    regions: RegionTables | None
    stride: int

    @property
    def cell_count(self) -> int:
        return math.prod(len(kept_cells(size, self.stride)) for size in self.atlas.grid.shape)

    def sheet(self, quantity: AtlasQuantity, period: str) -> Sheet:
        caption = Caption.of(self.atlas, quantity, period, self.output)
        values = self.atlas.shown(quantity, period).astype(float) * caption.factor
        kept = np.ix_(*(kept_cells(size, self.stride) for size in values.shape))
        scale = self._scale(quantity, values, caption)
        sheet = {
            "quantity": quantity.name,
            "period": period,
            "title": caption.title,
            "label": caption.label,
            "years": caption.years,
            "edges": _listed(scale.edges, 6),
            "colours": scale.colours.tolist(),
            "cells": packed_map(values[kept], quantity.decimals),
        }
        if self.regions:
            table = self.regions(period)
            # Further digits order the regions that would tie.
            sheet["regions"] = _listed(
                table[quantity.column] * caption.factor, quantity.decimals + 2
            )
            sheet["covered"] = _listed(100 * table["covered_fraction"], 0)
        return sheet

    def _scale(self, quantity: AtlasQuantity, values: Array, caption: Caption) -> ColourScale:
        if quantity.layer == COUNT.layer:
            return _class_for_each_count(max(self.atlas.basis.years_of_month.values()))
        if caption.limits:
            return ColourScale.between(caption.limits, caption.colours)
        return ColourScale.fitting(values, caption.colours)


def _class_for_each_count(most: int) -> ColourScale:
    ramp = ColourScale.between((0, 1), "other").colours
    along = np.linspace(1, len(ramp) - 3, most)
    colours = [np.interp(along, range(len(ramp)), part) for part in ramp.T]
    return ColourScale(tuple(np.arange(1.5, most)), np.transpose(colours).astype(np.uint8))


def _listed(values: Iterable[float], decimals: int) -> list[float | None]:
    return [round(float(x), decimals or None) if math.isfinite(x) else None for x in values]


_CREDITED = ("creator_name", "publisher_name", "license", "doi")
_MAX_NAMED = 6


def cautions(basis: AtlasCoverage, say: Wording) -> Iterator[str]:
    """What must be read before the numbers are used."""
    if basis.lacking:
        yield say("atlas.lacking", months=", ".join(map(say.month, basis.lacking)))
    if basis.is_short:
        yield say("atlas.short", count=max(basis.years_of_month.values()))
    for origin, spells in basis.changes.items():
        named = [
            say("atlas.since", value=_named(one.value, say), month=say.period(one.first))
            for one in spells
        ]
        yield say(f"atlas.changed_{origin}", spells=say.listed(named, _MAX_NAMED))
    if basis.elsewhere:
        yield say(
            "atlas.elsewhere", months=say.listed([*map(say.period, basis.elsewhere)], _MAX_NAMED)
        )


def method(atlas: Atlas, sheets: PageMaps, say: Wording) -> Iterator[str]:
    """How the numbers came about, and what the page holds of them."""
    basis = atlas.basis
    first, last = (say.period(basis.normal[end]) for end in (0, -1))
    yield say("atlas.basis", count=len(basis.normal), first=first, last=last)
    if basis.incomplete:
        yield say(
            "atlas.incomplete", months=say.listed([*map(say.period, basis.incomplete)], _MAX_NAMED)
        )
    yield say("atlas.cells", size=say.brief(atlas.grid.resolution))
    if sheets.stride > 1:
        yield say("atlas.thinned", count=sheets.stride)
    if len(sheets.anomalies) < len(atlas.periods(ANOMALY)):
        yield say("atlas.latest", count=len(sheets.anomalies))
    for origin in ("method", "satellites"):
        if values := basis.values_in_normal(origin):
            names = say.listed([_named(value, say) for value in values], _MAX_NAMED)
            yield say(f"atlas.used_{origin}", names=names)


def error_facts(error: AtlasAccuracy | None, say: Wording) -> list[tuple[str, str]]:
    """Numbers in the unit shown, each with its label."""
    if error is None:
        return []
    facts = {
        "rmse": error.rmse,
        "monthly_rmse": error.monthly_rmse,
        "bias": error.bias,
        "mean": error.measured_mean,
    }
    return [
        (say.number(value * say.scale(), signed=name == "bias"), say(f"atlas.error_{name}"))
        for name, value in facts.items()
        if math.isfinite(value)
    ]


def credits(output: OutputSettings, say: Wording) -> Iterator[tuple[str, str]]:
    """Whose the numbers, the lines and the library are."""
    for name in _CREDITED:
        if value := output.attributes.get(name):
            yield say(f"atlas.credit_{name}"), value
    yield (
        say("atlas.credit_images"),
        say("atlas.images_simulated" if output.simulated else "atlas.images"),
    )
    yield say("atlas.credit_lines"), geography.CREDIT
    yield say("atlas.credit_library"), "Leaflet, © Volodymyr Agafonkin, CloudMade (BSD-2-Clause)"


def _named(value: str, say: Wording) -> str:
    return str(phrase_book(say.language)["model"].get(value, value.replace(" ", " + ")))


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
    page = page_template("atlas").render(
        say=say,
        output=content.output,
        basis=atlas.basis,
        data=data,
        cautions=list(cautions(atlas.basis, say)),
        method=list(method(atlas, sheets, say)),
        error=content.error,
        error_facts=error_facts(content.error, say),
        credits=list(credits(content.output, say)),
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
            "steps": LINE_STEPS_PER_DEGREE,
            "land": packed_lines(area.ring for area in land.areas),
            "shores": packed_lines(land.shores),
            "borders": packed_lines(land.borders if borders else ()),
            "regions": [
                packed_lines(Boundaries((name,), (shape,)).outlines(tolerance / 2))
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
