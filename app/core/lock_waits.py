"""Waiting for PostgreSQL's locks without using up the pool's connections.

Whoever must wait needs a seat, and a process has half as many seats as connections. Those without
one wait in the process, so the other half always serves work that is kept waiting by nobody.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar
from weakref import WeakValueDictionary

from flask import current_app
from psycopg.errors import LockNotAvailable
from sqlalchemy import Connection, event
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session, SessionTransaction

from app.core.database import db, release_connection
from app.core.errors import Unavailable
from app.core.jobs import shutting_down
from app.core.settings import current_settings

ResultT = TypeVar("ResultT")

# Within the 30 seconds after which a router gives up on a request.
_PATIENCE_SECONDS = 20.0
_WITHOUT_A_SEAT_SECONDS = 0.1
# Then the seat goes to the next, who may be waiting for another lock.
_TURN_SECONDS = 0.8
_LIMIT, _SEAT = "lock wait limit", "lock wait seat"

_lines: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()
_finding_a_line = threading.Lock()


class Busy(Unavailable):
    """The work was not done, because its turn did not come in time."""


class _TurnIsOver(Exception):
    pass


def without_blocking(work: Callable[[], ResultT]) -> ResultT:
    """Runs `work`. If a lock is slow to come before its first commit, it is undone and run again.

    Raises Busy in the end. Call it outside any action.
    """
    with suppress(_TurnIsOver):
        return _attempt(work, _WITHOUT_A_SEAT_SECONDS)
    return wait_for_locks(work, _PATIENCE_SECONDS)


def wait_for_locks(work: Callable[[], ResultT], seconds: float) -> ResultT:
    """Like `without_blocking`, for work that is known to have to wait."""
    deadline, seats = time.monotonic() + seconds, _seats()
    db.session.rollback()
    while (left := deadline - time.monotonic()) > 0 and not shutting_down.is_set():
        if not seats.acquire(timeout=left):
            break
        db.session.info[_SEAT] = seats
        try:
            return _attempt(work, min(_TURN_SECONDS, deadline - time.monotonic()))
        except _TurnIsOver:
            # Or it would take the seat again before the next in line has woken.
            time.sleep(0.01)
        finally:
            _leave_seat(db.session())
    raise Busy("Other work on the same data has kept this from starting. Try again shortly.")


@contextmanager
def one_at_a_time(kind: Hashable, seconds: float = _PATIENCE_SECONDS) -> Iterator[None]:
    """Within this process, so that a crowd with the same wish uses one connection between them.

    Whoever must wait gives up its connection first. Raises Busy if its turn does not come.
    """
    with _finding_a_line:
        line = _lines.setdefault(kind, threading.Semaphore())
    if not line.acquire(blocking=False):
        release_connection()
        if not line.acquire(timeout=max(0, seconds)):
            raise Busy("Too many requests like this one came at once. Try again, with fewer.")
    try:
        yield
    finally:
        line.release()


def _attempt(work: Callable[[], ResultT], seconds: float) -> ResultT:
    session = db.session()
    session.info[_LIMIT] = seconds
    try:
        if session.in_transaction():
            _limit_waits(session.connection(), seconds)
        return work()
    except OperationalError as error:
        if not isinstance(error.orig, LockNotAvailable):
            raise
        session.rollback()
        raise _TurnIsOver from None
    finally:
        session.info.pop(_LIMIT, None)


def _seats() -> threading.Semaphore:
    new = threading.Semaphore(max(1, current_settings().database_connections // 2))
    seats: threading.Semaphore = current_app.extensions.setdefault("lock_wait_seats", new)
    return seats


def _leave_seat(session: Session) -> None:
    if seats := session.info.pop(_SEAT, None):
        seats.release()


def _limit_waits(connection: Connection, seconds: float) -> None:
    # Zero would mean no limit.
    connection.exec_driver_sql(f"SET LOCAL lock_timeout = {max(1, round(seconds * 1000))}")


@event.listens_for(db.session, "after_begin")
def _limit_new_transaction(
    session: Session, transaction: SessionTransaction, connection: Connection
) -> None:
    if _LIMIT in session.info and not transaction.nested:
        _limit_waits(connection, session.info[_LIMIT])


@event.listens_for(db.session, "after_commit")
def _end_limit(session: Session) -> None:
    """Work that has committed something cannot be run again."""
    if not session.in_nested_transaction():
        session.info.pop(_LIMIT, None)


@event.listens_for(db.session, "after_transaction_end")
def _leave_with_the_connection(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        _leave_seat(session)
