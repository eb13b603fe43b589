import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from heliomap.errors import InputError
from heliomap.tables import sheets
from heliomap.tables.cells import read_numbers
from heliomap.tables.decoding import decode
from heliomap.tables.reading import read_table

WANTED = {"name": ["ad"], "value": []}
CLEAN = "name,value\nŞanlıurfa,1.5\nGöteborg,-2.25\n"


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, WANTED)


def workbook(*rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1254", "cp857")
SAVINGS = {encoding: CLEAN.encode(encoding) for encoding in ENCODINGS} | {
    "two encodings": CLEAN.encode().replace("ö".encode(), b"\xf6"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\r\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": '"name","value"\nŞanlıurfa,"1,5"\nGöteborg,"−2,25"',
    "title rows": 'Network "A, 2024\n,\n\n' + CLEAN.replace("name,value", "AD , Value"),
    "aligned": "name       value\n---------  -----\nŞanlıurfa    1.5\nGöteborg   -2.25\n",
    "blanks": CLEAN.replace(",", " "),
    "joined": CLEAN.replace("1.5\n", "1.5\n\n# second part\n\ufeffname,value\n"),
    "units row": CLEAN.replace("value\n", "value\n,(m)\n"),
    "padding": CLEAN.replace("a,1", "a\x00\x00,\xa01") + ",\n\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped({"notes.pdf": "x", "table.txt": CLEAN}),
    "xlsx": workbook(
        ["Title"], [], ["name", "value"], ["Şanlıurfa", 1.5], ["Go\u0308teborg", "-2,25"]
    ),
    "CSV in one xlsx column": workbook(*([line] for line in CLEAN.splitlines())),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_each_way_of_saving_gives_the_same_table(tmp_path, saving):
    table = read(tmp_path, SAVINGS[saving])
    assert list(table.text("name")) == ["Şanlıurfa", "Göteborg"]
    assert list(read_numbers(table, "value")) == [1.5, -2.25]


def test_lines_are_counted_as_an_editor_counts_them(tmp_path):
    table = read(tmp_path, 'Title\nname,value\n\n"two\nlines",1\nb,oops\n')
    assert list(table.lines) == [4, 6]
    with pytest.raises(InputError, match="line 6, column value: 'oops' is not a number"):
        read_numbers(table, "value")


def test_a_workbook_number_is_never_taken_for_thousands(tmp_path):
    table = read(tmp_path, workbook(["name", "value"], ["a", 1.234], ["b", "2,5"]))
    assert np.array_equal(read_numbers(table, "value"), [1.234, 2.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value\na,1,5\n", "line 2: has 3 values under 2"),
        ('name,value\n"a,1\nb,2\nc,3\n', "line 2: a quotation mark"),
        ("name x value\na 1 2\nb 3\n", "line 3: has 2 values under 3"),
        ("name,value,value\na,1,2\n", "name the same thing"),
        ("name,value,x\na,1,2\nname,x,value\n", "line 3: a second header"),
        ("place,reading\na,1\n", "Line 1 has: place, reading"),
        ("", "It is empty"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (bytes(range(256)), "is not text"),
        (zipped({"table.csv": CLEAN})[:40], "cannot be unpacked"),
        (zipped({"[Content_Types].xml": "<"}), "not a readable xlsx"),
    ],
)
def test_what_cannot_be_read_safely_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_FILE_BYTES", CLEAN),
        ("MAX_ZIP_BYTES", SAVINGS["zip"]),
        ("MAX_MEMBERS", SAVINGS["zip"]),
        ("MAX_CELLS", SAVINGS["xlsx"]),
    ],
    ids=["file", "zip", "members", "cells"],
)
def test_limits(tmp_path, monkeypatch, limit, content):
    monkeypatch.setattr(sheets, limit, 1)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_a_small_archive_of_a_large_table_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(sheets, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match=r"unpacked.*limit"):
        read(tmp_path, pack(b"0" * 2000))


def test_only_a_foreign_code_page_is_doubted():
    assert decode("Årslev, Iğdır".encode("cp1254"), "a") == ("Årslev, Iğdır", False)
    assert decode("Пловдив".encode("cp1251"), "a")[1]
    assert decode("Łódź".encode("cp1250"), "a")[1]
