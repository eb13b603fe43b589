"""Whatever is drawn, a table gives back what was written into it, or a message."""

import calendar
import contextlib
import datetime
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.stations.qc_log import QCLog
from heliomap.stations.reading import collect_tables
from heliomap.tables.cells import time_of_day

SEPARATORS = st.sampled_from([",", ";", "\t", "|", " ", "   "])
VALUES = st.lists(
    st.integers(100, 3000).map(lambda hundredths: hundredths / 100), min_size=12, max_size=12
)
STARTS = st.dates(datetime.date(1950, 1, 1), datetime.date(2030, 1, 1))
PREAMBLES = st.lists(st.sampled_from(["", "Export 7", "# by hand, 2 copies", "x;y"]), max_size=3)
TITLE = "Radiation (MJ/m2)"


def parsed(preamble, rows, separator, **keys):
    lines = [*preamble, *(separator.join(map(str, row)) for row in rows)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.csv")).write_text("\n".join(lines) + "\n")
        all_series = collect_tables([path], StationSettings(**keys), QCLog()).series
    return {
        (row.station_id, row.time.date()): row.value
        for series in all_series
        for row in series.rows.itertuples()
    }


def dated(start, values):
    return [(start + datetime.timedelta(n), value) for n, value in enumerate(values)]


@given(STARTS, VALUES, SEPARATORS, PREAMBLES, st.permutations(range(5)), st.booleans())
def test_columns_by_position_in_any_order(start, values, separator, preamble, order, has_header):
    rows = [("A7", day.year, day.month, day.day, value) for day, value in dated(start, values)]
    rows = [[row[at] for at in order] for row in [tuple("vwxyz")] * has_header + rows]
    roles = ("station_id", "year", "month", "day", "ghi")
    columns = {role: order.index(at) + 1 for at, role in enumerate(roles)}
    columns["ghi"] = {"column": columns["ghi"], "unit": "MJ/m2"}
    result = parsed(preamble, rows, separator, columns=columns)
    assert result == {("A7", day): value for day, value in dated(start, values)}


@given(
    STARTS, VALUES, SEPARATORS, PREAMBLES, st.sets(st.integers(1, 99999), min_size=1, max_size=4)
)
def test_stations_across(start, values, separator, preamble, stations):
    cells = {
        (str(station), day): round(value + station % 7, 2)
        for station in stations
        for day, value in dated(start, values)
    }
    rows = [
        [day, *(cells[str(station), day] for station in stations)]
        for day, _ in dated(start, values)
    ]
    assert parsed([*preamble, TITLE], [["date", *stations], *rows], separator) == cells


@given(STARTS, VALUES, SEPARATORS, PREAMBLES, st.permutations(range(1, 13)))
def test_months_across_in_any_order(start, values, separator, preamble, months):
    header = ["station", "year", *(calendar.month_abbr[month] for month in months)]
    result = parsed([*preamble, TITLE], [header, ["A", start.year, *values]], separator)
    firsts = (("A", datetime.date(start.year, month, 1)) for month in months)
    assert result == dict(zip(firsts, values, strict=True))


@given(STARTS, VALUES, st.integers(-11, 11), st.sampled_from(["start", "end"]))
def test_a_local_day_stamped_in_utc_keeps_its_date(start, values, ahead, label):
    shift = datetime.timedelta(hours=24 * (label == "end") - ahead)
    rows = [
        ("A", f"{datetime.datetime.combine(day, datetime.time()) + shift:%FT%H:%MZ}", value)
        for day, value in dated(start, values)
    ]
    result = parsed([], [("station", "time", "ghi_mj_m2"), *rows], ",", time_label=label)
    assert result == {("A", day): value for day, value in dated(start, values)}


@given(
    st.times(),
    st.sampled_from(["%H%M", "%H:%M", "%Hh%M", "%I:%M %p", "%H%M00"]),
    st.sampled_from([("Z", 0), (" UTC", 0), (" GMT+3", 3), (" -0500", -5), ("+05:30", 5.5)]),
)
def test_a_time_of_day_with_its_zone(time, form, zone):
    seconds = time.hour * 3600 + time.minute * 60
    assert time_of_day(time.strftime(form) + zone[0]) == (seconds, zone[1] * 3600)


WORDS = [
    "", "date", "year", "month", "hour", "station", "unit", "variable", "Jan", "Feb", "1", "13",
    "2023", "2023-06-14", "2023-06-15 23:59", "0100 UTC", "1-2", "9.5", "²", '"', TITLE, "lat",
]  # fmt: skip
KEYS = [
    {},
    {"header_line": 2, "time_label": "end", "time_zone": "UTC"},
    {"columns": {"date": 1, "ghi": {"column": 3, "unit": "MJ/m2"}}},
    {"columns": {"year": 1, "month": 2, "ghi": 3}, "header_line": 0},
    {"columns": {"ghi": {"column": "*", "unit": "MJ/m2"}}, "site_columns": {"lat": 2, "lon": 3}},
]


@pytest.mark.parametrize("keys", KEYS)
@settings(max_examples=60)
@given(st.lists(st.lists(st.sampled_from(WORDS), min_size=2, max_size=5), max_size=5), SEPARATORS)
def test_a_jumble_gives_only_its_own_numbers_or_a_message(keys, rows, separator):
    with contextlib.suppress(InputError):
        values = parsed([], rows, separator, **keys).values()
        assert "time_zone" in keys or set(values) <= {0, 1, 13, 2023, 9.5, 2, 100}
