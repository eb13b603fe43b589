"""The rules for a month's files, whose days 1 to 3 are published."""

from dataclasses import replace

import pytest

from heliomap.period import Period
from heliomap.store.gate import Loss
from heliomap.store.manifest import Provenance
from heliomap.workflow.month_plan import AvailableDays, plan_month
from tests.workflow.made_up_plans import GRID, codes, day, make_plan, march_record, output_state

ALL = [1, 2, 3]
FROZEN = "warning:scene.frozen"

# What differs from a month with all its scenes and indices; mapped; kept; written; findings.
RULES = {
    "all is there": ({}, ALL, [], True, ""),
    "archived, with indices": ({"on_disk": [3]}, ALL, [], True, ""),
    "archived and evicted": ({"on_disk": [3], "readable": [3]}, [3], [1, 2], True, FROZEN),
    "all archived and evicted": ({"on_disk": [], "readable": []}, [], ALL, False, FROZEN),
    "albedos from fewer days": ({"on_disk": [3], "lacking": [1, 2]}, [], ALL, False, FROZEN),
    "a range": ({"period": Period(day(2), day(2))}, [2], [1, 3], True, ""),
    "no calibration": ({"readable": None}, [], ALL, False, ""),
    "a dropped day": ({"on_disk": [1, 3], "readable": [1, 3], "force": True}, [1, 3], [], True, ""),
    "another grid": ({"grid": 1.0}, ALL, [], True, ""),
    "another grid, with frozen days": (
        {"grid": 1.0, "on_disk": [3], "readable": [3]},
        *([3], [1, 2], True, f"{FROZEN} warning:map.other_grid"),
    ),
    "final": ({"final": "2024-03", "force": True}, [], ALL, False, ""),
    "some station data gone": ({"station_days": 15}, ALL, [], True, ""),
    "most station data gone": (
        {"station_days": 14},
        [],
        ALL,
        False,
        "warning:calibration.less_data",
    ),
    "most station data gone, but forced": ({"station_days": 14, "force": True}, ALL, [], True, ""),
    "most scenes corrupted": ({"refused": [1]}, [2, 3], [1], True, "warning:scene.spoilt"),
    "most days corrupted": ({"refused": [1, 2]}, [], ALL, False, "warning:scene.spoilt"),
    "most sunshine data gone": (
        {"sunshine_days": 4},
        [],
        ALL,
        False,
        "warning:calibration.less_data",
    ),
    "a frozen day forgotten": (
        {"on_disk": [], "readable": [], "forget": Period(day(2), day(2))},
        *([], [1, 3], True, FROZEN),
    ),
    "narrower bounds": ({"west": 31, "on_disk": [3]}, [3], [1, 2], True, "warning:map.other_grid"),
    "the daily file lost": ({"published": []}, ALL, [], True, ""),
    "lost, with frozen days": (
        {"published": [], "on_disk": [3], "readable": [3]},
        *([3], [], False, "warning:file.damaged"),
    ),
}


def month_plan(
    on_disk=ALL,
    readable=ALL,
    published=ALL,
    lacking=(),
    grid=0.5,
    west=30,
    station_days=30,
    sunshine_days=10,
    refused=(),
    **options,
):
    months = {"2024-03": march_record(ALL, lacking)}
    state = output_state(
        ALL,
        published,
        months=months,
        provenance={
            "2024-03": Provenance(
                {}, dict.fromkeys(map(day, ALL), 6), {}, 3, 30, {}, {"sunshine": 10}
            )
        },
        days_in_other_files=set(map(day, ALL)),
    )
    plan = make_plan(on_disk, state, **options)
    asked = plan.period & Period(day(1), day(3))
    grid = replace(GRID, resolution=grid, west=west)
    indices = None if readable is None else set(map(day, readable))
    counts = {"ghi": station_days, "sunshine": sunshine_days}
    losses = {day(number): Loss("would be poorer", has_fewer_scenes=True) for number in refused}
    return plan_month(plan, state, AvailableDays("2024-03", asked, indices, counts, grid, losses))


@pytest.mark.parametrize("rule", RULES)
def test_months(rule):
    changes, *expected = RULES[rule]
    plan = month_plan(**changes)
    mapped, kept = ([date.day for date in days] for days in (plan.mapped, plan.kept))
    assert [mapped, kept, plan.write, codes(plan)] == expected
