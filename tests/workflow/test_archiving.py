"""Old scenes leave, the store shrinks or is lost, and the maps stay."""

import shutil

import numpy as np
import pytest
import xarray as xr

from tests.workflow.project import assert_equals_fresh_run, assert_same_results


def mentions(record, words):
    return any(words in message for message in record["warnings"] + record["notes"])


@pytest.mark.parametrize("prefix", ["2024031", "202403", "20240314T0", ""])
def test_archived_scenes_change_nothing(finished, reference, prefix):
    finished.remove_scenes(prefix)
    record = finished.run()
    assert mentions(record, "their maps are kept")
    assert record["counts"]["scenes_read"] == 0
    assert_same_results(finished, reference)


def test_archived_days_still_follow_new_station_data(finished, reference):
    finished.remove_scenes("202403")
    finished.scale_radiation(0.9)
    finished.run()
    expected = 0.9 * reference.daily("2024-03").ghi
    np.testing.assert_allclose(finished.daily("2024-03").ghi, expected, atol=0.01)


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize("prefixes", [["2024031", "2024032", "20240330T0"], ["202403"], [""]])
def test_maps_outlive_both_their_scenes_and_the_store(finished, reference, prefixes, force):
    for prefix in prefixes:
        finished.remove_scenes(prefix)
    shutil.rmtree(finished.output / "work")
    assert mentions(finished.run(force=force), "kept")
    # The days that still have scenes are not made again from the albedos of fewer days.
    for month in ("2024-03", "2024-04"):
        xr.testing.assert_identical(finished.daily(month), reference.daily(month))
    assert finished.published() == reference.published()


def test_scenes_that_come_back_thaw_their_month(finished):
    moved_to = {path: finished.folder / path.name for path in finished.scenes("2024031")}
    for path, new_path in moved_to.items():
        path.rename(new_path)
    shutil.rmtree(finished.output / "work")
    finished.scale_radiation(0.9)
    assert mentions(finished.run(), "Restore those scenes")
    for path, new_path in moved_to.items():
        new_path.rename(path)
    finished.run()
    assert_equals_fresh_run(finished)


def test_putting_an_old_day_back_does_not_let_force_drop_archived_ones(finished, reference):
    oldest = {path: path.read_bytes() for path in finished.scenes("20240314")}
    finished.remove_scenes("2024031")
    finished.run()
    for path, content in oldest.items():
        path.write_bytes(content)
    finished.run(force=True)
    assert_same_results(finished, reference)


def test_an_archived_month_loses_no_file_for_the_loss_of_another(finished, reference):
    finished.remove_scenes("202403")
    shutil.rmtree(finished.output / "work")
    (finished.output / "monthly/irradiation_2024-03.nc").unlink()
    (finished.output / "maps/daily/irradiation_2024-03-20.tif").unlink()
    finished.run()
    assert finished.published() == reference.published()
    old, new = (
        xr.load_dataset(project.output / "monthly/irradiation_2024-03.nc")
        for project in (reference, finished)
    )
    xr.testing.assert_equal(new.ghi, old.ghi)
    assert new.coefficient_ghi_a == old.coefficient_ghi_a

    (finished.output / "daily/irradiation_2024-03.nc").write_bytes(b"damaged")
    finished.run()
    assert finished.published() == reference.published()


def test_a_day_removed_from_the_middle_is_kept_until_forced(finished, reference):
    finished.remove_scenes("20240325")
    assert any("--force" in warning for warning in finished.run()["warnings"])
    assert_same_results(finished, reference)
    finished.run(force=True)
    assert finished.daily("2024-03").ghi.sel(time="2024-03-25").isnull().all()
    assert_equals_fresh_run(finished)


def test_a_new_grid_does_not_blank_days_that_cannot_be_redone(finished, reference):
    record = finished.set("region", "resolution = 1.0").run(start="2024-03-20", end="2024-03-21")
    assert mentions(record, "stays on another grid")
    xr.testing.assert_equal(finished.daily("2024-03"), reference.daily("2024-03"))


def store_bytes(project):
    return sum(
        path.stat().st_size for path in (project.output / "work").rglob("*") if path.is_file()
    )


def test_the_store_keeps_its_limit_and_the_result(unstarted, reference):
    limit = store_bytes(reference) - 400_000
    unstarted.set("compute", f"store_limit_gb = {limit / 1e9}").run()
    assert store_bytes(unstarted) <= limit + 10_000
    assert_same_results(unstarted, reference)


def test_with_no_room_at_all_scenes_are_read_again_when_needed(finished):
    finished.set("compute", "store_limit_gb = 0").run()
    assert not list((finished.output / "work").rglob("*.u16"))
    finished.scale_radiation(0.9)
    assert finished.run()["counts"]["scenes_read"] > 0
    assert_equals_fresh_run(finished)


def test_with_neither_scenes_nor_planes_new_station_data_leaves_the_maps(finished, reference):
    finished.set("compute", "store_limit_gb = 0").run()
    finished.remove_scenes("202403")
    finished.scale_radiation(0.9)
    assert mentions(finished.run(), "do not follow")
    xr.testing.assert_equal(finished.daily("2024-03"), reference.daily("2024-03"))
