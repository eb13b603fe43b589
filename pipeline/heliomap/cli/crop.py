"""`heliomap crop`."""

from pathlib import Path
from typing import Annotated

import typer

from heliomap.cli.console import (
    Config,
    Quiet,
    Strict,
    exit_if_strict,
    logging_to_stderr,
    progress_bar,
)


def crop(
    config: Config,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the small scenes go.")],
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Keep the region's window of each scene, so that the originals can go."""
    from heliomap.commands.crop.command import crop_scenes
    from heliomap.run_log import log_findings

    with logging_to_stderr(quiet=quiet):
        with progress_bar(quiet=quiet) as bar:
            done = crop_scenes(config, directory, bar)
        log_findings(done.findings)
    if not quiet:
        print(f"{done.written} cropped, {done.current} already there, {done.left_out} left out.")
        print(f"Run on them with: heliomap run {done.settings}")
    exit_if_strict(done.warnings, strict=strict)
