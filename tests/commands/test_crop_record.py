"""`crop` on a running service goes on with the same record."""

import re
import shutil
from datetime import datetime, timedelta

import pytest

from heliomap.commands.crop.command import crop_scenes
from heliomap.config.settings import load_settings
from heliomap.workflow.runner import run
from tests.commands.test_crop import crop, geotiff
from tests.workflow.record.service import APRIL, MARCH, Service, without_pictures


def publish(output):
    (output / "daily").mkdir(parents=True)
    (output / "daily" / "irradiation_2024-03.nc").touch()


def output_and_warnings(folder):
    summary = crop(folder)
    return load_settings(summary.settings).output.directory, summary.warnings


@pytest.mark.parametrize("final", [None, f'"{MARCH}"'])
def test_a_service_goes_on_from_the_crops_and_from_either_settings(tmp_path, monkeypatch, final):
    without_pictures(monkeypatch)
    service = Service.started(tmp_path / "service")
    # This pattern also fits the name of a crop, which is in UTC.
    service.put("scenes", "time_pattern", '"%Y%m%dT%H%M"').put("scenes", "utc_offset_hours", 1)
    for path in service.scenes():
        time = datetime.strptime(re.sub(r"\D", "", path.stem)[:12], "%Y%m%d%H%M")
        path.rename(path.with_name(f"simulated_{time + timedelta(hours=1):%Y%m%dT%H%M}.tif"))
    service.run()
    service.archive("2024031")
    service.archive("20240320T0")
    service.put("output", "final_until", final).run()
    warnings = run(service.settings).warnings
    march, april = service.files(MARCH), service.ghi(APRIL)

    summary = crop_scenes(service.settings, tmp_path / "archive")
    assert summary.warnings == ()
    for number, settings in enumerate([summary.settings, service.settings, summary.settings]):
        if number == 2:
            service.archive("202403")
        assert run(settings).warnings == warnings
        assert settings == service.settings or not service.findings("map.final", "note")
        assert not any("came late" in row["text"] for row in service.record["findings"])
        assert service.files(MARCH) == march
        assert service.ghi(APRIL).equals(april)
    assert service.revisions().empty
    assert not (tmp_path / "archive" / "output").exists()


@pytest.mark.parametrize("first", ["output", "out/output"])
def test_the_folder_that_is_published_first_is_the_record(tmp_path, first):
    geotiff(tmp_path)
    assert output_and_warnings(tmp_path) == (tmp_path / "out/output", ())
    publish(tmp_path / first)
    assert output_and_warnings(tmp_path) == (tmp_path / first, ())

    (second,) = {"output", "out/output"} - {first}
    publish(tmp_path / second)
    output, (warning,) = output_and_warnings(tmp_path)
    assert output == tmp_path / first
    assert "two records" in warning
    (tmp_path / first).rename(tmp_path / "set aside")
    assert output_and_warnings(tmp_path) == (tmp_path / second, ())


def test_a_record_that_is_not_mounted_is_not_begun_anew(tmp_path):
    geotiff(tmp_path)
    publish(tmp_path / "output")
    crop(tmp_path)
    shutil.rmtree(tmp_path / "output")
    assert output_and_warnings(tmp_path) == (tmp_path / "output", ())


def test_edited_settings_are_told_where_the_record_is(tmp_path):
    geotiff(tmp_path)
    path = crop(tmp_path).settings
    path.write_text(path.read_text() + "# Ours.\n")
    publish(tmp_path / "output")
    (warning,) = crop(tmp_path).warnings
    assert f"output.directory = '{tmp_path / 'output'}'" in warning
    path.write_text(path.read_text().replace('"output"', '"../output"'))
    assert output_and_warnings(tmp_path) == (tmp_path / "output", ())
