import numpy as np
import pandas as pd
import pvlib
import pytest

from heliomap.geo import terrain
from heliomap.physics import sun
from heliomap.physics.reflectance import RAYLEIGH_DEPTHS
from heliomap.stations.data import daily_clear_sky

PLACES = [(39.95, 32.85), (56.5, 9.57), (14.0, 100.5), (-33.9, -70.6)]


@pytest.mark.parametrize(
    ("lat", "day", "h0", "hours"), [(-20, 246, 32.194, 11.666), (-22.9, 135, 25.111, 10.895)]
)
def test_fao_56_examples(lat, day, h0, hours):
    assert sun.extraterrestrial_irradiation(lat, day) == pytest.approx(h0, abs=1e-3)
    assert sun.day_length(lat, day) == pytest.approx(hours, abs=1e-3)


def test_polar_night_and_day():
    assert sun.day_length(80, [355, 172]).tolist() == [0, 24]
    assert sun.extraterrestrial_irradiation(80, 355) == 0


@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_zenith_agrees_with_the_solar_position_algorithm(lat, lon):
    times = pd.date_range("1983-01-01", "2045-01-01", periods=500).floor("s")
    expected = pvlib.solarposition.spa_python(times.tz_localize("UTC"), lat, lon)["zenith"]
    zenith = np.degrees(np.arccos(sun.cos_zenith(times.to_numpy(), lat, lon)))
    np.testing.assert_allclose(zenith, expected, atol=0.02)


@pytest.mark.parametrize(("lat", "lon"), [(52.1, 5.2), (-33.9, -70.6), (60.0, 150.0)])
@pytest.mark.parametrize("day", ["1991-03-20", "2021-10-24", "2023-12-21"])
def test_the_true_day_agrees_with_the_solar_position_algorithm(lat, lon, day):
    midnight = pd.Timestamp(day, tz="UTC") - pd.Timedelta(hours=lon / 15)
    times = pd.date_range(midnight, periods=2880, freq="30s")
    elevation = pvlib.solarposition.spa_python(times, lat, lon)["elevation"]
    facing = (
        sun.SOLAR_CONSTANT / pvlib.solarposition.nrel_earthsun_distance(times[[1440]]).item() ** 2
    )
    h0 = facing * np.sin(np.radians(elevation)).clip(lower=0).mean() * 0.0864
    hours = 24 * (elevation > -50 / 60).mean()
    assert sun.true_day_length(day, lat, lon) == pytest.approx(hours, abs=0.015)
    assert sun.true_extraterrestrial_irradiation(day, lat, lon) == pytest.approx(h0, rel=0.002)


def test_the_true_polar_night_and_day():
    days = ["2023-12-21", "2023-06-21"]
    assert sun.true_day_length(days, [[80], [90]], 0).tolist() == [[0, 24], [0, 24]]
    assert sun.true_extraterrestrial_irradiation(days[0], 80, 0) == 0


@pytest.mark.parametrize(
    ("lat", "lon", "altitude"),
    [
        (0.3, 32.6, 1200),
        (-33.9, -70.6, 500),
        (39.9, 41.3, 1900),
        (52.1, 5.2, 0),
        (60.1, 150.7, 100),
    ],
)
def test_the_clear_sky_is_within_one_percent_of_pvlib_all_year(lat, lon, altitude):
    days = np.datetime64("2023-01-01") + np.arange(0, 365, 14)
    minutes = (np.arange(0, 1440, 10) - round(4 * lon)).astype("timedelta64[m]")
    times = pd.DatetimeIndex((days[:, None] + minutes).ravel(), tz="UTC")
    watts = pvlib.location.Location(lat, lon, altitude=altitude).get_clearsky(times)["ghi"]
    expected = watts.to_numpy().reshape(len(days), -1).mean(axis=1) * 0.0864
    irradiation = daily_clear_sky(days, *np.full((len(days), 3), (lat, lon, altitude)).T)
    np.testing.assert_allclose(irradiation, expected, rtol=0.01)


def test_the_rayleigh_depths_follow_hansen_and_travis():
    def depth(um):
        return 0.008569 * um**-4 * (1 + 0.0113 * um**-2 + 0.00013 * um**-4)

    centres = {"VIS006": 0.635, "VIS008": 0.81, "IR_016": 1.64, "vis_04": 0.444, "vis_05": 0.51}
    centres |= {"vis_06": 0.64, "vis_08": 0.865, "vis_09": 0.914}
    centres |= {"nir_13": 1.38, "nir_16": 1.61, "nir_22": 2.25}
    sunlight = pvlib.spectrum.get_reference_spectra(np.arange(500.0, 901))["extraterrestrial"]
    broad = np.average(depth(sunlight.index / 1000), weights=sunlight)
    expected = {name: depth(um) for name, um in centres.items()} | {"HRV": broad}
    assert pytest.approx(expected, abs=6e-4) == RAYLEIGH_DEPTHS


@pytest.mark.parametrize(("lat", "lon"), [(39.96, 32.86), (-33.87, -70.61), (43.04, 34.04)])
def test_atlas_agrees_with_pvlib(lat, lon):
    june = pd.DatetimeIndex(["2023-06-15"])
    turbidity = pvlib.clearsky.lookup_linke_turbidity(june, lat, lon, interp_turbidity=False)
    assert terrain.monthly_turbidity(lat, lon)[5] == pytest.approx(turbidity.iloc[0])
    assert terrain.altitude(lat, lon) == pvlib.location.lookup_altitude(lat, lon)
