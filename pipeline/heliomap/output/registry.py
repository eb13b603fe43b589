"""Every file that heliomap publishes. Writers, the sweep and the manual all follow this table."""

import os
import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Literal

_FIELD = re.compile(r"YYYY(-MM(-DD)?)?|PERIOD|NAME")
_FORMS = {
    "YYYY": r"\d{4}",
    "MM": r"\d\d",
    "DD": r"\d\d",
    "PERIOD": r"\d{4}(?:-\d\d)?",
    "NAME": ".+",
}


@dataclass(frozen=True)
class Product:
    """One kind of file under `output.directory`."""

    pattern: str
    """As the manual writes it. At most one field, in capitals, tells the files apart."""
    description: str
    command: Literal["run", "compare", "tilt", "atlas"] = "run"
    label: str = ""
    """What a run's closing lines call its folder, or the file where it has none."""

    def path(self, output: Path, period: str | date = "") -> Path:
        return output / _FIELD.sub(str(period), self.pattern)

    def existing(self, output: Path) -> dict[str, Path]:
        """The files that are there, by their field, in order."""
        folder, _, form = self._form.rpartition("/")
        names = os.listdir(output / folder) if (output / folder).is_dir() else ()  # noqa: PTH208
        found = filter(None, map(re.compile(form).fullmatch, sorted(names)))
        return dict(sorted(("".join(one.groups()), output / folder / one[0]) for one in found))

    def holds(self, path: Path) -> bool:
        """Whether a path within the output folder is one of these files."""
        return bool(re.fullmatch(self._form, path.as_posix()))

    @property
    def _form(self) -> str:
        return _FIELD.sub(lambda field: f"({_form(field[0])})", self.pattern.replace(".", r"\."))


def _form(field: str) -> str:
    return "-".join(_FORMS[part] for part in field.split("-"))


PRODUCTS = (
    DAILY := Product(
        "daily/irradiation_YYYY-MM.nc",
        "A record for every day of the run's period, all missing where nothing is known",
        label="Daily maps",
    ),
    MONTHLY := Product("monthly/irradiation_YYYY-MM.nc", "The month's means and albedos"),
    ANNUAL := Product(
        "annual/irradiation_YYYY.nc", "The year's means, and its total once the year is complete"
    ),
    HOURLY := Product(
        "hourly/irradiance_YYYY-MM-DD.nc",
        "With `output.hourly`: a day's [global, direct and diffuse irradiance](hourly.md)",
        label="Hourly maps",
    ),
    PICTURE := Product(
        "maps/irradiation_PERIOD.png",
        "Mean daily irradiation of a month or a year",
        label="Pictures and GeoTIFFs",
    ),
    GEOTIFF := Product("maps/irradiation_PERIOD.tif", "The same as cloud-optimised GeoTIFF"),
    SUNSHINE_PICTURE := Product("maps/sunshine_PERIOD.png", "Mean daily sunshine duration"),
    TOTAL_PICTURE := Product("maps/total_YYYY.png", "A complete year's total, in kWh/m²"),
    TOTAL_GEOTIFF := Product("maps/total_YYYY.tif", "The same as cloud-optimised GeoTIFF"),
    DAY_GEOTIFF := Product("maps/daily/irradiation_YYYY-MM-DD.tif", "A day's irradiation"),
    ESTIMATES := Product(
        "stations/estimates.csv",
        "Each model's estimate beside each measurement",
        label="Station tables",
    ),
    METRICS := Product(
        "stations/metrics.csv", "Scores by station and month; pooled rows say `all`"
    ),
    COEFFICIENTS := Product("stations/coefficients.csv", "Fitted on all calibration stations"),
    SERIES := Product(
        "stations/series.csv", "In place of maps, for pixel series: every site's daily estimates"
    ),
    SITE_HOURS := Product("stations/hourly.csv", "With `output.hourly`: every site's hours"),
    REGIONS := Product(
        "regions.csv",
        "Monthly means for each polygon of `region.boundaries`",
        label="Regional means",
    ),
    REVISIONS := Product("revisions.csv", "A row for each change to a month that was finished"),
    REPORT := Product("report.html", "The validation report, in one file", label="Report"),
    RUN_RECORD := Product("run.json", "The last run, for monitoring"),
    ATLAS := Product("atlas/NAME", "The results of `heliomap atlas`", "atlas"),
    TILT := Product("tilt/NAME", "The results of `heliomap tilt`", "tilt"),
    COMPARISON := Product(
        "compare/NAME", "The tables and report of `heliomap compare`, beside a run's", "compare"
    ),
)
OF_MEANS = (PICTURE, GEOTIFF, SUNSHINE_PICTURE, TOTAL_PICTURE, TOTAL_GEOTIFF)
"""What is drawn or copied from the means of a month or a year."""


def mean_path(output: Path, period: str) -> Path:
    """The means of a month (YYYY-MM) or a year (YYYY)."""
    return (MONTHLY if "-" in period else ANNUAL).path(output, period)


def own_files(output: Path) -> re.Pattern[str]:
    """Matches the paths of all products, and of the work store."""
    starts = ["work/", "ledger/", *(_FIELD.split(one.pattern)[0] for one in PRODUCTS)]
    inside = "|".join(re.escape(start.replace("/", os.sep)) for start in starts)
    return re.compile(f"{re.escape(f'{output}{os.sep}')}({inside})")
