"""A calibration period's estimates in the work store."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.models.estimates import Estimates, ModelEstimates, StationDays
from heliomap.store.arrays import as_table, read_arrays, write_arrays


def write_estimates(path: Path, key: str, estimates: Estimates) -> None:
    """Each kind of column is one array, in which what the models share stands once."""
    arrays: dict[str, Array] = {
        "_key": np.array(key),
        "_models": np.array(list(estimates.models), str),
        **{one.name: getattr(estimates.rows, one.name) for one in fields(StationDays)},
    }
    places = []
    for column in fields(ModelEstimates):
        own = [getattr(one, column.name) for one in estimates.models.values()]
        distinct = {id(values): values for values in own if values is not None}
        arrays[column.name] = np.array(list(distinct.values()))
        places.append([-1 if one is None else list(distinct).index(id(one)) for one in own])
    write_arrays(path, arrays | {"_places": np.array(places, int).T})


def read_estimates(path: Path) -> tuple[str | None, Estimates]:
    """The key and the estimates; None and no estimates if the file is absent or damaged."""
    arrays = read_arrays(path) or {}
    if "_models" not in arrays:  # Format 1 has a row for each model and station-day.
        key, table = as_table(arrays)
        return key, Estimates.from_table(table)
    columns = [[*arrays[column.name], None] for column in fields(ModelEstimates)]
    models = {
        tuple(name): ModelEstimates(
            *(values[at] for values, at in zip(columns, places, strict=True))
        )
        for name, places in zip(arrays["_models"].tolist(), arrays["_places"], strict=True)
    }
    rows = StationDays(*(arrays[one.name] for one in fields(StationDays)))
    return str(arrays["_key"]), Estimates(rows, models)
