"""`heliomap stations`."""

from pathlib import Path
from typing import Annotated

import typer

from heliomap.cli.console import tell


def stations(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE", help="Observations and site lists: files, folders or zips."),
    ],
    config: Annotated[
        Path | None, typer.Option(help="Settings whose [stations] section says how to read them.")
    ] = None,
) -> None:
    """Print station files as the clean table, and what was left out."""
    from heliomap.config.settings import load_settings
    from heliomap.config.stations import StationSettings
    from heliomap.files import expand
    from heliomap.stations.data import clean_table
    from heliomap.stations.reading import read_files
    from heliomap.tables.writing import csv_text

    settings = (load_settings(config).stations if config else None) or StationSettings()
    paths = [Path(path) for file in files for path in expand([str(file)]) or [str(file)]]
    data = read_files(paths, settings)
    for rejection in data.rejected:
        tell(f"left out: {rejection.file}, {rejection.place}: {rejection.text}")
    for warning in data.warnings:
        tell(f"warning: {warning}")
    for note in data.notes:
        tell(f"note: {note}")
    if data.sites.empty:
        tell("note: with no site list among the files, values are not checked against the sun.")
    print(csv_text(clean_table(data)), end="")
