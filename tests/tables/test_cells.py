import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.errors import InputError
from heliomap.tables.cells import (
    parse_stamps,
    read_degrees,
    read_numbers,
    time_of_day,
    time_zone,
    to_utc,
)
from heliomap.tables.headers import Header
from heliomap.tables.reading import read_columns
from heliomap.tables.sheets import Sheet

NAN = np.nan


def column(*cells):
    sheet = Sheet("t.csv", "n;x\n" + "".join(f"1;{cell}\n" for cell in cells))
    return read_columns(Header(sheet, 1, ";", ("n", "x")), {"x": 1})


@pytest.mark.parametrize(
    ("cells", "limits", "expected"),
    [
        (["1,5", "1,234", ",5", "1e2", "６"], (), [1.5, 1.234, 0.5, 100, 6]),
        (["1.031", "54,5"], (), [1031, 54.5]),
        (["1,234.5", "1.234,5", "1 234"], (), [1234.5, 1234.5, 1234]),
        (["1,848"], (0, 50), [1.848]),
        (["", "NA", "n/a", "-", "///", "#N/A", "yok"], (), [NAN] * 7),
        (["-999", "-99,9", "99.9", "9999.0", "9.9", "60"], (0, 50), [NAN] * 4 + [9.9, 60]),
        (["999", "-9.9"], (-90, 5000), [999, -9.9]),
    ],
)
def test_numbers(cells, limits, expected):
    np.testing.assert_array_equal(read_numbers(column(*cells), "x", *limits), expected)


@pytest.mark.parametrize("cell", ["1,031", "1.031"])
def test_a_mark_that_may_group_thousands_is_asked_about(cell):
    with pytest.raises(InputError, match="thousands"):
        read_numbers(column(cell, "54"), "x", 0, 9000)


@pytest.mark.parametrize("cell", ["inf", "1e999", "1_000", "<0.1", "1.2.3", "5 ft"])
def test_other_text_is_no_number(cell):
    with pytest.raises(InputError, match="not a number"):
        read_numbers(column(cell), "x", is_unit="m".__eq__)


@pytest.mark.parametrize(
    ("cell", "axis", "expected"),
    [
        ("39°57'36\"N", "lat", 39.96),
        ("39 57 36 K", "lat", 39.96),
        ("39:57,6", "lat", 39.96),
        ("S 0° 30′", "lat", -0.5),
        ("-0°30'", "lon", -0.5),
        ("10.25 W", "lon", -10.25),
        ("32° 51' D", "lon", 32.85),
    ],
)
def test_degrees(cell, axis, expected):
    assert read_degrees(column(cell), "x", axis)[0] == pytest.approx(expected)


@pytest.mark.parametrize("cell", ["32°51'E", "39°75'"])
def test_an_impossible_latitude_is_refused(cell):
    with pytest.raises(InputError, match="not a latitude"):
        read_degrees(column(cell), "x", "lat")


SPELLINGS = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%d-%b-%y",
    "%B %d, %Y", "%A, %d %B %Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%d/%m/%Y 12:00:00 AM",
)  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(
    start=st.dates(datetime.date(1960, 1, 1), datetime.date(2024, 1, 1)), days=st.integers(1, 40)
)
def test_dates_are_read_right_or_asked_about(spelling, start, days):
    dates = [start + datetime.timedelta(day) for day in range(days)]
    try:
        read = parse_stamps(column(*(date.strftime(spelling) for date in dates)), "x").local
    except InputError:
        assert days < 25
    else:
        assert read.astype("datetime64[D]").tolist() == dates


@pytest.mark.parametrize(
    ("cell", "date", "is_month"),
    [
        ("5 Şubat 2024", "2024-02-05", False),
        ("5 ?ubat 2024", "2024-02-05", False),
        ("March 3rd, 2024", "2024-03-03", False),
        ("45352", "2024-03-01", False),
        ("2024-03", "2024-03-01", True),
        ("03/2024", "2024-03-01", True),
        ("Ağustos 2024", "2024-08-01", True),
        ("2023-02-29", "NaT", False),
        ("0224-03-01", "NaT", False),
    ],
)
def test_other_dates(cell, date, is_month):
    stamps = parse_stamps(column(cell), "x")
    assert (str(stamps.local[0])[:10], stamps.is_month[0]) == (date, is_month)


def test_march_or_april_is_never_guessed():
    table = column("03/04/2024", "03/05/2024")
    with pytest.raises(InputError, match=r"line 2.*dmy or mdy"):
        parse_stamps(table, "x")
    assert str(parse_stamps(table, "x", "dmy").local[0]).startswith("2024-04-03")
    assert str(parse_stamps(table, "x", "mdy").local[0]).startswith("2024-03-04")
    with pytest.raises(InputError, match="mix day-first"):
        parse_stamps(column("13/04/2024", "04/14/2024"), "x")


def test_dotted_dates_go_day_first_only_with_a_warning_and_where_nothing_speaks_against_it():
    table, warnings = column("01.03.2024", "02.03.2024"), []
    assert str(parse_stamps(table, "x", warn=warnings.append).local[1]).startswith("2024-03-02")
    assert "read day first" in warnings[0]
    for cells, warn in ((table, None), (column("03.01.2024", "03.02.2024"), warnings.append)):
        with pytest.raises(InputError, match="dmy or mdy"):
            parse_stamps(cells, "x", warn=warn)


def test_an_order_that_the_dates_contradict_is_refused():
    with pytest.raises(InputError, match="not all in the order dmy"):
        parse_stamps(column(*(f"03/{day}/2024" for day in range(1, 14))), "x", "dmy")


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-01T21:00Z",
        "2024-03-01 22:00:00+01:00",
        "2024-03-01T16:00-0500",
        "2024-03-01 24:00",
        "2024030200",
        "02.03.2024 12:00 AM",
    ],
)
def test_times_become_utc(cell):
    stamps = parse_stamps(column(cell), "x", "dmy")
    assert to_utc(stamps, "Europe/Istanbul")[0] == np.datetime64("2024-03-01T21:00")


@pytest.mark.parametrize("spelling", ["%d-%b-%y", "%d.%m.%y"])
@pytest.mark.parametrize(
    "years", [range(1950, 1955), range(1998, 2003), range(2026, 2050), range(1942, 2031)]
)
def test_two_digit_years_do_not_depend_on_the_day_of_the_run(spelling, years):
    dates = [datetime.date(year, 3, day) for year in years for day in range(1, 32)]
    stamps = parse_stamps(column(*(date.strftime(spelling) for date in dates)), "x", "dmy")
    assert stamps.local.astype("datetime64[D]").tolist() == dates


@pytest.mark.parametrize(
    "time", ["12:00:99", "25:00 PM", "24:00 PM", "13:00 AM", "12:00+03:75", "12:00+30", "9:00-45"]
)
def test_no_clock_shows_these_times(time):
    assert np.isnat(parse_stamps(column(f"2024-03-01 {time}"), "x").local[0])
    assert np.isnan(time_of_day(time)[0])


@pytest.mark.parametrize(
    ("time", "hours"),
    [("13:00 PM", 13), ("0:30 AM", 0.5), ("23:59:60", 24), ("9:00+14", 9), ("00:00-24:00", 0)],
)
def test_some_clock_shows_these_times(time, hours):
    assert time_of_day(time)[0] == hours * 3600


def test_no_clock_shows_75_minutes_of_offset():
    with pytest.raises(ValueError, match="write a zone like"):
        time_zone("+03:75")


@pytest.mark.parametrize("other", ["Printed in 2024", "1951-01-01"])
def test_two_digit_years_do_not_depend_on_other_cells(other):
    stamps = parse_stamps(column("31-Dec-49", "01-Jan-50", other), "x")
    assert stamps.local[:2].astype("datetime64[D]").astype(str).tolist() == [
        "1949-12-31",
        "1950-01-01",
    ]


@pytest.mark.parametrize(
    ("years", "count"), [([47, 48, 49], 1), ([47, 49, 50], 1), ([48, 49, 50], 0), ([99, 24], 0)]
)
def test_two_digit_years_in_the_future_are_warned_of(years, count):
    warnings = []
    parse_stamps(column(*(f"14-Jun-{year}" for year in years)), "x", warn=warnings.append)
    assert ["is read as 2047-06-14" in warning for warning in warnings] == [True] * count
