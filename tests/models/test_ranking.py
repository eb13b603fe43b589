import numpy as np
import pandas as pd
import pytest

from heliomap.models.estimates import Estimates
from heliomap.models.scores import comparison_text, rank_models


def estimates(held_out=lambda station: True, **errors):
    """Each model's errors as (dates, stations), NaN where it has no estimate."""
    parts = []
    for model, error in errors.items():
        day, station = np.nonzero(np.isfinite(error))
        rows = {
            "variable": "ghi",
            "model": model.replace("_", "-"),
            "station_id": station.astype(str),
            "date": np.datetime64("2021-01-01") + day,
            "observed": 10.0,
            "estimated": 10 + error[day, station],
            "held_out": held_out(station),
        }
        parts.append(pd.DataFrame(rows))
    return Estimates.from_table(pd.concat(parts).sample(frac=1, random_state=0))


def noise(seed, days=100, stations=4):
    return np.random.default_rng(seed).normal(size=(days, stations))


def test_skipping_the_hard_days_wins_nothing():
    good, picky = np.full((20, 1), 1.0), np.full((20, 1), 1.5)
    good[:5], picky[:5] = 9, np.nan
    (ranking,) = rank_models(estimates(good=good, picky=picky), "ghi")
    assert [(entry.model, entry.rmse) for entry in ranking.ranked] == [("good", 1), ("picky", 1.5)]
    assert (ranking.n, ranking.days, ranking.stations) == (15, 15, 1)


def test_rows_in_sample_are_not_ranked():
    (ranking,) = rank_models(
        estimates(lambda station: station == 0, first=noise(0), second=noise(1)), "ghi"
    )
    assert ranking.n == 100
    assert rank_models(estimates(lambda _: False, first=noise(0)), "ghi") == []


def test_pairing_finds_a_small_steady_difference_and_not_a_chance_one():
    table = estimates(best=noise(1), steady=noise(1) * 1.01, twin=noise(1)[::-1] * 1.02)
    best, steady, twin = rank_models(table, "ghi")[0].ranked
    assert (best.significant, steady.significant, twin.significant) == (False, True, False)
    assert steady.rmse_low < best.rmse_high
    lines = comparison_text(table).splitlines()
    assert ["chance" in line for line in lines[2:]] == [False, False, True]


def test_the_interval_has_the_width_that_theory_gives():
    # The RMSE of N unit normal errors has a standard error of 1 / sqrt(2 N).
    (only,) = rank_models(estimates(only=noise(0, 500)), "ghi")[0].ranked
    assert only.rmse_high - only.rmse_low == pytest.approx(2 * 1.96 / 4000**0.5, rel=0.12)


def test_stations_with_the_same_weather_do_not_narrow_the_interval():
    (single,) = rank_models(estimates(model=noise(0, stations=1)), "ghi")[0].ranked
    (nine,) = rank_models(estimates(model=noise(0, stations=1).repeat(9, axis=1)), "ghi")[0].ranked
    assert (nine.rmse_low, nine.rmse_high) == pytest.approx((single.rmse_low, single.rmse_high))


def test_models_that_share_little_are_ranked_again_with_all_and_cost_the_rest_nothing():
    wide, rare, elsewhere = noise(0), np.full((100, 4), np.nan), np.full((100, 4), np.nan)
    wide[:, 3], rare[:10, 0], elsewhere[:, 3] = np.nan, 3 * wide[:10, 0], 0.1
    table = estimates(first=wide, second=2 * wide, rare=rare, elsewhere=elsewhere)
    rankings = rank_models(table, "ghi")
    assert [
        ([entry.model for entry in ranking.ranked], ranking.n, ranking.newcomers)
        for ranking in rankings
    ] == [
        (["first", "second"], 300, ()),
        (["first", "second", "rare"], 10, ("rare",)),
        (["elsewhere"], 100, ("elsewhere",)),
    ]
    rare = rankings[1].ranked[2]
    assert (rare.difference, rare.significant) == (pytest.approx(rare.rmse * 2 / 3), True)
    assert "again, on the 10 held-out station-days that rare can score" in comparison_text(table)


def test_a_satellite_that_sees_few_stations_is_still_ranked():
    satellite = np.where(np.arange(4) == 0, noise(2), np.nan)
    (ranking,) = rank_models(estimates(a=noise(0), b=noise(1), satellite_linear=satellite), "ghi")
    assert (len(ranking.ranked), ranking.n) == (3, 100)


def test_a_few_dates_give_no_interval():
    _, worse = rank_models(estimates(a=noise(0, 4), b=9 * noise(0, 4)), "ghi")[0].ranked
    assert np.isnan(worse.rmse_low)
    assert not worse.significant
