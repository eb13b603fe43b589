"""The month with hourly files, beside the plain run; and a year of them read at one place."""

import os
import sys
from dataclasses import replace
from datetime import timedelta

from heliomap.output import registry
from heliomap.output.reading import open_product
from tests.benchmarks.cases import HELIOMAP, run_settings
from tests.benchmarks.measuring import measure
from tests.benchmarks.workloads import SETTINGS, link_days

PLAIN = "the month without hours"


def hourly(workloads):
    _run(workloads, workloads.tiny(), "hourly = true")
    yield PLAIN, _run(workloads, workloads.month(), "")[1]
    folder, run = _run(workloads, workloads.month(), "hourly = true")
    yield "the month with hours", replace(run, against=(PLAIN,))
    files = list(registry.HOURLY.existing(folder / "output").values())
    with open_product(files[0]) as file:
        grid, cells = file.grid, (file.read("ghi", 12) >= 0).sum()
    size = sum(path.stat().st_size for path in files) / len(files) * 365
    print(f"hours: {size / 1e9:.1f} GB a year, {size / cells:.0f} B a mapped cell", file=sys.stderr)
    # The links repeat the month's hours, but each is opened and read as a day of its own.
    for later in range(len(files), 365):
        day = workloads.scenario.start + timedelta(later)
        os.link(files[later % len(files)], registry.HOURLY.path(folder / "output", day))
    place = grid.lat.mean().round(3), grid.lon.mean().round(3)
    command = [HELIOMAP, "point", folder / "settings.toml", "--hourly", "--", *place]
    yield "a year of hours at one place", measure(command)


CASES = {"hourly": hourly}


def _run(workloads, archive, line):
    folder = workloads.scratch()
    link_days(archive, folder)
    run = run_settings(folder, SETTINGS.format(estimator="linear") + line)
    return folder, replace(run, files=len(list((folder / "scenes").iterdir())))
