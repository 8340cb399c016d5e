"""Work that waits in a table: claiming the next row that is due, and retrying after a failure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from operator import attrgetter
from typing import Any, TypeVar

from sqlalchemy import Select

from app.core.clock import now
from app.core.database import db
from app.core.settings import Settings, current_settings

RowT = TypeVar("RowT")

# Keeps the power finite however many attempts there have been.
_MAX_DOUBLINGS = 20
_LONGEST_WISH_SECONDS = 86_400


@dataclass(frozen=True)
class Backoff:
    """The first delay is `scale` times a setting. Each further failure doubles it."""

    scale: float = 1
    min_seconds: float = 0
    max_seconds: float = math.inf
    max_attempts: float = math.inf
    max_age: timedelta = timedelta.max
    first: Callable[[Settings], float] = attrgetter("retry_seconds")

    def retry_at(self, attempts: int, retry_after: float | None = None) -> datetime:
        """When to try again, now that this many have failed and the other side asks for a wait."""
        first = max(self.first(current_settings()) * self.scale, self.min_seconds)
        doublings = min(max(attempts - 1, 0), _MAX_DOUBLINGS)
        own = min(first * 2**doublings, self.max_seconds)
        return now() + timedelta(seconds=max(own, min(retry_after or 0, _LONGEST_WISH_SECONDS)))

    def gives_up(self, attempts: int, age: timedelta = timedelta(0)) -> bool:
        return attempts >= self.max_attempts or age > self.max_age


def claim_next(due: Select[RowT], *, skip_locked: bool = True, **changes: Any) -> RowT | None:
    """Locks the first row of `due`, and applies `changes`, which must take it out of `due`.

    The claim holds once the caller commits. The row is returned detached, so that reading it after
    that commit takes no connection.
    """
    first = due.limit(1).with_for_update(key_share=True, skip_locked=skip_locked)
    row = db.session.scalar(first.execution_options(populate_existing=True))
    if row is not None:
        for column, value in changes.items():
            setattr(row, column, value)
        db.session.flush()
        db.session.refresh(row)
        db.session.expunge(row)
    return row
