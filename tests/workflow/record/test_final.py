"""A final month is data: what it published is sealed, and is never computed again."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr

from heliomap.commands.check.verify import verify_output
from heliomap.config.settings import load_settings
from heliomap.errors import HeliomapError, InputError
from heliomap.workflow import calibrate, matchups, method, validate
from tests.test_stored_formats import unpacked
from tests.workflow.record.service import APRIL, MARCH, Service, without_pictures

DAILY, MONTHLY = f"daily/irradiation_{MARCH}.nc", f"monthly/irradiation_{MARCH}.nc"
ANNUAL = "annual/irradiation_2024.nc"
ESTIMATES, COEFFICIENTS = "stations/estimates.csv", "stations/coefficients.csv"
TABLES = ESTIMATES, COEFFICIENTS, "stations/metrics.csv", "regions.csv"
COPY, SEAL = f"ledger/final/{MARCH}.nc", f"ledger/final/{MARCH}-estimates.npz"


def add_region(service):
    ring = [[26, 36], [44, 36], [44, 42], [26, 42], [26, 36]]
    shape = {"type": "Polygon", "coordinates": [ring]}
    feature = {"type": "Feature", "properties": {"name": "=North, South"}, "geometry": shape}
    collection = {"type": "FeatureCollection", "features": [feature]}
    (service.folder / "land.geojson").write_text(json.dumps(collection))
    return service.put("region", "boundaries", '"land.geojson"')


@pytest.fixture(scope="module")
def with_final_march(running, tmp_path_factory):
    service = Service(running.copy(tmp_path_factory.mktemp("final") / "service").folder)
    with pytest.MonkeyPatch.context() as patch:
        without_pictures(patch)
        add_region(service).run()
        before = tables(service)
        finalise(service).run()
    assert tables(service) == before
    return service


@pytest.fixture
def sealed(with_final_march, tmp_path, monkeypatch):
    without_pictures(monkeypatch)
    return Service(with_final_march.copy(tmp_path / "sealed").folder)


def finalise(service, month=MARCH):
    return service.put("output", "final_until", f'"{month}"' if month else None)


def tables(service):
    paths = (service.output / name for name in TABLES)
    return {path.name: path.read_text().splitlines() for path in paths if path.exists()}


def march_rows(service):
    return {
        name: [line for line in lines if f",{MARCH}" in line]
        for name, lines in tables(service).items()
    }


def drop_rows(service, name, query):
    table = pd.read_csv(service.folder / name)
    table.query(f"not ({query})").to_csv(service.folder / name, index=False)


def damaged(service):
    prefix = f"{service.output}/"
    return [finding["file"].removeprefix(prefix) for finding in service.findings("file.damaged")]


def test_the_backup_restores_a_final_month_whatever_became_of_its_inputs(sealed, monkeypatch):
    rows, files = march_rows(sealed), sealed.files(MONTHLY)
    assert all(rows.values())
    sealed.scale_radiation(0.9)
    for name in ("sites.csv", "daily.csv"):
        drop_rows(sealed, name, "station_id == 'SIM01'")
    sealed.put("region", "boundaries", None).put("compare", "models", '["hargreaves"]')
    sealed.restore_backup()
    sealed.archive("202403")
    run_job, renew, touched = calibrate._run_job, matchups._renew_samples, []
    monkeypatch.setattr(
        calibrate, "_run_job", lambda *a: touched.append(a[1].period) or run_job(*a)
    )
    monkeypatch.setattr(matchups, "_renew_samples", lambda *a: touched.append(a[2]) or renew(*a))
    sealed.run()
    assert (march_rows(sealed), sealed.files(MONTHLY)) == (rows, files)
    assert (set(touched), damaged(sealed)) == ({APRIL}, [])
    assert sealed.findings("file.restored", "note")
    query = "variable == 'ghi' and model == 'satellite-linear'"
    estimates = pd.read_csv(sealed.output / ESTIMATES).query(query)
    pooled = pd.read_csv(sealed.output / TABLES[2]).query(f"{query} and month == station_id")
    assert pooled["n"].tolist() == [len(estimates)]


@pytest.mark.parametrize("upgraded", [True, False])
def test_the_final_means_of_release_1_0_never_change_in_a_restore(tmp_path, monkeypatch, upgraded):
    without_pictures(monkeypatch)
    old = finalise(Service(unpacked("format-1-mesh.tar.xz", tmp_path).folder))
    before = old.files(MONTHLY)
    if upgraded:
        old.run()
    old.restore_backup()
    old.run()
    assert (old.files(MONTHLY), MONTHLY in damaged(old)) == (
        (before, False) if upgraded else ({}, True)
    )
    if not upgraded:
        old.run(force=True)
        assert MARCH in set(old.revisions()["period"])


def test_the_report_keeps_its_remarks_when_every_month_is_final(service, monkeypatch):
    def write_report(path, content):
        path.write_text(repr((content.validation.notes, content.validation.skipped)))

    monkeypatch.setattr(validate, "write_report", write_report)
    service.put("output", "title", '"New"').run()
    before = service.files("report.html")
    assert b"coefficients" in before["report.html"]
    service.restore_backup()
    finalise(service, APRIL).run()
    assert service.files("report.html") == before


def test_scores_keep_the_text_that_an_earlier_release_gave_them(service):
    path = service.output / "stations/metrics.csv"
    table = pd.read_csv(path, dtype=str)
    table.assign(rmse="1.25").to_csv(path, index=False)
    shutil.rmtree(service.output / "ledger")
    rows = march_rows(service)
    service.lose_work()
    finalise(service).run()
    assert (march_rows(service), damaged(service)) == (rows, [])


def test_a_first_run_seals_its_months_and_its_closed_year(service):
    shutil.rmtree(service.output)
    finalise(service, "2024-12").run()
    before = tables(service), service.files("2024")
    service.scale_radiation(0.9)
    service.restore_backup()
    service.run()
    assert (tables(service), service.files("2024")) == before
    assert not damaged(service)

    finalise(service, "2024-02").run()
    assert not list((service.output / "ledger/final").iterdir())
    assert tables(service) != before[0]


def test_a_month_that_a_failed_run_mapped_is_sealed_with_the_rows_of_those_maps(
    service, monkeypatch
):
    service.scale_radiation(0.9)
    with monkeypatch.context() as patch, pytest.raises(HeliomapError):
        patch.setattr(method, "publish_summaries", lambda *_: 1 / 0)
        service.run()
    finalise(service).run()
    assert coefficient_b(service) == pytest.approx(service.daily(MARCH).coefficient_ghi_b)
    assert (service.output / SEAL).exists()


def coefficient_b(service, period=MARCH):
    query = "variable == 'ghi' and model == 'satellite-linear' and name == 'b'"
    table = pd.read_csv(service.output / COEFFICIENTS).query(query)
    return table["value"][table["period"] == period].item()


@pytest.mark.parametrize("refitted", [False, True])
def test_pooled_coefficients_stay_findable_under_the_month_that_they_made(service, refitted):
    service.put("method", "calibration_period", '"all"').run()
    service.scale_radiation(0.9)
    if refitted:
        service.run(start=APRIL)
    finalise(service).run()
    assert coefficient_b(service) == pytest.approx(service.daily(MARCH).coefficient_ghi_b)
    assert coefficient_b(service, "all") == pytest.approx(0.9 * coefficient_b(service))


def test_an_open_month_still_borrows_from_a_final_one(service):
    drop_rows(service, "daily.csv", f"date >= '{APRIL}'")
    service.run(force=True)
    before = service.ghi(APRIL)
    service.lose_work()
    finalise(service).run()
    xr.testing.assert_equal(service.ghi(APRIL), before)


def test_a_month_whose_station_data_is_gone_keeps_its_rows_as_long_as_its_maps(service):
    rows, original = march_rows(service), (service.folder / "daily.csv").read_text()
    drop_rows(service, "daily.csv", f"date < '{APRIL}'")
    service.run()
    assert service.findings("calibration.less_data")
    assert march_rows(service) == rows
    (service.folder / "daily.csv").write_text(original)
    service.scale_radiation(0.9)
    service.run()
    assert march_rows(service) != rows
    assert coefficient_b(service) == pytest.approx(service.daily(MARCH).coefficient_ghi_b)


def test_a_month_whose_calibration_is_refused_keeps_its_rows(service, monkeypatch):
    def refuse_march(days, period, *arguments, **options):
        if period == MARCH:
            raise InputError("the slope has the wrong sign")
        return fit(days, period, *arguments, **options)

    rows, fit = march_rows(service), calibrate.calibrate
    monkeypatch.setattr(calibrate, "calibrate", refuse_march)
    service.scale_radiation(0.9)
    with pytest.raises(InputError):
        service.run()
    assert march_rows(service) == rows


def test_a_damaged_copy_without_its_record_does_not_replace_intact_means(sealed):
    before = sealed.files(MONTHLY)
    (sealed.output / f"ledger/published/final-{MARCH}.record").unlink()
    shutil.copy(sealed.output / f"monthly/irradiation_{APRIL}.nc", sealed.output / COPY)
    sealed.run()
    assert sealed.files(MONTHLY) == before == {MONTHLY: (sealed.output / COPY).read_bytes()}


def test_rows_that_are_lost_twice_are_a_warning_until_a_backup_brings_them_back(sealed):
    rows, backup = march_rows(sealed), (sealed.output / ESTIMATES).read_bytes()
    for name in (ESTIMATES, SEAL):
        sealed.rot(name)
    for _ in range(2):
        sealed.lose_work()
        sealed.run()
        assert (damaged(sealed), march_rows(sealed)["estimates.csv"]) == ([ESTIMATES], [])
    (sealed.output / ESTIMATES).write_bytes(backup)
    sealed.run()
    assert (damaged(sealed), march_rows(sealed)) == ([], rows)


def test_means_that_are_lost_twice_are_a_warning(sealed):
    finalise(sealed, "2024-12").run()
    for name in (COPY, "ledger/final/2024.nc"):
        sealed.rot(name)
    sealed.restore_backup()
    assert "Restore it from a backup" in verify(sealed)[ANNUAL]
    sealed.run()
    assert sorted(damaged(sealed)) == [ANNUAL, MONTHLY]


def verify(service):
    errors = verify_output(load_settings(service.settings).output)[1]
    return {
        error.text.split()[0].removeprefix(f"{service.output}/"): error.text for error in errors
    }


@pytest.mark.parametrize(
    ("names", "remedy"),
    [
        ([MONTHLY, f"maps/irradiation_{MARCH}.png", *TABLES], "Delete it and run"),
        ([COPY, SEAL, f"ledger/final/{MARCH}-regions.npz"], "Delete it and run"),
        (["ledger/archived.record", f"ledger/published/final-{MARCH}.record"], "or delete it."),
        ([DAILY, ESTIMATES, SEAL, MONTHLY, COPY], "Restore it from a backup"),
    ],
)
def test_the_remedies_of_verify_work_for_a_final_month(sealed, with_final_march, names, remedy):
    sealed.run()
    before = march_rows(sealed), sealed.files(MARCH)
    (sealed.output / "superseded").mkdir(exist_ok=True)
    (sealed.output / "superseded/old.nc").write_text("not NetCDF")
    for name in names:
        sealed.rot(name)
    errors = verify(sealed)
    assert sorted(errors) == sorted(names)
    for name in names:
        assert remedy in errors[name]
        (sealed.output / name).unlink()
        if remedy.startswith("Restore"):
            shutil.copy(with_final_march.output / name, sealed.output / name)
    sealed.run()
    assert (verify(sealed), damaged(sealed)) == ({}, [])
    assert (march_rows(sealed), sealed.files(MARCH)) == before


def test_force_makes_final_means_that_have_no_copy_as_verify_says(sealed):
    for name in (MONTHLY, COPY):
        (sealed.output / name).unlink()
    assert "or run with --force" in verify(sealed)[MONTHLY]
    sealed.run(force=True)
    assert not verify(sealed)
