"""Charts as inline SVG that fills any width while its text and lines keep their size.

Text is placed in percent. Data is drawn in a square of `_SIDE` units that is stretched to fit,
with strokes that do not stretch; a dot is a stroke of no length with round ends.

The pieces of a report. Their text is plain: the template escapes it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heliomap.arrays import Floats
from heliomap.output.pictures.style import multiples, round_limits, round_step
from heliomap.output.wording import Wording

MAX_DOTS = 3000
_SIDE = 2000
_LAYERS = 6
"""Dots of one path do not darken where they overlap, so a cloud is dealt into several."""
_LONGEST_NAME = 24


@dataclass(frozen=True)
class Axis:
    """A linear scale with its labelled positions."""

    low: float
    high: float
    ticks: Mapping[float, str]
    label: str = ""

    def share(self, values: ArrayLike) -> Floats:
        """Positions from 0 at `low` to 1 at `high`."""
        return np.asarray((np.asarray(values, float) - self.low) / (self.high - self.low), float)


def number_axis(say: Wording, label: str, *values: ArrayLike, most: int = 6) -> Axis:
    """An axis with round ends that holds all the values."""
    known = np.concatenate([np.ravel(np.asarray(part, float)) for part in values])
    known = known[np.isfinite(known)]
    low, high = round_limits(known.min(), known.max(), most + 1) if len(known) else (0, 1)
    ticks = multiples(low, high, round_step(high - low, most))
    return Axis(low, high, {tick: say.brief(tick) for tick in ticks}, label)


def class_axis(label: str, names: Sequence[str], most: int = 6) -> Axis:
    """An axis with a class at each whole number, of which at most `most` are named."""
    every = math.ceil(len(names) / most)
    return Axis(-0.5, len(names) - 0.5, dict(list(enumerate(names))[::every]), label)


def row_axis(names: Sequence[str]) -> Axis:
    """An upright axis that lists names from the top."""
    cut = [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in names
    ]
    return Axis(len(names) - 0.5, -0.5, dict(enumerate(cut)))


@dataclass(frozen=True)
class Chart:
    """Two axes and the marks added to them. A mark's `look` is classes of the style sheet."""

    title: str
    x: Axis
    y: Axis
    note: str = ""
    shape: str = "plain"
    """`plain`, `square`, `strip` or `rows`."""
    marks: list[str] = field(default_factory=list)

    def dots(self, x: ArrayLike, y: ArrayLike, look: str) -> None:
        """A dot at each point."""
        self._add("".join(f"M{point}h0" for point in self._points(x, y) if point), f"dot {look}")

    def cloud(self, x: ArrayLike, y: ArrayLike, look: str) -> None:
        """Many translucent dots; above `MAX_DOTS`, a random sample that is the same each time."""
        across, up = np.asarray(x, float), np.asarray(y, float)
        chosen = np.random.default_rng(0).choice(len(across), min(len(across), MAX_DOTS), False)
        size = "sparse" if len(chosen) < 400 else "dense"
        for layer in np.array_split(chosen, _LAYERS):
            self.dots(across[layer], up[layer], f"{size} {look}")

    def line(self, x: ArrayLike, y: ArrayLike, look: str) -> None:
        """A line that breaks at missing values. A value between two gaps shows as a dot."""
        pieces = ",".join(self._points(x, y)).strip(",").split(",,")
        runs = [run for piece in pieces if (run := piece.strip(","))]
        self._add("".join(f"M{run}" for run in runs if "," in run), f"line {look}")
        self._add("".join(f"M{run}h0" for run in runs if "," not in run), f"dot lone {look}")

    def bars(self, start: Sequence[ArrayLike], end: Sequence[ArrayLike], look: str) -> None:
        """A stroke from each (x, y) of `start` to that of `end`."""
        ends = zip(self._points(*start), self._points(*end), strict=True)
        self._add("".join(f"M{one},{other}" for one, other in ends if one and other), f"bar {look}")

    def guide(self, *, x: float | None = None, y: float | None = None) -> None:
        """A reference line at an x or a y; with neither, the diagonal."""
        across = [self.x.low, self.x.high] if x is None else [x, x]
        self.line(across, [self.y.low, self.y.high] if y is None else [y, y], "guide")

    def __html__(self) -> str:
        """The SVG element. Jinja takes what this method returns as markup."""
        grid, labels = [], []
        for value, name in self.x.ticks.items():
            share = (value - self.x.low) / (self.x.high - self.x.low)
            grid.append(f"M{share * _SIDE:.0f} 0v{_SIDE}")
            labels.append(f'<text class="x" x="{share:.1%}" y="100%" dy="15">{escape(name)}</text>')
        for value, name in self.y.ticks.items():
            share = (self.y.high - value) / (self.y.high - self.y.low)
            grid.append(f"M0 {share * _SIDE:.0f}h{_SIDE}")
            labels.append(f'<text class="y" x="-6" y="{share:.1%}" dy="4">{escape(name)}</text>')
        return (
            f'<svg role="img" aria-label="{escape(self.title or self.y.label or self.x.label)}">'
            f'<svg viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none" overflow="visible">'
            f'<path class="grid" d="{"".join(grid)}"/><path class="axis" d="M0 {_SIDE}h{_SIDE}"/>'
            f"{''.join(self.marks)}</svg>{''.join(labels)}</svg>"
        )

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        """Each point as path coordinates; empty where it is missing."""
        across, down = np.broadcast_arrays(self.x.share(x) * _SIDE, (1 - self.y.share(y)) * _SIDE)
        known = np.isfinite(across + down).ravel()
        places = np.rint(np.where(known, [across.ravel(), down.ravel()], 0)).astype(int).tolist()
        return [
            f"{one} {other}" if shown else ""
            for one, other, shown in zip(*places, known.tolist(), strict=True)
        ]

    def _add(self, path: str, look: str) -> None:
        if path:
            self.marks.append(f'<path class="{look}" d="{path}"/>')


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
