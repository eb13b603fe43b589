"""`check` gives the warnings of the run that follows it, and no others, and changes no file."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import Transformer

from heliomap.commands.check.command import preflight
from heliomap.config.settings import load_settings
from heliomap.scenes import recognition
from tests.test_stored_formats import unpacked
from tests.workflow.record.service import MARCH, Service, without_pictures

DAILY = f"daily/irradiation_{MARCH}.nc"
MONTHLY = f"monthly/irradiation_{MARCH}.nc"
ESTIMATES = "stations/estimates.csv"


def snapshot(folder):
    """The change time also shows a new link, and a file that was made and removed in a folder."""
    stats = {path: path.stat() for path in (folder, *folder.rglob("*"))}
    return {
        path: (stat.st_ctime_ns, stat.st_mtime_ns, stat.st_size) for path, stat in stats.items()
    }


def assert_foreseen(service, codes):
    """Compare the code, severity and period of all warnings, and of the notes on missing days.

    The `codes` must be among them, so that a situation cannot miss its point unnoticed.
    """

    def kinds(findings):
        return {
            (str(code), str(severity), period)
            for code, severity, period in findings
            if severity != "note" or code == "map.incomplete"
        }

    before = snapshot(service.folder)
    report = preflight(load_settings(service.settings), Path("settings.toml"))
    assert snapshot(service.folder) == before
    foreseen = kinds((item.code, item.severity, item.period) for item in report.findings)
    given = kinds(
        (row["code"], row["severity"], row["period"]) for row in service.run()["findings"]
    )
    assert foreseen == given, report.errors
    assert {code for code, severity, _ in given if severity == "warning"} >= set(codes.split())


def drop_rows(service, query):
    table = pd.read_csv(service.folder / "daily.csv")
    table.query(f"not ({query})").to_csv(service.folder / "daily.csv", index=False)


def all_radiation_gone(service):
    drop_rows(service, "date > '2024-03-17'")


def next_night(service):
    service.restore("20240404")


def first_run(service):
    shutil.rmtree(service.output)


def gap(service):
    service.archive("2024032[2-7]")


def few_days(service):
    service.archive("2024031")
    service.archive("2024032")


def empty_month(service):
    for path in service.scenes("202404"):
        path.rename(path.with_name(path.name.replace("202404", "202405")))


def no_april_stations(service):
    drop_rows(service, "date >= '2024-04'")


def lost_radiation(service):
    drop_rows(service, "'2024-03-19' < date < '2024-04'")


def new_radiation(service):
    service.scale_radiation(0.97)


def archive_march(service):
    service.archive("202403")


def archive_april(service):
    service.archive("202404")
    lose_work(service)
    for path in service.output.rglob("*2024-04*"):
        path.unlink()


def lose_work(service):
    service.lose_work()


def final(service):
    service.put("output", "final_until", f'"{MARCH}"')


def hourly(service):
    service.put("output", "hourly", "true")


def run(service):
    service.run()


def broken_scene(service):
    service.scenes("20240403")[2].write_bytes(b"no image")


def half_blank_day(service):
    def blank(values):
        values[..., :6] = 0
        return values

    service.rewrite("20240325", blank)


def lose_a_scene(service):
    service.scenes("20240325")[0].unlink()


def setting(section, key, value):
    return lambda service: service.put(section, key, value)


def remove(name):
    return lambda service: (service.output / name).unlink()


def overwrite(name):
    return lambda service: (service.output / name).write_bytes(b"damaged")


def accept(entry):
    return setting("output", "accept_warnings", f'["{entry}"]')


MAPS = {
    "first run with a gap": ([first_run, gap], "map.incomplete"),
    "accepted for its month": ([first_run, gap, accept("map.incomplete:2024-03")], ""),
    "few days": ([first_run, few_days], "albedo.few_days"),
    "empty month": ([first_run, empty_month], "map.empty"),
    "nothing new": ([], "calibration.borrowed"),
    "ordinary night": ([archive_march, next_night], ""),
    "night after a gap": ([first_run, gap, run, next_night], "map.incomplete"),
    "lost radiation": ([lost_radiation], "calibration.less_data"),
    "frozen": ([archive_march, lose_work, new_radiation], "scene.frozen"),
    "gate's warning repeated": ([half_blank_day, run, next_night], "scene.spoilt"),
    "more scenes asked": ([setting("method", "min_scenes", 5)], "map.loss"),
    "lost daily file": ([archive_march, lose_work, remove(DAILY)], "file.damaged"),
    "final daily file": ([final, overwrite(DAILY)], "file.damaged"),
    "final monthly file": ([final, remove(MONTHLY)], "file.damaged"),
    "final month from a backup": ([final, run, archive_march, Service.restore_backup], ""),
    "rows lost before their seal": ([final, overwrite(ESTIMATES)], "file.damaged"),
    "reopened": ([final, run, setting("output", "final_until", None)], ""),
    "final without stations": ([final, archive_april, all_radiation_gone], ""),
    "borrowed": ([no_april_stations, archive_march, next_night], "calibration.borrowed"),
    "final hourly table": ([hourly, final, run, remove("stations/hourly.csv")], "file.damaged"),
    "lost revisions": ([remove("revisions.csv")], "file.damaged"),
    "no hours": ([archive_march, lose_work, final, hourly], "hourly.missing"),
}


@pytest.mark.parametrize("situation", MAPS)
def test_maps(service, situation):
    steps, codes = MAPS[situation]
    for step in steps:
        step(service)
    assert_foreseen(service, codes)


@pytest.mark.parametrize("name", ["format-1.tar.gz", "format-2.tar.xz"])
def test_a_folder_of_an_earlier_release(name, tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    old = unpacked(name, tmp_path)
    shutil.copytree(old.folder / "later", old.folder / "scenes", dirs_exist_ok=True)
    assert_foreseen(old, "")


def test_the_weather_of_unread_days_gives_no_warning(service):
    """Only the true cloud index can show that the sunshine is wrong, and not the radiation."""
    first_run(service)
    service.edit_table(
        "daily.csv", lambda rows: rows.assign(sunshine_h=rows["sunshine_h"].to_numpy()[::-1])
    )
    report = preflight(load_settings(service.settings), Path("settings.toml"))
    assert not report.errors
    assert not {"calibration.weak", "calibration.fallback"} & {
        item.code for item in report.findings
    }


def test_a_new_scene_of_a_large_archive_is_read(service, monkeypatch):
    monkeypatch.setattr(recognition, "_MAX_SCENES", 36)
    broken_scene(service)
    assert_foreseen(service, "scene.left_out")


def test_scenes_that_are_lost_in_steps(service):
    lose_a_scene(service)
    lose_a_scene(service)
    service.run()
    service.scenes("20240325")[0].write_bytes(b"no image")
    assert_foreseen(service, "scene.spoilt scene.left_out")


@pytest.fixture(scope="module")
def of_series(running, tmp_path_factory):
    """The same service from one table of its stations' pixels."""
    folder = tmp_path_factory.mktemp("series") / "service"
    service = Service(running.copy(folder, with_output=False).folder)
    sites = pd.read_csv(folder / "sites.csv")
    rows = []
    for path in service.scenes():
        with rasterio.open(path) as raster:
            to_scene = Transformer.from_crs(4326, raster.crs, always_xy=True)
            places = np.transpose(to_scene.transform(sites.lon, sites.lat))
            values = np.ravel(list(raster.sample(places)))
        time = pd.Timestamp(path.stem[10:]).isoformat()
        rows.append(sites[["station_id"]].assign(time=time, value=values))
    pd.concat(rows).to_csv(folder / "pixels.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        service.put("scenes", "files", '"pixels.csv"').run()
    return service


def drop_pixels(query):
    def drop(service):
        table = pd.read_csv(service.folder / "pixels.csv")
        table.query(f"not ({query})").to_csv(service.folder / "pixels.csv", index=False)

    return drop


march_gone = drop_pixels("time < '2024-04'")
SERIES = {
    "few days": ([first_run, drop_pixels("time < '2024-03-30'")], "albedo.few_days"),
    "lost radiation": ([lost_radiation], "calibration.less_data"),
    "closed station": (
        [drop_pixels("station_id == 'SIM01' and time > '2024-03-30'")],
        "scene.spoilt",
    ),
    "lost series": ([march_gone, lose_work, remove("stations/series.csv")], "file.damaged"),
    "no hours": ([march_gone, lose_work, final, hourly], "hourly.missing"),
}


@pytest.mark.parametrize("situation", SERIES)
def test_pixel_series(of_series, tmp_path, monkeypatch, situation):
    without_pictures(monkeypatch)
    service = Service(of_series.copy(tmp_path / "service").folder)
    steps, codes = SERIES[situation]
    for step in steps:
        step(service)
    assert_foreseen(service, codes)
