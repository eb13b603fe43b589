"""The promises of the record, checked from the published files alone.

Nothing here imports heliomap, so a fault in its gate cannot hide itself.
"""

import io
from collections import defaultdict
from functools import lru_cache

import netCDF4
import numpy as np
import pandas as pd
import pytest

MAX_LOST_SHARE = 0.04
"""The "few percent" of its values that a day may lose."""
KEEPING_CODES = {
    "calibration.less_data", "calibration.refused", "file.damaged", "map.loss", "map.other_grid",
    "scene.frozen", "scene.late", "scene.settings_changed", "scene.spoilt", "scene.vanished",
}  # fmt: skip
"""The warnings that tell the user that something was kept."""
SITE_HOURS, REVISIONS = "stations/hourly.csv", "revisions.csv"
FIGURES = ["days_changed", "values_lost", "max_sunshine_change_h"]


def daily_name(month):
    return f"daily/irradiation_{month}.nc"


def _inside(lon, lat, boxes):
    return np.all([(lon > w) & (lat > s) & (lon < e) & (lat < n) for w, s, e, n in boxes], axis=0)


class Maps:
    """A daily or an hourly file. Its `variables` are (time, lat, lon), with NaN where missing."""

    def __init__(self, content):
        with netCDF4.Dataset("maps", memory=content) as file:
            self.attributes = file.__dict__
            self.lat, self.lon = np.array(file["lat"][:]), np.array(file["lon"][:])
            self.resolution = float(np.ptp(file["lat_bnds"][0]))
            times = netCDF4.num2date(file["time"][:], file["time"].units)
            self.days = [time.strftime("%Y-%m-%d") for time in times]
            self.variables = {
                name: np.ma.filled(variable[:].astype(float), np.nan)
                for name, variable in file.variables.items()
                if variable.ndim == 3
            }

    def record(self, day):
        return {name: array[self.days.index(day)] for name, array in self.variables.items()}

    def day(self, day):
        """Return the variables of a daily file's day, or nothing if that day has no map."""
        has_map = day in self.days and np.isfinite(self.record(day)["ghi"]).any()
        return self.record(day) if has_map else {}

    def has_grid_of(self, other):
        return np.array_equal(self.lat, other.lat) and np.array_equal(self.lon, other.lon)

    def inside(self, boxes, margin=0):
        """Mark the cells whose centres lie in each (west, south, east, north) or its margin."""
        boxes = [(w - margin, s - margin, e + margin, n + margin) for w, s, e, n in boxes]
        return _inside(*np.meshgrid(self.lon, self.lat), boxes)

    def best_near(self, other, values):
        """Return the highest of the values of `other` at each cell of this grid, or -inf.

        On another grid the edge of the values moves, so the cells next to a place count too.
        """
        reach = 1e-6 if self.has_grid_of(other) else 1.5 * max(self.resolution, other.resolution)
        rows = abs(self.lat[:, None] - other.lat) <= reach
        columns = abs(self.lon[:, None] - other.lon) <= reach
        values = np.nan_to_num(values, nan=-np.inf)
        values = np.where(rows[:, :, None], values[..., None, :, :], -np.inf).max(axis=-2)
        return np.where(columns, values[..., None, :], -np.inf).max(axis=-1)


read_maps = lru_cache(128)(Maps)


class Published:
    """The bytes of the published files at one moment."""

    def __init__(self, service):
        self.output = service.output
        names = [*service.published(), REVISIONS]
        self.files = {name: (self.output / name).read_bytes() for name in names}

    def maps(self, name):
        return read_maps(self.files[name]) if name in self.files else None

    def names(self, prefix):
        return [name for name in self.files if name.startswith(prefix)]

    def table(self, name):
        return pd.read_csv(io.BytesIO(self.files[name]))

    def lines(self, name, holding=""):
        return [line for line in self.files.get(name, b"").decode().splitlines() if holding in line]

    def day(self, day):
        daily = self.maps(daily_name(day[:7]))
        return daily.day(day) if daily else {}

    def mapped_days(self, month):
        daily = self.maps(daily_name(month))
        return [day for day in daily.days if daily.day(day)] if daily else []

    def station_days(self, month, kind):
        """Count the measurements of a month that the satellite models were fitted to."""
        rows = [line.split(",") for line in self.lines("stations/estimates.csv", f",{month}-")]
        fitted = (row for row in rows if row[0] == kind and row[1].startswith("satellite-"))
        return len({(row[2], row[3]) for row in fitted if row[4]})

    def site_hours(self, month):
        """Return the month's estimates in `hourly.csv` as text, by station, time and variable."""
        rows = [line.split(",") for line in self.lines(SITE_HOURS, f",{month}-")]
        columns = {"ghi": 2, "dni": 3, "dhi": 4}
        return {(*row[:2], name): row[i] for row in rows for name, i in columns.items() if row[i]}


def are_equal(old, new):
    return old.keys() == new.keys() and all(
        np.array_equal(old[name], new[name], equal_nan=True) for name in old
    )


def changed_days(before, now, month):
    """Return the days of a month that came, went, or changed in any variable."""
    days = sorted({*before.mapped_days(month), *now.mapped_days(month)})
    return [day for day in days if not are_equal(before.day(day), now.day(day))]


def _changed_empty_days(before, now, month):
    """Return the days without a map whose scene counts or flags have changed."""
    old, new = (published.maps(daily_name(month)) for published in (before, now))
    days = sorted(set(old.days) & set(new.days)) if new else []
    empty = [day for day in days if not old.day(day) and not new.day(day)]
    return [day for day in empty if not are_equal(old.record(day), new.record(day))]


class BestSoFar:
    """Everything that was published since the user last accepted a loss."""

    def __init__(self, sites):
        self.sites = sites.set_index("station_id")
        self.versions = defaultdict(list)
        """For each day: what was published, and the boxes that `[region]` has asked for since."""
        self.station_days = defaultdict(int)

    def remember(self, published, month, boxes):
        for day in published.mapped_days(month):
            self.versions[day].append((published, set(boxes)))
        for kind in ("ghi", "sunshine"):
            count = published.station_days(month, kind)
            self.station_days[month, kind] = max(self.station_days[month, kind], count)

    def give_up(self, days):
        for day in days:
            self.versions.pop(day, None)
            self.station_days[day[:7], "ghi"] = self.station_days[day[:7], "sunshine"] = 0

    def check_days(self, now, boxes):
        """No day has lost more than a few of its values, or over half of its scenes."""
        for day, versions in self.versions.items():
            daily, hourly = daily_name(day[:7]), f"hourly/irradiance_{day}.nc"
            for earlier, asked in versions:
                asked.update(boxes)
                assert now.day(day), f"{day} has lost its map"
                old, new = earlier.maps(daily), now.maps(daily)
                _check_values(day, old, old.day(day), new, new.day(day), asked)
                _check_scenes(day, old, new, asked)
                if old := earlier.maps(hourly):
                    new = now.maps(hourly)
                    assert new, f"{hourly} is gone"
                    _check_values(hourly, old, old.variables, new, new.variables, asked)
                    stations = self._stations_inside(asked)
                    if not new.has_grid_of(old):
                        stations -= self._stations_in_empty_cells(new)
                    _check_site_hours(day, earlier, now, stations)

    def _stations_inside(self, boxes):
        return set(self.sites.index[_inside(self.sites["lon"], self.sites["lat"], boxes)])

    def _stations_in_empty_cells(self, hours):
        """On another grid the edge of the values moves, and may pass over a station."""
        rows = abs(self.sites["lat"].to_numpy()[:, None] - hours.lat).argmin(axis=1)
        columns = abs(self.sites["lon"].to_numpy()[:, None] - hours.lon).argmin(axis=1)
        return set(self.sites.index[np.isnan(hours.variables["ghi"][:, rows, columns]).all(axis=0)])

    def check_station_data(self, before, now, month):
        """No published day was made again from under half of the month's most station data."""
        remade = [day for day in changed_days(before, now, month) if before.day(day)]
        remade = [day for day in remade if now.day(day)]
        for kind, variable in (("ghi", "ghi"), ("sunshine", "sunshine_duration")):
            count, most = now.station_days(month, kind), self.station_days[month, kind]
            days = [day for day in remade if _has_other_values(before, now, day, variable)]
            assert not days or 2 * count >= most, (
                f"{days} now rest on {count} station-days of {kind}; {month} once had {most}"
            )


def _has_other_values(before, now, day, name):
    return not np.array_equal(before.day(day)[name], now.day(day)[name], equal_nan=True)


def _check_values(label, old, old_values, new, new_values, boxes):
    for name, values in old_values.items():
        had_value = np.isfinite(values) & old.inside(boxes)
        lost = had_value & ~np.isfinite(old.best_near(new, new_values[name]))
        assert lost.sum() <= MAX_LOST_SHARE * had_value.sum(), (
            f"{label} has lost {lost.sum()} of {had_value.sum()} values of {name}"
        )


def _check_scenes(day, old, new, boxes):
    cells = np.isfinite(old.day(day)["ghi"]) & old.inside(boxes)
    before = old.day(day)["scene_count"][cells]
    after = old.best_near(new, new.day(day)["scene_count"])[cells].clip(0)
    # The lower quantile finds a day of which only a part rests on too few scenes.
    for share in (0.2, 0.5) if cells.any() else ():
        most, count = (np.quantile(counts, share, method="lower") for counts in (before, after))
        assert 2 * count >= most, f"{day} rests on {count:.0f} scenes, and once had {most:.0f}"


def _check_site_hours(day, earlier, now, stations):
    old, new = (_site_hours_of_day(published, day) for published in (earlier, now))
    for (station, name), times in old.items():
        lost = times - new[station, name] if station in stations else ()
        assert len(lost) <= MAX_LOST_SHARE * len(times), (
            f"{SITE_HOURS} has lost {len(lost)} hours of {name} at {station} on {day}"
        )


@lru_cache(256)
def _site_hours_of_day(published, day):
    times = defaultdict(set)
    for station, time, name in _site_hours(published, day[:7]):
        if time.startswith(day):
            times[station, name].add(time)
    return times


_site_hours = lru_cache(16)(Published.site_hours)


def check_revision(before, now, month):
    """A change to a finished month has a true row, and the files that it replaced are kept."""
    old_lines = before.lines(REVISIONS)
    assert now.lines(REVISIONS)[: len(old_lines)] == old_lines, "rows of revisions.csv have changed"
    daily = before.maps(daily_name(month))
    if not daily or daily.attributes.get("provisional") != "false":
        return
    rows = now.table(REVISIONS)[len(old_lines) - 1 :].query("period == @month")
    days = changed_days(before, now, month) + _changed_empty_days(before, now, month)
    replaced = _replaced_hours(before, now, month)
    if days:
        replaced.append(daily_name(month))
    for name in replaced:
        assert len(rows), f"{name} has changed, and {month} has no new row in revisions.csv"
        folders = [now.output / folder for folder in rows["superseded"].dropna()]
        kept = [path for folder in folders for path in folder.rglob(name.partition("/")[2])]
        is_kept = before.files[name] in [path.read_bytes() for path in kept]
        assert is_kept, f"the earlier {name} is not in {folders}"
    if days:
        expected = pytest.approx(_expected_figures(before, now, days), abs=1e-3)
        rows = rows.fillna({"max_sunshine_change_h": 0})  # No cell has both values.
        figures = rows[FIGURES[: len(expected.expected)]].to_numpy(float).tolist()
        assert expected in figures, f"{month} has the figures {figures}, and not {expected}"
    elif not replaced:
        assert not (rows["days_changed"] > 0).any(), f"{month} has a row, but no day has changed"


def _replaced_hours(before, now, month):
    """Return the hourly files in which published values of a month have changed."""
    names = [
        name
        for name in before.names(f"hourly/irradiance_{month}")
        if name not in now.files
        or not are_equal(before.maps(name).variables, now.maps(name).variables)
    ]
    is_table_whole = before.site_hours(month).items() <= now.site_hours(month).items()
    return names if is_table_whole else [*names, SITE_HOURS]


def _expected_figures(before, now, days):
    """Return the `FIGURES` of a change. Between two grids only the first has one right value."""
    old_file, new_file = (published.maps(daily_name(days[0][:7])) for published in (before, now))
    if new_file and not new_file.has_grid_of(old_file):
        return [len(days)]
    lost = 0
    sunshine_changes = [0]
    for day in days:
        old, new = before.day(day), now.day(day)
        lost += np.sum(np.isfinite(old.get("ghi", np.nan)) & np.isnan(new.get("ghi", np.nan)))
        change = new.get("sunshine_duration", np.nan) - old.get("sunshine_duration", np.nan)
        sunshine_changes.extend(np.ravel(np.abs(change)))
    return [len(days), int(lost), np.fmax.reduce(sunshine_changes)]


def check_final_files(closed, now, names):
    changed = [name for name in names if now.files.get(name) != closed.files[name]]
    assert not changed, f"these files of a final month have changed or are gone: {changed}"


def check_final_rows(closed, now, month):
    for name in ("stations/estimates.csv", "stations/coefficients.csv", SITE_HOURS):
        old, new = (sorted(published.lines(name, f",{month}")) for published in (closed, now))
        is_same = old == new
        assert is_same, f"{name} has other rows for the final {month}: {len(old)}, now {len(new)}"


def has_warning(findings, month):
    """Tell whether a run warned that something of a month was kept."""
    return any(
        finding["severity"] == "warning"
        and finding["code"] in KEEPING_CODES
        and (month in finding["period"] or month in finding["text"])
        for finding in findings
    )
