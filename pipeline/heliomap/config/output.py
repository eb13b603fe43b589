"""The `[output]` section, with the user's own file metadata in `[output.attributes]`."""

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

# The most characters in an attribute's name and in its text.
_LONGEST_NAME, _LONGEST_VALUE = 100, 10_000

# Programs, heliomap among them, rely on these attributes to say what a file holds. The last line
# has the names that HDF5, GDAL and rasterio keep for themselves. GDAL ignores case.
_RESERVED_ATTRIBUTE = re.compile(
    r"conventions|history|date_created|format_version|cdm_data_type|(geospatial|time_coverage)_.*"
    r"|simulated|provisional|incomplete|(sunshine_)?method|months|day_count|scenes_per_day"
    r"|days_kept_from_earlier_runs|(albedo|calibration|coefficient|sunshine)_.*"
    r"|(first|last)_date|whole_year|azimuth|albedo|fixed_tilt|(diffuse|sky)_model"
    r"|name|class|(dimension|reference)_list|area_or_point|tifftag_software|ns|bidx",
    re.IGNORECASE,
)


def _parse_attributes(table: object) -> dict[str, str]:
    """Check the user's attributes, turn their values into text, and drop the empty ones."""
    if not isinstance(table, dict):
        raise ValueError("write [output.attributes] on a line of its own, with its keys below")
    texts = {_attribute_name(name): _attribute_text(name, value) for name, value in table.items()}
    if len({name.lower() for name in texts}) < len(table):
        raise ValueError("two keys are spellings of one attribute. Keep one of them")
    return {name: text for name, text in texts.items() if text}


def _attribute_name(name: str) -> str:
    """Check an attribute's name, and return it as the ACDD conventions spell it."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or len(name) > _LONGEST_NAME:
        raise ValueError(
            f"the key {name[:_LONGEST_NAME]!r} is no NetCDF name. Start with a letter, and use up "
            f"to {_LONGEST_NAME} of a-z, 0-9 and _, as in creator_name"
        )
    if name.lower() == "title":
        raise ValueError("each file has a title of its own. Put yours in output.title")
    if _RESERVED_ATTRIBUTE.fullmatch(name):
        raise ValueError(f"the key {name} is kept for the files' own use. Remove or rename it")
    return {"licence": "license", "license": "license", "doi": "doi"}.get(name.lower(), name)


def _attribute_text(name: str, value: object) -> str:
    """Check an attribute's value, and return it as text. A list is joined with commas."""
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str | int | float | date) for part in parts):
        raise ValueError(f'the key {name} must hold text: write {name} = "…"')
    text = ", ".join(map(as_written, parts)).strip()
    if len(text) > _LONGEST_VALUE:
        raise ValueError(f"the key {name} holds over {_LONGEST_VALUE} letters. Shorten it")
    if re.search(r"[\x00-\x08\x0b-\x1f]", text):
        raise ValueError(f"the key {name} holds a control character. Write it in 'single quotes'")
    return text


def _parse_final_month(value: object) -> object:
    """Return YYYY-MM. A year stands for its December, and a month's last day for that month."""
    text = f"{value}-12" if re.fullmatch(r"\d{4}", str(value)) else str(value)
    with suppress(ValueError):
        last_day = whole_month(text[:7]).last
        if text in (text[:7], str(last_day)):
            return month_of(last_day)
    raise ValueError('write the last final month, such as "2023-12"')


def _check_warning(entry: str) -> str:
    """Check that an entry is a finding's code, alone or with a period after a colon."""
    code, colon, period = entry.partition(":")
    if code not in set(Code):
        near = difflib.get_close_matches(code, list(Code), n=1)
        hint = f"did you mean {near[0]}?" if near else "take the code from findings in run.json"
        raise ValueError(f"no warning has this code; {hint}")
    if colon and not re.fullmatch(r"\d{4}(-\d\d){0,2}", period):
        raise ValueError(f'write a year, a month or a day after the colon, as in "{code}:2023-12"')
    return entry


_Attributes = Annotated[dict[str, str], BeforeValidator(_parse_attributes)]
_AcceptedWarning = Annotated[str, AfterValidator(_check_warning)]


class OutputSettings(Section):
    """The `[output]` section: where results go and how they are presented."""

    directory: AnchoredPath = Field(Path("output"), validate_default=True)
    """The folder in which everything is written, including the work store."""
    title: str | None = None
    """A title for the report, the pictures and the NetCDF attributes."""
    language: Literal["en", "tr"] = "en"
    """The language of the report and the pictures."""
    unit: Literal["MJ/m2", "kWh/m2"] = "MJ/m2"
    """The unit of the report and the pictures. Data files are always in MJ/m²."""
    institution: str | None = None
    """The maker of the products, named in the same places as `title`."""
    simulated: bool = False
    """Whether every product is labelled as simulated."""
    hourly: bool = False
    """Whether hourly global, direct and diffuse irradiance are written too."""
    final_until: Annotated[str | None, BeforeValidator(_parse_final_month)] = None
    """The last month whose files are never rewritten, as YYYY-MM."""
    superseded_limit_gb: Annotated[float, Field(ge=0)] | None = None
    """The size past which the oldest files in `superseded/` are deleted [GB]. None keeps all."""
    accept_warnings: Annotated[tuple[_AcceptedWarning, ...], BeforeValidator(as_list)] = ()
    """The warnings that become notes, each as `code` or `code:period`."""
    colour_range: tuple[float, float] | None = None
    """The ends of the scale of mean daily irradiation, in `unit`. By default it fits each map."""
    borders: bool | None = None
    """Whether pictures show the built-in country borders. `shows_borders` gives the default."""
    attributes: _Attributes = Field(default_factory=dict)
    """Metadata for every NetCDF and GeoTIFF file, such as creator, publisher, licence and DOI."""

    @field_validator("colour_range")
    @classmethod
    def _check_colour_range(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and not (0 <= ends[0] <= ends[1] - 0.01 and ends[1] <= 100):
            raise ValueError(
                "write [low, high] of the mean daily irradiation in output.unit, with low below "
                "high and both from 0 to 100"
            )
        return ends

    def shows_borders(self, has_boundaries: bool) -> bool:
        """Tell whether to draw the built-in borders. By default, the user's own replace them."""
        return not has_boundaries if self.borders is None else self.borders
