"""Loads what later stages need, while ingest keeps the other cores busy."""

from importlib import import_module

import numpy as np

from heliomap.physics.albedo import filter_albedos


def load_ahead() -> None:
    """Start Numba and the drawing, which takes half a second that only one core can work on."""
    filter_albedos(np.zeros((1, 1, 1), np.uint8))
    import_module("heliomap.output.pictures.sheet")
