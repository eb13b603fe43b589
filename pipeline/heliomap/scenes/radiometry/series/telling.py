"""The days' verdicts as findings, each with its date and its cure."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

from heliomap.config.scenes import SceneSettings
from heliomap.findings import Code, Finding
from heliomap.scenes.radiometry.series.changes import (
    EVENTS,
    Change,
    ChangeKind,
    HomogeneityResult,
    RepeatedScene,
)

_LAPSE = {ChangeKind.TURNED: 3, ChangeKind.STRETCHED: 7, ChangeKind.WANDERING: 28}
"""Days for which a state may go unseen, through gaps or cloud, and still be the same spell."""
_EXPORT = "Export those scenes again, or take them out with `heliomap forget`"


def about_series(verdicts: Sequence[HomogeneityResult], scenes: SceneSettings) -> list[Finding]:
    """The changes, then the spells of repeats, from the verdicts of days in order."""
    changes = [_about_change(one, scenes.on(one.last)) for one in joined(verdicts)]
    return [*changes, *_about_repeats(one for verdict in verdicts for one in verdict.repeats)]


def causes_among(findings: Iterable[Finding]) -> list[Finding]:
    """Those whose scenes stay in use, and so can make values contradict any one setting."""
    return [one for one in findings if one.code is not Code.SCENE_REPEATED]


def joined(verdicts: Iterable[HomogeneityResult]) -> list[Change]:
    """The changes of days in order, with each spell of a state as one."""
    changes: list[Change] = []
    latest: dict[ChangeKind, int] = {}
    for change in (one for verdict in verdicts for one in verdict.changes):
        spell = latest.get(change.kind)
        if spell is not None and change.first <= changes[spell].last + timedelta(
            _LAPSE[change.kind]
        ):
            changes[spell] = replace(changes[spell], last=change.last)
            continue
        if change.kind not in EVENTS:
            latest[change.kind] = len(changes)
        changes.append(change)
    return changes


def _about_change(change: Change, scenes: SceneSettings) -> Finding:
    """`scenes` are the settings that hold on its day."""
    when = f"from {change.last} on"
    if change.first != change.last:
        when = f"from a day between {change.first} and {change.last}"
    days = f"of {change.first}" + f" to {change.last}" * (change.first != change.last)
    match change.kind:
        case ChangeKind.GAIN:
            code = Code.VALUES_GAIN_STEP
            text = (
                f"{when}, the scenes are {_by(change.size)} than before, which would put a false "
                f"step into the maps. {_period(change, scenes, f'gain = {change.gain:.4g}')}"
            )
        case ChangeKind.DIVIDED | ChangeKind.UNDIVIDED:
            code, text = Code.VALUES_NORMALISATION, f"{when}, {_division(change, scenes)}"
        case ChangeKind.STRETCHED:
            code = Code.VALUES_STRETCH
            text = (
                f"each scene {days} has its own stretch, from black to white, so equal values do "
                "not mean equal light. Export the scenes with one fixed, linear scale."
            )
        case ChangeKind.TURNED:
            code = Code.SCENE_DISPLACED
            text = (
                f"in the scenes {days} twilight lies on the wrong side: their pixels are turned by "
                f"180° or flipped, under a georeference that is not. {_EXPORT}."
            )
        case ChangeKind.MOVED:
            code = Code.SCENE_DISPLACED
            placed = _period(change, scenes, 'control_points = "FILE.csv"')
            text = (
                f"{when}, the ground lies elsewhere in the scenes than before: their pixels are "
                f"moved, turned or flipped under an unchanged georeference. {_EXPORT}. Or place "
                f"them anew. {placed}"
            )
        case ChangeKind.WANDERING:
            code = Code.SCENE_DISPLACED
            text = (
                f"in the scenes {days} the ground lies elsewhere by {change.size:02.0f}:00 UTC "
                "than in the hour before, as under a moving HRV window. Export each scene with its "
                "own georeference, or use a channel whose window is fixed."
            )
    return code.warning(text, period=str(change.last if change.kind in EVENTS else change.first))


def about_repeat(repeat: RepeatedScene, file: str) -> Finding:
    """The rejection of a repeated scene."""
    reason = f"it repeats the image of {repeat.original:%Y-%m-%d %H:%M} UTC; fetch this slot again"
    place = f"{repeat.time:%Y-%m-%d %H:%M} UTC"
    return Code.SCENE_REPEATED.rejection(file, place, reason, place[:10])


def _about_repeats(repeats: Iterable[RepeatedScene]) -> Iterator[Finding]:
    """A warning for each spell of repeats, which come in order."""
    spells: list[list[RepeatedScene]] = []
    for repeat in repeats:
        if not spells or repeat.time - spells[-1][-1].time > timedelta(days=1):
            spells.append([])
        spells[-1].append(repeat)
    for spell in spells:
        first, last = spell[0], spell[-1]
        yield Code.SCENE_REPEATED.warning(
            f"{len(spell)} scene(s) from {first.time:%Y-%m-%d %H:%M} to {last.time:%Y-%m-%d %H:%M} "
            f"UTC repeat an earlier image, first that of {first.original:%Y-%m-%d %H:%M}, and are "
            "left out. Fetch those slots again, or remove the repeats.",
            period=str(first.time.date()),
        )


def _by(factor: float) -> str:
    if factor >= 2:
        return f"about {factor:.3g} times brighter"
    return f"about {100 * abs(factor - 1):.0f} % {'brighter' if factor > 1 else 'darker'}"


def _division(change: Change, scenes: SceneSettings) -> str:
    divided = change.kind is ChangeKind.DIVIDED
    plain, normalized = "reflectance", "normalized_reflectance"
    before, after = (plain, normalized) if divided else (normalized, plain)
    keys = f'quantity = "{after}"'
    fact = f"the scenes are {'' if divided else 'no longer '}divided by cos(zenith)"
    fact += ", and before they were not" * divided
    if (scenes.quantity == normalized) == divided:
        # The settings describe the later scenes.
        keys = f'quantity = "{scenes.quantity}"'
        place = f"the period from {scenes.since}" if scenes.since else "[scenes]"
        return f'{fact}. Set quantity = "{before}" in {place}. {_period(change, scenes, keys)}'
    if scenes.quantity in ("counts", "radiance"):
        keys += ', unit = "arbitrary"'
    return f"{fact}. {_period(change, scenes, keys)}"


def _period(change: Change, scenes: SceneSettings, keys: str) -> str:
    others = f", beside the other keys of the period from {scenes.since}" * bool(scenes.since)
    doubt = " (or the earlier day, if you know it)" * (change.first != change.last)
    return f"Add [[scenes.periods]] with start = {change.last}{doubt}, {keys}{others}."
