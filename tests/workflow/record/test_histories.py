"""Random histories of a service, against the three promises of the record.

HELIOMAP_HISTORIES=200 plays more of them.
"""

import os
import random
import shutil

import numpy as np
import pytest

from heliomap.commands.forget import forget
from heliomap.errors import InputError
from tests.workflow.record.service import APRIL, MARCH

DAYS = [f"202403{day}" for day in range(17, 32)] + [f"2024040{day}" for day in range(1, 7)]
NIGHTS, VALUES = 9, ["ghi", "sunshine_duration", "cloud_index"]


class History:
    """Each event is a method, and may be followed by others before the night's run."""

    def __init__(self, service, seed):
        self.service, self.random, self.final = service, random.Random(seed), ""

    def arrive(self):
        self.service.restore(self.random.choice(DAYS[-3:]))

    def archive(self):
        for day in DAYS[: self.random.randrange(1, 18)]:
            self.service.archive(day)

    def restore(self):
        self.service.restore(self.random.choice(["2024", "2024031", "2024032", *DAYS]))

    def arrive_late(self):
        if shelf := sorted((self.service.folder / "shelf").iterdir()):
            shutil.copy(self.random.choice(shelf), self.service.folder / "scenes")

    def lose_scenes(self):
        scenes = self.service.scenes(self.random.choice(DAYS))
        for path in self.random.sample(scenes, self.random.randint(0, len(scenes))):
            path.rename(self.service.folder / "shelf" / path.name)

    def spoil_scenes(self):
        for path in self.service.scenes(self.random.choice(DAYS))[1:]:
            path.write_bytes(b"")

    def change_gain(self):
        self.service.put("scenes", "gain", self.service.gain * self.random.choice([0.95, 1.05]))

    def change_estimator(self):
        name = self.random.choice(["linear", "best", "clear-sky"])
        self.service.put("method", "estimator", f'"{name}"')

    def change_grid(self):
        self.service.put("region", "resolution", self.random.choice([1.0, 2.0]))

    def change_stations(self):
        self.service.scale_radiation(self.random.choice([0.97, 1.02]))

    def evict(self):
        self.service.put("compute", "store_limit_gb", self.random.choice([0, 20]))

    def lose_work(self):
        self.service.lose_work()

    def close(self):
        self.final = self.random.choice(["", MARCH, MARCH])
        self.service.put("output", "final_until", f'"{self.final}"' if self.final else None)

    def night(self):
        """Returns the days that the user has given up, or None for any that --force may drop."""
        events = [name for name in vars(History) if name[0] != "_" and name != "night"]
        for name in self.random.choices(events, k=2):
            print(name)
            getattr(self, name)()
        choice, day = self.random.random(), self.random.choice(DAYS)
        if choice < 0.1:
            print("forget", day)
            try:
                list(forget(self.service.settings, day, None, confirmed=True))
            except InputError as error:
                assert "final" in str(error)
            return {np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}")}
        print("run", "--force" * (choice < 0.25))
        self.service.run(force=choice < 0.25)
        return None if choice < 0.25 else set()


def mapped_days(months):
    days = (daily.time[daily.ghi.notnull().any(["lat", "lon"])].values for daily in months.values())
    return set(np.concatenate(list(days)).astype("datetime64[D]"))


@pytest.mark.parametrize("seed", range(int(os.environ.get("HELIOMAP_HISTORIES", 2))))
def test_no_published_value_is_lost_or_changed_in_silence(service, seed):
    history, now = History(service, seed), {m: service.daily(m) for m in (MARCH, APRIL)}
    for _ in range(NIGHTS):
        before, files, rows = now, service.files(MARCH), len(service.revisions())
        given_up = history.night()
        now = {month: service.daily(month) for month in before if service.files(month)}
        lost = mapped_days(before) - mapped_days(now)
        if given_up is None:
            # Not even --force takes a day that is older than all scenes.
            oldest = min((path.name[10:18] for path in service.scenes()), default="9")
            assert all(str(day).replace("-", "") >= oldest for day in lost)
        else:
            assert lost <= given_up
        if history.final:
            assert service.files(MARCH) == files
        old, new = (months[MARCH][VALUES].dropna("time", how="all") for months in (before, now))
        if before[MARCH].provisional == "false":
            assert old.equals(new) or MARCH in set(service.revisions()["period"][rows:])
