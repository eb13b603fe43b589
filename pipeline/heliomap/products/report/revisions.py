"""The section on changes to months that were finished."""

from collections.abc import Iterator
from contextlib import suppress

from heliomap.output.wording import Wording
from heliomap.products.report.blocks import Block, ReportTable
from heliomap.products.report.content import ReportContent

_MOST_ROWS = 12


def revisions_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The latest rows of revisions.csv, in the report's unit."""
    rows = [
        [
            time[:10],
            month,
            _reason(reason, say),
            version,
            days,
            *(_change(x, say) for x in sizes[:2]),
        ]
        for time, version, month, reason, days, *sizes in content.revisions[: -_MOST_ROWS - 1 : -1]
    ]
    if rows:
        caption = say("revisions.caption", count=len(content.revisions), unit=say.unit())
        columns = ("time", "month", "reason", "version", "days", "mean", "largest")
        yield ReportTable(
            caption, [say(f"revisions.{name}") for name in columns], rows, text_columns=4
        )


def _reason(text: str, say: Wording) -> str:
    """The table may have been edited, so words that are not ours are shown as they are."""
    words = text.split("; ")
    for at, word in enumerate(words):
        with suppress(KeyError):
            words[at] = say(f"reason.{word.strip('-').replace(' ', '_')}")
    return "; ".join(words)


def _change(text: str, say: Wording) -> str:
    try:
        return say.number(float(text) * say.scale())
    except ValueError:
        return "–"
