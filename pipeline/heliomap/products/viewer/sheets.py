"""The maps that the page carries, as many and as fine as its size allows."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.output import OutputSettings
from heliomap.output.pictures.style import ColourScale
from heliomap.products.atlas.captions import Caption
from heliomap.products.atlas.content import ANOMALY, COUNT, QUANTITIES, Atlas, AtlasQuantity
from heliomap.products.viewer.packing import packed_map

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
