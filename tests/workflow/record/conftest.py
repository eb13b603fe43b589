import pytest

from tests.workflow.record.service import Service, without_pictures


@pytest.fixture(scope="session")
def running(tmp_path_factory):
    """A service with a finished March and April in progress. Tests only read it."""
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        service = Service.started(tmp_path_factory.mktemp("service"))
        service.run()
    return service


@pytest.fixture
def service(running, tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    return Service(running.copy(tmp_path / "service").folder)
