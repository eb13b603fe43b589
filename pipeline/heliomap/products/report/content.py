"""Everything that a report is made from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from heliomap.arrays import Floats
from heliomap.config.output import OutputSettings
from heliomap.findings import Finding
from heliomap.models.estimates import Validation
from heliomap.models.hourly_scores import HourlyScores

DAY_COLUMNS = ("cloud_index", "elevation_m", "h0_mj_m2", "sunshine_h", "day_length_h")
_FOLDERS = re.compile(r"(?<![\w.)/:])(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")


def without_folders(message: str) -> str:
    """A report is published, so it names files without the folders of the machine behind it."""
    return _FOLDERS.sub("", message)


@dataclass(frozen=True, kw_only=True)
class ReportContent:
    """The results of a run or a comparison. What is left empty is left out of the page."""

    output: OutputSettings
    validation: Validation
    """Every model's estimates and coefficients, in MJ/m2 and hours."""
    days: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row a station-day: station_id, date, ghi_mj_m2, and any of `DAY_COLUMNS`."""
    sites: pd.DataFrame = field(default_factory=pd.DataFrame)
    """station_id, name, lat, lon, elevation_m."""
    mapped: Mapping[str, str] = field(default_factory=dict)
    """The satellite model in use for each variable; empty in a comparison of station models."""
    maps: Mapping[str, Path] = field(default_factory=dict)
    """PNG maps by period, `YYYY-MM` or `YYYY`."""
    scene_counts: pd.Series | None = None
    """Usable scenes by date. A date that is absent between the first and the last had none."""
    rejected_scenes: Sequence[Finding] = ()
    rejected_rows: Sequence[Finding] = ()
    warnings: Sequence[str] = ()
    """Shown with those of `validation`, each once."""
    hours: HourlyScores | None = None
    """None unless the run makes hours."""
    revisions: Sequence[Sequence[str]] = ()
    """The rows of revisions.csv."""
    provenance: Mapping[str, str] = field(default_factory=dict)
    """Settings by their dotted key, and further facts by a short label. The page adds the
    version."""

    @cached_property
    def days_scored(self) -> dict[str, Floats]:
        """`DAY_COLUMNS` at the rows of the estimates."""
        return self.validation.estimates.rows.look_up(self.days, DAY_COLUMNS)

    @property
    def daily_scenes(self) -> pd.Series:
        """`scene_counts` with every date from the first to the last."""
        if self.scene_counts is None or self.scene_counts.empty:
            return pd.Series(dtype=int)
        counts = self.scene_counts.set_axis(pd.DatetimeIndex(self.scene_counts.index))
        return counts.sort_index().asfreq("D").fillna(0).astype(int)

    @property
    def all_warnings(self) -> list[str]:
        """The run's warnings and those of the validation, each once."""
        warnings = dict.fromkeys([*self.warnings, *self.validation.warnings])
        return [without_folders(warning) for warning in warnings]
