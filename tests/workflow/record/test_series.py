"""`series.csv` follows the rules of the maps."""

import shutil

import pandas as pd
import pytest
import rasterio
from pyproj import Transformer

from heliomap.errors import InputError
from tests.workflow.record.service import MARCH, Service, without_pictures

SERIES = "stations/series.csv"


@pytest.fixture(scope="module")
def of_series(running, tmp_path_factory):
    """The same service from a table for each station and month."""
    folder = tmp_path_factory.mktemp("series") / "service"
    service, rows = Service(running.copy(folder, with_output=False).folder), []
    sites = pd.read_csv(folder / "sites.csv")
    with rasterio.open(service.scenes()[0]) as first:
        places = Transformer.from_crs(4326, first.crs, always_xy=True).transform(
            sites.lon, sites.lat
        )
        pixels = rasterio.transform.rowcol(first.transform, *places)
    for path in service.scenes():
        with rasterio.open(path) as raster:
            time = pd.Timestamp(path.stem[10:]).isoformat()
            rows.append(sites[["station_id"]].assign(time=time, value=raster.read(1)[pixels]))
    (folder / "px").mkdir()
    table = pd.concat(rows, ignore_index=True)
    for (name, month), part in table.groupby([table.station_id, table.time.str[:7]]):
        part.to_csv(folder / f"px/{month}_{name}.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        service.put("scenes", "files", '"px/*.csv"').run()
    return service


@pytest.fixture
def service(of_series, tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    return Service(of_series.copy(tmp_path / "service").folder)


def march(service):
    return pd.read_csv(service.output / SERIES).query(f"date.str.startswith('{MARCH}')")


def archive_march(service):
    return [
        shutil.move(path, service.folder / "shelf") for path in service.folder.glob("px/*-03_*")
    ]


def test_final_rows_stay_and_others_change_on_record(service):
    before = march(service)
    service.scale_radiation(0.9)
    service.put("output", "final_until", f'"{MARCH}"').run(force=True)
    pd.testing.assert_frame_equal(march(service), before)
    service.put("output", "final_until", None).run()
    [row] = service.revisions().itertuples()
    assert row.mean_change_mj_m2 == pytest.approx(-0.1 * before["ghi_mj_m2"].mean(), abs=0.01)


@pytest.mark.parametrize(("count", "code"), [(1, "calibration.less_data"), (3, "scene.spoilt")])
def test_stations_that_are_sent_again_take_no_value_of_another(service, count, code):
    tables = archive_march(service)
    service.run()
    for table in tables[:count]:
        shutil.move(table, service.folder / "px")
    service.run()
    assert march(service)["ghi_mj_m2"].count() == 4 * 15
    assert service.findings(code)


@pytest.mark.parametrize("final", [False, True])
def test_a_damaged_table_is_made_again_only_if_all_of_it_can_be(service, final):
    before, path = march(service), service.output / SERIES
    archive_march(service)
    service.lose_work()
    path.write_bytes(damaged := path.read_bytes().replace(b"\n", b"\r\n"))
    service.put("output", "final_until", f'"{MARCH}"' if final else None).run()
    pd.testing.assert_frame_equal(march(service), before, atol=1e-4)
    assert (path.read_bytes() == damaged, bool(service.findings("file.damaged"))) == (final, final)


def test_images_do_not_displace_series_that_cannot_be_made_again(service):
    service.archive("202403")
    with pytest.raises(InputError, match=r"another output\.directory"):
        service.put("scenes", "files", '"scenes/*.tif"').run()
    assert len(march(service)) == 4 * 15


def test_the_model_in_use_is_that_of_the_rows(service, heliomap):
    shutil.rmtree(service.folder / "px")
    service.lose_work()
    service.put("method", "estimator", '"weighted"')
    assert "satellite-linear in the latest month" in heliomap("run", service.settings).out


def test_images_displace_series_only_when_forced_and_the_table_is_kept(service):
    before = (service.output / SERIES).read_bytes()
    shutil.rmtree(service.output / "ledger/published")  # Release 1.0 had none.
    with pytest.raises(InputError, match=r"another output\.directory"):
        service.put("scenes", "files", '"scenes/*.tif"').run()
    service.run(force=True)
    assert not (service.output / SERIES).exists()
    [folder] = set(service.revisions()["superseded"])
    assert (service.output / folder / "series.csv").read_bytes() == before


def test_a_station_that_closes_keeps_its_rows_until_forced(service):
    before, table = march(service), (service.output / SERIES).read_bytes()
    closed = close_a_station(service)
    service.run()
    pd.testing.assert_frame_equal(march(service)[:15], before[:15])
    assert closed in service.findings("scene.spoilt")[0]["text"]
    service.run(force=True)
    assert closed not in set(march(service)["station_id"])
    rows = service.revisions()
    assert rows["values_lost"].tolist() == [0, 15]
    assert (service.output / rows["superseded"][0] / "series.csv").read_bytes() == table


def close_a_station(service):
    closed = march(service)["station_id"].iloc[0]
    for name in ("sites.csv", "daily.csv"):
        service.edit_table(name, lambda rows: rows[rows["station_id"] != closed])
    for path in service.folder.glob(f"px/*_{closed}.csv"):
        path.unlink()
    return closed


def lose_station_data(service):
    service.edit_table("daily.csv", lambda rows: rows[rows["date"] >= "2024-03-28"])


@pytest.mark.parametrize("lose", [close_a_station, lose_station_data])
def test_damage_to_the_table_does_not_cost_the_rows_that_were_kept(service, lose):
    lose(service)
    service.run()
    path = service.output / SERIES
    path.write_bytes(damaged := path.read_bytes().replace(b"\n", b"\r\n"))
    service.run()
    assert path.read_bytes() == damaged
    assert service.findings("file.damaged")
    service.run(force=True)
    assert path.read_bytes() != damaged
    assert not service.findings("file.damaged")


def test_a_lost_table_is_not_made_again_by_a_run_for_some_of_its_days(service):
    before = (service.output / SERIES).read_bytes()
    (service.output / SERIES).unlink()
    service.run(start="2024-04")
    assert service.findings("file.damaged")
    service.run()
    assert (service.output / SERIES).read_bytes() == before
    assert service.revisions().empty
