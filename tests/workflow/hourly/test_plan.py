import pytest

from heliomap.workflow.hourly.plan import (
    FileState,
    HourlyAction,
    InputHashes,
    SignalState,
    decide_hours,
)

OLD = InputHashes("daily", "labels", "clouds", "method")
INTACT, DAMAGED, ABSENT = FileState
COMPLETE, PARTIAL, CHANGED, LOST = SignalState
KEEP, RETRIEVE, RESCALE, MISSING = HourlyAction


@pytest.mark.parametrize(
    ("file", "changed", "signal", "given", "expected"),
    [
        (INTACT, "", COMPLETE, "", KEEP),
        (INTACT, "", COMPLETE, "force", RETRIEVE),
        (INTACT, "", PARTIAL, "force", KEEP),
        (INTACT, "daily", COMPLETE, "", RETRIEVE),
        (INTACT, "daily", PARTIAL, "", RESCALE),
        (INTACT, "daily", LOST, "", RESCALE),
        (INTACT, "labels", LOST, "", RESCALE),
        (INTACT, "clouds", COMPLETE, "", RETRIEVE),
        (INTACT, "clouds", PARTIAL, "", KEEP),
        (INTACT, "clouds", CHANGED, "", KEEP),
        (INTACT, "daily clouds", PARTIAL, "", RETRIEVE),
        (INTACT, "daily clouds", CHANGED, "", RESCALE),
        (INTACT, "method", COMPLETE, "", RETRIEVE),
        (INTACT, "method", PARTIAL, "", KEEP),
        (INTACT, "daily labels clouds method", COMPLETE, "force final", KEEP),
        (ABSENT, "", PARTIAL, "", RETRIEVE),
        (ABSENT, "", CHANGED, "", MISSING),
        (ABSENT, "", COMPLETE, "force final", MISSING),
        (ABSENT, "", LOST, "", MISSING),
        (DAMAGED, "", COMPLETE, "", RETRIEVE),
        (DAMAGED, "", COMPLETE, "final", MISSING),
        (DAMAGED, "daily", PARTIAL, "", MISSING),
    ],
)
def test_the_action_for_each_state_and_change(file, changed, signal, given, expected):
    new = OLD._replace(**dict.fromkeys(changed.split(), "new"))
    flags = {flag: flag in given for flag in ("final", "force")}
    action, hashes = decide_hours(file, OLD, new, signal, **flags)
    assert action is expected
    if expected in (RETRIEVE, RESCALE):
        assert decide_hours(INTACT, hashes, new, signal, final=False, force=False).action is KEEP
        with_all_scenes = decide_hours(
            INTACT, hashes, new, COMPLETE, final=False, force=False
        ).action
        assert with_all_scenes is (KEEP if signal is COMPLETE else RETRIEVE)


def test_hours_whose_record_is_lost_do_not_give_way_to_a_part_of_their_window():
    assert (
        decide_hours(INTACT, InputHashes(), OLD, PARTIAL, final=False, force=False).action
        is RESCALE
    )
