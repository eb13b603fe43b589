"""The `point` command."""

import sys
from typing import Annotated

import typer

from heliomap.cli.console import Config, End, Start, logging_to_stderr


def point(
    config: Config,
    lat: Annotated[str, typer.Argument(metavar="LAT", help="Degrees north; south is negative.")],
    lon: Annotated[str, typer.Argument(metavar="LON", help="Degrees east; west is negative.")],
    start: Start = None,
    end: End = None,
    hourly: Annotated[
        bool, typer.Option("--hourly", help="Hour means of ghi, dni and dhi; needs output.hourly.")
    ] = False,
) -> None:
    """Print the daily or hourly series of a finished run at one place, as CSV."""
    from heliomap.commands.point import point_series
    from heliomap.config.settings import load_settings
    from heliomap.output.reading import Place
    from heliomap.period import parse_period
    from heliomap.tables.writing import csv_text

    place, period = Place.parse(lat, lon), parse_period(start, end)
    with logging_to_stderr():
        output = load_settings(config).output
        if hourly:
            from heliomap.commands.point_hours import point_hours

            hours = point_hours(output, place, period)
            series = hours.set_axis(hours.index.strftime("%Y-%m-%dT%H:%MZ")).reset_index()
        else:
            series = point_series(output, place, period)
    sys.stdout.write(csv_text(series))
