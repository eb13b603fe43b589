"""The variables of normals.nc and anomalies.nc, as CF describes them."""

from heliomap.output.netcdf import IRRADIATION, SUNSHINE, counted, measured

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
        standard_name=SUNSHINE,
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
        standard_name=SUNSHINE,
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
