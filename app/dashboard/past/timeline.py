"""Who belonged to a group during some time, as far as that time is known."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from app.core.clock import now
from app.mirror.read.past.periods import Period, Span

# In percent. A stay of a second in half a year must still be seen.
_NARROWEST_BAR = 1.0


class Bar(NamedTuple):
    """In percent of the timeline's width."""

    left: float
    width: float


@dataclass(frozen=True)
class Timeline:
    """The part of the span that is asked for which lies between the past's beginning and now."""

    start: datetime
    end: datetime
    # Whether the past begins later than the span does.
    is_cut: bool

    @classmethod
    def of(cls, asked: Span, past_begins_at: datetime) -> "Timeline":
        start, present = asked.start or past_begins_at, now()
        end = min(asked.end or present, present)
        return cls(max(start, past_begins_at), end, start < past_begins_at)

    @property
    def is_unknown(self) -> bool:
        """Whether it ends before the past begins."""
        return self.end < self.start

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)

    def bar(self, period: Period) -> Bar:
        left, right = self._percent(period.since), self._percent(period.until or self.end)
        width = max(right - left, _NARROWEST_BAR)
        return Bar(round(min(left, 100 - width), 2), round(width, 2))

    def _percent(self, instant: datetime) -> float:
        # By timestamps: subtracting two times of one zone would ignore a change of the clocks.
        start, end = self.start.timestamp(), self.end.timestamp()
        return 100 * min(max((instant.timestamp() - start) / (end - start or 1), 0), 1)
