from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from heliomap.errors import InputError
from heliomap.scenes.catalogue import build_catalogue
from heliomap.scenes.readers import pixel_series
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.sources import find_files
from tests.scenes.scene_files import NOON, listed, read_all, settings_for, signal

SITES = (("007", 39.9, 32.8), ("B", 38.4, 27.1), ("unseen", 37.0, 35.3))
CLEAN = """station_id,time,value
007,2024-03-01T10:15Z,0.25
B,2024-03-01T10:15Z,0.5
B,2024-05-20T10:30Z,0.75
"""
EXPECTED = [[[0.25, 0.5, np.nan]], [[np.nan, 0.75, np.nan]]]


def write(folder, text, name="pixels.csv"):
    (folder / name).write_text(text)
    return folder / name


def values(files, **more):
    return [signal(image) for image in read_all(files, sites=SITES, **more)]


@pytest.mark.parametrize(
    ("text", "more"),
    [
        (CLEAN, {}),
        (CLEAN.replace(",", ";").replace("0.", "0,").replace("007", "7"), {}),
        (CLEAN.replace("T10:", " 13:").replace("Z", ""), {"utc_offset_hours": 3}),
        (CLEAN.replace("T10:", "T13:").replace("Z", "+03:00"), {"utc_offset_hours": 7}),
        (CLEAN.replace("time", "date,time").replace("T", ","), {}),
        (CLEAN.replace("15Z,0.5", "15:41Z,0.5"), {}),
        (CLEAN.replace("value", "red"), {"variable": "red"}),
        (CLEAN + "B,2024-03-01T10:15Z,0.5\nB,2024-03-01T11:00Z,\n007,2024-05-20T10:30Z,-999", {}),
    ],
)
def test_as_people_save_it(tmp_path, text, more):
    archive = listed(write(tmp_path, text), **more)
    assert [scene.time for scene in archive.scenes] == [NOON, datetime(2024, 5, 20, 10, 30)]
    assert archive.rejected == ()
    np.testing.assert_array_equal(values(tmp_path, **more), EXPECTED)


def test_the_grid_is_the_sites(tmp_path):
    grid = read_all(write(tmp_path, CLEAN), sites=SITES)[0].grid
    assert (grid.shape, grid.station_ids) == ((1, 3), ("007", "B", "unseen"))
    assert grid.locate(38.4, 27.1) == (0, 1)


def test_a_table_for_each_station(tmp_path):
    header, first, *others = CLEAN.splitlines(keepends=True)
    write(tmp_path, header + first, "007.csv")
    write(tmp_path, header + "".join(others), "b.csv")
    assert listed(tmp_path).rejected == ()
    np.testing.assert_array_equal(values(tmp_path), EXPECTED)


def test_bad_rows_are_left_out_by_line(tmp_path):
    bad = [
        "007,2024-05-20T10:30Z,0.1",
        "007,2024-05-20T10:30Z,0.2",
        "B,2024-02-30T10:30Z,0.2",
        "B,2024-05-21T10:30Z,cloudy",
        "B,2024-05-22T10:30Z,999",
    ]
    good = ["B,2024-05-20T10:30Z,0.75"] * 10
    archive = listed(write(tmp_path, CLEAN + "\n".join(bad + good)))
    assert [rejection.place for rejection in archive.rejected] == [
        f"line {line}" for line in range(5, 10)
    ]
    np.testing.assert_array_equal(values(tmp_path), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("007,", "x,").replace("B,", "y,"), r"\(x, y\) is in stations\.sites"),
        ("station_id,time,value\nB,2024-03-01,0.5\n", "no time of day"),
        ("station_id,time,value\nB,03/04/2024 10:15,0.5\n", "dmy or mdy"),
        ("station_id,time,value\n", "no value"),
        ("a,b\n1,2\n", "no line names the columns"),
    ],
)
def test_a_table_that_the_user_must_mend(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        values(write(tmp_path, text))


def test_a_table_is_parsed_once(tmp_path, monkeypatch):
    parses, parse = [], pixel_series.read_table
    monkeypatch.setattr(
        pixel_series, "read_table", lambda *given, **more: parses.append(1) or parse(*given, **more)
    )
    assert (len(values(write(tmp_path, CLEAN))), len(parses)) == (2, 1)


def test_real_thai_series(real_data):
    folder = real_data / "thailand-2022"
    rows = pd.read_csv(folder / "pixels.csv")
    sites = tuple(pd.read_csv(folder / "sites.csv")[["station_id", "lat", "lon"]].itertuples(False))
    expected = rows.pivot(index="time", columns="station_id", values="value")
    archive = listed(folder / "pixels.csv")
    assert (len(archive.scenes), archive.rejected) == (len(expected), ())
    reader = SceneReader(settings_for(folder / "pixels.csv"), None, sites)
    read = np.concatenate([signal(reader.read(scene)) for scene in archive.scenes[::10]])
    np.testing.assert_allclose(read, expected[[site[0] for site in sites]][::10], atol=2e-5)


def test_stations_that_the_site_list_lacks_are_named(tmp_path):
    text = CLEAN.replace("007", "7") + "Van,2024-03-01T10:15Z,0.5\n"
    settings, memo = settings_for(write(tmp_path, text)), {}
    for _ in ("opened", "remembered"):
        (warning,) = build_catalogue(find_files(settings), settings, memo, SITES).warnings
        assert "are not used: Van." in warning


def test_identifiers_match_as_they_do_in_station_files(tmp_path):
    sites = (("ST-1", 39.9, 32.9), ("ST-2", 38.4, 27.1))
    path = write(tmp_path, "station_id,time,value\nst_2,2024-03-01T10:15Z,0.5\n")
    np.testing.assert_array_equal(signal(read_all(path, sites=sites)[0]), [[np.nan, 0.5]])
