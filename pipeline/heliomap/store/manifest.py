"""Which published files are up to date, and still as a run left them.

What the published files say of themselves, and how they are withdrawn.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import h5py

from heliomap.config.settings import Settings
from heliomap.execution import IN_TURN, Executor
from heliomap.findings import Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.output import registry
from heliomap.output.netcdf import credited
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import whole_month
from heliomap.store.arrays import file_checksum
from heliomap.store.work_store import WorkStore


@dataclass(frozen=True)
class ManifestEntry:
    """Published files, with the key of what they were made from."""

    key: str
    stamps: Mapping[str, tuple[int, int]]
    checksums: tuple[int | None, ...]
    findings: tuple[Finding, ...]
    frozen: tuple[date, ...]
    """Days that were taken over from an older file, for want of their scenes."""

    def checksum_by_name(self) -> dict[str, int | None]:
        """By each file's path in the output folder."""
        return dict(zip(self.stamps, self.checksums, strict=True))


@dataclass(frozen=True)
class Provenance:
    """What a month's published values rest on."""

    causes: Mapping[str, str]
    """A key of each kind of input, under the words that `revisions.csv` has for it."""
    slots: Mapping[date, int]
    usable: Mapping[date, int]
    """The scenes in daylight behind each day, where that is known."""
    albedo_day_count: int
    station_days: int


_UNFINISHED = ManifestEntry("", {}, (), (), ())


@dataclass(frozen=True)
class Manifest:
    """The store's records of published files. `unmark` comes before a file is replaced."""

    store: WorkStore
    executor: Executor = IN_TURN

    def made(self, name: str, *keys: str) -> ManifestEntry | None:
        """What a name stands for, if unharmed, and from one of the keys if there are any."""
        made = self.store.read(f"published/{name}", ManifestEntry)
        wanted = made and made.key and (made.key in keys or not keys)
        return made if made and wanted and not self._changed(name, made) else None

    def is_unfinished(self, name: str) -> bool:
        """Whether a run began to replace these files and did not end."""
        return self.store.read(f"published/{name}", ManifestEntry) == _UNFINISHED

    def faults(self, name: str, paths: Sequence[Path], *, deep: bool = False) -> set[Path]:
        """Those that are gone or not as they were published.

        Only `deep` reads a file whose size and time are right. One with no checksum is decoded,
        and gets one if it is whole.
        """
        made = self.store.read(f"published/{name}", ManifestEntry) or _UNFINISHED
        faults = {self.store.output / one for one in self._changed(name, made, deep=deep)}
        if unknown := [path for path in paths if self._name(path) not in made.stamps]:
            whole = self.executor.map("verify", reads_whole, unknown)
            faults |= {path for path, sound in zip(unknown, whole, strict=True) if not sound}
            if not self.is_unfinished(name):
                self.renew(name, [path for path in unknown if path not in faults])
        return faults.intersection(paths)

    def renew(self, name: str, paths: Sequence[Path]) -> None:
        """Take some files as they are now, and leave the rest of the record."""
        made = self.store.read(f"published/{name}", ManifestEntry) or _UNFINISHED
        if names := [self._name(path) for path in paths]:
            sums = made.checksum_by_name()
            sums |= zip(names, self._checksums(names), strict=True)
            stamps = {**made.stamps, **self.store.stamps(names)}
            made = replace(made, stamps=stamps, checksums=tuple(sums[one] for one in stamps))
            self.store.write(f"published/{name}", made)

    @contextmanager
    def replacing(
        self,
        name: str,
        key: str,
        paths: Sequence[Path],
        findings: Sequence[Finding] = (),
        frozen: Sequence[date] = (),
    ) -> Iterator[None]:
        """Mark files as unfinished while the block replaces them, and as published after it.

        If the block fails or is killed they stay unfinished, and the next run makes them again.
        `paths` and `findings` are read at the end, so the block may add to them.
        """
        self.unmark(name)
        yield
        self.mark(name, key, paths, findings, frozen)

    def mark(
        self,
        name: str,
        key: str,
        paths: Sequence[Path],
        findings: Sequence[Finding] = (),
        frozen: Sequence[date] = (),
    ) -> None:
        """Note that files are published."""
        names = [self._name(path) for path in paths]
        made = ManifestEntry(
            key, self.store.stamps(names), self._checksums(names), tuple(findings), tuple(frozen)
        )
        self.store.write(f"published/{name}", made)

    def unmark(self, name: str) -> None:
        """Note that the files are being replaced."""
        self.store.write(f"published/{name}", _UNFINISHED)

    def _name(self, path: Path) -> str:
        return path.relative_to(self.store.output).as_posix()

    def _changed(self, name: str, made: ManifestEntry, *, deep: bool = False) -> list[str]:
        stamps = self.store.stamps(made.stamps)
        sums = made.checksum_by_name()
        doubted = [one for one in made.stamps if deep or stamps.get(one) != made.stamps[one]]
        found = self._checksums(doubted) if doubted else ()
        changed = [one for one, now in zip(doubted, found, strict=True) if now != sums[one]]
        # A copied or restored folder has new times, but needs no new maps.
        times = {one: old if one in changed else stamps[one] for one, old in made.stamps.items()}
        if deep:
            # Or the next run would pass over what has rotted under its old size and time.
            times |= dict.fromkeys(changed, (-1, 0))
        if times != made.stamps:
            self.store.write(f"published/{name}", replace(made, stamps=times))
        return changed

    def _checksums(self, names: Sequence[str]) -> tuple[int | None, ...]:
        return self.executor.one("verify", partial(_checksums, self.store.output, names))


def _checksums(folder: Path, names: Sequence[str]) -> tuple[int | None, ...]:
    return tuple(file_checksum(folder / name) for name in names)


def remove_means(output: Path, period: str) -> None:
    """Withdraw the means and the pictures of a period that has no day left."""
    registry.mean_path(output, period).unlink(missing_ok=True)
    for product in registry.OF_MEANS:
        product.path(output, period).unlink(missing_ok=True)


def withdraw_month(output: Path, month: str) -> None:
    """Remove all of a month's files; the daily one last, as it tells that there are any."""
    remove_means(output, month)
    for day in whole_month(month).days():
        registry.DAY_GEOTIFF.path(output, day).unlink(missing_ok=True)
        registry.HOURLY.path(output, day).unlink(missing_ok=True)
    registry.DAILY.path(output, month).unlink(missing_ok=True)


def reads_whole(path: Path) -> bool:
    """Whether all of a file's values can be decoded: the test where no checksum is known."""
    import rasterio
    from PIL import Image

    try:
        if path.suffix == ".nc":
            with h5py.File(path, "r", locking=False) as file:
                dict(file.attrs)
                for variable in file.values():
                    for record in range(len(variable)) if variable.ndim > 2 else [()]:
                        variable[record]
        elif path.suffix == ".tif":
            with rasterio.open(path) as raster:
                raster.read()
        elif path.suffix == ".png":
            with Image.open(path) as picture:
                picture.verify()
    except (OSError, KeyError, RuntimeError, ValueError, SyntaxError, TypeError):
        return False
    return path.is_file()


@dataclass(frozen=True)
class DailyFile:
    """What a published month says of itself."""

    grid: MapGrid | None
    """None for a month of `series.csv`."""
    scene_counts: Mapping[date, int]
    """How many slots stood behind each mapped day."""
    albedo_day_count: int
    provisional: bool = False


def daily_files(output: Path) -> dict[str, DailyFile]:
    """Those that can be read, by month."""
    found, wanted = {}, ("scenes_per_day", "albedo_day_count", "provisional")
    for month, path in registry.DAILY.existing(output).items():
        with suppress(DamagedProductError), open_product(path, wanted) as file:
            counts = map(int, str(file.attributes.get("scenes_per_day", "")).split())
            mapped = {day: n for day, n in zip(file.dates, counts, strict=False) if n}
            albedo_days = int(file.attributes.get("albedo_day_count", len(mapped)))
            found[month] = DailyFile(file.grid, mapped, albedo_days, file.provisional)
    return found


def scenes_per_day_attribute(days: Sequence[date], counts: Mapping[date, int]) -> dict[str, str]:
    """What `daily_files` reads."""
    return {"scenes_per_day": " ".join(str(counts.get(day, 0)) for day in days)}


def labels(settings: Settings, what: str, kind: str = "on a horizontal surface") -> dict[str, str]:
    """The attributes that name a file and say whose it is."""
    output = settings.output
    title = f"{output.title}: {what}" if output.title else what.capitalize()
    own = {
        "title": f"{title} (simulated)" if output.simulated else title,
        "summary": f"{what.capitalize()} {kind}, from the cloud index of "
        + (
            "simulated images. No real measurement is in it."
            if output.simulated
            else "satellite images."
        )
        + " A day is the local mean solar date.",
        "institution": "not stated",
        "references": "Cano et al. 1986, Solar Energy 37, 31-39",
        "simulated": str(output.simulated).lower(),
    }
    return credited(own, output)
