"""The command line: it parses the arguments, prints the results and sets the exit status.

Results go to standard output. The log, the progress bar and all warnings go to standard error.
The commands come first, then the application that lists them, and last the helpers that print.

The docstring of a command is its `--help` text. Each command imports the rest of heliomap inside
its function, so that `--help` loads neither NumPy nor pydantic and stays quick.
"""

import codecs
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
from typing import Annotated, TextIO

import typer

from heliomap.errors import HeliomapError, InputError
from heliomap.file_names import readable, readable_json
from heliomap.version import VERSION

_EXIT_WARNINGS = 3
"""The exit status for warnings under `--strict`. The others are in `heliomap.errors`."""
_MOST_SCENES_AS_TEXT = 10
"""`inspect` prints no more scenes than this, unless it prints JSON."""

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file.")]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="First day: 2024-03-15, 2024-03 or yesterday.")
]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Last day, in the same forms.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 if there are warnings.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]


# The commands


def run(
    config: Config,
    start: Start = None,
    end: End = None,
    strict: Strict = False,
    force: Annotated[bool, typer.Option("--force", help="Redo all that has scenes.")] = False,
    quiet: Quiet = False,
) -> None:
    """Bring the maps, tables and report up to date."""
    from heliomap.output.registry import PRODUCTS
    from heliomap.workflow import runner

    with logging_to_stderr(quiet=quiet), _progress_bar(quiet=quiet) as bar:
        summary = runner.run(config, start=start, end=end, force=force, progress=bar)
    if not quiet:
        print(summary.comparison or "No scores at held-out stations.", end="\n\n")
        print(f"{'Model in use:':<23}{_describe_mapped_model(summary.directory)}")
        for product in PRODUCTS:
            file_or_folder = summary.directory / product.pattern.partition("/")[0]
            if product.label and file_or_folder.exists():
                print(f"{product.label + ':':<23}{file_or_folder}")
    _exit_if_strict(summary.warnings, strict=strict)


def _describe_mapped_model(directory: Path) -> str:
    """Name the model of the latest month, as `run.json` has it. It may differ from the setting."""
    from heliomap.output.registry import RUN_RECORD

    record = json.loads(RUN_RECORD.path(directory).read_bytes())
    model, estimator = record["models"].get("ghi"), record["settings"]["method"]["estimator"]
    if model == f"satellite-{estimator}":
        return f"{model}, chosen by method.estimator"
    return f"{model or 'none'} in the latest month, although method.estimator is {estimator}"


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
        _print_stderr(f"Simulating {years} year(s) of scenes and stations")
    config = write_sample(directory, seed, years)
    _print_stderr(f"Wrote simulated scenes and stations, with their settings in {config}")
    if not years:
        _print_stderr("A few scenes are damaged on purpose, so a warning about them is expected.")
    run(config)
    if years:
        atlas(config)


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
    _print_messages("warning", suggestion.warnings)
    _print_messages("to do", suggestion.errors)


def check(
    config: Config,
    strict: Strict = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Also read every published file against its checksum.")
    ] = False,
) -> None:
    """Say what a run would find and do, and every problem in sight."""
    from heliomap.commands.check.command import preflight
    from heliomap.config.settings import load_settings

    report = preflight(load_settings(config), config, verify=verify)
    previous_topic = None
    for topic, sentence in report.facts:
        label = "" if topic == previous_topic else topic
        print(f"{label:<10}{sentence}")
        previous_topic = topic
    sys.stdout.flush()  # The facts come before the warnings, also where both go to one file.
    _print_messages("warning", report.warnings)
    _print_messages("error", report.errors)
    if report.errors:
        outcome = "Not all is well" if verify else "A run would fail"
        print(f"{outcome}: {len(report.errors)} error(s).")
        raise typer.Exit(InputError.exit_status)
    print(f"Ready to run, with {len(report.warnings) or 'no'} warning(s).")
    _exit_if_strict(report.warnings, strict=strict)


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
        with _progress_bar(quiet=quiet) as bar:
            crops = crop_scenes(config, directory, bar)
        log_findings(crops.findings)
    if not quiet:
        print(f"{crops.written} cropped, {crops.current} already there, {crops.left_out} left out.")
        print(f"{crops.listed} original file(s) are safely kept, and listed in {crops.list_file}")
        print(f"Run on them with: heliomap run {crops.settings}")
    _exit_if_strict(crops.warnings, strict=strict)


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
    from heliomap.commands.inspect import format_facts, inspect_files
    from heliomap.config.settings import load_settings

    inspection = inspect_files(files, at, variable, load_settings(config) if config else None)
    _print_messages("warning", inspection.warnings)
    shown = len(inspection.scenes) if as_json else _MOST_SCENES_AS_TEXT
    unread = inspection.facts()
    any_usable = False
    for number, facts in enumerate(islice(unread, shown)):
        if number and not as_json:
            print()
        print(readable_json(asdict(facts)) if as_json else format_facts(facts))
        any_usable |= facts.problem is None
    if len(inspection.scenes) > shown:
        print(f"\n... and {len(inspection.scenes) - shown} more scenes; --json prints all.")
    # The scenes that were not shown are read only until one proves usable.
    if not any_usable and all(facts.problem for facts in unread):
        _print_stderr("error: a run could use none of these scenes.")
        raise typer.Exit(InputError.exit_status)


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
    from heliomap.files import expand_patterns
    from heliomap.stations.data import clean_table
    from heliomap.stations.reading import read_files
    from heliomap.tables.writing import csv_text

    settings = (load_settings(config).stations if config else None) or StationSettings()
    # A pattern that matches nothing is passed on as it is, so that the error names it.
    paths = [Path(path) for file in files for path in expand_patterns([str(file)]) or [str(file)]]
    data = read_files(paths, settings)
    for rejection in data.rejected:
        _print_stderr(f"left out: {rejection.file}, {rejection.place}: {rejection.text}")
    _print_messages("warning", data.warnings)
    _print_messages("note", data.notes)
    if data.sites.empty:
        _print_stderr(
            "note: with no site list among the files, values are not checked against the sun."
        )
    print(csv_text(clean_table(data)), end="")


def compare(
    config: Config,
    start: Start = None,
    end: End = None,
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Fit and score the station models; needs no scenes."""
    from heliomap.commands.compare import compare_models
    from heliomap.models.scores import comparison_text

    with logging_to_stderr(quiet=quiet):
        comparison = compare_models(config, start=start, end=end)
    if not quiet:
        scores = comparison_text(comparison.validation.estimates)
        print(scores or "No held-out scores: see the warnings.")
        print(f"\nTables: {comparison.directory / 'stations'}")
        print(f"Report: {comparison.directory / 'report.html'}")
    _exit_if_strict(comparison.warnings, strict=strict)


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
    from heliomap.commands.point import read_days, read_point_hours
    from heliomap.config.settings import load_settings
    from heliomap.output.reading import Place
    from heliomap.period import parse_period
    from heliomap.tables.writing import csv_text

    place = Place.parse(lat, lon)
    period = parse_period(start, end)
    with logging_to_stderr():
        output = load_settings(config).output
        if hourly:
            hours = read_point_hours(output, place, period)
            series = hours.set_axis(hours.index.strftime("%Y-%m-%dT%H:%MZ")).reset_index()
        else:
            series = read_days(output, place, period)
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
    _exit_if_strict(summary.warnings, strict=strict)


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
    from heliomap.commands.forget import forget as forget_days

    with logging_to_stderr(quiet=True):
        for line in forget_days(config, start, end, confirmed=yes):
            print(line)


# The application

_COMMANDS = run, demo, init, check, crop, inspect, stations, compare, point, tilt, atlas, forget
"""In the order in which `--help` lists them."""

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in _COMMANDS:
    # A southern latitude or a western longitude starts with a minus, like an option.
    app.command(context_settings={"ignore_unknown_options": command is point})(command)


def _show_version(requested: bool) -> None:
    if requested:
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
    """Run one command and exit. This is the one place where errors become exit statuses."""
    _print_in_utf8()
    try:
        try:
            app(arguments, prog_name="heliomap")
        finally:
            sys.stdout.flush()  # A full disk or a closed pipe shows here, where it is handled.
    except HeliomapError as error:
        _print_stderr(f"error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        _discard_stream(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            _print_stderr(f"error: {error}")
        sys.exit(HeliomapError.exit_status)


def start() -> None:
    """Set the process up for speed, and call `main`. This is the installed command."""
    if sys.getfilesystemencoding() == "ascii":
        _restart_in_utf8()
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
        # Python would search all objects for garbage once more as it exits.
        gc.freeze()


# Encodings


def _restart_in_utf8() -> None:
    """Start Python again, so that file names mean the same under cron as in a UTF-8 shell.

    Python cannot change the encoding of file names once it has started.
    """
    command = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
    os.execve(sys.executable, command, os.environ | {"PYTHONUTF8": "1"})


def _print_in_utf8() -> None:
    """Print tables and settings as UTF-8 in every locale, cron's and Windows' included."""
    codecs.register_error("readable", _spell_unencodable)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="readable")


def _spell_unencodable(error: UnicodeError) -> tuple[bytes, int]:
    """Tell a stream what to print for the bytes of a file name that are not UTF-8."""
    assert isinstance(error, UnicodeEncodeError)
    return readable(error.object[error.start : error.end]).encode(), error.end


# Standard error


def _print_stderr(line: str) -> None:
    """Print to standard error. A closed pipe or a full log must not stop the work."""
    try:
        print(readable(line), file=sys.stderr)
    except OSError:
        _discard_stream(sys.stderr)


def _print_messages(label: str, messages: Sequence[str]) -> None:
    """Print each message to standard error, after a label such as "warning"."""
    for message in messages:
        _print_stderr(f"{label}: {message}")


def _discard_stream(stream: TextIO) -> None:
    """Send a broken stream to the null device, or Python fails on its buffer again at exit."""
    with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _StderrHandler(logging.Handler):
    """Prints log lines: plain on a terminal, and with the time in UTC to a file or a pipe.

    It looks `sys.stderr` up for each line, so that lines pass above a live progress bar.
    """

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        if sys.stderr.isatty():
            prefix = "" if level == "info" else f"{level}: "
        else:
            timestamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
            prefix = f"{timestamp} {level}: "
        _print_stderr(prefix + record.getMessage())


@contextmanager
def logging_to_stderr(*, quiet: bool = False) -> Iterator[None]:
    """Show heliomap's log for the length of a command."""
    log = logging.getLogger("heliomap")
    handler = _StderrHandler()
    previous_level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    try:
        yield
    except KeyboardInterrupt:
        log.warning("interrupted. Published files are whole; repeat the command to go on.")
        raise
    finally:
        log.removeHandler(handler)
        log.setLevel(previous_level)


@contextmanager
def _progress_bar(*, quiet: bool) -> Iterator[Callable[[str, int, int], None] | None]:
    """Yield a function that shows a stage's progress, or None if quiet or not on a terminal."""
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
            else:  # A new stage begins.
                display.reset(bar, description=label, total=total)

        yield show


def _exit_if_strict(warnings: Sequence[str], *, strict: bool) -> None:
    """End the command with an error if there are warnings and the user gave `--strict`."""
    if strict and warnings:
        _print_stderr(f"error: {len(warnings)} warning(s) under --strict")
        raise typer.Exit(_EXIT_WARNINGS)
