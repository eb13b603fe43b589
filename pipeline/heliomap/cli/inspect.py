"""`heliomap inspect`."""

from __future__ import annotations

import json
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heliomap.cli.console import tell

if TYPE_CHECKING:
    from heliomap.commands.inspection import SceneFacts

_MOST_AS_TEXT = 10


def inspect(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Scene files.")],
    at: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LAT LON", help="Show this pixel instead of the middle one."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a scene.")] = False,
    variable: Annotated[str | None, typer.Option(help="The band or variable to read.")] = None,
    config: Annotated[Path | None, typer.Option(help="Read as these settings say.")] = None,
) -> None:
    """Show how scene files are understood."""
    from heliomap.commands.inspection import inspect_files
    from heliomap.config.settings import load_settings

    found = inspect_files(files, at, variable, load_settings(config) if config else None)
    for note in (*found.notes, *(f"{one.file}: {one.text}" for one in found.rejected)):
        tell(f"warning: {note}")
    usable = False
    for number, facts in enumerate(islice(found.facts(), None if as_json else _MOST_AS_TEXT)):
        print(json.dumps(asdict(facts)) if as_json else "\n" * bool(number) + _text(facts))
        usable |= facts.problem is None
    if not as_json and len(found.scenes) > _MOST_AS_TEXT:
        print(f"\n... and {len(found.scenes) - _MOST_AS_TEXT} more scenes; --json prints all.")
    elif not usable:
        tell("error: a run could use none of these scenes.")
        raise typer.Exit(2)


def _text(facts: SceneFacts) -> str:
    others = ", ".join(name for name in facts.variables if name != facts.variable)
    lines = [
        ("slot", facts.time),
        ("format", facts.reader),
        ("satellite", facts.satellite or "not stated"),
        ("variable", f"{facts.variable or 'not chosen'}{f' (also {others})' * bool(others)}"),
        ("quantity", facts.quantity),
        ("unit", facts.unit or "not stated"),
    ]
    if facts.shape and facts.bounds:
        west, south, east, north = facts.bounds
        value = "missing" if facts.count is None else f"{facts.count:g}, uncalibrated"
        if facts.reflectance is not None:
            value = f"reflectance {facts.reflectance:.4f}"
        lines += [
            ("grid", f"{facts.shape[0]} rows, {facts.shape[1]} columns"),
            ("covers", f"{south:g} to {north:g} N, {west:g} to {east:g} E"),
            ("valid", f"{facts.valid_fraction:.1%} of the pixels"),
            ("pixel", f"{facts.lat} N, {facts.lon} E, scanned at {facts.scan_time}"),
            ("cos(zenith)", str(facts.cos_zenith)),
            ("value", value),
        ]
    lines += [("blanked", repair) for repair in facts.repairs]
    lines += [("note", note) for note in facts.notes]
    lines += [("unusable", facts.problem)] if facts.problem else []
    title = facts.files[0] + f" and {len(facts.files) - 1} more" * (len(facts.files) > 1)
    return "\n".join([title, *(f"  {label:<12}{text}" for label, text in lines)])
