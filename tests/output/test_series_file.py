import numpy as np
import pandas as pd
import pytest

from heliomap.output.tables import SERIES_COLUMNS, SeriesFile, format_series, parse_series
from heliomap.tables.writing import csv_text

STATIONS = ["007", "=1", "A", "A,1", 'B "x"', "NA", "Çeşme"]
MONTHS = ["2023-12", "2024-01", "2024-02"]


def random_rows(random, month):
    dates = pd.date_range(month, periods=4)
    rows = pd.MultiIndex.from_product([STATIONS, dates], names=SERIES_COLUMNS[:2]).to_frame(
        index=False
    )
    rows = rows.sample(frac=random.choice([0, 0.2, 1]), random_state=random)
    values = random.choice([np.nan, 0, 1 / 3, 12.5], (6, len(rows)))
    return rows.assign(
        **dict(zip(SERIES_COLUMNS[2:], values, strict=False)), scene_count=4, quality=0
    )


@pytest.mark.parametrize("seed", range(5))
def test_months_replaced_in_any_order_give_the_file_that_is_written_whole(seed, tmp_path):
    random, path, months = np.random.default_rng(seed), tmp_path / "series.csv", {}
    SeriesFile().write(path)
    for month in random.choice(MONTHS, 6).tolist():
        months[month], series = random_rows(random, month), SeriesFile.read(path)
        series.replace(month, format_series(months[month]))
        series.write(path)
        whole = pd.concat(months.values()).sort_values(["station_id", "date"])
        assert path.read_text("utf-8") == csv_text(whole)
        assert len(parse_series(SeriesFile.read(path).lines(month))) == len(months[month])
