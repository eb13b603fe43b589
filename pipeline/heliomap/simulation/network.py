"""Simulated ground stations and their imperfect instruments."""

from datetime import date

import numpy as np
import pandas as pd

from heliomap.arrays import Floats
from heliomap.geo.terrain import altitude, is_land
from heliomap.physics import sun
from heliomap.simulation.ground import SimulatedSurface, simulate_surface
from heliomap.simulation.scenario import RandomStream, Scenario
from heliomap.simulation.truth import daily_sums
from heliomap.simulation.weather import winterness

CITIES = (
    ("Ankara", 39.97, 32.86, 890),
    ("İstanbul", 41.10, 28.90, 110),
    ("İzmir", 38.45, 27.21, 30),
    ("Antalya", 36.93, 30.75, 60),
    ("Samsun", 41.26, 36.30, 170),
    ("Erzurum", 39.95, 41.19, 1760),
    ("Diyarbakır", 37.90, 40.20, 670),
    ("Konya", 37.87, 32.48, 1030),
    ("Adana", 37.00, 35.34, 25),
    ("Van", 38.47, 43.39, 1730),
)
"""Name, latitude, longitude and elevation [m]."""

CALIBRATION_ERROR = 0.015
"""Standard deviation of a pyranometer's lasting relative error."""
DAILY_ERROR = 0.02
_CANDIDATE_SITES = 20_000


def site_table(scenario: Scenario) -> pd.DataFrame:
    """The cities inside the region, then as many random places on land as are still wanted."""
    west, south, east, north = scenario.bounds
    places = [city for city in CITIES if south < city[1] < north and west < city[2] < east]
    if len(places) < scenario.station_count:
        places += _random_places(scenario, scenario.station_count - len(places))
    rows = [
        (f"SIM{number:02}", f"{name} (simulated)", *position)
        for number, (name, *position) in enumerate(places[: scenario.station_count], 1)
    ]
    return pd.DataFrame(rows, columns=["station_id", "name", "lat", "lon", "elevation_m"])


def daily_table(scenario: Scenario, sites: pd.DataFrame) -> pd.DataFrame:
    """Radiation, sunshine and temperature as the stations would report them."""
    ground = simulate_surface(scenario, sites["lat"].to_numpy(), sites["lon"].to_numpy())
    elevation_m = sites["elevation_m"].to_numpy()
    days = scenario.days
    readings = np.concatenate([_readings(scenario, day, ground, elevation_m) for day in days])
    table = pd.DataFrame(readings, columns=["ghi_mj_m2", "sunshine_h", "tmin_c", "tmax_c"])
    table.insert(0, "station_id", np.tile(sites["station_id"], len(days)))
    table.insert(1, "date", np.repeat([day.isoformat() for day in days], len(sites)))
    return table


def _readings(
    scenario: Scenario, day: date, ground: SimulatedSurface, elevation_m: Floats
) -> Floats:
    count = elevation_m.size
    lasting = scenario.random(RandomStream.INSTRUMENTS).standard_normal(count)
    noise = scenario.random(RandomStream.INSTRUMENTS, day.toordinal()).standard_normal((count, 4)).T
    true = daily_sums(scenario, day, ground)
    number = sun.day_of_year(np.datetime64(day))
    ghi = true.ghi_mj_m2 * (1 + CALIBRATION_ERROR * lasting + DAILY_ERROR * noise[0])
    sunshine = np.minimum(
        true.sunshine_h * (1 + 2 * DAILY_ERROR * noise[1]), sun.day_length(ground.lat, number) - 0.1
    )
    above = np.maximum(sun.extraterrestrial_irradiation(ground.lat, number), 0.1)
    mean = 44 - 0.7 * np.abs(ground.lat) - 0.0055 * elevation_m - 10 * winterness(ground.lat, day)
    mean = mean + 2 * noise[2]
    # Clear skies and high ground both widen the day's range of temperature.
    spread = (3 + 12 * true.ghi_mj_m2 / above + elevation_m / 700) * np.exp(0.15 * noise[3])
    tenths = np.round([np.maximum(sunshine, 0), mean - spread / 2, mean + spread / 2], 1)
    return np.column_stack([np.round(ghi, 2), *tenths])


def _random_places(scenario: Scenario, count: int) -> list[tuple[str, float, float, int]]:
    west, south, east, north = scenario.bounds
    shares = scenario.random(RandomStream.SITES).uniform(0.03, 0.97, (2, _CANDIDATE_SITES))
    lat = np.round(south + (north - south) * shares[0], 3)
    lon = np.round(west + (east - west) * shares[1], 3)
    chosen = np.flatnonzero(is_land(lat, lon))[:count]
    if chosen.size < count:
        raise ValueError(f"{scenario.bounds} holds too little land for {count} more stations")
    elevation = altitude(lat, lon)
    return [(f"Site {n}", lat[i], lon[i], int(elevation[i])) for n, i in enumerate(chosen, 1)]
