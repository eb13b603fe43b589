"""The `[atlas]` section.

The `[compare]` section.

The `[tilt]` section.

The settings as a whole, with the sections that every run has.

Reading a settings file, and explaining what is wrong with it.
"""

import datetime
import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from heliomap.config.output import OutputSettings
from heliomap.config.scenes import SceneSettings
from heliomap.config.section import AnchoredPath, Section, as_list, as_written
from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.tables.decoding import read_text


class AtlasSettings(Section):
    """The years of the normal, both ends included."""

    start: int | None = Field(None, ge=1900, le=2999)
    end: int | None = Field(None, ge=1900, le=2999)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start {self.start} lies after end {self.end}; swap them")
        return self

    def holds(self, year: int) -> bool:
        """Whether a year belongs to the normal."""
        return (self.start or year) <= year <= (self.end or year)


def _as_text(value: object) -> object:
    """TOML has dates of its own, and a bare year is a number."""
    return str(value) if type(value) in (datetime.date, int) else value


class CompareSettings(Section):
    """Which station models are scored, and how they are fitted."""

    models: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_list)] | None = None
    fit_on: Literal["clearness", "irradiation"] = "clearness"
    per_station: bool = False

    # A satellite run scores the days of its scenes, so these serve `heliomap compare` alone.
    time_step: Literal["day", "month"] | None = None
    start: Annotated[str | None, BeforeValidator(_as_text)] = None
    end: Annotated[str | None, BeforeValidator(_as_text)] = None


# Spelled out, because reading the settings must not import pvlib with the models' registries.
DiffuseModelName = Literal[
    "erbs-daily", "collares-pereira-rabl", "boland", "chandrasekaran-kumar", "de-miguel", "erbs",
    "hawlader", "jacovides", "karatasou", "lam-li", "liu-jordan", "louche", "muneer", "oliveira",
    "orgill-hollands", "reindl-1", "reindl-2", "soares", "spencer",
]  # fmt: skip
SkyModelName = Literal[
    "hay-davies", "badescu", "bugler", "daily-rb", "hdkr", "isotropic", "klucher", "koronakis",
    "liu-jordan", "perez", "reindl", "skartveit-olseth", "steven-unsworth", "temps-coulson",
    "tian", "willmott",
]  # fmt: skip


class TiltSettings(Section):
    """The plane and the models that `heliomap tilt` uses."""

    azimuth: float | None = Field(None, ge=0, le=360)
    angle: float | None = Field(None, ge=0, le=90)
    albedo: float = Field(0.2, ge=0, le=1)
    diffuse_model: DiffuseModelName = "erbs-daily"
    sky_model: SkyModelName = "hay-davies"

    @model_validator(mode="after")
    def _daily_ratio_is_meridional(self) -> Self:
        if self.sky_model == "daily-rb" and (self.azimuth or 0) % 180:
            raise ValueError(
                'the daily Rb formula holds only for azimuth 0 or 180; use sky_model = "isotropic"'
            )
        return self


class RegionSettings(Section):
    """The area and the cell size of the maps."""

    bounds: tuple[float, float, float, float] | None = None
    resolution: float | None = Field(None, gt=0, le=5, strict=True)
    boundaries: AnchoredPath | None = None
    name_property: str = "name"
    mask: bool = False
    elevation: AnchoredPath | None = None

    @field_validator("bounds")
    @classmethod
    def _ordered(cls, bounds: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if bounds is not None:
            west, south, east, north = bounds
            if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
                raise ValueError(
                    "write [west, south, east, north] in degrees, with west < east within "
                    "±180 and south < north within ±90"
                )
        return bounds

    @model_validator(mode="after")
    def _mask_has_boundaries(self) -> Self:
        if self.mask and self.boundaries is None:
            raise ValueError("mask = true needs boundaries, a GeoJSON file of the area to keep")
        return self


class MethodSettings(Section):
    """How cloud indices become irradiation."""

    estimator: Literal["linear", "weighted", "clear-sky", "hybrid", "best"] = "linear"
    albedo_window: Literal["month", "all"] = "month"
    calibration_period: Literal["month", "all"] = "month"
    min_scenes: int = Field(3, ge=1, le=200, strict=True)


class ComputeSettings(Section):
    """What does the work. No result depends on this section."""

    workers: int | None = Field(None, ge=1, le=1024, strict=True)
    scheduler: str | None = None
    tile_mb: float = Field(64, gt=0, le=16384)
    store_limit_gb: float = Field(20, ge=0)


class Settings(Section):
    """A validated settings file, with every path made absolute."""

    scenes: SceneSettings | None = None
    region: RegionSettings = Field(default_factory=dict, validate_default=True)
    stations: StationSettings | None = None
    method: MethodSettings = Field(default_factory=dict, validate_default=True)
    compare: CompareSettings = Field(default_factory=dict, validate_default=True)
    tilt: TiltSettings = Field(default_factory=dict, validate_default=True)
    atlas: AtlasSettings = Field(default_factory=dict, validate_default=True)
    output: OutputSettings = Field(default_factory=dict, validate_default=True)
    compute: ComputeSettings = Field(default_factory=dict, validate_default=True)

    def as_simulated(self) -> Self:
        """For work on simulated files, which stays labelled whatever the settings say by now."""
        output = self.output.model_copy(update={"simulated": True})
        return self.model_copy(update={"output": output})

    def flattened(self, *sections: str) -> dict[str, str]:
        """The values that are set in some sections, by dotted key, with files by name only."""
        flat: dict[str, str] = {}
        for section in sections:
            if values := getattr(self, section):
                flat |= _flattened(section, values.model_dump(exclude_none=True))
        return flat


def _flattened(section: str, values: dict[str, Any]) -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in values.items():
        parts = value if isinstance(value, tuple) else (value,)
        if isinstance(value, tuple) and value and isinstance(value[0], dict):
            for number, entry in enumerate(value, 1):
                flat |= _flattened(f"{section}.{key}[{number}]", entry)
        elif value not in ((), {}):
            is_file = key in ("files", "observations") or isinstance(value, Path)
            words = (Path(part).name if is_file else as_written(part) for part in parts)
            flat[f"{section}.{key}"] = ", ".join(words)
    return flat


MAX_SETTINGS_BYTES = 1_000_000


def load_settings(path: Path) -> Settings:
    """The validated settings in a TOML file."""
    if not path.is_file():
        raise InputError(
            f"{path}: there is no such settings file. Check the path, or write one with "
            "`heliomap init SCENES STATIONS... > settings.toml`."
        )
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"{path}: a settings file is at most 1 MB. Name the TOML file instead.")
    try:
        content = tomllib.loads(_as_typed(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Put text in straight quotes, write decimals with "
            "a point and paths with / (or in 'single quotes'), and give each key once."
        ) from None
    if escaped := next(_with_escapes(content), None):
        raise InputError(
            f"{path}: {escaped!r} holds a control character, as a backslash inside double quotes "
            "makes one. Write the path with /, or in 'single quotes'."
        )
    try:
        return Settings.model_validate(content, context={"folder": path.parent})
    except ValidationError as error:
        # An unknown key comes first, as it is often the missing one misspelt.
        problems = sorted(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
        raise InputError("\n".join(f"{path}: {_explain(one)}" for one in problems)) from None


def setting_keys(section: type[BaseModel] = Settings, prefix: str = "") -> Iterator[str]:
    """Every key and section of the settings, in dotted form."""
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from setting_keys(kind, f"{prefix}{name}.")


def _as_typed(text: str) -> str:
    """Undo what copying from a web page adds: no-break spaces outside quotes, and code fences."""
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\u00a0""", lambda found: found[1] or " ", text)
    return re.sub(r"(?m)^```.*", "", text)


def _with_escapes(value: object) -> Iterator[str]:
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if name != "attributes":  # Free text, which may have several lines.
                yield from _with_escapes(inner)
    elif isinstance(value, str) and any(character < " " for character in value):
        yield value


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    # Entries of a list of sections are counted from 1, as the user would.
    key = re.sub(r"\.(\d+)(?=\.)", lambda found: f"[{int(found[1]) + 1}]", key)
    section = re.sub(r"\[\d+\]", "", key)
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}. {_suggest(section)}"
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], int):
        return f"{key.rpartition('.')[0]} = {problem['input']!r} has too few values."
    if problem["type"] == "missing" and key != section:
        return f"{key} is missing. Add it."
    if problem["type"] == "missing":
        return f"{key} is missing. Add it; `heliomap init` suggests a value."
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] in ("model_type", "tuple_type"):
        name = re.sub(r"\.\d+$", "", section)
        if problem["type"] == "model_type" and name == section:
            cure = f"write [{name}] on a line of its own, with its keys below"
            return f"{key} must be a section: {cure}."
        if any(one.startswith(f"{name}.") for one in setting_keys()):
            return f"{name} is a list of sections: start each with [[{name}]] on a line of its own."
    found = f"[{key}]" if isinstance(problem["input"], dict) else f"{key} = {problem['input']!r}"
    return f"{found}: {cause[0].lower()}{cause[1:].rstrip('.')}."


def _suggest(key: str) -> str:
    section, _, name = key.rpartition(".")
    known = [one.rpartition(".") for one in setting_keys()]
    elsewhere = [parent for parent, _, leaf in known if leaf == name and parent]
    if elsewhere:
        return f"It belongs under [{elsewhere[0]}]."
    siblings = [leaf for parent, _, leaf in known if parent == section]
    if nearest := difflib.get_close_matches(name.lower(), siblings, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"The keys here are: {', '.join(siblings)}."
