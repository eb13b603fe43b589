"""What a column measures and in which unit, by its name, by the file and by the settings."""

import json
from dataclasses import dataclass, replace

from heliomap.config.stations import ACROSS, FileGroup, MeasuredColumn
from heliomap.errors import InputError
from heliomap.stations import providers
from heliomap.stations.providers import Provider
from heliomap.stations.variables import (
    VARIABLES,
    Unit,
    parse_unit,
    recognise,
    spoken_of,
    stated_unit,
    units_in,
)
from heliomap.tables.headers import Header, key, same_name, words

_UNIT_WORDS = (("unit",), ("units",), ("birim",))


@dataclass(frozen=True)
class ColumnQuantity:
    """What a column, or a label in a long table, stands for."""

    variable: str
    title: str
    unit: Unit | None
    missing: tuple[float, ...] = ()
    configured: bool = False
    setting: str | int | None = None
    """How the settings can name it, if its title will not do."""
    clash: str = ""
    """What to tell the user, where the file and the settings disagree about the unit."""


def identify(
    name: str,
    title: str,
    header: Header,
    group: FileGroup,
    provider: Provider | None = None,
    position: int | None = None,
) -> ColumnQuantity | None:
    """What a column measures. `title` is its name with any unit given apart from it."""
    known = _recognised(name, title, header, provider)
    if known and known.title != title:  # It is named by its file.
        return _with_settings(known, name, known.title, header, group, position)
    found = _with_settings(known, name, title, header, group, position)
    if found and position and not (header.is_written and len(header.locate(name)) == 1):
        return replace(found, title=found.title or f"column {position}", setting=position)
    return found


def titled(
    variable: str | None, title: str, header: Header, group: FileGroup
) -> ColumnQuantity | None:
    """What the columns across measure, given their title and the variable that it names."""
    known = ColumnQuantity(variable, title, stated_unit(title, variable)) if variable else None
    found = _with_settings(known, "", title, header, group, ACROSS)
    return replace(found, setting=ACROSS) if found and not (known and known.unit) else found


def _with_settings(
    known: ColumnQuantity | None,
    name: str,
    title: str,
    header: Header,
    group: FileGroup,
    position: int | str | None,
) -> ColumnQuantity | None:
    """`known`, unless the settings speak of this column. Those across have the position ACROSS."""
    for variable in VARIABLES:
        setting: MeasuredColumn | None = getattr(group.columns, variable)
        if setting is None:
            continue
        wanted = setting.column if isinstance(setting.column, str) else ""
        by_title = _is_named(title, wanted)
        if by_title or _is_named(name, wanted) or setting.column == position:
            customary = known.unit if known and known.variable == variable else None
            unit = stated_unit(title, variable) or customary
            measure = ColumnQuantity(variable, title, unit, setting.missing, configured=True)
            if given := configured_unit(variable, setting, group):
                said = f"{group.key}.columns.{variable} gives the unit {setting.unit}"
                return _with_unit(measure, given, said, name, header, by_title)
            return measure
    return known


def configured_unit(variable: str, setting: MeasuredColumn, group: FileGroup) -> Unit | None:
    """The unit that the settings give for a column, if any."""
    if setting.unit is None:
        return None
    if unit := parse_unit(setting.unit, variable):
        return unit
    raise InputError(
        f"{group.key}.columns.{variable}: the unit {setting.unit!r} is not known. "
        f"Use {VARIABLES[variable].unit_examples}."
    )


def settings_entry(measure: ColumnQuantity, group: FileGroup | type[FileGroup]) -> str:
    """What to write in the settings, and where, to give a column its unit."""
    column = json.dumps(measure.setting or measure.title, ensure_ascii=False)
    return (
        f'{measure.variable} = {{ column = {column}, unit = "..." }} under '
        f"[{group.key}.columns], with the unit {VARIABLES[measure.variable].unit_examples}"
    )


def _with_unit(
    measure: ColumnQuantity, given: Unit, said: str, name: str, header: Header, by_title: bool
) -> ColumnQuantity:
    """The header's unit goes before that of the settings, unless they quote it and so know it."""
    variable, title, own = measure.variable, measure.title, measure.unit
    if title == name and len(key(name)) == 1 and parse_unit(name, variable):
        own = None  # S is the sunshine, not seconds.
    if own and own.agrees_with(given):
        return replace(measure, unit=own if given.per == "row" else given)
    if own and not by_title and stated_unit(title, variable):
        clash = (
            f"{title} states its own unit, which is used, though {said}. If the file is right, "
            "give it a [[stations.sources]] of its own; if it is wrong, write "
            f"column = {json.dumps(title, ensure_ascii=False)}."
        )
        return replace(measure, clash=clash)
    other = f"{title} stands for another" if own else _other_unit(name, variable, given, header)
    cure = (
        "If the file is right, give it a [[stations.sources]] with that unit; if not, correct it."
    )
    clash = f"{said}, which is used, though {other}. {cure}" if other else ""
    return replace(measure, unit=given, clash=clash)


def _other_unit(name: str, variable: str, given: Unit, header: Header) -> str:
    """Where the preamble gives a column a unit, and none that agrees."""
    found: dict[Unit, str] = {}
    own = set(words(name))
    for number, line in enumerate(header.preamble, 1):
        said = words(line[:500])
        is_general = said[:1] in _UNIT_WORDS and parse_unit(" ".join(said[1:]), variable)
        if is_general or (own and own <= set(said)) or spoken_of(line[:500]) == variable:
            found |= {
                one: f"line {number} says {text}" for one, text in units_in(line, variable).items()
            }
    return "" if any(map(given.agrees_with, found)) else next(iter(found.values()), "")


def _is_named(name: str, wanted: str) -> bool:
    return bool(name and name == wanted) or (bool(key(name)) and same_name(key(name), key(wanted)))


def _recognised(
    name: str, title: str, header: Header, provider: Provider | None
) -> ColumnQuantity | None:
    for code, (variable, unit) in provider.columns.items() if provider else ():
        if key(name) == key(code):
            return ColumnQuantity(variable, title, parse_unit(unit, variable))
    if key(title) == "cloudcover":  # The clean table's name; its limits expose another unit.
        return ColumnQuantity("cloud_cover", title, Unit(1))
    found = recognise(title)
    if found and provider and found[1] is None:
        return None
    if providers.is_export(header):
        return _from_mgm_names(name, title, header, found)
    return ColumnQuantity(found[0], title, found[1]) if found else None


def _from_mgm_names(
    name: str, title: str, header: Header, found: tuple[str, Unit | None] | None
) -> ColumnQuantity | None:
    """MGM names each file after its one variable, unit included."""
    file_title = providers.file_title(header.sheet.name)
    from_file = recognise(file_title)
    only_value = name == [one for one in header.names if one][-1] or header.line == 0
    if not found and only_value and key(name) in ("", "deger", "value"):
        found, title = from_file, file_title
    if not found:
        return None
    measure = ColumnQuantity(found[0], title, found[1])
    if from_file and from_file[0] == measure.variable:
        measure = replace(measure, unit=measure.unit or from_file[1])
    if measure.unit is None and (customary := providers.customary_unit(title)):
        measure = replace(measure, unit=parse_unit(customary, measure.variable))
    return measure
