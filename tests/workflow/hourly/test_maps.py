import io
import os
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

from heliomap import InputError, point
from heliomap.workflow.hourly import maps, stage
from tests.conftest import ROOT
from tests.workflow.project import assert_equals_fresh_run

DAYS = [str(day.date()) for day in pd.date_range("2024-03-25", "2024-04-02")]
FIRST, PLACE = f"hourly/irradiance_{DAYS[0]}.nc", (39.9, 32.9)


def test_switching_it_on_adds_hours_that_add_up_and_changes_nothing_else(started):
    plain, later = started
    assert "hourly" not in plain.record["timings"]
    assert later.days_with_hours() == DAYS
    later.assert_adds_up()
    for name in set(plain.published()) - {"run.json", "report.html"}:
        before, after = plain.output / name, later.output / name
        assert before.read_bytes() == after.read_bytes()
        assert before.stat().st_mtime_ns == after.stat().st_mtime_ns or before.suffix == ".csv"
    assert later.record["counts"]["scenes_read"] == 0


def test_a_file_holds_its_hours_with_their_bounds_and_passes_the_cf_checker(started, tmp_path):
    hours = started[1].hours(DAYS[0])
    edges = pd.date_range(DAYS[0], periods=25, freq="h")
    assert (hours.time_bnds.values == np.column_stack([edges[:-1], edges[1:]])).all()
    assert hours.ghi.dims == ("time", "lat", "lon")
    assert (hours.time_coverage_resolution, hours.simulated) == ("PT1H", "true")
    CheckSuite.load_all_available_checkers()
    path, report = started[1].output / FIRST, tmp_path / "report.txt"
    result = ComplianceChecker.run_checker(
        str(path), ["cf:1.8"], 0, "strict", output_filename=str(report)
    )
    assert result == (True, False), report.read_text()


def test_the_command_the_function_and_the_table_give_the_cells_hours(started, heliomap):
    service = started[1]
    site = pd.read_csv(service.folder / "sites.csv", dtype={"station_id": str}).iloc[0]
    hours = point(service.settings, site.lat, site.lon, hourly=True)
    assert (str(hours.index.tz), hours.index.freqstr, len(hours)) == ("UTC", "h", 24 * len(DAYS))
    cell = service.hours(DAYS[1]).sel(lat=site.lat, lon=site.lon, method="nearest")
    assert (hours.loc[DAYS[1]].to_numpy() == cell[["ghi", "dni", "dhi"]].to_dataarray().T).all()
    result = heliomap("point", service.settings, site.lat, site.lon, "--hourly")
    assert result.out.startswith("time,ghi,dni,dhi,quality\n2024-03-25T00:00Z,0,0,0,0\n")
    assert "simulated" in result.err
    printed, table = pd.read_csv(io.StringIO(result.out)), service.table()
    rows = table.loc[table["station_id"] == site.station_id, printed.columns]
    assert printed.to_numpy().tolist() == rows.to_numpy().tolist()
    days = point(service.settings, site.lat, site.lon, start=DAYS[1])
    sums = hours["ghi"].resample("D").sum()[days.index] * 0.0036
    np.testing.assert_allclose(sums, days["ghi_mj_m2"], atol=0.003)


@pytest.mark.parametrize(
    ("run", "place", "options", "message"),
    [
        (0, PLACE, {}, "hourly = true"),
        (1, PLACE[::-1], {}, "outside the map"),
        (1, (91, 0), {}, "within ±90"),
        (1, PLACE, {"start": "2025"}, "Widen"),
    ],
)
def test_what_point_cannot_give_is_refused(started, run, place, options, message):
    with pytest.raises(InputError, match=message):
        point(started[run].settings, *place, hourly=True, **options)


def test_the_manuals_plant_sees_the_sun_of_the_hours_middle(started, monkeypatch):
    monkeypatch.chdir(started[1].folder)
    [example] = re.findall(r"```py(?:thon)?\n(.*?)```", (ROOT / "docs/hourly.md").read_text(), re.S)
    exec(example, names := {})
    hours, results = names["hours"], names["chain"].results
    cosine = np.cos(np.radians(results.solar_position["apparent_zenith"]))
    misfit = (hours["dhi"] + hours["dni"] * cosine - hours["ghi"])[cosine > 0.15]
    assert misfit.abs().max() < 10  # The cell is wide. Half an hour would make it 70.
    assert 0.7 < results.ac.sum() / hours["ghi"].sum() < 1.3


def test_a_night_rewrites_only_what_changed_and_equals_a_fresh_run(service):
    before = service.stamps()
    service.archive("20240402T10")
    service.run()
    changed = [name[-13:-3] for name, time in service.stamps().items() if time != before[name]]
    assert changed
    assert min(changed) >= "2024-04"
    service.restore("")
    service.run()
    assert_equals_fresh_run(service)


def test_hours_that_change_under_the_same_days_are_on_record(service, monkeypatch):
    monkeypatch.setattr(stage, "VERSION", "later")
    monkeypatch.setattr(maps, "is_too_bright", lambda *_: np.True_)
    service.put("output", "language", '"tr"').run()
    assert service.revisions().iloc[:, 2:7].values.tolist() == [["2024-03", "hours", 7, 0, 0]]
    service.assert_adds_up()


def test_a_long_gap_is_bridged_and_flagged(service, heliomap):
    service.archive("20240402T08")
    service.archive("20240402T10")
    service.run(force=True)
    assert service.revisions().empty
    cell = service.hours(DAYS[-1]).sel(lat=PLACE[0], lon=PLACE[1], method="nearest")
    assert cell.quality[5:13].values.tolist() == [0, 0, 1, 1, 1, 1, 0, 0]
    assert (cell.ghi[7:11] > 20).all()
    assert "gap in the scenes" in heliomap("point", service.settings, *PLACE, "--hourly").err


def test_an_archived_days_hours_follow_a_new_calibration_and_a_new_grid(service):
    before = service.hours(DAYS[2]).ghi
    service.archive("202403")
    for path in service.output.glob("work/signal/2024-03*"):
        path.unlink()
    service.scale_radiation(0.9)
    service.run()
    ratio = (service.hours(DAYS[2]).ghi / before).where(before > 150)
    assert 0.85 < ratio.mean() < 0.95
    assert (ratio.max("time") - ratio.min("time")).max() < 0.02
    service.assert_adds_up()
    service.put("region", "resolution", 2.0).run()
    assert service.hours(DAYS[2]).ghi.shape != before.shape
    service.assert_adds_up()
    kept = service.stamps()
    service.lose_work()
    service.run()
    assert service.stamps().items() >= {stamp for stamp in kept.items() if "-03-" in stamp[0]}
    assert not service.findings("hourly.missing")


def test_days_that_cannot_be_filled_in_are_named_and_final_hours_stay(plain):
    plain.archive("2024032[56]")
    plain.put("output", "final_until", '"2024-03"').run()
    for path in plain.output.glob("work/signal/2024-03-2[57]*"):
        path.unlink()
    march = plain.files("2024-03")
    plain.put("output", "hourly", "true").run()
    assert plain.days_with_hours() == DAYS[1:]
    [warning] = plain.findings("hourly.missing")
    assert warning["text"].startswith(DAYS[0])
    assert "To get them, put the scenes in the archive." in warning["text"]
    assert plain.files("2024-03").items() >= march.items()
    march, rows = plain.files("2024-03"), plain.table().query("time < '2024-04'")
    plain.scale_radiation(0.9)
    plain.put("output", "institution", '"Another"').run(force=True)
    assert plain.files("2024-03") == march
    assert plain.table().query("time < '2024-04'").equals(rows)
    plain.assert_adds_up()


def test_switched_off_hours_are_forgotten_with_their_days_and_stale_ones_told(service, heliomap):
    service.put("output", "hourly", None).archive(DAYS[0].replace("-", ""))
    assert heliomap("forget", service.settings, DAYS[0], "--yes").status == 0
    assert service.days_with_hours() == DAYS[1:]
    assert service.table()["time"].min().startswith(DAYS[1])
    assert service.findings("hourly.stale")
    assert FIRST not in heliomap("check", service.settings, "--verify").out


def test_damage_is_found_and_mended_only_from_the_scenes(service, heliomap):
    before = service.hours(DAYS[0])
    service.rot(FIRST)
    result = heliomap("check", service.settings, "--verify")
    assert result.status == 2
    assert FIRST in result.out + result.err
    service.run()
    assert service.findings("file.restored", "note")
    xr.testing.assert_equal(service.hours(DAYS[0]), before)
    service.archive("202403")
    service.lose_work()
    service.rot(FIRST)
    rotten, rows = (service.output / FIRST).read_bytes(), len(service.table())
    service.run()
    damaged = [finding["file"] for finding in service.findings("file.damaged")]
    assert damaged == [str(service.output / FIRST)]
    assert ((service.output / FIRST).read_bytes(), len(service.table())) == (rotten, rows)


def test_a_run_that_dies_among_the_hours_is_finished_by_the_next(service, monkeypatch):
    draft = maps.HourlyWriter.draft

    def dying(writer, job, day, **options):
        if day.day == 28:
            raise KeyboardInterrupt
        return draft(writer, job, day, **options)

    service.scale_radiation(0.9)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(maps.HourlyWriter, "draft", dying)
        service.run()
    service.archive("202403")
    for path in service.output.glob("work/signal/2024-03*"):
        path.unlink()
    service.run()
    assert service.days_with_hours() == DAYS
    assert not service.findings("file.damaged")
    service.assert_adds_up()


def test_no_decayed_file_is_rescaled(service):
    service.archive("202403")
    for path in service.output.glob("work/signal/2024-03*"):
        path.unlink()
    paths = [service.output / f"hourly/irradiance_{day}.nc" for day in DAYS[:2]]
    service.run()  # The manifest takes in the times of the copied files.
    for path in paths:
        status = path.stat()
        service.rot(path)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    decayed = [path.read_bytes() for path in paths]
    service.scale_radiation(0.9)
    service.run()
    assert [path.read_bytes() for path in paths] == decayed
    assert [finding["file"] for finding in service.findings("file.damaged")] == [*map(str, paths)]
