from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from heliomap.models.estimates import Estimates, Validation, join_estimates
from heliomap.models.scores import score
from heliomap.models.station.cross_validation import validate_models
from heliomap.output.long_csv import CsvRows, TextColumn, write_csv
from heliomap.output.tables import write_station_tables
from heliomap.store.arrays import write_table
from heliomap.tables.writing import csv_text
from heliomap.workflow.calibrate import read_estimates, write_estimates
from tests.models.listing import listed
from tests.models.station.station_tables import made_up

KEYS = ["variable", "model", "station_id", "date"]


@pytest.fixture(scope="module")
def validation():
    table = made_up(noise=0.1)
    table.loc[::7, "sunshine_h"] = np.nan
    return validate_models(table, ["angstrom-linear", "interpolation"], holdout=["01"])


def in_order(estimates):
    return listed(Validation(estimates)).sort_values(KEYS, ignore_index=True)


def test_a_long_table_has_the_text_of_a_short_one(tmp_path):
    random = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-15, 7)
    numbers = np.concatenate(
        [
            random.normal(size=9000) * 10.0 ** random.integers(-12, 12, 9000),
            (random.integers(10**6, 10**7, 3000) + 0.5) / 10.0 ** random.integers(0, 12, 3000),
            *(powers * factor for factor in (1, 1 - 1e-16, 1 + 3e-16, 0.99999995, 0.99999994)),
            [0, -0.0, np.nan, np.inf, -np.inf, 1e300, 1e-290, 0.1, 20, 1200],
        ]
    )
    words = ["plain", "a,b", 'say "x"', "=1+1", "-3", "Çeşme", "two\nlines", ""]
    codes = random.integers(len(words), size=len(numbers))
    counts, wanted = random.integers(-9, 10**11, len(numbers)) // 10**codes, codes != 0
    table = pd.DataFrame(
        {"w": np.array(words)[codes], "x": numbers, "n": counts, "b": codes > 3, "e": np.nan}
    )
    columns = [TextColumn.of(words, codes), numbers, counts, codes > 3, None]
    write_csv(
        tmp_path / "t.csv", list(table), [CsvRows(columns, ~wanted), CsvRows(columns, wanted)]
    )
    expected = csv_text(pd.concat([table[~wanted], table[wanted]]))
    assert (tmp_path / "t.csv").read_text("utf-8").split("\n") == expected.split("\n")


def test_each_row_of_the_metrics_scores_exactly_its_own_estimates(validation, tmp_path):
    write_station_tables(validation, tmp_path)
    estimates = in_order(validation.estimates)
    assert (tmp_path / "stations/estimates.csv").read_text() == csv_text(estimates)
    table = pd.read_csv(tmp_path / "stations/metrics.csv", dtype={"station_id": str})
    # Three model-variable pairs, (3 stations + 2 pools) and (2 months + 1 pool).
    assert len(table) == 3 * 5 * 3
    estimates["month"] = estimates["date"].dt.strftime("%Y-%m")
    for row in table.to_dict("records"):
        keys = {key: row.pop(key) for key in table.columns[:5]}
        wanted = {key: value for key, value in keys.items() if value != "all"}
        scored = estimates[(estimates[list(wanted)] == pd.Series(wanted)).all(axis=1)]
        assert row == pytest.approx(asdict(score(scored["observed"], scored["estimated"])))


def test_nothing_scored_gives_headers_alone(tmp_path):
    write_station_tables(Validation(), tmp_path)
    assert [len(path.read_text().splitlines()) for path in tmp_path.glob("*/*")] == [1, 1, 1]


@pytest.mark.parametrize("seed", range(3))
def test_estimates_cut_at_random_join_to_what_they_were(validation, seed):
    table = listed(validation)
    by_day = np.random.default_rng(seed).integers(4, size=32)[table.date.dt.day]
    lots = [by_day, table.station_id > "00", table.model == "interpolation"]
    parts = [Estimates.from_table(part) for _, part in table.groupby(lots)]
    pd.testing.assert_frame_equal(in_order(join_estimates(parts)), in_order(validation.estimates))


def test_stored_estimates_come_back_from_either_layout(validation, tmp_path):
    write_estimates(tmp_path / "new.npz", "key", validation.estimates)
    write_table(tmp_path / "old.npz", "key", listed(validation))
    for name in ("new.npz", "old.npz"):
        key, estimates = read_estimates(tmp_path / name)
        assert key == "key"
        pd.testing.assert_frame_equal(in_order(estimates), in_order(validation.estimates))
    assert read_estimates(tmp_path / "absent.npz")[0] is None
