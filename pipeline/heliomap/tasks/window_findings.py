"""What a user should know about an albedo window."""

from collections.abc import Iterator, Mapping, Sequence

from heliomap.findings import Code, Finding
from heliomap.store.records import DayRecord, Sensor

MIN_WINDOW_DAYS = 10
_NOTABLE_SHARE = 0.02
_FLAGGED = {
    Code.ALBEDO_NEVER_CLEAR: "pixels were never seen clear, and take their neighbours' "
    "ground albedo",
    Code.ALBEDO_LOW_CONTRAST: "pixels are too bright to tell from cloud, and are left missing",
    Code.ALBEDO_SNOW: "pixel-days look like snow, which the linear estimator takes for cloud and "
    "the others allow for",
}


def window_findings(
    label: str, records: Sequence[DayRecord], sensors: Sequence[Sensor], shares: Mapping[str, float]
) -> Iterator[Finding]:
    """`shares` is the share of the window's pixels under each quality flag, and `LOW_SUN`."""
    for sensor in sensors:
        yield from sensor.radiometry.findings
    if len(records) < MIN_WINDOW_DAYS:
        yield Code.ALBEDO_FEW_DAYS.warning(
            f"{label}: the albedos rest on {len(records)} day(s) of scenes, so many pixels may "
            f"never have been seen clear. Supply at least {MIN_WINDOW_DAYS} days, or, if other "
            'months have them, set method.albedo_window = "all".'
        )
    for code, meaning in _FLAGGED.items():
        flag = code.removeprefix("albedo.")
        if (share := shares[flag.upper()]) >= _NOTABLE_SHARE:
            yield code.warning(f"{label}: {share:.0%} of the {meaning} (quality flag {flag}).")
    if (share := shares["VARYING_GROUND"]) >= _NOTABLE_SHARE:
        yield Code.ALBEDO_GLINT.note(
            f"{label}: at {share:.0%} of the pixels the clear ground brightens at some hours, as "
            "dry land and glinting water do (quality flag varying_ground). cloud_index and the "
            "linear estimator take that for cloud; the other estimators allow for it."
        )
    if (share := shares["LOW_SUN"]) >= _NOTABLE_SHARE:
        yield Code.MAP_INCOMPLETE.warning(
            f"{label}: {share:.0%} of the pixel-days are missing, because the winter sun stays too "
            "low for enough scenes (quality flag too_few_scenes). Where the month has other "
            "days, its mean takes these to be as clear; quote it with its day_count."
        )
    if len({record.grid for record in records}) > 1 or any(r.regridded for r in records):
        yield Code.SCENE_CHANGES.note(
            f"{label}: the scenes change grid; all were moved to the most common one."
        )
    if len(positions := {r.satellite_lon for r in records} - {None}) > 1:
        yield Code.SCENE_SATELLITE_MOVES.warning(
            f"{label}: the satellite changes position ({' and '.join(map(str, positions))}° E), "
            "so this window's albedos mix two views of the ground."
        )
