"""The measured variables: the words that name them, their units and their physical limits."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from heliomap.tables.headers import same_name, words

Period = Literal["row", "day", "month"]
MJ_A_DAY_PER_WATT = 0.0864


@dataclass(frozen=True)
class Unit:
    """value * factor + offset is in the clean table's unit."""

    factor: float
    offset: float = 0.0
    per: Period = "row"
    """The time over which an amount accrues. A mean irradiance is an amount per day."""

    def agrees_with(self, other: "Unit") -> bool:
        """Whether the two can describe one column. Either may leave the period unsaid."""
        same_size = math.isclose(self.factor, other.factor) and self.offset == other.offset
        return same_size and (self.per == other.per or "row" in (self.per, other.per))


@dataclass(frozen=True)
class MeasuredVariable:
    """A column is this variable if its name has a word of each of `needs` and none unknown."""

    needs: tuple[str, ...]
    allows: str
    units: Mapping[str, Unit]
    unit_examples: str
    limits: tuple[float, float]
    """What a day's value can be anywhere on Earth."""
    accrues: bool = False


def _units(table: Mapping[str, Unit]) -> dict[str, Unit]:
    return {spelling: unit for spellings, unit in table.items() for spelling in spellings.split()}


_ENERGY = _units({
    "mjm2 mj": Unit(1),
    "kjm2": Unit(1e-3),
    "jm2": Unit(1e-6),
    "kwhm2 kwh kws kwsm2 kwsaatm2": Unit(3.6),
    "whm2 wattsaatm2": Unit(0.0036),
    "jcm2 joulecm2": Unit(0.01),
    "calcm2 kalcm2 ly langley langleys": Unit(0.041868),
    "wm2 wattm2 wattsm2": Unit(MJ_A_DAY_PER_WATT, per="day"),
    "kwm2": Unit(86.4, per="day"),
})  # fmt: skip
_DURATION = _units({
    "h hr hrs hour hours saat sa": Unit(1),
    "min mins minute minutes dakika dak dk": Unit(1 / 60),
    "s sec seconds saniye sn": Unit(1 / 3600),
    "tenths tenth": Unit(0.1),
})  # fmt: skip
_TEMPERATURE = _units({
    "c degc oc celsius degreesc degreescelsius": Unit(1),
    "f degf fahrenheit": Unit(5 / 9, -160 / 9),
    "k kelvin": Unit(1, -273.15),
})  # fmt: skip
_SPEED = _units({
    "ms ms1 msn mps msec": Unit(1),
    "kmh kmh1 kph kmsa kmsaat": Unit(1 / 3.6),
    "kt kts kn knot knots": Unit(1852 / 3600),
    "mph": Unit(0.44704),
})  # fmt: skip
_DEPTH = _units({"mm kgm2 mmkgm2": Unit(1), "cm": Unit(10), "in inch inches": Unit(25.4)})
_PERCENT = _units({"pct percent yuzde": Unit(1), "fraction": Unit(100)})
_COVER = _units({
    "fraction": Unit(1), "pct percent": Unit(0.01), "okta oktas 8okta": Unit(1 / 8),
    "tenths": Unit(0.1),
})  # fmt: skip

_WARMTH = "t temp temperature sicaklik sicakligi"
_LOWEST, _HIGHEST = "min minimum lowest dusuk", "max maks maksimum maximum highest yuksek"

VARIABLES = {
    "ghi": MeasuredVariable(
        ("ghi global kuresel radiation irradiation irradiance insolation rad glorad srad rs "
         "radyasyon radyasyonu isinim isinimi siddeti globalstrahlung",),
        "solar horizontal shortwave gunes guneslenme yatay",
        _ENERGY, "MJ/m2, kWh/m2, Wh/m2, kJ/m2, J/cm2, cal/cm2 or W/m2", (0, 50), accrues=True,
    ),
    "sunshine": MeasuredVariable(
        ("sunshine sun guneslenme sonnenscheindauer",), "duration bright suresi sure",
        _DURATION, "h, min, s or 0.1 h", (0, 24), accrues=True,
    ),
    "tmin": MeasuredVariable(
        (f"{_WARMTH} tmin tn mintemp", f"{_LOWEST} tmin tn mintemp"), "air hava en",
        _TEMPERATURE, "C, 0.1 C, F or K", (-90, 60),
    ),
    "tmax": MeasuredVariable(
        (f"{_WARMTH} tmax tx maxtemp", f"{_HIGHEST} tmax tx maxtemp"), "air hava en",
        _TEMPERATURE, "C, 0.1 C, F or K", (-90, 60),
    ),
    "tmean": MeasuredVariable(
        (f"{_WARMTH} tmean tavg tair tort",), "air hava",
        _TEMPERATURE, "C, 0.1 C, F or K", (-90, 60),
    ),
    "humidity": MeasuredVariable(
        ("humidity rh nem nemi",), "relative nispi nisbi bagil",
        _PERCENT, "% or fraction", (1, 105),
    ),
    "wind": MeasuredVariable(
        ("wind windspeed ruzgar",), "speed hizi", _SPEED, "m/s, km/h, knots or mph", (0, 75)
    ),
    "precipitation": MeasuredVariable(
        ("precipitation precip prcp rain rainfall yagis",), "amount miktari omgi manuel",
        _DEPTH, "mm, 0.1 mm, cm or inch", (0, 900), accrues=True,
    ),
    "cloud_cover": MeasuredVariable(
        ("cloud cloudiness bulutluluk kapalilik",), "cover miktari",
        _COVER, "fraction, %, oktas or tenths", (0, 1.125),  # 9 oktas is a hidden sky.
    ),
}  # fmt: skip

ESSENTIAL = ("ghi", "sunshine")
"""A doubt about these stops the reading; any other column is left out with a warning."""

_MEANS = {"mean", "average", "avg", "ort", "ortalama", "ortalamasi"}
_TOTALS = {"total", "sum", "toplam", "toplami"}
_DAILY = {"daily", "gunluk"}
_NEUTRAL = _MEANS | _TOTALS | _DAILY
_NEUTRAL |= {"hourly", "monthly", "saatlik", "aylik", "measured", "observed", "of", "in"}
_OTHER_QUANTITIES = {
    *_HIGHEST.split(), "minimum", "diffuse", "difuz", "direct", "direkt", "net", "uv", "dni", "dhi",
    "flag", "qc", "pct", "fraction", "sayisi",
}  # fmt: skip
_DERIVED = {
    "extraterrestrial", "clear", "possible", "anomaly", "anomalies", "deviation", "longwave",
    "reflected", "tilted", "par",
}  # fmt: skip
_PERIODS: dict[str, Period] = {
    "": "row",
    **dict.fromkeys(("day", "d", "d1", "day1", "gun"), "day"),
    **dict.fromkeys(("month", "month1", "ay"), "month"),
}
_NEEDS = {name: [set(need.split()) for need in one.needs] for name, one in VARIABLES.items()}
_KNOWN = {
    name: _NEUTRAL.union(one.allows.split(), *_NEEDS[name]) for name, one in VARIABLES.items()
}
_VOCABULARY = sorted(set().union(*_KNOWN.values(), ("m2", "cm2", "gun", "tarih", "tarihi")))


def recognise(title: str) -> tuple[str, Unit | None] | None:
    """The variable that a column's title names, and the unit if it states one."""
    parts = title_words(title)
    for name in VARIABLES:
        naming, unit = _split_unit(parts, name)
        if set(naming) <= _KNOWN[name] and all(need & set(naming) for need in _NEEDS[name]):
            return name, unit
        # In "sunshine (furlongs)" the variable is clear, and the unit is for the user to give.
        bare = set(title_words(re.sub(r"[(\[][^()\[\]%]*/[^()\[\]%]*[)\]]\s*$", "", title)))
        if name in ESSENTIAL and unit is None and bare <= _KNOWN[name] and bare & _NEEDS[name][0]:
            return name, None
    return None


def resembles(title: str, variable: str) -> bool:
    """Whether a title that was not recognised may yet name radiation or sunshine."""
    parts = set(title_words(title))
    has_energy_unit = variable == "ghi" and stated_unit(title, variable) is not None
    is_other = parts & _OTHER_QUANTITIES or recognise(title)
    return bool(parts & _NEEDS[variable][0] or has_energy_unit) and not is_other


def stated_unit(title: str, variable: str) -> Unit | None:
    """The unit that a title ends in."""
    return _split_unit(title_words(title), variable)[1]


def spoken_of(sentence: str) -> str | None:
    """Radiation or sunshine, if a free text such as a table's title is about just that."""
    parts = set(title_words(sentence))
    found = [name for name in ESSENTIAL if parts & _NEEDS[name][0]]
    if "siddeti" in parts:  # The "intensity of sunshine" is radiation.
        found = ["ghi"]
    return found[0] if len(found) == 1 and not parts & (_OTHER_QUANTITIES | _DERIVED) else None


def units_in(sentence: str, variable: str) -> dict[Unit, str]:
    """The units that a free text names, with the words for each."""
    pieces = (piece.strip(' ."\n') for piece in re.split(r"[()\[\],;:|\t=]| in ", sentence[:500]))
    # The last word of a phrase is too easily an s or an h.
    read = stated_unit if variable == "ghi" else parse_unit
    return {unit: piece for piece in pieces if (unit := read(piece, variable))}


def parse_unit(text: str, variable: str) -> Unit | None:
    """A unit such as `J/cm²`, `0.1 h` or `kWh/m2/month`."""
    return _unit(title_words(text), variable)


def names_a_total(title: str) -> bool:
    """Whether a monthly column of this title holds the month's sum rather than its mean day."""
    parts = set(title_words(title))
    return bool(parts & _TOTALS) and not parts & (_MEANS | _DAILY)


def names_a_mean(title: str) -> bool:
    """Whether the title says that values are averaged."""
    return bool(set(title_words(title)) & _MEANS)


def title_words(title: str) -> tuple[str, ...]:
    """The words of a title, with letters that an export turned into `?` restored."""
    found = []
    for word in words(re.sub(r"\?(?=[CF]\b)", "", title)):
        if "?" not in word:
            found.append(word)
            continue
        known = next((one for one in _VOCABULARY if same_name(word, one)), None)
        found += [known] if known else filter(None, word.replace("m?", "m2").split("?"))
    return tuple(found)


def _split_unit(parts: tuple[str, ...], variable: str) -> tuple[tuple[str, ...], Unit | None]:
    for start in range(len(parts)):
        if unit := _unit(parts[start:], variable):
            # A row of units may repeat the unit in the name, or contradict it.
            naming, again = _split_unit(parts[:start], variable)
            return naming, unit if again is None or again.factor == unit.factor else None
    return parts, None


def _unit(parts: tuple[str, ...], variable: str) -> Unit | None:
    units = VARIABLES[variable].units
    text = "".join(part for part in parts if part not in ("per", "of", "an", "a", "mean"))
    if text in units:
        return units[text]
    tenths = re.match(r"01|110|tenths?(?=.)", text)
    text = text[tenths.end() :] if tenths else text
    for suffix, per in _PERIODS.items():
        if text.endswith(suffix) and (unit := units.get(text.removesuffix(suffix))):
            factor = unit.factor * (0.1 if tenths else 1)
            return Unit(factor, unit.offset, per if unit.per == "row" else unit.per)
    return None
