"""The series of a finished run at one place.

The hours of a finished run at one place.
"""

import logging
import os
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.config.output import OutputSettings
from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.output import registry
from heliomap.output.hourly import IRRADIANCES, as_floats, as_rows, hours_at, station_days
from heliomap.output.reading import Place, ProductFile, nearest_site, site_estimates
from heliomap.period import Period, month_of, parse_period
from heliomap.physics.hourly import HourlyIrradiance, HourQuality
from heliomap.tables.writing import cell_text

_VARIABLES = {
    "ghi_mj_m2": "ghi",
    "sunshine_h": "sunshine_duration",
    "ghi_uncertainty_mj_m2": "ghi_uncertainty",
    "cloud_index": "cloud_index",
    "scene_count": "scene_count",
    "quality": "quality",
}

log = logging.getLogger(__name__)


def point(
    config: str | os.PathLike[str],
    lat: float,
    lon: float,
    hourly: bool = False,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
) -> pd.DataFrame:
    """A finished run's days at one place, or its hours, on an index of their starts in UTC.

    Hours have pvlib's `ghi`, `dni` and `dhi` [W m-2]; days have the columns of `heliomap point`.
    """
    place = Place.parse(*(f"{x:.9f}" if isinstance(x, float) else str(x) for x in (lat, lon)))
    output, period = load_settings(Path(config)).output, parse_period(start, end)
    if hourly:
        return point_hours(output, place, period)
    days = point_series(output, place, period)
    return days.set_index(pd.DatetimeIndex(days.pop("date"), tz="UTC"))


def point_series(output: OutputSettings, place: Place, period: Period) -> pd.DataFrame:
    """A row a day from the map cell that holds the place, or from the pixel series there."""
    directory, simulated = output.directory, output.simulated
    if months := registry.DAILY.existing(directory):
        first, last = month_of(period.first), month_of(period.last)
        files = [path for month, path in months.items() if first <= month <= last]
        parts, simulated = place.read_cells(files, "month", _from_map)
        series = pd.concat(parts or [pd.DataFrame(columns=["date", *_VARIABLES])])
    elif (table := site_estimates(directory, list(_VARIABLES))) is not None:
        series = _from_pixel_series(table, place)
    else:
        raise InputError(f"{directory}: it holds no daily results. Run `heliomap run` first.")
    series = series[series["date"].between(period.first.isoformat(), period.last.isoformat())]
    if series.empty:
        raise InputError(f"{directory}: it holds no day from --start to --end. Widen the range.")
    if series["ghi_mj_m2"].isna().all():
        log.warning("no day has a value at %s: it is masked, or the scenes do not show it", place)
    if simulated:
        log.warning("these values are simulated")
    decimals = dict.fromkeys(_VARIABLES, 3)
    return series.round(decimals).astype({"scene_count": "Int64", "quality": "Int64"})


def _from_map(product: ProductFile, cell: tuple[int, int]) -> pd.DataFrame:
    values = {column: product.read(name, slice(None), *cell) for column, name in _VARIABLES.items()}
    return pd.DataFrame({"date": map(str, product.dates), **values})


def _from_pixel_series(table: pd.DataFrame, place: Place) -> pd.DataFrame:
    rows = table.loc[table["station_id"] == nearest_site(table, place), ["date", *_VARIABLES]]
    return rows.assign(date=rows["date"].dt.strftime("%Y-%m-%d"))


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
