"""The rules for a day's state. States are given by their first letters, day by day."""

import pytest

from heliomap.config.scenes import SceneSettings
from heliomap.period import Period
from tests.workflow.made_up_plans import HOURS, SCENES, codes, day, inputs, make_plan, output_state

THREE = output_state(stored=[1, 2, 3], published=[1, 2, 3])
NO_STORE = output_state(published=[1, 2, 3])
FORTY = output_state(stored=range(1, 41))
ARCHIVED, VANISHED = "note:scene.archived", "warning:scene.vanished"
LEFT = f"{ARCHIVED} note:scene.late"
ALL_ARCHIVED = output_state([1, 2, 3], [1, 2, 3], archived=[1, 2])

# On disk; in the output folder; the states; the states under --force; the findings without it.
RULES = {
    "a first run": ([1, 2], output_state(), "UU", "UU", ""),
    "a new day": ([1, 2, 3, 4], THREE, "CCCU", "UUUU", ""),
    "a scene more": ([1, inputs(2, (*HOURS, 17)), 3], THREE, "CUC", "UUU", ""),
    "a bad scene taken out": ([1, inputs(2, HOURS[1:]), 3], THREE, "CUC", "UUU", ""),
    "other settings": ([1, 2, inputs(3, reading="new")], THREE, "CCU", "UUU", ""),
    "the oldest day gone": ([2, 3], THREE, "ACC", "AUU", ARCHIVED),
    "its first scenes gone": ([inputs(1, HOURS[2:]), 2, 3], THREE, "ACC", "AUU", LEFT),
    "the same with no store": ([inputs(1, HOURS[2:]), 2, 3], NO_STORE, "AUU", "AUU", LEFT),
    "a day from the middle": ([1, 3], THREE, "CVC", "UDU", VANISHED),
    "the newest day": ([1, 2], THREE, "CCV", "UUD", VANISHED),
    "an old day put back": (
        [1, 3],
        output_state([1, 2, 3], archived=[1, 2]),
        "CAC",
        "UAU",
        ARCHIVED,
    ),
    "most of a day": (
        [1, inputs(2, HOURS[:3]), 3],
        THREE,
        "CVC",
        "UUU",
        f"{VANISHED} note:scene.late",
    ),
    "a scene left behind": ([inputs(2, [12]), 3], THREE, "AAC", "AAU", LEFT),
    "all but one put back": ([inputs(2, HOURS[1:]), 3], ALL_ARCHIVED, "AAC", "AAU", LEFT),
    "all put back": ([2, 3], ALL_ARCHIVED, "ACC", "AUU", ARCHIVED),
    "a late scene": ([inputs(2, [13]), 3], ALL_ARCHIVED, "AAC", "AAU", ARCHIVED),
    "as many late as before": (
        [inputs(2, range(5, 17, 2)), 3],
        ALL_ARCHIVED,
        "AAC",
        "AAU",
        ARCHIVED,
    ),
    "one of its scenes redated": (
        [inputs(2, [13], "new", old_hours=[12]), 3],
        ALL_ARCHIVED,
        "AAC",
        "AAU",
        ARCHIVED,
    ),
    "a drop that was begun": (
        [2, 3],
        output_state([2, 3], [1, 2, 3], dropping={day(1)}),
        "DCC",
        "DUU",
        "",
    ),
    "an isolated scene": (
        [inputs(-3650, [12]), 2, 3],
        THREE,
        "DACC",
        "DAUU",
        f"{ARCHIVED} warning:scene.stray",
    ),
    "a whole day far away": ([1, 2, 3, 400], THREE, "CCCU", "UUUU", ""),
    "the same files, redated": (
        [inputs(4, reading="new", files_of=1), 2, 3],
        *(THREE, "DCCU", "DUUU", "note:scene.redated"),
    ),
    "files that only look the same": (
        [inputs(4, files_of=1), 2, 3],
        THREE,
        "ACCU",
        "AUUU",
        ARCHIVED,
    ),
    "27 days": ([1, *range(29, 41)], FORTY, "C" + 27 * "V" + 12 * "C", None, VANISHED),
    "28 days": ([1, *range(30, 41)], FORTY, "C" + 28 * "A" + 11 * "C", None, ARCHIVED),
    "not mounted": ([], THREE, "AAA", "AAA", f"warning:scene.none {ARCHIVED}"),
    "nothing at all": ([], output_state(), "", "", "error:scene.none"),
}


def letters(plan):
    return "".join(state.name[0] for state in plan.days.values())


@pytest.mark.parametrize("rule", RULES)
def test_states(rule):
    on_disk, state, states, forced, findings = RULES[rule]
    plan = make_plan(on_disk, state)
    assert (letters(plan), codes(plan)) == (states, findings)
    assert forced in (None, letters(make_plan(on_disk, state, force=True)))


def test_force_drops_nothing_outside_its_period():
    assert letters(make_plan([1, 3], THREE, Period(day(3), day(3)), force=True)) == "UVU"


@pytest.mark.parametrize(("state", "severity"), [(output_state(), "error"), (THREE, "warning")])
def test_a_period_without_scenes(state, severity):
    assert codes(make_plan([1, 2, 3], state, Period(day(40), day(41)))) == f"{severity}:scene.none"


def test_a_month_in_progress_is_topped_up():
    plan = make_plan(range(1, 36), output_state())
    assert plan.provisional_month == "2024-04"
    limits = [(window.days[0], window.days[-1]) for window in plan.windows]
    assert limits == [(day(1), day(31)), (day(6), day(35))]


def test_only_what_the_store_lacks_is_late():
    plan = make_plan([inputs(2, [12, 13]), 3], ALL_ARCHIVED)
    assert [scene.time.hour for scene in plan.late_inputs[day(2)].scenes] == [13]


def test_a_final_month_is_neither_dropped_nor_indexed():
    plan = make_plan([1, 3, 4], THREE, final="2024-03", force=True, forget=Period(day(1), day(1)))
    assert (letters(plan), plan.windows, codes(plan)) == ("UAUU", (), f"{ARCHIVED} note:map.final")


def test_a_month_is_final_only_once_it_is_published():
    assert make_plan([1, 2], output_state(), final="2024-03").windows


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
    plan = make_plan([3], THREE, scenes=SceneSettings(**SCENES.model_dump() | change), force=force)
    assert [settings.gain for settings in plan.settings.values()] == gains
    assert plan.old_settings_days == set(map(day, pinned))
    assert ("warning:scene.settings_changed" in codes(plan)) == bool(pinned)
