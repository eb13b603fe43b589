"""What the published files say of themselves, and how they are withdrawn."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import h5py

from heliomap.config.settings import Settings
from heliomap.geo.map_grid import MapGrid
from heliomap.output import registry
from heliomap.output.netcdf import credited
from heliomap.output.reading import DamagedProductError, open_product
from heliomap.period import whole_month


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
