"""The short worker's threads for subscriptions. They need no Redis: what is due is a row."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from flask import Flask

from app.core.jobs import shutting_down
from app.ops.process import attempting
from app.outbound.subscriptions.models import Subscription
from app.outbound.subscriptions.turns import Turn, claim_due

_POLL_SECONDS = 0.25
_POLL_SECONDS_IN_AN_OUTAGE = 2
# Each subscription that is sending has its own, so a dead receiver delays no other. One that waits
# for a receiver holds no database connection.
_MOST_THREADS = 256
# A turn that takes longer to end is left to its lease.
_STOPPING_SECONDS = 2


@contextmanager
def delivering(app: Flask) -> Iterator[None]:
    """Until the process is asked to stop."""
    dispatcher = threading.Thread(target=_dispatch, args=(app,), daemon=True)
    dispatcher.start()
    yield
    dispatcher.join(_STOPPING_SECONDS)


def _dispatch(app: Flask) -> None:
    turns: list[threading.Thread] = []
    pause: float = 0
    while not shutting_down.wait(pause):
        turns, pause = [turn for turn in turns if turn.is_alive()], _POLL_SECONDS_IN_AN_OUTAGE
        with attempting(app, "look for changes to deliver"):
            while len(turns) < _MOST_THREADS and (claimed := claim_due()):
                turns.append(threading.Thread(target=_take, args=(app, claimed), daemon=True))
                turns[-1].start()
            pause = _POLL_SECONDS
    for turn in turns:
        turn.join()


def _take(app: Flask, claimed: Subscription) -> None:
    with attempting(app, f"deliver to subscription {claimed.id}"):
        Turn(claimed).take()
