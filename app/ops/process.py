"""What workers and the scheduler have in common: stopping, and outliving either store's outage."""

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flask import Flask
from redis import RedisError
from rq.exceptions import InvalidJobOperation
from sqlalchemy import event
from sqlalchemy.exc import OperationalError

from app.core.database import db
from app.core.jobs import shutting_down
from app.core.lock_waits import Busy
from app.core.settings import current_settings

log = logging.getLogger(__name__)


def prepare_process(app: Flask) -> None:
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: shutting_down.set())
    with app.app_context():
        idle_limit = round(max(current_settings().lease_seconds, 30) * 1000)
        db.engine.dispose()

        @event.listens_for(db.engine, "connect")
        def limit_idle_transactions(connection: Any, _record: Any) -> None:
            """Frees the locks of a process that freezes outside a run, where no lease would."""
            connection.execute(f"SET idle_in_transaction_session_timeout = {idle_limit}")
            connection.commit()


@contextmanager
def attempting(app: Flask, purpose: str) -> Iterator[None]:
    """An app context in which a failure is logged, for the next round to try again."""
    try:
        with app.app_context():
            yield
    except Exception as error:
        log_failure(purpose, error)


def log_failure(purpose: str, error: BaseException) -> None:
    """An outage gets one line. A traceback means a fault in Syncstead."""
    if isinstance(error, RedisError):
        log.warning("Could not %s, because Redis is unavailable: %s", purpose, error)
    elif isinstance(error, InvalidJobOperation):
        log.warning("Could not %s, because Redis has lost the job: %s", purpose, error)
    elif isinstance(error, OperationalError):
        log.warning("Could not %s, because PostgreSQL is unavailable: %s", purpose, error.orig)
    elif isinstance(error, Busy):
        log.warning("Could not %s, because another process keeps its data locked", purpose)
    else:
        log.error("Could not %s", purpose, exc_info=error)
