"""Times, as people type them into a query."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# In a query string, a + that was not escaped arrives as a space.
_LOST_PLUS = re.compile(r"(?<=\d:\d\d)((?::\d\d)?(?:\.\d+)?) (?=\d\d:?\d\d$)")


def _with_its_plus(given: Any) -> Any:
    return _LOST_PLUS.sub(r"\1+", given) if isinstance(given, str) else given


def _through_that_day(given: Any) -> Any:
    is_date = isinstance(given, str) and _DATE.fullmatch(given)
    return f"{given}T23:59:59.999999" if is_date else given


def _in_utc(instant: datetime) -> datetime:
    try:
        return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError("must be in the years 1 to 9999") from None


# Without an offset it is in UTC, and a date is that day's beginning.
Instant = Annotated[datetime, BeforeValidator(_with_its_plus), AfterValidator(_in_utc)]
# A date is that day's end.
LastInstant = Annotated[Instant, BeforeValidator(_through_that_day)]
