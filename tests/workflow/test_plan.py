"""The rules for a day's state. States are given by their first letters, day by day."""

import pytest

from heliomap.config.scenes import SceneSettings
from heliomap.period import Period
from tests.workflow.made_up_plans import HOURS, SCENES, day, holding, order, planned, told

THREE = holding(stored=[1, 2, 3], published=[1, 2, 3])
NO_STORE = holding(published=[1, 2, 3])
FORTY = holding(stored=range(1, 41))
ARCHIVED, VANISHED = "note:scene.archived", "warning:scene.vanished"
LEFT = f"{ARCHIVED} note:scene.late"
ALL_ARCHIVED = holding([1, 2, 3], [1, 2, 3], archived=[1, 2])

# On disk; held; the states; the states under --force; the findings without it.
RULES = {
    "a first run": ([1, 2], holding(), "UU", "UU", ""),
    "a new day": ([1, 2, 3, 4], THREE, "CCCU", "UUUU", ""),
    "a scene more": ([1, order(2, (*HOURS, 17)), 3], THREE, "CUC", "UUU", ""),
    "a bad scene taken out": ([1, order(2, HOURS[1:]), 3], THREE, "CUC", "UUU", ""),
    "other settings": ([1, 2, order(3, reading="new")], THREE, "CCU", "UUU", ""),
    "the oldest day gone": ([2, 3], THREE, "ACC", "AUU", ARCHIVED),
    "its first scenes gone": ([order(1, HOURS[2:]), 2, 3], THREE, "ACC", "AUU", LEFT),
    "the same with no store": ([order(1, HOURS[2:]), 2, 3], NO_STORE, "AUU", "AUU", LEFT),
    "a day from the middle": ([1, 3], THREE, "CVC", "UDU", VANISHED),
    "the newest day": ([1, 2], THREE, "CCV", "UUD", VANISHED),
    "an old day put back": ([1, 3], holding([1, 2, 3], archived=[1, 2]), "CAC", "UAU", ARCHIVED),
    "most of a day": (
        [1, order(2, HOURS[:3]), 3],
        THREE,
        "CVC",
        "UUU",
        f"{VANISHED} note:scene.late",
    ),
    "a scene left behind": ([order(2, [12]), 3], THREE, "AAC", "AAU", LEFT),
    "all but one put back": ([order(2, HOURS[1:]), 3], ALL_ARCHIVED, "AAC", "AAU", LEFT),
    "all put back": ([2, 3], ALL_ARCHIVED, "ACC", "AUU", ARCHIVED),
    "a late scene": ([order(2, [13]), 3], ALL_ARCHIVED, "AAC", "AAU", ARCHIVED),
    "as many late as before": (
        [order(2, range(5, 17, 2)), 3],
        ALL_ARCHIVED,
        "AAC",
        "AAU",
        ARCHIVED,
    ),
    "one of its scenes redated": (
        [order(2, [13], "new", was=[12]), 3],
        ALL_ARCHIVED,
        "AAC",
        "AAU",
        ARCHIVED,
    ),
    "a drop that was begun": (
        [2, 3],
        holding([2, 3], [1, 2, 3], dropping={day(1)}),
        "DCC",
        "DUU",
        "",
    ),
    "a stray": (
        [order(-3650, [12]), 2, 3],
        THREE,
        "DACC",
        "DAUU",
        f"{ARCHIVED} warning:scene.stray",
    ),
    "a whole day far away": ([1, 2, 3, 400], THREE, "CCCU", "UUUU", ""),
    "the same files, redated": (
        [order(4, reading="new", files_of=1), 2, 3],
        *(THREE, "DCCU", "DUUU", "note:scene.redated"),
    ),
    "files that only look the same": (
        [order(4, files_of=1), 2, 3],
        THREE,
        "ACCU",
        "AUUU",
        ARCHIVED,
    ),
    "27 days": ([1, *range(29, 41)], FORTY, "C" + 27 * "V" + 12 * "C", None, VANISHED),
    "28 days": ([1, *range(30, 41)], FORTY, "C" + 28 * "A" + 11 * "C", None, ARCHIVED),
    "not mounted": ([], THREE, "AAA", "AAA", f"warning:scene.none {ARCHIVED}"),
    "nothing at all": ([], holding(), "", "", "error:scene.none"),
}


def letters(plan):
    return "".join(state.name[0] for state in plan.days.values())


@pytest.mark.parametrize("rule", RULES)
def test_states(rule):
    on_disk, held, states, forced, findings = RULES[rule]
    plan = planned(on_disk, held)
    assert (letters(plan), told(plan)) == (states, findings)
    assert forced in (None, letters(planned(on_disk, held, force=True)))


def test_force_drops_nothing_outside_its_period():
    assert letters(planned([1, 3], THREE, Period(day(3), day(3)), force=True)) == "UVU"


@pytest.mark.parametrize(("held", "severity"), [(holding(), "error"), (THREE, "warning")])
def test_a_period_beside_the_scenes(held, severity):
    assert told(planned([1, 2, 3], held, Period(day(40), day(41)))) == f"{severity}:scene.none"


def test_a_month_in_progress_is_topped_up():
    plan = planned(range(1, 36), holding())
    assert plan.provisional_month == "2024-04"
    assert [(w.days[0], w.days[-1]) for w in plan.windows] == [(day(1), day(31)), (day(6), day(35))]


def test_only_what_the_store_lacks_is_late():
    plan = planned([order(2, [12, 13]), 3], ALL_ARCHIVED)
    assert [scene.time.hour for scene in plan.late[day(2)].scenes] == [13]


def test_a_final_month_is_neither_dropped_nor_indexed():
    plan = planned([1, 3, 4], THREE, final="2024-03", force=True, forget=Period(day(1), day(1)))
    assert (letters(plan), plan.windows, told(plan)) == ("UAUU", (), f"{ARCHIVED} note:map.final")


def test_a_month_is_final_only_once_it_is_published():
    assert planned([1, 2], holding(), final="2024-03").windows


@pytest.mark.parametrize(
    ("change", "force", "gains", "pinned"),
    [
        ({"gain": 2}, False, [None, None, 2], [1, 2]),
        ({"gain": 2}, True, [2, 2, 2], []),
        ({"periods": [{"start": day(2), "gain": 2}]}, False, [None, 2, 2], []),
        ({"max_age_hours": 2, "files": "/elsewhere/*"}, False, [None] * 3, []),
    ],
)
def test_an_undated_change_leaves_the_days_without_scenes(change, force, gains, pinned):
    plan = planned([3], THREE, scenes=SceneSettings(**SCENES.model_dump() | change), force=force)
    assert [one.gain for one in plan.settings.values()] == gains
    assert plan.pinned == set(map(day, pinned))
    assert ("warning:scene.settings_changed" in told(plan)) == bool(pinned)
