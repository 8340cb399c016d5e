"""The time at which something that grants access stops doing so."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator

from app.core.clock import now

# Later than this, a time zone's offset could leave the range of dates.
_LAST_YEAR = 9998


def _in_the_future(instant: datetime) -> datetime:
    instant = instant if instant.tzinfo else instant.replace(tzinfo=UTC)
    if instant.year > _LAST_YEAR:
        raise ValueError(f"must be no later than the year {_LAST_YEAR}")
    if instant <= now():
        raise ValueError("must be in the future")
    return instant.astimezone(UTC)


Expiry = Annotated[datetime, AfterValidator(_in_the_future)]
