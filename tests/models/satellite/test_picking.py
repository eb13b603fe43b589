import numpy as np
import pytest
from scipy import stats

from heliomap.models.satellite.estimators import pick_best, student_t_95


def errors(stations, seed=0, **deviations):
    random = np.random.default_rng(seed)
    return {name: random.normal(0, size, (30, stations)) for name, size in deviations.items()}


def test_the_clearest_winner_displaces_the_favourite():
    assert pick_best(errors(8, favourite=1, good=0.7, better=0.5, bad=2), "favourite") == "better"


@pytest.mark.parametrize("stations", [2, 3, 10])
def test_an_equal_rival_seldom_wins(stations):
    picks = [pick_best(errors(stations, seed, first=1, rival=1), "first") for seed in range(300)]
    assert picks.count("rival") <= 0.06 * len(picks)


def test_one_station_does_not_decide():
    table = errors(4, first=1, rival=1)
    table["first"][:, 0] += 5
    assert pick_best(table, "first") == "first"
    assert pick_best(errors(1, first=1, rival=0.1), "first") == "first"


def test_models_are_compared_on_the_days_that_they_share():
    table = errors(8, first=1, rival=1)
    table["first"][:15], table["rival"][:15] = 9, np.nan
    assert pick_best(table, "first") == "first"


def test_the_percentiles_are_students():
    freedoms = range(1, 200)
    assert [student_t_95(f) for f in freedoms] == pytest.approx(
        stats.t.ppf(0.95, freedoms), rel=0.01
    )
