"""The parts of a table that hold measurements, and the questions that they leave open."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.config.stations import FileGroup, StationSource
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.layouts import TableLayout
from heliomap.stations.parse.measures import ColumnQuantity, identify, settings_entry, titled
from heliomap.stations.variables import ESSENTIAL, VARIABLES, parse_unit, resembles
from heliomap.tables.cells import may_be_value
from heliomap.tables.reading import Table


class TablePart(NamedTuple):
    """A column, or the rows of a long table that bear one label."""

    measure: ColumnQuantity
    column: str
    rows: Array

    def filled(self, table: Table) -> Array:
        """Those of its rows that hold anything but a sign for "missing"."""
        codes = {form.format(code) for code in self.measure.missing for form in ("{:g}", "{}")}
        cells = table.flags(self.column, lambda text: may_be_value(text) and text not in codes)
        return np.asarray(self.rows & cells)


def measured_parts(
    table: Table, layout: TableLayout, group: FileGroup, journal: QCLog
) -> list[TablePart]:
    """The parts whose variable and unit are beyond doubt."""
    parts = list(_columns(table, layout, group))
    titles = [layout.header.title(at) for at in range(len(layout.header.names))]
    for label, title, rows in _labels(table) if layout.is_long else ():
        titles.append(title)
        if measure := identify(label, title, layout.header, group):
            parts.append(TablePart(measure, "value", rows))
    usable = []
    for variable in VARIABLES:
        if own := [part for part in parts if part.measure.variable == variable]:
            usable += _settle(own, layout, group, journal)
        elif variable in ESSENTIAL and not layout.provider and not getattr(group.columns, variable):
            for title in (title for title in titles if resembles(title, variable)):
                entry = settings_entry(ColumnQuantity(variable, title, None), group)
                journal.warn(
                    Code.STATION_COLUMN,
                    f"{table.name}: {title} is not read. If it holds {variable}, write {entry}.",
                    file=table.name,
                )
    for clash in filter(None, (part.measure.clash for part in usable)):
        journal.warn(Code.STATION_UNIT, f"{table.name}: {clash}", file=table.name)
    return usable


def _columns(table: Table, layout: TableLayout, group: FileGroup) -> Iterator[TablePart]:
    header, everywhere = layout.header, np.ones(len(table.lines), dtype=bool)
    if not layout.across:
        for at, measure in layout.measures.items():
            read = partial(identify, header.names[at], header=header, group=group, position=at + 1)
            yield from _by_unit(table, TablePart(measure, str(at), everywhere), read)
        return
    for measure in dict.fromkeys(layout.measures.values()):
        own = [str(at) for at, one in layout.measures.items() if one == measure]
        part = TablePart(measure, "value", np.asarray(table.cells["position"].isin(own)))
        yield from _by_unit(
            table, part, partial(titled, measure.variable, header=header, group=group)
        )


def _by_unit(
    table: Table, part: TablePart, read: Callable[[str], ColumnQuantity | None]
) -> Iterator[TablePart]:
    """A column of units speaks of each measurement that they suit."""
    rest = part
    for unit in table.cells["unit"].categories if "unit" in table.cells else ():
        if parse_unit(unit, part.measure.variable) and (
            stated := read(f"{part.measure.title} {unit}")
        ):
            rows = np.asarray(table.cells["unit"] == unit)
            rest = rest._replace(rows=rest.rows & ~rows)
            yield TablePart(stated, part.column, part.rows & rows)
    if rest is part or rest.filled(table).any():
        yield rest


def _labels(table: Table) -> Iterator[tuple[str, str, Array]]:
    labels = table.text("variable")
    units = table.text("unit") if "unit" in table.cells else np.full(len(labels), "")
    groups = pd.DataFrame({"label": labels, "unit": units}).groupby(["label", "unit"]).indices
    for (label, unit), at in groups.items():
        yield label, f"{label} {unit}".strip(), np.bincount(at, minlength=len(labels)) > 0


def _settle(
    parts: list[TablePart], layout: TableLayout, group: FileGroup, journal: QCLog
) -> list[TablePart]:
    """Choose among one variable's parts, or ask."""
    parts = [part for part in parts if part.measure.configured] or parts
    parts = [part for part in parts if part.measure.unit] or parts
    first, units = parts[0].measure, {part.measure.unit for part in parts}
    if None in units:
        doubt = f"the unit of {first.title} is not stated, or not clear"
    elif len(units) < len({part.column for part in parts}) and not layout.provider:
        doubt = (
            f"{' and '.join(one.measure.title for one in parts)} both seem to hold {first.variable}"
        )
    else:
        return parts
    file, cure = layout.header.sheet.name, f"Write {settings_entry(first, group)}."
    if (taken := getattr(group.columns, first.variable)) and not first.configured:
        apart = settings_entry(first, StationSource)
        cure = (
            f"As {first.variable} is {taken.column!r} in other files, give this one a "
            f"[[stations.sources]] of its own, and write {apart}."
        )
    if first.variable in ESSENTIAL or first.configured:
        raise InputError(f"{file}: {doubt}. {cure}")
    journal.warn(Code.STATION_COLUMN, f"{file}: {doubt}, so it is not read. {cure}", file=file)
    return []
