"""A turn is one stretch of a run on a worker. This decides when it ends before the run does."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel

from app.core.clock import now
from app.runs.lease import Lease
from app.upstreams.journal import Entries, Journal, Tries

# A shorter wait is sat out on the worker, unless another run needs it.
_LONGEST_WAIT_ON_A_WORKER = 5
_MOST_SETBACKS = 3
MOST_RESTARTS = 2


class Spent(BaseModel):
    """What an attempt has used of the bounds that make it end. Stored while it has no worker."""

    tries: dict[str, Tries] = {}
    # How often a cursor of this walk has expired.
    restarts: int = 0
    # How often its kept work was lost since it last stored a page.
    setbacks: int = 0


@dataclass(eq=False)
class HandBack(Exception):
    """Raised in the fetching thread, so it reaches the engine after all the pages before it."""

    until: datetime
    is_rate_limited: bool = False
    # Whether it is for the sake of another run.
    gives_way: bool = False


class Turn:
    """`wait` and the journal go into the upstream's context, and are used in its thread."""

    def __init__(
        self, lease: Lease, spent: Spent, entries: Entries, raise_if_abandoned: Callable[[], None]
    ) -> None:
        self.journal = Journal(entries, spent.tries, self._before_request)
        self._lease = lease
        self._spent = spent
        self._raise_if_abandoned = raise_if_abandoned
        # From the first request that is really sent, so that every turn gets the run further.
        self._began: float | None = None

    def wait(self, seconds: float, rate_limited: bool) -> None:
        until = now() + timedelta(seconds=seconds)
        if seconds > _LONGEST_WAIT_ON_A_WORKER and self._can_resume():
            raise HandBack(until, rate_limited)
        self._lease.rate_limited_until = until if rate_limited else None
        while (left := (until - now()).total_seconds()) > 0:
            self._raise_if_abandoned()
            if self._must_give_way():
                raise HandBack(until, rate_limited, gives_way=True)
            time.sleep(min(left, 0.2))
        self._lease.rate_limited_until = None

    def _before_request(self) -> None:
        self._raise_if_abandoned()
        if self._must_give_way():
            raise HandBack(now(), gives_way=True)
        self._began = self._began or time.monotonic()

    def _can_resume(self) -> bool:
        """A run that would come back to the same place again and again keeps its worker."""
        return self.journal.is_whole and self._spent.setbacks < _MOST_SETBACKS

    def _must_give_way(self) -> bool:
        """Not on a walk's last start: it may be the time away that its cursors do not survive."""
        if self._began is None or self._spent.restarts == MOST_RESTARTS or not self._can_resume():
            return False
        return time.monotonic() - self._began >= self._lease.turn_seconds
