"""What `check --verify` advises for the series and the hours brings them back."""

import shutil

import pytest

from tests.workflow.record.service import MARCH, Service, without_pictures
from tests.workflow.record.test_final import damaged, finalise, verify
from tests.workflow.record.test_series import SERIES, of_series  # noqa: F401

TABLE, HOURS = "stations/hourly.csv", "hourly/irradiance_2024-03-27.nc"


@pytest.fixture(scope="module", params=["running", "of_series"])
def with_hours(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hours") / "service"
    service = Service(request.getfixturevalue(request.param).copy(folder).folder)
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        service.put("output", "hourly", "true").run(start="2024-03-27", end="2024-03-27")
    return service


@pytest.mark.parametrize("final", [False, True])
def test_the_remedies_for_series_and_hours_work(with_hours, tmp_path, monkeypatch, final):
    without_pictures(monkeypatch)
    service = finalise(Service(with_hours.copy(tmp_path / "copy").folder), MARCH if final else None)
    is_series = (service.output / SERIES).exists()
    names = sorted([SERIES if is_series else HOURS, TABLE])
    for name in names:
        service.rot(name)
    errors = verify(service)
    assert sorted(errors) == names
    for name in names:
        (service.output / name).unlink()
        needs_backup = final and (is_series or name == HOURS)
        assert ("move it away and run" in errors[name]) != needs_backup
        if needs_backup:
            shutil.copy(with_hours.output / name, service.output / name)
    force = "--force" in errors[TABLE]
    assert force == (final and not is_series)
    if is_series and not final:
        # The series need a run of all days, and only one day is to have hours.
        service.put("output", "hourly", "false").run()
        service.put("output", "hourly", "true")
    service.run(start="2024-03-27", end="2024-03-27", force=force)
    assert (verify(service), damaged(service)) == ({}, [])
    for name in {SERIES, TABLE}.intersection(names):
        assert service.files(name) == with_hours.files(name)
