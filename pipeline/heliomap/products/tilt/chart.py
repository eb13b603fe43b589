"""One site's irradiation against tilt, as a PNG picture."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heliomap.arrays import Floats
from heliomap.config.output import OutputSettings
from heliomap.files import replacing
from heliomap.findings import Finding
from heliomap.output.pictures.canvas import INK, MUTED, RED, unprintable
from heliomap.output.wording import Wording
from heliomap.physics.tilt.optimum import peak
from heliomap.physics.tilt.period import SEASONS
from heliomap.products.tilt.drawing import drawing
from heliomap.products.tilt.tables import SiteYield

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
