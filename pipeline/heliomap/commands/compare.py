"""`heliomap compare`: the station models on their own, from settings to report."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from heliomap.config.settings import Settings, load_settings
from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.locking import writing_output
from heliomap.models.estimates import Validation
from heliomap.output import registry
from heliomap.output.tables import write_station_tables
from heliomap.period import Period, parse_period
from heliomap.report.content import ReportContent
from heliomap.report.page import write_report
from heliomap.run_log import RunLog
from heliomap.stations.data import StationData, comparison_days, comparison_months
from heliomap.stations.reading import read_stations
from heliomap.workflow.station_models import EVERY_MODEL, chosen_models, on_dates, validate_table

_COMMAND = "compare"


@dataclass(frozen=True)
class Comparison:
    """A finished comparison."""

    directory: Path
    validation: Validation
    warnings: tuple[str, ...]


def compare(config: Path, *, start: str | None = None, end: str | None = None) -> Comparison:
    """Score the station models, and write the station tables, the report and `run.json`."""
    settings = load_settings(config)
    if settings.stations is None or not settings.stations.patterns:
        raise InputError(
            f"{config}: there are no measurements to compare. Add [stations] with "
            'sites = "sites.csv" and observations = "daily.csv".'
        )
    models = chosen_models(settings, (EVERY_MODEL,))
    period = _period(config, settings, start, end)
    record = RunLog(settings, facts={"command": _COMMAND})
    with writing_output(settings.output.directory, record):
        record.folder = directory = _own_folder(settings.output.directory)
        with record.stage("stations"):
            data = read_stations(settings.stations)
            record.count_rejected_rows(data.rejected)
            record.add(*data.findings)
        with record.stage("validate"):
            table, validation = _validate(config, _within(config, data, period), models, record)
        with record.stage("report"):
            write_station_tables(validation, directory)
            write_report(registry.REPORT.path(directory), _content(table, data, validation, record))
        record.write()
    return Comparison(directory, validation, record.warnings)


def _period(config: Path, settings: Settings, start: str | None, end: str | None) -> Period:
    """An end that the command line gives takes the place of that in the settings."""
    given = parse_period(start, end)
    try:
        configured = parse_period(
            None if start else settings.compare.start, None if end else settings.compare.end
        )
    except InputError as error:
        cause = str(error).replace("--start", "compare.start").replace("--end", "compare.end")
        raise InputError(f"{config}: {cause}") from None
    if period := given & configured:
        return period
    raise InputError(
        f"{config}: with [compare], the period would start on {period.first} and end on "
        f"{period.last}. Give both --start and --end."
    )


def _own_folder(directory: Path) -> Path:
    """The output folder, or `compare` inside it where a satellite run has published there."""
    record = registry.RUN_RECORD.path(directory)
    try:
        ours = json.loads(record.read_bytes())["command"] == _COMMAND
    except (OSError, ValueError, KeyError, TypeError):
        ours = not record.exists()
    return (
        directory
        if ours and not registry.DAILY.path(directory).parent.exists()
        else registry.COMPARISON.path(directory)
    )


def _within(config: Path, data: StationData, period: Period) -> StationData:
    month_ends = data.monthly["date"] + pd.offsets.MonthEnd()
    dates = [one for one in (data.daily["date"], data.monthly["date"], month_ends) if len(one)]
    if not dates:
        raise InputError(
            f"{config}: stations.observations gives no usable day or month. See how the files "
            "are read with `heliomap stations FILE --config CONFIG`."
        )
    known = Period(min(one.min() for one in dates).date(), max(one.max() for one in dates).date())
    if wanted := known & period:
        data = on_dates(data, pd.date_range(wanted.first, wanted.last))
    if not wanted or (data.daily.empty and data.monthly.empty):
        raise InputError(
            f"{config}: no measurement lies in the period; they run from {known.first} to "
            f"{known.last}. Change --start and --end, or start and end under [compare]."
        )
    return data


def _validate(
    config: Path, data: StationData, models: list[str], record: RunLog
) -> tuple[pd.DataFrame, Validation]:
    step = _time_step(data, record)
    table = comparison_months(data) if step == "month" else comparison_days(data)
    validation = validate_table(table, data.sites, record.settings, models)
    if not validation.estimates.models:
        reasons = "".join(f"\n  {model}: {why}" for model, why in validation.skipped.items())
        raise InputError(
            f"{config}: no model can be scored with time_step = {step!r}. Add the measurements "
            f"that are missing, or change [compare].{reasons}"
        )
    if step == "month":
        validation = _with_monthly_notes(validation, table, data)
    record.add(*validation.findings)
    for reason in dict.fromkeys(validation.skipped.values()):
        names = [name for name, why in validation.skipped.items() if why == reason]
        if not set(names) <= set(record.settings.compare.models or ()):
            record.add(Code.MODEL_SKIPPED.note(f"{', '.join(names)}: skipped, because {reason}."))
    scored = validation.estimates.scored()
    record.count("stations", len(set(scored.station.tolist())))
    record.count("models", len({model for _, model in validation.estimates.models}))
    record.facts.update(
        time_step=step,
        first_date=str(scored.dates.min()),
        last_date=str(scored.dates.max()),
        skipped_models=dict(validation.skipped),
    )
    return table, validation


def _with_monthly_notes(
    validation: Validation, months: pd.DataFrame, data: StationData
) -> Validation:
    notes = ["The scores are of monthly means, whose errors are smaller than those of days."]
    begun = data.daily.dropna(subset="ghi_mj_m2")[["station_id", "date"]]
    begun = begun.assign(date=begun["date"].to_numpy().astype("datetime64[M]")).drop_duplicates()
    if void := len(begun.merge(months[months["ghi_mj_m2"].isna()])):
        notes.append(f"{void} station-month(s) lack too many days of irradiation for a mean.")
    return replace(validation, findings=(*map(Code.MODEL_METHOD.note, notes), *validation.findings))


def _time_step(data: StationData, record: RunLog) -> str:
    """Days and months are never scored together, and what that leaves out is said."""
    chosen = record.settings.compare.time_step
    by_day, by_month = (table["ghi_mj_m2"].notna().any() for table in (data.daily, data.monthly))
    step = chosen or ("month" if data.daily.empty or (by_month and not by_day) else "day")
    if step == "day" and len(data.monthly):
        left_out = Code.MODEL_METHOD.note if chosen else Code.MODEL_SKIPPED.warning
        record.add(
            left_out(
                f"{len(data.monthly)} monthly rows are left out, because days are scored. Set "
                'time_step = "month" under [compare] to score the monthly means of all rows.'
            )
        )
    return step


def _content(
    table: pd.DataFrame, data: StationData, validation: Validation, record: RunLog
) -> ReportContent:
    return ReportContent(
        output=record.settings.output,
        validation=validation,
        days=table,
        sites=data.sites,
        rejected_rows=data.rejected,
        warnings=record.warnings,
        provenance=_provenance(record),
    )


def _provenance(record: RunLog) -> dict[str, str]:
    return record.settings.flattened("stations", "compare") | {
        "compare.time_step": str(record.facts["time_step"]),
        "compare.start": str(record.facts["first_date"]),
        "compare.end": str(record.facts["last_date"]),
    }
