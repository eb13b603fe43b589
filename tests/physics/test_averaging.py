"""Monthly and annual means, and the rule for missing days."""

import numpy as np
import pytest

from heliomap.physics.averaging import MonthlyMeans, annual_means, daily_limits
from heliomap.physics.quality import Quality


def month_without(missing, length=31):
    day = {"ghi": np.array([10.0]), "quality": np.zeros(1, np.int16)}
    means = MonthlyMeans(("ghi",), (1,))
    for k in range(length):
        means.add(None if k in missing else day, {})
    return means.result()


@pytest.mark.parametrize(
    ("missing", "void"),
    [(range(0, 20, 2), False), (range(0, 22, 2), True), (range(4), False), (range(26, 31), True)],
)
def test_the_rule_for_missing_days(missing, void):
    month = month_without(missing)
    assert (month["ghi"], month["day_count"]) == (10, 31 - len(missing))
    assert month["quality"] == Quality.INCOMPLETE_PERIOD * void


@pytest.mark.parametrize("kept", [range(6), range(20, 30), range(30)])
def test_missing_days_do_not_bias_a_northern_november(kept):
    names, lat = ("ghi", "sunshine_duration"), np.array([60.0])
    days, means = np.datetime64("2023-11-01") + np.arange(30), MonthlyMeans(names, (1,))
    for k, day in enumerate(days):
        limits = daily_limits(lat, day)
        fields = {name: 0.4 * limits[name] for name in names} | {"quality": np.zeros(1, np.int16)}
        means.add(fields if k in kept else None, limits)
    for name, limit in daily_limits(lat, days).items():
        assert means.result()[name] == pytest.approx(0.4 * limit, rel=1e-5)


def test_a_december_too_dark_to_map_does_not_raise_the_year():
    def month(ghi, h0):
        fields = {"ghi": np.array([ghi]), "day_count": 30, "quality": np.zeros(1, np.int16)}
        return 30, fields, {"ghi": np.array([h0], np.float32)}

    assert annual_means([month(20, 40), month(np.nan, 2)], ("ghi",), (1,))["ghi"] == 10.5


def test_only_twelve_complete_months_make_a_total():
    lengths = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    months = [(days, month_without([3], days), {}) for days in lengths]
    assert annual_means(months, ("ghi",), (1,))["ghi_total"] == pytest.approx(3660)
    for year in (months[:11], [*months[:11], (31, month_without(range(9)), {})]):
        means = annual_means(year, ("ghi",), (1,))
        assert np.isnan(means["ghi_total"])
        assert (means["ghi"], means["quality"]) == (10, Quality.INCOMPLETE_PERIOD)
