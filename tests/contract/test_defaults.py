from functools import reduce

import pytest

from heliomap.config.settings import load_settings

UNSET = {
    "scenes": "variable unit space_count gain satellite time_pattern control_points max_age_hours",
    "region": "bounds resolution boundaries elevation",
    "stations": "sites observations date_order time_zone time_label",
    "stations.columns": "station_id date year month day hour variable value ghi sunshine tmin "
    "tmax tmean humidity wind precipitation cloud_cover",
    "compare": "models time_step start end",
    "tilt": "azimuth angle",
    "output": "title institution",
    "compute": "workers scheduler",
}
DEFAULTS = {f"{section}.{key}": None for section, keys in UNSET.items() for key in keys.split()} | {
    "scenes.utc_offset_hours": 0,
    "region.name_property": "name",
    "region.mask": False,
    "stations.holdout": (),
    "method.estimator": "linear",
    "method.albedo_window": "month",
    "method.calibration_period": "month",
    "method.min_scenes": 3,
    "compare.fit_on": "clearness",
    "compare.per_station": False,
    "tilt.albedo": 0.2,
    "tilt.diffuse_model": "erbs-daily",
    "tilt.sky_model": "hay-davies",
    "output.language": "en",
    "output.unit": "MJ/m2",
    "output.simulated": False,
    "compute.tile_mb": 64,
    "compute.store_limit_gb": 20,
}


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "settings.toml").write_text(text)
        return load_settings(tmp_path / "settings.toml")

    return loaded


def test_every_default(load):
    settings = load('[scenes]\nfiles = "*.tif"\nquantity = "counts"\n[stations]\n')
    assert {key: reduce(getattr, key.split("."), settings) for key in DEFAULTS} == DEFAULTS


def test_the_output_lies_beside_the_settings(load, tmp_path):
    assert load("").output.directory == tmp_path / "output"


def test_a_named_column_has_no_unit_and_no_missing_value(load):
    column = load('[stations.columns]\nghi = "G"\n').stations.columns.ghi
    assert (column.column, column.unit, column.missing) == ("G", None, ())
