import io
import subprocess
import sys
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from heliomap.geo.map_grid import MapGrid
from heliomap.output.netcdf import DAILY, NetcdfLayout, deflate_band, writing_chunks

GRID = MapGrid(-71, -34, 0.1, (4, 5))
HEADER = "date,ghi_mj_m2,sunshine_h,ghi_uncertainty_mj_m2,cloud_index,scene_count,quality"


def publish(folder, month, grid=GRID):
    """Two days. The first holds 10 x row + column, and the second is missing."""
    days = [date(2024, month, 1) + timedelta(k) for k in range(3)]
    about = {"title": "made up", "summary": "made up", "simulated": "true"}
    layout = NetcdfLayout(grid, DAILY, about, list(pairwise(days)))
    first = 10 * np.arange(4)[:, None] + np.arange(5)
    with writing_chunks(folder / f"output/daily/irradiation_2024-{month:02}.nc", layout) as writer:
        for name, variable in DAILY.items():
            missing = np.full(grid.shape, np.nan if variable.dtype == "f4" else 0)
            for record, values in enumerate([first, missing]):
                writer.put(name, record, slice(0, 4), deflate_band(values, variable, grid))


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "settings.toml").write_text('[output]\ndirectory = "output"')
    return path


@pytest.mark.parametrize(
    ("lat", "lon", "value"),
    [
        ("-33.75", "-70.65", 23),
        ("33,75S", "70,65°w", 23),
        ("-33.9", "-70.7", 13),
        ("-33.6", "-70.5", 34),
    ],
)
def test_the_series_is_that_of_the_cell_that_holds_the_place(heliomap, config, lat, lon, value):
    publish(config.parent, 3)
    finished = heliomap("point", config, lat, lon)
    assert finished.out.splitlines() == [
        HEADER,
        "2024-03-01" + f",{value}" * 6,
        "2024-03-02,,,,,0,0",
    ]
    assert "simulated" in finished.err


def test_months_follow_in_order_within_the_period_and_their_own_maps(heliomap, config):
    for month in (4, 2, 3):
        publish(config.parent, month)
    publish(config.parent, 5, MapGrid(10, 10, 0.1, (4, 5)))
    finished = heliomap("point", config, -33.75, -70.65, "--start", "2024-03-02")
    dates = pd.read_csv(io.StringIO(finished.out))["date"]
    assert list(dates) == ["2024-03-02", "2024-04-01", "2024-04-02"]
    assert "1 month(s) are left out" in finished.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-70.65, -33.75), "Swap the two"),
        ((10, 10), "latitudes -34 to -33.6"),
        ((95, 10), "LAT 95"),
        (("70W", "33S"), "latitude comes first"),
        (("nan", 10), "LAT nan"),
        ((-33.75, -70.65, "--end", "2023"), "Widen the range"),
    ],
)
def test_mistakes_are_explained(heliomap, config, arguments, message):
    publish(config.parent, 3)
    finished = heliomap("point", config, *arguments)
    assert (finished.status, finished.out) == (2, "")
    assert message in finished.err


def test_the_daily_series_loads_no_numba(config):
    publish(config.parent, 3)
    script = (
        "import sys, heliomap; heliomap.point(sys.argv[1], -33.75, -70.65); "
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, config], text=True) == "False\n"


def test_a_folder_without_results_asks_for_a_run(heliomap, config):
    assert "heliomap run" in heliomap("point", config, 1, 1).err


def test_pixel_series_answer_only_at_their_stations(heliomap, config):
    (folder := config.parent / "output" / "stations").mkdir(parents=True)
    rows = ["007,14,100,2022-01-01,18.5,,2,0.3,20,0", "NA,15,100,2022-01-01,9,,2,0.8,20,0"]
    (folder / "series.csv").write_text("\n".join([f"station_id,lat,lon,{HEADER}", *rows]))
    assert heliomap("point", config, 15.01, 100).out == f"{HEADER}\n2022-01-01,9,,2,0.8,20,0\n"
    far = heliomap("point", config, 13, 100)
    assert far.status == 2
    assert "007 (latitude 14, longitude 100), 111 km away" in far.err


def test_a_simulated_station_is_found_across_the_date_line(heliomap, config):
    config.write_text(config.read_text() + "\nsimulated = true")
    (folder := config.parent / "output" / "stations").mkdir(parents=True)
    row = "'=FJ,-16.8,179.99,2022-01-01,18.5,,2,0.3,20,0"
    (folder / "series.csv").write_text(f"station_id,lat,lon,{HEADER}\n{row}")
    finished = heliomap("point", config, -16.8, -179.99)
    assert "2022-01-01,18.5" in finished.out
    assert "station =FJ" in finished.err
    assert "simulated" in finished.err
