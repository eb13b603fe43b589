"""Doing what a message says gets further, in [stations] and in a source alike."""

import re

import pandas as pd
import pytest

from heliomap.errors import InputError
from tests.stations.network import SITES, clear_hours, configured, weather

DAYS = weather(days=30).query("station_id == '17130'").drop(columns="sunshine_h")
HOURS = clear_hours(days=4)
LOCAL = HOURS.assign(time_utc=HOURS["time_utc"] + pd.Timedelta("6h")).rename(
    columns={"time_utc": "end_time"}
)
SECTIONS = {"stations": "[stations]", "stations.sources": "[[stations.sources]]"}
SITE_LIST = SITES.to_csv(index=False)


def attempt(folder, section, text, keys="", columns="", name="a.csv"):
    """The checked data, if there is any, and the text of the error or warnings."""
    text = text if isinstance(text, str) else text.to_csv(index=False)
    settings = '[stations]\nsites = "sites.csv"\n' + "[[stations.sources]]\n" * (
        section != "stations"
    )
    settings += f"observations = '{name}'\n{keys}\n[{section}.columns]\n{columns}\n"
    try:
        data = configured(folder, settings, {"sites.csv": SITE_LIST, name: text})
    except InputError as error:
        return None, str(error)
    return data, "\n".join(data.warnings)


def called(title, table=DAYS):
    return table.to_csv(index=False).replace(table.columns[-1], title)


TWICE = DAYS.assign(other=1.0)
WITH_TMIN = DAYS.assign(tmin_c=range(30))[["station_id", "date", "tmin_c", "ghi_mj_m2"]]
ACROSS = DAYS.drop(columns="station_id").to_csv(index=False).replace("ghi_mj_m2", "17130")
UNITS = {
    "no unit": (called("radiation"), "MJ/m2"),
    "a name with quotation marks": (called('"rad ""x"""', WITH_TMIN), "MJ/m2"),
    "two columns": (called("rad_mj_m2", TWICE), "MJ/m2"),
    "two of one name": (called("ghi_mj_m2", TWICE), "MJ/m2"),
    "not recognised": (called("rad_x", WITH_TMIN), "MJ/m2"),
    "a wrong unit in the name": (called("ghi_kwh_m2"), "MJ/m2"),
    "a wrong unit below it": (called("ghi\n,,kWh/m2"), "MJ/m2"),
    "a wrong unit in a long table": (
        DAYS.melt(["station_id", "date"]).assign(variable="ghi", unit="J/cm2"),
        "MJ/m2",
    ),
    "a wrong unit in the title": ("Radiation (kWh/m2)\n" + ACROSS, "MJ/m2"),
    "no unit in the title": ("Radiation\n" + ACROSS, "MJ/m2"),
    "a provider's column in another unit": (
        DAYS.set_axis(["STN", "YYYYMMDD", "Q"], axis=1),
        "MJ/m2",
    ),
    "hours in a wrong unit": (
        called("ghi_mj_m2", HOURS).replace("time_utc", "end_time_utc"),
        "W/m2",
    ),
}


@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.parametrize("fault", UNITS)
def test_the_entry_that_a_message_dictates(tmp_path, fault, section):
    text, unit = UNITS[fault]
    _, messages = attempt(tmp_path, section, text)
    entry = re.search(rf"(ghi = {{.*?}}) under \[{section}.columns\]", messages)[1]
    data, messages = attempt(tmp_path, section, text, columns=entry.replace("...", unit))
    right = HOURS["ghi_w_m2"].sum() * 0.0036 if unit == "W/m2" else DAYS["ghi_mj_m2"].sum()
    assert data.daily["ghi_mj_m2"].sum() == pytest.approx(right)
    assert "Write" not in messages


def test_the_entry_for_a_column_that_its_file_names(tmp_path):
    rows = "".join(f"17130|2024|3|{row.date.day}|{row.ghi_mj_m2}\n" for row in DAYS.itertuples())
    text, name = "Istasyon_No|YIL|AY|GUN|DEGER\n" + rows, "1-Güneşlenme Şiddeti (cal÷cm²).txt"
    entry = re.search("ghi = {.*?}", attempt(tmp_path, "stations", text, name=name)[1])[0]
    data, _ = attempt(tmp_path, "stations", text, "", entry.replace("...", "MJ/m2"), name)
    assert list(data.daily["ghi_mj_m2"]) == list(DAYS["ghi_mj_m2"])


def test_the_entry_for_weather_in_a_wrong_unit(tmp_path):
    text = DAYS.assign(tmax_c=range(270, 300))
    entry = re.search("tmax = {.*?}", attempt(tmp_path, "stations", text)[1])[0]
    data, _ = attempt(tmp_path, "stations", text, columns=entry.replace("...", "K"))
    assert data.daily["tmax_c"].max() == pytest.approx(25.85)


def test_the_entry_that_overrules_a_files_own_unit(tmp_path):
    text, entry = called("ghi\n,,kJ/m2", DAYS[:3]), 'ghi = { column = "ghi", unit = "MJ/m2" }'
    column = re.search('column = ".*?"', attempt(tmp_path, "stations", text, columns=entry)[1])[0]
    data, _ = attempt(tmp_path, "stations", text, columns=entry.replace('column = "ghi"', column))
    assert list(data.daily["ghi_mj_m2"]) == list(DAYS["ghi_mj_m2"][:3])


EVENING = DAYS.assign(date=DAYS["date"] + pd.Timedelta("21h"))
TWO = weather(days=5).query("station_id < '17200'").rename(columns={"station_id": "nr"})
KEYS = {
    'date_order = "dmy"': DAYS[:5].to_csv(index=False, date_format="%d/%m/%Y"),
    'time_zone = "+06:00"': LOCAL,
    'time_label = "end"': HOURS,
    'time_label = "start"': EVENING,
}
COLUMNS = {
    'station_id = "nr"': TWO,
    'hour = "end (UTC) h"': HOURS.assign(
        date=HOURS["time_utc"].dt.date, time_utc=HOURS["time_utc"].dt.hour
    )
    .rename(columns={"time_utc": "end (UTC) h"})
    .drop(columns="station_id"),
    'date = "when"': DAYS.rename(columns={"date": "when"}),
    'ghi = { column = "*", unit = "MJ/m2" }': ACROSS,
}


@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.parametrize("remedy", KEYS | COLUMNS)
def test_the_key_that_a_message_names(tmp_path, remedy, section):
    text, where = (KEYS | COLUMNS)[remedy], "keys" if remedy in KEYS else "columns"
    _, messages = attempt(tmp_path, section, text, name="17130.csv")
    assert f"{remedy.partition(' ')[0]} = " in messages
    assert (SECTIONS[section] if remedy in KEYS else f"[{section}.columns]") in messages
    data, messages = attempt(tmp_path, section, text, name="17130.csv", **{where: remedy})
    assert (data.daily["ghi_mj_m2"].count() >= 4, messages) == (True, "")


def test_a_wrong_clock_is_set_right(tmp_path):
    assert "Check time_zone" in attempt(tmp_path, "stations", LOCAL, 'time_zone = "UTC"')[1]
    assert attempt(tmp_path, "stations", LOCAL, 'time_zone = "+06:00"')[1] == ""


def test_holds_no_rows_names_the_header_and_how_to_choose_another(tmp_path):
    legend = "date,ghi_mj_m2,station_id\n" + "remark\n"
    _, messages = attempt(tmp_path, "stations", legend)
    assert re.search(
        r"holds no rows.* Line 1 was taken as the header \(date, .* header_line", messages
    )
    text = "date,ghi_mj_m2,station_id\n2024-01-01,,an example\n" + DAYS.to_csv(index=False)
    assert "Line 1 was taken as the header" in attempt(tmp_path, "stations", text)[1]
    data, messages = attempt(tmp_path, "stations", text, "header_line = 3")
    assert (len(data.daily), messages) == (30, "")


def test_a_file_that_names_no_station_is_given_one(tmp_path):
    text = DAYS.drop(columns="station_id")
    assert '[[stations.sources]] with station_id = "' in attempt(tmp_path, "stations", text)[1]
    data, _ = attempt(tmp_path, "stations.sources", text, "station_id = 17130")
    assert list(data.daily["station_id"]) == ["17130"] * 30


BOTH = '[stations]\nsites = "sites.csv"\nobservations = "?.csv"\n'
APART = '\n[[stations.sources]]\nobservations = "b.csv"\n'


def test_a_second_name_for_one_quantity_needs_a_source(tmp_path):
    files = {
        "sites.csv": SITE_LIST,
        "a.csv": called("x", DAYS[:9]),
        "b.csv": called("rad", DAYS[9:]),
    }
    settings = BOTH + 'columns.ghi = { column = "x", unit = "MJ/m2" }'
    with pytest.raises(InputError, match=r"sources\]\] of its own.*sources.columns") as raised:
        configured(tmp_path, settings, files)
    entry = re.search("ghi = {.*?}", str(raised.value))[0].replace("...", "MJ/m2")
    assert len(configured(tmp_path, f"{settings}{APART}columns.{entry}", files).daily) == 30


def test_a_time_label_for_hours_does_not_move_days_in_silence(tmp_path):
    days = DAYS[10:].to_csv(index=False, date_format="%Y-%m-%d 00:00:00")
    files = {"sites.csv": SITE_LIST, "a.csv": HOURS.to_csv(index=False), "b.csv": days}
    (warning,) = configured(tmp_path, BOTH + 'time_label = "end"', files).warnings
    assert "time_label in a [[stations.sources]] of its own" in warning
    data = configured(tmp_path, f'{BOTH}time_label = "end"{APART}time_label = "start"', files)
    assert (data.daily["date"].max(), data.warnings) == (DAYS["date"].max(), ())


def test_a_site_lists_columns_are_named_as_the_messages_say(tmp_path):
    files = {"sites.csv": "id,y,lon,moh\n1,39,33,900\n"}
    settings = '[stations]\nsites = "sites.csv"\n[stations.site_columns]\n'
    with pytest.raises(InputError, match=r'\[stations.site_columns\], like lat = "'):
        configured(tmp_path, settings, files)
    (note,) = configured(tmp_path, settings + 'lat = "y"', files).notes
    assert 'one of moh, write elevation_m = "..."' in note
    data = configured(tmp_path, settings + 'lat = "y"\nelevation_m = "moh"', files)
    assert (data.sites["elevation_m"].item(), data.findings) == (900, ())
    with pytest.raises(InputError, match=r"site_columns.elevation_m: .* no column 'mo'"):
        configured(tmp_path, settings + 'lat = "y"\nelevation_m = "mo"', files)
