"""The errors that stop a command, each with the command's exit status.

A problem that does not stop the command is a finding; see `findings.py`.
"""


class HeliomapError(Exception):
    """A failure that its message explains in full, so it is shown without a traceback."""

    exit_status = 1


class InputError(HeliomapError):
    """An error that the user must fix in a setting or a file.

    The message names the file, the row or key, what is wrong, and what to do.
    """

    exit_status = 2


class FolderBusyError(HeliomapError):
    """Another command has locked the output folder."""

    exit_status = 4
