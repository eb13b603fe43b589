"""`heliomap atlas`."""

from heliomap.cli.console import Config, Quiet, Strict, exit_if_strict, logging_to_stderr


def atlas(config: Config, strict: Strict = False, quiet: Quiet = False) -> None:
    """Publish normals, anomalies and a page to explore them, from a finished run."""
    from heliomap.atlas.command import publish_atlas

    with logging_to_stderr(quiet=quiet):
        summary = publish_atlas(config)
    if not quiet:
        print(summary.text)
    exit_if_strict(summary.warnings, strict=strict)
