"""`heliomap run`."""

from typing import Annotated

import typer

from heliomap.cli.console import (
    Config,
    End,
    Quiet,
    Start,
    Strict,
    exit_if_strict,
    logging_to_stderr,
    progress_bar,
)


def run(
    config: Config,
    start: Start = None,
    end: End = None,
    strict: Strict = False,
    force: Annotated[bool, typer.Option("--force", help="Redo all that has scenes.")] = False,
    quiet: Quiet = False,
) -> None:
    """Bring the maps, tables and report up to date."""
    from heliomap.config.settings import load_settings
    from heliomap.output.registry import PRODUCTS
    from heliomap.workflow import runner

    estimator = load_settings(config).method.estimator
    with logging_to_stderr(quiet=quiet), progress_bar(quiet=quiet) as bar:
        summary = runner.run(config, start=start, end=end, force=force, progress=bar)
    if not quiet:
        print(summary.comparison or "No scores at held-out stations.", end="\n\n")
        print(f"{'Model in use:':<23}satellite-{estimator}, chosen by method.estimator")
        for product in PRODUCTS:
            place = summary.directory / product.pattern.partition("/")[0]
            if product.label and place.exists():
                print(f"{product.label + ':':<23}{place}")
    exit_if_strict(summary.warnings, strict=strict)
