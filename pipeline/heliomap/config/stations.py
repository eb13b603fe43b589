"""The `[stations]` section."""

from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from heliomap.config.section import AnchoredPath, Patterns, Section, as_list

ACROSS = "*"
"""Stands for all the columns of a table that has months, days or stations across."""


def _as_identifier(value: object) -> object:
    return str(value) if type(value) is int else value


def _name_or_position(value: object) -> object:
    if isinstance(value, str) or (type(value) is int and value >= 1):
        return value
    raise ValueError("write a column's name in quotes, or its position, counted from 1")


Identifier = Annotated[str, BeforeValidator(_as_identifier)]
Column = Annotated[str | int, BeforeValidator(_name_or_position)]


class MeasuredColumn(Section):
    """A column of measurements. A bare name will do where the header states the unit."""

    column: Column
    unit: str | None = None
    missing: tuple[float, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"column": value} if isinstance(value, str | int) else value

    @field_validator("column")
    @classmethod
    def _not_empty(cls, column: str | int) -> str | int:
        if column == "":
            raise ValueError("give a column that has no name by its position, counted from 1")
        return column

    @field_validator("missing", mode="before")
    @classmethod
    def _from_number(cls, value: object) -> object:
        return [value] if isinstance(value, int | float) else value


class ColumnSettings(Section):
    """Names or positions of the columns that are not recognised; the others need no entry."""

    station_id: Column | None = None
    date: Column | None = None
    year: Column | None = None
    month: Column | None = None
    day: Column | None = None
    day_of_year: Column | None = None
    hour: Column | None = None
    minute: Column | None = None
    variable: Column | None = None
    value: Column | None = None
    ghi: MeasuredColumn | None = None
    sunshine: MeasuredColumn | None = None
    tmin: MeasuredColumn | None = None
    tmax: MeasuredColumn | None = None
    tmean: MeasuredColumn | None = None
    humidity: MeasuredColumn | None = None
    wind: MeasuredColumn | None = None
    precipitation: MeasuredColumn | None = None
    cloud_cover: MeasuredColumn | None = None


class SiteColumns(Section):
    """Names or positions of the site list's columns that are not recognised."""

    station_id: Column | None = None
    name: Column | None = None
    lat: Column | None = None
    lon: Column | None = None
    elevation_m: Column | None = None


class FileGroup(Section):
    """Files of observations, and the way in which they are read."""

    key: ClassVar[str] = "stations"
    heading: ClassVar[str] = "[stations]"
    """Where a message sends the user."""

    observations: Patterns | None = None
    header_line: int | None = Field(None, ge=0, le=1000, strict=True)
    station_id: Identifier | None = Field(None, min_length=1)
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str | None = None
    time_label: Literal["start", "end"] | None = None
    columns: ColumnSettings = Field(default_factory=dict, validate_default=True)

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            from heliomap.tables.cells import time_zone  # It loads pandas, which few runs need.

            time_zone(name)
        return name


class StationSource(FileGroup):
    """One `[[stations.sources]]`."""

    key: ClassVar[str] = "stations.sources"
    heading: ClassVar[str] = "the file's [[stations.sources]]"

    observations: Patterns


class StationSettings(FileGroup):
    """Where the ground measurements are and how to read them."""

    sites: AnchoredPath | None = None
    """None where the site list lies among the observations, as in an MGM order."""
    site_columns: SiteColumns = Field(default_factory=dict, validate_default=True)
    holdout: Annotated[tuple[Identifier, ...], BeforeValidator(as_list)] = ()
    sources: tuple[StationSource, ...] = ()

    @property
    def patterns(self) -> tuple[str, ...]:
        """Of all the observations, those of `sources` included."""
        return tuple(one for group in (self, *self.sources) for one in group.observations or ())

    def completed(self, source: StationSource) -> StationSource:
        """A source with what it takes over. A layout that describes other files stays theirs."""
        shared = ["date_order", "time_zone", "time_label"]
        shared += [] if self.observations else ["header_line", "station_id", "columns"]
        unset = [name for name in shared if name not in source.model_fields_set]
        values = dict(source) | {name: getattr(self, name) for name in unset}
        return StationSource.model_construct(source.model_fields_set, **values)
