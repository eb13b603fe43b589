"""National maps of daily solar irradiation from Meteosat visible images.

The names in `__all__` are the public API, which docs/python.md describes. Every module below this
package is private, and may change in any release.

To read the source, start with `workflow/method.py`, which shows the whole method on one screen.
The formulas are in `physics/` and `models/`, and `cli.py` leads to each command.
docs/architecture.md explains how the packages fit together.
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

# The module of each public function. It is imported on first use, so that the command line starts
# without the numerical libraries.
_LAZY_MODULES = {
    "cloud_index": "api",
    "fit_model": "models.station.fitting",
    "point": "commands.point",
    "read_stations": "api",
    "run": "workflow.runner",
    "score": "models.scores",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'heliomap' has no attribute {name!r}")
    return getattr(import_module(f"heliomap.{_LAZY_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
