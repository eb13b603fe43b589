"""Hourly and finer values: checked, averaged to hours, and summed to days."""

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.physics import sun
from heliomap.stations.journal import QCLog
from heliomap.stations.parse.timing import DAY_S
from heliomap.stations.variables import ESSENTIAL, MJ_A_DAY_PER_WATT, VARIABLES

COMPLETE = 0.95
"""The share of the day's H0 (radiation), daylight (sunshine) or hours (rain) that must be there."""
_COMPLETE_FOR_MEANS = 0.8
_HOUR_S = 3600
_NIGHT_OFFSET_W, _PEAK_W = -50, 2000
_DARK = 0.5
"""A rate [MJ/m² or hours a day] that a sensor may show at night."""


def plausible(rows: pd.DataFrame, variable: str, journal: QCLog) -> pd.DataFrame:
    """The rows within physical limits; a pyranometer's small negative night values become 0."""
    low, high = VARIABLES[variable].limits
    valid = {
        "ghi": (_NIGHT_OFFSET_W * MJ_A_DAY_PER_WATT, _PEAK_W * MJ_A_DAY_PER_WATT),
        "sunshine": (0, high * 1.25),  # Ten minutes are written as 0.2 h.
        "precipitation": (0, np.inf),
    }.get(variable, (low, high))
    bad = ~rows["value"].between(*valid).to_numpy()
    for index, share in pd.Series(bad).groupby(rows["origin"].to_numpy()).mean().items():
        if share > 0.1 and bad.sum() > 5 and variable in ESSENTIAL:
            origin = journal.origins[index]
            raise InputError(
                f"{origin.file}: {share:.0%} of {origin.column} is impossible for its interval, so "
                f"the unit or a missing code seems wrong. Write {origin.entry}; give codes "
                "there as missing = [...]."
            )
    rows = journal.drop(Code.STATION_IMPOSSIBLE, rows, bad, lambda _: "is physically impossible")
    # A rate every three hours may be a mean or a sample, and a sample says too little.
    coarse = (rows["seconds"] > 1.05 * _HOUR_S) & (variable in ESSENTIAL)
    for index in rows["origin"][coarse & rows["is_total"]].unique():
        origin = journal.origins[index]
        journal.warn(
            Code.STATION_STEP,
            f"{origin.file}: values of {origin.column} are over an hour apart, and each is taken "
            "as the sum over its whole step. If hours are missing, add empty rows for them.",
            file=origin.file,
        )
    coarse &= ~rows["is_total"]
    for _, part in rows[coarse].groupby("station_id", observed=True):
        cause = "are over an hour apart, too far to be summed. Give daily or hourly values"
        journal.warn(Code.STATION_STEP, journal.drop_series(part, cause))
    rows = rows[~coarse]
    top = {"sunshine": high, "cloud_cover": 1}.get(variable)
    return rows.assign(value=rows["value"].clip(low, top))


def hourly_means(rows: pd.DataFrame, variable: str) -> pd.DataFrame:
    """`station_id`, `time` (the hour's end) and `value`, for hours at least 3/4 covered."""
    seconds = rows["seconds"]
    if VARIABLES[variable].accrues:
        rows = rows[seconds <= 1.05 * _HOUR_S]
    weight = rows["seconds"].clip(upper=_HOUR_S)
    end = rows["time"].where(weight > 0.9 * _HOUR_S, rows["time"].dt.ceil("h"))
    parts = pd.DataFrame({"weight": weight, "sum": rows["value"] * weight})
    hours = parts.groupby([rows["station_id"], end], observed=True).sum()
    hours = hours[hours["weight"] >= 0.75 * _HOUR_S]
    scale = MJ_A_DAY_PER_WATT if variable == "ghi" else 1
    return (hours["sum"] / hours["weight"] / scale).rename("value").reset_index()


def to_days(rows: pd.DataFrame, variable: str, journal: QCLog) -> dict[str, pd.DataFrame]:
    """Daily rows for the complete days. Temperatures also give the day's extremes."""
    seconds, lon = rows["seconds"].to_numpy(), rows["lon"].to_numpy()
    ahead = np.where(np.isnan(lon), rows["offset_s"], lon * DAY_S / 360)
    middle = rows["time"].to_numpy() + (ahead - seconds / 2).astype("timedelta64[s]")
    day = middle.astype("datetime64[D]")
    share = seconds / DAY_S
    if variable in ESSENTIAL:
        share = _share_of_sun(rows, variable, middle, journal)
    parts = rows.assign(time=day.astype("datetime64[s]"), share=share)
    parts["torn"] = _beside_a_gap(rows) & (rows["value"] > _DARK)
    parts["amount"] = rows["value"] * seconds / DAY_S
    days = parts.groupby(["station_id", "time"], observed=True, as_index=False).agg(
        **{name: (name, "first") for name in ("line", "origin", "lat", "lon")},
        share=("share", "sum"),
        amount=("amount", "sum"),
        torn=("torn", "any"),
        tmin=("value", "min"),
        tmax=("value", "max"),
    )
    days["written"] = np.nan
    accrues = VARIABLES[variable].accrues
    short = (days["share"] < (COMPLETE if accrues else _COMPLETE_FOR_MEANS) - 1e-9).to_numpy()
    # Hours of night alone say nothing about a day's sun, so nothing is lost with them.
    seen = short & (days["share"] > 0).to_numpy()
    journal.drop(
        Code.STATION_INCOMPLETE, days, seen, lambda row: f"covers only {row.share:.0%} of the day"
    )
    days = days[~short]
    if variable in ESSENTIAL:
        # With no place there is no sun to weigh a gap by: it has to lie in the dark.
        reason = "has a gap in daylight, which cannot be filled without the station's site"
        days = journal.drop(
            Code.STATION_INCOMPLETE,
            days,
            (days["torn"] & days["lat"].isna()).to_numpy(),
            lambda _: reason,
        )
        days = days.assign(share=days["share"].where(days["lat"].notna(), 1))
    # A gap is filled at the day's own level: the same clearness, sunny share or mean.
    days = days.assign(value=days["amount"] / days["share"].clip(upper=1 if accrues else None))
    names = {"tmean": ("tmean", "tmin", "tmax")}.get(variable, (variable,))
    values = {name: days[name if name in ("tmin", "tmax") else "value"] for name in names}
    return {name: days.assign(value=one) for name, one in values.items()}


def _beside_a_gap(rows: pd.DataFrame) -> pd.Series:
    since = rows.groupby("station_id", observed=True)["time"].diff().dt.total_seconds()
    follows = since <= 1.05 * rows["seconds"]
    return ~(follows & follows.shift(-1, fill_value=False))


def _share_of_sun(rows: pd.DataFrame, variable: str, middle: Array, journal: QCLog) -> Floats:
    """Each interval's share of the day's H0 or daylight; of its 24 hours at an unknown place."""
    day = middle.astype("datetime64[D]")
    lat, seconds = rows["lat"].to_numpy(), rows["seconds"].to_numpy()
    angle = ((middle - day) / np.timedelta64(DAY_S, "s") - 0.5) * 2 * np.pi + _sun_ahead_rad(day)
    number = sun.day_of_year(day)
    sunset = sun.sunset_angle_rad(lat, number)
    phi = np.radians(lat)
    delta = sun.declination_rad(number)

    def accrued(hour_angle: Floats) -> Floats:
        lit = np.clip(hour_angle, -sunset, sunset)
        if variable == "sunshine":
            return lit
        return np.asarray(
            lit * np.sin(phi) * np.sin(delta) + np.sin(lit) * np.cos(phi) * np.cos(delta)
        )

    half, whole = seconds / DAY_S * np.pi, 2 * accrued(sunset)
    part = accrued(angle + half) - accrued(angle - half)
    share = np.divide(part, whole, out=seconds / DAY_S, where=whole > 0)
    _check_clock(rows.assign(angle=angle, day=day.astype("datetime64[s]"), share=share), journal)
    return np.asarray(share)


def _sun_ahead_rad(day: Array) -> Floats:
    """The equation of time as an angle."""
    days, index = np.unique(day, return_inverse=True)
    x, y, _ = sun.sun_vector(days + np.timedelta64(12, "h"))
    return np.asarray(-np.arctan2(y, x)[index])


def _check_clock(rows: pd.DataFrame, journal: QCLog) -> None:
    """Over several days, measured energy centres on the same hour as the sun's."""
    rows = rows[rows["lat"].notna()]
    turn = np.exp(1j * rows["angle"])
    parts = pd.DataFrame(
        {"seen": turn * rows["value"] * rows["seconds"], "due": turn * rows["share"]}
    )
    groups = [rows["origin"], rows["station_id"]]
    sums = parts.groupby(groups, observed=True).sum()
    bright = rows["day"].where(rows["value"] > 0).groupby(groups, observed=True).nunique()
    for (index, station), total in sums[(bright >= 3) & (sums["due"].abs() > 0)].iterrows():
        late = np.angle(total["seen"] / total["due"]) * 12 / np.pi
        origin, days = journal.origins[index], bright[index, station]
        message = (
            f"{origin.file}: at {station}, {origin.column} runs {abs(late):.1f} h "
            f"{'behind' if late > 0 else 'ahead of'} the sun. Check time_zone and time_label under "
            f"{origin.heading}, any zone in the file, which goes first, and the site's longitude."
        )
        if abs(late) > (2 if days >= 10 else 4):
            raise InputError(message)
        if abs(late) > (0.7 if days >= 10 else 1.7):
            journal.warn(Code.STATION_CLOCK, message)
