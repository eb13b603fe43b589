"""MGM's layouts, written here with made-up values."""

import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from heliomap.config.stations import StationSettings
from heliomap.errors import InputError
from heliomap.stations.reading import read_stations
from tests.stations.network import clear_hours, read, reasons

SITE_LIST = (
    "İstasyon Numarası|İstasyon Adı|İl|İlçe|Enlem|Boylam|Rakım\n"
    "17130|ANKARA BÖLGE|Ankara|Keçiören|39.9727|32.8637|891\n"
    "18186|ŞEREFLİ/KOÇHİSAR|Ankara|Merkez|38,9539|33,4218|920\n"
)
TOTAL = "TOPLAM_KURESEL_GUNES_RADYASYONU_kws"
MEAN = "GUNLUK_TOPLAM_GLOBAL_GUNESLENME_SIDDETI_AYLIK_ORTALAMASI"


def table(value, *rows, times="YIL|AY"):
    lines = [f"17130|ANKARA BÖLGE|{row}\n" for row in rows]
    return f"Istasyon_No|Istasyon_Adi|{times}|{value}\n" + "".join(lines)


def daily(value, number):
    return table(value, f"2023|6|1|{number}", times="YIL|AY|GUN")


def matrix(title):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for year in (2023, 2024):
        heading = f"Yıl: {year}  İstasyon Adı/No: ŞEREFLİ/KOÇHİSAR/18186"
        for row in ([], [heading], [], [title], ["Gün/Ay", *range(1, 13)]):
            book.active.append([None, *row])
        for day in range(1, 32):
            book.active.append([None, str(day), None, f"{day / 10}" if day < 29 else None, day / 5])
        book.active.append([None, "Ortalama", 9, 9, 9])
    book.save(stream)
    return stream.getvalue()


def order(encoding):
    texts = {
        "İstasyon Listesi.txt": SITE_LIST,
        "Aylık Toplam Küresel Güneş Radyasyonu (kWh÷m²) .txt": table(
            TOTAL, "2023|6|210.0", "2023|7|0.0", "2023|13|1700.0"
        ),
        "Aylık Güneşlenme Şiddeti.txt": table(MEAN, "2023|8|500"),
        "Aylık Toplam Güneşlenme Süresi.txt": table("TOPLAM_GUNESLENME_SURESI", "2023|6|300"),
        "Aylık Ortalama Güneşlenme Süresi.txt": table(
            "GUNLUK_TOPLAM_GUNESLENME_SURESI_AYLIK_ORTALAMASI", "2023|7|11.5"
        ),
        "Aylık Ortalama Nispi Nem (%).txt": table("ORTALAMA_NEM_%", "2023|6|48"),
        "Aylık Maksimum Sıcaklık (°C).txt": table("MAKSIMUM_SICAKLIK_C", "2023|6|38"),
        "Aylık Ortalama Basınç (hPa).txt": table("ORTALAMA_AKTUEL_BASINC_hPa", "2023|6|913"),
        "Günlük Güneşlenme Süresi (saat).txt": daily("GUNESLENME_SURESI_saat", 0.0),
        "Günlük Maksimum Sıcaklık (°C).txt": daily("MAKSIMUM_SICAKLIK_°C", 29),
        "Günlük Toplam Güneşlenme Şiddeti (cal÷cm²).txt": daily("DEGER", 200),
    }
    files = {name: text.encode(encoding, "replace") for name, text in texts.items()}
    files["Günlük Toplam Güneşlenme Süresi (saat).xlsx"] = matrix("Günlük Güneşlenme Süresi")
    files["Günlük Kar Yüksekliği (cm).xlsx"] = matrix("Günlük Kar Yüksekliği (cm)")
    return {f"20240105A1B2-{name}": content for name, content in files.items()}


class DosName(zipfile.ZipInfo):
    def _encodeFilenameFlags(self):
        return self.filename.encode("cp857"), self.flag_bits


@pytest.mark.parametrize(
    ("packing", "encoding"), [("zip", "cp1254"), ("folder", "utf-8"), ("glob", "ascii")]
)
def test_a_whole_order_needs_no_settings(tmp_path, packing, encoding):
    (tmp_path / "order").mkdir()
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        for name, content in order(encoding).items():
            archive.writestr(DosName(name), content)
            (tmp_path / "order" / name).write_bytes(content)
    path = tmp_path / {"zip": "order.zip", "folder": "order", "glob": "order/*"}[packing]
    data = read_stations(StationSettings(observations=str(path)))

    assert data.sites[["lat", "elevation_m"]].values.tolist() == [[39.9727, 891], [38.9539, 920]]
    months = data.monthly.set_index("date").drop(columns="station_id").stack().dropna()
    assert {(date.month, name): value for (date, name), value in months.items()} == pytest.approx(
        {
            (6, "ghi_mj_m2"): 210 * 3.6 / 30,
            (6, "sunshine_h"): 10,
            (6, "humidity_pct"): 48,
            (7, "sunshine_h"): 11.5,
            (8, "ghi_mj_m2"): 500 * 0.041868,
        }
    )
    days = data.daily.set_index(["station_id", "date"])
    assert days.loc["17130"].dropna(axis=1).values[0] == pytest.approx([8.3736, 0, 29])
    sunshine = days.loc["18186", "sunshine_h"]
    assert (len(sunshine), sunshine["2023-02-28"], sunshine["2024-03-31"]) == (118, 2.8, 6.2)
    assert ["missing month" in rejection.text for rejection in data.rejected] == [True]
    assert data.warnings == ()


def test_a_partial_month_is_left_out(tmp_path):
    rows = [f"{year}|6|{total}" for year, total in enumerate([210, 195, 80, 220], 2018)]
    data = read(tmp_path, table(TOTAL, *rows))
    assert data.monthly["date"].dt.year.tolist() == [2018, 2019, 2021]
    assert "line 4" in reasons(data)


def test_one_quantity_in_two_units_has_to_agree(tmp_path):
    data = read(tmp_path, table(f"{TOTAL}|{MEAN}", "2023|6|210|602", "2023|7|210|480"))
    assert data.monthly["ghi_mj_m2"].item() == pytest.approx(25.2, abs=0.01)
    assert reasons(data).count("conflicts") == 2


def test_the_time_zone_of_hours_is_asked_for(tmp_path):
    hours = clear_hours(days=2)
    local = hours["time_utc"] + pd.Timedelta("3h")
    rows = local.dt.strftime("%Y|%m|%d|%H|") + hours["ghi_w_m2"].round(2).astype(str)
    text = table("KURESEL_GUNES_RADYASYONU_watt÷m²", *rows, times="YIL|AY|GUN|SAAT")
    with pytest.raises(InputError, match="time_zone"):
        read(tmp_path, text)
    data = read(tmp_path, text, time_zone="+03:00")
    assert data.hourly["time"].tolist() == hours["time_utc"].tolist()
    assert data.daily["ghi_mj_m2"].sum() == pytest.approx(hours["ghi_w_m2"].sum() * 0.0036, 1e-4)
