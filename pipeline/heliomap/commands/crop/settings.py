"""The settings file that `heliomap crop` writes, which makes the same maps from the crops.

A service has one record. If the user's settings have published maps already, the new settings name
the same output folder. Otherwise the results go into `output/` beside the crops.
"""

import tomllib
from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any

import tomli_w

from heliomap.config.settings import Settings
from heliomap.file_names import parse_path, readable
from heliomap.files import write_text
from heliomap.findings import Code, Finding
from heliomap.output import registry
from heliomap.tables.decoding import read_text

CROPS_FOLDER = "cropped"
OUTPUT_FOLDER = "output"
SETTINGS_FILE = "settings.toml"

_PATH_KEYS = {"files", "control_points"}
"""The `[scenes]` keys that name the originals' files."""
_TIME_AND_PLACE_KEYS = {"time_pattern", "time_label", "utc_offset_hours", "crs"}
"""The `[scenes]` keys that have no effect on a crop, which carries their result."""
_HEADER = "# Written by `heliomap crop`, which keeps this file up to date until you edit it.\n\n"
_UNEDITED_COPY = ".settings-as-written"
"""The settings as `crop` last wrote them. A settings file that differs from it was edited."""
_VALUE_KEYS = ("quantity", "variable", "unit", "gain", "space_count")
_MEANING_KEYS = ("region.bounds", *(f"scenes.{key}" for key in _VALUE_KEYS))
"""The keys that change how a run understands the crops that exist already."""


def update_settings(
    settings: Settings, config: Path, directory: Path, *, has_orphans: bool
) -> list[Finding]:
    """Make the crops' settings follow those of the originals, unless the user has edited them.

    Returns warnings if there are two records, if an edited file lacks a change, or if a change also
    reaches crops whose originals are gone. `has_orphans` says whether there are such crops.
    """
    path = directory / SETTINGS_FILE
    copy = directory / _UNEDITED_COPY
    old_text = read_text(copy) if copy.is_file() else ""
    present_text = read_text(path) if path.is_file() else None
    old, present = _parse_keys(old_text), _parse_keys(present_text or "")
    shares_record, findings = _choose_record(settings, config, directory, old, present)
    new_text = _HEADER + tomli_w.dumps(_settings_for_crops(settings, directory, shares_record))
    new = _parse_keys(new_text)
    changed = [key for key in old | new if new.get(key) != old.get(key)]
    if present_text not in (None, old_text, new_text):
        keys = [key for key in changed if present.get(key) == old.get(key)]
        text = (
            f"{path} was edited, so it is left as it is, but {config} now has "
            f"{_describe_keys(keys, new)}. Make the same change there."
        )
    else:
        # The copy is written last, so that a kill between the two is not taken for an edit.
        if present_text != new_text:
            write_text(path, new_text)
        if old_text != new_text:
            write_text(copy, new_text)
        keys = [key for key in changed if key in _MEANING_KEYS] if has_orphans and old else []
        text = (
            f"{config} now has {_describe_keys(keys, new)}, which {path} applies also to the crops "
            "whose originals are gone; they keep their pixels and their window. A [scenes] key "
            "that is meant only for new scenes belongs under [[scenes.periods]]."
        )
    if keys:
        findings.append(Code.SCENE_CHANGES.warning(text, file=str(path)))
    return findings


def _choose_record(
    settings: Settings,
    config: Path,
    directory: Path,
    written: dict[str, object],
    present: dict[str, object],
) -> tuple[bool, list[Finding]]:
    """Tell whether the crops go on with the originals' record, and warn if there are two records.

    `written` has the keys that `crop` last wrote, and `present` those that the file has now.
    """
    key = "output.directory"
    is_edited = key in written and present.get(key) not in (None, written[key])
    of_originals = settings.output.directory
    of_crops = directory / (parse_path(str(present[key])) if is_edited else OUTPUT_FOLDER)
    if of_originals.resolve() == of_crops.resolve():
        return True, []
    originals_have_record = _has_record(of_originals)
    if originals_have_record != _has_record(of_crops):
        return originals_have_record, []

    # The earlier choice stands, so a record whose disk is not mounted is not begun anew.
    earlier = written.get(key, present.get(key))
    shares_record = earlier != OUTPUT_FOLDER if earlier else originals_have_record
    if not originals_have_record:
        return shares_record, []
    used = of_originals if shares_record and not is_edited else of_crops
    text = (
        f"there are two records, whose values may differ: {of_originals}, which {config} names, "
        f"and {of_crops}. {directory / SETTINGS_FILE} goes on with {used}. Keep the folder that "
        "you publish from, give the other a new name, and run `heliomap crop` again."
    )
    return shares_record, [Code.SCENE_CHANGES.warning(text, file=str(of_crops))]


def _has_record(output: Path) -> bool:
    """Tell whether a run has published maps in a folder, even if their daily files are lost."""
    return any(product.existing(output) for product in (registry.DAILY, registry.MONTHLY))


def _settings_for_crops(settings: Settings, directory: Path, shares_record: bool) -> dict[str, Any]:
    """Return the user's settings as TOML tables, changed so that they read the crops."""
    tables = settings.model_dump(exclude_unset=True)
    # A stored day remembers the keys that it was read with. Without them, a record that was made
    # from the originals would take the settings for changed.
    left_out = _PATH_KEYS if shares_record else _PATH_KEYS | _TIME_AND_PLACE_KEYS
    scenes = _without(tables["scenes"], left_out)
    if "periods" in scenes:
        # In a period, empty text takes a key of [scenes] away.
        scenes["periods"] = [
            {key: "" if value is None else value for key, value in period.items()}
            for period in (_without(period, left_out) for period in scenes["periods"])
        ]
    tables["scenes"] = {"files": CROPS_FOLDER, **scenes}
    is_elsewhere = settings.output.directory.resolve() != directory / OUTPUT_FOLDER
    output = settings.output.directory if shares_record and is_elsewhere else OUTPUT_FOLDER
    tables["output"] = tables.get("output", {}) | {"directory": output}
    return dict(_as_toml_value(tables))


def _without(table: dict[str, Any], keys: Set[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _as_toml_value(value: Any) -> Any:
    """Convert a value to the types of TOML, which has no None, tuple or path."""
    if isinstance(value, dict):
        return {key: _as_toml_value(item) for key, item in value.items() if item is not None}
    if isinstance(value, tuple | list):
        return [_as_toml_value(item) for item in value]
    return readable(str(value)) if isinstance(value, Path | str) else value


def _parse_keys(text: str) -> dict[str, object]:
    """Return the values in a TOML text by their dotted keys, such as "scenes.unit"."""
    try:
        return dict(_flatten(tomllib.loads(text)))
    except tomllib.TOMLDecodeError:
        return {}  # `run` explains the fault.


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield dotted keys with their values. A table in a list is named by its start or number."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for number, item in enumerate(value, 1):
                yield from _flatten(item, f"{prefix}{key}[{item.get('start', number)}].")
        else:
            yield prefix + key, value


def _describe_keys(keys: list[str], values: dict[str, object]) -> str:
    return "; ".join(f"{key} = {values[key]!r}" if key in values else f"no {key}" for key in keys)
