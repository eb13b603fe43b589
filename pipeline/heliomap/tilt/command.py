"""`heliomap tilt`: choose the source of irradiation, find the optima and publish them."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from heliomap.config.settings import Settings, load_settings
from heliomap.errors import InputError
from heliomap.files import write_text
from heliomap.geo.boundaries import read_boundaries
from heliomap.locking import writing_output
from heliomap.output import registry
from heliomap.output.netcdf import credited
from heliomap.output.pictures.style import MapStyle
from heliomap.output.reading import Place, site_estimates
from heliomap.output.wording import Wording
from heliomap.run_log import log, log_findings
from heliomap.tables.writing import csv_text
from heliomap.tilt.formula import FILES, write_formula
from heliomap.tilt.irradiance import HOURLY_MODELS
from heliomap.tilt.optimum import Optima, clear_sky_curve, gain_pct
from heliomap.tilt.outputs import (
    FIXED_PLANE,
    TiltScope,
    draw_maps,
    draw_yield_chart,
    place_table,
    region_table,
    site_table,
    site_text,
    write_geotiffs,
    write_netcdf,
)
from heliomap.tilt.sources import (
    FARTHEST_STATION_KM,
    DailyMaps,
    SiteSeries,
    find_daily_maps,
    fit_map_formula,
    measured_series,
    nearest_series,
    optimise_map,
    optimise_site,
    plane_at,
    satellite_series,
)

_SIMULATED = "These results come from SIMULATED data."
_TROPIC = 23.4
_SOMETIMES_WRITTEN = (
    "regions.csv", "stations.csv", *FILES,
    f"{FIXED_PLANE}.tif", f"{FIXED_PLANE}.png",
)  # fmt: skip


def tilt_everywhere(config: Path) -> str:
    """Write the maps and tables under `tilt/`, and return a summary."""
    settings = load_settings(config)
    with writing_output(settings.output.directory):
        settings, maps = _prepare(config, settings)
        folder = registry.TILT.path(settings.output.directory)
        sites, series = _series(config, settings, maps)
        tables, lines = _publish_maps(folder, settings, maps, sites) if maps else ([], [])
        lats = [float(maps.grid.lat.mean())] if maps else [one.lat for one in series]
        _check_azimuth(config, settings, lats)
        for one in series:
            site = optimise_site(one, settings.tilt)
            table = place_table(site.optima, site.scope)
            tables.append(_labelled(table, one.station_id, one.name, one.lat, one.lon, one.source))
        if tables:
            stations = pd.concat(tables).sort_values(["station_id", "source"], kind="stable")
            write_text(folder / "stations.csv", csv_text(stations))
            lines += [] if maps else _station_summary(stations)
    return "\n".join([*[_SIMULATED] * settings.output.simulated, *lines, f"Results: {folder}"])


def tilt_at(config: Path, place: Place) -> str:
    """Write one site's table and chart under `tilt/`, and return the table as text."""
    settings = load_settings(config)
    with writing_output(settings.output.directory):
        settings, maps = _prepare(config, settings)
        series, origin = _series_at(config, settings, maps, place)
        _check_azimuth(config, settings, [series.lat])
        site = optimise_site(series, settings.tilt)
        stem = registry.TILT.path(
            settings.output.directory, f"site_{place.lat:z.4f}_{place.lon:z.4f}"
        )
        table, chart = Path(f"{stem}.csv"), Path(f"{stem}.png")
        source = series.station_id, series.name, series.lat, series.lon, series.source
        write_text(table, csv_text(_labelled(site_table(site), *source)))
        clear_sky = clear_sky_curve(series.lat, site.scope.period, site.scope.plane)
        name = series.label or Wording.of(settings.output).place(place.lat, place.lon)
        log_findings(draw_yield_chart(chart, site, clear_sky, name, settings.output))
    text = site_text(site, Wording("en", settings.output.unit))
    lines = [origin, text, f"\nTable: {table}", f"Chart: {chart}"]
    return "\n".join([*[_SIMULATED] * settings.output.simulated, *lines])


def _prepare(config: Path, settings: Settings) -> tuple[Settings, DailyMaps | None]:
    """The run's maps, unless the settings hold measurements only."""
    if settings.tilt.diffuse_model in HOURLY_MODELS:
        log.warning(
            "%s: tilt.diffuse_model %s is made for hourly values. On days spread from their sums "
            "it finds too little beam and too low a tilt; erbs-daily does better.",
            config, settings.tilt.diffuse_model,
        )  # fmt: skip
    if not settings.scenes and settings.stations and settings.stations.patterns:
        return settings, None
    maps = find_daily_maps(settings.output.directory)
    return settings.as_simulated() if maps and maps.simulated else settings, maps


def _check_azimuth(config: Path, settings: Settings, lats: Iterable[float]) -> None:
    """Much solar software counts the azimuth from south, and its users write 0 for south."""
    if (azimuth := settings.tilt.azimuth) is None:
        return
    northward = np.cos(np.radians(azimuth))
    if any(abs(lat) > _TROPIC and northward * np.sign(lat) > 0.01 for lat in lats):
        log.warning(
            "%s: tilt.azimuth = %g faces away from the sun. It counts clockwise from north: east "
            "is 90, south 180 and west 270.", config, azimuth,
        )  # fmt: skip


def _series(
    config: Path, settings: Settings, maps: DailyMaps | None
) -> tuple[pd.DataFrame, list[SiteSeries]]:
    pixel_run = settings.scenes is not None and maps is None
    estimates = site_estimates(settings.output.directory, ["ghi_mj_m2"]) if pixel_run else None
    if pixel_run and estimates is None:
        raise InputError(
            f"{settings.output.directory}: there is no finished run here. Do `heliomap run "
            f"{config}` first, or leave [scenes] out to use the stations' measurements alone."
        )
    sites, series = measured_series(settings.stations)
    if estimates is not None:
        series += satellite_series(estimates, sites)
    if not series and maps is None:
        raise InputError(
            f"{config}: no irradiation to work from. Name [stations] that have coordinates and "
            "measure it (sunshine alone is not enough), or [scenes] and do `heliomap run`."
        )
    return sites, series


def _series_at(
    config: Path, settings: Settings, maps: DailyMaps | None, place: Place
) -> tuple[SiteSeries, str]:
    """The map's cell if it has values, or else the nearest station; and which it was, in words."""
    if maps and (cell := place.cell(maps.grid)) and (days := maps.series(*cell)).notna().any():
        centre = float(maps.grid.lat[cell[0]]), float(maps.grid.lon[cell[1]])
        origin = f"From the map's cell at {centre[0]:g}, {centre[1]:g}."
        return SiteSeries("", "", *centre, "map", days), origin
    _, series = _series(config, settings, maps)
    if maps and all(one.km_to(place) > FARTHEST_STATION_KM for one in series):
        raise InputError(
            f"--at {place.lat:g} {place.lon:g}: the map has no value there, and no measuring "
            f"station is near. {place.advice(maps.grid)}"
        )
    near = nearest_series(series, place)
    kind = "Measured" if near.source == "measured" else "Satellite estimates"
    return near, f"{kind} at station {near.label}, {near.km_to(place):.1f} km away."


def _publish_maps(
    folder: Path, settings: Settings, maps: DailyMaps, sites: pd.DataFrame
) -> tuple[list[pd.DataFrame], list[str]]:
    """Returns the map's rows at the sites, and a summary."""
    region, output, grid = settings.region, settings.output, maps.grid
    boundaries = region.boundaries and read_boundaries(region.boundaries, region.name_property)
    plane = plane_at(float(grid.lat.mean()), settings.tilt)
    # More would add memory but no speed, since HDF5 reads for one thread at a time.
    threads = min(settings.compute.workers or 2, 2)
    optima, scope = optimise_map(maps, plane, maps.period, threads)
    formulas = fit_map_formula(optima.tilt[0], grid, region.elevation)
    about = scope.attributes() | {"simulated": str(output.simulated).lower()}
    # What these settings no longer produce must not pass for part of this result.
    for name in _SOMETIMES_WRITTEN:
        (folder / name).unlink(missing_ok=True)
    write_netcdf(folder / "optimum_tilt.nc", optima, grid, scope, about, output)
    write_geotiffs(folder, optima, grid, scope, credited(about, output))
    style = MapStyle(output=output, method=f"{plane.diffuse_model}, {plane.sky_model}", sites=sites)
    if boundaries:
        log_findings(boundaries.findings)
        style = replace(style, boundaries=boundaries, masked=region.mask)
        table = region_table(boundaries.cell_weights(grid), optima, scope)
        write_text(folder / "regions.csv", csv_text(table))
    log_findings(draw_maps(folder, optima, grid, scope, style))
    lines = _map_summary(optima, scope, Wording("en", output.unit))
    if formulas:
        write_formula(folder, formulas, about)
        lines.append(
            f"Formula, RMSE on held-out blocks of the map: {formulas.network_error.rmse:.2f}° for "
            f"the network, {formulas.linear_error.rmse:.2f}° for the linear one."
        )
    else:
        log.info("The map has too few cells to fit and test a formula.")
    tables = [
        _labelled(place_table(optima.at(*cell), scope), one, name, lat, lon, "map")
        for one, name, lat, lon in sites[["name", "lat", "lon"]].itertuples()
        if (cell := Place(lat, lon).cell(grid))
    ]
    return tables, lines


def _labelled(
    table: pd.DataFrame, station_id: str, name: str, lat: float, lon: float, source: str
) -> pd.DataFrame:
    place = {"station_id": station_id, "name": name, "lat": lat, "lon": lon, "source": source}
    return table.assign(**place)[[*place, *table.columns]]


def _map_summary(optima: Optima, scope: TiltScope, say: Wording) -> list[str]:
    signed = bool((optima.tilt[0] < 0).any())
    lines = [f"{words}." for words in (scope.note(say, signed=signed), scope.caution(say)) if words]
    for name, values, unit in (
        ("Optimum tilt", optima.tilt[0], "degrees"),
        ("Irradiation at that tilt", optima.tilted[0] * say.scale(), f"{say.unit()} a day"),
        ("Gain over horizontal", gain_pct(optima.tilted[0], optima.ghi[0]), "%"),
    ):
        if len(known := values[np.isfinite(values)]):
            low, median, high = np.percentile(known, [0, 50, 100])
            lines.append(f"{name}: median {median:z.1f} {unit}, from {low:z.1f} to {high:z.1f}.")
    return lines


def _station_summary(stations: pd.DataFrame) -> list[str]:
    whole = stations[stations["period"] == "all"]
    columns = ["station_id", "name", "source", "optimum_tilt_deg", "azimuth_deg", "tilted_mj_m2"]
    shown = whole[[*columns, "gain_pct", "day_count", "first_date", "last_date", "whole_year"]]
    lines = [shown.to_string(index=False, float_format="{:.1f}".format, na_rep="–")]
    if not whole["whole_year"].all():
        lines.append(
            "Where whole_year is False there is less than a whole year of data: the optimum "
            "holds for that period only."
        )
    return lines
