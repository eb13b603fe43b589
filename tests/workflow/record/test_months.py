"""Final months, revisions, new grids, damage and accepted warnings."""

import os
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from heliomap.store import revisions
from heliomap.workflow import maps, month_plan, runner, summaries
from tests.workflow.record.service import APRIL, MARCH

DAILY, MONTHLY = f"daily/irradiation_{MARCH}.nc", f"monthly/irradiation_{MARCH}.nc"
DAY, PICTURE = "maps/daily/irradiation_2024-03-20.tif", f"maps/irradiation_{MARCH}.png"


def freeze(service):
    service.archive("202403")
    service.lose_work()


def test_a_final_month_keeps_its_bytes_until_it_is_reopened(service, heliomap, monkeypatch):
    before = service.files(MARCH)
    service.put("output", "final_until", f'"{MARCH}"').put("output", "title", '"New"')
    service.scale_radiation(0.9)
    service.rewrite(service.scenes("20240320")[2].stem[10:], lambda counts: counts + 5)
    for module in (runner, month_plan, maps, summaries):
        monkeypatch.setattr(module, "VERSION", "99.0")
    service.run(force=True)
    notes = " ".join(finding["text"] for finding in service.findings("map.final", "note"))
    assert "the new scenes of 2024-03-20" in notes
    assert "the changed station data" in notes
    service.lose_work()
    service.run()
    refused = heliomap("forget", service.settings, "2024-03-20", "--yes")
    assert (refused.status, "output.final_until" in refused.err) == (2, True)
    assert service.files(MARCH) == before
    assert service.revisions().empty
    assert "2024-03-20" in (service.output / "stations/estimates.csv").read_text()

    service.put("output", "final_until", '"2024-02"').run()
    assert service.files(MARCH)[DAILY] != before[DAILY]
    assert service.revisions()["reason"].tolist() == ["upgrade; scenes; station data"]


def test_a_final_year_keeps_its_own_files_and_an_unfinished_month_is_doubted(service):
    before = service.files("2024")
    service.put("output", "final_until", 2024).put("output", "title", '"New"').run(force=True)
    assert service.files("2024") == before
    assert [finding["period"] for finding in service.findings("map.final")] == [APRIL]


def test_a_revision_says_why_and_by_how_much_even_through_a_failure(service, monkeypatch):
    before, record = service.ghi(MARCH), revisions.Revision.record

    def die_after(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    service.scale_radiation(0.9)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(revisions.Revision, "record", die_after)
        service.run()
    service.run()
    change, [row] = service.ghi(MARCH) - before, service.revisions().itertuples()
    assert ",".join(service.revisions()) == revisions.HEADER
    assert (row.period, row.reason, row.days_changed) == (MARCH, "station data", 15)
    assert row.mean_change_mj_m2 == pytest.approx(float(change.mean()), abs=1e-3)
    assert row.max_change_mj_m2 == pytest.approx(float(abs(change).max()), abs=1e-3)


def test_months_whose_station_data_is_put_away_keep_their_calibration(service):
    service.put("method", "estimator", '"best"').run()
    before, table = service.ghi(MARCH), pd.read_csv(service.folder / "daily.csv")
    table[table["date"] >= APRIL].to_csv(service.folder / "daily.csv", index=False)
    service.run()
    xr.testing.assert_equal(service.ghi(MARCH), before)
    kept = [finding["period"] for finding in service.findings("calibration.less_data")]
    assert kept == [MARCH, APRIL]  # April had borrowed from March.
    service.put("method", "estimator", '"clear-sky"').run()
    assert service.daily(MARCH).method == "satellite-clear-sky"


@pytest.mark.parametrize("resolution", [0.5, 3.0])
def test_a_year_on_a_new_grid_rests_on_all_its_days(service, resolution):
    def year():
        return xr.load_dataset(service.output / "annual/irradiation_2024.nc")

    before, march = year(), service.files(DAILY)
    service.put("output", "final_until", f'"{MARCH}"').put("region", "resolution", resolution).run()
    assert float(year().lat.diff("lat")[0]) == resolution
    assert (year().day_count.max(), service.files(DAILY)) == (before.day_count.max(), march)
    assert float(year().ghi.mean()) == pytest.approx(float(before.ghi.mean()), rel=0.04)


def test_a_frozen_month_keeps_its_warning_and_its_rows_without_the_work_store(service, heliomap):
    def rows():
        table = pd.read_csv(service.output / "stations/estimates.csv")
        return table[table["date"].str.startswith(MARCH) & (table["model"] == "satellite-linear")]

    before = rows()
    freeze(service)
    service.run()
    assert [finding["period"] for finding in service.findings("scene.frozen")] == [MARCH, APRIL]
    np.testing.assert_allclose(rows()["estimated"], before["estimated"])
    codes = sorted({finding["code"] for finding in service.record["findings"]} - {"scene.frozen"})
    for entry, status in ((f"scene.frozen:{APRIL}", 3), ("scene.frozen:2024", 0)):
        service.put("output", "accept_warnings", [entry, *codes])
        assert heliomap("run", service.settings, "--strict").status == status
    assert service.findings("scene.frozen", "note")


@pytest.mark.parametrize("final", [False, True])
def test_what_follows_from_a_whole_original_is_made_again(service, running, final):
    freeze(service)
    service.put("output", "final_until", f'"{MARCH}"' if final else None)
    for name in (DAY, PICTURE):
        service.rot(name)
    service.run()
    assert service.files(MARCH) == running.files(MARCH)
    service.rot(MONTHLY)
    service.run()
    now, before = (xr.load_dataset(project.output / MONTHLY).ghi for project in (service, running))
    xr.testing.assert_equal(now, before)
    assert not service.findings("file.damaged")


@pytest.mark.parametrize("checksums", [True, False])
def test_a_damaged_original_is_named_and_nothing_is_made_from_it(service, running, checksums):
    freeze(service)
    service.run()
    if not checksums:
        shutil.rmtree(service.output / "ledger")
        (service.output / DAILY).write_bytes(running.files(DAILY)[DAILY][:-2000])
    service.rot(DAILY)
    (service.output / MONTHLY).unlink()
    before = service.files(MARCH) | service.files("annual")
    service.run()
    damaged = [finding["file"] for finding in service.findings("file.damaged")]
    assert damaged == [str(service.output / DAILY)]
    assert service.files(MARCH) | service.files("annual") == before
    shutil.copy(running.output / DAILY, service.output / DAILY)
    service.run()
    assert service.published() == running.published()
    # Without the ledger, nothing shows that this release gives the means that were published.
    in_doubt = [finding["file"] for finding in service.findings("file.damaged")]
    assert in_doubt == ([] if checksums else [str(service.output / MONTHLY)])


def test_verify_finds_what_rots_under_its_old_size_and_time(service, heliomap):
    service.lose_work()
    done = heliomap("check", service.settings, "--verify")
    assert done.status == 0
    assert ", 0 without one" in done.out
    for name in (DAY, "stations/estimates.csv"):
        status = (service.output / name).stat()
        service.rot(name)
        os.utime(service.output / name, ns=(status.st_atime_ns, status.st_mtime_ns))
    (service.output / MONTHLY).unlink()
    done = heliomap("check", service.settings, "--verify")
    named = [line.split()[1] for line in done.err.splitlines() if line.startswith("error")]
    assert done.status == 2
    assert named == [str(service.output / n) for n in (DAY, MONTHLY, "stations/estimates.csv")]
    for path in named:
        (service.output / path).unlink(missing_ok=True)
    service.run()
    assert heliomap("check", service.settings, "--verify").status == 0


def test_narrower_bounds_cut_archived_days_only_when_forced_and_on_record(service):
    before = service.files(DAILY)
    service.archive("202403")
    service.put("region", "bounds", [25.5, 35.7, 36.0, 42.2]).put("region", "resolution", 1.5).run()
    assert (service.files(DAILY), len(service.findings("map.other_grid"))) == (before, 1)
    service.run(force=True)
    assert service.revisions()[["period", "days_changed"]].values.tolist() == [[MARCH, 15]]


def test_a_damaged_daily_file_is_named_though_its_geotiffs_were_not_backed_up(service, heliomap):
    freeze(service)
    shutil.rmtree(service.output / "maps")
    (service.output / DAILY).write_bytes(b"damaged")
    service.run()
    damaged = [finding["file"] for finding in service.findings("file.damaged")]
    assert damaged == [str(service.output / DAILY)]
    assert (service.output / DAILY).read_bytes() == b"damaged"
    assert heliomap("forget", service.settings, MARCH, "--yes").status == 0
    assert (service.files(MARCH), list(service.revisions()["reason"])) == ({}, ["days dropped"])


def test_the_record_itself_is_guarded(service, heliomap):
    freeze(service)
    files = service.output / "ledger/samples/2024-03.npz", service.output / "revisions.csv"
    files[0].write_bytes(b"damaged")
    files[1].unlink()
    service.run()
    assert [finding["file"] for finding in service.findings("file.damaged")] == list(
        map(str, files)
    )
    assert heliomap("check", service.settings, "--verify").err.count("error: ") == 2
    files[0].unlink()
    service.run(force=True)
    assert not service.findings("file.damaged")


def test_a_daily_file_changed_by_hand_is_taken_only_when_forced_and_on_record(service, running):
    freeze(service)
    with h5py.File(service.output / DAILY, "r+") as file:
        file["ghi"][...] = np.where(file["ghi"][...] < 99, file["ghi"][...] / 2, file["ghi"][...])
    service.run(force=True)
    now, before = (xr.load_dataset(project.output / MONTHLY).ghi for project in (service, running))
    np.testing.assert_allclose(now, before / 2, atol=0.01)
    assert list(service.revisions()["reason"]) == ["daily file changed by hand"]


def test_a_month_that_freezes_while_provisional_still_ends(service):
    service.archive("2024")
    shutil.rmtree(service.output)
    service.restore("2024032")
    service.run()
    before = service.ghi(MARCH)
    freeze(service)
    service.restore("202404")
    service.run()
    assert service.daily(MARCH).provisional == "false"
    xr.testing.assert_equal(service.ghi(MARCH).sel(time=before.time), before)


def test_the_model_in_use_is_that_of_the_maps(service, heliomap):
    assert "satellite-linear, chosen by" in heliomap("run", service.settings).out
    service.archive("")
    service.lose_work()
    service.put("method", "estimator", '"weighted"')
    for _ in ("the maps are frozen", "nothing is new"):
        said = heliomap("run", service.settings).out
        assert "satellite-linear in the latest month, although method.estimator is weighted" in said


def test_a_changed_elevation_file_is_the_reason_of_its_revision(service):
    def write_elevation(metres):
        transform = rasterio.Affine(1, 0, 20, 0, -1, 50)
        path = service.folder / "altitude.tif"
        with rasterio.open(path, "w", "GTiff", 30, 20, 1, "EPSG:4326", transform, "int16") as file:
            file.write(np.full((1, 20, 30), metres, np.int16))

    write_elevation(100)
    service.put("method", "estimator", '"clear-sky"').put("region", "elevation", '"altitude.tif"')
    service.run()
    write_elevation(2500)
    service.run()
    assert service.revisions()["reason"].iloc[-1] == "elevation"
