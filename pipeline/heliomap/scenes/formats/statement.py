"""What a file says about its own values, and which of its variables is meant."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from heliomap.config.scenes import Quantity
from heliomap.errors import InputError
from heliomap.scenes.satellites import channel_in

USUAL_CHANNELS = ("VIS006", "vis_06")


@dataclass(frozen=True)
class SceneMetadata:
    """A file's own account of itself. None stands for what it does not say."""

    variables: tuple[str, ...]
    variable: str | None
    """The one that is read; None where the user must choose."""
    quantity: Quantity | None = None
    """A file seldom tells `normalized_reflectance` from `reflectance`; the data do."""
    unit: str | None = None
    """In the file's own words."""
    satellite: str | None = None
    georeferenced: bool = True


def unit_kind(unit: str | None) -> str | None:
    """percent, fraction, counts, kelvin, per_wavenumber, per_wavelength or radiance."""
    text = re.sub(r"[\s*^.·]", "", (unit or "").lower())
    if "sr" in text and "w" in text:
        if "cm" in text and text.startswith("mw"):
            return "per_wavenumber"
        micrometres = re.search("[uµμ]m|micro", text) and text.startswith("w") and "cm" not in text
        return "per_wavelength" if micrometres else "radiance"
    kinds = {
        "percent": ("%", "percent", "percentage", "pct"),
        "fraction": ("1", "fraction"),
        "counts": ("count", "counts", "dn"),
        "kelvin": ("k", "kelvin"),
    }
    return next((kind for kind, spellings in kinds.items() if text in spellings), None)


def stated_quantity(unit: str | None, description: str = "") -> Quantity | None:
    """The quantity that a unit and a variable's descriptive attributes amount to."""
    kind, words = unit_kind(unit), description.lower()
    if kind in ("per_wavenumber", "per_wavelength", "radiance"):
        return "radiance"
    if kind == "counts" or (kind != "percent" and re.search(r"\bcounts?\b", words)):
        return "counts"
    if kind == "percent" or re.search("reflectance|albedo", words):
        divided = re.search(
            r"sunz_corrected|pathlength_corrected|mviri|(?<!un)normali[sz]ed", words
        )
        return "normalized_reflectance" if divided else "reflectance"
    return "radiance" if kind is None and "radiance" in words else None


def choose_variable(path: str, names: Sequence[str], wanted: str | None) -> str | None:
    """The variable asked for, else the only one, else the 0.6 µm channel, else None."""
    if wanted is None:
        usual = [one for one in names if channel_in(one) in USUAL_CHANNELS or one == "VIS"]
        usual = [one for one in usual if one in USUAL_CHANNELS] or usual
        return names[0] if len(names) == 1 else usual[0] if len(usual) == 1 else None
    channel = channel_in(wanted)
    for matches in (
        [one for one in names if one == wanted],
        [one for one in names if one.lower() == wanted.lower()],
        [one for one in names if channel and channel_in(one) == channel],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{path}: there is no variable {wanted!r}. Set scenes.variable to one of: "
        f"{', '.join(names)}."
    )


def chosen(path: str, statement: SceneMetadata) -> str:
    """The variable to read, or a question to the user."""
    if statement.variable is None:
        raise InputError(
            f"{path}: it holds several variables. Set scenes.variable to the visible channel, "
            f"one of: {', '.join(statement.variables)}."
        )
    return statement.variable


def check_quantity(path: str, made: Quantity, wanted: Quantity, *, has_counts: bool) -> None:
    """Refuse a setting that does not fit the reflectance that a format's reader makes."""
    # Radiance would be turned into reflectance in any case.
    fitting = (made, "radiance") if made == "reflectance" else (made,)
    if wanted not in fitting and not (wanted == "counts" and has_counts):
        raise InputError(
            f'{path}: scenes.quantity is "{wanted}", but this format is read as {made}. Set '
            f'quantity = "{made}".'
        )
