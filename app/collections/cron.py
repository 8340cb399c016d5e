"""Standard five-field cron, in a time zone."""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from zoneinfo import ZoneInfo, available_timezones

from cron_descriptor import ExpressionDescriptor, Options
from cronsim import CronSim, CronSimError

from app.core.clock import now

_ALIASES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


@cache
def time_zones() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime", "Factory"})


def check_time_zone(name: str) -> str:
    if name not in time_zones():
        raise ValueError("must be an IANA time zone, such as Europe/Paris or UTC")
    return name


def check_cron(expression: str) -> str:
    """Returns it with its whitespace normalised. Raises ValueError, naming the fault."""
    tidy = " ".join(expression.split())
    if len(_fields(tidy)) != 5 or not tidy.isascii():
        raise ValueError("must have five fields: minute, hour, day of month, month and weekday")
    try:
        first = next_time(tidy, "UTC", now())
    except CronSimError as error:
        raise ValueError(f"is not a schedule that ever fires: {str(error).lower()}") from None
    if first is None:
        raise ValueError("never fires")
    return tidy


def next_time(expression: str, zone: str, after: datetime) -> datetime | None:
    upcoming = next(_times(expression, zone, after), None)
    return upcoming and upcoming.astimezone(UTC)


def next_times(expression: str, zone: str, after: datetime, count: int) -> list[datetime]:
    """Unlike `next_time`, returns times in `zone`."""
    return list(islice(_times(expression, zone, after), count))


def describe(expression: str) -> str:
    minute, hour, day, month, weekday = _fields(expression)
    if day.startswith("*") or weekday.startswith("*"):
        return _in_words(minute, hour, day, month, weekday)
    # Cron fires when either matches, which cron-descriptor would read as both.
    by_weekday = _in_words(minute, hour, "*", month, weekday)
    return (
        f"{_in_words(minute, hour, day, month, '*')}; and {by_weekday[0].lower()}{by_weekday[1:]}"
    )


def _in_words(*fields: str) -> str:
    options = Options()
    options.use_24hour_time_format = True
    options.locale_code = "en_US"
    expression = " ".join(fields)
    try:
        return str(ExpressionDescriptor(expression, options).get_description())
    except Exception:
        # cron-descriptor knows fewer forms than cronsim does, and fails on the others in many ways.
        return f"At the times that {expression} names"


def _fields(expression: str) -> list[str]:
    return _ALIASES.get(expression.lower(), expression).split()


def _times(expression: str, zone: str, after: datetime) -> Iterator[datetime]:
    times = CronSim(" ".join(_fields(expression)), after.astimezone(ZoneInfo(zone)))
    # In the repeated hour of a clock change, cronsim can offer that hour's first occurrence.
    return (time for time in times if time.astimezone(UTC) > after)
