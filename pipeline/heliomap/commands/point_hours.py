"""The hours of a finished run at one place."""

import logging
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.config.output import OutputSettings
from heliomap.errors import InputError
from heliomap.output import registry
from heliomap.output.hourly import IRRADIANCES, as_floats, as_rows, hours_at, station_days
from heliomap.output.reading import Place, nearest_site, site_estimates
from heliomap.period import Period
from heliomap.physics.hourly import HourlyIrradiance, HourQuality
from heliomap.tables.writing import cell_text

log = logging.getLogger(__name__)


def point_hours(output: OutputSettings, place: Place, period: Period) -> pd.DataFrame:
    """`IRRADIANCES` by each hour's start in UTC, with no hole from the first day to the last."""
    directory, simulated = output.directory, output.simulated
    table = registry.SITE_HOURS.path(directory)
    if files := registry.HOURLY.existing(directory):
        own = [path for day, path in files.items() if date.fromisoformat(day) in period]
        hours, simulated = _from_maps(own, place)
    elif table.is_file() and (sites := site_estimates(directory, [])) is not None:
        cell = cell_text(nearest_site(sites, place)).encode()
        rows = (text for one, day, text in station_days(table) if one == cell and day in period)
        hours = as_rows(table, b"".join(rows))
    else:
        raise InputError(
            f"{directory}: it holds no hourly results. Set hourly = true under [output], and run "
            "`heliomap run`."
        )
    if hours.empty:
        raise InputError(f"{directory}: it holds no hours from --start to --end. Widen the range.")
    # Days on different grids can share an hour of their night.
    hours = hours.drop_duplicates("time").set_index("time").tz_localize("UTC").asfreq("h")
    for doubt in _doubts(hours, place, kept_up=output.hourly, simulated=simulated):
        log.warning(doubt)
    return hours[list(IRRADIANCES)]


def _from_maps(files: list[Path], place: Place) -> tuple[pd.DataFrame, bool]:
    """The hours, and whether the maps call them simulated."""
    parts, simulated = place.read_cells(
        files,
        "day",
        lambda file, cell: (file.times.astype("datetime64[s]"), hours_at(file, [cell])),
    )
    if not parts:
        return pd.DataFrame(), simulated
    times, days = zip(*parts, strict=True)
    columns = dict(zip(HourlyIrradiance._fields, as_floats(np.hstack(days))[..., 0], strict=True))
    return pd.DataFrame({"time": np.concatenate(times), **columns}), simulated


def _doubts(hours: pd.DataFrame, place: Place, *, kept_up: bool, simulated: bool) -> Iterator[str]:
    if (missing := int(hours["ghi"].isna().sum())) == len(hours):
        yield f"no hour has a value at {place}: it is masked, or the scenes do not show it"
    elif missing:
        yield f"{missing} of {len(hours)} hours have no value, so a plain sum would be too low"
    gaps = hours.index[hours["quality"].fillna(0).astype(int) & HourQuality.GAP.value > 0]
    if len(gaps):
        yield (
            f"{len(gaps)} hour(s) from {gaps[0]:%Y-%m-%dT%H:%MZ} to {gaps[-1]:%Y-%m-%dT%H:%MZ} are "
            "interpolated across a gap in the scenes; `quality` in the hourly files marks them"
        )
    if not kept_up:
        yield "output.hourly is off, so these hours do not follow changes to the daily values"
    if simulated:
        yield "these values are simulated"
