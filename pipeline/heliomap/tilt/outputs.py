"""What an optimum holds for, and the words that say so.

Optima as rows, for each province, station or site.

The maps of `heliomap tilt` as NetCDF, GeoTIFF and PNG.

Matplotlib, set up so that a picture depends on no style file and users' text stays text.

One site's irradiation against tilt, as a PNG picture.
"""

import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heliomap.arrays import Array, Floats
from heliomap.config.output import OutputSettings
from heliomap.files import replacing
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
from heliomap.output.pictures.canvas import INK, MUTED, RED, unprintable
from heliomap.output.pictures.sheet import draw_map
from heliomap.output.pictures.style import MapStyle
from heliomap.output.wording import MJ_PER_KWH, Wording
from heliomap.physics.averaging import MAX_MISSING_DAYS
from heliomap.tilt.optimum import (
    MONTH_PARTS,
    PARTS,
    SEASON_PARTS,
    SEASONS,
    CalendarCoverage,
    Optima,
    Plane,
    gain_pct,
    peak,
)

if TYPE_CHECKING:
    from heliomap.geo.boundaries import CellWeights


@dataclass(frozen=True)
class TiltScope:
    """The days, the plane and the models behind a result."""

    period: CalendarCoverage
    plane: Plane
    thin_months: tuple[int, ...]
    """Months of the period with too few days of data."""

    @property
    def whole_year(self) -> bool:
        """Whether the result may be called a year's."""
        return self.period.spans_year and not self.thin_months

    def note(self, say: Wording, *, signed: bool = False) -> str:
        """The dates and the direction; `signed` where negative tilts are shown."""
        first, last = (say.period(day, short=True) for day in (self.period.first, self.period.last))
        words = [
            say("tilt.span", first=first, last=last),
            say("tilt.plane", azimuth=say.brief(self.plane.azimuth)),
        ]
        if signed:
            opposite = say.brief((self.plane.azimuth + 180) % 360)
            words.append(say("tilt.reversed", azimuth=opposite))
        return "; ".join(words)

    def caution(self, say: Wording) -> str:
        """Why the result is not a year's; empty if it is."""
        if self.whole_year:
            return ""
        reached = CalendarCoverage.between(self.period.first, self.period.last).days
        absent = [month for month in reached if month not in self.period.days]
        gaps = [
            say(key, days=MAX_MISSING_DAYS, months=_names(say, months))
            for key, months in (("tilt.absent", absent), ("tilt.thin", list(self.thin_months)))
            if months
        ]
        return say("tilt.partial") + (f" ({'; '.join(gaps)})" if gaps else "")

    def attributes(self) -> dict[str, str | float]:
        """The same for the metadata of a file."""
        fixed = {} if self.plane.fixed_tilt is None else {"fixed_tilt": self.plane.fixed_tilt}
        return {
            "first_date": self.period.first,
            "last_date": self.period.last,
            "months": " ".join(map(str, self.period.days)),
            "whole_year": str(self.whole_year).lower(),
            "comment": self.caution(Wording()) or "The optimum holds for a whole year",
            "azimuth": self.plane.azimuth,
            "albedo": self.plane.albedo,
            "diffuse_model": self.plane.diffuse_model,
            "sky_model": self.plane.sky_model,
            **fixed,
        }


def _names(say: Wording, months: list[int]) -> str:
    return ", ".join(say.month(month, short=True) for month in months)


@dataclass(frozen=True)
class SiteYield:
    """The answer for one place."""

    scope: TiltScope
    optima: Optima
    """With one row and one column."""
    curves: dict[str, Floats]
    """Mean daily irradiation [MJ m-2] at the plane's tilts, for each part that has data."""
    at_overall_optimum: Floats
    """Each part's mean daily irradiation [MJ m-2] at the tilt that is best for the whole."""


def place_table(optima: Optima, scope: TiltScope) -> pd.DataFrame:
    """A row for each part in which one place has data."""
    return _rows(optima, scope).dropna(subset="ghi_mj_m2")


def site_table(site: SiteYield) -> pd.DataFrame:
    """The same, with what each part yields if the tilt is never changed."""
    table = place_table(site.optima, site.scope)
    after = table.columns.get_loc("gain_pct") + 1
    table.insert(after, "at_overall_optimum_mj_m2", site.at_overall_optimum[table.index].round(3))
    return table


def region_table(weights: "CellWeights", optima: Optima, scope: TiltScope) -> pd.DataFrame:
    """Area-weighted means. A region beside the map keeps its rows, with no values."""

    mapped = np.isfinite(optima.ghi)

    def means(stack: Array) -> Floats:
        known = (np.where(mapped[part], one, np.nan) for part, one in enumerate(stack))
        return np.array([weights.mean(one) for one in known])[..., None]

    values = (optima.tilt, optima.tilted, optima.ghi, optima.dhi, optima.fixed, optima.day_count)
    tilt, tilted, ghi, dhi, fixed, day_count = map(means, values)
    complete = means(~optima.complete) == 0
    table = _rows(Optima(tilt, tilted, ghi, dhi, fixed, day_count.round(1), complete), scope)
    table.insert(0, "region", np.repeat(weights.names, len(PARTS)))
    covered = np.array([weights.covered(one) for one in optima.ghi])
    table["covered_fraction"] = covered.T.ravel().round(4)
    return table[np.tile(mapped.any(axis=(1, 2)), len(weights.names))]


def _rows(optima: Optima, scope: TiltScope) -> pd.DataFrame:
    def column(values: Array) -> Array:
        return values[..., 0].T.ravel()

    tilt, tilted, ghi = column(optima.tilt), column(optima.tilted), column(optima.ghi)
    part = np.resize(PARTS, len(tilt))
    whole_year = (part == "all") & column(optima.complete) & scope.period.spans_year
    table = pd.DataFrame(
        {
            "period": part,
            "optimum_tilt_deg": np.abs(tilt).round(1),
            "azimuth_deg": scope.plane.facing(tilt),
            "ghi_mj_m2": ghi.round(3),
            "diffuse_mj_m2": column(optima.dhi).round(3),
            "tilted_mj_m2": tilted.round(3),
            "gain_pct": gain_pct(tilted, ghi).round(2) + 0.0,
            "fixed_plane_mj_m2": column(optima.fixed).round(3),
            "yearly_total_kwh_m2": np.where(whole_year, tilted * 365 / MJ_PER_KWH, np.nan).round(),
            "day_count": column(optima.day_count),
            "whole_year": whole_year,
            "first_date": scope.period.first,
            "last_date": scope.period.last,
        }
    )
    return table.drop(columns=["fixed_plane_mj_m2"] * (scope.plane.fixed_tilt is None))


def site_text(site: SiteYield, say: Wording) -> str:
    """The site's table for a terminal, under the answer in words."""
    table, scope = site_table(site), site.scope
    whole = table.iloc[0]
    lines = [
        f"{scope.note(say)}; {scope.plane.diffuse_model} and {scope.plane.sky_model} models.",
        f"Optimum tilt{' for the year' if scope.whole_year else ''}: "
        f"{whole['optimum_tilt_deg']:.1f}° facing {whole['azimuth_deg']:g}°, "
        f"{whole['gain_pct']:z.1f} % more than horizontal.",
        f"{scope.caution(say)}."
        if not scope.whole_year
        else f"Yearly total at that tilt: {whole['yearly_total_kwh_m2']:.0f} kWh/m².",
        f"\nIrradiation in {say.unit()} a day:",
    ]
    headings = {
        "period": "period", "optimum_tilt_deg": "tilt", "azimuth_deg": "facing",
        "ghi_mj_m2": "horizontal", "diffuse_mj_m2": "diffuse", "tilted_mj_m2": "tilted",
        "gain_pct": "gain %", "at_overall_optimum_mj_m2": f"at {whole['optimum_tilt_deg']:.1f}°",
        "fixed_plane_mj_m2": f"fixed {scope.plane.fixed_tilt or 0:g}°", "day_count": "days",
    }  # fmt: skip
    shown = table.filter(list(headings))
    for name in shown.columns.drop(["period", "day_count"]):
        scale, decimals = (say.scale(), 2) if name.endswith("mj_m2") else (1, name != "azimuth_deg")
        shown[name] = [say.number(value * scale, int(decimals)) for value in shown[name]]
    shown["period"] = [say.month(int(p), short=True) if p.isdigit() else p for p in shown["period"]]
    return "\n".join([*lines, shown.rename(columns=headings).to_string(index=False, col_space=7)])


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


_SETTINGS = {
    "font.family": "DejaVu Sans", "text.color": INK,
    "text.usetex": False, "text.parse_math": False,
    "axes.linewidth": 0.6, "axes.grid": False,
    "figure.autolayout": False, "figure.constrained_layout.use": False,
}  # fmt: skip
# Matplotlib's settings are global, so pictures are drawn one at a time.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def drawing(font_size: float) -> Iterator[None]:
    """Hold this while making and rendering a figure."""
    # `unprintable` says it once, where Matplotlib would for every letter and picture.
    warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
    settings: Any = _SETTINGS | {"font.size": font_size}
    with _ONE_AT_A_TIME, mpl.rc_context(settings):
        yield


_SEASON_COLOURS = dict(zip(SEASONS, ("#0072b2", "#009e73", "#d55e00", "#cc79a7"), strict=True))


def draw_yield_chart(
    path: Path, site: SiteYield, clear_sky: Floats, place: str, output: OutputSettings
) -> list[Finding]:
    """Draw the period, its seasons and the clear sky, each with its optimum. Returns warnings."""
    say, scope = Wording.of(output), site.scope
    with drawing(font_size=8.5):
        figure = Figure((7.1, 4.8), dpi=200, layout="constrained")
        axes = figure.subplots()
        leftmost = _draw_curves(axes, site, clear_sky, say)
        axes.set(xlim=(leftmost, 90), ylim=(0, None), xticks=np.arange(leftmost, 91, 15))
        axes.set(xlabel=say("tilt.tilt_axis"), ylabel=say("tilt.daily_axis", unit=say.unit()))
        axes.yaxis.set_major_formatter(lambda value, _: say.brief(value))
        axes.grid(linewidth=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        title = textwrap.shorten(f"{say('tilt.site')}: {place}", 80, placeholder="…")
        figure.suptitle(title, weight="bold")
        axes.set_title(scope.note(say, signed=leftmost < 0), size=8.5, color=MUTED)
        cautions = [say("map.simulated") * output.simulated, scope.caution(say)]
        caution = textwrap.fill(". ".join(filter(None, cautions)), 105)
        axes.text(0.01, 0.02, caution, transform=axes.transAxes, color=RED, size=8)
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        with replacing(path) as temporary:
            figure.savefig(temporary, format="png")
    return unprintable(place)


def _draw_curves(axes: Axes, site: SiteYield, clear_sky: Floats, say: Wording) -> float:
    """Returns the tilt at which the axis must start to show every optimum."""
    lines = [(say("tilt.all"), site.curves["all"], INK, 2.2, "-")]
    for name, months in SEASONS.items():
        if name in site.curves:
            label = "–".join(say.month(month, short=True) for month in months[::2])
            lines.append((label, site.curves[name], _SEASON_COLOURS[name], 1.1, "-"))
    lines.append((say("tilt.clear_sky"), clear_sky, "#8a929c", 1.1, "--"))
    tilts, lowest = site.scope.plane.tilts, 0.0
    for label, curve, colour, width, dashes in lines:
        best, height = map(float, peak(curve, tilts))
        label = f"{label}: {say.number(best, 1)}°"
        axes.plot(tilts, curve * say.scale(), dashes, c=colour, lw=width, label=label)
        axes.plot(best, height * say.scale(), "o", c=colour, ms=4.5)
        lowest = float(np.fmin(lowest, best))
    return float(15 * np.floor(lowest / 15))
