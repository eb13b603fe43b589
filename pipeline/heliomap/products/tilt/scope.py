"""What an optimum holds for, and the words that say so."""

from dataclasses import dataclass

from heliomap.output.wording import Wording
from heliomap.physics.averaging import MAX_MISSING_DAYS
from heliomap.physics.tilt.period import CalendarCoverage
from heliomap.physics.tilt.yields import Plane


@dataclass(frozen=True)
class TiltScope:
    """The days, the plane and the models behind a result."""

    period: CalendarCoverage
    plane: Plane
    thin_months: tuple[int, ...]
    """Months of the period with too few days of data."""

    @property
    def whole_year(self) -> bool:
        """Whether the result may be called a year's."""
        return self.period.spans_year and not self.thin_months

    def note(self, say: Wording, *, signed: bool = False) -> str:
        """The dates and the direction; `signed` where negative tilts are shown."""
        first, last = (say.period(day, short=True) for day in (self.period.first, self.period.last))
        words = [
            say("tilt.span", first=first, last=last),
            say("tilt.plane", azimuth=say.brief(self.plane.azimuth)),
        ]
        if signed:
            opposite = say.brief((self.plane.azimuth + 180) % 360)
            words.append(say("tilt.reversed", azimuth=opposite))
        return "; ".join(words)

    def caution(self, say: Wording) -> str:
        """Why the result is not a year's; empty if it is."""
        if self.whole_year:
            return ""
        reached = CalendarCoverage.between(self.period.first, self.period.last).days
        absent = [month for month in reached if month not in self.period.days]
        gaps = [
            say(key, days=MAX_MISSING_DAYS, months=_names(say, months))
            for key, months in (("tilt.absent", absent), ("tilt.thin", list(self.thin_months)))
            if months
        ]
        return say("tilt.partial") + (f" ({'; '.join(gaps)})" if gaps else "")

    def attributes(self) -> dict[str, str | float]:
        """The same for the metadata of a file."""
        fixed = {} if self.plane.fixed_tilt is None else {"fixed_tilt": self.plane.fixed_tilt}
        return {
            "first_date": self.period.first,
            "last_date": self.period.last,
            "months": " ".join(map(str, self.period.days)),
            "whole_year": str(self.whole_year).lower(),
            "comment": self.caution(Wording()) or "The optimum holds for a whole year",
            "azimuth": self.plane.azimuth,
            "albedo": self.plane.albedo,
            "diffuse_model": self.plane.diffuse_model,
            "sky_model": self.plane.sky_model,
            **fixed,
        }


def _names(say: Wording, months: list[int]) -> str:
    return ", ".join(say.month(month, short=True) for month in months)
