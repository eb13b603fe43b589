"""A tiny simulated service, and the things that happen to one over the years."""

import json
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
BACKUP = ("daily", "hourly", "stations", "ledger", "revisions.csv")
"""What the manual says to back up."""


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

    def restore_backup(self):
        """Lose the output folder, and put a backup of it in its place. All files get new times."""
        lost = self.output.rename(self.folder / "lost")
        self.output.mkdir()
        for name in BACKUP:
            if (lost / name).is_dir():
                shutil.copytree(lost / name, self.output / name, copy_function=shutil.copyfile)
            elif (lost / name).exists():
                shutil.copyfile(lost / name, self.output / name)
        shutil.rmtree(lost)

    def mask_to(self, box):
        """Mask the maps to (west, south, east, north), or with None take the mask away."""
        self.put("region", "mask", "true" if box else None)
        self.put("region", "boundaries", '"mask.geojson"' if box else None)
        if box:
            west, south, east, north = box
            ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
            polygon = {"type": "Polygon", "coordinates": [ring]}
            feature = {"type": "Feature", "properties": {"name": "Land"}, "geometry": polygon}
            collection = {"type": "FeatureCollection", "features": [feature]}
            (self.folder / "mask.geojson").write_text(json.dumps(collection))

    def edit_table(self, name, change):
        """Replace a station file with what `change` makes of its table."""
        change(pd.read_csv(self.folder / name)).to_csv(self.folder / name, index=False)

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
