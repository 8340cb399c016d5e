"""Every change of a run's status. Nothing else sets one."""

import logging
from datetime import timedelta
from typing import Any
from uuid import UUID

from sqlalchemy import func, select, update
from sqlalchemy.exc import IntegrityError

from app.accounts import audit
from app.collections.configs import lock_config
from app.collections.models import (
    CANCELLED,
    ERROR,
    FULL,
    MAX_ATTEMPTS,
    QUEUED,
    RUNNING,
    SUCCESS,
    Run,
)
from app.core.clock import now
from app.core.database import db, maintenance_scope, workspace_scope
from app.core.logs import logging_with
from app.core.settings import current_settings
from app.runs.lease import Lease, end_sessions_of, end_sessions_of_ended_runs
from app.runs.queue import locked_queued_run, wake_worker, wake_worker_at

log = logging.getLogger(__name__)


def claim(run: Run) -> Lease | None:
    """None if another worker was quicker, to this run or to another of its connector."""
    lease = Lease(run.id, run.workspace_id, run.initiator)
    taking = update(Run).where(Run.id == run.id, Run.status == QUEUED)
    taking = taking.values(status=RUNNING, started_at=now(), **lease.columns())
    try:
        taken = db.session.connection().execute(taking).rowcount
        db.session.commit()
    except IntegrityError:
        db.session.rollback()
        return None
    return lease if taken else None


def succeed(run: Run) -> None:
    _end(run, SUCCESS)
    record_event("sync_completed", run, stats=run.stats)


def fail(run: Run, message: str, code: str, permanent: bool) -> None:
    """The caller has locked the config, then the run. Queues the retry, if there is to be one."""
    run.final = permanent or run.preview or run.attempt >= MAX_ATTEMPTS
    if not run.final:
        delay = timedelta(seconds=current_settings().retry_seconds * 2 ** (run.attempt - 1))
        retry = locked_queued_run(run.collection_id) or _successor(run)
        if _carry_on(run, retry):
            retry.trigger, retry.attempt, retry.due_at = "retry", run.attempt + 1, now() + delay
            wake_worker_at(retry.due_at, run.collection_id)
    run.error, run.error_code = message, code
    _end(run, ERROR)
    record_event("sync_failed", run, error=message, attempt=run.attempt, final=run.final)


def hand_back(run: Run) -> None:
    """For another worker to go on with, using up no attempt. Locks as for `fail`."""
    waiting = None if run.preview else locked_queued_run(run.collection_id)
    if waiting is None:
        run.status, run.started_at = QUEUED, None
        _release(run)
        return
    if _carry_on(run, waiting):
        waiting.attempt = run.attempt
    run.note = "It was interrupted, and the run that was already queued takes over."
    _end(run, CANCELLED)


def restart_running(collection_id: UUID) -> None:
    """For when its rules or settings are replaced. The caller has locked the collection.

    The worker loses its lease, and so stores no further page. The next begins the listing anew.
    """
    lock_config(collection_id)
    running = select(Run).filter_by(collection_id=collection_id, status=RUNNING, preview=False)
    if run := db.session.scalar(
        running.with_for_update().execution_options(populate_existing=True)
    ):
        hand_back(run)


def cancel(run: Run) -> None:
    """The caller has locked it. A worker that is running it can commit nothing further."""
    _end(run, CANCELLED)
    record_event("sync_cancelled", run)


def end_expired_runs() -> int:
    """Ends the runs whose workers have died or frozen, and queues their retries."""
    is_expired = (Run.status == RUNNING, Run.lease_expires_at < func.clock_timestamp())
    with maintenance_scope():
        end_sessions_of_ended_runs()
        expired = db.session.execute(
            select(Run.id, Run.workspace_id, Run.collection_id).where(*is_expired)
        ).all()
        db.session.commit()
    for run_id, workspace_id, collection_id in expired:
        with workspace_scope(workspace_id), logging_with(run_id=str(run_id)):
            end_sessions_of(run_id)
            lock_config(collection_id)
            if run := locked_run(run_id, *is_expired):
                log.warning("The run lost its worker")
                message = "The worker died or froze, and its lease on the run ran out."
                fail(run, message, "lease_expired", permanent=False)
            db.session.commit()
    return len(expired)


def locked_run(run_id: UUID, *conditions: Any) -> Run | None:
    query = select(Run).where(Run.id == run_id, *conditions).with_for_update()
    return db.session.scalar(query.execution_options(populate_existing=True))


def record_event(event: str, run: Run, **meta: Any) -> None:
    if not run.preview:
        audit.record(event, run.connector_id, run.id, resourceType=run.resource_type, **meta)


def _successor(run: Run) -> Run:
    successor = Run(
        collection_id=run.collection_id,
        connector_id=run.connector_id,
        resource_type=run.resource_type,
        strategy=run.strategy,
        trigger="retry",
        stats=run.stats,
    )
    db.session.add(successor)
    return successor


def _carry_on(run: Run, successor: Run) -> bool:
    """Whether the successor resumes the run. One that a person or a signal asked for does not."""
    resumable = successor.strategy != FULL or run.strategy == FULL
    if run.strategy == FULL:
        successor.strategy = FULL
    if successor.trigger not in ("retry", "schedule"):
        return False
    successor.first_attempt_id = run.first_attempt_id or run.id
    if resumable:
        successor.checkpoint, successor.stats = run.checkpoint, run.stats
        successor.rejections = run.rejections
    return True


def _end(run: Run, status: str) -> None:
    run.status, run.ended_at, run.checkpoint = status, now(), None
    _release(run)


def _release(run: Run) -> None:
    run.lease_holder = run.lease_expires_at = run.rate_limited_until = None
    # The connector is free now, and another of its runs may be waiting.
    wake_worker()
