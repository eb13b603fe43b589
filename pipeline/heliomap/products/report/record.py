"""The section that lets a reader repeat the work: terms, coefficients and provenance."""

from collections.abc import Iterator

import pandas as pd

from heliomap.output.wording import Wording, phrase_book
from heliomap.products.report.blocks import Block, Bullets, Heading, ReportTable, folded
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import MAX_MONTHS
from heliomap.version import OUTPUT_FORMAT, VERSION

_MAX_COEFFICIENTS = 16


def record_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The coefficients of the latest periods, the settings, and the meaning of the terms."""
    if len(content.validation.coefficients):
        yield Heading(say("record.coefficients"))
        table = _coefficients(content.validation.coefficients, say)
        yield folded(table, say("record.all_coefficients"), 24)
    yield Heading(say("record.provenance"))
    rows = [[say("record.software"), f"heliomap {VERSION}"]]
    rows.append([say("record.format"), str(OUTPUT_FORMAT)])
    rows += [[say(f"record.mapped_{name}"), model] for name, model in content.mapped.items()]
    rows += [[key, str(value)] for key, value in content.provenance.items()]
    yield ReportTable("", [say("column.item"), say("column.value")], rows, text_columns=2)
    yield Heading(say("record.terms"))
    unused = set() if content.mapped else {"cloud_index"}
    if not content.validation.estimates.models:
        unused |= {"clearness", "cloud_index", "held_out", "rmse", "mbe"}
    terms = phrase_book(say.language)["term"]
    yield Bullets([meaning for term, meaning in terms.items() if term not in unused])


def _coefficients(table: pd.DataFrame, say: Wording) -> ReportTable:
    caption, periods = say("record.caption"), sorted(table["period"].unique())
    if len(periods) > MAX_MONTHS:
        table = table[table["period"].isin(periods[-MAX_MONTHS:])]
        caption += " " + say("note.last_months", count=MAX_MONTHS)
    fits: dict[tuple[str, str, str], list[tuple[str, float]]] = {}
    for *fit, name, value, n in table[["variable", "model", "period", "name", "value", "n"]].values:
        fits.setdefault(tuple(fit), []).append((f"{name}\u00a0=\u00a0{say.brief(value)}", n))
    rows = []
    for (variable, model, period), terms in sorted(fits.items(), key=lambda fit: fit[0]):
        values, counts = zip(*terms, strict=True)
        rows.append(
            [
                say(f"variable.{variable}"),
                model,
                say("column.all") if period == "all" else say.period(period, short=True),
                "; ".join(values[:_MAX_COEFFICIENTS]) + "; …" * (len(values) > _MAX_COEFFICIENTS),
                "–".join(say.number(n, 0) for n in sorted({min(counts), max(counts)} - {0})),
            ]
        )
    columns = [say(f"column.{name}") for name in ("variable", "model", "period", "coefficients")]
    return ReportTable(caption, [*columns, "N"], rows, text_columns=4)
