"""CSV output in which users' text stays text."""

import pandas as pd

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV, with ISO dates, `true`/`false`, and seven significant digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = table.copy()
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            table[name] = column.map({True: "true", False: "false"})
        elif column.dtype.kind == "f":
            # Several times quicker than pandas' float_format.
            table[name] = [f"{x:.7g}" if x == x else "" for x in column.astype(float).tolist()]
        elif column.dtype.kind == "O":
            table[name] = column.map({value: _inert(value) for value in column.dropna().unique()})
    return str(table.to_csv(index=False, lineterminator="\n"))


def cell_text(text: str) -> str:
    """Text as `csv_text` writes it among other cells."""
    text = str(_inert(text))
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"\n\r') else text


def without_guard(text: str) -> str:
    """A cell of `csv_text` as it was before the apostrophe was put in front."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_START) else text


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_START) else value
