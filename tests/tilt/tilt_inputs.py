"""Made-up daily maps and station tables for the tilt command."""

from datetime import timedelta

import numpy as np
import pandas as pd

from heliomap.geo.map_grid import MapGrid
from heliomap.output.netcdf import (
    NetcdfLayout,
    NetcdfVariable,
    deflate_band,
    row_bands,
    writing_chunks,
)
from heliomap.physics.sun import day_of_year, extraterrestrial_irradiation

GRID = MapGrid(32.0, 38.0, 0.25, (4, 6))
YEAR = pd.date_range("2023-01-01", "2023-12-31")
GHI = NetcdfVariable({"long_name": "ghi", "units": "MJ m-2"}, binary_places=9)


def weather(dates, lat):
    """Daily H by (day, latitude): a five-day cycle of cloud, and duller winters."""
    day = day_of_year(dates)[:, None]
    clearness = 0.48 + 0.05 * (day % 5 - 2) * 2 - 0.05 * np.cos(2 * np.pi * day / 365)
    return clearness * extraterrestrial_irradiation(np.atleast_1d(lat), day)


def maps_of(dates, grid=GRID):
    eastward = np.linspace(0.85, 1, grid.shape[1])
    return (weather(dates, grid.lat)[..., None] * eastward).astype(np.float32)


def write_maps(folder, dates, ghi, grid=GRID):
    for month in dates.to_period("M").unique():
        chosen = dates.to_period("M") == month
        spans = [(day, day + timedelta(1)) for day in dates[chosen].date]
        layout = NetcdfLayout(grid, {"ghi": GHI}, {"title": "made up", "summary": "made up"}, spans)
        with writing_chunks(folder / f"output/daily/irradiation_{month}.nc", layout) as writer:
            for record, values in enumerate(ghi[chosen]):
                for band in row_bands(grid):
                    writer.put("ghi", record, band, deflate_band(values[band], GHI, grid))


def write_settings(folder, more="", scenes=True):
    path = folder / "settings.toml"
    path.write_text(
        '[scenes]\nfiles = "*.tif"\nquantity = "reflectance"\n' * scenes + more, "utf-8"
    )
    return path


def write_station(folder, dates, ghi, lat=38.0, lon=32.5, name="Plain"):
    """Returns the settings section."""
    site = {"station_id": ["017"], "name": name, "lat": lat, "lon": lon}
    pd.DataFrame(site).to_csv(folder / "sites.csv", index=False)
    rows = {"station_id": "017", "date": dates, "ghi_mj_m2": np.round(np.ravel(ghi), 3)}
    pd.DataFrame(rows).to_csv(folder / "daily.csv", index=False)
    return '[stations]\nsites = "sites.csv"\nobservations = "daily.csv"\n'
