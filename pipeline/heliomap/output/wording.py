"""Phrases, numbers, units and dates in the language that the settings choose.

The phrases are in `phrases/LANGUAGE.toml`. The pictures, the report and the atlas page get them
through a `Wording`. This module also loads the HTML templates of those two pages.
"""

import functools
import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Self

import jinja2

from heliomap.config.output import OutputSettings

MJ_PER_KWH = 3.6


@dataclass(frozen=True)
class Wording:
    """Translates phrases and formats values, for one language and one unit of irradiation.

    Calling it translates: `Wording("en")("count.stations", count=2)` gives "2 stations".
    """

    language: str = "en"
    irradiation_unit: str = "MJ/m2"

    @classmethod
    def of(cls, output: OutputSettings) -> Self:
        """Return the wording that the `[output]` settings ask for."""
        return cls(output.language, output.unit)

    def __call__(self, key: str, **fields: object) -> str:
        """Return the phrase with the key "section.name", with its fields filled in.

        If the phrase has a singular and a plural, the field `count` chooses between them.
        """
        phrase = self._look_up(key)
        if isinstance(count := fields.get("count"), int):
            fields["count"] = self.number(count, 0)
        if isinstance(phrase, list):
            phrase = phrase[0 if count == 1 else 1]
        return str(phrase.format(**fields))

    def number(self, value: float, decimals: int = 2, *, signed: bool = False) -> str:
        """Format a number with the language's separators, or return a dash if it is missing.

        With `signed`, a positive number gets a plus sign, unless it rounds to zero.
        """
        if not math.isfinite(value):
            return "–"
        sign = "+" if signed and round(value, decimals) else ""
        return self._localise(f"{value:{sign}z,.{decimals}f}")

    def brief(self, value: float) -> str:
        """Format up to five significant digits without trailing zeros, as for an axis."""
        return self._localise(f"{value:z.5g}") if math.isfinite(value) else "–"

    def percent(self, value: float) -> str:
        """Format a value [%] without decimals, with the percent sign where the language has it."""
        return self("format.percent", value=self.number(value, 0))

    def unit(self, variable: str = "ghi") -> str:
        """Return the unit in which "ghi" or "sunshine" is shown."""
        return self.irradiation_unit.replace("2", "²") if variable == "ghi" else self("format.hour")

    def scale(self, variable: str = "ghi") -> float:
        """Return the factor from a variable's stored unit (MJ m-2 or h) to the unit shown."""
        return 1 / MJ_PER_KWH if variable == "ghi" and self.irradiation_unit == "kWh/m2" else 1.0

    def degrees(self, value: float, axis: str) -> str:
        """Format a coordinate on the axis "lat" or "lon", such as 39.9°N. Zero has no letter."""
        north, south, east, west = tuple(self("format.compass"))
        positive, negative = (east, west) if axis == "lon" else (north, south)
        letter = negative if value < 0 else positive
        return f"{self.brief(abs(value))}°{letter if value else ''}"

    def place(self, lat: float, lon: float) -> str:
        """Format a latitude and a longitude, such as 39.9°N 32.9°E."""
        return f"{self.degrees(lat, 'lat')} {self.degrees(lon, 'lon')}"

    def month(self, number: int, *, short: bool = False) -> str:
        """Return the name of a calendar month (1 to 12), or its first three letters."""
        return str(self._look_up("format.months")[number - 1][: 3 if short else None])

    def period(self, period: str, *, short: bool = False) -> str:
        """Write YYYY-MM or YYYY-MM-DD in words. A year, or any other text, stays as it is."""
        parts = period.split("-")
        if len(parts) not in (2, 3) or not all(part.isdigit() for part in parts):
            return period
        month = f"{self.month(int(parts[1]), short=short)} {parts[0]}"
        return f"{int(parts[2])} {month}" if len(parts) == 3 else month

    def span(self, first: str, last: str) -> str:
        """Write "first – last" in words, or only one period if both are the same."""
        start, end = self.period(first), self.period(last)
        return start if start == end else f"{start} – {end}"

    def list_names(self, names: Sequence[str], most: int) -> str:
        """Join the first `most` names with commas, and say how many more there are."""
        if len(names) > most:
            names = [*names[:most], self("count.more", count=len(names) - most)]
        return ", ".join(names)

    def _localise(self, number: str) -> str:
        """Put the language's separators, and a true minus sign, into a number from Python."""
        return number.translate(str.maketrans(",.-", self._look_up("format.marks") + "−"))

    def _look_up(self, key: str) -> Any:
        section, _, name = key.partition(".")
        return phrase_book(self.language)[section][name]


@functools.cache
def phrase_book(language: str) -> dict[str, Any]:
    """Load a language's phrases, by section and then by name."""
    return tomllib.loads((files(__package__) / "phrases" / f"{language}.toml").read_text("utf-8"))


@functools.cache
def page_template(package: str) -> jinja2.Template:
    """Load `page.html` of the package "report" or "atlas". It escapes HTML in all its values."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(f"heliomap.{package}", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")
