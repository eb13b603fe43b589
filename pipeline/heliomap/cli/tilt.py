"""`heliomap tilt`."""

from typing import Annotated

import typer

from heliomap.cli.console import Config, logging_to_stderr


def tilt(
    config: Config,
    at: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="LAT LON", help="Print one site's table and plot its yield."),
    ] = None,
) -> None:
    """Find the optimum tilt of panels, from a run or from stations."""
    from heliomap.output.reading import Place
    from heliomap.tilt.command import tilt_at, tilt_everywhere

    with logging_to_stderr():
        print(tilt_at(config, Place.parse(*at)) if at else tilt_everywhere(config))
