from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from heliomap.models.estimates import Estimates, join_estimates
from heliomap.models.scores import comparison_text, score
from heliomap.models.station.cross_validation import validate_models
from tests.models.station.station_tables import made_up


def test_scores_of_a_worked_example():
    observed, estimated = [2, 4, 6, 8], [3, 4, 5, 12]
    assert asdict(score([*observed, np.nan, 1], [*estimated, 1, np.nan])) == pytest.approx(
        {
            "n": 4,
            "mbe": 1,
            "mae": 1.5,
            "rmse": 4.5**0.5,
            "rrmse_pct": 20 * 4.5**0.5,
            "rmbe_pct": 20,
            "rmae_pct": 30,
            "mape_pct": 25 * (1 / 2 + 1 / 6 + 1 / 2),
            "r": stats.pearsonr(observed, estimated).statistic,
            "r2": 1 - 4.5 / 5,
            "t_stone": stats.ttest_rel(estimated, observed).statistic,
        }
    )


def test_undefined_scores_are_missing_and_never_infinite():
    assert score([0, 2], [1, 3]).mape_pct == 50
    flat = score([0.1] * 3, [0.3] * 3)
    assert np.isnan([flat.r, flat.r2, flat.t_stone]).all()
    assert np.isnan([score([0], [1]).rrmse_pct, score([0], [1]).mape_pct, score([], []).rmse]).all()


@given(st.lists(st.tuples(st.floats(0, 40), st.floats(0, 40)), min_size=1))
def test_bias_is_within_mae_is_within_rmse(pairs):
    scores = score(*zip(*pairs, strict=True))
    assert abs(scores.mbe) <= scores.mae + 1e-9 <= scores.rmse + 2e-9


def test_nothing_scored_gives_no_text():
    assert comparison_text(Estimates()) == ""


def test_months_and_days_are_never_pooled():
    days = validate_models(made_up(), ["hargreaves"]).estimates
    with pytest.raises(ValueError, match="cannot be scored together"):
        join_estimates([days, replace(days, monthly=True)])
