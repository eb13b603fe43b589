"""The station models against independent fits of real records, and against the Konya paper."""

import pandas as pd
import pytest

from heliomap.config.stations import StationSettings
from heliomap.models.scores import score
from heliomap.models.station.fitting import fit_model
from heliomap.stations.data import comparison_days
from heliomap.stations.reading import read_stations

MET_EIREANN = {
    "date": "date",
    "ghi": {"column": "glorad", "unit": "J/cm2"},
    "sunshine": {"column": "sun", "unit": "h"},
    "tmin": {"column": "mintp", "unit": "C"},
    "tmax": {"column": "maxtp", "unit": "C"},
}
SIRAD = {
    "date": "DAY",
    "ghi": {"column": "RAD_MEA", "unit": "MJ/m2"},
    "sunshine": {"column": "SUNSHINE", "unit": "h"},
    "tmin": {"column": "TEMP_MIN", "unit": "C"},
    "tmax": {"column": "TEMP_MAX", "unit": "C"},
}


def record(real_data, tmp_path, file, site, years=(1900, 2100), columns=None):
    (tmp_path / "sites.csv").write_text(f"station_id,lat,lon\n{site}\n")
    settings = StationSettings(
        sites=tmp_path / "sites.csv",
        observations=str(real_data / "stations" / file),
        columns=columns or {},
    )
    days = comparison_days(read_stations(settings))
    return days[days["date"].dt.year.between(*years)]


# Plain least squares on H/H0 by a separate script: n, a, b, in-sample RMSE, Hargreaves' k.
@pytest.mark.parametrize(
    ("source", "n", "a", "b", "rmse", "k"),
    [
        (("etmgeg_260.txt", "260,52.1,5.177", (2016, 2019)), 1461, 0.1814, 0.5772, 1.398, 0.1488),
        (("etmgeg_269.txt", "269,52.458,5.52", (2016, 2022)), 2557, 0.1854, 0.5826, 1.361, 0.1571),
        (("produkt_st_*", "5906,49.5063,8.5584", (2018, 2022)), 1646, 0.2033, 0.5746, 1.295, None),
        (
            ("dly2275.csv", "2275,51.938,-10.241", (2016, 2022), MET_EIREANN),
            *(2557, 0.2234, 0.6042, 1.842, 0.1736),
        ),
        (("sirad-metdata.csv", "1,54,9", (1900, 2100), SIRAD), 689, 0.2089, 0.5612, 1.729, 0.1714),
    ],
    ids=["De Bilt", "Lelystad", "Mannheim", "Valentia", "sirad"],
)
def test_reference_fits(real_data, tmp_path, source, n, a, b, rmse, k):
    days = record(real_data, tmp_path, *source)
    fit = fit_model("angstrom-linear", days)
    assert (fit.n, fit.coefficients) == (n, pytest.approx({"a": a, "b": b}, abs=0.0005))
    assert score(days["ghi_mj_m2"], fit.predict(days)).rmse == pytest.approx(rmse, abs=0.002)
    if k:
        assert fit_model("hargreaves", days).coefficients["k"] == pytest.approx(k, abs=0.0005)


@pytest.fixture
def konya(real_data):
    """Mengeş and Sonmete's monthly means, with the column that they print for each model."""
    table = pd.read_csv(real_data / "stations" / "konya-2000-2002.csv")
    months = [f"{year}-{month:02}" for year, month in zip(table.year, table.month, strict=True)]
    return table.assign(station_id="konya", date=months, lat=37.867, elevation_m=1031)


@pytest.mark.parametrize(
    ("model", "column"),
    [
        ("kilic-ozturk", "kilic_ozturk"),
        ("angstrom-quadratic:konya", "ogelman"),
        ("angstrom-cubic:konya", "samuel"),
    ],
)
def test_published_sets_return_the_konya_papers_columns(konya, model, column):
    difference = (fit_model(model, konya).predict(konya) - konya[column]).abs()
    assert difference.median() < 0.04
    assert difference.max() < 0.35


def test_konya_from_the_command_line(heliomap, konya, tmp_path):
    (tmp_path / "sites.csv").write_text(
        "station_id,lat,lon,elevation_m\nkonya,37.867,32.483,1031\n"
    )
    konya[["station_id", "date", "ghi_mj_m2", "sunshine_h"]].to_csv(tmp_path / "m.csv", index=False)
    (tmp_path / "konya.toml").write_text(
        '[stations]\nsites = "sites.csv"\nobservations = "m.csv"\n[compare]\nfit_on = "irradiation"'
    )
    done = heliomap("compare", tmp_path / "konya.toml")
    assert "on 36 held-out station-months" in done.out
    assert "each year left out" in done.err
    tables = tmp_path / "output" / "stations"
    linear = pd.read_csv(tables / "coefficients.csv").query("model == 'angstrom-linear'")
    assert list(linear["value"]) == pytest.approx([0.3275, 0.4311], abs=0.002)
    rows = pd.read_csv(tables / "estimates.csv").query("model == 'kilic-ozturk'")
    years = rows.groupby(rows["date"].str[:4])
    rmse = [score(year["observed"], year["estimated"]).rmse for _, year in years]
    # The paper prints no sunshine; solving for it moves each estimate by about 0.03.
    assert rmse == pytest.approx([2.124, 2.176, 2.056], abs=0.05)
