"""Log lines and progress on standard error, and the options that commands share.

`heliomap run`.

`heliomap demo`.

`heliomap init` and `heliomap check`.

`heliomap crop`.

`heliomap inspect`.

`heliomap stations`.

`heliomap compare`.

The `point` command.

`heliomap tilt`.

`heliomap atlas`.

`heliomap forget`.

The list of commands, and the one place where errors become exit statuses.

Command modules import the rest of heliomap inside their functions, so that `--help` is quick.

The command line: parses arguments, prints, and sets the exit status.
"""

from __future__ import annotations

import gc
import io
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from heliomap.errors import HeliomapError
from heliomap.version import VERSION

if TYPE_CHECKING:
    from heliomap.commands.inspect import SceneFacts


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


def init(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH", help="Scenes and station tables: files, folders or patterns."
        ),
    ],
) -> None:
    """Look at your files and print settings that fit them."""
    from heliomap.commands.init import suggest_settings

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
    from heliomap.commands.check import preflight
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


def crop(
    config: Config,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the small scenes go.")],
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Keep the region's window of each scene, so that the originals can go."""
    from heliomap.commands.crop import crop_scenes
    from heliomap.run_log import log_findings

    with logging_to_stderr(quiet=quiet):
        with progress_bar(quiet=quiet) as bar:
            done = crop_scenes(config, directory, bar)
        log_findings(done.findings)
    if not quiet:
        print(f"{done.written} cropped, {done.current} already there, {done.left_out} left out.")
        print(f"Run on them with: heliomap run {done.settings}")
    exit_if_strict(done.warnings, strict=strict)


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
    from heliomap.commands.inspect import inspect_files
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


def compare(
    config: Config,
    start: Start = None,
    end: End = None,
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Fit and score the station models; needs no scenes."""
    from heliomap.commands import compare as comparison
    from heliomap.models.scores import comparison_text

    with logging_to_stderr(quiet=quiet):
        done = comparison.compare(config, start=start, end=end)
    if not quiet:
        print(comparison_text(done.validation.estimates) or "No held-out scores: see the warnings.")
        print(f"\nTables: {done.directory / 'stations'}")
        print(f"Report: {done.directory / 'report.html'}")
    exit_if_strict(done.warnings, strict=strict)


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
            from heliomap.commands.point import point_hours

            hours = point_hours(output, place, period)
            series = hours.set_axis(hours.index.strftime("%Y-%m-%dT%H:%MZ")).reset_index()
        else:
            series = point_series(output, place, period)
    sys.stdout.write(csv_text(series))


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


def atlas(config: Config, strict: Strict = False, quiet: Quiet = False) -> None:
    """Publish normals, anomalies and a page to explore them, from a finished run."""
    from heliomap.atlas.command import publish_atlas

    with logging_to_stderr(quiet=quiet):
        summary = publish_atlas(config)
    if not quiet:
        print(summary.text)
    exit_if_strict(summary.warnings, strict=strict)


def forget(
    config: Config,
    start: Annotated[str, typer.Argument(metavar="START", help="A date, a month or a year.")],
    end: Annotated[
        str | None, typer.Argument(metavar="[END]", help="The last one; else START.")
    ] = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Do it, instead of saying what would go.")
    ] = False,
) -> None:
    """Take days out of the store and the products."""
    from heliomap.commands import forget as command

    with logging_to_stderr(quiet=True):
        for line in command.forget(config, start, end, confirmed=yes):
            print(line)


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run,
    demo,
    init,
    check,
    crop,
    inspect,
    stations,
    compare,
    point,
    tilt,
    atlas,
    forget,
):
    # A southern latitude or a western longitude starts with a minus, like an option.
    app.command(context_settings={"ignore_unknown_options": command is point})(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"heliomap {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """National maps of daily solar irradiation from Meteosat visible images.

    Try `heliomap demo DIR`. For your own files, use `init`, then `check`, then `run`.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its status."""
    try:
        try:
            app(arguments, prog_name="heliomap")
        finally:
            sys.stdout.flush()
    except HeliomapError as error:
        tell(f"error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        abandon(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            tell(f"error: {error}")
        sys.exit(1)


def start() -> None:
    """The installed command: `main`, in a process that is set up for it."""
    # Tables and settings are UTF-8 in every locale, cron's and Windows' included.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    # The tasks use the cores already, and the linear algebra is on tiny matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading the libraries makes many objects and no garbage, so searching for it wastes time.
    gc.set_threshold(100_000)
    # A thread that comes back from decoding would wait 5 ms for the interpreter, every time.
    sys.setswitchinterval(1e-4)
    # Once a large block is freed, glibc reuses smaller ones instead of mapping fresh pages.
    bytes(30_000_000)
    try:
        main()
    finally:
        gc.freeze()
