"""The products as a user gets them, from the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

from tests.report.made_up import made_up

SAMPLE = Path(__file__).parents[2] / "sample_scenes"


def test_the_sample_gives_a_row_for_each_of_the_81_provinces(heliomap, real_data, tmp_path):
    provinces = real_data / "turkey" / "provinces.geojson"
    settings = (SAMPLE.parent / "config" / "sample.toml").read_text()
    settings = settings.replace("../sample_scenes", SAMPLE.as_posix()).replace("../output", "out")
    region = f"[region]\nboundaries = {json.dumps(str(provinces))}\nmask = true"
    (config := tmp_path / "settings.toml").write_text(settings.replace("[region]", region))

    assert heliomap("run", config).status == 0

    rows = pd.read_csv(tmp_path / "out" / "regions.csv")
    features = json.loads(provinces.read_bytes())["features"]
    assert rows.groupby("month").size().tolist() == [81]
    assert set(rows["region"]) == {feature["properties"]["name"] for feature in features}
    assert {"Şanlıurfa", "Ağrı", "Çanakkale", "İzmir"} <= set(rows["region"])
    assert rows["ghi_mj_m2"].between(12, 28).all()
    assert rows["covered_fraction"].min() > 0.95

    ankara, black_sea = (32.85, 39.93), (31.0, 42.0)
    with rasterio.open(tmp_path / "out" / "maps" / f"irradiation_{rows['month'][0]}.tif") as raster:
        inland, offshore = (value[0] for value in raster.sample([ankara, black_sea]))
    days = pd.read_csv(io.StringIO(heliomap("point", config, *ankara[::-1]).out))
    assert days["ghi_mj_m2"].mean() == pytest.approx(inland, abs=0.01)
    assert np.isnan(offshore)


def test_an_awkward_station_name_stays_text_from_the_input_to_every_output(heliomap, tmp_path):
    awkward = {"00000": "<b>=1+1$x$", "00001": "=1+1"}
    content = made_up(names=list(awkward.values()))
    content.sites.replace(awkward).to_csv(tmp_path / "sites.csv", index=False)
    days = content.days[["station_id", "date", "ghi_mj_m2", "sunshine_h"]].replace(awkward)
    days.assign(sunshine_h=days["sunshine_h"] * 0.9).to_csv(tmp_path / "daily.csv", index=False)
    settings = '[stations]\nsites = "sites.csv"\nobservations = "daily.csv"'
    (config := tmp_path / "settings.toml").write_text(settings)

    assert heliomap("compare", config).status == 0

    page = (tmp_path / "output" / "report.html").read_text("utf-8")
    assert "<b>=1+1" not in page
    assert ">&lt;b&gt;=1+1$x$</text>" in page
    for table in ("estimates", "metrics"):
        stations = set(pd.read_csv(tmp_path / "output" / "stations" / f"{table}.csv")["station_id"])
        assert {"<b>=1+1$x$", "'=1+1"} <= stations
