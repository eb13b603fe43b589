import numpy as np
import pytest

from heliomap.tables import reading
from heliomap.tables.sheets import Sheet

NAMES = "id", "day", "value"
ROWS = ["Ç1,2024-01-02, 3.50", "007,2024-01-01,NA", "Ç1,2024-01-01,", "1e3,2024-01-02,-0"]


def columns_of(rows, end="\n"):
    sheet = Sheet("t", 'Ölçüm "x"\nid,day,value\n' + "\n".join(rows) + end)
    columns = reading._plain_columns(sheet, ",", 2, NAMES)
    return columns and [(column.codes(), list(column.texts)) for column in columns]


@pytest.fixture(autouse=True, params=[1, 1000], ids=["a block a row", "one block"])
def every_table_is_long(monkeypatch, request):
    monkeypatch.setattr(reading, "_BLOCK_CHARACTERS", request.param)
    monkeypatch.setattr(reading, "_LONG_TABLE_CHARACTERS", 0)


@pytest.mark.parametrize("end", ["\n", ""])
def test_cells_stay_the_text_that_they_are_in_the_order_that_they_come(end):
    columns = columns_of(ROWS, end)
    cells = [np.array(texts)[codes] for codes, texts in columns]
    assert [",".join(row) for row in zip(*cells, strict=True)] == ROWS
    assert columns[0][1] == ["Ç1", "007", "1e3"]


def test_a_column_of_numbers_alone_stays_text():
    assert [texts for _, texts in columns_of(["01,True,1.50"])] == [["01"], ["True"], ["1.50"]]


@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize(
    "odd",
    [[""], ["# a,b,c"], ["id,day,value"], ["A,1"], ["A,1,2,3"], ["A,1", "A,1,2,3"], ['A,"1",2']],
)
def test_a_row_that_needs_judgement_is_left_to_the_careful_reader(odd, position):
    assert columns_of(ROWS[:position] + odd + ROWS[position:]) is None
