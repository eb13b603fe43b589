from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pvlib import irradiance

from heliomap.config.settings import DiffuseModelName
from heliomap.tilt.irradiance import DAILY_MODELS, HOURLY_MODELS, daylight_steps, diffuse_fraction

MODELS = [*DAILY_MODELS, *HOURLY_MODELS]
NOON = 12


def test_the_settings_offer_exactly_the_registered_models():
    assert sorted(get_args(DiffuseModelName)) == sorted(MODELS)


@given(st.floats(0, 1.5), st.floats(-90, 90), st.integers(1, 366))
def test_every_fraction_lies_within_0_and_1(k, lat, day):
    for model in MODELS:
        fraction = diffuse_fraction(model, np.array([k]), daylight_steps(lat, day))
        assert ((fraction >= 0) & (fraction <= 1)).all(), model


@pytest.mark.parametrize("day", [15, 172])
@pytest.mark.parametrize("model", MODELS)
def test_pieces_meet_and_clear_skies_are_mostly_beam(model, day):
    """A misprinted coefficient shows as a step between pieces."""
    k = np.linspace(0.01, 0.85, 841)[:, None]
    fraction = np.broadcast_to(diffuse_fraction(model, k, daylight_steps(38, day)), (841, 24))[
        :, NOON
    ]
    # Reindl's published pieces part by up to 0.18 at k = 0.78, depending on the sun's height.
    assert np.abs(np.diff(fraction)).max() < (0.2 if model == "reindl-2" else 0.06)
    assert fraction[90] > 0.78
    assert fraction[740] < 0.3


@pytest.mark.parametrize(
    ("model", "day", "expected"),
    [
        ("erbs-daily", 15, 1 - 0.2727 / 2 + 2.4495 / 4 - 11.9514 / 8 + 9.3879 / 16),
        ("erbs-daily", 172, 1 + 0.2832 / 2 - 2.5557 / 4 + 0.8448 / 8),
        ("orgill-hollands", 172, 1.557 - 1.84 / 2),
        ("boland", 172, 1 / (1 + np.exp(7.997 * (0.5 - 0.586)))),
    ],
)
def test_published_values_at_half_clearness(model, day, expected):
    assert diffuse_fraction(model, np.array([0.5]), daylight_steps(38, day)).min() == pytest.approx(
        expected
    )


def test_erbs_is_that_of_pvlib():
    steps = daylight_steps(38, 100)
    theirs = irradiance.erbs(600.0, steps.zenith[NOON], 100)
    ours = diffuse_fraction("erbs", np.atleast_1d(theirs["kt"]), steps)[NOON]
    assert ours == pytest.approx(theirs["dhi"] / 600)
