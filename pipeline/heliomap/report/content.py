"""Everything that a report is made from.

One variable's estimates, scores and ranking, worked out once for all sections.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.config.output import OutputSettings
from heliomap.findings import Finding
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays, Validation
from heliomap.models.hourly_scores import HourlyScores
from heliomap.models.scores import (
    ErrorSums,
    RankedModel,
    Ranking,
    Scores,
    StationMonthGroups,
    rank_models,
    scores_from,
)
from heliomap.models.station.cross_validation import INTERPOLATION, BreakEven, break_even
from heliomap.output.wording import Wording, phrase_book
from heliomap.report.blocks import LegendEntry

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


MAX_MONTHS = 24
"""Longer records are scored by calendar month, with the years pooled."""
_MAX_COMPARED = 5
_PAPER_MODELS = ("angstrom-linear", "angstrom-quadratic", "akinoglu-ecevit")


@dataclass(frozen=True)
class VariableScores:
    """All values are in the unit shown."""

    variable: str
    model: str
    """The model that the report is about: the mapped one, or else the best."""
    rankings: list[Ranking]
    rows: StationDays
    compared: Mapping[str, ModelEstimates]
    """The few models that tables and curves have room for, `model` first."""
    days: Mapping[str, Floats]
    """What else is known of each row."""
    sums: ErrorSums
    """Of the held-out rows, as (station, month, compared model). The last of either is its pool."""
    months: list[str]
    """A short name for each of those months, with none skipped."""
    month: Array
    """Each row's position among them."""
    years_pooled: bool
    break_even: BreakEven | None

    @classmethod
    def gather(cls, content: ReportContent, variable: str, say: Wording) -> Self | None:
        """None where the variable was nowhere tested, or only the baseline for sunshine was."""
        estimates = _in_shown_unit(content.validation.estimates, variable, say)
        rankings = rank_models(estimates, variable)
        scored = list(dict.fromkeys(one.model for ranking in rankings for one in ranking.ranked))
        if not scored or (scored == [INTERPOLATION] and variable != "ghi"):
            return None
        mapped = content.mapped.get(variable)
        model = mapped if mapped and mapped in scored else scored[0]
        compared = {name: estimates.models[variable, name] for name in _compared(model, rankings)}
        held_out = np.logical_or.reduce([one.held_out for one in compared.values()])
        months, month, years_pooled = _months(estimates.rows, held_out, say)
        cells = StationMonthGroups.of(estimates.rows, month, len(months))
        sums = np.stack([cells.moments(one, one.held_out) for one in compared.values()], axis=-1)
        return cls(
            variable,
            model,
            rankings,
            estimates.rows,
            compared,
            content.days_scored,
            ErrorSums(*sums),
            months,
            month,
            years_pooled,
            break_even(estimates, model, variable) if mapped == model else None,
        )

    @property
    def ranking(self) -> Ranking:
        """The one on the most station-days."""
        return self.rankings[0]

    @property
    def own(self) -> ModelEstimates:
        """The columns of `model`."""
        return self.compared[self.model]

    def tested(self, column: Array) -> Array:
        """A column at the held-out rows of `model`."""
        return column if self.own.held_out.all() else column[self.own.held_out]

    @cached_property
    def errors(self) -> Floats:
        """On those rows."""
        return self.tested(self.own.estimated - self.own.observed)

    @cached_property
    def metrics(self) -> dict[str, Array]:
        """Each score, shaped as `sums`."""
        return scores_from(self.sums)

    def scores_of(self, position: int) -> Scores:
        """Those of a compared model over all its held-out rows."""
        return Scores(**{name: one[-1, -1, position].item() for name, one in self.metrics.items()})

    @property
    def scores(self) -> Scores:
        """Those of `model`."""
        return self.scores_of(0)

    @cached_property
    def by_station(self) -> pd.DataFrame:
        """The scores of `model` over the whole period, indexed by station."""
        columns = {name: values[:-1, -1, 0] for name, values in self.metrics.items()}
        return pd.DataFrame(columns, self.rows.station_ids)[columns["n"] > 0]

    @cached_property
    def stated(self) -> Array:
        """The held-out rows on which `model` states an uncertainty."""
        uncertainty = self.own.uncertainty
        return self.own.held_out & (uncertainty is not None and ~np.isnan(uncertainty))

    @cached_property
    def misses(self) -> Floats:
        """The size of each of their errors, in stated standard uncertainties."""
        if self.own.uncertainty is None:
            return np.empty(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.abs(self.own.estimated - self.own.observed) / self.own.uncertainty
        return np.asarray(np.fmax(sizes[self.stated], 0))

    def legend(self, say: Wording) -> list[LegendEntry]:
        """The colour of each compared model."""
        return [
            LegendEntry(
                model_name(say, name), "baseline" if at and name == INTERPOLATION else f"c{at}"
            )
            for at, name in enumerate(self.compared)
        ]


def model_name(say: Wording, model: str) -> str:
    """A model's name for readers, or its identifier if it has none."""
    base, _, published = model.partition(":")
    name = phrase_book(say.language)["model"].get(base, base)
    return f"{name} ({published})" if published else str(name)


def is_twin(standing: RankedModel) -> bool:
    """Whether a model errs just as the best does, like an estimator and the one that it picks."""
    return standing.difference_low == standing.difference_high == 0


def station_names(content: ReportContent) -> dict[str, str]:
    """Each listed station's name, with its identifier where the name alone would not tell."""
    if content.sites.empty:
        return {}
    names = content.sites["name"].fillna("").astype(str)
    shared = names.duplicated(keep=False)
    return {
        station: (f"{name} {station}".strip() if twice or not name else name)[:80]
        for station, name, twice in zip(content.sites["station_id"], names, shared, strict=True)
    }


def _compared(model: str, rankings: list[Ranking]) -> list[str]:
    """An estimator that picks another has that one's scores, and only one of the two is shown."""
    marks: dict[str, tuple[float, ...]] = {}
    for ranking in rankings:
        for one in ranking.ranked:
            marks.setdefault(one.model, (ranking.n, one.rmse, one.mbe))
    distinct: dict[tuple[float, ...], str] = {}
    for name in (model, next(iter(marks)), *_PAPER_MODELS, INTERPOLATION, *marks):
        if name in marks:
            distinct.setdefault(marks[name], name)
    return list(distinct.values())[:_MAX_COMPARED]


def _in_shown_unit(estimates: Estimates, variable: str, say: Wording) -> Estimates:
    if (scale := say.scale(variable)) == 1:
        return estimates
    models = {
        (variable, name): replace(
            one,
            observed=one.observed * scale,
            estimated=one.estimated * scale,
            uncertainty=None if one.uncertainty is None else one.uncertainty * scale,
        )
        for name, one in estimates.of(variable).items()
    }
    return replace(estimates, models=models)


def _months(rows: StationDays, held_out: Array, say: Wording) -> tuple[list[str], Array, bool]:
    months, month = rows.months
    numbers, used = months.astype(int), np.bincount(month[held_out], minlength=len(months)) > 0
    if years_pooled := bool(np.ptp(numbers[used]) >= MAX_MONTHS):
        numbers %= 12
    first, last = int(numbers[used].min()), int(numbers[used].max())
    names = [
        say.month(one % 12 + 1, short=True)
        + ("" if first // 12 == last // 12 else f" {1970 + one // 12}")
        for one in range(first, last + 1)
    ]
    return names, (numbers.clip(first, last) - first)[month], years_pooled
