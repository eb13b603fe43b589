import pytest

from tests.workflow.project import Project


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """One uninterrupted run from scratch. Tests only read it."""
    project = Project.simulated(tmp_path_factory.mktemp("reference"))
    project.run()
    return project


@pytest.fixture
def finished(reference, tmp_path):
    """A copy of the reference project with its output, which a test may change."""
    return reference.copy(tmp_path / "project")


@pytest.fixture
def unstarted(reference, tmp_path):
    """A copy of the reference project without its output."""
    return reference.copy(tmp_path / "project", with_output=False)
