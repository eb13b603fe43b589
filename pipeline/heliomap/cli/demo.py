"""`heliomap demo`."""

from pathlib import Path
from typing import Annotated

import typer

from heliomap.cli.atlas import atlas
from heliomap.cli.console import tell
from heliomap.cli.run import run


def demo(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="A new folder, or that of an earlier demo.")
    ],
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="Another number gives other weather.")
    ] = 0,
    years: Annotated[
        int | None,
        typer.Option(min=1, max=30, metavar="N", help="N coarser years, and their atlas."),
    ] = None,
) -> None:
    """Write a simulated month over Türkiye into DIR, and run it."""
    from heliomap.simulation.archive import write_sample

    if years:
        tell(f"Simulating {years} year(s) of scenes and stations")
    settings = write_sample(directory, seed, years)
    tell(f"Wrote simulated scenes and stations, with their settings in {settings}")
    if not years:
        tell("A few scenes are damaged on purpose, so a warning about them is expected.")
    run(settings)
    if years:
        atlas(settings)
