"""Instants and durations, as Syncstead reads and writes them."""

import re
from datetime import UTC, datetime, timedelta

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION = re.compile(r"([0-9]{1,10})([smhdw])", re.IGNORECASE | re.ASCII)
# Keeps `now() - duration` inside the range of dates.
_LONGEST = timedelta(days=36500)
# More than the clocks of two machines should ever differ by.
CLOCK_MARGIN = timedelta(minutes=10)


def now() -> datetime:
    return datetime.now(UTC)


def iso(instant: datetime) -> str:
    return instant.astimezone(UTC).isoformat().replace("+00:00", "Z")


def parse_duration(text: str) -> timedelta:
    match = _DURATION.fullmatch(text.strip())
    if match is None:
        raise ValueError("must be a whole number followed by s, m, h, d or w, such as 7d")
    seconds = int(match[1]) * _UNIT_SECONDS[match[2].lower()]
    if seconds > _LONGEST.total_seconds():
        raise ValueError("must be at most 100 years")
    return timedelta(seconds=seconds)
