"""A small simulated archive with its settings, and ways to compare what runs make of it."""

import json
import shutil
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd
import xarray as xr

from heliomap.simulation.archive import write_archive
from heliomap.simulation.world import Scenario
from heliomap.workflow.runner import run

SPRING = Scenario(date(2024, 3, 14), date(2024, 4, 6), cadence_minutes=180)
_NOT_RESULTS = ("work", "ledger", ".lock", "revisions.csv", "superseded")


@dataclass
class Project:
    """A folder with scenes, stations and settings.toml."""

    folder: Path

    @classmethod
    def simulated(cls, folder, scenario=SPRING):
        write_archive(folder, scenario)
        return cls(folder)

    @property
    def settings(self):
        return self.folder / "settings.toml"

    @property
    def output(self):
        return self.folder / "output"

    @property
    def record(self):
        """The content of run.json."""
        return json.loads((self.output / "run.json").read_text())

    def copy(self, folder, *, with_output=True):
        ignore = None if with_output else shutil.ignore_patterns("output")
        return Project(shutil.copytree(self.folder, folder, ignore=ignore))

    def set(self, section, line):
        """Add a line to a section of the settings."""
        text = self.settings.read_text()
        header = f"[{section}]\n"
        text = text if header in text else f"{text}\n{header}"
        self.settings.write_text(text.replace(header, f"{header}{line}\n"))
        return self

    def run(self, **options):
        run(self.settings, **options)
        return self.record

    def scenes(self, prefix=""):
        return sorted((self.folder / "scenes").glob(f"simulated_{prefix}*"))

    def remove_scenes(self, prefix):
        for path in self.scenes(prefix):
            path.unlink()

    def scale_radiation(self, factor):
        table = pd.read_csv(self.folder / "daily.csv")
        table["ghi_mj_m2"] *= factor
        table.to_csv(self.folder / "daily.csv", index=False)

    def daily(self, month):
        return xr.load_dataset(self.output / "daily" / f"irradiation_{month}.nc")

    def published(self):
        files = (path.relative_to(self.output) for path in self.output.rglob("*") if path.is_file())
        return sorted(str(path) for path in files if path.parts[0] not in _NOT_RESULTS)


def assert_same_results(project, expected):
    """Compare all published files, except for the time at which they were made."""
    assert project.published() == expected.published()
    for name in project.published():
        paths = project.output / name, expected.output / name
        if name.endswith(".nc"):
            first, second = (xr.load_dataset(path) for path in paths)
            for dataset in first, second:
                del dataset.attrs["history"], dataset.attrs["date_created"]
            xr.testing.assert_identical(first, second)
        elif name.endswith((".csv", ".tif", ".png")):
            assert paths[0].read_bytes() == paths[1].read_bytes(), name


def assert_equals_fresh_run(project):
    """Compare the output with that of one run from nothing, on the same inputs."""
    fresh = project.copy(project.folder.with_name("fresh"), with_output=False)
    fresh.run()
    assert_same_results(project, fresh)
    shutil.rmtree(fresh.folder)
