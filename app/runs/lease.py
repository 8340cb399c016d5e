"""A worker's right to write for a run: renewed in the background, checked at every commit."""

import logging
import math
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from datetime import datetime, timedelta
from functools import partial
from typing import Any
from uuid import UUID, uuid4

from flask import current_app
from sqlalchemy import ColumnElement, func, select, update
from sqlalchemy.exc import SQLAlchemyError

from app.accounts.models import Workspace
from app.collections.models import RUNNING, Run
from app.core.database import db, maintenance_scope, release_connection, sql, workspace_scope
from app.core.jobs import Interrupted, shutting_down
from app.core.settings import current_settings
from app.runs.queue import turn_seconds

log = logging.getLogger(__name__)

# Also how soon a worker learns of a cancel while it waits on the upstream.
_RENEW_SECONDS = 1.0
_SESSION_PREFIX = "syncstead run "


class LeaseLost(Exception):
    """The run was cancelled, deleted, or given up for lost. It is no longer this worker's."""


class Lease:
    def __init__(self, run: Run) -> None:
        self.run_id = run.id
        self.workspace_id = run.workspace_id
        self.initiator = run.initiator
        # Whether the run had been waiting, and does not begin with this lease.
        self.resumes = run.waiting
        # How long it may keep its worker, by the queue as it was at the last renewal.
        self.turn_seconds = math.inf
        self.holder = f"{socket.gethostname()}:{os.getpid()}:{uuid4().hex[:8]}"
        # Shown on the run at the next renewal.
        self.rate_limited_until: datetime | None = None
        self._length = timedelta(seconds=current_settings().lease_seconds)
        self._lost = False
        self._suspended = False

    def columns(self) -> dict[str, Any]:
        """By the database's clock, the only one that all processes share."""
        expires_at = func.clock_timestamp() + self._length
        return {"lease_holder": self.holder, "lease_expires_at": expires_at}

    def is_held(self) -> list[ColumnElement[bool]]:
        return [
            Run.id == self.run_id,
            Run.status == RUNNING,
            Run.lease_holder == self.holder,
            Run.lease_expires_at > func.clock_timestamp(),
        ]

    def raise_if_over(self) -> None:
        if self._lost:
            raise LeaseLost
        if self._suspended or shutting_down.is_set():
            raise Interrupted

    def begin(self) -> None:
        """Names the transaction for its run, so that it can be ended if this process freezes."""
        sql("SELECT set_config('application_name', %(name)s, true)", _session_name(self.run_id))

    def commit(self, **run_columns: Any) -> None:
        """Commits only if the lease still holds. Checked last, so the run stays locked briefly."""
        db.session.flush()
        renewal = update(Run).where(*self.is_held()).values(**self.columns(), **run_columns)
        if not db.session.connection().execute(renewal).rowcount:
            db.session.rollback()
            self._lost = True
            raise LeaseLost
        db.session.commit()

    @contextmanager
    def kept_alive(self, watches_queue: bool) -> Iterator[None]:
        done = threading.Event()
        context = current_app.app_context()

        def keep_renewing() -> None:
            pause = min(_RENEW_SECONDS, self._length.total_seconds() / 4)
            with context, workspace_scope(self.workspace_id):
                while not done.wait(pause) and not self._lost:
                    self._renew(watches_queue)

        # With this thread's variables, so that its log lines carry the run's id.
        renewing = partial(copy_context().run, keep_renewing)
        threading.Thread(target=renewing, name="lease", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _renew(self, watches_queue: bool) -> None:
        try:
            self.begin()
            if shutting_down.is_set():
                _cancel_slow_statements_of(self.run_id)
            suspended = select(Workspace.suspended_at).filter_by(id=self.workspace_id)
            self._suspended = db.session.scalar(suspended) is not None
            self.commit(rate_limited_until=self.rate_limited_until)
            if watches_queue:
                with maintenance_scope():
                    self.turn_seconds = turn_seconds()
                    release_connection()
        except LeaseLost:
            pass
        except SQLAlchemyError as error:
            db.session.rollback()
            log.warning("Could not renew a lease: %s", type(error).__name__)


def end_sessions_of(run_id: UUID) -> None:
    """A worker that froze in mid-transaction would hold its locks for as long as it sleeps."""
    sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE application_name = %(name)s AND usename = session_user",
        _session_name(run_id),
    )


def end_sessions_of_ended_runs() -> None:
    """A frozen worker's run may be cancelled, and then has no lease left to run out."""
    sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE starts_with(application_name, %(prefix)s) AND usename = session_user"
        " AND datname = current_database() AND xact_start < now() - %(lease)s"
        " AND application_name NOT IN"
        " (SELECT %(prefix)s || id FROM sync_run WHERE status = 'running')",
        {"prefix": _SESSION_PREFIX, "lease": timedelta(seconds=current_settings().lease_seconds)},
    )


def _cancel_slow_statements_of(run_id: UUID) -> None:
    """A worker that is waiting for a lock, or for a long query, could not hand back in time."""
    sql(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity"
        " WHERE application_name = %(name)s AND usename = session_user"
        " AND state = 'active' AND query_start < now() - interval '5 seconds'",
        _session_name(run_id),
    )


def _session_name(run_id: UUID) -> dict[str, str]:
    return {"name": f"{_SESSION_PREFIX}{run_id}"}
