"""`heliomap atlas`: survey the monthly files, write the normals, and derive the rest from them.

The atlas's maps as pictures and GeoTIFFs.
"""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from heliomap.atlas import content
from heliomap.atlas.content import (
    ANOMALY,
    COUNT,
    OF_CALENDAR_MONTH,
    OF_MONTH,
    OF_YEAR,
    QUANTITIES,
    TOTAL,
    YEAR,
    Atlas,
    AtlasQuantity,
    Caption,
)
from heliomap.atlas.normals import ANOMALIES, NORMALS, RegionMeans, write_normals
from heliomap.atlas.page import PageContent, write_page
from heliomap.atlas.record import ClimateRecord, findings_on, held_out_error, list_months
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import InputError
from heliomap.files import NETCDF_LOCK, UNFINISHED_SUFFIX
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries, read_boundaries
from heliomap.geo.resampling import check_overlap
from heliomap.locking import writing_output
from heliomap.output import registry
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import credited
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle
from heliomap.output.wording import Wording
from heliomap.run_log import RunLog

REGIONS, PAGE = "regions.csv", "index.html"


@dataclass(frozen=True)
class AtlasSummary:
    """What the command has to say at its end."""

    text: str
    warnings: tuple[str, ...]


def publish_atlas(config: Path) -> AtlasSummary:
    """Replace everything under `atlas/`."""
    settings = load_settings(config)
    output, said = settings.output.directory, RunLog(settings)
    folder = registry.ATLAS.path(output)
    with writing_output(output):
        _require_maps(config, output)
        record = list_months(output, settings.atlas)
        settings = settings.as_simulated() if record.basis.simulated else settings
        boundaries = _boundaries(settings, record, said)
        said.add(*findings_on(record.basis, settings.atlas))
        write_normals(folder, record, settings)
        with _opened(folder, record) as atlas:
            said.add(*_gaps(atlas))
            written, findings = write_maps(folder, atlas, settings, boundaries)
            regions = None
            if boundaries:
                regions = RegionMeans(atlas, boundaries.cell_weights(atlas.grid))
                regions.write(folder / REGIONS)
                written.append(folder / REGIONS)
            error, doubts = held_out_error(output, record)
            page = PageContent(
                atlas, settings.output, error, boundaries, regions, settings.region.mask
            )
            said.add(*findings, *doubts, *write_page(folder / PAGE, page))
            lines = [*_summary(atlas, settings), f"Atlas: {folder / PAGE}"]
        _remove_stale(folder, written)
    return AtlasSummary("\n".join(lines), said.warnings)


def _require_maps(config: Path, output: Path) -> None:
    if registry.MONTHLY.existing(output):
        return
    if registry.SERIES.path(output).is_file():
        raise InputError(
            f"{output}: a run from pixel series makes no maps, and an atlas needs them. Run "
            "scenes that cover an area."
        )
    raise InputError(f"{output}: it holds no monthly maps. Do `heliomap run {config}` first.")


def _boundaries(settings: Settings, record: ClimateRecord, said: RunLog) -> Boundaries | None:
    region = settings.region
    if region.boundaries is None:
        return None
    boundaries = read_boundaries(region.boundaries, region.name_property)
    said.add(*boundaries.findings, *check_overlap(region, boundaries.bounds, record.grid))
    return boundaries


@contextmanager
def _opened(folder: Path, record: ClimateRecord) -> Iterator[Atlas]:
    with (
        NETCDF_LOCK,
        xr.open_dataset(folder / NORMALS, cache=False, decode_timedelta=False) as normals,
        xr.open_dataset(folder / ANOMALIES, cache=False) as anomalies,
    ):
        yield Atlas(record.grid, record.basis, normals, anomalies)


def _gaps(atlas: Atlas) -> Iterator[Finding]:
    mapped = np.zeros(atlas.grid.shape, bool)
    for period in atlas.periods(COUNT):
        mapped |= atlas.year_counts(period) > 0
    lacking = np.count_nonzero(mapped & (atlas.year_counts(YEAR) == 0))
    if lacking and not atlas.basis.lacking:
        yield Code.ATLAS_SHORT.note(
            f"{lacking:,} of {mapped.sum():,} mapped cells have no yearly total, since some "
            "calendar month is never complete there. year_count in normals.nc shows which."
        )


def _summary(atlas: Atlas, settings: Settings) -> Iterator[str]:
    basis = atlas.basis
    if settings.output.simulated:
        yield "These results come from SIMULATED data."
    yield f"Normal of {basis.years}: {len(basis.normal)} complete month(s)."
    for quantity, name, form, unit in (
        (TOTAL, "Yearly total", "z.0f", "kWh/m²"),
        (ANOMALY, "Anomaly of {}", "+z.1f", "%"),
    ):
        for period in atlas.periods(quantity)[-1:]:
            values = atlas.read(quantity.name, period)
            if len(known := values[np.isfinite(values)]):
                low, median, high = (f"{x:{form}}" for x in np.percentile(known, [0, 50, 100]))
                yield f"{name.format(period)}: median {median} {unit}, from {low} to {high}."


def _remove_stale(folder: Path, written: Collection[Path]) -> None:
    """What an earlier atlas left must not pass for part of this one. Other files stay."""
    for name in os.listdir(folder):  # noqa: PTH208
        own = name == REGIONS or name.endswith(UNFINISHED_SUFFIX) or OWN_NAME.fullmatch(name)
        if own and folder / name not in written:
            (folder / name).unlink()


ANOMALY_MAPS = 12
"""The latest months, for a bulletin. All are in anomalies.nc."""
OWN_NAME = re.compile(
    rf"({'|'.join(one.name for one in QUANTITIES)})(_(\d{{4}}-)?\d\d)?\.(png|tif)"
)

_VARIABLES = OF_MONTH | OF_CALENDAR_MONTH | OF_YEAR


def write_maps(
    folder: Path, atlas: Atlas, settings: Settings, boundaries: Boundaries | None
) -> tuple[list[Path], list[Finding]]:
    """Replace them. Returns the files, and warnings."""
    written, findings = [], []
    for quantity, period in _maps(atlas):
        stem = quantity.name if period == YEAR else f"{quantity.name}_{period}"
        values = atlas.read(quantity.name, period)
        about = _VARIABLES[quantity.name].attributes
        written.append(folder / f"{stem}.tif")
        write_geotiff(
            written[-1],
            values,
            atlas.grid,
            unit=about["units"],
            description=about["long_name"],
            tags=credited(_tags(atlas, period, settings), settings.output),
        )
        if quantity.layer != content.COUNT.layer:
            written.append(folder / f"{stem}.png")
            style = _style(atlas, quantity, period, settings, boundaries)
            findings += draw_map(written[-1], values, atlas.grid, style)
    return written, findings


def _maps(atlas: Atlas) -> Iterator[tuple[AtlasQuantity, str]]:
    for quantity in QUANTITIES:
        periods = atlas.periods(quantity)
        for period in periods[-ANOMALY_MAPS:] if quantity is content.ANOMALY else periods:
            yield quantity, period


def _tags(atlas: Atlas, period: str, settings: Settings) -> dict[str, object]:
    return {
        "period": period,
        "normal_years": atlas.basis.years.replace("–", "-"),
        "year_count_max": int(atlas.year_counts(period).max()),
        "method": " ".join(atlas.basis.values_in_normal("method")),
        "simulated": str(settings.output.simulated).lower(),
    }


def _style(
    atlas: Atlas,
    quantity: AtlasQuantity,
    period: str,
    settings: Settings,
    boundaries: Boundaries | None,
) -> MapStyle:
    basis, say = atlas.basis, Wording.of(settings.output)
    caption = Caption.of(atlas, quantity, period, settings.output)
    origin = "sunshine_method" if quantity.layer == "sunshine" else "method"
    changed = [one for one in basis.changes if quantity.axis == "time" or basis.changes_within(one)]
    # Every long record changes its satellite, and only a change of method has a cure.
    notes = [caption.years, *[say("atlas.several_satellites")] * ("satellites" in changed)]
    return MapStyle(
        output=settings.output,
        title=caption.title,
        label=caption.label,
        colours=caption.colours,
        limits=caption.limits,
        factor=caption.factor,
        note=". ".join(notes),
        caution=say("atlas.several_methods") * (origin in changed),
        method=" ".join(basis.values_in_normal(origin)),
        period=basis.years,
        boundaries=boundaries,
        masked=settings.region.mask,
    )
