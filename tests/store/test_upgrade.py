"""A folder of release 1.1 comes to the present format, also if the upgrade is killed."""

import json

import pytest
import xarray as xr

from heliomap.store import work_store
from tests.test_stored_formats import unpacked
from tests.workflow.record.service import without_pictures


def formats(project):
    markers = (project.output / folder / "format.json" for folder in ("work", "ledger"))
    return [json.loads(marker.read_text())["format_version"] for marker in markers]


def test_format_2_becomes_format_3_through_a_kill(tmp_path, monkeypatch, heliomap):
    def final_files():
        names = (name for name in old.published() if "2024-03" in name and name.endswith(".nc"))
        return {name: (old.output / name).read_bytes() for name in (*names, "revisions.csv")}

    def write_and_die(path, text):
        write_text(path, text)
        raise KeyboardInterrupt

    without_pictures(monkeypatch)
    old, write_text = unpacked("format-2.tar.xz", tmp_path), work_store.write_text
    march, april = final_files(), old.daily("2024-04").ghi
    assert formats(old) == [2, 2]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(work_store, "write_text", write_and_die)
        old.run()
    assert formats(old) == [3, 2]
    assert old.run()["counts"]["days_archived"] == 11
    assert formats(old) == [3, 3]
    assert final_files() == march
    xr.testing.assert_allclose(old.daily("2024-04").ghi, april, atol=0.01)
    assert heliomap("check", old.settings, "--verify").status == 0
