"""Whether the `[region]` settings give a map that makes sense for the scenes."""

from heliomap.commands.check.verdict import CheckReport
from heliomap.config.settings import RegionSettings
from heliomap.errors import InputError
from heliomap.geo.boundaries import read_boundaries
from heliomap.geo.grid import Grid
from heliomap.geo.resampling import check_overlap, choose_grid, grid_doubts
from heliomap.geo.terrain import altitude_on


def check_region(region: RegionSettings, source: Grid | None, verdict: CheckReport) -> None:
    """Size the map, and read the elevation and the boundaries."""
    grid = None
    if source and source.station_ids:
        verdict.tell("maps", "none: a pixel series gives values at its stations only")
    elif source:
        with verdict.going_on():
            grid = choose_grid(region, source)
            bounds = [round(side, 4) for side in grid.bounds]
            rows, columns = grid.shape
            verdict.tell("maps", f"{rows} x {columns} cells of {grid.resolution:g}°, {bounds}")
            verdict.add(*grid_doubts(region, grid, source))
    with verdict.going_on():
        if region.elevation and grid:
            altitude_on(grid, region.elevation)
        elif region.elevation and not region.elevation.exists():
            raise InputError(f"{region.elevation}: no such file. Correct region.elevation.")
    with verdict.going_on():
        if region.boundaries:
            areas = read_boundaries(region.boundaries, region.name_property)
            verdict.tell("maps", f"means for {len(areas.names)} regions")
            verdict.add(*areas.findings)
            verdict.add(*check_overlap(region, areas.bounds, grid) if grid else ())
