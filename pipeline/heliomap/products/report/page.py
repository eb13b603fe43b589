"""Putting the report's sections in order, and turning them into one HTML file."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pandas as pd

from heliomap.files import write_text
from heliomap.output.wording import Wording, page_template
from heliomap.products.report.blocks import Block, Heading, Paragraph
from heliomap.products.report.breakdown import Breakdown
from heliomap.products.report.calibration import calibration_section
from heliomap.products.report.comparison import distance_blocks, ranking_blocks, remarks_on_models
from heliomap.products.report.content import ReportContent
from heliomap.products.report.evidence import VariableScores, station_names
from heliomap.products.report.hours import hours_section
from heliomap.products.report.inputs import MAX_WARNINGS_IN_VERDICT, inputs_section
from heliomap.products.report.maps import maps_section
from heliomap.products.report.record import record_section
from heliomap.products.report.residuals import residual_blocks, uncertainty_blocks
from heliomap.products.report.revisions import revisions_section
from heliomap.products.report.stations import stations_section
from heliomap.products.report.verdict import judge
from heliomap.version import VERSION


def write_report(path: Path, content: ReportContent) -> None:
    """Replace `path` with the report."""
    say = Wording.of(content.output)
    gathered = (VariableScores.gather(content, variable, say) for variable in ("ghi", "sunshine"))
    evidence = [one for one in gathered if one]
    sections = {name: list(blocks) for name, blocks in _sections(content, evidence, say).items()}
    page = page_template("report").render(
        say=say,
        output=content.output,
        kind=say("page.report" if content.mapped else "page.comparison"),
        period=_period(content, say),
        verdict=judge(content, evidence, say),
        warnings=content.all_warnings[:MAX_WARNINGS_IN_VERDICT],
        further_warnings=len(content.all_warnings[MAX_WARNINGS_IN_VERDICT:]),
        sections={name: blocks for name, blocks in sections.items() if blocks},
        numbers={"figure": itertools.count(1), "table": itertools.count(1)},
        version=VERSION,
    )
    write_text(path, page)


def _sections(
    content: ReportContent, evidence: list[VariableScores], say: Wording
) -> dict[str, Iterable[Block]]:
    names = station_names(content)
    breakdowns = {one.variable: Breakdown(one, say) for one in evidence}

    def each_variable(
        intro: str, blocks: Callable[[VariableScores], Iterable[Block]]
    ) -> Iterator[Block]:
        if evidence:
            yield Paragraph(say(intro))
        for one in evidence:
            if len(evidence) > 1 or one.variable != "ghi":
                yield Heading(say(f"variable.{one.variable}"))
            yield from blocks(one)

    ghi = [one for one in evidence if one.variable == "ghi"]
    return {
        "maps": maps_section(content, say),
        "calibration": calibration_section(content, say),
        "models": [
            *each_variable("models.intro", lambda one: ranking_blocks(one, say)),
            *remarks_on_models(content, say),
        ],
        "distance": [block for one in ghi for block in distance_blocks(one, say)],
        "uncertainty": [block for one in ghi for block in uncertainty_blocks(one, say)],
        "breakdown": each_variable(
            "breakdown.intro", lambda one: breakdowns[one.variable].overview(names)
        ),
        "residuals": each_variable("residuals.intro", lambda one: residual_blocks(one, say)),
        "hours": hours_section(content, say),
        "inputs": inputs_section(content, say),
        "revisions": revisions_section(content, say),
        "record": record_section(content, say),
        "stations": stations_section(content, list(breakdowns.values()), say),
    }


def _period(content: ReportContent, say: Wording) -> str:
    dates = content.daily_scenes.index
    if dates.empty:
        dates = pd.DatetimeIndex(content.validation.estimates.scored().calendar[0])
    if dates.empty:
        return ""
    form = "%Y-%m" if content.validation.estimates.monthly else "%Y-%m-%d"
    ends = (say.period(date.strftime(form)) for date in (dates.min(), dates.max()))
    return " – ".join(end.replace(" ", "\u00a0") for end in dict.fromkeys(ends))
