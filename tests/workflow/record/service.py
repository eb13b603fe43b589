"""A tiny simulated service, and the things that happen to one over the years."""

import re
import shutil
from datetime import date

import pandas as pd
import rasterio
from PIL import Image

from heliomap.simulation.world import Scenario
from heliomap.workflow import summaries, validate
from tests.workflow.project import Project

SCENARIO = Scenario(date(2024, 3, 17), date(2024, 4, 6), 150, shape=(8, 12), station_count=4)
MARCH, APRIL = "2024-03", "2024-04"


def without_pictures(patch):
    """Drawing takes most of a tiny run's time. Each picture is still new bytes of its values."""

    def draw(path, values, *_):
        Image.frombytes("L", (values.nbytes, 1), values.tobytes()).save(path)
        return []

    patch.setattr(summaries, "draw_map", draw)
    patch.setattr(validate, "write_report", lambda path, _: path.write_text("report"))


class Service(Project):
    @classmethod
    def started(cls, folder):
        service = cls.simulated(folder, SCENARIO)
        (folder / "shelf").mkdir()
        service.archive("2024040[4-6]")
        return service

    def archive(self, prefix):
        for path in self.scenes(prefix):
            path.rename(self.folder / "shelf" / path.name)

    def restore(self, prefix):
        for path in (self.folder / "shelf").glob(f"simulated_{prefix}*"):
            path.rename(self.folder / "scenes" / path.name)

    def lose_work(self):
        shutil.rmtree(self.output / "work", ignore_errors=True)

    def put(self, section, key, value):
        """Set a key, or with None remove it."""
        self.settings.write_text(re.sub(rf"(?m)^{key} = .*\n", "", self.settings.read_text()))
        return self if value is None else self.set(section, f"{key} = {value}")

    @property
    def gain(self):
        return float(re.search(r"(?m)^gain = (\S+)", self.settings.read_text())[1])

    def add_period(self, lines):
        self.settings.write_text(f"{self.settings.read_text()}\n[[scenes.periods]]\n{lines}\n")

    def rewrite(self, prefix, change):
        for path in self.scenes(prefix):
            with rasterio.open(path, "r+") as raster:
                raster.write(change(raster.read().astype(float)).round().astype("uint16"))

    def ghi(self, when):
        return self.daily(when[:7]).ghi.sel(time=when)

    def files(self, period):
        return {n: (self.output / n).read_bytes() for n in self.published() if period in n}

    def findings(self, code, severity="warning"):
        findings = self.record["findings"]
        return [row for row in findings if (row["code"], row["severity"]) == (code, severity)]

    def revisions(self):
        return pd.read_csv(self.output / "revisions.csv")

    def rot(self, name):
        with (self.output / name).open("r+b") as file:
            file.seek((self.output / name).stat().st_size * 4 // 5 - 10)
            file.write(b"\x55" * 20)
