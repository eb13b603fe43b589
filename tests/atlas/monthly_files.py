"""An output folder of made-up monthly files."""

import json
from datetime import timedelta

import numpy as np

from heliomap.geo.map_grid import MapGrid
from heliomap.output import netcdf, registry
from heliomap.output.netcdf import MONTHLY
from heliomap.period import whole_month
from heliomap.physics.quality import Quality
from tests.output.netcdf_files import write_fields

GRID = MapGrid(30, 37, 0.5, (6, 10))
AWKWARD = '=1+1 </script><img src=x onerror="document.title=1"> {x} $&, "İ"'
REGIONS = {"West": (30, 37, 32, 39), AWKWARD: (33, 38, 35, 40), "Away": (50, 10, 51, 11)}


def months(first, last):
    return np.arange(np.datetime64(first), np.datetime64(last) + 1).astype(str).tolist()


def write_month(folder, month, grid=GRID, incomplete=None, dark=None, **attributes):
    """The south-west cell is outside. `incomplete` and `dark` are indices of cells."""
    random = np.random.default_rng(int(month.replace("-", "")))
    season = 17 - 9 * np.cos((int(month[5:]) - 0.5) * np.pi / 6)
    ghi = season + random.normal(0, 1) + random.normal(0, 1.5, grid.shape)
    quality = np.zeros(grid.shape, np.int16)
    if incomplete is not None:
        # A mean of the few days that there were, far from the month's.
        ghi[incomplete], quality[incomplete] = 40, Quality.INCOMPLETE_PERIOD
    if dark is not None:
        ghi[dark] = 0
    ghi[0, 0], quality[0, 0] = np.nan, Quality.OUTSIDE | Quality.INCOMPLETE_PERIOD
    fields = dict.fromkeys(MONTHLY, np.full(grid.shape, 0.3)) | {
        "ghi": ghi,
        "sunshine_duration": ghi * random.uniform(0.3, 0.4, grid.shape),
        "day_count": np.full(grid.shape, 28),
        "quality": quality,
    }
    about = {"title": "made up", "summary": "made up", "method": "satellite-linear"}
    about |= {"provisional": "false", "simulated": "false"} | attributes
    days = whole_month(month)
    layout = netcdf.NetcdfLayout(grid, MONTHLY, about, [(days.first, days.last + timedelta(1))])
    write_fields(registry.MONTHLY.path(folder / "output", month), layout, fields)


def write_settings(folder, more="", regions=True):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
            },
        }
        for name, (w, s, e, n) in REGIONS.items()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "regions.geojson").write_text(json.dumps(collection))
    region = '[region]\nboundaries = "regions.geojson"\n' * regions
    (folder / "settings.toml").write_text(region + more, encoding="utf-8")
    return folder / "settings.toml"
