"""Made-up station tables whose irradiation follows a known law."""

import numpy as np
import pandas as pd

from heliomap.models.station.fitting import add_sun_columns


def made_up(clearness=None, *, stations=3, days=60, start="2021-03-01", noise=0.0, seed=0):
    """`clearness` gives H/H0 from the table, in which `x` is the sunshine fraction."""
    random = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product(
        [[f"0{number}" for number in range(stations)], pd.date_range(start, periods=days)],
        names=["station_id", "date"],
    ).to_frame(index=False)
    number, size = table["station_id"].astype(int), len(table)
    table = add_sun_columns(table.assign(lat=37 + number * 0.7, lon=30 + number**2 * 0.2))
    table = table.assign(
        elevation_m=300.0 * number,
        x=random.uniform(0.05, 0.95, size),
        tmin_c=random.uniform(0, 10, size),
        tmax_c=random.uniform(12, 24, size),
        humidity_pct=random.uniform(30, 90, size),
        wind_m_s=random.uniform(0, 6, size),
        precipitation_mm=random.uniform(0, 3, size),
        clear_sky_mj_m2=table["h0_mj_m2"] * random.uniform(0.7, 0.8, size),
    )
    ratio = clearness(table) if clearness else 0.2 + 0.55 * table["x"]
    return table.assign(
        sunshine_h=table["x"] * table["day_length_h"],
        ghi_mj_m2=(ratio + random.uniform(-noise, noise, size)) * table["h0_mj_m2"],
    )
