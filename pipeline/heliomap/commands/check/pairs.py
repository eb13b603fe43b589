"""Whether the stations and the scenes have enough in common to calibrate a map."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.commands.check.verdict import CheckReport
from heliomap.config.settings import Settings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.geo.resampling import nearest_pixels
from heliomap.models.satellite.inputs import REACH_MONTHS, months_away
from heliomap.models.satellite.lines import FEWEST_PAIRS
from heliomap.period import describe_months
from heliomap.physics import sun
from heliomap.scenes.qc.radiometry import Radiometry, daylight_values
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.recognition import SceneGroup
from heliomap.stations.data import StationData
from heliomap.stations.qc.neighbours import against_the_satellite
from heliomap.stations.reading import holdout_ids
from heliomap.workflow.matchups import outside_the_scenes
from heliomap.workflow.state import Archive

_NEAR = np.cos(np.radians(1.0))
"""A sampled pixel this close to a station sees much the same weather over a day."""
_FEWEST_TO_CORRELATE = 20


def check_pairs(
    settings: Settings,
    stations: StationData,
    archive: Archive,
    stretches: Sequence[SceneGroup],
    verdict: CheckReport,
) -> None:
    """Count the station-days that have both radiation and scenes."""
    inside = set().union(*(_seen(stations.sites, stretch) for stretch in stretches))
    verdict.add(*outside_the_scenes(stations, inside))
    days = np.array(list(archive.orders), "datetime64[D]")
    counts = np.array([len(order.scenes) for order in archive.orders.values()])
    measured = stations.daily.dropna(subset="ghi_mj_m2")
    dates = measured["date"].to_numpy("datetime64[D]")
    placed = measured["station_id"].isin(inside).to_numpy()
    usable = days[counts >= settings.method.min_scenes]
    paired = placed & np.isin(dates, usable)
    holdout = holdout_ids(settings.stations, stations.sites) if settings.stations else ()
    fitted = dates[paired & ~measured["station_id"].isin(holdout).to_numpy()]
    verdict.tell("pairs", f"{paired.sum()} station-days have both radiation and scenes")
    if settings.method.estimator == "clear-sky":
        return
    months = np.unique(days.astype("datetime64[M]")).astype(str).tolist()
    periods = ["all"] if settings.method.calibration_period == "all" else months
    short = [one for one in periods if not _can_fit(fitted, one)]
    if not short:
        return
    cause = _why_unpaired(dates, days, placed, paired, len(fitted))
    what = describe_months(short).replace("all", "the maps")
    problem = f"too few station-days to calibrate {what}: {cause}"
    sunny = stations.daily.dropna(subset="sunshine_h")
    sunny = sunny["date"][sunny["station_id"].isin(inside - set(holdout))].to_numpy("datetime64[D]")
    recorded = all(_can_fit(sunny[np.isin(sunny, usable)], one) for one in short)
    if settings.method.estimator == "best" or (settings.method.estimator == "hybrid" and recorded):
        used = "The clear-sky estimator would be used" + ", corrected by sunshine" * recorded
        verdict.add(Code.CALIBRATION_FALLBACK.warning(f"{problem} {used}."))
    elif short != periods:
        verdict.add(
            Code.CALIBRATION_REFUSED.warning(f"{problem} The other months would be mapped.")
        )
    else:
        raise InputError(f'{problem} Or set method.estimator = "clear-sky".')


def _can_fit(dates: Array, period: str) -> bool:
    return bool((months_away(dates, period) <= REACH_MONTHS).sum() >= FEWEST_PAIRS)


def _why_unpaired(dates: Array, days: Array, placed: Array, paired: Array, fitted: int) -> str:
    if not len(dates):
        return "no station has daily radiation. Add some to stations.observations."
    if not placed.any():
        return "no radiation station lies inside the scenes. Check lat, lon and region.bounds."
    if fitted >= FEWEST_PAIRS:
        return (
            f"none lie within {REACH_MONTHS} months of it. Add station data, or set "
            'method.calibration_period = "all".'
        )
    if paired.sum() >= FEWEST_PAIRS:
        return "the radiation stations are held out. Shorten stations.holdout."
    return (
        f"a fit needs {FEWEST_PAIRS} on days with method.min_scenes scenes. The radiation runs "
        f"from {dates[placed].min()} to {dates[placed].max()}, and the scenes from {days[0]} to "
        f"{days[-1]}. Give both for the same days."
    )


def check_agreement(
    settings: Settings,
    stations: StationData,
    samples: Samples,
    scale: Radiometry,
    day_offset: timedelta,
    verdict: CheckReport,
) -> None:
    """Stations must measure less on the days when the pixels beside them are bright."""
    values = daylight_values(samples, scale.dark, scale.normalized, scale.distance_corrected)
    by_day = (
        pd.DataFrame(values)
        .groupby((samples.times + np.timedelta64(day_offset)).astype("datetime64[D]"))
        .mean()
    )
    seen = _brightness(by_day, stations.sites, samples)
    verdict.add(*against_the_satellite(stations, seen))
    rows = stations.daily.dropna(subset="ghi_mj_m2").merge(seen.dropna())
    above = sun.extraterrestrial_irradiation(rows["lat"], sun.day_of_year(rows["date"]))
    pairs = pd.DataFrame(
        {"bright": rows["cloud_index"], "clear": rows["ghi_mj_m2"] / above}
    ).dropna()
    changes = pairs - pairs.groupby(rows["station_id"]).transform("mean")
    if len(pairs) < _FEWEST_TO_CORRELATE or changes.std().min() < 0.03 * pairs.mean().min():
        return
    correlation = changes["bright"].corr(changes["clear"])
    problem = (
        f"measured radiation does not fall as the scenes brighten (r = {correlation:.2f} over "
        f"{len(pairs)} station-days). Check the dates and time zones of both, the stations' "
        "coordinates, and that the scenes are no negatives."
    )
    if correlation > 0.3 and settings.method.estimator != "clear-sky":
        raise InputError(problem)
    if correlation > -0.3:
        verdict.add(Code.CALIBRATION_WEAK.warning(problem))


def _brightness(by_day: pd.DataFrame, sites: pd.DataFrame, samples: Samples) -> pd.DataFrame:
    """That of the sampled pixel beside each station, which stands in for its `cloud_index`."""
    closeness = sun.zenith_vector(sites["lat"], sites["lon"]).T @ sun.zenith_vector(
        samples.lat, samples.lon
    )
    near = closeness.max(axis=1) > _NEAR
    dates = pd.DataFrame({"date": by_day.index.as_unit("ns")})
    rows = sites.loc[near, ["station_id", "lat"]].merge(dates, how="cross")
    return rows.assign(cloud_index=by_day.to_numpy()[:, closeness.argmax(axis=1)[near]].T.ravel())


def _seen(sites: pd.DataFrame, stretch: SceneGroup) -> set[str]:
    if stretch.grid.station_ids:
        has_values = np.isfinite(stretch.samples.signal).any(axis=0)
        return set(np.array(stretch.grid.station_ids)[has_values].tolist())
    pixels = nearest_pixels(stretch.grid, sites["lat"].to_numpy(), sites["lon"].to_numpy())
    return set(sites["station_id"][pixels >= 0])
