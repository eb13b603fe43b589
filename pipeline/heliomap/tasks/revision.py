"""The task that replaces or withdraws a daily file, with the change on record."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import date
from pathlib import Path

import numpy as np

from heliomap.files import replacing
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import regridded
from heliomap.output import registry
from heliomap.output.reading import DamagedProductError, ProductFile, open_product
from heliomap.store.revisions import Day, Revision

_VALUES = ("ghi", "sunshine_duration", "cloud_index", "ghi_uncertainty")


def replace_daily(path: Path, write: Callable[[Path], None], revision: Revision | None) -> None:
    """`write` makes the new file at the path that it is given."""
    if revision is None:
        write(path)
        return
    with replacing(path) as temporary:
        write(temporary)
        record_change(revision, temporary)


def record_change(revision: Revision, new: Path | None) -> None:
    """Set the published daily file against a new one, or against none."""
    try:
        revision.record(_days(registry.DAILY.path(revision.output, revision.month), new))
    except DamagedProductError:
        revision.record(None)


def _days(old_path: Path, new_path: Path | None) -> Iterator[tuple[Day, Day]]:
    with ExitStack() as stack:
        old = stack.enter_context(open_product(old_path, only=()))
        new = stack.enter_context(open_product(new_path, only=())) if new_path else None
        grid = (new or old).grid
        for day in sorted({*old.dates, *(new.dates if new else ())}):
            yield _values(old, day, grid), _values(new, day, grid)


def _values(file: ProductFile | None, day: date, grid: MapGrid) -> Day:
    if file is None or day not in file.dates:
        return {}
    record = file.dates.index(day)
    values = {name: regridded(file.read(name, record), file.grid, grid) for name in _VALUES}
    # Narrower bounds change no cell that remains, but take others away.
    return values | {"bounds": np.array(file.grid.bounds)}
