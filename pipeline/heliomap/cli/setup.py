"""`heliomap init` and `heliomap check`."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from heliomap.cli.console import Config, Strict, exit_if_strict, tell


def init(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH", help="Scenes and station tables: files, folders or patterns."
        ),
    ],
) -> None:
    """Look at your files and print settings that fit them."""
    from heliomap.commands.init.suggestion import suggest_settings

    suggestion = suggest_settings(paths)
    print(suggestion.text, end="")
    _report("warning", suggestion.warnings)
    _report("to do", suggestion.errors)


def check(
    config: Config,
    strict: Strict = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Also read every published file against its checksum.")
    ] = False,
) -> None:
    """Say what a run would find and do, and every problem in sight."""
    from heliomap.commands.check.preflight import preflight
    from heliomap.config.settings import load_settings

    verdict, last = preflight(load_settings(config), config, verify=verify), None
    for topic, sentence in verdict.facts:
        print(f"{topic * (topic != last):<10}{sentence}")
        last = topic
    sys.stdout.flush()
    _report("warning", verdict.warnings)
    _report("error", verdict.errors)
    if verdict.errors:
        print(
            f"{'Not all is well' if verify else 'A run would fail'}: {len(verdict.errors)} "
            "error(s)."
        )
        raise typer.Exit(2)
    print(f"Ready to run, with {len(verdict.warnings) or 'no'} warning(s).")
    exit_if_strict(verdict.warnings, strict=strict)


def _report(level: str, messages: Sequence[str]) -> None:
    for message in messages:
        tell(f"{level}: {message}")
