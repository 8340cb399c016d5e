"""Long walks through memberships take turns, so that they cannot use up a process's connections."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from app.core.database import current_workspace_id, release_connection
from app.core.lock_waits import Busy

# Within the 30 seconds after which a router gives up on a request.
_WAIT_SECONDS = 20
_turns: dict[UUID, threading.Lock] = {}


@contextmanager
def turn_to_walk() -> Iterator[None]:
    """One at a time for each workspace. Whoever waits holds no connection."""
    turn = _turns.setdefault(current_workspace_id(), threading.Lock())
    if not turn.acquire(blocking=False):
        release_connection()
        if not turn.acquire(timeout=_WAIT_SECONDS):
            raise Busy(
                "This workspace reads one very long list of nested memberships at a time, and "
                f"this request has waited {_WAIT_SECONDS} seconds for its turn. Try again, with "
                "fewer requests at once."
            )
    try:
        yield
    finally:
        turn.release()
