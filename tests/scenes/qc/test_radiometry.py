from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heliomap.config.scenes import SceneSettings
from heliomap.errors import InputError
from heliomap.physics import sun
from heliomap.scenes.catalogue import build_catalogue
from heliomap.scenes.qc.radiometry import assess_radiometry
from heliomap.scenes.qc.samples import Samples
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.recognition import sample_scenes
from heliomap.scenes.sources import find_files

NORMALIZED = "normalized_reflectance"


def made_up(days=12, hours=range(24), cloudiness=0.5, start="2024-04-01"):
    """Normalised reflectance over Anatolia: fixed ground, clouds of up to 0.8, dark nights."""
    random = np.random.default_rng(1)
    hour = np.add.outer(24 * np.arange(days), np.array(hours)).ravel()
    times = np.datetime64(start, "m") + hour.astype("timedelta64[h]")
    lat, lon = random.uniform(37, 41, 40), random.uniform(30, 36, 40)
    ground = random.uniform(0.08, 0.3, 40)
    cloud = random.random((len(times), 40)) * (random.random((len(times), 40)) < cloudiness)
    samples = Samples(ground + cloud * (0.8 - ground), times, lat, lon, "fraction", "April")
    return replace(samples, signal=samples.signal * (samples.cos_zenith > 0))


def undivided(samples):
    return replace(samples, signal=samples.signal * np.maximum(samples.cos_zenith, 0))


def as_counts(samples, gain, space_count):
    distance = sun.distance_factor(sun.day_of_year(samples.times))[:, None]
    counts = np.round(undivided(samples).signal * distance / gain + space_count)
    return replace(samples, signal=np.where(counts > 0, counts, np.nan), unit="counts")


def scaled(samples, factor, unit="fraction"):
    return replace(samples, signal=samples.signal * factor, unit=unit)


def shifted(samples, hours):
    return replace(samples, times=samples.times + np.timedelta64(round(60 * hours), "m"))


def judge(samples, quantity, **settings):
    return assess_radiometry(samples, SceneSettings(files="scenes", quantity=quantity, **settings))


def test_calibrated_values_are_taken_as_they_are():
    divided, raw = judge(made_up(), NORMALIZED), judge(undivided(made_up()), "reflectance")
    assert (divided.dark, divided.gain, divided.normalized, divided.warnings) == (0, 1, True, ())
    assert (raw.dark, raw.gain, raw.normalized, raw.warnings) == (0, 1, False, ())
    assert divided.distance_corrected and raw.distance_corrected


@given(gain=st.floats(0.0005, 0.005), space_count=st.integers(0, 60), night=st.booleans())
def test_counts_give_up_their_zero_and_scale(gain, space_count, night):
    samples = made_up(hours=range(24) if night else [5, 8, 11, 13])
    radiometry = judge(as_counts(samples, gain, space_count), "counts")
    assert radiometry.dark == pytest.approx(space_count, abs=0.006 / gain)
    assert radiometry.gain == pytest.approx(gain, rel=0.04)
    assert (radiometry.normalized, radiometry.distance_corrected, radiometry.warnings) == (
        False,
        False,
        (),
    )


def test_a_given_calibration_is_used_as_given():
    radiometry = judge(as_counts(made_up(), 0.001, 51), "counts", gain=0.0011, space_count=50)
    assert (radiometry.dark, radiometry.gain, radiometry.warnings) == (50, 0.0011, ())


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [({"gain": 0.1}, "scenes.gain = 0.1 should be"), ({"space_count": 2000}, "Lower scenes.space")],
)
def test_an_impossible_calibration_is_named(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        judge(as_counts(made_up(), 0.001, 51), "counts", **settings)


def test_a_calibration_for_calibrated_values_is_not_dropped_in_silence():
    radiometry = judge(made_up(), NORMALIZED, gain=0.5)
    assert radiometry.gain == 1
    assert "ignored" in radiometry.warnings[0]


def test_cloudless_counts_do_not_take_the_ground_for_cloud():
    radiometry = judge(as_counts(made_up(cloudiness=0), 0.001, 51), "counts")
    assert radiometry.gain == pytest.approx(0.001, rel=0.1)
    assert "rough guess" in radiometry.warnings[0]


def test_counts_that_are_already_divided_are_not_divided_again():
    radiometry = judge(scaled(made_up(), 300, "counts"), "counts")
    assert radiometry.normalized
    assert radiometry.gain == pytest.approx(1 / 300, rel=0.04)
    assert NORMALIZED in radiometry.warnings[0]


@pytest.mark.parametrize(
    ("factor", "remark"),
    [(1, None), (100, '"percent"'), (255, '"arbitrary"'), (1e4, '"arbitrary"')],
)
def test_an_unstated_unit_is_settled(factor, remark):
    radiometry = judge(scaled(made_up(), factor, "unstated"), NORMALIZED)
    assert radiometry.gain * factor == pytest.approx(1, rel=0.03)
    assert [remark in note for note in radiometry.warnings] == ([True] if remark else [])


def test_radiance_of_an_unknown_band_is_scaled_by_the_clouds_and_not_read_as_percent():
    radiometry = judge(scaled(undivided(made_up()), 70, "unstated"), "radiance")
    assert radiometry.gain * 70 == pytest.approx(1, rel=0.04)
    assert "irradiance is not known" in radiometry.warnings[0]


def test_scenes_in_another_unit_than_the_rest_are_named():
    samples = made_up()
    samples.signal[34] /= 100
    (note,) = judge(samples, NORMALIZED).warnings
    assert "1 scene(s)" in note
    assert "2024-04-02 10:00 UTC" in note
    samples.signal[34:36] *= 1e4
    with pytest.raises(InputError, match="2024-04-02 10:00, 2024-04-02 11:00 UTC"):
        judge(samples, NORMALIZED)


@pytest.mark.parametrize("unit", ["fraction", "unstated"])
def test_divided_values_that_ignore_the_sun_only_warn_of_the_time_zone(unit):
    samples = scaled(shifted(made_up(hours=[6, 9, 12, 15]), 3), 1, unit)
    (note,) = judge(samples, NORMALIZED).warnings
    assert "scenes.utc_offset_hours" in note


def test_an_arbitrary_scale_that_is_declared_needs_no_remark():
    samples = scaled(made_up(), 90, "unstated")
    radiometry = judge(replace(samples, signal=samples.signal + 20), NORMALIZED, unit="arbitrary")
    assert (radiometry.dark, radiometry.gain * 90, radiometry.warnings) == (
        20,
        pytest.approx(1, rel=0.03),
        (),
    )


@pytest.mark.parametrize(("factor", "remedy"), [(100, '"percent"'), (0.01, '"fraction"')])
def test_a_wrong_unit_is_named(factor, remedy):
    with pytest.raises(InputError, match=f"April: .*scenes.unit = {remedy}"):
        judge(scaled(made_up(), factor), NORMALIZED)


@pytest.mark.parametrize("days", [1, 12])
def test_dividing_twice_is_named(days):
    with pytest.raises(InputError, match=f'divided twice. Set scenes.quantity = "{NORMALIZED}"'):
        judge(made_up(days), "reflectance")


@pytest.mark.parametrize("days", [2, 12])
def test_not_dividing_is_named(days):
    with pytest.raises(InputError, match=r'have not been divided.*quantity = "reflectance"'):
        judge(undivided(made_up(days)), NORMALIZED)


def test_files_that_were_divided_twice_are_named():
    samples = made_up()
    twice = replace(samples, signal=samples.signal / np.maximum(samples.cos_zenith, 0.1))
    with pytest.raises(InputError, match="twice before they were saved"):
        judge(twice, NORMALIZED)


@pytest.mark.parametrize("hours", [-5, -1, 1, 3, 9])
def test_light_at_night_gives_the_time_zone(hours):
    with pytest.raises(InputError, match=f"utc_offset_hours = {hours};"):
        judge(shifted(made_up(), hours), NORMALIZED)


def test_the_advice_allows_for_an_offset_that_is_already_set():
    with pytest.raises(InputError, match=r"than UTC\+3. Set scenes.utc_offset_hours = 0;"):
        judge(shifted(made_up(), -3), NORMALIZED, utc_offset_hours=3)


def test_midday_scenes_in_another_zone_are_suspected():
    samples = shifted(undivided(made_up(hours=[7, 9, 11, 12])), 1)
    (note,) = judge(samples, "reflectance").warnings
    assert "after noon" in note
    assert "utc_offset_hours = 1;" in note


def test_one_misnamed_scene_does_not_stop_a_run():
    samples = made_up()
    samples.signal[0] = samples.signal[10]
    assert judge(samples, NORMALIZED).warnings == ()


def test_the_noise_of_a_dim_sensor_is_no_light():
    samples = as_counts(made_up(), 0.02, 20)
    noise = np.random.default_rng(0).normal(0, 1, samples.signal.shape).round()
    assert judge(replace(samples, signal=samples.signal + noise), "counts").warnings == ()


def test_a_channel_that_is_bright_all_night_is_questioned():
    samples = made_up()
    samples.signal[samples.signal == 0] = 0.5
    assert "visible channel" in judge(samples, NORMALIZED).warnings[0]


@pytest.mark.parametrize("scenes", [0, 3])
def test_a_window_without_daylight_is_no_error(scenes):
    samples = as_counts(made_up(hours=[22]), 0.001, 51)
    noise = np.random.default_rng(0).integers(-2, 3, (scenes, 40))
    night = replace(samples, signal=samples.signal[:scenes] + noise, times=samples.times[:scenes])
    radiometry = judge(night, "counts")
    assert np.isfinite([radiometry.dark, radiometry.gain]).all()
    assert radiometry.warnings == ()


def real_samples(files, sites=()):
    settings = SceneSettings(files=str(files), quantity=NORMALIZED)
    scenes = build_catalogue(find_files(settings), settings, {}).scenes
    sample = sample_scenes(scenes, SceneReader(settings, None, sites))
    return sample.groups[0].samples, sample


def only(samples, chosen):
    return replace(samples, signal=samples.signal[chosen], times=samples.times[chosen])


@pytest.fixture(scope="module")
def danish(real_data):
    samples, archive = real_samples(real_data / "denmark-2024-03" / "scenes")
    assert (archive.opened, len(archive.rejected), archive.repaired) == (940, 19, ())
    return samples


def four_a_day(samples):
    minutes = (samples.times - samples.times.astype("datetime64[D]")) // np.timedelta64(1, "m")
    return only(samples, np.isin(minutes, [480, 600, 720, 840]))


@pytest.mark.parametrize("length", [1, 2, 5, 20])
def test_no_run_of_danish_days_raises_a_false_alarm(danish, length):
    for samples in (danish, four_a_day(danish)):
        dates = samples.times.astype("datetime64[D]")
        for days in np.lib.stride_tricks.sliding_window_view(np.unique(dates), length):
            part = only(samples, np.isin(dates, days))
            assert judge(part, NORMALIZED).warnings == ()
            assert judge(undivided(part), "reflectance").warnings == ()


def test_danish_mistakes_are_named(danish):
    for samples in (danish, four_a_day(danish)):
        with pytest.raises(InputError, match="divided twice"):
            judge(samples, "reflectance")
        with pytest.raises(InputError, match="not been divided"):
            judge(undivided(samples), NORMALIZED)
    with pytest.raises(InputError, match="utc_offset_hours = 1;"):
        judge(shifted(danish, 1), NORMALIZED)


def test_danish_counts_return_nearly_the_true_scale(danish):
    for samples in (danish, four_a_day(danish)):
        radiometry = judge(as_counts(samples, 0.003, 51), "counts")
        assert radiometry.estimated
        assert radiometry.gain == pytest.approx(0.003, rel=0.08)
        # With no night to look at, the haze's own light is taken for part of the zero.
        assert 0 <= (radiometry.dark - 51) * radiometry.gain < 0.02


def test_the_thai_series_passes_but_not_in_local_time(real_data):
    sites = pd.read_csv(real_data / "thailand-2022" / "sites.csv")[["station_id", "lat", "lon"]]
    places = tuple(sites.itertuples(index=False, name=None))
    samples, _ = real_samples(real_data / "thailand-2022" / "pixels.csv", places)
    months = samples.times.astype("datetime64[M]")
    for part in (samples, *(only(samples, months == month) for month in np.unique(months))):
        radiometry = judge(part, NORMALIZED)
        assert (radiometry.gain, radiometry.warnings) == (1, ())
    with pytest.raises(InputError, match="another time zone"):
        judge(shifted(samples, 7), NORMALIZED)


@pytest.mark.parametrize("calibration", [{}, {"gain": 0.001, "space_count": 51}])
def test_a_black_scene_among_counts_is_named_whether_or_not_the_gain_is_known(calibration):
    samples = as_counts(made_up(), 0.001, 51)
    samples.signal[3 * 24 + 10] = 51
    [warning] = judge(samples, "counts", **calibration).warnings
    assert "2024-04-04 10:00" in warning
