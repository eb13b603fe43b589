"""`heliomap atlas`: survey the monthly files, write the normals, and derive the rest from them."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from heliomap.commands.atlas.accuracy import held_out_error
from heliomap.commands.atlas.normals import ANOMALIES, NORMALS, write_normals
from heliomap.commands.atlas.record import ClimateRecord, findings_on, list_months
from heliomap.commands.atlas.regions import RegionMeans
from heliomap.config.settings import Settings, load_settings
from heliomap.errors import InputError
from heliomap.execution.run_record import RunLog
from heliomap.files import NETCDF_LOCK, UNFINISHED_SUFFIX
from heliomap.findings import Code, Finding
from heliomap.geo.boundaries import Boundaries, read_boundaries
from heliomap.geo.resampling import check_overlap
from heliomap.output import registry
from heliomap.products.atlas import pictures
from heliomap.products.atlas.content import ANOMALY, COUNT, TOTAL, YEAR, Atlas
from heliomap.products.viewer.page import PageContent, write_page
from heliomap.store.locking import holding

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
    with holding(output):
        _require_maps(config, output)
        record = list_months(output, settings.atlas)
        settings = settings.as_simulated() if record.basis.simulated else settings
        boundaries = _boundaries(settings, record, said)
        said.add(*findings_on(record.basis, settings.atlas))
        write_normals(folder, record, settings)
        with _opened(folder, record) as atlas:
            said.add(*_gaps(atlas))
            written, findings = pictures.write_maps(folder, atlas, settings, boundaries)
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
        own = (
            name == REGIONS or name.endswith(UNFINISHED_SUFFIX) or pictures.OWN_NAME.fullmatch(name)
        )
        if own and folder / name not in written:
            (folder / name).unlink()
