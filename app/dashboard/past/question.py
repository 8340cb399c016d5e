"""Which time is asked about. All of it is in the address, as days and times in one time zone."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo

from app.collections.cron import time_zones
from app.core.clock import now
from app.core.errors import Invalid
from app.dashboard.forms import argument
from app.mirror.read.past.periods import Span

ValueT = TypeVar("ValueT")

# Where the clocks go back at midnight, the day's last hour comes twice.
_END_OF_DAY = time.max.replace(fold=1)


@dataclass(frozen=True)
class Question:
    zone: ZoneInfo
    nested: bool

    @classmethod
    def requested(cls) -> "Question":
        """The page says which zone it uses, so an unknown one can be taken for UTC."""
        zone = argument("zone") if argument("zone") in time_zones() else "UTC"
        return cls(ZoneInfo(zone), argument("nested") == "true")

    @property
    def today(self) -> date:
        return now().astimezone(self.zone).date()

    @property
    def months(self) -> list[tuple[date, date]]:
        """The first and the last day of this month so far, and of the two before it."""
        last, found = self.today, []
        for _ in range(3):
            found.append((last.replace(day=1), last))
            last = last.replace(day=1) - timedelta(days=1)
        return found

    def instant(self) -> datetime:
        """Without a time it is the day's end, or the present. Raises Invalid."""
        day = _day("day") or self.today
        given = _read("time", time.fromisoformat, "a time, such as 08:30")
        if datetime.combine(day, given or time(), self.zone) > now():
            raise Invalid("That time is still to come. Choose an earlier one.")
        # Pages give times to the second, and one of those must include what happened at it.
        end = _END_OF_DAY if given is None else given.replace(microsecond=999_999)
        return min(datetime.combine(day, end, self.zone), now())

    def span(self) -> Span:
        """Both days count whole. Raises Invalid."""
        first, last = _day("from"), _day("to")
        if first and last and last < first:
            raise Invalid("The last day is before the first. Change one of them.")
        if first and first > self.today:
            raise Invalid("The first day is still to come. Choose an earlier one.")
        return Span(
            datetime.combine(first, time(), self.zone) if first else None,
            datetime.combine(last, _END_OF_DAY, self.zone) if last else None,
        )


def _day(name: str) -> date | None:
    day = _read(name, date.fromisoformat, "a date, such as 2030-01-31")
    # In another zone, the calendar's very first and last days would be beyond it.
    return day and min(max(day, date.min + timedelta(days=2)), date.max - timedelta(days=2))


def _read(name: str, parse: Callable[[str], ValueT], expected: str) -> ValueT | None:
    try:
        return parse(text) if (text := argument(name)) else None
    except ValueError:
        raise Invalid(f"“{argument(name)[:40]}” is not {expected}.") from None
