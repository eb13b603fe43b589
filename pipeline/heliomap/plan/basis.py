"""What a month rests on when it is published, and so why it changes."""

from collections.abc import Iterator, Mapping

from heliomap.config.settings import Settings
from heliomap.findings import Finding
from heliomap.period import month_of, whole_month
from heliomap.plan import losses
from heliomap.plan.days import DayState, Plan
from heliomap.plan.holdings import OutputState
from heliomap.plan.months import MonthPlan
from heliomap.plan.remarks import final_note
from heliomap.store.manifest import Provenance
from heliomap.store.revisions import Revision
from heliomap.store.work_store import digest
from heliomap.version import VERSION

_OF_THE_USER = ("station data", "settings", "scene settings")


def causes(
    plan: Plan, held: OutputState, settings: Settings, month: str, measured: str
) -> dict[str, str]:
    """`measured` is a key of the month's station data."""
    own = [day for day in whole_month(month).days() if day in plan.settings]
    window = next((one.days for one in plan.windows if month in one.months), ())
    return {
        "upgrade": VERSION,
        "scenes": digest([held.days[day].content for day in window if day in held.days]),
        "scene settings": digest(sorted({digest(plan.settings[day].stamp()) for day in own})),
        "station data": measured,
        "settings": digest(
            settings.flattened("method", "region"), settings.stations and settings.stations.holdout
        ),
    }


def basis_of(
    held: OutputState, plan: MonthPlan, causes: Mapping[str, str], station_days: int | None
) -> Provenance:
    """Days that are kept go on resting on what they did."""
    if plan.kept and plan.month in held.bases:
        station_days = max(station_days or 0, held.bases[plan.month].station_days)
    usable = {day: losses.usable_before(held, day) for day in plan.kept}
    usable |= {day: len(held.days[day].stored) for day in plan.mapped if day in held.days}
    return Provenance(
        causes, plan.scene_counts, usable, albedo_day_count(held, plan), station_days or 0
    )


def albedo_day_count(held: OutputState, plan: MonthPlan) -> int:
    """The most days that stand behind the albedos of any of the month's maps."""
    new = (
        held.months[plan.month].albedo_day_count if plan.mapped and plan.month in held.months else 0
    )
    return max(new, held.published[plan.month].albedo_day_count if plan.kept else 0)


def revision(
    plan: Plan, held: OutputState, month: str, now: Mapping[str, str], *, again: bool
) -> Revision | None:
    """None unless the month was published as finished."""
    old, basis = held.published.get(month), held.bases.get(month)
    reasons = (
        [name for name in now if basis.causes.get(name) != now[name]] if basis else ["upgrade"]
    )
    has_values = old.scene_counts if old else basis and basis.slots
    if (old and old.provisional) or (month == plan.provisional_month and not (old and has_values)):
        return None
    if not (old or has_values):
        return None
    if any(month_of(day) == month for day in plan.having(DayState.DROPPED)):
        others = (name for name in reasons if now and name not in ("scenes", "station data"))
        reasons = ["days dropped", *others]
    forced = any(month_of(day) == month for day in plan.overruled)
    reason = "; ".join(reasons) or ("--force" if forced else "calibration")
    return Revision(held.output, month, reason, again, expected=bool(reasons))


def unheeded(held: OutputState, month: str, now: Mapping[str, str]) -> Iterator[Finding]:
    """A note on what a final month does not follow, beside new scenes."""
    then = held.bases[month].causes if month in held.bases else now
    if changed := [name for name in _OF_THE_USER if then.get(name) != now[name]]:
        yield final_note(month, f"the changed {' and '.join(changed)}")
