"""What the plan has to say about the days. The rules are in `days.py`."""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from datetime import date
from itertools import groupby

from heliomap.findings import Code, Finding
from heliomap.period import Period, describe_days, month_of
from heliomap.plan.holdings import OutputState
from heliomap.plan.survey import Archive
from heliomap.scenes.catalogue import DayInputs
from heliomap.scenes.sources import nothing_matches


def about_scenes(
    archive: Archive, held: OutputState, days: Sequence[date], period: Period
) -> Iterator[Finding]:
    """Having nothing to work on is an error only in a folder with no results."""
    settings, none = archive.reader.settings, Code.SCENE_NONE
    if not days:
        rejected = archive.catalogue.rejected
        yield none.error(
            f"none of the {len(rejected)} file(s) in scenes.files is a usable scene. The first is "
            f"{rejected[0].file}: {rejected[0].text}"
            if rejected
            else nothing_matches(settings)
        )
    elif not archive.orders:
        yield none.warning(
            f"no scene matches scenes.files ({', '.join(settings.files)}). The maps already made "
            "are kept. Check that the archive is mounted, and that this user may list it."
        )
    if days and not any(day in period for day in days):
        text = (
            f"no scene lies between --start and --end; the scenes run from {days[0]} to {days[-1]}."
        )
        has_results = held.days or held.shown
        yield none.warning(text) if has_results else none.error(f"{text} Choose dates among them.")


def about_kinds(
    archive: Archive, held: OutputState, absent: Sequence[date], final: Set[str]
) -> Iterator[Finding]:
    """Maps and series do not mix, and series that cannot be made again do not give way to maps."""
    kinds = {scene.reader == "pixel_series" for scene in archive.catalogue.scenes}
    if len(kinds) > 1 or (kinds == {False} and held.has_series and (absent or final)):
        yield Code.INPUT_INVALID.error(
            f"{held.output}: one output folder cannot hold the results of both pixel series and "
            "images. Give the images settings of their own, with another output.directory."
        )


def about_absent(archived: Sequence[date], vanished: Sequence[date]) -> Iterator[Finding]:
    if archived:
        yield Code.SCENE_ARCHIVED.note(
            f"the scenes of {describe_days(archived)} were archived away; their maps are kept."
        )
    for month, days in groupby(vanished, month_of):
        yield Code.SCENE_VANISHED.warning(
            f"the scenes of {describe_days(days)} are gone, or most of them, though older ones "
            "remain; their maps are kept. Restore the scenes, or run with --force to drop those "
            "vanished days, or to make them from what is left.",
            period=month,
        )


def about_strays(orders: Sequence[DayInputs]) -> Iterator[Finding]:
    if scenes := [scene for order in orders for scene in order.scenes]:
        first, more = scenes[0], f", and so do {len(scenes) - 1} more" * (len(scenes) > 1)
        yield Code.SCENE_STRAY.warning(
            f"{first.files[0]}: its time, {first.place}, lies far from all other scenes{more}. "
            "No map is made there. Correct the date in its name, or remove it.",
            file=first.files[0],
            period=str(orders[0].day),
        )


def about_ghosts(days: Collection[date]) -> Iterator[Finding]:
    if days:
        yield Code.SCENE_REDATED.note(
            f"the scenes of {describe_days(days)} now go by other dates, so those days are dropped."
        )


def about_remnants(orders: Sequence[DayInputs]) -> Iterator[Finding]:
    for order in orders:
        yield Code.SCENE_LATE.note(
            f"{_files(order)}: the rest of {order.day} is not on disk, so the day is not made "
            "again from this part. Its map is kept.",
            file=order.scenes[0].files[0],
            period=str(order.day),
        )


def about_late(order: DayInputs, *, merged: bool) -> Finding:
    """Of scenes that are new for a day whose other scenes are gone."""
    about = {"file": order.scenes[0].files[0], "period": str(order.day)}
    if merged:
        text = (
            f"{_files(order)}: came late, and was merged with what the store holds of {order.day}."
        )
        return Code.SCENE_LATE.note(text, **about)
    return Code.SCENE_LATE.warning(
        f"{_files(order)}: came late, and is left aside, as the store cannot add it to "
        f"{order.day}. The map is kept. Restore the day's other scenes, or remove this one.",
        **about,
    )


def _files(order: DayInputs) -> str:
    return order.scenes[0].files[0] + f" and {len(order.scenes) - 1} more" * (len(order.scenes) > 1)


def about_pinned(changed: Mapping[date, Sequence[str]]) -> Iterator[Finding]:
    for month, own in groupby(changed, month_of):
        days = list(own)
        keys = ", ".join(f"scenes.{key}" for key in sorted({k for d in days for k in changed[d]}))
        yield Code.SCENE_SETTINGS_CHANGED.warning(
            f"{describe_days(days)}: {keys} changed after the scenes were gone, so these maps stay "
            "as they were. If the change holds from some day on, put the earlier value back and "
            "date the new one under [[scenes.periods]]. If it holds for all days, run with "
            "--force, after restoring the scenes that the work store no longer holds.",
            period=month,
        )


def about_final(final: Set[str], archive: Archive, held: OutputState) -> Iterator[Finding]:
    for month in sorted(final & held.published.keys()):
        if held.published[month].provisional:
            yield Code.MAP_FINAL.warning(
                f"{month} is final under output.final_until, but was still provisional, so it gets "
                "no further day. Move that setting back until the month is finished.",
                period=month,
            )
    new = [o for day, o in archive.orders.items() if month_of(day) in final and _is_new(o, held)]
    for month, orders in groupby(new, lambda order: month_of(order.day)):
        yield final_note(month, f"the new scenes of {describe_days(one.day for one in orders)}")


def final_note(month: str, what: str) -> Finding:
    text = f"{month} is final, so it does not follow {what}."
    return Code.MAP_FINAL.note(f"{text} Move output.final_until back to reopen it.", period=month)


def _is_new(order: DayInputs, held: OutputState) -> bool:
    record = held.days.get(order.day)
    if record and order.without(record.sources).scenes:
        return True
    return len(order.sources) > held.mapped.get(order.day, len(record.sources) if record else 0)
