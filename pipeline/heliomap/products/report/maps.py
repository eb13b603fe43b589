"""The section that shows the maps."""

import base64
from collections.abc import Iterator

from heliomap.output.wording import Wording
from heliomap.products.report.blocks import Block, Fold, Paragraph, Picture
from heliomap.products.report.content import ReportContent

MAX_MAP_BYTES = 6_000_000
_MAX_MONTHS, _MAX_YEARS = 12, 2


def maps_section(content: ReportContent, say: Wording) -> Iterator[Block]:
    """The latest years and months, as far as they fit into `MAX_MAP_BYTES`."""
    periods = sorted(content.maps, reverse=True)
    years = [period for period in periods if len(period) == 4][:_MAX_YEARS]
    months = [period for period in periods if len(period) > 4][:_MAX_MONTHS]
    pictures, room = {}, MAX_MAP_BYTES
    for period in [*years[:1], *months, *years[1:]]:
        path = content.maps[period]
        if path.is_file() and (size := path.stat().st_size) <= room:
            room -= size
            description = say("map.title", period=say.period(period))
            pictures[period] = Picture(description, base64.b64encode(path.read_bytes()).decode())
    if pictures:
        yield Paragraph(say("maps.same_scale" if content.output.colour_range else "maps.intro"))
    first = [period for period in (*years[:1], *months[:1]) if period in pictures]
    yield from (pictures[period] for period in first)
    if earlier := [pictures[period] for period in sorted(pictures) if period not in first]:
        yield Fold(say("maps.earlier", count=len(earlier)), earlier, is_open=True)
    if left_out := len(periods) - len(pictures):
        yield Paragraph(say("maps.left_out", count=left_out))
