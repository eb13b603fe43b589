"""Log lines and progress on standard error, and the options that commands share."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, TextIO

import typer

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file.")]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="First day: 2024-03-15, 2024-03 or yesterday.")
]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Last day, in the same forms.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 if there are warnings.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]


def tell(line: str) -> None:
    """Print to standard error. A closed pipe or a full log must not stop the work."""
    try:
        print(line, file=sys.stderr)
    except OSError:
        abandon(sys.stderr)


def abandon(stream: TextIO) -> None:
    """Send what a broken stream still holds nowhere, or Python fails on it again at exit."""
    with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _StderrHandler(logging.Handler):
    """Looks standard error up for each line, so that lines pass above a live progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        if sys.stderr.isatty():
            lead = "" if level == "info" else f"{level}: "
        else:
            lead = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {level}: "
        tell(lead + record.getMessage())


@contextmanager
def logging_to_stderr(*, quiet: bool = False) -> Iterator[None]:
    """Show heliomap's log for the length of a command."""
    log, handler = logging.getLogger("heliomap"), _StderrHandler()
    before = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    try:
        yield
    except KeyboardInterrupt:
        log.warning("interrupted. Published files are whole; repeat the command to go on.")
        raise
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


@contextmanager
def progress_bar(*, quiet: bool) -> Iterator[Callable[[str, int, int], None] | None]:
    """What shows a stage's progress on a terminal; None where there is none to show."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        "{task.description:<10}",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        bar = display.add_task("start", total=None)

        def show(label: str, done: int, total: int) -> None:
            if done:
                display.update(bar, completed=done)
            else:
                display.reset(bar, description=label, total=total)

        yield show


def exit_if_strict(warnings: Sequence[str], *, strict: bool) -> None:
    """End with status 3 where the user asked that warnings count."""
    if strict and warnings:
        tell(f"error: {len(warnings)} warning(s) under --strict")
        raise typer.Exit(3)
