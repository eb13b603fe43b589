"""Files as networks really keep them. Each holds 14 to 16 June 2023 at Ovacik."""

import datetime

import openpyxl
import pandas as pd
import pytest

from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.stations.reading import classify, read_files
from tests.stations.network import clear_hours, codes, configured, read, reasons

SITES = "station_id,name,lat,lon,elevation_m\n501,Ovacik,39,33,900\n502,Derekoy,39.2,33.4,950\n"
GHI = {14: 23.41, 15: 9.48, 16: 26.67}
RIGHT = [["501", f"2023-06-{day}", value] for day, value in GHI.items()]
RAD = {"column": "rad", "unit": "MJ/m2"}


def rows(form, ahead=0):
    return "".join(form.format(d=day + ahead, v=value) + "\n" for day, value in GHI.items())


def listed(table, column="ghi_mj_m2"):
    table = table.dropna(subset=column)
    return [
        [station, f"{date:%Y-%m-%d}", round(value, 2)]
        for station, date, value in table[["station_id", "date", column]].values
    ]


def stamped(title, clock, ahead=0):
    return f"station,{title},ghi_mj_m2\n" + rows(f"501,2023-06-{{d}}{clock},{{v}}", ahead)


def at(**positions):
    *_, last = positions
    columns = positions | {last: {"column": positions[last], "unit": "MJ/m2"}}
    return {"columns": columns, "station_id": 501}


TABLE = "obs_day,stn,rad\n" + rows("2023-06-{d},501,{v}")
NAMED = {"columns": {"date": "obs_day", "ghi": RAD}}
BARE = rows("2023  6 {d}  {v:5}   9.8")
TWO_ROWS = rows("501,2023-06-{d} 09:00,NA,0\n501,2023-06-{d} 23:59,{v},NA")
END, START = {"time_label": "end"}, {"time_label": "start"}
KINDS = {
    "closing midnight": (stamped("time", " 00:00", 1), END),
    "closing midnight, by its name": (stamped("period_end", "T00:00Z", 1), {}),
    "closing hour 0": (stamped("date,hour", ",0", 1), END),
    "closing morning": (stamped("time", " 06:00", 1), END),
    "local midnight closes in UTC": (stamped("time", "T21:00Z"), END),
    "local midnight opens in UTC": (stamped("time", "T21:00Z", -1), START),
    "opening midnight": (stamped("time", " 00:00"), START),
    "24:00 closes its own day": (stamped("time", " 24:00"), END),
    "23:59 opens nothing": (stamped("time", " 23:59"), START),
    "a plain date closes nothing": (stamped("date", ""), END),
    "a database's dates": (stamped("end_date", " 00:00:00"), {}),
    "two rows a day": ("station,time,ghi_mj_m2,snow\n" + TWO_ROWS, {}),
    "two rows, with codes": ("station,time,ghi_mj_m2,snow\n" + TWO_ROWS.replace("NA", "-999"), {}),
    "columns listed above": (f"unit,rad,MJ/m2\ncolumns,obs_day,stn,rad\nbegin\n{TABLE}end", NAMED),
    "listed in another order": ("rad,stn,obs_day\nplace,39.0,33.0\n" + TABLE, NAMED),
    "listed twice over": ("obs_day,stn,stn,rad\n" + TABLE, NAMED),
    "header_line": ("obs_day,stn,rad\n2023-01-01,1,1\n" + TABLE, NAMED | {"header_line": 3}),
    "pandas's index": (",station,ghi_mj_m2\n" + rows("2023-06-{d},501,{v}"), {}),
    "pandas's index, saved twice": (
        ",Unnamed: 0,station,ghi_mj_m2\n" + rows("{d},2023-06-{d},501,{v}"),
        {},
    ),
    "times last and unnamed": ("ghi_mj_m2,\n" + rows("{v},2023-06-{d}"), {"station_id": "501"}),
    "a row of totals": (stamped("date", "") + "Total,,59.56\n", {}),
    "a logger's four header lines": (
        "TOA5,Ovacik,CR1000\nTIMESTAMP,RECORD,Slr\nTS,RN,MJ/m^2\n,Min,Tot\n"
        + rows('"2023-06-{d} 00:00:00",1,{v}', 1),
        {"columns": {"date": 1, "ghi": 3}, "station_id": "501"} | END,
    ),
    "no header": (BARE, at(year=1, month=2, day=3, ghi=4)),
    "years with grouped digits": (rows('"2,023",6,{d},{v}'), at(year=1, month=2, day=3, ghi=4)),
    "header_line 0": (BARE, at(year=1, month=2, day=3, ghi=4) | {"header_line": 0}),
    "a title and no header": ("Ovacik 2023\n\n" + BARE, at(year=1, month=2, day=3, ghi=4)),
    "words in the first row": (rows("Ovacik;{d}.06.2023;ok;{v}"), at(station_id=1, date=2, ghi=4)),
    "a blank within a cell": (rows("2023-06-{d} 12:00   {v}"), at(date=1, ghi=2)),
    "day of the year": (rows("2023,1{d},{v}", 51), at(year=1, day_of_year=2, ghi=3)),
    "positions under a header": ("a,stn,b\n" + rows("2023-06-{d},501,{v}"), at(date=1, ghi=3)),
    "one of two namesakes": ("date,rad,rad\n" + rows("2023-06-{d},1,{v}"), at(ghi=3)),
    "one value under a title": (
        "Radiation (MJ/m2)\ndate,value\n" + rows("2023-06-{d},{v}"),
        {"station_id": "501"},
    ),
    "a column of units": ("station,date,radiation,unit\n" + rows("501,2023-06-{d},{v},MJ/m2"), {}),
    "dates across": (
        "Radiation (MJ/m2)\nstation,2023-06-14,2023-06-15,2023-06-16\n501,23.41,9.48,26.67\n",
        {},
    ),
    "days across": (
        f"Radiation (MJ/m2)\nstation,year,month,{','.join(map(str, range(1, 32)))},Total\n"
        f"501,2023,6{',' * 14}23.41,9.48,26.67{',' * 16}59.56\n",
        {},
    ),
    "days down and months across": (
        "Global radiation in MJ/m2, Ovacik, 2023\nDay,May,Jun\n"
        + rows("{d},,{v}")
        + "Mean,,19.9\n",
        {"station_id": "501"},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_same_days(tmp_path, kind):
    data = read(tmp_path, KINDS[kind][0], SITES, **KINDS[kind][1])
    assert listed(data.daily) == RIGHT
    assert (data.rejected, data.findings) == ((), ())


def test_a_workbooks_dates_close_a_day_only_if_they_show_a_time(tmp_path):
    days = {}
    for kind in (datetime.date, datetime.datetime):
        book = openpyxl.Workbook()
        for row in (["time", "ghi_mj_m2"], [kind(2023, 6, 15), 20]):
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
        days[kind] = (
            read_files([tmp_path / "a.xlsx"], StationSettings(**END)).daily["date"].item().day
        )
    assert days == {datetime.date: 15, datetime.datetime: 14}


def test_closing_midnights_that_a_spreadsheet_saved_as_days(tmp_path):
    data = read(
        tmp_path, "station,period_end,ghi_mj_m2\n" + rows("501,450{d},{v}", 78), SITES, **END
    )
    assert (listed(data.daily), codes(data)) == (RIGHT, [Code.STATION_DATES])


def test_a_month_stamped_at_its_closing_midnight_is_the_month_before(tmp_path):
    text = "station,period_end,ghi_mj_m2\n" + "".join(
        f"501,2023-0{n}-01 00:00,2{n}\n" for n in (5, 6, 7)
    )
    assert listed(read(tmp_path, text, SITES).monthly)[0] == ["501", "2023-04-01", 25]


def test_a_days_sum_among_its_hours_is_not_added_to_them(tmp_path):
    hours = clear_hours(days=3).eval("ghi_wh_m2 = ghi_w_m2").drop(columns="ghi_w_m2")[:71]
    sums = hours.groupby(hours["time_utc"].dt.floor("D") + pd.Timedelta("23:59:00"))[
        "ghi_wh_m2"
    ].sum()
    data = read(tmp_path, pd.concat([hours, sums.reset_index().assign(station_id="17130")]), **END)
    assert list(data.daily["ghi_mj_m2"]) == pytest.approx(list(sums * 0.0036))
    assert (len(data.hourly), data.rejected, data.warnings) == (71, (), ())


def test_a_daily_column_beside_hourly_ones(tmp_path):
    hours = clear_hours(days=3)
    sunshine = (hours["time_utc"].dt.day + 3.0).where(hours["time_utc"].dt.hour == 0)
    data = read(tmp_path, hours.assign(sunshine_h=sunshine), **END)
    assert list(data.daily["sunshine_h"]) == [5, 6, 7]
    assert (data.daily["ghi_mj_m2"].count(), data.warnings) == (3, ())


def test_a_stray_hour_is_no_daily_value(tmp_path):
    hours = clear_hours(days=4)
    data = read(tmp_path, hours.assign(sunshine_h=pd.Series({10: 0.8})), **END)
    assert data.daily["sunshine_h"].isna().all()


@pytest.mark.parametrize(
    ("form", "ahead"),
    [("%H%M UTC", 0), ("%HZ", 0), ("%H (UTC+3)", 3), ("%Hh%M +03:00", 3), ("%I %p GMT", 0)],
)
def test_hours_that_bear_their_zone(tmp_path, form, ahead):
    hours = clear_hours(days=2)
    local = hours.pop("time_utc") + pd.Timedelta(hours=ahead)
    data = read(tmp_path, hours.assign(date=local.dt.date, hour=local.dt.strftime(form)), **END)
    assert list(data.hourly["time"]) == list(clear_hours(days=2)["time_utc"])


@pytest.mark.parametrize("form", ["%H:%M", "%H"])
def test_hours_as_ranges(tmp_path, form):
    hours = clear_hours(days=2)
    ends = hours.pop("time_utc")
    starts = ends - pd.Timedelta("1h")
    ranges = starts.dt.strftime(f"{form}-") + ends.dt.strftime(form)
    data = read(tmp_path, hours.assign(date=starts.dt.date, hour=ranges), time_zone="UTC")
    assert (list(data.hourly["time"]), data.warnings) == (list(ends), ())


def test_hours_that_cannot_be_read_are_named(tmp_path):
    text = "date,hour,ghi_w_m2\n" + "".join(f"2023-06-14,{n}00 CET,5\n" for n in range(10, 20))
    with pytest.raises(InputError, match="line 3, column hour: '1100 CET' is not a time of day"):
        read(tmp_path, text, SITES)


def test_one_column_beside_pandass_unnamed_times(tmp_path):
    hours = clear_hours(days=2).set_index("time_utc").tz_localize("UTC").rename_axis(None)
    text = hours["ghi_w_m2"].rename("pyranometer [W/m^2]").to_csv()
    data = read(tmp_path, text, name="17130.csv", columns={"ghi": "pyranometer [W/m^2]"}, **END)
    assert list(data.hourly["ghi_w_m2"]) == pytest.approx(list(hours["ghi_w_m2"]))


def test_a_mistyped_first_row_of_a_table_with_no_header_is_on_record(tmp_path):
    data = read(tmp_path, "223 6 13 20.0 5.0\n" + BARE, SITES, **at(year=1, month=2, day=3, ghi=4))
    assert listed(data.daily) == RIGHT
    assert reasons(data).startswith("line 1: '223 6 13' is not a date")


def test_a_row_that_is_named_as_the_header_is_not_lost_in_silence(tmp_path):
    data = read(tmp_path, rows("2023-06-{d},{v}"), SITES, header_line=1, **at(date=1, ghi=2))
    assert "its header looks like data" in data.warnings[0]


IN_KWH = "".join(f"502,2023-06-{day},{value / 3.6:.3f}{{0}}\n" for day, value in GHI.items())


@pytest.mark.parametrize(
    "text",
    [
        "station,date,rad\n,,kWh/m2\n" + IN_KWH.format(""),
        "station,date,rad,unit\n" + IN_KWH.format(",kWh/m2"),
        "station,date,value,variable,unit\n" + IN_KWH.format(",rad,kWh/m2"),
    ],
)
def test_the_unit_that_a_file_states_goes_before_the_settings(tmp_path, text):
    data = read(tmp_path, text, SITES, columns={"ghi": RAD})
    assert [row[2] for row in listed(data.daily)] == list(GHI.values())
    assert codes(data) == [Code.STATION_UNIT]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("station,date,GHI (kWh/m2)\n", "GHI (kWh/m2)"),
        ("rad: daily sum [kWh/m2]\nstation,date,rad\n", "rad"),
        ("Unit: kWh/m2\nstation,date,rad\n", "rad"),
        ("STN,YYYYMMDD,Q\n", "Q"),
    ],
)
def test_another_unit_is_never_overridden_in_silence(tmp_path, text, column):
    columns = {"ghi": {"column": column, "unit": "MJ/m2"}}
    data = read(tmp_path, text + rows("501,2023-06-{d},{v}"), SITES, columns=columns)
    assert (listed(data.daily), codes(data)) == (RIGHT, [Code.STATION_UNIT])


def test_a_name_that_spells_a_unit_states_none(tmp_path):
    columns = {"sunshine": {"column": "S", "unit": "h"}}
    data = read(tmp_path, "station,date,S\n501,2023-06-14,9.8\n", SITES, columns=columns)
    assert (data.daily["sunshine_h"].item(), data.warnings) == (9.8, ())


YEAR = [7.1, 10.2, 14.3, 18.4, 22.5, 25.6, 26.7, 23.8, 19.1, 13.2, 8.3, 6.4]
MEANS = ",".join(map(str, YEAR))
TOTALS = ",".join(
    f"{value * pd.Period(f'2023-{n}').days_in_month / 3.6:.2f}" for n, value in enumerate(YEAR, 1)
)
MONTHS = "JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC"
AYLAR = "Ocak,Şubat,Mart,Nisan,Mayıs,Haziran,Temmuz,Ağustos,Eylül,Ekim,Kasım,Aralık"
TITLE = "Monthly mean daily radiation (MJ/m2)\n"
BY_MONTH = "".join(f"501,{month},,{value}\n" for month, value in enumerate(YEAR, 1))
ACROSS = {"ghi": {"column": "*", "unit": "MJ/m2"}}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"{TITLE}station_id,year,{MONTHS}\n501,2023,{MEANS}\n", {}),
        (f"{TITLE}station,year,1,2,3,4,5,6,7,8,9,10,11,12,Annual\n501,2023,{MEANS},16\n", {}),
        (f"Aylık Toplam Küresel Radyasyon (kWh/m²)\nİstasyon,Yıl,{AYLAR}\n501,2023,{TOTALS}\n", {}),
        (f"Table 3. Radiation in 2023\nUnit: MJ/m2\nstation,{MONTHS}\nOvacik,{MEANS}\n", {}),
        (
            f"station,parameter,year,{MONTHS}\n501,ghi_mj_m2,2023,{MEANS}\n501,snow,2023,{TOTALS}\n",
            {},
        ),
        (f"station,year,{MONTHS}\n501,2023,{MEANS}\n", ACROSS),
        (f"Total radiation\nstation,year,unit,{MONTHS}\n501,2023,kWh/m2,{TOTALS}\n", {}),
        (f"{TITLE}station,month,2022,2023\n" + BY_MONTH, {}),
    ],
)
def test_months_across(tmp_path, text, columns):
    data = read(tmp_path, text, SITES, columns=columns)
    assert listed(data.monthly) == [
        ["501", f"2023-{n:02}-01", value] for n, value in enumerate(YEAR, 1)
    ]
    assert (data.rejected, data.findings) == ((), ())


WIDE = "".join(f"2023-06-{day},{value},{value - 1:.2f}\n" for day, value in GHI.items())


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("Daily radiation (MJ/m2)\ndate,501,502\n", "a.csv"),
        ("Daily radiation\ndate,Ovacik,Derekoy (502)\n,MJ/m2,MJ/m2\n", "a.csv"),
        ("Radiation (MJ/m2),0501,0502\n", "a.csv"),
        (",Radiation (MJ/m2),\ndate,5.01E+02,５０２\n", "a.csv"),
        (",501,502\n", "ghi_mj_m2.csv"),
    ],
)
def test_stations_across(tmp_path, head, name):
    data = read(tmp_path, head + WIDE, SITES, name)
    assert listed(data.daily) == RIGHT + [
        ["502", day, round(value - 1, 2)] for _, day, value in RIGHT
    ]
    assert (data.rejected, data.findings) == ((), ())
    assert classify(tmp_path / name) == "observations"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TITLE}station,{MONTHS}\n501,{MEANS}\n", "no year"),
        (f"Radiation (MJ/m2), 1991-2020\nstation,{MONTHS}\n501,{MEANS}\n", "no year"),
        (f"Diffuse radiation (MJ/m2)\ndate,501,502\n{WIDE}", "no table"),
        (f"Radiation\ndate,501,502\n{WIDE}", r'unit of Radiation .* column = "\*"'),
        (
            f"{TITLE}date,501,502\n{WIDE}\nSunshine (h)\ndate,501,502\n{WIDE}",
            "line 7: a second table",
        ),
        (f"{TITLE}date,501,502\n{WIDE}Sunshine (h)\n{WIDE}", "line 6: a second table"),
        (f"{TITLE}date,501,502\n{WIDE}date,503,504\n{WIDE}", "line 6: a second table"),
    ],
)
def test_what_a_table_across_leaves_open_is_asked(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, SITES)


@pytest.mark.parametrize(
    ("text", "site_columns"),
    [
        ("STNO,STNAME,LAT,LON,HGT\n501,Ovacik,+39:00:00,+033:00:00,900\n", {}),
        ("id,lat,lon,name\nare the columns\nname,id,lat,lon,height\nOvacik,501,39,33,900\n", {}),
        (
            "nr;sted;y;x;moh\n501;Ovacik;39;33;900\n",
            {"station_id": "nr", "name": "sted", "lat": "y", "lon": "x", "elevation_m": "moh"},
        ),
        (
            "Sites\n501 Ovacik 33.0 39.0 900\n",
            {"station_id": 1, "name": 2, "lon": 3, "lat": 4, "elevation_m": 5},
        ),
    ],
)
def test_a_site_lists_own_names(tmp_path, text, site_columns):
    settings = {"columns": {"station_id": "STNO"}, "site_columns": site_columns}
    data = read(tmp_path, stamped("date", ""), text, **settings)
    assert (data.sites.values.tolist(), data.findings) == ([["501", "Ovacik", 39, 33, 900]], ())


def test_a_site_list_is_not_read_by_the_positions_of_the_observations(tmp_path):
    (tmp_path / "a.csv").write_text(rows("2023-06-{d},17130,{v}"))
    (tmp_path / "b.csv").write_text("station_id,lat,lon\n17130,39,33\n")
    data = read_files([tmp_path], StationSettings(**at(date=1, station_id=2, ghi=3)))
    assert (list(data.sites["lat"]), list(data.daily["ghi_mj_m2"])) == ([39], list(GHI.values()))


NETWORKS = """
[stations]
sites = "sites.csv"
observations = "data"
date_order = "dmy"
columns.ghi = { column = "rad", unit = "MJ/m2" }

[[stations.sources]]
observations = "data/b*.csv"
header_line = 2
station_id = 502
columns = { date = 1, ghi = { column = "rad", unit = "kWh/m2" } }

[[stations.sources]]
observations = "data/b.csv"
station_id = "501"
columns = { date = 1, sunshine = { column = 3, unit = "min" } }
"""
FILES = {
    "sites.csv": SITES,
    "data/a.csv": "station,date,rad\n501,05/06/2023,20\n",
    "data/b.csv": "Logger 7\nwhen,rad,x\n05/06/2023,5,90\n",
}


def test_each_source_is_read_in_its_own_way(tmp_path):
    data = configured(tmp_path, NETWORKS, FILES)
    assert listed(data.daily) == [["501", "2023-06-05", 20], ["502", "2023-06-05", 18]]
    assert listed(data.daily, "sunshine_h") == [["501", "2023-06-05", 1.5]]
    assert (data.rejected, data.findings) == ((), ())


def test_a_named_file_is_read_as_its_source_says(tmp_path, heliomap, monkeypatch):
    configured(tmp_path, NETWORKS, FILES)
    monkeypatch.chdir(tmp_path / "data")
    printed = heliomap("stations", "b.csv", "--config", "../settings.toml").out
    assert printed.splitlines()[1:] == ["501,2023-06-05,,1.5,,", "502,2023-06-05,18,,,"]


def test_sources_alone_take_the_layout_of_their_section(tmp_path):
    settings = NETWORKS.partition("header_line")[0].replace('observations = "data"', "")
    data = configured(tmp_path, settings.replace("b*", "a*"), FILES)
    assert listed(data.daily) == [["501", "2023-06-05", 20]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "header_line",
            "headerline",
            r"unknown key stations.sources\[1\].headerline. Did you mean header_line",
        ),
        ('observations = "data/b.csv"', "", r"stations.sources\[2\].observations is missing"),
        (
            "column = 3",
            "column = 0",
            r"sources\[2\].columns.sunshine.column = 0: .* counted from 1",
        ),
        ("column = 3", "column = 9", "stations.sources.columns.sunshine: no file has a column 9"),
        ("b*.csv", "c*.csv", "stations.sources.observations: no file matches"),
        ("header_line = 2", "header_line = 30", "Line 30, the header_line, has: no column names"),
        (
            NETWORKS,
            '[stations.sources]\nobservations = "a"',
            r"start each with \[\[stations.sources\]\]",
        ),
    ],
)
def test_mistakes_in_a_source(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        configured(tmp_path, NETWORKS.replace(old, new), FILES)


@pytest.mark.parametrize("name", ["S", "s", "SD", "S_day", "Sn"])
def test_a_symbol_for_sunshine_is_not_seconds(tmp_path, name):
    text = f"station,date,{name}\n501,2023-06-14,5.0\n"
    with pytest.raises(InputError, match=f"the unit of {name} is not stated"):
        read(tmp_path, text, SITES, columns={"sunshine": name})
    data = read(tmp_path, text, SITES, columns={"sunshine": {"column": name, "unit": "h"}})
    assert (data.daily["sunshine_h"].item(), data.warnings) == (5, ())


@pytest.mark.parametrize(
    ("name", "value"),
    [("S (h)", 5), ("SD_min", 300), ("S (s)", 18000), ("sec", 18000), ("s/day", 18000), ("h", 5)],
)
def test_a_symbol_for_sunshine_may_have_a_unit(tmp_path, name, value):
    text = f"station,date,{name}\n501,2023-06-14,{value}\n"
    data = read(tmp_path, text, SITES, columns={"sunshine": name})
    assert (data.daily["sunshine_h"].item(), data.warnings) == (pytest.approx(5), ())


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("STN,YYYYMMDD,Q\n,,kWh/m2\n501,20240301,3\n", True),
        ("STN,YYYYMMDD,Q,unit\n501,20240301,3,kWh/m2\n", True),
        ("Istasyon_No,YIL,AY,GUN,deger\n,,,,kWh/m2\n501,2024,3,1,3\n", True),
        ("STN,YYYYMMDD,Q\n,,lm/m2\n501,20240301,1080\n", True),
        ("STN,YYYYMMDD,Q\n,,n/a\n501,20240301,1080\n", False),
        ("STN,YYYYMMDD,Q\n,,J/cm2\n501,20240301,1080\n", False),
        ("STN,YYYYMMDD,Q,unit\n501,20240301,1080,J/cm2\n", False),
        ("STN,YYYYMMDD,Q,TG\n,,-,0.1 °C\n501,20240301,1080,55\n", False),
    ],
)
def test_a_written_unit_goes_before_a_legend(tmp_path, text, warns):
    data = read(tmp_path, text, SITES, name="Global Radyasyon (cal cm2).csv")
    assert listed(data.daily) == [["501", "2024-03-01", 10.8]]
    assert codes(data) == ([Code.STATION_UNIT] if warns else [])


@pytest.mark.parametrize(
    ("names", "good", "bad"), [("hour", "1200", "1275"), ("hour,minute", "12,0", "12,75")]
)
def test_no_clock_shows_75_minutes(tmp_path, names, good, bad):
    text = stamped(f"date,{names}", f",{good}") + f"501,2023-06-17,{bad},20\n"
    data = read(tmp_path, text, SITES)
    assert listed(data.daily) == RIGHT
    assert "is not a date or a clear time" in reasons(data)
