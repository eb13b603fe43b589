"""`heliomap forget`: remove days from the work store and from the published files."""

from collections.abc import Iterator
from pathlib import Path

from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.period import Period, describe_days, list_months, month_of, parse_period
from heliomap.scenes.reading import SceneReader
from heliomap.stations.reading import read_sites
from heliomap.store.work_store import WorkStore
from heliomap.workflow.plan import plan_days
from heliomap.workflow.runner import execute, find_scene_files, require_runnable
from heliomap.workflow.state import read_output_state, scan_archive, site_positions


def forget(config: Path, start: str, end: str | None, *, confirmed: bool) -> Iterator[str]:
    """Remove the days from `start` to `end`, by a run that leaves them out.

    Yields sentences that say what was done. Unless `confirmed`, nothing is changed, and they say
    what would be done. Days of a final month are refused.
    """
    settings = load_settings(config)
    period = parse_period(start, end or start, names=("START", "END"))
    scene_settings = require_runnable(settings, config)
    store = WorkStore(settings.output.directory)
    store.refuse_later_format()
    state = read_output_state(store)
    sites = read_sites(settings.stations) if settings.stations else None
    days = sorted(day for day in {*state.days, *state.published_days} if day in period)
    if not days:
        yield f"{store.output} holds no day from {period.first} to {period.last}, so none goes."
        return
    reader = SceneReader(scene_settings, settings.region.bounds, site_positions(sites))
    archive = scan_archive(find_scene_files(settings), reader, state.catalogue_cache)
    months = sorted(set(map(month_of, days)))
    if final_months := sorted(plan_days(archive, state, settings, Period()).final & set(months)):
        raise InputError(
            f"{list_months(final_months)}: final under output.final_until = "
            f"{settings.output.final_until!r}, so nothing is forgotten. Move that setting back "
            "first, or name later days."
        )
    if confirmed:
        execute(settings, scene_settings, Period(), forget=period)
    yield (
        f"{'Removed' if confirmed else 'It would remove'} {describe_days(days)} from the work "
        f"store and from the maps, means and tables of {list_months(months)}."
    )
    if with_scenes := [day for day in days if day in archive.inputs_by_day]:
        example = archive.inputs_by_day[with_scenes[0]].scenes[0].files[0]
        yield (
            f"The scenes of {describe_days(with_scenes)} are still there, such as {example}, and "
            "would come back with the next run. Move them away first."
        )
    if not confirmed:
        yield "Nothing was changed. Add --yes to do it. Only their scenes can bring the days back."
