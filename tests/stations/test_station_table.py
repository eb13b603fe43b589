import pandas as pd
import pytest

import heliomap
from heliomap.errors import InputError
from tests.stations.network import SITES

HEADER = "station_id,date,ghi_kwh_m2\n"


@pytest.fixture
def files(tmp_path):
    def write(rows):
        SITES.to_csv(tmp_path / "sites.csv", index=False)
        (tmp_path / "a.csv").write_text(HEADER + rows)
        return str(tmp_path / "sites.csv"), tmp_path / "a.csv"

    return write


def test_days_or_months_come_with_their_site(files):
    paths = files("183,2024-03-02,2.5\n183,2024-04,5\n")
    day, month = (heliomap.read_stations(*paths, monthly=monthly) for monthly in (False, True))
    assert day.dropna(axis=1).values.tolist() == [
        ["00183", pd.Timestamp("2024-03-02"), 9, "Çankırı", 40.608, 33.61, 755]
    ]
    assert month[["date", "ghi_mj_m2", "lat"]].values.tolist() == [["2024-04", 18, 40.608]]


def test_a_settings_file_names_the_files_or_says_how_to_read_them(files, tmp_path):
    _, observations = files("183,03/04/2024,2.5\n")
    config = tmp_path / "s.toml"
    config.write_text('[stations]\nsites="sites.csv"\nobservations="a.csv"\ndate_order="mdy"\n')
    for given in ((), (observations,)):
        table = heliomap.read_stations(*given, config=config)
        assert table[["date", "lat"]].values.tolist() == [[pd.Timestamp("2024-03-04"), 40.608]]


def test_what_is_left_out_is_a_warning(files):
    with pytest.warns(UserWarning, match=r"left out: 1;.*a\.csv, line 3.*exceeds"):
        table = heliomap.read_stations(*files("183,2024-03-02,2.5\n183,2024-03-03,9\n"))
    assert list(table["ghi_mj_m2"]) == [9]


@pytest.mark.parametrize(("date", "monthly"), [("2024-03", False), ("2024-03-02", True)])
def test_asking_for_the_kind_of_row_that_is_absent(files, date, monthly):
    with pytest.raises(InputError, match=f"Pass monthly={not monthly}"):
        heliomap.read_stations(*files(f"183,{date},2.5\n"), monthly=monthly)


def test_nothing_to_read():
    with pytest.raises(InputError, match="name some files"):
        heliomap.read_stations()
