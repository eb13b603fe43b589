"""Matplotlib, set up so that a picture depends on no style file and users' text stays text."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl

from heliomap.output.pictures.canvas import INK

_SETTINGS = {
    "font.family": "DejaVu Sans", "text.color": INK,
    "text.usetex": False, "text.parse_math": False,
    "axes.linewidth": 0.6, "axes.grid": False,
    "figure.autolayout": False, "figure.constrained_layout.use": False,
}  # fmt: skip
# Matplotlib's settings are global, so pictures are drawn one at a time.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def drawing(font_size: float) -> Iterator[None]:
    """Hold this while making and rendering a figure."""
    # `unprintable` says it once, where Matplotlib would for every letter and picture.
    warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
    settings: Any = _SETTINGS | {"font.size": font_size}
    with _ONE_AT_A_TIME, mpl.rc_context(settings):
        yield
