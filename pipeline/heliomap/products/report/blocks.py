"""The pieces of a report. Their text is plain: the template escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from heliomap.products.report.chart import Chart


@dataclass(frozen=True)
class Heading:
    """A heading inside a section."""

    text: str


@dataclass(frozen=True)
class Paragraph:
    """Running text."""

    text: str


@dataclass(frozen=True)
class Bullets:
    """A list."""

    items: Sequence[str]


@dataclass(frozen=True)
class LegendEntry:
    """An entry of a legend."""

    label: str
    colour: str
    """A class of the style sheet."""


@dataclass(frozen=True)
class ReportTable:
    """Rows of formatted cells, of which the first `text_columns` are words and the rest numbers."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    groups: Sequence[LegendEntry] = ()
    """Names over the last columns, three columns to a name."""
    marked: int | None = None
    """The row to stress."""


@dataclass(frozen=True)
class Figure:
    """Charts side by side, or below each other on a narrow screen."""

    caption: str
    charts: Sequence[Chart]
    legend: Sequence[LegendEntry] = ()
    across: int = 3


@dataclass(frozen=True)
class Picture:
    """A PNG file's content in base 64."""

    description: str
    data: str


@dataclass(frozen=True)
class CalendarDay:
    """A cell of a calendar."""

    number: int
    count: int | None
    """None outside the run's period."""
    shade: int
    """From 0, for none, to 4."""


@dataclass(frozen=True)
class CalendarMonth:
    """A page of a calendar."""

    name: str
    first_weekday: int
    days: Sequence[CalendarDay]


@dataclass(frozen=True)
class Calendar:
    """Counts by day."""

    caption: str
    months: Sequence[CalendarMonth]


@dataclass(frozen=True)
class Fold:
    """Detail that a reader opens on screen, and that is always printed."""

    summary: str
    blocks: Sequence["Block"]
    is_open: bool = False
    aside: str = ""
    """Shown beside the summary."""


Block: TypeAlias = Heading | Paragraph | Bullets | ReportTable | Figure | Picture | Calendar | Fold


def folded(table: ReportTable, summary: str, above: int = 16) -> Block:
    """A table as it is, or behind a summary if it is long."""
    return Fold(summary, [table]) if len(table.rows) > above else table
