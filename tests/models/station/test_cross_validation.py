import numpy as np
import pandas as pd
import pytest

from heliomap.errors import InputError
from heliomap.models.station.cross_validation import validate_models
from heliomap.models.station.fitting import fit_model
from heliomap.models.station.registry import STATION_MODELS
from tests.models.listing import listed
from tests.models.station.station_tables import made_up

LINEAR = ["angstrom-linear"]


def refitted(name, table, labels, **options):
    """The slow and plain way: a whole new fit for each group."""
    parts = [
        fit_model(name, table[labels != label], **options).predict(table[labels == label])
        for label in labels.unique()
    ]
    return pd.concat(parts).sort_index().to_numpy()


@pytest.mark.parametrize("fit_on", ["clearness", "irradiation"])
@pytest.mark.parametrize(
    "name", [name for name in STATION_MODELS if name not in ("zhang-huang", "al-anzi")]
)
def test_each_station_is_estimated_by_a_fit_that_never_saw_it(name, fit_on):
    table = made_up(noise=0.1)
    table.loc[::9, "sunshine_h"] = 0
    validation = validate_models(table, [name], fit_on=fit_on)
    expected = refitted(name, table, table["station_id"], fit_on=fit_on)
    assert listed(validation)["estimated"].to_numpy() == pytest.approx(expected, abs=1e-3)
    assert listed(validation)["held_out"].all()
    assert validation.warnings == ()
    whole = fit_model(name, table, fit_on=fit_on).coefficients
    assert dict(validation.coefficients[["name", "value"]].to_numpy()) == pytest.approx(whole)


def test_named_stations_inform_nothing():
    table = made_up()
    table.loc[table["station_id"] == "02", "ghi_mj_m2"] *= 0.5
    validation = validate_models(
        table, [*LINEAR, "akinoglu-ecevit", "interpolation"], holdout=["02"]
    )
    assert listed(validation)["held_out"].equals(listed(validation)["station_id"] == "02")
    fitted = validation.coefficients.query("model == 'angstrom-linear'")
    assert (list(fitted["value"]), set(fitted["n"])) == (pytest.approx([0.2, 0.55]), {120})


def test_a_holdout_that_leaves_nothing_to_fit_or_nothing_to_test_is_reported():
    table = made_up(stations=2)
    validation = validate_models(table, [*LINEAR, "akinoglu-ecevit"], holdout=["00", "01"])
    assert "is in stations.holdout" in validation.skipped["angstrom-linear"]
    assert set(listed(validation)["model"]) == {"akinoglu-ecevit"}
    table.loc[table["station_id"] == "01", "sunshine_h"] = np.nan
    assert "nothing is held out" in validate_models(table, LINEAR, holdout=["01"]).warnings[0]
    assert "names 1, with no" in validate_models(made_up(), LINEAR, holdout=["01", "1"]).warnings[0]


@pytest.mark.parametrize(
    ("start", "days", "unit"),
    [("2020-01-01", 800, "year"), ("2021-01-01", 200, "month"), ("2021-01-01", 366, "month")],
)
def test_a_lone_station_leaves_out_each_year_or_failing_that_each_month(start, days, unit):
    table = made_up(stations=1, start=start, days=days, noise=0.1)
    validation = validate_models(table, LINEAR)
    expected = refitted(*LINEAR, table, getattr(table["date"].dt, unit))
    assert listed(validation)["estimated"].to_numpy() == pytest.approx(expected)
    assert listed(validation)["held_out"].all()
    assert f"each {unit} left out" in validation.notes[0]


def test_one_month_of_one_station_leaves_out_blocks_of_days():
    table = made_up(stations=1, days=30, noise=0.1)
    expected = refitted(*LINEAR, table, (table["date"].dt.day - 1) // 6)
    rows = listed(validate_models(table, LINEAR))
    assert rows["estimated"].to_numpy() == pytest.approx(expected)
    assert rows["held_out"].all()


def test_a_record_too_short_to_leave_days_out_is_never_called_held_out():
    validation = validate_models(made_up(stations=1, days=4), LINEAR)
    assert listed(validation)["held_out"].tolist() == [False] * 4
    assert "in sample" in validation.warnings[0]


@pytest.mark.parametrize(("stations", "per_station"), [(1, False), (3, True), (3, False)])
def test_some_dates_are_scored_by_fits_to_the_whole_record_that_never_saw_them(
    stations, per_station
):
    table = made_up(stations=stations, days=500, noise=0.1)
    scored = table["date"].between("2021-06-20", "2021-07-09")
    dates = table["date"][scored].to_numpy("datetime64[D]")
    shuffled = table.sample(frac=1, random_state=0)
    validation = validate_models(
        shuffled, [*LINEAR, "akinoglu-ecevit"], per_station=per_station, dates=dates
    )
    rows = listed(validation).query("station_id == '00'")
    at_station = table["station_id"] == "00"
    training = table[at_station & ~scored] if per_station or stations == 1 else table[~at_station]
    expected = [
        fit_model(name, training).predict(table[at_station & scored])
        for name in rows["model"].unique()
    ]
    assert rows["estimated"].to_numpy() == pytest.approx(np.concatenate(expected))
    assert rows["held_out"].tolist() == [True] * 40
    assert validation.warnings == ()


def test_a_record_with_no_scored_date_is_skipped():
    validation = validate_models(made_up(), LINEAR, dates=np.array(["2030-01-01"], "datetime64[D]"))
    assert "on a day with scenes" in validation.skipped["angstrom-linear"]


def test_a_score_from_the_only_equipped_station_carries_a_warning():
    table = made_up()
    table.loc[table["station_id"] != "01", "tmin_c"] = np.nan
    assert "only one station" in validate_models(table, ["hargreaves"]).warnings[0]


def test_per_station_fits_have_their_own_coefficients_and_leave_out_years():
    table = made_up(lambda t: 0.1 + t.elevation_m / 3000 + 0.5 * t.x, days=400, noise=0.02)
    validation = validate_models(table, LINEAR, per_station=True)
    values = validation.coefficients.set_index("name")["value"]
    assert list(values[["a[00]", "a[01]", "a[02]"]]) == pytest.approx([0.1, 0.2, 0.3], abs=0.005)
    stations = table.groupby("station_id")
    expected = [refitted(*LINEAR, rows, rows["date"].dt.year) for _, rows in stations]
    assert listed(validation)["estimated"].to_numpy() == pytest.approx(np.concatenate(expected))
    named = listed(validate_models(table, LINEAR, per_station=True, holdout=["01"]))
    assert named["held_out"].equals(named["station_id"] == "01")


def test_a_station_too_short_for_its_own_fit_is_counted():
    validation = validate_models(made_up(stations=2).head(63), LINEAR, per_station=True)
    assert "3 of 63 rows have no estimate" in validation.warnings[0]


def test_rank_deficiency_within_a_fold_is_a_warning():
    # Two stations determine the altitude term; the one that remains in a fold does not.
    validation = validate_models(made_up(stations=2), ["kilic-ozturk:fitted"])
    assert "rank-deficient" in validation.warnings[0]
    assert "determine a1," in validation.warnings[0]


def test_a_published_logarithm_skips_sunless_days_and_counts_them():
    table = made_up()
    table.loc[:6, "sunshine_h"] = 0
    validation = validate_models(table, ["angstrom-logarithmic:nigde"])
    assert len(listed(validation)) == 173
    assert (
        "7 of 180 rows have no estimate, because the formula is undefined" in validation.warnings[0]
    )


def test_radiation_and_sunshine_at_different_stations_skip_angstrom_alone():
    table = made_up(stations=4)
    table.loc[table["station_id"] < "02", "sunshine_h"] = np.nan
    table.loc[table["station_id"] >= "02", "ghi_mj_m2"] = np.nan
    validation = validate_models(table, [*LINEAR, "hargreaves", "interpolation"])
    assert validation.skipped == {
        "angstrom-linear": "no station has ghi_mj_m2 together with sunshine_h"
    }
    scored = listed(validation).groupby(["variable", "model"]).size().to_dict()
    assert scored == dict.fromkeys(
        [("ghi", "hargreaves"), ("ghi", "interpolation"), ("sunshine", "interpolation")], 120
    )


def test_an_empty_table_skips_every_model():
    names = [*STATION_MODELS, "interpolation"]
    assert list(validate_models(made_up()[:0], names).skipped) == names


def test_a_repeated_day_is_refused():
    with pytest.raises(InputError, match="twice"):
        validate_models(pd.concat([made_up(), made_up()[:1]]), LINEAR)


def test_a_plain_table_of_months_is_scored_as_months():
    days = made_up(days=400).query("date.dt.day == 15")
    months = days[["station_id", "lat", "lon", "ghi_mj_m2"]].assign(
        date=days["date"].dt.strftime("%Y-%m")
    )
    validation = validate_models(months, ["bulut-buyukalaca", "interpolation"])
    assert len(listed(validation)) == 2 * len(months)
    assert validation.estimates.monthly
