from datetime import datetime

import pytest

from heliomap.geo.grid import Grid, Projection
from heliomap.scenes.satellites import modelled_delays

AT_52N_10E = Grid.whole(Projection("EPSG:4326", (0.05, 0, 10, 0, -0.05, 52)), (2, 2))
RAPID_S = 207
"""The line time at that place in a real rapid scan, 2016-04-28 12:30."""


@pytest.mark.parametrize(
    ("satellite", "slot", "delay"),
    [
        ("Meteosat-9", "2016-04-28 12:30", RAPID_S),
        ("Meteosat-11", "2023-12-20 12:00", RAPID_S),
        ("Meteosat-10", "2024-03-01 12:05", RAPID_S),
        ("Meteosat-10", "2024-03-01 12:00", RAPID_S + 474),
        ("Meteosat-11", "2019-11-27 11:30", RAPID_S + 474),
        ("Meteosat-9", "2024-03-01 12:00", RAPID_S + 474),
        ("Meteosat-10", "2024-03-01 12:11", 0),
    ],
)
def test_a_resampled_scene_gets_the_scan_time_of_its_service(satellite, slot, delay):
    delays = modelled_delays(AT_52N_10E, satellite, datetime.fromisoformat(slot), "vis.tif")
    assert delays[0] == pytest.approx(delay, abs=3)
