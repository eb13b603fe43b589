"""The finding about a monthly mean that fails the WMO's rule for missing days.

A run applies the rule to the published monthly file, and `check` to the days that it expects.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import whole_month
from heliomap.physics.averaging import MAX_MISSING_RUN
from heliomap.physics.quality import Quality

_NOTABLE_SHARE = 0.02
"""Missing days are reported if they make at least this share of a month's map incomplete."""


def report_missing_days(output: Path, month: str) -> list[Finding]:
    """Return the finding about the missing days of a published month, if there is one.

    A month in progress gets none. It lacks days as a matter of course, and its files say so.
    """
    with open_product(registry.MONTHLY.path(output, month)) as monthly:
        if monthly.provisional:
            return []
        day_count, quality = monthly.read("day_count"), monthly.read("quality")
    covered_days = None
    daily_path = registry.DAILY.path(output, month)
    with suppress(DamagedProductError), open_product(daily_path, only=()) as daily:
        covered_days = len(daily.dates)
    return judge_missing_days(month, day_count, quality, covered_days)


def judge_missing_days(
    month: str, day_count: Array, quality: Array, covered_days: int | None
) -> list[Finding]:
    """Return a finding if a notable share of a monthly mean fails the rule.

    `day_count` and `quality` are those of `MonthlyMeans`. `covered_days` is the number of dates in
    the daily file, if that is known.
    """
    mapped = day_count > 0
    incomplete = mapped & (quality & Quality.INCOMPLETE_PERIOD > 0)
    share = float(incomplete[mapped].mean()) if incomplete.any() else 0.0
    if share < _NOTABLE_SHARE:
        return []
    text = (
        f"{month}: {share:.0%} of the map fails the WMO's rule for missing days, with typically "
        f"{np.median(day_count[incomplete]):.0f} of {whole_month(month).last.day} days (quality "
        "flag incomplete_period). Its mean takes the missing days to be as clear as the others. "
        "Supply their scenes, or quote the mean with its day_count."
    )
    # Days before the record begins, or outside the run's period, are no fault of the archive. So
    # it is a warning only if days are missing among those that the daily file covers.
    has_gaps = incomplete
    if covered_days is not None:
        has_gaps = incomplete & (covered_days - day_count > MAX_MISSING_RUN)
    if has_gaps[mapped].mean() >= _NOTABLE_SHARE:
        return [Code.MAP_INCOMPLETE.warning(text, period=month)]
    return [Code.MAP_INCOMPLETE.note(text, period=month)]
