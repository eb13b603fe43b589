"""Which of the published months stand behind the atlas, and what to say of them.

The held-out error over the normal's months, pooled from stations/metrics.csv.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.arrays import Array
from heliomap.atlas.content import AtlasAccuracy, AtlasCoverage, MonthRange
from heliomap.config.settings import AtlasSettings
from heliomap.errors import InputError
from heliomap.findings import Code, Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.models.scores import DAYS_FOR_A_MONTH, POOLED
from heliomap.output import registry
from heliomap.output.reading import ProductFile, open_product, read_own_csv
from heliomap.output.wording import Wording
from heliomap.period import describe_months
from heliomap.physics.quality import Quality

_ORIGINS = {"method": "method", "sunshine_method": "sunshine method", "satellites": "satellite"}
_MAX_SPELLS_TOLD = 4


@dataclass(frozen=True)
class AtlasMonth:
    """A published monthly file."""

    name: str
    path: Path
    grid: MapGrid
    origins: Mapping[str, str]
    """The methods and satellites, as far as the file names them."""
    simulated: bool
    complete: bool
    """In at least one cell."""

    @property
    def number(self) -> int:
        return int(self.name[5:])

    def read(self, *names: str) -> list[Array]:
        """Fields, with NaN wherever the month is incomplete."""
        with open_product(self.path, ["provisional"]) as product:
            return _complete_fields(product, names)


@dataclass(frozen=True)
class ClimateRecord:
    """The months of one grid, in order."""

    grid: MapGrid
    months: tuple[AtlasMonth, ...]
    normal: tuple[AtlasMonth, ...]
    """Those that enter the normal."""
    elsewhere: tuple[str, ...]
    """Months on other grids."""

    @property
    def basis(self) -> AtlasCoverage:
        """What the files, the pictures and the page say of the record."""
        complete = [month for month in self.months if month.complete]
        return AtlasCoverage(
            normal=tuple(month.name for month in self.normal),
            incomplete=tuple(month.name for month in self.months if not month.complete),
            elsewhere=self.elsewhere,
            spells={origin: _spells(complete, origin) for origin in _ORIGINS},
            simulated=any(month.simulated for month in self.months),
        )


def list_months(output: Path, years: AtlasSettings) -> ClimateRecord:
    """Read every monthly file once, so that a damaged one stops the work before any writing.

    The grid is that of most months of the normal. Resampling the others would mix two
    resolutions in one mean, and pass the difference off as an anomaly.
    """
    months = [_month(name, path) for name, path in registry.MONTHLY.existing(output).items()]
    complete = [month for month in months if month.complete]
    if not complete:
        raise InputError(
            f"{months[0].path.parent}: no month is complete "
            f"({describe_months([month.name for month in months])}): each is still in progress, "
            "or lacks 11 days or 5 in a row. Add scenes, and do `heliomap run` again."
        )
    chosen = [month for month in complete if years.holds(int(month.name[:4]))]
    if not chosen:
        raise InputError(
            f"atlas.start and atlas.end in the settings select no complete month. {output} has "
            f"{describe_months([month.name for month in complete])}. Correct or remove them."
        )
    [(grid, _)] = Counter(month.grid for month in reversed(chosen)).most_common(1)
    return ClimateRecord(
        grid,
        tuple(month for month in months if month.grid == grid),
        tuple(month for month in chosen if month.grid == grid),
        tuple(month.name for month in months if month.grid != grid),
    )


def findings_on(basis: AtlasCoverage, years: AtlasSettings) -> Iterator[Finding]:
    """What a reader of the normals must know."""
    if basis.elsewhere:
        yield Code.MAP_OTHER_GRID.warning(
            f"the atlas leaves out {describe_months(basis.elsewhere)}, whose grid is not that of "
            f"{describe_months(basis.normal)}. Run all months with one [region], or choose the "
            "years of one grid with atlas.start and atlas.end."
        )
    if basis.incomplete:
        yield Code.ATLAS_INCOMPLETE_MONTH.note(
            "the atlas leaves out what is incomplete or in progress: "
            f"{', '.join(basis.incomplete)}."
        )
    yield from _on_length(basis, years)
    for origin, spells in basis.changes.items():
        told = "; ".join(f"{one.value} from {one.first}" for one in spells[:_MAX_SPELLS_TOLD])
        where = "within the normal" if basis.changes_within(origin) else "outside the normal"
        yield Code.ATLAS_CHANGED.warning(
            f"the {_ORIGINS[origin]} changes {where} ({told}"
            f"{'; …' * (len(spells) > _MAX_SPELLS_TOLD)}), so a step between those months may not "
            "be weather. "
            + (
                "Compare the stations' bias before and after it, in stations/metrics.csv."
                if origin == "satellites"
                else "For one method throughout, run all months with one fixed method.estimator."
            ),
            period=spells[1].first,
        )


def _on_length(basis: AtlasCoverage, years: AtlasSettings) -> Iterator[Finding]:
    first, last = int(basis.normal[0][:4]), int(basis.normal[-1][:4])
    if (years.start or first) < first or (years.end or last) > last:
        yield Code.ATLAS_SHORT.warning(
            f"[atlas] asks for {years.start or first} to {years.end or last}, but complete months "
            f"exist only from {basis.normal[0]} to {basis.normal[-1]}. The atlas names those."
        )
    if basis.lacking:
        yield Code.ATLAS_SHORT.warning(
            "the normal has less than a year, so there is no yearly total. It lacks a complete "
            f"{', '.join(map(Wording().month, basis.lacking))}."
        )
    if basis.is_short:
        years_behind = basis.years_of_month.values()
        yield Code.ATLAS_SHORT.note(
            f"a calendar month has at most {max(years_behind)} year(s) behind it, so these means "
            "still show the weather of those years."
            + " With one year there is no spread, and its anomaly is zero."
            * (1 in years_behind)
        )


def _month(name: str, path: Path) -> AtlasMonth:
    with open_product(path, ["provisional", "simulated", *_ORIGINS]) as product:
        ghi, _ = _complete_fields(product, ["ghi", "sunshine_duration"])
    said = product.attributes
    origins = {key: " ".join(sorted(str(said.get(key) or "").split())) for key in _ORIGINS}
    complete = bool(np.isfinite(ghi).any())
    return AtlasMonth(name, path, product.grid, origins, product.simulated, complete)


def _complete_fields(product: ProductFile, names: Sequence[str]) -> list[Array]:
    complete = product.read("quality") & Quality.INCOMPLETE_PERIOD == 0
    # A month in progress passes the rule for missing days before its end, and then changes.
    complete &= not product.provisional
    return [np.where(complete, product.read(name), np.nan) for name in names]


def _spells(months: Sequence[AtlasMonth], origin: str) -> tuple[MonthRange, ...]:
    named = [month for month in months if month.origins[origin]]
    runs = groupby(named, lambda month: month.origins[origin])
    return tuple(MonthRange(value, tuple(month.name for month in run)) for value, run in runs)


_TEXTS = ("variable", "model", "station_id", "month", "held_out")
_NUMBERS = ("n", "mbe", "rmse", "rrmse_pct")
_ROWS_AT_ONCE = 20_000


def held_out_error(
    output: Path, record: ClimateRecord
) -> tuple[AtlasAccuracy | None, list[Finding]]:
    """Each month counts with the model that mapped it. None where nothing was held out."""
    if not (path := registry.METRICS.path(output)).is_file():
        return None, []
    try:
        rows = _mapped_rows(path, {month.name: month.origins["method"] for month in record.normal})
    except ValueError as error:
        text = (
            f"{path}: not as a run wrote it ({error}), so the page states no error. "
            "`heliomap run --force` makes it again."
        )
        return None, [Code.FILE_DAMAGED.warning(text, file=str(path))]
    months, stations = rows[rows["station_id"] == POOLED], rows[rows["station_id"] != POOLED]
    if months.empty:
        return None, []

    def pooled(values: pd.Series) -> float:
        return float((values * months["n"]).sum() / months["n"][values.notna()].sum())

    return AtlasAccuracy(
        station_count=stations["station_id"].nunique(),
        day_count=int(months["n"].sum()),
        measured_mean=pooled(100 * months["rmse"] / months["rrmse_pct"]),
        bias=pooled(months["mbe"]),
        rmse=pooled(months["rmse"] ** 2) ** 0.5,
        monthly_rmse=float(
            np.sqrt((stations["mbe"][stations["n"] >= DAYS_FOR_A_MONTH] ** 2).mean())
        ),
    ), []


def _mapped_rows(path: Path, models: dict[str, str]) -> pd.DataFrame:
    types = dict.fromkeys(_TEXTS, str) | dict.fromkeys(_NUMBERS, float)
    with read_own_csv(path, types, chunksize=_ROWS_AT_ONCE) as parts:
        return pd.concat(
            part[
                part["variable"].eq("ghi")
                & part["held_out"].str.lower().eq("true")
                & part["model"].eq(part["month"].map(models))
            ]
            for part in parts
        )
