"""What the atlas holds: its quantities, its two files, and the record behind them.

The variables of normals.nc and anomalies.nc, as CF describes them.

What a map of the atlas is called and how it is coloured, in pictures and on the page alike.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import xarray as xr

from heliomap.arrays import Array
from heliomap.config.output import OutputSettings
from heliomap.geo.map_grid import MapGrid
from heliomap.output.netcdf import IRRADIATION, SUNSHINE_STANDARD_NAME, counted, measured
from heliomap.output.pictures.style import Colours
from heliomap.output.wording import Wording

YEAR = "year"
"""A period is this, a calendar month such as `03`, or a month such as `2024-03`."""
CALENDAR = tuple(f"{number:02}" for number in range(1, 13))
CLIMATE_YEARS = 10
"""Fewer years are said to show weather rather than climate. A standard normal has 30."""


@dataclass(frozen=True)
class AtlasQuantity:
    """A variable of the atlas's files, as people are shown it."""

    name: str
    column: str
    """Its name in tables, with the stored unit."""
    layer: str
    """The page offers a quantity of the year and that of the months as one layer."""
    axis: Literal["year", "month", "time"]
    decimals: int

    @property
    def in_output_unit(self) -> bool:
        """Whether it is stored in MJ/m2, and shown in `output.unit`."""
        return self.column.endswith("_mj_m2")


QUANTITIES = (
    GHI := AtlasQuantity("ghi", "ghi_mj_m2", "irradiation", "month", 2),
    TOTAL := AtlasQuantity("ghi_annual_total", "ghi_annual_total_kwh_m2", "irradiation", "year", 0),
    SUNSHINE := AtlasQuantity("sunshine_duration", "sunshine_h", "sunshine", "month", 2),
    SUNSHINE_TOTAL := AtlasQuantity(
        "sunshine_annual_total", "sunshine_annual_total_h", "sunshine", "year", 0
    ),
    ANOMALY := AtlasQuantity("ghi_anomaly_pct", "ghi_anomaly_pct", "anomaly", "time", 1),
    SPREAD := AtlasQuantity("ghi_std", "ghi_std_mj_m2", "spread", "month", 2),
    COUNT := AtlasQuantity("year_count", "year_count", "years", "month", 0),
    LEAST_COUNT := AtlasQuantity("annual_year_count", "year_count", "years", "year", 0),
)


@dataclass(frozen=True)
class MonthRange:
    """Months in a row that share a method or a satellite."""

    value: str
    months: tuple[str, ...]

    @property
    def first(self) -> str:
        return self.months[0]


@dataclass(frozen=True)
class AtlasCoverage:
    """The months behind an atlas, each list in order."""

    normal: tuple[str, ...]
    incomplete: tuple[str, ...]
    elsewhere: tuple[str, ...]
    """Left out for their grid."""
    spells: Mapping[str, tuple[MonthRange, ...]]
    """By the attribute of the monthly files: `method`, `sunshine_method` or `satellites`."""
    simulated: bool

    @property
    def years(self) -> str:
        """Such as 2015–2024."""
        return "–".join(dict.fromkeys([self.normal[0][:4], self.normal[-1][:4]]))

    @property
    def years_of_month(self) -> Counter[str]:
        """By calendar month."""
        return Counter(month[5:] for month in self.normal)

    @property
    def lacking(self) -> list[int]:
        """The calendar months that have no normal."""
        return [int(month) for month in CALENDAR if month not in self.years_of_month]

    @property
    def is_short(self) -> bool:
        return max(self.years_of_month.values()) < CLIMATE_YEARS

    @property
    def changes(self) -> dict[str, tuple[MonthRange, ...]]:
        """The spells of whatever did not stay the same."""
        return {origin: spells for origin, spells in self.spells.items() if len(spells) > 1}

    def values_in_normal(self, origin: str) -> list[str]:
        """The distinct methods or satellites of the normal's months."""
        spells = [one for one in self.spells[origin] if set(one.months) & set(self.normal)]
        return list(dict.fromkeys(one.value for one in spells))

    def changes_within(self, origin: str) -> bool:
        return len(self.values_in_normal(origin)) > 1


@dataclass(frozen=True)
class Atlas:
    """The two published files, open, from which everything else is derived map by map."""

    grid: MapGrid
    basis: AtlasCoverage
    normals: xr.Dataset
    anomalies: xr.Dataset

    @property
    def months(self) -> list[str]:
        """Every record of the anomalies."""
        return list(self.anomalies["time"].to_numpy().astype("datetime64[M]").astype(str).tolist())

    def read(self, name: str, period: str) -> Array:
        """One map, south first."""
        if period == YEAR:
            return self.normals[name].to_numpy()
        if period in CALENDAR:
            return self.normals[name][int(period) - 1].to_numpy()
        return self.anomalies[name][self.months.index(period)].to_numpy()

    def year_counts(self, period: str) -> Array:
        """The years behind each cell of a period's maps."""
        return self.read((LEAST_COUNT if period == YEAR else COUNT).name, period)

    def shown(self, quantity: AtlasQuantity, period: str) -> Array:
        """One map, with a count of no years as missing."""
        values = self.read(quantity.name, period)
        return np.where(values > 0, values, np.nan) if quantity.layer == COUNT.layer else values

    def periods(self, quantity: AtlasQuantity) -> list[str]:
        """Those worth a map. A month that is its own normal has an anomaly of zero, and is not."""
        if quantity.axis == "time":
            years, normal = self.basis.years_of_month, self.basis.normal
            complete = [month for month in self.months if month not in self.basis.incomplete]
            return [month for month in complete if years[month[5:]] > (month in normal)]
        periods = CALENDAR if quantity.axis == "month" else (YEAR,)
        return [period for period in periods if np.isfinite(self.shown(quantity, period)).any()]


@dataclass(frozen=True)
class AtlasAccuracy:
    """The mapped irradiation against stations that it was not fitted to [MJ/m2 a day]."""

    station_count: int
    day_count: int
    measured_mean: float
    bias: float
    rmse: float
    monthly_rmse: float
    """Of the stations' monthly means; NaN where there are too few."""


_OF_COMPLETE_MONTHS = "mean of the calendar month's complete months, each year counting once"
_SUM_OF_MONTHS = "sum of the twelve calendar months' mean totals; missing unless all have a normal"

OF_CALENDAR_MONTH = {
    "ghi": measured(
        "normal of the daily global horizontal irradiation",
        "MJ m-2",
        12,
        ancillary_variables="year_count",
        standard_name=IRRADIATION,
        comment=_OF_COMPLETE_MONTHS,
    ),
    "sunshine_duration": measured(
        "normal of the daily sunshine duration",
        "h",
        12,
        ancillary_variables="year_count",
        standard_name=SUNSHINE_STANDARD_NAME,
        comment=_OF_COMPLETE_MONTHS,
    ),
    "ghi_std": measured(
        "standard deviation between years of the month's mean daily irradiation",
        "MJ m-2",
        12,
        ancillary_variables="year_count",
        standard_name=IRRADIATION,
        comment="of a sample, with n - 1 in the denominator; missing with fewer than two years",
    ),
    "year_count": counted("years in which the month is complete"),
}

OF_YEAR = {
    "ghi_annual_total": measured(
        "normal of the yearly global horizontal irradiation",
        "kWh m-2",
        8,
        ancillary_variables="annual_year_count",
        standard_name=IRRADIATION,
        comment=_SUM_OF_MONTHS,
    ),
    "sunshine_annual_total": measured(
        "normal of the yearly sunshine duration",
        "h",
        8,
        ancillary_variables="annual_year_count",
        standard_name=SUNSHINE_STANDARD_NAME,
        comment=_SUM_OF_MONTHS,
    ),
    "annual_year_count": counted("fewest years behind any calendar month"),
}

OF_MONTH = {
    "ghi_anomaly": measured(
        "mean daily irradiation of the month minus its normal",
        "MJ m-2",
        12,
        ancillary_variables="year_count",
        comment="missing where the month is incomplete; zero where it alone makes the normal",
    ),
    "ghi_anomaly_pct": measured(
        "anomaly as a share of the normal", "percent", 10, ancillary_variables="year_count"
    ),
    "year_count": counted("years behind the normal"),
}


_COLOURS: dict[str, Colours] = {
    "irradiation": "irradiation",
    "sunshine": "sunshine",
    "anomaly": "anomaly",
}


@dataclass(frozen=True)
class Caption:
    """In the language and the unit of the settings."""

    title: str
    label: str
    years: str
    """How many stand behind the map."""
    factor: float
    colours: Colours
    limits: tuple[float, float] | None

    @classmethod
    def of(cls, atlas: Atlas, quantity: AtlasQuantity, period: str, output: OutputSettings) -> Self:
        say = Wording.of(output)
        return cls(
            title=say(f"atlas.title_{quantity.name}", period=period_name(say, period)),
            label=say(f"atlas.label_{quantity.name}", unit=say.unit(), years=atlas.basis.years),
            years=_years(atlas, quantity, period, say),
            factor=say.scale() if quantity.in_output_unit else 1.0,
            colours=_COLOURS.get(quantity.layer, "other"),
            limits=output.colour_range if quantity is GHI else None,
        )


def period_name(say: Wording, period: str) -> str:
    """The year, a calendar month or a month, in words."""
    if period == YEAR:
        return say("atlas.year")
    return say.month(int(period)) if period in CALENDAR else say.period(period)


def _years(atlas: Atlas, quantity: AtlasQuantity, period: str, say: Wording) -> str:
    counts = atlas.year_counts(period)
    counts = counts[counts > 0]
    most = int(counts.max(initial=0))
    words = say("atlas.normal_of" if quantity is ANOMALY else "atlas.years_of", count=most)
    fewer = 100 * np.count_nonzero(counts < most) / max(counts.size, 1)
    return say("atlas.fewer", years=words, share=say.percent(max(fewer, 1))) if fewer else words
