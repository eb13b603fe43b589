"""What the hourly files and the hourly table share to keep the record whole.

Both pass `store/gate.py` before they are replaced. What a finished month loses or changes goes to
`superseded/` first.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from datetime import date
from pathlib import Path

from heliomap.arrays import Array
from heliomap.output.hourly import missing_to_nan
from heliomap.period import month_of
from heliomap.store.gate import Change, Values
from heliomap.store.revisions import Revision
from heliomap.workflow.context import RunContext
from heliomap.workflow.plan import DayState


def gate_values(variables: Mapping[str, Array]) -> Values:
    """Prepare hours for the gate, in which the name `ghi` would mean a day's MJ m-2.

    Whole numbers are those of a file, and may be `MISSING`. Floats have NaN for that already.
    """
    return {
        f"hourly {name}": values if values.dtype.kind == "f" else missing_to_nan(values)
        for name, values in variables.items()
    }


def add_changes(changes: Sequence[Change]) -> Change:
    """Return the change of a day, for `revisions.csv`, from the changes of its parts."""
    differs = any(change.differs for change in changes)
    return Change(differs, sum(change.values_lost for change in changes))


def supersede(
    run: RunContext, month: str, days: Iterable[Change] | None, files: Sequence[Path]
) -> None:
    """Keep the hourly files of a finished month, under a row of `revisions.csv`.

    Call this before the files are replaced or removed. `days` is None if the old values cannot be
    read. The row is that of the month's daily revision, if this run has made one.
    """
    revision = Revision(run.state.superseded, month, "hours")
    if revision.is_recorded():
        revision.keep(files)
    elif days is None:
        revision.record(None, files)
    else:
        # The row's figures in MJ m-2 are those of the daily values, which this leaves as they are.
        revision.record([replace(day, ghi_pairs=1, max_ghi_change=0.0) for day in days], files)


def withdrawn_days(run: RunContext, with_hours: Iterable[date], with_daily: Set[date]) -> set[date]:
    """Return the days that have hours and have left the record.

    A day has not left it if its daily values are merely lost, with the file that held them.
    """
    readable_months = {*run.state.published, *map(month_of, with_daily)}
    return {
        day
        for day in set(with_hours) - with_daily
        if month_of(day) not in run.plan.final
        and (month_of(day) in readable_months or run.plan.days.get(day) is DayState.DROPPED)
    }
