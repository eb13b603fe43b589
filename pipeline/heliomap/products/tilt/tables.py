"""Optima as rows, for each province, station or site."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heliomap.arrays import Array, Floats
from heliomap.output.wording import MJ_PER_KWH, Wording
from heliomap.physics.tilt.optimum import Optima, gain_pct
from heliomap.physics.tilt.period import PARTS
from heliomap.products.tilt.scope import TiltScope

if TYPE_CHECKING:
    from heliomap.geo.boundaries import CellWeights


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
