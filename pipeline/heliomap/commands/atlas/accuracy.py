"""The held-out error over the normal's months, pooled from stations/metrics.csv."""

from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.commands.atlas.record import ClimateRecord
from heliomap.findings import Code, Finding
from heliomap.models.scores import DAYS_FOR_A_MONTH, POOLED
from heliomap.output import registry
from heliomap.products.atlas.content import AtlasAccuracy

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
    with pd.read_csv(
        path,
        usecols=list(types),
        dtype=types,
        keep_default_na=False,
        na_values=[""],
        chunksize=_ROWS_AT_ONCE,
    ) as parts:
        return pd.concat(
            part[
                part["variable"].eq("ghi")
                & part["held_out"].str.lower().eq("true")
                & part["model"].eq(part["month"].map(models))
            ]
            for part in parts
        )
