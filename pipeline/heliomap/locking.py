"""Locking the output folder for one command, and reporting that command's failure."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from heliomap.errors import FolderBusyError, HeliomapError, InputError
from heliomap.run_log import RunLog

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ACCESS = (errno.EACCES, errno.EPERM, errno.EROFS)
_NOTHING_LOST = "Published files are whole, and the next run goes on from here."


@contextmanager
def writing_output(directory: Path, run_log: RunLog | None = None) -> Iterator[None]:
    """Lock the output folder for a command, and explain a failure in the user's terms.

    A failure is also recorded in `run.json`, once the command has set `run_log.folder`.
    """
    with lock_folder(directory):
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            failure = _explain_error(directory, error)
            if run_log and run_log.folder:
                failure = failure or _report_unexpected(error, run_log)
                run_log.facts["error"] = str(failure) or "interrupted"
                with suppress(OSError):
                    run_log.write("failed")
            if failure is None or failure is error:
                raise
            raise failure from error


@contextmanager
def lock_folder(directory: Path) -> Iterator[None]:
    """Create the folder and lock it, or raise `FolderBusyError` at once if it is already locked.

    The operating system frees the lock when its process dies, so a crash leaves no stale lock.
    """
    lock = FileLock(directory / ".lock", timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FolderBusyError(
            f"{directory}: another heliomap run is writing here. Wait for it to end, or give "
            "this run another output.directory."
        ) from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"{directory}: cannot write here ({error.strerror}). Set output.directory to a "
            "folder that you may write to."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _explain_error(directory: Path, error: BaseException) -> BaseException | None:
    """Return the error as the user should see it, or None if its cause is not known."""
    if isinstance(error, HeliomapError | KeyboardInterrupt):
        return error
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return HeliomapError(
            f"{directory}: the disk is full ({error.strerror}). Free some space, or lower "
            f"compute.store_limit_gb. {_NOTHING_LOST}"
        )
    if isinstance(error, OSError) and error.errno in _NO_ACCESS:
        return InputError(f"{error.filename}: {error.strerror}. Give this user access to it.")
    return None


def _report_unexpected(error: BaseException, run_log: RunLog) -> HeliomapError:
    """Keep the traceback for `run.json`, and return a message that points there."""
    run_log.facts["traceback"] = traceback.format_exception(error)
    return HeliomapError(
        f"unexpected failure ({type(error).__name__}: {error}). Check that {run_log.folder} has "
        f"free space; run.json there has the details for a bug report. {_NOTHING_LOST}"
    )
