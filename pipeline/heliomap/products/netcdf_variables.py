"""The variables of the daily, monthly and annual files, as CF describes them."""

from dataclasses import replace
from enum import IntFlag

import numpy as np

from heliomap.physics.quality import Quality
from heliomap.products.netcdf import NetcdfVariable

IRRADIATION = "integral_wrt_time_of_surface_downwelling_shortwave_flux_in_air"
SUNSHINE = "duration_of_sunshine"
"""With `IRRADIATION`, CF's standard names."""


def measured(long_name: str, units: str, places: int, **more: str) -> NetcdfVariable:
    """A physical quantity, kept to so many binary places."""
    attributes = {"long_name": long_name, "units": units, **more}
    return NetcdfVariable(
        {"coverage_content_type": "physicalMeasurement"} | attributes, "f4", places
    )


def counted(long_name: str, **more: str) -> NetcdfVariable:
    """How many scenes, days or years stand behind a value."""
    attributes = {"long_name": long_name, "standard_name": "number_of_observations", "units": "1"}
    return NetcdfVariable(
        attributes | more | {"coverage_content_type": "auxiliaryInformation"}, "i2"
    )


def flagged(long_name: str, flags: type[IntFlag], dtype: str) -> NetcdfVariable:
    """The bits of a `quality`."""
    attributes = {
        "long_name": long_name,
        "standard_name": "status_flag",
        "flag_masks": np.array([flag.value for flag in flags], dtype),
        "flag_meanings": " ".join(name.lower() for name in flags.__members__),
        "coverage_content_type": "qualityInformation",
    }
    return NetcdfVariable(attributes, dtype)


_QUALITY = flagged("quality flags; 0 where nothing calls for care", Quality, "i2")

DAILY = {
    "ghi": measured(
        "daily global horizontal irradiation",
        "MJ m-2",
        9,
        standard_name=IRRADIATION,
        cell_methods="time: sum",
        ancillary_variables="ghi_uncertainty scene_count quality",
    ),
    "cloud_index": measured("daily mean cloud index", "1", 12, cell_methods="time: mean"),
    "clearness_index": measured(
        "irradiation as a share of that above the atmosphere", "1", 12, cell_methods="time: mean"
    ),
    "scene_count": counted("usable scenes in the day", cell_methods="time: sum"),
    "quality": _QUALITY,
    "sunshine_duration": measured(
        "daily sunshine duration",
        "h",
        7,
        standard_name=SUNSHINE,
        cell_methods="time: sum",
    ),
    "ghi_uncertainty": measured(
        "standard uncertainty of the daily irradiation",
        "MJ m-2",
        8,
        standard_name=f"{IRRADIATION} standard_error",
        comment="ghi plus or minus 1.645 times this is the 90 % interval",
        coverage_content_type="qualityInformation",
    ),
}

AVERAGED = ("ghi", "cloud_index", "clearness_index", "sunshine_duration")


def _mean_of(name: str) -> NetcdfVariable:
    daily, days = DAILY[name], "over the days that have a value"
    if name in ("ghi", "sunshine_duration"):
        days = "missing days count with the clearness of the others"
    attributes = dict(daily.attributes) | {
        "long_name": f"mean of the {daily.attributes['long_name']}",
        "cell_methods": f"time: mean (interval: 1 day comment: {days})",
        "ancillary_variables": "day_count quality",
    }
    return replace(daily, attributes=attributes, binary_places=12)


_MEANS = {name: _mean_of(name) for name in AVERAGED} | {
    "day_count": counted("days behind the mean", cell_methods="time: sum"),
    "quality": _QUALITY,
}

MONTHLY = _MEANS | {
    "ground_albedo": measured("reflectance of the cloud-free scene, seen from space", "1", 12),
    "cloud_albedo": measured("reflectance of the overcast scene, seen from space", "1", 12),
}

ANNUAL = _MEANS | {
    "month_count": counted("complete months behind the mean", cell_methods="time: sum"),
    "ghi_total": measured(
        "yearly global horizontal irradiation",
        "MJ m-2",
        2,
        standard_name=IRRADIATION,
        cell_methods="time: sum",
        ancillary_variables="month_count",
        comment="missing unless all twelve months are complete",
    ),
}
