"""The ground through the day and the season: against NumPy, and on pixels whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import heliomap
from heliomap.physics.ground import build_slot_calendar, fit_ground_table
from heliomap.physics.quality import Quality

PIXELS = 200


def window(hours, days=30):
    """The date, the time, the day's number and the hour of each scene."""
    day, hour = (axis.ravel() for axis in np.meshgrid(np.arange(days), hours, indexing="ij"))
    dates = np.datetime64("2024-04-01") + day
    return dates, dates + (hour * 3600).astype("timedelta64[s]"), day[:, None], hour[:, None]


def desert(hour):
    return 0.18 + 0.22 * np.exp(-(((hour - 8.5) / 2.5) ** 2))


def glint(hour):
    return 0.05 + 0.29 * np.exp(-0.93 * (hour - 12.1) ** 2)


def clouded(ground, cloudiness, seed=0):
    """Levels of (1, scene, pixel), with cloud of every thickness, haze and some shadows."""
    rng, shape = np.random.default_rng(seed), (len(ground), PIXELS)
    cover = (rng.random(shape) < cloudiness) * rng.uniform(0.05, 1, shape)
    lit = ground * np.where(rng.random(shape) < 0.02, 0.6, 1) + rng.normal(0, 0.007, shape)
    return np.rint((lit + (0.8 - lit) * cover) / 0.005).astype(np.uint8)[None]


def errors(dates, times, ground, cloudiness):
    """The fitted ground less the true one, as (scene, pixel)."""
    calendar = build_slot_calendar(dates, times)
    first_guess = np.full((1, PIXELS), ground.min() / 0.005, np.float32)
    table = fit_ground_table(clouded(ground, cloudiness), calendar.bins, first_guess).table[0]
    locations = [calendar.table_weights(date, times[dates == date]) for date in np.unique(dates)]
    periods, slots, weights = (np.concatenate(part) for part in zip(*locations, strict=True))
    corners = table[periods[:, :, None], slots[:, None]]
    return np.einsum("spqc,spq->sc", corners, weights) * 0.005 - ground


def spread(error):
    return np.sqrt((error**2).mean())


EVERY_QUARTER, FOUR = np.arange(7, 17, 0.25), np.array([8.0, 10, 12, 14])


@pytest.mark.parametrize("hours", [EVERY_QUARTER, np.arange(7.0, 17), FOUR])
@pytest.mark.parametrize("shape", [desert, glint, lambda hour: 0.1 + 0 * hour])
def test_the_ground_is_followed_through_the_day(shape, hours):
    dates, times, _, hour = window(hours)
    assert spread(errors(dates, times, shape(hour), 0.4)) < 0.015


def test_four_scenes_at_times_that_change_from_day_to_day():
    dates, times, _, hour = window(FOUR - 0.5)
    late = np.random.default_rng(0).integers(0, 8, len(times))
    times = times + late * np.timedelta64(15, "m")
    assert spread(errors(dates, times, desert(hour + late[:, None] / 4), 0.3)) < 0.03


@pytest.mark.parametrize("hours", [EVERY_QUARTER, FOUR])
@pytest.mark.parametrize("change", [-0.06, 0.06])
def test_the_season_is_followed_within_a_month(change, hours):
    dates, times, day, hour = window(hours)
    error = errors(dates, times, desert(hour) + change * day / 29, 0.3)
    assert abs(error[day[:, 0] < 3].mean()) < 0.01
    assert abs(error[day[:, 0] > 26].mean()) < 0.01


@pytest.mark.parametrize("hours", [EVERY_QUARTER, FOUR])
@pytest.mark.parametrize("cloudiness", [0.93, 1])
def test_afternoons_that_are_seldom_clear_keep_their_ground(cloudiness, hours):
    dates, times, _, hour = window(hours)
    error = errors(dates, times, 0.12 + 0 * hour, np.where(hour > 13, cloudiness, 0.4))
    assert abs(error[hour[:, 0] > 13].mean()) < 0.025


def test_thin_clouds_that_agree_by_chance_in_a_short_window_are_not_ground():
    dates, times, _, hour = window(FOUR, days=11)
    assert (errors(dates, times, 0.1 + 0 * hour, 0.7) > 0.05).mean() < 0.01


def test_the_same_fog_every_morning_is_not_ground():
    dates, times, _, hour = window(EVERY_QUARTER)
    seen = np.where(hour < 10, 0.45, 0.12)
    assert abs(errors(dates, times, seen, 0.2) + seen - 0.12).mean() < 0.01


@pytest.mark.parametrize(("hours", "days"), [([12.0], 1), ([12.0], 40), (FOUR, 2), (FOUR, 400)])
def test_windows_of_any_length(hours, days):
    dates, times, _, hour = window(np.array(hours), days)
    assert abs(np.median(errors(dates, times, 0.2 + 0 * hour, 0))) < 0.005


def around(values, centre, below, above):
    whole = np.floor(centre + 0.5)
    return values[(values >= whole - below) & (values <= min(whole + above, 254))]


def plain_slot(values, level, share):
    for below in [255] * 5 + [14]:
        kept = around(values, level, below, 7)
        level = kept.mean() if len(kept) else level
    counts = len(kept), len(around(values, level, 4, 4)), (values < 255).sum()
    return level, *(count * share for count in counts)


def plain_smooth(sums, weights, at, usual_gap, pull=1e-3):
    steps = np.diff(np.eye(len(at)), axis=0)
    stiffness = steps.T * (usual_gap / np.diff(at)) @ steps
    return np.linalg.solve(np.diag(weights + pull) + stiffness, sums)


def plain_steps(ground, supported, all_day, hours):
    steep, allowed, rising = np.zeros(len(ground), bool), np.inf, False
    for k, gap in enumerate(abs(np.diff(hours, prepend=hours[0]))):
        allowed += 60 * gap * rising
        steep[k] = ground[k] > allowed
        if supported[k]:
            allowed, rising = allowed if steep[k] else max(ground[k], all_day), not steep[k]
    return steep


def often(days, seen):
    return days >= np.where(days > 4.5, 0.2, 0.4) * seen - 1e-6


def plain_curve(by_slot, bins, first_guess):
    slots = zip(by_slot, bins.day_share.astype(float), strict=True)
    ground, days, alike, seen = np.transpose([plain_slot(v, first_guess + 80, s) for v, s in slots])
    all_day = np.average(ground, weights=days)
    for below in [255] * 5 + [14]:
        kept = days * (ground >= all_day - below) * (ground <= all_day + 7)
        all_day = np.average(ground, weights=kept) if kept.any() else all_day
    rise = ground - all_day
    shows = (rise <= 7) & (days > 0)
    supported, recurs = shows | (days > 2.5), (alike > 2.5) & often(alike, seen)
    trusted = (rise <= 7) | recurs & often(days[shows].mean(), seen[shows].mean()) & (rise <= 80)
    for way in (slice(None), slice(None, None, -1)):
        trusted &= ~plain_steps(ground[way], supported[way], all_day, bins.hours[way])[way]
    trust = days * supported * trusted
    curve = all_day + plain_smooth(trust * rise, trust, bins.hours, 0.5)
    return np.minimum(curve, np.where(supported, np.maximum(ground, all_day), 254)), all_day, seen


def plain_ground(values, bins, first_guess):
    values, starts = values[bins.scenes].astype(float), bins.starts
    curve, all_day, seen = plain_curve([values[s[0] : s[-1]] for s in starts], bins, first_guess)
    season = np.zeros((len(bins.days), 1))
    for _ in range(2):
        total, count = np.zeros((2, len(season), len(curve)))
        for (period, slot), centre in np.ndenumerate(curve + season):
            clear = around(values[starts[slot, period] : starts[slot, period + 1]], centre, 14, 7)
            total[period, slot], count[period, slot] = (clear - centre).sum(), len(clear)
        total, count = total * bins.day_share, count * bins.day_share
        change = plain_smooth(total.sum(1), count.sum(1), bins.days, 10 * len(curve))[:, None]
        season, total = season + change, total - count * change
        change = plain_smooth(total.sum(0), count.sum(0), bins.hours, 0.5, 2)
        curve, total = curve + change, total - count * change
    residuals = [plain_smooth(*sums, bins.hours, 0.5, 2) for sums in zip(total, count, strict=True)]
    return (
        curve + season + residuals,
        all_day,
        np.average(np.maximum(curve - all_day, 0), weights=seen),
    )


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.25, 0.5, 2]))
def test_fit_ground_table(seed, step):
    rng, (dates, times, day, hour) = np.random.default_rng(seed), window(np.arange(7, 15, step))
    fog = (hour < 9) * rng.choice([0, 0, 0.25], PIXELS)
    ground = desert(hour) * rng.uniform(0.2, 1.2, PIXELS) + fog + day * 0.001
    levels = clouded(ground, rng.uniform(0, 1.1, PIXELS), seed)[..., :20].copy()
    levels[rng.random(levels.shape) < 0.1] = levels[:, hour[:, 0] > 13.9, ::2] = 255
    bins, first_guess = build_slot_calendar(dates, times).bins, np.full((1, 20), 40, np.float32)
    result, agree = fit_ground_table(levels, bins, first_guess), 0
    for column in range(20):
        table, all_day, excess = plain_ground(levels[0, :, column], bins, 40)
        agree += (
            abs(result.table[0, :, :, column] - table).max() < 0.51
            and abs(result.all_day[0, column] - all_day) < 1e-3
            and abs(result.excess[0, column] - excess) < 1e-2
        )
    # In single precision a mean may fall on the other side of a whole level.
    assert agree >= 18


def test_a_pixel_never_seen_has_no_ground():
    dates, times, _, _ = window(FOUR)
    levels, first_guess = np.full((1, 120, 2), 255, np.uint8), np.full((1, 2), np.nan, np.float32)
    assert np.isnan(
        fit_ground_table(levels, build_slot_calendar(dates, times).bins, first_guess).all_day
    ).all()


def test_glint_is_absorbed_and_the_plain_index_flagged():
    _, times, day, hour = window(np.arange(7, 16, 0.25), days=10)
    values = np.where(day % 2, 0.7, np.hstack([glint(hour), 0.05 + 0 * hour]))[:, None]
    result = heliomap.cloud_index(xr.DataArray(values, {"time": times, "lat": [0], "lon": [0, 1]}))
    np.testing.assert_allclose(result.clear_sky_index[::2], 1, atol=0.01)
    assert (result.quality[0, 0] == [Quality.VARYING_GROUND, 0]).all()


@pytest.mark.parametrize("hours", [range(24), [17, 19, 21, 23]])
def test_the_cloudless_days_of_desert_rock_are_clear(real_data, hours):
    rows = pd.read_csv(real_data / "desert-rock-2019/pixels.csv")
    times = pd.to_datetime(rows.time).dt.tz_localize(None)
    kept = times.dt.hour.isin(hours) & (times.dt.minute < 5) & (times < "2019-02-01T08:00")
    place = {"time": times[kept].to_numpy(), "lat": [36.62], "lon": [-116.02]}
    cube = xr.DataArray(rows.value[kept].to_numpy()[:, None, None], place)
    days = pd.read_csv(real_data / "desert-rock-2019/cloudless.csv", parse_dates=["date"]).date
    result = heliomap.cloud_index(cube, normalized=False).sel(
        time=days[days < "2019-02"].to_numpy()
    )
    np.testing.assert_allclose(result.clear_sky_index, 1, atol=0.03)


@pytest.mark.parametrize(("step", "most"), [(7, 10), (4, 3)])
def test_a_thin_sample_of_twelve_cloudy_danish_days_has_no_bright_spots(real_data, step, most):
    files = sorted((real_data / "denmark-2024-03/scenes").glob("*.tif"))
    times = pd.to_datetime(["".join(filter(str.isdigit, file.stem))[-12:] for file in files])
    values = []
    for file in files:
        with rasterio.open(file) as scene:
            values.append(scene.read(1) / np.float32(1e4))
    # One place for all pixels will do, as both indices are wrong by the same.
    place = {"lat": np.linspace(56.1, 56, 57), "lon": np.linspace(10, 10.1, 156)}
    cube = xr.DataArray(np.array(values), {"time": times, **place})
    few = heliomap.cloud_index(cube[times.day <= 12][::step]).clear_sky_index
    whole = heliomap.cloud_index(cube).clear_sky_index.sel(time=few.time).where(few.notnull())
    assert (few.mean("time") > 1.2 * whole.mean("time")).sum() <= most
