"""Archives and holdings for the plan's rules, with no files. A day is its number in March 2024."""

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
    return {datetime.combine(day(number), time(hour)): f"{number}T{hour}" for hour in hours}


def order(number, hours=HOURS, reading="as set", files_of=None, was=None):
    sources = dict(
        zip(slots(number, hours), slots(files_of or number, was or hours).values(), strict=True)
    )
    scenes = tuple(Scene(slot, (f"/scenes/{key}.tif",), "raster") for slot, key in sources.items())
    return DayInputs(day(number), scenes, SCENES, reading, sources, {})


def record(number, hours=HOURS):
    sources = slots(number, hours)
    scenes = tuple(ReadScene(slot, 1, 0, "fraction", None, True) for slot in sources)
    return DayRecord(
        day(number), "as set", sources, scenes, (), (), "grid", None, 0, 0, SCENES.stamp()
    )


def planes(numbers):
    return {day(number): PlaneFile(str(number), "grid", 0) for number in numbers}


def march(numbers, lacking=()):
    window, albedo = (day(1), day(31)), PlaneFile("albedo", "grid", 0)
    used, lacking = len({*numbers} - {*lacking}), tuple(map(day, lacking))
    return MonthRecord("2024-03", "", planes(numbers), albedo, window, (), (), used, lacking)


def holding(stored=(), published=(), archived=(), **more):
    counts = {day(number): len(HOURS) for number in published}
    return OutputState(
        days={day(number): record(number) for number in stored},
        published={"2024-03": DailyFile(GRID, counts, len(counts))} if counts else {},
        traced=more.pop("traced", set(counts)),
        archived=set(map(day, archived)),
        **more,
    )


def planned(on_disk, held, period=ALWAYS, scenes=SCENES, final=None, **options):
    orders = [one if isinstance(one, DayInputs) else order(one) for one in on_disk]
    archive = Archive(Catalogue((), (), ()), SceneReader(scenes), {one.day: one for one in orders})
    return plan_days(
        archive, held, Settings(output={"final_until": final} if final else {}), period, **options
    )


def told(plan):
    return " ".join(f"{one.severity}:{one.code}" for one in plan.findings)
