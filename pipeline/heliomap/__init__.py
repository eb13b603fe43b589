"""National maps of daily solar irradiation from Meteosat visible images.

The names in `__all__` are the public API. Every module below this package is private, and may
change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from heliomap.errors import HeliomapError, InputError
from heliomap.version import VERSION as __version__

if TYPE_CHECKING:
    from heliomap.api import cloud_index, read_stations
    from heliomap.commands.point import point
    from heliomap.models.scores import score
    from heliomap.models.station.fitting import fit_model
    from heliomap.workflow.runner import run

__all__ = [
    "HeliomapError",
    "InputError",
    "__version__",
    "cloud_index",
    "fit_model",
    "point",
    "read_stations",
    "run",
    "score",
]

# Loaded on first use, so that the command line starts without the numerical libraries.
_HOMES = {
    "cloud_index": "api",
    "fit_model": "models.station.fitting",
    "point": "commands.point",
    "read_stations": "api",
    "run": "workflow.runner",
    "score": "models.scores",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heliomap' has no attribute {name!r}")
    return getattr(import_module(f"heliomap.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
