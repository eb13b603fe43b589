"""What the page says in words: cautions, method, error and credits."""

import math
from collections.abc import Iterator

from heliomap.config.output import OutputSettings
from heliomap.output.pictures import geography
from heliomap.output.wording import Wording, phrase_book
from heliomap.products.atlas.content import ANOMALY, Atlas, AtlasAccuracy, AtlasCoverage
from heliomap.products.viewer.sheets import PageMaps

_CREDITED = ("creator_name", "publisher_name", "license", "doi")
_MAX_NAMED = 6


def cautions(basis: AtlasCoverage, say: Wording) -> Iterator[str]:
    """What must be read before the numbers are used."""
    if basis.lacking:
        yield say("atlas.lacking", months=", ".join(map(say.month, basis.lacking)))
    if basis.is_short:
        yield say("atlas.short", count=max(basis.years_of_month.values()))
    for origin, spells in basis.changes.items():
        named = [
            say("atlas.since", value=_named(one.value, say), month=say.period(one.first))
            for one in spells
        ]
        yield say(f"atlas.changed_{origin}", spells=say.listed(named, _MAX_NAMED))
    if basis.elsewhere:
        yield say(
            "atlas.elsewhere", months=say.listed([*map(say.period, basis.elsewhere)], _MAX_NAMED)
        )


def method(atlas: Atlas, sheets: PageMaps, say: Wording) -> Iterator[str]:
    """How the numbers came about, and what the page holds of them."""
    basis = atlas.basis
    first, last = (say.period(basis.normal[end]) for end in (0, -1))
    yield say("atlas.basis", count=len(basis.normal), first=first, last=last)
    if basis.incomplete:
        yield say(
            "atlas.incomplete", months=say.listed([*map(say.period, basis.incomplete)], _MAX_NAMED)
        )
    yield say("atlas.cells", size=say.brief(atlas.grid.resolution))
    if sheets.stride > 1:
        yield say("atlas.thinned", count=sheets.stride)
    if len(sheets.anomalies) < len(atlas.periods(ANOMALY)):
        yield say("atlas.latest", count=len(sheets.anomalies))
    for origin in ("method", "satellites"):
        if values := basis.values_in_normal(origin):
            names = say.listed([_named(value, say) for value in values], _MAX_NAMED)
            yield say(f"atlas.used_{origin}", names=names)


def error_facts(error: AtlasAccuracy | None, say: Wording) -> list[tuple[str, str]]:
    """Numbers in the unit shown, each with its label."""
    if error is None:
        return []
    facts = {
        "rmse": error.rmse,
        "monthly_rmse": error.monthly_rmse,
        "bias": error.bias,
        "mean": error.measured_mean,
    }
    return [
        (say.number(value * say.scale(), signed=name == "bias"), say(f"atlas.error_{name}"))
        for name, value in facts.items()
        if math.isfinite(value)
    ]


def credits(output: OutputSettings, say: Wording) -> Iterator[tuple[str, str]]:
    """Whose the numbers, the lines and the library are."""
    for name in _CREDITED:
        if value := output.attributes.get(name):
            yield say(f"atlas.credit_{name}"), value
    yield (
        say("atlas.credit_images"),
        say("atlas.images_simulated" if output.simulated else "atlas.images"),
    )
    yield say("atlas.credit_lines"), geography.CREDIT
    yield say("atlas.credit_library"), "Leaflet, © Volodymyr Agafonkin, CloudMade (BSD-2-Clause)"


def _named(value: str, say: Wording) -> str:
    return str(phrase_book(say.language)["model"].get(value, value.replace(" ", " + ")))
