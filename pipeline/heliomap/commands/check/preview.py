"""The plan of a run, in sentences."""

import re
from collections.abc import Iterator
from pathlib import Path

from heliomap.period import describe_days
from heliomap.workflow.plan import DayState, Plan


def preview(plan: Plan, output: Path, *, pixel_series: bool) -> Iterator[str]:
    """The work ahead."""
    due = {day for window in plan.windows for day in window.days}
    for order in plan.late.values():
        yield f"It would add {len(order.scenes)} late scene(s) to {order.day}, if the store can."
    if unread := due.intersection(plan.having(DayState.UNREAD)):
        scenes = sum(len(plan.orders[day].scenes) for day in unread)
        labels = [window.label for window in plan.windows if not unread.isdisjoint(window.days)]
        yield f"It would read {scenes} scenes ({describe_days(unread)})."
        yield f"It would find the albedos and cloud indices of {', '.join(labels)}."
    else:
        yield "No scene is new or changed."
    yield from (re.sub("^the ", "The ", note) for note in plan.notes)
    if month := plan.provisional_month:
        yield f"{month} would be flagged provisional, as its scenes end before it does."
    products = "the tables" if pixel_series else "the maps, the tables"
    yield f"It would bring {products} and the report in {output} up to date."
