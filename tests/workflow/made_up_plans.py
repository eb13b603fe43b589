"""Archives and output states for the plan's rules, made without files.

A day is given by its number in March 2024, so 32 is 1 April.
"""

from datetime import date, datetime, time, timedelta

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.geo.map_grid import MapGrid
from heliomap.period import Period
from heliomap.scenes.catalogue import Catalogue, DayInputs
from heliomap.scenes.reading import SceneReader
from heliomap.scenes.scene import Scene
from heliomap.store.manifest import DailyFile
from heliomap.store.records import DayRecord, MonthRecord, PlaneFile, ReadScene
from heliomap.workflow.plan import plan_days
from heliomap.workflow.state import Archive, OutputState

HOURS = (6, 8, 10, 12, 14, 16)
GRID = MapGrid(30, 38, 0.5, (2, 2))
SCENES = SceneSettings(files="/scenes/*.tif", quantity="reflectance")
ALWAYS = Period()


def day(number):
    return date(2024, 2, 29) + timedelta(number)


def slots(number, hours):
    """Return the key of a made-up file for each of a day's slots."""
    return {datetime.combine(day(number), time(hour)): f"{number}T{hour}" for hour in hours}


def inputs(number, hours=HOURS, reading="as set", files_of=None, old_hours=None):
    """Return a day's scenes on disk. Its files may have been another day's, or other hours'."""
    keys = slots(files_of or number, old_hours or hours).values()
    sources = dict(zip(slots(number, hours), keys, strict=True))
    scenes = tuple(Scene(slot, (f"/scenes/{key}.tif",), "raster") for slot, key in sources.items())
    return DayInputs(day(number), scenes, SCENES, reading, sources, {})


def day_record(number, hours=HOURS):
    sources = slots(number, hours)
    scenes = tuple(ReadScene(slot, 1, 0, "fraction", None, True) for slot in sources)
    return DayRecord(
        day(number), "as set", sources, scenes, (), (), "grid", None, 0, 0, SCENES.stamp()
    )


def march_record(numbers, lacking=()):
    """Return the record of March with these days' indices. Its albedos did without `lacking`."""
    planes = {day(number): PlaneFile(str(number), "grid", 0) for number in numbers}
    albedo = PlaneFile("albedo", "grid", 0)
    window = day(1), day(31)
    count = len({*numbers} - {*lacking})
    return MonthRecord("2024-03", "", planes, albedo, window, (), (), count, (*map(day, lacking),))


def output_state(stored=(), published=(), archived=(), **fields):
    counts = {day(number): len(HOURS) for number in published}
    return OutputState(
        days={day(number): day_record(number) for number in stored},
        published={"2024-03": DailyFile(GRID, counts, len(counts))} if counts else {},
        days_in_other_files=fields.pop("days_in_other_files", set(counts)),
        archived=set(map(day, archived)),
        **fields,
    )


def make_plan(on_disk, state, period=ALWAYS, scenes=SCENES, final=None, **options):
    """Plan a run. In `path_on_disk`, a number stands for that day with all its scenes."""
    days = [entry if isinstance(entry, DayInputs) else inputs(entry) for entry in on_disk]
    by_day = {entry.day: entry for entry in days}
    archive = Archive(Catalogue((), (), ()), SceneReader(scenes), by_day)
    settings = Settings(output={"final_until": final} if final else {})
    return plan_days(archive, state, settings, period, **options)


def codes(plan):
    return " ".join(f"{finding.severity}:{finding.code}" for finding in plan.findings)
