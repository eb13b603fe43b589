"""A file that could not be read when it was published never passes for intact."""

import pytest

from heliomap.store import manifest
from heliomap.store.work_store import WorkStore


@pytest.mark.parametrize("fault", ["unreadable", "absent"])
def test_a_file_without_a_checksum_is_damaged_once_it_is_gone(tmp_path, monkeypatch, fault):
    published = manifest.Manifest(WorkStore(tmp_path))
    faulty, intact = tmp_path / "faulty.csv", tmp_path / "intact.csv"
    intact.write_text("values")
    with monkeypatch.context() as patch:
        if fault == "unreadable":
            faulty.write_text("values")
            checksum = manifest.file_checksum
            patch.setattr(
                manifest, "file_checksum", lambda path: None if path == faulty else checksum(path)
            )
        published.mark_published("tables", "key", [faulty, intact])
    faulty.unlink(missing_ok=True)
    assert published.intact_entry("tables") is None
    assert published.damaged_files("tables", [faulty, intact], deep=True) == {faulty}
