import numpy as np
import pytest

from heliomap.tilt.formula import fit_formulas

# Latitude, longitude and altitude: Kazemzadehmarand (2023), table 2.4.
CITIES = np.array(
    [
        [39.7189, 43.049, 1640],
        [39.945, 32.53, 938],
        [36.892, 30.6944, 30],
        [41.01, 28.58, 40],
        [38.34, 27.09, 2],
        [37.05, 37.22, 850],
        [42.02, 35.09, 384],
        [39.747, 37.011, 1285],
    ]
)


def thesis_task():
    """cos θ on a south-facing plane tilted at the latitude, at each sunlit hour of the clock."""
    city, day, hour = (a.ravel() for a in np.meshgrid(range(8), range(1, 366), range(6, 20)))
    b = 2 * np.pi * (day - 81) / 364
    equation_of_time = 9.87 * np.sin(2 * b) - 7.53 * np.cos(b) - 1.5 * np.sin(b)
    hour_angle = np.radians(15 * (hour - 12 + equation_of_time / 60) + CITIES[city, 1] - 45)
    declination = np.radians(23.45 * np.sin(2 * np.pi * (284 + day) / 365))
    cosine = np.cos(declination) * np.cos(hour_angle)
    return np.column_stack([CITIES[city], day, hour])[cosine > 0], cosine[cosine > 0]


def test_the_network_learns_the_task_of_the_thesis():
    inputs, cosine = thesis_task()
    drawn = np.random.default_rng(0).choice(len(cosine), 1500, replace=False)
    fitted = fit_formulas(inputs[drawn], cosine[drawn], drawn, steps=150)
    unseen = np.delete(np.arange(len(cosine)), drawn)
    r2 = 1 - np.mean((fitted.network.predict(inputs[unseen]) - cosine[unseen]) ** 2) / cosine.var()
    print(f"R2 {r2:.5f} on {len(unseen)} unseen rows; linear {fitted.linear_error.r2:.3f}")
    assert [layer.shape for layer in fitted.network.layers] == [(6, 6), (7, 7), (1, 8)]
    assert r2 >= 0.999
    assert fitted.network_error.r2 >= 0.999
    assert fitted.linear_error.r2 < 0.1


def test_the_angles_of_the_thesis_are_a_mean_cosine_whatever_the_latitude():
    inputs, cosine = thesis_task()
    for lat in CITIES[:, 0]:
        assert np.degrees(cosine[inputs[:, 0] == lat].mean()) == pytest.approx(34.96, abs=0.1)


def test_repeated_rows_cannot_flatter_the_held_out_error():
    random = np.random.default_rng(1)
    groups = np.repeat(np.arange(40), 3)
    inputs, noise = random.random((40, 3))[groups], random.normal(size=40)[groups]
    assert fit_formulas(inputs, noise, groups).network_error.rmse > 0.5


def test_a_level_target_and_a_constant_input_are_fitted():
    inputs = np.random.default_rng(1).random((100, 3)) * [1, 1, 0]
    fitted = fit_formulas(inputs, np.full(100, 30.0), np.arange(100))
    assert fitted.network.predict(inputs) == pytest.approx(30, abs=0.01)
    assert fitted.network_error.r2 is None
