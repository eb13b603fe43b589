"""Scenes that come late, change satellite, carry a wrong date, or are taken out."""

import shutil

import numpy as np
import pytest
import xarray as xr

from heliomap.errors import InputError
from tests.workflow.project import assert_equals_fresh_run
from tests.workflow.record.service import APRIL, MARCH


@pytest.mark.parametrize("store", ["kept", "evicted", "lost"])
def test_a_scene_sent_again_leaves_its_archived_day(service, store):
    before = service.ghi(MARCH)
    service.archive("2024031")
    service.put("compute", "store_limit_gb", 0 if store == "evicted" else None).run()
    late = shutil.copy(
        service.folder / "shelf/simulated_20240318T1000Z.tif", service.folder / "scenes"
    )
    if store == "lost":
        service.lose_work()
    service.run(force=store != "kept")
    xr.testing.assert_equal(service.ghi(MARCH), before)
    [finding] = service.findings("scene.late", "warning" if store == "evicted" else "note")
    assert finding["file"] == late
    assert service.revisions().empty


def test_a_late_scene_is_merged_as_if_it_had_come_in_time(service, running):
    service.archive("20240318T10")
    service.run()
    assert not service.ghi(MARCH).equals(running.ghi(MARCH))
    service.archive("2024031")
    service.run()
    service.restore("20240318T10")
    service.run()
    xr.testing.assert_equal(service.daily(MARCH), running.daily(MARCH))
    first, second = service.revisions().itertuples()
    assert (second.period, second.reason) == (MARCH, "scenes")
    assert second.mean_change_mj_m2 == -first.mean_change_mj_m2


@pytest.mark.parametrize(("harm", "code"), [("deleted", "scene.vanished"), ("cut", "scene.spoilt")])
def test_a_day_that_loses_most_of_its_scenes_stays_until_forced(service, harm, code):
    before = service.ghi("2024-03-25")
    for path in service.scenes("20240325")[1:]:
        path.unlink() if harm == "deleted" else path.write_bytes(b"on tape")
    service.run()
    xr.testing.assert_equal(service.ghi("2024-03-25"), before)
    assert "--force" in service.findings(code)[0]["text"]
    service.run(force=True)
    assert service.ghi("2024-03-25").isnull().all()
    assert not service.findings(code)
    assert_equals_fresh_run(service)


def test_an_undated_gain_leaves_archived_days_until_it_is_dated_or_forced(service):
    service.put("method", "estimator", '"clear-sky"').run()
    before, last, gain = service.ghi(MARCH), service.ghi("2024-04-02"), service.gain
    service.archive("202403[12]")
    service.put("scenes", "gain", 1.2 * gain).run()
    xr.testing.assert_equal(service.ghi(MARCH)[:-2], before[:-2])
    assert not service.ghi("2024-04-02").equals(last)
    [warning] = service.findings("scene.settings_changed")
    assert all(words in warning["text"] for words in ("scenes.gain", "scenes.periods", "--force"))

    service.put("scenes", "gain", gain).add_period(f"start = 2024-04-01\ngain = {1.2 * gain}")
    service.run()
    xr.testing.assert_equal(service.ghi(MARCH), before)
    assert not service.findings("scene.settings_changed")

    service.settings.write_text(service.settings.read_text().partition("[[scenes.periods]]")[0])
    service.put("scenes", "gain", 1.2 * gain).run(force=True)
    assert not service.ghi("2024-03-18").equals(before.sel(time="2024-03-18"))
    service.run()
    assert not service.findings("scene.settings_changed")


def test_a_period_changes_folder_naming_and_gain_in_mid_month(service, running, heliomap):
    (new := service.folder / "new").mkdir()
    for prefix in ("2024032[5-9]", "2024033", "202404"):
        service.rewrite(prefix, lambda counts: np.where(counts > 0, 2 * counts, 0))
        for path in service.scenes(prefix):
            stamp = path.stem.partition("_")[2]
            path.rename(new / f"{stamp[6:8]}.{stamp[4:6]}.{stamp[:4]}-{stamp[9:13]}.tif")
    service.add_period(
        f'start = 2024-03-25\nfiles = "new"\ntime_pattern = "%d.%m.%Y-%H%M"\n'
        f"gain = {service.gain / 2}\nspace_count = 102"
    )
    assert heliomap("check", service.settings).status == 0
    assert service.run()["warnings"] == running.record["warnings"]
    for month in (MARCH, APRIL):
        np.testing.assert_allclose(service.ghi(month), running.ghi(month), atol=0.01)


def test_a_new_quantity_blocks_the_service_only_until_it_is_dated(service):
    before, text = service.ghi(MARCH), service.settings.read_text()
    service.put("scenes", "quantity", '"normalized_reflectance"')
    with pytest.raises(InputError, match=r"scenes\.periods"):
        service.run()
    service.settings.write_text(text)
    service.rewrite("202404", lambda counts: np.clip(counts - 51, 0, None))
    service.add_period(f'start = 2024-04-01\nquantity = "reflectance"\ngain = {service.gain}')
    service.run()
    xr.testing.assert_equal(service.ghi(MARCH), before)
    assert service.ghi(APRIL).notnull().mean() > 0.5


@pytest.mark.parametrize("year", [2014, 2023, 2034])
def test_a_stray_scene_gets_one_warning_and_no_file(service, running, year):
    scene = service.scenes("20240320")[2]
    stray = shutil.copy(scene, scene.with_name(scene.name.replace("2024", str(year))))
    record = service.run()
    [new] = set(record["warnings"]) - set(running.record["warnings"])
    assert new.startswith(f"{stray}: ")
    assert (service.published(), record["provisional_month"]) == (running.published(), APRIL)
    assert record["newest_scene"] == running.record["newest_scene"]


def test_a_corrected_time_pattern_takes_the_false_months_away(service):
    service.archive("202403")
    for path in service.scenes():
        path.rename(path.with_name(f"{path.name[16:18]}042024{path.name[18:]}"))
    shutil.rmtree(service.output)
    service.put("method", "estimator", '"clear-sky"')
    service.put("scenes", "time_pattern", '"%m%d%YT%H%M"').run()
    assert "daily/irradiation_2024-01.nc" in service.published()
    service.put("scenes", "time_pattern", '"%d%m%YT%H%M"').run()
    assert_equals_fresh_run(service)


@pytest.mark.parametrize("frozen", [False, True])
def test_forget_takes_days_out_of_everything(service, heliomap, frozen):
    before = service.files("")
    printed = heliomap("forget", service.settings, "2024-03-20", "2024-03-21").out
    assert "would remove 2 days" in printed
    assert "would come back" in printed
    assert service.files("") == before
    service.archive("202403" if frozen else "2024032[01]")
    if frozen:
        service.lose_work()
    done = heliomap("forget", service.settings, "2024-03-20", "2024-03-21", "--yes")
    assert (done.status, "come back" in done.out) == (0, False)
    service.run()
    assert service.ghi(MARCH).notnull().any(["lat", "lon"]).sum() == 13
    assert not service.files("2024-03-20")
    estimates = (service.output / "stations/estimates.csv").read_text()
    assert ("2024-03-20" in estimates, "2024-03-22" in estimates) == (False, True)
    [row] = service.revisions().itertuples()
    assert (row.reason, row.days_changed) == ("days dropped", 2 if frozen else 15)
    if not frozen:
        assert_equals_fresh_run(service)


def test_forgetting_a_whole_year_leaves_no_result(service, heliomap):
    assert heliomap("forget", service.settings, "2024", "--yes").status == 0
    assert service.published() == ["run.json"]
    assert service.revisions()[["period", "days_changed"]].values.tolist() == [[MARCH, 15]]
