"""The warning that a month's mean rests on too few days."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import whole_month
from heliomap.physics.averaging import MAX_MISSING_RUN
from heliomap.physics.quality import Quality

_NOTABLE_SHARE = 0.02


def missing_days(output: Path, month: str) -> list[Finding]:
    """Of a published month. One in progress lacks days as a matter of course, and says so."""
    with open_product(registry.mean_path(output, month)) as product:
        if product.provisional:
            return []
        days, quality = product.read("day_count"), product.read("quality")
    void = (days > 0) & (quality & Quality.INCOMPLETE_PERIOD > 0)
    share = float(void[days > 0].mean()) if void.any() else 0.0
    if share < _NOTABLE_SHARE:
        return []
    text = (
        f"{month}: {share:.0%} of the map fails the WMO's rule for missing days, with typically "
        f"{np.median(days[void]):.0f} of {whole_month(month).last.day} days (quality flag "
        "incomplete_period). Its mean takes the missing days to be as clear as the others. Supply "
        "their scenes, or quote the mean with its day_count."
    )
    gaps, path = void, registry.DAILY.path(output, month)
    with suppress(DamagedProductError), open_product(path, only=()) as daily:
        gaps = void & (len(daily.dates) - days > MAX_MISSING_RUN)
    # Days before the record begins, or outside the run's period, are no fault of the archive.
    tell = Code.MAP_INCOMPLETE.note
    if gaps[days > 0].mean() >= _NOTABLE_SHARE:
        tell = Code.MAP_INCOMPLETE.warning
    return [tell(text, period=month)]
