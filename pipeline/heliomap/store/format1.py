"""Format 1 of the work store, as release 1.0 wrote it.

The scenes of an archived day cannot be read again, so its stored form must stay readable for ever.
This module is therefore frozen, and uses no class of the package that could change.

Format 2 has the same planes, grids and keys, so the constants here hold for both formats. Only the
records differ. A record of format 1 is upgraded in memory whenever it is read.
"""

from collections.abc import Iterable, Mapping
from typing import Any

MEANS = ("cloud_index", "weighted_index", "clear_sky_index", "sunny_fraction", "coverage")
"""The first planes of a day's index file. A month's file has the ground and the cloud albedo."""
COUNT_PLANE, QUALITY_PLANE = 5, 6
"""The positions of the scene count and the quality flags, which follow the `MEANS`."""
NO_VALUE, STEP, LOWEST = 65535, 2.0**-15, -0.25
"""A 16-bit code stands for the value `LOWEST + code * STEP`, unless it is `NO_VALUE`."""

READING_SETTINGS = ("quantity", "variable", "unit", "satellite", "time_pattern", "utc_offset_hours")
"""The `[scenes]` settings in the key of how a day was read, in the order of that key."""
_SCENE_FIELDS = ("time", "scale", "offset", "unit", "satellite", "stored")
_DARK_NIGHT = "every value is 0 (night)"


def scene_rows(scenes: Iterable[object]) -> list[dict[str, Any]]:
    """Return the fields of a day's scenes that enter its content key.

    The signal is stored under that key, so a field that was added later must stay out of it.
    """
    return [{name: getattr(scene, name) for name in _SCENE_FIELDS} for scene in scenes]


def scene_settings(run: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the settings that the scenes were read with, from `run.json`, without the defaults."""
    scenes = run.get("settings", {}).get("scenes")
    names = (*READING_SETTINGS, "gain", "space_count")
    defaults = {name: 0 if name == "utc_offset_hours" else None for name in names}
    return scenes and {name: scenes[name] for name in names if scenes[name] != defaults[name]}


def upgrade_record(name: str, record: dict[str, Any]) -> dict[str, Any]:
    """Convert a record's JSON to format 2. Raise KeyError or TypeError if it is malformed."""
    match name.partition("/")[0]:
        case "days":
            rejected = [_scene_finding(entry, record["day"]) for entry in record["rejected"]]
            repaired = [_scene_finding(entry, record["day"]) for entry in record["repaired"]]
            return record | {"rejected": rejected, "repaired": repaired}
        case "months":
            month = record["month"]
            for sensor in record["sensors"]:
                sensor["radiometry"]["findings"] = _findings(sensor["radiometry"]["notes"], month)
            warnings = _findings(record["warnings"], month)
            return record | {"findings": warnings + _findings(record["notes"], month, "note")}
        case "calibrations" | "published":
            return record | {"findings": _findings(record["warnings"], "")}
        case "catalogue":
            return record | {"catalogue": {}}
    return record


def _findings(texts: list[str], period: str, severity: str = "warning") -> list[dict[str, str]]:
    """Convert messages, which had no codes in format 1, to findings with the code `stored`."""
    return [{"code": "stored", "severity": severity, "text": t, "period": period} for t in texts]


def _scene_finding(entry: Mapping[str, str], day: str) -> dict[str, str]:
    """Convert the entry of a rejected or repaired scene to a finding."""
    code = "scene.dark_night" if entry["reason"] == _DARK_NIGHT else "stored"
    return {**entry, "code": code, "severity": "note", "text": entry["reason"], "period": day}
