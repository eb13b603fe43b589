import pytest

from heliomap.workflow.hourly.plan import (
    FileState,
    HourlyAction,
    InputHashes,
    SignalState,
    next_step,
)

OLD = InputHashes("level", "labels", "clouds", "method")
SOUND, DAMAGED, ABSENT = FileState
WHOLE, PART, OTHER, NONE = SignalState
KEEP, RETRIEVE, RESCALE, MISSING = HourlyAction


@pytest.mark.parametrize(
    ("copy", "changed", "signal", "given", "step"),
    [
        (SOUND, "", WHOLE, "", KEEP),
        (SOUND, "", WHOLE, "force", RETRIEVE),
        (SOUND, "", PART, "force", KEEP),
        (SOUND, "level", WHOLE, "", RETRIEVE),
        (SOUND, "level", PART, "", RESCALE),
        (SOUND, "level", NONE, "", RESCALE),
        (SOUND, "labels", NONE, "", RESCALE),
        (SOUND, "clouds", WHOLE, "", RETRIEVE),
        (SOUND, "clouds", PART, "", KEEP),
        (SOUND, "clouds", OTHER, "", KEEP),
        (SOUND, "level clouds", PART, "", RETRIEVE),
        (SOUND, "level clouds", OTHER, "", RESCALE),
        (SOUND, "method", WHOLE, "", RETRIEVE),
        (SOUND, "method", PART, "", KEEP),
        (SOUND, "level labels clouds method", WHOLE, "force final", KEEP),
        (ABSENT, "", OTHER, "final", RETRIEVE),
        (ABSENT, "", NONE, "", MISSING),
        (DAMAGED, "", WHOLE, "final", RETRIEVE),
        (DAMAGED, "level", PART, "", MISSING),
    ],
)
def test_the_step(copy, changed, signal, given, step):
    now, flags = OLD._replace(**dict.fromkeys(changed.split(), "new")), {"final", "force"}
    found, made = next_step(copy, OLD, now, signal, **{flag: flag in given for flag in flags})
    assert found is step
    if step in (RETRIEVE, RESCALE):
        assert next_step(SOUND, made, now, signal, final=False, force=False)[0] is KEEP
        back = next_step(SOUND, made, now, WHOLE, final=False, force=False)[0]
        assert back is (KEEP if signal is WHOLE else RETRIEVE)


def test_hours_whose_record_is_lost_do_not_give_way_to_a_part_of_their_window():
    assert next_step(SOUND, InputHashes(), OLD, PART, final=False, force=False)[0] is RESCALE
