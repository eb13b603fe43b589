"""Writing CSV in which a spreadsheet cannot take a user's text for a formula."""

import pandas as pd

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet may run a cell that starts with one of these as a formula."""


def csv_text(table: pd.DataFrame) -> str:
    """Format a table as CSV, with ISO dates, `true` and `false`, and seven significant digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = table.copy()
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            table[name] = column.map({True: "true", False: "false"})
        elif column.dtype.kind == "f":
            # Several times quicker than pandas' float_format. Only NaN differs from itself.
            values = column.astype(float).tolist()
            table[name] = [f"{value:.7g}" if value == value else "" for value in values]
        elif column.dtype.kind == "O":
            table[name] = column.map({value: _escape(value) for value in column.dropna().unique()})
    return str(table.to_csv(index=False, lineterminator="\n"))


def cell_text(text: str) -> str:
    """Format one cell of text as `csv_text` does: escaped, and quoted where CSV needs it."""
    text = str(_escape(text))
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"\n\r') else text


def unescape_cell(text: str) -> str:
    """Remove the apostrophe that `csv_text` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_START) else text


def _escape(value: object) -> object:
    """Put an apostrophe before text that looks like a formula. Other values pass unchanged."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_START) else value
