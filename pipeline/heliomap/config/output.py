"""`[output.attributes]`: the user's own metadata, such as creator, publisher, licence and DOI.

The `[output]` section.
"""

import difflib
import re
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from heliomap.config.section import AnchoredPath, Section, as_list, as_written
from heliomap.findings import Code
from heliomap.period import month_of, whole_month

_LONGEST_NAME, _LONGEST_VALUE = 100, 10_000

# Programs, heliomap among them, rely on these to say what a file holds. The last line has the
# names that HDF5, GDAL and rasterio keep for themselves. GDAL does not tell capitals apart.
_RESERVED = re.compile(
    r"conventions|history|date_created|format_version|cdm_data_type|(geospatial|time_coverage)_.*"
    r"|simulated|provisional|incomplete|(sunshine_)?method|months|day_count|scenes_per_day"
    r"|days_kept_from_earlier_runs|(albedo|calibration|coefficient|sunshine)_.*"
    r"|(first|last)_date|whole_year|azimuth|albedo|fixed_tilt|(diffuse|sky)_model"
    r"|name|class|(dimension|reference)_list|area_or_point|tifftag_software|ns|bidx",
    re.IGNORECASE,
)


def _checked(table: object) -> dict[str, str]:
    if not isinstance(table, dict):
        raise ValueError("write [output.attributes] on a line of its own, with its keys below")
    texts = {_name(name): _text(name, value) for name, value in table.items()}
    if len({name.lower() for name in texts}) < len(table):
        raise ValueError("two keys are spellings of one attribute. Keep one of them")
    return {name: text for name, text in texts.items() if text}


def _name(name: str) -> str:
    """As ACDD spells it."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or len(name) > _LONGEST_NAME:
        raise ValueError(
            f"the key {name[:_LONGEST_NAME]!r} is no NetCDF name. Start with a letter, and use up "
            f"to {_LONGEST_NAME} of a-z, 0-9 and _, as in creator_name"
        )
    if name.lower() == "title":
        raise ValueError("each file has a title of its own. Put yours in output.title")
    if _RESERVED.fullmatch(name):
        raise ValueError(f"the key {name} is kept for the files' own use. Remove or rename it")
    return {"licence": "license", "license": "license", "doi": "doi"}.get(name.lower(), name)


def _text(name: str, value: object) -> str:
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str | int | float | date) for part in parts):
        raise ValueError(f'the key {name} must hold text: write {name} = "…"')
    text = ", ".join(map(as_written, parts)).strip()
    if len(text) > _LONGEST_VALUE:
        raise ValueError(f"the key {name} holds over {_LONGEST_VALUE} letters. Shorten it")
    if re.search(r"[\x00-\x08\x0b-\x1f]", text):
        raise ValueError(f"the key {name} holds a control character. Write it in 'single quotes'")
    return text


Attributes = Annotated[dict[str, str], BeforeValidator(_checked)]


def _last_final_month(value: object) -> object:
    """A year stands for its December, and a date for the month that it ends."""
    text = f"{value}-12" if re.fullmatch(r"\d{4}", str(value)) else str(value)
    with suppress(ValueError):
        if text in (text[:7], str(whole_month(text[:7]).last)):
            return month_of(whole_month(text[:7]).last)
    raise ValueError('write the last final month, such as "2023-12"')


def _known_warning(entry: str) -> str:
    code, colon, period = entry.partition(":")
    if code not in set(Code):
        near = difflib.get_close_matches(code, list(Code), n=1)
        hint = f"did you mean {near[0]}?" if near else "take the code from findings in run.json"
        raise ValueError(f"no warning has this code; {hint}")
    if colon and not re.fullmatch(r"\d{4}(-\d\d){0,2}", period):
        raise ValueError(f'write a year, a month or a day after the colon, as in "{code}:2023-12"')
    return entry


class OutputSettings(Section):
    """Where results go and how they are presented."""

    directory: AnchoredPath = Field(Path("output"), validate_default=True)
    title: str | None = None
    language: Literal["en", "tr"] = "en"
    unit: Literal["MJ/m2", "kWh/m2"] = "MJ/m2"
    institution: str | None = None
    simulated: bool = False
    hourly: bool = False
    final_until: Annotated[str | None, BeforeValidator(_last_final_month)] = None
    accept_warnings: Annotated[
        tuple[Annotated[str, AfterValidator(_known_warning)], ...], BeforeValidator(as_list)
    ] = ()
    colour_range: tuple[float, float] | None = None
    borders: bool | None = None
    attributes: Attributes = Field(default_factory=dict)

    @field_validator("colour_range")
    @classmethod
    def _rising(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and not (0 <= ends[0] <= ends[1] - 0.01 and ends[1] <= 100):
            raise ValueError(
                "write [low, high] of the mean daily irradiation in output.unit, with low below "
                "high and both from 0 to 100"
            )
        return ends

    def shows_borders(self, has_boundaries: bool) -> bool:
        """Whether to draw the built-in borders. A service's own replace them unless it asks."""
        return not has_boundaries if self.borders is None else self.borders
