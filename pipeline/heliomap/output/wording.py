"""Phrases, numbers, units and dates in the language that the settings choose.

The templates of the report and of the atlas page.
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
    """Call it with a phrase's dotted key and the values of its fields."""

    language: str = "en"
    irradiation_unit: str = "MJ/m2"

    @classmethod
    def of(cls, output: OutputSettings) -> Self:
        """The wording that an `[output]` section asks for."""
        return cls(output.language, output.unit)

    def __call__(self, key: str, **fields: object) -> str:
        """A phrase. One with a singular and a plural is chosen by the field `count`."""
        phrase = self._entry(key)
        if isinstance(count := fields.get("count"), int):
            fields["count"] = self.number(count, 0)
        if isinstance(phrase, list):
            phrase = phrase[count != 1]
        return str(phrase.format(**fields))

    def number(self, value: float, decimals: int = 2, *, signed: bool = False) -> str:
        """A number with the language's decimal mark; a dash if it is missing."""
        if not math.isfinite(value):
            return "–"
        sign = "+" if signed and round(value, decimals) else ""
        return self._localised(f"{value:{sign}z,.{decimals}f}")

    def brief(self, value: float) -> str:
        """A number without trailing zeros, for axes and coefficients."""
        return self._localised(f"{value:z.5g}") if math.isfinite(value) else "–"

    def percent(self, value: float) -> str:
        """A whole percentage."""
        return self("format.percent", value=self.number(value, 0))

    def unit(self, variable: str = "ghi") -> str:
        """The unit in which a variable is shown."""
        return self.irradiation_unit.replace("2", "²") if variable == "ghi" else self("format.hour")

    def scale(self, variable: str = "ghi") -> float:
        """The factor from a variable's stored unit to the one shown."""
        return 1 / MJ_PER_KWH if variable == "ghi" and self.irradiation_unit == "kWh/m2" else 1.0

    def degrees(self, value: float, axis: str) -> str:
        """A `lat` or a `lon` with its compass letter."""
        letters = self("format.compass")[2 * (axis == "lon") :]
        return f"{self.brief(abs(value))}°{letters[value < 0] * bool(value)}"

    def place(self, lat: float, lon: float) -> str:
        """A latitude and a longitude."""
        return f"{self.degrees(lat, 'lat')} {self.degrees(lon, 'lon')}"

    def month(self, number: int, *, short: bool = False) -> str:
        """The name of a calendar month (1-12)."""
        return str(self._entry("format.months")[number - 1][: 3 if short else None])

    def period(self, period: str, *, short: bool = False) -> str:
        """`YYYY`, `YYYY-MM` or `YYYY-MM-DD` in words; any other text as it is."""
        parts = period.split("-")
        if len(parts) > 3 or not all(part.isdigit() for part in parts) or len(parts) == 1:
            return period
        month = f"{self.month(int(parts[1]), short=short)} {parts[0]}"
        return f"{int(parts[2])} {month}" if len(parts) == 3 else month

    def span(self, first: str, last: str) -> str:
        """From one period to another, which may be the same."""
        return " – ".join(dict.fromkeys(self.period(one) for one in (first, last)))

    def listed(self, names: Sequence[str], most: int) -> str:
        """The first names, and how many more there are."""
        more = len(names) - most
        return ", ".join([*names[:most], *[self("count.more", count=more)] * (more > 0)])

    def _localised(self, number: str) -> str:
        marks = self._entry("format.marks")
        return number.translate(str.maketrans(",.-", marks + "−"))

    def _entry(self, key: str) -> Any:
        section, _, name = key.partition(".")
        return phrase_book(self.language)[section][name]


@functools.cache
def phrase_book(language: str) -> dict[str, Any]:
    """A language's phrases by section and name."""
    return tomllib.loads((files(__package__) / "phrases" / f"{language}.toml").read_text("utf-8"))


@functools.cache
def page_template(room: str) -> jinja2.Template:
    """`page.html` of a package of `products`. Whatever it is given stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(f"heliomap.{room}", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")
