import errno
import json
import re

import pandas as pd
import pytest

from heliomap.locking import lock_folder
from tests.models.station.station_tables import made_up

OBSERVED = ["station_id", "date", "ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c"]


@pytest.fixture
def settings(tmp_path):
    """Writes three made-up stations, and returns a writer of their settings."""
    table = made_up(days=92, noise=0.05)
    sites = table.drop_duplicates("station_id").assign(name="Somewhere")
    sites[["station_id", "name", "lat", "lon", "elevation_m"]].to_csv(
        tmp_path / "sites.csv", index=False
    )
    table[OBSERVED].to_csv(tmp_path / "daily.csv", index=False)

    def write(more="", observations='"daily.csv"'):
        path = tmp_path / "settings.toml"
        path.write_text(f'[stations]\nsites = "sites.csv"\nobservations = {observations}\n{more}')
        return path

    return write


def written(folder, name):
    return pd.read_csv(folder / "output" / "stations" / f"{name}.csv", dtype=str)


def test_a_comparison_needs_only_stations(heliomap, settings, tmp_path):
    done = heliomap("compare", settings(), "--strict")
    assert done.status == 0
    assert "on 276 held-out station-days" in done.out
    assert "swartman-ogunlade: skipped, because no station has humidity_pct" in done.err
    report = (tmp_path / "output" / "report.html").read_text(encoding="utf-8")
    assert "daily.csv" in report
    assert str(tmp_path) not in report
    record = json.loads((tmp_path / "output" / "run.json").read_text())
    assert set(record["skipped_models"]) == {
        "gariepy",
        "swartman-ogunlade",
        "zhang-huang",
        "al-anzi",
    }

    estimates, metrics = written(tmp_path, "estimates"), written(tmp_path, "metrics")
    assert ",".join(estimates.columns[:7]) == (
        "variable,model,station_id,date,observed,estimated,held_out"
    )
    assert ",".join(metrics.columns[:12]) == (
        "variable,model,station_id,month,held_out,n,mbe,mae,rmse,rrmse_pct,mape_pct,r"
    )
    assert list(estimates.iloc[0, [2, 3, 6]]) == ["00", "2021-03-01", "true"]
    linear = written(tmp_path, "coefficients").query("model == 'angstrom-linear'")
    assert linear[["period", "name", "n"]].to_numpy().tolist() == [
        ["all", "a", "276"],
        ["all", "b", "276"],
    ]


def test_a_named_holdout(heliomap, settings, tmp_path):
    assert heliomap("compare", settings('holdout = ["01"]')).status == 0
    flags = written(tmp_path, "estimates").groupby("station_id")["held_out"].agg(set).to_dict()
    assert flags == {"00": {"false"}, "01": {"true"}, "02": {"false"}}


def test_the_command_line_overrides_each_end_of_the_period(heliomap, settings, tmp_path):
    config = settings("[compare]\nstart = 2021-03-10\nend = 2021-03-20")
    assert heliomap("compare", config, "--end", "2021-04").status == 0
    dates = written(tmp_path, "estimates")["date"]
    assert (dates.min(), dates.max()) == ("2021-03-10", "2021-04-30")


def test_a_named_model_that_cannot_run_is_a_warning(heliomap, settings):
    config = settings('[compare]\nmodels = ["angstrom-linear:fao", "gariepy"]')
    done = heliomap("compare", config, "--strict", "--quiet")
    assert (done.status, done.out) == (3, "")
    assert "warning: gariepy: skipped" in done.err
    assert "info" not in done.err


def test_monthly_rows_are_never_mixed_with_days(heliomap, settings, tmp_path):
    (tmp_path / "monthly.csv").write_text(
        "station_id,date,ghi_mj_m2,sunshine_h\n00,2021-07,25,10\n00,2021-08,23,10\n"
    )
    files = '["daily.csv", "monthly.csv"]'
    assert "warning: 2 monthly rows are left out" in heliomap("compare", settings("", files)).err
    assert written(tmp_path, "estimates")["date"].max() == "2021-05-31"

    config = settings('[compare]\ntime_step = "month"\nmodels = "angstrom-linear"', files)
    done = heliomap("compare", config, "--start", "2021-03-20")
    assert "station-months (monthly means)" in done.out
    assert "3 station-month(s) lack too many days" in done.err
    months = set(written(tmp_path, "estimates")["date"])
    assert months == {"2021-04", "2021-05", "2021-07", "2021-08"}


@pytest.mark.parametrize("published", ["run.json", "daily/irradiation_2021-03.nc"])
def test_a_satellite_run_in_the_folder_is_left_alone(heliomap, settings, tmp_path, published):
    theirs = tmp_path / "output" / published
    theirs.parent.mkdir(parents=True)
    theirs.write_text('{"status": "ok"}')
    assert heliomap("compare", settings('[compare]\nmodels = "hargreaves"')).status == 0
    assert theirs.read_text() == '{"status": "ok"}'
    assert not (tmp_path / "output" / "stations").exists()
    assert (tmp_path / "output" / "compare" / "stations" / "metrics.csv").is_file()


def test_a_held_folder_is_refused(heliomap, settings, tmp_path):
    with lock_folder(tmp_path / "output"):
        assert heliomap("compare", settings()).status == 4


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ('holdout = ["17"]', [], "17"),
        ('[compare]\nmodels = ["angstrom-liner"]', [], "Did you mean angstrom-linear?"),
        ('[compare]\nstart = "March"', [], "compare.start March: not a date"),
        ("[compare]\nend = 2020", ["--start", "2021"], "Give both --start and --end"),
        ("", ["--start", "2022"], "they run from 2021-03-01 to 2021-05-31"),
        ('[compare]\ntime_step = "month"', ["--end", "2021-03-05"], "no model can be scored"),
    ],
)
def test_mistakes_are_explained(heliomap, settings, more, options, message):
    done = heliomap("compare", settings(more), *options)
    assert done.status == 2
    assert message in done.err


def test_settings_without_stations_are_explained(heliomap, tmp_path):
    (tmp_path / "settings.toml").write_text("[output]\n")
    done = heliomap("compare", tmp_path / "settings.toml")
    assert done.status == 2
    assert "Add [stations]" in done.err


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), RuntimeError("bug")])
def test_a_failed_write_is_on_record(heliomap, settings, tmp_path, monkeypatch, failure):
    def fail(*_):
        raise failure

    assert heliomap("compare", settings()).status == 0
    monkeypatch.setattr("heliomap.commands.compare.write_report", fail)
    done = heliomap("compare", settings())
    record = json.loads((tmp_path / "output" / "run.json").read_text())
    assert (done.status, record["status"], record["command"]) == (1, "failed", "compare")
    assert record["error"] in done.err


def test_a_station_called_all_is_told_from_the_pooled_rows(heliomap, settings, tmp_path):
    def compare():
        assert heliomap("compare", settings()).status == 0
        cells = re.findall(
            r"<td[^>]*>(\S?\d+\.\d+)<", (tmp_path / "output/report.html").read_text()
        )
        return written(tmp_path, "metrics"), cells

    expected, expected_cells = compare()
    for name in ("sites.csv", "daily.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("\n02,", "\nall,"))
    metrics, cells = compare()
    pd.testing.assert_frame_equal(metrics, expected.replace({"station_id": {"02": "'all"}}))
    assert "'all" in set(metrics["station_id"])
    assert cells == expected_cells != []


def test_a_failure_beside_a_run_names_its_own_record(heliomap, settings, tmp_path, monkeypatch):
    (tmp_path / "output" / "daily").mkdir(parents=True)
    monkeypatch.setattr("heliomap.commands.compare.write_report", lambda *_: 1 / 0)
    done = heliomap("compare", settings('[compare]\nmodels = "hargreaves"'))
    folder = tmp_path / "output" / "compare"
    assert f"{folder} has free space; run.json there" in done.err
    assert "traceback" in json.loads((folder / "run.json").read_text())
