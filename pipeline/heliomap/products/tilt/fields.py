"""The maps of `heliomap tilt` as NetCDF, GeoTIFF and PNG."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from heliomap.arrays import Array
from heliomap.config.output import OutputSettings
from heliomap.findings import Finding
from heliomap.geo.map_grid import MapGrid
from heliomap.output.geotiff import write_geotiff
from heliomap.output.netcdf import (
    NetcdfLayout,
    NetcdfVariable,
    StackedVariables,
    credited,
    writing_chunks,
)
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle
from heliomap.output.wording import Wording
from heliomap.physics.tilt.optimum import Optima, gain_pct
from heliomap.physics.tilt.period import MONTH_PARTS, SEASON_PARTS, SEASONS
from heliomap.products.tilt.scope import TiltScope

FIXED_PLANE = "fixed_plane_irradiation"
PICTURES = ("optimum_tilt", "tilted_irradiation", "gain", "diffuse_irradiation", FIXED_PLANE)

_RESULT = {"coverage_content_type": "modelResult"}
_ASIDE = {"coverage_content_type": "auxiliaryInformation"}
_FIELDS = {
    name: NetcdfVariable({"long_name": meaning, "units": units} | _RESULT, binary_places=places)
    for name, meaning, units, places in (
        ("optimum_tilt", "tilt from the horizontal that collects most irradiation", "degrees", 6),
        ("optimum_azimuth", "direction that the plane faces, clockwise from north", "degrees", 6),
        ("tilted_irradiation", "mean daily irradiation at the optimum tilt", "MJ m-2", 9),
        ("gain", "excess of irradiation at the optimum tilt over horizontal", "percent", 7),
        ("ghi", "mean daily global horizontal irradiation", "MJ m-2", 9),
        ("diffuse_irradiation", "mean daily diffuse horizontal irradiation", "MJ m-2", 9),
        (FIXED_PLANE, "mean daily irradiation at the fixed tilt and azimuth", "MJ m-2", 9),
    )
} | {
    "day_count": NetcdfVariable(
        {"long_name": "number of days with data", "units": "1"} | _ASIDE, "i4"
    )
}
_WHOLE_YEAR = NetcdfVariable(
    {
        "long_name": "whether every month of the year has enough days",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "period_only whole_year",
        **_ASIDE,
    },
    "i1",
)
_STACKS = {"season": ("seasonal", SEASON_PARTS), "month": ("monthly", MONTH_PARTS)}
_SEASON_NUMBERS = ", ".join(f"{at} is {name}" for at, name in enumerate(SEASONS, 1))


def fields(optima: Optima, scope: TiltScope, part: int) -> dict[str, Array]:
    """One part's values under their published names; the tilt loses its sign to the azimuth."""
    fixed = {} if scope.plane.fixed_tilt is None else {FIXED_PLANE: optima.fixed[part]}
    return {
        "optimum_tilt": np.abs(optima.tilt[part]),
        "optimum_azimuth": scope.plane.facing(optima.tilt[part]),
        "tilted_irradiation": optima.tilted[part],
        "gain": gain_pct(optima.tilted[part], optima.ghi[part]),
        "ghi": optima.ghi[part],
        "diffuse_irradiation": optima.dhi[part],
        **fixed,
        "day_count": optima.day_count[part],
    }


def write_netcdf(
    path: Path,
    optima: Optima,
    grid: MapGrid,
    scope: TiltScope,
    about: Mapping[str, str | float],
    output: OutputSettings,
) -> None:
    """The whole period's fields on (lat, lon), and each again by season and by month."""
    whole = fields(optima, scope, 0)
    variables = {name: _FIELDS[name] for name in whole}
    attributes = {
        "title": "Optimum tilt and irradiation of fixed planes",
        "summary": "Daily horizontal irradiation, split into beam and diffuse and transposed to "
        "tilted planes with a free horizon. Irradiation is a mean per day.",
        **about,
    }
    whole["whole_year"] = optima.complete[0] & scope.period.spans_year
    stacks = {
        axis: StackedVariables(
            f"{axis} of the year",
            parts.stop - parts.start,
            {f"{prefix}_{name}": variable for name, variable in variables.items()},
            _SEASON_NUMBERS * (axis == "season"),
        )
        for axis, (prefix, parts) in _STACKS.items()
    }
    first, last = (date.fromisoformat(day) for day in (scope.period.first, scope.period.last))
    variables["whole_year"], covers = _WHOLE_YEAR, (first, last + timedelta(1))
    layout = NetcdfLayout(grid, variables, credited(attributes, output), (), stacks, covers)
    with writing_chunks(path, layout) as writer:
        for name, values in whole.items():
            writer.put_field(name, 0, values)
        for prefix, parts in _STACKS.values():
            for record, part in enumerate(range(parts.start, parts.stop)):
                for name, values in fields(optima, scope, part).items():
                    writer.put_field(f"{prefix}_{name}", record, values)


def write_geotiffs(
    folder: Path, optima: Optima, grid: MapGrid, scope: TiltScope, about: Mapping[str, str | float]
) -> None:
    """The whole period's pictured fields, and the azimuth that goes with the tilt."""
    for name, values in fields(optima, scope, 0).items():
        if name in (*PICTURES, "optimum_azimuth"):
            meaning, unit = (_FIELDS[name].attributes[key] for key in ("long_name", "units"))
            path = folder / f"{name}.tif"
            write_geotiff(path, values, grid, unit=unit, description=meaning, tags=about)


def draw_maps(
    folder: Path, optima: Optima, grid: MapGrid, scope: TiltScope, base: MapStyle
) -> list[Finding]:
    """The whole period's `PICTURES`, with the overlays of `base`. Returns warnings."""
    say = Wording.of(base.output)
    # A picture has no second band for the azimuth, so here the tilt keeps its sign.
    shown = fields(optima, scope, 0) | {"optimum_tilt": optima.tilt[0]}
    axes = {"optimum_tilt": "tilt.tilt_axis", "gain": "tilt.gain_axis"}
    warnings = []
    for name in filter(shown.__contains__, PICTURES):
        style = replace(
            base,
            title=say(f"tilt.{name}", tilt=say.brief(scope.plane.fixed_tilt or 0)),
            label=say(axes.get(name, "tilt.daily_axis"), unit=say.unit()),
            factor=1.0 if name in axes else say.scale(),
            # Each has a scale of its own, so none may take the colours of the run's maps.
            colours="other",
            period=say.span(scope.period.first, scope.period.last),
            note=scope.note(say, signed=bool((shown[name] < 0).any()) and name == "optimum_tilt"),
            caution=scope.caution(say),
            incomplete=~optima.complete[0] & scope.whole_year,
        )
        warnings += draw_map(folder / f"{name}.png", shown[name], grid, style)
    return warnings
